"""A compressed sparse matrix, by columns (CSC) or by rows (CSR). Its zeros are never visited.

Centring would make the matrix dense. So each pass starts from its answer for a matrix of zeros,
and a compiled loop adds what the stored values change. For a centre c, a stored x in place of a
zero adds x to the centred value, and (x - c)^2 - c^2 = x (x - 2c) to its square.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pseudolik.base.compilation import kernel
from pseudolik.base.runtime import watched
from pseudolik.columns.block import Block, ColumnSummary, Rows, Standardization, Sums, spaced
from pseudolik.columns.kernels import read_only

_ENTRIES = 1 << 22  # One compiled call visits about this many values, so that Ctrl-C is heard.
_STRIDE = 32  # A search along a row skips this many entries at a time.

# The summary of one column's stored values. As a record it is one read from memory, and not six.
_RUNNING_SUMMARY = np.dtype(
    [(name, float) for name in ("low", "high", "count", "n_gaps", "mean", "squares")], align=True
)


class _Lines(NamedTuple):
    """The lines from `start` to `stop`, which are columns if `by_column` and otherwise rows.

    The arrays are SciPy's: line l has the entries from `indptr[l]` to `indptr[l + 1]`, whose
    values are in `data` and whose positions along the line are in `indices`.
    """

    data: np.ndarray
    indices: np.ndarray
    indptr: np.ndarray
    start: int
    stop: int
    by_column: bool


class _Centring(NamedTuple):
    """Each column's centre, as `of_stored` + `of_all`, and the `fill` that stands for its NaN.

    `of_stored` is taken off the stored values as they are read, which is right only in a column
    without zeros. `of_all` is the c of the module's formulas. Each field is (columns,).
    """

    of_stored: np.ndarray
    of_all: np.ndarray
    fill: np.ndarray

    @classmethod
    def of(cls, scaling: Standardization, n_rows: float) -> "_Centring":
        """Take a centre off the stored values if it is so far from 0 that c would cost digits.

        No value is more than sqrt(n) spreads from the centre, so such a column has no zeros.
        """
        center = scaling.center
        without_zeros = np.abs(center) * scaling.inverse_sd > 2 * np.sqrt(n_rows)
        of_stored = np.where(without_zeros, center, 0.0)
        fill = np.zeros(len(center)) if scaling.fill is None else scaling.fill.copy()
        return cls(of_stored, center - of_stored, fill)


class SparseBlock(Block):
    """`source` is CSC or CSR, with sorted indices and no duplicates."""

    def __init__(self, source: Any) -> None:
        arrays = source.data, source.indices, source.indptr
        super().__init__(source, sum(array.nbytes for array in arrays))
        self.by_column = source.format == "csc"

    def _all_lines(self) -> _Lines:
        source = self.source
        data, indices, indptr = map(read_only, (source.data, source.indices, source.indptr))
        return _Lines(data, indices, indptr, 0, len(indptr) - 1, self.by_column)

    def _batches(self) -> Iterator[_Lines]:
        """Yield all the lines, in batches of about `_ENTRIES` stored values."""
        lines = self._all_lines()
        starts = np.searchsorted(lines.indptr, np.arange(0, lines.indptr[-1], _ENTRIES)).tolist()
        stops = [*starts[1:], lines.stop]
        for number in watched(range(len(starts)), len(lines.data)):
            yield lines._replace(start=starts[number], stop=stops[number])

    def _row_counts(self, rows: Rows) -> np.ndarray:
        """Return how often each of the matrix's rows is among `rows`."""
        n = self.shape[0]
        return np.ones(n) if rows is None else np.bincount(rows, minlength=n).astype(float)

    def _by_matrix_row(self, rows: Rows, weights: np.ndarray) -> np.ndarray:
        """Turn (vectors, `rows`) weights into (all rows, vectors); a repeated row's are added."""
        if rows is None:
            return np.array(weights.T, dtype=float, order="C")
        totals = np.empty((self.shape[0], len(weights)))
        for k, vector in enumerate(weights):
            totals[:, k] = np.bincount(rows, vector, self.shape[0])
        return totals

    @np.errstate(all="ignore")
    def summary(self, rows: Rows) -> ColumnSummary:
        """Merge the summary of the stored values with that of the zeros."""
        row_counts = self._row_counts(rows)
        running = np.zeros(self.shape[1], _RUNNING_SUMMARY)
        running["low"], running["high"] = np.inf, -np.inf
        for lines in self._batches():
            _update_summary(lines, row_counts, running)
        n_stored = running["count"]
        low, high = (np.where(n_stored > 0, running[end], np.nan) for end in ("low", "high"))
        of_stored = ColumnSummary(low, high, n_stored, running["mean"], running["squares"])

        n_zeros = row_counts.sum() - n_stored - running["n_gaps"]
        zeros, zero_if_any = np.zeros(len(low)), np.where(n_zeros > 0, 0.0, np.nan)
        return of_stored.merged(ColumnSummary(zero_if_any, zero_if_any, n_zeros, zeros, zeros))

    def sums(
        self, rows: Rows, scaling: Standardization, weights: np.ndarray, square_weights: np.ndarray
    ) -> Sums:
        row_counts = self._row_counts(rows)
        centring = _Centring.of(scaling, row_counts.sum())
        totals = np.vstack([weights, square_weights], dtype=float).sum(axis=1)
        total_weight, total_square_weight = np.split(totals, [len(weights)])
        of_values = np.outer(-centring.of_all, total_weight)
        of_squares = np.outer(centring.of_all**2, total_square_weight)
        weights = self._by_matrix_row(rows, weights)
        square_weights = self._by_matrix_row(rows, square_weights)
        for lines in self._batches():
            _add_sums(lines, row_counts, centring, weights, square_weights, of_values, of_squares)
        return Sums(of_values.T, of_squares.T)

    def row_squares(self, rows: Rows, scaling: Standardization) -> np.ndarray:
        centring = _Centring.of(scaling, self.shape[0] if rows is None else len(rows))
        inverse_variance = scaling.inverse_sd**2
        squares = np.full(self.shape[0], inverse_variance @ centring.of_all**2)
        for lines in self._batches():
            _add_row_squares(lines, centring, inverse_variance, squares)
        return squares if rows is None else squares[rows]

    def gaps(self, rows: Rows, wanted: np.ndarray) -> np.ndarray:
        source = self.source
        has_gap = np.zeros(self.shape[0], dtype=bool)
        entries = np.flatnonzero(np.isnan(source.data[: source.nnz]))
        line = np.searchsorted(source.indptr, entries, "right") - 1
        along = source.indices[entries]
        row, column = (along, line) if self.by_column else (line, along)
        has_gap[row[wanted[column]]] = True
        return has_gap if rows is None else has_gap[rows]

    def fetch(self, columns: np.ndarray) -> np.ndarray:
        out = np.zeros((len(columns), self.shape[0]), self.dtype)
        read = _read_csc if self.by_column else _read_csr
        read(self._all_lines(), np.array(columns, np.int64), out)
        return out

    def pick(self, columns: np.ndarray) -> Block:
        return SparseBlock(self.source[:, columns].tocsc())

    def sample(self) -> bytes:
        return self.source.data[spaced(len(self.source.data), 4096)].tobytes()


