"""Interactions that enter only with their lower-order terms."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse

from pseudolik.base import linalg
from pseudolik.columns.stacked import replaced
from pseudolik.columns.store import UNPENALIZED
from pseudolik.design.problem import Matrix, Problem

_COLLINEAR = 1e-7  # a singular value of the margins, relative to the largest


class Hierarchy:
    """Which predictors need which. With no `parents`, every set is a model."""

    def __init__(self, parents: Mapping[int, frozenset[int]]) -> None:
        self._parents = parents
        # An unpenalised interaction puts these in every model; the search does not see them.
        self.forced = self._reach([UNPENALIZED]) - {UNPENALIZED}

    def _reach(self, start: Iterable[int]) -> set[int]:
        """Return `start` and all that it needs, directly or not."""
        reached, waiting = set(start), list(start)
        while waiting and self._parents:
            new = self._parents.get(waiting.pop(), frozenset()) - reached
            reached |= new
            waiting += new
        return reached

    def closure(self, selected: Iterable[int]) -> tuple[int, ...]:
        """Return the smallest model that has `selected` and their lower-order terms."""
        if not self._parents:
            return tuple(sorted(set(selected)))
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
        """Return a model of the search as the user sees it, with the `forced` predictors."""
        return tuple(sorted(self.forced.union(selected)))


def for_search(problem: Problem, hierarchy: Hierarchy, clear: bool) -> Problem:
    """Unpenalise the forced predictors and, if `clear`, clear interactions of their margins.

    A hierarchical model spans the same either way. But cleared columns do not depend on a
    predictor's origin or a factor's reference level, so neither do the path and the search.
    """
    changed = {}
    for matrix, counts in {
        data.matrix: data.response.counts for data in problem.experiments
    }.items():
        forced = np.isin(matrix.predictor, list(hierarchy.forced))
        freed = replace(matrix, predictor=np.where(forced, UNPENALIZED, matrix.predictor))
        changed[matrix] = _cleared(freed, counts) if clear and matrix.margins else freed
    return problem.with_matrices([changed[experiment.matrix] for experiment in problem.experiments])


def _cleared(matrix: Matrix, counts: np.ndarray | None) -> Matrix:
    """Replace each interaction's columns by their residuals on its lower-order terms.

    With Z = X - M B for the margins M, a coefficient c on Z is c on X and -B c on M. The result's
    `to_formula_columns` is that map. Margins that are collinear count once. Rows weigh by their
    `counts`.
    """
    size = len(matrix.predictor)
    interactions = np.concatenate([columns for columns, _ in matrix.margins])
    values = np.empty((len(interactions), matrix.values.shape[1]))
    root = 1.0 if counts is None else np.sqrt(counts)
    to_formula = sparse.eye(size, format="lil")
    places = linalg.slices([len(columns) for columns, _ in matrix.margins])
    for place, (columns, lower) in zip(places, matrix.margins, strict=True):
        stacked = matrix.dense(np.concatenate([columns, lower]))
        center = np.average(stacked, 1, counts) if matrix.centred else np.zeros(len(stacked))
        product, margins = np.split((stacked - center[:, None]) * root, [len(columns)])
        length = np.linalg.norm(margins, axis=1)
        length[length == 0] = np.inf
        regression = (
            np.linalg.lstsq(margins.T / length, product.T, rcond=_COLLINEAR)[0] / length[:, None]
        )
        residual = product - regression.T @ margins
        residual[np.sum(residual**2, axis=1) <= linalg.ALIASED * np.sum(product**2, axis=1)] = 0.0
        values[place] = residual / root
        to_formula[np.ix_(lower, columns)] = -regression
        if matrix.intercept:
            to_formula[0, columns] = center[len(columns) :] @ regression - center[: len(columns)]
    cleared = replaced(matrix.values, interactions, values)
    return replace(matrix, values=cleared, to_formula_columns=to_formula.tocsr())
