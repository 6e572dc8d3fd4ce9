"""Unpenalised fits of one experiment, by Newton's method."""

from dataclasses import dataclass

import numpy as np

from pseudolik.families import Response
from pseudolik.messages import InputError
from pseudolik.solver import linalg

_MAXITER = 200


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


def first_guess(x: np.ndarray, response: Response) -> np.ndarray:
    """Return coefficients at which every mean is inside the family's range."""
    family, offset = response.family.sm, response.offset
    mean = np.full_like(response.y, np.average(response.y, weights=response.prior))
    with np.errstate(all="ignore"):
        level, near = family.link(mean), family.link(family.starting_mu(response.y))
    if not offset.any() and not np.allclose(response.family.mean(level), mean, rtol=1e-6, atol=0):
        raise InputError(
            f"the response averages {mean[0]:g}, which the link {response.family.link_name} "
            "cannot give. Change the link."
        )
    for target in (level - offset, near - offset, level - offset.min(), level - offset.max()):
        if np.all(np.isfinite(target)):
            coef = np.linalg.lstsq(x.T, target, rcond=None)[0] if len(x) else np.zeros(0)
            if np.isfinite(response.evaluate(offset + coef @ x)[0]):
                return coef
    raise InputError(
        f"without its penalised predictors the model has no valid mean under the link "
        f"{response.family.link_name}. Keep the intercept, check the offset, or change the link."
    )


def information_factor(x: np.ndarray, response: Response, eta: np.ndarray) -> np.ndarray:
    """Factor the observed information, or the expected one where that is not definite."""
    lower = linalg.cholesky(linalg.weighted_gram(x, response.information(eta, observed=True)))
    if lower is None:
        return linalg.damped_cholesky(linalg.weighted_gram(x, response.information(eta)))
    return lower


def refit(x: np.ndarray, response: Response, start: np.ndarray) -> Refit:
    """Fit standardised columns `x` from the valid coefficients `start`, dropping aliased ones."""
    eta = response.offset + start @ x
    lower = information_factor(x, response, eta)
    keep = np.ones(len(x), dtype=bool)
    length = np.sum(lower**2, axis=1)
    if np.any(lower.diagonal() ** 2 < 1e-7 * length.max(initial=0)):
        gram = x @ x.T
        keep = linalg.independent(gram)
        if not keep.all():
            start = np.linalg.solve(gram[np.ix_(keep, keep)], gram[keep] @ start)
            x = x[keep]
            lower = information_factor(x, response, eta)
    return _newton(x, response, keep, start, lower)


def _newton(
    x: np.ndarray, response: Response, keep: np.ndarray, coef: np.ndarray, lower: np.ndarray
) -> Refit:
    family = response.family
    eta = response.offset + coef @ x
    deviance, score = response.evaluate(eta)
    rounding = 1e-26 * float(response.information(eta) @ eta**2)
    fresh, previous = True, np.inf

    def finish(converged: bool, separated: bool = False) -> Refit:
        return Refit(keep, coef, eta, score, lower, deviance, converged, separated)

    for iteration in range(_MAXITER):
        gradient = x @ score
        step = linalg.solve(lower, gradient)
        # The fall in deviance that the step promises, in units of the dispersion.
        spread = max(deviance / len(eta), 1e-300 if family.has_dispersion else 1.0)
        promise = max(float(gradient @ step) - rounding, 0.0) / spread
        if family.linear and (promise < 1e-16 or iteration == 3):
            return finish(True)
        if not (fresh or family.linear) and (promise < 1e-16 or promise > 0.01 * previous):
            lower, fresh = information_factor(x, response, eta), True
            continue
        move = step @ x
        if fresh and promise < 1e-9:
            # At a finite maximum the steps vanish. Under separation they stay long.
            if family.can_separate and np.abs(move).max() > 0.01:
                return finish(True, separated=True)
            if promise < 1e-16 or promise > 0.9 * previous:
                return finish(True)
        for length in 0.5 ** np.arange(30):
            trial = response.evaluate(eta + length * move)
            if trial[0] <= deviance or (promise < 1e-6 and trial[0] < deviance + 1e-4 * spread):
                break
        else:
            if fresh:
                break
            previous = 0.0
            continue
        coef, eta = coef + length * step, eta + length * move
        (deviance, score), fresh, previous = trial, False, promise
        if _classifies_all(response, eta):
            deviance, score = 0.0, np.zeros_like(score)
            return finish(True, separated=True)
    return finish(False)


def _classifies_all(response: Response, eta: np.ndarray) -> bool:
    """Say whether scaling up the coefficients would take the deviance to 0."""
    if not (response.family.sigmoid and response.binary):
        return False
    return bool(np.min((eta - response.offset) * (response.y - 0.5)) > 1e-6)


def firth(x: np.ndarray, response: Response, start: np.ndarray, scale: float) -> np.ndarray | None:
    """Maximise l + log |X'WX| / 2, the posterior under Jeffreys' prior; None on failure."""

    def evaluate(coef: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        eta = response.offset + coef @ x
        deviance, score = response.evaluate(eta)
        if not np.isfinite(deviance):
            return np.inf, coef, coef
        weights = response.information(eta)
        lower = linalg.damped_cholesky(linalg.weighted_gram(x, weights))
        leverage = weights * np.sum((linalg.invert_lower(lower) @ x) ** 2, axis=0)
        link, variance = response.family.bends(eta)
        gradient = x @ (score / scale + leverage * (link - variance / 2))
        # Each row counts 1 + leverage times, which keeps the steps from overshooting.
        metric = linalg.damped_cholesky(linalg.weighted_gram(x, weights * (1 + leverage) / scale))
        loss = deviance / (2 * scale) - float(np.log(lower.diagonal()).sum())
        return loss, gradient, linalg.solve(metric, gradient)

    coef, (loss, gradient, step) = start, evaluate(start)
    for _ in range(20 * _MAXITER):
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
