"""Rubin's (1987) rules for m imputed data sets.

With W the mean of their covariances and B the covariance of their estimates, the mean estimate has
the covariance T = W + (1 + 1 / m) B. Throughout, `between` is that second term.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from pseudolik.base.distributions import hotelling_tail
from pseudolik.base.linalg import ROUNDING, TINY
from pseudolik.inference.testing.joint import (
    Reference,
    SandwichNoise,
    contrast_cov,
    whitening_basis,
)
from pseudolik.inference.testing.statistics import wald

_LEAST_LOG_P = -690.0  # below which a p-value underflows


def between_covariance(estimates: np.ndarray) -> np.ndarray:
    """Return (1 + 1 / m) B for (m, parameters) estimates."""
    m = len(estimates)
    deviations = estimates - estimates[0]  # so that equal estimates give exactly 0
    deviations = deviations - deviations.mean(axis=0)
    return (1 + 1 / m) / (m - 1) * deviations.T @ deviations


@dataclass(frozen=True)
class RubinVariance:
    """The covariance of q contrasts of the mean estimate, for testing them together."""

    total: np.ndarray  # (q, q)
    share: float  # of it that is due to the gaps, Rubin's lambda
    df: float  # for the finite m alone

    @classmethod
    def of(cls, within: np.ndarray, between: np.ndarray, m: int) -> "RubinVariance":
        """For one contrast this is T, with (m - 1) / lambda^2 df.

        For several, B is too noisy to invert. Li, Raghunathan and Rubin's (1991) test D1 replaces
        it by the multiple of W that has its trace. That is far off if one experiment has most of
        the gaps. So B is shrunk towards that multiple as far as its noise warrants, by Chen,
        Wiesel, Eldar and Hero's (2010) rule. The df are q (m - 1) / lambda^2 where the
        directions have equal shares, and fall to a q-th of that where one has it all. D1's own df
        approach the first as q (m - 1) grows, so the two tests are close but never the same.
        """
        if m == 1:
            return cls(within, 0.0, np.inf)
        basis = whitening_basis(within)
        ratios = np.maximum(np.linalg.eigvalsh(basis @ between @ basis.T), 0)
        q, trace, squares = len(ratios), ratios.sum(), ratios @ ratios
        if trace < ROUNDING:
            return cls(within + between, 0.0, np.inf)
        spread = (m - 2 / q) * (squares - trace**2 / q)
        shrinkage = min(((1 - 2 / q) * squares + trace**2) / spread, 1.0) if spread > 0 else 1.0
        ratios = (1 - shrinkage) * ratios + shrinkage * trace / q
        shares = ratios / (1 + ratios)
        directions = shares.sum() ** 2 / (shares @ shares)
        total = (1 + shrinkage * trace / q) * within + (1 - shrinkage) * between
        return cls(total, float(shares.mean()), (m - 1) * directions / float(np.mean(shares**2)))

    def small_sample_df(self, complete_df: float) -> float:
        """Return Barnard and Rubin's (1999) df, given those of data without gaps."""
        observed = complete_df * (1 - self.share)
        observed *= (complete_df + 1) / (complete_df + 3) if np.isfinite(complete_df) else 1.0
        return 1 / (1 / self.df + 1 / observed + TINY)


def missing_information(share: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Return the fraction of missing information, from lambda and the df, as R's mice does."""
    return share + (1 - share) * 2 / (df + 3)


class RubinReference(Reference):
    """The law of contrasts of the mean estimate, given the `complete` data's and their `cov`.

    `counted_df` gives the complete data's df for some contrasts, in place of that law's.
    """

    def __init__(
        self,
        complete: Reference,
        within: np.ndarray,
        between: np.ndarray,
        m: int,
        counted_df: Callable[[np.ndarray], float] | None = None,
    ) -> None:
        self.cov = within + between
        self._complete = complete
        self._parts = within, between
        self._m = m
        self._counted_df = counted_df

    def _variance(self, contrasts: np.ndarray) -> RubinVariance:
        within, between = (contrast_cov(contrasts, cov) for cov in self._parts)
        return RubinVariance.of(within, between, self._m)

    def noise(self, contrasts: np.ndarray) -> SandwichNoise:
        return self._complete.noise(contrasts)

    def df(self, contrast: np.ndarray) -> float:
        counted = self._counted_df
        complete_df = self._complete.df(contrast) if counted is None else counted(contrast[None])
        return self._variance(contrast[None]).small_sample_df(complete_df)

    def refer(
        self, contrasts: np.ndarray, effect: np.ndarray, noise: SandwichNoise
    ) -> tuple[float, int, float]:
        variance = self._variance(contrasts)
        statistic, rank = wald(effect, variance.total)
        if self._counted_df is not None:
            complete_df = self._counted_df(contrasts)
        else:
            complete_df = self._complete.df_for(contrasts, noise, statistic)
        df = variance.small_sample_df(complete_df)
        return statistic, rank, df if df > rank - 1 else np.nan


def pooled_log_p(log_p: np.ndarray, effects: np.ndarray, within: np.ndarray) -> tuple[float, float]:
    """Pool m tests that q effects are 0. Return log P, and what it would be with ample m.

    `log_p` is (m,) and `effects` (m, q). Each test counts as the chi-square on q df that has its
    p-value. Their mean is scaled by the pooled Wald statistic over the mean Wald statistic of the
    single data sets. For Wald tests that gives the pooled one itself, as in Li, Meng, Raghunathan
    and Rubin (1991). Other tests keep their merits, and without gaps their p-value.
    """
    basis = whitening_basis(within)
    if not (q := len(basis)):
        return float(log_p.max()), float(log_p.max())
    effects = effects @ basis.T
    variance = RubinVariance.of(np.eye(q), between_covariance(effects), len(effects))
    kept = wald(effects.mean(axis=0), variance.total)[0] / (np.mean(effects**2) * q + TINY)
    chi_squares = special.chdtri(q, np.exp(np.maximum(log_p, _LEAST_LOG_P)))
    chi_squares += 2 * np.maximum(_LEAST_LOG_P - log_p, 0)
    tails = [hotelling_tail(kept * chi_squares.mean(), q, df) for df in (variance.df, np.inf)]
    return float(np.log(tails[0] + TINY)), float(np.log(tails[1] + TINY))
