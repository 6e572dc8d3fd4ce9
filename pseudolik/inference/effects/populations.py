"""The rows that a prediction is averaged over, as they are and with some variables set."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pseudolik.base.linalg import ROUNDING, SINGLE_PRECISION
from pseudolik.base.messages import InputError, in_experiment, listing, show
from pseudolik.base.notes import Notes
from pseudolik.design.recipe import NO_OFFSETS
from pseudolik.inference.record.experiment import ExperimentRecord
from pseudolik.inputs.data.dtypes import as_numbers, check_finite, refuse
from pseudolik.inputs.data.frames import Frame
from pseudolik.inputs.data.levels import level_codes
from pseudolik.inputs.data.sources import TableRows
from pseudolik.inputs.data.vectors import read_vector
from pseudolik.inputs.formula.evaluator import Evaluator
from pseudolik.inputs.formula.transforms import Extrapolation
from pseudolik.likelihoods.survival import SurvivalFamily

Changes = Mapping[str, Any]  # by variable, one value for all rows, or an array with one for each
_PASS_ROWS = "Pass the rows to average over as data=."


class Coded(NamedTuple):
    """Rows as one experiment's model sees them."""

    x: np.ndarray  # (columns, rows)
    offset: np.ndarray
    strata: np.ndarray  # of a survival model; otherwise all 0

    def take(self, rows: np.ndarray | slice) -> "Coded":
        return Coded(self.x[:, rows], self.offset[rows], self.strata[rows])

    @property
    def complete(self) -> np.ndarray:
        return ~np.isnan(self.offset) & (self.strata >= 0)


