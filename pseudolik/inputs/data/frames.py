"""Read-only access to a user's table, whatever library it comes from."""

import re
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pseudolik.base.messages import InputError, show, suggest
from pseudolik.inputs.data.bulk import Bulk
from pseudolik.inputs.data.tables import as_name, positions_of, to_pandas
from pseudolik.inputs.data.wide import Wide, is_indexed, stored

_AT_ONCE = 64  # columns


class Frame:
    """A table whose columns are addressed by their names as text."""

    def __init__(self, data: Any) -> None:
        self._wide = data if isinstance(data, Wide) else None
        self.data = to_pandas(data) if self._wide is None else self._wide.frame
        self.index = self.data.index
        self.has_index = is_indexed(data)  # or else its labels are mere positions
        self.names = [as_name(name) for name in self.data.columns.tolist()]
        self.names += [] if self._wide is None else self._wide.names
        self.position = positions_of(self.names)

    @property
    def table(self) -> Any:
        """What makes this frame again."""
        return self.data if self._wide is None else self._wide

    @cached_property
    def bulk(self) -> Bulk:
        matrix = None if self._wide is None else stored(self._wide)
        return Bulk(self.data, self.names, self.position, matrix)

    def __len__(self) -> int:
        return len(self.data)

    def __contains__(self, name: object) -> bool:
        return name in self.position

    def take(self, rows: np.ndarray) -> "Frame":
        return Frame(self.table.iloc[rows])

    def require(self, name: str, role: str = "") -> None:
        if name not in self.position:
            role = f" for {role}" if role else ""
            raise InputError(f"there is no column {show(name)}{role}. {self._advice(name)}")

    def _advice(self, name: str) -> str:
        """Guess why a column is missing: it is in the index, the file was misread, or a slip."""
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
        # A name that needs backticks and has arrived whole had them, or came from no formula.
        is_cut = name.isidentifier() and advice.startswith("Did")
        needs_quotes = is_cut and not advice[14:-2].isidentifier()
        return advice + (" In a formula, put such a name in `backticks`." if needs_quotes else "")

    def series(self, name: str) -> pd.Series:
        self.require(name)
        if self.position[name] >= self.data.shape[1]:
            return pd.Series(self.bulk.matrix_column(name), self.index, name=name)
        return self.data.iloc[:, self.position[name]]

    def prefetch(self, names: Iterable[str]) -> None:
        """Prepare for `series` of each, where reading them one by one would be slow."""
        if self._wide is not None:
            self.bulk.prefetch([name for name in names if name in self])

    def has_values(self, rows: np.ndarray) -> np.ndarray:
        """Mark the rows that are not wholly empty."""
        has_value = np.full(len(rows), self._wide is not None)
        for low in range(0, self.data.shape[1], _AT_ONCE):
            if not has_value.all():
                present = self.data.iloc[:, low : low + _AT_ONCE].notna().to_numpy()
                has_value |= present[rows].any(axis=1)
        return has_value

    def labels(self, name: Any, role: str) -> pd.Series:
        """Return a column or a level of the index."""
        if not isinstance(name, str | int | np.integer):
            raise InputError(f"{role} must be the name of a column, not a {type(name).__name__}.")
        if str(name) not in self and name in self.index.names:
            return pd.Series(self.index.get_level_values(name))
        self.require(str(name), role)
        return self.series(str(name))
