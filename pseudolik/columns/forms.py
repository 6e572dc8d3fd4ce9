"""Which form of block reads a matrix, also one in which a code such as -9 stands for a gap."""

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
    if isinstance(matrix, np.ma.MaskedArray):  # A Dask array's chunks can be masked.
        return DenseBlock(np.ma.filled(matrix.astype(np.result_type(matrix, np.float32)), np.nan))
    if not sparse.issparse(matrix):
        return DenseBlock(matrix if isinstance(matrix, np.ndarray) else matrix.todense())
    if matrix.format not in ("csc", "csr") or not matrix.has_canonical_format:
        matrix = matrix.tocsc(copy=True)
        matrix.sum_duplicates()
    return SparseBlock(matrix.astype(float) if matrix.dtype.itemsize > 8 else matrix)


def decoded(matrix: Any, code: float) -> Any:
    """Return a dense or sparse matrix as the narrowest exact floats, with NaN for the `code`."""
    if sparse.issparse(matrix):
        floats = matrix.tocsc(copy=True)
        floats.sum_duplicates()
        floats.data = decoded(floats.data, code)
        return floats
    floats = matrix.astype(np.result_type(matrix.dtype, np.float32))
    floats[matrix == code] = np.nan
    return floats


class CodedBlock(DenseBlock):
    """Decodes values as they are read, so that the matrix stays as it is stored."""

    def __init__(self, source: np.ndarray, code: float) -> None:
        super().__init__(source)
        self.missing_code = code
        self.dtype = np.result_type(source.dtype, np.float32)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.source, self.missing_code)

    def _decoded(self, values: np.ndarray) -> np.ndarray:
        assert self.missing_code is not None
        return decoded(values, self.missing_code)
