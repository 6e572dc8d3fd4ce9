"""The combined prediction of new rows, from whichever blocks each row has."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pseudolik.base.messages import InputError, fold, listing
from pseudolik.design.description import Design
from pseudolik.inference.prediction.forecaster import COMBINED, Forecaster
from pseudolik.inference.prediction.linear_predictors import LinearPredictor, LinearPredictors
from pseudolik.inference.record.fit import unknown_experiment
from pseudolik.inference.record.rules import PredictionRule
from pseudolik.inputs.data.frames import Frame
from pseudolik.inputs.data.subjects import ExperimentRows, align_rows, match_subjects, unpaired
from pseudolik.inputs.data.survey import nest_in_strata
from pseudolik.inputs.data.tables import is_frame
from pseudolik.likelihoods.likelihood import Response
from pseudolik.resampling.tuning.stacking import Stack, Stacker


def is_dict_of_tables(data: Any) -> bool:
    return isinstance(data, Mapping) and any(map(is_frame, data.values()))


class _NewBlock(NamedTuple):
    """One block's predictions, laid out on the rows of the output."""

    forecast: LinearPredictor
    eta: np.ndarray  # (linear predictors, output rows) eta_k; NaN where the row lacks the block
    row: np.ndarray  # (output rows,) the position in the block's own table


class Combination:
    """The blocks' `rules` at one lambda, with the weights for each set of them that is needed."""

    def __init__(
        self,
        design: Design,
        rules: Sequence[PredictionRule],
        estimates: Sequence[tuple[np.ndarray, np.ndarray]],
        responses: Sequence[Response],
        held_out: Sequence[np.ndarray],
    ) -> None:
        """`estimates` are the rules' columns and coefficients. The rest is as in `Stacker`."""
        self._design = design
        self._rules = rules
        problem = design.searched.problem
        self._centres = []  # the training means of each block's linear predictors, less the offset
        for data, (columns, params) in zip(problem.experiments, estimates, strict=True):
            eta = data.equations.split(data.linear(columns, params))
            self._centres.append(np.mean(eta - data.response.offset, axis=1))
        # A block without terms gets no weight, whatever it had in some folds.
        held_out = [eta * bool(r.recipe.terms) for eta, r in zip(held_out, rules, strict=True)]
        self._stacker = Stacker(problem, responses, held_out)
        self._stacks: dict[tuple[int, ...], Stack] = {}

    def _stack(self, blocks: Sequence[int]) -> tuple[tuple[int, ...], Stack]:
        """Return those of the blocks that have any term, or else the first, and their stack."""
        used = tuple(k for k in blocks if self._rules[k].recipe.terms) or (blocks[0],)
        if used not in self._stacks:
            self._stacks[used] = self._stacker.fit(used)
        return used, self._stacks[used]

    def numbers(self, names: Sequence[Any]) -> list[int]:
        """Return the numbers of the named blocks, in the model's order."""
        known = self._design.experiment_names
        if unknown := [name for name in names if str(name) not in known]:
            raise unknown_experiment(unknown[0], known, self._design.left_out)
        if not names:
            raise InputError(f"Name at least one of the experiments {listing(known)}.")
        return sorted({known.index(str(name)) for name in names})

    def weights(self, blocks: Sequence[int]) -> pd.Series:
        """Return the weights for a subject who has just these blocks."""
        used, stack = self._stack(blocks)
        weights = pd.Series(stack.weights, list(used), name="weight").reindex(blocks, fill_value=0)
        names = [self._rules[k].name for k in blocks]
        return weights.set_axis(pd.Index(names, name="experiment"))

    def on_new(self, data: Any, offset: Any, exposure: Any) -> LinearPredictors:
        """Predict one table, or a dict of tables by experiment."""
        frames = self._frames(data)
        is_one_table = len(set(frames.values())) == 1
        frames = {k: frame for k, frame in frames.items() if len(frame)}
        if not frames:
            raise InputError("The tables have no rows. Check the filter or file that made them.")
        if is_one_table:
            index = next(iter(frames.values())).index
            places = [np.arange(len(index))] * len(frames)
        else:
            index, places = _paired_rows(frames, self._design)
        forecaster = Forecaster(self._rules, None, {})
        blocks = {}
        for (k, frame), output_rows in zip(frames.items(), places, strict=True):
            (forecast,) = forecaster.on_new(
                frame.table, self._rules[k].name, offset, exposure
            ).forecasts
            eta = np.full((len(self._centres[k]), len(index)), np.nan)
            by_equation = forecast.equations.split(forecast.eta)
            eta[:, output_rows] = by_equation - forecast.offset - self._centres[k][:, None]
            row = np.zeros(len(index), dtype=int)
            row[output_rows] = np.arange(len(output_rows))
            blocks[k] = _NewBlock(forecast, eta, row)
        has_block = np.array([~np.isnan(block.eta[0]) for block in blocks.values()])
        patterns, pattern_of = np.unique(has_block, axis=1, return_inverse=True)
        forecasts = []
        for number, pattern in enumerate(patterns.T):
            if present := [k for k, has in zip(blocks, pattern, strict=True) if has]:
                used, stack = self._stack(present)
                rows = np.flatnonzero(pattern_of.ravel() == number)
                forecasts.append(_combined([blocks[k] for k in used], stack, rows))
        if not forecasts:
            raise InputError("No row is complete in any block. Check for missing values.")
        return LinearPredictors(forecasts, index, [COMBINED], single=True)

    def _frames(self, data: Any) -> dict[int, Frame]:
        """Return the table of each block that the data have.

        One table lacks a block if it has none of the columns that only that block's formula uses,
        in any spelling. A misspelt column is then refused as it is for a single experiment.
        """
        if is_dict_of_tables(data):
            tables = {str(name): table for name, table in data.items()}
            return {k: Frame(tables[self._rules[k].name]) for k in self.numbers(list(data))}
        frame = Frame(data.to_frame().T if isinstance(data, pd.Series) else data)
        columns = [
            {name for term in named.layout.terms for factor in term for name in factor.columns}
            for named in self._design.experiments
        ]
        unknown = set(map(_letters, set(frame.names).difference(*columns)))
        frames = {}
        for k, used in enumerate(columns):
            only_here = used.difference(*columns[:k], *columns[k + 1 :])
            if not only_here or any(
                name in frame or _letters(name) in unknown for name in only_here
            ):
                frames[k] = frame
        if not frames:
            raise InputError(
                f"The table has the columns of none of {listing(self._design.experiment_names)}. "
                "Pass their columns, or a dict of tables by experiment."
            )
        return frames


