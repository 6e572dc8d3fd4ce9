"""Evaluating a formula's factors, each once and before any row is dropped."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pseudolik.data.dtypes import Column, clean
from pseudolik.data.frames import Frame
from pseudolik.formula.expressions import Expression, capture
from pseudolik.formula.factor_value import FactorValue, to_value
from pseudolik.formula.factors import Factor
from pseudolik.formula.safety import is_safe
from pseudolik.formula.traps import check_operators
from pseudolik.messages import InputError, plural, show, warn
from pseudolik.notes import Notes

_HANDLES_MISSING = re.compile(
    r"\b(fillna|isna|isnull|notna|notnull|isnan|nan_to_num|ffill|bfill|interpolate|combine_first)\("
)
# A threshold from a column's own statistics can leave every row of a probe as it was.
_STATISTIC = re.compile(
    r"(?:\.|\b)(nan)?(mean|median|std|var|quantile|percentile|mode)\(|[_)]\.(min|max|sum)\(\)"
)
_COMPARES = re.compile(r"[<>!=]=|[<>]|astype|isin|\bC\(")
_ARITHMETIC = re.compile(r"[-+*]|square|power|prod|multiply")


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
        found = {name: column.missing & gaps for name, column in pairs}
        rest = gaps & ~np.any(list(found.values()), axis=0)
        return found | ({factor.label: rest} if rest.any() else {})

    def _lacking(self, factor: Factor) -> np.ndarray:
        return np.any([self._column(name).missing for name in factor.columns], axis=0)

    def learn(self, factor: Factor, rows: np.ndarray) -> Evaluated:
        """Return a factor on `rows`, as it was learnt from the whole domain."""
        if factor not in self._learnt:
            self._learnt[factor] = self._learn(factor)
        whole, places = self._learnt[factor], np.searchsorted(self.domain, rows)
        return replace(whole, value=whole.value.take(places), undefined=whole.undefined[places])

    def apply(self, expression: Expression) -> FactorValue:
        """Return a learnt factor on the whole domain, as for new rows."""
        beyond: list[int] = []
        value, label = self._spread(expression, beyond), show(expression.factor.label)
        if beyond:
            warn(
                f"The term {label} is extrapolated in {plural(max(beyond), 'row')} "
                "beyond the range "
                "that it was fitted on. Do not rely on predictions there."
            )
        if not expression.rowwise:
            warn(
                f"The term {label} depends on all the rows it is given, so on new rows it is not "
                "what was fitted. Use center, standardize or constants."
            )
        return value

    def _seen(self, expression: Expression) -> np.ndarray:
        """Return the places in the domain of the rows that an expression is given."""
        if expression.every_row:
            return np.arange(len(self.domain))
        return np.flatnonzero(self.complete(expression.factor, self.domain))

    def _value(
        self, expression: Expression, places: np.ndarray, beyond: list[int] | None = None
    ) -> FactorValue:
        factor = expression.factor
        columns = [self._column(name).take(places) for name in factor.columns]
        return to_value(expression.evaluate(columns, beyond), factor.label, len(places))

    def _spread(self, expression: Expression, beyond: list[int] | None = None) -> FactorValue:
        factor = expression.factor
        if not factor.code:
            return FactorValue(self._column(factor.columns[0]))
        seen, place = self._seen(expression), np.full(len(self.domain), -1)
        if not len(seen):
            return FactorValue(Column("number", np.full(len(place), np.nan)))
        value, place[seen] = self._value(expression, seen, beyond), np.arange(len(seen))
        if expression.every_row and value.column.kind != "number":  # a comparison hides a NaN
            place[~self.complete(factor, self.domain)] = -1
        return value if place.min() >= 0 else value.take(place)

    def _learn(self, factor: Factor) -> Evaluated:
        notes, nowhere = Notes(), np.zeros(len(self.domain), dtype=bool)
        if not factor.code:
            plain = Expression(factor, {}, {})
            return Evaluated(plain, self._spread(plain), nowhere, notes)
        blank = Expression(factor, capture(factor, self.frame, self.scope), {})
        seen = self._seen(blank)
        if not len(seen):
            return Evaluated(blank, self._spread(blank), nowhere, notes)
        columns = blank.inputs([self._column(name).take(seen) for name in factor.columns])
        check_operators(factor, columns, notes)
        expression, value = self._in_safe_dtypes(blank, columns, notes)
        among = value.take(seen)
        if self._is_rowwise(expression, among, seen):
            return Evaluated(
                expression, value, value.missing & self.complete(factor, self.domain), notes
            )
        expression = replace(expression, rowwise=False)
        notes.add(
            f"the term {show(factor.label)} depends on all the rows, so it cannot predict new ones."
        )
        if self._agrees(expression, seen[::-1], among.take(np.arange(len(seen))[::-1])):
            return Evaluated(
                expression, value, value.missing & self.complete(factor, self.domain), notes
            )
        # A lag counts rows, also those with gaps, and is missing where it reaches past the end.
        if len(seen) < len(self.domain):
            expression = replace(expression, every_row=True)
            expression = expression.learn([self._column(name) for name in factor.columns])
            value = self._spread(expression)
        if value.column.kind == "bool":
            notes.warn(
                f"the term {show(factor.label)} compares values from other rows, and is "
                "false where "
                "those are missing. Make the lagged column first, and compare that."
            )
        return Evaluated(replace(expression, every_row=True), value, nowhere, notes)

    def _in_safe_dtypes(
        self, blank: Expression, columns: list[Column], notes: Notes
    ) -> tuple[Expression, FactorValue]:
        """Learn with each column's own kind of number, but wide enough not to overflow or round."""
        code, own = blank.factor.code, tuple(column.dtype for column in columns)
        wide = tuple(_widened(dtype, bool(_COMPARES.search(code))) for dtype in own)
        expression = replace(blank, dtypes=wide).learn(columns)
        value = self._spread(expression)
        whole = [dtype is not None and "int" in dtype for dtype in own]
        if not any(whole) or not _ARITHMETIC.search(code):
            return expression, value

        def attempt(dtypes: tuple[str | None, ...]) -> tuple[Expression, FactorValue] | None:
            try:
                other = replace(blank, dtypes=dtypes).learn(columns)
                return other, self._spread(other)
            except InputError:
                return None

        def swapped(dtype: str) -> tuple[str | None, ...]:
            return tuple(dtype if flag else old for flag, old in zip(whole, wide, strict=True))

        floats = attempt(swapped("float64"))
        if floats is not None and not floats[1].same(value) and "astype" not in code:
            exact = attempt(swapped("object"))  # Python's integers have no limit
            if exact is None or not exact[1].same(value):
                notes.warn(_overflow(blank.factor, "int64"))
                return floats
        narrow = tuple(
            old if flag else new for flag, old, new in zip(whole, own, wide, strict=True)
        )
        if (
            narrow != wide
            and (found := attempt(narrow)) is not None
            and not _roughly(found[1], value)
        ):
            notes.warn(
                _overflow(
                    blank.factor, next(a for a, b in zip(narrow, wide, strict=True) if a != b)
                )
            )
        return expression, value

    def _agrees(self, expression: Expression, places: np.ndarray, expected: FactorValue) -> bool:
        try:
            return self._value(expression, places).same(expected)
        except InputError:
            return False

    def _is_rowwise(self, expression: Expression, value: FactorValue, seen: np.ndarray) -> bool:
        """Say whether rows alone get the values they had among all, unlike x - x.mean()."""
        code = expression.factor.code
        own = any(map(callable, expression.namespace.values()))
        if not own and is_safe(expression) and "isin" not in code and "fillna" not in code:
            return True
        if _STATISTIC.search(code) and "axis" not in code:
            return False
        columns = [self._column(name).take(seen) for name in expression.factor.columns]
        return all(
            self._agrees(expression, seen[some], value.take(some)) for some in _probes(columns)
        )


