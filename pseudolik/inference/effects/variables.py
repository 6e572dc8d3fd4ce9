"""A model's variables, which are columns of the user's table, and the values to set them to."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pseudolik.base.linalg import ROUNDING, SINGLE_PRECISION
from pseudolik.base.messages import InputError, show, suggest
from pseudolik.inference.effects.populations import Changes, Population, table
from pseudolik.inference.record.experiment import ExperimentRecord
from pseudolik.inference.record.fit import FitRecord
from pseudolik.inputs.data.dtypes import Column, as_numbers, clean, text_as_numbers
from pseudolik.inputs.data.levels import categorical
from pseudolik.inputs.formula.contrasts import FactorCode
from pseudolik.inputs.formula.evaluator import Evaluator
from pseudolik.inputs.formula.expressions import Expression
from pseudolik.inputs.formula.transforms import Extrapolation, RangeCheck

NOT_SELECTED = "not selected"
NOT_IN_MODEL = "not in the model"
ALIASED = "aliased"

_AS_LEVELS = re.compile(r"(C\(_column0_[,)].*)?")  # a bare column, or C() of one
# A slope is a central difference over this share of the spread, which errs by about its square.
_STEP = 1e-4
_SHORTENINGS = 30  # of a step, each to a tenth


def in_terms(experiment: ExperimentRecord) -> list[str]:
    """Return the variables of the model's terms, in the order of its columns."""
    factors = experiment.model_columns.recipe.factors
    return list(dict.fromkeys(name for factor in factors for name in factor.columns))


def settable(experiment: ExperimentRecord) -> set[str]:
    """Return all that its predictions depend on."""
    offsets = experiment.recipe.offsets.variables
    return {*in_terms(experiment), *offsets, *experiment.strata_variables}


def was_candidate(experiment: ExperimentRecord, name: str) -> bool:
    """Say whether any column of its whole design is made from this variable."""
    word = re.compile(rf"(?<![\w.]){re.escape(name)}(?![\w(])(?![^\[]*\])")
    return any(name in label and word.search(label) for label in experiment.measured)


def check_known(record: FitRecord, name: str, option: str) -> None:
    """Refuse a name that is no variable of any formula."""
    known = [variable for e in record.experiments for variable in sorted(settable(e))]
    terms = {term.name for e in record.experiments for term in e.recipe.terms}
    is_term = name in terms or name in record.labels
    if name in known or (not is_term and any(was_candidate(e, name) for e in record.experiments)):
        return
    advice = suggest(name, dict.fromkeys(known))
    if is_term:
        advice = "That is a term. Name the column of the table that it is made from."
    raise InputError(f"{option} names {show(name)}, which is no variable of the model. {advice}")


def coded_levels(causes: Sequence[ExperimentRecord], name: str) -> list[Any] | None:
    """Return a variable's levels with the reference first, if some term takes it as a factor."""
    for term in (term for cause in causes for term in cause.model_columns.recipe.terms):
        for code in term.factors:
            factor = code.expression.factor
            if code.levels and factor.columns == (name,) and _AS_LEVELS.fullmatch(factor.code):
                first = term.references.get(code.label, code.levels[0])
                return [first, *(level for level in code.levels if level != first)]
    return None


def _two_codes(causes: Sequence[ExperimentRecord], name: str) -> list[int] | None:
    """Return the codes of a column such as 0/1 or 1/2, and an empty list for any other.

    Only two neighbouring whole numbers have the variance f (1 - f), where f is the fractional part
    of their mean. None means that it has no centred column of its own to tell from.
    """
    for cause in causes:
        labels = cause.recipe.labels
        if name in labels and (cause.intercepts or cause.family.absorbs_intercept):
            first = labels.index(name) * cause.family.equations.count
            mean, sd = (values[first] for values in cause.column_moments)
            low, share = divmod(float(mean), 1)
            has_two = abs(sd**2 - share * (1 - share)) < SINGLE_PRECISION * sd**2
            return [int(low), int(low) + 1] if has_two else []
    return None


