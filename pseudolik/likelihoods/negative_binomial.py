"""Counts of variance mu + alpha mu^2, with alpha profiled out."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from statsmodels.genmod import families

from pseudolik.columns.operators import Curvature, Scores
from pseudolik.likelihoods.counts import FixedAlphaFamily, PoissonFamily, count_mean
from pseudolik.likelihoods.family import Family
from pseudolik.likelihoods.glm import GLMFamily
from pseudolik.likelihoods.likelihood import Ancillary, Likelihood, Profiled, Response

_LEAST_ALPHA = 1e-7  # times the largest mean: below that the variance is Poisson's to 7 digits
_LAST_STEP = 1e-5  # in log alpha; the error after a Newton step is about its square
_SERIES = 30.0  # the argument from which Stirling's series is exact to rounding


class NegativeBinomial(GLMFamily):
    """Overdispersed counts with a log link, whose alpha is estimated.

    The name ``"negative_binomial"`` is statsmodels' family, with alpha fixed at 1.

    Examples
    --------
    >>> import pseudolik, statsmodels.api as sm
    >>> visits = sm.datasets.randhie.load_pandas().data
    >>> family = pseudolik.families.NegativeBinomial()
    >>> pseudolik.glm("mdvis ~ disea", visits, family).fit().ancillary.index.tolist()
    ['mdvis.alpha']
    """

    takes_scale = False
    _alpha: float | None = None
    saved_attributes = {"alpha": "_alpha"}

    def __init__(self) -> None:
        super().__init__(families.Poisson())  # for reading counts, and for the link
        self.name = "NegativeBinomial"

    def __repr__(self) -> str:
        return "NegativeBinomial()"

    def unfitted(self) -> Family:
        return self.with_attributes(_alpha=None)

    def for_scoring(self) -> Family:
        return self if self._alpha is None else with_known_alpha(self._alpha)

    def describe(self) -> dict[str, Any]:
        return self.as_plain_data("negative_binomial")


def with_known_alpha(alpha: float) -> GLMFamily:
    if alpha:
        return FixedAlphaFamily(families.NegativeBinomial(alpha=alpha))
    return PoissonFamily(families.Poisson())


def _stirling_remainder(x: np.ndarray, order: int) -> np.ndarray:
    """Return log Gamma(x) less Stirling's formula, or its first or second derivative."""
    u = 1 / x
    v = u * u
    if order == 0:
        series = u * (1 / 12 - v * (1 / 360 - v * (1 / 1260 - v / 1680)))
        exact = special.gammaln(x) - (x - 0.5) * np.log(x) + x - np.log(2 * np.pi) / 2
    elif order == 1:
        series = -v * (1 / 12 - v * (1 / 120 - v * (1 / 252 - v / 240)))
        exact = special.digamma(x) - np.log(x) + u / 2
    else:
        series = u * v * (1 / 6 - v * (1 / 30 - v * (1 / 42 - v / 30)))
        exact = special.zeta(2, np.minimum(x, _SERIES)) - u - v / 2
    return np.where(x > _SERIES, series, exact)


class _Counts(NamedTuple):
    """The distinct responses. Gamma functions are slow, and are needed only at these."""

    values: np.ndarray
    place: np.ndarray  # (rows,) of each response among them
    weight: np.ndarray  # their rows' total


class _Best(NamedTuple):
    alpha: float
    likelihood: Likelihood  # with it fixed


class _SizeProfile(NamedTuple):
    score: np.ndarray  # (rows,) dl / d size
    cross: np.ndarray  # (rows,) d2 l / d size d eta
    information: float


