"""Columns that the data cannot tell apart from those of a chosen model."""

from dataclasses import dataclass

import numpy as np

from pseudolik import linalg
from pseudolik.columns.store import ColumnStore
from pseudolik.scores.approximation import batches
from pseudolik.scores.candidates import Candidate
from pseudolik.solver.scaling import ScaledProblem


@dataclass(frozen=True)
class Alias:
    column: int
    partners: np.ndarray  # the model's columns that it is a combination of


def find_aliases(scaled: ScaledProblem, model: Candidate) -> list[list[Alias]]:
    """Return, by experiment, the columns inside or outside the model that it reproduces."""
    found: dict[tuple[ColumnStore, bytes], list[Alias]] = {}
    aliases = []
    for experiment, part in zip(scaled.experiments, model.refits, strict=True):
        store = experiment.columns
        kept = store.base_columns(part.columns)
        key = store.base, kept.tobytes() + b"," + part.aliased.tobytes()
        if key not in found:
            found[key] = _aliases(store.base, kept, store.base_columns(part.aliased))
        aliases.append(found[key])
    return aliases


def _aliases(columns: ColumnStore, kept: np.ndarray, dropped: np.ndarray) -> list[Alias]:
    x, n = columns.gather(kept), columns.n_rows
    root = linalg.invert_lower(linalg.damped_cholesky(columns.gram_of(kept, x)))
    inside = columns.explained(kept, x)
    near = np.einsum("ij,ij->i", inside, inside) > 0.999
    near[dropped], near[kept] = True, False
    aliases = []
    for part in batches(np.flatnonzero(near), n, columns):
        new = columns.gather(part)
        coef = new @ x.T @ root.T @ root
        left = np.mean((new - coef @ x) ** 2, axis=1)
        for column, own, rest in zip(part.tolist(), coef, left, strict=True):
            if rest <= linalg.ALIASED or column in dropped:
                # One that the model's columns do not give is taken up by the family's own level.
                aliases.append(Alias(column, kept[(np.abs(own) > 1e-6) & (rest < 1e-6)]))
    return aliases
