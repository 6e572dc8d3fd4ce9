"""Evaluating a factor's Python code through patsy, and keeping what it learns as data."""

import ast
import builtins
import importlib
import inspect
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins
from patsy import EvalEnvironment, EvalFactor, PatsyError

from pseudolik.base.messages import InputError, TooFewRows, show
from pseudolik.inputs.data.dtypes import Column, text_as_numbers
from pseudolik.inputs.data.frames import Frame
from pseudolik.inputs.formula.factors import PLACEHOLDER, Factor, placeholder
from pseudolik.inputs.formula.transforms import extrapolating, poly, skipping_gaps

_WRAPPED = ("memorize_chunk", "transform")
_AS_IN_NUMPY = ("where", "clip", "mean", "median", "std", "quantile", "digitize")
_FROM_R = {  # by function, what to do here
    "factor": "Write C(...)",
    "ordered": "Write C(..., levels=[...])",
    "relevel": "Write C(..., Treatment('level'))",
    "cluster": "Remove it, and pass that column's name as subject=",
    "frailty": "There are no random effects. Remove it, and pass that column's name as subject=",
    "tt": "Split the follow-up into rows, and write Surv(start, stop, event) ~ z + z:f(start)",
    **dict.fromkeys(["ns", "pspline", "rcs", "s"], "Write cr(x, df=4, constraints='center')"),
}
_WANTS_TEXT = re.compile(r"""["']|\.str\b|\.map\(|^C\(_column0_[,)]""")


@dataclass(frozen=True)
class Imported:
    """A module, or one of NumPy's functions, held by name so that it can be stored."""

    module: str
    attribute: str | None = None

    def get(self) -> Any:
        module = importlib.import_module(self.module)
        return module if self.attribute is None else getattr(module, self.attribute)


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
    constants = []
    for name in free_names(factor.code):
        value: Any = scope.get(name)
        is_builtin = name in patsy.builtins.__all__ or name == "poly"
        if is_builtin and (not callable(value) or value is getattr(patsy.builtins, name, np.poly)):
            continue
        if inspect.ismodule(value):
            namespace[name] = Imported(value.__name__)
        elif isinstance(value, np.ufunc) and vars(np).get(function_name := value.__name__) is value:
            namespace[name] = Imported("numpy", function_name)
        elif name in scope:
            namespace[name] = value
            if _holds_rows(value, len(frame)):
                raise InputError(
                    f"there is no column {show(name)} for the term {show(factor.label)}. A "
                    "variable has that name, but formulas take data only from the frame: add it."
                )
            constants += [] if callable(value) else [name]
        elif name == "np":
            namespace[name] = Imported("numpy")
        elif re.search(rf"\b{name}\(", factor.code) and not hasattr(builtins, name):
            in_numpy = isinstance(getattr(np, name, None), np.ufunc) or name in _AS_IN_NUMPY
            hint = f"Write np.{name}" if in_numpy else "Define or import it first"
            hint = _FROM_R.get(name, hint)
            raise InputError(f"the term {show(factor.label)} calls an unknown {name}(). {hint}.")
        elif not hasattr(builtins, name):
            frame.require(name, f"the term {show(factor.label)}")
    if not factor.columns:
        for name in constants:
            frame.require(name, f"the term {show(factor.label)}")
        raise InputError(f"the term {show(factor.label)} uses no column. Check its spelling.")
    return namespace


def _holds_rows(value: Any, count: int) -> bool:
    arrays = np.ndarray | pd.Series | pd.DataFrame | list | tuple
    return isinstance(value, arrays) and getattr(value, "ndim", 1) > 0 and len(value) == count


@dataclass(frozen=True)
class Expression:
    """A factor with what it needs from its scope and what its transforms have learnt."""

    factor: Factor
    namespace: dict[str, Any]
    state: dict[str, dict[str, Any]]
    rowwise: bool = True  # a row's value does not depend on the other rows
    dtypes: tuple[str | None, ...] | None = None  # of the numeric columns; None for all floats
    every_row: bool = False  # it also sees the rows where an input is missing

    def inputs(self, columns: list[Column]) -> list[Column]:
        """Read numbers from text, unless the code works on text."""
        if _WANTS_TEXT.search(self.factor.code):
            return columns
        pairs = zip(columns, self.factor.columns, strict=True)
        return [text_as_numbers(column, name) or column for column, name in pairs]

    def learn(self, columns: list[Column]) -> "Expression":
        """Fit the stateful transforms."""
        return self._run(self._memorize, columns)

    def evaluate(self, columns: list[Column], n_outside: list[int] | None = None) -> Any:
        """Return the code's value. Splines extrapolate if given `n_outside` to count rows in."""
        return self._run(partial(self._apply, n_outside), columns)

    def _run(self, action: Callable[..., Any], columns: list[Column]) -> Any:
        """Call `action` with patsy's evaluator, and put any failure in the user's terms."""
        factor = self.factor
        dtypes = self.dtypes or (None,) * len(columns)
        pairs = enumerate(zip(self.inputs(columns), dtypes, strict=True))
        data = {placeholder(i): column.series(dtype) for i, (column, dtype) in pairs}
        scope = {k: v.get() if isinstance(v, Imported) else v for k, v in self.namespace.items()}
        try:
            evaluator = EvalFactor(factor.code)
            state = dict[str, Any]()
            environment = EvalEnvironment([scope, {"poly": poly}])
            passes = evaluator.memorize_passes_needed(state, environment)
            with np.errstate(all="ignore"):
                return action(evaluator, state, passes, data)
        except Exception as error:  # the user's code can raise anything
            cause = error.__cause__ or error if isinstance(error, PatsyError) else error
            reason = getattr(cause, "message", None) or f"{type(cause).__name__}: {cause}"
            reason = PLACEHOLDER.sub(lambda match: factor.columns[int(match[1])], reason)
            fix = "Check the term and the types of its columns"
            if "outermost knots" in reason:
                reason, fix = "values lie beyond its bounds", "Widen lower_bound and upper_bound"
            raise TooFewRows(
                f"the term {show(factor.label)} could not be evaluated ({reason}). {fix}.",
                f"the term {show(factor.label)} cannot be evaluated",
            ) from cause

    def _memorize(self, evaluator: Any, state: Any, passes: int, data: Any) -> "Expression":
        for transform in state["transforms"].values():
            transform.memorize_chunk = skipping_gaps(transform.memorize_chunk)
            transform.transform = skipping_gaps(transform.transform)
        for number in range(passes):
            evaluator.memorize_chunk(state, number, data)
            evaluator.memorize_finish(state, number)
        learnt = {
            name: {k: _narrow(v) for k, v in vars(transform).items() if k not in _WRAPPED}
            for name, transform in state["transforms"].items()
        }
        return replace(self, state=learnt)

    def _apply(
        self, n_outside: list[int] | None, evaluator: Any, state: Any, passes: int, data: Any
    ) -> Any:
        for name, transform in state["transforms"].items():
            vars(transform).update(self.state[name])
            method = (
                transform.transform if n_outside is None else extrapolating(transform, n_outside)
            )
            transform.transform = skipping_gaps(method)
        return evaluator.eval(state, data)


def _narrow(value: Any) -> Any:
    """patsy accumulates in long doubles, which no file format carries between machines."""
    wide = isinstance(value, np.ndarray | np.generic) and value.dtype == np.longdouble
    return np.asarray(value, dtype=float) if wide else value
