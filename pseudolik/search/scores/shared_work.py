"""Work that *like* experiments share: those with the same columns and equal weights on all rows.

Their whitened columns differ only by a constant, so many Gaussian responses cost little more
than one.
"""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from pseudolik.base import linalg
from pseudolik.columns.operators import Curvature
from pseudolik.columns.store import ColumnStore
from pseudolik.search.solver.scaling import ScaledProblem


class SharedWork:
    """What follows from a store and a model's `columns` alone, each computed once."""

    def __init__(
        self, store: ColumnStore, columns: np.ndarray, x: np.ndarray, has_gram: bool
    ) -> None:
        self.store = store
        self.columns = columns
        self._has_gram = has_gram
        self.gram = store.gram[np.ix_(columns, columns)] if has_gram else x @ x.T
        self._latest: dict[str, tuple[Hashable, Any]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_latest": {}}  # which is large, and of no use to a worker

    def latest(self, job: str, key: Hashable, compute: Callable[[], Any]) -> Any:
        """Return `compute()`, or the last result of this `job` if that had the same `key`."""
        if job not in self._latest or self._latest[job][0] != key:
            self._latest.pop(job, None)  # free it first
            self._latest[job] = key, compute()
        return self._latest[job][1]

    def projections(self, x: np.ndarray) -> np.ndarray:
        """Return every column's coordinates in an orthonormal basis of the model's, which are `x`.

        The result is (columns, parameters) in single precision. A row's squares add up to that
        column's squared multiple correlation with the model.
        """

        def compute() -> np.ndarray:
            root = linalg.inverse_root(self.gram) / np.sqrt(self.store.n_rows)
            if self._has_gram:
                return (self.store.gram[:, self.columns] @ root.T).astype(np.float32)
            return self.store.projections(x, root, Curvature(np.ones(self.store.n_rows)))

        return self.latest("projections", None, compute)


class SharedWorks:
    """The `SharedWork` of one model, for each store and set of columns."""

    def __init__(self, scaled: ScaledProblem) -> None:
        self._has_gram = scaled.has_gram
        self._works: dict[tuple[ColumnStore, bytes], SharedWork] = {}

    def of(self, store: ColumnStore, columns: np.ndarray, x: np.ndarray) -> SharedWork:
        if (key := (store, columns.tobytes())) not in self._works:
            self._works[key] = SharedWork(store, columns, x, self._has_gram(store))
        return self._works[key]
