"""Read-only access to a user's table, whatever library it comes from."""

import re
from collections import Counter
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pseudolik.messages import InputError, show, suggest

_BULK_ELEMENTS = 1 << 20


def is_frame(value: Any) -> bool:
    return isinstance(value, Mapping) or hasattr(type(value), "columns")


def _from_polars(series: Any) -> Any:
    if type(series.dtype).__name__ == "Enum":
        return pd.Categorical(series.to_list(), series.dtype.categories.to_list(), ordered=True)
    return series.to_numpy() if series.dtype.is_numeric() else pd.Series(series.to_list())


def _to_pandas(data: Any) -> pd.DataFrame:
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
        found = ", ".join(f"{show(key)} has shape {shape}" for shape, key in shapes.items())
        raise InputError(f"the columns must be flat and of one length, but {found}.") from error


def _text(name: Any) -> str:
    if isinstance(name, tuple):
        return "_".join(str(part) for part in name if part != "")
    return str(name)


class Frame:
    """A table whose columns are addressed by their names as text."""

    def __init__(self, data: Any) -> None:
        self.data = _to_pandas(data)
        self.index = self.data.index
        self.names = [_text(name) for name in self.data.columns.tolist()]
        self.position = {name: position for position, name in enumerate(self.names)}
        if len(self.position) < len(self.names):
            name, count = Counter(self.names).most_common(1)[0]
            raise InputError(
                f"{count} columns are named {show(name)}. Rename or drop the duplicates."
            )

    def __len__(self) -> int:
        return len(self.data)

    def __contains__(self, name: object) -> bool:
        return name in self.position

    def take(self, rows: np.ndarray) -> "Frame":
        return Frame(self.data.iloc[rows])

    def require(self, name: str, role: str = "") -> None:
        if name not in self.position:
            role = f" for {role}" if role else ""
            raise InputError(f"there is no column {show(name)}{role}. {self._advice(name)}")

    def _advice(self, name: str) -> str:
        if name in self.index.names:
            return "It is in the index: call reset_index() on the frame."
        for other in self.names[:3]:
            separator = re.search(r"[;\t|,]", other)
            if separator and len(self.names) < 4:
                return (
                    f"The column {show(other)} looks like a whole line of a file: read it with "
                    f"sep={separator[0]!r}, and skiprows= if a title stands above the header."
                )
        if 2 * sum(other.startswith("Unnamed: ") for other in self.names) >= len(self.names) > 0:
            return "Most columns have no name: if the file starts with a title, use skiprows=."
        advice = suggest(name, self.names)
        odd = advice.startswith("Did") and not advice[14:-2].isidentifier()
        return advice + (" In a formula, put such a name in `backticks`." if odd else "")

    def series(self, name: str) -> pd.Series:
        self.require(name)
        return self.data.iloc[:, self.position[name]]

    def labels(self, name: Any, role: str) -> pd.Series:
        """Return a column or a level of the index."""
        if not isinstance(name, str | int | np.integer):
            raise InputError(f"{role} must be the name of a column, not a {type(name).__name__}.")
        if str(name) not in self and name in self.index.names:
            return pd.Series(self.index.get_level_values(name))
        self.require(str(name), role)
        return self.series(str(name))

    @cached_property
    def plain(self) -> set[str]:
        """The columns that hold NumPy numbers, and so can be read in bulk."""
        dtypes = zip(self.names, self.data.dtypes.tolist(), strict=True)
        return {
            name for name, dtype in dtypes if isinstance(dtype, np.dtype) and dtype.kind in "fiu"
        }

    def read_plain(self, names: list[str], rows: np.ndarray, out: np.ndarray) -> None:
        """Copy such columns, at the positions `rows`, to a (columns, rows) array."""
        positions = np.array([self.position[name] for name in names], dtype=int)
        step = max(1, _BULK_ELEMENTS // max(len(self), len(rows), 1))
        whole = np.array_equal(rows, np.arange(len(self)))
        for low in range(0, len(names), step):
            part: Any = positions[low : low + step]
            if np.all(np.diff(part) == 1):
                part = slice(part[0], part[-1] + 1)
            block = self.data.iloc[:, part].to_numpy(dtype=float).T
            out[low : low + len(block)] = block if whole else block[:, rows]
