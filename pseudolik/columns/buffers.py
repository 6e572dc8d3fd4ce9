"""Dense copies of the few columns that a stage is working on, and when they are given up."""

from contextlib import suppress

import numpy as np

from pseudolik.columns.store import ColumnStore

_LARGE = 1 << 19  # A copy with fewer elements is not worth releasing.


def with_headroom(size: int) -> int:
    """Return a capacity that lets a set grow a little before it is copied again."""
    return size + size // 8 + 8


class ColumnBuffer:
    """Holds the last set of columns asked for, so that one which differs a little is quick."""

    def __init__(self, store: ColumnStore) -> None:
        self.store = store
        self.clear()

    def clear(self) -> None:
        self._columns = np.zeros(0, dtype=np.int64)
        self._x = np.empty((0, self.store.n_rows))

    @property
    def is_large(self) -> bool:
        """Whether it is large in itself, and holds over a quarter of the store."""
        return self._x.size > _LARGE and 4 * len(self._x) > self.store.n_columns

    def load(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the columns in some order, and their standardised (columns, rows) values.

        A set that only gains columns at its end keeps its order. Any other set may overwrite the
        values that earlier calls returned.
        """
        size = len(columns)
        loaded = self._columns
        if columns is loaded:
            return loaded, self._x[:size]
        if np.array_equal(columns[: len(loaded)], loaded):
            new = columns[len(loaded) :]
            loaded = columns
        else:  # The last of the columns that stay fill the holes of those that go.
            kept = np.isin(loaded, columns)
            count = int(kept.sum())
            new = columns[~np.isin(columns, loaded)]
            free_slots, last = np.flatnonzero(~kept[:count]), count + np.flatnonzero(kept[count:])
            loaded = loaded.copy()
            loaded[free_slots] = loaded[last]
            self._x[free_slots] = self._x[last]
            loaded = np.concatenate([loaded[:count], new])
        if size > len(self._x):
            self._grow(min(with_headroom(size), self.store.n_columns), kept=size - len(new))
        if len(new):
            self.store.gather(new, self._x[size - len(new) : size])
        self._columns = loaded
        return loaded, self._x[:size]

    def _grow(self, capacity: int, kept: int) -> None:
        """Grow in place, which spares a second copy, unless a caller still has a view."""
        if kept:
            with suppress(ValueError):  # NumPy refuses to move memory that a view refers to
                return self._x.resize((capacity, self.store.n_rows))
        old, self._x = self._x, np.empty((capacity, self.store.n_rows))
        self._x[:kept] = old[:kept]


class Workspace:
    """The buffers of one search, so that its stages do not all hold their copies at once."""

    def __init__(self) -> None:
        self._buffers: list[ColumnBuffer] = []

    def buffer(self, store: ColumnStore) -> ColumnBuffer:
        self._buffers.append(ColumnBuffer(store))
        return self._buffers[-1]

    def release(self, only_large: bool = False) -> None:
        """Empty the buffers, which refill when next used. Tall ones are slow to refill."""
        for buffer in self._buffers:
            if not only_large or (buffer.is_large and not buffer.store.tall):
                buffer.clear()
