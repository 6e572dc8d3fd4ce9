"""The recipe that turns new rows into the columns of a fitted experiment.

A prediction is right only if new rows are coded as the training rows were, with the same levels,
contrasts, knots and centres. A `Recipe` keeps those and none of the data. It reads new rows in four
steps: evaluate each factor, set aside the incomplete rows, code the factors by the fit's levels,
and multiply them into the terms' columns. A *factor* is one variable of a term, such as `f` or
`log(x)` in `f:log(x)`.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from pseudolik.base.messages import InputError, listing, show
from pseudolik.design.layout import Layout
from pseudolik.inputs.data.dtypes import Column, as_numbers, check_finite, refuse
from pseudolik.inputs.data.frames import Frame
from pseudolik.inputs.data.levels import categorical, difference, near_twins
from pseudolik.inputs.data.vectors import read_vector
from pseudolik.inputs.formula.contrasts import FactorCode, TermCode
from pseudolik.inputs.formula.evaluator import Evaluator
from pseudolik.inputs.formula.expressions import Expression
from pseudolik.inputs.formula.factor_value import FactorValue
from pseudolik.inputs.formula.factors import Factor
from pseudolik.inputs.formula.transforms import Extrapolation
from pseudolik.likelihoods.family import Family, Observed
from pseudolik.likelihoods.survival import SurvivalFamily

# This is called with a factor's label, a level that the fit did not see, and the rows that have it.
# If it returns True those rows count as incomplete, and otherwise the level is an error.
Excuse = Callable[[str, str, np.ndarray], bool]


@dataclass(frozen=True)
class OptionSource:
    """Where the fit's `offset=` or `exposure=` came from: a `column`, or with None, an array."""

    column: str | None


@dataclass(frozen=True)
class Offsets:
    """The parts of an experiment's offset, which is sum(terms) + offset + log(exposure).

    `terms` are the formula's own `offset(...)`. The others are None if that option was not given.
    """

    terms: tuple[Expression, ...]
    offset: OptionSource | None
    exposure: OptionSource | None

    @property
    def variables(self) -> set[str]:
        """The columns of the table that the offset reads."""
        options = [source.column for source in (self.offset, self.exposure) if source]
        in_terms = [name for term in self.terms for name in term.factor.columns]
        return {name for name in [*options, *in_terms] if name is not None}

    def of_options(self, frame: Frame, offset: Any, exposure: Any) -> np.ndarray:
        """Return offset + log(exposure) for new rows. One that is None is read as the fit's was."""
        total = np.zeros(len(frame))
        if (values := _read_option(frame, "offset", offset, self.offset)) is not None:
            total += values
        if (values := _read_option(frame, "exposure", exposure, self.exposure)) is not None:
            refuse(values <= 0, values, "the exposure", frame.index, "it must be positive")
            total += np.log(values)
        return total


NO_OFFSETS = Offsets((), None, None)


