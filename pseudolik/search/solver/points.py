"""The points of a penalised path, and their coefficients on the data's scale."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pseudolik.search.solver.scaling import ScaledExperiment, ScaledProblem


class PathPoint(NamedTuple):
    """The solution at one lambda, which is a stationary point of the penalised objective.

    lambda_          The strength of the penalty.
    selected         The numbers of the predictors in the model, in ascending order.
    norms            The (selected,) norms that the penalty measures. A predictor that is in the
                     model only because an interaction needs it has a norm of 0.
    working_columns  The columns of the solver's working set, an array for each experiment. Every
                     other column has a coefficient of 0.
    coef             The standardised coefficients of `working_columns`, an array for each
                     experiment.
    deviance         The (experiments,) deviances.
    converged        Whether the optimality conditions hold to the tolerance.
    """

    lambda_: float
    selected: tuple[int, ...]
    norms: np.ndarray
    working_columns: tuple[np.ndarray, ...]
    coef: tuple[np.ndarray, ...]
    deviance: np.ndarray
    converged: bool


def coefficients(
    scaled: ScaledProblem, k: int, points: Sequence[PathPoint]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the columns that experiment k has at any of the points, and their coefficients.

    The columns ascend. The coefficients are (points, columns), as the user would read them: on
    the data's scale, and for the columns that the formula defines.
    """
    experiment = scaled.experiments[k]
    columns, standardized = _on_common_columns(k, points)
    on_data_scale = experiment.unscale(columns, standardized.T)
    return columns, _for_formula_columns(experiment, columns, on_data_scale).T


def _on_common_columns(k: int, points: Sequence[PathPoint]) -> tuple[np.ndarray, np.ndarray]:
    """Return the union of experiment k's working columns, and a (points, columns) table of `coef`.

    The working set grows along the path, so the early points get zeros for the later columns.
    """
    working_columns = [point.working_columns[k] for point in points]
    table_rows = np.repeat(np.arange(len(points)), [len(each) for each in working_columns])
    columns, table_columns = np.unique(np.concatenate(working_columns), return_inverse=True)
    table = np.zeros((len(points), len(columns)))
    table[table_rows, table_columns] = np.concatenate([point.coef[k] for point in points])
    return columns, table


def _for_formula_columns(
    experiment: ScaledExperiment, columns: np.ndarray, coef: np.ndarray
) -> np.ndarray:
    """Map (columns, points) coefficients from the search's columns back to the formula's.

    The two differ where `hierarchy.for_search` has replaced interactions by their residuals on
    their lower-order terms. If a response has several linear predictors, a column of the formula
    has a coefficient in each, and all of them take the same map.
    """
    to_formula = experiment.data.matrix.to_formula_columns
    if to_formula is None or not len(columns):
        return coef
    formula_columns = experiment.columns.base_columns(columns)
    by_formula_column = coef.reshape(len(formula_columns), -1)
    mapped = to_formula[formula_columns][:, formula_columns] @ by_formula_column
    return mapped.reshape(coef.shape)
