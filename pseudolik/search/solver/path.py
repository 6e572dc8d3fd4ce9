"""The penalised path, one lambda at a time."""

from dataclasses import replace

import numpy as np

from pseudolik.base.linalg import TINY
from pseudolik.columns.buffers import Workspace
from pseudolik.inputs.data.limits import fits_in_memory
from pseudolik.search.options import PathOptions
from pseudolik.search.penalties import PENALTIES
from pseudolik.search.solver.optimality import Screen
from pseudolik.search.solver.points import PathPoint
from pseudolik.search.solver.proximal_newton import ProximalNewton
from pseudolik.search.solver.refit import runs_away
from pseudolik.search.solver.scaling import ScaledProblem
from pseudolik.search.solver.working import WorkingSet

DEFAULT_RATIO = 1e-3  # The grid ends at this share of its first lambda. A search may extend it.
_PATIENCE = 8  # After this many unconverged points in a row, smaller lambdas only waste time.
# Enlarging the working set is costly, so it is done in batches. Once a predictor's score,
# extrapolated _DUE steps of lambda, would pass its threshold, all that would pass within _AHEAD
# steps are added.
_DUE = 1.2
_AHEAD = 3
_GROWTH = 4  # By so much the Hessians may grow in one step.
_FEW_COLUMNS = 32  # So few columns cost less to work on from the start than to screen.
_SEPARATED = 1e-6  # A classifier that leaves only this share of the null deviance has separated.
# A deviance within so many dispersions of its least leaves every estimate within a third of a
# standard error of the unpenalised one.
_SATURATED = 0.1


