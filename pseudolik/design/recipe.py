"""The recipe that turns new rows into the columns of a fitted experiment."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pseudolik.base.messages import InputError, listing, show
from pseudolik.design.layout import Layout
from pseudolik.inputs.data.dtypes import as_numbers, check_finite, refuse
from pseudolik.inputs.data.frames import Frame
from pseudolik.inputs.data.levels import categorical, difference, near_twins
from pseudolik.inputs.data.vectors import read_vector
from pseudolik.inputs.formula.contrasts import FactorCode, TermCode
from pseudolik.inputs.formula.evaluator import Evaluator
from pseudolik.inputs.formula.expressions import Expression
from pseudolik.inputs.formula.factor_value import FactorValue
from pseudolik.inputs.formula.factors import Factor
from pseudolik.likelihoods.family import Family, Observed
from pseudolik.likelihoods.survival import SurvivalFamily

# Says whether a factor's unknown level, in these rows, gives NaN and not an error.
Excuse = Callable[[str, str, np.ndarray], bool]


@dataclass(frozen=True)
class Offsets:
    """Where an experiment's offset comes from; an option is a column's name, True for an array."""

    terms: tuple[Expression, ...]
    offset: str | bool
    exposure: str | bool


NO_OFFSETS = Offsets((), False, False)


@dataclass(frozen=True)
class Recipe:
    """The terms that a fit uses, with the state of their splines, centring and levels."""

    intercept: bool
    terms: tuple[TermCode, ...]
    take: np.ndarray  # the fit's columns among the intercept and the terms' columns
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
        used = np.unique(layout.term_of[columns])
        planned = np.flatnonzero(np.isin(layout.term_of, used))
        terms = tuple(layout.code(position) for position in used[used >= 0])
        return cls(layout.intercept, terms, np.searchsorted(planned, columns), offsets, responses)

    @property
    def factors(self) -> dict[Factor, FactorCode]:
        return {code.expression.factor: code for term in self.terms for code in term.factors}

    @property
    def labels(self) -> list[str]:
        labels = ["Intercept"] * self.intercept + [a for term in self.terms for a in term.labels]
        return [labels[position] for position in self.take]

    def response_name(self, family: Family) -> str:
        return family.response_name([expression.factor.label for expression in self.responses])

    def encode(
        self, frame: Frame, offset: Any, exposure: Any, excuse: Excuse | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the (columns, rows) matrix and the total offset, NaN for incomplete rows."""
        x, total = self.columns(frame, excuse)
        total = total + self._options(frame, offset, exposure)
        x[:, np.isnan(total)] = np.nan
        return x, total

    def columns(self, frame: Frame, excuse: Excuse | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the matrix, and the sum of the formula's own offsets."""
        evaluator = Evaluator(frame, {})
        codes = self.factors
        frame.prefetch(name for factor in codes for name in factor.columns)
        shifts = [FactorCode(term, None, 1) for term in self.offsets.terms]
        values = [(code, evaluator.apply(code.expression)) for code in (*codes.values(), *shifts)]
        lacking = _lacking([value for _, value in values], len(frame))
        for code, value in values:
            if excuse and code.levels is not None:
                levels = categorical(value.column)
                known = set(map(str, code.levels))
                for number, level in enumerate(map(str, levels.categories)):
                    rows = np.flatnonzero((levels.codes == number) & ~lacking)
                    if level not in known and len(rows):
                        lacking[rows] = excuse(code.label, level, rows)
        x, offset = np.full((len(self.take), len(frame)), np.nan), np.full(len(frame), np.nan)
        if len(rows := np.flatnonzero(~lacking)):
            arrays = [_array(code, value.take(rows), frame.index[rows]) for code, value in values]
            by_factor = dict(zip(codes, arrays, strict=False))
            blocks = [term.columns(by_factor) for term in self.terms]
            x[:, rows] = np.vstack([np.ones((int(self.intercept), len(rows))), *blocks])[self.take]
            offset[rows] = sum(arrays[len(codes) :])
        return x, offset

    def observe(
        self, frame: Frame, family: Family, event: str | None
    ) -> tuple[np.ndarray, Observed]:
        """Return the positions of the new rows that have a response, and that response."""
        values = list(map(Evaluator(frame, {}).apply, self.responses))
        rows = np.flatnonzero(~_lacking(values, len(frame)))
        names = [expression.factor.label for expression in self.responses]
        complete = [value.take(rows).column for value in values]
        for empty in family.empty_rows(complete, names).values():
            rows = rows[~empty]
        if not len(rows):
            return rows, Observed(np.zeros(0))
        columns = [value.take(rows).column for value in values]
        return rows, family.observe(columns, names, frame.index[rows], event)

    def strata(self, frame: Frame, survival: SurvivalFamily) -> np.ndarray:
        """Return the strata of new rows, with -1 where they are missing."""
        expressions = self.responses[survival.n_responses :]
        values = list(map(Evaluator(frame, {}).apply, expressions))
        lacking = _lacking(values, len(frame))
        rows = np.flatnonzero(~lacking)
        strata = np.full(len(frame), -1)
        names = [expression.factor.label for expression in expressions]
        columns = [value.take(rows).column for value in values]
        strata[rows] = survival.codes(columns, names, len(rows))
        return strata

    def _options(self, frame: Frame, offset: Any, exposure: Any) -> np.ndarray:
        """Return the offset plus the log exposure, as given or from the fit's columns."""
        total = np.zeros(len(frame))
        for option, given in (("offset", offset), ("exposure", exposure)):
            trained = getattr(self.offsets, option)
            if given is None and trained is True:
                raise InputError(
                    f"its {option} was given as an array, so pass {option}= for the new rows too."
                )
            if given is None and trained is False:
                continue
            values = read_vector(frame, trained if given is None else given, option)[0]
            check_finite(values, option, frame.index)
            if option == "exposure":
                refuse(values <= 0, values, "the exposure", frame.index, "it must be positive")
                values = np.log(values)
            total += values
        return total


def _lacking(values: list[FactorValue], n_rows: int) -> np.ndarray:
    return np.any([np.zeros(n_rows, bool), *(value.missing for value in values)], axis=0)


def _array(code: FactorCode, value: FactorValue, index: Any) -> np.ndarray:
    """Return a factor's numbers or its codes for the fit's levels, and refuse an unknown level."""
    label = code.label
    if code.levels is None:
        numbers = as_numbers(value.column, label)
        check_finite(numbers, label, index)
        return numbers
    known = {str(level): position for position, level in enumerate(code.levels)}
    levels = categorical(value.column)
    for level in levels.categories:
        if str(level) not in known:
            twins = near_twins([*known, str(level)])
            if twins and twins[1] == str(level):
                raise InputError(
                    f"{show(label)} has the level {show(level)}, which differs from the fit's "
                    f"{show(twins[0])} only {difference(*twins)}. Give it that spelling."
                )
            raise InputError(
                f"{show(label)} has the level {show(level)}, which the fit did not see there. "
                f"Its levels are {listing(code.levels)}: recode or drop those rows."
            )
    return np.array([*(known[str(level)] for level in levels.categories), 0])[levels.codes]
