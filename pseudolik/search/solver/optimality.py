"""The optimality check for predictors outside the working set."""

import numpy as np

from pseudolik.base import linalg
from pseudolik.base.linalg import TINY
from pseudolik.columns.store import ColumnStore
from pseudolik.search.solver.scaling import ScaledExperiment, ScaledProblem
from pseudolik.search.solver.working import WorkingSet

_EPS = float(np.finfo(np.float32).eps)
_DIRECTIONS = 8  # This many earlier scores are kept, each at the cost of a value for every column.
_WORTH_A_PASS = 0.1  # If more than this share of predictors is in doubt, all are recomputed.
_SMALL = 1 << 20  # A pass with so few products takes no longer than the bounds would.

_ByStore = dict[ColumnStore, np.ndarray]  # Each array has a row for every experiment on the store.


class Screen:
    """Bounds from above the lambda at which each predictor would enter.

    A pass over all columns is limited by memory traffic, so it is made rarely and in single
    precision. Along a path the scores r stay close to the span of a few earlier ones, Q, whose
    products X'Q are kept. With r = Qc + e, |x'r| <= |x'Qc| + ||x|| ||e||, and only predictors
    that this leaves in doubt are computed. Those that might enter, allowing for rounding, join
    the working set, where the question is settled in double precision.
    """

    def __init__(self, scaled: ScaledProblem) -> None:
        self.scaled = scaled
        # These are (experiments, predictors) bounds on ||x||^2, in the penalty's coordinates.
        self._squared_lengths = np.array(list(map(_squared_lengths, scaled.experiments)))
        # An inner product of length n errs by at most a few sqrt(n) eps ||x|| ||r||.
        n_rows = np.array([experiment.columns.n_rows for experiment in scaled.experiments])
        self._rounding = 4 * _EPS * np.sqrt(n_rows * _DIRECTIONS)
        self._basis, self._products = {}, {}  # These are Q and X'Q, by store.
        self._n_directions = 0
        sizes = (len(members) * s.n_columns * s.n_rows for s, members in scaled.by_rows.items())
        self._is_small = sum(sizes) <= _SMALL
        for store, members in scaled.by_rows.items():
            shape = len(members), _DIRECTIONS
            self._basis[store] = np.zeros((*shape, store.n_rows), dtype=np.float32)
            self._products[store] = np.zeros((*shape, store.n_columns), dtype=np.float32)
            store.prefetch_strongest(scaled.entry)

    def _full_pass(self, known: _ByStore, rest: _ByStore, scores: _ByStore) -> None:
        """Complete `known`, and keep the `rest` as a direction, or start afresh from `scores`."""
        afresh = self._n_directions == _DIRECTIONS
        slot = 0 if afresh else self._n_directions
        for store, new in (scores if afresh else rest).items():
            if afresh:
                known[store][:] = 0
            products = store.screening_products(None, new)
            known[store] += products
            # A remainder that is mostly rounding would not be orthogonal to the basis.
            size = np.linalg.norm(new, axis=1, keepdims=True)
            size[size < 1e-3] = np.inf
            self._basis[store][:, slot] = new / size
            self._products[store][:, slot] = products / size
        self._n_directions = slot + 1

    def entry(self, working: WorkingSet, cutoff: float) -> np.ndarray:
        """Return (predictors,) upper bounds on the lambda at which each would enter now.

        A bound above `cutoff` is exact to single precision, unless the predictor is in the
        `working` set.
        """
        scaled = self.scaled
        exact = _from_grams(working)
        length = np.zeros(len(scaled.experiments))
        scores = {}  # These are r / ||r||, by store.
        for store, members in scaled.by_rows.items():
            row_scores = working.row_scores(store, members)
            length[members] = lengths = np.sqrt(linalg.row_dots(row_scores, row_scores)) + TINY
            scores[store] = (row_scores / lengths[:, None]).astype(np.float32)

        def bounds(products: _ByStore, error: np.ndarray) -> np.ndarray:
            squares = exact
            for store, members in scaled.by_rows.items():
                total = np.zeros(store.n_columns)
                for k, product in zip(members, products[store], strict=True):
                    transform = scaled.experiments[k].transform
                    total += length[k] ** 2 * transform.transform_columns(product) ** 2
                squares = squares + store.sum_by_predictor(total)
            slack = np.sqrt(((length * error) ** 2).dot(self._squared_lengths))
            return (np.sqrt(squares) + slack) / scaled.multiplier

        if self._is_small:
            products = {store: store.screening_products(None, r) for store, r in scores.items()}
            return bounds(products, self._rounding)
        known, rest = {}, {}  # These are X'Qc and e.
        unexplained = np.zeros(len(length))
        for store, members in scaled.by_rows.items():
            basis = self._basis[store][:, : self._n_directions]
            coordinates = (basis @ scores[store][:, :, None]).transpose(0, 2, 1)
            rest[store] = scores[store] - (coordinates @ basis)[:, 0]
            known[store] = (coordinates @ self._products[store][:, : self._n_directions])[:, 0]
            unexplained[members] = np.sqrt(linalg.row_dots(rest[store], rest[store]))
        bound = bounds(known, unexplained + self._rounding)
        doubtful = np.flatnonzero((bound > cutoff) & ~working.is_member[:-1])
        worth_a_pass = len(doubtful) > _WORTH_A_PASS * len(bound)
        if worth_a_pass or not all(store.is_cached(doubtful) for store in scaled.by_rows):
            self._full_pass(known, rest, scores)
            bound = bounds(known, self._rounding)
            for store in scaled.by_rows:
                store.prefetch_strongest(bound)
        elif len(doubtful):
            for store in scaled.by_rows:
                columns = store.columns_of(doubtful)
                known[store][:, columns] += store.screening_products(columns, rest[store])
            bound[doubtful] = bounds(known, self._rounding)[doubtful]
        return bound


def _from_grams(working: WorkingSet) -> np.ndarray | float:
    """Return the predictors' squared gradients in the experiments that take the `GramShortcut`."""
    squares = 0.0
    for k, experiment in enumerate(working.scaled.experiments):
        if experiment.gram_shortcut:
            store, (weight, at_null) = experiment.columns, experiment.gram_shortcut
            columns = working.columns[store]
            fall = weight * (working.state.change[k, : len(columns)] @ store.gram[columns])
            gradient = experiment.transform.transform_columns(at_null - fall)
            squares = squares + store.sum_by_predictor(gradient**2)
    return squares


def _squared_lengths(experiment: ScaledExperiment) -> np.ndarray:
    store = experiment.columns
    largest = abs(experiment.transform).transform_columns(np.ones(store.n_columns))
    return store.base.n_rows * store.sum_by_predictor(largest**2)
