"""The path for its own sake, as `fit_path` and cross-validation follow it."""

from dataclasses import replace

import numpy as np

from pseudolik.design.problem import Problem
from pseudolik.search.calibration.design_effects import design_effects
from pseudolik.search.calibration.robust_scale import scaled_for_search
from pseudolik.search.options import RIDGE, PathOptions
from pseudolik.search.small_sites import excluded_from_search, fitted_exactly
from pseudolik.search.solver.path import PathSolver
from pseudolik.search.solver.points import PathPoint
from pseudolik.search.solver.ridge import RidgeSolver


class WholePath:
    """Weights the experiments as `select` does by default, and lets no small one end the path.

    Where one runs out of rows under a concave penalty, it keeps its last coefficients, and
    the others go on without it.
    """

    def __init__(self, problem: Problem, options: PathOptions, slack: float = 0.0) -> None:
        """`slack` is as in `PathSolver`."""
        self._problem, self.options, self._slack = problem, options, slack
        null_only = fitted_exactly(problem)
        self._solver = first = _solver(problem.without_predictors(null_only), options, slack)
        self.grid, self.lambda_max = first.grid, first.lambda_max
        self.empty, self.hierarchy = first.empty, first.hierarchy
        # With the families as tuned. Predictions are of the rows as given, never decorrelated ones.
        tuned = problem if problem.kinship else first.scaled.problem
        self.responses = [data.response for data in tuned.experiments]
        self.scaled = first.scaled  # whose scales hold for the later solvers too
        self.factors = [experiment.factor for experiment in first.scaled.experiments]
        self.points: list[PathPoint] = []
        # By experiment, the last point for which it had enough rows.
        self.frozen = dict.fromkeys(null_only, self.empty)
        self.stop_reason: str | None = None

    def advance(self) -> PathPoint | None:
        """Solve the next point; return None at the end of the path."""
        while len(self._solver.points) <= len(self.points):
            if self._solver.advance() is None and not self._freeze():
                self.stop_reason = self._solver.stop_reason
                return None
        point = self._solver.points[-1]
        if self.frozen:
            points = [self.frozen.get(k, point) for k in range(len(self.factors))]
            point = point._replace(
                working_columns=tuple(p.working_columns[k] for k, p in enumerate(points)),
                coef=tuple(latest.coef[k] for k, latest in enumerate(points)),
                deviance=np.array([latest.deviance[k] for k, latest in enumerate(points)]),
            )
        self.points.append(point)
        return point

    def is_saturated(self) -> bool:
        return self._solver.is_saturated()

    def _freeze(self) -> bool:
        """Go on without the small experiments that ended the path; say if there are any."""
        refused, limit = self._solver.refused, self.options.max_selected
        if refused is None or (limit is not None and len(refused) > limit):
            return False
        too_large = self.hierarchy.with_forced(refused)
        more = excluded_from_search(self._problem, too_large) - self.frozen.keys()
        if more:
            self.frozen |= dict.fromkeys(more, self.points[-1] if self.points else self.empty)
            options = replace(self.options, lambdas=self.grid)
            self._solver = _solver(
                self._problem.without_predictors(self.frozen), options, self._slack
            )
        return bool(more)


def _solver(problem: Problem, options: PathOptions, slack: float) -> PathSolver | RidgeSolver:
    scaled = scaled_for_search(problem, options)
    if len(scaled.experiments) > 1:
        scaled = design_effects(scaled).balance(scaled)
    if options.penalty == RIDGE:
        return RidgeSolver(scaled, options)
    return PathSolver(scaled, options, refits=False, slack=slack)
