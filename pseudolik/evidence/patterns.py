"""Three tests of a predictor's scores z, each the best against one pattern of effects.

z is (batch, D), with D the predictor's columns in all experiments, and R = `cov` is its (batch, D,
D) covariance if there is no effect. `owner` gives the experiment of each of the D.
"""

from dataclasses import dataclass

import numpy as np

from pseudolik import linalg
from pseudolik.distributions import log_beta_tail
from pseudolik.linalg import TINY

PATTERNS = ("equal", "scattered", "single")
EQUAL, SCATTERED, SINGLE = range(3)
_RANK = 1e-9  # an eigenvalue of a correlation matrix that counts as 0


@dataclass(frozen=True)
class ChiSquare:
    """By predictor, a chi-square and the one combination of the scores that it amounts to."""

    statistic: np.ndarray
    df: np.ndarray
    direction: np.ndarray  # (batch, D), of variance 1


@dataclass(frozen=True)
class PatternTests:
    """The three tests, by predictor."""

    log_p: np.ndarray  # (predictors, patterns); infinite for a test that adds nothing
    lead: np.ndarray  # (predictors, 2) the experiment of the largest z, and of the single effect
    ratio: np.ndarray  # a likelihood ratio for effects of any pattern, before the checks
    df: np.ndarray
    discount: np.ndarray  # the factor of at most 1 that the checks put on it

    @classmethod
    def empty(cls, size: int) -> "PatternTests":
        """Return the tests of predictors that have nothing to test."""
        log_p = np.tile([np.inf, 0.0, np.inf], (size, 1))
        return cls(log_p, np.full((size, 2), -1), np.zeros(size), np.zeros(size), np.ones(size))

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
    return ChiSquare(statistic, whitened.any(axis=1).sum(axis=1), direction)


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

    A correlation r on `df` df has the variance (1 - r^2)^2 / df (Schaefer and Strimmer 2005). The
    result only aims the tests, whose variances come from `cov` itself.
    """
    between = (owner[:, None] != owner) & (cov != 0)
    squares = np.sum(cov**2, axis=(1, 2), where=between)
    noise = np.sum(between / np.sqrt(np.outer(df, df)), axis=(1, 2))
    noise *= (1 - np.minimum(squares / np.maximum(between.sum(axis=(1, 2)), 1), 1)) ** 2
    shrink = np.clip(noise / (squares + TINY), 1e-6, 1)[:, None, None]
    root = linalg.whitener(np.where(between, (1 - shrink) * cov, cov), _RANK)
    return root @ root.transpose(0, 2, 1)


def best_single(
    z: np.ndarray, cov: np.ndarray, aim: np.ndarray, owner: np.ndarray
) -> tuple[ChiSquare, np.ndarray, np.ndarray]:
    """Return the best test of an effect in one experiment, that experiment, and their number.

    Experiment k's test takes k's columns of `aim`. With R^-1 that adjusts for the other responses.
    """
    experiments = np.unique(owner)
    tests = [project(z, cov, aim[:, :, owner == k]) for k in experiments]
    statistic, df = np.array([t.statistic for t in tests]), np.array([t.df for t in tests])
    best = log_beta_tail(statistic, df, np.inf).argmin(axis=0)
    batch = np.arange(len(z))
    direction = np.array([test.direction for test in tests])[best, batch]
    return (
        ChiSquare(statistic[best, batch], df[best, batch], direction),
        experiments[best],
        np.sum(df > 0, axis=0),
    )


def any_of(log_expected: np.ndarray) -> np.ndarray:
    """Return log P(some test is as extreme), from the log of the expected number m that are.

    That is Poisson's 1 - exp(-m), which for m below exp(-30) is m to rounding.
    """
    capped = np.clip(log_expected, -30, 5)
    return np.where(log_expected < -30, log_expected, np.log(-np.expm1(-np.exp(capped))))
