"""The search for the lowest pseu-BIC: along the path, then by single moves."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pseudolik.base.messages import InputError
from pseudolik.design.problem import Problem
from pseudolik.design.sample_size import advice_on_counts, has_spare_rows
from pseudolik.search import small_sites
from pseudolik.search.calibration.design_effects import DesignEffects, design_effects
from pseudolik.search.calibration.robust_scale import scaled_for_search, tuned_to
from pseudolik.search.evidence.alternatives import Alternative, alternatives
from pseudolik.search.evidence.inflation import Inflation, inflation
from pseudolik.search.evidence.tester import Evidence, PredictorTester
from pseudolik.search.options import FitOptions
from pseudolik.search.scores.approximation import LastApproximation
from pseudolik.search.scores.candidates import Candidate, Candidates
from pseudolik.search.scores.shared_work import SharedWorks
from pseudolik.search.selection.adaptive import AdaptiveSearch
from pseudolik.search.selection.backward import spanning_set
from pseudolik.search.selection.criterion import Criterion
from pseudolik.search.selection.refine import Move, best_of, refine
from pseudolik.search.selection.walk import SMALLEST_RATIO, PathWalk
from pseudolik.search.solver.hierarchy import Hierarchy
from pseudolik.search.solver.path import PathSolver
from pseudolik.search.solver.points import PathPoint
from pseudolik.search.solver.scaling import scale_problem

PAST_MINIMUM = "pseu-BIC is far past its minimum"  # the ordinary reason for a path to end


@dataclass(frozen=True)
class Selection:
    """Everything the search looked at. A subset that the user chose has no path and no moves."""

    model: Candidate
    criterion: Criterion
    effects: DesignEffects
    solver: PathSolver | None = None
    visited: Sequence[tuple[PathPoint, Candidate]] = ()  # the path, led by the empty model
    best: int = 0  # position in `visited`
    moves: Sequence[Move] = ()
    excluded_from_search: frozenset[int] = frozenset()  # small experiments that had no say
    # The rest is there if the selection was `_explained`.
    evidence: Evidence | None = None
    alternatives: Sequence[Alternative] = ()
    inflation: Inflation = Inflation(np.nan)
    shared: SharedWorks | None = None  # at `model`, which spares the aliases a pass
    candidates: Candidates | None = None  # with the refits that the search has made

    @property
    def chosen(self) -> tuple[int, ...]:
        return self.criterion.scaled.hierarchy.with_forced(self.model.selected)

    @property
    def converged(self) -> bool:
        return self.model.converged and all(point.converged for point, _ in self.visited)

    @property
    def exhausted(self) -> bool:
        """Whether the path went so low that no predictor has anything left to explain."""
        return self.visited[-1][0].lambda_ <= SMALLEST_RATIO * self.criterion.scaled.lambda_max


def select(
    problem: Problem,
    options: FitOptions,
    tick: Callable[[], object] = lambda: None,
    explain: bool = True,
) -> Selection:
    """Choose the predictors, calling `tick` after each path point and move.

    The search is repeated without any small experiment that its model leaves too few rows. Without
    `explain`, no more evidence is computed than the choice needs.
    """
    excluded = small_sites.excluded_from_search(problem, ()) | small_sites.fitted_exactly(problem)
    while True:
        selection = _search(problem.without_predictors(excluded), options, tick, explain)
        more = small_sites.excluded_from_search(problem, selection.chosen) - excluded
        if not more:
            return replace(selection, excluded_from_search=excluded)
        excluded |= more
        del selection  # which holds standardised columns


def _search(
    problem: Problem, options: FitOptions, tick: Callable[[], object], explain: bool
) -> Selection:
    """Calibrate, follow the path, refine its best model, and go on by the evidence if asked."""
    scaled = scaled_for_search(problem, options)
    effects = design_effects(scaled, options.literal)
    scaled = effects.balance(scaled)
    walk = PathWalk(scaled, options, tick)
    criterion = Criterion.at_pilot(scaled, effects, walk.empty, options)
    best = walk.best(criterion)
    if walk.visited[best][1] is not walk.empty:  # whose residuals still hold the signal
        criterion = Criterion.at_pilot(scaled, effects, walk.visited[best][1], options)
        best = walk.best(criterion)
    if walk.solver.stop_reason is None and len(walk.solver.points) < len(walk.solver.grid):
        walk.solver.stop_reason = PAST_MINIMUM

    walk.workspace.release()
    model = walk.visited[best][1]
    moves = []
    if options.refine:
        moves = _refined(walk, criterion, model, options, tick)
        model = moves[-1].model if moves else model
    walk.workspace.release()
    tester = PredictorTester(walk.candidates, walk.approximate_at)
    evidence = None
    if options.criterion == "adaptive":
        search = AdaptiveSearch(tester, model, options.max_selected)
        moves += search.run(options.fdr, tick)
        model, evidence = search.model, search.evidence
    selection = Selection(model, criterion, effects, walk.solver, walk.visited, best, moves)
    if explain:
        selection = _explained(selection, tester, evidence)
        walk.workspace.release()
    return selection


def _refined(
    walk: PathWalk,
    criterion: Criterion,
    model: Candidate,
    options: FitOptions,
    tick: Callable[[], object],
) -> list[Move]:
    """Descend from `model`, and jump to where a second start leads if that is lower."""

    def descent(start: Candidate) -> tuple[list[Move], Candidate]:
        moves = []
        for move in refine(
            walk.candidates, walk.approximate_at, criterion, start, options.max_selected
        ):
            moves.append(move)
            tick()
        return moves, moves[-1].model if moves else start

    moves, end = descent(model)
    if spanning := spanning_set(criterion.scaled, options.max_selected):
        other = descent(walk.candidates(spanning))[1]
        if best_of(walk.candidates, criterion, end, [other.selected]):
            moves.append(Move.between(end, other))
    return moves


def score_subset(problem: Problem, selected: tuple[int, ...], options: FitOptions) -> Selection:
    """Return the criterion and the evidence of a set that was chosen elsewhere."""
    # Where the set has every lower-order term, it is scored as the search would score it.
    hierarchy = Hierarchy(problem.parents)
    hierarchical = hierarchy.with_forced(hierarchy.closure(selected)) == selected
    may_sit_out = small_sites.borrow_events(problem, selected)
    may_sit_out.update(small_sites.small_experiments(problem))
    excluded = small_sites.cannot_estimate(problem, selected, sorted(may_sit_out))
    scaled = scale_problem(
        tuned_to(problem.without_predictors(excluded), selected), hierarchy=hierarchical
    )
    selected = scaled.hierarchy.closure(selected)
    for experiment in scaled.experiments:
        data = experiment.data
        size = experiment.size(selected)
        if not has_spare_rows(experiment.sample_size, size):
            unit = data.response.family.words.sample_unit
            raise InputError(
                f"Experiment {data.name!r}: {data.sample_size} {unit} "
                f"cannot support {size} parameters. Choose fewer predictors."
                + advice_on_counts(data.response)
            )
    effects = design_effects(scaled, options.literal)
    scaled = effects.balance(scaled)
    candidates = Candidates(scaled)
    model = candidates(selected)
    criterion = Criterion.at_pilot(scaled, effects, model, options)
    selection = Selection(model, criterion, effects, excluded_from_search=excluded)
    return _explained(selection, PredictorTester(candidates, LastApproximation(scaled)), None)


def _explained(
    selection: Selection, tester: PredictorTester, evidence: Evidence | None
) -> Selection:
    """Add the stand-ins and the inflation, and the evidence unless the search has it already."""
    evidence = evidence or tester.evidence(selection.model)
    stand_ins = alternatives(tester, selection.model)
    approximation = tester.approximate_at(selection.model)
    return replace(
        selection,
        evidence=evidence,
        alternatives=stand_ins,
        inflation=inflation(approximation, selection.model.selected, evidence),
        shared=approximation.shared,
        candidates=tester.candidates,
    )