def _widened(dtype: str | None, compares: bool) -> str | None:
    """A narrow float stays so where it is compared, since 0.1 is not 0.1 in another width."""
    if dtype is None or dtype == "uint64":
        return dtype
    if "int" in dtype:
        return "int64"
    return dtype if compares else "float64"


def _roughly(first: FactorValue, second: FactorValue) -> bool:
    """Compare as `same` does, but overlook the rounding of narrow floats."""
    a, b = first.column, second.column
    if a.kind == b.kind == "number" and a.values.shape == b.values.shape:
        size = np.nanmax(np.abs(b.values), initial=0.0, where=np.isfinite(b.values))
        return bool(np.allclose(a.values, b.values, rtol=0, atol=1e-2 * size, equal_nan=True))
    return first.same(second)


def _overflow(factor: Factor, dtype: str | None) -> str:
    return (
        f"the term {show(factor.label)} overflows {dtype}, so it was computed in wider numbers and "
        "is not what NumPy would give. Use astype(float) on the column."
    )


def _probes(columns: list[Column]) -> Iterator[np.ndarray]:
    """Yield rows whose statistics are unlike the whole's: off-centre, extreme or missing."""
    for column in columns[:3]:
        size, gaps = len(column.values), np.flatnonzero(column.missing)
        order = np.argsort(column.values) if column.kind == "number" else np.arange(size)
        order = order[~column.missing[order]]
        for some in (order[size // 8 : 3 * size // 8 + 1], order[:3], order[-3:], gaps[:3]):
            if len(some):
                yield np.sort(some)
