"""A calculation on many columns, made where and as they are quickest to read."""

import io
import math
import pickle
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pseudolik.base.runtime import one_blas_thread
from pseudolik.columns.block import Block
from pseudolik.columns.cluster import ClusterBlock, compute, shared_argument, task

_BYTES = 1 << 27  # One task reads about this many bytes of columns.
_FEW = 128  # This many columns are fetched sooner than a calculation is sent.
Needs = Mapping[Block, np.ndarray]  # Each block maps to the ascending columns that are read.


def each_batch(
    function: Callable[[np.ndarray], Any], items: np.ndarray, needs: Callable[[np.ndarray], Needs]
) -> list[Any]:
    """Return `function` of consecutive batches of `items`, which read the columns they `needs`.

    For remote columns the function goes to the workers, with all that it refers to. There it can
    read those columns and no others.
    """
    row_major = {block: columns for block, columns in needs(items).items() if not block.by_column}
    remote = {
        b: columns
        for b, columns in row_major.items()
        if isinstance(b, ClusterBlock) and len(columns) > _FEW
    }
    if remote:
        size = sum(len(columns) * b.nbytes // b.shape[1] for b, columns in remote.items())
        chunks = max(len(block.column_chunks) for block in remote)
        count = max(-(-size // _BYTES), min(chunks, len(items) // _FEW), 1)
        return _on_workers(function, np.array_split(items, min(count, len(items))), needs)
    half_caches = (math.ceil(2 * len(columns) / b.cache_size) for b, columns in row_major.items())
    count = max(half_caches, default=1)
    values = []
    for batch in np.array_split(items, max(min(count, len(items)), 1)):
        for block, columns in needs(batch).items() if row_major else ():
            if block in row_major:
                block.prefetch(columns)
        values.append(function(batch))
    return values


def _on_workers(
    function: Callable[..., Any], batches: list[np.ndarray], needs: Callable[[np.ndarray], Needs]
) -> list[Any]:
    """Send the function once, and each batch as a task beside the columns that it needs."""
    pickled, blocks = _pickle_without_blocks(function)
    sent = shared_argument(pickled)
    tasks = []
    for batch in batches:
        needed = needs(batch)
        stand_ins = [
            task(_LocalColumns, block.shape, needed[block], *block.pieces(needed[block]))
            if block in needed
            else None
            for block in blocks
        ]
        tasks.append(task(_run, sent, batch, *stand_ins))
    return compute(tasks)


class _LocalColumns:
    """Stands in for a remote block, of which it has some columns."""

    remote = slow_by_column = False

    def __init__(self, shape: tuple[int, int], columns: np.ndarray, *pieces: np.ndarray) -> None:
        self.shape = shape
        self._columns = columns
        self._values = np.vstack(pieces)

    def read(self, columns: np.ndarray) -> np.ndarray:
        places = np.searchsorted(self._columns, columns)
        assert np.array_equal(self._columns[places], columns)
        return self._values[places]


def _pickle_without_blocks(function: Callable[..., Any]) -> tuple[bytes, list[ClusterBlock]]:
    """Pickle a function, and list its remote blocks. The pickle has only their positions."""
    import cloudpickle  # It comes with Dask.

    blocks: list[ClusterBlock] = []

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            if not isinstance(value, ClusterBlock):
                return None
            if value not in blocks:
                blocks.append(value)
            return blocks.index(value)

    file = io.BytesIO()
    Pickler(file, pickle.HIGHEST_PROTOCOL).dump(function)
    return file.getvalue(), blocks


def _run(pickled: bytes, batch: np.ndarray, *stand_ins: _LocalColumns | None) -> Any:
    """Run a pickled function on a worker, with a stand-in for each remote block that it reads."""

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, position: int) -> _LocalColumns | None:
            return stand_ins[position]

    with one_blas_thread():
        return Unpickler(io.BytesIO(pickled)).load()(batch)
