"""Coefficients of factors and bases, in terms by which experiments can be compared."""

from collections.abc import Hashable
from functools import reduce
from itertools import product

import numpy as np
from scipy.linalg import block_diag

from pseudolik.columns.store import UNPENALIZED
from pseudolik.design.layout import Layout
from pseudolik.formula.contrasts import TermCode
from pseudolik.problem import EffectBasis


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
