"""Unpenalised fits of one experiment, by Newton's method."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pseudolik.base import linalg
from pseudolik.base.linalg import HALF_DIGITS, TINY, UNDERFLOW
from pseudolik.base.messages import InputError
from pseudolik.likelihoods.abilities import classifies_all, rival_starts
from pseudolik.likelihoods.likelihood import Likelihood
from pseudolik.search.solver.newton import NewtonSteps, descends

_MAXITER = 200
# Newton's decrement is the fall in deviance that a step promises, in units of the dispersion.
_CONVERGED = 1e-16  # This decrement leaves the estimates within 1e-8 standard errors.
_NEAR = 1e-9  # At this one, a step that still moves eta by `_LONG_STEP` shows separation.
_LONG_STEP = 0.01
_RUNAWAY = 20.0  # No real finite estimate gives eta this range, which is a ratio of 5e8.
_SUSPECT_PIVOT = 1e-7  # A pivot below this share of the largest information may show aliasing.
_LEAST_SIZE = 1e-11  # of the response's magnitude, for a loss that is only rounding
_ROUNDED_DECREMENT = 1e-26  # of the same, for a decrement


@dataclass(frozen=True)
class Refit:
    """A maximum-likelihood fit, or where there is none, a point near the supremum.

    keep   Marks the (columns,) that are not aliased.
    coef   The coefficients of those columns.
    score  The (rows,) derivatives dl / d eta, at unit dispersion.
    lower  The Cholesky factor of the observed information, at unit dispersion.
    """

    keep: np.ndarray
    coef: np.ndarray
    eta: np.ndarray
    score: np.ndarray
    lower: np.ndarray
    deviance: float
    converged: bool
    separated: bool


def first_guess(x: np.ndarray, likelihood: Likelihood) -> np.ndarray:
    """Return coefficients at which every mean is inside the family's range."""
    for coef in _valid_fits(x, likelihood, likelihood.starts()):
        return coef
    raise InputError(
        f"without its penalised predictors the model has no valid mean under the link "
        f"{likelihood.family.link_name}. Keep the intercept, check the offset, or change the link."
    )


def _valid_fits(
    x: np.ndarray, likelihood: Likelihood, targets: Iterator[np.ndarray]
) -> Iterator[np.ndarray]:
    """Yield the least-squares coefficients for those targets that give a finite deviance."""
    for target in targets:
        if np.all(np.isfinite(target)):
            coef = np.linalg.lstsq(x.T, target, rcond=None)[0] if len(x) else np.zeros(0)
            if np.isfinite(likelihood.evaluate(likelihood.offset + coef @ x)[0]):
                yield coef


def information_factor(
    x: np.ndarray, likelihood: Likelihood, eta: np.ndarray, exact: bool = False
) -> np.ndarray:
    """Return the Cholesky factor of the observed X'WX, or of the expected if that is indefinite.

    The observed W of a loss with kinks jumps, so unless it must be `exact` the path's stands in.
    """
    smooth = likelihood.kinked and not exact
    curvature = (
        likelihood.step_curvature(eta) if smooth else likelihood.curvature(eta, observed=True)
    )
    lower = linalg.cholesky(curvature.gram(x))
    if lower is None:
        return linalg.damped_cholesky(likelihood.curvature(eta).gram(x))
    return lower


def highest_refit(x: np.ndarray, likelihood: Likelihood, start: np.ndarray) -> Refit:
    """`refit`, and where the likelihood can have several maxima, look for a higher finite one."""
    best = refit(x, likelihood, start)
    for coef in () if best.separated else _valid_fits(x, likelihood, rival_starts(likelihood)):
        rival = refit(x, likelihood, coef)
        # Steps from a far start leave their rounding in eta, where it would pass for a better fit.
        coef[:], coef[rival.keep] = 0.0, rival.coef
        if np.isinf(likelihood.evaluate(likelihood.offset + coef @ x)[0]):
            continue
        rival = refit(x, likelihood, coef)
        if (
            rival.converged
            and not rival.separated
            and rival.deviance < (1 - HALF_DIGITS) * best.deviance
        ):
            best = rival
    return best


