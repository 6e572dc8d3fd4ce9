"""The methods of the results that predict."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pseudolik.base.messages import (
    InputError,
    checks_options,
    choose,
    listing,
    nonnegative_numbers,
    warn,
)
from pseudolik.inference.prediction.forecaster import OWN, Forecaster
from pseudolik.inference.prediction.linear_predictors import LinearPredictors
from pseudolik.inference.prediction.scoring import score_frame
from pseudolik.inference.record.fit import FitRecord
from pseudolik.inference.sites.shrinkage import PooledRules
from pseudolik.inputs.data.dtypes import in_days, native
from pseudolik.inputs.data.frames import Frame
from pseudolik.inputs.data.vectors import read_vector
from pseudolik.results.prediction import Prediction
from pseudolik.typing import GridLike, Label, TableLike, VectorLike

# The refit's predictions count as unlike the cross-validated ones if the deviance a row between
# them is over this share of the dispersion, which is about the loss that it could add.
_FAR_APART = 0.05


def predicted(predictions: LinearPredictors, which: str, times: Any) -> pd.DataFrame | pd.Series:
    """Return means, linear predictors, or survival at `times`, as `predict` does."""
    linear = choose("which", which, ["mean", "linear"]) == "linear"
    if times is None and linear:
        return predictions.collect(
            lambda p: p.equations.as_shown(p.eta), keys=lambda p: p.equations.classes
        )
    if times is None:
        return predictions.check_means().collect(lambda forecast: forecast.mean)
    days = in_days(times if np.ndim(times) else [times]) if np.ndim(times) < 2 else None
    grid = pd.unique(nonnegative_numbers("times", times if days is None else days))
    forecasts = [forecast for forecast in predictions.forecasts if forecast.is_survival]
    if linear or not forecasts:
        raise InputError("times= gives the survival of Cox experiments, and needs which='mean'.")
    columns = list(dict.fromkeys(forecast.column for forecast in forecasts))
    timed = replace(predictions, forecasts=forecasts, columns=columns)
    return timed.collect(
        lambda forecast: forecast.survival(grid), lambda _: list(map(native, grid))
    )


class Predicting:
    _record: FitRecord

    @cached_property
    def _pooled(self) -> PooledRules:
        return PooledRules(self._record)

    def _predictions(
        self,
        data: Any = None,
        experiment: Any = None,
        offset: Any = None,
        exposure: Any = None,
        estimates: str | None = "refit",
    ) -> LinearPredictors:
        """Return the linear predictors of `data`, or of the fit's rows."""
        kinds = ["refit", "penalized", "pooled"]
        kind = "refit" if estimates is None else choose("estimates", estimates, kinds)
        forecaster = Forecaster.of(self._record, kind, self._pooled)
        if data is not None:
            predictions = forecaster.on_new(data, experiment, offset, exposure)
        elif offset is not None or exposure is not None:
            raise InputError("offset= and exposure= describe new rows, so pass data= with them.")
        else:
            predictions = forecaster.on_training(self._record, experiment)
        if estimates is None and self._record.chosen_by == "cross-validation":
            asked = [
                self._record.experiment(forecast.rule.name) for forecast in predictions.forecasts
            ]
            if far := [e.name for e in asked if e.penalized and e.penalized.gap > _FAR_APART]:
                warn(
                    "These predictions are from the unpenalised refit, which was not "
                    f"cross-validated and differs much from what was, in {listing(far)}. Use "
                    "cv.predict or estimates='penalized'; estimates='refit' confirms this choice."
                )
        return predictions

    def _with_responses(self, experiment: Label | None) -> Label | None:
        """A response belongs to its own site, so by default no other is held against it."""
        by_site = self._record.by is not None and OWN not in self._record.param_slices
        return OWN if experiment is None and by_site else experiment

    @checks_options
    def predict(
        self,
        data: TableLike | None = None,
        experiment: Label | None = None,
        which: str = "mean",
        *,
        estimates: str | None = None,
        times: GridLike | None = None,
        offset: VectorLike | None = None,
        exposure: VectorLike | None = None,
        exog: TableLike | None = None,
    ) -> pd.DataFrame | pd.Series:
        """Predict the responses of new rows, or of the fit's own.

        Splines, centring and levels are those of the training data. A level that the fit did not
        see is an error, and a mean outside its family's range is warned of.

        Parameters
        ----------
        data : DataFrame, optional
            New rows, with the columns of the selected terms and offsets. An incomplete row gives
            NaN.
        experiment : str, optional
            One experiment's name. With `by`, "own" predicts each row from its own site.
        which : {"mean", "linear"}
            The mean response, or the linear predictor.
        estimates : {"refit", "penalized", "pooled"}, optional
            By default the refit, which is `params`. "penalized" takes `penalized_params`. "pooled"
            shrinks each experiment towards the pooled effects, and predicts a new site from those.
        times : array_like, optional
            Gives the Cox experiments' survival at these times, in place of relative risks.
        offset, exposure : array_like, optional
            For the new rows, where the fit had them as arrays and not as columns.
        exog : DataFrame, optional
            statsmodels' name for `data`.

        Returns
        -------
        DataFrame or Series
            A column for each experiment, or a Series for the one named, with the index of `data`.
            Several values a row, such as the probabilities of levels, each get a column.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm(["PID ~ .", "vote ~ ."], survey, ["gaussian", "binomial"]).fit()
        >>> results.predict(survey.head(2)).round(1)
           PID  vote
        0  5.6   1.0
        1  0.8   0.0
        """
        if data is not None and exog is not None:
            raise InputError("exog= is another name for data=. Pass one of them.")
        data = exog if data is None else data
        predictions = self._predictions(data, experiment, offset, exposure, estimates)
        return predicted(predictions, which, times)

    @checks_options
    def get_prediction(
        self,
        data: TableLike | None = None,
        experiment: Label | None = None,
        *,
        estimates: str | None = None,
        offset: VectorLike | None = None,
        exposure: VectorLike | None = None,
    ) -> Prediction:
        """Predict means from the refit, with standard errors and intervals.

        Parameters
        ----------
        data, experiment, offset, exposure
            As in `predict`.
        estimates : "refit", optional
            No other kind has standard errors.

        Returns
        -------
        Prediction
            With ``predicted_mean``, ``se_mean``, ``conf_int()`` and ``summary_frame()``.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial").fit()
        >>> results.get_prediction(survey.head(2), "vote").se_mean.round(3).tolist()
        [0.004, 0.015]
        """
        if estimates is not None and str(estimates).lower() != "refit":
            raise InputError("Only estimates='refit' has standard errors. For others, use predict.")
        predictions = self._predictions(data, experiment, offset, exposure, estimates)
        return Prediction(self._record, predictions.check_means())

    @checks_options
    def score(
        self,
        data: TableLike,
        experiment: Label | None = None,
        *,
        estimates: str | None = None,
        weights: VectorLike | None = None,
        offset: VectorLike | None = None,
        exposure: VectorLike | None = None,
    ) -> pd.DataFrame:
        """Measure how well new rows are predicted.

        Parameters
        ----------
        data : DataFrame
            New rows with their responses. With `by`, each site is scored on its own rows.
        experiment, estimates, offset, exposure
            As in `predict`.
        weights : str or array_like, optional
            By default, the columns that weighted the fit.

        Returns
        -------
        DataFrame
            A row for each experiment, with these columns.

            - ``n_rows``: those that have both a response and a prediction.
            - ``deviance``: per row, at unit dispersion.
            - ``explained``: its fall from the deviance of the best constant for these rows, as a
              share.
            - ``r2``, ``auc`` or ``concordance``, as suits the family.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm("vote ~ selfLR + ClinLR", survey[::2], "binomial").fit()
        >>> results.score(survey[1::2]).columns.tolist()
        ['n_rows', 'deviance', 'explained', 'auc']
        """
        frame = Frame(data)
        experiment = self._with_responses(experiment)
        predictions = self._predictions(frame.table, experiment, offset, exposure, estimates)
        given = None if weights is None else read_vector(frame, weights, "weights")[0]
        return score_frame(predictions.check_means(), given)

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The fitted means, a column for each experiment."""
        return self.predict(estimates="refit")

    @property
    def resid_response(self) -> pd.DataFrame:
        """Responses less fitted means."""
        return self._predictions().collect(lambda forecast: forecast.residuals("response"))

    @property
    def resid_pearson(self) -> pd.DataFrame:
        """Pearson residuals, at unit dispersion as in statsmodels."""
        return self._predictions().collect(lambda forecast: forecast.residuals("pearson"))

    @property
    def resid_deviance(self) -> pd.DataFrame:
        """Deviance residuals, at unit dispersion as in statsmodels."""
        return self._predictions().collect(lambda forecast: forecast.residuals("deviance"))
