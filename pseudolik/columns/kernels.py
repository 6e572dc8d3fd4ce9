"""Compiled loops over columns. Each releases the GIL.

Dense `values` are (columns, rows). A column x is standardised as z = (x - center) * inverse_sd.
"""

import math

import numpy as np

from pseudolik.base.compilation import kernel

_STRETCH = 2048  # rows that stay in cache for several vectors
CONSTANT_SPREAD = 1e-14  # a spread below this share of the mean is the rounding of a constant

# A stretch of a sparse matrix: its data, indices and line starts, the first line to walk and the
# one to stop at, and whether lines are columns (CSC) or rows (CSR).
Lines = tuple[np.ndarray, np.ndarray, np.ndarray, int, int, bool]
# By column: what is taken off the stored values, the rest of the centre, and the value for a NaN.
Centres = tuple[np.ndarray, np.ndarray, np.ndarray]


def frozen(array: np.ndarray) -> np.ndarray:
    """Return a read-only view: one array type, however it arrived, is compiled for once."""
    view = np.ascontiguousarray(array).view(np.ndarray)
    view.flags.writeable = False
    return view


@kernel
def standardize(
    values: np.ndarray,
    centred: np.ndarray,
    center: np.ndarray,
    inverse_sd: np.ndarray,
    single: np.ndarray,
) -> None:
    """Find each column's centre and 1 / sd (0 if constant), and write it standardised to `single`.

    Only the columns that `centred` marks lose their mean. `drift` corrects the mean's rounding.
    """
    n = values.shape[1]
    for j in range(values.shape[0]):
        x, out = values[j], single[j]
        mean = 0.0
        if centred[j]:
            for i in range(n):
                mean += x[i]
            mean /= n
        drift = squares = 0.0
        for i in range(n):
            drift += x[i] - mean
            squares += (x[i] - mean) ** 2
        if centred[j]:
            squares -= drift * drift / n
            mean += drift / n
        factor = math.sqrt(n / squares) if squares > n * (CONSTANT_SPREAD * mean) ** 2 else 0.0
        center[j], inverse_sd[j] = mean, factor
        for i in range(len(out)):
            out[i] = (x[i] - mean) * factor


