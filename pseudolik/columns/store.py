"""The column store: standardised views of a matrix, shared by the experiments that use it."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from pseudolik.base import linalg
from pseudolik.base.equations import SINGLE
from pseudolik.columns.block import Block
from pseudolik.columns.interface import Columns
from pseudolik.columns.operators import Curvature
from pseudolik.columns.owned import TALL
from pseudolik.columns.sending import each_batch

UNPENALIZED = -1  # An unpenalised column has this in place of a predictor's number.
_Result = TypeVar("_Result")
_GRAM_COLUMNS = 600  # With more, a Gram matrix costs more than the passes that it saves.
_PREFETCHED = 1000  # This many predictors are cached, if a matrix is slow to read by column.


class Moments(NamedTuple):
    """One experiment's (columns,) sums over its rows: of w x, of w x^2, and of score times x."""

    weighted_sum: np.ndarray
    weighted_squares: np.ndarray
    gradient: np.ndarray


# Pairs of (blocks, width) column numbers and (blocks, width, width) matrices.
Blocks = list[tuple[np.ndarray, np.ndarray]]


class ColumnStore:
    """Columns of mean square 1, centred if the model has a constant, and 0 if constant.

    A *group* is a predictor's columns. The unpenalised columns form one more group, numbered
    after the predictors. `group` is by column, and `width` counts each group's columns.
    """

    equations = SINGLE

    def __init__(
        self,
        values: Columns,
        predictor: np.ndarray,
        n_predictors: int,
        intercept: bool,
        centred: bool,
    ) -> None:
        """`predictor` is by column. With an `intercept` that is column 0, and stays uncentred."""
        self.values = values
        self.intercept = intercept
        self._centred = centred
        self.n_columns, self.n_rows = values.shape
        self._standard = values.standardized(centred & (np.arange(self.n_columns) >= intercept))
        self.center, self.inverse_sd = self._standard.center, self._standard.inverse_sd
        self.slow_by_column = any(block.slow_by_column for block in values.blocks)
        self._index(np.where(predictor == UNPENALIZED, n_predictors, predictor), n_predictors)

    @property
    def base(self) -> "ColumnStore":
        """The store of one linear predictor's columns."""
        return self

    def base_columns(self, columns: np.ndarray) -> np.ndarray:
        return self.equations.columns(columns)

    def _index(self, group: np.ndarray, n_predictors: int) -> None:
        self.group = group
        self.width = np.bincount(group, minlength=n_predictors + 1)
        self._order = np.argsort(self.group, kind="stable")
        self._start = np.cumsum(self.width) - self.width
        self.unpenalized = self.columns_of([n_predictors])

    def columns_of(self, groups: np.ndarray | Sequence[int]) -> np.ndarray:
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
        few_columns = self.n_columns <= min(self.n_rows / TALL, _GRAM_COLUMNS)
        return few_columns and not self.slow_by_column

    def plain_norm(self, scales: np.ndarray) -> tuple[np.ndarray, Blocks]:
        """Return the diagonal and blocks of a T that makes the penalty the paper's plain norm.

        `scales` undo each column's standardisation, and are 0 where it is not penalised.
        """
        return scales, []

    @cached_property
    def gram(self) -> np.ndarray:
        return self._standard.gram(self.n_rows)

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

    def weighted_sums(self, weights: np.ndarray) -> np.ndarray:
        """Return (2, vectors, columns): sum(w x) and sum(w x^2) for (vectors, rows) `weights`."""
        return np.array(self._standard.sums(weights, weights))

    def moments(self, weights: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Return sum(w x), sum(w x^2) and sum(score x) for every column, in one pass.

        The arguments are (experiments, rows), and the result is (experiments, 3, columns). For
        equal weights on centred columns the first two sums are known, and are not computed.
        """
        moments = np.zeros((len(scores), 3, self.n_columns))
        unequal = (np.ptp(weights, axis=1) > 0) | (not self._centred)
        total = weights[~unequal].sum(axis=1, keepdims=True)
        moments[~unequal, 0, : int(self.intercept)] = total
        moments[~unequal, 1] = total * (self.inverse_sd > 0)
        sums = self._standard.sums(np.vstack([scores, weights[unequal]]), weights[unequal])
        moments[:, 2], moments[unequal, 0] = np.split(sums.of_values, [len(scores)])
        moments[unequal, 1] = sums.of_squares
        return moments

    def information(self, curvature: Curvature) -> np.ndarray:
        """Return x'Wx for every column, where W couples rows."""

        def of_batch(columns: np.ndarray) -> np.ndarray:
            information = np.empty(len(columns))
            for batch in linalg.chunks_of(self.n_rows, len(columns), least=1):
                x = self.gather(columns[batch])
                if curvature.coupling_root is None:
                    information[batch] = linalg.row_dots(curvature.times(x), x)
                else:
                    root = curvature.coupling_root(x)
                    information[batch] = x**2 @ curvature.diagonal - linalg.row_dots(root, root)
            return information

        parts = each_batch(
            of_batch, np.arange(self.n_columns), lambda batch: _needs([(self, batch)])
        )
        return np.concatenate(parts)

    def projections(self, x: np.ndarray, root: np.ndarray, curvature: Curvature) -> np.ndarray:
        """Return (columns, parameters): root X'W z for every column z, in single precision."""
        vectors = np.empty(x.shape, dtype=np.float32)
        for rows, weighted in curvature.chunks(x, linalg.row_chunks(x)):
            vectors[:, rows] = root @ weighted
        return self.screening_products(None, vectors).T.astype(np.float32, copy=False)

    def is_cached(self, groups: np.ndarray) -> bool:
        """Say whether these predictors can be read in less time than a pass over all takes."""
        needs = _needs([(self, self.columns_of(groups))]) if self.base.slow_by_column else {}
        return all(block.is_cached(columns) for block, columns in needs.items())

    def prefetch_strongest(self, strength: np.ndarray) -> None:
        """Cache the strongest predictors, since they are the next to be asked for."""
        if self.base.slow_by_column:
            count = min(_PREFETCHED, len(strength) // 20)
            self.prefetch(np.argsort(-strength, kind="stable")[:count])

    def prefetch(self, groups: np.ndarray) -> None:
        """Cache predictors in one reading, or the first of them if there are too many."""
        if self.base.slow_by_column:
            for block, columns in self.base.values.block_columns(
                self.base_columns(self.columns_of(groups))
            ):
                if block.slow_by_column:
                    block.prefetch(columns[: block.cache_size // 2])

    # Products with gathered columns `x` of the `base`

    def linear(self, coef: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the (experiments, rows) linear predictors of (experiments, parameters) `coef`."""
        return linalg.times(coef, x)

    def products(self, scores: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the gradients X'r of (..., rows) scores r."""
        return linalg.times(scores, x.T)

    def cross(self, curvature: Curvature, new: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the weighted products of the `new` columns with `x`."""
        return curvature.gram(x) if new is x else curvature.cross(new, x)

    def sum_by_predictor(self, per_column: np.ndarray) -> np.ndarray:
        """Sum over each predictor's columns."""
        return np.bincount(self.group, per_column, minlength=len(self.width))[:-1]

    def unscale(self, columns: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """Map coefficients (along the first axis) to the data's scale; the intercept is first."""
        raw = (coef.T * self.inverse_sd[columns]).T
        if self.intercept:
            raw[0] -= self.center[columns] @ raw
        return raw


def _needs(wanted: list[tuple[ColumnStore, np.ndarray]]) -> dict[Block, np.ndarray]:
    """Return, by block, the sorted columns that these (store, columns) pairs read."""
    needs: dict[Block, np.ndarray] = {}
    for store, columns in wanted:
        for block, numbers in store.base.values.block_columns(store.base_columns(columns)):
            needs[block] = np.union1d(numbers, needs.get(block, numbers))
    return needs


def map_predictors(
    stores: Iterable[ColumnStore], groups: np.ndarray, function: Callable[[np.ndarray], _Result]
) -> list[_Result]:
    """Return `function` of consecutive batches of predictors, perhaps computed on workers.

    It may read those predictors' columns, and no others.
    """
    stores = list(dict.fromkeys(stores))
    return each_batch(
        function, groups, lambda batch: _needs([(s, s.columns_of(batch)) for s in stores])
    )


def batches(groups: np.ndarray, elements_each: int, store: ColumnStore) -> list[np.ndarray]:
    """Split predictors so that a batch takes about a sixteenth of the store, or 1 to 8 MB."""
    elements = int(np.clip(store.n_columns * store.n_rows // 16, 1 << 17, 1 << 20))
    step = max(1, elements // max(elements_each, 1))
    return [groups[low : low + step] for low in range(0, len(groups), step)]


def shared_moments(
    stores: Sequence[ColumnStore], weights: Sequence[np.ndarray], scores: Sequence[np.ndarray]
) -> list[Moments]:
    """Return each experiment's `Moments`, with one pass for all that share a store."""
    moments: dict[int, np.ndarray] = {}
    for store, members in by_store(stores).items():
        stacked = (np.array([rows[k] for k in members]) for rows in (weights, scores))
        moments.update(zip(members, store.moments(*stacked), strict=True))
    return [Moments(*moments[k]) for k in range(len(stores))]


def by_store(stores: Iterable[ColumnStore]) -> dict[ColumnStore, list[int]]:
    """From each experiment's store, return the experiments on each."""
    members: dict[ColumnStore, list[int]] = {}
    for k, store in enumerate(stores):
        members.setdefault(store, []).append(k)
    return members
