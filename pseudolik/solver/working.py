"""The predictors that the solver holds in double precision, with their Gram matrices."""

from dataclasses import dataclass

import numpy as np

from pseudolik.likelihoods.derivatives import Curvature
from pseudolik.penalties import Penalty
from pseudolik.solver.quadratic import GroupIndex, Quadratic
from pseudolik.solver.scaling import Scaled
from pseudolik.solver.store import ColumnStore

_LARGE = 1 << 19


def _with_headroom(size: int) -> int:
    """Return a capacity that lets the set grow a little before it is copied again."""
    return size + size // 8 + 8


@dataclass(frozen=True)
class State:
    """The likelihood at one value of the coefficients."""

    eta: dict[int, np.ndarray]  # by experiment
    row_score: dict[int, np.ndarray]  # d (l_I / n) / d eta
    deviance: np.ndarray  # (experiments,)
    loss: float  # -l_I / n, up to a constant


class WorkingSet:
    """A set that only grows along the path.

    Predictors keep their order of entry. That order comes from the data, so the stationary
    point reached under a concave penalty does not depend on how the formula is written.
    `beta` is measured from the null model, in the penalty's coordinates.
    """

    def __init__(self, scaled: Scaled) -> None:
        self.scaled = scaled
        count = len(scaled.experiments)
        self.groups = np.zeros(0, dtype=np.int64)
        self.held = np.zeros(scaled.problem.n_predictors + 1, dtype=bool)
        self.columns = {shared: np.zeros(0, dtype=np.int64) for shared in scaled.sharing}
        self._x = {shared: np.empty((0, shared.base.n_rows)) for shared in scaled.sharing}
        self._filled = dict.fromkeys(scaled.sharing, 0)
        self._transform = [e.transform.take(self.groups) for e in scaled.experiments]
        self.gram = np.zeros((count, 0, 0))
        self.beta, self.score, self.unit = (np.zeros((count, 0)) for _ in range(3))
        self._multiplier = np.append(scaled.multiplier, 0.0)
        self._factor = np.array([e.factor for e in scaled.experiments])
        self.curved = [k for k, e in enumerate(scaled.experiments) if not e.likelihood.quadratic]
        self.state = self.evaluate(self.beta)
        self._curvature = [self._exact_curvature(k) for k in range(count)]
        self._extra: list[np.ndarray | float] = [0.0] * count  # added by `stiffen`, and fading
        self.add(np.array([scaled.problem.n_predictors]))

    def quadratic(self, level: float, penalty: Penalty) -> Quadratic:
        threshold = level * self._multiplier[self.groups]
        return Quadratic(self.gram, self.unit, self.index, threshold, penalty)

    def selected(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the non-zero predictors, sorted, and their norms."""
        groups, norms = self.groups[1:], np.sqrt(self.index.total(self.beta**2)[1:])
        order = np.argsort(groups)
        order = order[norms[order] > 0]
        return groups[order], norms[order]

    def coefficients(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """Return experiment k's columns in the set and their values on the data's scale."""
        experiment = self.scaled.experiments[k]
        columns = self.columns[experiment.columns]
        coef = self._transform[k].dot(self.beta[k, : len(columns)]) + experiment.null_coef[columns]
        raw, lift = experiment.unscale(columns, coef), experiment.data.matrix.lift
        if lift is None:
            return columns, raw
        own = experiment.columns.in_base(columns)
        return columns, (lift[own][:, own] @ raw.reshape(-1, experiment.columns.slabs)).ravel()

    def _rows(self, shared: ColumnStore) -> np.ndarray:
        """Return the set's standardised base columns of one store, gathering any that are new."""
        columns, filled, base = (
            shared.in_base(self.columns[shared]),
            self._filled[shared],
            shared.base,
        )
        size = len(columns)
        if size > len(self._x[shared]):
            # Growing in place spares a second copy. No view of `_x` outlives a method.
            room = min(_with_headroom(size), base.n_columns)
            self._x[shared].resize((room, base.n_rows), refcheck=False)
        if size > filled:
            base.gather(columns[filled:], self._x[shared][filled:size])
            self._filled[shared] = size
        return self._x[shared][:size]

    def make_room(self, fully: bool) -> None:
        """Give up, until they are next needed, the large copies of columns, or `fully` all."""
        for shared, x in self._x.items():
            if fully or (x.size > _LARGE and 4 * len(x) > shared.base.n_columns):
                self._x[shared], self._filled[shared] = np.empty((0, shared.base.n_rows)), 0

    def evaluate(self, beta: np.ndarray) -> State:
        eta, row_score, deviance = {}, {}, np.empty(len(beta))
        for shared, members in self.scaled.sharing.items():
            size = len(self.columns[shared])
            coef = np.array([self._transform[k].dot(beta[k, :size]) for k in members])
            for k, change in zip(members, shared.linear(coef, self._rows(shared)), strict=True):
                experiment = self.scaled.experiments[k]
                eta[k] = experiment.null.eta + change
                deviance[k], score = experiment.likelihood.evaluate(eta[k])
                row_score[k] = experiment.factor * score
        return State(eta, row_score, deviance, float(self._factor @ deviance) / 2)

    def move(self, beta: np.ndarray, state: State) -> None:
        """Accept new coefficients and compute the exact gradient there."""
        self.beta, self.state = beta, state
        for shared, members in self.scaled.sharing.items():
            size = len(self.columns[shared])
            products = shared.products(
                np.array([state.row_score[k] for k in members]), self._rows(shared)
            )
            for k, product in zip(members, products, strict=True):
                self.score[k, :size] = self._transform[k].after(product)

    def _exact_curvature(self, k: int) -> Curvature:
        experiment = self.scaled.experiments[k]
        return experiment.likelihood.step_curvature(self.state.eta[k]).scaled(experiment.factor)

    def refresh(self) -> None:
        """Recompute the Gram matrices whose weights depend on the coefficients."""
        for k in self.curved:
            self._extra[k] = self._extra[k] / 4
            exact = self._exact_curvature(k)
            self._reweight(k, exact.with_diagonal(exact.diagonal + self._extra[k]))

    def stiffen(self, trial: State) -> None:
        """Raise the curvature of the rows that made the step to `trial` fail.

        Near separation those are a few rows of almost no weight. Shortening the whole step for
        their sake would stall the others.
        """
        for k in self.curved:
            weights, move = self._curvature[k].diagonal, trial.eta[k] - self.state.eta[k]
            needed = 3 * weights
            if np.isfinite(trial.deviance[k]):
                squares = move**2 + 1e-200
                secant = (self.state.row_score[k] - trial.row_score[k]) * move / squares
                needed = np.minimum(1.5 * secant, 4 * (weights @ squares) / squares)
            raised = np.maximum(weights, np.where(np.isfinite(needed), needed, 3 * weights))
            self._extra[k] = self._extra[k] + raised - weights
            self._reweight(k, self._curvature[k].with_diagonal(raised))

    def _reweight(self, k: int, curvature: Curvature) -> None:
        shared, transform = self.scaled.experiments[k].columns, self._transform[k]
        x, self._curvature[k] = self._rows(shared), curvature
        gram = shared.cross(curvature, x, x)
        self.gram[k, : len(gram), : len(gram)] = transform.after(transform.after(gram).T)

    def add(self, groups: np.ndarray) -> None:
        """Take in predictors, extending the Gram matrices at the weights they were built with."""
        self.groups = np.concatenate([self.groups, groups])
        self.held[groups] = True
        for shared, members in self.scaled.sharing.items():
            new = shared.of(groups)
            old = len(self.columns[shared])
            columns = self.columns[shared] = np.concatenate([self.columns[shared], new])
            size = len(columns)
            self._reserve(size)
            x = self._rows(shared)
            fresh, plain = x[old // shared.slabs :], None
            for k in members:
                experiment, curvature = self.scaled.experiments[k], self._curvature[k]
                if curvature.constant is None:
                    cross = shared.cross(curvature, fresh, x)
                else:
                    plain = fresh @ x.T if plain is None else plain
                    cross = curvature.constant * plain
                own = experiment.transform.take(new)
                self._transform[k] = experiment.transform.take(columns)
                block = own.after(self._transform[k].after(cross).T)
                self.gram[k, :size, old:size], self.gram[k, old:size, :size] = block, block.T
                self.score[k, old:size] = own.after(shared.products(self.state.row_score[k], fresh))
                self.unit[k, old:size] = experiment.unit[new]
        self.index = self._index_groups()

    def _reserve(self, size: int) -> None:
        """Give every experiment at least `size` slots, keeping what the old ones hold."""
        old = self.beta.shape[1]
        if size <= old:
            return
        new = _with_headroom(size)
        gram = np.zeros((len(self.gram), new, new))
        gram[:, :old, :old] = self.gram
        self.gram = gram
        padding = (0, 0), (0, new - old)
        self.beta = np.pad(self.beta, padding)
        self.score = np.pad(self.score, padding)
        self.unit = np.pad(self.unit, padding)

    def _index_groups(self) -> GroupIndex:
        width = np.array([e.columns.width[self.groups] for e in self.scaled.experiments])
        size = width.sum(axis=1)
        owner = np.repeat(np.arange(len(size)), size)
        slot = np.arange(len(owner)) - np.repeat(np.cumsum(size) - size, size)
        group = np.repeat(np.tile(np.arange(len(self.groups)), len(size)), width.ravel())
        order = np.argsort(group, kind="stable")
        start = np.concatenate([[0], np.cumsum(width.sum(axis=0))])
        return GroupIndex(size, start, owner[order], slot[order], group[order])
