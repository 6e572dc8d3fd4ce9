"""The optimality check for predictors outside the working set."""

import numpy as np

from pseudolik.solver.scaling import Scaled

_EPS = float(np.finfo(np.float32).eps)


class Screen:
    """Bounds from above the lambda at which each predictor would enter.

    The pass over all columns is limited by memory traffic, so it runs in single precision and
    adds an allowance for rounding. A predictor that might enter joins the working set, where
    the question is settled in double precision.
    """

    def __init__(self, scaled: Scaled) -> None:
        self.scaled = scaled
        # An inner product of length n errs by at most a few sqrt(n) eps ||x|| ||r||.
        self._rounding = np.array(
            [
                e.columns.total(abs(e.transform).after(np.ones(e.columns.n_columns)) ** 2)
                * (4 * _EPS * e.columns.n_rows) ** 2
                for e in scaled.experiments
            ]
        )

    def entry(self, row_score: list[np.ndarray]) -> np.ndarray:
        scaled = self.scaled
        length = np.array([np.sqrt(score @ score) + 1e-300 for score in row_score])
        squares = np.zeros(scaled.problem.n_predictors)
        for shared, members in scaled.sharing.items():
            scores = np.array([row_score[k] / length[k] for k in members], dtype=np.float32)
            total = np.zeros(shared.n_columns)
            for k, product in zip(members, (shared.rough @ scores.T).T, strict=True):
                total += (length[k] * scaled.experiments[k].transform.after(product)) ** 2
            squares += shared.total(total)
        return (np.sqrt(squares) + np.sqrt(length**2 @ self._rounding)) / scaled.multiplier
