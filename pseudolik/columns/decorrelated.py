"""Columns whose rows are mixed by a square matrix, without a copy of the result.

A column x becomes W x = M x + (w'x) 1, where M is symmetric, M 1 = 0 and w'1 = 1. So a constant
stays what it is, and the new column's mean is w'x. A product with all columns is taken as
x'(M v), on the user's matrix as it is stored. Only their lengths need a pass that forms them.
"""

from collections.abc import Iterator
from typing import NamedTuple, NoReturn

import numpy as np

from pseudolik.base import linalg
from pseudolik.base.runtime import in_threads, watched
from pseudolik.columns.block import Block, Sums
from pseudolik.columns.interface import Columns, StandardizedColumns

_AT_ONCE = 512  # columns, enough for a matrix product to run at full speed
_TOO_LATE = "Rows are chosen, checked and filled before they are decorrelated."


class Decorrelation(NamedTuple):
    """The (rows, rows) M, and the (rows,) w."""

    of_deviations: np.ndarray
    mean_weights: np.ndarray

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return W x for each x of the (..., rows) `values`."""
        mean = (values @ self.mean_weights)[..., None]
        return (values - mean) @ self.of_deviations + mean


class DecorrelatedColumns(Columns):
    """The first of the `source` columns is the intercept. No row is one subject's any more."""

    def __init__(self, source: Columns, decorrelation: Decorrelation) -> None:
        self._source, self._decorrelation = source, decorrelation
        self.shape = source.shape
        self._standardized: StandardizedColumns | None = None

    @property
    def nbytes(self) -> int:
        return self._source.nbytes + self._decorrelation.of_deviations.nbytes

    def dense(self, columns: np.ndarray) -> np.ndarray:
        return self._decorrelation(self._source.dense(columns))

    def same(self, other: Columns) -> bool:
        return other is self

    def block_columns(self, columns: np.ndarray) -> Iterator[tuple[Block, np.ndarray]]:
        return self._source.block_columns(columns)

    def standardized(self, centred: np.ndarray) -> StandardizedColumns:
        source = self._source.standardized(centred)  # which checks that the matrix is unchanged
        if self._standardized is None:  # whose pass is most of a fit's time
            self._standardized = _Standardized(source, self._decorrelation)
        return self._standardized

    def take(self, rows: np.ndarray, known: np.ndarray | None = None) -> NoReturn:
        raise TypeError(_TOO_LATE)

    def ranges(self) -> NoReturn:
        raise TypeError(_TOO_LATE)

    def gaps(self, columns: np.ndarray) -> NoReturn:
        raise TypeError(_TOO_LATE)


class _Standardized(StandardizedColumns):
    """With z a standardised column of the `source`, this one is M z times its `_stretch`."""

    def __init__(self, source: StandardizedColumns, decorrelation: Decorrelation) -> None:
        self._source, self._mixing = source, decorrelation.of_deviations
        self._n_rows = n_rows = len(self._mixing)
        self._stretch = np.ones(len(source.center))
        self._row_squares = np.zeros(n_rows)
        for columns, squares in self._squares():
            lengths = squares.mean(axis=1)
            lengths[lengths == 0] = np.inf
            self._stretch[columns] = lengths**-0.5
            self._row_squares += (1 / lengths) @ squares
        weights = decorrelation.mean_weights[None]
        (shift,) = source.sums(weights, weights[:0]).of_values
        self.center = source.center + shift / np.where(source.inverse_sd, source.inverse_sd, np.inf)
        self.center[0] = 0.0
        self.inverse_sd = source.inverse_sd * self._stretch

    def _mixed(self, columns: np.ndarray, out: np.ndarray) -> np.ndarray:
        self._source.gather(columns, z := np.empty(out.shape))
        np.matmul(z, self._mixing, out=out)
        out[columns == 0] = 1.0
        return out

    def _squares(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield all columns in batches, with the (columns, rows) squares of M z."""
        count = len(self._stretch)
        batches = np.array_split(np.arange(count), -(-count // _AT_ONCE))

        def squares(columns: np.ndarray) -> np.ndarray:
            return self._mixed(columns, np.empty((len(columns), self._n_rows))) ** 2

        results = in_threads(squares, batches)
        for number in watched(range(len(batches)), count * self._n_rows):
            yield batches[number], next(results)

    def gather(self, columns: np.ndarray, out: np.ndarray) -> None:
        columns = np.asarray(columns)
        self._mixed(columns, out)
        out *= self._stretch[columns, None]

    def sums(self, weights: np.ndarray, square_weights: np.ndarray) -> Sums:
        of_values = self._source.sums(weights @ self._mixing, weights[:0]).of_values * self._stretch
        of_values[:, 0] = weights.sum(axis=1)
        of_squares = np.zeros((len(square_weights), len(self._stretch)))
        for columns, squares in self._squares() if len(square_weights) else ():
            of_squares[:, columns] = square_weights @ squares.T * self._stretch[columns] ** 2
        return Sums(of_values, of_squares)

    def screening_products(self, columns: np.ndarray | None, vectors: np.ndarray) -> np.ndarray:
        mixed = linalg.times(vectors.astype(float), self._mixing).astype(vectors.dtype)
        products = self._source.screening_products(columns, mixed)
        columns = np.arange(len(self._stretch)) if columns is None else columns
        products = products * self._stretch[columns].astype(products.dtype)
        products[:, columns == 0] = vectors.sum(axis=1, keepdims=True)
        return products

    def row_squares(self, wanted: np.ndarray) -> np.ndarray:
        others = np.flatnonzero(~wanted)
        self.gather(others, x := np.empty((len(others), self._n_rows)))
        return self._row_squares - np.sum(x**2, axis=0)
