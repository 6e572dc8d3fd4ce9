"""Dealing subjects into folds."""

import numpy as np

from pseudolik.problem import Problem


def _cells(problem: Problem) -> np.ndarray:
    """Return (cells, subjects) flags, the rarest first, for what every fold should have.

    A cell is one of a likelihood's strata: a binary class, a count's zeros, or all its rows.
    """
    cells = []
    for experiment in problem.experiments:
        for rows in experiment.response.likelihood.strata():
            member = np.zeros(problem.n_subjects, dtype=bool)
            member[experiment.subjects[rows]] = True
            cells.append(member)
    return np.array(sorted(cells, key=np.count_nonzero))


def deal(
    problem: Problem, folds: int, rng: np.random.Generator, repeats: int = 1
) -> list[np.ndarray]:
    """Return `repeats` assignments of a fold to each subject.

    Subjects are shuffled, sorted by cell and dealt in turn, so the rarest cell is spread evenly
    and the others nearly so.
    """
    cells, n = _cells(problem), problem.n_subjects
    assignments = []
    for _ in range(repeats):
        fold = np.empty(n, dtype=np.min_scalar_type(folds))
        fold[np.lexsort([rng.permutation(n), *cells[::-1]])] = rng.permutation(folds)[
            np.arange(n) % folds
        ]
        assignments.append(fold)
    return assignments
