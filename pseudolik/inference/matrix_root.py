"""The inverse root of a diagonal matrix plus one of low rank, without forming either."""

import numpy as np

from pseudolik.inference.fitted import FULL_LEVERAGE

_STEP = 0.5  # in log t. The trapezoid rule errs by about exp(-pi^2 / step), which is 3e-9.
_BEYOND = 6.0  # the reach in log t past the spectrum, where the tails are geometric to 1e-8
_LEAST_EIGENVALUE = 1e-12  # below which a row has no variance to speak of


def scaled_inverse_root(
    scale: np.ndarray, basis: np.ndarray, values: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """Return (TCT)^-1/2 x, with a pseudo-inverse if C is singular.

    T is the diagonal of the (n,) `scale`, which is at most 1. C has the eigenvalues `values` on the
    orthonormal (n, r) `basis` and is I elsewhere. `x` is (n, m).

    For a positive definite M, M^-1/2 is 2 / pi times the integral of (M + t^2 I)^-1 over t > 0
    (Higham 2008, Functions of Matrices, equation 6.1). Woodbury's identity gives each inverse in
    O(n r^2).
    """
    singular = values <= 1 - FULL_LEVERAGE
    # The null space leaves x, and takes the eigenvalue 1 so that M has an inverse.
    null = np.linalg.qr(basis[:, singular] / scale[:, None])[0]
    x = x - null @ (null.T @ x)
    factors = np.hstack([scale[:, None] * basis, null])
    middle = np.append(np.where(singular, 0, values) - 1, np.ones(null.shape[1]))[:, None]
    least = max(scale.min() ** 2 * values[~singular].min(initial=1), _LEAST_EIGENVALUE)
    low, high = np.log([least, values.max(initial=1)]) / 2 + [-_BEYOND, _BEYOND]
    nodes = np.exp(np.arange(low, high, _STEP))
    weights = 2 / np.pi * _STEP * nodes
    weights[[0, -1]] /= 1 - np.exp(-_STEP)  # which sums the tails
    total = np.zeros_like(x)
    for t, weight in zip(nodes, weights, strict=True):
        diagonal = (scale**2 + t**2)[:, None]
        divided = factors / diagonal
        capacitance = np.eye(len(middle)) + middle * (divided.T @ factors)
        correction = divided @ np.linalg.solve(capacitance, middle * (divided.T @ x))
        total += weight * (x / diagonal - correction)
    return total
