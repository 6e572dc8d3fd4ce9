"""The names that a factor's code takes from the user's scope, such as `np` or a cut-off.

They are captured when the model is built, so that new rows meet the same functions and constants.
Data are never captured: they must come from the frame, or new rows would be given the old values.
"""

import ast
import builtins
import importlib
import inspect
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from pseudolik.base.messages import InputError, show
from pseudolik.inputs.data.frames import Frame
from pseudolik.inputs.formula.factors import PLACEHOLDER, Factor

# Beside its ufuncs, NumPy has these functions that users call without `np.`.
_ALSO_IN_NUMPY = ("where", "clip", "mean", "median", "std", "quantile", "digitize")
_ADVICE_FOR_R_FUNCTIONS = {
    "factor": "Write C(...)",
    "ordered": "Write C(..., levels=[...])",
    "relevel": "Write C(..., Treatment('level'))",
    "cluster": "Remove it, and pass that column's name as subject=",
    "frailty": "There are no random effects. Remove it, and pass that column's name as subject=",
    "tt": "Split the follow-up into rows, and write Surv(start, stop, event) ~ z + z:f(start)",
    **dict.fromkeys(["ns", "pspline", "rcs", "s"], "Write cr(x, df=4, constraints='center')"),
}


@dataclass(frozen=True)
class Imported:
    """A module, or one of NumPy's functions, kept as its name so that it can be saved."""

    module: str
    attribute: str | None = None

    def get(self) -> Any:
        module = importlib.import_module(self.module)
        return module if self.attribute is None else getattr(module, self.attribute)


def capture(factor: Factor, frame: Frame, scope: Mapping[str, Any]) -> dict[str, Any]:
    """Return, by name, the modules, functions and constants that a factor takes from `scope`."""
    namespace: dict[str, Any] = {}
    for name in _free_names(factor.code):
        if _is_formula_function(name, scope.get(name)):
            continue
        if name in scope:
            _refuse_data(name, scope[name], factor, len(frame))
            namespace[name] = _by_name_if_possible(scope[name])
        elif name == "np":
            namespace[name] = Imported("numpy")
        elif not hasattr(builtins, name):
            _refuse_unknown_function(name, factor)
            frame.require(name, f"the term {show(factor.label)}")
    if not factor.columns:
        # A constant here is most likely a misspelt column that a variable happens to be named as.
        for name, value in namespace.items():
            if not (isinstance(value, Imported) or callable(value)):
                frame.require(name, f"the term {show(factor.label)}")
        raise InputError(f"the term {show(factor.label)} uses no column. Check its spelling.")
    return namespace


def resolved(namespace: Mapping[str, Any]) -> dict[str, Any]:
    """Return a captured namespace with the objects themselves in place of the `Imported`."""
    return {
        name: value.get() if isinstance(value, Imported) else value
        for name, value in namespace.items()
    }


def _free_names(code: str) -> list[str]:
    """Return the names in `code` that are neither columns nor its own loop or lambda variables."""
    nodes = list(ast.walk(ast.parse(code, mode="eval")))
    names = [node for node in nodes if isinstance(node, ast.Name)]
    bound = {node.id for node in names if isinstance(node.ctx, ast.Store)}
    bound |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    return sorted({node.id for node in names if not PLACEHOLDER.fullmatch(node.id)} - bound)


def _is_formula_function(name: str, users_value: Any) -> bool:
    """Say whether a name means a function that every formula has, such as `C`, `bs` or `poly`.

    Only a function of the user's own replaces one. A variable that is called `C` does not, and nor
    does NumPy's unrelated `poly`, which `from numpy import *` brings.
    """
    if name == "poly":
        return not callable(users_value) or users_value is np.poly
    if name in patsy.builtins.__all__:
        return not callable(users_value) or users_value is getattr(patsy.builtins, name)
    return False


def _by_name_if_possible(value: Any) -> Any:
    if inspect.ismodule(value):
        return Imported(value.__name__)
    if isinstance(value, np.ufunc) and vars(np).get(name := value.__name__) is value:
        return Imported("numpy", name)
    return value


def _refuse_data(name: str, value: Any, factor: Factor, n_rows: int) -> None:
    """Refuse a variable that has a value for each row."""
    is_sequence = isinstance(value, np.ndarray | pd.Series | pd.DataFrame | list | tuple)
    if is_sequence and getattr(value, "ndim", 1) > 0 and len(value) == n_rows:
        raise InputError(
            f"there is no column {show(name)} for the term {show(factor.label)}. A "
            "variable has that name, but formulas take data only from the frame: add it."
        )


def _refuse_unknown_function(name: str, factor: Factor) -> None:
    """If the factor calls this undefined name, refuse it and say what to write."""
    if not re.search(rf"\b{name}\(", factor.code):
        return
    if name in _ADVICE_FOR_R_FUNCTIONS:
        advice = _ADVICE_FOR_R_FUNCTIONS[name]
    elif isinstance(getattr(np, name, None), np.ufunc) or name in _ALSO_IN_NUMPY:
        advice = f"Write np.{name}"
    else:
        advice = "Define or import it first"
    raise InputError(f"the term {show(factor.label)} calls an unknown {name}(). {advice}.")
