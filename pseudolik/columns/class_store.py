"""The columns of a response with a linear predictor for each class, without a copy for each."""

from itertools import combinations_with_replacement

import numpy as np

from pseudolik.base.equations import Equations
from pseudolik.columns.operators import Curvature
from pseudolik.columns.store import Blocks, ColumnStore


class ClassColumnStore(ColumnStore):
    """Stands for `Equations.expand` of the `base` store's columns.

    Callers take a base column's classes together, in order.
    """

    def __init__(self, base: ColumnStore, equations: Equations) -> None:
        self._base, self.intercept = base, base.intercept
        self.equations = equations
        self._n_classes = n_classes = equations.count
        self.n_columns, self.n_rows = n_classes * base.n_columns, n_classes * base.n_rows
        self.center, self.inverse_sd = np.repeat([base.center, base.inverse_sd], n_classes, axis=1)
        self._index(np.repeat(base.group, n_classes), len(base.width) - 1)

    @property
    def base(self) -> ColumnStore:
        return self._base

    @property
    def tall(self) -> bool:
        return False  # W couples the classes, so X'X does not give X'WX

    def plain_norm(self, scales: np.ndarray) -> tuple[np.ndarray, Blocks]:
        """The norm is that of a column's coefficients less their mean over all classes.

        The baseline, whose coefficient is 0, counts as one of them, so its choice is immaterial.
        """
        n_classes = self._n_classes
        columns = self.equations.by_column(np.flatnonzero(scales))
        root = np.eye(n_classes) + (np.sqrt(n_classes + 1) - 1) / n_classes
        return 0 * scales, [(columns, scales[columns][:, :, None] * root)]

    def gather(self, columns: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        assert out is None
        return self.equations.expand(self.base.gather(self.base_columns(columns)))

    def screening_products(self, columns: np.ndarray | None, scores: np.ndarray) -> np.ndarray:
        columns = None if columns is None else self.base_columns(columns)
        products = self.base.screening_products(columns, scores.reshape(-1, self.base.n_rows))
        by_class = products.reshape(len(scores), self._n_classes, -1)
        return by_class.transpose(0, 2, 1).reshape(len(scores), -1)

    def moments(self, weights: np.ndarray, scores: np.ndarray) -> np.ndarray:
        n = self.base.n_rows
        moments = self.base.moments(weights.reshape(-1, n), scores.reshape(-1, n))
        by_class = moments.reshape(len(scores), self._n_classes, 3, -1)
        return by_class.transpose(0, 2, 3, 1).reshape(len(scores), 3, -1)

    def _row_blocks(self, curvature: Curvature) -> np.ndarray:
        """Return W as (classes, classes, rows), since it couples only the classes of one row."""
        ones = self.equations.expand(np.ones((1, self.base.n_rows)))
        return self.equations.split(curvature.times(ones))

    def information(self, curvature: Curvature) -> np.ndarray:
        diagonal = np.einsum("cci->ci", self._row_blocks(curvature)).ravel()
        return self.moments(diagonal[None], diagonal[None])[0, 1]

    def projections(self, x: np.ndarray, root: np.ndarray, curvature: Curvature) -> np.ndarray:
        basis = self.equations.split(root @ curvature.times(x)).transpose(1, 0, 2)
        flat = basis.reshape(-1, self.base.n_rows)
        unit = Curvature(np.ones(self.base.n_rows))
        return self.base.projections(flat, np.eye(len(flat)), unit).reshape(self.n_columns, len(x))

    def linear(self, coef: np.ndarray, x: np.ndarray) -> np.ndarray:
        by_class = coef.reshape(len(coef), len(x), self._n_classes).transpose(0, 2, 1)
        return (by_class.reshape(len(coef) * self._n_classes, len(x)) @ x).reshape(len(coef), -1)

    def products(self, scores: np.ndarray, x: np.ndarray) -> np.ndarray:
        by_column = np.swapaxes(self.equations.split(scores) @ x.T, -1, -2)
        return by_column.reshape(*scores.shape[:-1], len(x) * self._n_classes)

    def cross(self, curvature: Curvature, new: np.ndarray, x: np.ndarray) -> np.ndarray:
        blocks = self._row_blocks(curvature)
        size = self._n_classes
        products = np.empty((len(new), size, len(x), size))
        for c, d in combinations_with_replacement(range(size), 2):
            sign = 1 if c == d else -1  # so that the weights are positive
            block = sign * self.base.cross(Curvature(sign * blocks[c, d]), new, x)
            products[:, c, :, d] = products[:, d, :, c] = block
        return products.reshape(len(new) * size, len(x) * size)

    def unscale(self, columns: np.ndarray, coef: np.ndarray) -> np.ndarray:
        base = self.base_columns(columns)
        by_class = coef.reshape(len(base), self._n_classes * int(np.prod(coef.shape[1:])))
        return self.base.unscale(base, by_class).reshape(coef.shape)


def store_for(base: ColumnStore, equations: Equations) -> ColumnStore:
    """Return the store that has a column for each parameter of these equations."""
    return base if equations.count == 1 else ClassColumnStore(base, equations)
