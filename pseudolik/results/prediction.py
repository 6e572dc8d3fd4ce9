"""Predictions with their standard errors and intervals."""

import numpy as np
import pandas as pd
from scipy import special

from pseudolik.inference.statistics import critical_value
from pseudolik.prediction.linear_predictors import LinearPredictor, LinearPredictors
from pseudolik.record.fit import FitRecord


def _df(record: FitRecord, part: LinearPredictor) -> np.ndarray | float:
    """Return each row's df: its coefficients', averaged by what each adds to its variance."""
    one, place = record.experiment(part.rule.name), record.param_slices[part.rule.name]
    if record.cov_type != "HC2" or not one.labels:
        return np.inf
    z = (
        np.repeat(part.x, one.family.n_linear_predictors, axis=0) - one.center[:, None]
    ) * one.inverse_sd[:, None]
    weights = record.cov[place, place].diagonal()[:, None] * z**2 + 1e-300
    return weights.sum(axis=0) / (np.nan_to_num(1 / one.accuracy.df, nan=1.0) @ weights)


def _spread(record: FitRecord, part: LinearPredictor) -> np.ndarray:
    """Return the standard error of eta, or for levels that of each probability."""
    one, place = record.experiment(part.rule.name), record.param_slices[part.rule.name]
    family, cov = one.family, record.cov[place, place]
    x = np.repeat(part.x, family.n_linear_predictors, axis=0)
    z = (x - one.center[:, None] * one.recipe.intercept) * one.inverse_sd[:, None]
    if not family.outcomes:
        return np.sqrt(np.maximum(np.einsum("ij,ij->j", cov @ z, z), 0)) + 0 * part.eta
    if one.ancillary is not None:
        scale = one.to_data_scale()
        z, cov = x, one.ancillary.joint(scale @ cov @ scale.T)
    variances = []
    for slopes in family.probability_gradients(part.eta):
        gradient = np.vstack(
            [
                z * np.tile(slopes[: family.n_linear_predictors], (len(part.x), 1)),
                slopes[family.n_linear_predictors :],
            ]
        )
        variances.append(np.einsum("ij,ij->j", cov @ gradient, gradient))
    return np.sqrt(np.maximum(variances, 0))


class Prediction:
    """Predicted means with Godambe standard errors, as returned by `get_prediction`.

    Each attribute is a Series for one experiment, or a DataFrame with a column for each.
    Intervals are for the mean. They are formed on the link's scale, or for a level's probability
    on the log odds, and transformed.
    """

    def __init__(self, record: FitRecord, predictions: LinearPredictors) -> None:
        self._linears = predictions
        self._spread = {part.rule.name: _spread(record, part) for part in predictions.parts}
        self._df = {part.rule.name: _df(record, part) for part in predictions.parts}
        self.predicted_mean = predictions.collect(lambda part: part.mean)
        self.se_mean = predictions.collect(self._error)

    def _error(self, part: LinearPredictor) -> np.ndarray:
        family, spread = part.rule.family, self._spread[part.rule.name]
        return spread if family.outcomes else np.abs(family.slope(part.eta)) * spread

    def _bound(self, part: LinearPredictor, alpha: float, side: int) -> np.ndarray:
        family, name = part.rule.family, part.rule.name
        if family.outcomes:
            mean = np.clip(part.mean, 1e-300, 1 - 1e-16)
            reach = critical_value(alpha, self._df[name]) * self._spread[name] / (mean * (1 - mean))
            return special.expit(special.logit(mean) + side * reach)
        rising = np.where(family.slope(part.eta) < 0, -1, 1)
        reach = side * rising * critical_value(alpha, self._df[name]) * self._spread[name]
        bound = family.mean(part.eta + reach)
        # An interval that crosses the pole of an inverse link has no end on that side.
        crossed = ~(side * (bound - part.mean) >= 0) & ~np.isnan(part.mean + reach)
        return np.where(crossed, side * np.inf, bound)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return mean, mean_se, mean_ci_lower and mean_ci_upper, under each experiment's name."""
        columns = {
            "mean": self.predicted_mean,
            "mean_se": self.se_mean,
            "mean_ci_lower": self._linears.collect(lambda part: self._bound(part, alpha, -1)),
            "mean_ci_upper": self._linears.collect(lambda part: self._bound(part, alpha, 1)),
        }
        table = pd.concat(columns, axis=1)
        if isinstance(self.predicted_mean, pd.Series):
            return table
        order = [(name, column) for name in self.predicted_mean for column in columns]
        return table.swaplevel(axis=1)[order]

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the two interval columns of `summary_frame`."""
        table = self.summary_frame(alpha)
        return table.loc[:, table.columns.get_level_values(-1).str.startswith("mean_ci")]
