"""Predictions with their standard errors and intervals."""

from __future__ import annotations

import pandas as pd

from pseudolik.inference.prediction.intervals import uncertainty
from pseudolik.inference.prediction.linear_predictors import LinearPredictors
from pseudolik.inference.record.fit import FitRecord


class Prediction:
    """Predicted means with their standard errors, as returned by `get_prediction`.

    Intervals are for the mean, and not for a new response. They are formed on the link's scale, or
    for a level's probability on the log odds, and are then transformed.

    Attributes
    ----------
    predicted_mean, se_mean : Series or DataFrame
        A Series for one experiment, or a DataFrame with a column for each.

    Examples
    --------
    >>> import pseudolik, statsmodels.api as sm
    >>> survey = sm.datasets.anes96.load_pandas().data
    >>> results = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial").fit()
    >>> results.get_prediction(survey.head(2), "vote").predicted_mean.round(2).tolist()
    [0.99, 0.09]
    """

    def __init__(self, record: FitRecord, predictions: LinearPredictors) -> None:
        self._predictions = predictions
        self._errors = {
            forecast.rule.name: uncertainty(record, forecast) for forecast in predictions.forecasts
        }
        self.predicted_mean = predictions.collect(lambda forecast: forecast.mean)
        self.se_mean = predictions.collect(
            lambda forecast: self._errors[forecast.rule.name].std_err()
        )

    def _bound(self, alpha: float, side: int) -> pd.DataFrame | pd.Series:
        return self._predictions.collect(lambda p: self._errors[p.rule.name].bound(alpha, side))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the means with their errors and intervals.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 - alpha.

        Returns
        -------
        DataFrame
            For several experiments, the columns stand under each one's name.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial").fit()
        >>> results.get_prediction(survey.head(2), "vote").summary_frame().columns.tolist()
        ['mean', 'mean_se', 'mean_ci_lower', 'mean_ci_upper']
        """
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
        """Return the confidence intervals of the means.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 - alpha.

        Returns
        -------
        DataFrame
            The two interval columns of `summary_frame`.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial").fit()
        >>> results.get_prediction(survey.head(1), "vote").conf_int().round(2)
           mean_ci_lower  mean_ci_upper
        0           0.98           0.99
        """
        table = self.summary_frame(alpha)
        return table.loc[:, table.columns.get_level_values(-1).str.startswith("mean_ci")]
