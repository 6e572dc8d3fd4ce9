"""Unpenalised fits of one experiment, by Newton's method."""

from dataclasses import dataclass

import numpy as np

from pseudolik import linalg
from pseudolik.likelihoods.likelihood import Likelihood
from pseudolik.messages import InputError

_MAXITER = 200
_RUNAWAY = 20.0


@dataclass(frozen=True)
class Refit:
    """A maximum-likelihood fit, or where there is none, a point near the supremum."""

    keep: np.ndarray  # (columns,) false where aliased
    coef: np.ndarray  # (kept,)
    eta: np.ndarray
    score: np.ndarray  # (rows,) dl / d eta at unit dispersion
    lower: np.ndarray  # Cholesky factor of the observed information at unit dispersion
    deviance: float
    converged: bool
    separated: bool


def first_guess(x: np.ndarray, likelihood: Likelihood) -> np.ndarray:
    """Return coefficients at which every mean is inside the family's range."""
    for target in likelihood.starts():
        if np.all(np.isfinite(target)):
            coef = np.linalg.lstsq(x.T, target, rcond=None)[0] if len(x) else np.zeros(0)
            if np.isfinite(likelihood.evaluate(likelihood.offset + coef @ x)[0]):
                return coef
    raise InputError(
        f"without its penalised predictors the model has no valid mean under the link "
        f"{likelihood.family.link_name}. Keep the intercept, check the offset, or change the link."
    )


def information_factor(
    x: np.ndarray, likelihood: Likelihood, eta: np.ndarray, exact: bool = False
) -> np.ndarray:
    """Factor the observed information, or the expected one where that is not definite.

    That of a loss with kinks jumps, so unless it must be `exact` the path's stands in.
    """
    steady = likelihood.kinked and not exact
    curvature = (
        likelihood.step_curvature(eta) if steady else likelihood.curvature(eta, observed=True)
    )
    lower = linalg.cholesky(curvature.gram(x))
    if lower is None:
        return linalg.damped_cholesky(likelihood.curvature(eta).gram(x))
    return lower


def refit(x: np.ndarray, likelihood: Likelihood, start: np.ndarray) -> Refit:
    """Fit standardised columns `x` from the valid coefficients `start`, dropping aliased ones."""
    eta = likelihood.offset + start @ x
    lower = information_factor(x, likelihood, eta)
    keep = np.ones(len(x), dtype=bool)
    length = np.sum(lower**2, axis=1)
    # A free level takes up columns, such as those constant in each stratum, that look sound.
    absorbs_intercept = likelihood.family.absorbs_intercept
    least = 1e-7 * (
        likelihood.curvature(eta).diagonal.sum() if absorbs_intercept else length.max(initial=0)
    )
    if np.any(lower.diagonal() ** 2 < max(least, 1e-290)):
        if absorbs_intercept:
            curvature = likelihood.curvature(likelihood.offset)
            gram = curvature.gram(x)
            keep = linalg.independent(gram, x**2 @ curvature.diagonal)
        else:
            gram = x @ x.T
            keep = linalg.independent(gram)
        if not keep.all():
            start = np.linalg.solve(gram[np.ix_(keep, keep)], gram[keep] @ start)
            x = x[keep]
            lower = information_factor(x, likelihood, likelihood.offset + start @ x)
    return _newton(x, likelihood, keep, start, lower)


def _newton(
    x: np.ndarray, likelihood: Likelihood, keep: np.ndarray, coef: np.ndarray, lower: np.ndarray
) -> Refit:
    eta = likelihood.offset + coef @ x
    deviance, score = likelihood.evaluate(eta)
    rounding = 1e-26 * float(likelihood.curvature(eta).diagonal @ eta**2)
    fresh, previous = True, np.inf

    def finish(converged: bool, separated: bool = False) -> Refit:
        return Refit(keep, coef, eta, score, lower, deviance, converged, separated)

    for iteration in range(_MAXITER):
        gradient = x @ score
        step = linalg.solve(lower, gradient)
        # The fall in deviance that the step promises, in units of the dispersion.
        spread = max(deviance / len(eta), 1e-300 if likelihood.family.has_dispersion else 1.0)
        promise = max(float(gradient @ step) - rounding, 0.0) / spread
        if likelihood.quadratic and (promise < 1e-16 or iteration == 3):
            return finish(True)
        if not (fresh or likelihood.quadratic) and (promise < 1e-16 or promise > 0.01 * previous):
            lower, fresh = information_factor(x, likelihood, eta), True
            continue
        move = step @ x
        if fresh and promise < 1e-9:
            # At a finite maximum the steps vanish. Under separation they stay long.
            if likelihood.can_separate and np.abs(move).max() > 0.01:
                return finish(True, separated=True)
            if promise < 1e-16 or promise > 0.9 * previous:
                return finish(True)
        for length in 0.5 ** np.arange(30):
            trial = likelihood.evaluate(eta + length * move)
            if trial[0] <= deviance or (promise < 1e-6 and trial[0] < deviance + 1e-4 * spread):
                break
        else:
            if fresh:
                break
            previous = 0.0
            continue
        coef, eta = coef + length * step, eta + length * move
        (deviance, score), fresh, previous = trial, False, promise
        if likelihood.classifies_all(eta):
            deviance, score = 0.0, np.zeros_like(score)
            return finish(True, separated=True)
    # Where a predictor orders all the times, relative risks overflow before the steps settle.
    runaway = likelihood.family.absorbs_intercept and bool(
        np.ptp(eta - likelihood.offset) > _RUNAWAY
    )
    return finish(runaway, separated=runaway)
