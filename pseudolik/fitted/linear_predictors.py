"""The linear predictors of the training rows or of new ones, and what follows from them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pseudolik.data.frames import Frame
from pseudolik.fitted.record import ExperimentRecord, FitRecord
from pseudolik.messages import InputError, in_experiment, once, plural
from pseudolik.notes import Notes


@dataclass(frozen=True)
class Linear:
    """One experiment's linear predictor on some rows."""

    experiment: ExperimentRecord
    x: np.ndarray
    eta: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        return self.experiment.family.mean(self.eta)

    def residuals(self, kind: str) -> np.ndarray:
        """Return the training rows' "response", "pearson" or "deviance" residuals."""
        response = self.experiment.rows.response
        if kind == "response":
            return response.y - self.mean
        if kind == "pearson":
            return response.likelihood.pearson(self.eta)
        return response.likelihood.deviance_residuals(self.eta)


@dataclass(frozen=True)
class Linears:
    """The linear predictors asked for, and how to label what is computed from them."""

    record: FitRecord
    parts: list[Linear]
    frame: Frame | None  # None for the training rows
    single: bool

    def check_means(self) -> "Linears":
        notes = Notes()
        for part in self.parts:
            note_impossible(part.experiment, part.mean[np.isfinite(part.eta)], notes)
        notes.raise_warnings()
        return self

    def collect(self, compute: Callable[[Linear], np.ndarray]) -> pd.DataFrame | pd.Series:
        """Return a Series for one named experiment, or else a column for each."""
        values, names = [compute(p) for p in self.parts], [p.experiment.name for p in self.parts]
        if self.frame is not None:
            table = pd.DataFrame(np.column_stack(values), self.frame.index, names)
        else:
            owned = [part.experiment.rows.rows for part in self.parts]
            rows = np.unique(np.concatenate(owned))
            grid = np.full((len(rows), len(names)), np.nan)
            for k, own in enumerate(owned):
                grid[np.searchsorted(rows, own), k] = values[k]
            assert self.record.row_labels is not None
            table = pd.DataFrame(grid, self.record.row_labels[rows], names)
        return table.iloc[:, 0] if self.single else table


def note_impossible(one: ExperimentRecord, mean: np.ndarray, notes: Notes) -> None:
    """Warn of complete rows' means that are outside the family's range, or are no number."""
    if count := int(np.sum(one.family.impossible(mean) | np.isnan(mean))):
        notes.about(one.name).warn(
            f"the {one.family.link_name} link puts {plural(count, 'predicted mean')} outside the "
            f"range of the {one.family.name} family. Use a link that cannot, such as log or logit."
        )


def linear_predictors(
    record: FitRecord,
    data: Any = None,
    experiment: Any = None,
    offset: Any = None,
    exposure: Any = None,
) -> Linears:
    chosen = record.experiments if experiment is None else (record.experiment(experiment),)
    if data is None and (offset is not None or exposure is not None):
        raise InputError("offset= and exposure= describe new rows, so pass data= with them.")
    frame = (
        None if data is None else Frame(data.to_frame().T if isinstance(data, pd.Series) else data)
    )
    options = {"offset": offset, "exposure": exposure}
    for option, value in options.items():
        if value is not None and not any(getattr(one.recipe.offsets, option) for one in chosen):
            raise InputError(f"No experiment asked for was fitted with {option}=. Leave it out.")
    parts, said = [], set[str]()
    for one in chosen:
        if frame is None:
            x, total = one.rows.x, one.rows.response.offset
        else:
            own = {k: v if getattr(one.recipe.offsets, k) else None for k, v in options.items()}
            with in_experiment(one.name), once(said):
                x, total = one.recipe.encode(frame, **own)
        parts.append(Linear(one, x, total + one.params @ x))
    return Linears(record, parts, frame, experiment is not None)
