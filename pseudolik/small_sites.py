"""Experiments so much smaller than the rest that they must not limit the model."""

from collections.abc import Sequence

import numpy as np

from pseudolik.problem import UNPENALIZED, Problem, minor, supports
from pseudolik.solver.scaling import leaves_nothing

_ELBOW_ROOM = 3  # rows a parameter, below which a site's overfitting would steer the search


def small(problem: Problem) -> list[int]:
    """Return the experiments with under a fifth of all rows and under half of the largest's.

    A survival experiment's events stand for its rows.
    """
    rows = np.array([data.sample_size for data in problem.experiments])
    return np.flatnonzero(minor(rows) & (2 * rows < rows.max())).tolist()


def spent(problem: Problem) -> frozenset[int]:
    """Return the small experiments that their unpenalised terms fit exactly, as by chance."""
    return frozenset(
        k
        for k in small(problem)
        if problem.experiments[k].matrix.size(()) > 1
        and leaves_nothing(problem.experiments[k], problem.n_predictors)
    )


def cramped(problem: Problem, selected: Sequence[int]) -> frozenset[int]:
    """Return the small experiments that have little room for the model and one predictor more.

    One stays if the model has a predictor that only small experiments measure.
    """
    found, candidates = [], small(problem)
    elsewhere = np.zeros(problem.n_predictors + 1, dtype=bool)
    for data in problem.without(candidates).experiments if candidates else ():
        elsewhere[data.matrix.predictor] = True
    for k in candidates:
        data = problem.experiments[k]
        owner = data.matrix.predictor[data.matrix.predictor != UNPENALIZED]
        inside = np.isin(owner, selected)
        widest = np.bincount(owner[~inside & elsewhere[owner]], minlength=1).max()
        tight = data.sample_size < _ELBOW_ROOM * (data.matrix.size(selected) + widest)
        if tight and elsewhere[owner].any() and elsewhere[owner[inside]].all():
            found.append(k)
    return frozenset(found)


def too_small(
    problem: Problem, selected: Sequence[int], among: Sequence[int], rows_each: int = 1
) -> frozenset[int]:
    """Return those `among` the experiments that cannot estimate the model."""
    found = []
    for k in among:
        data = problem.experiments[k]
        size = data.matrix.size(selected)
        room = supports(data.sample_size, size) and data.sample_size >= rows_each * size
        if not room and size > data.matrix.size(()):
            found.append(k)
    return frozenset(found) | (spent(problem) if among else frozenset())
