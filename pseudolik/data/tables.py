"""Other libraries' tables as pandas frames."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pseudolik.messages import InputError, show


def is_frame(value: Any) -> bool:
    return isinstance(value, Mapping) or hasattr(type(value), "columns")


def _from_polars(series: Any) -> Any:
    if type(series.dtype).__name__ == "Enum":
        return pd.Categorical(series.to_list(), series.dtype.categories.to_list(), ordered=True)
    return series.to_numpy() if series.dtype.is_numeric() else pd.Series(series.to_list())


def refuse_anndata(value: Any) -> None:
    if hasattr(type(value), "obs") and hasattr(type(value), "var_names"):
        raise InputError(
            "an AnnData goes in as three parts: pseudolik.wide(adata.obs, adata.X, "
            "adata.var_names)."
        )


def to_pandas(data: Any) -> pd.DataFrame:
    """Return a pandas, polars or Arrow table, a record array or a dict of arrays as a frame."""
    refuse_anndata(data)
    if isinstance(data, pd.DataFrame):
        return data
    if type(data).__module__.startswith("polars") and hasattr(data, "get_columns"):
        return pd.DataFrame({series.name: _from_polars(series) for series in data.get_columns()})
    if hasattr(data, "to_pandas") and is_frame(data):
        return data.to_pandas()
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    if not isinstance(data, Mapping):
        raise InputError(
            f"the data have type {type(data).__name__}. Pass a pandas or polars DataFrame, or a "
            "dict of arrays, with named columns."
        )
    try:
        one_row = all(np.isscalar(value) for value in data.values())
        return pd.DataFrame([dict(data)] if data and one_row else dict(data))
    except (ValueError, TypeError) as error:
        shapes = {np.shape(np.asarray(value, dtype=object)): key for key, value in data.items()}
        described = ", ".join(f"{show(key)} has shape {shape}" for shape, key in shapes.items())
        raise InputError(f"the columns must be flat and of one length, but {described}.") from error


def as_name(name: Any) -> str:
    if isinstance(name, tuple):
        return "_".join(str(part) for part in name if part != "")
    return str(name)


def positions_of(names: list[str]) -> dict[str, int]:
    positions = dict(zip(names, range(len(names)), strict=True))
    if len(positions) < len(names):
        name, count = Counter(names).most_common(1)[0]
        raise InputError(f"{count} columns are named {show(name)}. Rename or drop the duplicates.")
    return positions
