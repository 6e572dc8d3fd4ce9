"""Evaluating a factor's Python code through patsy, and keeping what it learns as data."""

import ast
import builtins
import importlib
import inspect
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins
from patsy import EvalEnvironment, EvalFactor, PatsyError

from pseudolik.data.dtypes import Column, text_as_numbers
from pseudolik.data.frames import Frame
from pseudolik.formula.factors import PLACEHOLDER, Factor, placeholder
from pseudolik.messages import InputError, show

_HANDLES_MISSING = re.compile(r"\b(fillna|isna|isnull|notna|notnull|isnan|nan_to_num)\(")
_WANTS_TEXT = re.compile(r"""["']|\.str\b|\.map\(|^C\(_column0_[,)]""")


@dataclass(frozen=True)
class Imported:
    """A module, or one of NumPy's functions, held by name so that it can be stored."""

    module: str
    attribute: str | None = None

    def get(self) -> Any:
        module = importlib.import_module(self.module)
        return module if self.attribute is None else getattr(module, self.attribute)


class _Undefined(Exception):
    """Rows on which a transform's input is not a number; one would spoil its whole state."""

    def __init__(self, rows: np.ndarray) -> None:
        self.rows = rows


def free_names(code: str) -> list[str]:
    """Return the names that `code` takes from outside itself, columns aside."""
    nodes = list(ast.walk(ast.parse(code, mode="eval")))
    names = [node for node in nodes if isinstance(node, ast.Name)]
    bound = {node.id for node in names if isinstance(node.ctx, ast.Store)}
    bound |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    return sorted({n.id for n in names if not PLACEHOLDER.fullmatch(n.id)} - bound)


def capture(factor: Factor, frame: Frame, scope: Mapping[str, Any]) -> dict[str, Any]:
    """Take from the user's scope the functions and constants, but never the data, of a factor."""
    namespace: dict[str, Any] = {}
    strays = []
    for name in free_names(factor.code):
        value: Any = scope.get(name)
        if name in patsy.builtins.__all__ and (
            not callable(value) or value is getattr(patsy.builtins, name)
        ):
            continue
        if inspect.ismodule(value):
            namespace[name] = Imported(value.__name__)
        elif isinstance(value, np.ufunc) and vars(np).get(own := value.__name__) is value:
            namespace[name] = Imported("numpy", own)
        elif name in scope:
            namespace[name] = value
            if _holds_rows(value, len(frame)):
                raise InputError(
                    f"there is no column {show(name)} for the term {show(factor.label)}. A "
                    "variable has that name, but formulas take data only from the frame: add it."
                )
            strays += [] if callable(value) else [name]
        elif name == "np":
            namespace[name] = Imported("numpy")
        elif re.search(rf"\b{name}\(", factor.code) and not hasattr(builtins, name):
            hint = f"Write np.{name}" if hasattr(np, name) else "Define or import it first"
            hint = "Write C(...)" if name == "factor" else hint
            raise InputError(f"the term {show(factor.label)} calls an unknown {name}(). {hint}.")
        elif not hasattr(builtins, name):
            frame.require(name, f"the term {show(factor.label)}")
    if not factor.columns:
        for name in strays:
            frame.require(name, f"the term {show(factor.label)}")
        raise InputError(f"the term {show(factor.label)} uses no column. Check its spelling.")
    return namespace


def _holds_rows(value: Any, count: int) -> bool:
    arrays = np.ndarray | pd.Series | pd.DataFrame | list | tuple
    return isinstance(value, arrays) and getattr(value, "ndim", 1) > 0 and len(value) == count


def complete_rows(factor: Factor, columns: list[Column]) -> np.ndarray:
    """Mark the rows a factor can use: NaN > 0 is false, so missing inputs must not reach it."""
    missing = np.any([column.missing for column in columns], axis=0)
    return ~missing | bool(_HANDLES_MISSING.search(factor.code))


@dataclass(frozen=True)
class Expression:
    """A factor with what it needs from its scope and what its transforms have learnt."""

    factor: Factor
    namespace: dict[str, Any]
    state: dict[str, dict[str, Any]]
    rowwise: bool = True  # a row's value does not depend on the other rows

    def learn(self, columns: list[Column]) -> "Expression | np.ndarray":
        """Fit the stateful transforms, or return a mask of the rows on which they cannot be."""
        try:
            return self._run(self._memorize, columns)
        except _Undefined as undefined:
            return undefined.rows

    def evaluate(self, columns: list[Column]) -> Any:
        return self._run(self._apply, columns)

    def _run(self, action: Callable[..., Any], columns: list[Column]) -> Any:
        factor = self.factor
        if not _WANTS_TEXT.search(factor.code):
            pairs = zip(columns, factor.columns, strict=True)
            columns = [text_as_numbers(column, name) or column for column, name in pairs]
        data = {placeholder(i): column.series() for i, column in enumerate(columns)}
        scope = {k: v.get() if isinstance(v, Imported) else v for k, v in self.namespace.items()}
        try:
            evaluator, state = EvalFactor(factor.code), dict[str, Any]()
            passes = evaluator.memorize_passes_needed(state, EvalEnvironment([scope]))
            with np.errstate(all="ignore"):
                return action(evaluator, state, passes, data)
        except Exception as error:  # the user's code can raise anything
            cause = error.__cause__ or error if isinstance(error, PatsyError) else error
            if isinstance(cause, _Undefined):
                raise cause from None
            reason = getattr(cause, "message", None) or f"{type(cause).__name__}: {cause}"
            fix = "Check the term and the types of its columns"
            if "outermost knots" in reason:
                fix = "Give bs() a lower_bound and upper_bound that cover the new values"
            raise InputError(
                f"the term {show(factor.label)} could not be evaluated ({reason}). {fix}."
            ) from cause

    def _memorize(self, evaluator: Any, state: Any, passes: int, data: Any) -> "Expression":
        for transform in state["transforms"].values():
            transform.memorize_chunk = _guarded(transform.memorize_chunk)
        for number in range(passes):
            evaluator.memorize_chunk(state, number, data)
            evaluator.memorize_finish(state, number)
        learnt = {
            name: {k: _narrow(v) for k, v in vars(transform).items() if k != "memorize_chunk"}
            for name, transform in state["transforms"].items()
        }
        return replace(self, state=learnt)

    def _apply(self, evaluator: Any, state: Any, passes: int, data: Any) -> Any:
        for name, transform in state["transforms"].items():
            vars(transform).update(self.state[name])
        return evaluator.eval(state, data)


def _guarded(memorize: Callable[..., None]) -> Callable[..., None]:
    def checked(*args: Any, **kwargs: Any) -> None:
        first = np.asarray(args[0]) if args else np.zeros(0)
        if first.dtype.kind == "f" and first.ndim:
            if np.isinf(first).any():
                raise ValueError("its argument is infinite in some rows")
            if np.isnan(first).any():
                raise _Undefined(np.isnan(first).reshape(len(first), -1).sum(axis=1) > 0)
        memorize(*args, **kwargs)

    return checked


def _narrow(value: Any) -> Any:
    """patsy accumulates in long doubles, which no file format carries between machines."""
    wide = isinstance(value, np.ndarray | np.generic) and value.dtype == np.longdouble
    return np.asarray(value, dtype=float) if wide else value