@dataclass(frozen=True)
class Recipe:
    """How one experiment's columns, offset and response are made from a table.

    intercept     Whether a column of ones comes before the terms' columns.
    terms         The terms that the fit uses, with their levels, contrasts and learnt transforms.
    kept_columns  The positions of the fit's columns among all that the intercept and the terms
                  make. A term can make more than the fit has, as when one of them is aliased.
    offsets       The parts of the offset.
    responses     The expressions of the response, followed by those of a survival model's strata.
    """

    intercept: bool
    terms: tuple[TermCode, ...]
    kept_columns: np.ndarray
    offsets: Offsets
    responses: tuple[Expression, ...]

    @classmethod
    def of(
        cls,
        layout: Layout,
        columns: np.ndarray,
        offsets: Offsets,
        responses: tuple[Expression, ...],
    ) -> "Recipe":
        """Make the recipe for some of a layout's columns, in ascending order."""
        used_terms = np.unique(layout.term_of[columns])  # The intercept is term -1.
        terms = tuple(layout.code(position) for position in used_terms[used_terms >= 0])
        columns_of_used_terms = np.flatnonzero(np.isin(layout.term_of, used_terms))
        kept_columns = np.searchsorted(columns_of_used_terms, columns)
        return cls(layout.intercept, terms, kept_columns, offsets, responses)

    @property
    def factors(self) -> dict[Factor, FactorCode]:
        """The coding of each factor that some term uses."""
        return {code.expression.factor: code for term in self.terms for code in term.factors}

    @property
    def labels(self) -> list[str]:
        """The names of the fit's columns."""
        labels = ["Intercept"] if self.intercept else []
        labels += [label for term in self.terms for label in term.labels]
        return [labels[position] for position in self.kept_columns]

    def using(self, variables: Collection[str]) -> tuple["Recipe", np.ndarray]:
        """Return the recipe of just the terms that read any of these columns of the table.

        It has no intercept or offsets. The positions of its columns among the fit's come with it.
        """
        uses = [not term.variables.isdisjoint(variables) for term in self.terms]
        widths = [len(term.labels) for term in self.terms]
        is_used = np.repeat([False, *uses], [int(self.intercept), *widths])
        positions = np.flatnonzero(is_used[self.kept_columns])
        kept = (np.cumsum(is_used) - 1)[self.kept_columns[positions]]
        terms = tuple(compress(self.terms, uses))
        return Recipe(False, terms, kept, NO_OFFSETS, ()), positions

    def response_name(self, family: Family) -> str:
        return family.response_name(_labels(self.responses))

    def encode(
        self, frame: Frame, offset: Any, exposure: Any, excuse: Excuse | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the (columns, rows) matrix and the whole offset, both NaN in incomplete rows."""
        x, formula_offset = self.encode_formula(frame, excuse)
        whole_offset = formula_offset + self.offsets.of_options(frame, offset, exposure)
        x[:, np.isnan(whole_offset)] = np.nan
        return x, whole_offset

    def encode_formula(
        self, frame: Frame, excuse: Excuse | None = None, watched: Extrapolation | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Do as `encode` does, but count only the offsets that are written in the formula."""
        codes = self.factors
        frame.prefetch(name for factor in codes for name in factor.columns)
        evaluator = Evaluator(frame, {})
        values = {
            factor: evaluator.apply(code.expression, watched) for factor, code in codes.items()
        }
        offset_values = [evaluator.apply(term) for term in self.offsets.terms]

        complete = _is_complete([*values.values(), *offset_values], len(frame))
        if excuse is not None:
            for factor, code in codes.items():
                complete &= ~_is_excused(code, values[factor], complete, excuse)
        rows = np.flatnonzero(complete)

        x = np.full((len(self.kept_columns), len(frame)), np.nan)
        offset = np.full(len(frame), np.nan)
        if len(rows):
            index = frame.index[rows]
            coded = {
                factor: _coded(code, values[factor].take(rows).column, index)
                for factor, code in codes.items()
            }
            x[:, rows] = self._matrix(coded, len(rows))
            offset[rows] = sum(
                _finite_numbers(value.take(rows).column, label, index)
                for value, label in zip(offset_values, _labels(self.offsets.terms), strict=True)
            )
        return x, offset

    def _matrix(self, coded: dict[Factor, np.ndarray], n_rows: int) -> np.ndarray:
        """Return the fit's (columns, rows) from each factor's numbers or level codes."""
        intercept = np.ones((int(self.intercept), n_rows))
        all_columns = np.vstack([intercept, *(term.columns(coded) for term in self.terms)])
        return all_columns[self.kept_columns]

    def observe(
        self, frame: Frame, family: Family, event: str | None
    ) -> tuple[np.ndarray, Observed]:
        """Return the positions of the new rows that have a response, and that response."""
        values, rows = _values_and_complete_rows(self.responses, frame)
        labels = _labels(self.responses)
        # A complete row can still be no observation, as with 0 successes in 0 trials.
        for is_empty in family.empty_rows(_columns_on(rows, values), labels).values():
            rows = rows[~is_empty]
        if not len(rows):
            return rows, Observed(np.zeros(0))
        return rows, family.observe(_columns_on(rows, values), labels, frame.index[rows], event)

    def strata(self, frame: Frame, survival: SurvivalFamily) -> np.ndarray:
        """Return the number of each new row's stratum, or -1 where it is missing."""
        expressions = self.responses[survival.n_responses :]
        values, rows = _values_and_complete_rows(expressions, frame)
        strata = np.full(len(frame), -1)
        strata[rows] = survival.codes(_columns_on(rows, values), _labels(expressions), len(rows))
        return strata


def _labels(expressions: Iterable[Expression]) -> list[str]:
    return [expression.factor.label for expression in expressions]


def _columns_on(rows: np.ndarray, values: Iterable[FactorValue]) -> list[Column]:
    return [value.take(rows).column for value in values]


def _values_and_complete_rows(
    expressions: Sequence[Expression], frame: Frame
) -> tuple[list[FactorValue], np.ndarray]:
    """Return the expressions' values on all rows, and the positions where none is missing."""
    evaluator = Evaluator(frame, {})
    values = [evaluator.apply(expression) for expression in expressions]
    return values, np.flatnonzero(_is_complete(values, len(frame)))


def _is_complete(values: Iterable[FactorValue], n_rows: int) -> np.ndarray:
    """Mark the rows in which none of the values is missing."""
    complete = np.ones(n_rows, dtype=bool)
    for value in values:
        complete &= ~value.missing
    return complete


def _is_excused(
    code: FactorCode, value: FactorValue, complete: np.ndarray, excuse: Excuse
) -> np.ndarray:
    """Mark the `complete` rows that have a level which the fit did not see, and `excuse` allows."""
    excused = np.zeros(len(complete), dtype=bool)
    if code.levels is None:
        return excused
    fitted_levels = set(map(str, code.levels))
    new = categorical(value.column)
    for number, level in enumerate(map(str, new.categories)):
        if level not in fitted_levels:
            rows = np.flatnonzero((new.codes == number) & complete)
            if len(rows):
                excused[rows] = excuse(code.label, level, rows)
    return excused


def _coded(code: FactorCode, column: Column, index: Any) -> np.ndarray:
    """Return a numeric factor's numbers, or else each row's position among the fit's levels.

    Levels are matched as text, so that the level 1 is also found as "1". `index` has the labels
    of the rows, for messages.
    """
    if code.levels is None:
        return _finite_numbers(column, code.label, index)
    position_of = {str(level): position for position, level in enumerate(code.levels)}
    new = categorical(column)
    for level in new.categories:
        if str(level) not in position_of:
            raise _unknown_level(code.label, level, code.levels)
    return np.array([position_of[str(level)] for level in new.categories])[new.codes]


def _finite_numbers(column: Column, label: str, index: Any) -> np.ndarray:
    numbers = as_numbers(column, label)
    check_finite(numbers, label, index)
    return numbers


def _unknown_level(label: str, level: Any, fitted_levels: tuple[Any, ...]) -> InputError:
    """Return the error for a level that the fit did not see, which may be a misspelt one."""
    twins = near_twins([*dict.fromkeys(map(str, fitted_levels)), str(level)])
    if twins and twins[1] == str(level):
        return InputError(
            f"{show(label)} has the level {show(level)}, which differs from the fit's "
            f"{show(twins[0])} only {difference(*twins)}. Give it that spelling."
        )
    return InputError(
        f"{show(label)} has the level {show(level)}, which the fit did not see there. "
        f"Its levels are {listing(fitted_levels)}: recode or drop those rows."
    )


def _read_option(
    frame: Frame, option: str, given: Any, source: OptionSource | None
) -> np.ndarray | None:
    """Return the (rows,) offset or exposure as `given`, or else from the fit's column, if any."""
    if given is None:
        if source is None:
            return None
        if source.column is None:
            raise InputError(
                f"its {option} was given as an array, so pass {option}= for the new rows too."
            )
        given = source.column
    values = read_vector(frame, given, option)[0]
    check_finite(values, option, frame.index)
    return values
