"""The predictors that the solver holds in double precision, and the likelihood along them."""

from typing import NamedTuple

import numpy as np

from pseudolik.base import linalg
from pseudolik.columns.buffers import Workspace
from pseudolik.columns.store import ColumnStore
from pseudolik.search.solver.block_diagonal import BlockDiagonal
from pseudolik.search.solver.group_index import GroupIndex
from pseudolik.search.solver.scaling import ScaledProblem


class State(NamedTuple):
    """The likelihood at one value of the coefficients.

    beta       The (experiments, slots) coefficients less those of the null model, in the penalty's
               coordinates.
    change     The same differences, for the standardised columns.
    score      The (experiments, slots) derivatives of l_I / n in `beta`.
    eta        The linear predictor of each curved experiment. Least squares needs none.
    row_score  The derivative dl / d eta of each curved experiment.
    deviance   The (experiments,) deviances.
    loss       The value of -l_I / n, up to a constant.
    """

    beta: np.ndarray
    change: np.ndarray
    score: np.ndarray
    eta: dict[int, np.ndarray]
    row_score: dict[int, np.ndarray]
    deviance: np.ndarray
    loss: float


class WorkingSet:
    """A set that only grows along the path. Each experiment has a *slot* for each of its columns.

    Predictors keep their order of entry. That order comes from the data, so the stationary
    point reached under a concave penalty does not depend on how the formula is written.

    `groups` lists the set's predictors, and `is_member` marks them among all. `columns` has their
    columns in each store, in the order of the slots.

    `gram` has each experiment's Hessian of the loss. For least squares it is exact and stays so.
    The others are `curved`, and `Hessians` keeps theirs near the truth.
    """

    def __init__(self, scaled: ScaledProblem, workspace: Workspace) -> None:
        self.scaled = scaled
        experiments = scaled.experiments
        self.groups = np.zeros(0, dtype=np.int64)
        self.is_member = np.zeros(scaled.problem.n_predictors + 1, dtype=bool)
        self.columns = dict.fromkeys(scaled.sharing, self.groups)
        self._base_columns = dict(self.columns)
        self._buffers = {store: workspace.buffer(store.base) for store in scaled.sharing}
        self._widths = np.array([store.width for store in scaled.sharing])
        self._store_of = [list(scaled.sharing).index(e.columns) for e in experiments]
        self._factor = np.array([e.factor for e in experiments])
        self._null_deviance = np.array([e.null.deviance for e in experiments])
        self._is_curved = np.array([not e.likelihood.quadratic for e in experiments])
        self.curved = np.flatnonzero(self._is_curved).tolist()
        self._curved_by_store = {
            store: curved
            for store, members in scaled.sharing.items()
            if (curved := [k for k in members if self._is_curved[k]])
        }
        self.transforms = [e.transform.take(self.groups) for e in experiments]
        self.gram = np.zeros((len(experiments), 0, 0))
        self.unit = self._null_score = self._null_coef = empty = np.zeros((len(experiments), 0))
        eta = {k: experiments[k].null.eta for k in self.curved}
        deviance, row_score = self._null_deviance.copy(), {}
        for k in self.curved:
            deviance[k], row_score[k] = experiments[k].likelihood.evaluate(eta[k])
        loss = self._factor.dot(deviance) / 2
        self.state = State(empty, empty, empty, eta, row_score, deviance, loss)

    def values(self, store: ColumnStore) -> np.ndarray:
        """Return the set's standardised base columns of one store."""
        return self._buffers[store].load(self._base_columns[store])[1]

    def coefficients(self) -> tuple[np.ndarray, ...]:
        """Return the standardised coefficients of `columns_by_experiment`."""
        by_slot = self._null_coef + self.state.change
        return tuple(by_slot[k, :size] for k, size in enumerate(self.index.size.tolist()))

    def evaluate(self, beta: np.ndarray) -> State:
        """Return the likelihood at `beta`.

        In least squares, with the score g0 at the null model, the score is g = g0 - `gram` beta,
        and the loss has fallen by beta' (g0 + g) / 2.
        """
        change = self._transform.dot(beta.ravel()).reshape(beta.shape)
        eta, row_score = {}, {}
        deviance = np.empty(len(beta))
        for store, members in self._curved_by_store.items():
            steps = change.take(members, axis=0)[:, : len(self.columns[store])]
            for k, step in zip(members, store.linear(steps, self.values(store)), strict=True):
                experiment = self.scaled.experiments[k]
                eta[k] = np.add(step, experiment.null.eta, out=step)
                deviance[k], row_score[k] = experiment.likelihood.evaluate(eta[k])
        score = self.score_at(beta, row_score)
        if len(self.curved) < len(beta):
            fall = linalg.row_dots(beta, self._null_score + score) / self._factor
            deviance = np.where(self._is_curved, deviance, self._null_deviance - fall)
        return State(beta, change, score, eta, row_score, deviance, self._factor.dot(deviance) / 2)

    def score_at(self, beta: np.ndarray, row_score: dict[int, np.ndarray]) -> np.ndarray:
        """Return the score at `beta`, where the curved experiments' rows have these scores."""
        score = np.zeros(beta.shape)
        for store, members in self._curved_by_store.items():
            rows = [row_score[k] for k in members]
            products = store.products(np.array(rows) if rows[1:] else rows[0], self.values(store))
            score[members if rows[1:] else members[0], : products.shape[-1]] = products
        if self.curved:
            score = self._transform.transform_columns(score.ravel()).reshape(beta.shape)
            score *= self._factor[:, None]
        if len(self.curved) < len(beta):
            size = self.index.size.max()
            fall = self.gram[:, :size, :size] @ beta[:, :size, None]
            least_squares = self._null_score[:, :size] - fall[:, :, 0]
            np.copyto(score[:, :size], least_squares, where=~self._is_curved[:, None])
        return score

    def rescore(self) -> None:
        """Give the state the slots that are new, once `gram` has them."""
        state = self.state
        beta, change = (padded(each, self.unit.shape[1]) for each in (state.beta, state.change))
        score = self.score_at(beta, state.row_score)
        self.state = state._replace(beta=beta, change=change, score=score)

    def loss_left(self) -> float:
        """Return about how far the loss is above its least on this set: sum g' `gram`^-1 g / 2."""
        left = 0.0
        for gram, score, size in zip(self.gram, self.state.score, self.index.size, strict=True):
            # The ridge keeps rounding in the score of an aliased column from counting.
            ridge = linalg.NO_INFORMATION * gram.diagonal()[:size]
            lower = linalg.damped_cholesky(gram[:size, :size] + np.diag(ridge))
            left += score[:size] @ linalg.solve(lower, score[:size]) / 2
        return left

    def row_scores(self, store: ColumnStore, members: list[int]) -> np.ndarray:
        """Return the (members, rows) d (l_I / n) / d eta of some experiments on a store."""
        scores = dict(self.state.row_score)
        if least_squares := [k for k in members if k not in scores]:
            change = self.state.change[least_squares, : len(self.columns[store])]
            eta_changes = store.linear(change, self.values(store))
            for k, fitted in zip(least_squares, eta_changes, strict=True):
                experiment = self.scaled.experiments[k]
                scores[k] = experiment.null.score - experiment.likelihood.prior * fitted
        return np.array([self._factor[k] * scores[k] for k in members])

    def add(self, groups: np.ndarray) -> None:
        """Take in predictors, which then need `Hessians.extend` and `rescore`."""
        self.groups = np.concatenate([self.groups, groups])
        self.is_member[groups] = True
        self.index = GroupIndex.of(self._widths[:, self.groups][self._store_of])
        self._reserve(int(self.index.size.max()))
        for store, members in self.scaled.sharing.items():
            new = store.columns_of(groups)
            slots = slice(len(self.columns[store]), len(self.columns[store]) + len(new))
            self.columns[store] = np.concatenate([self.columns[store], new])
            self._base_columns[store] = store.base_columns(self.columns[store])
            for k in members:
                experiment = self.scaled.experiments[k]
                self.transforms[k] = experiment.transform.take(self.columns[store])
                self.unit[k, slots] = experiment.unit[new]
                self._null_coef[k, slots] = experiment.null_coef[new]
                self._null_score[k, slots] = experiment.null_gradient[new]
        self.columns_by_experiment = tuple(self.columns[e.columns] for e in self.scaled.experiments)
        self._transform = BlockDiagonal.stacked(self.transforms, self.unit.shape[1])

    def _reserve(self, size: int) -> None:
        """Give every experiment at least `size` slots, keeping what the old ones hold."""
        if size <= self.unit.shape[1]:
            return
        size += size // 4 + 8  # With room to spare, `gram` is seldom copied.
        self.gram = padded(self.gram, size)
        self.unit = padded(self.unit, size)
        self._null_score = padded(self._null_score, size)
        self._null_coef = padded(self._null_coef, size)


def padded(by_slot: np.ndarray, size: int) -> np.ndarray:
    """Return an array by experiment, with zeros added to `size` along each of its other axes."""
    if by_slot.shape[1] == size:
        return by_slot
    larger = np.zeros((len(by_slot), *[size] * (by_slot.ndim - 1)))
    larger[tuple(map(slice, by_slot.shape))] = by_slot
    return larger
