"""The recipe that turns new rows into the columns of a fitted experiment."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pseudolik.data.dtypes import as_numbers, check_finite, refuse
from pseudolik.data.frames import Frame
from pseudolik.data.levels import categorical
from pseudolik.data.vectors import read_vector
from pseudolik.design.matrix import Layout
from pseudolik.formula.contrasts import FactorCode, TermCode
from pseudolik.formula.evaluator import Evaluator, FactorValue
from pseudolik.formula.expressions import Expression
from pseudolik.formula.factors import Factor
from pseudolik.likelihoods.base import Family
from pseudolik.messages import InputError, listing, show, warn


@dataclass(frozen=True)
class Offsets:
    """Where an experiment's offset comes from; an option is a column's name, True for an array."""

    terms: tuple[Expression, ...]
    offset: str | bool
    exposure: str | bool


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
        every = np.flatnonzero(np.isin(layout.term_of, used))
        terms = tuple(layout.code(position) for position in used[used >= 0])
        return cls(layout.intercept, terms, np.searchsorted(every, columns), offsets, responses)

    @property
    def factors(self) -> dict[Factor, FactorCode]:
        return {code.expression.factor: code for term in self.terms for code in term.factors}

    def encode(self, frame: Frame, offset: Any, exposure: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the (columns, rows) matrix and the total offset, NaN for incomplete rows."""
        evaluator, every = Evaluator(frame, {}), np.arange(len(frame))
        complete = np.ones(len(frame), dtype=bool)
        for factor in (*self.factors, *(term.factor for term in self.offsets.terms)):
            complete &= evaluator.complete(factor, every)
        rows = every[complete]
        x = np.full((len(self.take), len(frame)), np.nan)
        total = np.where(complete, self._options(frame, offset, exposure), np.nan)
        if not len(rows):
            return x, total
        for expression in (
            *(code.expression for code in self.factors.values()),
            *self.offsets.terms,
        ):
            if not expression.rowwise:
                warn(
                    f"The term {show(expression.factor.label)} depends on all the rows it is "
                    "given, so on new rows it is not what was fitted. Use center, standardize "
                    "or constants."
                )
        arrays = {}
        for factor, code in self.factors.items():
            value = evaluator.apply(code.expression, rows)
            arrays[factor] = _array(code, value, frame.index[rows])
            total[rows[value.missing]] = np.nan
        for term in self.offsets.terms:
            code = FactorCode(term, None, 1)
            total[rows] += _array(code, evaluator.apply(term, rows), frame.index[rows])
        blocks = [np.ones((int(self.intercept), len(rows)))]
        x[:, rows] = np.vstack(blocks + [term.columns(arrays) for term in self.terms])[self.take]
        x[:, np.isnan(total)] = np.nan
        return x, total

    def observe(self, frame: Frame, family: Family, event: str | None) -> np.ndarray:
        """Return the response of new rows, NaN where it is missing."""
        evaluator, rows = Evaluator(frame, {}), np.arange(len(frame))
        for expression in self.responses:
            rows = rows[evaluator.complete(expression.factor, rows)]
        columns = [evaluator.apply(expression, rows).column for expression in self.responses]
        names = [expression.factor.label for expression in self.responses]
        found = np.full(len(frame), np.nan)
        found[rows] = family.observe(columns, names, event)
        return found

    def _options(self, frame: Frame, offset: Any, exposure: Any) -> np.ndarray:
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


def _array(code: FactorCode, value: FactorValue, index: Any) -> np.ndarray:
    label = code.expression.factor.label
    if code.levels is None:
        numbers = as_numbers(value.column, label)
        check_finite(numbers, label, index)
        return numbers
    known = {str(level): position for position, level in enumerate(code.levels)}
    found = categorical(value.column)
    for level in found.categories:
        if str(level) not in known:
            raise InputError(
                f"{show(label)} has the level {show(level)}, which the fit did not see there. "
                f"Its levels are {listing(code.levels)}: recode or drop those rows."
            )
    return np.array([*(known[str(level)] for level in found.categories), 0])[found.codes]
