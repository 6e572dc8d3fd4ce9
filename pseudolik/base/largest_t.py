"""The law of the largest of several correlated test statistics (Hothorn, Bretz and Westfall 2008).

Each statistic is taken as the normal deviate that has its own p-value, so their df may differ. For
Q deviates Z with the correlation R, and p = P(|Z_j| > c),

    P(max |Z| > c) = Q p E[1 / S],

where S counts the deviates beyond c, given that one chosen at random is (Owen, Maximov and Chertkov
2019). That keeps its relative accuracy however small p is, and for a singular R. The expectation is
taken over a fixed Sobol sequence, so the same R always gives the same answer.
"""

import numpy as np
from scipy import interpolate, optimize, special
from scipy.stats import qmc

from pseudolik.base.linalg import NO_INFORMATION, SINGLE_PRECISION, TINY

_DEVIATES = np.concatenate([np.arange(0.25, 4.1, 0.25), [4.5, 5, 6, 8, 12, 20, 37]])
_CELLS = 1 << 20  # points times statistics, which leaves an error of about 0.5% in a p-value
_LEAST_POINTS = 1 << 11


class LargestT:
    """Converts between one statistic's two-sided p-value and the chance that any has one as low."""

    def __init__(self, correlation: np.ndarray) -> None:
        log_p = np.log(2) + special.log_ndtr(-_DEVIATES)
        n_tests = len(correlation)
        # The chance lies between p and that of independent statistics, which is the largest.
        independent = -np.expm1(n_tests * np.log1p(-np.exp(log_p))) / np.exp(log_p)
        effective = np.clip(n_tests * _mean_inverse_count(correlation), 1, independent)
        log_chance = np.minimum.accumulate(np.append(0, log_p + np.log(effective)))
        self._log_chance = interpolate.PchipInterpolator(
            np.append(0, log_p)[::-1], log_chance[::-1]
        )

    def adjusted(self, pvalues: np.ndarray) -> np.ndarray:
        chance = np.exp(self._log_chance(np.log(np.maximum(pvalues, TINY))))
        return np.where(pvalues == 0, 0.0, np.clip(chance, pvalues, 1))

    def level_of_each(self, alpha: float) -> float:
        """Return the level of each test at which any of them rejects with the chance `alpha`."""
        root = optimize.brentq(lambda x: self._log_chance(x) - np.log(alpha), np.log(TINY), 0)
        return float(np.exp(root))


def _mean_inverse_count(correlation: np.ndarray) -> np.ndarray:
    """Return E[1 / S] at each of the `_DEVIATES`.

    With W drawn freely and z from the tail, W + R_j (z - W_j) is a draw of Z given Z_j = z.
    """
    n_tests = len(correlation)
    values, vectors = np.linalg.eigh(correlation)
    kept = np.flatnonzero(values > NO_INFORMATION)[::-1]
    root = vectors[:, kept] * np.sqrt(values[kept])
    power = int(np.log2(max(_CELLS // max(n_tests, 16), _LEAST_POINTS)))
    points = qmc.Sobol(len(kept) + 2, seed=0).random_base2(power) + 2.0**-31  # so that none is 0
    chosen = (points[:, 0] * n_tests).astype(int)
    free = root @ special.ndtri(points[:, 2:]).T  # (statistics, points)
    own = chosen, np.arange(len(points))
    slopes = correlation[:, chosen]
    # Single precision is ample for counting, and several times as quick.
    rest, slopes = (
        np.ascontiguousarray(a, np.float32) for a in (free - slopes * free[own], slopes)
    )
    means = []
    for deviate in _DEVIATES:
        tail = -special.ndtri(points[:, 1] * special.ndtr(-deviate))
        beyond = np.abs(rest + slopes * tail.astype(np.float32)) > np.float32(
            deviate * (1 - SINGLE_PRECISION)
        )
        beyond[own] = True
        means.append(np.mean(1 / beyond.sum(axis=0, dtype=np.int16)))
    return np.array(means)
