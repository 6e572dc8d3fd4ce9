"""The levels of a factor, and the ways in which text can be mistaken for one."""

import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pseudolik.base.messages import InputError, fold, listing, show
from pseudolik.base.notes import Note, Notes
from pseudolik.inputs.data.dtypes import (
    MISSING_MARKS,
    Column,
    are_few_words,
    clean,
    is_date_text,
    native,
    quoted,
    text_as_numbers,
)

MOST_LEVELS = 50  # of a text column outside C(...); with more it is probably an identifier
_MOST_CODES = 20  # whole numbers held as text count as labels up to this many


def categorical(column: Column) -> pd.Categorical:
    """Return any column as a Categorical of its levels in use, as plain values."""
    values = pd.Categorical(column.values if column.exact is None else column.exact)
    values = values.remove_unused_categories()
    return values.rename_categories(pd.Index([native(v) for v in values.categories], dtype=object))


def level_codes(values: Any, name: str, strict: bool) -> tuple[np.ndarray, list[Any]]:
    """Return codes, -1 where missing, and the levels in use."""
    levels = categorical(clean(values, name))
    if strict:
        check_spelling(list(levels.categories), name, None)
    return np.asarray(levels.codes), list(levels.categories)


def near_twins(names: Iterable[Any]) -> tuple[str, str] | None:
    """Find two names that differ only by case, spaces or Unicode form."""
    seen: dict[str, str] = {}
    for name in names:
        if isinstance(name, str) and seen.setdefault(_plain(name), name) != name:
            return seen[_plain(name)], name
    return None


def _plain(name: str) -> str:
    return fold(unicodedata.normalize("NFKC", name))


def difference(first: str, second: str) -> str:
    """Say how two near twins differ, which the eye may not see."""
    if "".join(first.casefold().split()) == "".join(second.casefold().split()):
        return "by case or spaces"
    return f"in Unicode form ({first!a} and {second!a})"


def check_spelling(levels: Sequence[Any], name: str, notes: Notes | None) -> None:
    """Refuse levels such as yes and Yes; with `notes`, only warn."""
    if twins := near_twins(levels):
        tidied = {unicodedata.normalize("NFKC", level).strip().lower() for level in twins}
        remedy = ".str.normalize('NFKC').str.strip().str.lower()"
        if len(tidied) > 1:
            remedy = f".astype(object).replace({twins[1]!r}, {twins[0]!r})"
        facts: dict[str, Any] = {
            "levels": twins,
            "difference": difference(*twins),
            "remedy": remedy,
        }
        if notes is None:
            raise InputError(Note.of("levels_alike", name, **facts).sentence)
        notes.warn("levels_alike", name, **facts)


def as_predictor(column: Column, name: str, notes: Notes) -> Column:
    """Decide whether a column that stands bare in a formula is numbers or a factor."""
    numbers = text_as_numbers(column, name, may_be_factor=True)
    if numbers is None:
        return column
    levels = [level.strip() for level in column.values.remove_unused_categories().categories]
    all_integers = all(level.lstrip("+-").isdigit() for level in levels)
    if all_integers and any(len(level) > 1 and level[0] == "0" for level in levels):
        return column
    if all_integers and len(levels) <= _MOST_CODES:
        if len(levels) > 2:
            notes.warn("text_as_factor", name, levels=levels, term=quoted(name))
        return column
    if levels:
        notes.warn(
            "text_as_numbers", name, detail=f"One value is {show(levels[0])}.", term=quoted(name)
        )
    return numbers


def _too_many(levels: int, rows: int) -> bool:
    return levels > MOST_LEVELS or levels > max(rows / 2, 5)


def check_factor(
    column: Column,
    name: str,
    term: str,
    declared: bool,
    notes: Notes,
    pooled: pd.Series | None = None,
) -> None:
    """Refuse dates and identifiers, unless the user has `declared` them a factor.

    `term` is the name as a formula writes it. The few rows of a site may all differ, so it is no
    identifier if the column `pooled` over all sites repeats its values.
    """
    levels = list(categorical(column).categories)
    leave_out = f"leave it out with '- {term}'"
    if not declared and (column.kind == "date" or is_date_text(levels)):
        raise InputError(
            f"column {show(name)} holds dates or times, such as {show(levels[0])}. Turn them "
            f"into numbers, write C({term}) for a factor, or {leave_out}."
        )
    rows = int(np.sum(~column.missing))
    repeats = pooled is not None and not _too_many(pooled.nunique(), pooled.count())
    labels = _value_labels(levels)
    if not declared and _too_many(len(levels), rows) and not repeats:
        dummies = f"write C({term}) if you want that many dummies"
        if labels:
            raise InputError(
                f"column {show(name)} is a categorical of numbers with the label "
                f"{listing(labels)}. If the labels mean missing, use pd.to_numeric(..., "
                f"errors='coerce'), or {dummies}."
            )
        as_numbers = "" if isinstance(levels[0], str) else "use pd.to_numeric if it is a quantity, "
        raise InputError(
            f"column {show(name)} has {len(levels):,} different values in {rows:,} rows, such as "
            f"{show(levels[0])}, and looks like an identifier. Pass it as subject= and "
            f"{leave_out}, {as_numbers}or {dummies}."
        )
    check_spelling(levels, name, notes if declared or column.kind == "category" else None)
    if labels and not declared:
        notes.warn("labelled_numbers", name, level=labels[0], term=term)
    elif not declared:
        check_marks(levels, name, notes, f"write C({term})")


def _value_labels(levels: Sequence[Any]) -> list[str]:
    """Return the few texts among levels that are numbers, as SPSS and Stata label their codes."""
    labels = [level for level in levels if isinstance(level, str)]
    return labels if are_few_words(len(labels), len(levels) - len(labels)) else []


def check_marks(levels: Sequence[Any], name: str, notes: Notes, remedy: str) -> None:
    """Warn of a level that usually means missing, unless "-" is the opposite of a "+"."""
    marks = [v for v in levels if isinstance(v, str) and v.strip().casefold() in MISSING_MARKS]
    if marks and not {"+", "++"} & set(levels):
        notes.warn("missing_mark", name, level=marks[0], remedy=remedy)
