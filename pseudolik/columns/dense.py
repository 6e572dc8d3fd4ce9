"""An array or a memory map, converted one small tile at a time."""

from collections.abc import Iterator

import numpy as np

from pseudolik.columns.block import Block, ColumnSummary, Rows, Standardization, spaced
from pseudolik.runtime import watched

_TILE = 1 << 17  # elements of a tile, and of those that lie side by side in it
_RUN = 2048
_STRIPE = 256  # rows that are turned into columns at once


class DenseBlock(Block):
    def __init__(self, source: np.ndarray) -> None:
        super().__init__(source, source.nbytes)
        self._x = source.view(np.ndarray)
        self.by_column = abs(source.strides[0]) <= abs(source.strides[1])
        self.slow_by_column = isinstance(source, np.memmap) and not self.by_column

    def _tiles(self, rows: Rows) -> Iterator[tuple[slice, slice, np.ndarray]]:
        """Yield places in `rows`, columns and their (rows, columns) values, in the stored order."""
        n, p = self.shape[0] if rows is None else len(rows), self.shape[1]
        outer, inner = (p, n) if self.by_column else (n, p)
        run = max(min(inner, _RUN), 1)
        for low in watched(range(0, outer, _TILE // run), n * p):
            lines = slice(low, low + _TILE // run)
            for start in range(0, inner, run):
                along = slice(start, start + run)
                places, columns = (along, lines) if self.by_column else (lines, along)
                if rows is None:
                    yield places, columns, self._x[places, columns]
                elif self.by_column:
                    yield places, columns, self._x.T[columns][:, rows[places]].T
                else:
                    yield places, columns, self._x[rows[places], columns]

    def _copied(self, tile: np.ndarray, buffer: np.ndarray) -> np.ndarray:
        """Convert a tile in a reused buffer. Dask's workers map fresh memory for each new one."""
        x = buffer[: tile.size].reshape(tile.shape, order="F" if self.by_column else "C")
        np.copyto(x, tile, casting="unsafe")
        return x

    def _centred(
        self, rows: Rows, center: np.ndarray, fill: np.ndarray | None, dtype: np.dtype
    ) -> Iterator[tuple[slice, slice, np.ndarray]]:
        """Yield `_tiles` less `center`, filled and in `dtype`. Each overwrites the last."""
        working_buffer = np.empty(_TILE, center.dtype)
        output_buffer = np.empty(_TILE, dtype)
        for places, columns, tile in self._tiles(rows):
            x = self._copied(tile, working_buffer)
            if fill is not None:
                np.copyto(x, fill[columns], casting="same_kind", where=np.isnan(x))
            x -= center[columns]
            yield places, columns, x if x.dtype == dtype else self._copied(x, output_buffer)

    @np.errstate(all="ignore")
    def summary(self, rows: Rows) -> ColumnSummary:
        """Summarise in one pass, from sums about a value of each column, which lose few digits."""
        low, high, origin = np.full((3, self.shape[1]), np.nan)
        count, sums, squares = np.zeros((3, self.shape[1]))
        buffer = np.empty(_TILE)
        for _, columns, tile in self._tiles(rows):
            least, most = tile.min(axis=0), tile.max(axis=0)
            gaps = np.isnan(tile) if np.isnan(least).any() else None
            if gaps is not None:
                least, most = np.fmin.reduce(tile), np.fmax.reduce(tile)
            low[columns], high[columns] = np.fmin(low[columns], least), np.fmax(high[columns], most)
            np.copyto(origin[columns], low[columns], where=np.isnan(origin[columns]))
            x = self._copied(tile, buffer)
            x -= origin[columns]
            count[columns] += len(x)
            if gaps is not None:
                x[gaps] = 0.0
                count[columns] -= gaps.sum(axis=0)
            sums[columns] += np.ones(len(x)) @ x
            squares[columns] += np.einsum("ij,ij->j", x, x)
        drift = sums / np.maximum(count, 1)
        mean = np.nan_to_num(origin + drift)
        return ColumnSummary(low, high, count, mean, squares - drift * sums)

    @np.errstate(all="ignore")  # in columns that the model does not use
    def sums(
        self, rows: Rows, centring: Standardization, linear: np.ndarray, squares: np.ndarray
    ) -> np.ndarray:
        center = centring.center.astype(np.result_type(self.dtype, linear.dtype))
        sums = np.zeros((len(linear) + len(squares), self.shape[1]))
        count = len(linear)
        for places, columns, x in self._centred(rows, center, centring.fill, linear.dtype):
            sums[:count, columns] += linear[:, places] @ x
            if len(squares):
                sums[count:, columns] += squares[:, places] @ np.square(x, out=x)
        for row, total in zip(sums, linear.sum(axis=1, dtype=float), strict=False):
            row += total * (center - centring.center)  # what rounding the centres cost
        return sums

    @np.errstate(all="ignore")
    def row_squares(self, rows: Rows, centring: Standardization) -> np.ndarray:
        squares = np.zeros(self.shape[0] if rows is None else len(rows))
        weights = centring.inverse_sd**2
        for places, columns, x in self._centred(
            rows, centring.center, centring.fill, squares.dtype
        ):
            x[:, weights[columns] == 0] = 0.0
            squares[places] += np.square(x, out=x) @ weights[columns]
        return squares

    def gaps(self, rows: Rows, wanted: np.ndarray) -> np.ndarray:
        has_gap = np.zeros(self.shape[0] if rows is None else len(rows), dtype=bool)
        for places, columns, tile in self._tiles(rows):
            has_gap[places] |= np.isnan(tile[:, wanted[columns]]).any(axis=1)
        return has_gap

    def fetch(self, columns: np.ndarray) -> np.ndarray:
        if self.by_column:
            return self._x.T[columns]
        out = np.empty((len(columns), self.shape[0]), self._x.dtype)
        step = max(_STRIPE, _TILE // max(len(columns), 1))
        for low in range(0, self.shape[0], step):
            stripe = self._x[low : low + step]
            # `take` is the quicker, but copies an array that is not contiguous.
            contiguous = stripe.flags.c_contiguous
            values = stripe.take(columns, axis=1) if contiguous else stripe[:, columns]
            out[:, low : low + step] = values.T
        return out

    def pick(self, columns: np.ndarray) -> Block:
        return DenseBlock(self.read(columns).T)

    def sample(self) -> bytes:
        return self._x[np.ix_(spaced(self.shape[0]), spaced(self.shape[1]))].tobytes()
