"""A fitted model's terms as a formula and a frame that plain patsy reads alike."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy

from pseudolik.base.linalg import SINGLE_PRECISION
from pseudolik.inputs.data.dtypes import clean, quoted
from pseudolik.inputs.data.levels import categorical
from pseudolik.inputs.data.sources import TableRows
from pseudolik.inputs.formula.contrasts import FactorCode, TermCode
from pseudolik.inputs.formula.expressions import Expression
from pseudolik.inputs.formula.factors import PLACEHOLDER, Factor, placeholder


def formula_and_frame(
    responses: Sequence[Expression], terms: Sequence[TermCode], rows: TableRows, exog: pd.DataFrame
) -> tuple[str, pd.DataFrame] | None:
    """Return them, or None unless patsy then gives exactly the columns of `exog`.

    It does not where it lacks a function, or would choose other contrasts or knots.
    """
    written = [
        ":".join(_written(code.expression.factor) for code in term.factors) for term in terms
    ]
    right = " + ".join(
        written if "Intercept" in exog and written else [str(int("Intercept" in exog)), *written]
    )
    frame = rows.frame.data.iloc[rows.positions].rename(columns=str)
    factors = [code for term in terms for code in term.factors]
    try:
        for name in {name for term in terms for name in term.variables}:
            frame[name] = _as_fitted(rows.column(name), [c for c in factors if c.label == name])
        with warnings.catch_warnings(action="ignore"):
            rebuilt = patsy.dmatrix(right, frame, patsy.EvalEnvironment([{"np": np}]))
    except Exception:  # patsy runs the user's code, on a table that may have changed since.
        return None
    sizes = np.abs(exog.to_numpy()).max(axis=0, initial=0.0)
    if rebuilt.shape != exog.shape or np.any(
        np.abs(rebuilt - exog.to_numpy()) > SINGLE_PRECISION * sizes
    ):
        return None
    return f"{' + '.join(_written(each.factor) for each in responses)} ~ {right}", frame


def _written(factor: Factor) -> str:
    def name(match: re.Match[str]) -> str:
        column = factor.columns[int(match[1])]
        return column if quoted(column) == column else f"Q({column!r})"

    return PLACEHOLDER.sub(name, factor.code or placeholder(0))


def _as_fitted(values: pd.Series, plain: Sequence[FactorCode]) -> Any:
    """Return text as a categorical, with the levels of its `plain` factor in the fit's order."""
    column = clean(values, str(values.name))
    if column.kind in ("text", "category") and plain and plain[0].levels:
        return pd.Categorical(categorical(column), list(plain[0].levels))
    return values.array
