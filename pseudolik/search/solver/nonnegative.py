"""Maximum likelihood with some coefficients kept from falling below 0."""

import numpy as np

from pseudolik.likelihoods.likelihood import Likelihood
from pseudolik.search.solver.firth import firth
from pseudolik.search.solver.refit import Refit, first_guess, refit

_NO_GAIN = 1e-12  # A fall of this share of the deviance is rounding.


def nonnegative_fit(x: np.ndarray, bounded: np.ndarray, likelihood: Likelihood) -> np.ndarray:
    """Return the best coefficients of (columns, rows) `x`, with the `bounded` ones at least 0.

    This is Lawson and Hanson's (1974) active-set method, with a refit in place of least squares.
    The column with the largest positive score enters, until none has one. If the columns come to
    separate the responses, they get Firth's estimates.
    """
    coef = np.zeros(len(x))
    free = x[~bounded]
    fit = refit(free, likelihood, first_guess(free, likelihood))
    coef[~bounded] = fit.coef
    while not fit.separated:
        active = ~bounded | (coef > 0)
        score = np.where(active, 0.0, x @ fit.score)
        if not np.any(score > 0):
            return coef
        active[score.argmax()] = True
        before = fit.deviance
        coef, fit = _best_within_bounds(x, bounded, likelihood, coef, active)
        if fit.deviance >= (1 - _NO_GAIN) * before:
            return coef
    return _finite_estimates(x, bounded, likelihood, coef)


def _best_within_bounds(
    x: np.ndarray, bounded: np.ndarray, likelihood: Likelihood, coef: np.ndarray, active: np.ndarray
) -> tuple[np.ndarray, Refit]:
    """Move from `coef` towards the refit on the `active` columns, dropping any that reaches 0."""
    while True:
        fit = refit(x[active], likelihood, coef[active])
        target = np.zeros(len(x))
        target[np.flatnonzero(active)[fit.keep]] = fit.coef
        negative = np.flatnonzero(bounded & (target < 0))
        if not len(negative):
            return target, fit
        shares = coef[negative] / (coef[negative] - target[negative])
        coef = coef + shares.min() * (target - coef)
        active[negative[shares.argmin()]] = False


def _finite_estimates(
    x: np.ndarray, bounded: np.ndarray, likelihood: Likelihood, separating: np.ndarray
) -> np.ndarray:
    """Return Firth's estimates on the columns in use, without any that they make negative."""
    active = ~bounded | (separating > 0)
    while True:
        finite = firth(x[active], likelihood, separating[active], 1.0, separated=True)
        if finite is None:
            raise FloatingPointError("The columns separate, and Firth's estimates do not converge.")
        coef = np.zeros(len(x))
        coef[active] = finite
        if np.all(coef[bounded] >= 0):
            return coef
        active[np.where(bounded, coef, 0).argmin()] = False
