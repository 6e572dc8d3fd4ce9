"""Counts with a log link in closed form, which is quick and keeps its digits for any mean."""

from functools import cached_property

import numpy as np

from pseudolik.columns.operators import Curvature
from pseudolik.likelihoods.glm import GLMFamily, GLMLikelihood

_LARGEST_ETA = 230  # a mean of 1e100, whose square does not yet overflow


def count_mean(eta: np.ndarray) -> np.ndarray:
    return np.exp(eta.clip(-_LARGEST_ETA, _LARGEST_ETA))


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
        residuals = self.y - np.exp(np.minimum(eta, _LARGEST_ETA))
        deviance = 2 * float(self._weighted_y @ (self._log_y - eta) - self.prior @ residuals)
        return max(deviance, 0.0) if deviance < 1e90 else np.inf, self.prior * residuals

    def curvature(self, eta: np.ndarray, observed: bool = False) -> Curvature:
        return Curvature(self.prior * count_mean(eta))

    def step_curvature(self, eta: np.ndarray) -> Curvature:
        return self.curvature(eta)


class FixedAlphaFamily(GLMFamily):
    """statsmodels' negative binomial family with the log link."""


class FixedAlphaLikelihood(GLMLikelihood, of=FixedAlphaFamily):
    def evaluate(self, eta: np.ndarray) -> tuple[float, np.ndarray]:
        """Write the deviance in terms that are not much larger than y, or than k = 1 / alpha.

        A row's is twice y log((1 + k / mu) / (1 + k / y)) + k log((1 + mu / k) / (1 + y / k)). The
        two terms of the textbook form grow with y, and nearly cancel.
        """
        y, mu, alpha = self.y, count_mean(eta), self.family.sm.alpha
        size = 1 / alpha
        halves = y * (np.log1p(size / mu) - np.log1p(size / np.maximum(y, 1e-100)))
        halves += size * (np.log1p(alpha * mu) - np.log1p(alpha * y))
        deviance = 2 * float(self.prior @ halves) if eta.max() < _LARGEST_ETA else np.inf
        return max(deviance, 0.0), self.prior * (y - mu) / (1 + alpha * mu)

    def curvature(self, eta: np.ndarray, observed: bool = False) -> Curvature:
        mu, alpha = count_mean(eta), self.family.sm.alpha
        expected = self.prior * mu / (1 + alpha * mu)
        return Curvature(
            expected * (1 + alpha * self.y) / (1 + alpha * mu) if observed else expected
        )

    def step_curvature(self, eta: np.ndarray) -> Curvature:
        return self.curvature(eta, observed=True)
