"""A table's numeric columns, many at once: copied in double precision, or left compact."""

from collections import defaultdict
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pseudolik.columns.block import Block, Rows
from pseudolik.columns.borrowed import BorrowedColumns
from pseudolik.columns.forms import local_block
from pseudolik.columns.interface import Columns
from pseudolik.columns.owned import OwnedColumns
from pseudolik.columns.stacked import arranged

FEW_CELLS = 1 << 20  # up to which a copy costs no memory to speak of, and is quicker to work on
_AT_ONCE = 1 << 20  # cells that are converted together
_MATRIX = "matrix"
_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3  # so a view cannot change under a model


def _is_plain(dtype: Any) -> bool:
    """Say whether it is a NumPy number or bool, or a sparse one whose missing entries are 0."""
    is_sparse = isinstance(dtype, pd.SparseDtype) and not pd.isna(dtype.fill_value)
    stored = dtype.subtype if is_sparse and dtype.fill_value == 0 else dtype
    return isinstance(stored, np.dtype) and stored.kind in "fiub"


class Bulk:
    """`names` are those of `data`, and then of the `matrix`, which comes with its rows."""

    def __init__(
        self,
        data: pd.DataFrame,
        names: list[str],
        position: dict[str, int],
        matrix: tuple[Block, Rows] | None,
    ) -> None:
        self._data = data
        self._names = names
        self._position = position
        self._blocks: dict[Any, tuple[Block, Rows]] = {} if matrix is None else {_MATRIX: matrix}

    @cached_property
    def _kinds(self) -> dict[Any, np.ndarray]:
        """The positions of the columns of each dtype that can be read in bulk."""
        by_dtype = defaultdict(list)
        for position, dtype in enumerate(self._data.dtypes.tolist()):
            by_dtype[dtype].append(position)
        kinds = {
            dtype: np.array(positions) for dtype, positions in by_dtype.items() if _is_plain(dtype)
        }
        if _MATRIX in self._blocks:
            kinds[_MATRIX] = np.arange(self._data.shape[1], len(self._names))
        return kinds

    def _named(self, flags: bool) -> set[str]:
        wanted = (
            positions
            for k, positions in self._kinds.items()
            if flags == (getattr(k, "kind", "") == "b")
        )
        return {self._names[position] for positions in wanted for position in positions.tolist()}

    @cached_property
    def numbers(self) -> set[str]:
        return self._named(flags=False)

    @cached_property
    def flags(self) -> set[str]:
        """The columns of true and false, with no gaps."""
        return self._named(flags=True)

    @cached_property
    def _compact(self) -> dict[Any, np.ndarray]:
        """Those `_kinds` that would take much more memory in double precision."""

        def is_compact(kind: Any, count: int) -> bool:
            narrow = kind is _MATRIX or isinstance(kind, pd.SparseDtype) or kind.itemsize < 8
            return narrow and (kind is _MATRIX or count * len(self._data) > FEW_CELLS)

        return {
            kind: positions
            for kind, positions in self._kinds.items()
            if is_compact(kind, len(positions))
        }

    @property
    def n_compact(self) -> int:
        return sum(map(len, self._compact.values()))

    def _positions(self, names: list[str]) -> np.ndarray:
        return np.array([self._position[name] for name in names], dtype=int)

    def _borrowed(self, positions: np.ndarray) -> dict[Any, np.ndarray]:
        """Return, by kind, the places of those `positions` that are not to be copied."""
        borrowed = {}
        for kind, compact in self._compact.items():
            places = np.flatnonzero(np.isin(positions, compact))
            is_small = len(places) * len(self._data) <= FEW_CELLS and kind is not _MATRIX
            if len(places) and not is_small:
                borrowed[kind] = places
        return borrowed

    def n_borrowed(self, names: list[str]) -> int:
        borrowed = self._borrowed(self._positions(names)) if self._compact else {}
        return sum(map(len, borrowed.values()))

    def read(self, names: list[str], rows: np.ndarray, ones: bool) -> Columns:
        """Return such columns at the positions `rows`, after a column of `ones` if asked."""
        positions = self._positions(names)
        first = int(ones)
        borrowed = self._borrowed(positions)
        not_copied = np.concatenate([positions[:0], *borrowed.values()])
        copied = np.delete(np.arange(len(names)), not_copied)
        values = np.empty((first + len(copied), len(rows)))
        values[:first] = 1.0
        self._copy(positions[copied], rows, values[first:])
        sources: list[Columns] = [OwnedColumns(values)]
        for kind, places in borrowed.items():
            block, block_rows = self._block(kind)
            columns = np.searchsorted(self._kinds[kind], positions[places])
            stored_rows = rows if block_rows is None else block_rows[rows]
            sources.append(BorrowedColumns.of(block, columns, stored_rows))
        places = np.concatenate([np.arange(-first, 0), copied, *borrowed.values()])
        return arranged(sources, np.argsort(places)) if borrowed else sources[0]

    def _columns(self, positions: np.ndarray) -> pd.DataFrame:
        run = np.all(np.diff(positions) == 1)
        return self._data.iloc[:, slice(positions[0], positions[-1] + 1) if run else positions]

    def _copy(self, positions: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
        step = max(1, _AT_ONCE // max(len(self._data), len(rows), 1))
        all_rows = np.array_equal(rows, np.arange(len(self._data)))
        for low in range(0, len(positions), step):
            block = self._columns(positions[low : low + step]).to_numpy(dtype=float).T
            out[low : low + len(block)] = block if all_rows else block[:, rows]

    def _block(self, kind: Any) -> tuple[Block, Rows]:
        if kind not in self._blocks:
            columns = self._columns(self._kinds[kind])
            is_sparse = isinstance(kind, pd.SparseDtype)
            matrix = _as_csc(columns) if is_sparse else columns.to_numpy(copy=not _COPY_ON_WRITE)
            self._blocks[kind] = local_block(matrix), None
        return self._blocks[kind]

    def prefetch(self, names: list[str]) -> None:
        """Cache those of these columns that are in the matrix, before they are read one by one."""
        columns = self._positions(names) - self._data.shape[1]
        block = self._blocks[_MATRIX][0]
        if not block.by_column:
            block.prefetch(columns[columns >= 0][: block.cache_size])

    def matrix_column(self, name: str) -> np.ndarray:
        return read_column(*self._blocks[_MATRIX], self._position[name] - self._data.shape[1])


def read_column(block: Block, rows: Rows, column: int) -> np.ndarray:
    """Return one column of a user's matrix, in a dtype that pandas takes for numbers."""
    (values,) = block.read(np.array([column]))
    values = values.astype(np.uint8 if values.dtype == bool else values.dtype.newbyteorder("="))
    return values if rows is None else values[rows]


def _as_csc(frame: pd.DataFrame) -> sparse.csc_matrix:
    arrays = [column.array for _, column in frame.items()]
    starts = np.cumsum([0, *(len(array.sp_values) for array in arrays)])
    data = np.concatenate([array.sp_values for array in arrays])
    rows = np.concatenate([array.sp_index.to_int_index().indices for array in arrays])
    data = data.astype(np.float32) if data.dtype == np.float16 else data  # which SciPy lacks
    return sparse.csc_matrix((data, rows, starts), frame.shape)
