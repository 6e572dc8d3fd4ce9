"""The column store: standardised views of a matrix, shared by the experiments that use it."""

from functools import cached_property

import numpy as np

from pseudolik import linalg
from pseudolik.likelihoods.derivatives import Curvature
from pseudolik.problem import UNPENALIZED, Matrix
from pseudolik.solver import kernels

_TALL = 20  # rows per column above which a second copy costs more memory than it saves time


class ColumnStore:
    """Columns of mean square 1, centred if the model has a constant, and 0 if constant.

    The unpenalised columns form one more group, numbered after the predictors. A wide matrix
    also has a copy in single precision, which serves to screen predictors and never to fit them.
    """

    slabs = 1

    def __init__(self, matrix: Matrix, n_predictors: int) -> None:
        # One array type, however the matrix arrived, means one compiled version of each kernel.
        self._values = np.ascontiguousarray(matrix.values).view(np.ndarray)
        self._values.flags.writeable = False
        self.intercept = matrix.intercept
        self.n_columns, self.n_rows = self._values.shape
        self.center, self.gain = np.empty(self.n_columns), np.empty(self.n_columns)
        self._wide = self.n_rows <= _TALL * self.n_columns
        self._rough = np.empty((self.n_columns, self.n_rows * self._wide), dtype=np.float32)
        first = int(matrix.intercept) if matrix.centred else self.n_columns
        kernels.standardize(self._values, first, self.center, self.gain, self._rough)
        self._index(
            np.where(matrix.predictor == UNPENALIZED, n_predictors, matrix.predictor), n_predictors
        )

    @property
    def base(self) -> "ColumnStore":
        """The store whose columns each of the `slabs` has."""
        return self

    def in_base(self, columns: np.ndarray) -> np.ndarray:
        return columns[:: self.slabs] // self.slabs

    def _index(self, group: np.ndarray, n_predictors: int) -> None:
        self.group, self.width = group, np.bincount(group, minlength=n_predictors + 1)
        self._order = np.argsort(self.group, kind="stable")
        self._start = np.cumsum(self.width) - self.width
        self.unpenalized = self.of(np.array([n_predictors]))

    def of(self, groups: np.ndarray) -> np.ndarray:
        """Return the columns of `groups`, group by group."""
        width = self.width[groups]
        shift = self._start[groups] - (np.cumsum(width) - width)
        return self._order[np.repeat(shift, width) + np.arange(width.sum())]

    def gather(self, columns: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Return standardised `columns` as a (columns, rows) array."""
        out = np.empty((len(columns), self.n_rows)) if out is None else out
        kernels.gather(self._values, self.center, self.gain, np.array(columns, np.int64), out)
        return out

    def rough(self, rows: slice) -> np.ndarray:
        """Return every standardised column on some rows, in single precision."""
        if self._wide:
            return self._rough[:, rows]
        centred = self._values[:, rows] - self.center[:, None]
        return np.multiply(centred, self.gain[:, None], out=np.empty(centred.shape, np.float32))

    @cached_property
    def row_squares(self) -> np.ndarray:
        """Each row's sum of squares over the standardised columns but the intercept."""
        squares = np.empty(self.n_rows)
        for rows in linalg.chunks_of(self.n_columns, self.n_rows, least=1024):
            x = self.rough(rows)[int(self.intercept) :]
            squares[rows] = np.einsum("ji,ji->i", x, x)
        return squares

    def rough_columns(self, columns: np.ndarray) -> np.ndarray:
        """Return standardised `columns` in single precision."""
        return self._rough[columns] if self._wide else self.gather(columns).astype(np.float32)

    def rough_products(self, columns: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Return the (scores, columns) inner products, to single precision."""
        out = np.empty((len(scores), len(columns)), dtype=np.float32 if self._wide else float)
        if self._wide:
            kernels.products(
                self._rough, np.zeros(self.n_columns, np.float32), columns, scores, out
            )
            return out
        kernels.products(self._values, self.center, columns, scores, out)
        return out * self.gain[columns]

    def moments(self, weights: np.ndarray, score: np.ndarray) -> np.ndarray:
        """Return sum(w x), sum(w x^2) and sum(score x) for every column."""
        out = np.empty((3, self.n_columns))
        kernels.moments(self._values, self.center, self.gain, weights.copy(), score.copy(), out)
        return out

    def information(self, curvature: Curvature) -> np.ndarray:
        """Return x'Wx for every column, where W couples rows."""
        found = np.empty(self.n_columns)
        for part in linalg.chunks_of(self.n_rows, self.n_columns, least=1):
            x = self.gather(np.arange(self.n_columns)[part])
            if curvature.half is None:
                found[part] = np.einsum("ji,ji->j", curvature.times(x), x)
            else:
                half = curvature.half(x)
                found[part] = x**2 @ curvature.diagonal - np.einsum("ji,ji->j", half, half)
        return found

    def projections(self, x: np.ndarray, root: np.ndarray, curvature: Curvature) -> np.ndarray:
        """Return root X'W z for every column z, in single precision."""
        products = np.zeros((self.n_columns, len(x)), dtype=np.float32)
        parts = linalg.chunks_of(self.n_columns, self.n_rows, least=1024)
        for rows, weighted in curvature.chunks(x, parts):
            products += self.rough(rows) @ (root @ weighted).astype(np.float32).T
        return products

    # Products with gathered columns `x` of the `base`

    def linear(self, coef: np.ndarray, x: np.ndarray) -> np.ndarray:
        return coef @ x

    def products(self, scores: np.ndarray, x: np.ndarray) -> np.ndarray:
        return scores @ x.T

    def cross(self, curvature: Curvature, new: np.ndarray, x: np.ndarray) -> np.ndarray:
        return curvature.gram(x) if new is x else curvature.cross(new, x)

    def total(self, per_column: np.ndarray) -> np.ndarray:
        """Sum over each predictor's columns."""
        return np.bincount(self.group, per_column, minlength=len(self.width))[:-1]

    def unscale(self, columns: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """Map coefficients (along the first axis) to the data's scale; the intercept is first."""
        raw = (coef.T * self.gain[columns]).T
        if self.intercept:
            raw[0] -= self.center[columns] @ raw
        return raw
