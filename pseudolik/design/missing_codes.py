"""Numbers that stand for a missing answer, such as -999, or 98 and 99.

A code is a customary number at one end of a column, beyond a stretch that holds no value. Measure
that stretch in steps, where a step is the distance between the two nearest real values, and at
least 1. If the column's density falls towards its end, then m values that lie within g steps
beyond the others all hit c given places with a chance of at most (c / g)^m. The codes are named if
that chance is under 5% after Bonferroni's correction for the number of columns.
"""

import re

import numpy as np

from pseudolik.base.notes import Notes
from pseudolik.columns.interface import Columns
from pseudolik.inputs.formula.evaluator import Evaluator
from pseudolik.inputs.formula.factors import Factor

# 9, 96 to 99, 996 to 999 and 999.9; 66, 77, 88 and 777; and the limits of small integer types.
_CUSTOMARY = re.compile(r"9+(\.9+)?|9+[6-8]|([6-8])\2+|12[78]|255|3276[78]|65535")
_LEAST_STEPS = 4  # as for 9 beside the answers 1 to 5; doses of 0, 1, 3 and 9 have three
_LEVEL = 0.05
_LEAST_COLUMNS = 10  # that the correction counts, since a formula names only part of a table
_CELLS_READ = 1 << 20  # for one code, so that a large matrix costs no further pass
_LEAST_READ = 16  # columns


def _is_customary(value: float) -> bool:
    return value in range(-9, 0) or _CUSTOMARY.fullmatch(f"{abs(value):.12g}") is not None


def codes_among(values: np.ndarray, n_columns: int) -> tuple[float, ...]:
    """Return the values that look like codes for missing, in one of `n_columns` columns."""
    ends = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
    if not any(map(_is_customary, ends)):
        return ()
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    level = _LEVEL / max(n_columns, _LEAST_COLUMNS)
    low = _outermost_codes(distinct, counts, level) if distinct[0] < 0 else []
    high = _outermost_codes(distinct[::-1], counts[::-1], level) if distinct[-1] > 0 else []
    return tuple(sorted(low + high))


def _outermost_codes(distinct: np.ndarray, counts: np.ndarray, level: float) -> list[float]:
    """Return the codes among sorted `distinct` values, which run inwards from the column's end."""
    codes: list[float] = []
    for n_codes in range(1, len(distinct) - 1):
        innermost, nearest, next_nearest = distinct[n_codes - 1 : n_codes + 2]
        beside_nine = n_codes > 1 and innermost in (7, 8)
        same_width = len(str(int(innermost))) == len(str(int(distinct[0])))
        if not (same_width and (_is_customary(innermost) or beside_nine)):
            break
        step = max(abs(nearest - next_nearest), 1)
        if innermost < -9 and nearest >= 0:  # amounts, however coarse, are not negative
            step = 1
        n_steps = abs(distinct[0] - nearest) / step
        stands_apart = n_steps >= _LEAST_STEPS and abs(innermost - nearest) > step
        if stands_apart and (n_codes / n_steps) ** counts[:n_codes].sum() < level:
            codes = distinct[:n_codes].tolist()
    return codes


def check_column(name: str, values: np.ndarray, notes: Notes) -> None:
    if codes := codes_among(values, 1):
        _warn(codes, [name], "", notes)


def check_inputs(factor: Factor, evaluator: Evaluator, rows: np.ndarray, notes: Notes) -> None:
    """Check the numeric columns that a factor reads, unless it deals with their codes itself."""
    for name, column in zip(factor.columns, evaluator.inputs(factor, rows), strict=True):
        if column.kind == "number" and (codes := codes_among(column.values, 1)):
            written = {float(number) for number in re.findall(r"\b\d+\.?\d*", factor.code)}
            if written.isdisjoint(map(abs, codes)):
                _warn(codes, [name], "", notes)


def check_columns(names: list[str], numbers: Columns, extremes: np.ndarray, notes: Notes) -> None:
    """Check the last columns of `numbers`, given their (2, columns) least and greatest values.

    Columns with one extreme are first judged together, as a code such as -9 may be rare in each of
    many genotypes.
    """
    first = numbers.shape[0] - len(names)
    n_read = max(_CELLS_READ // numbers.shape[1], _LEAST_READ)
    coded: dict[tuple[float, ...], dict[str, None]] = {}
    could_be_code = np.round(extremes, 2) == extremes
    for end in filter(_is_customary, np.unique(extremes[could_be_code])):
        columns = np.flatnonzero((extremes == end).any(axis=0))
        values = numbers.dense(first + columns[:n_read])
        shared = codes_among(values, len(names))
        for j, column in zip(columns, values, strict=False):
            if codes := shared if end in shared else codes_among(column, len(names)):
                coded.setdefault(codes, {})[names[j]] = None
        if end in shared:
            coded[shared] |= dict.fromkeys(names[j] for j in columns[n_read:])
    for codes, of_codes in coded.items():
        for_matrix = f", or for a matrix pass wide(..., missing_code={codes[0]:.12g})"
        is_matrix = len(codes) == 1 and len(of_codes) > 1
        _warn(codes, list(of_codes), for_matrix if is_matrix else "", notes)


def _warn(codes: tuple[float, ...], names: list[str], advice: str, notes: Notes) -> None:
    listed = " and ".join(f"{code:.12g}" for code in codes)
    notes.warn("far_off_code", names, codes=listed, advice=advice)
