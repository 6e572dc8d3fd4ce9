"""The response of an experiment, checked against its family."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pseudolik.design.columns import Column, as_numbers, check_finite, text_as_numbers
from pseudolik.design.levels import categorical, check_spelling
from pseudolik.families import Family
from pseudolik.messages import InputError, listing, show


@dataclass(frozen=True)
class Outcome:
    y: np.ndarray
    trials: np.ndarray | None = None
    event: str | None = None  # what a binomial mean is the probability of


def read_outcome(
    columns: list[Column], names: list[str], family: Family, rows: pd.Index
) -> Outcome:
    """Read one column, or successes and failures, on complete rows."""
    name = names[0]
    if len(columns) == 2:
        successes, failures = (_counts(c, n, rows) for c, n in zip(columns, names, strict=True))
        trials = successes + failures
        outcome = Outcome(successes / trials, trials, name)
    elif family.binomial:
        outcome = _binomial(columns[0], name, rows)
    else:
        outcome = Outcome(_numbers(columns[0], name, family, rows))
    if np.ptp(outcome.y) == 0:
        value = outcome.y[0] if len(columns) == 2 else np.asarray(columns[0].values)[0]
        raise InputError(
            f"the response {show(name)} is constant: {show(value)} in every complete row. "
            "There is nothing to fit, so leave this experiment out."
        )
    return outcome


def refuse(bad: np.ndarray, values: np.ndarray, name: str, rows: pd.Index, advice: str) -> None:
    """Raise for the first of the `bad` values, if any."""
    if bad.any():
        raise InputError(f"{name} is {values[bad][0]:g} in row {show(rows[bad][0])}, but {advice}.")


def _counts(column: Column, name: str, rows: pd.Index) -> np.ndarray:
    values = as_numbers(column, name)
    check_finite(values, name, rows)
    advice = "a two-column response holds successes and failures. Correct the count"
    refuse(values < 0, values, f"the response {show(name)}", rows, advice)
    return values


def _numbers(column: Column, name: str, family: Family, rows: pd.Index) -> np.ndarray:
    if column.kind in ("text", "category") and column.n_distinct == 2:
        levels = list(categorical(column).categories)
        if all(isinstance(level, str) and level.strip().isalpha() for level in levels):
            raise InputError(
                f"the response {show(name)} has the levels {listing(levels)}, but the family is "
                f"{family.name}. Use the binomial family."
            )
    y = as_numbers(column, name)
    check_finite(y, name, rows)
    if family.positive:
        bad, needs = (
            (y < 0, "values of at least 0") if family.allows_zero else (y <= 0, "values above 0")
        )
        advice = f"the {family.name} family needs {needs}. Correct it or change the family"
        refuse(bad, y, f"the response {show(name)}", rows, advice)
    return y


def _binomial(column: Column, name: str, rows: pd.Index) -> Outcome:
    column = text_as_numbers(column, name) or column
    if column.kind == "number":
        y = column.values
        distinct = set(np.unique(y).tolist())
        if distinct == {1, 2} or len(distinct) == 1:
            return Outcome(y - 1, event="2")
        advice = (
            "a binomial response is 0/1, 1/2, two labels or a proportion. Write a comparison "
            "such as I(y > 0), or 'successes + failures' for counts"
        )
        refuse((y < 0) | (y > 1), y, f"the response {show(name)}", rows, advice)
        return Outcome(y, event="1")
    values = categorical(column)
    levels = list(values.categories)
    check_spelling(levels, name, None)
    if len(levels) > 2:
        raise InputError(
            f"the binomial response {show(name)} has {len(levels):,} levels: {listing(levels)}. "
            "Recode it to two, with NaN for anything that means missing."
        )
    # R collates without regard to case, so "Yes" comes after "no".
    event = max(levels, key=lambda v: v.strip().casefold()) if column.kind == "text" else levels[-1]
    return Outcome(np.asarray(values.codes == levels.index(event), dtype=float), event=str(event))