@dataclass(frozen=True)
class Population:
    """The rows for one experiment. Its `causes` are itself, and any that compete with it."""

    causes: list[ExperimentRecord]
    rows: TableRows
    observed: list[Coded]  # by cause
    weights: np.ndarray
    training_rows: np.ndarray | None  # positions among the fit's rows, if these are from those

    @classmethod
    def of_fit(cls, causes: list[ExperimentRecord], rows: TableRows) -> "Population":
        """Return the rows that the first cause was fitted on, which are these of the table."""
        experiment = causes[0]
        training = experiment.required_training
        response, family = training.response, experiment.family
        strata = np.zeros(len(rows), dtype=int)
        if isinstance(family, SurvivalFamily):
            strata = family.strata_of(response)
        observed = [Coded(training.x, response.offset, strata)]
        observed += [encoded(rival, rows, {}) for rival in causes[1:]]
        weights = np.ones(len(rows))
        for counts in (response.sampling, response.trials):
            weights = weights if counts is None else weights * counts
        return cls(causes, rows, observed, weights, np.arange(len(rows)))

    @classmethod
    def of_new(
        cls, causes: list[ExperimentRecord], rows: TableRows, fixed: Changes, notes: Notes
    ) -> "Population":
        """Return new rows. They need not have the variables that are `fixed` at some value."""
        observed = [encoded(cause, rows, fixed) for cause in causes]
        return cls(causes, rows, observed, _weights(causes[0], rows, notes), None)

    def grouped(
        self, by: Sequence[str], notes: Notes
    ) -> tuple["Population", dict[tuple[Any, ...], slice]]:
        """Return the rows that can be averaged, sorted by group, and each group's place."""
        usable = np.all([coded.complete for coded in self.observed], axis=0)
        usable &= ~np.isnan(self.weights)
        codes, levels = np.zeros((len(by), len(self.rows)), dtype=int), []
        for position, name in enumerate(by):
            _require(self.rows, [name], "by", "Pass a table that has it as data=.")
            codes[position], seen = level_codes(self.rows.column(name, "by"), name, strict=True)
            levels.append(seen)
        usable &= np.all(codes >= 0, axis=0)
        if not usable.all():
            notes.warn("rows_not_averaged", count=int(np.sum(~usable)))
        kept = np.flatnonzero(usable & (self.weights > 0))
        if not len(kept):
            raise InputError(
                "no row has all that the model and by= need. Check for missing values."
            )
        if not by:
            return self if len(kept) == len(usable) else self.take(kept), {(): slice(None)}
        kept = kept[np.lexsort(codes[::-1, kept])]
        codes = codes[:, kept]
        starts = np.flatnonzero(np.diff(codes, prepend=-1).any(axis=0))
        groups = {}
        for start, stop in zip(starts, [*starts[1:], len(kept)], strict=True):
            key = tuple(seen[code] for seen, code in zip(levels, codes[:, start], strict=True))
            groups[key] = slice(start, stop)
        return self.take(kept), groups

    def take(self, kept: np.ndarray) -> "Population":
        return Population(
            self.causes,
            self.rows.take(kept),
            [coded.take(kept) for coded in self.observed],
            self.weights[kept],
            None if self.training_rows is None else self.training_rows[kept],
        )

    def under(self, changes: Changes) -> list[Coded]:
        """Return each cause's columns with the changes made, redoing only the terms that move."""
        pairs = zip(self.causes, self.observed, strict=True)
        return [self._changed(cause, coded, changes) for cause, coded in pairs]

    def _changed(self, cause: ExperimentRecord, coded: Coded, changes: Changes) -> Coded:
        x, offset, strata = coded
        moved, positions = cause.recipe.using(changes)
        if len(positions):
            names = {name for term in moved.terms for name in term.variables}
            is_constant = all(name in changes and not np.ndim(changes[name]) for name in names)
            rows = self.rows.take(np.arange(1)) if is_constant else self.rows
            x = x.copy()
            x[positions] = moved.encode_formula(table(rows, names, changes), None, Extrapolation())[
                0
            ]
        offsets = cause.recipe.offsets
        if not offsets.variables.isdisjoint(changes):
            alone = replace(moved, terms=(), kept_columns=positions[:0], offsets=offsets)
            offset = alone.encode(_with_offsets(cause, self.rows, (), changes), None, None)[1]
        if not cause.strata_variables.isdisjoint(changes):
            strata = _strata(cause, table(self.rows, cause.strata_variables, changes))
        return Coded(x, offset, strata)

    def is_estimable(self, changes: Changes) -> bool:
        """Say whether every aliased column still follows from the others, with the changes made.

        Otherwise the prediction would depend on which column was left without an estimate.
        """
        for cause in self.causes:
            if cause.aliasing is None or cause.unknown_labels or not changes:
                continue
            model, equations = cause.aliasing, cause.family.equations
            loadings = model.loadings[:: equations.count, :: equations.count]
            is_moved = loadings[cause.recipe.using(changes)[1]].any(axis=0)
            is_moved[model.recipe.using(changes)[1]] = True
            names = {name for term in model.recipe.terms for name in term.variables}
            terms = replace(model.recipe, offsets=NO_OFFSETS)
            x = terms.encode_formula(table(self.rows, names, changes), None, Extrapolation())[0]
            size = np.abs(x).max(axis=1)
            if model.means is not None:
                x -= model.means[:, None]
            estimated = x[np.isin(model.recipe.labels, cause.recipe.labels)]
            gaps = np.abs(x - loadings.T @ estimated).max(axis=1)
            spreads = np.abs(loadings.T) @ equations.per_column(cause.column_moments[1])
            if np.any(is_moved & (gaps > SINGLE_PRECISION * spreads + ROUNDING * size)):
                return False
        return True

    def check_table(self, variables: Iterable[str], advice: str = _PASS_ROWS) -> None:
        """Refuse the fit's own table if it no longer gives the columns of these variables."""
        if self.training_rows is None:
            return
        cause, x = self.causes[0], self.observed[0].x
        moved, positions = cause.recipe.using(set(variables))
        if not len(positions):
            return
        frame = table(self.rows, {name for term in moved.terms for name in term.variables}, {})
        again = moved.encode_formula(frame, None, Extrapolation())[0]
        gaps = np.abs(again - x[positions]).max(axis=1, initial=0.0)
        sizes = np.abs(x[positions]).max(axis=1, initial=0.0)
        if len(differ := positions[~(gaps <= SINGLE_PRECISION * sizes)]):
            raise InputError(
                f"the table does not give {listing([cause.recipe.labels[j] for j in differ])} as "
                f"it was fitted, since it was changed or its gaps were filled. {advice}"
            )


