"""One effect from its estimates in several experiments: meta-analysis on arrays."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special


@dataclass(frozen=True)
class PooledEffect:
    coef: float
    std_err: float
    df: float  # of its t test
    tau2: float
    i2: float
    heterogeneity_pvalue: float
    least: float  # the standard error of a common effect


def pool(y: np.ndarray, cov: np.ndarray, random: bool, df: float = np.inf) -> PooledEffect:
    """Pool y ~ N(mu, `cov` + tau2 I), where `cov` was estimated on `df` degrees of freedom.

    With `random`, tau2 is REML's and the standard error Knapp and Hartung's.
    """
    fit, k = _Rotated(y, cov), len(y)
    coef, variance, q, trace, _ = fit.at(0.0)
    least = np.sqrt(variance)
    tail = special.chdtrc(k - 1, q) if np.isinf(df) else special.fdtrc(k - 1, df, q / (k - 1))
    if not random:
        return PooledEffect(coef, least, df, 0.0, 1 - (k - 1) / max(q, k - 1), tail, least)
    tau2 = fit.tau2()
    typical = (k - 1) / trace
    coef, variance, q, trace, _ = fit.at(tau2)
    # The estimates' scatter tells of this share of the variance: all, unless subjects are shared.
    seen = min((k - 1) / (k * trace * variance), 1.0)
    error = np.sqrt(variance * (1 - seen + seen * q / (k - 1)))
    df = 1 / (seen**2 / (k - 1) + (1 - seen) ** 2 / df)
    return PooledEffect(coef, error, df, tau2, tau2 / (tau2 + typical), tail, least)


class _Rotated:
    """The estimates in coordinates where they are uncorrelated whatever tau2 is."""

    def __init__(self, y: np.ndarray, cov: np.ndarray) -> None:
        self._range = np.ptp(y) ** 2
        self._v, self._y, self._x = cov.diagonal(), y, np.ones(len(y))
        if np.count_nonzero(cov) > len(y):
            values, vectors = np.linalg.eigh(cov)
            self._v = np.maximum(values, 1e-15 * values[-1])
            self._y, self._x = y @ vectors, self._x @ vectors

    def at(self, tau2: float) -> tuple[float, float, float, float, float]:
        """Return mu, its variance, Cochran's Q, tr(P), and twice the restricted score."""
        w, x = 1 / (self._v + tau2), self._x
        variance = 1 / (w @ x**2)
        mu = variance * (w * x) @ self._y
        residual = self._y - mu * x
        each = w * x**2  # written so that one huge weight cancels nothing
        trace = variance * w @ _sum_of_others(each)
        return mu, variance, w @ residual**2, trace, w**2 @ residual**2 - trace

    def _deviance(self, tau2: float) -> float:
        _, variance, q, _, _ = self.at(tau2)
        return float(np.log(self._v + tau2).sum() - np.log(variance) + q)

    def tau2(self) -> float:
        """Maximise the restricted likelihood, which can have several modes."""
        grid = np.append(
            0, np.geomspace(1e-3 * self._v.min(), 4 * (self._range + self._v.max()), 30)
        )
        score = np.array([self.at(tau2)[4] for tau2 in grid])
        modes = [
            optimize.brentq(
                lambda tau2: self.at(tau2)[4], *grid[n : n + 2], xtol=1e-13 * grid[n + 1]
            )
            for n in np.flatnonzero((score[:-1] > 0) & (score[1:] <= 0))
        ]
        return float(min([0.0, *modes], key=self._deviance))


def _sum_of_others(values: np.ndarray) -> np.ndarray:
    before, after = (np.append(0, np.cumsum(own)[:-1]) for own in (values, values[::-1]))
    return before + after[::-1]


def moderated(variances: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Shrink estimated variances towards each other, as far as their noise explains their spread.

    Weighting by a noisy variance favours those that are too small by chance. The result is raised
    by the factor that this costs. One with NaN for its `df` takes the common value.
    """
    known = (df > 0) & (variances > 0)
    if not known.any():
        return np.ones(len(df))
    half = np.where(known, np.maximum(df, 1), 1) / 2
    z = np.log(np.where(known, variances, 1)) - special.digamma(half) + np.log(half)
    noise = special.polygamma(1, half)
    if known.sum() == 1:
        return np.full(len(df), variances[known][0])
    common = pool(z[known], np.diag(noise[known]), random=True)
    kept = known * common.tau2 / (common.tau2 + noise)
    found = np.exp(common.coef + kept * (z - common.coef) + kept * noise / 2)
    # A sandwich is only roughly a chi-square, so the common part is set by the plain mean.
    excess = np.average((variances / found)[known], weights=half[known])
    return found * excess ** (1 - kept)


def steadied(correlation: np.ndarray, df: float) -> np.ndarray:
    """Shrink noisy correlations towards their mean, unless there are 25 `df` for each."""
    linked = (correlation != 0) & ~np.eye(len(correlation), dtype=bool)
    if not linked.any():
        return correlation
    doubt = np.clip((25 - df / linked.sum(axis=1).max()) / 15, 0, 1)
    mean = correlation[linked].mean()
    spread = np.mean((correlation[linked] - mean) ** 2)
    share = doubt * min(2 * (1 - mean**2) ** 2 / df / (spread + 1e-300), 1)
    shrunk = np.where(linked, correlation + share * (mean - correlation), correlation)
    least = np.linalg.eigvalsh(shrunk)[0]
    floor = max(doubt * (1 - abs(mean)) / 4, 1e-10)
    mix = max(floor - least, 0) / (1 - min(least, 0))
    return (1 - mix) * shrunk + mix * np.eye(len(shrunk))
