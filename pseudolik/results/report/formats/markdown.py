"""Tables as Markdown's pipe tables, which pandoc, Quarto and GitHub read."""

from collections.abc import Sequence

from pseudolik.results.report.formats.escaping import for_markdown
from pseudolik.results.report.formats.table_model import TableModel

_INDENT = "\u2003"  # an em space, since Markdown strips plain ones


def as_markdown(tables: Sequence[TableModel], notes: Sequence[str]) -> str:
    blocks = [block for table in tables for block in _blocks(table)]
    return "\n\n".join([*blocks, *(for_markdown(note, True) for note in notes)]) + "\n"


def _blocks(table: TableModel) -> list[str]:
    """Return its title, itself and its note. A pipe table has one header row, and must have it."""
    header = [", ".join(filter(None, cells)) for cells in zip(*table.header_rows, strict=True)]
    rows = [
        list(map(for_markdown, row)) for row in [header or [""] * len(table.align), *table.rows]
    ]
    for number in table.indented:
        rows[1 + number][0] = _INDENT + rows[1 + number][0]
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    sides = list(zip(table.align, widths, strict=True))
    rule = [
        ":".ljust(width, "-") if side == "l" else ":".rjust(width, "-") for side, width in sides
    ]
    lines = []
    for row in [rows[0], rule, *rows[1:]]:
        pairs = zip(row, sides, strict=True)
        cells = [cell.ljust(w) if side == "l" else cell.rjust(w) for cell, (side, w) in pairs]
        lines.append(f"| {' | '.join(cells)} |")
    title = for_markdown(table.title)
    return list(
        filter(None, [title and f"**{title}**", "\n".join(lines), for_markdown(table.note, True)])
    )