def table(rows: TableRows, names: Iterable[str], changes: Changes) -> Frame:
    """Return these variables on the rows, with the changes made."""
    columns = {}
    for name in names:
        if name not in changes:
            columns[name] = rows.values(name)
        elif np.ndim(changes[name]):
            columns[name] = changes[name]
        else:
            columns[name] = _constant(rows, name, changes[name])
    return Frame(pd.DataFrame(columns, rows.index, copy=False))


def _constant(rows: TableRows, name: str, value: Any) -> Any:
    """Return a column of one value. A categorical stays one, since terms may use its order."""
    dtype = rows.frame.series(name).dtype if name in rows.frame else None
    if isinstance(dtype, pd.CategoricalDtype) and value in dtype.categories:
        codes = np.full(len(rows), dtype.categories.get_loc(value))
        return pd.Categorical.from_codes(codes, dtype=dtype)
    return np.full(len(rows), value, dtype=object if isinstance(value, str) else None)


def grid(at: Mapping[str, Sequence[Any]]) -> list[dict[str, Any]]:
    """Return every combination of the values, with the last variable varying fastest."""
    return [dict(zip(at, values, strict=True)) for values in product(*at.values())]


def encoded(experiment: ExperimentRecord, rows: TableRows, changes: Changes) -> Coded:
    """Read new rows. An incomplete one has a NaN offset, or the stratum -1."""
    with in_experiment(experiment.name):
        names = {name for term in experiment.recipe.terms for name in term.variables}
        frame = _with_offsets(experiment, rows, names | experiment.strata_variables, changes)
        return Coded(*experiment.recipe.encode(frame, None, None), _strata(experiment, frame))


def _with_offsets(
    experiment: ExperimentRecord, rows: TableRows, names: Iterable[str], changes: Changes
) -> Frame:
    """Return the `table` of these variables and of the experiment's offsets."""
    offsets = experiment.recipe.offsets
    for option, source in (("offset", offsets.offset), ("exposure", offsets.exposure)):
        if source is not None and source.column is None:
            raise InputError(
                f"its {option} was an array, which other rows do not have. Fit it with "
                f"{option}= the name of a column."
            )
    needed = sorted({*names, *offsets.variables})
    _require(rows, [name for name in needed if name not in changes], "the model", "Add it to data.")
    return table(rows, needed, changes)


def _require(rows: TableRows, names: Iterable[str], role: str, advice: str) -> None:
    for name in names:
        try:
            rows.frame.labels(name, role)
        except InputError as error:
            raise InputError(f"{error} {advice}") from None


def _strata(experiment: ExperimentRecord, frame: Frame) -> np.ndarray:
    if isinstance(experiment.family, SurvivalFamily) and experiment.strata_variables:
        return experiment.recipe.strata(frame, experiment.family)
    return np.zeros(len(frame), dtype=int)


def _weights(experiment: ExperimentRecord, rows: TableRows, notes: Notes) -> np.ndarray:
    """Return how often each new row counts: by its frequency, sampling weight and trials."""
    weights = np.ones(len(rows))
    if len(rows) == 1:
        return weights
    counts = {}
    for option, column in (experiment.weights or {}).items():
        if option != "var_weights" and column is None:
            notes.warn("weights_unknown", option=option)
        elif option != "var_weights":
            frame = _counting_table(rows, [str(column)], option)
            counts[str(column)] = read_vector(frame, column, option)[0]
    if experiment.weights is None and experiment.sampled:  # a file before version 3
        notes.warn("weights_unknown", option="sampling_weights")
    responses = experiment.recipe.responses
    if experiment.family.predicts_probability and len(responses) == 2:
        names = {name for response in responses for name in response.factor.columns}
        evaluator = Evaluator(_counting_table(rows, sorted(names), "trials"), {})
        parts = (as_numbers(evaluator.apply(r).column, r.factor.label) for r in responses)
        counts[experiment.response_name] = sum(parts, np.zeros(len(rows)))
    for name, values in counts.items():
        check_finite(values, name, rows.index)
        refuse(values < 0, values, show(name), rows.index, "it must be positive or 0")
        weights = weights * values
    return weights


def _counting_table(rows: TableRows, names: Sequence[str], what: str) -> Frame:
    if absent := [name for name in names if name not in rows.frame]:
        raise InputError(
            f"the rows count by their {what}, and the data have no {listing(absent)}. Add that, "
            "with 1 in every row to count them equally."
        )
    return table(rows, names, {})
