"""Columns of several forms as one matrix."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pseudolik.columns.block import Block, Sums
from pseudolik.columns.borrowed import BorrowedColumns
from pseudolik.columns.dense import DenseBlock
from pseudolik.columns.interface import Columns, Origin, Ranges, StandardizedColumns
from pseudolik.columns.owned import OwnedColumns
from pseudolik.columns.sparse import SparseBlock


class _OwnedPiece(NamedTuple):
    """The columns `values[kept]`, and the `positions` that they are to have."""

    positions: np.ndarray
    values: np.ndarray
    kept: np.ndarray


def arranged(sources: Sequence[Columns], order: np.ndarray) -> Columns:
    """Number the columns of all `sources` in turn, and return those in `order`, each once."""
    starts = np.cumsum([0, *(source.shape[0] for source in sources)])
    place = np.full(starts[-1], -1)
    place[order] = np.arange(len(order))
    parts: list[tuple[np.ndarray, Columns]] = []
    owned: list[_OwnedPiece] = []
    for start, source in zip(starts, sources, strict=False):
        for positions, piece in source.parts():
            arranged_positions = place[start + positions]
            kept = np.flatnonzero(arranged_positions >= 0)
            if len(kept) and isinstance(piece, BorrowedColumns):
                parts.append((arranged_positions[kept], piece.select(kept)))
            elif len(kept) and isinstance(piece, OwnedColumns):
                owned.append(_OwnedPiece(arranged_positions[kept], piece.values, kept))
    if owned or not parts:
        parts.insert(0, _joined(owned, sources[0].shape[1]))
    return (
        parts[0][1]
        if len(parts) == 1 and isinstance(parts[0][1], OwnedColumns)
        else StackedColumns(parts)
    )


def _joined(owned: list[_OwnedPiece], n_rows: int) -> tuple[np.ndarray, OwnedColumns]:
    """Return the pieces' sorted positions, and their columns as one array, if possible a view."""
    all_positions = np.sort(
        np.concatenate([np.zeros(0, int), *(piece.positions for piece in owned)])
    )
    for positions, values, kept in owned:
        if np.array_equal(positions, all_positions) and kept[-1] - kept[0] == len(kept) - 1:
            return positions, OwnedColumns(values[kept[0] : kept[-1] + 1])
    joined = np.empty((len(all_positions), n_rows))
    for positions, values, kept in owned:
        for target, source in zip(
            np.searchsorted(all_positions, positions).tolist(), kept.tolist(), strict=True
        ):
            joined[target] = values[source]
    return all_positions, OwnedColumns(joined)


def replaced(values: Columns, columns: np.ndarray, new: np.ndarray) -> Columns:
    """Return `values` with the array `new` in place of some columns."""
    order = np.arange(values.shape[0])
    order[columns] = len(order) + np.arange(len(columns))
    return arranged([values, OwnedColumns(new)], order)


def zeros_like(values: Columns) -> Columns:
    if isinstance(values, OwnedColumns):
        return OwnedColumns(np.zeros(values.shape))
    block = SparseBlock(sparse.csc_matrix(values.shape[::-1]))
    return BorrowedColumns.of(block, np.arange(values.shape[0]), None)


def with_means(values: Columns, has_gaps: np.ndarray) -> Columns:
    """Return the columns with their means in their gaps; `has_gaps` marks those that have any."""
    sources: list[Columns] = []
    order = np.empty(values.shape[0], dtype=int)
    for positions, piece in values.parts():
        order[positions] = sum(source.shape[0] for source in sources) + np.arange(len(positions))
        sources.append(piece.filled() if isinstance(piece, BorrowedColumns) else piece)
        if isinstance(piece, OwnedColumns) and len(
            with_gaps := np.flatnonzero(has_gaps[positions])
        ):
            start = sum(source.shape[0] for source in sources)
            order[positions[with_gaps]] = start + np.arange(len(with_gaps))
            block = DenseBlock(piece.values[with_gaps].T)
            sources.append(BorrowedColumns.of(block, np.arange(len(with_gaps)), None).filled())
    return arranged(sources, order)


