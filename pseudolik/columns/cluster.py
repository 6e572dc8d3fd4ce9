"""A Dask array. Passes run where its chunks are, and figures by column come back.

Every task is a pure function of the array's chunks, and parts are added in a fixed order. So a
lost worker costs time and changes no digit.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, reduce
from typing import Any
from uuid import uuid4

import numpy as np

from pseudolik.base.linalg import slices
from pseudolik.base.runtime import one_blas_thread, pass_bar
from pseudolik.columns.block import Block, ColumnSummary, Rows, Standardization, Sums
from pseudolik.columns.dense import DenseBlock
from pseudolik.columns.forms import local_block


def task(function: Callable[..., Any], *arguments: Any) -> Any:
    from dask import delayed

    return delayed(function, pure=False)(*arguments)


def shared_argument(value: Any) -> Any:
    """Wrap a value that many tasks take. Scattered data would be lost with its worker."""
    from dask import delayed

    return delayed(value, name=f"pseudolik-{uuid4().hex}", traverse=False)


def compute(tasks: list[Any]) -> list[Any]:
    """Run tasks on the current client, or without one on Dask's own scheduler."""
    import dask

    client = None
    if "distributed" in sys.modules:
        with suppress(ValueError):
            client = sys.modules["distributed"].get_client()
    with pass_bar(len(tasks)) as bar:
        if client is None:
            keys = {job.key for job in tasks}
            hooks = None, None, None, lambda key, *_: bar.update(key in keys), None
            return list(dask.compute(*tasks, callbacks=[hooks]))
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1GB"}):
            futures = client.compute(tasks)
        try:
            for _ in sys.modules["distributed"].as_completed(futures, loop=client.loop):
                bar.update()
            return list(client.gather(futures))
        except BaseException:  # The workers must not go on, above all after Ctrl-C.
            client.cancel(futures)
            raise


def _call(chunk: Any, method: str, *arguments: Any) -> Any:
    with one_blas_thread():
        return getattr(local_block(chunk), method)(*arguments)


def _total(*parts: np.ndarray) -> np.ndarray:
    return reduce(np.add, parts)


def _added(*parts: Sums) -> Sums:
    return reduce(Sums.plus, parts)


def _merged(*parts: ColumnSummary) -> ColumnSummary:
    return reduce(ColumnSummary.merged, parts)


def _side_by_side(*parts: np.ndarray) -> np.ndarray:
    return np.hstack(parts)


class ClusterBlock(Block):
    slow_by_column = remote = True

    def __init__(self, source: Any) -> None:
        super().__init__(source, source.nbytes)
        self.row_chunks, self.column_chunks = (slices(list(sizes)) for sizes in source.chunks)

    @cached_property
    def _grid(self) -> np.ndarray:
        return self.source.to_delayed()

    def _stripes(self, rows: Rows) -> Iterator[tuple[np.ndarray, Any, Any]]:
        """Yield each row of chunks that has some of `rows`, those, and their places in `rows`."""
        for chunks, span in zip(self._grid, self.row_chunks, strict=True):
            if rows is None:
                yield chunks, None, span
            elif len(places := np.flatnonzero((rows >= span.start) & (rows < span.stop))):
                yield chunks, shared_argument(rows[places] - span.start), places

    def summary(self, rows: Rows) -> ColumnSummary:
        parts = [
            [task(_call, chunk, "summary", stripe_rows) for chunk in chunks]
            for chunks, stripe_rows, _ in self._stripes(rows)
        ]
        summaries = compute([task(_merged, *column) for column in zip(*parts, strict=True)])
        return ColumnSummary.side_by_side(summaries)

    def sums(
        self, rows: Rows, scaling: Standardization, weights: np.ndarray, square_weights: np.ndarray
    ) -> Sums:
        scalings = [shared_argument(scaling.take(span)) for span in self.column_chunks]
        parts = []
        for chunks, stripe_rows, places in self._stripes(rows):
            stripe_weights = shared_argument(weights[:, places])
            stripe_square_weights = shared_argument(square_weights[:, places])
            parts.append(
                [
                    task(_call, x, "sums", stripe_rows, own, stripe_weights, stripe_square_weights)
                    for x, own in zip(chunks, scalings, strict=True)
                ]
            )
        totals = compute([task(_added, *column) for column in zip(*parts, strict=True)])
        return Sums(
            np.hstack([total.of_values for total in totals]),
            np.hstack([total.of_squares for total in totals]),
        )

    def _by_row(self, method: str, rows: Rows, arguments: list[Any], dtype: type) -> np.ndarray:
        """Add a method's values by row over the column chunks, each of which has an argument."""
        tasks = []
        where = []
        arguments = list(map(shared_argument, arguments))
        for chunks, stripe, places in self._stripes(rows):
            pairs = zip(chunks, arguments, strict=True)
            tasks.append(task(_total, *(task(_call, c, method, stripe, a) for c, a in pairs)))
            where.append(places)
        totals: np.ndarray = np.empty(self.shape[0] if rows is None else len(rows), dtype)
        for places, values in zip(where, compute(tasks), strict=True):
            totals[places] = values
        return totals

    def row_squares(self, rows: Rows, scaling: Standardization) -> np.ndarray:
        parts = [scaling.take(span) for span in self.column_chunks]
        return self._by_row("row_squares", rows, parts, float)

    def gaps(self, rows: Rows, wanted: np.ndarray) -> np.ndarray:
        return self._by_row("gaps", rows, [wanted[span] for span in self.column_chunks], bool)

    def pieces(self, columns: np.ndarray) -> list[Any]:
        """Return tasks whose values, stacked, are the ascending `columns`."""
        tasks = []
        for chunks, span in zip(self._grid.T, self.column_chunks, strict=True):
            inside = columns[slice(*np.searchsorted(columns, [span.start, span.stop]))] - span.start
            if len(inside):
                stripes = (task(_call, chunk, "fetch", inside) for chunk in chunks)
                tasks.append(task(_side_by_side, *stripes))
        return tasks

    def fetch(self, columns: np.ndarray) -> np.ndarray:
        return np.vstack(compute(self.pieces(columns)))

    def pick(self, columns: np.ndarray) -> Block:
        return DenseBlock(self.read(columns).T)
