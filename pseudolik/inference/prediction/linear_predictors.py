"""The linear predictors of the training rows or of new ones, and what follows from them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pseudolik.base.equations import Equations
from pseudolik.base.messages import in_experiment, warn
from pseudolik.base.notes import Notes
from pseudolik.inference.prediction.new_rows import note_impossible
from pseudolik.inference.record.rules import PredictionRule
from pseudolik.inputs.data.frames import Frame
from pseudolik.likelihoods.abilities import outcomes
from pseudolik.likelihoods.likelihood import Response
from pseudolik.likelihoods.survival import SurvivalFamily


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
    def is_survival(self) -> bool:
        return isinstance(self.rule.family, SurvivalFamily)

    @property
    def equations(self) -> Equations:
        return self.rule.family.equations

    @property
    def complete(self) -> np.ndarray:
        return ~np.isnan(self.eta[: len(self.rows)])

    def eta_on(self, rows: np.ndarray) -> np.ndarray:
        return self.equations.on_rows(self.eta, rows)

    def survival(self, times: np.ndarray) -> np.ndarray:
        """Return the (times, rows) chances of no event by then."""
        family = self.rule.family
        assert isinstance(family, SurvivalFamily)
        with in_experiment(self.rule.name):
            if isinstance(self.source, Response):
                strata = family.strata_of(self.source)
            else:
                strata = self.rule.recipe.strata(self.source, family)
            curves = family.curves(self.eta, strata, times)
        if np.isnan(curves[:, self.complete & (strata >= 0)]).any():
            warn(
                f"Experiment {self.rule.name!r}: survival is NaN beyond the longest follow-up of a "
                "row's stratum, and at a new site, which has no baseline hazard."
            )
        return curves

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

    forecasts: list[LinearPredictor]
    index: pd.Index
    columns: list[str]
    single: bool

    def check_curves(self) -> "LinearPredictors":
        """Say what the survival curves of competing causes mean, and return them."""
        notes = Notes()
        for rule in (forecast.rule for forecast in self.forecasts):
            if rule.competing:
                notes.warn("competing_curves", causes=sorted([rule.name, *rule.competing]))
        notes.raise_warnings()
        return self

    def check_means(self) -> "LinearPredictors":
        """Warn of predictions that are impossible or unknown, and return them."""
        notes = Notes()
        for forecast in self.forecasts:
            if not outcomes(forecast.rule.family):
                note_impossible(forecast.rule, forecast.mean[np.isfinite(forecast.eta)], notes)
            elif np.isnan(forecast.mean[:, forecast.complete]).any():
                notes.about(forecast.rule.name).warn("no_thresholds")
        notes.raise_warnings()
        return self

    def collect(
        self,
        compute: Callable[[LinearPredictor], np.ndarray],
        keys: Callable[[LinearPredictor], Sequence[Any]] = lambda forecast: outcomes(
            forecast.rule.family
        ),
    ) -> pd.DataFrame | pd.Series:
        """Return a Series for a `single` column, or else a frame.

        Where `compute` gives several values a row, each has a column named by its key.
        """
        cells: dict[str, dict[Any, np.ndarray]] = {column: {} for column in self.columns}
        for forecast in self.forecasts:
            values = compute(forecast)
            by_key = cells[forecast.column]
            rows = (
                zip(keys(forecast), values, strict=True) if values.ndim == 2 else [(None, values)]
            )
            for key, row in rows:
                if key not in by_key:
                    by_key[key] = np.full(len(self.index), np.nan)
                by_key[key][forecast.rows] = row

        blank = {None: np.full(len(self.index), np.nan)}
        columns = {}
        for column, by_key in cells.items():
            for key, row in (by_key or blank).items():
                columns[column if key is None else key if self.single else f"{column}[{key}]"] = row
        table = pd.DataFrame(np.array(list(columns.values())).T, self.index, list(columns))
        is_series = self.single and None in (cells[self.columns[0]] or blank)
        return table.iloc[:, 0] if is_series else table
