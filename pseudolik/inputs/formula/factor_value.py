"""What a factor evaluates to."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pseudolik.base.linalg import HALF_DIGITS, ROUNDING
from pseudolik.base.messages import InputError, listing, show
from pseudolik.inputs.data.dtypes import Column, clean, native
from pseudolik.inputs.data.levels import categorical


@dataclass(frozen=True)
class FactorValue:
    """Numbers may be a (columns, rows) array."""

    column: Column
    declared: bool = False  # by C(...)
    contrast: Any = None

    @property
    def missing(self) -> np.ndarray:
        return np.asarray(np.atleast_2d(self.column.missing).any(axis=0))

    def take(self, rows: np.ndarray) -> "FactorValue":
        """Return the value on some rows; a position of -1 gives a missing value."""
        column = self.column
        if np.ndim(column.values) == 1 and rows.min(initial=0) >= 0:
            return replace(self, column=column.take(rows))
        if column.kind == "number":
            taken = np.where(rows < 0, np.nan, column.values[..., rows])
            exact = column.exact
            exact = None if exact is None else pd.array(exact).take(rows, allow_fill=True)
            return replace(self, column=Column("number", taken, exact))
        values = column.values.array if column.kind == "date" else column.values
        taken = values.take(rows, allow_fill=True)
        taken = pd.Series(taken) if column.kind == "date" else taken
        return replace(self, column=Column(column.kind, taken))

    def same(self, other: "FactorValue") -> bool:
        """Say whether both have the same gaps and values, to the rounding of a reordered sum."""
        first, second = np.asarray(self.column.values), np.asarray(other.column.values)
        if first.shape != second.shape or not np.array_equal(self.missing, other.missing):
            return False
        first, second = first[..., ~self.missing], second[..., ~self.missing]
        if first.dtype.kind == second.dtype.kind == "f":
            size = np.abs(first[np.isfinite(first)]).max(initial=0.0)
            return bool(np.allclose(first, second, rtol=HALF_DIGITS, atol=ROUNDING * size))
        return np.array_equal(first, second)


def to_value(result: Any, label: str, rows: int) -> FactorValue:
    """Classify what an expression returned."""
    declared = type(result).__name__ == "_CategoricalBox"
    data = result.data if declared else result
    if isinstance(data, pd.DataFrame) or not hasattr(data, "dtype"):
        data = np.asarray(data)
    if data.ndim not in (1, 2) or len(data) != rows:
        raise InputError(
            f"the term {show(label)} gives shape {data.shape} for {rows:,} rows. It must give "
            "one value, or one row of values, for each."
        )
    if data.ndim == 2 and data.shape[1] != 1:
        if declared or data.dtype.kind not in "fiub":
            raise InputError(f"the term {show(label)} gives several columns that are not numbers.")
        return FactorValue(Column("number", np.array(data.T, dtype=float)))
    column = clean(data[:, 0] if data.ndim == 2 else data, label)
    if not declared:
        return FactorValue(column)
    levels = categorical(column)
    if result.levels is not None:
        wanted = [native(level) for level in result.levels]
        extra = [level for level in levels.categories if level not in wanted]
        if extra or len(set(wanted)) < len(wanted):
            raise InputError(
                f"the levels= of {show(label)} must name each of "
                f"{listing(list(levels.categories))} once. Correct the list."
            )
        levels = levels.set_categories(pd.Index(wanted, dtype=object), ordered=True)
    return FactorValue(Column("category", levels), True, result.contrast)
