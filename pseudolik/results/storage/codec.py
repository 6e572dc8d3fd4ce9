"""A record as JSON and arrays. Decoding builds only the classes in the schema."""

import dataclasses
import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pseudolik.base.messages import InputError, show
from pseudolik.inputs.data.dtypes import native
from pseudolik.inputs.formula.expressions import Expression
from pseudolik.inputs.formula.factors import Factor
from pseudolik.inputs.formula.safety import External
from pseudolik.likelihoods.family import Family
from pseudolik.likelihoods.registry import describe, restore
from pseudolik.results.storage.schema import KINDS, TAGS


def encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """Return JSON for `value`, appending its arrays to `arrays`; an object is {tag: content}."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Factor):
        return {"factor": [value.label, value.code, list(value.columns)]}
    if isinstance(value, list | tuple | range):
        items = [encode(item, arrays) for item in value]
        return {"tuple": items} if isinstance(value, tuple) else items
    if isinstance(value, dict):
        return {"dict": [[encode(k, arrays), encode(v, arrays)] for k, v in value.items()]}
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if isinstance(value, pd.Index):
        levels = [_level(value.get_level_values(n)) for n in range(value.nlevels)]
        return {"index": encode(levels, arrays)}
    if isinstance(value, Family):
        return {"family": describe(value)}
    if isinstance(value, External):
        return {"external": None}
    if isinstance(value, Expression):
        value = _storable(value)
    if tag := TAGS.get(type(value)):
        return {tag: {k: encode(v, arrays) for k, v in KINDS[tag].take_apart(value).items()}}
    raise TypeError(f"a {type(value).__name__} is not data")


def _is_data(value: Any) -> bool:
    try:
        encode(value, [])
    except TypeError:
        return False
    return True


def _storable(expression: Expression) -> Expression:
    if not _is_data(expression.state):
        raise InputError(
            f"The transform in {show(expression.factor.label)} keeps more than numbers and text, "
            "so it cannot be stored as data. Use pickle for this fit."
        )
    namespace = {k: v if _is_data(v) else External() for k, v in expression.namespace.items()}
    return dataclasses.replace(expression, namespace=namespace)


def _level(index: pd.Index) -> dict[str, Any]:
    """Describe one level of an index; labels of any other type are kept as text."""
    level: dict[str, Any] = {"name": None if index.name is None else native(index.name)}
    if isinstance(index, pd.PeriodIndex):
        return level | {"values": index.asi8, "period": str(index.dtype)}
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        return level | {"values": index.tz_convert(None).to_numpy(), "zone": str(index.tz)}
    values = index.to_numpy()
    if values.dtype.hasobject:
        values = [value if _is_data(value) else str(value) for value in values]
    return level | {"values": values}


def _index(levels: list[dict[str, Any]]) -> pd.Index:
    indexes = []
    for level in levels:
        index = pd.Index(level["values"], tupleize_cols=False)
        if "period" in level:
            dtype = pd.PeriodDtype(level["period"])
            index = pd.Index(pd.arrays.PeriodArray(level["values"], dtype))
        if "zone" in level:
            index = index.tz_localize("UTC")
            with suppress(KeyError, ValueError):  # a zone with no portable name stays in UTC
                index = index.tz_convert(level["zone"])
        indexes.append(index.rename(level["name"]))
    return indexes[0] if len(indexes) == 1 else pd.MultiIndex.from_arrays(indexes)


def decode(
    data: Any, array: Callable[[int], np.ndarray], vet: Callable[[Expression], Expression]
) -> Any:
    """Invert `encode`, passing every expression through `vet`."""
    if isinstance(data, list):
        return [decode(item, array, vet) for item in data]
    if not isinstance(data, dict):
        return data
    ((tag, content),) = data.items()
    if tag in KINDS:
        value = KINDS[tag].put_together({k: decode(v, array, vet) for k, v in content.items()})
        return vet(value) if isinstance(value, Expression) else value
    if tag == "family":
        return restore(content)
    builders: dict[str, Callable[[Any], Any]] = {
        "float": float,
        "tuple": tuple,
        "dict": dict,
        "array": array,
        "values": np.array,  # an array that a migration made
        "index": _index,
        "factor": lambda parts: Factor(str(parts[0]), str(parts[1]), tuple(map(str, parts[2]))),
        "external": lambda _: External(),
    }
    return builders[tag](decode(content, array, vet))
