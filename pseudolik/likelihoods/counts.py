"""Counts with a log link in closed form, which is quick and keeps its digits for any mean."""

from functools import cached_property

import numpy as np

from pseudolik.base.linalg import SMALL
from pseudolik.columns.operators import Curvature
from pseudolik.likelihoods.glm import GLMFamily, GLMLikelihood

_LARGEST_ETA = 230  # a mean of 1e100, whose square does not yet overflow


def count_mean(eta: np.ndarray) -> np.ndarray:
    mean = eta.clip(-_LARGEST_ETA, _LARGEST_ETA)
    return np.exp(mean, out=mean)


def at_known_alpha(
    y: np.ndarray, prior: np.ndarray, eta: np.ndarray, alpha: float
) -> tuple[float, np.ndarray]:
    """Return the negative binomial's deviance and score.

    With k = 1 / alpha, half a row's deviance is y log((1 + k / mu) / (1 + k / y)) plus
    k log((1 + mu / k) / (1 + y / k)). Neither term is much larger than the smaller of y and k,
    whereas those of the textbook form grow with y and nearly cancel.
    """
    mu, size = count_mean(eta), 1 / alpha
    halves = y * (np.log1p(size / mu) - np.log1p(size / (y + SMALL)))
    halves += size * (np.log1p(alpha * mu) - np.log1p(alpha * y))
    deviance = 2 * float(prior.dot(halves)) if eta.max() < _LARGEST_ETA else np.inf
    return max(deviance, 0.0), prior * (y - mu) / (1 + alpha * mu)


def weights_at_alpha(
    y: np.ndarray, prior: np.ndarray, eta: np.ndarray, alpha: float, observed: bool
) -> np.ndarray:
    """Return the negative binomial's -d2 l / d eta2, or its expectation."""
    mu = count_mean(eta)
    expected = prior * mu / (1 + alpha * mu)
    return expected * (1 + alpha * y) / (1 + alpha * mu) if observed else expected


class PoissonFamily(GLMFamily):
    """A class of its own, so that the log link gets the closed form."""


class PoissonLikelihood(GLMLikelihood, of=PoissonFamily):
    @cached_property
    def _log_y(self) -> np.ndarray:
        return np.log(np.where(self.y > 0, self.y, 1.0))

    @cached_property
    def _weighted_y(self) -> np.ndarray:
        return self.prior * self.y

    def evaluate(self, eta: np.ndarray) -> tuple[float, np.ndarray]:
        """The deviance is twice the sum of w (y log(y / mu) - (y - mu))."""
        fitted = self.prior * count_mean(eta)
        score = np.subtract(self._weighted_y, fitted, out=fitted)
        deviance = 2 * float(self._weighted_y.dot(self._log_y - eta) - score.sum())
        return max(deviance, 0.0) if deviance < 1e90 else np.inf, score

    def curvature(self, eta: np.ndarray, observed: bool = False) -> Curvature:
        return Curvature(self.prior * count_mean(eta))

    def step_curvature(self, eta: np.ndarray) -> Curvature:
        return self.curvature(eta)


class FixedAlphaFamily(GLMFamily):
    """statsmodels' negative binomial family with the log link."""


class FixedAlphaLikelihood(GLMLikelihood, of=FixedAlphaFamily):
    def evaluate(self, eta: np.ndarray) -> tuple[float, np.ndarray]:
        return at_known_alpha(self.y, self.prior, eta, self.family.sm.alpha)

    def curvature(self, eta: np.ndarray, observed: bool = False) -> Curvature:
        return Curvature(weights_at_alpha(self.y, self.prior, eta, self.family.sm.alpha, observed))

    def step_curvature(self, eta: np.ndarray) -> Curvature:
        return self.curvature(eta, observed=True)
