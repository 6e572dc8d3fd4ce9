"""Measures of held-out predictions that several families share."""

from typing import NamedTuple

import numpy as np


class Measure(NamedTuple):
    """How well predictions tell responses apart; NaN if the responses are all alike.

    A row's `influence` is its weight times the derivative of the value in that weight. Summed by
    subject and squared, they add up to the value's variance. For the area under the ROC curve that
    is DeLong, DeLong and Clarke-Pearson's (1988), with n in place of n - 1.
    """

    name: str  # its column in `score`
    value: float
    influence: np.ndarray  # (rows,)

    @classmethod
    def of_ratio(
        cls, name: str, shares: np.ndarray, rows_per_term: int = 1, negligible: float = 0.0
    ) -> "Measure":
        """Return the ratio of two sums, or NaN if the denominator is at most `negligible`.

        `shares` is (2, rows): for each sum, the total of the terms in which a row takes part. A
        term has `rows_per_term` rows, which is two in a sum over pairs.
        """
        numerator, denominator = shares.sum(axis=1) / rows_per_term
        if not denominator > negligible:
            return cls(name, np.nan, np.full(shares.shape[1], np.nan))
        value = numerator / denominator
        return cls(name, value, (shares[0] - value * shares[1]) / denominator)


def r_squared(y: np.ndarray, mean: np.ndarray, weights: np.ndarray) -> Measure:
    """Return 1 - the weighted residual sum of squares over the total."""
    squares = weights * (y - np.average(y, weights=weights)) ** 2 * bool(np.ptp(y))
    explained = squares - weights * (y - mean) ** 2
    return Measure.of_ratio("r2", np.array([explained, squares]))


def concordance(name: str, value: np.ndarray, counts: np.ndarray) -> Measure:
    """Return the chance that a higher level has the higher value, with ties as halves.

    `counts` is (levels, rows). For two levels this is the area under the ROC curve.
    """
    place = np.unique(value, return_inverse=True)[1]
    table = np.array([np.bincount(place, weights) for weights in counts])
    wins = _below(table) + _below(table[::-1, ::-1])[::-1, ::-1]
    rivals = table.sum() - table.sum(axis=1)
    shares = np.array([np.sum(counts * wins[:, place], axis=0), rivals @ counts])
    return Measure.of_ratio(name, shares, rows_per_term=2)


def _below(table: np.ndarray) -> np.ndarray:
    """Return by (level, value) the weight of lower levels at lower values, with ties as halves."""
    lower = np.cumsum(table, axis=0) - table
    return np.cumsum(lower, axis=1) - lower / 2
