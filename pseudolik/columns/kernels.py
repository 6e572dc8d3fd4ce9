"""Compiled loops that standardise dense columns as they read them, so that no copy is needed.

Throughout, `values` is (columns, rows) and has no gaps, and column j is standardised as

    z_ji = (values_ji - center_j) * inverse_sd_j.

Each loop writes to arrays that its caller has made, and releases the GIL. The loops over a user's
own matrix, which may have gaps and any dtype, are in `panel` and `sparse`.
"""

import math

import numpy as np

from pseudolik.base.compilation import kernel

_CACHED_ROWS = 2048  # This many rows of several weight vectors stay in the processor's cache.
CONSTANT_SPREAD = 1e-14  # A spread below this share of the mean is the rounding of a constant.


def read_only(array: np.ndarray) -> np.ndarray:
    """Return a contiguous, read-only view.

    A loop is compiled anew for each kind of array, so users' arrays are all made one kind.
    """
    view = np.ascontiguousarray(array).view(np.ndarray)
    view.flags.writeable = False
    return view


def stack_weights(weights: np.ndarray, square_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return both sets of (vectors, rows) weights as one, and mark the vectors that weight squares.

    One loop then serves both, so it reads the values once, and is quicker to compile than two.
    """
    is_squared = np.array([False] * len(weights) + [True] * len(square_weights), dtype=bool)
    return np.concatenate([weights, square_weights]), is_squared


@kernel
def standardize(
    values: np.ndarray,
    is_centred: np.ndarray,
    center: np.ndarray,
    inverse_sd: np.ndarray,
    single_copy: np.ndarray,
) -> None:
    """Fill in `center` and `inverse_sd`, so that each column's z has a mean square of 1.

    The centre is the mean where `is_centred`, and otherwise 0. A constant column gets an
    `inverse_sd` of 0. The deviations would sum to 0 but for the mean's rounding, so their sum,
    `drift`, corrects the mean and the sum of squares.

    While a column is in cache, its z is written to `single_copy`, for as many rows as that has.
    """
    n_rows = values.shape[1]
    for j in range(values.shape[0]):
        x, z = values[j], single_copy[j]
        mean = 0.0
        if is_centred[j]:
            for i in range(n_rows):
                mean += x[i]
            mean /= n_rows
        drift = squares = 0.0
        for i in range(n_rows):
            drift += x[i] - mean
            squares += (x[i] - mean) ** 2
        if is_centred[j]:
            squares -= drift * drift / n_rows
            mean += drift / n_rows
        varies = squares > n_rows * (CONSTANT_SPREAD * mean) ** 2
        factor = math.sqrt(n_rows / squares) if varies else 0.0
        center[j], inverse_sd[j] = mean, factor
        for i in range(len(z)):
            z[i] = (x[i] - mean) * factor


@kernel
def gather(
    values: np.ndarray,
    center: np.ndarray,
    inverse_sd: np.ndarray,
    columns: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the z of some `columns` to the (len(columns), rows) `out`."""
    for position in range(len(columns)):
        j = columns[position]
        x, z = values[j], out[position]
        mean, factor = center[j], inverse_sd[j]
        for i in range(len(x)):
            z[i] = (x[i] - mean) * factor


@kernel
def add_sums(
    values: np.ndarray,
    center: np.ndarray,
    inverse_sd: np.ndarray,
    weights: np.ndarray,
    is_squared: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add sum_i weights[k, i] z_ji to out[k, j], with z^2 in place of z where `is_squared[k]`."""
    for start in range(0, values.shape[1], _CACHED_ROWS):
        stop = start + _CACHED_ROWS
        for j in range(values.shape[0]):
            x, mean = values[j, start:stop], center[j]
            for k in range(len(weights)):
                w, total = weights[k, start:stop], 0.0
                if is_squared[k]:
                    for i in range(len(x)):
                        total += w[i] * (x[i] - mean) ** 2
                    out[k, j] += total * inverse_sd[j] ** 2
                else:
                    for i in range(len(x)):
                        total += w[i] * (x[i] - mean)
                    out[k, j] += total * inverse_sd[j]


@kernel
def add_row_squares(
    values: np.ndarray, center: np.ndarray, inverse_sd: np.ndarray, out: np.ndarray
) -> None:
    """Add sum_j z_ji^2 to the (rows,) `out`."""
    for j in range(values.shape[0]):
        x, mean, factor = values[j], center[j], inverse_sd[j]
        for i in range(len(x)):
            out[i] += ((x[i] - mean) * factor) ** 2


@kernel
def centred_products(
    values: np.ndarray,
    center: np.ndarray,
    columns: np.ndarray,
    vectors: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write sum_i vectors_ki (values_ji - center_j), for each j in `columns`, to `out`.

    `vectors` is (vectors, rows) and `out` is (vectors, len(columns)). The sum starts as a float32,
    so that it stays in single precision if the arguments are, which is twice as fast.
    """
    for position in range(len(columns)):
        j = columns[position]
        x, mean = values[j], center[j]
        for k in range(len(vectors)):
            vector, total = vectors[k], np.float32(0)
            for i in range(len(x)):
                total += (x[i] - mean) * vector[i]
            out[k, position] = total
