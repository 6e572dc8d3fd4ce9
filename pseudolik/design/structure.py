"""What a formula's terms need of each other: lower-order terms, and the constant."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from pseudolik import linalg
from pseudolik.columns.owned import OwnedColumns
from pseudolik.columns.stacked import arranged
from pseudolik.columns.store import UNPENALIZED
from pseudolik.design.layout import Layout
from pseudolik.problem import Matrix


def margins(layout: Layout) -> tuple[tuple[np.ndarray, np.ndarray], ...]:
    """Return the columns of each interaction and of its lower-order terms, where it has any."""
    products = [term for term in layout.codes if len(term) > 1]
    if not products:
        return ()
    starts = np.searchsorted(layout.term_of, np.arange(len(layout.terms) + 1))
    columns = {frozenset(t): np.arange(*starts[n : n + 2]) for n, t in enumerate(layout.terms)}
    pairs = []
    for term in products:
        factors = frozenset(term)
        if 2 ** len(term) < len(columns):
            orders = range(1, len(term))
            lower = [frozenset(subset) for order in orders for subset in combinations(term, order)]
        else:
            lower = [other for other in columns if other < factors]
        if present := [columns[other] for other in lower if other in columns]:
            pairs.append((columns[factors], np.concatenate(present)))
    return tuple(pairs)


def parents(matrices: list[Matrix]) -> dict[int, frozenset[int]]:
    """Return the penalised predictors that each predictor, or the null model, needs."""
    needs: dict[int, frozenset[int]] = {}
    for matrix in matrices:
        for columns, lower in matrix.margins:
            child = int(matrix.predictor[columns[0]])
            needed = set(matrix.predictor[lower].tolist()) - {child, UNPENALIZED}
            needs[child] = needs.get(child, frozenset()) | needed
    return needs


def spanning_predictors(layout: Layout, matrix: Matrix) -> tuple[int, ...]:
    """Return the penalised predictors on which a formula without an intercept relies for one.

    In `0 + a + b`, a has a column for every level. That is a way of writing the model, and no
    reason to select a.
    """
    if matrix.centred or linalg.spans_constant(matrix.dense(matrix.columns_of(()))):
        return ()
    spanning = []
    for position, term in enumerate(layout.terms):
        if term in layout.codes and len(layout.codes[term].labels) > 1:
            columns = np.flatnonzero(layout.term_of == position)
            if linalg.spans_constant(matrix.dense(columns)):
                spanning.append(int(matrix.predictor[columns[0]]))
    return tuple(spanning)


def with_constant(layout: Layout, matrix: Matrix) -> tuple[Layout, Matrix]:
    """Return both with an intercept in front."""
    labels, term_of = ["Intercept", *layout.labels], np.append(-1, layout.term_of)
    layout = replace(layout, intercept=True, labels=labels, term_of=term_of)
    ones = OwnedColumns(np.ones((1, matrix.values.shape[1])))
    values = arranged([ones, matrix.values], np.arange(len(labels)))
    matrix = replace(matrix, values=values, predictor=np.append(UNPENALIZED, matrix.predictor))
    gaps = matrix.gaps and matrix.gaps.shifted()
    return layout, replace(matrix, intercept=True, margins=margins(layout), gaps=gaps)
