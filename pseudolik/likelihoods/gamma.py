"""The Gamma family, whose dispersion has no closed form."""

from functools import cached_property

import numpy as np
from scipy import optimize, special

from pseudolik.base.linalg import SINGLE_PRECISION
from pseudolik.likelihoods.glm import GLMFamily, GLMLikelihood


class GammaFamily(GLMFamily):
    """A class of its own, so that it gets the exact likelihood."""


class GammaLikelihood(GLMLikelihood, of=GammaFamily):
    @cached_property
    def _distinct_precision(self) -> tuple[np.ndarray, np.ndarray]:
        values, position = np.unique(self.precision, return_inverse=True)
        return values, np.bincount(position, self.sampling)

    def dispersion(self, deviance: float) -> float:
        """Solve 2 sum w (log a - digamma(a)) = D for phi, with the shapes a = w / phi.

        For shapes above a million the mean deviance is already the root.
        """
        start = super().dispersion(deviance)
        prior, count = self._distinct_precision
        if start < SINGLE_PRECISION * prior[0]:
            return start

        def excess(log_scale: float) -> float:
            shape = prior / np.exp(log_scale)
            return 2 * (count * prior) @ (np.log(shape) - special.digamma(shape)) - deviance

        # 1 / (2 x) < log x - digamma(x) < 1 / x brackets the root.
        return float(np.exp(optimize.brentq(excess, *np.log([start / 2.1, start * 1.1]))))

    def loglike(self, deviance: float, scale: float) -> float:
        """Return the quasi-likelihood less Stirling's remainder, which is the exact likelihood."""
        prior, count = self._distinct_precision
        shape = prior / scale
        stirling = (shape - 0.5) * np.log(shape) - shape + 0.5 * np.log(2 * np.pi)
        remainder = np.where(shape > 1e4, 1 / shape / 12, special.gammaln(shape) - stirling)
        return super().loglike(deviance, scale) - float(count @ remainder)
