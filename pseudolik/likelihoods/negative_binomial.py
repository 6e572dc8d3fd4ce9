"""Counts of variance mu + alpha mu^2, with alpha profiled out."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from statsmodels.genmod import families

from pseudolik.columns.operators import Curvature, Scores
from pseudolik.likelihoods.family import Family
from pseudolik.likelihoods.glm import GLMFamily
from pseudolik.likelihoods.likelihood import Ancillary, Likelihood, Profiled, Response

_LEAST_ALPHA = 1e-7  # times the largest mean: below that the variance is Poisson's to 7 digits
_LARGEST_ETA = 230  # a mean of 1e100, whose square does not yet overflow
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
    return GLMFamily(families.NegativeBinomial(alpha=alpha) if alpha else families.Poisson())


def _stirling_remainder(x: np.ndarray | float, order: int) -> np.ndarray:
    """Return log Gamma(x) less Stirling's formula, or its first or second derivative."""
    u = 1 / np.asarray(x)
    series = [
        u * (1 / 12 - u**2 * (1 / 360 - u**2 * (1 / 1260 - u**2 / 1680))),
        -(u**2) * (1 / 12 - u**2 * (1 / 120 - u**2 * (1 / 252 - u**2 / 240))),
        u**3 * (1 / 6 - u**2 * (1 / 30 - u**2 * (1 / 42 - u**2 / 30))),
    ][order]
    if order == 0:
        exact = special.gammaln(x) - (x - 0.5) * np.log(x) + x - np.log(2 * np.pi) / 2
    elif order == 1:
        exact = special.digamma(x) - np.log(x) + u / 2
    else:
        exact = special.zeta(2, x) - u - u**2 / 2
    return np.where(x > _SERIES, series, exact)


class _SizeProfile(NamedTuple):
    score: np.ndarray  # (rows,) dl / d size
    cross: np.ndarray  # (rows,) d2 l / d size d eta
    information: float


