"""The Tweedie family: searched by its extended quasi-likelihood, reported by its density."""

from dataclasses import replace
from typing import Any

import numpy as np

from pseudolik.likelihoods.glm import GLMFamily, GLMLikelihood, without_zeros


class TweedieFamily(GLMFamily):
    def __init__(self, sm: Any, quasi: bool = True) -> None:
        # With many zeros the mean deviance is far below the dispersion, and Pearson's is not.
        super().__init__(sm, quasi=True)
        remark = "pseu-BIC takes a Tweedie experiment's extended quasi-likelihood."
        self.words = replace(self.words, remark=remark)


class TweedieLikelihood(GLMLikelihood, of=TweedieFamily):
    def reported(self, eta: np.ndarray, deviance: float, scale: float) -> float:
        mu = self.family.clipped(self.family.mean(eta))
        return float(self.sampling @ log_density(self.family.sm, self.y, mu, self.precision, scale))


def log_density(
    family: Any, endog: np.ndarray, mu: np.ndarray, var_weights: Any = 1.0, scale: float = 1.0
) -> np.ndarray:
    """Return statsmodels' log-density by row, or the saddlepoint's where it has none."""
    with np.errstate(all="ignore"):
        exact = family.loglike_obs(endog, mu, var_weights, scale)
        variance = family.variance(without_zeros(endog) if family.var_power else endog)
        residuals = family.resid_dev(endog, mu, var_weights, scale)
        saddlepoint = -0.5 * (residuals**2 + np.log(2 * np.pi * scale * variance / var_weights))
    return np.where(np.isfinite(exact), exact, saddlepoint)
