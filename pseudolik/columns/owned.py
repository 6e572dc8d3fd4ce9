"""Columns that the design has made or copied, in double precision."""

import numpy as np

from pseudolik.base import linalg
from pseudolik.columns import kernels
from pseudolik.columns.block import Sums
from pseudolik.columns.interface import Columns, Ranges, StandardizedColumns

TALL = 20  # With more rows a column, a second copy costs more memory than it saves time.
_FEW_VECTORS = 8  # Up to this many, a loop over the columns beats a matrix product.


class OwnedColumns(Columns):
    def __init__(self, values: np.ndarray) -> None:
        self.values = values
        self.shape = (values.shape[0], values.shape[1])

    @property
    def nbytes(self) -> int:
        return self.values.nbytes

    def dense(self, columns: np.ndarray) -> np.ndarray:
        return self.values[columns]

    def take(self, rows: np.ndarray, known: np.ndarray | None = None) -> Columns:
        return OwnedColumns(self.values.take(rows, axis=1))

    def ranges(self) -> Ranges:
        low, high = self.values.min(axis=1), self.values.max(axis=1)
        n_gaps = np.zeros(len(low))
        for j in np.flatnonzero(np.isnan(low)):
            column = self.values[j]
            low[j], high[j] = np.fmin.reduce(column), np.fmax.reduce(column)
            n_gaps[j] = np.isnan(column).sum()
        return Ranges(low, high, n_gaps)

    def gaps(self, columns: np.ndarray) -> np.ndarray:
        has_gap = np.zeros(self.shape[1], dtype=bool)
        for j in columns:
            has_gap |= np.isnan(self.values[j])
        return has_gap

    def same(self, other: Columns) -> bool:
        if not isinstance(other, OwnedColumns) or other.shape != self.shape:
            return False
        return other.values is self.values or all(map(np.array_equal, other.values, self.values))

    def standardized(self, centred: np.ndarray) -> StandardizedColumns:
        return _Standardized(self.values, centred)


class _Standardized(StandardizedColumns):
    """A wide matrix has a copy in single precision, to screen predictors and never fit them."""

    def __init__(self, values: np.ndarray, centred: np.ndarray) -> None:
        self._values = kernels.read_only(values)
        (p, n) = values.shape
        self.center = np.empty(p)
        self.inverse_sd = np.empty(p)
        self._wide = n <= TALL * p
        self._single_copy = np.empty((p, n if self._wide else 0), dtype=np.float32)
        kernels.standardize(
            self._values, centred.copy(), self.center, self.inverse_sd, self._single_copy
        )

    def gather(self, columns: np.ndarray, out: np.ndarray) -> None:
        kernels.gather(self._values, self.center, self.inverse_sd, np.array(columns, np.int64), out)

    def sums(self, weights: np.ndarray, square_weights: np.ndarray) -> Sums:
        all_weights, is_squared = kernels.stack_weights(weights, square_weights)
        out = np.zeros((len(all_weights), len(self.inverse_sd)))
        kernels.add_sums(self._values, self.center, self.inverse_sd, all_weights, is_squared, out)
        return Sums(out[: len(weights)], out[len(weights) :])

    def _row_chunks(self) -> list[slice]:
        return linalg.chunks_of(len(self.inverse_sd), self._values.shape[1], least=1024)

    def _single_precision(self, rows: slice) -> np.ndarray:
        if self._wide:
            return self._single_copy[:, rows]
        centred = self._values[:, rows] - self.center[:, None]
        single = np.empty(centred.shape, np.float32)
        return np.multiply(centred, self.inverse_sd[:, None], out=single)

    def screening_products(self, columns: np.ndarray | None, vectors: np.ndarray) -> np.ndarray:
        if columns is None and len(vectors) > _FEW_VECTORS:
            total = np.zeros((len(self.inverse_sd), len(vectors)), dtype=np.float32)
            for rows in self._row_chunks():
                total += self._single_precision(rows) @ vectors[:, rows].T
            return total.T
        columns = np.arange(len(self.inverse_sd)) if columns is None else columns
        out = np.empty((len(vectors), len(columns)), dtype=np.float32 if self._wide else float)
        if self._wide:
            zeros = np.zeros(len(self.inverse_sd), np.float32)
            kernels.centred_products(self._single_copy, zeros, columns, vectors, out)
            return out
        kernels.centred_products(self._values, self.center, columns, vectors, out)
        return out * self.inverse_sd[columns]

    def gram(self, n_rows: int) -> np.ndarray:
        total = np.zeros((len(self.inverse_sd),) * 2)
        for rows in self._row_chunks():
            centred = self._values[:, rows] - self.center[:, None]
            total += centred @ centred.T
        return total * self.inverse_sd * self.inverse_sd[:, None]

    def row_squares(self, wanted: np.ndarray) -> np.ndarray:
        out = np.zeros(self._values.shape[1])
        kernels.add_row_squares(self._values, self.center, self.inverse_sd * wanted, out)
        return out

    def screening_columns(self, columns: np.ndarray, n_rows: int) -> np.ndarray:
        return (
            self._single_copy[columns] if self._wide else super().screening_columns(columns, n_rows)
        )
