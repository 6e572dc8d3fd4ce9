"""Wald statistics and the weighted chi-square distribution."""

import numpy as np
from scipy import integrate, optimize, special
from scipy.linalg import pinvh

from pseudolik.messages import check_number


def precision(cov: np.ndarray) -> tuple[np.ndarray, int]:
    """Return a generalised inverse and the rank, neither depending on the units."""
    if not len(cov):
        return cov, 0
    spread = np.sqrt(np.where(cov.diagonal() > 0, cov.diagonal(), np.inf))
    outer = np.outer(spread, spread)
    inverse, rank = pinvh(cov / outer, rtol=1e-13, return_rank=True)
    return inverse / outer, int(rank)


def wald(effect: np.ndarray, cov: np.ndarray) -> tuple[float, int]:
    """Return the statistic for `effect` = 0 and its degrees of freedom."""
    inverse, rank = precision(cov)
    return float(effect @ inverse @ effect), rank


def ratio_weights(naive: np.ndarray, sandwich: np.ndarray) -> np.ndarray:
    """Return the weights of a likelihood ratio, from the tested blocks of H^-1 and H^-1 V H^-1."""
    root = np.linalg.inv(np.linalg.cholesky(naive))
    return np.maximum(np.linalg.eigvalsh(root @ sandwich @ root.T), 0)


def weighted_chi2_tail(weights: np.ndarray, x: float) -> float:
    """Return P(sum_i w_i chi2_1 > x), with small relative error far into the tail.

    The inversion integral of exp(K(s) - s x) / s is taken along a ray that leaves the real axis
    at the saddlepoint and leans right, where the integrand decays without oscillating much.
    """
    if x <= 1e-12 * weights.sum():
        return 1.0
    weights, x = weights / weights.max(), x / weights.max()

    def log_integrand(s: complex) -> complex:
        return -0.5 * np.log(1 - 2 * s * weights).sum() - s * x - np.log(s)

    saddle = optimize.brentq(
        lambda s: np.sum(weights / (1 - 2 * s * weights)) - x - 1 / s,
        1e-12,
        0.5 - 1e-15,
        xtol=1e-16,
    )
    width = (2 * np.sum((weights / (1 - 2 * saddle * weights)) ** 2) + saddle**-2) ** -0.5
    ray, peak = width * np.exp(0.42j * np.pi), log_integrand(saddle).real

    def along(log_t: float) -> float:
        step = ray * np.exp(log_t)
        return float((np.exp(log_integrand(saddle + step) - peak) * step).imag)

    area = integrate.quad(
        along, -35, 45, points=[-5, 0, 2, 5, 15], epsabs=0, epsrel=1e-9, limit=400
    )[0]
    return float(np.clip(np.exp(peak) * area / np.pi, 0, 1))


def critical_value(alpha: float, df: np.ndarray | float = np.inf) -> np.ndarray:
    """Return the two-sided quantile of Student's t, which at infinite df is the normal's."""
    tail = check_number("alpha", alpha, 0, 1) / 2
    return -np.where(np.isinf(df), special.ndtri(tail), special.stdtrit(df, tail))


def two_sided(statistic: np.ndarray, df: np.ndarray) -> np.ndarray:
    below = -np.abs(statistic)
    return 2 * np.where(np.isinf(df), special.ndtr(below), special.stdtr(df, below))
