"""Filling the gaps in predictors with their mean or commonest level."""

from dataclasses import dataclass, replace

import numpy as np

from pseudolik.columns.interface import Columns
from pseudolik.columns.stacked import with_means
from pseudolik.design.layout import Layout
from pseudolik.inputs.formula.contrasts import Blocks, products
from pseudolik.inputs.formula.factors import Factor


def filled(array: np.ndarray, known: np.ndarray | slice = slice(None)) -> np.ndarray:
    """Fill (columns, rows) numbers where they are NaN, or level codes where they are -1.

    The fill is the mean or the commonest level of the rows `known`. Levels that tie fill in equal
    parts, so that neither their names nor the rows' order matters; the result then has the (levels,
    rows) shares.
    """
    gaps = gaps_in(array)
    if not gaps.any():
        return array
    if array.dtype.kind == "f":
        count = np.maximum(np.sum(~np.isnan(array[:, known]), axis=1, keepdims=True), 1)
        means = np.nansum(array[:, known], axis=1, keepdims=True) / count
        return np.where(np.isnan(array), means, array)
    counts = np.bincount(array[known][~gaps[known]], minlength=max(array.max() + 1, 1))
    commonest = counts == counts.max()
    if commonest.sum() == 1:
        return np.where(gaps, commonest.argmax(), array)
    shares = (commonest / commonest.sum())[:, None]
    return np.where(gaps, shares, np.arange(len(counts))[:, None] == array)


def gaps_in(array: np.ndarray) -> np.ndarray:
    return np.isnan(array).any(axis=0) if array.dtype.kind == "f" else array < 0


@dataclass(frozen=True)
class GappyTerm:
    """A coded term. Its factors are filled, and not its columns, so that products stay products."""

    columns: np.ndarray
    blocks: Blocks
    arrays: list[np.ndarray]  # by factor, with their gaps


@dataclass(frozen=True)
class MatrixGaps:
    """The `Gaps` of a matrix."""

    terms: tuple[GappyTerm, ...]

    def refilled(self, rows: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = [
            products(term.blocks, [filled(array, known)[..., rows] for array in term.arrays])
            for term in self.terms
        ]
        return np.concatenate([term.columns for term in self.terms]), np.vstack(values)

    def take(self, rows: np.ndarray) -> "MatrixGaps":
        terms = (replace(t, arrays=[array[..., rows] for array in t.arrays]) for t in self.terms)
        return MatrixGaps(tuple(terms))

    def shifted(self, by: int = 1) -> "MatrixGaps":
        return MatrixGaps(tuple(replace(term, columns=term.columns + by) for term in self.terms))

    def masks(self, columns: np.ndarray) -> list[np.ndarray]:
        terms = [term for term in self.terms if np.isin(term.columns[0], columns)]
        return [gaps_in(array) for term in terms for array in term.arrays]


def fill_gaps(
    values: Columns, layout: Layout, arrays: dict[Factor, np.ndarray]
) -> tuple[Columns, MatrixGaps | None, int]:
    """Fill the plain columns, record where the coded terms had gaps, and count the cells."""
    terms = []
    coded = set()
    for position, term in enumerate(layout.terms if layout.codes else ()):
        if term in layout.codes and any(gaps_in(arrays[factor]).any() for factor in term):
            columns = np.flatnonzero(layout.term_of == position)
            terms.append(GappyTerm(columns, layout.codes[term].blocks, [arrays[f] for f in term]))
            coded |= set(term)
    counts = values.ranges().n_gaps
    coded -= {layout.terms[position][0] for position in layout.term_of[counts > 0]}
    count = int(counts.sum()) + sum(int(gaps_in(arrays[factor]).sum()) for factor in coded)
    return with_means(values, counts > 0), MatrixGaps(tuple(terms)) if terms else None, count
