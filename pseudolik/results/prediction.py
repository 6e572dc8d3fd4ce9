"""Predictions with their standard errors and intervals."""

import numpy as np
import pandas as pd

from pseudolik.fitted.linear_predictors import Linear, Linears
from pseudolik.fitted.record import FitRecord
from pseudolik.inference.statistics import critical_value


def _df(record: FitRecord, part: Linear) -> np.ndarray | float:
    """Return each row's df: its coefficients', averaged by what each adds to its variance."""
    one, place = record.experiment(part.rule.name), record.where[part.rule.name]
    if record.cov_type != "HC2" or not one.labels:
        return np.inf
    z = (part.x - one.center[:, None]) * one.gain[:, None]
    weights = record.cov[place, place].diagonal()[:, None] * z**2 + 1e-300
    return weights.sum(axis=0) / (np.nan_to_num(1 / one.support.df, nan=1.0) @ weights)


class Prediction:
    """Predicted means with Godambe standard errors, as returned by `get_prediction`.

    Each attribute is a Series for one experiment, or a DataFrame with a column for each.
    Intervals are for the mean. They are formed on the link's scale and transformed.
    """

    def __init__(self, record: FitRecord, linears: Linears) -> None:
        self._linears = linears
        self._spread, self._df = {}, {}
        for part in linears.parts:
            one, place = record.experiment(part.rule.name), record.where[part.rule.name]
            z = (part.x - one.center[:, None]) * one.gain[:, None]
            variance = np.einsum("ij,ij->j", record.cov[place, place] @ z, z)
            self._spread[one.name] = np.sqrt(np.maximum(variance, 0)) + 0 * part.eta
            self._df[one.name] = _df(record, part)
        self.predicted_mean = linears.collect(lambda part: part.mean)
        self.se_mean = linears.collect(
            lambda p: np.abs(p.rule.family.slope(p.eta)) * self._spread[p.rule.name]
        )

    def _bound(self, part: Linear, alpha: float, side: int) -> np.ndarray:
        family, name = part.rule.family, part.rule.name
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
        if self._linears.single:
            return table
        order = [(name, column) for name in self.predicted_mean for column in columns]
        return table.swaplevel(axis=1)[order]

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the two interval columns of `summary_frame`."""
        table = self.summary_frame(alpha)
        return table.loc[:, table.columns.get_level_values(-1).str.startswith("mean_ci")]
