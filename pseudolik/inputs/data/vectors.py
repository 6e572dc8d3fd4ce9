"""Options that give one number a row, such as weights and offsets."""

from typing import Any

import numpy as np
import pandas as pd

from pseudolik.base.messages import InputError
from pseudolik.inputs.data.dtypes import as_numbers, clean
from pseudolik.inputs.data.frames import Frame


def read_vector(frame: Frame, value: Any, option: str) -> tuple[np.ndarray, str | None]:
    """Return one number a row, and the column they are if they are one."""
    if isinstance(value, str):
        frame.require(value, option)
        return as_numbers(clean(frame.series(value), value), value), value
    value = one_a_row(frame, value, option)
    values = as_numbers(clean(value, option), option)
    name = str(value.name) if isinstance(value, pd.Series) else None
    if name is not None and name in frame:
        column = clean(frame.series(name), name)
        if column.kind == "number" and np.array_equal(column.values, values, equal_nan=True):
            return values, name
    return values, None


def one_a_row(frame: Frame, value: Any, option: str) -> Any:
    """Return an array or a Series in the order of the frame's rows."""
    if isinstance(value, pd.Series) and not value.index.equals(frame.index):
        if not value.index.is_unique or not frame.index.isin(value.index).all():
            raise InputError(
                f"{option} is a Series whose index does not cover the frame's. Align it, or pass "
                "its .to_numpy() to pair by position."
            )
        value = value.reindex(frame.index)
    if isinstance(value, list | tuple):
        value = pd.Series(value, dtype=object).to_numpy()
    if np.ndim(value) == 0:
        value = np.full(len(frame), value)
    if np.shape(value) != (len(frame),):
        raise InputError(
            f"{option} has shape {np.shape(value)} for {len(frame):,} rows. Pass a column's name, "
            "or one value a row."
        )
    return value
