"""Predictors' efficient scores, row by row, at the model without them."""

from dataclasses import dataclass

import numpy as np

from pseudolik import linalg
from pseudolik.scores.approximation import QuadraticApproximation

_NOTHING_LEFT = 1e-20  # of the null deviance


@dataclass(frozen=True)
class EfficientScores:
    """A batch of predictors in one experiment. Arrays lead with the batch, or with 1 for all."""

    local: QuadraticApproximation
    x: np.ndarray  # (batch, width, rows), cleared of the other predictors, of information I
    null: np.ndarray  # (batch, rows) dl / d eta without the predictor
    fitted: np.ndarray  # the same, one Newton step after adding it
    z: np.ndarray  # (batch, width)
    spent: int  # parameters of the model without it


def informative(local: QuadraticApproximation) -> bool:
    """Say whether the model leaves this experiment any residuals."""
    return local.part.deviance > _NOTHING_LEFT * local.experiment.null.deviance


def outside(local: QuadraticApproximation, groups: np.ndarray) -> EfficientScores:
    x, null = local.cleared(groups, len(local.x))[0], local.scores.values[None]
    z = x @ null[0]
    return EfficientScores(
        local, _deviations(local, x), null, null - _change(local, x, z), z, len(local.x)
    )


def inside(local: QuadraticApproximation, groups: np.ndarray) -> EfficientScores:
    """Step back from the model, which is exact for a quadratic likelihood."""
    store, columns = local.experiment.columns, local.part.columns
    place = np.full(store.n_columns, -1)
    place[columns] = np.arange(len(columns))
    own = place[store.of(groups)].reshape(len(groups), -1)  # an aliased column points at the zeros
    root = np.vstack([local.root.T, np.zeros(len(columns))])[own]
    length = np.linalg.norm(root, axis=2, keepdims=True) + 1e-300
    root = root / length
    whiten = linalg.whitener(root @ root.transpose(0, 2, 1), 1e-14).transpose(0, 2, 1)
    basis = (whiten @ root).reshape(own.size, -1) @ local.root
    (x,) = local.shared(groups.tobytes(), lambda: ((basis @ local.x).reshape(*own.shape, -1),))
    z = (whiten @ (np.append(local.part.coef, 0.0)[own][..., None] / length))[..., 0]
    fitted = local.scores.values[None]
    return EfficientScores(
        local,
        _deviations(local, x),
        fitted + _change(local, x, z),
        fitted,
        z,
        max(len(columns) - own.shape[1], 0),
    )


def _deviations(local: QuadraticApproximation, x: np.ndarray) -> np.ndarray:
    """Where rows are compared with each other, a score varies as their differences do."""
    return local.curvature.deviations(x.reshape(-1, x.shape[2])).reshape(x.shape)


def _change(local: QuadraticApproximation, x: np.ndarray, z: np.ndarray) -> np.ndarray:
    return local.curvature.times(np.einsum("gw,gwi->gi", z, x))
