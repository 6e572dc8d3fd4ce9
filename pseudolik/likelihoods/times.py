"""Reading the times of a survival response."""

import numpy as np
import pandas as pd

from pseudolik.data.dtypes import Column, as_numbers, check_finite, in_days, refuse
from pseudolik.messages import InputError, show

# Two times are tied if they differ by at most this share of the later one. R's survival::aeqSurv
# takes the same share of the mean time, so there a few very long times tie all the short ones.
ROUNDING = float(np.sqrt(np.finfo(float).eps))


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
    starts_run = np.diff(distinct, prepend=-np.inf) > ROUNDING * distinct
    if 0 in distinct:  # a relative tolerance ties nothing to 0, so the median time sets the scale
        starts_run[1:] &= distinct[1:] > ROUNDING * np.median(times)
    return distinct[starts_run][np.cumsum(starts_run) - 1][place].reshape(times.shape)
