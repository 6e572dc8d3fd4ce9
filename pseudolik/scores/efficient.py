"""Efficient scores: those of a predictor's columns, once the rest of the model is regressed out.

They are whitened, so a score statistic is the squared norm of their sum.
"""

from dataclasses import dataclass

import numpy as np

from pseudolik import linalg
from pseudolik.columns.store import batches, map_predictors
from pseudolik.linalg import TINY
from pseudolik.scores.quadratic import QuadraticApproximation
from pseudolik.scores.variability import variability
from pseudolik.solver.scaling import ScaledProblem

_COLLINEAR = 1e-14  # an eigenvalue of a predictor's own correlations that is only rounding


@dataclass(frozen=True)
class EfficientScores:
    """A batch of predictors in one experiment, each at the model without it.

    Arrays lead with the batch, or with 1 where all have the same.
    """

    at: QuadraticApproximation
    x: np.ndarray  # (batch, width, rows) the residual columns, of information I
    null: np.ndarray  # (batch, rows) dl / d eta without the predictor
    fitted: np.ndarray  # the same, one Newton step after adding it
    z: np.ndarray  # (batch, width) the scores x' null
    n_params: int  # of the model without it


def of_unselected(at: QuadraticApproximation, groups: np.ndarray) -> EfficientScores:
    """Return the scores of predictors outside the model, which all have one width."""
    x = at.residual_columns(groups, len(at.x))[0]
    null = at.scores.values[None]
    z = x @ null[0]
    return EfficientScores(at, _deviations(at, x), null, null - _step(at, x, z), z, len(at.x))


def of_selected(at: QuadraticApproximation, groups: np.ndarray) -> EfficientScores:
    """Return the scores of the model's own predictors, by one Newton step back from the fit.

    With C = (X'WX)^-1, predictor j's residual columns are X C[:, j] C_jj^-1/2 and its score is
    C_jj^-1/2 b_j. That is exact for a quadratic likelihood.
    """
    columns = at.refit.columns
    place = np.full(at.store.n_columns, -1)  # an aliased column points at appended zeros
    place[columns] = np.arange(len(columns))
    places = place[at.store.columns_of(groups)].reshape(len(groups), -1)
    root = np.vstack([at.root.T, np.zeros(len(columns))])[places]
    error = np.linalg.norm(root, axis=2, keepdims=True) + TINY
    root = root / error
    whiten = linalg.whitener(root @ root.transpose(0, 2, 1), _COLLINEAR).transpose(0, 2, 1)
    basis = (whiten @ root).reshape(places.size, -1) @ at.root
    (x,) = at.whitened_once(groups.tobytes(), lambda: ((basis @ at.x).reshape(*places.shape, -1),))
    z = (whiten @ (np.append(at.refit.coef, 0.0)[places][..., None] / error))[..., 0]
    fitted = at.scores.values[None]
    n_params = max(len(columns) - places.shape[1], 0)
    return EfficientScores(at, _deviations(at, x), fitted + _step(at, x, z), fitted, z, n_params)


def _deviations(at: QuadraticApproximation, x: np.ndarray) -> np.ndarray:
    """Where rows are compared with each other, a score varies as their differences do."""
    return at.curvature.deviations(x.reshape(-1, x.shape[2])).reshape(x.shape)


def _step(at: QuadraticApproximation, x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Return W x z, by which a Newton step along `x` lowers the rows' scores."""
    return at.curvature.times(np.einsum("gw,gwi->gi", z, x))


def subject_scores(
    at: QuadraticApproximation, groups: np.ndarray, adjust: bool = True
) -> np.ndarray:
    """Return each subject's share of the scores, as (groups, width, subjects).

    Without `adjust`, only the unpenalised columns are regressed out.
    """
    x = at.residual_columns(groups, len(at.x) if adjust else len(at.experiment.null.coef))[0]
    by_row = at.scores.of(x.reshape(-1, x.shape[2]))
    return at.data.by_subject(by_row).reshape(*x.shape[:2], -1)


def traces_per_parameter(at: QuadraticApproximation, scaled: ScaledProblem) -> np.ndarray:
    """Return each group's share of tr(H^-1 V) over its rank, given the rest of the model.

    That is 1 where the likelihood is right. The unpenalised group comes last.
    """
    store, rank = at.store, at.experiment.rank
    group = store.group[at.refit.columns]
    traces = np.zeros(len(store.width))

    def squares(groups: np.ndarray) -> np.ndarray:
        parts = batches(groups, store.width[groups[0]] * store.n_rows, store)
        return np.concatenate([np.sum(subject_scores(at, p) ** 2, axis=(1, 2)) for p in parts])

    for groups in scaled.by_shape(np.setdiff1d(np.flatnonzero(rank), group)):
        traces[groups] = np.concatenate(map_predictors([store], groups, squares)) / rank[groups]
    middle = variability(at.data, at.scores.of(at.root @ at.x))
    for j in np.unique(group):
        basis = np.linalg.qr(at.root[:, group == j])[0]
        traces[j] = np.trace(basis.T @ middle @ basis) / basis.shape[1]
    return traces
