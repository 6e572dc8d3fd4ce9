"""The dtypes in which an expression sees its columns."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pseudolik.base.messages import InputError
from pseudolik.base.notes import Notes
from pseudolik.inputs.data.dtypes import Column
from pseudolik.inputs.formula.expressions import Expression
from pseudolik.inputs.formula.factor_value import FactorValue

_COMPARES = re.compile(r"[<>!=]=|[<>]|astype|isin|\bC\(")
_ARITHMETIC = re.compile(r"[-+*]|square|power|prod|multiply")


def learn_in_safe_dtypes(
    blank: Expression,
    columns: list[Column],
    evaluate: Callable[[Expression], FactorValue],
    notes: Notes,
) -> tuple[Expression, FactorValue]:
    """Learn with each column's own kind of number, but wide enough not to overflow or round.

    Integer arithmetic is tried again in floats, and in the columns' own narrow dtypes, to warn
    where NumPy would have overflowed.
    """
    code = blank.factor.code
    given = tuple(column.dtype for column in columns)
    wide = tuple(_widened(dtype, bool(_COMPARES.search(code))) for dtype in given)
    expression = replace(blank, dtypes=wide).learn(columns)
    value = evaluate(expression)
    is_integer = [dtype is not None and "int" in dtype for dtype in given]
    if not any(is_integer) or not _ARITHMETIC.search(code):
        return expression, value

    def attempt(dtypes: tuple[str | None, ...]) -> tuple[Expression, FactorValue] | None:
        try:
            other = replace(blank, dtypes=dtypes).learn(columns)
            return other, evaluate(other)
        except InputError:
            return None

    def swapped(dtype: str) -> tuple[str | None, ...]:
        return tuple(dtype if flag else old for flag, old in zip(is_integer, wide, strict=True))

    floats = attempt(swapped("float64"))
    if floats is not None and not floats[1].same(value) and "astype" not in code:
        exact = attempt(swapped("object"))  # Python's integers have no limit
        if exact is None or not exact[1].same(value):
            notes.warn("overflow", blank.factor.label, dtype="int64")
            return floats
    narrow = tuple(given[n] if flag else wide[n] for n, flag in enumerate(is_integer))
    if (
        narrow != wide
        and (as_given := attempt(narrow)) is not None
        and not _roughly(as_given[1], value)
    ):
        dtype = next(a for a, b in zip(narrow, wide, strict=True) if a != b)
        notes.warn("overflow", blank.factor.label, dtype=dtype)
    return expression, value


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
