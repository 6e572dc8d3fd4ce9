"""Running a factor's Python code, such as `bs(age, df=4)`, through patsy.

Some functions in a formula are *stateful transforms*: `bs` learns its knots from the training rows,
and `center` its mean, and new rows must be given the same. patsy keeps that state in live objects,
which cannot be saved. So `Expression.learn` copies it out as plain data, and `Expression.evaluate`
puts it into fresh objects each time.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from patsy import EvalEnvironment, EvalFactor, PatsyError

from pseudolik.base.messages import TooFewRows, show
from pseudolik.inputs.data.dtypes import Column, text_as_numbers
from pseudolik.inputs.formula.factors import PLACEHOLDER, Factor, placeholder
from pseudolik.inputs.formula.namespace import resolved
from pseudolik.inputs.formula.transforms import Extrapolation, poly, skipping_gaps

# Code works on text if it has a string, uses `.str` or `.map`, or is C() of a bare column.
_WORKS_ON_TEXT = re.compile(r"""["']|\.str\b|\.map\(|^C\(_column0_[,)]""")


@dataclass(frozen=True)
class Expression:
    """A factor, with all that is needed to evaluate it on new rows as it was on the training rows.

    factor          The code, and the names of the columns that it reads.
    namespace       The functions and constants that `namespace.capture` took from the user.
    state           The attributes that each stateful transform has learnt, by patsy's name for it.
    rowwise         Whether a row's value depends on that row alone, unlike that of `x - x.mean()`.
    dtypes          The dtype in which the code sees each column, with None for one that is not
                    numeric. Until they are chosen the field is None, and numbers are floats.
    uses_row_order  Whether it depends on the order of the rows, as a lag does. It is then also
                    given the rows in which an input is missing, so that it counts them.
    """

    factor: Factor
    namespace: dict[str, Any]
    state: dict[str, dict[str, Any]]
    rowwise: bool = True
    dtypes: tuple[str | None, ...] | None = None
    uses_row_order: bool = False

    def inputs(self, columns: list[Column]) -> list[Column]:
        """Return the columns with text such as "1.5" as numbers, unless the code works on text."""
        if _WORKS_ON_TEXT.search(self.factor.code):
            return columns
        pairs = zip(columns, self.factor.columns, strict=True)
        return [text_as_numbers(column, name) or column for column, name in pairs]

    def learn(self, columns: list[Column]) -> "Expression":
        """Return a copy whose `state` is what the transforms learn from these training columns."""
        data, names = self._data(columns), resolved(self.namespace)
        with _running_users_code(self.factor):
            return replace(self, state=_PatsyCode(self.factor.code, names).learn(data))

    def evaluate(self, columns: list[Column], extrapolation: Extrapolation | None = None) -> Any:
        """Return the code's value. Without an `extrapolation`, a spline ends at its knots."""
        data, names = self._data(columns), resolved(self.namespace)
        with _running_users_code(self.factor):
            return _PatsyCode(self.factor.code, names).evaluate(data, self.state, extrapolation)

    def _data(self, columns: list[Column]) -> dict[str, Any]:
        """Return the columns as Series, under the placeholders that stand for them in the code."""
        dtypes = self.dtypes or (None,) * len(columns)
        pairs = zip(self.inputs(columns), dtypes, strict=True)
        return {placeholder(i): column.series(dtype) for i, (column, dtype) in enumerate(pairs)}


class _PatsyCode:
    """Code as patsy has parsed it, with a blank object for each transform. It serves one call."""

    def __init__(self, code: str, names: dict[str, Any]) -> None:
        self._factor = EvalFactor(code)
        self._parsed: dict[str, Any] = {}  # patsy fills this in.
        environment = EvalEnvironment([names, {"poly": poly}])
        # Nested transforms, as in bs(center(x)), take a pass each, from the inside out.
        self._n_passes = self._factor.memorize_passes_needed(self._parsed, environment)
        self._transforms: dict[str, Any] = self._parsed["transforms"]

    def learn(self, data: dict[str, Any]) -> dict[str, dict[str, Any]]:
        """Show the transforms the data, and return the attributes that each then has."""
        for transform in self._transforms.values():
            transform.memorize_chunk = skipping_gaps(transform.memorize_chunk)
            transform.transform = skipping_gaps(transform.transform)
        for number in range(self._n_passes):
            self._factor.memorize_chunk(self._parsed, number, data)
            self._factor.memorize_finish(self._parsed, number)
        return {name: _learnt_by(transform) for name, transform in self._transforms.items()}

    def evaluate(
        self,
        data: dict[str, Any],
        state: dict[str, dict[str, Any]],
        extrapolation: Extrapolation | None,
    ) -> Any:
        """Give the transforms the attributes that `learn` returned, and run the code."""
        for name, transform in self._transforms.items():
            vars(transform).update(state[name])
            if extrapolation is not None:
                transform.transform = extrapolation.extended(transform)
            transform.transform = skipping_gaps(transform.transform)
        return self._factor.eval(self._parsed, data)


def _learnt_by(transform: Any) -> dict[str, Any]:
    """Return a transform's attributes, without the two methods that `learn` has replaced."""
    return {
        name: _without_long_doubles(value)
        for name, value in vars(transform).items()
        if name not in ("memorize_chunk", "transform")
    }


def _without_long_doubles(value: Any) -> Any:
    """patsy accumulates in long doubles, which no file format carries between machines."""
    is_long = isinstance(value, np.ndarray | np.generic) and value.dtype == np.longdouble
    return np.asarray(value, dtype=float) if is_long else value


@contextmanager
def _running_users_code(factor: Factor) -> Iterator[None]:
    """Report any failure with the user's names for the term and its columns.

    NumPy's warnings are silenced, since the caller reports the rows whose value is not finite. The
    error is a `TooFewRows`, because a spline at a small site is one thing that fails here.
    """
    try:
        with np.errstate(all="ignore"):
            yield
    except Exception as error:  # The user's code can raise anything.
        cause = (error.__cause__ or error) if isinstance(error, PatsyError) else error
        reason = getattr(cause, "message", None) or f"{type(cause).__name__}: {cause}"
        reason = PLACEHOLDER.sub(lambda match: factor.columns[int(match[1])], reason)
        advice = "Check the term and the types of its columns"
        if "outermost knots" in reason:
            reason, advice = "values lie beyond its bounds", "Widen lower_bound and upper_bound"
        raise TooFewRows(
            f"the term {show(factor.label)} could not be evaluated ({reason}). {advice}.",
            f"the term {show(factor.label)} cannot be evaluated",
        ) from cause
