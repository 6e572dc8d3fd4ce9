"""The Gaussian family with the identity link: least squares."""

import copy

import numpy as np

from pseudolik.columns.operators import Curvature
from pseudolik.likelihoods.abilities import Recentrable
from pseudolik.likelihoods.glm import GLMFamily, GLMLikelihood
from pseudolik.likelihoods.likelihood import Likelihood


class LinearFamily(GLMFamily):
    """A class of its own, so that it gets the likelihood with the shortcuts."""


class LinearLikelihood(GLMLikelihood, Recentrable, of=LinearFamily):
    quadratic = True

    def evaluate(self, eta: np.ndarray) -> tuple[float, np.ndarray]:
        residual = self.y - eta
        score = self.prior * residual
        return float(score @ residual), score

    def curvature(self, eta: np.ndarray, observed: bool = False) -> Curvature:
        return Curvature(self.prior)

    def step_curvature(self, eta: np.ndarray) -> Curvature:
        return self.curvature(eta)

    def loglike(self, deviance: float, scale: float) -> float:
        return super().loglike(deviance, scale) + self.response.log_jacobian

    def recentred(self) -> tuple[Likelihood, float]:
        shift = float(np.mean(self.y - self.offset))
        moved = copy.copy(self)
        moved.y = self.y - shift
        return moved, shift