class StackedColumns(Columns):
    """Holds (positions, columns) parts, whose positions together number all the columns."""

    def __init__(self, parts: list[tuple[np.ndarray, Columns]]) -> None:
        self._parts = parts
        self.shape = sum(len(positions) for positions, _ in parts), parts[0][1].shape[1]
        self._part, self._place = np.empty((2, self.shape[0]), dtype=int)
        for number, (positions, _) in enumerate(parts):
            self._part[positions] = number
            self._place[positions] = np.arange(len(positions))

    def parts(self) -> list[tuple[np.ndarray, Columns]]:
        return self._parts

    def split(self, columns: np.ndarray, among: Sequence[Any] = ()) -> Iterator[tuple[Any, ...]]:
        """Yield each part that has some of `columns`, its numbers for them, and their places.

        `among` are objects to yield in place of the parts, one for each.
        """
        owner = self._part[columns]
        for number, piece in enumerate(among or [piece for _, piece in self._parts]):
            if len(places := np.flatnonzero(owner == number)):
                yield piece, self._place[columns[places]], places

    @property
    def nbytes(self) -> int:
        return sum(piece.nbytes for _, piece in self._parts)

    def dense(self, columns: np.ndarray) -> np.ndarray:
        out = np.empty((len(columns), self.shape[1]))
        for piece, numbers, places in self.split(columns):
            out[places] = piece.dense(numbers)
        return out

    def take(self, rows: np.ndarray, known: np.ndarray | None = None) -> Columns:
        return StackedColumns(
            [(positions, piece.take(rows, known)) for positions, piece in self._parts]
        )

    def joined(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """Put the parts' figures, which have their columns last, in order."""
        out = np.empty((*arrays[0].shape[:-1], self.shape[0]), arrays[0].dtype)
        for (positions, _), array in zip(self._parts, arrays, strict=True):
            out[..., positions] = array
        return out

    def ranges(self) -> Ranges:
        lows, highs, n_gaps = zip(*(piece.ranges() for _, piece in self._parts), strict=True)
        return Ranges(self.joined(lows), self.joined(highs), self.joined(n_gaps))

    def gaps(self, columns: np.ndarray) -> np.ndarray:
        has_gap = np.zeros(self.shape[1], dtype=bool)
        for piece, numbers, _ in self.split(columns):
            has_gap |= piece.gaps(numbers)
        return has_gap

    def same(self, other: Columns) -> bool:
        return len(other.parts()) == len(self._parts) and all(
            np.array_equal(positions, other_positions) and piece.same(other_piece)
            for (positions, piece), (other_positions, other_piece) in zip(
                self._parts, other.parts(), strict=True
            )
        )

    def block_columns(self, columns: np.ndarray) -> Iterator[tuple[Block, np.ndarray]]:
        for piece, numbers, _ in self.split(columns):
            yield from piece.block_columns(numbers)

    def origin(self) -> Origin | None:
        positions, largest = max(self._parts, key=lambda pair: len(pair[0]))
        if (origin := largest.origin()) is None:
            return None
        columns = np.full(self.shape[0], -1)
        columns[positions] = origin.columns
        return origin._replace(columns=columns)

    def standardized(self, centred: np.ndarray) -> StandardizedColumns:
        return _Standardized(
            self, [piece.standardized(centred[positions]) for positions, piece in self._parts]
        )


class _Standardized(StandardizedColumns):
    def __init__(self, raw: StackedColumns, parts: list[StandardizedColumns]) -> None:
        self._raw, self._parts = raw, parts
        self.center = raw.joined([piece.center for piece in parts])
        self.inverse_sd = raw.joined([piece.inverse_sd for piece in parts])

    def gather(self, columns: np.ndarray, out: np.ndarray) -> None:
        for piece, numbers, places in self._raw.split(columns, self._parts):
            if places[-1] - places[0] == len(places) - 1:
                piece.gather(numbers, out[places[0] : places[-1] + 1])
            else:
                piece.gather(numbers, values := np.empty((len(numbers), out.shape[1])))
                out[places] = values

    def sums(self, weights: np.ndarray, square_weights: np.ndarray) -> Sums:
        by_part = [piece.sums(weights, square_weights) for piece in self._parts]
        return Sums(
            self._raw.joined([sums.of_values for sums in by_part]),
            self._raw.joined([sums.of_squares for sums in by_part]),
        )

    def screening_products(self, columns: np.ndarray | None, vectors: np.ndarray) -> np.ndarray:
        if columns is None:
            each = [p.screening_products(None, vectors).astype(np.float32) for p in self._parts]
            return self._raw.joined(each)
        out = np.empty((len(vectors), len(columns)))
        for piece, numbers, places in self._raw.split(columns, self._parts):
            out[:, places] = piece.screening_products(numbers, vectors)
        return out

    def gram(self, n_rows: int) -> np.ndarray:
        """The largest part gives its own block, and the other columns are crossed with all."""
        positions = [of_piece for of_piece, _ in self._raw.parts()]
        largest = int(np.argmax([len(of_piece) for of_piece in positions]))
        rest = np.delete(np.arange(len(self.center)), positions[largest])
        gram = np.empty((len(self.center),) * 2)
        gram[np.ix_(positions[largest], positions[largest])] = self._parts[largest].gram(n_rows)
        gram[rest] = self.crossed(rest, n_rows)
        gram[:, rest] = gram[rest].T
        return (gram + gram.T) / 2

    def row_squares(self, wanted: np.ndarray) -> np.ndarray:
        pairs = zip(self._raw.parts(), self._parts, strict=True)
        return np.sum(
            [piece.row_squares(wanted[positions]) for (positions, _), piece in pairs], axis=0
        )
