"""A frame beside a matrix that is too large to copy."""

from __future__ import annotations

import copy
import numbers
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy import sparse

from pseudolik.base.messages import InputError, plural, show, suggest
from pseudolik.columns.block import Block, Rows
from pseudolik.columns.cluster import ClusterBlock
from pseudolik.columns.forms import CodedBlock, decoded, is_dask, local_block
from pseudolik.inputs.data.bulk import read_column
from pseudolik.inputs.data.tables import (
    as_name,
    has_index,
    is_frame,
    positions_of,
    refuse_anndata,
    to_pandas,
)
from pseudolik.typing import MatrixLike, TableLike


def wide(
    frame: TableLike, matrix: MatrixLike, names: Iterable[Any], *, missing_code: float | None = None
) -> Wide:
    """Join a frame and a large matrix into a table that goes wherever a DataFrame does.

    Parameters
    ----------
    frame : DataFrame
        The responses and other ordinary columns.
    matrix : array, memory map, SciPy sparse matrix or Dask array
        Numbers of any dtype, with the frame's rows in the frame's order. It is read in place, so
        leave it unchanged while a model is in use.
    names : list of str
        One for each column of the matrix.
    missing_code : int, optional
        The value that marks a gap in the matrix, such as -9. It is read as NaN, and the matrix
        stays as it is stored.

    Returns
    -------
    Wide
        The table, which `predict` and `score` take too.

    Examples
    --------
    >>> import numpy as np, pseudolik
    >>> rng = np.random.default_rng(0)
    >>> genotypes = rng.binomial(2, 0.3, (500, 2000)).astype("int8")
    >>> people = {"height": genotypes[:, 7] + rng.normal(size=500)}
    >>> data = pseudolik.wide(people, genotypes, [f"snp{j}" for j in range(2000)])
    >>> pseudolik.glm("height ~ .", data).fit().selected
    ['snp7']
    """
    if isinstance(frame, Wide):
        raise InputError("The frame is a wide table already. Join the two matrices into one first.")
    try:
        return Wide(frame, matrix, names, missing_code)
    except InputError as error:
        raise InputError(f"In wide(frame, matrix, names), {error}") from error.__cause__


class Wide:
    """A table of ordinary columns and a large matrix, as returned by `wide`.

    ``table[name]`` is a column. ``table[mask]``, ``table[10:20]`` and ``table.iloc[positions]`` are
    tables of some rows, which share the matrix.

    Attributes
    ----------
    columns, index : Index
        The names of all columns, and the rows' labels.
    shape : tuple
        The numbers of rows and of all columns.

    Examples
    --------
    >>> import numpy as np, pseudolik
    >>> table = pseudolik.wide({"age": [50, 60, 70]}, np.eye(3, 2, dtype="int8"), ["a", "b"])
    >>> table[table["age"] > 55].shape
    (2, 3)
    """

    def __init__(
        self, table: Any, matrix: Any, names: Iterable[Any], missing_code: float | None = None
    ) -> None:
        frame = to_pandas(table)
        self._has_index = has_index(table)
        self._matrix = _checked(matrix, len(frame))
        self._missing_code = _checked_code(missing_code, self._matrix)
        if missing_code is not None and not isinstance(self._matrix, np.ndarray):
            self._matrix, self._missing_code = _with_nan(self._matrix, missing_code), None
        self._names = _checked_names(names, self._matrix.shape[1])
        self._rows: Rows = None
        self._frame = self._beside(frame)

    def _beside(self, frame: pd.DataFrame) -> pd.DataFrame:
        in_frame = positions_of([as_name(name) for name in frame.columns])
        if clashes := [name for name in self._names if name in in_frame]:
            more = f", as do {len(clashes) - 1:,} more names" if len(clashes) > 1 else ""
            raise InputError(
                f"{show(clashes[0])} names a column of the frame and one of the matrix{more}. "
                "Rename or drop the frame's."
            )
        return frame.copy(deep=False)  # which sorting the user's frame cannot disturb

    @property
    def frame(self) -> pd.DataFrame:
        """The ordinary columns."""
        return self._frame.copy(deep=False)

    @property
    def names(self) -> list[str]:
        """The names of the matrix's columns."""
        return list(self._names)

    @property
    def columns(self) -> pd.Index:
        return pd.Index([*self._frame.columns, *self._names], tupleize_cols=False)

    @property
    def index(self) -> pd.Index:
        return self._frame.index

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self._frame.shape[1] + len(self._names)

    def __len__(self) -> int:
        return len(self._frame)

    def __iter__(self) -> Any:
        return iter(self.columns)

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(
            f"A wide table has no {name!r}. Take a column as table[name], rows as table[mask] or "
            "table.iloc[positions], and the ordinary columns as table.frame."
        )

    def __repr__(self) -> str:
        return (
            f"<wide table: {plural(len(self), 'row')}, {plural(self._frame.shape[1], 'column')} in "
            f"the frame and {len(self._names):,} in the {self._matrix.dtype} matrix>"
        )

    def __getitem__(self, key: Any) -> Any:
        """Return a column by its name, or the rows of a mask or a slice."""
        is_mask = np.ndim(key) == 1 and pd.api.types.is_bool_dtype(pd.Series(key))
        if isinstance(key, slice) or is_mask:
            numbered = pd.DataFrame({"row": np.arange(len(self))}, self.index)
            return self._take(numbered[key]["row"].to_numpy())
        if np.ndim(key):
            raise InputError(
                "A wide table takes one column's name, a mask or a slice. Choose columns in the "
                "formula, and rows by position with .iloc."
            )
        if key in self._frame:
            return self._frame[key]
        if str(key) not in self._names:
            raise KeyError(
                f"There is no column {show(key)}. {suggest(key, map(str, self.columns))}"
            )
        values = read_column(*stored(self), self._names.index(str(key)))
        return pd.Series(values, self.index, name=key)

    @property
    def iloc(self) -> _ByPosition:
        """Rows by position."""
        return _ByPosition(self._take)

    def _take(self, key: Any) -> Wide:
        rows = np.atleast_1d(np.arange(len(self))[key])
        other = copy.copy(self)
        other._frame = self._frame.iloc[rows]
        other._has_index = True  # its labels are positions in the whole table
        other._rows = rows if self._rows is None else self._rows[rows]
        return other

    def assign(self, **columns: Any) -> Wide:
        """Add ordinary columns, as ``DataFrame.assign`` does.

        Parameters
        ----------
        **columns
            The new columns by name.

        Returns
        -------
        Wide
            A new table that shares the matrix.

        Examples
        --------
        >>> import numpy as np, pseudolik
        >>> table = pseudolik.wide({"age": [50, 60, 70]}, np.eye(3, 2, dtype="int8"), ["a", "b"])
        >>> table.assign(old=table["age"] > 55).columns.tolist()
        ['age', 'old', 'a', 'b']
        """
        other = copy.copy(self)
        other._frame = self._beside(self._frame.assign(**columns))
        return other


