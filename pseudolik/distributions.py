"""Tails and quantiles of the laws to which statistics are referred."""

import numpy as np
from scipy import integrate, optimize, special

from pseudolik.linalg import TINY
from pseudolik.messages import check_number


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
    ray = width * np.exp(0.42j * np.pi)
    peak = log_integrand(saddle).real

    def along(log_t: float) -> float:
        step = ray * np.exp(log_t)
        return float((np.exp(log_integrand(saddle + step) - peak) * step).imag)

    breaks = [-5, 0, 2, 5, 15]  # in log t, around the peak's width
    area = integrate.quad(along, -35, 45, points=breaks, epsabs=0, epsrel=1e-9, limit=400)[0]
    return float(np.clip(np.exp(peak) * area / np.pi, 0, 1))


def critical_value(alpha: float, df: np.ndarray | float = np.inf) -> np.ndarray:
    """Return the two-sided quantile of Student's t, which at infinite df is the normal's."""
    tail = check_number("alpha", alpha, 0, 1) / 2
    return -np.where(np.isinf(df), special.ndtri(tail), special.stdtrit(df, tail))


def two_sided(statistic: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Return the two-sided p-value under Student's t, which at infinite df is the normal."""
    below = -np.abs(statistic)
    return 2 * np.where(np.isinf(df), special.ndtr(below), special.stdtr(df, below))


def hotelling_tail(statistic: float, q: int, df: float) -> float:
    """Return P(T^2 > statistic) for q constraints and a Wishart covariance on `df` df.

    T^2 (df - q + 1) / (df q) is F(q, df - q + 1), and at infinite df T^2 is chi-square.
    """
    if np.isinf(df):
        return float(special.chdtrc(q, statistic))
    return float(special.fdtrc(q, df - q + 1, max(statistic, 0.0) * (df - q + 1) / (df * q)))


def saddlepoint_tail(weights: np.ndarray, x: float) -> np.ndarray:
    """Return P(sum_i w_i chi2_1 > x) for each row of weights, where x is above their sum.

    This is Barndorff-Nielsen's r* form of the saddlepoint approximation (Kuonen 1999), with the
    cumulant function K(s) = -sum_i log(1 - 2 s w_i) / 2. It serves many rows at once, where
    `weighted_chi2_tail` is exact for one.
    """
    top = weights.max(axis=1)
    s = (1 - top / x) / (2 * top)  # right of the root of K'(s) = x, so Newton falls to it
    for _ in range(100):
        tilted = weights / (1 - 2 * s[:, None] * weights)
        first, second = tilted.sum(axis=1), 2 * (tilted**2).sum(axis=1)
        if np.all(np.abs(first - x) < 1e-12 * x):
            break
        s -= first * (first / x - 1) / second  # on 1 / K', which is nearly linear
    cumulant = -0.5 * np.log1p(-2 * s[:, None] * weights).sum(axis=1)
    signed_root = np.sqrt(2 * (s * x - cumulant))
    return special.ndtr(-signed_root - np.log(s * np.sqrt(second) / signed_root) / signed_root)


def log_beta_tail(
    statistic: np.ndarray, df: np.ndarray | int, residual_df: np.ndarray | float
) -> np.ndarray:
    """Return log P for a score statistic whose variance was estimated on `residual_df` df.

    statistic / residual_df is then a squared multiple correlation, which has the law
    Beta(df / 2, (residual_df - df) / 2). Where the tail underflows, its leading term stands in. A
    residual df of 1e9 gives the chi-square law. With nothing to test, P is 1.
    """
    residual_df = np.minimum(residual_df, 1e9)
    a, b = np.maximum(df, 1) / 2, np.maximum(residual_df - df, 1) / 2
    x = np.clip(statistic / residual_df, TINY, 1 - 1 / np.maximum(residual_df, 2))
    tail = special.betainc(b, a, 1 - x)
    leading_term = b * np.log1p(-x) + (a - 1) * np.log(x) - np.log(b) - special.betaln(a, b)
    log_p = np.where(tail > 1e-290, np.log(np.maximum(tail, 1e-290)), leading_term)
    return np.where((np.asarray(df) > 0) & (residual_df - df >= 1), log_p, 0.0)
