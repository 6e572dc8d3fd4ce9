"""Three tests of a predictor's scores z, each the best against one pattern of effects.

z is (batch, D), with D the predictor's columns in all experiments, and R = `cov` is its (batch, D,
D) covariance if there is no effect. `owner` gives the experiment of each of the D.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pseudolik.base import linalg
from pseudolik.base.linalg import BELOW_ONE, SINGLE_PRECISION, TINY

PATTERNS = ("equal", "scattered", "single")
EQUAL, SCATTERED, SINGLE = range(3)
_RANK = 1e-9  # an eigenvalue of a correlation matrix that counts as 0


@dataclass(frozen=True)
class ChiSquare:
    """By predictor, the sum of squares of some uncorrelated combinations of the scores."""

    statistic: np.ndarray
    df: np.ndarray
    contrasts: np.ndarray  # (batch, D, m) the combinations, each of variance 1 or all 0
    direction: np.ndarray  # (batch, D) the one combination of variance 1 that has the statistic

    def __getitem__(self, where: Any) -> "ChiSquare":
        return ChiSquare(*(values[where] for values in vars(self).values()))


@dataclass(frozen=True)
class PatternTests:
    """The three tests, by predictor."""

    log_p: np.ndarray  # (predictors, patterns); infinite for a test that adds nothing
    lead: np.ndarray  # (predictors, 2) the experiment of the largest z, and of the single effect
    # The rest is of the test for scattered effects.
    statistic: np.ndarray
    df: np.ndarray
    ratio: np.ndarray  # the statistic as a likelihood ratio
    discount: np.ndarray  # the factor of at most 1 that sign flips put on it

    @classmethod
    def empty(cls, size: int) -> "PatternTests":
        """Return the tests of predictors that have nothing to test."""
        log_p = np.tile([np.inf, 0.0, np.inf], (size, 1))
        statistic, df, ratio = np.zeros((3, size))
        return cls(log_p, np.full((size, 2), -1), statistic, df, ratio, np.ones(size))

    def put(self, where: np.ndarray, other: "PatternTests") -> None:
        for name, values in vars(other).items():
            getattr(self, name)[where] = values


def project(z: np.ndarray, cov: np.ndarray, weights: np.ndarray) -> ChiSquare:
    """Test the (batch, D, m) combinations A = `weights` of z, by z'A (A'RA)^- A'z."""
    variance = weights.transpose(0, 2, 1) @ cov @ weights
    size = np.abs(np.einsum("gmm->gm", variance)).max(axis=1)[:, None, None] + TINY
    whitened = weights @ linalg.whitener(variance / size, _RANK) / np.sqrt(size)
    components = np.einsum("gd,gdm->gm", z, whitened)
    statistic = np.sum(components**2, axis=1)
    direction = np.einsum("gdm,gm->gd", whitened, components) / np.sqrt(statistic + TINY)[:, None]
    return ChiSquare(statistic, whitened.any(axis=1).sum(axis=1), whitened, direction)


def semidefinite(cov: np.ndarray) -> np.ndarray:
    """Turn negative eigenvalues positive, which only adds variance.

    Pairs of experiments estimate their correlations with different subjects and weights, so the
    estimates can contradict each other.
    """
    try:
        np.linalg.cholesky(cov + _RANK * np.eye(cov.shape[-1]))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(cov)
        deficit = np.where(values < -_RANK, -values, 0)[:, None]
        return cov + 2 * (vectors * deficit) @ vectors.transpose(0, 2, 1)
    return cov


def shrunk_precision(cov: np.ndarray, owner: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Invert the correlations between experiments, shrunk by their share of sampling noise.

    A correlation r on `df` df has the variance (1 - r^2)^2 / df (Schäfer and Strimmer 2005). The
    result only aims the tests, whose variances come from `cov` itself.
    """
    between = (owner[:, None] != owner) & (cov != 0)
    squares = np.sum(cov**2, axis=(1, 2), where=between)
    noise = np.sum(between / np.sqrt(np.outer(df, df)), axis=(1, 2))
    noise *= (1 - np.minimum(squares / np.maximum(between.sum(axis=(1, 2)), 1), 1)) ** 2
    shrink = np.clip(noise / (squares + TINY), SINGLE_PRECISION, 1)[:, None, None]
    root = linalg.whitener(np.where(between, (1 - shrink) * cov, cov), _RANK)
    return root @ root.transpose(0, 2, 1)


def single_tests(z: np.ndarray, cov: np.ndarray, aim: np.ndarray, owner: np.ndarray) -> ChiSquare:
    """Test for an effect in each experiment alone. All results lead with (experiments, batch).

    Experiment k's test takes k's columns of `aim`. With R^-1 that adjusts for the other responses.
    """
    members = owner == np.unique(owner)[:, None]
    widths = members.sum(axis=1)
    statistic, df = np.zeros((2, len(members), len(z)))
    contrasts = np.zeros((len(members), *z.shape, widths.max()))
    direction = np.zeros((len(members), *z.shape))
    for k, member in enumerate(members):
        test = project(z, cov, aim[:, :, member])
        statistic[k] = test.statistic
        df[k] = test.df
        contrasts[k, :, :, : widths[k]] = test.contrasts
        direction[k] = test.direction
    return ChiSquare(statistic, df, contrasts, direction)


def any_of(log_expected: np.ndarray) -> np.ndarray:
    """Return log P(some test is as extreme), from the log of the expected number m that are.

    That is Poisson's 1 - exp(-m), which for m below exp(-30) is m to rounding.
    """
    capped = np.clip(log_expected, -30, 5)
    return np.where(log_expected < -30, log_expected, np.log(-np.expm1(-np.exp(capped))))


def expected_number(log_p: float) -> float:
    """Return the m for which `any_of` gives `log_p`."""
    return float(-np.log1p(-min(np.exp(log_p), BELOW_ONE)))
