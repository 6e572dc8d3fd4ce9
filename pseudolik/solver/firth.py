"""Firth's estimates, which stay finite where the likelihood has no maximum."""

import numpy as np

from pseudolik import linalg
from pseudolik.likelihoods.base import Likelihood

_MAXITER = 4000


def firth(
    x: np.ndarray, likelihood: Likelihood, start: np.ndarray, scale: float
) -> np.ndarray | None:
    """Maximise l + log |X'WX| / 2, the posterior under Jeffreys' prior; None on failure."""

    def evaluate(coef: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        eta = likelihood.offset + coef @ x
        deviance, score = likelihood.evaluate(eta)
        bend = likelihood.curvature_slope(eta)
        if bend is None or not np.isfinite(deviance):
            return np.inf, coef, coef
        weights = likelihood.curvature(eta).diagonal
        lower = linalg.damped_cholesky(linalg.weighted_gram(x, weights))
        leverage = weights * np.sum((linalg.invert_lower(lower) @ x) ** 2, axis=0)
        gradient = x @ (score / scale + leverage * bend / 2)
        # Each row counts 1 + leverage times, which keeps the steps from overshooting.
        metric = linalg.damped_cholesky(linalg.weighted_gram(x, weights * (1 + leverage) / scale))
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
