"""Tails and quantiles of the laws to which statistics are referred."""

import numpy as np
from scipy import integrate, optimize, special

from pseudolik.base.linalg import NO_INFORMATION, ROUNDING, SMALL, TINY, UNDERFLOW
from pseudolik.base.messages import check_number

_BINS = 1000  # which span nine powers of ten


def weighted_chi2_tail(weights: np.ndarray, x: float) -> float:
    """Return P(sum_i w_i chi2_1 > x), with small relative error far into the tail.

    The inversion integral of exp(K(s) - s x) / s is taken along a ray that leaves the real axis
    at the saddlepoint and leans right, where the integrand decays without oscillating much.
    """
    if x <= ROUNDING * weights.sum():
        return 1.0
    weights, x = weights / weights.max(), x / weights.max()

    def log_integrand(s: complex) -> complex:
        return -0.5 * np.log(1 - 2 * s * weights).sum() - s * x - np.log(s)

    saddle = optimize.brentq(
        lambda s: np.sum(weights / (1 - 2 * s * weights)) - x - 1 / s,
        ROUNDING,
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
    area = integrate.quad(
        along, -35, 45, points=breaks, epsabs=0, epsrel=NO_INFORMATION, limit=400
    )[0]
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


def log_saddlepoint_tail(
    weights: np.ndarray, x: np.ndarray | float, normal_variance: np.ndarray | float = 0.0
) -> np.ndarray:
    """Return log P(sum_i w_i chi2_1 + N(0, v) > x) for each row of weights, with x above their sum.

    This is Barndorff-Nielsen's r* form of the saddlepoint approximation (Kuonen 1999), with the
    cumulant function K(s) = v s^2 / 2 - sum_i log(1 - 2 s w_i) / 2. It serves many rows at once,
    where `weighted_chi2_tail` is exact for one.
    """
    top = weights.max(axis=1)
    with np.errstate(divide="ignore"):
        # Each is right of the root of K'(s) = x, and K' is convex, so Newton falls to it.
        s = np.minimum((1 - top / x) / (2 * top), (x - weights.sum(axis=1)) / normal_variance)
    for _ in range(200):
        tilted = weights / (1 - 2 * s[:, None] * weights)
        first = tilted.sum(axis=1) + normal_variance * s
        second = 2 * (tilted**2).sum(axis=1) + normal_variance
        if np.all(np.abs(first - x) < ROUNDING * x):
            break
        s -= (first - x) / second
    cumulant = (normal_variance * s**2 - np.log1p(-2 * s[:, None] * weights).sum(axis=1)) / 2
    signed_root = np.sqrt(2 * (s * x - cumulant))
    return special.log_ndtr(-signed_root - np.log(s * np.sqrt(second) / signed_root) / signed_root)


def log_rademacher_tail(terms: np.ndarray, copies: np.ndarray | float = 1.0) -> np.ndarray:
    """Return log P(|sum_i s_i a_i| >= |sum_i a_i|) for random signs s, for each row of terms a.

    This is Robinson's (1982) saddlepoint approximation. With K(t) = sum_i log cosh(t a_i), the
    root t of K'(t) = |sum a| and u = t sqrt(K''(t)), it is 2 exp(K(t) - t K'(t) + u^2 / 2) Phi(-u).
    When all n terms agree it tends to 2^-n, which counts the observed signs by half. Each term
    is there `copies` times.
    """
    terms = terms / (np.sqrt(np.einsum("gi,gi->g", terms, terms * copies))[:, None] + TINY)
    totals = terms * copies
    observed = np.abs(totals.sum(axis=1))
    against = 2 * np.minimum(np.maximum(totals, 0).sum(axis=1), np.maximum(-totals, 0).sum(axis=1))
    sizes, counts = _binned(np.abs(terms), np.broadcast_to(copies, terms.shape[1]))
    t = observed.copy()  # K' is concave, so Newton rises to the root
    curvature = np.ones(len(terms))
    unsettled = np.arange(len(terms))
    for _ in range(100):
        a = sizes[unsettled]
        means = a * np.tanh(t[unsettled, None] * a)
        gap = observed[unsettled] - np.einsum("gi,gi->g", counts[unsettled], means)
        curvature[unsettled] = np.einsum("gi,gi,gi->g", counts[unsettled], a - means, a + means)
        # A step gains gap^2 / 2K'' in log P. The second test is for rounding.
        moves = (gap**2 > ROUNDING * curvature[unsettled]) & (gap > ROUNDING * observed[unsettled])
        unsettled, gap = unsettled[moves], gap[moves]
        if not len(unsettled):
            break
        t[unsettled] += gap / (curvature[unsettled] + gap * SMALL)
    # log cosh x is x + log((1 + e^-2x) / 2), and the sum of the x nearly cancels t K'(t).
    rest = np.einsum("gi,gi->g", counts, np.log1p(np.expm1(-2 * t[:, None] * sizes) / 2))
    return np.minimum(t * against + rest + np.log(special.erfcx(t * np.sqrt(curvature / 2))), 0)


def _binned(sizes: np.ndarray, copies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's values between 0 and 1 with their `copies`, or if many, bins' means.

    A bin is 2% wide, which changes a sum of squares by under 1 in 10,000.
    """
    if sizes.shape[1] <= 2 * _BINS:
        return sizes, np.broadcast_to(copies, sizes.shape)
    bins = np.minimum(-48 * np.log(sizes + TINY), _BINS - 1).astype(int)
    counts = np.array([np.bincount(row, copies, _BINS) for row in bins], dtype=float)
    sums = np.array([np.bincount(*pair, _BINS) for pair in zip(bins, sizes * copies, strict=True)])
    return sums / np.maximum(counts, 1), counts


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
    log_p = np.where(tail > UNDERFLOW, np.log(np.maximum(tail, UNDERFLOW)), leading_term)
    return np.where((np.asarray(df) > 0) & (residual_df - df >= 1), log_p, 0.0)


def squared_deviate(log_p: np.ndarray) -> np.ndarray:
    """Return the z^2 of a standard normal that has this two-sided P."""
    return special.ndtri_exp(np.minimum(log_p, 0) - np.log(2)) ** 2


def log_p_of_deviate(squared: np.ndarray) -> np.ndarray:
    """Invert `squared_deviate`."""
    return np.log(2) + special.log_ndtr(-np.sqrt(squared))
