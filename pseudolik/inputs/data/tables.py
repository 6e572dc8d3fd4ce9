"""Other libraries' tables as pandas frames."""

from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pseudolik.base.messages import InputError, show
from pseudolik.inputs.data.dtypes import Unreadable


def is_frame(value: Any) -> bool:
    return isinstance(value, Mapping) or hasattr(type(value), "columns")


def has_index(data: Any) -> bool:
    """Say whether a table has row labels, as polars and Arrow tables and plain arrays do not."""
    columns = data.values() if isinstance(data, Mapping) else [data]
    return any(isinstance(column, pd.DataFrame | pd.Series) for column in columns)


def _from_polars(series: Any) -> Any:
    kind = type(series.dtype).__name__
    if kind == "Enum":
        return pd.Categorical(series.to_list(), series.dtype.categories.to_list(), ordered=True)
    in_numpy = series.dtype.is_numeric() and "128" not in kind
    in_numpy |= kind == "Duration" or (kind == "Datetime" and series.dtype.time_zone is None)
    return series.to_numpy() if in_numpy else pd.Series(series.to_list())


def _converted(convert: Callable[[Any], Any], column: Any, dtype: Any) -> Any:
    """Convert a column. If that fails, it is an error only once a formula uses the column."""
    try:
        return convert(column)
    except KeyboardInterrupt:
        raise
    except BaseException:  # a panic in polars is no Exception
        return np.full(len(column), Unreadable(str(dtype)), dtype=object)


def _from_arrow(table: Any) -> pd.DataFrame:
    """Convert a whole table, which restores a pandas index, or else column by column."""
    try:
        return table.to_pandas()
    except Exception:  # pyarrow has its own errors, and passes on those of pandas and datetime
        if not hasattr(table, "column_names"):
            raise
    columns = (_converted(type(c).to_pandas, c, c.type) for c in table.columns)
    return pd.DataFrame(dict(enumerate(columns))).set_axis(table.column_names, axis=1)


def _with_rows_to_take(frame: pd.DataFrame) -> pd.DataFrame:
    """Turn Arrow columns whose rows Arrow cannot pick, such as string views, into objects."""

    def can_take(dtype: Any) -> bool:
        try:
            frame.iloc[:, dtypes.index(dtype)].array.take(np.arange(min(len(frame), 1)))
        except NotImplementedError:
            return False
        return True

    dtypes = frame.dtypes.tolist()
    stuck = {d for d in set(dtypes) if isinstance(d, pd.ArrowDtype) and not can_take(d)}
    if stuck:
        frame = frame.copy(deep=False)
        for position in (n for n, dtype in enumerate(dtypes) if dtype in stuck):
            arrow = frame.iloc[:, position].array.__arrow_array__()
            objects = _converted(
                lambda c: pd.Series(c.to_pylist(), dtype=object), arrow, arrow.type
            )
            frame.isetitem(position, np.asarray(objects))
    return frame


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
        return _with_rows_to_take(data)
    if type(data).__module__.startswith("polars") and hasattr(data, "get_columns"):
        return pd.DataFrame(
            {c.name: _converted(_from_polars, c, c.dtype) for c in data.get_columns()}
        )
    if hasattr(data, "to_pandas") and is_frame(data):
        return _from_arrow(data)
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
        return "_".join(str(level) for level in name if level != "")
    return str(name)


def positions_of(names: list[str]) -> dict[str, int]:
    positions = dict(zip(names, range(len(names)), strict=True))
    if len(positions) < len(names):
        name, count = Counter(names).most_common(1)[0]
        raise InputError(f"{count} columns are named {show(name)}. Rename or drop the duplicates.")
    return positions
