"""The column store: standardised views of a matrix, shared by the experiments that use it."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from pseudolik import linalg
from pseudolik.columns.block import Block
from pseudolik.columns.operators import Curvature
from pseudolik.columns.owned import TALL
from pseudolik.columns.sending import each_batch
from pseudolik.problem import UNPENALIZED, Matrix

_Found = TypeVar("_Found")
_GRAM_COLUMNS = 600  # beyond which a Gram matrix costs more than the passes that it saves
_NEAR = 1000  # predictors whose columns are kept at hand, of a matrix that is slow to reach


class ColumnStore:
    """Columns of mean square 1, centred if the model has a constant, and 0 if constant.

    The unpenalised columns form one more group, numbered after the predictors.
    """

    n_linear_predictors = 1

    def __init__(self, matrix: Matrix, n_predictors: int) -> None:
        self.values, self.intercept, self._centred = matrix.values, matrix.intercept, matrix.centred
        self.n_columns, self.n_rows = self.values.shape
        centred = matrix.centred & (np.arange(self.n_columns) >= matrix.intercept)
        self._standard = self.values.standardized(centred)
        self.center, self.inverse_sd = self._standard.center, self._standard.inverse_sd
        self.slow_by_column = any(block.slow_by_column for block in self.values.blocks)
        self._explained: tuple[bytes, np.ndarray] | None = None
        self._index(
            np.where(matrix.predictor == UNPENALIZED, n_predictors, matrix.predictor), n_predictors
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_explained": None}

    @property
    def base(self) -> "ColumnStore":
        """The store whose columns each of the `n_linear_predictors` has."""
        return self

    def base_columns(self, columns: np.ndarray) -> np.ndarray:
        return linalg.base_columns(columns, self.n_linear_predictors)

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
        self._standard.gather(columns, out)
        return out

    @property
    def tall(self) -> bool:
        """Whether there are so many more rows than columns that `gram` pays."""
        few = self.n_columns <= min(self.n_rows / TALL, _GRAM_COLUMNS)
        return few and self.n_linear_predictors == 1 and not self.slow_by_column

    @cached_property
    def gram(self) -> np.ndarray:
        return self._standard.gram(self.n_rows)

    def gram_of(self, columns: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return XX' for `columns`, which are `x`."""
        return self.gram[np.ix_(columns, columns)] if "gram" in vars(self) else x @ x.T

    @cached_property
    def row_squares(self) -> np.ndarray:
        """Each row's sum of squares over the standardised columns but the intercept."""
        return self._standard.row_squares(np.arange(self.n_columns) >= self.intercept)

    def screening_columns(self, columns: np.ndarray) -> np.ndarray:
        """Return standardised `columns` in single precision."""
        return self._standard.screening_columns(columns, self.n_rows)

    def screening_products(self, columns: np.ndarray | None, scores: np.ndarray) -> np.ndarray:
        """Return the (scores, columns) inner products, to single precision; None is all columns."""
        return self._standard.screening_products(columns, scores)

    def moments(self, weights: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Return sum(w x), sum(w x^2) and sum(score x) for every column, in one pass.

        The arguments have a row for each experiment, and the result is (experiments, 3, columns).
        """
        found = np.zeros((len(scores), 3, self.n_columns))
        uneven = (np.ptp(weights, axis=1) > 0) | (not self._centred)
        total = weights[~uneven].sum(axis=1, keepdims=True)
        found[~uneven, 0, : int(self.intercept)], found[~uneven, 1] = (
            total,
            total * (self.inverse_sd > 0),
        )
        sums = self._standard.moments(np.vstack([scores, weights[uneven]]), weights[uneven])
        found[:, 2], found[uneven, 0], found[uneven, 1] = np.split(
            sums, [len(scores), len(scores) + uneven.sum()]
        )
        return found

    def information(self, curvature: Curvature) -> np.ndarray:
        """Return x'Wx for every column, where W couples rows."""

        def of(columns: np.ndarray) -> np.ndarray:
            found = np.empty(len(columns))
            for part in linalg.chunks_of(self.n_rows, len(columns), least=1):
                x = self.gather(columns[part])
                if curvature.half is None:
                    found[part] = np.einsum("ji,ji->j", curvature.times(x), x)
                else:
                    half = curvature.half(x)
                    found[part] = x**2 @ curvature.diagonal - np.einsum("ji,ji->j", half, half)
            return found

        every = np.arange(self.n_columns)
        return np.concatenate(each_batch(of, every, lambda part: _needs([(self, part)])))

    def projections(self, x: np.ndarray, root: np.ndarray, curvature: Curvature) -> np.ndarray:
        """Return root X'W z for every column z, in single precision."""
        vectors = np.empty(x.shape, dtype=np.float32)
        for rows, weighted in curvature.chunks(x, linalg.row_chunks(x)):
            vectors[:, rows] = root @ weighted
        return self.screening_products(None, vectors).T.astype(np.float32, copy=False)

    def explained(self, columns: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the `projections` on `columns`, which are `x`, that equal weights give."""
        if self._explained is None or self._explained[0] != columns.tobytes():
            self._explained, n = None, self.n_rows
            lower = linalg.damped_cholesky(self.gram_of(columns, x))
            root = linalg.invert_lower(lower) / np.sqrt(n)
            if "gram" in vars(self):
                found = (self.gram[:, columns] @ root.T).astype(np.float32)
            else:
                found = self.projections(x, root, Curvature(np.ones(n)))
            self._explained = columns.tobytes(), found
        return self._explained[1]

    def is_cached(self, groups: np.ndarray) -> bool:
        """Say whether these predictors can be read in less time than a pass over all takes."""
        needs = _needs([(self, self.of(groups))]) if self.base.slow_by_column else {}
        return all(block.is_cached(own) for block, own in needs.items())

    def prefetch_strongest(self, strength: np.ndarray) -> None:
        """Bring the strongest predictors to hand, since they are the next to be asked for."""
        if self.base.slow_by_column:
            self.prefetch(np.argsort(-strength, kind="stable")[: min(_NEAR, len(strength) // 20)])

    def prefetch(self, groups: np.ndarray) -> None:
        """Bring predictors to hand in one reading, or the first of them if there are too many."""
        if self.base.slow_by_column:
            for block, own in self.base.values.block_columns(self.base_columns(self.of(groups))):
                if block.slow_by_column:
                    block.prefetch(own[: block.cache_size // 2])

    # Products with gathered columns `x` of the `base`

    def linear(self, coef: np.ndarray, x: np.ndarray) -> np.ndarray:
        return linalg.times(coef, x)

    def products(self, scores: np.ndarray, x: np.ndarray) -> np.ndarray:
        return linalg.times(scores, x.T)

    def cross(self, curvature: Curvature, new: np.ndarray, x: np.ndarray) -> np.ndarray:
        return curvature.gram(x) if new is x else curvature.cross(new, x)

    def total(self, per_column: np.ndarray) -> np.ndarray:
        """Sum over each predictor's columns."""
        return np.bincount(self.group, per_column, minlength=len(self.width))[:-1]

    def unscale(self, columns: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """Map coefficients (along the first axis) to the data's scale; the intercept is first."""
        raw = (coef.T * self.inverse_sd[columns]).T
        if self.intercept:
            raw[0] -= self.center[columns] @ raw
        return raw


def _needs(wanted: list[tuple[ColumnStore, np.ndarray]]) -> dict[Block, np.ndarray]:
    found: dict[Block, np.ndarray] = {}
    for store, columns in wanted:
        for block, own in store.base.values.block_columns(store.base_columns(columns)):
            found[block] = np.union1d(own, found.get(block, own))
    return found


def across(
    stores: Iterable[ColumnStore], groups: np.ndarray, function: Callable[[np.ndarray], _Found]
) -> list[_Found]:
    """Return `function` of consecutive batches of predictors, perhaps computed on workers.

    It may read those predictors' columns, and no others.
    """
    own = list(dict.fromkeys(stores))
    return each_batch(function, groups, lambda part: _needs([(s, s.of(part)) for s in own]))
