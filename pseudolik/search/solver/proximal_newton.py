"""The objective's stationary point on a working set, at one lambda after another."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from pseudolik.search.penalties import Penalty
from pseudolik.search.solver.hessians import Hessians
from pseudolik.search.solver.newton import descends
from pseudolik.search.solver.quadratic import Quadratic
from pseudolik.search.solver.working import State, WorkingSet, padded

# Old Hessians are kept while each step leaves less than this share of the residual. Small ones cost
# about one step to renew, and so are held to more.
_RENEWAL = 0.2
_RENEWAL_IF_SMALL = 0.04
_SMALL_SLOTS = 48
# The share of the residual to which a step's quadratic is solved, as more accuracy would be wasted.
_FORCING = 0.01
# Extrapolation may magnify the errors of past points by this. An even grid does so sevenfold.
_MOST_MAGNIFIED = 30
_ATTEMPTS = 25  # A step is tried this often, each time with stiffer Hessians.
_IDLE = 10  # If this many steps lower neither objective nor residual, rounding is the limit.
_ROUNDING = 1e-11  # A rise of this share of the null model's loss needs no second look.


class _Start(NamedTuple):
    """The (experiments, slots) coefficients from which a step starts, and the score there."""

    beta: np.ndarray
    score: np.ndarray


class _Solution(NamedTuple):
    """The `state` that solved one lambda, on a working set that then had `n_groups` groups."""

    lambda_: float
    state: State
    n_groups: int


class ProximalNewton:
    """Takes proximal Newton steps (Lee, Sun and Saunders 2014) on the `working` set."""

    def __init__(
        self, working: WorkingSet, penalty: Penalty, tolerance: float, slack: float, maxiter: int
    ) -> None:
        self._working = working
        self._hessians = Hessians(working)
        self._penalty, self._tolerance, self._maxiter = penalty, tolerance, maxiter
        self._multiplier = np.append(working.scaled.multiplier, 0.0)
        self._least_multiplier = float(working.scaled.multiplier.min(initial=1))
        self._null_loss = working.state.loss
        likelihoods = [experiment.likelihood for experiment in working.scaled.experiments]
        self._is_convex = not penalty.bend and all(each.is_concave for each in likelihoods)
        self._least_tolerance, self._slack = tolerance, slack * self._is_convex
        self._past: deque[_Solution] = deque(maxlen=3)

    def add(self, groups: np.ndarray) -> None:
        """Take predictors into the working set."""
        self._working.add(groups)
        self._hessians.extend()
        self._working.rescore()

    # Near separation a step can overflow, and is then shortened.
    @np.errstate(over="ignore", invalid="ignore")
    def solve(self, lambda_: float) -> bool:
        """Move to the solution at `lambda_`, and say if it converged."""
        working = self._working
        threshold = lambda_ * self._multiplier[working.groups]
        self._tolerance = max(self._least_tolerance, self._slack * lambda_ * self._least_multiplier)
        quadratic = Quadratic(working.gram, working.unit, working.index, threshold, self._penalty)
        guess = None
        if self._past and self._past[-1].lambda_ == lambda_:
            self._past.pop()  # This lambda is being solved again, with more predictors.
        elif len(self._past) > 1:
            guess = self._extrapolated(lambda_)
        converged = self._iterate(quadratic, guess)
        if not converged:
            self._hessians.refresh()
        if converged and self._is_convex:  # Any other path can jump.
            self._past.append(_Solution(lambda_, working.state, len(working.groups)))
        else:
            self._past.clear()
        return converged

    def _extrapolated(self, lambda_: float) -> _Start | None:
        """Return the coefficients and their score at `lambda_`, by a polynomial through the past.

        The path is smooth until a predictor enters or leaves, so a step from here needs little
        correction. This is the predictor of Park and Hastie's (2007) predictor-corrector method.
        """
        working = self._working
        lambdas = [solution.lambda_ for solution in self._past]
        states = [solution.state for solution in self._past]
        weights = [math.prod([(lambda_ - b) / (a - b) for b in lambdas if b != a]) for a in lambdas]
        if sum(map(abs, weights)) > _MOST_MAGNIFIED:
            return None

        def mixed(arrays: list[np.ndarray]) -> np.ndarray:
            total = weights[0] * arrays[0]
            for weight, array in zip(weights[1:], arrays[1:], strict=True):
                total += weight * array
            return total

        if self._past[0].n_groups == len(working.groups):
            return _Start(mixed([s.beta for s in states]), mixed([s.score for s in states]))
        beta = mixed([padded(state.beta, working.unit.shape[1]) for state in states])
        row_score = {k: mixed([s.row_score[k] for s in states]) for k in working.curved}
        return _Start(beta, working.score_at(beta, row_score))

    def _iterate(self, quadratic: Quadratic, guess: _Start | None) -> bool:
        """Take steps until the residual is within the tolerance, or they lead nowhere."""
        working = self._working
        residual = least = quadratic.residual(working.state.beta, working.state.score)
        renewal = _RENEWAL_IF_SMALL if working.unit.shape[1] <= _SMALL_SLOTS else _RENEWAL
        previous, idle = np.inf, 0
        for _ in range(self._maxiter):
            if residual <= self._tolerance or idle == _IDLE:
                break
            if fresh := residual > renewal * previous:
                self._hessians.refresh()
            # A step from a guess can be much more accurate than one from the last solution.
            forcing = (_FORCING**2 if guess else _FORCING) if working.curved else 0.0
            target = max(forcing * residual, self._tolerance / 2)
            if (step := self._step(quadratic, guess, target, fresh)) is None:
                break
            previous, guess = residual, None
            working.state, residual, rise = step
            idle = 0 if rise < -_ROUNDING or residual < least else idle + 1
            least = min(least, residual)
        return residual <= self._tolerance

    def _step(
        self, quadratic: Quadratic, guess: _Start | None, target: float, fresh: bool
    ) -> tuple[State, float, float] | None:
        """Minimise a quadratic, and return the state there with its residual and its `_rise`.

        A concave penalty can rise along a step, so one that fails is not halved. It is shortened
        through the Hessians: first by making them `fresh`, and then by stiffening them. Returns
        None if that does not help, or if it stalls at the edge of a family's range.
        """
        working, state = self._working, self._working.state
        out_of_range = False
        for _ in range(_ATTEMPTS):
            beta, score = guess or (state.beta.copy(), state.score.copy())
            quadratic.minimize(beta, score, target)
            trial = working.evaluate(beta)
            residual = quadratic.residual(beta, trial.score)
            if residual <= self._tolerance and self._is_convex and trial.loss < np.inf:
                return trial, residual, 0.0  # This is the minimum, so there is no need to compare.
            if (rise := self._rise(quadratic, trial)) <= _ROUNDING or not working.curved:
                return None if out_of_range and rise > -_ROUNDING else (trial, residual, rise)
            out_of_range |= not np.isfinite(rise)
            if guess:
                guess = None
            elif fresh:
                self._hessians.stiffen(trial)
            else:
                self._hessians.refresh()
                fresh = True
        return None

    def _rise(self, quadratic: Quadratic, trial: State) -> float:
        """Return the objective's change from the current state, as a share of the null loss.

        A rise that is only the rounding of large terms, as the scores show, counts as none.
        """
        state = self._working.state
        dearer = quadratic.cost(trial.beta) - quadratic.cost(state.beta)
        rise = trial.loss - state.loss + dearer
        if rise > 0:
            step = trial.beta - state.beta
            before, after = (dearer - float(np.vdot(end.score, step)) for end in (state, trial))
            if descends(rise, min(before, 0.0), after, self._null_loss):
                return 0.0
        return rise / self._null_loss
