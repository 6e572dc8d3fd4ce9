"""Thresholds that allow for testing many predictors."""

import numpy as np
from scipy import stats

FAMILY_WISE = 0.05  # the chance of any false predictor, unless an FDR is asked for
# Adjusted p-values five times off that rate, so that a predictor on the border raises no warning.
STRONG = 0.01  # below it, a predictor is not left out in silence
WEAK = 0.25  # above it, a predictor is not kept without a warning


def qvalues(pvalues: np.ndarray, n_tests: int) -> np.ndarray:
    """Return Benjamini and Hochberg's (1995) adjusted p-values.

    Only the `n_tests` smallest are tests. The others belong to predictors that cannot be tested,
    and get 1.
    """
    tested = np.argsort(pvalues, kind="stable")[:n_tests]
    adjusted = np.ones(len(pvalues))
    if len(tested):
        adjusted[tested] = stats.false_discovery_control(pvalues[tested])
    return adjusted


def log_level(n_tests: int, fdr: float | None, n_discoveries: int) -> float:
    """Return the log of the p-value that a predictor needs.

    That is Bonferroni's 5% / m for m tests, or with `fdr` the level fdr k / m that the weakest of k
    discoveries has to meet.
    """
    rate = FAMILY_WISE if fdr is None else fdr * max(n_discoveries, 1)
    return float(np.log(rate / max(n_tests, 1)))
