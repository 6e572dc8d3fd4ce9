"""One column, from any dtype to numbers, levels or dates."""

import numbers
import re
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from pseudolik.base.messages import InputError, show

MISSING_MARKS = {"?", ".", "..", "-", "--", "\u2013", "\u2014", "*"}
MISSING_MARKS |= {"na", "n/a", "n.a.", "#n/a", "nan", "null"}
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|[iI]nf)", re.ASCII)
_FORMATTED_NUMBER = re.compile(
    r"[-+\u2212(<>]?\s*[$\u20ac\u00a3]?\s*-?[.,]?\d[\d.,'\u2019\s]*([eE][-+]?\d+)?\s*[-%$\u20ac)]?"
)
_DATE = re.compile(r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])(\d\d?|[A-Za-z]{3})\3\d{2,4})([ T].*)?")
LARGEST = 1e100  # magnitude, and one over the smallest: sums of their squares stay finite
_DATE_KINDS = ("datetime", "datetime64", "date", "time", "timedelta", "timedelta64", "period")


@dataclass(frozen=True)
class Unreadable:
    """Stands in each row of another library's column that pandas cannot hold."""

    dtype: str


@dataclass(frozen=True)
class Column:
    """A column of one kind: "number", "bool", "text", "category" or "date".

    Numbers are float64 with NaN; dates stay a Series; the rest are a `pandas.Categorical`.
    `exact` holds numbers in their own dtype, where that is another.
    """

    kind: str
    values: Any
    exact: Any = None

    @property
    def missing(self) -> np.ndarray:
        return np.asarray(pd.isna(self.values))

    @property
    def n_distinct(self) -> int:
        return len(pd.unique((self.values if self.exact is None else self.exact)[~self.missing]))

    def take(self, rows: np.ndarray) -> "Column":
        exact = None if self.exact is None else self.exact.take(rows)
        return Column(self.kind, self.values.take(rows), exact)

    @property
    def dtype(self) -> str | None:
        """The NumPy dtype that holds these numbers as they were given, or None for no numbers."""
        if self.kind != "number":
            return None
        if self.exact is None:
            return "float64"
        stored = np.dtype(getattr(self.exact.dtype, "numpy_dtype", self.exact.dtype))
        return stored.name if stored.kind == "f" or not self.missing.any() else "float64"

    def series(self, dtype: str | None = None) -> pd.Series:
        """Return the column as an expression sees it; numbers take `dtype` if it can hold them."""
        if self.kind == "number" and dtype is not None:
            if np.dtype(dtype).kind == "f":
                return pd.Series(self.values.astype(dtype))
            is_integer = self.exact is not None and self.exact.dtype.kind in "iu"
            numbers = self.exact if is_integer else self.values
            if not self.missing.any() and np.all(np.abs(self.values) < 2.0**64):
                cast = np.asarray(numbers).astype(dtype)
                return pd.Series(cast if np.array_equal(cast, self.values) else self.values)
        series = pd.Series(self.values).reset_index(drop=True)
        if self.kind == "bool" and not self.missing.any():
            return series.astype(bool)
        return series.astype(object) if self.kind in ("bool", "text") else series


def clean(values: Any, name: str) -> Column:
    """Bring a Series or flat array to one of the five kinds."""
    series = pd.Series(values).reset_index(drop=True)
    if isinstance(series.dtype, pd.SparseDtype):
        series = series.sparse.to_dense()
    if getattr(getattr(series.dtype, "pyarrow_dtype", None), "ordered", False):
        series = series.array.__arrow_array__().to_pandas()  # an ordered dictionary
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return Column("category", _without_blanks(series.array))
    if dtype.kind in "mM" or isinstance(dtype, pd.PeriodDtype):
        return Column("date", series)
    if dtype.kind in "fiu":
        exact = series.to_numpy() if isinstance(dtype, np.dtype) else series.array
        values = series.to_numpy(dtype=float, na_value=np.nan)
        return Column("number", values, None if dtype == np.float64 else exact)
    objects = series.to_numpy(dtype=object, copy=True)
    present = ~pd.isna(objects)
    objects[~present] = None
    kind = types.infer_dtype(objects[present])
    if kind == "boolean":
        codes = np.where(present, objects.astype(bool), -1)
        return Column("bool", pd.Categorical.from_codes(codes, [False, True]))
    if kind in _DATE_KINDS:
        return Column("date", series)
    if kind == "integer" and all(abs(value) < 2**63 for value in objects[present]):
        return clean(pd.array(objects, dtype="Int64"), name)
    if kind != "string":
        if all(isinstance(value, numbers.Real | Decimal) for value in objects[present]):
            return Column("number", np.where(present, objects, np.nan).astype(float))
        objects[present] = [_as_text(value, name) for value in objects[present]]
    return Column("text", _without_blanks(pd.Categorical(objects)))


def is_blank(value: Any) -> bool:
    """Say whether it is text with nothing but spaces, as survey programs write a missing answer."""
    return isinstance(value, str | bytes) and not value.strip()


