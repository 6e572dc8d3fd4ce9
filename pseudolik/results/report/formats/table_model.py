"""What every format is made from."""

from collections.abc import Collection
from typing import Protocol


class TableModel(Protocol):
    """A table of plain text, which each format escapes in its own way."""

    title: str
    rows: list[list[str]]
    align: str  # "l" or "r" for each column
    note: str
    indented: Collection[int]  # the rows that stand under a heading
    n_foot: int  # the last rows, which a rule sets apart

    @property
    def header_rows(self) -> list[list[str]]:
        """None, one or two."""