class NegativeBinomialLikelihood(Profiled[_Best], of=NegativeBinomial):
    """The deviance is measured from the saturated Poisson model, so that alphas compare."""

    family: NegativeBinomial
    can_separate = True

    @cached_property
    def _distinct(self) -> _Counts:
        values, place = np.unique(self.y, return_inverse=True)
        return _Counts(values, place, np.bincount(place, self.prior))

    @cached_property
    def _saturated(self) -> float:
        y = self.y
        return float(self.prior @ (special.xlogy(y, y) - y - special.gammaln(y + 1)))

    def _remainders(self, size: float, order: int) -> np.ndarray:
        """Return what Stirling's formula misses of log Gamma(y + size) / Gamma(size), by count."""
        remainders = _stirling_remainder(size + np.append(self._distinct.values, 0), order)
        return remainders[:-1] - remainders[-1]

    def _size_derivatives(self, mu: np.ndarray, size: float) -> tuple[np.ndarray, float]:
        """Return each row's dl / d size over its weight, and the total second derivative.

        Both are in a form that does not cancel as size = 1 / alpha grows.
        """
        y, place, weight = self._distinct
        first = y / (2 * size * (size + y)) + self._remainders(size, 1)
        second = self._remainders(size, 2) - y * (2 * size + y) / (2 * (size * (size + y)) ** 2)
        gap = (self.y - mu) / (size + mu)
        logs = np.log((size + self.y) / (size + mu)) if gap.min() < -0.999 else np.log1p(gap)
        total = weight @ second + (self.prior * gap) @ (gap / (size + self.y))
        return logs - gap + first.take(place), float(total)

    def _solve(self, eta: np.ndarray) -> _Best:
        alpha = self._best_alpha(eta) if self.family._alpha is None else self.family._alpha
        return _Best(alpha, replace(self.response, family=with_known_alpha(alpha)).likelihood)

    def _best_alpha(self, eta: np.ndarray) -> float:
        """Return the best alpha at eta, by Newton's method on its logarithm within a bracket.

        It starts from the moment estimate, and is 0 if the counts are not overdispersed.
        """
        mu = count_mean(eta)
        excess = self.prior @ ((self.y - mu) ** 2 - self.y)
        low, high = np.log(_LEAST_ALPHA / max(mu.max(), 1)), np.log(1e8)
        if not excess > 0:
            return 0.0
        floor = low
        log_alpha = min(max(np.log(excess / (self.prior @ mu**2)), low), 3)
        for _ in range(100):
            size = np.exp(-log_alpha)
            first, second = self._size_derivatives(mu, size)
            slope = -size * (self.prior @ first)
            bend = size**2 * second - slope
            low, high = (log_alpha, high) if slope > 0 else (low, log_alpha)
            step = min(max(-slope / bend if bend < 0 else np.sign(slope) * 2, -2), 2)
            if abs(step) < _LAST_STEP or high - low < 1e-10:
                log_alpha += step * (abs(step) < _LAST_STEP)
                break
            log_alpha = log_alpha + step if low < log_alpha + step < high else (low + high) / 2
        return 0.0 if log_alpha < floor + 1e-6 else float(np.exp(log_alpha))

    def evaluate(self, eta: np.ndarray) -> tuple[float, np.ndarray]:
        """Add to the deviance at alpha how far its saturated model falls short of Poisson's."""
        alpha, at_alpha = self._at(eta)
        deviance, score = at_alpha.evaluate(eta)
        if alpha:
            y, _, weight = self._distinct
            deviance += float(weight @ (np.log1p(alpha * y) - 2 * self._remainders(1 / alpha, 0)))
        return deviance, score

    def _profile(self, eta: np.ndarray) -> _SizeProfile | None:
        """Return the derivatives in size = 1 / alpha, or None where it has no interior maximum."""
        mu, alpha = count_mean(eta), self._at(eta).alpha
        if not alpha:
            return None
        first, second = self._size_derivatives(mu, 1 / alpha)
        cross = self.prior * (self.y - mu) * mu / (1 / alpha + mu) ** 2
        return _SizeProfile(self.prior * first, cross, -second) if second < 0 else None

    def curvature(self, eta: np.ndarray, observed: bool = False) -> Curvature:
        """The observed W loses cross cross' / information to the size; in expectation that is 0."""
        at_alpha = self._at(eta).likelihood.curvature(eta, observed)
        if not observed or (profile := self._profile(eta)) is None:
            return at_alpha
        cross = profile.cross[None] / np.sqrt(profile.information)
        return Curvature(at_alpha.diagonal, lambda x: x @ cross.T @ cross, lambda x: x @ cross.T)

    def step_curvature(self, eta: np.ndarray) -> Curvature:
        return self._at(eta).likelihood.step_curvature(eta)

    def with_dispersion_at(self, eta: np.ndarray) -> Likelihood:
        return self._at(eta).likelihood

    def scores(self, eta: np.ndarray, gradient: np.ndarray) -> Scores:
        if (profile := self._profile(eta)) is None:
            return Scores(gradient)
        first, cross, information = profile
        return Scores(gradient, lambda x: -np.outer(x @ cross / information, first))

    def ancillary(self, eta: np.ndarray) -> Ancillary:
        alpha, profile = self._at(eta).alpha, self._profile(eta)
        if profile is None:
            return Ancillary(["alpha"], np.array([alpha]))
        first, cross, information = profile
        factor = -(alpha**2) / information
        return Ancillary(["alpha"], np.array([alpha]), factor * cross[None], factor * first[None])

    def fitted_family(self, eta: np.ndarray) -> Family:
        return self.family.with_attributes(_alpha=self._at(eta).alpha)

    def starts(self) -> Iterator[np.ndarray]:
        return Response(with_known_alpha(0.0), self.y, self.prior, self.offset).likelihood.starts()

    def score_variance(self, eta: np.ndarray) -> float:
        # Counts can be more or less dispersed than any alpha allows.
        return Likelihood.score_variance(self, eta)

    def loglike(self, deviance: float, scale: float) -> float:
        return self._saturated - deviance / 2

    def pearson(self, eta: np.ndarray) -> np.ndarray:
        return self._at(eta).likelihood.pearson(eta)

    def deviance_residuals(self, eta: np.ndarray) -> np.ndarray:
        return self._at(eta).likelihood.deviance_residuals(eta)

    def response_variance(self, eta: np.ndarray) -> np.ndarray:
        return self._at(eta).likelihood.response_variance(eta)

    def measures(self, eta: np.ndarray) -> dict[str, float]:
        return self._at(eta).likelihood.measures(eta)

    def strata(self) -> list[np.ndarray]:
        return [self.y > 0, self.y <= 0]