class NegativeBinomialLikelihood(Profiled[float], of=NegativeBinomial):
    """The deviance is measured from the saturated Poisson model, so that alphas compare."""

    family: NegativeBinomial
    can_separate = True

    @cached_property
    def _distinct(self) -> tuple[np.ndarray, np.ndarray]:
        return np.unique(self.y, return_inverse=True)

    @cached_property
    def _saturated(self) -> float:
        y = self.y
        return float(self.prior @ (special.xlogy(y, y) - y - special.gammaln(y + 1)))

    def _remainders(self, size: float, order: int) -> np.ndarray:
        """Return by row what Stirling's formula misses of log Gamma(y + size) / Gamma(size)."""
        values, place = self._distinct
        return (_stirling_remainder(values + size, order) - _stirling_remainder(size, order))[place]

    def _size_derivatives(self, mu: np.ndarray, size: float) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's first two derivatives in size = 1 / alpha, without cancellation."""
        y = self.y
        gap = (self.y - mu) / (size + mu)
        first = np.log((size + y) / (size + mu)) if gap.min() < -0.999 else np.log1p(gap)
        first += y / (2 * size * (size + y)) - gap + self._remainders(size, 1)
        second = gap**2 / (size + y) - y * (2 * size + y) / (2 * (size * (size + y)) ** 2)
        return self.prior * first, self.prior * (second + self._remainders(size, 2))

    def _mean(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(np.clip(eta, -_LARGEST_ETA, _LARGEST_ETA))

    def _solve(self, eta: np.ndarray) -> float:
        """Return the best alpha at eta, by Newton's method on its logarithm within a bracket.

        It starts from the moment estimate, and is 0 if the counts are not overdispersed.
        """
        if self.family._alpha is not None:
            return self.family._alpha
        mu = self._mean(eta)
        excess = self.prior @ ((self.y - mu) ** 2 - self.y)
        low, high = np.log(_LEAST_ALPHA / max(mu.max(), 1)), np.log(1e8)
        if not excess > 0:
            return 0.0
        floor = low
        log_alpha = float(np.clip(np.log(excess / (self.prior @ mu**2)), low, 3))
        for _ in range(100):
            size = np.exp(-log_alpha)
            first, second = (terms.sum() for terms in self._size_derivatives(mu, size))
            slope = -size * first
            second_derivative = size**2 * second + size * first
            low, high = (log_alpha, high) if slope > 0 else (low, log_alpha)
            step = float(
                np.clip(
                    -slope / second_derivative if second_derivative < 0 else np.sign(slope) * 2,
                    -2,
                    2,
                )
            )
            if abs(step) < 1e-7 or high - low < 1e-10:
                log_alpha += step * (abs(step) < 1e-7)
                break
            log_alpha = log_alpha + step if low < log_alpha + step < high else (low + high) / 2
        return 0.0 if log_alpha < floor + 1e-6 else float(np.exp(log_alpha))

    def _deviances(self, eta: np.ndarray) -> np.ndarray:
        """Return twice each row's Poisson saturated log-likelihood less its own."""
        y = self.y
        mu = self._mean(eta)
        alpha = self._at(eta)
        rest = y - mu
        if alpha:
            size = 1 / alpha
            rest = (y + size) * np.log1p((y - mu) / (size + mu))
            rest += self._remainders(size, 0) - np.log1p(alpha * y) / 2
        return 2 * self.prior * (special.xlogy(y, y / mu) - rest)

    def evaluate(self, eta: np.ndarray) -> tuple[float, np.ndarray]:
        mu = self._mean(eta)
        with np.errstate(all="ignore"):
            deviance = float(self._deviances(eta).sum())
        score = self.prior * (self.y - mu) / (1 + self._at(eta) * mu)
        return deviance if np.isfinite(deviance) and eta.max() < _LARGEST_ETA else np.inf, score

    def _profile(self, eta: np.ndarray) -> _SizeProfile | None:
        """Return the derivatives in size = 1 / alpha, or None where it has no interior maximum."""
        mu, alpha = self._mean(eta), self._at(eta)
        if not alpha:
            return None
        first, second = self._size_derivatives(mu, 1 / alpha)
        cross = self.prior * (self.y - mu) * mu / (1 / alpha + mu) ** 2
        return _SizeProfile(first, cross, -second.sum()) if second.sum() < 0 else None

    def curvature(self, eta: np.ndarray, observed: bool = False) -> Curvature:
        """The observed W loses cross cross' / information to the size; in expectation that is 0."""
        mu, alpha = self._mean(eta), self._at(eta)
        if not observed:
            return Curvature(self.prior * mu / (1 + alpha * mu))
        diagonal = self.step_curvature(eta).diagonal
        profile = self._profile(eta)
        if profile is None:
            return Curvature(diagonal)
        cross = profile.cross[None] / np.sqrt(profile.information)
        return Curvature(diagonal, lambda x: x @ cross.T @ cross, lambda x: x @ cross.T)

    def step_curvature(self, eta: np.ndarray) -> Curvature:
        mu, alpha = self._mean(eta), self._at(eta)
        return Curvature(self.prior * mu * (1 + alpha * self.y) / (1 + alpha * mu) ** 2)

    def scores(self, eta: np.ndarray, gradient: np.ndarray) -> Scores:
        if (profile := self._profile(eta)) is None:
            return Scores(gradient)
        first, cross, information = profile
        return Scores(gradient, lambda x: -np.outer(x @ cross / information, first))

    def ancillary(self, eta: np.ndarray) -> Ancillary:
        alpha, profile = self._at(eta), self._profile(eta)
        if profile is None:
            return Ancillary(["alpha"], np.array([alpha]))
        first, cross, information = profile
        factor = -(alpha**2) / information
        return Ancillary(["alpha"], np.array([alpha]), factor * cross[None], factor * first[None])

    def fitted_family(self, eta: np.ndarray) -> Family:
        return self.family.with_attributes(_alpha=self._at(eta))

    def starts(self) -> Iterator[np.ndarray]:
        return Response(with_known_alpha(0.0), self.y, self.prior, self.offset).likelihood.starts()

    def score_variance(self, eta: np.ndarray) -> float:
        # Counts can be more or less dispersed than any alpha allows.
        return Likelihood.score_variance(self, eta)

    def loglike(self, deviance: float, scale: float) -> float:
        return self._saturated - deviance / 2

    def _at_alpha(self, eta: np.ndarray) -> Likelihood:
        return replace(self.response, family=with_known_alpha(self._at(eta))).likelihood

    def pearson(self, eta: np.ndarray) -> np.ndarray:
        return self._at_alpha(eta).pearson(eta)

    def deviance_residuals(self, eta: np.ndarray) -> np.ndarray:
        return self._at_alpha(eta).deviance_residuals(eta)

    def response_variance(self, eta: np.ndarray) -> np.ndarray:
        return self._at_alpha(eta).response_variance(eta)

    def measures(self, eta: np.ndarray) -> dict[str, float]:
        return self._at_alpha(eta).measures(eta)

    def strata(self) -> list[np.ndarray]:
        return [self.y > 0, self.y <= 0]
