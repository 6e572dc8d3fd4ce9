"""Standard errors and intervals of predicted means, by the delta method."""

from functools import cached_property

import numpy as np
from scipy import special

from pseudolik.base.distributions import critical_value
from pseudolik.base.linalg import TINY
from pseudolik.inference.prediction.linear_predictors import LinearPredictor
from pseudolik.inference.record.fit import FitRecord
from pseudolik.inference.testing.hypotheses import LinearTests


def _df(record: FitRecord, forecast: LinearPredictor) -> np.ndarray | float:
    """Return each row's df, which are those of `t_test`.

    A level's probability takes the least df of the linear predictors behind it. Thresholds follow
    the columns' means, so there the contrast is with those.
    """
    fit = record.experiment(forecast.rule.name)
    if not record.uses_t or not fit.labels:
        return np.inf
    x = (
        forecast.x - fit.center[:, None]
        if fit.family.outcomes and not fit.intercepts
        else forecast.x
    )
    rows = np.flatnonzero(forecast.complete & x.any(axis=0))
    distinct, place = np.unique(x[:, rows].T, axis=0, return_inverse=True)
    n_classes = fit.family.equations.count
    by_contrast = LinearTests(record, fit.name).contrast_df(np.kron(distinct, np.eye(n_classes)))
    df = np.full(x.shape[1], np.inf)
    df[rows] = by_contrast.reshape(-1, n_classes).min(axis=1)[place.ravel()]
    return df


def _std_err(record: FitRecord, forecast: LinearPredictor) -> np.ndarray:
    """Return sqrt(g' cov g) for the gradient g of eta, or for levels that of each probability."""
    fit = record.experiment(forecast.rule.name)
    place = record.param_slices[forecast.rule.name]
    cov = record.cov[place, place]
    n_classes = fit.family.equations.count
    x = np.repeat(forecast.x, n_classes, axis=0)
    z = (x - fit.center[:, None] * fit.recipe.intercept) * fit.inverse_sd[:, None]
    if not fit.family.outcomes:  # adding 0 * eta keeps an incomplete row NaN
        return np.sqrt(np.maximum(np.einsum("ij,ij->j", cov @ z, z), 0)) + 0 * forecast.eta
    if fit.ancillary is not None:  # whose covariance is on the data's scale
        z, cov = x, fit.ancillary.joint(fit.to_data_scale() @ cov @ fit.to_data_scale().T)
    variances = []
    for slopes in fit.family.probability_gradients(forecast.eta):
        through_eta = z * np.tile(slopes[:n_classes], (len(forecast.x), 1))
        gradient = np.vstack([through_eta, slopes[n_classes:]])
        variances.append(np.einsum("ij,ij->j", cov @ gradient, gradient))
    return np.sqrt(np.maximum(variances, 0))


class MeanUncertainty:
    """That of one experiment's predicted means."""

    def __init__(self, record: FitRecord, forecast: LinearPredictor) -> None:
        self._forecast, self._family = forecast, forecast.rule.family
        self._record = record
        self._std_err = _std_err(record, forecast)
        if not record.experiment(forecast.rule.name).converged:
            self._std_err *= np.nan

    @cached_property
    def _df(self) -> np.ndarray | float:
        return _df(self._record, self._forecast)

    def std_err(self) -> np.ndarray:
        slope = 1.0 if self._family.outcomes else np.abs(self._family.slope(self._forecast.eta))
        return slope * self._std_err

    def bound(self, alpha: float, side: int) -> np.ndarray:
        """Return the lower (`side` -1) or upper (+1) end, formed on the link or log-odds scale."""
        forecast = self._forecast
        margin = side * critical_value(alpha, self._df) * self._std_err
        if self._family.outcomes:
            mean = np.clip(forecast.mean, TINY, 1 - 1e-16)
            return special.expit(special.logit(mean) + margin / (mean * (1 - mean)))
        falling = self._family.slope(forecast.eta) < 0
        bound = self._family.mean(forecast.eta + np.where(falling, -margin, margin))
        # An interval that crosses the pole of an inverse link has no end on that side.
        crossed = ~(side * (bound - forecast.mean) >= 0) & ~np.isnan(forecast.mean + margin)
        return np.where(crossed, side * np.inf, bound)