@dataclass(frozen=True)
class _ByPosition:
    _take: Callable[[Any], Wide]

    def __getitem__(self, rows: Any) -> Wide:
        if isinstance(rows, tuple):
            raise InputError("A wide table's iloc takes rows only. Choose columns in the formula.")
        return self._take(rows)


def stored(table: Wide) -> tuple[Block, Rows]:
    """Return a new block for the matrix, which remembers nothing read before, and the rows."""
    matrix = table._matrix
    if table._missing_code is not None:
        return CodedBlock(matrix, table._missing_code), table._rows
    return ClusterBlock(matrix) if is_dask(matrix) else local_block(matrix), table._rows


def is_indexed(table: Any) -> bool:
    """Say whether a table of any kind has row labels of its own."""
    return table._has_index if isinstance(table, Wide) else has_index(table)


def _with_nan(matrix: Any, code: float) -> Any:
    """Decode a sparse matrix's stored values, or a Dask array's chunks as they are read."""
    if not is_dask(matrix):
        return decoded(matrix, code)
    return matrix.map_blocks(decoded, code, meta=decoded(np.zeros((0, 0), matrix.dtype), code))


def _checked_code(code: Any, matrix: Any) -> float | None:
    if code is None:
        return None
    is_number = isinstance(code, numbers.Real) and not isinstance(code, bool)
    limits = np.iinfo(matrix.dtype) if matrix.dtype.kind in "iu" else np.finfo(np.float64)
    fits = is_number and limits.min <= code <= limits.max and matrix.dtype.kind != "b"
    if not fits or (matrix.dtype.kind != "f" and code % 1):
        raise InputError(
            f"missing_code is {show(code)}, which the {matrix.dtype} matrix cannot hold. Give the "
            "value as it is stored."
        )
    if code == 0 and sparse.issparse(getattr(matrix, "_meta", matrix)):
        raise InputError("missing_code is 0, but a sparse matrix does not store its zeros.")
    return code


def _checked(matrix: Any, n_rows: int) -> Any:
    """Return the matrix in a form that a block can read, or say what is wrong with it."""
    kind = type(matrix).__name__
    refuse_anndata(matrix)
    if is_frame(matrix):
        raise InputError(
            f"the matrix is a {kind}, whose rows may be in another order. Join it to the frame by "
            "its index, which keeps it compact, or pass its .to_numpy()."
        )
    if isinstance(matrix, np.ma.MaskedArray):
        raise InputError(
            "the matrix is masked. Pass matrix.filled(code) with missing_code=code, for a value "
            "that it does not use, or matrix.astype('float32').filled(np.nan)."
        )
    if not (isinstance(matrix, np.ndarray) or sparse.issparse(matrix) or is_dask(matrix)):
        raise InputError(
            f"the matrix has type {kind}. Pass a NumPy array, a memory map, a SciPy sparse matrix "
            "or a Dask array. dask.array.from_array wraps HDF5 and Zarr data, and to_memory() "
            "reads a backed AnnData."
        )
    if len(matrix.shape) != 2 or not matrix.shape[1]:
        raise InputError(f"the matrix has shape {matrix.shape}. It needs rows and columns.")
    if np.isnan(matrix.shape).any():
        raise InputError("the Dask array's size is unknown. Call its compute_chunk_sizes() first.")
    if matrix.dtype.kind not in "fiub":
        raise InputError(f"the matrix has dtype {matrix.dtype}. Convert it to real numbers.")
    if matrix.shape[0] != n_rows:
        transposed = matrix.shape[1] == n_rows
        raise InputError(
            f"the frame has {plural(n_rows, 'row')} and the matrix {matrix.shape[0]:,}. "
            + ("Pass matrix.T." if transposed else "Give them the same rows, in the same order.")
        )
    return matrix if is_dask(matrix) else local_block(matrix).source


def _checked_names(names: Any, count: int) -> list[str]:
    if isinstance(names, str | set | frozenset) or is_frame(names) or not np.iterable(names):
        raise InputError(f"names is a {type(names).__name__}. Pass a list, in the columns' order.")
    given = list(names)
    if len(given) != count:
        raise InputError(
            f"names has {len(given):,} entries for the matrix's {plural(count, 'column')}. Give "
            "each column one name."
        )
    for j in np.flatnonzero(pd.isna(pd.Series(given, dtype=object)))[:1]:
        raise InputError(f"the name of the matrix's column {j} is missing. Give each a name.")
    texts = [name.decode() if isinstance(name, bytes) else as_name(name) for name in given]
    positions_of(texts)
    return texts
