"""The negative binomial likelihood as a function of its size, 1 / alpha, at fixed means.

Its gamma functions nearly cancel for a large size. So Stirling's formula is taken out of them and
simplified by hand, and only its remainders are computed.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pseudolik.base.compilation import kernel
from pseudolik.base.linalg import NO_INFORMATION, SINGLE_PRECISION

_LEAST_ALPHA = 1e-7  # times the largest mean: below that the variance is Poisson's to 7 digits
_LAST_STEP = 1e-5  # in log alpha; the error after a Newton step is about its square
_SERIES = 30.0  # the argument from which Stirling's series is exact to rounding


class SizeProfile(NamedTuple):
    score: np.ndarray  # (rows,) dl / d size
    cross: np.ndarray  # (rows,) d2 l / d size d eta
    information: float


class Overdispersion:
    """The likelihood of alpha for counts `y` with the weights `prior`.

    Gamma functions are evaluated once for each distinct count.
    """

    def __init__(self, y: np.ndarray, prior: np.ndarray) -> None:
        self._y, self._prior = y, prior
        self._counts, self._place = np.unique(y, return_inverse=True)
        self._weight = np.bincount(self._place, prior)

    def _of_counts(self, size: float) -> np.ndarray:
        terms = np.empty((3, len(self._counts)))
        _terms_without_mean(self._counts, size, terms)
        return terms

    def _of_means(self, mu: np.ndarray, size: float) -> tuple[np.ndarray, float]:
        """Return what the means add: to each row's first derivative, and to the total second."""
        gap = (self._y - mu) / (size + mu)
        above = size + self._y
        logs = np.log(above / (size + mu)) if gap.min() < -0.999 else np.log1p(gap)
        return logs - gap, float(self._prior.dot(gap * gap / above))

    def shortfall(self, alpha: float) -> float:
        """Return twice the saturated Poisson log-likelihood less that at `alpha`."""
        return -2 * float(self._of_counts(1 / alpha)[0] @ self._weight) if alpha else 0.0

    def _moment_estimate(self, mu: np.ndarray) -> float:
        return float(self._prior.dot((self._y - mu) ** 2 - self._y) / self._prior.dot(mu * mu))

    @cached_property
    def _moment_bias(self) -> float:
        """The best alpha over its moment estimate at a constant mean, which changes little."""
        mu = np.full(len(self._y), np.average(self._y, weights=self._prior))
        moment = self._moment_estimate(mu)
        return (self._best_from(moment, mu) / moment if moment > 0 else 0.0) or 1.0

    def best_alpha(self, mu: np.ndarray) -> float:
        """Maximise over alpha. It is 0 if the counts are not overdispersed.

        The start depends on `mu` alone, so that no digit depends on earlier calls.
        """
        moment = self._moment_estimate(mu)
        return self._best_from(moment * self._moment_bias, mu) if moment > 0 else 0.0

    def _best_from(self, start: float, mu: np.ndarray) -> float:
        """Use Newton's method on the logarithm, within a bracket."""
        floor = low = math.log(_LEAST_ALPHA / max(mu.max(), 1))
        high = math.log(1e8)
        log_alpha = min(max(math.log(start), low), 3)
        for _ in range(100):
            size = math.exp(-log_alpha)
            by_row, second = self._of_means(mu, size)
            of_counts = self._of_counts(size).dot(self._weight).tolist()
            slope = -size * (float(self._prior.dot(by_row)) + of_counts[1])
            bend = size**2 * (second + of_counts[2]) - slope
            low, high = (log_alpha, high) if slope > 0 else (low, log_alpha)
            step = min(max(-slope / bend if bend < 0 else math.copysign(2, slope), -2), 2)
            if abs(step) < _LAST_STEP or high - low < NO_INFORMATION:
                log_alpha += step * (abs(step) < _LAST_STEP)
                break
            log_alpha = log_alpha + step if low < log_alpha + step < high else (low + high) / 2
        return 0.0 if log_alpha < floor + SINGLE_PRECISION else math.exp(log_alpha)

    def profile(self, mu: np.ndarray, alpha: float) -> SizeProfile | None:
        """Return the derivatives in the size, or None where it has no interior maximum."""
        if not alpha:
            return None
        by_row, second = self._of_means(mu, 1 / alpha)
        of_counts = self._of_counts(1 / alpha)
        information = -second - float(of_counts[2] @ self._weight)
        score = self._prior * (by_row + of_counts[1, self._place])
        cross = self._prior * (self._y - mu) * mu / (1 / alpha + mu) ** 2
        return SizeProfile(score, cross, information) if information > 0 else None


@kernel
def _terms_without_mean(counts: np.ndarray, size: float, out: np.ndarray) -> None:
    """Write R(size + y) - R(size) - log(1 + y / size) / 2 and its two derivatives in the size."""
    base = _stirling_remainder(size)
    for n, y in enumerate(counts):
        own, product = _stirling_remainder(size + y), size * (size + y)
        out[0, n] = own[0] - base[0] - math.log1p(y / size) / 2
        out[1, n] = own[1] - base[1] + y / (2 * product)
        out[2, n] = own[2] - base[2] - y * (2 * size + y) / (2 * product**2)


@kernel
def _stirling_remainder(x: float) -> tuple[float, float, float]:
    """Return R(x), which is log Gamma(x) less Stirling's formula, and its two derivatives.

    A small x is raised by Gamma(x + 1) = x Gamma(x) until the asymptotic series holds.
    """
    z, product, reciprocals, squares = x, 1.0, 0.0, 0.0
    while z < _SERIES:
        product, reciprocals, squares = product * z, reciprocals + 1 / z, squares + 1 / z**2
        z += 1
    u = 1 / z
    v = u * u
    value = u * (1 / 12 - v * (1 / 360 - v * (1 / 1260 - v / 1680)))
    first = -v * (1 / 12 - v * (1 / 120 - v * (1 / 252 - v / 240)))
    second = u * v * (1 / 6 - v * (1 / 30 - v * (1 / 42 - v / 30)))
    if z > x:
        value += (z - 0.5) * math.log(z) - (x - 0.5) * math.log(x) - (z - x) - math.log(product)
        first += math.log(z / x) - (u - 1 / x) / 2 - reciprocals
        second += u - 1 / x + (v - 1 / x**2) / 2 + squares
    return value, first, second
