"""What adding or dropping each predictor would do to a fitted model, short of refitting."""

from dataclasses import dataclass

import numpy as np

from pseudolik.selection.candidates import Candidate, Part
from pseudolik.solver import linalg
from pseudolik.solver.columns import Columns
from pseudolik.solver.scaling import Scaled, ScaledExperiment

_ELEMENTS = 1 << 17


@dataclass(frozen=True)
class Local:
    """One experiment's quadratic approximation at its refit, at unit experiment weight."""

    experiment: ScaledExperiment
    part: Part
    x: np.ndarray  # the model's columns
    weights: np.ndarray  # expected information by row
    score: np.ndarray
    root: np.ndarray  # L^-1, where L L' = X'WX

    def efficient_scores(self, groups: np.ndarray, adjust: bool = True) -> np.ndarray:
        """Return (groups, width, subjects) scores, whitened so that their information is I.

        The groups have one width here. Their columns are cleared of the model's, or without
        `adjust` of its unpenalised columns only.
        """
        columns = self.experiment.columns
        size = len(self.x) if adjust else len(self.experiment.null.coef)
        x, root = self.x[:size], self.root[:size, :size]
        new = columns.gather(columns.of(groups))
        new -= ((new * self.weights) @ x.T @ root.T @ root) @ x
        new = new.reshape(len(groups), -1, columns.n_rows)
        information = (new * self.weights) @ new.transpose(0, 2, 1)
        whiten = linalg.whitener(information, 1e-10 * self.weights.sum())
        new = whiten * new if new.shape[1] == 1 else whiten.transpose(0, 2, 1) @ new
        new *= self.score
        scores = self.experiment.data.by_subject(new.reshape(-1, columns.n_rows))
        return scores.reshape(*new.shape[:2], -1)

    def rough_statistics(self) -> np.ndarray:
        """Return each predictor's score statistic, column by column in single precision."""
        columns = self.experiment.columns
        _, information, gradient = columns.moments(self.weights, self.score)
        total = self.weights.sum() + 1e-300
        root = self.root / np.sqrt(total)
        left = information / total - projected_squares(columns, self.x, root, self.weights)
        return columns.total(gradient**2 / (total * np.maximum(left, 1e-6)))

    def as_ratio(self, statistic: np.ndarray, sign: int) -> np.ndarray:
        """Turn score (-1) or Wald (+1) statistics into weighted likelihood ratios."""
        data = self.experiment.data
        if data.scale is None:  # exact for a Gaussian response
            change = np.maximum(sign * statistic / data.n_rows, 1e-12 - 1)
            statistic = sign * data.n_rows * np.log1p(change)
        return data.weight * statistic

    def wald_statistics(self) -> np.ndarray:
        """Return the model-based Wald statistic of each predictor in the model."""
        columns, coef = self.experiment.columns, self.part.coef
        group = columns.group[self.part.columns]
        statistic = np.zeros(len(columns.width))
        statistic[group] = coef**2 / np.sum(self.root**2, axis=0)
        for wide in np.unique(group[columns.width[group] > 1]):
            own, root = coef[group == wide], self.root[:, group == wide]
            statistic[wide] = own @ linalg.solve(linalg.damped_cholesky(root.T @ root), own)
        return statistic[:-1]


def projected_squares(
    columns: Columns, x: np.ndarray, root: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Return ||root X'W z||^2 for every column z, in single precision."""
    products = np.zeros((columns.n_columns, len(x)), dtype=np.float32)
    for rows in linalg.row_chunks(columns.values, least=1024):
        basis = root @ (x[:, rows] * weights[rows])
        products += columns.rough(rows) @ basis.astype(np.float32).T
    return np.einsum("ij,ij->i", products, products)


def localize(scaled: Scaled, model: Candidate) -> list[Local]:
    """Approximate every experiment at `model`."""
    gathered: dict[tuple[object, bytes], np.ndarray] = {}
    approximations = []
    for experiment, part in zip(scaled.experiments, model.parts, strict=True):
        key = experiment.columns, part.columns.tobytes()
        if key not in gathered:
            gathered[key] = experiment.columns.gather(part.columns)
        x, response = gathered[key], experiment.response
        eta = response.offset + part.coef @ x
        weights = response.information(eta) / part.scale
        score = response.evaluate(eta)[1] / part.scale
        root = linalg.invert_lower(linalg.damped_cholesky(linalg.weighted_gram(x, weights)))
        approximations.append(Local(experiment, part, x, weights, score, root))
    return approximations


def by_shape(scaled: Scaled, groups: np.ndarray) -> list[np.ndarray]:
    """Split predictors into sets with the same number of columns in each experiment."""
    width = np.array([shared.width[groups] for shared in scaled.sharing])
    if np.all(width == width[:, :1]):
        return [groups] if len(groups) else []
    shape = np.unique(width, axis=1, return_inverse=True)[1].ravel()
    return [groups[shape == code] for code in range(shape.max() + 1)]


def batches(groups: np.ndarray, elements_each: int, columns: Columns) -> list[np.ndarray]:
    """Split predictors so that a batch takes little memory beside the matrix `columns`."""
    step = max(1, max(_ELEMENTS, columns.values.size // 16) // max(elements_each, 1))
    return [groups[low : low + step] for low in range(0, len(groups), step)]
