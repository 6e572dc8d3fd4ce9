"""One selection for several imputed data sets (Wood, White and Royston 2008).

Each data set is searched on its own. Every predictor that one of them selects is a candidate, and
the weakest is dropped until all that remain pass the pooled test, at the level that a search among
all the predictors needs.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pseudolik.base.messages import ConvergenceWarning, InputError
from pseudolik.base.multiplicity import log_level
from pseudolik.base.notes import Notes, gravest_of_each
from pseudolik.base.runtime import one_blas_thread
from pseudolik.design.description import Design
from pseudolik.design.imputations.completed_sets import are_identical, check_alike
from pseudolik.design.problem import Problem
from pseudolik.inference.estimation.assembly import assemble, settings_of
from pseudolik.inference.estimation.imputed_fits import ImputedFits, check_estimable
from pseudolik.inference.record.fit import FitRecord
from pseudolik.inference.testing.rubin import pooled_log_p
from pseudolik.resampling.runner import FAILURES, Schedule
from pseudolik.results.report.evidence_tables import left_out
from pseudolik.search.options import FitOptions
from pseudolik.search.selection.search import score_subset, select
from pseudolik.search.small_sites import cannot_estimate, small_experiments
from pseudolik.search.solver.hierarchy import Hierarchy

_Value = TypeVar("_Value")


class _Search(NamedTuple):
    """What the search of one data set found."""

    chosen: tuple[int, ...]
    n_tested: int  # the predictors that it could have chosen
    converged: bool
    is_full: bool  # it has no room for another predictor


class _Elimination(NamedTuple):
    """What is left of the candidates after the pooled tests."""

    chosen: tuple[int, ...]
    fits: list[tuple[FitRecord, Notes]]  # of the chosen predictors, on each data set
    pooled: ImputedFits
    log_p: dict[int, float]  # of the chosen predictors, and of the others as they were dropped
    short_of_imputations: list[int]  # dropped, though they would pass with more imputations


def run(designs: Sequence[Design], schedule: Schedule, options: FitOptions) -> FitRecord:
    """Select, estimate on each data set, pool, and warn."""
    for design in designs:
        design.refuse_kinship("fit_imputed", "For gaps in the markers, use missing='fill'.")
    check_alike(designs)
    first = designs[0]
    names = first.predictors.names
    notes = Notes()
    if are_identical(designs):
        notes.warn("imputations_identical")
    searches = _on_each("searches", _search, designs, schedule, options)
    if count := sum(not search.converged for search in searches):
        notes.warn("searches_unconverged", (), ConvergenceWarning, count=count, m=len(designs))
    if is_full := any(search.is_full for search in searches):
        notes.warn("at_max_selected", count=max(len(search.chosen) for search in searches))
    votes = Counter(sorted(j for search in searches for j in search.chosen))  # ties by formula
    hierarchy = Hierarchy(first.problem.parents if options.hierarchy else {})
    candidates = _estimable_candidates(first.searched.problem, votes, hierarchy, options)
    if crowded_out := [names[j] for j in sorted(votes) if j not in candidates]:
        notes.warn("candidates_left_out", crowded_out)

    n_tested = max(1, *(search.n_tested for search in searches))
    final = _eliminate(designs, candidates, hierarchy, n_tested, schedule, options)
    records = [record for record, _ in final.fits]
    if short := [names[j] for j in final.short_of_imputations]:
        notes.warn("few_imputations", short, m=len(designs))
    if not is_full and (missed := _strong_in_all(records, [names[j] for j in votes])):
        notes.warn("no_candidate", missed)
    notes.take_gravest([fit_notes for _, fit_notes in final.fits])
    notes.raise_warnings()
    record = final.pooled.record(_candidate_table(names, votes, final, n_tested))
    on_data = gravest_of_each([design.notes for design in designs])
    settings = settings_of(first, options)
    return replace(record, fdr=options.fdr, settings=settings, notes=[*notes, *on_data])


def _eliminate(
    designs: Sequence[Design],
    chosen: tuple[int, ...],
    hierarchy: Hierarchy,
    n_tested: int,
    schedule: Schedule,
    options: FitOptions,
) -> _Elimination:
    """Drop the weakest predictor and refit every data set, until all pass the pooled test."""
    names = designs[0].predictors.names
    log_p: dict[int, float] = {}
    short_of_imputations: list[int] = []
    while True:
        fits = _on_each("pooled test", _fit, designs, schedule, chosen, options)
        check_estimable([record for record, _ in fits])
        fits = [  # A worker's record comes back without the user's table.
            (record.with_sources(design.as_reported(chosen).sources), notes)
            for (record, notes), design in zip(fits, designs, strict=True)
        ]
        # In an order of their own, so that not even rounding depends on the order of the models.
        fits.sort(key=lambda fit: (fit[0].params.tolist(), fit[0].cov.tobytes()))
        records = [record for record, _ in fits]
        pooled = ImputedFits(records)
        discoveries = [j for j in chosen if j not in hierarchy.forced]
        droppable = [j for j in discoveries if not hierarchy.needs(chosen, j)]
        tests = {j: _pooled_test(records, pooled, j, names[j]) for j in droppable}
        log_p |= {j: at_these_imputations for j, (at_these_imputations, _) in tests.items()}
        threshold = log_level(n_tested, options.fdr, len(discoveries))
        weakest = max(droppable, key=log_p.__getitem__, default=None)
        too_many = options.max_selected is not None and len(chosen) > options.max_selected
        if weakest is None or (log_p[weakest] <= threshold and not too_many):
            return _Elimination(chosen, fits, pooled, log_p, short_of_imputations)
        _, at_many_imputations = tests[weakest]
        if at_many_imputations <= threshold < log_p[weakest]:
            short_of_imputations.append(weakest)
        chosen = tuple(j for j in chosen if j != weakest)


def _candidate_table(
    names: Sequence[str], votes: Counter[int], final: _Elimination, n_tested: int
) -> dict[str, list]:
    """Return the columns of the table of candidates: the chosen first, the strongest first."""
    order = sorted(votes, key=lambda j: (j not in final.chosen, final.log_p.get(j, -np.inf)))
    pvalues = [float(np.exp(final.log_p.get(j, np.nan))) for j in order]
    return {
        "predictor": [names[j] for j in order],
        "votes": [votes[j] for j in order],
        "pvalue": pvalues,
        "pvalue_adjusted": [min(p * n_tested, 1.0) for p in pvalues],
    }


def _on_each(
    label: str,
    task: Callable[..., _Value],
    designs: Sequence[Design],
    schedule: Schedule,
    *rest: Any,
) -> list[_Value]:
    """Run `task` on every data set. Rubin's rules need them all, so one failure is an error."""
    jobs = [(task, number, design, *rest) for number, design in enumerate(designs, 1)]
    return schedule.run(label, _numbered, jobs, designs[0].problem.remote)


