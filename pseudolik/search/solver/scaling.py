"""The null model, and the coordinates in which each predictor's norm is the plain one.

The penalty measures predictor j by sqrt(theta_j' I_j theta_j), with I_j its information at the
null model. Whitening its columns by I_j turns that into the Euclidean norm, so that the solver sees
an ordinary group penalty (Simon and Tibshirani 2012).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pseudolik.base import linalg
from pseudolik.base.linalg import NO_INFORMATION
from pseudolik.base.messages import in_experiment
from pseudolik.columns.class_store import store_for
from pseudolik.columns.operators import Curvature
from pseudolik.columns.store import (
    Blocks,
    ColumnStore,
    Moments,
    by_store,
    map_predictors,
    shared_moments,
)
from pseudolik.design.problem import ExperimentData, Matrix, Problem
from pseudolik.design.sample_size import supports
from pseudolik.likelihoods.likelihood import Likelihood
from pseudolik.search.solver.block_diagonal import BlockDiagonal
from pseudolik.search.solver.hierarchy import Hierarchy, for_search
from pseudolik.search.solver.null_model import NullModel, null_model
from pseudolik.search.solver.refit import Refit


class GramShortcut(NamedTuple):
    """What least squares on a tall matrix needs beside X'X to do without the rows.

    `weight` is the weight that all rows share, and `null_gradient` is the (columns,) gradient at
    the null model, for standardised columns. Both include the experiment's `factor`.
    """

    weight: float
    null_gradient: np.ndarray


@dataclass(frozen=True)
class ScaledExperiment:
    """An experiment ready for the solver.

    likelihood     The response's likelihood, with `shift` taken off eta.
    null           The fit of the unpenalised terms alone.
    null_coef      Its (columns,) coefficients, for standardised columns.
    centred        Whether predictors are taken about their weighted means. They are if the
                   unpenalised columns span the constant, and the curvature does not couple rows.
    weight         The experiment's w_k, as it is balanced for the criterion.
    factor         w_k / (n * null dispersion), with w_k as it is balanced for the path.
    transform      The map from the penalty's coordinates to standardised coefficients.
    unit           The (columns,) square roots of the coordinates' information at the null model.
    rank           The (predictors,) numbers of columns that are not aliased within each.
    null_gradient  The (columns,) gradient of l_I / n there, in the penalty's coordinates.
    """

    data: ExperimentData
    columns: ColumnStore
    likelihood: Likelihood
    shift: float
    null: Refit
    null_coef: np.ndarray
    centred: bool
    weight: float
    factor: float
    transform: BlockDiagonal
    unit: np.ndarray
    rank: np.ndarray
    null_gradient: np.ndarray
    gram_shortcut: GramShortcut | None

    @property
    def sample_size(self) -> int:
        """What the parameters are counted against: rows or events, for each linear predictor."""
        return self.data.sample_size * self.data.equations.count

    @property
    def balance(self) -> float:
        """What the criterion multiplies the user's weight by."""
        return self.weight / self.data.weight

    def size(self, selected: Sequence[int]) -> int:
        """Count the parameters of a model."""
        return len(self.null.coef) + int(self.rank[list(selected)].sum())

    def unscale(self, columns: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """Return coefficients on the data's scale."""
        raw = self.columns.unscale(columns, coef)
        raw[:1] += self.shift
        return raw


@dataclass(frozen=True)
class ScaledProblem:
    """A problem ready for the solver.

    rank           The (experiments, predictors) ranks of the predictors' columns.
    multiplier     The (predictors,) m_j. Predictor j is penalised at m_j times lambda.
    entry          The (predictors,) lambdas below which each would enter the null model.
    residual_size  The scale of gradients, to which tolerances refer.
    """

    problem: Problem
    experiments: tuple[ScaledExperiment, ...]
    rank: np.ndarray
    multiplier: np.ndarray
    entry: np.ndarray
    residual_size: float
    standardize: bool
    hierarchy: Hierarchy

    @cached_property
    def sharing(self) -> dict[ColumnStore, list[int]]:
        """The experiments on each store."""
        return by_store(experiment.columns for experiment in self.experiments)

    @cached_property
    def by_rows(self) -> dict[ColumnStore, list[int]]:
        """`sharing`, without the experiments that take the `GramShortcut`."""
        remaining = {
            store: [k for k in members if self.experiments[k].gram_shortcut is None]
            for store, members in self.sharing.items()
        }
        return {store: members for store, members in remaining.items() if members}

    def has_gram(self, store: ColumnStore) -> bool:
        """Say whether some experiment needs the store's whole X'X, so that others may use it."""
        return self.sharing.get(store) != self.by_rows.get(store)

    @property
    def lambda_max(self) -> float:
        return float(self.entry.max(initial=0.0))

    @property
    def usable(self) -> np.ndarray:
        """The predictors that vary in some experiment."""
        return np.flatnonzero(self.rank.any(axis=0))

    def prefetch(self, groups: np.ndarray) -> None:
        """Read a few predictors at once, before they are asked for one by one."""
        for store in self.sharing:
            store.prefetch(groups)

    def by_shape(self, groups: np.ndarray) -> list[np.ndarray]:
        """Split predictors into sets with the same number of columns in each experiment."""
        width = np.array([store.width[groups] for store in self.sharing])
        if np.all(width == width[:, :1]):
            return [groups] if len(groups) else []
        shape = np.unique(width, axis=1, return_inverse=True)[1].ravel()
        return [groups[shape == code] for code in range(shape.max() + 1)]

    def is_full(self, selected: Sequence[int], max_selected: int | None) -> bool:
        """Say whether predictors are left, and not even the smallest `fits` beside `selected`."""
        outside = np.setdiff1d(self.usable, selected)
        if not len(outside):
            return False
        smallest = outside[np.argmin(self.rank[:, outside].max(axis=0))]
        return not self.fits([*selected, smallest], max_selected)

    def fits(self, selected: Sequence[int], max_selected: int | None) -> bool:
        """Say whether a model is within `max_selected`, or by default has 2 rows a parameter."""
        rank = self.rank.take(np.array(selected, dtype=int), axis=1).sum(axis=1)
        rows, n_unpenalized = self._sizes
        supported = supports(rows, rank + n_unpenalized, two_rows=max_selected is None)
        if max_selected is None:
            return bool(((rank == 0) | supported).all())
        return len(selected) <= max_selected and bool(supported.all())

    @cached_property
    def _sizes(self) -> np.ndarray:
        return np.array([(e.sample_size, len(e.null.coef)) for e in self.experiments]).T


def scale_problem(
    problem: Problem, standardize: bool = True, hierarchy: bool = False
) -> ScaledProblem:
    """Fit the null model and learn every scale from these rows alone."""
    rules = Hierarchy(problem.parents if hierarchy else {})
    if hierarchy and any(data.matrix.margins for data in problem.experiments):
        problem = for_search(problem, rules, clear=standardize)
    problem = problem.decorrelated
    # Experiments with the same matrix and number of equations share one store.
    matrices = dict.fromkeys(data.matrix for data in problem.experiments)
    bases = {matrix: matrix.store(problem.n_predictors) for matrix in matrices}
    shared: dict[tuple[Matrix, int], ColumnStore] = {}
    stores = []
    for data in problem.experiments:
        if (key := (data.matrix, data.equations.count)) not in shared:
            shared[key] = store_for(bases[data.matrix], data.equations)
        stores.append(shared[key])
    ones = np.ones(len(stores))
    return _scale_all(problem, stores, standardize, rules, ones, ones)


def reweighted(scaled: ScaledProblem, path: np.ndarray, criterion: np.ndarray) -> ScaledProblem:
    """Multiply the user's weights by these factors, one set for the path and one for pseu-BIC."""
    stores = [experiment.columns for experiment in scaled.experiments]
    return _scale_all(scaled.problem, stores, scaled.standardize, scaled.hierarchy, path, criterion)


def _scale_all(
    problem: Problem,
    stores: list[ColumnStore],
    standardize: bool,
    hierarchy: Hierarchy,
    path_balance: np.ndarray,
    criterion_balance: np.ndarray,
) -> ScaledProblem:
    """Scale each experiment, and find the lambda at which each predictor would enter.

    That is the norm of its null gradient over m_j, the root of its rank times its penalty weight.
    """
    nulls = []
    for data, store, balance in zip(problem.experiments, stores, path_balance, strict=True):
        with in_experiment(data.name):
            nulls.append(null_model(data, store, float(data.weight * balance) / problem.size))
    weights = [null.curvature.diagonal for null in nulls]
    moments = shared_moments(stores, weights, [null.factor * null.fit.score for null in nulls])
    experiments = tuple(
        _scale(data, stores[k], nulls[k], moments[k], criterion_balance[k], standardize)
        for k, data in enumerate(problem.experiments)
    )
    rank = np.array([experiment.rank for experiment in experiments])
    multiplier = problem.penalty_weights.copy()
    if standardize:
        multiplier *= np.sqrt(np.maximum(rank.sum(axis=0), 1))
    squares = sum(e.columns.sum_by_predictor(e.null_gradient**2) for e in experiments)
    entry = np.sqrt(squares) / multiplier
    sizes = [
        float(np.sqrt(e.factor * np.sum(e.likelihood.score_residuals(e.null.eta) ** 2)))
        for e in experiments
        if not e.data.matrix.null_only
    ]
    size = min(sizes, default=1.0)
    return ScaledProblem(
        problem, experiments, rank, multiplier, entry, size, standardize, hierarchy
    )


def _scale(
    data: ExperimentData,
    store: ColumnStore,
    null: NullModel,
    moments: Moments,
    balance: float,
    standardize: bool,
) -> ScaledExperiment:
    """Build the block-diagonal T with theta = T beta, for the penalty's coordinates beta.

    `moments` are the store's at the null model. A single column's T is 1 / sqrt(x'Wx), and a wider
    predictor's whitens its block. Without `standardize`, T only undoes the columns' scaling.
    """
    curvature, (sums, information, gradient) = null.curvature, moments
    total = float(curvature.diagonal.sum())
    unpenalized = store.unpenalized[null.fit.keep]
    x = store.gather(unpenalized)
    null_coef = np.zeros(store.n_columns)
    null_coef[unpenalized] = null.fit.coef
    # A coupling takes each column about its mean itself.
    centred = curvature.coupling is None and (store.intercept or linalg.spans_constant(x))
    if curvature.coupling is not None:
        information = store.information(curvature)
    elif centred:
        information -= sums**2 / total
    varies = (information > NO_INFORMATION * total) & (store.group < len(store.width) - 1)
    root = np.sqrt(np.where(varies, information, 1.0))
    inverse_sd = np.where(varies, store.inverse_sd, 1.0)

    blocks = _whitened_blocks(store, curvature, centred)
    single = varies & (store.width[store.group] == 1)
    rank = store.sum_by_predictor(single).astype(int)
    for columns, block in blocks:
        rank[store.group[columns[:, 0]]] = block.any(axis=1).sum(axis=1)
    diagonal, unit = single / root, np.ones_like(root)
    if not standardize:
        diagonal, blocks = store.plain_norm(varies / inverse_sd)
        unit = root / inverse_sd
    if len(unpenalized):  # whitened too, which only speeds up the descent
        block = linalg.whitener((x @ x.T)[None] * total / store.n_rows, 0.0)
        if len(unpenalized) == 1:
            diagonal[unpenalized] = block.item()
        else:
            blocks.append((unpenalized[None], block))
        unit[unpenalized] = 1.0
    transform = BlockDiagonal.of(diagonal, blocks)
    row_weight = curvature.equal_weight if null.likelihood.quadratic and store.tall else None
    return ScaledExperiment(
        data=data,
        columns=store,
        likelihood=null.likelihood,
        shift=null.shift,
        null=null.fit,
        null_coef=null_coef,
        centred=centred,
        weight=float(data.weight * balance),
        factor=null.factor,
        transform=transform,
        unit=unit,
        rank=rank,
        null_gradient=transform.transform_columns(gradient),
        gram_shortcut=GramShortcut(row_weight, gradient) if row_weight else None,
    )


def _whitened_blocks(store: ColumnStore, curvature: Curvature, centred: bool) -> Blocks:
    """Return T with T' X'WX T = I for each predictor that has several columns."""
    weights = curvature.diagonal
    widths = store.width[:-1]
    total = weights.sum()

    def whitened(groups: np.ndarray) -> Blocks:
        blocks = []
        width = widths[groups[0]]
        for batch in np.array_split(groups, min(len(groups), 1 + len(groups) * width // 64)):
            columns = store.columns_of(batch)
            x = store.gather(columns).reshape(len(batch), width, -1)
            if centred:
                x -= (x @ weights / total)[..., None]
            weighted = curvature.times(x.reshape(len(columns), -1)).reshape(x.shape)
            block = linalg.whitener(weighted @ x.transpose(0, 2, 1), NO_INFORMATION * total)
            blocks.append((columns.reshape(-1, width), block))
        return blocks

    by_width = [np.flatnonzero(widths == width) for width in np.unique(widths[widths > 1])]
    parts = (batch for groups in by_width for batch in map_predictors([store], groups, whitened))
    return [block for batch in parts for block in batch]
