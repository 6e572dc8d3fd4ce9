"""X'WX for a diagonal W, on which a fit with many rows spends most of its time."""

import numpy as np

from pseudolik.base import linalg
from pseudolik.base.compilation import kernel

_ROWS = 512  # at a time, so that seven columns stay in the first cache and all in the second
_MOST_COLUMNS = 256  # beyond which they do not, and BLAS is the quicker
_LEAST_WORK = 1 << 18  # products, below which the loop does not repay its compiling


def weighted_gram(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return X'WX for (columns, rows) `x`, without a temporary of its size."""
    size, work = len(x), x.size * len(x)
    least = weights.min()
    if least == weights.max() and work < 1e10:  # one short call, so Ctrl-C is heard
        return least * (x @ x.T)
    if size <= _MOST_COLUMNS and work >= _LEAST_WORK and x.flags.carray and x.dtype == float:
        total = np.zeros((size + 3, size + 3))
        for rows in linalg.chunks_of(size // 64, x.shape[1], least=_ROWS):
            _add_lower(x, np.array(weights[rows], dtype=float), rows.start, total)
        lower = total[:size, :size]
        return np.where(np.tri(size, dtype=bool), lower, lower.T)
    total = np.zeros((size, size))
    for rows in linalg.row_chunks(x):
        if least >= 0:
            weighted = x[:, rows] * np.sqrt(weights[rows])
            total += weighted @ weighted.T
        else:
            total += (x[:, rows] * weights[rows]) @ x[:, rows].T
    return total


@kernel
def _add_lower(x: np.ndarray, weights: np.ndarray, first: int, out: np.ndarray) -> None:
    """Add the products on the rows from `first` to the lower triangle of `out`, and a little more.

    BLAS would need a weighted copy of X. Here a 4 x 3 block of sums stays in registers.
    """
    last = len(x) - 1
    for start in range(0, len(weights), _ROWS):
        w, low = weights[start : start + _ROWS], first + start
        for i in range(0, len(x), 4):
            a0, a1 = x[i, low:], x[min(i + 1, last), low:]
            a2, a3 = x[min(i + 2, last), low:], x[min(i + 3, last), low:]
            for j in range(0, min(i + 4, len(x)), 3):
                b0, b1, b2 = x[j, low:], x[min(j + 1, last), low:], x[min(j + 2, last), low:]
                s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = s30 = s31 = s32 = 0.0
                for r in range(len(w)):
                    c0, c1, c2 = b0[r] * w[r], b1[r] * w[r], b2[r] * w[r]
                    s00, s01, s02 = s00 + a0[r] * c0, s01 + a0[r] * c1, s02 + a0[r] * c2
                    s10, s11, s12 = s10 + a1[r] * c0, s11 + a1[r] * c1, s12 + a1[r] * c2
                    s20, s21, s22 = s20 + a2[r] * c0, s21 + a2[r] * c1, s22 + a2[r] * c2
                    s30, s31, s32 = s30 + a3[r] * c0, s31 + a3[r] * c1, s32 + a3[r] * c2
                block = (s00, s01, s02), (s10, s11, s12), (s20, s21, s22), (s30, s31, s32)
                for p in range(4):
                    for q in range(3):
                        out[i + p, j + q] += block[p][q]
