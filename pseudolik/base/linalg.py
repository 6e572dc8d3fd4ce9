"""Small dense linear algebra, and the tolerances that several stages share.

Throughout the package a design X is stored as (columns, rows), so that X'WX is written `x W x.T`.
"""

import numpy as np
from scipy.linalg import lapack

# Guards against 0, which change no other number.
TINY = 1e-300  # added to a divisor or a logarithm's argument
UNDERFLOW = 1e-290  # below this a number starts to lose digits, or soon will in a product
SMALL = 1e-100  # as TINY, where the number is then squared or divides a large one
BELOW_ONE = 1 - 1e-16  # the largest probability that is not 1

# Relative tolerances, from the tightest.
LAST_DIGITS = 1e-14  # the error of a few operations
DEPENDENT = 1e-13  # an eigenvalue of a correlation matrix that only rounding keeps from 0
ROUNDING = 1e-12  # the error of long sums
# A column is aliased when those before it leave less than this share of its sum of squares.
# Rounding leaves about 1e-16 times the number of rows, so this holds to some 100,000 rows.
ALIASED = 1e-11
# A direction with less than this share of an ordinary column's information counts as absent.
NO_INFORMATION = 1e-10
HALF_DIGITS = 1e-8  # the error where a square is known to rounding, as at the end of a search
SINGLE_PRECISION = 1e-6  # numbers that agree to this share are the same, as a file may round them

_CHUNK = 1 << 17  # elements of a temporary that stays in cache


def slices(sizes: list[int]) -> list[slice]:
    """Return consecutive slices of these sizes."""
    ends = np.cumsum(sizes).tolist()
    return [slice(end - size, end) for end, size in zip(ends, sizes, strict=True)]


def row_chunks(x: np.ndarray) -> list[slice]:
    return chunks_of(len(x), x.shape[1], least=256)


def chunks_of(columns: int, rows: int, least: int) -> list[slice]:
    """Split the rows so that a chunk of all columns stays in cache, or has `least` rows."""
    step = max(least, _CHUNK // max(columns, 1))
    return [slice(low, low + step) for low in range(0, rows, step)]


def times(vectors: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Return the product. BLAS repacks a large matrix, which a few vectors do not repay.

    They take it a chunk at a time instead, so that it is read from memory once.
    """
    if not (vectors.ndim == 2 and 1 < len(vectors) <= 3 and matrix.size > 4 * _CHUNK):
        return vectors @ matrix
    inner, outer = matrix.shape
    product = np.zeros((len(vectors), outer))
    for chunk in chunks_of(min(inner, outer), max(inner, outer), least=4096):
        for vector, target in zip(vectors, product, strict=True):
            if inner < outer:
                np.matmul(vector, matrix[:, chunk], out=target[chunk])
            else:
                target += vector[chunk] @ matrix[chunk]
    return product


def cholesky(matrix: np.ndarray) -> np.ndarray | None:
    """Return the lower factor, or None if the matrix is not positive definite."""
    if not len(matrix):
        return matrix
    lower, failed = lapack.dpotrf(matrix, lower=1, clean=1)
    return None if failed or not np.isfinite(lower[-1, -1]) else lower


def damped_cholesky(matrix: np.ndarray) -> np.ndarray:
    """Return the lower factor of a semi-definite matrix, with its diagonal raised if need be.

    The relative ridge starts just above rounding and grows a hundredfold until a factor exists.
    """
    lower = cholesky(matrix)
    ridge = DEPENDENT
    while lower is None and ridge < 1e12:  # all that a matrix holds may be rounding
        diagonal = np.abs(matrix.diagonal())
        lower = cholesky(matrix + np.diag(ridge * (diagonal + HALF_DIGITS * diagonal.max()) + TINY))
        ridge *= 100
    if lower is None:
        raise FloatingPointError("The information matrix is not finite.")
    return lower


def solve(lower: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return (L L')^-1 right."""
    return lapack.dpotrs(lower, right, lower=1)[0] if right.size else right


def invert_lower(lower: np.ndarray) -> np.ndarray:
    return lapack.dtrtri(lower, lower=1)[0] if len(lower) else lower


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    """Return R = L^-1, where LL' is the semi-definite `matrix`. Then R'R is its inverse."""
    return invert_lower(damped_cholesky(matrix))


def row_dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the inner product of each row of `first` with the same row of `second`."""
    return np.einsum("ij,ij->i", first, second)


def inverse(lower: np.ndarray) -> np.ndarray:
    """Return (L L')^-1."""
    root = invert_lower(lower)
    return root.T @ root


def independent(gram: np.ndarray, lengths: np.ndarray | None = None) -> np.ndarray:
    """Mark the columns that are no combination of those before them.

    `lengths` are their sums of squares, if `gram` is of what something else has left of them.

    This is a Cholesky factorisation in the columns' own order, which skips the `ALIASED` ones.
    """
    residual = gram.copy()
    lengths = gram.diagonal() if lengths is None else lengths
    keep = np.zeros(len(gram), dtype=bool)
    for j in range(len(gram)):
        keep[j] = residual[j, j] > ALIASED * lengths[j] and lengths[j] > 0
        if keep[j]:
            rest = slice(j + 1, None)
            residual[rest, rest] -= np.outer(residual[rest, j], residual[j, rest] / residual[j, j])
    return keep


def spans_constant(x: np.ndarray) -> bool:
    """Say whether some combination of the columns is 1 in every row."""
    with_ones = np.vstack([x, np.ones(x.shape[1])])
    return not independent(with_ones @ with_ones.T)[-1]


def whitener(blocks: np.ndarray, floor: float) -> np.ndarray:
    """For a stack (..., d, d) of matrices S, return T with T'ST = I.

    T is the eigenvectors over the roots of the eigenvalues, and 0 for eigenvalues up to `floor`.
    """
    if blocks.shape[-1] == 1:
        values, vectors = blocks[..., 0], np.ones_like(blocks)
    else:
        values, vectors = np.linalg.eigh(blocks)
    return vectors / np.sqrt(np.where(values > floor, values, np.inf))[..., None, :]
