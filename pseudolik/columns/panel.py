"""A rectangle of a user's dense matrix, converted and centred while it is read.

A centred copy in double precision would take eight times the memory of an int8 matrix, so none is
made. Each value is centred as a loop meets it:

    z_ij = x_ij - center_j, or gap_value_j if x_ij is missing.

Loops are quick only in the order of storage. So there is one kind of `Panel` for a matrix that is
stored column by column, and another for one that is stored row by row.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pseudolik.base.compilation import kernel
from pseudolik.columns.block import Sums
from pseudolik.columns.kernels import stack_weights

_FEW_VECTORS = 6  # Up to this many, a compiled loop beats converting tiles for a matrix product.
_TILE = 1 << 18  # This many converted values stay in the processor's cache.


class Centring(NamedTuple):
    """How stored values become z. All three fields have the precision of the work.

    A value is missing if it is NaN, or equals the `missing_code`.
    """

    center: np.ndarray  # (columns,)
    gap_value: np.ndarray  # (columns,)
    missing_code: float | None

    def take(self, columns: slice) -> "Centring":
        return Centring(self.center[columns], self.gap_value[columns], self.missing_code)


class Tile(NamedTuple):
    """The centred (rows, columns) values `z` of some of a panel's rows and columns."""

    rows: slice
    columns: slice
    z: np.ndarray


