"""The matrices that take the penalty's coordinates to standardised columns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pseudolik.base.compilation import kernel
from pseudolik.columns.store import Blocks

_NO_ENTRIES = np.zeros(0, dtype=np.int64)


@dataclass(frozen=True)
class BlockDiagonal:
    """A block-diagonal matrix T that costs no more than a vector when its blocks are 1 x 1.

    A path makes thousands of small products with it, which SciPy's checks would slow tenfold.
    `diagonal` has the 1 x 1 blocks, and is 0 within the larger ones. Their entries are listed by
    `rows`, `columns` and `values`.
    """

    diagonal: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, diagonal: np.ndarray, blocks: Blocks) -> "BlockDiagonal":
        rows, columns, values = [_NO_ENTRIES], [_NO_ENTRIES], [np.zeros(0)]
        for of_block, block in blocks:
            rows.append(of_block.repeat(of_block.shape[1]))
            columns.append(of_block.repeat(of_block.shape[1], axis=0).ravel())
            values.append(block.ravel())
        return cls(diagonal, np.concatenate(rows), np.concatenate(columns), np.concatenate(values))

    @classmethod
    def stacked(cls, parts: Sequence["BlockDiagonal"], size: int) -> "BlockDiagonal":
        """Put `parts` along the diagonal, each padded with zeros to `size`."""
        diagonal = np.zeros((len(parts), size))
        for target, matrix in zip(diagonal, parts, strict=True):
            target[: len(matrix.diagonal)] = matrix.diagonal
        rows = np.concatenate([k * size + matrix.rows for k, matrix in enumerate(parts)])
        columns = np.concatenate([k * size + matrix.columns for k, matrix in enumerate(parts)])
        return cls(diagonal.ravel(), rows, columns, np.concatenate([p.values for p in parts]))

    def take(self, columns: np.ndarray) -> "BlockDiagonal":
        """Restrict T to `columns`, which must hold whole blocks."""
        if not len(self.values):
            return BlockDiagonal(self.diagonal[columns], self.rows, self.columns, self.values)
        place = np.full(len(self.diagonal), -1)
        place[columns] = np.arange(len(columns))
        kept = place[self.rows] >= 0
        entries = place[self.rows[kept]], place[self.columns[kept]], self.values[kept]
        return BlockDiagonal(self.diagonal[columns], *entries)

    def dot(self, vector: np.ndarray) -> np.ndarray:
        """Return T v."""
        return self._product(vector, self.columns, self.rows)

    def transform_columns(self, rows: np.ndarray) -> np.ndarray:
        """Return A T, for a vector or matrix A."""
        return self._product(rows, self.rows, self.columns)

    def _product(self, given: np.ndarray, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
        if not len(self.values):
            return given * self.diagonal
        given = np.ascontiguousarray(given, dtype=float)
        product = given * self.diagonal
        size = len(self.diagonal)
        _add_entries(given.ravel(), size, sources, targets, self.values, product.ravel())
        return product

    def __abs__(self) -> "BlockDiagonal":
        return replace(self, diagonal=np.abs(self.diagonal), values=np.abs(self.values))


@kernel
def _add_entries(
    lines: np.ndarray,
    size: int,
    sources: np.ndarray,
    targets: np.ndarray,
    values: np.ndarray,
    out: np.ndarray,
) -> None:
    """Multiply each line of `size` values by a matrix's entries, and add the products to `out`."""
    for start in range(0, len(lines), size):
        for entry in range(len(values)):
            out[start + targets[entry]] += values[entry] * lines[start + sources[entry]]
