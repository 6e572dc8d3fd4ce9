"""The penalised path, one lambda at a time."""

from dataclasses import dataclass, replace

import numpy as np

from pseudolik.columns.buffers import Workspace
from pseudolik.options import PathOptions
from pseudolik.penalties import PENALTIES
from pseudolik.solver.refit import runs_away
from pseudolik.solver.scaling import ScaledProblem
from pseudolik.solver.screening import Screen
from pseudolik.solver.working import WorkingSet

DEFAULT_RATIO = 1e-3  # of the grid's last lambda to its first; a search may extend the grid
_PATIENCE = 8  # unconverged points in a row, after which smaller lambdas only waste time
_SEPARATED = 1e-6  # of the null deviance, which a classifier has left when it has separated


@dataclass(frozen=True)
class PathPoint:
    """A stationary point of the objective."""

    level: float  # lambda
    selected: tuple[int, ...]
    norms: np.ndarray  # of the selected predictors; 0 for one that only an interaction needs
    coefficients: tuple[tuple[np.ndarray, np.ndarray], ...]  # (columns, values) by experiment
    converged: bool


class PathSolver:
    """Follows the path down a grid, and can be paused between its points."""

    def __init__(
        self, scaled: ScaledProblem, options: PathOptions, workspace: Workspace | None = None
    ) -> None:
        """Start at the null model. Copies of columns are kept in the `workspace`, if given."""
        self.scaled, self.options = scaled, options
        self.lambda_max = scaled.lambda_max / options.l1_ratio
        self.grid = _grid(self.lambda_max, options)
        self.points: list[PathPoint] = []
        self.stop_reason: str | None = None
        self.refused: tuple[int, ...] | None = None  # the model that was too large
        self.hierarchy = scaled.hierarchy
        penalty = PENALTIES[options.penalty](options.a)
        self._penalty = replace(penalty, ridge=1 / options.l1_ratio - 1)
        # Residuals are measured in standardised units, which raw columns can magnify.
        largest = np.clip(max(e.unit.max(initial=1) for e in scaled.experiments), 1, 100)
        self._tolerance = options.tol * scaled.residual_size / largest
        self._working = WorkingSet(scaled, workspace or Workspace())
        self._null = self._working.state
        self._screen = Screen(scaled)
        self._entry = scaled.entry
        self._level = scaled.lambda_max
        self.empty = self._point(self.lambda_max, True)

    def advance(self) -> PathPoint | None:
        """Solve the next point; return None at the end of the path."""
        if self.stop_reason or len(self.points) == len(self.grid):
            return None
        if self._all_separated():
            self.stop_reason = (
                "the model separates every experiment, so smaller penalties change nothing "
                "and the last coefficients have no finite limit"
            )
            return None
        recent = self.points[-_PATIENCE:]
        if len(recent) == _PATIENCE and not any(point.converged for point in recent):
            self.stop_reason = f"{_PATIENCE} points in a row did not converge"
            return None
        level = float(self.grid[len(self.points)])
        converged = level >= self.lambda_max or self._solve(level * self.options.l1_ratio)
        if not converged and self._runs_away():
            self.stop_reason = "the next model separates an experiment, and has no finite estimates"
            return None
        point = self._point(level, converged)
        limit = self.options.max_selected
        if not self.scaled.fits(point.selected, limit):
            self.refused = point.selected
            units = dict.fromkeys(e.likelihood.family.sample_unit for e in self.scaled.experiments)
            reason = _too_large(len(point.selected), limit, " or ".join(units))
            self.stop_reason = f"the next model {reason}"
            return None
        self.points.append(point)
        return point

    def extend(self) -> None:
        """Continue the grid at its own spacing, to twice its length."""
        self.grid = np.concatenate([self.grid, self.grid[1:] * self.grid[-1] / self.grid[0]])

    def _point(self, level: float, converged: bool) -> PathPoint:
        working = self._working
        coefficients = tuple(map(working.coefficients, range(len(working.beta))))
        selected, norms = working.selected()
        model = self.hierarchy.closure(selected.tolist())
        padded = np.zeros(len(model))
        padded[np.searchsorted(model, selected)] = norms
        return PathPoint(level, model, padded, coefficients, converged)

    def _all_separated(self) -> bool:
        classes = all(e.likelihood.can_classify for e in self.scaled.experiments)
        perfect = self._working.state.deviance < _SEPARATED * self._null.deviance
        return classes and bool(perfect.all())

    def _runs_away(self) -> bool:
        experiments = self.scaled.experiments
        etas = self._working.state.eta.items()
        return any(runs_away(experiments[k].likelihood, eta) for k, eta in etas)

    def _admit(self, cutoff: float) -> bool:
        """Add the strongest predictors above `cutoff`, up to half as many as are selected."""
        working = self._working
        outside = np.flatnonzero((self._entry > cutoff) & ~working.held[:-1])
        if len(outside):
            order = np.argsort(-self._entry[outside], kind="stable")
            new = outside[order[: max(16, len(working.selected()[0]) // 2)]]
            model = self.hierarchy.closure(new.tolist())
            if len(model) > len(new):
                needed = np.setdiff1d(model, new)
                needed = needed[np.argsort(-self._entry[needed], kind="stable")]
                new = np.concatenate([new, needed[~working.held[needed]]])
            working.add(new)
        return bool(len(outside))

    def _solve(self, level: float) -> bool:
        """Solve on the working set and admit what violates optimality, until nothing does.

        `level` is the part of lambda that selects. Returns whether the last solution converged.
        """
        working = self._working
        self._admit(_strong_rule(self._level, level))
        self._level = level
        following = self.grid[min(len(self.points) + 1, len(self.grid) - 1)]
        cutoff = _strong_rule(level, following * self.options.l1_ratio)
        while True:
            converged = self._solve_working_set(level)
            if working.held.all():
                return converged
            self._entry = self._screen.entry(working.state, cutoff, working.held[:-1])
            if not self._admit(level):
                return converged

    @np.errstate(over="ignore", invalid="ignore")  # a step near separation, which is then shortened
    def _solve_working_set(self, level: float) -> bool:
        """Take proximal Newton steps (Lee, Sun and Saunders 2014), and say if they converged.

        Old Hessians are kept while each step cuts the optimality residual fivefold. A step's
        quadratic is solved to 2% of that residual, since more accuracy would be wasted.
        """
        working, tolerance = self._working, self._tolerance
        quadratic = working.quadratic(level, self._penalty)
        objective = working.state.loss + quadratic.cost(working.beta)
        previous, fresh = np.inf, not working.curved
        for _ in range(self.options.maxiter):
            residual = quadratic.descend(working.beta, working.score, tolerance, 0)
            if residual <= tolerance:
                return True
            if residual > 0.2 * previous and not fresh:
                working.refresh()
                fresh = True
            target = max(0.02 * residual if working.curved else 0.0, 0.5 * tolerance)
            out_of_range = False
            for _ in range(25):
                beta = working.beta.copy()
                quadratic.minimize(beta, working.score.copy(), target)
                state = working.evaluate(beta)
                trial = state.loss + quadratic.cost(beta)
                if trial <= objective + 1e-11 * self._null.loss or not working.curved:
                    break
                out_of_range |= not np.isfinite(trial)
                # A concave penalty can rise along the step, so shorten it through the model.
                if fresh:
                    working.stiffen(state)
                else:
                    working.refresh()
                    fresh = True
            else:
                working.refresh()
                return False
            working.move(beta, state)
            if out_of_range and trial > objective - 1e-11 * self._null.loss:
                working.refresh()
                return False  # stalled at the edge of a family's range
            objective = trial
            previous = residual
            fresh = not working.curved
        return quadratic.descend(working.beta, working.score, tolerance, 0) <= tolerance


def _too_large(size: int, limit: int | None, units: str) -> str:
    """Say which limit a model of `size` predictors breaks."""
    if limit is None:
        return f"leaves an experiment under two {units} per parameter (the default max_selected)"
    if size > limit:
        return f"exceeds max_selected={limit}"
    return f"has as many parameters as an experiment has {units}"


def _strong_rule(previous: float, level: float) -> float:
    """Return the entry value above which a predictor is likely to be needed at `level`.

    This is the sequential strong rule of Tibshirani et al. (2012). On a coarse grid its cutoff
    falls to 0 and admits everything, so it stops at 0.9 lambda. The optimality check catches any
    predictor that is missed, so neither affects the answer.
    """
    return max(2 * level - previous, 0.9 * level)


def _grid(lambda_max: float, options: PathOptions) -> np.ndarray:
    if options.lambdas is not None:
        return options.lambdas
    if lambda_max == 0:
        return np.zeros(1)
    ratio = options.lambda_min_ratio or DEFAULT_RATIO
    return lambda_max * np.geomspace(1, ratio, options.n_lambda)
