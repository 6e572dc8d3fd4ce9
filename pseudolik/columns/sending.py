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

_BYTES = 1 << 27  # of the columns of one task
_FEW = 128  # columns, which are fetched sooner than a calculation is sent
Needs = Mapping[Block, np.ndarray]  # ascending columns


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
    sent = shared_argument(_pack(function))
    tasks = []
    for batch in batches:
        held = [
            task(_LocalColumns, id(block), block.shape, columns, *block.pieces(columns))
            for block, columns in needs(batch).items()
            if isinstance(block, ClusterBlock)
        ]
        tasks.append(task(_run, sent, batch, *held))
    return compute(tasks)


class _LocalColumns:
    """Stands in for a remote block, of which it has some columns."""

    remote = slow_by_column = False

    def __init__(
        self, key: int, shape: tuple[int, int], columns: np.ndarray, *pieces: np.ndarray
    ) -> None:
        self.shape = shape
        self.key = key
        self._columns = columns
        self._values = np.vstack(pieces)

    def read(self, columns: np.ndarray) -> np.ndarray:
        places = np.searchsorted(self._columns, columns)
        assert np.array_equal(self._columns[places], columns)
        return self._values[places]


def _pack(function: Callable[..., Any]) -> bytes:
    """Pickle a function, with a remote block's id in place of the block."""
    import cloudpickle  # which comes with Dask

    class Packer(cloudpickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            return id(value) if isinstance(value, ClusterBlock) else None

    file = io.BytesIO()
    Packer(file, pickle.HIGHEST_PROTOCOL).dump(function)
    return file.getvalue()


def _run(packed: bytes, batch: np.ndarray, *held: _LocalColumns) -> Any:
    """Run a packed function on a worker, with `held` columns in place of the remote blocks."""

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, key: int) -> _LocalColumns | None:
            return next((block for block in held if block.key == key), None)

    with one_blas_thread():
        return Unpacker(io.BytesIO(packed)).load()(batch)
