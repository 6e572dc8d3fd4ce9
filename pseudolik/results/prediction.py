"""Fitted values, predictions and their intervals."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pseudolik.design.frames import Frame
from pseudolik.messages import InputError, check_number, in_experiment
from pseudolik.results.record import ExperimentRecord, FitRecord


@dataclass(frozen=True)
class Linear:
    """One experiment's linear predictor on some rows."""

    experiment: ExperimentRecord
    x: np.ndarray
    eta: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        return self.experiment.family.mean(self.eta)


@dataclass(frozen=True)
class Linears:
    """The linear predictors asked for, and how to label what is computed from them."""

    record: FitRecord
    parts: list[Linear]
    frame: Frame | None  # None for the training rows
    single: bool

    def collect(self, compute: Callable[[Linear], np.ndarray]) -> Any:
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
        if value is not None and not any(getattr(one.encoder.offsets, option) for one in chosen):
            raise InputError(f"No experiment asked for was fitted with {option}=. Leave it out.")
    parts = []
    for one in chosen:
        if frame is None:
            x, total = one.rows.x, one.rows.response.offset
        else:
            own = {k: v if getattr(one.encoder.offsets, k) else None for k, v in options.items()}
            with in_experiment(one.name):
                x, total = one.encoder.encode(frame, **own)
        parts.append(Linear(one, x, total + one.params @ x))
    return Linears(record, parts, frame, experiment is not None)


def critical_value(alpha: float) -> float:
    return float(-special.ndtri(check_number("alpha", alpha, 0, 1) / 2))


class Prediction:
    """Predicted means with Godambe standard errors, as returned by `get_prediction`.

    Each attribute is a Series for one experiment, or a DataFrame with a column for each.
    Intervals are for the mean. They are formed on the link's scale and transformed.
    """

    def __init__(self, linears: Linears) -> None:
        self._linears = linears
        self._spread = {}
        for part in linears.parts:
            one, place = part.experiment, linears.record.where[part.experiment.name]
            z = (part.x - one.center[:, None]) * one.gain[:, None]
            variance = np.einsum("ij,ij->j", linears.record.cov[place, place] @ z, z)
            self._spread[one.name] = np.sqrt(np.maximum(variance, 0)) + 0 * part.eta
        self.predicted_mean = linears.collect(lambda part: part.mean)
        self.se_mean = linears.collect(
            lambda p: np.abs(p.experiment.family.slope(p.eta)) * self._spread[p.experiment.name]
        )

    def _bound(self, part: Linear, alpha: float, side: int) -> np.ndarray:
        family = part.experiment.family
        rising = np.where(family.slope(part.eta) < 0, -1, 1)
        reach = side * rising * critical_value(alpha) * self._spread[part.experiment.name]
        bound = family.mean(part.eta + reach)
        # An interval that crosses the pole of an inverse link has no end on that side.
        crossed = ~(side * (bound - part.mean) >= 0) & ~np.isnan(part.mean)
        return np.where(crossed, side * np.inf, bound)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return mean, mean_se, mean_ci_lower and mean_ci_upper, under each experiment's name."""
        columns = {
            "mean": self.predicted_mean,
            "mean_se": self.se_mean,
            "mean_ci_lower": self._linears.collect(lambda part: self._bound(part, alpha, -1)),
            "mean_ci_upper": self._linears.collect(lambda part: self._bound(part, alpha, 1)),
        }
        table = pd.concat(columns, axis=1)
        if self._linears.single:
            return table
        order = [(name, column) for name in self.predicted_mean for column in columns]
        return table.swaplevel(axis=1)[order]

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the two interval columns of `summary_frame`."""
        table = self.summary_frame(alpha)
        return table.loc[:, table.columns.get_level_values(-1).str.startswith("mean_ci")]
