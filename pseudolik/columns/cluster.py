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

from pseudolik.columns.block import Block, ColumnSummary, Rows, Standardization
from pseudolik.columns.dense import DenseBlock
from pseudolik.columns.forms import local_block
from pseudolik.linalg import slices
from pseudolik.runtime import one_blas_thread, pass_bar


def task(function: Callable[..., Any], *arguments: Any) -> Any:
    from dask import delayed

    return delayed(function, pure=False)(*arguments)


def once(value: Any) -> Any:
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
            keys = {one.key for one in tasks}
            hooks = None, None, None, lambda key, *_: bar.update(key in keys), None
            return list(dask.compute(*tasks, callbacks=[hooks]))
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1GB"}):
            futures = client.compute(tasks)
        try:
            for _ in sys.modules["distributed"].as_completed(futures, loop=client.loop):
                bar.update()
            return list(client.gather(futures))
        except BaseException:  # above all Ctrl-C, after which the workers must not go on
            client.cancel(futures)
            raise


def _call(chunk: Any, method: str, *arguments: Any) -> Any:
    with one_blas_thread():
        return getattr(local_block(chunk), method)(*arguments)


def _total(*parts: np.ndarray) -> np.ndarray:
    return reduce(np.add, parts)


def _merged(*parts: ColumnSummary) -> ColumnSummary:
    return reduce(ColumnSummary.merged, parts)


def _side_by_side(*parts: np.ndarray) -> np.ndarray:
    return np.hstack(parts)


class ClusterBlock(Block):
    slow_by_column = remote = True

    def __init__(self, source: Any) -> None:
        super().__init__(source, source.nbytes)
        self.row_chunks, self.column_chunks = (slices(list(own)) for own in source.chunks)

    @cached_property
    def _grid(self) -> np.ndarray:
        return self.source.to_delayed()

    def _stripes(self, rows: Rows) -> Iterator[tuple[np.ndarray, Any, Any]]:
        """Yield each row of chunks that has some of `rows`, those, and their places in `rows`."""
        for chunks, own in zip(self._grid, self.row_chunks, strict=True):
            if rows is None:
                yield chunks, None, own
            elif len(places := np.flatnonzero((rows >= own.start) & (rows < own.stop))):
                yield chunks, once(rows[places] - own.start), places

    def summary(self, rows: Rows) -> ColumnSummary:
        parts = [
            [task(_call, chunk, "summary", own) for chunk in chunks]
            for chunks, own, _ in self._stripes(rows)
        ]
        found = compute([task(_merged, *column) for column in zip(*parts, strict=True)])
        return ColumnSummary(*np.hstack([list(vars(one).values()) for one in found]))

    def sums(
        self, rows: Rows, centring: Standardization, linear: np.ndarray, squares: np.ndarray
    ) -> np.ndarray:
        centrings, parts = [once(centring.take(own)) for own in self.column_chunks], []
        for chunks, own, places in self._stripes(rows):
            vectors = once(linear[:, places]), once(squares[:, places])
            pairs = zip(chunks, centrings, strict=True)
            parts.append([task(_call, chunk, "sums", own, c, *vectors) for chunk, c in pairs])
        return np.hstack(compute([task(_total, *column) for column in zip(*parts, strict=True)]))

    def _by_row(self, method: str, rows: Rows, arguments: list[Any], dtype: type) -> np.ndarray:
        tasks, where, arguments = [], [], list(map(once, arguments))
        for chunks, own, places in self._stripes(rows):
            pairs = zip(chunks, arguments, strict=True)
            tasks.append(task(_total, *(task(_call, c, method, own, a) for c, a in pairs)))
            where.append(places)
        found: np.ndarray = np.empty(self.shape[0] if rows is None else len(rows), dtype)
        for places, values in zip(where, compute(tasks), strict=True):
            found[places] = values
        return found

    def row_squares(self, rows: Rows, centring: Standardization) -> np.ndarray:
        parts = [centring.take(own) for own in self.column_chunks]
        return self._by_row("row_squares", rows, parts, float)

    def gaps(self, rows: Rows, wanted: np.ndarray) -> np.ndarray:
        return self._by_row("gaps", rows, [wanted[own] for own in self.column_chunks], bool)

    def pieces(self, columns: np.ndarray) -> list[Any]:
        """Return tasks whose values, stacked, are the ascending `columns`."""
        found = []
        for chunks, own in zip(self._grid.T, self.column_chunks, strict=True):
            inside = columns[slice(*np.searchsorted(columns, [own.start, own.stop]))] - own.start
            if len(inside):
                found.append(
                    task(_side_by_side, *(task(_call, c, "fetch", inside) for c in chunks))
                )
        return found

    def fetch(self, columns: np.ndarray) -> np.ndarray:
        return np.vstack(compute(self.pieces(columns)))

    def pick(self, columns: np.ndarray) -> Block:
        return DenseBlock(self.read(columns).T)