class PathSolver:
    """Follows the path down a grid, and can be paused between its points."""

    def __init__(
        self,
        scaled: ScaledProblem,
        options: PathOptions,
        workspace: Workspace | None = None,
        refits: bool = True,
        slack: float = 0.0,
    ) -> None:
        """Start at the null model. Copies of columns are kept in the `workspace`, if given.

        The path ends where a model has too few rows for an unpenalised fit. That does not hold if
        there will be no `refits` and the penalty is convex, so that it never stops shrinking.
        A convex problem's optimality conditions may also be off by the share `slack` of lambda.
        """
        self.scaled, self.options = scaled, options
        self.lambda_max = scaled.lambda_max / options.l1_ratio
        self.grid = options.grid(self.lambda_max, DEFAULT_RATIO)
        self.points: list[PathPoint] = []
        self.stop_reason: str | None = None
        self.refused: tuple[int, ...] | None = None  # This model was too large to go on.
        self.hierarchy = scaled.hierarchy
        penalty = PENALTIES[options.penalty](options.a)
        penalty = replace(penalty, ridge=1 / options.l1_ratio - 1)
        self._needs_rows = refits or bool(penalty.bend)
        # Residuals are measured in standardised units, which raw columns can magnify.
        largest = np.clip(max(e.unit.max(initial=1) for e in scaled.experiments), 1, 100)
        tolerance = float(options.tol * scaled.residual_size / largest)
        self._working = WorkingSet(scaled, workspace or Workspace())
        self._newton = ProximalNewton(
            self._working, penalty, tolerance, slack / largest, options.maxiter
        )
        self._null = self._working.state
        self._can_classify = all(e.likelihood.can_classify for e in scaled.experiments)
        self._unconverged_in_a_row = 0
        first = [scaled.problem.n_predictors]
        if max(store.n_columns for store in scaled.sharing) <= _FEW_COLUMNS:
            first += np.argsort(-scaled.entry, kind="stable").tolist()
        self._newton.add(np.array(first))
        self._screen = None if self._works_on_all else Screen(scaled)
        self._entry = scaled.entry
        self._last_lambda = scaled.lambda_max
        # At the point before, each predictor's entry value was this share of lambda.
        self._share: np.ndarray | None = None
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
        if self._unconverged_in_a_row == _PATIENCE:
            self.stop_reason = f"{_PATIENCE} points in a row did not converge"
            return None
        if not fits_in_memory(self._working.gram.size, _GROWTH):
            self.stop_reason = "a larger model might not fit in memory"
            return None
        lambda_ = float(self.grid[len(self.points)])
        converged = lambda_ >= self.lambda_max or self._solve(lambda_ * self.options.l1_ratio)
        if not converged and self._runs_away():
            self.stop_reason = "the next model separates an experiment, and has no finite estimates"
            return None
        self._unconverged_in_a_row = 0 if converged else self._unconverged_in_a_row + 1
        point = self._point(lambda_, converged)
        limit = self.options.max_selected
        unchanged = self.points and point.selected == self.points[-1].selected
        if self._needs_rows:
            allowed = unchanged or self.scaled.fits(point.selected, limit)
        else:
            allowed = limit is None or len(point.selected) <= limit
        if not allowed:
            self.refused = point.selected
            units = dict.fromkeys(
                e.likelihood.family.words.sample_unit for e in self.scaled.experiments
            )
            reason = _too_large(len(point.selected), limit, " or ".join(units))
            self.stop_reason = f"the next model {reason}"
            return None
        self.points.append(point)
        return point

    def extend(self) -> None:
        """Continue the grid at its own spacing, to twice its length."""
        self.grid = np.concatenate([self.grid, self.grid[1:] * self.grid[-1] / self.grid[0]])

    @property
    def _works_on_all(self) -> bool:
        """Whether every predictor is in the working set, so that none needs screening."""
        return len(self._working.groups) == len(self._working.is_member)

    def is_saturated(self) -> bool:
        """Say whether the last point is so near the full model that smaller lambdas add nothing."""
        state = self._working.state
        # A dispersion in the loss's units: the null model's Pearson statistic, and what is left.
        dispersion = max(self.scaled.residual_size**2, 1) / self.scaled.problem.size
        dispersion *= min((state.deviance / (self._null.deviance + TINY)).tolist())
        limit = _SATURATED * dispersion / 2
        # The score's length is quick, and shows of most points that they are far off.
        near = self._works_on_all and np.vdot(state.score, state.score) / 2 < limit
        return bool(near and self._working.loss_left() < limit)

    def _point(self, lambda_: float, converged: bool) -> PathPoint:
        working = self._working
        norms = np.zeros(len(working.is_member))
        norms[working.groups] = working.index.norms(working.state.beta)
        model = self.hierarchy.closure(norms[:-1].nonzero()[0].tolist())
        return PathPoint(
            lambda_=lambda_,
            selected=model,
            norms=norms.take(model),
            working_columns=working.columns_by_experiment,
            coef=working.coefficients(),
            deviance=working.state.deviance,
            converged=converged,
        )

    def _all_separated(self) -> bool:
        deviance = self._working.state.deviance
        return self._can_classify and bool(np.all(deviance < _SEPARATED * self._null.deviance))

    def _runs_away(self) -> bool:
        experiments = self.scaled.experiments
        etas = self._working.state.eta.items()
        return any(runs_away(experiments[k].likelihood, eta) for k, eta in etas)

    def _admit(self, candidates: np.ndarray) -> None:
        """Add the strongest `candidates`, up to half as many as are selected, and their margins."""
        working = self._working
        order = np.argsort(-self._entry[candidates], kind="stable")
        n_selected = np.count_nonzero(working.index.norms(working.state.beta)[1:])
        new = candidates[order[: max(16, n_selected // 2)]]
        model = self.hierarchy.closure(new.tolist())
        if len(model) > len(new):
            margins = np.setdiff1d(model, new)
            margins = margins[np.argsort(-self._entry[margins], kind="stable")]
            new = np.concatenate([new, margins[~working.is_member[margins]]])
        self._newton.add(new)

    def _above(self, cutoff: float) -> np.ndarray:
        """Return the predictors outside the working set whose entry values are above `cutoff`."""
        return ((self._entry > cutoff) & ~self._working.is_member[:-1]).nonzero()[0]

    def _anticipate(self, lambda_: float) -> None:
        """Admit the predictors that are likely to enter at `lambda_`, or soon after.

        The strong rule names those that may. But a predictor that is correlated with selected ones
        can stay just under lambda for the whole path, so it must also be gaining on lambda.
        """
        share, before = self._entry / (self._last_lambda + TINY), self._share
        self._share = share
        candidates = self._above(_strong_rule(self._last_lambda, lambda_))
        if before is not None:
            share, gain = share[candidates], share[candidates] - before[candidates]
            if not np.any(share + _DUE * gain > 1):
                return
            candidates = candidates[share + _AHEAD * gain > 1]
        if len(candidates):
            self._admit(candidates)

    def _solve(self, lambda_: float) -> bool:
        """Solve on the working set and admit what violates optimality, until nothing does.

        `lambda_` excludes the ridge's share. Returns whether the last solution converged.
        """
        if self._screen is None or self._works_on_all:
            return self._newton.solve(lambda_)
        self._anticipate(lambda_)
        self._last_lambda = lambda_
        following = self.grid[min(len(self.points) + 1, len(self.grid) - 1)]
        cutoff = _strong_rule(lambda_, following * self.options.l1_ratio)
        while True:
            converged = self._newton.solve(lambda_)
            if self._works_on_all:
                return converged
            self._entry = self._screen.entry(self._working, cutoff)
            if not len(violators := self._above(lambda_)):
                return converged
            self._admit(violators)


def _too_large(size: int, limit: int | None, units: str) -> str:
    """Say which limit a model of `size` predictors breaks."""
    if limit is None:
        return f"leaves an experiment under two {units} per parameter (the default max_selected)"
    if size > limit:
        return f"exceeds max_selected={limit}"
    return f"has as many parameters as an experiment has {units}"


def _strong_rule(previous: float, lambda_: float) -> float:
    """Return the entry value above which a predictor is likely to be needed at `lambda_`.

    This is the sequential strong rule of Tibshirani et al. (2012). On a coarse grid its cutoff
    falls to 0 and admits everything, so it stops at 0.9 lambda. The optimality check catches any
    predictor that is missed, so neither affects the answer.
    """
    return max(2 * lambda_ - previous, 0.9 * lambda_)