@kernel
def gather(
    values: np.ndarray,
    center: np.ndarray,
    inverse_sd: np.ndarray,
    columns: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the standardised `columns` to `out`."""
    for row in range(len(columns)):
        j = columns[row]
        x = values[j]
        target = out[row]
        mean = center[j]
        factor = inverse_sd[j]
        for i in range(len(x)):
            target[i] = (x[i] - mean) * factor


@kernel
def moments(
    values: np.ndarray,
    center: np.ndarray,
    inverse_sd: np.ndarray,
    vectors: np.ndarray,
    linear: int,
    out: np.ndarray,
) -> None:
    """Add sums over the rows to the (vectors, columns) `out`, for (vectors, rows) `vectors`.

    The first `linear` vectors v give sum_i v_i z_i, and the rest sum_i v_i z_i^2.
    """
    for low in range(0, values.shape[1], _STRETCH):
        for j in range(values.shape[0]):
            x = values[j, low : low + _STRETCH]
            mean = center[j]
            for k in range(len(vectors)):
                vector = vectors[k, low : low + _STRETCH]
                total = 0.0
                if k < linear:
                    for i in range(len(x)):
                        total += vector[i] * (x[i] - mean)
                    out[k, j] += total * inverse_sd[j]
                else:
                    for i in range(len(x)):
                        total += vector[i] * (x[i] - mean) ** 2
                    out[k, j] += total * inverse_sd[j] ** 2


@kernel
def row_squares(
    values: np.ndarray, center: np.ndarray, inverse_sd: np.ndarray, out: np.ndarray
) -> None:
    """Add each row's sum of squared standardised values to `out`."""
    for j in range(values.shape[0]):
        x = values[j]
        mean = center[j]
        factor = inverse_sd[j]
        for i in range(len(x)):
            out[i] += ((x[i] - mean) * factor) ** 2


@kernel
def products(
    values: np.ndarray, center: np.ndarray, columns: np.ndarray, scores: np.ndarray, out: np.ndarray
) -> None:
    """Write each score's product with each of the centred `columns` to `out`."""
    for position in range(len(columns)):
        x, mean = values[columns[position]], center[columns[position]]
        for k in range(len(scores)):
            score = scores[k]
            total = np.float32(0)
            for i in range(len(x)):
                total += (x[i] - mean) * score[i]
            out[k, position] = total


@kernel
def sparse_summary(lines: Lines, counts: np.ndarray, out: np.ndarray) -> None:
    """Update the stored values' least, greatest, count, count of NaN, mean and squares.

    `out` is (columns, 6). Row i is taken `counts[i]` times, in Welford's (1962) running update.
    """
    data, indices, starts, low, high, by_column = lines
    for line in range(low, high):
        for entry in range(starts[line], starts[line + 1]):
            other = np.int64(indices[entry])
            i, j = (other, line) if by_column else (line, other)
            x = np.float64(data[entry])
            count = counts[i]
            if count and math.isnan(x):
                out[j, 3] += count
            elif count:
                out[j, 0], out[j, 1] = min(out[j, 0], x), max(out[j, 1], x)
                before = out[j, 2]
                gap = x - out[j, 4]
                share = count / (before + count)
                out[j, 2] += count
                out[j, 4] += share * gap
                out[j, 5] += before * share * gap * gap


@kernel
def sparse_sums(
    lines: Lines,
    counts: np.ndarray,
    centres: Centres,
    vectors: np.ndarray,
    linear: int,
    out: np.ndarray,
) -> None:
    """Add to the (columns, vectors) `out` what stored values change in the sums of a zero column.

    The first `linear` of the (rows, vectors) multiply the centred column, and the rest its square.
    """
    data, indices, starts, low, high, by_column = lines
    shift, rest, fill = centres
    for line in range(low, high):
        for entry in range(starts[line], starts[line + 1]):
            other = np.int64(indices[entry])
            i, j = (other, line) if by_column else (line, other)
            if counts[i]:
                x = np.float64(data[entry])
                x = (fill[j] if math.isnan(x) else x) - shift[j]
                for k in range(linear):
                    out[j, k] += x * vectors[i, k]
                for k in range(linear, out.shape[1]):
                    out[j, k] += x * (x - 2 * rest[j]) * vectors[i, k]


@kernel
def sparse_row_squares(
    lines: Lines, centres: Centres, weights: np.ndarray, out: np.ndarray
) -> None:
    """Add what the stored values change in the weighted squares of a row of zeros."""
    data, indices, starts, low, high, by_column = lines
    shift, rest, fill = centres
    for line in range(low, high):
        for entry in range(starts[line], starts[line + 1]):
            other = np.int64(indices[entry])
            i, j = (other, line) if by_column else (line, other)
            if weights[j]:
                x = np.float64(data[entry])
                x = (fill[j] if math.isnan(x) else x) - shift[j]
                out[i] += weights[j] * x * (x - 2 * rest[j])


@kernel
def read_by_column(
    data: np.ndarray, indices: np.ndarray, starts: np.ndarray, columns: np.ndarray, out: np.ndarray
) -> None:
    """Write some columns of a CSC matrix to the zeros `out`."""
    for position, j in enumerate(columns):
        for entry in range(starts[j], starts[j + 1]):
            out[position, indices[entry]] = data[entry]


@kernel
def read_by_row(
    data: np.ndarray, indices: np.ndarray, starts: np.ndarray, columns: np.ndarray, out: np.ndarray
) -> None:
    """Write the ascending `columns` of a CSR matrix to the (columns, rows) zeros `out`.

    Each row's entries are walked once, 32 at a time while the next column is still far off.
    """
    for i in range(len(starts) - 1):
        entry, end = np.int64(starts[i]), np.int64(starts[i + 1])
        for position, j in enumerate(columns):
            while entry + 32 < end and indices[entry + 32] < j:
                entry += 32
            while entry < end and indices[entry] < j:
                entry += 1
            if entry < end and indices[entry] == j:
                out[position, i] = data[entry]
