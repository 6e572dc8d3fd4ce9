"""Evaluating a formula's factors, each once and before any row is dropped."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pseudolik.base.messages import InputError, plural, show, warn
from pseudolik.base.notes import Notes
from pseudolik.inputs.data.dtypes import Column, clean
from pseudolik.inputs.data.frames import Frame
from pseudolik.inputs.formula.expressions import Expression
from pseudolik.inputs.formula.factor_value import FactorValue, to_value
from pseudolik.inputs.formula.factors import Factor
from pseudolik.inputs.formula.namespace import capture
from pseudolik.inputs.formula.safe_dtypes import learn_in_safe_dtypes
from pseudolik.inputs.formula.safety import is_safe
from pseudolik.inputs.formula.transforms import Extrapolation
from pseudolik.inputs.formula.traps import check_operators

# A threshold from a column's own statistics can leave every row of a probe as it was.
_STATISTIC = re.compile(
    r"(?:\.|\b)(nan)?(mean|median|std|var|quantile|percentile|mode)\(|[_)]\.(min|max|sum)\(\)"
)

_HANDLES_MISSING = re.compile(
    r"\b(fillna|isna|isnull|notna|notnull|isnan|nan_to_num|ffill|bfill|interpolate|combine_first)\("
)


@dataclass(frozen=True)
class Evaluated:
    """A factor on some rows."""

    expression: Expression
    value: FactorValue
    undefined: np.ndarray  # it is missing although none of its inputs is
    notes: Notes

    @property
    def gaps(self) -> np.ndarray:
        return self.value.missing & ~self.undefined


class Evaluator:
    """Evaluates factors on the `domain`: the sorted positions of an experiment's rows."""

    def __init__(
        self, frame: Frame, scope: Mapping[str, Any], domain: np.ndarray | None = None
    ) -> None:
        self.frame, self.scope = frame, scope
        self.domain = np.arange(len(frame)) if domain is None else domain
        self._clean: dict[str, Column] = {}
        self._learnt: dict[Factor, Evaluated] = {}

    def _column(self, name: str) -> Column:
        if name not in self._clean:
            self._clean[name] = clean(self.frame.series(name).iloc[self.domain], name)
        return self._clean[name]

    def inputs(self, factor: Factor, rows: np.ndarray) -> list[Column]:
        places = np.searchsorted(self.domain, rows)
        return [self._column(name).take(places) for name in factor.columns]

    def complete(self, factor: Factor, rows: np.ndarray) -> np.ndarray:
        """Mark the rows a factor can use: NaN > 0 is false, so missing inputs must not reach it."""
        if _HANDLES_MISSING.search(factor.code):
            return np.ones(len(rows), dtype=bool)
        return ~self._lacking(factor)[np.searchsorted(self.domain, rows)]

    def blame(self, factor: Factor, rows: np.ndarray, gaps: np.ndarray) -> dict[str, np.ndarray]:
        """Key a factor's `gaps` on `rows` by the columns that are missing there, or by itself."""
        if not gaps.any():
            return {}
        pairs = zip(factor.columns, self.inputs(factor, rows), strict=True)
        by_column = {name: column.missing & gaps for name, column in pairs}
        rest = gaps & ~np.any(list(by_column.values()), axis=0)
        return by_column | ({factor.label: rest} if rest.any() else {})

    def _lacking(self, factor: Factor) -> np.ndarray:
        return np.any([self._column(name).missing for name in factor.columns], axis=0)

    def learn(self, factor: Factor, rows: np.ndarray) -> Evaluated:
        """Return a factor on `rows`, as it was learnt from the whole domain."""
        if factor not in self._learnt:
            self._learnt[factor] = self._learn(factor)
        whole = self._learnt[factor]
        places = np.searchsorted(self.domain, rows)
        return replace(whole, value=whole.value.take(places), undefined=whole.undefined[places])

    def apply(self, expression: Expression, watched: Extrapolation | None = None) -> FactorValue:
        """Return a learnt factor on the whole domain, as for new rows.

        It warns where that may mislead, unless the caller has the extrapolation `watched`.
        """
        if watched is not None:
            return self._on_domain(expression, watched)
        extrapolation = Extrapolation()
        value = self._on_domain(expression, extrapolation)
        label = show(expression.factor.label)
        if extrapolation.n_rows:
            warn(
                f"The term {label} is extrapolated in {plural(extrapolation.n_rows, 'row')} beyond "
                "the range that it was fitted on. Do not rely on predictions there."
            )
        if not expression.rowwise:
            warn(
                f"The term {label} depends on all the rows it is given, so on new rows it is not "
                "what was fitted. Use center, standardize or constants."
            )
        return value

    def changes(self, factor: Factor, columns: dict[str, Column], rows: np.ndarray) -> bool:
        """Say whether a learnt factor would differ on `rows`, if the domain had these `columns`."""
        other = Evaluator(self.frame, self.scope, self.domain)
        other._clean = self._clean | columns
        learnt = self.learn(factor, rows)
        value = other._on_domain(learnt.expression, Extrapolation())
        return not value.take(np.searchsorted(self.domain, rows)).same(learnt.value)

    def _given_rows(self, expression: Expression) -> np.ndarray:
        """Return the places in the domain of the rows that an expression is given."""
        if expression.uses_row_order:
            return np.arange(len(self.domain))
        return np.flatnonzero(self.complete(expression.factor, self.domain))

    def _value(
        self, expression: Expression, places: np.ndarray, extrapolation: Extrapolation | None = None
    ) -> FactorValue:
        factor = expression.factor
        columns = [self._column(name).take(places) for name in factor.columns]
        return to_value(expression.evaluate(columns, extrapolation), factor.label, len(places))

    def _on_domain(
        self, expression: Expression, extrapolation: Extrapolation | None = None
    ) -> FactorValue:
        """Return its value on the whole domain, missing in the rows that it is not given."""
        factor = expression.factor
        if not factor.code:
            return FactorValue(self._column(factor.columns[0]))
        given_rows = self._given_rows(expression)
        place = np.full(len(self.domain), -1)
        if not len(given_rows):
            return FactorValue(Column("number", np.full(len(place), np.nan)))
        value = self._value(expression, given_rows, extrapolation)
        place[given_rows] = np.arange(len(given_rows))
        # A comparison hides a NaN, so its rows with gaps are made missing here.
        if expression.uses_row_order and value.column.kind != "number":
            place[~self.complete(factor, self.domain)] = -1
        return value if place.min() >= 0 else value.take(place)

    def _learn(self, factor: Factor) -> Evaluated:
        """Evaluate a new factor: fit its transforms, and find how it uses other rows.

        A term can depend on the row alone, on all rows as a set, or on their order, as a lag does.
        """
        notes = Notes()
        no_rows = np.zeros(len(self.domain), dtype=bool)
        if not factor.code:
            plain_column = Expression(factor, {}, {})
            return Evaluated(plain_column, self._on_domain(plain_column), no_rows, notes)
        blank = Expression(factor, capture(factor, self.frame, self.scope), {})
        rows = self._given_rows(blank)
        if not len(rows):
            return Evaluated(blank, self._on_domain(blank), no_rows, notes)
        columns = blank.inputs([self._column(name).take(rows) for name in factor.columns])
        check_operators(factor, columns, notes)
        expression, value = learn_in_safe_dtypes(blank, columns, self._on_domain, notes)
        on_rows = value.take(rows)

        def agrees(subset: np.ndarray) -> bool:
            try:
                return self._value(expression, rows[subset]).same(on_rows.take(subset))
            except InputError:
                return False

        rowwise = is_rowwise(expression, columns, agrees)
        if not rowwise:
            notes.add("depends_on_all_rows", factor.label)
        ordered = not rowwise and not agrees(np.arange(len(rows))[::-1])
        expression = replace(expression, rowwise=rowwise, uses_row_order=ordered)
        if not ordered:
            undefined = value.missing & self.complete(factor, self.domain)
            return Evaluated(expression, value, undefined, notes)
        # A lag counts rows, also those with gaps, and is missing where it reaches past the end.
        if len(rows) < len(self.domain):
            expression = expression.learn([self._column(name) for name in factor.columns])
            value = self._on_domain(expression)
        if value.column.kind == "bool":
            notes.warn("lagged_comparison", factor.label)
        return Evaluated(expression, value, no_rows, notes)


def is_rowwise(
    expression: Expression, columns: list[Column], agrees: Callable[[np.ndarray], bool]
) -> bool:
    """Say whether a row's value depends on that row alone.

    `agrees` says whether some rows alone get the values that they had among all.
    """
    code = expression.factor.code
    calls_users_code = any(map(callable, expression.namespace.values()))
    if not calls_users_code and is_safe(expression) and "isin" not in code and "fillna" not in code:
        return True
    if _STATISTIC.search(code) and "axis" not in code:
        return False
    return all(map(agrees, _probes(columns)))


def _probes(columns: list[Column]) -> Iterator[np.ndarray]:
    """Yield rows whose statistics are unlike the whole's: off-centre, extreme or missing."""
    for column in columns[:3]:
        size = len(column.values)
        gaps = np.flatnonzero(column.missing)
        order = np.argsort(column.values) if column.kind == "number" else np.arange(size)
        order = order[~column.missing[order]]
        for subset in (order[size // 8 : 3 * size // 8 + 1], order[:3], order[-3:], gaps[:3]):
            if len(subset):
                yield np.sort(subset)
