"""What relatives add to a fit's predictions. Without a kinship that is nothing."""

import numpy as np

from pseudolik.design.kinship.polygenic import Polygenic
from pseudolik.design.problem import Problem


def polygenic_part(problem: Problem, k: int, eta: np.ndarray) -> Polygenic | None:
    """Return it for a fit that has this (rows,) eta in experiment k."""
    if problem.kinship is None:
        return None
    return problem.kinship.polygenic(_loadings(problem, k, eta), problem.experiments[k].subjects)


def of_held_out(
    training: Problem, held_out: Problem, k: int, eta: np.ndarray
) -> np.ndarray | float:
    """Return its (fits, held-out rows) values, for fits with this (fits, training rows) eta."""
    if held_out.kinship is None:
        return 0.0
    return _loadings(training, k, eta) @ held_out.kinship.root(held_out.experiments[k].subjects).T


def _loadings(problem: Problem, k: int, eta: np.ndarray) -> np.ndarray:
    """Return u, where any subject's polygenic part is its row of the kinship's root times u."""
    data, mixed = problem.experiments[k], problem.decorrelated.experiments[k].mixed
    assert problem.kinship is not None
    assert mixed is not None
    return mixed.blup_weights(data.response.y - eta) @ problem.kinship.root(data.subjects)