def _without_blanks(values: pd.Categorical) -> pd.Categorical:
    levels = [level for level in values.categories if not is_blank(level)]
    # remove_categories would sort the levels that stay.
    return values if len(levels) == len(values.categories) else values.set_categories(levels)


def _as_text(value: Any, name: str) -> str:
    if isinstance(value, Unreadable):
        raise InputError(
            f"column {show(name)} has the dtype {value.dtype}, which pandas cannot hold. Convert "
            "the column, or leave it out."
        )
    if isinstance(value, complex | list | dict | set | np.ndarray):
        raise InputError(
            f"column {show(name)} holds {show(value)}, which is neither a real number nor a "
            "label. Convert the column, or leave it out."
        )
    return value.decode(errors="replace") if isinstance(value, bytes) else str(native(value))


def native(value: Any) -> str | int | float | bool:
    """Return a level as a plain value; 2.0 is 2, since one NaN turns integers into floats."""
    value = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value if isinstance(value, str | int | float | bool) else str(value)


def are_few_words(n_words: int, n_numbers: int) -> bool:
    """Say whether a column with so many distinct words and numbers is meant as numbers."""
    return n_words <= n_numbers / 4


def text_as_numbers(column: Column, name: str, may_be_factor: bool = False) -> Column | None:
    """Parse text that is plainly numbers, refuse numbers in disguise, and pass over words.

    A column counts as numbers in disguise if it has at most one word for every four numbers,
    such as "1,5" or "12%". Returns None for anything that is not numbers as text.
    """
    if column.kind != "text":
        return None
    text = column.values.remove_unused_categories()
    levels = [level.strip() for level in text.categories]
    other = [level for level in levels if not _NUMBER.fullmatch(level)]
    if not other:
        return Column("number", np.append(np.array(levels, dtype=float), np.nan)[text.codes])
    marks = [level for level in other if level.casefold() in MISSING_MARKS]
    formatted = [v for v in other if _FORMATTED_NUMBER.fullmatch(v) and not _DATE.fullmatch(v)]
    numeric = len(levels) - len(other) + len(formatted)
    words = len(levels) - numeric - len(marks)
    if numeric == 0 or not are_few_words(words, numeric):
        return None
    if formatted:
        value = max(formatted[:200], key=len)
        fix = (
            "Read the file with decimal=',' or thousands=',' (or whichever marks it uses), and "
            "remove any units or signs"
        )
    else:
        value = (marks or other)[0]
        fix = f"If that means missing, read the file with na_values=[{value!r}], or replace it"
    raise InputError(
        f"column {show(name)} holds numbers as text, with values such as {show(value)}. {fix}."
        + (f" If these are labels, write C({quoted(name)})." if may_be_factor else "")
    )


def as_numbers(column: Column, name: str) -> np.ndarray:
    """Return a column that has to be numeric."""
    if column.kind == "category":
        column = clean(np.asarray(column.values, dtype=object), name)
    if column.kind == "bool":
        return np.where(column.missing, np.nan, column.values.codes)
    column = text_as_numbers(column, name) or column
    if column.kind != "number":
        values = np.asarray(column.values, dtype=object)[~column.missing]
        value = next((v for v in values if not _NUMBER.fullmatch(str(v).strip())), None)
        raise InputError(
            f"{show(name)} must be numeric, but it holds {show(value)}. Convert it to numbers."
        )
    return column.values


def in_days(values: Any) -> np.ndarray | None:
    """Return durations as numbers of days, or None if they are anything else."""
    series = pd.Series(values)
    if not (series.dtype.kind == "m" or types.infer_dtype(series).startswith("timedelta")):
        return None
    return np.asarray(pd.to_timedelta(series) / pd.Timedelta(days=1), dtype=float)


def is_date_text(levels: list[Any]) -> bool:
    return all(isinstance(level, str) and _DATE.fullmatch(level.strip()) for level in levels)


def quoted(name: str) -> str:
    """Return a column's name as a formula would write it."""
    return name if name.isidentifier() else f"`{name}`"


def check_finite(values: np.ndarray, name: str, labels: Any) -> None:
    """Refuse infinities, and magnitudes whose squares would overflow or vanish."""
    size = np.abs(np.nan_to_num(values, nan=0.0, posinf=np.inf, neginf=np.inf))
    largest = size.max(initial=0.0)
    if largest > LARGEST or 0 < largest < 1 / LARGEST:
        where = np.unravel_index(np.argmax(size), size.shape)
        fix = "Replace it by NaN or a finite number" if np.isinf(largest) else "Change its units"
        raise InputError(
            f"{show(name)} is {values[where]:g} in row {show(labels[where[-1]])}. {fix}."
        )


def refuse(bad: np.ndarray, values: np.ndarray, name: str, rows: pd.Index, advice: str) -> None:
    """Raise for the first of the `bad` values, if any."""
    if bad.any():
        raise InputError(f"{name} is {values[bad][0]:g} in row {show(rows[bad][0])}, but {advice}.")
