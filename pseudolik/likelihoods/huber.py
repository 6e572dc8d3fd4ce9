"""Numbers with outliers, by Huber's loss at a robust scale.

No likelihood has the median absolute residual as its maximum. So the scale is a constant of the
loss, which `tuned` renews from a model's residuals.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special
from statsmodels.genmod import families

from pseudolik.base.linalg import HALF_DIGITS, ROUNDING
from pseudolik.base.messages import check_number
from pseudolik.columns.operators import Curvature
from pseudolik.likelihoods.abilities import (
    Ancillary,
    Recentrable,
    ReportsAncillary,
    Robust,
    Tunable,
)
from pseudolik.likelihoods.family import Family, Words
from pseudolik.likelihoods.glm import GLMFamily
from pseudolik.likelihoods.likelihood import Likelihood, Response

_NORMAL_QUARTILE = float(special.ndtri(0.75))


class Huber(GLMFamily, Robust):
    """Least squares within `t` scales of the fit, and least absolute error beyond.

    The scale is the median absolute residual over 0.6745, as in statsmodels' `RLM`.

    Parameters
    ----------
    t : float
        The default is 95% efficient for normal errors.

    Examples
    --------
    >>> import pseudolik, statsmodels.api as sm
    >>> plant = sm.datasets.stackloss.load_pandas().data
    >>> model = pseudolik.glm("STACKLOSS ~ .", plant, pseudolik.families.Huber())
    >>> model.fit_subset(model.predictor_names, cov_type="HC2").params.round(2).tolist()
    [-41.03, 0.83, 0.93, -0.13]
    """

    takes_scale = False
    saved_attributes = {"scale": "robust_scale", "dispersion": "_dispersion"}
    estimated_attributes = ("robust_scale", "_dispersion")
    _dispersion = 1.0  # sum psi^2 / sum psi', which makes a fall in the loss a chi-square

    def __init__(self, t: float = 1.345) -> None:
        super().__init__(families.Gaussian())  # for reading numbers, and for the link
        self.t = check_number("t", t)
        self.name = "Huber" if t == 1.345 else f"Huber({t:g})"
        self.has_dispersion = False
        self.words = Words(model=f"robust regression (Huber 1964) with the constant {t:g}")

    def __repr__(self) -> str:
        return f"Huber(t={self.t!r})"


def _median(values: np.ndarray, weights: np.ndarray) -> float:
    """Return the weighted median, which at an exact tie is the mean of the two middle values."""
    order = np.argsort(values)
    total = np.cumsum(weights[order])
    middle = [np.searchsorted(total, total[-1] / 2 * (1 + side * ROUNDING)) for side in (-1, 1)]
    return float(values[order][middle].mean())


class HuberLikelihood(Tunable, Recentrable, ReportsAncillary, of=Huber):
    """The loss rho(u) of u = (y - eta) sqrt(w) / scale, with psi = rho' (Huber 1964)."""

    family: Huber
    kinked = True
    can_separate = False

    def __init__(self, response: Response) -> None:
        super().__init__(response)
        self._root_precision = np.sqrt(self.prior / self.sampling)

    @cached_property
    def _centre(self) -> float:
        return _median(self.y - self.offset, self.sampling)

    @cached_property
    def _scale(self) -> float:
        return self.family.robust_scale or self._robust_sd(self.offset + self._centre)

    @cached_property
    def _tied(self) -> np.ndarray:
        """Mark the rows that share one value, if they are most of the rows."""
        tied = np.abs(self.y - self.offset - self._centre) <= self._rounding
        return tied & (2 * self.sampling[tied].sum() >= self.sampling.sum())

    @cached_property
    def _rounding(self) -> float:
        return HALF_DIGITS * float(np.abs(self.y - self.offset - self._centre).mean())

    def _fits_most_exactly(self, eta: np.ndarray) -> bool:
        exact = (np.abs(self.y - eta) <= self._rounding) & ~self._tied
        return bool(2 * self.sampling[exact].sum() >= self.sampling[~self._tied].sum())

    def _robust_sd(self, eta: np.ndarray) -> float:
        """Return the median absolute residual over 0.6745.

        If most responses are equal or most residuals 0, a fit could take that to 0, and it is the
        median of the other rows.
        """
        sizes = np.abs(self.y - eta)
        rows = ~self._tied
        if self._fits_most_exactly(eta):  # of which some are still a little above rounding
            rows = rows & (sizes > 1e3 * self._rounding)
        if not rows.any():
            return self.family.robust_scale or 1.0
        return _median((sizes * self._root_precision)[rows], self.sampling[rows]) / _NORMAL_QUARTILE

    def evaluate(self, eta: np.ndarray) -> tuple[float, np.ndarray]:
        score = self.sampling * self._psi(eta) * self._root_precision / self._scale
        dispersion = self.family._dispersion
        return float(self._losses(eta).sum()) / dispersion, score / dispersion

    def _standardized(self, eta: np.ndarray) -> np.ndarray:
        return (self.y - eta) * self._root_precision / self._scale

    def _psi(self, eta: np.ndarray) -> np.ndarray:
        return np.clip(self._standardized(eta), -self.family.t, self.family.t)

    def _losses(self, eta: np.ndarray) -> np.ndarray:
        return 2 * self.sampling * special.huber(self.family.t, self._standardized(eta))

    def _inside(self, eta: np.ndarray) -> np.ndarray:
        return np.abs(self._standardized(eta)) <= self.family.t

    def _share_inside(self, eta: np.ndarray) -> float:
        return max(float(np.average(self._inside(eta), weights=self.sampling)), 1 / len(eta))

    def _curvature(self, slope: np.ndarray | float) -> Curvature:
        return Curvature(self.prior * slope / (self._scale**2 * self.family._dispersion))

    def curvature(self, eta: np.ndarray, observed: bool = False) -> Curvature:
        return self._curvature(self._inside(eta) if observed else self._share_inside(eta))

    def step_curvature(self, eta: np.ndarray) -> Curvature:
        """Give an outlier a tenth of its weight in iterated least squares, in place of 0."""
        sizes = np.maximum(np.abs(self._standardized(eta)) / self.family.t, 1)
        return self._curvature(np.where(sizes > 1, 0.1 / sizes, 1))

    def tuned(self, eta: np.ndarray) -> tuple[Family, float]:
        if np.all(np.abs(self.y - eta) <= self._rounding):  # as it is at any scale
            return self.family.with_attributes(robust_scale=self._scale), 0.0
        scale = self._robust_sd(eta)
        family = self.family.with_attributes(robust_scale=scale)
        other = HuberLikelihood(replace(self.response, family=family, y=self.y))
        squares = float(np.average(other._psi(eta) ** 2, weights=self.sampling))
        family = family.with_attributes(_dispersion=squares / other._share_inside(eta) or 1.0)
        # Refitting at the other rows' scale would leave the exact fit, only to return to it.
        return family, 0.0 if self._fits_most_exactly(eta) else abs(scale / self._scale - 1)

    def ancillary(self, eta: np.ndarray) -> Ancillary:
        return Ancillary(["scale"], np.array([self._scale]))

    def starts(self) -> Iterator[np.ndarray]:
        yield np.full(len(self.y), self._centre)

    def recentred(self) -> tuple[Likelihood, float]:
        return HuberLikelihood(replace(self.response, y=self.y - self._centre)), self._centre

    def reported(self, eta: np.ndarray, deviance: float, scale: float) -> float:
        """Return the log-likelihood of the density that is proportional to exp(-loss)."""
        t = self.family.t
        area = np.sqrt(2 * np.pi) * special.erf(t / np.sqrt(2)) + 2 * np.exp(-(t**2) / 2) / t
        log_normalizer = self.sampling @ np.log(area * self._scale / self._root_precision)
        return -float(self._losses(eta).sum() / 2 + log_normalizer)

    def pearson(self, eta: np.ndarray) -> np.ndarray:
        return (self.y - eta) * np.sqrt(self.prior)

    def score_residuals(self, eta: np.ndarray) -> np.ndarray:
        return self._psi(eta) * np.sqrt(self.sampling)

    def response_variance(self, eta: np.ndarray) -> np.ndarray:
        return 1 / self._root_precision**2

    def deviance_residuals(self, eta: np.ndarray) -> np.ndarray:
        return np.copysign(np.sqrt(self._losses(eta)), self.y - eta) * self._scale
