"""The points of a path, and their coefficients on the data's scale."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pseudolik.search.solver.scaling import ScaledProblem


class PathPoint(NamedTuple):
    """A stationary point of the objective."""

    level: float  # lambda
    selected: tuple[int, ...]
    norms: np.ndarray  # of the selected predictors; 0 for one that only an interaction needs
    columns: tuple[np.ndarray, ...]  # by experiment, those that the solver held
    coef: np.ndarray | list[np.ndarray]  # by experiment, of those when standardised; then padding
    deviance: np.ndarray  # (experiments,)
    converged: bool


def coefficients(
    scaled: ScaledProblem, k: int, points: Sequence[PathPoint]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the columns that experiment k has at any of the points, and their coefficients.

    These are (points, columns), on the data's scale and for the formula's own columns.
    """
    experiment = scaled.experiments[k]
    distinct = {id(point.columns[k]): point.columns[k] for point in points}
    columns = np.unique(np.concatenate(list(distinct.values())))
    places = {key: columns.searchsorted(held) for key, held in distinct.items()}
    coef = np.zeros((len(points), len(columns)))
    for target, point in zip(coef, points, strict=True):
        positions = places[id(point.columns[k])]
        target[positions] = point.coef[k][: len(positions)]
    raw = experiment.unscale(columns, coef.T)
    if (to_formula := experiment.data.matrix.to_formula_columns) is not None and len(columns):
        base = experiment.columns.base_columns(columns)
        raw = (to_formula[base][:, base] @ raw.reshape(len(base), -1)).reshape(raw.shape)
    return columns, raw.T