@kernel
def _update_summary(lines: _Lines, row_counts: np.ndarray, running: np.ndarray) -> None:
    """Take the stored values into each column's `_RUNNING_SUMMARY`, by Welford's (1962) update.

    Row i counts `row_counts[i]` times.
    """
    data, indices, indptr, start, stop, by_column = lines
    for line in range(start, stop):
        for entry in range(indptr[line], indptr[line + 1]):
            along = np.int64(indices[entry])
            i, j = (along, line) if by_column else (line, along)
            x, count, column = np.float64(data[entry]), row_counts[i], running[j]
            if count and math.isnan(x):
                column.n_gaps += count
            elif count:
                column.low, column.high = min(column.low, x), max(column.high, x)
                count_before = column.count
                deviation = x - column.mean
                share = count / (count_before + count)
                column.count += count
                column.mean += share * deviation
                column.squares += count_before * share * deviation * deviation


@kernel
def _add_sums(
    lines: _Lines,
    row_counts: np.ndarray,
    centring: _Centring,
    weights: np.ndarray,
    square_weights: np.ndarray,
    of_values: np.ndarray,
    of_squares: np.ndarray,
) -> None:
    """Add what the stored values change in the weighted sums of a matrix of zeros.

    The weights are (rows, vectors) and the sums (columns, vectors), so that what one stored value
    needs lies side by side. Rows with a count of 0 are skipped, since they may hold infinities.
    """
    data, indices, indptr, start, stop, by_column = lines
    of_stored, of_all, fill = centring
    for line in range(start, stop):
        for entry in range(indptr[line], indptr[line + 1]):
            along = np.int64(indices[entry])
            i, j = (along, line) if by_column else (line, along)
            if row_counts[i]:
                x = np.float64(data[entry])
                x = (fill[j] if math.isnan(x) else x) - of_stored[j]
                for k in range(weights.shape[1]):
                    of_values[j, k] += x * weights[i, k]
                for k in range(square_weights.shape[1]):
                    of_squares[j, k] += x * (x - 2 * of_all[j]) * square_weights[i, k]


@kernel
def _add_row_squares(
    lines: _Lines, centring: _Centring, inverse_variance: np.ndarray, out: np.ndarray
) -> None:
    """Add what the stored values change in each row's sum of squared standardised values."""
    data, indices, indptr, start, stop, by_column = lines
    of_stored, of_all, fill = centring
    for line in range(start, stop):
        for entry in range(indptr[line], indptr[line + 1]):
            along = np.int64(indices[entry])
            i, j = (along, line) if by_column else (line, along)
            if inverse_variance[j]:
                x = np.float64(data[entry])
                x = (fill[j] if math.isnan(x) else x) - of_stored[j]
                out[i] += inverse_variance[j] * x * (x - 2 * of_all[j])


@kernel
def _read_csc(lines: _Lines, columns: np.ndarray, out: np.ndarray) -> None:
    """Write some `columns` of a CSC matrix to the (columns, rows) zeros `out`."""
    data, indices, indptr = lines.data, lines.indices, lines.indptr
    for position, j in enumerate(columns):
        for entry in range(indptr[j], indptr[j + 1]):
            out[position, indices[entry]] = data[entry]


@kernel
def _read_csr(lines: _Lines, columns: np.ndarray, out: np.ndarray) -> None:
    """Write the ascending `columns` of a CSR matrix to the (columns, rows) zeros `out`.

    Each row's entries are walked once, in strides while the next column is still far off.
    """
    data, indices, indptr = lines.data, lines.indices, lines.indptr
    for i in range(len(indptr) - 1):
        entry, end = np.int64(indptr[i]), np.int64(indptr[i + 1])
        for position, j in enumerate(columns):
            while entry + _STRIDE < end and indices[entry + _STRIDE] < j:
                entry += _STRIDE
            while entry < end and indices[entry] < j:
                entry += 1
            if entry < end and indices[entry] == j:
                out[position, i] = data[entry]
