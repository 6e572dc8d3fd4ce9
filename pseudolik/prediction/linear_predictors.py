"""The linear predictors of the training rows or of new ones, and what follows from them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pseudolik.data.frames import Frame
from pseudolik.likelihoods.family import Response
from pseudolik.messages import in_experiment, warn
from pseudolik.notes import Notes
from pseudolik.record.rules import PredictionRule


@dataclass(frozen=True)
class LinearPredictor:
    """One experiment's linear predictor on some rows."""

    rule: PredictionRule
    x: np.ndarray
    offset: np.ndarray
    eta: np.ndarray
    rows: np.ndarray  # positions in the output
    column: str  # of the output
    source: Response | Frame  # the training rows, or the new ones

    @property
    def mean(self) -> np.ndarray:
        return self.rule.family.mean(self.eta)

    @property
    def by_class(self) -> np.ndarray:
        """eta, with a row for each class if there are several."""
        return (
            self.eta.reshape(self.rule.family.n_linear_predictors, -1)
            if self.rule.family.classes
            else self.eta
        )

    @property
    def complete(self) -> np.ndarray:
        return ~np.isnan(self.eta[: len(self.rows)])

    def eta_on(self, rows: np.ndarray) -> np.ndarray:
        return self.by_class[..., rows].ravel()

    def survival(self, times: np.ndarray) -> np.ndarray:
        """Return the (times, rows) chances of no event by then."""
        survival = self.rule.family.survival
        assert survival is not None
        with in_experiment(self.rule.name):
            if isinstance(self.source, Response):
                strata = survival.strata_of(self.source)
            else:
                strata = self.rule.recipe.strata(self.source, survival)
            found = survival.curves(self.eta, strata, times)
        if np.isnan(found[:, self.complete & (strata >= 0)]).any():
            warn(
                f"Experiment {self.rule.name!r}: survival is NaN beyond the longest follow-up of a "
                "row's stratum, and at a new site, which has no baseline hazard."
            )
        return found

    def residuals(self, kind: str) -> np.ndarray:
        """Return the training rows' "response", "pearson" or "deviance" residuals."""
        assert isinstance(self.source, Response)
        if kind == "response":
            return self.source.likelihood.response_residuals(self.eta)
        if kind == "pearson":
            return self.source.likelihood.pearson(self.eta)
        return self.source.likelihood.deviance_residuals(self.eta)


@dataclass(frozen=True)
class LinearPredictors:
    """The linear predictors asked for, and how to label what is computed from them."""

    parts: list[LinearPredictor]
    index: pd.Index
    columns: list[str]
    single: bool

    def check_means(self) -> "LinearPredictors":
        notes = Notes()
        for part in self.parts:
            if not part.rule.family.outcomes:
                note_impossible(part.rule, part.mean[np.isfinite(part.eta)], notes)
            elif np.isnan(part.mean[:, part.complete]).any():
                notes.about(part.rule.name).warn("no_thresholds")
        notes.raise_warnings()
        return self

    def collect(
        self,
        compute: Callable[[LinearPredictor], np.ndarray],
        keys: Callable[[LinearPredictor], Sequence[Any]] = lambda part: part.rule.family.outcomes,
    ) -> pd.DataFrame | pd.Series:
        """Return a Series for a `single` column, or else a frame.

        Where `compute` gives several values a row, each has a column named by its key.
        """
        cells: dict[str, dict[Any, np.ndarray]] = {column: {} for column in self.columns}
        for part in self.parts:
            values, own = compute(part), cells[part.column]
            for key, row in (
                zip(keys(part), values, strict=True) if values.ndim == 2 else [(None, values)]
            ):
                if key not in own:
                    own[key] = np.full(len(self.index), np.nan)
                own[key][part.rows] = row
        blank, found = {None: np.full(len(self.index), np.nan)}, {}
        for column, own in cells.items():
            for key, row in (own or blank).items():
                found[column if key is None else key if self.single else f"{column}[{key}]"] = row
        table = pd.DataFrame(np.array(list(found.values())).T, self.index, list(found))
        plain = self.single and None in (cells[self.columns[0]] or blank)
        return table.iloc[:, 0] if plain else table


def note_impossible(one: PredictionRule, mean: np.ndarray, notes: Notes) -> None:
    """Warn of complete rows' means that are outside the family's range, or are no number."""
    if count := int(np.sum(one.family.impossible(mean) | np.isnan(mean))):
        notes.about(one.name).warn(
            "impossible_means", link=one.family.link_name, count=count, family=one.family.name
        )
