"""One effect from its estimates in several experiments: meta-analysis on arrays."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from pseudolik.base.distributions import critical_value
from pseudolik.base.linalg import LAST_DIGITS, NO_INFORMATION, TINY

# The events in all sites at which Knapp and Hartung's factor is kept above a half. With so few,
# the estimates are skewed, and agree most closely when they are furthest off.
_FEW_EVENTS = 10


@dataclass(frozen=True)
class PooledEffect:
    coef: float
    std_err: float
    df: float  # of its t test
    tau2: float
    i2: float
    heterogeneity_pvalue: float
    fixed_std_err: float  # the standard error of a common effect
    estimates: "_Uncorrelated"

    def tau2_limits(self, alpha: float) -> tuple[float, float]:
        """Return Viechtbauer's (2007) Q-profile interval, widened if need be to hold `tau2`."""
        lower, upper = map(self.estimates.tau2_quantile, (alpha / 2, 1 - alpha / 2))
        return min(lower, self.tau2), max(upper, self.tau2)

    def new_site_reach(self, alpha: float) -> float:
        """Return half the width of the interval for a new site's true effect; NaN with two sites.

        Higgins, Thompson and Spiegelhalter's (2009) has t on k - 2 df. It is too short when tau2
        is estimated near 0, so it is widened to what the whole law of tau2 asks for.
        """
        if (k := self.estimates.count) < 3:
            return np.nan
        usual = critical_value(alpha, self.df * (k - 2) / (k - 1))
        usual *= np.sqrt(self.std_err**2 + self.tau2)
        return max(float(usual), self.estimates.new_site_reach(self.coef, alpha))


def pool(
    y: np.ndarray,
    cov: np.ndarray,
    random: bool,
    df: float = np.inf,
    events: np.ndarray | float = np.inf,
) -> PooledEffect:
    """Pool k estimates y ~ N(mu, `cov` + tau2 I), where `cov` was estimated on `df` df.

    With `random`, tau2 is REML's and the standard error Knapp and Hartung's (2003), which scales
    the variance by Q / (k - 1). I2 is Higgins and Thompson's (2002). `events` are those on which
    each estimate rests.
    """
    estimates = _Uncorrelated(y, cov)
    k = len(y)
    fixed = estimates.weighted_mean(0.0)
    error = np.sqrt(fixed.variance)
    q = fixed.q
    tail = special.chdtrc(k - 1, q) if np.isinf(df) else special.fdtrc(k - 1, df, q / (k - 1))
    if not random:
        i2 = 1 - (k - 1) / max(q, k - 1)
        return PooledEffect(fixed.mean, error, df, 0.0, i2, tail, error, estimates)
    tau2 = estimates.reml_tau2()
    fit = estimates.weighted_mean(tau2)
    least_factor, doubt = _for_few_events(cov.diagonal(), tau2, events)
    # The estimates' scatter tells of this share of the variance: all, unless subjects are shared.
    share = min((k - 1) / (k * fit.trace * fit.variance), 1.0)
    factor = 1 - share + share * max(fit.q / (k - 1), least_factor)
    random_error = np.sqrt(fit.variance * factor + doubt)
    df = 1 / (share**2 / (k - 1) + (1 - share) ** 2 / df)
    i2 = tau2 / (tau2 + (k - 1) / fixed.trace)
    return PooledEffect(fit.mean, random_error, df, tau2, i2, tail, error, estimates)


def _for_few_events(
    variances: np.ndarray, tau2: float, events: np.ndarray | float
) -> tuple[float, float]:
    """Return the least Knapp-Hartung factor, and a variance to add. Both vanish as events grow.

    A site with a larger true effect may have more events, and so more weight, or fewer. That
    depends on which arm's risk goes with the effect, which few events hardly show. It moves the
    mean by up to about h tau2 v / (v + tau2), where h^2 = 1 / (events v) is the squared reach of
    the predictor. The square of that is added, with tau2 shrunk by its own standard error.
    """
    w = 1 / (variances + tau2)
    shares = w / w.sum()
    parts = shares**2 * variances
    least_factor = 1 - 1 / (1 + _FEW_EVENTS * np.sum((parts / parts.sum()) ** 2 / events))
    signal = np.sum((w * tau2) ** 2) / 2  # the square of tau2 over its standard error
    shown = tau2 * signal / (1 + signal)
    shift = shares @ (np.sqrt(variances / events) * shown / (variances + shown))
    return float(least_factor), float(shift**2)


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
        self.count = len(y)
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

    def tau2_quantile(self, chance: float) -> float:
        """Return the tau2 at which Q, a chi-square on k - 1 df, is exceeded with this chance."""
        target = special.chdtri(self.count - 1, chance)
        if self.weighted_mean(0.0).q <= target:
            return 0.0
        largest = self.count * self._squared_range / target  # since Q < k range^2 / tau2
        return optimize.brentq(
            lambda tau2: self.weighted_mean(tau2).q - target, 0, largest, xtol=TINY, maxiter=500
        )

    def new_site_reach(self, centre: float, alpha: float) -> float:
        """Return the distance from `centre` that a new site's effect exceeds with the chance alpha.

        At each tau2 that effect is normal about the weighted mean. tau2 has the law that
        `tau2_quantile` inverts (Nagashima, Noma and Furukawa 2019), which is summed on a grid.
        """
        largest = self.tau2_quantile(1 - alpha / 1000) + self._variances.min()
        tau2 = np.append(0, np.geomspace(1e-4 * self._variances.min(), largest, 400))
        w = 1 / (self._variances + tau2[:, None])
        variance = 1 / (w @ self._x**2)
        mean = variance * (w @ (self._x * self._y))
        q = np.sum(w * (self._y - mean[:, None] * self._x) ** 2, axis=1)
        below = special.chdtrc(self.count - 1, q)
        mass = np.diff((below[1:] + below[:-1]) / 2, prepend=0, append=1)
        sd, off = np.sqrt(tau2 + variance), np.abs(mean - centre)

        def excess(reach: float) -> float:
            return mass @ special.ndtr((np.array([off, -off]) - reach) / sd).sum(axis=0) - alpha

        return optimize.brentq(excess, 0, off.max() + 40 * sd.max(), xtol=TINY, maxiter=500)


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
