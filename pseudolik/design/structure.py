"""What terms need of each other, and how their coefficients compare across experiments."""

from collections.abc import Hashable
from dataclasses import replace
from functools import reduce
from itertools import combinations, product

import numpy as np
from scipy.linalg import block_diag

from pseudolik.base import linalg
from pseudolik.columns.owned import OwnedColumns
from pseudolik.columns.stacked import arranged
from pseudolik.columns.store import UNPENALIZED
from pseudolik.design.layout import Layout
from pseudolik.design.problem import EffectBasis, Matrix
from pseudolik.inputs.formula.contrasts import TermCode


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


def effect_bases(layout: Layout, predictor: np.ndarray) -> dict[int, EffectBasis]:
    """Describe each predictor that has a factor or several columns; `predictor` is by column."""
    starts = np.searchsorted(layout.term_of, np.arange(len(layout.terms)))
    owner = predictor[starts]
    special = set(np.flatnonzero(np.bincount(predictor[predictor != UNPENALIZED]) > 1).tolist())
    for position, term in enumerate(layout.terms if layout.codes else ()):
        if term in layout.codes and any(code.levels for code in layout.codes[term].factors):
            special.add(int(owner[position]))
    members: dict[int, list[TermCode]] = {j: [] for j in special - {UNPENALIZED}}
    for position in np.flatnonzero(np.isin(owner, list(members))).tolist():
        members[owner[position]].append(layout.code(position))
    return {j: _effect_basis(terms) for j, terms in members.items()}


def _effect_basis(terms: list[TermCode]) -> EffectBasis:
    """A product's basis is the Kronecker product of its factors', and blocks stand side by side."""
    keys: list[Hashable] = []
    blocks = []
    for term in terms:
        # A lone term is matched whatever its name, as when TP53 joins its RNA and its protein.
        name = term.name if len(terms) > 1 else ""
        for block in term.blocks:
            parts = [_factor_basis(term, *factor) for factor in reversed(block)]
            keys += [(name, *key) for key in product(*(factor_keys for factor_keys, _ in parts))]
            blocks.append(reduce(np.kron, [matrix for _, matrix in parts]))
    return EffectBasis(tuple(keys), block_diag(*blocks))


def _factor_basis(
    term: TermCode, position: int, contrast: np.ndarray | None
) -> tuple[list[Hashable], np.ndarray]:
    """Return a factor's keys, and the (columns, keys) coefficients of a unit effect of each."""
    code = term.factors[position]
    if contrast is None or code.levels is None:
        return list(range(code.width)), np.eye(code.width)
    keys: list[Hashable] = [str(level) for level in code.levels]
    if contrast.shape[1] < code.width:  # the levels' common part belongs to a lower-order term
        contrast = contrast - contrast.mean(axis=0)
        if keys == ["False", "True"]:  # the effect of True is that of a column of 0 and 1
            return [0], np.linalg.pinv(contrast)[:, 1:]
    return keys, np.linalg.pinv(contrast)
