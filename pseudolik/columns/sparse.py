"""A compressed sparse matrix, by columns or by rows. Its zeros are never visited."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pseudolik.base.runtime import watched
from pseudolik.columns import kernels
from pseudolik.columns.block import Block, ColumnSummary, Rows, Standardization, spaced

_ENTRIES = 1 << 22  # in one compiled call, so that Ctrl-C is heard


class SparseBlock(Block):
    """`source` is CSC or CSR, with sorted indices and no duplicates."""

    def __init__(self, source: Any) -> None:
        arrays = source.data, source.indices, source.indptr
        super().__init__(source, sum(array.nbytes for array in arrays))
        self.by_column = source.format == "csc"

    @property
    def _arrays(self) -> tuple[np.ndarray, ...]:
        source = self.source
        return tuple(map(kernels.frozen, (source.data, source.indices, source.indptr)))

    def _run(self, kernel: Callable[..., None], *arguments: Any) -> None:
        """Run a kernel over all lines, in calls of about `_ENTRIES` stored values."""
        data, indices, starts = self._arrays
        cuts = np.searchsorted(starts, np.arange(0, starts[-1], _ENTRIES))
        cuts = np.append(cuts, len(starts) - 1).tolist()
        for n in watched(range(len(cuts) - 1), len(data)):
            kernel((data, indices, starts, cuts[n], cuts[n + 1], self.by_column), *arguments)

    def _counts(self, rows: Rows) -> np.ndarray:
        """Return how often each of the matrix's rows is among `rows`."""
        n = self.shape[0]
        return np.ones(n) if rows is None else np.bincount(rows, minlength=n).astype(float)

    @np.errstate(all="ignore")
    def summary(self, rows: Rows) -> ColumnSummary:
        """Merge the summary of the stored values with that of the zeros."""
        counts = self._counts(rows)
        table = np.zeros((self.shape[1], 6))
        table[:, :2] = np.inf, -np.inf
        self._run(kernels.sparse_summary, counts, table)
        low, high, stored, gaps, mean, squares = table.T
        low, high = (np.where(stored > 0, end, np.nan) for end in (low, high))
        n_zeros = counts.sum() - stored - gaps
        zeros = np.zeros(len(low))
        level = np.where(n_zeros > 0, 0.0, np.nan)
        of_zeros = ColumnSummary(level, level, n_zeros, zeros, zeros)
        return ColumnSummary(low, high, stored, mean, squares).merged(of_zeros)

    def _split(self, counts: np.ndarray, centring: Standardization) -> tuple[np.ndarray, ...]:
        """Return what is taken off the stored values, the rest of the centre, and the fills.

        A centre more than sqrt(n) spreads from 0 shows a column without zeros, and taking it off
        the sums afterwards would cost digits.
        """
        center, fill = centring.center, centring.fill
        without_zeros = np.abs(center) * centring.inverse_sd > 2 * np.sqrt(counts.sum())
        shift = np.where(without_zeros, center, 0.0)
        return shift, center - shift, np.zeros(len(shift)) if fill is None else fill.copy()

    def sums(
        self, rows: Rows, centring: Standardization, linear: np.ndarray, squares: np.ndarray
    ) -> np.ndarray:
        counts = self._counts(rows)
        vectors = np.vstack([linear, squares], dtype=float)
        _, rest, _ = centres = self._split(counts, centring)
        totals = vectors.sum(axis=1)
        count = len(linear)
        if rows is not None:
            vectors = np.array([np.bincount(rows, vector, len(counts)) for vector in vectors])
        sums = np.empty((self.shape[1], len(totals)))
        sums[:, :count] = -rest[:, None] * totals[:count]
        sums[:, count:] = rest[:, None] ** 2 * totals[count:]
        by_row = np.ascontiguousarray(vectors.reshape(len(totals), len(counts)).T)
        self._run(kernels.sparse_sums, counts, centres, by_row, count, sums)
        return sums.T

    def row_squares(self, rows: Rows, centring: Standardization) -> np.ndarray:
        counts = self._counts(rows)
        weights = centring.inverse_sd**2
        _, rest, _ = centres = self._split(counts, centring)
        squares = np.full(len(counts), weights @ rest**2)
        self._run(kernels.sparse_row_squares, centres, weights, squares)
        return squares if rows is None else squares[rows]

    def gaps(self, rows: Rows, wanted: np.ndarray) -> np.ndarray:
        source = self.source
        has_gap = np.zeros(self.shape[0], dtype=bool)
        entries = np.flatnonzero(np.isnan(source.data[: source.nnz]))
        places = source.indices[entries], np.searchsorted(source.indptr, entries, "right") - 1
        row, column = places if self.by_column else places[::-1]
        has_gap[row[wanted[column]]] = True
        return has_gap if rows is None else has_gap[rows]

    def fetch(self, columns: np.ndarray) -> np.ndarray:
        out = np.zeros((len(columns), self.shape[0]), self.dtype)
        kernel = kernels.read_by_column if self.by_column else kernels.read_by_row
        kernel(*self._arrays, np.array(columns, np.int64), out)
        return out

    def pick(self, columns: np.ndarray) -> Block:
        return SparseBlock(self.source[:, columns].tocsc())

    def sample(self) -> bytes:
        return self.source.data[spaced(len(self.source.data), 4096)].tobytes()
