"""Three tests of a predictor's scores z, each the best against one pattern of effects."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pseudolik import linalg

PATTERNS = ("equal", "scattered", "single")
EQUAL, SCATTERED, SINGLE = range(3)
_RANK = 1e-9


@dataclass(frozen=True)
class Test:
    """By predictor, a chi-square and the one combination of the scores that it amounts to."""

    statistic: np.ndarray
    df: np.ndarray
    direction: np.ndarray  # (batch, D), of variance 1


def project(z: np.ndarray, cov: np.ndarray, weights: np.ndarray) -> Test:
    """Test the (batch, D, m) combinations `weights` of z."""
    own = weights.transpose(0, 2, 1) @ cov @ weights
    size = np.abs(np.einsum("gmm->gm", own)).max(axis=1)[:, None, None] + 1e-300
    white = weights @ linalg.whitener(own / size, _RANK) / np.sqrt(size)
    each = np.einsum("gd,gdm->gm", z, white)
    statistic = np.sum(each**2, axis=1)
    direction = np.einsum("gdm,gm->gd", white, each) / np.sqrt(statistic + 1e-300)[:, None]
    return Test(statistic, white.any(axis=1).sum(axis=1), direction)


def mended(cov: np.ndarray) -> np.ndarray:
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


def precision(cov: np.ndarray, owner: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Invert the correlations between experiments, shrunk by their share of sampling noise.

    These weights only aim the tests, whose variances come from `cov` itself.
    """
    across = (owner[:, None] != owner) & (cov != 0)
    squares = np.sum(cov**2, axis=(1, 2), where=across)
    noise = np.sum(across / np.sqrt(np.outer(df, df)), axis=(1, 2))
    noise *= (1 - np.minimum(squares / np.maximum(across.sum(axis=(1, 2)), 1), 1)) ** 2
    shrink = np.clip(noise / (squares + 1e-300), 1e-6, 1)[:, None, None]
    root = linalg.whitener(np.where(across, (1 - shrink) * cov, cov), _RANK)
    return root @ root.transpose(0, 2, 1)


def best_single(
    z: np.ndarray, cov: np.ndarray, aim: np.ndarray, owner: np.ndarray
) -> tuple[Test, np.ndarray, np.ndarray]:
    """Return the best test of an effect in one experiment, that experiment, and their number."""
    numbers = np.unique(owner)
    tests = [project(z, cov, aim[:, :, owner == k]) for k in numbers]
    statistic, df = np.array([t.statistic for t in tests]), np.array([t.df for t in tests])
    best, batch = log_tail(statistic, df, np.inf).argmin(axis=0), np.arange(len(z))
    direction = np.array([test.direction for test in tests])[best, batch]
    return (
        Test(statistic[best, batch], df[best, batch], direction),
        numbers[best],
        np.sum(df > 0, axis=0),
    )


def log_tail(statistic: np.ndarray, df: np.ndarray | int, spare: np.ndarray | float) -> np.ndarray:
    """Return log P for a score statistic whose variance was estimated on `spare` df.

    statistic / spare is then a squared multiple correlation, with a beta law.
    """
    spare = np.minimum(spare, 1e9)
    a, b = np.maximum(df, 1) / 2, np.maximum(spare - df, 1) / 2
    x = np.clip(statistic / spare, 1e-300, 1 - 1 / np.maximum(spare, 2))
    tail = special.betainc(b, a, 1 - x)
    far = b * np.log1p(-x) + (a - 1) * np.log(x) - np.log(b) - special.betaln(a, b)
    found = np.where(tail > 1e-290, np.log(np.maximum(tail, 1e-290)), far)
    return np.where((np.asarray(df) > 0) & (spare - df >= 1), found, 0.0)


def any_of(log_expected: np.ndarray) -> np.ndarray:
    """Return log P(some test is as extreme), from the log of the expected number that are."""
    capped = np.clip(log_expected, -30, 5)
    return np.where(log_expected < -30, log_expected, np.log(-np.expm1(-np.exp(capped))))