def _letters(name: str) -> str:
    """Return a column's name without the case, spaces and signs that exports tend to change."""
    return "".join(filter(str.isalnum, fold(name)))


def _paired_rows(frames: dict[int, Frame], design: Design) -> tuple[pd.Index, list[np.ndarray]]:
    """Return the output's labels, and where each table's rows stand among them.

    Several tables are paired as the model's were: by its subject column or by their indexes, within
    its sampling strata. They need no strata if the fit's ids told its subjects apart.
    """
    members = [
        ExperimentRows(design.experiments[k].name, frame, np.arange(len(frame)))
        for k, frame in frames.items()
    ]
    subject, strata = design.subject_column, design.strata_column
    subjects = match_subjects(members, subject)
    needs_strata = design.subjects.nested and subject is not None
    has_strata = strata is not None and all(str(strata) in frame for frame in frames.values())
    if needs_strata or has_strata:
        subjects = nest_in_strata(members, subjects, subject, strata)[0]
    if subject is not None and not subjects.repeated:
        keys = [strata, subject] if needs_strata or subjects.nested else [subject]
        labels = np.empty((len(keys), subjects.count), dtype=object)
        for member, codes in zip(members, subjects.codes, strict=True):
            for row, key in zip(labels, keys, strict=True):
                row[codes] = member.frame.labels(key, "subject")
        index = pd.MultiIndex.from_arrays(labels.tolist(), names=keys)
        return index if len(keys) > 1 else index.get_level_values(0), subjects.codes
    if aligned := None if unpaired(members) else align_rows(members):
        pairs = np.array([np.concatenate(aligned[1]), np.concatenate(subjects.codes)])
        if np.unique(pairs, axis=1).shape[1] == len(aligned[0]):  # each label has one subject
            return aligned
    raise InputError(
        f"The rows of the tables for {listing([member.name for member in members])} cannot be "
        "paired. Give the same row one index label in all of them, or merge them into one table."
    )


def _combined(blocks: list[_NewBlock], stack: Stack, rows: np.ndarray) -> LinearPredictor:
    """Return the stack's linear predictor on some `rows` of the output."""
    first = blocks[0].forecast
    own_rows = blocks[0].row[rows]
    etas = np.array([block.eta[:, rows] for block in blocks])
    offset = first.offset[own_rows]
    eta = offset + stack.intercepts[:, None] + np.tensordot(stack.weights, etas, 1)
    rule = replace(first.rule, name=COMBINED, family=stack.family)
    source = first.source.take(own_rows)
    return LinearPredictor(rule, first.x[:, own_rows], offset, eta.ravel(), rows, COMBINED, source)
