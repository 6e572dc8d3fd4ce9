"""Dense copies of the few columns that a stage is working on."""

import numpy as np

from pseudolik.columns.store import ColumnStore

_LARGE = 1 << 19


def with_headroom(size: int) -> int:
    """Return a capacity that lets a set grow a little before it is copied again."""
    return size + size // 8 + 8


class ColumnBuffer:
    """Holds the last set asked for, so that one which differs a little is quick to get."""

    def __init__(self, store: ColumnStore) -> None:
        self._store = store
        self.clear()

    def clear(self) -> None:
        self._columns, self._x = np.zeros(0, dtype=np.int64), np.empty((0, self._store.n_rows))

    @property
    def is_large(self) -> bool:
        return self._x.size > _LARGE and 4 * len(self._x) > self._store.n_columns

    def of(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the columns in some order, and their values, which the next call overwrites.

        A set that only gains columns at its end keeps its order.
        """
        size, held = len(columns), self._columns
        if np.array_equal(columns[: len(held)], held):
            held, new = columns, columns[len(held) :]
        else:
            stays = np.isin(held, columns)
            count, new = int(stays.sum()), columns[~np.isin(columns, held)]
            holes, last = np.flatnonzero(~stays[:count]), count + np.flatnonzero(stays[count:])
            held = held.copy()
            held[holes], self._x[holes] = held[last], self._x[last]
            held = np.concatenate([held[:count], new])
        if size > len(self._x):
            shape = min(with_headroom(size), self._store.n_columns), self._store.n_rows
            if len(new) == size:
                self._x = np.empty(shape)
            else:  # growing in place spares a second copy; no caller keeps a view
                self._x.resize(shape, refcheck=False)
        if len(new):
            self._store.gather(new, self._x[size - len(new) : size])
        self._columns = held
        return held, self._x[:size]
