"""One matrix in each of the forms that `wide` takes."""

import tempfile

import numpy as np
import pytest
from scipy import sparse


def memory_map(x):
    with tempfile.TemporaryFile() as file:
        mapped = np.memmap(file, x.dtype, "w+", shape=x.shape)
    mapped[:] = x
    mapped.flags.writeable = False
    return mapped


def in_chunks(x, kind=np.asarray):
    array = pytest.importorskip("dask.array")
    chunks = x.shape[0] // 2 + 7, x.shape[1] // 2 + 3
    return array.from_array(x, chunks).map_blocks(kind, dtype=x.dtype)


FORMS = {
    "by rows": np.ascontiguousarray,
    "by columns": np.asfortranarray,
    "strided": lambda x: np.repeat(x[::-1], 2, axis=1)[::-1, ::2],
    "memory map": memory_map,
    "csc": sparse.csc_matrix,
    "csr": sparse.csr_array,
    "dask": in_chunks,
    "dask of csr": lambda x: in_chunks(x, sparse.csr_matrix),
}
