"""The predictors that the solver holds in double precision, with their Gram matrices."""

from dataclasses import dataclass

import numpy as np

from pseudolik.columns.buffers import Workspace, with_headroom
from pseudolik.columns.operators import Curvature
from pseudolik.columns.store import ColumnStore
from pseudolik.penalties import Penalty
from pseudolik.solver.quadratic import GroupIndex, Quadratic
from pseudolik.solver.scaling import ScaledProblem


@dataclass(frozen=True)
class State:
    """The likelihood at one value of the coefficients."""

    eta: dict[int, np.ndarray]  # by experiment, but for those that take the `GramShortcut`
    row_score: dict[int, np.ndarray]  # d (l_I / n) / d eta
    gradient: dict[int, np.ndarray]  # for those instead, along every standardised column
    deviance: np.ndarray  # (experiments,)
    loss: float  # -l_I / n, up to a constant


class WorkingSet:
    """A set that only grows along the path.

    Predictors keep their order of entry. That order comes from the data, so the stationary
    point reached under a concave penalty does not depend on how the formula is written.
    `beta` is measured from the null model, in the penalty's coordinates.
    """

    def __init__(self, scaled: ScaledProblem, workspace: Workspace) -> None:
        self.scaled = scaled
        count = len(scaled.experiments)
        self.groups = np.zeros(0, dtype=np.int64)
        self.held = np.zeros(scaled.problem.n_predictors + 1, dtype=bool)
        self.columns = {store: np.zeros(0, dtype=np.int64) for store in scaled.sharing}
        self._buffers = {store: workspace.buffer(store.base) for store in scaled.sharing}
        self._transform = [e.transform.take(self.groups) for e in scaled.experiments]
        self.gram = np.zeros((count, 0, 0))
        self.beta, self.score, self.unit = (np.zeros((count, 0)) for _ in range(3))
        self._multiplier = np.append(scaled.multiplier, 0.0)
        self._factor = np.array([e.factor for e in scaled.experiments])
        self.curved = [k for k, e in enumerate(scaled.experiments) if not e.likelihood.quadratic]
        self.state = self.evaluate(self.beta)
        self._curvature = {k: self._exact_curvature(k) for k in self.state.eta}
        self._stiffening: list[np.ndarray | float] = [0.0] * count  # added by `stiffen`, and fading
        self.add(np.array([scaled.problem.n_predictors]))

    def quadratic(self, level: float, penalty: Penalty) -> Quadratic:
        """Return the inner problem at lambda = `level`, on the current Gram matrices."""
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
        raw = experiment.unscale(columns, coef)
        to_formula = experiment.data.matrix.to_formula_columns
        if to_formula is None:
            return columns, raw
        base = experiment.columns.base_columns(columns)
        by_class = raw.reshape(-1, experiment.columns.n_linear_predictors)
        return columns, (to_formula[base][:, base] @ by_class).ravel()

    def _values(self, store: ColumnStore) -> np.ndarray:
        """Return the set's standardised base columns of one store."""
        return self._buffers[store].load(store.base_columns(self.columns[store]))[1]

    def evaluate(self, beta: np.ndarray) -> State:
        """Return the likelihood at `beta`, which is (experiments, slots).

        With the `GramShortcut`, the gradient at a change d from the null model is g0 - w X'X d,
        and the deviance has fallen by d' (g0 + g).
        """
        eta = {}
        row_score = {}
        gradient = {}
        deviance = np.empty(len(beta))
        for store, members in self.scaled.sharing.items():
            columns = self.columns[store]
            steps = {}
            for k in members:
                experiment = self.scaled.experiments[k]
                step = self._transform[k].dot(beta[k, : len(columns)])
                if experiment.gram_shortcut is None:
                    steps[k] = step
                    continue
                weight, at_null = experiment.gram_shortcut
                gradient[k] = at_null - weight * (step @ store.gram[columns])
                fall = step @ (at_null + gradient[k])[columns] / experiment.factor
                deviance[k] = experiment.null.deviance - fall
            stacked = np.array(list(steps.values()))
            changes = store.linear(stacked, self._values(store)) if steps else ()
            for k, change in zip(steps, changes, strict=True):
                experiment = self.scaled.experiments[k]
                eta[k] = experiment.null.eta + change
                deviance[k], score = experiment.likelihood.evaluate(eta[k])
                row_score[k] = experiment.factor * score
        return State(eta, row_score, gradient, deviance, float(self._factor @ deviance) / 2)

    def move(self, beta: np.ndarray, state: State) -> None:
        """Accept new coefficients and compute the exact gradient there."""
        self.beta, self.state = beta, state
        experiments = self.scaled.experiments
        gradients = {k: g[self.columns[experiments[k].columns]] for k, g in state.gradient.items()}
        for store, members in self.scaled.by_rows.items():
            scores = np.array([state.row_score[k] for k in members])
            gradients.update(zip(members, store.products(scores, self._values(store)), strict=True))
        for k, gradient in gradients.items():
            self.score[k, : len(gradient)] = self._transform[k].transform_columns(gradient)

    def _exact_curvature(self, k: int) -> Curvature:
        experiment = self.scaled.experiments[k]
        return experiment.likelihood.step_curvature(self.state.eta[k]).scaled(experiment.factor)

    def refresh(self) -> None:
        """Recompute the Gram matrices whose weights depend on the coefficients."""
        for k in self.curved:
            self._stiffening[k] = self._stiffening[k] / 4
            exact = self._exact_curvature(k)
            self._reweight(k, exact.with_diagonal(exact.diagonal + self._stiffening[k]))

    def stiffen(self, trial: State) -> None:
        """Raise the curvature of the rows that made the step to `trial` fail.

        Near separation those are a few rows of almost no weight. Shortening the whole step for
        their sake would stall the others.

        A row's curvature rises to 1.5 times the secant of its score along the step, but not so far
        that it alone has four times the step's whole cost. Without a finite trial, all are tripled.
        """
        for k in self.curved:
            weights = self._curvature[k].diagonal
            move = trial.eta[k] - self.state.eta[k]
            needed = 3 * weights
            if np.isfinite(trial.deviance[k]):
                squares = move**2 + 1e-200
                secant = (self.state.row_score[k] - trial.row_score[k]) * move / squares
                needed = np.minimum(1.5 * secant, 4 * (weights @ squares) / squares)
            raised = np.maximum(weights, np.where(np.isfinite(needed), needed, 3 * weights))
            self._stiffening[k] = self._stiffening[k] + raised - weights
            self._reweight(k, self._curvature[k].with_diagonal(raised))

    def _reweight(self, k: int, curvature: Curvature) -> None:
        store = self.scaled.experiments[k].columns
        transform = self._transform[k]
        x = self._values(store)
        self._curvature[k] = curvature
        gram = store.cross(curvature, x, x)
        half = transform.transform_columns(gram)
        self.gram[k, : len(gram), : len(gram)] = transform.transform_columns(half.T)

    def add(self, groups: np.ndarray) -> None:
        """Take in predictors, extending the Gram matrices at the weights they were built with."""
        self.groups = np.concatenate([self.groups, groups])
        self.held[groups] = True
        for store, members in self.scaled.sharing.items():
            new = store.columns_of(groups)
            old = len(self.columns[store])
            columns = self.columns[store] = np.concatenate([self.columns[store], new])
            size = len(columns)
            self._reserve(size)
            for k, (cross, gradient) in self._new_products(store, members, old).items():
                experiment = self.scaled.experiments[k]
                transform = experiment.transform.take(new)
                self._transform[k] = experiment.transform.take(columns)
                block = transform.transform_columns(self._transform[k].transform_columns(cross).T)
                self.gram[k, :size, old:size], self.gram[k, old:size, :size] = block, block.T
                self.score[k, old:size] = transform.transform_columns(gradient)
                self.unit[k, old:size] = experiment.unit[new]
        self.index = self._index_groups()

    def _new_products(
        self, store: ColumnStore, members: list[int], old: int
    ) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """Return the weighted products of the columns after `old` with all, and their gradient."""
        columns = self.columns[store]
        products = {}
        unweighted = None
        for k in members:
            if (shortcut := self.scaled.experiments[k].gram_shortcut) is not None:
                cross = shortcut.weight * store.gram[np.ix_(columns[old:], columns)]
                products[k] = cross, self.state.gradient[k][columns[old:]]
                continue
            x = self._values(store)
            curvature = self._curvature[k]
            new = x[old // store.n_linear_predictors :]
            if curvature.equal_weight is None:
                cross = store.cross(curvature, new, x)
            else:
                unweighted = new @ x.T if unweighted is None else unweighted
                cross = curvature.equal_weight * unweighted
            products[k] = cross, store.products(self.state.row_score[k], new)
        return products

    def _reserve(self, size: int) -> None:
        """Give every experiment at least `size` slots, keeping what the old ones hold."""
        old = self.beta.shape[1]
        if size <= old:
            return
        new = with_headroom(size)
        gram = np.zeros((len(self.gram), new, new))
        gram[:, :old, :old] = self.gram
        self.gram = gram
        padding = (0, 0), (0, new - old)
        self.beta = np.pad(self.beta, padding)
        self.score = np.pad(self.score, padding)
        self.unit = np.pad(self.unit, padding)

    def _index_groups(self) -> GroupIndex:
        """List all coordinates group by group; each experiment holds its own in order of entry."""
        width = np.array([e.columns.width[self.groups] for e in self.scaled.experiments])
        size = width.sum(axis=1)
        owner = np.repeat(np.arange(len(size)), size)
        slot = np.arange(len(owner)) - np.repeat(np.cumsum(size) - size, size)
        group = np.repeat(np.tile(np.arange(len(self.groups)), len(size)), width.ravel())
        order = np.argsort(group, kind="stable")
        start = np.concatenate([[0], np.cumsum(width.sum(axis=0))])
        return GroupIndex(size, start, owner[order], slot[order], group[order])
