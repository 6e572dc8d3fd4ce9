"""Firth's estimates, which stay finite where the likelihood has no maximum."""

from typing import NamedTuple

import numpy as np

from pseudolik.base import linalg
from pseudolik.likelihoods.abilities import BiasReducible, Profiled
from pseudolik.likelihoods.likelihood import Likelihood
from pseudolik.search.solver.newton import NewtonSteps, descends
from pseudolik.search.solver.refit import first_guess

_MAXITER = 1000
_CONVERGED = 1e-16  # Steps end when the score, in its standard errors, has this squared length.
_NEAR = 1e-9  # This one is good enough where rounding allows no more.


class _Posterior(NamedTuple):
    """Minus the log posterior under Jeffreys' prior, at some coefficients.

    `score` is the log posterior's gradient, and `lower` the expected information's Cholesky factor.
    """

    loss: float
    score: np.ndarray
    lower: np.ndarray


def firth(
    x: np.ndarray, likelihood: Likelihood, fitted: np.ndarray, scale: float, separated: bool
) -> np.ndarray | None:
    """Maximise l / scale + log |X'WX| / 2, the posterior under Jeffreys' prior (Firth 1993).

    `x` is (columns, rows). The dispersion stays as it is at the `fitted` coefficients, which are
    also the start unless they are `separated`. The information stands in for the Hessian, and the
    steps taken so far supply what the prior adds to it. Returns None if they do not converge.
    """
    if isinstance(likelihood, Profiled):
        likelihood = likelihood.with_dispersion_at(likelihood.offset + fitted @ x)
    if not isinstance(likelihood, BiasReducible):
        return None if separated else fitted
    if likelihood.quadratic:  # the prior is flat
        return fitted
    coef = first_guess(x, likelihood) if separated else fitted
    if (posterior := _posterior(x, likelihood, coef, scale)) is None:
        return None
    steps = NewtonSteps(likelihood.family)
    for _ in range(_MAXITER):
        if _decrement(posterior) < _CONVERGED:
            return coef
        direction = steps.direction(posterior.lower, posterior.score)
        for length in steps.lengths(direction @ x):
            step = length * direction
            trial = _posterior(x, likelihood, coef + step, scale)
            size = abs(posterior.loss) + x.shape[1]
            if trial and descends(
                trial.loss - posterior.loss, -posterior.score @ step, -trial.score @ step, size
            ):
                break
        else:
            break
        steps.remember(step, posterior.score - trial.score)
        coef, posterior = coef + step, trial
    return coef if _decrement(posterior) < _NEAR else None


def _decrement(posterior: _Posterior) -> float:
    return float(posterior.score @ linalg.solve(posterior.lower, posterior.score))


def _posterior(
    x: np.ndarray, likelihood: BiasReducible, coef: np.ndarray, scale: float
) -> _Posterior | None:
    """Return None where the posterior is 0: outside the family's range, or with no information."""
    eta = likelihood.offset + coef @ x
    deviance, score = likelihood.evaluate(eta)
    lower = linalg.cholesky(likelihood.curvature(eta).gram(x)) if np.isfinite(deviance) else None
    if lower is None:
        return None
    prior_score = likelihood.log_determinant_slope(eta, linalg.invert_lower(lower) @ x) / 2
    loss = deviance / (2 * scale) - float(np.log(lower.diagonal()).sum())
    return _Posterior(loss, x @ (score / scale + prior_score), lower / np.sqrt(scale))
