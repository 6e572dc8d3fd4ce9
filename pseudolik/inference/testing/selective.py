"""Estimates, intervals and p-values given that a coefficient's predictor was selected.

An estimate is then normal, but for a gap in which its predictor would have been lost. The limits
and the median-unbiased estimate are the means under which it is the alpha / 2, 1 - alpha / 2 and
one-half quantile of that truncated law (Lee, Sun, Sun and Taylor 2016).
Everything here counts in standard errors from the estimate.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special

from pseudolik.base.distributions import critical_value, two_sided
from pseudolik.base.linalg import HALF_DIGITS, SINGLE_PRECISION
from pseudolik.base.messages import InputError
from pseudolik.inference.record.fit import FitRecord

_HALVINGS = 60  # of a bracket, which leaves only rounding
_LEAST_LOG_P = -690.0  # below which a p-value is 0 in double precision, or nearly

_OBSTACLES = {
    "cross-validation": (
        "cross-validation chose the predictors, by no threshold that can be stated",
        "Use fit() or split_inference.",
    ),
    "refine": (
        "with refine=False the path chose the predictors, by no threshold that can be stated",
        "Fit with refine=True.",
    ),
    "max_selected": (
        "the model is as large as max_selected allows, so no threshold decided it",
        "Raise max_selected or c, or use split_inference.",
    ),
    "imputed": (
        "fit_imputed chose the predictors in two stages, by no threshold that can be stated",
        "Read weak effects as overstated.",
    ),
    "file": (
        "a file before format version 5 does not hold how narrowly each predictor was selected",
        "Fit the model again.",
    ),
}


def obstacle(record: FitRecord) -> tuple[str, str] | None:
    """Return why there is no selective inference and what to do, or None if there is."""
    if record.chosen_by == "user" or not record.selected:
        return None
    if record.chosen_by in _OBSTACLES:
        return _OBSTACLES[record.chosen_by]
    if record.selection_event is None:
        return _OBSTACLES["file"]
    return _OBSTACLES.get(record.selection_event.obstacle or "")


def selective_frame(record: FitRecord, bse: np.ndarray, alpha: float) -> pd.DataFrame:
    """Return a row per parameter. One without a gap has its ordinary numbers."""
    if why := obstacle(record):
        raise InputError("These results have no selective intervals: {}. {}".format(*why))
    coef, df = record.params, record.t_df
    critical = critical_value(alpha, df)
    moves = np.column_stack([np.zeros(len(df)), -critical, critical])
    with np.errstate(all="ignore"):
        z = coef / bse
    pvalue = two_sided(z, df)
    if record.selection_event is not None:
        gaps = record.selection_event.gaps
        rows = np.isfinite(gaps[:, 0]) & np.isfinite(z)
        moves[rows, 0] = mean_at_level(gaps[rows], 0.5)
        rows &= ~np.isnan(df)
        # Student's interval is the normal one with a larger standard error.
        widening = critical[rows] / critical_value(alpha)
        for side, level in ((1, alpha / 2), (2, 1 - alpha / 2)):
            moves[rows, side] = widening * mean_at_level(gaps[rows] / widening[:, None], level)
        pvalue[rows] = truncated_pvalue(z[rows], gaps[rows], df[rows])
    median, lower, upper = coef + bse * moves.T
    columns = {"coef": median, "pvalue": pvalue, "ci_lower": lower, "ci_upper": upper}
    frame = pd.DataFrame(columns, record.names)
    predictors = [name or "" for e in record.experiments for name in e.predictors]
    return frame.assign(pvalue_adjusted=_holm(pvalue, np.array(predictors)))


def log_upper_tail(mean: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Return log P(X >= 0), for X normal of variance 1 and kept out of the (n, 2) `gaps`.

    Each ray's mass is taken from its own tail, so nothing cancels however far out they lie.
    """
    below, above = special.log_ndtr(gaps[:, 0] - mean), special.log_ndtr(mean - gaps[:, 1])
    total = np.logaddexp(below, above)
    gap_is_below = gaps.sum(axis=1) < 0
    far_side = np.minimum(special.log_ndtr(np.where(gap_is_below, mean, -mean)) - total, 0)
    with np.errstate(divide="ignore"):
        return np.where(gap_is_below, far_side, np.log(-np.expm1(far_side)))


def mean_at_level(gaps: np.ndarray, level: float) -> np.ndarray:
    """Return the mean under which that upper tail, which rises with the mean, is `level`."""
    reach = abs(special.ndtri(level)) + 1
    low, high = np.minimum(gaps[:, 0], 0) - reach, np.maximum(gaps[:, 1], 0) + reach
    return _bisect(lambda mean: log_upper_tail(mean, gaps) > np.log(level), low, high)


def truncated_pvalue(z: np.ndarray, gaps: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Return the alpha at which an interval ends at 0, which lies `z` below the estimate."""

    def log_p(rows: np.ndarray, widening: np.ndarray) -> np.ndarray:
        mean, scaled = -z[rows] / widening, gaps[rows] / widening[:, None]
        tails = log_upper_tail(mean, scaled), log_upper_tail(-mean, -scaled[:, ::-1])
        return np.minimum(np.log(2) + np.minimum(*tails), 0)

    def excludes_zero(log_alpha: np.ndarray) -> np.ndarray:
        tail = np.exp(log_alpha) / 2
        return log_p(student, special.stdtrit(df[student], tail) / special.ndtri(tail)) < log_alpha

    values = log_p(np.arange(len(z)), np.ones(len(z)))
    if len(student := np.flatnonzero(np.isfinite(df) & (values < 0))):
        # The widening depends on alpha. It can only raise the p-value.
        least = np.maximum(values[student], _LEAST_LOG_P)
        values[student] = _bisect(
            excludes_zero, least, np.minimum(least, -HALF_DIGITS) * SINGLE_PRECISION
        )
    return np.exp(values)


def _bisect(
    is_above: Callable[[np.ndarray], np.ndarray], low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Return where `is_above` turns true, for many brackets at once."""
    for _ in range(_HALVINGS if len(low) else 0):
        middle = (low + high) / 2
        above = is_above(middle)
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return (low + high) / 2


def _holm(pvalues: np.ndarray, families: np.ndarray) -> np.ndarray:
    """Adjust by Holm's (1979) rule within each family, leaving out what has no p-value."""
    adjusted = pvalues.copy()
    for family in np.unique(families):
        if len(rows := np.flatnonzero((families == family) & ~np.isnan(pvalues))):
            rows = rows[np.argsort(pvalues[rows], kind="stable")]
            steps = pvalues[rows] * np.arange(len(rows), 0, -1)
            adjusted[rows] = np.minimum(np.maximum.accumulate(steps), 1)
    return adjusted
