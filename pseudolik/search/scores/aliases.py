"""Columns that the data cannot tell apart from those of a chosen model."""

from dataclasses import dataclass

import numpy as np

from pseudolik.base import linalg
from pseudolik.columns.store import ColumnStore, batches
from pseudolik.search.scores.candidates import Candidate
from pseudolik.search.scores.shared_work import SharedWork, SharedWorks
from pseudolik.search.solver.scaling import ScaledProblem

_SUSPECT = 0.999  # a squared multiple correlation that single precision cannot tell from 1
_ROUNDING = 1e-6  # in a regression between standardised columns


@dataclass(frozen=True)
class Alias:
    column: int
    partners: np.ndarray  # the model's columns that it is a combination of


def find_aliases(scaled: ScaledProblem, model: Candidate, shared: SharedWorks) -> list[list[Alias]]:
    """Return, by experiment, the columns inside or outside the model that it reproduces."""
    known: dict[tuple[ColumnStore, bytes], list[Alias]] = {}
    aliases = []
    for experiment, refit in zip(scaled.experiments, model.refits, strict=True):
        store = experiment.columns
        kept, dropped = store.base_columns(refit.columns), store.base_columns(refit.aliased)
        if (key := (store.base, kept.tobytes() + b"," + dropped.tobytes())) not in known:
            x = store.base.gather(kept)
            known[key] = _aliases(shared.of(store.base, kept, x), x, dropped)
        aliases.append(known[key])
    return aliases


def _aliases(work: SharedWork, x: np.ndarray, dropped: np.ndarray) -> list[Alias]:
    """Regress on the model's `x` the columns that the refit `dropped`, or that it nearly gives."""
    store = work.store
    root = linalg.inverse_root(work.gram)
    projections = work.projections(x)
    suspect = linalg.row_dots(projections, projections) > _SUSPECT
    suspect[dropped], suspect[work.columns] = True, False
    aliases = []
    for batch in batches(np.flatnonzero(suspect), store.n_rows, store):
        new = store.gather(batch)
        regression = new @ x.T @ root.T @ root
        unexplained = np.mean((new - regression @ x) ** 2, axis=1)
        for column, coef, rest in zip(batch.tolist(), regression, unexplained, strict=True):
            if rest <= linalg.ALIASED or column in dropped:
                # One that the model's columns do not give is taken up by the family's baseline.
                partners = (np.abs(coef) > _ROUNDING) & (rest < _ROUNDING)
                aliases.append(Alias(column, work.columns[partners]))
    return aliases
