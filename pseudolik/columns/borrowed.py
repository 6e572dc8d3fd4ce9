"""Some rows and columns of a block, which every experiment and resample reads in place."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pseudolik.base.linalg import chunks_of
from pseudolik.base.messages import InputError
from pseudolik.columns import kernels
from pseudolik.columns.block import Block, ColumnSummary, Rows, Standardization, Sums
from pseudolik.columns.interface import Columns, Origin, Ranges, StandardizedColumns

_COPY_BYTES = 1 << 24  # At most this many bytes of columns are copied at once.


@dataclass(frozen=True, eq=False)
class BorrowedColumns(Columns):
    """The `columns` and `rows` of a block. Nothing is copied until it is asked for.

    sample  The block's `sample` when it was borrowed, by which a later change to it shows.
    fill    The (columns,) values that stand for NaN, or None if gaps stay as they are.
    blank   Marks the columns that count as 0, since no value was known to fill them from.
    """

    block: Block
    columns: np.ndarray
    rows: Rows
    sample: bytes
    fill: np.ndarray | None = None
    blank: np.ndarray | None = None

    @classmethod
    def of(cls, block: Block, columns: np.ndarray, rows: Rows) -> "BorrowedColumns":
        """Borrow columns, or if they are a small part of the block, a compact copy of them."""
        size = len(columns) * block.shape[0] * block.dtype.itemsize
        if 2 * len(columns) <= block.shape[1] and size <= _COPY_BYTES:
            block = block.pick(columns)
            columns = np.arange(len(columns))
        all_rows = rows is None or np.array_equal(rows, np.arange(block.shape[0]))
        return cls(block, columns, None if all_rows else rows, block.sample())

    @property
    def shape(self) -> tuple[int, int]:  # type: ignore[override]
        return len(self.columns), self.block.shape[0] if self.rows is None else len(self.rows)

    @property
    def nbytes(self) -> int:
        return 0 if self.block.remote else self.block.nbytes

    @cached_property
    def summary(self) -> ColumnSummary:
        return self.block.summary(self.rows).take(self.columns)

    def _with(self, summary: ColumnSummary | None, **changes: object) -> "BorrowedColumns":
        """Return a changed copy, which starts with this `summary` if one is known."""
        other = replace(self, **changes)  # type: ignore[arg-type]
        if summary is not None:
            vars(other)["summary"] = summary
        return other

    def select(self, columns: np.ndarray) -> "BorrowedColumns":
        """Return some of the columns, without summarising them again."""
        fill = None if self.fill is None else self.fill[columns]
        blank = None if self.blank is None else self.blank[columns]
        known = self.summary.take(columns) if "summary" in vars(self) else None
        return self._with(known, columns=self.columns[columns], fill=fill, blank=blank)

    def filled(self) -> "BorrowedColumns":
        """Return it with each column's mean in its gaps."""
        if np.all(self.summary.count == self.shape[1]):
            return self
        return self._with(self.summary, fill=_fill_values(self.summary))

    def _within(self, rows: np.ndarray) -> np.ndarray:
        return rows if self.rows is None else self.rows[rows]

    def take(self, rows: np.ndarray, known: np.ndarray | None = None) -> Columns:
        if self.fill is None or known is None:
            return replace(self, rows=self._within(rows))
        of_known = self.block.summary(self._within(known)).take(self.columns)
        summary = of_known if np.array_equal(rows, known) else None
        fill, blank = _fill_values(of_known), of_known.count == 0
        return self._with(summary, rows=self._within(rows), fill=fill, blank=blank)

    def _stored(self, columns: np.ndarray) -> np.ndarray:
        stored = self.block.read(self.columns[columns])
        return stored if self.rows is None else stored.take(self.rows, axis=1)

    def dense(self, columns: np.ndarray) -> np.ndarray:
        values = self._stored(columns).astype(float, copy=False)
        if self.fill is not None:
            np.copyto(values, self.fill[columns, None], where=np.isnan(values))
        if self.blank is not None:
            values[self.blank[columns]] = 0.0
        return values

    def ranges(self) -> Ranges:
        return Ranges(self.summary.low, self.summary.high, self.shape[1] - self.summary.count)

    def gaps(self, columns: np.ndarray) -> np.ndarray:
        # Integers have no gaps, except in a remote block, whose chunks may be masked.
        if self.block.dtype.kind != "f" and not self.block.remote:
            return np.zeros(self.shape[1], dtype=bool)
        if len(columns) <= self.block.cache_size:
            return np.asarray(np.isnan(self._stored(columns)).any(axis=0))
        wanted = np.zeros(self.block.shape[1], dtype=bool)
        wanted[self.columns[columns]] = True
        return self.block.gaps(self.rows, wanted)

    def same(self, other: Columns) -> bool:
        if not (isinstance(other, BorrowedColumns) and other.block.is_same(self.block)):
            return False
        pairs = ((vars(self)[k], vars(other)[k]) for k in ("columns", "rows", "fill", "blank"))
        return all(np.array_equal(first, second) for first, second in pairs)

    def block_columns(self, columns: np.ndarray) -> Iterator[tuple[Block, np.ndarray]]:
        yield self.block, self.columns[columns]

    def origin(self) -> Origin:
        rows = np.arange(self.shape[1]) if self.rows is None else self.rows
        return Origin(self.block, rows, self.columns)

    def standardized(self, centred: np.ndarray) -> StandardizedColumns:
        if self.block.sample() != self.sample:
            raise InputError(
                "The matrix has changed since the model was built, and the model holds no copy of "
                "it. Build the model again."
            )
        return _Standardized(self, centred)


