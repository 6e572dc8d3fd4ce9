"""The kinship of a model's subjects, and the polygenic part of a prediction.

That part is K a, for weights a on the subjects of the fit. A user's matrix gives it for each of
its own subjects. Where K is ZZ' / p for standardised predictors, any new row z has z'(Z'a / p).
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pseudolik.base.linalg import chunks_of, row_dots
from pseudolik.base.messages import InputError, Unavailable, listing, plural, show, warn
from pseudolik.columns.interface import Columns, StandardizedColumns
from pseudolik.inputs.data.frames import Frame
from pseudolik.inputs.data.kinship import as_keys, may_be_reset, read_markers

_WITHOUT = "predict(which='fixed') leaves that part out."


@dataclass(frozen=True)
class SubjectEffects:
    """The polygenic part of each subject in the user's matrix."""

    column: str | None  # that has the ids, or None for the index
    ids: pd.Index | None  # as text; None once the data are removed, like the `values`
    values: np.ndarray | None

    def on(self, frame: Frame) -> np.ndarray:
        """Return that of each row, or 0 with a warning where the matrix lacks its subject."""
        if self.ids is None or self.values is None:
            raise Unavailable(
                "These results were stripped with remove_data, and hold no subject's polygenic "
                f"effect. {_WITHOUT}"
            )
        labels: Any = frame.index
        if self.column is not None:
            if self.column not in frame and self.column not in frame.index.names:
                raise InputError(
                    f"there is no column {show(self.column)}, which finds a row's subject in the "
                    f"kinship. Add it. {_WITHOUT}"
                )
            labels = frame.labels(self.column, "subject")
        elif may_be_reset(frame, self.ids):
            warn(
                f"These rows are numbered from 0, and are taken as the first {len(frame):,} of the "
                f"kinship's {len(self.ids):,} subjects. If they are others, label them as it does."
            )
        keys = as_keys(labels)
        places = self.ids.get_indexer(keys)
        if len(absent := keys[places < 0].unique()):
            warn(
                f"The kinship lacks {plural(len(absent), 'subject')} ({listing(list(absent), 3)}), "
                "so those predictions have no polygenic part. Fit with a matrix that has them."
            )
        return np.append(self.values, 0.0)[places]

    def without_subjects(self) -> "SubjectEffects":
        return replace(self, ids=None, values=None)


@dataclass(frozen=True)
class MarkerEffects:
    """The polygenic part as a slope for each predictor, about its mean."""

    names: list[str]
    center: np.ndarray
    slopes: np.ndarray

    def on(self, frame: Frame) -> np.ndarray:
        """Return that of each row. A gap counts as its column's mean, as it did in the kinship."""
        for name in (name for name in self.names if name not in frame):
            raise InputError(
                f"there is no column {show(name)}. With kinship='predictors' a prediction needs "
                f"all of them, also those that were not selected. {_WITHOUT}"
            )
        values = read_markers(frame, self.names, np.arange(len(frame)))
        total = np.zeros(len(frame))
        for columns in _batches(values):
            centred = values.dense(columns) - self.center[columns, None]
            total += self.slopes[columns] @ np.nan_to_num(centred, copy=False)
        return total

    def without_subjects(self) -> "MarkerEffects":
        return self


@dataclass(frozen=True)
class Polygenic:
    """The polygenic part of one experiment's predictions."""

    effects: SubjectEffects | MarkerEffects
    of_training: np.ndarray | None  # (rows,); None once the data are removed

    def without_subjects(self) -> "Polygenic":
        return Polygenic(self.effects.without_subjects(), None)


@dataclass(frozen=True)
class GivenMatrix:
    """A user's kinships, as (all its subjects, the model's subjects)."""

    column: str | None
    ids: pd.Index
    values: np.ndarray

    def effects(self, weights: np.ndarray) -> SubjectEffects:
        return SubjectEffects(self.column, self.ids, self.values @ weights)


@dataclass(frozen=True)
class Markers:
    """The (predictors, subjects) `values` that make the kinship, with their gaps filled."""

    names: list[str]
    values: Columns

    def _standardized(self) -> tuple[StandardizedColumns, int]:
        """Return Z', and the number p of the predictors that vary."""
        standard = self.values.standardized(np.ones(len(self.names), dtype=bool))
        return standard, max(int(np.count_nonzero(standard.inverse_sd)), 1)

    def matrix(self) -> np.ndarray:
        (standard, count), n_subjects = self._standardized(), self.values.shape[1]
        total = np.zeros((n_subjects, n_subjects))
        for columns in _batches(self.values):
            standard.gather(columns, z := np.empty((len(columns), n_subjects)))
            total += z.T @ z
        return total / count

    def effects(self, weights: np.ndarray) -> MarkerEffects:
        standard, count = self._standardized()
        (sums,) = standard.sums(weights[None], weights[None][:0]).of_values
        return MarkerEffects(self.names, standard.center, sums * standard.inverse_sd / count)


def _batches(values: Columns) -> list[np.ndarray]:
    numbers = np.arange(values.shape[0])
    return [numbers[batch] for batch in chunks_of(values.shape[1], len(numbers), least=1024)]


@dataclass(frozen=True, eq=False)
class Kinship:
    """K = L L' for the model's subjects, of which a problem has those numbered `subjects`."""

    full_root: np.ndarray  # (the model's subjects, rank) L, whose columns are orthogonal
    subjects: np.ndarray
    source: GivenMatrix | Markers

    @property
    def n_markers(self) -> int | None:
        return len(self.source.names) if isinstance(self.source, Markers) else None

    def take(self, subjects: np.ndarray) -> "Kinship":
        return replace(self, subjects=self.subjects[subjects])

    def root(self, subjects: np.ndarray | slice = slice(None)) -> np.ndarray:
        return self.full_root[self.subjects[subjects]]

    def polygenic(self, loadings: np.ndarray, subjects: np.ndarray) -> Polygenic:
        """Return the part that is L `loadings` for the model's subjects, in a fit to `subjects`.

        Its weights are taken within the span of L. Outside it the user's matrix is only rounding,
        which a high heritability would magnify.
        """
        eigenvalues = row_dots(self.full_root.T, self.full_root.T)
        effects = self.source.effects(self.full_root @ (loadings / eigenvalues))
        return Polygenic(effects, (self.full_root @ loadings)[self.subjects[subjects]])
