"""Filling the gaps in predictors with their mean or commonest level."""

from dataclasses import dataclass, replace

import numpy as np

from pseudolik.formula.contrasts import Blocks, products


def filled(array: np.ndarray, known: np.ndarray | slice = slice(None)) -> np.ndarray:
    """Fill (columns, rows) numbers where they are NaN, or level codes where they are -1."""
    gaps = gaps_in(array)
    if not gaps.any():
        return array
    if array.dtype.kind == "f":
        count = np.maximum(np.sum(~np.isnan(array[:, known]), axis=1, keepdims=True), 1)
        return np.where(
            np.isnan(array), np.nansum(array[:, known], axis=1, keepdims=True) / count, array
        )
    seen = array[known][~gaps[known]]
    counts = np.bincount(seen, minlength=1)
    # Of levels that tie, the one met first does not depend on their names.
    commonest = seen[np.argmax(counts[seen] == counts.max())] if len(seen) else 0
    return np.where(gaps, commonest, array)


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

    plain: np.ndarray  # those of its columns that have gaps
    missing: np.ndarray  # (plain, rows)
    terms: tuple[GappyTerm, ...]

    def refill(
        self, whole: np.ndarray, values: np.ndarray, rows: np.ndarray, known: np.ndarray
    ) -> None:
        for column, missing in zip(self.plain, self.missing, strict=True):
            seen = whole[column, known[~missing[known]]]
            if not len(seen):  # nothing is known of it, so it is constant
                values[column] = 0.0
            else:
                values[column, missing[rows]] = seen[0] if np.ptp(seen) == 0 else seen.mean()
        for term in self.terms:
            arrays = [filled(array, known)[..., rows] for array in term.arrays]
            values[term.columns] = products(term.blocks, arrays)

    def take(self, rows: np.ndarray) -> "MatrixGaps":
        terms = tuple(
            replace(t, arrays=[array[..., rows] for array in t.arrays]) for t in self.terms
        )
        return MatrixGaps(self.plain, self.missing[:, rows], terms)

    def shifted(self, by: int = 1) -> "MatrixGaps":
        terms = tuple(replace(term, columns=term.columns + by) for term in self.terms)
        return MatrixGaps(self.plain + by, self.missing, terms)

    def rows_lacking(self, columns: np.ndarray) -> np.ndarray:
        lacking = np.asarray(self.missing[np.isin(self.plain, columns)].any(axis=0))
        for term in self.terms:
            if np.isin(term.columns[0], columns):
                lacking |= np.any([gaps_in(array) for array in term.arrays], axis=0)
        return lacking
