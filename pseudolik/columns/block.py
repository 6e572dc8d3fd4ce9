"""A user's matrix, read where it lies."""

import threading
from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

Rows = np.ndarray | None  # Positions may repeat and come in any order. None means every row.
_CACHE_BYTES = {False: 1 << 25, True: 1 << 28}  # A block that is `slow_by_column` gets the larger.


@dataclass(frozen=True)
class ColumnSummary:
    """Statistics of each column's values that are not NaN. Every field is (columns,).

    `squares` is the sum of squares about the mean. `low` and `high` are NaN if `count` is 0.
    """

    low: np.ndarray
    high: np.ndarray
    count: np.ndarray
    mean: np.ndarray
    squares: np.ndarray

    def take(self, columns: np.ndarray) -> "ColumnSummary":
        return ColumnSummary(*(values[columns] for values in vars(self).values()))

    @classmethod
    def of_no_rows(cls, n_columns: int) -> "ColumnSummary":
        low, high = np.full((2, n_columns), np.nan)
        count, mean, squares = np.zeros((3, n_columns))
        return cls(low, high, count, mean, squares)

    @classmethod
    def side_by_side(cls, parts: Iterable["ColumnSummary"]) -> "ColumnSummary":
        """Join the summaries of consecutive ranges of columns."""
        return cls(*np.hstack([list(vars(part).values()) for part in parts]))

    @np.errstate(all="ignore")  # Infinite values are refused later, by name.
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


class Sums(NamedTuple):
    """Weighted sums over the rows i of each column j, for several vectors k of weights at once.

    of_values[k, j] = sum_i weights[k, i] z_ij
    of_squares[k, j] = sum_i square_weights[k, i] z_ij^2

    One pass gives both, since reading the matrix is most of the cost. Either set may be empty.
    """

    of_values: np.ndarray
    of_squares: np.ndarray

    @classmethod
    def zeros(
        cls, n_weights: int, n_square_weights: int, n_columns: int, dtype: DTypeLike = float
    ) -> "Sums":
        return cls(
            np.zeros((n_weights, n_columns), dtype), np.zeros((n_square_weights, n_columns), dtype)
        )

    def plus(self, other: "Sums") -> "Sums":
        """Return the sums over both sets of rows."""
        return Sums(self.of_values + other.of_values, self.of_squares + other.of_squares)


class Block(ABC):
    """A (rows, columns) matrix of any numeric dtype. Each pass returns a few figures a column.

    by_column       Each column lies in one place, so there is no use in caching it.
    slow_by_column  Reading a few columns takes as long as a pass over all.
    remote          The values are on a cluster's workers.
    missing_code    This stored value, such as -9, is read as NaN.
    """

    by_column = False
    slow_by_column = False
    remote = False
    missing_code: float | None = None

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
        self, rows: Rows, scaling: Standardization, weights: np.ndarray, square_weights: np.ndarray
    ) -> Sums:
        """Return the `Sums` of z = x - center, which is centred but not yet scaled.

        Both sets of weights are (vectors, rows), and the work has the precision of `weights`.
        """

    @abstractmethod
    def row_squares(self, rows: Rows, scaling: Standardization) -> np.ndarray:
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
