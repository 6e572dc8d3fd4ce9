"""Wald tests that allow for the noise in the sandwich itself.

With the q constraints whitened, the sandwich is a sum of subjects' outer products u u' whose
expectations Omega add up to I. Along a direction v its inverse is on average m times too large:

    1 = sum v' Omega v m / (1 + m c),    c = (tr(Omega)^2 + tr(Omega^2)) / (tr(Omega) (1 - h))

for leverages h. The reference law is Hotelling's, on the df that give a Wishart matrix the same
mean m. That mean is exact for Wishart matrices and for sums of squared t statistics. To first order
this is Tipton and Pustejovsky's (2015) HTZ test, which has no power left when q nears a third of
the subjects.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize

from pseudolik.base import linalg
from pseudolik.base.distributions import hotelling_tail
from pseudolik.base.linalg import DEPENDENT, ROUNDING, TINY
from pseudolik.base.messages import plural
from pseudolik.inference.testing.statistics import wald

_FRAGILE = 3.0  # times the median m, from which a direction costs more power than it adds
_MOST_DF = 1e6  # more count as infinite


def _wishart_df(inflation: np.ndarray) -> float:
    """Return the df at which a Wishart matrix's inverse has this mean; NaN if it is infinite."""
    mean = float(inflation.mean())
    return (len(inflation) + 1) / max(1 - 1 / mean, ROUNDING) if np.isfinite(mean) else np.nan


@dataclass(frozen=True)
class SandwichNoise:
    """The sandwich's noise for some constraints. Subjects, or sets of them, are its units."""

    basis: np.ndarray  # (q, constraints) white directions, which part the noisy from the precise
    share: np.ndarray  # (q, units) v' Omega v
    # The two parts of c, by unit. For a lone constraint the mean of the first is 1 / df.
    squared_part: np.ndarray  # tr(Omega^2) / (tr(Omega) (1 - h))
    trace_part: np.ndarray  # tr(Omega) / (1 - h)
    bias: float = 1.0  # the sandwich's expectation over the truth

    @cached_property
    def inflation(self) -> np.ndarray:
        """By direction, the factor m by which the sandwich's inverse is too large on average.

        It solves the equation at the head of this module, and is infinite beyond a million.
        """
        c = self.squared_part + self.trace_part
        inverse = np.full(len(self.basis), 1 / _MOST_DF)
        for _ in range(50):  # 1 / sum is concave in 1 / m, so Newton's method rises to the root
            terms = 1 / (inverse[:, None] + c)
            total = np.einsum("ij,ij->i", self.share, terms)
            slope = np.einsum("ij,ij,ij->i", self.share, terms, terms)
            step = np.maximum(total * (total - 1), 0) / slope
            inverse += step
            if np.all(step < ROUNDING):
                break
        return np.where(inverse > 1 / _MOST_DF, 1 / inverse, np.inf)

    @property
    def mean_inverse_df(self) -> float:
        """The mean over directions of about 1 / df."""
        return float(np.mean(self.share @ self.squared_part))

    @property
    def wishart_df(self) -> float:
        """The df of the Wishart matrix that is as noisy as the sandwich."""
        return 1 / self.mean_inverse_df if len(self.basis) == 1 else _wishart_df(self.inflation)

    def df_at(self, statistic: float) -> float:
        """Return `wishart_df`, or less if the noisiest directions alone have a heavier tail."""
        q = len(self.basis)
        df = self.wishart_df
        inflation = self.inflation
        if np.isnan(df):
            return df
        noisy = inflation - 1 >= (inflation.max() - 1) / 2
        rest = inflation[~noisy].sum()
        if noisy.all() or statistic <= inflation.sum():
            return df
        tail = hotelling_tail(statistic - rest, int(noisy.sum()), _wishart_df(inflation[noisy]))
        if tail <= hotelling_tail(statistic, q, df):
            return df
        if tail >= hotelling_tail(statistic, q, q):
            return q
        return optimize.brentq(
            lambda trial: np.log(hotelling_tail(statistic, q, trial) / tail + TINY), q, df
        )

    def size(self, critical: float) -> float:
        """Return the chance under the null that Wald's statistic is above `critical`."""
        if not len(self.basis):
            return 1.0
        size = hotelling_tail(critical * self.bias, len(self.basis), self.wishart_df)
        return 1.0 if np.isnan(size) else size


@dataclass(frozen=True)
class JointTest:
    """Wald's statistic on `df` constraints, and the df of Hotelling's law for it."""

    statistic: float = np.nan
    df: int = 0
    wishart_df: float = np.nan
    note: str = ""

    @property
    def pvalue(self) -> float:
        return hotelling_tail(self.statistic, self.df, self.wishart_df) if self.df else np.nan


class Reference(ABC):
    """The law of contrasts, which are (constraints, standardised parameters) matrices."""

    cov: np.ndarray

    @abstractmethod
    def noise(self, contrasts: np.ndarray) -> SandwichNoise:
        """Return the noise of the sandwich for these constraints."""

    @abstractmethod
    def df(self, contrast: np.ndarray) -> float:
        """Return the df of one contrast's variance; NaN if a single subject decides it."""

    def df_for(self, contrasts: np.ndarray, noise: SandwichNoise, statistic: float) -> float:
        """Return the df of Hotelling's law for a statistic of contrasts that have this `noise`."""
        return self.df(contrasts[0]) if len(contrasts) == 1 else noise.df_at(statistic)

    def refer(
        self, contrasts: np.ndarray, effect: np.ndarray, noise: SandwichNoise
    ) -> tuple[float, int, float]:
        """Return Wald's statistic, its rank, and `df_for` it."""
        statistic, rank = wald(effect, contrast_cov(contrasts, self.cov))
        return statistic, rank, self.df_for(contrasts, noise, statistic)

    def test(self, contrasts: np.ndarray, effect: np.ndarray) -> JointTest:
        """Test that `effect`, the contrasts' value, is 0, in the directions that allow a test."""
        noise = self.noise(contrasts)
        basis, note = noise.basis, ""
        if not len(basis):
            return JointTest(note="no variance to test against")
        finite = np.sort(noise.inflation[np.isfinite(noise.inflation)])
        median = finite[(len(finite) - 1) // 2] if len(finite) else np.inf
        keep = noise.inflation <= _FRAGILE * median
        if not keep.all():
            note = f"{np.sum(~keep)} of {plural(len(keep), 'constraint')} left out"
            note += ", for resting on very few subjects"
            basis = basis[keep]
            noise = self.noise(basis @ contrasts)
        statistic, rank, df = self.refer(basis @ contrasts, basis @ effect, noise)
        if np.isnan(df) or not rank:
            note = f"too few subjects for {plural(len(basis), 'constraint')}"
            return JointTest(df=len(basis), note=note)
        return JointTest(statistic, rank, df, note)


def contrast_cov(contrasts: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """Return R cov R', from the parameters that the contrasts R use."""
    used = np.flatnonzero(contrasts.any(axis=0))
    return contrasts[:, used] @ cov[np.ix_(used, used)] @ contrasts[:, used].T


def whitening_basis(cov: np.ndarray) -> np.ndarray:
    """Return B with B cov B' = I, of full row rank whatever the units."""
    if not len(cov):
        return cov
    spread = np.sqrt(np.where(cov.diagonal() > 0, cov.diagonal(), np.inf))
    basis = linalg.whitener((cov / np.outer(spread, spread))[None], DEPENDENT)[0].T / spread
    return basis[basis.any(axis=1)]
