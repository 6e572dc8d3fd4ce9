"""Every column's score statistic from one pass in single precision, to pick what is worth more."""

from dataclasses import dataclass

import numpy as np

from pseudolik.base import linalg
from pseudolik.base.linalg import TINY
from pseudolik.columns.store import batches, map_predictors
from pseudolik.search.scores.near_refit import QuadraticApproximation

_LEAST_REMAINING = 1e-6  # of a column's information, which single precision cannot tell from 0


@dataclass(frozen=True)
class ColumnScores:
    """Every column beside a model, in units where an ordinary column has information 1."""

    quadratic: QuadraticApproximation
    gradient: np.ndarray  # (columns,) x'r
    projections: np.ndarray  # (columns, parameters) products with the model's whitened columns
    explained: np.ndarray  # (columns,) the sum of their squares
    remaining: np.ndarray  # (columns,) the information that the model leaves
    unit: float  # that ordinary column's information

    @classmethod
    def of(
        cls, quadratic: QuadraticApproximation, information: np.ndarray, gradient: np.ndarray
    ) -> "ColumnScores":
        """`information` and `gradient` are each column's x' diag(W) x and x'r."""
        if quadratic.curvature.coupling is not None:
            information = quadratic.store.information(quadratic.curvature)
        unit = quadratic.curvature.diagonal.sum() + TINY
        if quadratic.shared:
            projections = quadratic.shared.projections(quadratic.x)
        else:
            projections = quadratic.store.projections(
                quadratic.x, quadratic.root / np.sqrt(unit), quadratic.curvature
            )
        explained = linalg.row_dots(projections, projections)
        remaining = np.maximum(information / unit - explained, _LEAST_REMAINING)
        return cls(quadratic, gradient / np.sqrt(unit), projections, explained, remaining, unit)

    def statistics(self) -> np.ndarray:
        """Return each predictor's score statistic, taking its columns as uncorrelated."""
        return self.quadratic.store.sum_by_predictor(self.gradient**2 / self.remaining)

    def accurate_remaining(self, groups: np.ndarray) -> np.ndarray:
        """Return `remaining` for predictors of one column, without single precision's loss.

        Where the model explains over a twentieth, the subtraction costs digits and is redone.
        """
        quadratic, store = self.quadratic, self.quadratic.store

        def exactly(close: np.ndarray) -> np.ndarray:
            remaining = []
            for batch in batches(close, store.n_rows, store):
                weighted = quadratic.curvature.times(x := store.gather(store.columns_of(batch)))
                projections = weighted @ quadratic.x.T @ quadratic.root.T
                remaining.append(linalg.row_dots(weighted, x) - np.sum(projections**2, axis=1))
            return np.concatenate(remaining)

        def compute() -> np.ndarray:
            remaining = self.remaining[columns := store.columns_of(groups)]
            if (close := 19 * self.explained[columns] > remaining).any():
                exact = np.concatenate(map_predictors([store], groups[close], exactly))
                remaining[close] = np.maximum(exact / self.unit, _LEAST_REMAINING)
            return remaining

        return (
            quadratic.shared.latest("remaining", groups.tobytes(), compute)
            if quadratic.shared
            else compute()
        )

    def without_each(self, selected: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Screen every column at each model that lacks one of the `selected` predictors.

        Dropping j gives back to a column its projection on j's residual columns. Returns the
        (columns, selected) score statistics, the columns' squared partial correlations with j,
        and j's own statistic. The first and last have the experiment's weight.
        """
        quadratic, weight = self.quadratic, self.quadratic.experiment.weight
        member = quadratic.store.group[quadratic.refit.columns][:, None] == selected
        basis = quadratic.root / np.linalg.norm(quadratic.root, axis=0)
        for columns in member.T[member.sum(axis=0) > 1]:
            basis[:, columns] = np.linalg.qr(basis[:, columns])[0]
        z = basis.T @ np.linalg.solve(quadratic.root.T, quadratic.refit.coef)
        loadings = self.projections @ basis.astype(np.float32)
        member = member.astype(np.float32)
        returned = loadings**2 @ member
        remaining = self.remaining.astype(np.float32)[:, None] + returned
        gradient = loadings @ (z[:, None] * member).astype(np.float32)
        gradient += self.gradient.astype(np.float32)[:, None]
        return weight * gradient**2 / remaining, returned / remaining, weight * z**2 @ member
