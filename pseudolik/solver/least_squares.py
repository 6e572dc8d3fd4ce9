"""Least squares on a tall matrix, from its Gram matrix and the last model's leverages."""

import numpy as np

from pseudolik import linalg
from pseudolik.columns.buffers import ColumnBuffer
from pseudolik.columns.store import ColumnStore
from pseudolik.solver.refit import Refit
from pseudolik.solver.scaling import ScaledExperiment

# Normal equations cost digits. Beyond these limits a refit works on the rows.
_INFLATION = 1e4  # of a coefficient's variance by the other columns
_LEFT = 1e-8  # of the null deviance


class LeastSquares:
    """Refits the `gram_shortcut` experiments of one store."""

    def __init__(self, store: ColumnStore, gathered: ColumnBuffer) -> None:
        self._store, self._gathered = store, gathered
        self._last, self._leverage = np.zeros(0, dtype=np.int64), np.zeros(store.n_rows)
        self._inverse = np.zeros((0, 0))

    def _factor(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the factor of XX' and its inverse, if the columns are far from collinear."""
        lower = linalg.cholesky(self._store.gram[np.ix_(columns, columns)])
        if lower is None or not len(columns):
            return None
        inverse = linalg.inverse(lower)
        sound = inverse.diagonal().max() * self._store.n_rows < _INFLATION
        return (lower, inverse) if sound else None

    def _values(self, columns: np.ndarray, coef: np.ndarray) -> np.ndarray:
        held, x = self._gathered.of(columns)
        return coef[:, places_in(columns, held)] @ x

    def __call__(
        self, experiments: dict[int, ScaledExperiment], columns: np.ndarray
    ) -> dict[int, tuple[Refit, float]]:
        """Return the refit and tr(H^-1 V) of those experiments for which this is accurate."""
        if not experiments or (factor := self._factor(columns)) is None:
            return {}
        (lower, inverse), last = factor, self._last
        if (gone := ~np.isin(last, columns)).any():
            leaving = self._values(last, _own_directions(self._inverse, gone))
            self._leverage -= np.einsum("ji,ji->i", leaving, leaving)
        even = [one.gram_shortcut for one in experiments.values() if one.gram_shortcut is not None]
        steps = np.array([gradient[columns] / weight for weight, gradient in even]) @ inverse
        new = _own_directions(inverse, ~np.isin(columns, last))
        changes, entering = np.split(self._values(columns, np.vstack([steps, new])), [len(steps)])
        self._leverage += np.einsum("ji,ji->i", entering, entering)
        self._last, self._inverse, found = columns, inverse, {}
        for n, (k, one) in enumerate(experiments.items()):
            eta, weight = one.null.eta + changes[n], even[n][0] / one.factor
            deviance, score = one.likelihood.evaluate(eta)
            if deviance > _LEFT * one.null.deviance:
                fit = Refit(
                    keep=np.ones(len(columns), dtype=bool),
                    coef=one.null_coef[columns] + steps[n],
                    eta=eta,
                    score=score,
                    lower=np.sqrt(weight) * lower,
                    deviance=deviance,
                    converged=True,
                    separated=False,
                )
                found[k] = fit, float(score**2 @ self._leverage) / weight
        return found


def places_in(columns: np.ndarray, same: np.ndarray) -> np.ndarray:
    """Return where each of `same`, which are `columns` in another order, stands among those."""
    order = np.argsort(columns)
    return order[np.searchsorted(columns, same, sorter=order)]


def _own_directions(inverse: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """Return the coefficients of an orthonormal basis of what the others leave of some columns."""
    root = linalg.invert_lower(linalg.damped_cholesky(inverse[np.ix_(marked, marked)]))
    return root @ inverse[marked]
