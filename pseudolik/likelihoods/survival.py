"""Censored times: how they are read, and what their family answers beyond what all do."""

from abc import abstractmethod
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pseudolik.base.messages import InputError, show
from pseudolik.inputs.data.dtypes import Column, as_numbers, check_finite, in_days, refuse
from pseudolik.likelihoods.abilities import AbsorbsIntercept
from pseudolik.likelihoods.likelihood import Response

# Two times are tied if they differ by at most this share of the later one. R's survival::aeqSurv
# takes the same share of the mean time, so there a few very long times tie all the short ones.
TIED = float(np.sqrt(np.finfo(float).eps))

START, STOP, EVENT, STRATUM = range(4)  # the columns of y


class Baseline(NamedTuple):
    """One stratum's hazard, as it is for a row whose eta is `centre`."""

    times: np.ndarray  # of its events, distinct and ascending
    steps: np.ndarray  # the hazard at each
    place: slice  # of those steps among all strata's, which are the nuisance parameters
    centre: float
    end: float  # of its follow-up


class SurvivalFamily(AbsorbsIntercept):
    """Strata are given by their codes, from 0."""

    n_responses: int  # the columns of the response, which those of the strata follow

    @abstractmethod
    def codes(self, columns: list[Column], names: list[str], rows: int) -> np.ndarray:
        """Return the strata of new rows."""

    @abstractmethod
    def curves(self, eta: np.ndarray, strata: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return (times, rows) chances of survival; NaN beyond a stratum's follow-up."""

    @abstractmethod
    def baselines(self) -> list[Baseline]:
        """Return each stratum's fitted hazard."""

    @abstractmethod
    def kaplan_meier(self, response: Response) -> tuple[np.ndarray, np.ndarray]:
        """Return times from 0 to the end of follow-up, and the survival just after each."""

    @abstractmethod
    def schoenfeld(self, response: Response, x: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Return (columns, rows with an event): x less its mean among those then at risk."""

    @abstractmethod
    def drift(
        self, response: Response, x: np.ndarray, eta: np.ndarray, transform: str
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return rows' efficient scores for effects that change with time, and the information."""

    def clock(self, response: Response, times: np.ndarray, transform: str) -> np.ndarray:
        """Return the `transform` of the times of events: "km", "rank", "log" or "identity"."""
        if transform == "km":
            steps, survival = self.kaplan_meier(replace(response, prior=np.ones(len(response.y))))
            return 1 - survival[np.searchsorted(steps[1:-1], times)]
        if transform == "rank":
            stops = np.sort(response.y[:, STOP])
            return np.searchsorted(stops, times) + np.searchsorted(stops, times, "right")
        if transform == "log" and times.min() <= 0:
            raise InputError("an event at time 0 has no logarithm. Use another transform.")
        return np.log(times) if transform == "log" else times

    @staticmethod
    def first_risk_times(y: np.ndarray) -> np.ndarray:
        """Return the time of the first event of its stratum after each row's start, or inf."""
        first = np.empty(len(y))
        for rows in pd.Series(y[:, STRATUM]).groupby(y[:, STRATUM]).indices.values():
            times = np.append(np.sort(y[rows[y[rows, EVENT] == 1], STOP]), np.inf)
            first[rows] = times[np.searchsorted(times, y[rows, START], "right")]
        return first

    def strata_of(self, response: Response) -> np.ndarray:
        return response.y[:, STRATUM].astype(int)

    def events(self, response: Response) -> np.ndarray:
        """Mark the rows that end in an event."""
        return response.y[:, EVENT] == 1


def count_events(response: Response) -> int | None:
    """Return the number of events, or None if the response is no censored time."""
    family = response.family
    return int(family.events(response).sum()) if isinstance(family, SurvivalFamily) else None


def read_times(columns: list[Column], names: list[str], rows: pd.Index) -> np.ndarray:
    """Return (2, rows) starts and stops. A lone column is the stop, with a start of -inf."""
    times = np.array([_read(c, name, rows) for c, name in zip(columns, names, strict=True)])
    if len({column.kind == "date" for column in columns}) > 1:
        raise InputError(
            f"of {show(names[0])} and {show(names[1])}, one is a duration and the other a number. "
            "Give both in one form."
        )
    times = _tied(times)
    if len(times) == 1:
        return np.vstack([np.full(len(rows), -np.inf), times])
    advice = f"it must be after {show(names[0])}. Correct or drop such rows"
    refuse(times[1] <= times[0], times[1], f"the time {show(names[1])}", rows, advice)
    return times


def _read(column: Column, name: str, rows: pd.Index) -> np.ndarray:
    values = in_days(column.values) if column.kind == "date" else as_numbers(column, name)
    if values is None:
        raise InputError(
            f"{show(name)} holds dates. Give the time since entry, as a number or a duration."
        )
    check_finite(values, name, rows)
    advice = "a time cannot be negative. Correct or drop such rows"
    refuse(values < 0, values, f"the time {show(name)}", rows, advice)
    return values


def _tied(times: np.ndarray) -> np.ndarray:
    """Give each run of times that differ only by rounding the value of its first."""
    distinct, place = np.unique(times, return_inverse=True)
    starts_run = np.diff(distinct, prepend=-np.inf) > TIED * distinct
    if 0 in distinct:  # a relative tolerance ties nothing to 0, so the median time sets the scale
        starts_run[1:] &= distinct[1:] > TIED * np.median(times)
    return distinct[starts_run][np.cumsum(starts_run) - 1][place].reshape(times.shape)
