"""The Hessians of the path's Newton steps, which are costly and so are renewed only at need."""

import numpy as np

from pseudolik.base.linalg import SMALL
from pseudolik.columns.operators import Curvature
from pseudolik.search.solver.working import State, WorkingSet


class Hessians:
    """Fills the `gram` of a working set with X'WX, in the penalty's coordinates.

    W is the curvature at the last `refresh`, also for the columns that have joined since.
    """

    def __init__(self, working: WorkingSet) -> None:
        self._working = working
        self._experiments = working.scaled.experiments
        self._curvature = [
            e.likelihood.step_curvature(e.null.eta).scaled(e.factor) for e in self._experiments
        ]
        # What `stiffen` has added to each row's curvature. It fades.
        self._stiffening: dict[int, np.ndarray | float] = dict.fromkeys(working.curved, 0.0)
        self._n_slots_filled = dict.fromkeys(working.columns, 0)

    def extend(self) -> None:
        """Fill in the rows and columns of the slots that are new."""
        working = self._working
        for store, members in working.scaled.sharing.items():
            columns = working.columns[store]
            old, size = self._n_slots_filled[store], len(columns)
            self._n_slots_filled[store] = size
            unweighted = None
            for k in members:
                curvature = self._curvature[k]
                if self._experiments[k].gram_shortcut:
                    cross = curvature.diagonal[0] * store.gram[columns[old:, None], columns]
                else:
                    x = working.values(store)
                    new = x[old // store.equations.count :] if old else x
                    if len(members) > 1 and curvature.equal_weight is not None:
                        unweighted = new @ x.T if unweighted is None else unweighted
                        cross = curvature.equal_weight * unweighted
                    else:
                        cross = store.cross(curvature, new, x)
                half = working.transforms[k].transform_columns(cross).T
                block = self._experiments[k].transform.take(columns[old:]).transform_columns(half)
                working.gram[k, :size, old:size] = block
                working.gram[k, old:size, :size] = block.T

    def refresh(self) -> None:
        """Recompute the curved experiments' Hessians at the current coefficients."""
        for k, eta in self._working.state.eta.items():
            experiment = self._experiments[k]
            self._stiffening[k] = self._stiffening[k] / 4
            exact = experiment.likelihood.step_curvature(eta).scaled(experiment.factor)
            self._reweight(k, exact.with_diagonal(exact.diagonal + self._stiffening[k]))

    def stiffen(self, trial: State) -> None:
        """Raise the curvature of the rows that made the step to `trial` fail.

        Near separation those are a few rows of almost no weight. Shortening the whole step for
        their sake would stall the others.

        A row's curvature rises until it explains 1.5 times the fall of its score along the step,
        but gains no more than gives it alone four times the step's whole cost. Without a finite
        trial, all are tripled.
        """
        state = self._working.state
        for k in self._working.curved:
            curvature = self._curvature[k]
            added = tripling = 2 * curvature.diagonal
            if np.isfinite(trial.deviance[k]):
                move = trial.eta[k] - state.eta[k]
                modelled = curvature.times(move[None])[0]
                fall = self._experiments[k].factor * (state.row_score[k] - trial.row_score[k])
                cost = np.minimum((1.5 * fall - modelled) * move, 4 * (modelled @ move))
                added = np.maximum(cost, 0) / (move**2 + SMALL**2)
                added = np.where(np.isfinite(added), added, tripling)
            self._stiffening[k] = self._stiffening[k] + added
            self._reweight(k, curvature.with_diagonal(curvature.diagonal + added))

    def _reweight(self, k: int, curvature: Curvature) -> None:
        working = self._working
        store, transform = self._experiments[k].columns, working.transforms[k]
        x = working.values(store)
        self._curvature[k] = curvature
        half = transform.transform_columns(store.cross(curvature, x, x))
        working.gram[k, : len(half), : len(half)] = transform.transform_columns(half.T)