def all_levels(record: FitRecord, name: str) -> list[Any]:
    """Return the levels that any experiment has for a factor, or a column's two codes."""
    coded = (coded_levels([experiment], name) or () for experiment in record.experiments)
    levels = list(dict.fromkeys(level for own in coded for level in own))
    if not (levels := levels or _two_codes(record.experiments, name) or []):
        raise InputError(
            f"at names {show(name)} without values, and it is no factor of the final model. Give "
            f"them, as in {{{show(name)}: [50, 60]}}."
        )
    return levels


def _same(level: Any, value: Any) -> bool:
    return bool(level == value or str(level) == str(value))


@dataclass(frozen=True)
class Variable:
    """One variable, as the causes of a `Population` use it."""

    name: str
    population: Population

    @property
    def _factors(self) -> list[FactorCode]:
        recipes = (cause.model_columns.recipe for cause in self.population.causes)
        codes = (code for recipe in recipes for code in recipe.factors.values())
        return [code for code in codes if self.name in code.expression.factor.columns]

    @property
    def obstacle(self) -> str | None:
        """Why the model cannot say what changing it does, in a few words."""
        causes = self.population.causes
        if not any(self.name in settable(cause) for cause in causes):
            candidate = any(was_candidate(cause, self.name) for cause in causes)
            return NOT_SELECTED if candidate else NOT_IN_MODEL
        for cause in causes:
            terms = cause.model_columns.recipe.using([self.name])[0]
            if cause.unknown_labels:
                return "too few rows"
            if terms.terms and not len(cause.recipe.using([self.name])[1]):
                return ALIASED
            if not all(code.expression.rowwise for code in terms.factors.values()):
                return "its term depends on other rows"
        return None

    def interacts_with(self, other: str) -> bool:
        terms = (term for cause in self.population.causes for term in cause.recipe.terms)
        return any({self.name, other} <= term.variables for term in terms)

    def matches_constant(self, value: Any) -> bool | None:
        """Say whether this is its one value in the experiment's rows; None if it has several."""
        label = re.compile(rf"(C\()?{re.escape(self.name)}([,)].*)?")
        constants = self.population.causes[0].constants.items()
        return next((_same(one, value) for key, one in constants if label.fullmatch(key)), None)

    def _column(self) -> Column:
        column = clean(self.population.rows.column(self.name), self.name)
        return text_as_numbers(column, self.name) or column

    def _named_levels(self) -> list[Any] | None:
        """Return the levels that the model has for it, or those of a column that is no number."""
        levels = coded_levels(self.population.causes, self.name)
        if levels is not None or self.name not in self.population.rows.frame:
            return levels
        if not self.in_strata and any(not code.expression.factor.code for code in self._factors):
            return None
        column = self._column()
        is_number = column.kind in ("number", "date") and not (self.in_strata and not self._factors)
        return None if is_number else list(categorical(column).categories)

    @property
    def in_strata(self) -> bool:
        return any(self.name in cause.strata_variables for cause in self.population.causes)

    def levels(self) -> list[Any] | None:
        """Return its levels with the reference first, or None if it is a number with a slope."""
        if (levels := self._named_levels()) is not None:
            return levels
        codes = _two_codes(self.population.causes, self.name)
        if codes is None and self.name in self.population.rows.frame:
            column = self._column()
            values = np.unique(column.values).tolist() if column.kind == "number" else []
            # Other rows than the fit's may hold just two ages, say, by chance.
            low = int(values[0]) if values and self.population.training_rows is not None else 0
            codes = [low, low + 1] if values == [low, low + 1] else []
        return codes or None

    def fitted_range(self) -> tuple[float, float] | None:
        """Return the range of a number in the model's terms, if the rows are the fit's own."""
        if self.population.training_rows is None or not self._factors or self._named_levels():
            return None
        values = as_numbers(self._column(), self.name)
        return float(values.min()), float(values.max())

    def checked(self, value: Any) -> Any:
        """Return the value as the model knows it, or None if it is no level here."""
        if (levels := self._named_levels()) is not None:
            return next((level for level in levels if _same(level, value)), None)
        if self.name in self.population.rows.frame and self._column().kind == "date":
            raise InputError(f"{show(self.name)} holds dates. Make it a number before the fit.")
        if isinstance(value, str) and self.name not in self.population.rows.frame:
            return value
        if isinstance(value, str) or not np.isfinite(value):
            raise InputError(f"{show(self.name)} is a number, and cannot be {show(value)}.")
        return value

    def is_axis(self, values: Sequence[Any]) -> bool:
        """Say whether a curve can be drawn along these values of it."""
        are_numbers = not any(isinstance(value, str | bool) for value in values)
        return are_numbers and coded_levels(self.population.causes, self.name) is None

    def check_range(self, changes: Changes) -> None:
        """Refuse a value that its terms were not fitted on, or at which they are undefined."""
        for code in (code for code in self._factors if code.expression.factor.code):
            names = code.expression.factor.columns
            rows = self.population.rows
            rows = rows.take(np.arange(1)) if set(names) <= set(changes) else rows
            knots = RangeCheck()
            value = Evaluator(table(rows, names, changes), {}).apply(code.expression, knots)
            setting = f"{self.name} = {show(changes[self.name])}"
            if knots.exceeded:
                raise InputError(
                    f"{setting} is outside the range that {show(code.label)} was fitted on, "
                    "{:g} to {:g}. Choose values within it.".format(*knots.exceeded)
                )
            is_number = value.column.kind == "number"
            if value.missing.any() or (is_number and np.isinf(value.column.values).any()):
                raise InputError(f"{show(code.label)} is undefined at {setting}. Choose another.")

    def steps(self, setting: Changes) -> tuple[np.ndarray, np.ndarray] | None:
        """Return each row's value a step up and down, or None if some term has no slope there."""
        rows, causes = self.population.rows, self.population.causes
        if self.name in setting:
            values = np.full(len(rows), float(setting[self.name]))
        elif (column := self._column()).kind == "number":
            values = as_numbers(column, self.name)
        else:
            return None
        if self.in_strata or any(code.levels is not None for code in self._factors):
            return None
        step = np.full(len(values), _STEP * _spread(values))
        offsets = [cause.recipe.offsets for cause in causes]
        if any(each.exposure and each.exposure.column == self.name for each in offsets):
            step = np.minimum(step, _STEP * values)
        expressions = [code.expression for code in self._factors]
        expressions += [term for each in offsets for term in each.terms]
        for expression in expressions:
            is_computed = expression.factor.code and self.name in expression.factor.columns
            if is_computed and not self._shorten(step, values, expression, setting):
                return None
        return values + step, values - step

    def _shorten(
        self, step: np.ndarray, values: np.ndarray, expression: Expression, setting: Changes
    ) -> bool:
        """Shorten the rows' steps, in place, until the expression too moves little in each.

        A logarithm needs that near 0. Returns False if no step will do, or if the expression varies
        between the rows but never within a step: then it jumps.
        """

        def evaluated(rows: np.ndarray, side: float) -> np.ndarray:
            changes = {**setting, self.name: values[rows] + side * step[rows]}
            frame = table(self.population.rows.take(rows), expression.factor.columns, changes)
            value = Evaluator(frame, {}).apply(expression, Extrapolation())
            return np.atleast_2d(as_numbers(value.column, expression.factor.label))

        rows = np.arange(len(values))
        observed = evaluated(rows, 0)
        allowed = 4 * _STEP * max(map(_spread, observed))
        for attempt in range(_SHORTENINGS):
            with np.errstate(invalid="ignore"):
                moves = np.abs(evaluated(rows, 1) - evaluated(rows, -1)).max(axis=0)
            if not attempt and not moves.any() and np.ptp(observed, axis=1).any():
                return False
            if not len(rows := rows[~(moves <= allowed)]):
                return True
            step[rows] /= 10
            if np.any(step[rows] < ROUNDING * np.abs(values[rows])):
                break
        return False


def _spread(values: np.ndarray) -> float:
    """Return the standard deviation, or for a single value its size."""
    return float(values.std() if np.ptp(values) else abs(values[0])) or 1.0
