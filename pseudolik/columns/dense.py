"""An array or a memory map, read in place one panel at a time."""

from collections.abc import Callable, Iterator
from itertools import product
from typing import TypeVar

import numpy as np

from pseudolik.base.runtime import in_threads, watched
from pseudolik.columns import kernels
from pseudolik.columns.block import Block, ColumnSummary, Rows, Standardization, spaced
from pseudolik.columns.panel import Panel

_PANEL = 1 << 22  # bytes of a thread's task
_RUN = 4096  # of its values, those that lie side by side
_STRIPE = 256  # the fewest rows that are turned into columns at once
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
            with np.errstate(all="ignore"):  # in columns that the model does not use
                return work(places, columns, self._panel(panel_rows, columns))

        results = in_threads(of_span, spans)
        for number in watched(range(len(spans)), n * p):
            yield spans[number][0], spans[number][1], next(results)

    def _panel(self, rows: slice | np.ndarray, columns: slice) -> Panel:
        """Return the panel in place, or a copy of it where a compiled loop could not read that."""
        stored = self._x.T if self.by_column else self._x
        lines, along = (columns, rows) if self.by_column else (rows, columns)
        dtype = _compiled_dtype(stored.dtype)
        if stored.flags.c_contiguous and stored.dtype == dtype and isinstance(along, slice):
            lines = np.arange(lines.start, lines.stop) if isinstance(lines, slice) else lines
            return Panel(kernels.frozen(stored), lines, along.start, along.stop, self.by_column)
        copy = stored[lines, along] if isinstance(along, slice) else stored[lines].take(along, 1)
        copy = kernels.frozen(copy.astype(dtype, order="C", copy=False))
        return Panel(copy, np.arange(len(copy)), 0, copy.shape[1], self.by_column)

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
            """Take sums about a value of each column, which lose few digits."""
            values = self._decoded(panel.values())
            low, high = values.min(axis=0), values.max(axis=0)
            count = np.full(len(low), float(len(values)))
            if np.isnan(low).any():
                low, high = np.fmin.reduce(values), np.fmax.reduce(values)
                count -= np.isnan(values).sum(axis=0)
            centres = np.array([low, np.zeros(len(low))], dtype=float)
            code = self._code(centres.dtype)
            sums, squares = panel.sums(centres, code, np.ones((2, len(values))), linear=1)
            drift = sums / np.maximum(count, 1)
            mean = np.nan_to_num(centres[0] + drift)
            return ColumnSummary(centres[0], 1.0 * high, count, mean, squares - drift * sums)

        table = np.zeros((5, self.shape[1]))
        table[:2] = np.nan
        for places, columns, of_this_panel in self._pass(rows, of_panel):
            of_this_panel = (
                ColumnSummary(*table[:, columns]).merged(of_this_panel)
                if places.start
                else of_this_panel
            )
            table[:, columns] = list(vars(of_this_panel).values())
        return ColumnSummary(*table)

    def _centres(self, centring: Standardization, dtype: np.dtype) -> np.ndarray:
        """Return the centres and the centred fills, in a precision that also holds the values."""
        with np.errstate(all="ignore"):
            center = centring.center.astype(np.result_type(_compiled_dtype(self.dtype), dtype))
            fill = np.full(len(center), np.nan) if centring.fill is None else centring.fill - center
            return np.array([center, fill], center.dtype)

    def sums(
        self, rows: Rows, centring: Standardization, linear: np.ndarray, squares: np.ndarray
    ) -> np.ndarray:
        centres = self._centres(centring, linear.dtype)
        code = self._code(centres.dtype)
        vectors = np.concatenate([linear, squares], dtype=linear.dtype)

        def of_panel(places: slice, columns: slice, panel: Panel) -> np.ndarray:
            own = centres[:, columns].copy()
            return panel.sums(own, code, vectors[:, places].copy(), len(linear))

        sums = np.zeros((len(vectors), self.shape[1]))
        with np.errstate(all="ignore"):
            for _, columns, of_this_panel in self._pass(rows, of_panel):
                sums[:, columns] += of_this_panel
            for row, total in zip(sums, linear.sum(axis=1, dtype=float), strict=False):
                row += total * (centres[0] - centring.center)  # what rounding the centres cost
        return sums

    def row_squares(self, rows: Rows, centring: Standardization) -> np.ndarray:
        centres = self._centres(centring, np.dtype(float))
        code = self._code(centres.dtype)

        def of_panel(places: slice, columns: slice, panel: Panel) -> np.ndarray:
            squares = np.zeros(places.stop - places.start)
            weights = centring.inverse_sd[columns] ** 2
            for some, of_this_panel, x in panel.centred(
                centres[:, columns].copy(), code, squares.dtype
            ):
                x[:, weights[of_this_panel] == 0] = 0.0
                squares[some] += np.square(x, out=x) @ weights[of_this_panel]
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
