"""Predictions with their standard errors and intervals."""

import pandas as pd

from pseudolik.prediction.intervals import MeanUncertainty
from pseudolik.prediction.linear_predictors import LinearPredictors
from pseudolik.record.fit import FitRecord


class Prediction:
    """Predicted means with Godambe standard errors, as returned by `get_prediction`.

    Each attribute is a Series for one experiment, or a DataFrame with a column for each.
    Intervals are for the mean. They are formed on the link's scale, or for a level's probability
    on the log odds, and transformed.
    """

    def __init__(self, record: FitRecord, predictions: LinearPredictors) -> None:
        self._predictions = predictions
        self._errors = {part.rule.name: MeanUncertainty(record, part) for part in predictions.parts}
        self.predicted_mean = predictions.collect(lambda part: part.mean)
        self.se_mean = predictions.collect(lambda part: self._errors[part.rule.name].std_err())

    def _bound(self, alpha: float, side: int) -> pd.DataFrame | pd.Series:
        return self._predictions.collect(lambda p: self._errors[p.rule.name].bound(alpha, side))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return mean, mean_se, mean_ci_lower and mean_ci_upper, under each experiment's name."""
        columns = {
            "mean": self.predicted_mean,
            "mean_se": self.se_mean,
            "mean_ci_lower": self._bound(alpha, -1),
            "mean_ci_upper": self._bound(alpha, 1),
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
