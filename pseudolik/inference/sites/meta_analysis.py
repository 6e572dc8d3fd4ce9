"""One effect from its estimates in several experiments: meta-analysis on arrays."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from pseudolik.base.linalg import LAST_DIGITS, NO_INFORMATION, TINY


@dataclass(frozen=True)
class PooledEffect:
    coef: float
    std_err: float
    df: float  # of its t test
    tau2: float
    i2: float
    heterogeneity_pvalue: float
    fixed_std_err: float  # the standard error of a common effect


def pool(y: np.ndarray, cov: np.ndarray, random: bool, df: float = np.inf) -> PooledEffect:
    """Pool k estimates y ~ N(mu, `cov` + tau2 I), where `cov` was estimated on `df` df.

    With `random`, tau2 is REML's and the standard error Knapp and Hartung's (2003), which scales
    the variance by Q / (k - 1). I2 is Higgins and Thompson's (2002).
    """
    estimates = _Uncorrelated(y, cov)
    k = len(y)
    fixed = estimates.weighted_mean(0.0)
    error = np.sqrt(fixed.variance)
    q = fixed.q
    tail = special.chdtrc(k - 1, q) if np.isinf(df) else special.fdtrc(k - 1, df, q / (k - 1))
    if not random:
        return PooledEffect(fixed.mean, error, df, 0.0, 1 - (k - 1) / max(q, k - 1), tail, error)
    tau2 = estimates.reml_tau2()
    fit = estimates.weighted_mean(tau2)
    # The estimates' scatter tells of this share of the variance: all, unless subjects are shared.
    share = min((k - 1) / (k * fit.trace * fit.variance), 1.0)
    random_error = np.sqrt(fit.variance * (1 - share + share * fit.q / (k - 1)))
    df = 1 / (share**2 / (k - 1) + (1 - share) ** 2 / df)
    i2 = tau2 / (tau2 + (k - 1) / fixed.trace)
    return PooledEffect(fit.mean, random_error, df, tau2, i2, tail, error)


class _WeightedMean(NamedTuple):
    """Generalised least squares at one tau2. P is the matrix of the residuals' quadratic form."""

    mean: float
    variance: float
    q: float  # Cochran's y'Py
    trace: float  # tr(P)
    reml_score: float  # y'PPy - tr(P), twice the restricted likelihood's slope in tau2


class _Uncorrelated:
    """The estimates in the eigenvectors of their covariance, which no tau2 correlates."""

    def __init__(self, y: np.ndarray, cov: np.ndarray) -> None:
        self._squared_range = np.ptp(y) ** 2
        self._variances = cov.diagonal()
        self._y = y
        self._x = np.ones(len(y))
        if np.count_nonzero(cov) > len(y):
            values, vectors = np.linalg.eigh(cov)
            self._variances = np.maximum(values, LAST_DIGITS * values[-1])
            self._y = y @ vectors
            self._x = self._x @ vectors

    def weighted_mean(self, tau2: float) -> _WeightedMean:
        w = 1 / (self._variances + tau2)
        x = self._x
        variance = 1 / (w @ x**2)
        mean = variance * (w * x) @ self._y
        squares = (self._y - mean * x) ** 2
        trace = variance * w @ _sum_of_others(w * x**2)  # so that one huge weight cancels nothing
        return _WeightedMean(mean, variance, w @ squares, trace, w**2 @ squares - trace)

    def _reml_deviance(self, tau2: float) -> float:
        fit = self.weighted_mean(tau2)
        return float(np.log(self._variances + tau2).sum() - np.log(fit.variance) + fit.q)

    def reml_tau2(self) -> float:
        """Maximise the restricted likelihood, which can have several modes.

        The grid runs from where tau2 is negligible to beyond what the estimates' range allows.
        """

        def score(tau2: float) -> float:
            return self.weighted_mean(tau2).reml_score

        largest = 4 * (self._squared_range + self._variances.max())
        grid = np.append(0, np.geomspace(1e-3 * self._variances.min(), largest, 30))
        scores = np.array(list(map(score, grid)))
        falls = np.flatnonzero((scores[:-1] > 0) & (scores[1:] <= 0))
        modes = [
            optimize.brentq(score, *grid[n : n + 2], xtol=LAST_DIGITS * grid[n + 1]) for n in falls
        ]
        return float(min([0.0, *modes], key=self._reml_deviance))


def _sum_of_others(values: np.ndarray) -> np.ndarray:
    before, after = (np.append(0, np.cumsum(order)[:-1]) for order in (values, values[::-1]))
    return before + after[::-1]


def moderated_variances(variances: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Shrink estimated variances towards each other, as far as their noise explains their spread.

    Weighting by a noisy variance favours those that are too small by chance. The log of a variance
    on d df has the bias digamma(d / 2) - log(d / 2) and the variance trigamma(d / 2), as in Smyth
    (2004), and these logs are pooled with random effects. The result is raised by the factor that
    the remaining noise costs. One with NaN for its `df` takes the common value.
    """
    known = (df > 0) & (variances > 0)
    if not known.any():
        return np.ones(len(df))
    half_df = np.where(known, np.maximum(df, 1), 1) / 2
    log_variance = np.log(np.where(known, variances, 1)) - special.digamma(half_df)
    log_variance += np.log(half_df)
    noise = special.polygamma(1, half_df)
    if known.sum() == 1:
        return np.full(len(df), variances[known][0])
    common = pool(log_variance[known], np.diag(noise[known]), random=True)
    kept = known * common.tau2 / (common.tau2 + noise)
    shrunk = np.exp(common.coef + kept * (log_variance - common.coef) + kept * noise / 2)
    # A sandwich is only roughly a chi-square, so the common part is set by the plain mean.
    excess = np.average((variances / shrunk)[known], weights=half_df[known])
    return shrunk * excess ** (1 - kept)


def shrunk_correlations(correlation: np.ndarray, df: float) -> np.ndarray:
    """Shrink noisy correlations towards their mean, and keep the matrix well conditioned.

    Weights from a noisy inverse understate the pooled variance. The shrinkage is twice the share
    of the spread that (1 - r^2)^2 / df explains. It applies fully below 10 `df` for each
    correlated partner, and fades out by 25.
    """
    linked = (correlation != 0) & ~np.eye(len(correlation), dtype=bool)
    if not linked.any():
        return correlation
    doubt = np.clip((25 - df / linked.sum(axis=1).max()) / 15, 0, 1)
    mean = correlation[linked].mean()
    spread = np.mean((correlation[linked] - mean) ** 2)
    share = doubt * min(2 * (1 - mean**2) ** 2 / df / (spread + TINY), 1)
    shrunk = np.where(linked, correlation + share * (mean - correlation), correlation)
    smallest = np.linalg.eigvalsh(shrunk)[0]
    floor = max(doubt * (1 - abs(mean)) / 4, NO_INFORMATION)
    mix = max(floor - smallest, 0) / (1 - min(smallest, 0))
    return (1 - mix) * shrunk + mix * np.eye(len(shrunk))
