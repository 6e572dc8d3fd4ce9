"""Interactions that enter only with their lower-order terms."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse

from pseudolik import linalg
from pseudolik.columns.stacked import replaced
from pseudolik.problem import UNPENALIZED, Matrix, Problem


class Hierarchy:
    """Which predictors need which. With no `parents`, every set is a model."""

    def __init__(self, parents: Mapping[int, frozenset[int]]) -> None:
        self._parents = parents
        # An unpenalised interaction puts these in every model; the search does not see them.
        self.forced = self._reach([UNPENALIZED]) - {UNPENALIZED}

    def _reach(self, start: Iterable[int]) -> set[int]:
        found, waiting = set(start), list(start)
        while waiting and self._parents:
            new = self._parents.get(waiting.pop(), frozenset()) - found
            found |= new
            waiting += new
        return found

    def closure(self, selected: Iterable[int]) -> tuple[int, ...]:
        """Return the least model that has `selected`."""
        return tuple(sorted(self._reach(list(selected)) - self.forced))

    def without(self, selected: Iterable[int], predictor: int) -> tuple[int, ...]:
        """Return the model less `predictor` and all that need it."""
        if not self._parents:
            return tuple(j for j in selected if j != predictor)
        return tuple(j for j in selected if predictor not in self._reach([j]))

    def needs(self, selected: Iterable[int], predictor: int) -> bool:
        """Say whether another of the model's predictors needs `predictor`."""
        return predictor in self._reach([j for j in selected if j != predictor])

    def with_forced(self, selected: Iterable[int]) -> tuple[int, ...]:
        """Return a model of the search as the user sees it."""
        return tuple(sorted(self.forced.union(selected)))


def for_search(problem: Problem, hierarchy: Hierarchy, clear: bool) -> Problem:
    """Unpenalise the forced predictors and, if `clear`, clear interactions of their margins.

    A hierarchical model spans the same either way. But cleared columns do not depend on a
    predictor's origin or a factor's reference level, so neither do the path and the search.
    """
    changed = {}
    for matrix in dict.fromkeys(experiment.matrix for experiment in problem.experiments):
        forced = np.isin(matrix.predictor, list(hierarchy.forced))
        own = replace(matrix, predictor=np.where(forced, UNPENALIZED, matrix.predictor))
        changed[matrix] = _cleared(own) if clear and matrix.margins else own
    return problem.with_matrices([changed[experiment.matrix] for experiment in problem.experiments])


def _cleared(matrix: Matrix) -> Matrix:
    size = len(matrix.predictor)
    every = np.concatenate([columns for columns, _ in matrix.margins])
    values, lift = np.empty((len(every), matrix.values.shape[1])), sparse.eye(size, format="lil")
    places = linalg.slices([len(columns) for columns, _ in matrix.margins])
    for place, (columns, lower) in zip(places, matrix.margins, strict=True):
        both = matrix.dense(np.concatenate([columns, lower]))
        center = both.mean(axis=1) if matrix.centred else np.zeros(len(both))
        own, margins = np.split(both - center[:, None], [len(columns)])
        length = np.linalg.norm(margins, axis=1)
        length[length == 0] = np.inf
        coef = np.linalg.lstsq(margins.T / length, own.T, rcond=1e-7)[0] / length[:, None]
        rest = own - coef.T @ margins
        rest[np.sum(rest**2, axis=1) <= linalg.ALIASED * np.sum(own**2, axis=1)] = 0.0
        values[place] = rest
        lift[np.ix_(lower, columns)] = -coef
        if matrix.intercept:
            lift[0, columns] = center[len(columns) :] @ coef - center[: len(columns)]
    return replace(
        matrix, values=replaced(matrix.values, every, values), to_formula_columns=lift.tocsr()
    )
