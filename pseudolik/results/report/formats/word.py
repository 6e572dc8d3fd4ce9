"""Tables in a Word document, with the three rules that journals want."""

import os
from collections.abc import Sequence
from typing import Any

from pseudolik.base.messages import InputError
from pseudolik.results.report.formats.escaping import for_word
from pseudolik.results.report.formats.table_model import TableModel

_POINTS = 9  # the size of the text in a table
_CHARACTER = 0.066  # inches, for a digit of that size with a little to spare
_PADDING = 0.17  # inches in each cell
_LONGEST = 34  # characters, beyond which a cell wraps
_SQUEEZE = 1.15  # times the page's width, beyond which a table is split and not shrunk
_SHORT = 30  # rows, up to which a table stays on one page
_PORTRAIT = 6.5  # inches between the margins


def write_docx(tables: Sequence[TableModel], notes: Sequence[str], target: Any) -> None:
    """Write a new file, or add to an open python-docx document."""
    try:
        import docx
    except ImportError as error:
        raise ImportError("Word files need python-docx: pip install python-docx") from error
    is_open = hasattr(target, "add_table")
    if not (is_open or isinstance(target, str | os.PathLike) or hasattr(target, "write")):
        raise InputError(
            "as_docx takes a path, a binary file or a python-docx Document, not a "
            f"{type(target).__name__}."
        )
    document = target if is_open else _new_document(docx, tables)
    for table in tables:
        _add_table(document, table)
    for note in notes:
        _write(document.add_paragraph(), note, _POINTS - 1)
    if not is_open:
        document.save(os.fspath(target) if isinstance(target, os.PathLike) else target)


def _new_document(docx: Any, tables: Sequence[TableModel]) -> Any:
    """Return one with margins of an inch, turned sideways if a table needs that."""
    document = docx.Document()
    document.core_properties.author = document.core_properties.comments = ""
    document.styles["Normal"].font.name = "Times New Roman"
    page = document.sections[0]
    page.left_margin = page.right_margin = docx.shared.Inches(1)
    if any(sum(_widths(table)) > _SQUEEZE * _PORTRAIT for table in tables):
        page.orientation = docx.enum.section.WD_ORIENT.LANDSCAPE
        page.page_width, page.page_height = page.page_height, page.page_width
    return document


def _widths(table: TableModel) -> list[float]:
    """Return the inches that each column wants. A heading may wrap between its words."""
    widths = []
    for column in range(len(table.align)):
        cells = [min(len(row[column]), _LONGEST) for row in table.rows]
        words = [len(word) for row in table.header_rows for word in row[column].split()]
        widths.append(_PADDING + _CHARACTER * (max([1, *cells, *words]) + 2 * (column == 0)))
    return widths


def _add_table(document: Any, table: TableModel) -> None:
    from docx.shared import Inches, Pt

    if table.title:
        title = document.add_paragraph()
        _write(title, table.title, _POINTS + 1, bold=True)
        title.paragraph_format.keep_with_next = True
    page = document.sections[-1]
    room = (page.page_width - page.left_margin - page.right_margin) / Inches(1)
    widths = _widths(table)
    parts = [[0]]
    for column in range(1, len(widths)):
        if len(parts[-1]) > 1 and sum(widths[c] for c in [*parts[-1], column]) > _SQUEEZE * room:
            parts.append([0])
        parts[-1].append(column)
    for columns in parts:
        _add_grid(document, table, {column: widths[column] for column in columns}, room)
        below = document.add_paragraph()  # Word would join two tables with nothing between them.
        _write(below, table.note if columns is parts[-1] else "", _POINTS - 1)
        below.paragraph_format.space_before = Pt(4)


def _add_grid(document: Any, table: TableModel, widths: dict[int, float], room: float) -> None:
    """Add those of a table's columns that have `widths`, within `room` inches."""
    from docx.shared import Inches, Pt

    stretch = min(room / sum(widths.values()), 1.35)
    grid = document.add_table(0, len(widths))
    grid.autofit = False
    for column, width in zip(grid.columns, widths.values(), strict=True):
        column.width = Inches(width * stretch)
    n_header = len(table.header_rows)
    rows = [*table.header_rows, *table.rows]
    ruled_below = {n_header - 1, len(rows) - table.n_foot - 1, len(rows) - 1}
    for number, texts in enumerate(rows):
        row = grid.add_row()
        _element(row._tr.get_or_add_trPr(), "cantSplit")
        if number < n_header:
            _element(row._tr.get_or_add_trPr(), "tblHeader")  # It repeats on every page.
        is_heading = number + 1 - n_header in table.indented and not any(texts[1:])
        for column, cell in zip(widths, row.cells, strict=True):
            text = texts[column]
            (paragraph,) = cell.paragraphs
            _write(
                paragraph,
                text,
                min(_POINTS, max(_POINTS * stretch, 6)),
                bold=number < min(n_header, 1),
            )
            form = paragraph.paragraph_format
            form.alignment = 0 if table.align[column] == "l" else 2
            form.space_before = form.space_after = Pt(1.5)
            form.keep_with_next = is_heading or len(rows) <= _SHORT or None
            if column == 0 and number - n_header in table.indented:
                form.left_indent = Pt(_POINTS)
            borders = _element(cell._tc.get_or_add_tcPr(), "tcBorders")
            for side, is_ruled in (("top", number == 0), ("bottom", number in ruled_below)):
                if is_ruled:
                    is_outer = side == "top" or number == len(rows) - 1
                    _element(borders, side, val="single", sz="8" if is_outer else "4")


def _write(paragraph: Any, text: str, points: float, bold: bool = False) -> None:
    from docx.shared import Pt

    run = paragraph.add_run(for_word(text))
    run.font.size, run.bold = Pt(round(2 * points) / 2), bold or None
    if not text:  # Its height is then that of the paragraph's mark.
        mark = _element(paragraph._p.get_or_add_pPr(), "rPr")
        _element(mark, "sz", val=str(round(2 * points)))
    paragraph.paragraph_format.line_spacing = 1


def _element(parent: Any, tag: str, **attributes: str) -> Any:
    """Add an element of Word's XML for which python-docx has no method."""
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    element = OxmlElement(f"w:{tag}", {qn(f"w:{key}"): value for key, value in attributes.items()})
    parent.append(element)
    return element
