"""Efficient scores: those of a predictor's columns, once the rest of the model is regressed out.

They are whitened, so a score statistic is the squared norm of their sum.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pseudolik.base import linalg
from pseudolik.base.linalg import TINY
from pseudolik.columns.operators import Operator
from pseudolik.columns.store import batches, map_predictors
from pseudolik.design.problem import Problem
from pseudolik.search.scores.near_refit import QuadraticApproximation
from pseudolik.search.scores.variability import variability
from pseudolik.search.solver.scaling import ScaledProblem

_COLLINEAR = 1e-14  # an eigenvalue of a predictor's own correlations that is only rounding


@dataclass(frozen=True)
class EfficientScores:
    """A batch of predictors in one experiment, each at the model without it.

    Arrays lead with the batch, or with 1 where all have the same.
    """

    quadratic: QuadraticApproximation
    columns: np.ndarray  # (batch, width, rows) the residual columns, of information I
    null: np.ndarray  # (batch, rows) dl / d eta without the predictor
    z: np.ndarray  # (batch, width) the scores
    contributions: np.ndarray  # (batch, width, rows) each row's share of z
    n_params: int  # of the model without it

    @cached_property
    def x(self) -> np.ndarray:
        """The columns as a score varies with them: less their means, where rows are compared."""
        return _by_column(self.quadratic.curvature.deviations, self.columns)


def of_unselected(quadratic: QuadraticApproximation, groups: np.ndarray) -> EfficientScores:
    """Return the scores of predictors outside the model, which all have one width."""
    x = quadratic.residual_columns(groups, len(quadratic.x))[0]
    null = quadratic.scores.values
    return EfficientScores(
        quadratic, x, null[None], x @ null, _by_column(quadratic.scores.of, x), len(quadratic.x)
    )


def of_selected(quadratic: QuadraticApproximation, groups: np.ndarray) -> EfficientScores:
    """Return the scores of the model's own predictors, by one Newton step back from the fit.

    With C = (X'WX)^-1, predictor j's residual columns are x = X C[:, j] C_jj^-1/2. Its score is
    z = x'WXb, and the step raises the rows' scores by Wxz. That is exact for a quadratic
    likelihood.
    """
    columns = quadratic.refit.columns
    place = np.full(quadratic.store.n_columns, -1)  # an aliased column points at appended zeros
    place[columns] = np.arange(len(columns))
    places = place[quadratic.store.columns_of(groups)].reshape(len(groups), -1)

    def residual_columns() -> tuple[np.ndarray, np.ndarray]:
        root = np.vstack([quadratic.root.T, np.zeros(len(columns))])[places]
        root /= np.linalg.norm(root, axis=2, keepdims=True) + TINY
        whiten = linalg.whitener(root @ root.transpose(0, 2, 1), _COLLINEAR).transpose(0, 2, 1)
        basis = (whiten @ root).reshape(places.size, -1) @ quadratic.root
        return (basis @ quadratic.x).reshape(*places.shape, -1), basis

    # A like experiment may have chosen the basis, whose signs are arbitrary, so z must follow it.
    x, basis = quadratic.whitened_once(groups.tobytes(), residual_columns)
    information_times_coef = np.linalg.solve(
        quadratic.root, np.linalg.solve(quadratic.root.T, quadratic.refit.coef)
    )
    z = (basis @ information_times_coef).reshape(places.shape)
    rise = quadratic.curvature.times(np.einsum("gw,gwi->gi", z, x))
    contributions = _by_column(quadratic.curvature.deviations, x) * rise[:, None]
    contributions += _by_column(quadratic.scores.of, x)
    n_params = max(len(columns) - places.shape[1], 0)
    return EfficientScores(quadratic, x, quadratic.scores.values + rise, z, contributions, n_params)


def between_relatives(problem: Problem, scores: dict[int, EfficientScores]) -> np.ndarray | float:
    """Return what a kinship adds to the (batch, D, D) covariance of the stacked `scores`."""
    if (relatives := problem.cross_covariance) is None:
        return 0.0
    parts = zip(*((s.columns, s.null, s.quadratic.x) for s in scores.values()), strict=True)
    return relatives.excess(list(scores), *parts)


def _by_column(operator: Operator, x: np.ndarray) -> np.ndarray:
    """Apply an operator on (columns, rows) to a (batch, width, rows) array."""
    return operator(x.reshape(-1, x.shape[2])).reshape(x.shape)


def cleared_columns(
    quadratic: QuadraticApproximation, groups: np.ndarray, adjust: bool
) -> np.ndarray:
    """Return the residual columns; without `adjust`, on the unpenalised columns alone."""
    size = len(quadratic.x) if adjust else len(quadratic.experiment.null.coef)
    return quadratic.residual_columns(groups, size)[0]


def subject_scores(
    quadratic: QuadraticApproximation, groups: np.ndarray, adjust: bool = True
) -> np.ndarray:
    """Return each subject's share of the scores, as (groups, width, subjects).

    They are those of the `cleared_columns`, and are scaled `for_squares`.
    """
    x = cleared_columns(quadratic, groups, adjust)
    by_row = quadratic.scores.of(x.reshape(-1, x.shape[2]))
    return quadratic.data.for_squares(quadratic.data.by_subject(by_row)).reshape(*x.shape[:2], -1)


def traces_per_parameter(quadratic: QuadraticApproximation, scaled: ScaledProblem) -> np.ndarray:
    """Return each group's share of tr(H^-1 V) over its rank, given the rest of the model.

    That is 1 where the likelihood is right. The unpenalised group comes last.
    """
    store, rank = quadratic.store, quadratic.experiment.rank
    group = store.group[quadratic.refit.columns]
    traces = np.zeros(len(store.width))

    def squares(groups: np.ndarray) -> np.ndarray:
        parts = batches(groups, store.width[groups[0]] * store.n_rows, store)
        return np.concatenate(
            [np.sum(subject_scores(quadratic, p) ** 2, axis=(1, 2)) for p in parts]
        )

    for groups in scaled.by_shape(np.setdiff1d(np.flatnonzero(rank), group)):
        traces[groups] = np.concatenate(map_predictors([store], groups, squares)) / rank[groups]
    middle = variability(quadratic.data, quadratic.scores.of(quadratic.root @ quadratic.x))
    for j in np.unique(group):
        basis = np.linalg.qr(quadratic.root[:, group == j])[0]
        traces[j] = np.trace(basis.T @ middle @ basis) / basis.shape[1]
    return traces