def _numbered(task: Callable[..., _Value], number: int, *arguments: Any) -> _Value:
    try:
        with one_blas_thread():
            return task(*arguments)
    except FAILURES as error:
        raise InputError(f"Model {number} cannot be fitted. {error}") from error


def _search(design: Design, options: FitOptions) -> _Search:
    selection = select(design.searched.problem, options, explain=False)
    scaled, selected = selection.criterion.scaled, selection.model.selected
    is_full = scaled.is_full(selected, options.max_selected)
    return _Search(selection.chosen, len(scaled.usable), selection.converged, is_full)


def _fit(design: Design, chosen: tuple[int, ...], options: FitOptions) -> tuple[FitRecord, Notes]:
    options = FitOptions(c=options.c, small_sample=options.small_sample, cov_type=options.cov_type)
    return assemble(design, score_subset(design.searched.problem, chosen, options), options)


def _estimable_candidates(
    problem: Problem, votes: Counter[int], hierarchy: Hierarchy, options: FitOptions
) -> tuple[int, ...]:
    """Return the candidates, the most often selected first, for as many as the rows allow."""
    large = np.setdiff1d(range(len(problem.experiments)), small_experiments(problem)).tolist()
    two_rows = options.max_selected is None

    def fits(selected: Iterable[int]) -> bool:
        return not cannot_estimate(problem, list(selected), large, two_rows) & set(large)

    if fits(votes):
        return tuple(sorted(votes))
    chosen = hierarchy.with_forced(())
    for j, _ in votes.most_common():
        if fits(trial := hierarchy.with_forced(hierarchy.closure([*chosen, j]))):
            chosen = trial
    return chosen


def _pooled_test(
    records: Sequence[FitRecord], pooled: ImputedFits, j: int, name: str
) -> tuple[float, float]:
    """Return `pooled_log_p` of the evidence for predictor j, given the model's others."""
    log_p = np.array([record.evidence.log_p[j] for record in records if record.evidence])
    own = np.flatnonzero([owner == name for e in pooled.experiments for owner in e.predictors])
    return pooled_log_p(log_p, pooled.estimates[:, own], pooled.within[np.ix_(own, own)])


def _strong_in_all(records: Sequence[FitRecord], candidates: list[str]) -> list[str]:
    """Return the predictors that no search selected, though every data set has strong evidence."""
    strong = [set(left_out(record).index) for record in records]
    return sorted(set.intersection(*strong) - set(candidates))