def refit(x: np.ndarray, likelihood: Likelihood, start: np.ndarray, enough: float = 0.0) -> Refit:
    """Fit standardised (columns, rows) `x` from valid coefficients, dropping aliased columns.

    Where only the deviance is wanted, a fit can end once a step promises less than `enough`. It
    then does not look for separation.
    """
    eta = likelihood.offset + start @ x
    lower = information_factor(x, likelihood, eta)
    keep = np.ones(len(x), dtype=bool)
    # A baseline takes up columns, such as those constant in each stratum, that look sound.
    has_baseline = likelihood.family.absorbs_intercept
    largest = np.sum(lower**2, axis=1).max(initial=0)
    ordinary = likelihood.curvature(eta).diagonal.sum() if has_baseline else largest
    if np.any(lower.diagonal() ** 2 < max(_SUSPECT_PIVOT * ordinary, UNDERFLOW)):
        curvature = likelihood.curvature(likelihood.offset) if has_baseline else None
        gram = curvature.gram(x) if curvature else x @ x.T
        keep = linalg.independent(gram, x**2 @ curvature.diagonal if curvature else None)
        if not keep.all():
            start = np.linalg.solve(gram[np.ix_(keep, keep)], gram[keep] @ start)
            x = x[keep]
            eta = likelihood.offset + start @ x
            lower = information_factor(x, likelihood, eta)
    return _newton(x, likelihood, keep, start, eta, lower, enough)


def _newton(
    x: np.ndarray,
    likelihood: Likelihood,
    keep: np.ndarray,
    coef: np.ndarray,
    eta: np.ndarray,
    lower: np.ndarray,
    enough: float,
) -> Refit:
    """Take steps H^-1 X'score from `coef`, shortened until the deviance falls enough.

    H = `lower` `lower`' is kept, with secant updates, while each step cuts the decrement a
    hundredfold. Convergence is declared only on a fresh H. Least squares needs one step, and gets
    two more for rounding.
    """
    deviance, score = likelihood.evaluate(eta)
    # The rounding of eta grows with this, which is vast for large counts or an exact fit.
    magnitude = float(likelihood.curvature(eta).diagonal @ eta**2)
    gradient = x @ score
    n = len(eta) + likelihood.response.size - len(likelihood.prior)  # a counted row is many
    fresh, previous = True, np.inf
    steps = NewtonSteps(likelihood.family)

    def finish(converged: bool, separated: bool = False) -> Refit:
        return Refit(keep, coef, eta, score, lower, deviance, converged, separated)

    for iteration in range(_MAXITER):
        step = steps.direction(lower, gradient)
        # The fall in deviance that the step promises, in units of the dispersion.
        dispersion = max(deviance / n, TINY if likelihood.family.has_dispersion else 1.0)
        decrement = max(float(gradient @ step) - _ROUNDED_DECREMENT * magnitude, 0.0) / dispersion
        if decrement < enough:
            return finish(True)
        if likelihood.quadratic and (decrement < _CONVERGED or iteration == 3):
            return finish(True)
        if not (fresh or likelihood.quadratic) and (
            decrement < _CONVERGED or decrement > 0.01 * previous
        ):
            lower, fresh = information_factor(x, likelihood, eta), True
            steps.forget()
            continue
        move = step @ x
        if fresh and decrement < _NEAR:
            # At a finite maximum the steps vanish. Under separation they stay long.
            if likelihood.can_separate and np.abs(move).max() > _LONG_STEP:
                return finish(True, separated=True)
            if decrement < _CONVERGED or decrement > 0.9 * previous:
                return finish(True)
        for length in steps.lengths(move):
            moved = eta + (move if length == 1 else length * move)
            trial = likelihood.evaluate(moved)
            slopes = -2 * length * float(gradient @ step), -2 * length * float(trial[1] @ move)
            size = n * dispersion + _LEAST_SIZE * magnitude
            if likelihood.quadratic or descends(trial[0] - deviance, *slopes, size):
                break
        else:
            if fresh:
                break
            previous = 0.0  # This has H renewed.
            continue
        coef, eta = coef + length * step, moved
        deviance, score = trial
        gradient, before = x @ score, gradient
        if not likelihood.quadratic:
            steps.remember(length * step, before - gradient)
        fresh, previous = False, decrement
        if classifies_all(likelihood, eta):
            deviance, score = 0.0, np.zeros_like(score)
            return finish(True, separated=True)
    runaway = runs_away(likelihood, eta)
    return finish(runaway, separated=runaway)


def runs_away(likelihood: Likelihood, eta: np.ndarray) -> bool:
    """Say whether a fit that has not converged at `eta` is on its way to infinite estimates.

    Where a predictor orders all the times, relative risks overflow before the steps settle.
    """
    spread = float(np.ptp(eta - likelihood.offset))
    return likelihood.family.absorbs_intercept and spread > _RUNAWAY
