"""Evaluating a formula's factors on some rows of a frame."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pseudolik.data.dtypes import Column, clean, native
from pseudolik.data.frames import Frame
from pseudolik.data.levels import categorical
from pseudolik.formula.expressions import Expression, capture, complete_rows
from pseudolik.formula.factors import Factor
from pseudolik.messages import InputError, listing, show


@dataclass(frozen=True)
class FactorValue:
    """What a factor evaluates to; numbers may be a (columns, rows) array."""

    column: Column
    declared: bool = False  # by C(...)
    contrast: Any = None

    @property
    def missing(self) -> np.ndarray:
        return np.asarray(np.atleast_2d(self.column.missing).any(axis=0))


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
        levels = levels.set_categories(pd.Index(wanted, dtype=object))
    return FactorValue(Column("category", levels), True, result.contrast)


class Evaluator:
    """A frame and a scope from which factors are evaluated; each column is cleaned once."""

    def __init__(self, frame: Frame, scope: Mapping[str, Any]) -> None:
        self.frame, self.scope = frame, scope
        self._clean: dict[str, Column] = {}

    def column(self, name: str, rows: np.ndarray) -> Column:
        if name not in self._clean:
            self._clean[name] = clean(self.frame.series(name), name)
        return self._clean[name].take(rows)

    def inputs(self, factor: Factor, rows: np.ndarray) -> list[Column]:
        return [self.column(name, rows) for name in factor.columns]

    def complete(self, factor: Factor, rows: np.ndarray) -> np.ndarray:
        return complete_rows(factor, self.inputs(factor, rows))

    def learn(
        self, factor: Factor, rows: np.ndarray
    ) -> tuple[Expression, FactorValue] | np.ndarray:
        """Evaluate a factor on complete rows, or return a mask of those where it is undefined."""
        if not factor.code:
            return Expression(factor, {}, {}), FactorValue(self.column(factor.columns[0], rows))
        blank = Expression(factor, capture(factor, self.frame, self.scope), {})
        expression = blank.learn(self.inputs(factor, rows))
        if isinstance(expression, np.ndarray):
            return expression
        value = self.apply(expression, rows)
        if value.missing.any():
            return value.missing
        return replace(expression, rowwise=self._is_rowwise(expression, value, rows)), value

    def _is_rowwise(self, expression: Expression, value: FactorValue, rows: np.ndarray) -> bool:
        """Say whether some rows alone get the values they had among all, unlike x - x.mean()."""
        first = self.column(expression.factor.columns[0], rows)
        order = np.argsort(first.values) if first.kind == "number" else np.arange(len(rows))
        some = np.sort(order[len(rows) // 8 : 3 * len(rows) // 8 + 1])  # off-centre, no extremes
        try:
            alone = np.asarray(self.apply(expression, rows[some]).column.values)
        except InputError:
            return False
        among = np.asarray(value.column.values)[..., some]
        if alone.shape == among.shape and alone.dtype.kind == among.dtype.kind == "f":
            return bool(
                np.allclose(alone, among, rtol=1e-9, atol=1e-12 * np.ptp(np.nan_to_num(among)))
            )
        return np.array_equal(alone, among)

    def apply(self, expression: Expression, rows: np.ndarray) -> FactorValue:
        factor = expression.factor
        inputs = self.inputs(factor, rows)
        if not factor.code:
            return FactorValue(inputs[0])
        return to_value(expression.evaluate(inputs), factor.label, len(rows))
