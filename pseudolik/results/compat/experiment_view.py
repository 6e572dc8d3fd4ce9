"""One experiment of a fit, with what statsmodels' results classes need of it."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from pseudolik.base.notes import Notes
from pseudolik.inference.prediction.new_rows import encode_rows, note_impossible
from pseudolik.inference.record.experiment import ExperimentRecord
from pseudolik.inference.record.fit import FitRecord
from pseudolik.inference.record.rules import refit_rule
from pseudolik.inference.testing.hypotheses import LinearTests
from pseudolik.inputs.data.frames import Frame
from pseudolik.inputs.data.tables import is_frame
from pseudolik.inputs.formula.for_patsy import formula_and_frame


class ExperimentView:
    """The arrays are copies on the data's scale, which statsmodels is free to change."""

    def __init__(self, record: FitRecord, experiment: ExperimentRecord) -> None:
        """Copy `experiment`'s rows, estimates and covariance out of `record`."""
        training, recipe = experiment.required_training, experiment.recipe
        assert record.row_labels is not None
        self.experiment, self.response = experiment, training.response
        self.index = record.row_labels[training.rows]
        self.exog = pd.DataFrame(training.x.T, self.index, recipe.labels, copy=True)
        self.response_names = [expression.factor.label for expression in recipe.responses]
        to_data = experiment.to_data_scale()
        place = record.param_slices[experiment.name]
        self.params = experiment.params.copy()
        self.cov = to_data @ record.cov[place, place] @ to_data.T
        self.cov_type = record.cov_type
        self.tests = LinearTests(record, experiment.name)
        self.method = "Firth" if experiment.separated else "Newton"
        # How the user gave the offset, if there is one.
        self.offset_option = "exposure" if recipe.offsets.exposure else None
        if recipe.offsets.offset or recipe.offsets.terms:
            self.offset_option = "offset"
        # A version 1 file does not know which experiment has the repeated subjects.
        unknown = training.subjects is None and record.n_repeated > 0
        repeated = experiment.n_subjects < experiment.n_rows or unknown
        repeated |= experiment.independent_trials  # statsmodels would take a row as one subject
        self.repeated_or_sampled = repeated or experiment.sampled or bool(experiment.n_strata)
        self.has_unequal_rows = experiment.sampled or training.response.trials is not None

    def formula_and_frame(self) -> tuple[str, pd.DataFrame] | None:
        """Return what other packages rebuild `exog` from, or None where that would be wrong.

        They would predict without the offset, average without the weights, and miss thresholds
        or a baseline hazard.
        """
        recipe, rows = self.experiment.recipe, self.experiment.required_training.source
        is_plain = not (self.offset_option or self.has_unequal_rows)
        if rows is None or not is_plain or self.experiment.family.absorbs_intercept:
            return None
        return formula_and_frame(recipe.responses, recipe.terms, rows, self.exog)

    def endog(self, values: Any) -> pd.Series:
        return pd.Series(values, self.index, name=self.response_names[0], copy=True)

    def shift(self) -> dict[str, np.ndarray]:
        """Return a model's keyword. statsmodels has marginal effects with an exposure only."""
        if self.offset_option == "exposure":
            return {"exposure": np.exp(self.response.offset)}
        return {"offset": self.response.offset.copy()} if self.offset_option else {}

    def encode(self, data: Any, with_options: bool) -> tuple[pd.DataFrame, np.ndarray] | None:
        """Return the exog and offset of new rows, or None if they are exog already.

        `with_options` adds the fit's offset and exposure columns to the formula's offsets.
        """
        recipe = self.experiment.recipe
        if isinstance(data, pd.Series):  # a row if its labels are columns, and else a column
            is_row = any(name in data.index for f in recipe.factors for name in f.columns)
            is_column = any(data.name in factor.columns for factor in recipe.factors)
            data = data.to_frame().T if is_row else data.to_frame() if is_column else data
        is_table = is_frame(data) or (isinstance(data, np.ndarray) and data.dtype.names)
        frame = Frame(data) if is_table else None
        if frame is None or (recipe.intercept and frame.names == recipe.labels):
            return None
        x, offset = encode_rows(refit_rule(self.experiment), frame, {} if with_options else None)
        return pd.DataFrame(x.T, frame.index, recipe.labels), offset

    def check_means(self, mean: np.ndarray) -> None:
        notes = Notes()
        note_impossible(refit_rule(self.experiment), mean, notes)
        notes.raise_warnings()


@contextmanager
def hushed() -> Iterator[None]:
    """Keep back statsmodels' remarks on weights, links and its own future."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield
