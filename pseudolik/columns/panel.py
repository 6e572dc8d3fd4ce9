"""A rectangle of a dense matrix, converted and centred while it is read."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pseudolik.base.compilation import kernel

_FEW_VECTORS = 6  # up to which a compiled loop beats converting tiles for a matrix product
_TILE = 1 << 18  # converted values that stay in cache


class Panel(NamedTuple):
    """Some `lines` of a contiguous array, from `low` to before `high`.

    A line is a row of the matrix, or if it is stored `by_column`, a column.
    """

    stored: np.ndarray
    lines: np.ndarray
    low: int
    high: int
    by_column: bool

    def values(self) -> np.ndarray:
        """Return the (rows, columns) values as they are stored."""
        lines = self.lines
        consecutive = len(lines) and (np.diff(lines) == 1).all()
        line_range = slice(lines[0], lines[-1] + 1) if consecutive else lines
        values = self.stored[line_range, self.low : self.high]
        return values.T if self.by_column else values

    def centred(
        self, centres: np.ndarray, code: float | None, dtype: np.dtype
    ) -> Iterator[tuple[slice, slice, np.ndarray]]:
        """Yield rows, columns and their (rows, columns) centred values. Each overwrites the last.

        `centres` are each column's centre, and what a NaN or the `code` becomes once centred.
        """
        length = self.high - self.low
        step = max(_TILE // max(length, 1), 1)
        buffer = np.empty((min(step, len(self.lines)), length), dtype)
        for first in range(0, len(self.lines), step):
            tile_lines = slice(first, first + step)
            lines = self.lines[tile_lines]
            center, fill = centres[:, tile_lines] if self.by_column else centres
            tile = buffer[: len(lines)]
            _centre(self.stored, lines, self.low, self.by_column, center, fill, code, tile)
            yield (
                (slice(None), tile_lines, tile.T)
                if self.by_column
                else (tile_lines, slice(None), tile)
            )

    def sums(
        self, centres: np.ndarray, code: float | None, vectors: np.ndarray, linear: int
    ) -> np.ndarray:
        """Return the (vectors, columns) products with the `centred` columns.

        Those of the vectors after the first `linear` are with their squares.
        """
        sums = np.zeros((len(vectors), centres.shape[1]), vectors.dtype)
        if len(vectors) <= _FEW_VECTORS and centres.dtype == vectors.dtype:
            add = _sum_along_lines if self.by_column else _sum_across_lines
            add(self.stored, self.lines, self.low, *centres, code, vectors, linear, sums)
            return sums
        for rows, columns, x in self.centred(centres, code, vectors.dtype):
            sums[:linear, columns] += vectors[:linear, rows] @ x
            if len(vectors) > linear:
                sums[linear:, columns] += vectors[linear:, rows] @ np.square(x, out=x)
        return sums


@kernel
def _less(x: float, center: float, fill: float, code: float | None) -> float:
    """Centre one value. For integers without a `code`, the compiler leaves only a subtraction."""
    if code is None:
        return fill if x != x else x - center
    return fill if (x != x) | (x == code) else x - center


@kernel
def _centre(
    stored: np.ndarray,
    lines: np.ndarray,
    low: int,
    by_column: bool,
    center: np.ndarray,
    fill: np.ndarray,
    code: float | None,
    out: np.ndarray,
) -> None:
    for a in range(len(lines)):
        x, target = stored[lines[a], low:], out[a]
        if by_column:
            own_center, own_fill = center[a], fill[a]
            for i in range(len(target)):
                target[i] = _less(x[i], own_center, own_fill, code)
        else:
            for j in range(len(target)):
                target[j] = _less(x[j], center[j], fill[j], code)


@kernel
def _sum_along_lines(
    stored: np.ndarray,
    lines: np.ndarray,
    low: int,
    center: np.ndarray,
    fill: np.ndarray,
    code: float | None,
    vectors: np.ndarray,
    linear: int,
    out: np.ndarray,
) -> None:
    for j in range(len(lines)):
        x, own_center, own_fill = stored[lines[j], low:], center[j], fill[j]
        for k in range(len(vectors)):
            vector, total = vectors[k], out[k, j]
            for i in range(len(vector)):
                z = _less(x[i], own_center, own_fill, code)
                total += vector[i] * (z if k < linear else z * z)
            out[k, j] = total


@kernel
def _sum_across_lines(
    stored: np.ndarray,
    lines: np.ndarray,
    low: int,
    center: np.ndarray,
    fill: np.ndarray,
    code: float | None,
    vectors: np.ndarray,
    linear: int,
    out: np.ndarray,
) -> None:
    """Take four rows at a time, since writing the sums costs more than reading a row."""
    padded = np.zeros((len(vectors), len(lines) + 3), vectors.dtype)
    last = len(lines) - 1
    for k in range(len(vectors)):
        for i in range(len(lines)):
            padded[k, i] = vectors[k, i]
    for i in range(0, len(lines), 4):
        x0, x1 = stored[lines[i], low:], stored[lines[min(i + 1, last)], low:]
        x2, x3 = stored[lines[min(i + 2, last)], low:], stored[lines[min(i + 3, last)], low:]
        for k in range(len(vectors)):
            v0, v1, v2, v3 = padded[k, i], padded[k, i + 1], padded[k, i + 2], padded[k, i + 3]
            target = out[k]
            for j in range(len(target)):
                c, f = center[j], fill[j]
                z0, z1 = _less(x0[j], c, f, code), _less(x1[j], c, f, code)
                z2, z3 = _less(x2[j], c, f, code), _less(x3[j], c, f, code)
                if k >= linear:
                    z0, z1, z2, z3 = z0 * z0, z1 * z1, z2 * z2, z3 * z3
                target[j] += v0 * z0 + v1 * z1 + v2 * z2 + v3 * z3
