"""The columns of a response with several linear predictors, without a copy for each."""

from itertools import combinations_with_replacement

import numpy as np

from pseudolik import linalg
from pseudolik.columns.operators import Curvature
from pseudolik.columns.store import ColumnStore


class ClassColumnStore(ColumnStore):
    """Column j * slabs + c is the base's column j in slab c of the rows, and 0 in the others.

    Callers take a base column's slabs together, in order.
    """

    def __init__(self, base: ColumnStore, slabs: int) -> None:
        self._base, self.n_linear_predictors, self.intercept = base, slabs, base.intercept
        self.n_columns, self.n_rows = slabs * base.n_columns, slabs * base.n_rows
        self.center, self.inverse_sd = (
            np.repeat(base.center, slabs),
            np.repeat(base.inverse_sd, slabs),
        )
        self._index(np.repeat(base.group, slabs), len(base.width) - 1)

    @property
    def base(self) -> ColumnStore:
        return self._base

    def _by_slab(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(*values.shape[:-1], self.n_linear_predictors, self.base.n_rows)

    def gather(self, columns: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        assert out is None
        return linalg.expand_by_class(
            self.base.gather(self.base_columns(columns)), self.n_linear_predictors
        )

    def screening_products(self, columns: np.ndarray | None, scores: np.ndarray) -> np.ndarray:
        flat = scores.reshape(-1, self.base.n_rows)
        found = self.base.screening_products(
            None if columns is None else self.base_columns(columns), flat
        )
        return (
            found.reshape(len(scores), self.n_linear_predictors, -1)
            .transpose(0, 2, 1)
            .reshape(len(scores), -1)
        )

    def moments(self, weights: np.ndarray, scores: np.ndarray) -> np.ndarray:
        n = self.base.n_rows
        found = self.base.moments(weights.reshape(-1, n), scores.reshape(-1, n))
        by_class = found.reshape(len(scores), self.n_linear_predictors, 3, -1)
        return by_class.transpose(0, 2, 3, 1).reshape(len(scores), 3, -1)

    def _blocks(self, curvature: Curvature) -> np.ndarray:
        """Return W as (slab, slab, row), since it couples only the slabs of one row."""
        return self._by_slab(
            curvature.times(
                linalg.expand_by_class(np.ones((1, self.base.n_rows)), self.n_linear_predictors)
            )
        )

    def information(self, curvature: Curvature) -> np.ndarray:
        own = np.einsum("cci->ci", self._blocks(curvature)).ravel()
        return self.moments(own[None], own[None])[0, 1]

    def projections(self, x: np.ndarray, root: np.ndarray, curvature: Curvature) -> np.ndarray:
        basis = self._by_slab(root @ curvature.times(x)).transpose(1, 0, 2)
        flat, unit = basis.reshape(-1, self.base.n_rows), Curvature(np.ones(self.base.n_rows))
        return self.base.projections(flat, np.eye(len(flat)), unit).reshape(self.n_columns, len(x))

    def linear(self, coef: np.ndarray, x: np.ndarray) -> np.ndarray:
        by_class = coef.reshape(len(coef), len(x), self.n_linear_predictors).transpose(0, 2, 1)
        return (by_class.reshape(len(coef) * self.n_linear_predictors, len(x)) @ x).reshape(
            len(coef), -1
        )

    def products(self, scores: np.ndarray, x: np.ndarray) -> np.ndarray:
        found = self._by_slab(scores) @ x.T
        return np.swapaxes(found, -1, -2).reshape(
            *scores.shape[:-1], len(x) * self.n_linear_predictors
        )

    def cross(self, curvature: Curvature, new: np.ndarray, x: np.ndarray) -> np.ndarray:
        blocks, found = (
            self._blocks(curvature),
            np.empty((len(new), self.n_linear_predictors, len(x), self.n_linear_predictors)),
        )
        for c, d in combinations_with_replacement(range(self.n_linear_predictors), 2):
            sign = 1 if c == d else -1  # so that the weights are positive
            own = sign * self.base.cross(Curvature(sign * blocks[c, d]), new, x)
            found[:, c, :, d] = found[:, d, :, c] = own
        return found.reshape(len(new) * self.n_linear_predictors, len(x) * self.n_linear_predictors)

    def unscale(self, columns: np.ndarray, coef: np.ndarray) -> np.ndarray:
        return self.base.unscale(
            self.base_columns(columns), coef.reshape(-1, self.n_linear_predictors)
        ).ravel()
