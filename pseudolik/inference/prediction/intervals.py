"""Standard errors and intervals of predicted means, by the delta method.

A quantity with the gradient g in the parameters has the variance g' cov g.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy import special

from pseudolik.base.distributions import critical_value
from pseudolik.base.linalg import BELOW_ONE, TINY
from pseudolik.inference.prediction.linear_predictors import LinearPredictor
from pseudolik.inference.record.fit import FitRecord
from pseudolik.inference.testing.hypotheses import LinearTests
from pseudolik.likelihoods.abilities import ByLevel


class Uncertainty(ABC):
    """That of one experiment's predictions."""

    def __init__(self, record: FitRecord, forecast: LinearPredictor) -> None:
        self._record = record
        self._forecast = forecast
        self._family = forecast.rule.family
        self._fit = fit = record.experiment(forecast.rule.name)
        place = record.param_slices[fit.name]
        x = forecast.equations.per_parameter(forecast.x)
        standardized = (x - fit.center[:, None] * fit.recipe.intercept) * fit.inverse_sd[:, None]
        variance = self._variance(standardized, record.cov[place, place])
        self._root_variance = np.sqrt(np.maximum(variance, 0)) * (1 if fit.converged else np.nan)

    @abstractmethod
    def _variance(self, z: np.ndarray, cov: np.ndarray) -> np.ndarray:
        """Take the standardised (parameters, rows) design, and the parameters' covariance."""

    @abstractmethod
    def std_err(self) -> np.ndarray: ...

    @abstractmethod
    def bound(self, alpha: float, side: int) -> np.ndarray:
        """Return the lower (`side` -1) or upper (+1) end of the interval."""

    def _margin(self, alpha: float, side: int) -> np.ndarray:
        return side * critical_value(alpha, self._df) * self._root_variance

    def _contrasts(self) -> np.ndarray:
        """Return the (columns, rows) contrasts whose df the rows take."""
        return self._forecast.x

    @cached_property
    def _df(self) -> np.ndarray | float:
        """Each row's df, which are those of `t_test`: the least over its linear predictors."""
        if not self._record.uses_t or not self._fit.labels:
            return np.inf
        x, equations = self._contrasts(), self._forecast.equations
        rows = np.flatnonzero(self._forecast.complete & x.any(axis=0))
        distinct, place = np.unique(x[:, rows].T, axis=0, return_inverse=True)
        tests = LinearTests(self._record, self._fit.name)
        by_contrast = tests.contrast_df(equations.in_each(distinct))
        df = np.full(x.shape[1], np.inf)
        df[rows] = by_contrast.reshape(-1, equations.count).min(axis=1)[place.ravel()]
        return df


class _OfMeans(Uncertainty):
    """The variance is eta's, and the interval is formed on the link's scale."""

    def _variance(self, z: np.ndarray, cov: np.ndarray) -> np.ndarray:
        # Adding 0 * eta keeps an incomplete row NaN.
        return np.einsum("ij,ij->j", cov @ z, z) + 0 * self._forecast.eta

    def std_err(self) -> np.ndarray:
        return np.abs(self._family.slope(self._forecast.eta)) * self._root_variance

    def bound(self, alpha: float, side: int) -> np.ndarray:
        forecast, margin = self._forecast, self._margin(alpha, side)
        falling = self._family.slope(forecast.eta) < 0
        bound = self._family.mean(forecast.eta + np.where(falling, -margin, margin))
        # An interval that crosses the pole of an inverse link has no end on that side.
        crossed = ~(side * (bound - forecast.mean) >= 0) & ~np.isnan(forecast.mean + margin)
        return np.where(crossed, side * np.inf, bound)


class _OfLevels(Uncertainty):
    """The variance is that of each level's probability, and the interval is on its log odds."""

    def _variance(self, z: np.ndarray, cov: np.ndarray) -> np.ndarray:
        fit, forecast, equations = self._fit, self._forecast, self._forecast.equations
        if fit.ancillary is not None:  # whose covariance is on the data's scale
            z = equations.per_parameter(forecast.x)
            cov = fit.ancillary.joint(fit.to_data_scale() @ cov @ fit.to_data_scale().T)
        variances = []
        for slopes in fit.family.slope(forecast.eta):
            by_equation, by_ancillary = np.split(slopes, [equations.count])
            gradient = np.vstack([z * np.tile(by_equation, (len(forecast.x), 1)), by_ancillary])
            variances.append(np.einsum("ij,ij->j", cov @ gradient, gradient))
        return np.array(variances)

    def _contrasts(self) -> np.ndarray:
        """Thresholds follow the columns' means, so with no intercept the contrast is with those."""
        x, fit = self._forecast.x, self._fit
        return x if fit.intercepts else x - self._forecast.equations.per_column(fit.center)[:, None]

    def std_err(self) -> np.ndarray:
        return self._root_variance.copy()

    def bound(self, alpha: float, side: int) -> np.ndarray:
        mean = np.clip(self._forecast.mean, TINY, BELOW_ONE)
        return special.expit(special.logit(mean) + self._margin(alpha, side) / (mean * (1 - mean)))


def uncertainty(record: FitRecord, forecast: LinearPredictor) -> Uncertainty:
    kind = _OfLevels if isinstance(forecast.rule.family, ByLevel) else _OfMeans
    return kind(record, forecast)