@dataclass(frozen=True)
class Panel(ABC):
    """The rectangle `stored[lines, start:stop]` of a C-contiguous array.

    A *line* is a row of `stored`, whose values lie side by side in memory. It is a column of the
    user's matrix in a `ColumnPanel`, and a row of it in a `RowPanel`.
    """

    stored: np.ndarray
    lines: np.ndarray
    start: int
    stop: int

    @abstractmethod
    def values(self) -> np.ndarray:
        """Return the (rows, columns) values, neither converted nor centred."""

    @abstractmethod
    def tiles(self, centring: Centring, dtype: np.dtype) -> Iterator[Tile]:
        """Yield the centred values a tile at a time. Each tile overwrites the one before."""

    @abstractmethod
    def _add_by_loop(
        self, centring: Centring, weights: np.ndarray, is_squared: np.ndarray, out: np.ndarray
    ) -> None:
        """Add sum_i weights[k, i] z_ij to out[k, j], with z^2 in place of z where `is_squared[k]`.

        This is a compiled loop, which stores no centred value.
        """

    def sums(self, centring: Centring, weights: np.ndarray, square_weights: np.ndarray) -> Sums:
        """Return the `Sums` of z. Both sets of weights are (vectors, rows), in one precision."""
        n_vectors = len(weights) + len(square_weights)
        if n_vectors > _FEW_VECTORS or centring.center.dtype != weights.dtype:
            return self._sums_by_tiles(centring, weights, square_weights)
        all_weights, is_squared = stack_weights(weights, square_weights)
        out = np.zeros((n_vectors, len(centring.center)), weights.dtype)
        self._add_by_loop(centring, np.ascontiguousarray(all_weights), is_squared, out)
        return Sums(out[: len(weights)], out[len(weights) :])

    def _sums_by_tiles(
        self, centring: Centring, weights: np.ndarray, square_weights: np.ndarray
    ) -> Sums:
        """Return the `sums` as matrix products, a tile at a time."""
        weights, square_weights = weights.copy(), square_weights.copy()  # Copies are contiguous.
        out = Sums.zeros(len(weights), len(square_weights), len(centring.center), weights.dtype)
        for rows, columns, z in self.tiles(centring, weights.dtype):
            out.of_values[:, columns] += weights[:, rows] @ z
            if len(square_weights):
                out.of_squares[:, columns] += square_weights[:, rows] @ np.square(z, out=z)
        return out

    def _rectangle(self) -> np.ndarray:
        """Return `stored[lines, start:stop]`, which needs no copy if the lines are consecutive."""
        lines = self.lines
        if len(lines) and (np.diff(lines) == 1).all():
            return self.stored[lines[0] : lines[-1] + 1, self.start : self.stop]
        return self.stored[lines, self.start : self.stop]

    def _tile_buffers(self, dtype: np.dtype) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield each tile's range of `lines`, and an array for its values that all tiles share."""
        length = self.stop - self.start
        step = max(_TILE // max(length, 1), 1)
        buffer = np.empty((min(step, len(self.lines)), length), dtype)
        for first in range(0, len(self.lines), step):
            yield slice(first, first + step), buffer[: len(self.lines) - first]


class ColumnPanel(Panel):
    """A panel whose lines are columns, of which it has the rows from `start` to `stop`."""

    def values(self) -> np.ndarray:
        return self._rectangle().T

    def tiles(self, centring: Centring, dtype: np.dtype) -> Iterator[Tile]:
        for columns, z in self._tile_buffers(dtype):
            _centre_columns(self.stored, self.lines[columns], self.start, centring.take(columns), z)
            yield Tile(slice(None), columns, z.T)

    def _add_by_loop(
        self, centring: Centring, weights: np.ndarray, is_squared: np.ndarray, out: np.ndarray
    ) -> None:
        _add_columns(self.stored, self.lines, self.start, centring, weights, is_squared, out)


class RowPanel(Panel):
    """A panel whose lines are rows, of which it has the columns from `start` to `stop`."""

    def values(self) -> np.ndarray:
        return self._rectangle()

    def tiles(self, centring: Centring, dtype: np.dtype) -> Iterator[Tile]:
        for rows, z in self._tile_buffers(dtype):
            _centre_rows(self.stored, self.lines[rows], self.start, centring, z)
            yield Tile(rows, slice(None), z)

    def _add_by_loop(
        self, centring: Centring, weights: np.ndarray, is_squared: np.ndarray, out: np.ndarray
    ) -> None:
        _add_rows(self.stored, self.lines, self.start, centring, weights, is_squared, out)


@kernel
def _centred(x: float, center: float, gap_value: float, missing_code: float | None) -> float:
    """Return one z. For integers without a code, the compiler leaves only the subtraction."""
    is_nan = x != x
    if missing_code is None:
        return gap_value if is_nan else x - center
    return gap_value if is_nan | (x == missing_code) else x - center


@kernel
def _centre_columns(
    stored: np.ndarray, columns: np.ndarray, first_row: int, centring: Centring, out: np.ndarray
) -> None:
    """Write the z of a `ColumnPanel` to the (columns, rows) `out`."""
    for j in range(len(columns)):
        x, z = stored[columns[j], first_row:], out[j]
        center, gap_value = centring.center[j], centring.gap_value[j]
        for i in range(len(z)):
            z[i] = _centred(x[i], center, gap_value, centring.missing_code)


@kernel
def _centre_rows(
    stored: np.ndarray, rows: np.ndarray, first_column: int, centring: Centring, out: np.ndarray
) -> None:
    """Write the z of a `RowPanel` to the (rows, columns) `out`."""
    center, gap_value, code = centring
    for i in range(len(rows)):
        x, z = stored[rows[i], first_column:], out[i]
        for j in range(len(z)):
            z[j] = _centred(x[j], center[j], gap_value[j], code)


@kernel
def _add_columns(
    stored: np.ndarray,
    columns: np.ndarray,
    first_row: int,
    centring: Centring,
    weights: np.ndarray,
    is_squared: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add a `ColumnPanel`'s weighted sums to `out`, as `Panel._add_by_loop` defines them."""
    for j in range(len(columns)):
        x = stored[columns[j], first_row:]
        center, gap_value = centring.center[j], centring.gap_value[j]
        for k in range(len(weights)):
            w, squared, total = weights[k], is_squared[k], out[k, j]
            for i in range(len(w)):
                z = _centred(x[i], center, gap_value, centring.missing_code)
                total += w[i] * (z * z if squared else z)
            out[k, j] = total


@kernel
def _add_rows(
    stored: np.ndarray,
    rows: np.ndarray,
    first_column: int,
    centring: Centring,
    weights: np.ndarray,
    is_squared: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add a `RowPanel`'s weighted sums to `out`, as `Panel._add_by_loop` defines them.

    Rows are taken four at a time, since writing the sums costs more than reading a row. The last
    four are made up, if need be, by repeating the last row with a weight of 0.
    """
    center, gap_value, code = centring
    last, zero = len(rows) - 1, weights.dtype.type(0)
    for i in range(0, len(rows), 4):
        x0 = stored[rows[i], first_column:]
        x1 = stored[rows[min(i + 1, last)], first_column:]
        x2 = stored[rows[min(i + 2, last)], first_column:]
        x3 = stored[rows[min(i + 3, last)], first_column:]
        for k in range(len(weights)):
            w0 = weights[k, i]
            w1 = weights[k, i + 1] if i + 1 <= last else zero
            w2 = weights[k, i + 2] if i + 2 <= last else zero
            w3 = weights[k, i + 3] if i + 3 <= last else zero
            sums, squared = out[k], is_squared[k]
            for j in range(len(sums)):
                c, gap = center[j], gap_value[j]
                z0, z1 = _centred(x0[j], c, gap, code), _centred(x1[j], c, gap, code)
                z2, z3 = _centred(x2[j], c, gap, code), _centred(x3[j], c, gap, code)
                if squared:
                    z0, z1, z2, z3 = z0 * z0, z1 * z1, z2 * z2, z3 * z3
                sums[j] += w0 * z0 + w1 * z1 + w2 * z2 + w3 * z3
