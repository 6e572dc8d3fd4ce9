"""A user's matrix, read where it lies."""

import threading
from abc import ABC, abstractmethod
from collections import OrderedDict
from dataclasses import dataclass
from typing import Any

import numpy as np

Rows = np.ndarray | None  # positions in any order, perhaps repeated; None for all
_CACHE_BYTES = {False: 1 << 25, True: 1 << 28}  # by whether the block is `slow_by_column`


@dataclass(frozen=True)
class ColumnSummary:
    """By column, of the values that are not NaN. `low` and `high` are NaN if there are none."""

    low: np.ndarray
    high: np.ndarray
    count: np.ndarray
    mean: np.ndarray
    squares: np.ndarray  # about the mean

    def take(self, columns: np.ndarray) -> "ColumnSummary":
        return ColumnSummary(*(values[columns] for values in vars(self).values()))

    @np.errstate(all="ignore")  # infinities, which are refused by name later
    def merged(self, other: "ColumnSummary") -> "ColumnSummary":
        """Return the summary of both sets of rows, by Chan, Golub and LeVeque's (1979) update."""
        count = self.count + other.count
        difference = other.mean - self.mean
        share = other.count / np.maximum(count, 1)
        return ColumnSummary(
            np.fmin(self.low, other.low),
            np.fmax(self.high, other.high),
            count,
            self.mean + share * difference,
            self.squares + other.squares + self.count * share * difference**2,
        )


@dataclass(frozen=True)
class Standardization:
    """By column: a standardised value is (x - center) * inverse_sd, with `fill` for a NaN."""

    center: np.ndarray
    inverse_sd: np.ndarray
    fill: np.ndarray | None

    def take(self, columns: np.ndarray | slice) -> "Standardization":
        fill = None if self.fill is None else self.fill[columns]
        return Standardization(self.center[columns], self.inverse_sd[columns], fill)


class Block(ABC):
    """A (rows, columns) matrix of any numeric dtype. Each pass returns a few figures a column."""

    by_column = False  # a column lies in one place, so that there is no use in keeping a copy
    slow_by_column = False  # reading a few columns takes as long as a pass over all
    remote = False  # it is held by workers
    missing_code: float | None = None  # the stored value that is read as NaN

    def __init__(self, source: Any, nbytes: int) -> None:
        self.source, self.nbytes = source, nbytes
        self.shape: tuple[int, int] = source.shape
        self.dtype: np.dtype = source.dtype
        self._cache: OrderedDict[int, np.ndarray] = OrderedDict()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.source,)

    @abstractmethod
    def summary(self, rows: Rows) -> ColumnSummary: ...

    @abstractmethod
    def sums(
        self, rows: Rows, centring: Standardization, linear: np.ndarray, squares: np.ndarray
    ) -> np.ndarray:
        """Stack the products of `linear` with x - center, and of `squares` with its square.

        Both are (vectors, rows), and the precision of `linear` is that of the work.
        """

    @abstractmethod
    def row_squares(self, rows: Rows, centring: Standardization) -> np.ndarray:
        """Return each row's sum of squared standardised values."""

    @abstractmethod
    def gaps(self, rows: Rows, wanted: np.ndarray) -> np.ndarray:
        """Mark the rows with a NaN in any of the columns that `wanted` marks."""

    @abstractmethod
    def fetch(self, columns: np.ndarray) -> np.ndarray:
        """Return ascending `columns` as (columns, rows): as stored, or as floats with gaps."""

    @abstractmethod
    def pick(self, columns: np.ndarray) -> "Block":
        """Return a copy of some columns, in this process."""

    def is_same(self, other: "Block") -> bool:
        return other.source is self.source and other.missing_code == self.missing_code

    def sample(self) -> bytes:
        """Return some of the values, by which a change to the whole matrix would show."""
        return b""

    @property
    def cache_size(self) -> int:
        """How many columns the cache holds."""
        bytes_each = max(self.shape[0] * self.dtype.itemsize, 1)
        return max(_CACHE_BYTES[self.slow_by_column] // bytes_each, 1)

    def is_cached(self, columns: np.ndarray) -> bool:
        """Say whether these columns can be read in less time than a pass over all takes."""
        return not self.slow_by_column or all(j in self._cache for j in columns.tolist())

    def read(self, columns: np.ndarray) -> np.ndarray:
        """`fetch` any columns, keeping those last used."""
        if self.by_column:
            return self.fetch(columns)
        cached = self.prefetch(columns)
        # An integer array's masked chunks come as floats, whatever dtype it declares.
        dtype = np.result_type(self.dtype, *{values.dtype for values in cached.values()})
        out = np.empty((len(columns), self.shape[0]), dtype)
        for target, j in zip(out, columns.tolist(), strict=True):
            target[:] = cached[j]
        return out

    def prefetch(self, columns: np.ndarray) -> dict[int, np.ndarray]:
        """Cache columns in one reading, dropping the least recently used; return them by number."""
        wanted = columns.tolist()
        cache = self._cache
        with self._lock:
            values = {j: cache.pop(j) for j in wanted if j in cache}
            cache.update(values)
        if new := sorted(set(wanted) - values.keys()):
            fetched = dict(zip(new, map(np.copy, self.fetch(np.array(new))), strict=True))
            values |= fetched
            with self._lock:
                cache.update(fetched)
                for _ in range(len(cache) - self.cache_size):
                    cache.popitem(last=False)
        return values


def spaced(size: int, count: int = 64) -> np.ndarray:
    """Return up to `count` positions, evenly spread."""
    return np.linspace(0, size - 1, min(size, count)).astype(int)