def _fill_values(summary: ColumnSummary) -> np.ndarray:
    """Return the means, without the rounding that would make a constant column vary."""
    return np.where(summary.low == summary.high, summary.low, summary.mean)


class _Standardized(StandardizedColumns):
    def __init__(self, raw: BorrowedColumns, centred: np.ndarray) -> None:
        self._raw = raw
        summary = raw.summary
        n = raw.shape[1]
        if (fill := raw.fill) is not None:
            summary = summary.merged(ColumnSummary(fill, fill, n - summary.count, fill, 0 * fill))
        self.center = np.where(centred, summary.mean, 0.0)
        squares = summary.squares + n * (summary.mean - self.center) ** 2
        varies = squares > n * (kernels.CONSTANT_SPREAD * self.center) ** 2
        if raw.blank is not None:
            varies &= ~raw.blank
            self.center[raw.blank] = 0.0
        self.inverse_sd = np.sqrt(n / np.where(varies, squares, np.inf))

    def _block_scaling(self, inverse_sd: np.ndarray) -> Standardization:
        """Return the scaling of all the block's columns. Those not borrowed are multiplied by 0."""
        raw = self._raw

        def spread(borrowed: np.ndarray) -> np.ndarray:
            of_block = np.zeros(raw.block.shape[1])
            of_block[raw.columns] = borrowed
            return of_block

        fill = None if raw.fill is None else spread(raw.fill)
        return Standardization(spread(self.center), spread(inverse_sd), fill)

    def gather(self, columns: np.ndarray, out: np.ndarray) -> None:
        center, inverse_sd = self.center[columns], self.inverse_sd[columns]
        if len(columns) and self._raw.block.slow_by_column:
            self._raw.block.prefetch(self._raw.columns[columns])
        for chunk in chunks_of(out.shape[1], len(columns), least=16):
            values = kernels.read_only(self._raw.dense(columns[chunk]))
            all_columns = np.arange(len(values))
            kernels.gather(values, center[chunk], inverse_sd[chunk], all_columns, out[chunk])

    def sums(self, weights: np.ndarray, square_weights: np.ndarray) -> Sums:
        raw, inverse_sd = self._raw, self.inverse_sd
        centred = raw.block.sums(raw.rows, self._block_scaling(inverse_sd), weights, square_weights)
        of_values = centred.of_values[:, raw.columns]
        of_values *= inverse_sd
        return Sums(of_values, centred.of_squares[:, raw.columns] * inverse_sd * inverse_sd)

    def screening_products(self, columns: np.ndarray | None, vectors: np.ndarray) -> np.ndarray:
        raw = self._raw
        block = self._raw.block
        factors = self.inverse_sd
        if not 1e-15 < factors[factors > 0].min(initial=1) <= factors.max(initial=1) < 1e15:
            vectors = vectors.astype(float)  # Such units are beyond single precision.
        if columns is None:
            return self.sums(vectors, vectors[:0]).of_values
        products = np.empty((len(vectors), len(columns)))
        step = max(_COPY_BYTES * block.shape[1] // max(block.nbytes, 1), 1)
        for chunk in (slice(low, low + step) for low in range(0, len(columns), step)):
            scaling = Standardization(self.center, factors, raw.fill).take(columns[chunk])
            picked = block.pick(raw.columns[columns[chunk]])
            sums = picked.sums(raw.rows, scaling, vectors, vectors[:0])
            products[:, chunk] = sums.of_values * scaling.inverse_sd
        return products

    def row_squares(self, wanted: np.ndarray) -> np.ndarray:
        scaling = self._block_scaling(self.inverse_sd * wanted)
        return self._raw.block.row_squares(self._raw.rows, scaling)
