"""Firth's estimates, which stay finite where the likelihood has no maximum."""

import numpy as np

from pseudolik import linalg
from pseudolik.likelihoods.likelihood import Likelihood

_MAXITER = 4000  # the steps use an approximate Hessian, and converge only linearly


def firth(
    x: np.ndarray, likelihood: Likelihood, start: np.ndarray, scale: float
) -> np.ndarray | None:
    """Maximise l / scale + log |X'WX| / 2, the posterior under Jeffreys' prior (Firth 1993).

    `x` is (columns, rows). For a GLM the penalty adds X'(h d log W / d eta) / 2 to the score, with
    h the leverages. Steps are halved until the objective falls. Returns the coefficients once a
    step promises only rounding, or None if the promise stays above 1e-9.
    """

    def evaluate(coef: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        eta = likelihood.offset + coef @ x
        deviance, score = likelihood.evaluate(eta)
        if not np.isfinite(deviance):
            return np.inf, coef, coef
        log_weight_slope, curvature = likelihood.curvature_slope(eta), likelihood.curvature(eta)
        lower = linalg.damped_cholesky(curvature.gram(x))
        whitened = linalg.invert_lower(lower) @ x
        leverage = curvature.leverage(whitened)
        gradient = x @ score / scale
        if log_weight_slope is None:
            gradient += lower @ _log_determinant_slopes(whitened, likelihood, eta) / 2
        else:
            gradient += x @ (leverage * log_weight_slope) / 2
        # Each row counts 1 + leverage times, which keeps the steps from overshooting.
        raised = curvature.with_diagonal(curvature.diagonal * (1 + np.abs(leverage)))
        step_factor = linalg.damped_cholesky(raised.gram(x) / scale)
        loss = deviance / (2 * scale) - float(np.log(lower.diagonal()).sum())
        return loss, gradient, linalg.solve(step_factor, gradient)

    coef = start
    (loss, gradient, step) = evaluate(start)
    if np.isinf(loss):
        return None
    for _ in range(_MAXITER):
        if gradient @ step < 1e-16:
            return coef
        for length in 0.5 ** np.arange(30):
            trial = evaluate(coef + length * step)
            if trial[0] <= loss + 1e-12 * abs(loss):
                break
        else:
            break
        coef = coef + length * step
        (loss, gradient, step) = trial
    return coef if gradient @ step < 1e-9 else None


def _log_determinant_slopes(
    whitened: np.ndarray, likelihood: Likelihood, eta: np.ndarray
) -> np.ndarray:
    """Return the slope of log |X'WX| along each column, where X'WX = I, as that of its trace."""
    slopes = np.empty(len(whitened))
    for j, column in enumerate(whitened):
        step = 1e-4 / np.abs(column).max()
        up, down = (
            likelihood.curvature(eta + side * step * column).leverage(whitened).sum()
            for side in (1, -1)
        )
        slopes[j] = (up - down) / (2 * step)
    return slopes
