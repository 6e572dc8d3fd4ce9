"""Measures of held-out predictions that several families share."""

import numpy as np


def r_squared(y: np.ndarray, mean: np.ndarray, weights: np.ndarray) -> float:
    """Return 1 - the weighted residual sum of squares over the total; NaN for a constant y."""
    total = weights @ (y - np.average(y, weights=weights)) ** 2
    return 1 - weights @ (y - mean) ** 2 / total if np.ptp(y) else np.nan


def concordance(value: np.ndarray, counts: np.ndarray) -> float:
    """Return the chance that a higher level has the higher value, with ties as halves.

    `counts` is (levels, rows). For two levels this is the area under the ROC curve.
    """
    place = np.unique(value, return_inverse=True)[1]
    table = np.array([np.bincount(place, weights) for weights in counts])
    lower = np.cumsum(table, axis=0) - table
    pairs = table.sum(axis=1) @ lower.sum(axis=1)
    return np.sum(table * (np.cumsum(lower, axis=1) - lower / 2)) / pairs if pairs else np.nan
