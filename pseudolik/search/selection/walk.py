"""The path with its refits, followed only as far as the criterion needs it."""

from collections.abc import Callable
from functools import cache

import numpy as np

from pseudolik.columns.buffers import Workspace
from pseudolik.search.options import FitOptions
from pseudolik.search.scores.approximation import LastApproximation
from pseudolik.search.scores.candidates import Candidate, Candidates
from pseudolik.search.selection.criterion import Criterion
from pseudolik.search.selection.refine import could_grow
from pseudolik.search.solver.path import PathSolver
from pseudolik.search.solver.points import PathPoint
from pseudolik.search.solver.scaling import ScaledProblem

# The default path ends once it is this many predictors past the best model, and pseu-BIC has risen
# by what as many useless ones would cost. That is a heuristic, which `could_grow` backs up.
_PAST_MINIMUM = 25
_LEAST_PAST = 3  # predictors past the best, before which the default grid is extended
SMALLEST_RATIO = 1e-10  # of lambda to lambda_max, where only rounding is left to explain


class PathWalk:
    """`visited` holds each point so far with its refit, led by the empty model."""

    def __init__(
        self, scaled: ScaledProblem, options: FitOptions, tick: Callable[[], object]
    ) -> None:
        self.workspace = Workspace()
        self._tick = tick
        self.solver = PathSolver(scaled, options, self.workspace)
        self.candidates = Candidates(scaled, self.workspace)
        self.approximate_at = LastApproximation(scaled)
        self.empty = self.candidates(())
        self.visited: list[tuple[PathPoint, Candidate]] = []
        self._own_grid = options.lambdas is None and options.lambda_min_ratio is None
        if self.solver.grid[0] < self.solver.lambda_max:
            self.visited.append((self.solver.empty, self.empty))

    def best(self, criterion: Criterion) -> int:
        """Return the position in `visited` of the lowest pseu-BIC, going further if need be."""
        # Many lambdas in a row select the same set, so its pseu-BIC is computed once.
        pseu_bic = cache(lambda selected: criterion(self.candidates(selected)))
        values = [pseu_bic(model.selected) for _, model in self.visited]
        while not self._can_stop(criterion, values):
            point = self.solver.advance()
            self.workspace.release(only_large=True)
            if point is None:
                break
            self.visited.append((point, self.candidates(point.selected)))
            values.append(pseu_bic(point.selected))
            self._tick()
        return int(np.argmin(values))

    def _can_stop(self, criterion: Criterion, values: list[float]) -> bool:
        """Say whether the default path is far past its minimum; if it is too short, extend it."""
        if not (self._own_grid and values):
            return False
        last, best = self.visited[-1][1], self.visited[np.argmin(values)][1]
        size = len(last.selected)
        grid = self.solver.grid
        if size >= len(best.selected) + _PAST_MINIMUM:
            # A useless predictor gains its df on average, and pays gamma times that.
            loss = max(criterion.gamma - 1, criterion.gamma / 4)
            loss *= criterion.nominal_df[list(last.selected)].mean()
            if values[-1] > min(values) + _PAST_MINIMUM * loss:
                self.workspace.release()
                # Collinear predictors can hide a late minimum, which their scores betray.
                if not could_grow(criterion, self.approximate_at(last), last):
                    return True
        too_short = size < min(len(best.selected) + _LEAST_PAST, len(criterion.scaled.usable))
        at_end = len(self.solver.points) == len(grid) > 1
        if at_end and too_short and grid[-1] > SMALLEST_RATIO * grid[0]:
            self.solver.extend()
        return False
