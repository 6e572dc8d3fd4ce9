"""Coefficients as odds, risk, rate and hazard ratios."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

_SOURCES = {"ratio": "coef", "ratio_lower": "ci_lower", "ratio_upper": "ci_upper"}
_SOURCES |= {"ratio_pi_lower": "pi_lower", "ratio_pi_upper": "pi_upper"}


def with_ratios(frame: pd.DataFrame, rows: Sequence[tuple[str | None, bool]]) -> pd.DataFrame:
    """Add the exponentials of a frame's estimates and limits, and the ``ratio_type``.

    `rows` has each one's `ratio_name`, which is None for a link without ratios, and whether it is
    an intercept. An intercept's exponential is a baseline, such as the odds at x = 0.
    """
    kinds = [name and ("baseline" if is_intercept else name) for name, is_intercept in rows]
    mask = np.array([1.0 if kind else np.nan for kind in kinds])
    with np.errstate(all="ignore"):
        ratios = {new: mask * np.exp(frame[old]) for new, old in _SOURCES.items() if old in frame}
    return frame.assign(**ratios, ratio_type=kinds)
