"""The options of `margins` and `effects`, checked."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pseudolik.base.messages import InputError, check_flag, check_number, show
from pseudolik.design.predictors import as_list
from pseudolik.inference.prediction.requests import asked_times
from pseudolik.inputs.data.dtypes import native

_OWN_COLUMNS = {"experiment", "variable", "contrast", "class", "time", "estimate", "std_err"}
_OWN_COLUMNS |= {"pvalue", "ci_lower", "ci_upper", "df", "statistic"}


@dataclass(frozen=True)
class Request:
    kind: str  # "mean" for margins, or else the scale of the effects
    # By variable, the two values to compare or None for its usual contrasts. None is for all.
    variables: dict[str, list[Any] | None] | None
    at: dict[str, list[Any]]  # no values stand for all of a factor's levels
    by: list[str]
    data: Any
    times: np.ndarray | None
    experiment: Any
    alpha: float
    population: bool

    @classmethod
    def checked(cls, kind: str, variables: Any, arguments: Mapping[str, Any]) -> "Request":
        """Take the other `arguments` by the names that the methods give them."""
        at, times = arguments["at"], arguments["times"]
        are_names = isinstance(at, str | list | tuple) and all(
            isinstance(name, str) for name in as_list(at)
        )
        at = {name: [] for name in as_list(at)} if are_names else _values("at", at)
        by = as_list(arguments["by"])
        if isinstance(arguments["by"], pd.Series | np.ndarray | Mapping):
            raise InputError("by must be a column's name, or a list of them.")
        by = list(dict.fromkeys(map(str, by)))
        for name in (name for name in by if name in at):
            raise InputError(f"{show(name)} is in both at= and by=. Group by a copy of the column.")
        if kind == "link" and times is not None:
            raise InputError("A linear predictor is the same at all times. Leave out times=.")
        return cls(
            kind=kind,
            variables=_variables(variables),
            at=at,
            by=by,
            data=arguments["data"],
            times=None if times is None else asked_times(times),
            experiment=arguments["experiment"],
            alpha=check_number("alpha", arguments["alpha"], 0, 1),
            population=check_flag("population", arguments["population"]),
        )

    @property
    def n_settings(self) -> int:
        return math.prod(map(len, self.at.values()))

    @property
    def modifiers(self) -> list[str]:
        """The variables along which an effect is shown."""
        return [*(name for name, values in self.at.items() if len(values) > 1), *self.by]

    @staticmethod
    def column(variable: str) -> str:
        """Return its name in the table, which ends in _ where the table has such a column."""
        return f"{variable}_" if variable in _OWN_COLUMNS else variable


def _variables(given: Any) -> dict[str, list[Any] | None] | None:
    if given is None:
        return None
    pairs = dict(given) if isinstance(given, Mapping) else dict.fromkeys(as_list(given))
    if not pairs:
        raise InputError("variables names none. Leave it out for all of the model's.")
    values = _values("variables", {name: pair for name, pair in pairs.items() if pair is not None})
    for name in (name for name, pair in values.items() if len(pair) < 2):
        raise InputError(
            f"variables gives {show(name)} one value. Give the reference and then those to compare "
            f"with it, as in {{{show(name)}: (50, 60)}}."
        )
    return {str(name): values.get(str(name)) for name in pairs}


def _values(option: str, given: Any) -> dict[str, list[Any]]:
    """Return a dict of variables and their values, each as a list without repeats."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f"{option} must be a dict such as {{'age': [50, 60]}}, not {show(given)}.")
    read = {}
    for name, values in given.items():
        listed = [values] if isinstance(values, str) or not np.iterable(values) else list(values)
        if not listed or any(np.ndim(value) or pd.isna(value) for value in listed):
            raise InputError(
                f"{option} gives {show(name)} the values {show(values)}. Give one or a list, none "
                "of them missing."
            )
        read[str(name)] = list(dict.fromkeys(map(native, listed)))
    return read
