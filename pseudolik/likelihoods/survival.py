"""What may be asked of a family of censored times, beyond what every family answers."""

from abc import abstractmethod

import numpy as np
import pandas as pd

from pseudolik.data.dtypes import Column
from pseudolik.likelihoods.family import Family
from pseudolik.likelihoods.likelihood import Response

START, STOP, EVENT, STRATUM = range(4)  # the columns of y


class SurvivalFamily(Family):
    """Strata are given by their codes, from 0."""

    n_responses: int  # the columns of the response, which those of the strata follow

    @abstractmethod
    def codes(self, columns: list[Column], names: list[str], rows: int) -> np.ndarray:
        """Return the strata of new rows."""

    @abstractmethod
    def curves(self, eta: np.ndarray, strata: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return (times, rows) chances of survival; NaN beyond a stratum's follow-up."""

    @abstractmethod
    def kaplan_meier(self, response: Response) -> tuple[np.ndarray, np.ndarray]:
        """Return times from 0 to the end of follow-up, and the survival just after each."""

    @abstractmethod
    def drift(
        self, response: Response, x: np.ndarray, eta: np.ndarray, transform: str
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return rows' efficient scores for effects that change with time, and the information."""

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
