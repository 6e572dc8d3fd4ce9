"""Least squares on a tall matrix, from its Gram matrix and the last model's leverages."""

import numpy as np

from pseudolik.base import linalg
from pseudolik.columns.buffers import ColumnBuffer
from pseudolik.search.solver.refit import Refit
from pseudolik.search.solver.scaling import ScaledExperiment

# Normal equations square the condition number. Within these limits they keep some eight digits,
# and beyond them a refit works on the rows.
_MOST_INFLATION = 1e4  # The other columns may multiply a coefficient's variance by this.
_LEAST_DEVIANCE = 1e-8  # This share of the null deviance must be left.


class LeastSquares:
    """Refits the experiments of one store that take the `GramShortcut`.

    `leverage` is the diagonal of X (X'X)^-1 X' for the last model. The next model changes it by
    the squares of an orthonormal basis of the directions that leave, and of those that enter.
    """

    def __init__(self, buffer: ColumnBuffer) -> None:
        self._store, self._buffer = buffer.store, buffer
        self._columns = np.zeros(0, dtype=np.int64)
        self._inverse = np.zeros((0, 0))
        self.leverage = np.zeros(self._store.n_rows)

    def _combinations(self, columns: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """Return the (combinations, rows) values of `coef`, which is (combinations, columns)."""
        loaded, x = self._buffer.load(columns)
        return coef[:, places_in(columns, loaded)] @ x

    def __call__(
        self, experiments: dict[int, ScaledExperiment], columns: np.ndarray
    ) -> dict[int, Refit]:
        """Return the refits on `columns` of those experiments for which this is accurate.

        With the gradient g at the null model and the row weight w, the coefficients move from the
        null model's by (X'X)^-1 g / w.
        """
        shortcuts = {k: e.gram_shortcut for k, e in experiments.items() if e.gram_shortcut}
        if not (shortcuts and len(columns)):
            return {}
        if (lower := linalg.cholesky(self._store.gram[np.ix_(columns, columns)])) is None:
            return {}
        inverse = linalg.inverse(lower)
        if not inverse.diagonal().max() * self._store.n_rows < _MOST_INFLATION:
            return {}
        if (dropped := ~np.isin(self._columns, columns)).any():
            leaving = self._combinations(self._columns, _unique_directions(self._inverse, dropped))
            self.leverage -= np.einsum("ji,ji->i", leaving, leaving)
        gradients = [gradient[columns] / weight for weight, gradient in shortcuts.values()]
        steps = np.array(gradients) @ inverse
        new = _unique_directions(inverse, ~np.isin(columns, self._columns))
        values = self._combinations(columns, np.vstack([steps, new]))
        changes, entering = np.split(values, [len(steps)])
        self.leverage += np.einsum("ji,ji->i", entering, entering)
        self._columns, self._inverse = columns, inverse
        fits = {}
        keep = np.ones(len(columns), dtype=bool)
        for k, step, change in zip(shortcuts, steps, changes, strict=True):
            experiment = experiments[k]
            coef, eta = experiment.null_coef[columns] + step, experiment.null.eta + change
            deviance, score = experiment.likelihood.evaluate(eta)
            factor = np.sqrt(shortcuts[k].weight / experiment.factor) * lower
            if deviance > _LEAST_DEVIANCE * experiment.null.deviance:
                fits[k] = Refit(keep, coef, eta, score, factor, deviance, True, separated=False)
        return fits


def places_in(columns: np.ndarray, same: np.ndarray) -> np.ndarray:
    """Return where each of `same`, which are `columns` in another order, stands among those."""
    order = np.argsort(columns)
    return order[np.searchsorted(columns, same, sorter=order)]


def _unique_directions(inverse: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """Return the coefficients of an orthonormal basis of what the others leave of some columns.

    With A = (X'X)^-1, those residuals span X A[:, marked], whose Gram matrix is A[marked, marked].
    """
    return linalg.inverse_root(inverse[np.ix_(marked, marked)]) @ inverse[marked]
