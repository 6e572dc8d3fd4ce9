"""The frames behind a model, for columns that are named only later."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from pseudolik.base.messages import InputError, in_experiment, plural, show
from pseudolik.inputs.data.dtypes import clean, native
from pseudolik.inputs.data.frames import Frame
from pseudolik.inputs.data.subjects import ExperimentRows
from pseudolik.inputs.data.vectors import one_a_row


@dataclass(frozen=True, eq=False)
class TableRows:
    """Some rows of a user's table, whose columns are read as they are needed.

    The table can hold more than a model uses, so a pickle has None in its place.
    """

    table: Any
    positions: np.ndarray

    @cached_property
    def frame(self) -> Frame:
        """The whole table."""
        return Frame(self.table)

    def take(self, rows: np.ndarray) -> "TableRows":
        taken = TableRows(self.table, self.positions[rows])
        vars(taken)["frame"] = self.frame
        return taken

    def column(self, name: Any, role: str = "") -> pd.Series:
        """Return a column or a level of the index, with the rows' own labels."""
        return pd.Series(self.values(name, role), self.index, name=name, copy=False)

    def values(self, name: Any, role: str = "") -> Any:
        return self.frame.labels(name, role).array.take(self.positions)

    @cached_property
    def index(self) -> pd.Index:
        return self.frame.index[self.positions]

    def __len__(self) -> int:
        return len(self.positions)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()

    def __deepcopy__(self, memo: Any) -> Self:
        return self


class Sources:
    """Shallow copies, which later sorting cannot disturb. A pickle has only their indexes."""

    def __init__(self, members: list[ExperimentRows], has_columns: bool = True) -> None:
        frames = dict.fromkeys(member.frame for member in members)
        tables = {frame: frame.table for frame in frames}
        tables |= {f: t.copy(deep=False) for f, t in tables.items() if isinstance(t, pd.DataFrame)}
        self._members = [(m.name, tables[m.frame], m.positions) for m in members]
        self._has_columns = has_columns

    def __reduce__(self) -> tuple[Any, ...]:
        return Sources, (self._framed(bare=True), False)

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def _framed(self, bare: bool = False) -> list[ExperimentRows]:
        frames: dict[int, Frame] = {}
        for _, table, _ in self._members:
            if id(table) not in frames:
                frames[id(table)] = Frame(pd.DataFrame(index=table.index) if bare else table)
        return [
            ExperimentRows(name, frames[id(data)], positions)
            for name, data, positions in self._members
        ]

    @property
    def tables(self) -> list[int]:
        """By experiment, a number that is equal for those that were given one table."""
        return [id(table) for _, table, _ in self._members]

    def require_frames(self, method: str) -> None:
        if not self._has_columns:
            raise InputError(
                f"A pickled model has no frames, which {method} needs. Build it again."
            )

    def take(self, rows: Mapping[str, np.ndarray]) -> "Sources":
        """Keep some of each named experiment's rows."""
        taken = object.__new__(Sources)
        taken._has_columns = self._has_columns
        taken._members = [
            (name, table, positions[rows.get(name, slice(None))])
            for name, table, positions in self._members
        ]
        return taken

    def rows(self) -> dict[str, TableRows]:
        """Return each experiment's rows by its name; none from a pickled model."""
        members = self._members if self._has_columns else []
        return {name: TableRows(table, positions) for name, table, positions in members}

    def frames(self) -> list[Frame]:
        """Return each experiment's rows, as the model has them."""
        return [member.frame.take(member.positions) for member in self._framed()]

    def column(self, name: Any) -> list[pd.Series]:
        """Return a column or index level on the rows of each experiment whose frame has it."""
        return [
            member.frame.labels(name, "a label").iloc[member.positions]
            for member in self._framed()
            if str(name) in member.frame or name in member.frame.index.names
        ]

    def labels(self, given: Any, option: str) -> list[pd.Series]:
        """Return each experiment's labels, from a column's name or a label a row."""
        members = self._framed()
        by_experiment = []
        if isinstance(given, str) and not self._has_columns:
            raise InputError(f"A pickled model has no frames. Pass {option} as a label a row.")
        alike = all(member.frame.index.equals(members[0].frame.index) for member in members)
        if not (alike or isinstance(given, str | pd.Series)):
            raise InputError(
                f"The experiments have different rows, so {option} must be a column's name, or a "
                "Series that covers all their indexes."
            )
        for name, frame, rows in ((m.name, m.frame, m.positions) for m in members):
            with in_experiment(name):
                named = isinstance(given, str)
                values = frame.labels(given, option) if named else one_a_row(frame, given, option)
                column = clean(values, option).take(rows)
                if column.missing.any():
                    raise InputError(
                        f"{option} is missing in {plural(int(column.missing.sum()), 'row')}, first "
                        f"at {show(frame.index[rows[column.missing][0]])}. Give each row a label."
                    )
            labels = [native(value) for value in np.asarray(column.values, dtype=object)]
            by_experiment.append(pd.Series(labels, frame.index[rows], dtype=object))
        return by_experiment
