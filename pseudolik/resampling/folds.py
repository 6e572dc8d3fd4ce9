"""Dealing subjects into folds."""

import numpy as np

from pseudolik.problem import Problem


def _cells(problem: Problem) -> np.ndarray:
    """Return (cells, subjects) flags, the rarest first, for what every fold should have.

    A cell is a class of a binary experiment, the zeros or non-zeros of a count, or an experiment.
    """
    cells = []
    for experiment in problem.experiments:
        response = experiment.response
        positive = response.y > 0 if response.family.positive else np.ones(len(response.y), bool)
        for rows in (positive, ~positive):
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
