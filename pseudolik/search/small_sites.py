"""Whether an experiment is too small to take part.

One tiny site must not limit the model that the others can afford. So it gives way, in three steps:

- It is *left out* if it cannot fit even the unpenalised terms (`sample_size.left_out`).
- It is *excluded from the search* if the model would nearly use up its rows
  (`excluded_from_search`). It is still fitted afterwards.
- It is *null only*, with just the unpenalised terms, if it cannot estimate the chosen model
  (`cannot_estimate`). A survival experiment can `borrow_events` for that from the other sites.

Only experiments with under a fifth of all rows give way. For a larger one that is an error or a
limit on the model, since the user surely cares about it.
"""

from collections.abc import Sequence

import numpy as np

from pseudolik.columns.store import UNPENALIZED
from pseudolik.design.problem import Problem
from pseudolik.design.sample_size import can_fit, is_minor, left_out, supports
from pseudolik.likelihoods.survival import SurvivalFamily
from pseudolik.search.solver.null_model import null_fits_exactly

_SEARCH_ROWS = 3  # rows for each parameter; with fewer, a site's overfitting would steer the search


def small_experiments(problem: Problem) -> list[int]:
    """Return the experiments with under a fifth of all rows and under half of the largest's.

    So many sites of one size are not small. A survival experiment's events stand for its rows.
    """
    sizes = np.array([data.sample_size for data in problem.experiments])
    return np.flatnonzero(is_minor(sizes) & (2 * sizes < sizes.max())).tolist()


def left_out_of_resample(problem: Problem, subjects: np.ndarray) -> list[int]:
    """Return the experiments that are `left_out` on the subjects that a mask marks."""
    rows = problem.rows_of(subjects)
    forced = problem.parents.get(UNPENALIZED, ())

    def fits_null(k: int) -> bool:
        data = problem.experiments[k]
        return can_fit(data.response.take(rows[k]), data.matrix.size(forced))

    return left_out([data.n_rows for data in problem.experiments], fits_null)


def fitted_exactly(problem: Problem) -> frozenset[int]:
    """Return the small experiments that their unpenalised terms fit exactly, as by chance."""
    return frozenset(
        k
        for k in small_experiments(problem)
        if problem.experiments[k].matrix.size(()) > 1
        and null_fits_exactly(problem.experiments[k], problem.n_predictors)
    )


def excluded_from_search(problem: Problem, selected: Sequence[int]) -> frozenset[int]:
    """Return the small experiments with too few rows for the model and one predictor more.

    One stays if the model has a predictor that only small experiments measure.
    """
    small = small_experiments(problem)
    in_large = np.zeros(problem.n_predictors + 1, dtype=bool)
    for k in np.setdiff1d(np.arange(len(problem.experiments)), small) if small else ():
        in_large[problem.experiments[k].matrix.predictor] = True
    excluded = []
    for k in small:
        data = problem.experiments[k]
        owner = data.matrix.predictor[data.matrix.predictor != UNPENALIZED]
        in_model = np.isin(owner, selected)
        widest = np.bincount(owner[~in_model & in_large[owner]], minlength=1).max()
        too_few = data.sample_size < _SEARCH_ROWS * (data.matrix.size(selected) + widest)
        if too_few and in_large[owner].any() and in_large[owner[in_model]].all():
            excluded.append(k)
    return frozenset(excluded)


def borrow_events(problem: Problem, selected: Sequence[int], two_rows: bool = False) -> set[int]:
    """Return the survival experiments whose model the events of other subjects help to support.

    One event gives such a site a score, which is all that pooling needs. It must have the rows.
    """
    events = [
        data.sample_size if isinstance(data.response.family, SurvivalFamily) else 0
        for data in problem.experiments
    ]
    borrowers = set()
    for linked in problem.linked if any(events) else ():
        elsewhere = sum(events) - sum(events[k] for k in linked.experiments)
        for k in (k for k in linked.experiments if events[k] and elsewhere):
            data = problem.experiments[k]
            size = min(data.n_rows, events[k] + elsewhere)
            if supports(size, data.matrix.size(selected), two_rows):
                borrowers.add(k)
    return borrowers


def cannot_estimate(
    problem: Problem, selected: Sequence[int], among: Sequence[int], two_rows: bool = False
) -> frozenset[int]:
    """Return those `among` the experiments whose rows do not support the `selected` model."""
    lacking = set(fitted_exactly(problem) if among else ())
    for k in among:
        data = problem.experiments[k]
        size = data.matrix.size(selected)
        if not supports(data.sample_size, size, two_rows) and size > data.matrix.size(()):
            lacking.add(k)
    return frozenset(lacking)
