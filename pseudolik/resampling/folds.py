"""Dealing subjects into folds, or reading the user's."""

from typing import Any

import numpy as np
import pandas as pd

from pseudolik.base.messages import InputError, show
from pseudolik.design.description import Design
from pseudolik.design.problem import Problem
from pseudolik.inputs.data.dtypes import quoted
from pseudolik.search.small_sites import small_experiments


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
    cells = _cells(problem)
    n = problem.n_subjects
    assignments = []
    for _ in range(repeats):
        fold = np.empty(n, dtype=np.min_scalar_type(folds))
        labels = rng.permutation(folds)
        order = np.lexsort([rng.permutation(n), *cells[::-1]])
        fold[order] = labels[np.arange(n) % folds]
        assignments.append(fold)
    return assignments


def from_labels(design: Design, given: Any) -> np.ndarray:
    """Return each subject's fold, from a column's name or a label a row."""
    problem = design.problem
    labels = design.sources.labels(given, "folds")
    if isinstance(given, str) and given in design.predictors.of_term:
        raise InputError(
            f"The folds column {show(given)} is also a predictor. Leave it out of the formula, "
            f"as in '. - {quoted(given)}'."
        )
    joined = pd.concat(labels)
    codes, names = pd.factorize(joined.to_numpy())
    subjects = np.concatenate([data.subjects for data in problem.experiments])
    fold = np.empty(problem.n_subjects, dtype=int)
    fold[subjects] = codes
    for row in np.flatnonzero(fold[subjects] != codes)[:1]:
        raise InputError(
            f"The subject of row {show(joined.index[row])} is in the folds "
            f"{show(names[codes[row]])} and {show(names[fold[subjects[row]]])}. Give all of a "
            "subject's rows one fold."
        )
    for k in np.setdiff1d(np.arange(len(labels)), small_experiments(problem)):
        if labels[k].nunique() == 1:
            raise InputError(
                f"Experiment {problem.experiments[k].name!r}: all its rows are in the fold "
                f"{show(labels[k].iloc[0])}, which leaves none to fit it on. Folds must cut across "
                "experiments. To leave out whole sites, use validate_sites()."
            )
    return fold
