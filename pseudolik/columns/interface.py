"""What the rest of the package may ask of a design's columns."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pseudolik.base.linalg import chunks_of
from pseudolik.columns.block import Block, Sums


class Origin(NamedTuple):
    """The cells of a user's matrix that some columns read.

    `columns` has each column's number in the block, or -1 if it comes from elsewhere.
    """

    block: Block
    rows: np.ndarray
    columns: np.ndarray


class Ranges(NamedTuple):
    """Each column's least and greatest value, and how many of its values are missing."""

    low: np.ndarray
    high: np.ndarray
    n_gaps: np.ndarray


class Columns(ABC):
    """The values of some columns on some rows. Arrays of them are (columns, rows)."""

    shape: tuple[int, int]

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """What sending them to another process would copy."""

    @abstractmethod
    def dense(self, columns: np.ndarray) -> np.ndarray:
        """Return a few columns in double precision."""

    @abstractmethod
    def take(self, rows: np.ndarray, known: np.ndarray | None = None) -> "Columns":
        """Return some rows, with any gaps filled anew from the rows `known`."""

    @abstractmethod
    def ranges(self) -> Ranges:
        """Return the ranges of the values as they were given, before any gaps were filled."""

    @abstractmethod
    def gaps(self, columns: np.ndarray) -> np.ndarray:
        """Mark the rows that are missing, or were until filled, in any of these columns."""

    @abstractmethod
    def same(self, other: "Columns") -> bool:
        """Say whether `other` is known to hold the same values."""

    @abstractmethod
    def standardized(self, centred: np.ndarray) -> "StandardizedColumns":
        """`centred` marks the columns that lose their mean."""

    def parts(self) -> list[tuple[np.ndarray, "Columns"]]:
        """Return the columns of each form, with their positions."""
        return [(np.arange(self.shape[0]), self)]

    def block_columns(self, columns: np.ndarray) -> Iterator[tuple[Block, np.ndarray]]:
        """Yield each block that has some of these columns, and its numbers for them."""
        return iter(())

    def origin(self) -> Origin | None:
        """Return the cells of the block that has the most of these columns, if there is one."""
        return None

    @property
    def blocks(self) -> list[Block]:
        return [block for block, _ in self.block_columns(np.arange(self.shape[0]))]

    @property
    def remote(self) -> bool:
        return any(block.remote for block in self.blocks)


class StandardizedColumns(ABC):
    """Columns as (x - center) * inverse_sd: of mean square 1, or 0 if constant. Not stored so."""

    center: np.ndarray
    inverse_sd: np.ndarray

    @abstractmethod
    def gather(self, columns: np.ndarray, out: np.ndarray) -> None:
        """Write some columns to `out`."""

    @abstractmethod
    def sums(self, weights: np.ndarray, square_weights: np.ndarray) -> Sums:
        """Return the `Sums` of every standardised column, for two sets of (vectors, rows)."""

    @abstractmethod
    def screening_products(self, columns: np.ndarray | None, vectors: np.ndarray) -> np.ndarray:
        """Return the (vectors, columns) products, to single precision; None is every column."""

    @abstractmethod
    def row_squares(self, wanted: np.ndarray) -> np.ndarray:
        """Return each row's sum of squares over the columns that `wanted` marks."""

    def crossed(self, columns: np.ndarray, n_rows: int) -> np.ndarray:
        """Return the products of some columns with all."""
        products = np.empty((len(columns), len(self.inverse_sd)))
        for chunk in chunks_of(n_rows // 16, len(columns), least=8):
            self.gather(columns[chunk], x := np.empty((len(columns[chunk]), n_rows)))
            products[chunk] = self.sums(x, x[:0]).of_values
        return products

    def gram(self, n_rows: int) -> np.ndarray:
        """Return the (columns, columns) products X'X."""
        products = self.crossed(np.arange(len(self.inverse_sd)), n_rows)
        return (products + products.T) / 2

    def screening_columns(self, columns: np.ndarray, n_rows: int) -> np.ndarray:
        """Return some columns in single precision."""
        out = np.empty((len(columns), n_rows))
        self.gather(columns, out)
        return out.astype(np.float32)
