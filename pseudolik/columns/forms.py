"""Which form of block reads a matrix."""

from typing import Any

import numpy as np
from scipy import sparse

from pseudolik.columns.block import Block
from pseudolik.columns.dense import DenseBlock
from pseudolik.columns.sparse import SparseBlock


def is_dask(matrix: Any) -> bool:
    return hasattr(matrix, "to_delayed") and hasattr(matrix, "chunks")


def local_block(matrix: Any) -> Block:
    """Wrap an array or a sparse matrix, copying only one that cannot be read as it is."""
    if isinstance(matrix, np.ma.MaskedArray):  # as a Dask array's chunks can be
        return DenseBlock(np.ma.filled(matrix.astype(np.result_type(matrix, np.float32)), np.nan))
    if not sparse.issparse(matrix):
        return DenseBlock(matrix if isinstance(matrix, np.ndarray) else matrix.todense())
    if matrix.format not in ("csc", "csr") or not matrix.has_canonical_format:
        matrix = matrix.tocsc(copy=True)
        matrix.sum_duplicates()
    return SparseBlock(matrix.astype(float) if matrix.dtype.itemsize > 8 else matrix)
