"""A user's matrix of kinships, or the columns that are to make one."""

from typing import Any

import numpy as np
import pandas as pd

from pseudolik.base.messages import InputError, listing, plural, show
from pseudolik.columns.interface import Columns
from pseudolik.columns.owned import OwnedColumns
from pseudolik.columns.stacked import arranged
from pseudolik.inputs.data.dtypes import as_numbers, check_finite, clean, native
from pseudolik.inputs.data.frames import Frame

ROUNDED = 0.01  # of the mean diagonal: the last digit of a text file with two decimals


def as_keys(ids: Any) -> pd.Index:
    """Return ids as text, since a file's header is text even where its first column is numbers."""
    return pd.Index([str(native(label)) for label in ids], dtype=object)


def may_be_reset(frame: Frame, keys: pd.Index) -> bool:
    """Say whether a table has fewer rows than the matrix, and both are numbered from 0."""
    is_default = isinstance(frame.index, pd.RangeIndex) and frame.index.equals(
        pd.RangeIndex(len(frame))
    )
    return is_default and 0 < len(frame) < len(keys) and "0" in keys


def check_labels(matrix: Any) -> tuple[pd.Index, pd.Index]:
    """Return the keys of its rows and of its columns, which name the same subjects once each."""
    if not isinstance(matrix, pd.DataFrame):
        given = show(matrix) if isinstance(matrix, str) else f"a {type(matrix).__name__}"
        raise InputError(
            f"kinship must be 'predictors' or a square pandas DataFrame, not {given}. Label a "
            "matrix by its subjects, as in pd.DataFrame(matrix, index=ids, columns=ids)."
        )
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(
            f"kinship has {plural(len(matrix), 'row')} and {plural(matrix.shape[1], 'column')}, "
            "but must be square. If its first column has the ids, read it with index_col=0. "
            "If it lists pairs, pivot it."
        )
    rows, columns = as_keys(matrix.index), as_keys(matrix.columns)
    for keys, side in ((rows, "rows"), (columns, "columns")):
        if not keys.is_unique:
            raise InputError(
                f"kinship repeats {listing(list(keys[keys.duplicated()].unique()), 3)} among its "
                f"{side}. Give each subject one row and one column."
            )
    if len(unmatched := rows.difference(columns, sort=False)):
        raise InputError(
            f"kinship has a row but no column for {listing(list(unmatched), 3)}, and its columns "
            f"begin {listing(list(columns[:3]))}. Label both by the same ids."
        )
    return rows, columns


def kinships_with(matrix: pd.DataFrame, subjects: pd.Index) -> tuple[pd.Index, np.ndarray]:
    """Return the matrix's keys, and its (all subjects, `subjects`) values, checked."""
    rows, columns = check_labels(matrix)
    taken = matrix.iloc[:, columns.get_indexer(subjects)]
    for key, dtype, position in zip(subjects, taken.dtypes, range(len(subjects)), strict=True):
        if dtype.kind not in "fiub":
            as_numbers(clean(taken.iloc[:, position], key), f"kinship[{key}]")
    values = taken.astype(float).to_numpy(copy=True)
    for row, column in np.argwhere(~np.isfinite(values))[:1]:
        raise InputError(
            f"kinship is {values[row, column]} for {show(rows[row])} and {show(subjects[column])}. "
            "Give every pair a number, on both sides of the diagonal: 0 if they are unrelated."
        )
    square = values[rows.get_indexer(subjects)]
    if (diagonal := square.diagonal().mean()) <= 0:
        raise InputError(
            f"kinship has a mean diagonal of {diagonal:g}, which must be positive. Pass "
            "relationships, such as twice the kinship coefficients, and not distances."
        )
    gap = np.abs(square - square.T)
    first, second = np.unravel_index(gap.argmax(), gap.shape)
    if gap[first, second] > 2 * ROUNDED * diagonal:
        raise InputError(
            f"kinship is not symmetric: it is {square[first, second]:g} for "
            f"{show(subjects[first])} and {show(subjects[second])}, but {square[second, first]:g} "
            "the other way round. Check the order of its labels, and that it is no triangle."
        )
    return rows, values / diagonal


def read_markers(frame: Frame, names: list[str], rows: np.ndarray) -> Columns:
    """Return these columns of numbers on some rows, with NaN in their gaps."""
    in_bulk = frame.bulk.numbers | frame.bulk.flags
    is_plain = np.array([name in in_bulk for name in names], dtype=bool)
    plain, others = ([n for n in names if (n in in_bulk) == kind] for kind in (True, False))
    converted = np.empty((len(others), len(rows)))
    for target, name in zip(converted, others, strict=True):
        target[:] = as_numbers(clean(frame.series(name), name), name)[rows]
    order = np.argsort(np.concatenate([np.flatnonzero(is_plain), np.flatnonzero(~is_plain)]))
    values = arranged([frame.bulk.read(plain, rows, ones=False), OwnedColumns(converted)], order)
    if len(rows):
        low, high, _ = values.ranges()
        for j in np.flatnonzero(np.isinf(low) | np.isinf(high))[:1]:
            check_finite(values.dense(np.array([j]))[0], names[j], frame.index[rows])
    return values
