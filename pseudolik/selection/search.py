"""The search for the lowest pseu-BIC: along the path, then by single moves."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pseudolik.calibration.design_effects import DesignEffects, design_effects
from pseudolik.calibration.gamma import choose_gamma
from pseudolik.calibration.robust_scale import scaled_for_search, tuned_to
from pseudolik.evidence.alternatives import Alternative, alternatives
from pseudolik.evidence.tester import Evidence, PredictorTester
from pseudolik.messages import InputError
from pseudolik.options import FitOptions
from pseudolik.problem import Problem, supports
from pseudolik.scores.approximation import Localizer
from pseudolik.scores.candidates import Candidate, Candidates
from pseudolik.selection.adaptive import AdaptiveSearch
from pseudolik.selection.criterion import Criterion
from pseudolik.selection.refine import Move, could_grow, refine
from pseudolik.small_sites import cramped, small, spent, too_small
from pseudolik.solver.hierarchy import Hierarchy
from pseudolik.solver.path import PathPoint, PathSolver
from pseudolik.solver.scaling import ScaledProblem, scale_problem

# The default path ends once pseu-BIC exceeds its minimum by what this many useless predictors cost.
_PAST_MINIMUM = 25
_SMALLEST_RATIO = 1e-10


@dataclass(frozen=True)
class Selection:
    """Everything the search looked at."""

    solver: PathSolver | None  # None for a subset that the user chose
    visited: tuple[tuple[PathPoint, Candidate], ...]  # the path, led by the empty model
    best: int  # position in `visited`
    moves: tuple[Move, ...]
    model: Candidate
    criterion: Criterion
    effects: DesignEffects
    evidence: Evidence | None  # None if it was not asked for, as are the alternatives
    alternatives: list[Alternative]
    excluded_from_search: frozenset[int] = frozenset()  # small experiments that had no say

    @property
    def chosen(self) -> tuple[int, ...]:
        return self.criterion.scaled.hierarchy.with_forced(self.model.selected)

    @property
    def converged(self) -> bool:
        return self.model.converged and all(point.converged for point, _ in self.visited)

    @property
    def exhausted(self) -> bool:
        """Say whether the path went so low that no predictor has anything left to explain."""
        return self.visited[-1][0].level <= _SMALLEST_RATIO * self.criterion.scaled.lambda_max


def _no_progress() -> None:
    pass


def select(
    problem: Problem,
    options: FitOptions,
    tick: Callable[[], object] = _no_progress,
    *,
    explain: bool = True,
) -> Selection:
    """Choose the predictors, calling `tick` after each path point and move.

    Without `explain`, no more evidence is computed than the choice needs.
    """
    excluded_from_search = cramped(problem, ()) | spent(problem)
    while True:
        selection = _search(problem.null_only(excluded_from_search), options, tick, explain)
        more = cramped(problem, selection.chosen) - excluded_from_search
        if not more:
            return replace(selection, excluded_from_search=excluded_from_search)
        excluded_from_search |= more
        del selection


def _search(
    problem: Problem, options: FitOptions, tick: Callable[[], object], explain: bool
) -> Selection:
    scaled = scaled_for_search(problem, options)
    effects = design_effects(scaled, options.literal)
    walk = _Walk(effects.balance(scaled), effects, options, tick)
    best, criterion = walk.follow(walk.empty)
    if walk.visited[best][1] is not walk.empty:  # gamma is sharper at this pilot
        best, criterion = walk.follow(walk.visited[best][1])
    solver = walk.solver
    if solver.stop_reason is None and len(solver.points) < len(solver.grid):
        solver.stop_reason = "pseu-BIC is far past its minimum"

    walk.make_room()
    model, moves, at = walk.visited[best][1], [], walk.at
    if options.refine:
        for move in refine(walk.candidates, at, criterion, model, options.max_selected):
            moves.append(move)
            model = move.model
            tick()
    walk.candidates.make_room()
    examiner, evidence = PredictorTester(walk.candidates, at), None
    if options.criterion == "adaptive":
        search = AdaptiveSearch(examiner, model, options.fdr, options.max_selected)
        moves += search.run(tick)
        model, evidence = search.model, search.evidence
    elif explain:
        evidence = examiner.evidence(model)
    return Selection(
        solver=solver,
        visited=tuple(walk.visited),
        best=best,
        moves=tuple(moves),
        model=model,
        criterion=criterion,
        effects=effects,
        evidence=evidence,
        alternatives=alternatives(examiner, model) if explain else [],
    )


def fix(problem: Problem, selected: tuple[int, ...], options: FitOptions) -> Selection:
    """Score a set that was chosen elsewhere."""
    # Where the set has every lower-order term, it is scored as the search would score it.
    closed = Hierarchy(problem.parents)
    hierarchical = closed.with_forced(closed.closure(selected)) == selected
    excluded_from_search = too_small(problem, selected, small(problem))
    scaled = scale_problem(
        tuned_to(problem.null_only(excluded_from_search), selected), hierarchy=hierarchical
    )
    selected = scaled.hierarchy.closure(selected)
    for experiment in scaled.experiments:
        size = experiment.size(np.array(selected, dtype=int))
        if not supports(experiment.sample_size, size):
            raise InputError(
                f"Experiment {experiment.data.name!r}: {experiment.data.sample_size} "
                f"{experiment.likelihood.family.sample_unit} cannot support {size} parameters. Choose "
                "fewer predictors."
            )
    effects = design_effects(scaled, options.literal)
    scaled = effects.balance(scaled)
    candidates = Candidates(scaled)
    model, examiner = candidates(selected), PredictorTester(candidates, Localizer(scaled))
    return Selection(
        solver=None,
        visited=(),
        best=0,
        moves=(),
        model=model,
        criterion=_criterion(scaled, effects, model, options),
        effects=effects,
        evidence=examiner.evidence(model),
        alternatives=alternatives(examiner, model),
        excluded_from_search=excluded_from_search,
    )


def _criterion(
    scaled: ScaledProblem, effects: DesignEffects, pilot: Candidate, options: FitOptions
) -> Criterion:
    gamma, omega = choose_gamma(scaled, pilot, options.c)
    if options.c == "auto":
        gamma *= effects.doubt
    return Criterion(scaled, gamma, omega, options.small_sample, effects.prices)


class _Walk:
    """The path with its refits, computed only as far as the criterion needs it."""

    def __init__(
        self,
        scaled: ScaledProblem,
        effects: DesignEffects,
        options: FitOptions,
        tick: Callable[[], object],
    ) -> None:
        self.scaled, self.options, self.tick = scaled, options, tick
        self.solver, self.candidates = PathSolver(scaled, options), Candidates(scaled)
        self.empty = self.candidates(())
        self.effects, self.at = effects, Localizer(scaled)
        self.visited: list[tuple[PathPoint, Candidate]] = []
        self.automatic = options.lambdas is None and options.lambda_min_ratio is None
        if self.solver.grid[0] < self.solver.lambda_max:
            self.visited.append((self.solver.empty, self.empty))

    def make_room(self) -> None:
        self.solver.make_room(fully=True)
        self.candidates.make_room()

    def follow(self, pilot: Candidate) -> tuple[int, Criterion]:
        """Return the path's best position, and the criterion with gamma taken at `pilot`."""
        criterion = _criterion(self.scaled, self.effects, pilot, self.options)
        values: list[float] = []
        while len(values) < len(self.visited) or self._advance(criterion, values):
            values.append(criterion(self.visited[len(values)][1]))
        return int(np.argmin(values)), criterion

    def _advance(self, criterion: Criterion, values: list[float]) -> bool:
        solver = self.solver
        if self.automatic and values:
            last, best = self.visited[-1][1].selected, self.visited[np.argmin(values)][1].selected
            if len(last) >= len(best) + _PAST_MINIMUM:
                # A useless predictor gains its df on average, and pays gamma times that.
                loss = max(criterion.gamma - 1, criterion.gamma / 4)
                loss *= criterion.nominal_df[list(last)].mean()
                far = values[-1] > min(values) + _PAST_MINIMUM * loss
                # Collinear predictors can hide a late minimum, which their scores betray.
                if far:
                    self.make_room()
                    if not could_grow(criterion, self.at, self.visited[-1][1]):
                        return False
            at_end = len(solver.points) == len(solver.grid) > 1
            # Just past the best model there may be weaker predictors still to come.
            unfinished = len(last) < min(len(best) + 3, len(self.scaled.usable))
            if at_end and unfinished and solver.grid[-1] > _SMALLEST_RATIO * solver.grid[0]:
                solver.extend()
        point = solver.advance()
        solver.make_room()
        if point is not None:
            self.visited.append((point, self.candidates(point.selected)))
            self.tick()
        return point is not None
