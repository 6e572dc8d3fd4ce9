"""The linear predictors of the training rows or of new ones, and what follows from them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pseudolik.data.frames import Frame
from pseudolik.fitted.rules import Rule
from pseudolik.likelihoods.base import Response
from pseudolik.messages import plural
from pseudolik.notes import Notes


@dataclass(frozen=True)
class Linear:
    """One experiment's linear predictor on some rows."""

    rule: Rule
    x: np.ndarray
    offset: np.ndarray
    eta: np.ndarray
    rows: np.ndarray  # positions in the output
    column: str  # of the output
    source: Response | Frame  # the training rows, or the new ones

    @property
    def mean(self) -> np.ndarray:
        return self.rule.family.mean(self.eta)

    def residuals(self, kind: str) -> np.ndarray:
        """Return the training rows' "response", "pearson" or "deviance" residuals."""
        assert isinstance(self.source, Response)
        if kind == "response":
            return self.source.y - self.mean
        if kind == "pearson":
            return self.source.likelihood.pearson(self.eta)
        return self.source.likelihood.deviance_residuals(self.eta)


@dataclass(frozen=True)
class Linears:
    """The linear predictors asked for, and how to label what is computed from them."""

    parts: list[Linear]
    index: pd.Index
    columns: list[str]
    single: bool

    def check_means(self) -> "Linears":
        notes = Notes()
        for part in self.parts:
            note_impossible(part.rule, part.mean[np.isfinite(part.eta)], notes)
        notes.raise_warnings()
        return self

    def collect(self, compute: Callable[[Linear], np.ndarray]) -> pd.DataFrame | pd.Series:
        """Return a Series for a `single` column, or else a frame."""
        grid = np.full((len(self.index), len(self.columns)), np.nan)
        for part in self.parts:
            grid[part.rows, self.columns.index(part.column)] = compute(part)
        table = pd.DataFrame(grid, self.index, self.columns)
        return table.iloc[:, 0] if self.single else table


def note_impossible(one: Rule, mean: np.ndarray, notes: Notes) -> None:
    """Warn of complete rows' means that are outside the family's range, or are no number."""
    if count := int(np.sum(one.family.impossible(mean) | np.isnan(mean))):
        notes.about(one.name).warn(
            f"the {one.family.link_name} link puts {plural(count, 'predicted mean')} outside the "
            f"range of the {one.family.name} family. Use a link that cannot, such as log or logit."
        )
