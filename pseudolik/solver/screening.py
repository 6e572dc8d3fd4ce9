"""The optimality check for predictors outside the working set."""

import numpy as np

from pseudolik.columns.store import ColumnStore
from pseudolik.solver.scaling import ScaledProblem
from pseudolik.solver.working import State

_EPS = float(np.finfo(np.float32).eps)
_DIRECTIONS = 8
_WORTH_A_PASS = 0.1  # the share of predictors in doubt above which all are recomputed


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
        # (experiments, predictors) bounds on ||x||^2 in the penalty's coordinates
        self._reach = np.array(
            [
                e.columns.base.n_rows
                * e.columns.total(abs(e.transform).after(np.ones(e.columns.n_columns)) ** 2)
                for e in scaled.experiments
            ]
        )
        self._basis, self._products = {}, {}
        for shared, members in scaled.by_rows.items():
            shape = len(members), _DIRECTIONS
            self._basis[shared] = np.zeros((*shape, shared.n_rows), dtype=np.float32)
            self._products[shared] = np.zeros((*shape, shared.n_columns), dtype=np.float32)
        self._used = 0
        for shared in scaled.by_rows:
            shared.prefetch_strongest(scaled.entry)

    def entry(self, state: State, cutoff: float, held: np.ndarray) -> np.ndarray:
        """Return bounds that are sharp wherever they exceed `cutoff`, except where `held`."""
        scaled, row_score = self.scaled, state.row_score
        length, left, rounding = np.zeros((3, len(scaled.experiments)))
        for k, score in row_score.items():
            length[k] = np.sqrt(score @ score) + 1e-300
        exact = np.zeros(scaled.problem.n_predictors)
        for k, gradient in state.gradient.items():
            experiment = scaled.experiments[k]
            exact += experiment.columns.total(experiment.transform.after(gradient) ** 2)
        known, rest = {}, {}
        for shared, members in scaled.by_rows.items():
            scores = np.array([row_score[k] / length[k] for k in members], dtype=np.float32)
            basis = self._basis[shared][:, : self._used]
            along = (basis @ scores[:, :, None]).transpose(0, 2, 1)
            rest[shared] = scores - (along @ basis)[:, 0]
            known[shared] = (along @ self._products[shared][:, : self._used])[:, 0]
            left[members] = np.sqrt(np.einsum("ki,ki->k", rest[shared], rest[shared]))
            # An inner product of length n errs by at most a few sqrt(n) eps ||x|| ||r||.
            rounding[members] = 4 * _EPS * np.sqrt(shared.n_rows * _DIRECTIONS)
        loose, tight = np.sqrt((length * [left + rounding, rounding]) ** 2 @ self._reach)
        bound = (self._norms(known, length, exact) + loose) / scaled.multiplier
        doubtful = np.flatnonzero((bound > cutoff) & ~held)
        many = len(doubtful) > _WORTH_A_PASS * len(bound)
        if many or not all(shared.is_cached(doubtful) for shared in scaled.by_rows):
            self._learn(known, rest, row_score, length)
            bound = (self._norms(known, length, exact) + tight) / scaled.multiplier
            for shared in scaled.by_rows:
                shared.prefetch_strongest(bound)
            return bound
        if len(doubtful):
            for shared in scaled.by_rows:
                columns = shared.of(doubtful)
                known[shared][:, columns] += shared.screening_products(columns, rest[shared])
            bound[doubtful] = ((self._norms(known, length, exact) + tight) / scaled.multiplier)[
                doubtful
            ]
        return bound

    def _norms(
        self, products: dict[ColumnStore, np.ndarray], length: np.ndarray, exact: np.ndarray
    ) -> np.ndarray:
        """Return each predictor's gradient norm, from products with scores of unit length.

        `exact` is its square in the other experiments.
        """
        squares = exact.copy()
        for shared, members in self.scaled.by_rows.items():
            total = np.zeros(shared.n_columns)
            for k, product in zip(members, products[shared], strict=True):
                total += length[k] ** 2 * self.scaled.experiments[k].transform.after(product) ** 2
            squares += shared.total(total)
        return np.sqrt(squares)

    def _learn(
        self,
        known: dict[ColumnStore, np.ndarray],
        rest: dict[ColumnStore, np.ndarray],
        row_score: dict[int, np.ndarray],
        length: np.ndarray,
    ) -> None:
        """Complete `known` by a full pass, and keep the new direction, or start afresh."""
        afresh = self._used == _DIRECTIONS
        slot = 0 if afresh else self._used
        for shared, members in self.scaled.by_rows.items():
            new = rest[shared]
            if afresh:
                new = np.array([row_score[k] / length[k] for k in members], dtype=np.float32)
                known[shared][:] = 0
            products = shared.screening_products(None, new)
            known[shared] += products
            # A remainder that is mostly rounding would not be orthogonal to the basis.
            size = np.linalg.norm(new, axis=1, keepdims=True)
            size[size < 1e-3] = np.inf
            self._basis[shared][:, slot], self._products[shared][:, slot] = (
                new / size,
                products / size,
            )
        self._used = slot + 1
