"""Firth's estimates, which stay finite where the likelihood has no maximum."""

import numpy as np

from pseudolik import linalg
from pseudolik.likelihoods.likelihood import Likelihood

_MAXITER = 4000


def firth(
    x: np.ndarray, likelihood: Likelihood, start: np.ndarray, scale: float
) -> np.ndarray | None:
    """Maximise l + log |X'WX| / 2, the posterior under Jeffreys' prior; None on failure."""

    def evaluate(coef: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        eta = likelihood.offset + coef @ x
        deviance, score = likelihood.evaluate(eta)
        if not np.isfinite(deviance):
            return np.inf, coef, coef
        bend, curvature = likelihood.curvature_slope(eta), likelihood.curvature(eta)
        lower = linalg.damped_cholesky(curvature.gram(x))
        white = linalg.invert_lower(lower) @ x
        leverage = curvature.leverage(white)
        gradient = x @ score / scale
        if bend is None:
            gradient += lower @ _by_differences(white, likelihood, eta) / 2
        else:
            gradient += x @ (leverage * bend) / 2
        # Each row counts 1 + leverage times, which keeps the steps from overshooting.
        raised = curvature.with_diagonal(curvature.diagonal * (1 + np.abs(leverage)))
        metric = linalg.damped_cholesky(raised.gram(x) / scale)
        loss = deviance / (2 * scale) - float(np.log(lower.diagonal()).sum())
        return loss, gradient, linalg.solve(metric, gradient)

    coef, (loss, gradient, step) = start, evaluate(start)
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
        coef, (loss, gradient, step) = coef + length * step, trial
    return coef if gradient @ step < 1e-9 else None


def _by_differences(white: np.ndarray, likelihood: Likelihood, eta: np.ndarray) -> np.ndarray:
    """Return the slope of log |X'WX| along each column, where X'WX = I, as that of its trace."""
    slopes = np.empty(len(white))
    for j, column in enumerate(white):
        step = 1e-4 / np.abs(column).max()
        up, down = (
            likelihood.curvature(eta + side * step * column).leverage(white).sum()
            for side in (1, -1)
        )
        slopes[j] = (up - down) / (2 * step)
    return slopes
