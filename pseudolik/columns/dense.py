"""An array or a memory map, read in place one panel at a time."""

from collections.abc import Callable, Iterator
from itertools import product
from typing import TypeVar

import numpy as np

from pseudolik.base.runtime import in_threads, watched
from pseudolik.columns.block import Block, ColumnSummary, Rows, Standardization, Sums, spaced
from pseudolik.columns.kernels import read_only
from pseudolik.columns.panel import Centring, ColumnPanel, Panel, RowPanel

_PANEL = 1 << 22  # A panel, which is one thread's task, has about this many bytes.
_RUN = 4096  # It takes at most this many values from each stored line.
_STRIPE = 256  # At least this many rows are turned into columns at once.
_Result = TypeVar("_Result")


class DenseBlock(Block):
    def __init__(self, source: np.ndarray) -> None:
        super().__init__(source, source.nbytes)
        self._x = source.view(np.ndarray)
        self.by_column = abs(source.strides[0]) <= abs(source.strides[1])
        self.slow_by_column = isinstance(source, np.memmap) and not self.by_column

    def _n_rows(self, rows: Rows) -> int:
        return self.shape[0] if rows is None else len(rows)

    def _pass(
        self, rows: Rows, work: Callable[[slice, slice, Panel], _Result]
    ) -> Iterator[tuple[slice, slice, _Result]]:
        """Yield each panel's places in `rows`, its columns, and the `work` on it, in stored order.

        Neither the panels nor their order depend on the threads, and so no digit does.
        """
        n, p = self._n_rows(rows), self.shape[1]
        outer, inner = (p, n) if self.by_column else (n, p)
        run = max(min(inner, _RUN), 1)
        step = max(_PANEL // (run * self._x.itemsize), 1)
        lines = [slice(low, min(low + step, outer)) for low in range(0, outer, step)]
        runs = [slice(low, min(low + run, inner)) for low in range(0, inner, run)]
        spans = [pair[::-1] if self.by_column else pair for pair in product(lines, runs)]
        numbers = np.arange(n) if rows is None else rows.astype(np.int64)

        def of_span(span: tuple[slice, ...]) -> _Result:
            places, columns = span
            panel_rows = places if rows is None else numbers[places]
            with np.errstate(all="ignore"):  # Columns that the model does not use may overflow.
                return work(places, columns, self._panel(panel_rows, columns))

        results = in_threads(of_span, spans)
        for number in watched(range(len(spans)), n * p):
            yield spans[number][0], spans[number][1], next(results)

    def _panel(self, rows: slice | np.ndarray, columns: slice) -> Panel:
        """Return the panel in place, or a copy of it where a compiled loop could not read that."""
        stored = self._x.T if self.by_column else self._x
        lines, along = (columns, rows) if self.by_column else (rows, columns)
        dtype = _compiled_dtype(stored.dtype)
        kind = ColumnPanel if self.by_column else RowPanel
        if stored.flags.c_contiguous and stored.dtype == dtype and isinstance(along, slice):
            lines = np.arange(lines.start, lines.stop) if isinstance(lines, slice) else lines
            return kind(read_only(stored), lines, along.start, along.stop)
        copy = stored[lines, along] if isinstance(along, slice) else stored[lines].take(along, 1)
        copy = read_only(copy.astype(dtype, order="C", copy=False))
        return kind(copy, np.arange(len(copy)), 0, copy.shape[1])

    def _code(self, dtype: np.dtype) -> float | None:
        """Return the `missing_code` as the matrix holds it, in the working precision."""
        if (code := self.missing_code) is None:
            return None
        return dtype.type(self.dtype.type(code) if self.dtype.kind == "f" else code)

    def _decoded(self, values: np.ndarray) -> np.ndarray:
        """Return stored values with NaN for their gaps."""
        return values

    def summary(self, rows: Rows) -> ColumnSummary:
        def of_panel(places: slice, columns: slice, panel: Panel) -> ColumnSummary:
            """Take sums about each column's least value, since those about 0 can lose digits."""
            values = self._decoded(panel.values())
            low, high = values.min(axis=0), values.max(axis=0)
            count = np.full(len(low), float(len(values)))
            if np.isnan(low).any():
                low, high = np.fmin.reduce(values), np.fmax.reduce(values)
                count -= np.isnan(values).sum(axis=0)
            low = low.astype(float)
            about_low = Centring(low, np.zeros(len(low)), self._code(low.dtype))
            ones = np.ones((1, len(values)))
            (total,), (squares,) = panel.sums(about_low, ones, ones)
            mean_above_low = total / np.maximum(count, 1)
            mean = np.nan_to_num(low + mean_above_low)
            return ColumnSummary(
                low, high.astype(float), count, mean, squares - mean_above_low * total
            )

        by_first_column: dict[int, ColumnSummary] = {}
        for _, columns, summary in self._pass(rows, of_panel):
            earlier = by_first_column.get(columns.start)
            by_first_column[columns.start] = earlier.merged(summary) if earlier else summary
        if not by_first_column:
            return ColumnSummary.of_no_rows(self.shape[1])
        return ColumnSummary.side_by_side(by_first_column.values())

    @np.errstate(all="ignore")
    def _centring(self, scaling: Standardization, dtype: np.dtype) -> Centring:
        """Return the centring in `dtype`, or in a wider one if the stored values need that."""
        dtype = np.result_type(_compiled_dtype(self.dtype), dtype)
        center = scaling.center.astype(dtype)
        gap_value = np.full(len(center), np.nan) if scaling.fill is None else scaling.fill - center
        return Centring(center, gap_value.astype(dtype), self._code(dtype))

    def sums(
        self, rows: Rows, scaling: Standardization, weights: np.ndarray, square_weights: np.ndarray
    ) -> Sums:
        centring = self._centring(scaling, weights.dtype)
        square_weights = square_weights.astype(weights.dtype, copy=False)

        def of_panel(places: slice, columns: slice, panel: Panel) -> Sums:
            return panel.sums(centring.take(columns), weights[:, places], square_weights[:, places])

        of_values, of_squares = Sums.zeros(len(weights), len(square_weights), self.shape[1])
        with np.errstate(all="ignore"):
            for _, columns, panel_sums in self._pass(rows, of_panel):
                of_values[:, columns] += panel_sums.of_values
                of_squares[:, columns] += panel_sums.of_squares
            # The panels took off centres that were rounded to the precision of the work.
            rounding = centring.center - scaling.center
            for sums, total_weight in zip(of_values, weights.sum(axis=1, dtype=float), strict=True):
                sums += total_weight * rounding
        return Sums(of_values, of_squares)

    def row_squares(self, rows: Rows, scaling: Standardization) -> np.ndarray:
        centring = self._centring(scaling, np.dtype(float))

        def of_panel(places: slice, columns: slice, panel: Panel) -> np.ndarray:
            squares = np.zeros(places.stop - places.start)
            inverse_variance = scaling.inverse_sd[columns] ** 2
            for tile in panel.tiles(centring.take(columns), squares.dtype):
                z, factors = tile.z, inverse_variance[tile.columns]
                z[:, factors == 0] = 0.0  # An unused column may hold infinities.
                squares[tile.rows] += np.square(z, out=z) @ factors
            return squares

        squares = np.zeros(self._n_rows(rows))
        for places, _, of_this_panel in self._pass(rows, of_panel):
            squares[places] += of_this_panel
        return squares

    def gaps(self, rows: Rows, wanted: np.ndarray) -> np.ndarray:
        def of_panel(places: slice, columns: slice, panel: Panel) -> np.ndarray:
            return np.isnan(self._decoded(panel.values()[:, wanted[columns]])).any(axis=1)

        has_gap = np.zeros(self._n_rows(rows), dtype=bool)
        for places, _, of_this_panel in self._pass(rows, of_panel):
            has_gap[places] |= of_this_panel
        return has_gap

    def fetch(self, columns: np.ndarray) -> np.ndarray:
        if self.by_column:
            return self._decoded(self._x.T[columns])
        out = np.empty((len(columns), self.shape[0]), self._x.dtype)
        step = max(_STRIPE, _PANEL // 32 // max(len(columns), 1))

        def turn(low: int) -> None:
            stripe = self._x[low : low + step]
            # `take` is the quicker, but copies an array that is not contiguous.
            contiguous = stripe.flags.c_contiguous
            values = stripe.take(columns, axis=1) if contiguous else stripe[:, columns]
            out[:, low : low + step] = values.T

        list(in_threads(turn, range(0, self.shape[0], step)))
        return self._decoded(out)

    def pick(self, columns: np.ndarray) -> Block:
        return DenseBlock(self.read(columns).T)

    def sample(self) -> bytes:
        return self._x[np.ix_(spaced(self.shape[0]), spaced(self.shape[1]))].tobytes()


def _compiled_dtype(dtype: np.dtype) -> np.dtype:
    """Return the dtype in which loops read it. They are compiled anew for each, so few are used."""
    for compiled in (np.int8, np.uint8, np.float32):
        if np.can_cast(dtype, compiled):
            return np.dtype(compiled)
    return np.dtype(float)
