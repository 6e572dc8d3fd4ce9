"""A matrix in which one value stands for a gap, as -9 does among int8 genotypes."""

from typing import Any

import numpy as np
from scipy import sparse

from pseudolik.columns.dense import DenseBlock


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
