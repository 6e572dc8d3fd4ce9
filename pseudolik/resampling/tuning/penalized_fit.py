"""Predictions from the estimates that cross-validation chose."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pseudolik.base.messages import InputError, plural, warn
from pseudolik.base.runtime import one_blas_thread
from pseudolik.design.description import Design
from pseudolik.design.predictors import as_list
from pseudolik.inference.estimation.other_estimates import recipe_of
from pseudolik.inference.prediction.blup import polygenic_part
from pseudolik.inference.prediction.forecaster import COMBINED, Forecaster
from pseudolik.inference.prediction.linear_predictors import LinearPredictors
from pseudolik.inference.prediction.requests import is_fixed_only, own_site_by_default, predicted
from pseudolik.inference.prediction.scoring import score_frame
from pseudolik.inference.record.rules import PredictionRule
from pseudolik.inputs.data.frames import Frame
from pseudolik.likelihoods.abilities import fitted_family
from pseudolik.likelihoods.likelihood import Response
from pseudolik.resampling.runner import FAILURES
from pseudolik.resampling.tuning.combined import Combination, is_dict_of_tables
from pseudolik.resampling.tuning.stacking import obstacle
from pseudolik.results.report.formats.render import number


class PenalizedFit:
    """Each experiment's columns and their coefficients, as `estimates`.

    `held_out` has the folds' centred predictions, if the experiments can be combined.
    """

    def __init__(
        self,
        design: Design,
        estimates: Sequence[tuple[np.ndarray, np.ndarray]],
        responses: Sequence[Response],
        held_out: Sequence[np.ndarray] | None,
    ) -> None:
        self._design, self._responses = design, responses
        self.estimates, self.held_out = estimates, held_out

    @classmethod
    def blended(cls, fits: Sequence["PenalizedFit"], shares: Sequence[float]) -> "PenalizedFit":
        """Return the weighted sum of the fits. One without a share brings no columns."""
        used = [(fit, share) for fit, share in zip(fits, shares, strict=True) if share]
        first, estimates = fits[0], []
        for k in range(len(first.estimates)):
            columns = np.concatenate([fit.estimates[k][0] for fit, _ in used])
            values = np.concatenate([share * fit.estimates[k][1] for fit, share in used])
            distinct, place = np.unique(columns, return_inverse=True)
            estimates.append((distinct, np.bincount(place, values, len(distinct))))
        held_out = first.held_out and [
            np.sum([share * fit.held_out[k] for fit, share in used if fit.held_out], axis=0)
            for k in range(len(estimates))
        ]
        return cls(first._design, estimates, first._responses, held_out)

    def params(self) -> pd.Series:
        """Return the estimates of all columns, labelled ``experiment.column``."""
        parts = []
        for named, (columns, params) in zip(
            self._design.searched.experiments, self.estimates, strict=True
        ):
            values = np.zeros(len(named.labels))
            values[columns] = params
            parts.append(pd.Series(values, [f"{named.name}.{label}" for label in named.labels]))
        return pd.concat(parts)

    @cached_property
    def _rules(self) -> list[PredictionRule]:
        design, rules = self._design.searched, []
        for k, (columns, params) in enumerate(self.estimates):
            named, data = design.experiments[k], design.problem.experiments[k]
            eta = data.linear(columns, params)
            model = fitted_family(data.response.likelihood, eta), recipe_of(named, columns), params
            rules.append(PredictionRule.of(named, *model, polygenic_part(design.problem, k, eta)))
        return rules

    @cached_property
    def _combination(self) -> Combination:
        if self.held_out is None:
            raise InputError(
                "A combined prediction needs several experiments for one response of the same "
                f"subjects, but {obstacle(self._design.searched.problem)}."
            )
        return Combination(
            self._design, self._rules, self.estimates, self._responses, self.held_out
        )

    def _on_new(
        self, data: Any, experiment: Any, offset: Any, exposure: Any, which: str = "mean"
    ) -> LinearPredictors:
        design = self._design
        if experiment == COMBINED and COMBINED not in design.experiment_names:
            with one_blas_thread():
                return self._combination.on_new(data, offset, exposure)
        if is_dict_of_tables(data):
            raise InputError(
                "A dict of tables needs experiment='combined'. For one experiment, pass its table "
                "and its name."
            )
        forecaster = Forecaster(self._rules, design.by, design.left_out, None, is_fixed_only(which))
        predictions = forecaster.on_new(data, experiment, offset, exposure)
        if any(named.n_filled for named in design.experiments):
            _warn_of_gaps(predictions)
        return predictions

    def predict(
        self, data: Any, experiment: Any, which: str, times: Any, offset: Any, exposure: Any
    ) -> pd.DataFrame | pd.Series:
        return predicted(self._on_new(data, experiment, offset, exposure, which), which, times)

    def score(
        self, data: Any, experiment: Any, weights: Any, offset: Any, exposure: Any
    ) -> pd.DataFrame:
        if experiment == COMBINED and COMBINED not in self._design.experiment_names:
            raise InputError("score takes one experiment at a time. Leave out 'combined'.")
        frame, experiment = Frame(data), own_site_by_default(self._design, experiment)
        predictions = self._on_new(frame.table, experiment, offset, exposure)
        return score_frame(predictions, frame, weights)

    def weights(self, experiments: Any) -> pd.Series:
        """Return those of the combined prediction, for a subject who has these experiments."""
        names = self._design.experiment_names if experiments is None else as_list(experiments)
        with one_blas_thread():
            return self._combination.weights(self._combination.numbers(names))


def _warn_of_gaps(predictions: LinearPredictors) -> None:
    """Warn of incomplete new rows, which one who had the training rows filled will not expect."""
    gaps = [forecast.rows[~forecast.complete] for forecast in predictions.forecasts]
    if count := len(set().union(*gaps)):
        warn(
            f"Gaps leave {plural(count, 'new row')} without a prediction, since missing='fill' "
            "fills only the training rows. Fill them first, as with "
            "new.fillna(training.mean(numeric_only=True))."
        )


def weight_rows(fits: Sequence[PenalizedFit]) -> tuple[list[list[str]], list[str]]:
    """Return a summary's rows for any combined prediction, a column for each fit, and the notes."""
    if fits[0].held_out is None:
        return [], []
    try:
        weights = pd.concat([fit.weights(None) for fit in fits], axis=1)
    except FAILURES as error:
        return [], [f"There are no weights for all the blocks together. {error}"]
    rows = [[f"{name}, weight", *map(number, each)] for name, *each in weights.itertuples()]
    return rows, [
        "predict(data, experiment='combined') adds up the linear predictors with these "
        "weights. A subject who lacks a block gets weights of its own: see weights()."
    ]
