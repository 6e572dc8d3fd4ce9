"""statsmodels' tables and summaries, rendered within 78 characters and with text escaped."""

from __future__ import annotations

import csv
import io
import textwrap
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from pseudolik.results.report.formats.escaping import for_csv, for_html, for_latex, plain
from pseudolik.results.report.formats.markdown import as_markdown
from pseudolik.results.report.formats.word import write_docx
from pseudolik.typing import DocumentLike

WIDTH = 78
_GAP = 2
_PAGE_ROWS = 40  # LaTeX's article class has 45 lines a page, and a title and header take some

_JUSTIFY = {"l": str.ljust, "r": str.rjust}
_NO_MATH = 'class="tex2jax_ignore mathjax_ignore"'


def number(value: float, digits: int = 4) -> str:
    """Write a number with `digits` decimals, or an exponent if that would hide its size."""
    if np.isnan(value):
        return ""
    if value == 0 or 10.0 ** (2 - digits) <= abs(value) < 1e5 or np.isinf(value):
        return f"{value:.{digits}f}"
    if 1e-4 <= abs(value) < 1:
        return f"{value:#.{max(digits - 1, 2)}g}"
    return f"{value:.{max(digits - 2, 1)}e}"


def probability(value: float) -> str:
    return "" if np.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def interval_header(alpha: float) -> tuple[str, str]:
    return f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"


def _wrap(text: str, width: int = WIDTH, indent: str = "") -> list[str]:
    return textwrap.wrap(plain(text), width, subsequent_indent=indent, break_on_hyphens=False)


class Table(SimpleTable):
    """A table of text, as returned by `coef_table`. Print it, or take another format.

    Names stay text in every format, whatever characters they have.

    Attributes
    ----------
    header : list of str
        The columns' headings.
    subheader : list of str
        In a journal's table, what each column holds.
    rows : list of lists of str
        The cells.
    note : str
        The footnote.

    Examples
    --------
    >>> import pseudolik, statsmodels.api as sm
    >>> survey = sm.datasets.anes96.load_pandas().data
    >>> results = pseudolik.glm(["PID ~ .", "vote ~ ."], survey, ["gaussian", "binomial"]).fit()
    >>> results.coef_table().header
    ['', 'PID', 'vote']
    """

    def __init__(
        self,
        rows: Sequence[Sequence[str]],
        header: Sequence[str],
        align: str,
        title: str = "",
        note: str = "",
        subheader: Sequence[str] = (),
        indented: Collection[int] = (),
        n_foot: int = 0,
    ) -> None:
        self.rows = [list(row) for row in rows]
        self.header, self.subheader = list(header), list(subheader)
        self.align, self.note = align, note
        self.indented, self.n_foot = indented, n_foot
        super().__init__(self.rows or [[""] * len(align)], self.header or None, title=title)

    def __repr__(self) -> str:
        return self.as_text()

    def __reduce__(self) -> tuple[Any, ...]:
        layout = self.subheader, self.indented, self.n_foot
        return Table, (self.rows, self.header, self.align, self.title, self.note, *layout)

    @property
    def header_rows(self) -> list[list[str]]:
        """The `header` and the `subheader`, where it has them."""
        return [row for row in (self.header, self.subheader) if row]

    def _body(self, indent: str) -> list[list[str]]:
        return [
            [indent + row[0], *row[1:]] if number in self.indented else row
            for number, row in enumerate(self.rows)
        ]

    def _starts_foot(self, number: int) -> bool:
        return number == len(self.rows) - self.n_foot

    def to_frame(self) -> pd.DataFrame:
        """Return the cells as a frame.

        Returns
        -------
        DataFrame
            Of text, indexed by the first column. A factor's levels are indented.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial").fit()
        >>> results.coef_table().to_frame().loc["selfLR", "vote"]
        '1.209***'
        """
        body = [row[1:] for row in self.rows]
        return pd.DataFrame(body, [row[0] for row in self._body("  ")], self.header[1:] or None)

    def as_text(self, **_: Any) -> str:
        """Return plain text.

        Returns
        -------
        str
            Lines of at most 78 characters.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial").fit()
        >>> max(map(len, results.coef_table().as_text().splitlines()))
        78
        """
        cells, widths = self._plain_cells()
        lines = [line.center(WIDTH).rstrip() for line in _wrap(self.title)] + ["=" * WIDTH]
        for count, columns in enumerate(self._panels(widths)):
            if count:
                lines.append("")
            fitted = self._fit(widths, columns)
            for number, row in enumerate(cells, -len(self.header_rows)):
                lines += self._lines(row, fitted)
                if number == -1 or (self.n_foot and self._starts_foot(number + 1)):
                    lines.append("-" * WIDTH)
        return "\n".join([*lines, "=" * WIDTH, *_wrap(self.note)])

    def _plain_cells(self) -> tuple[list[list[str]], list[int]]:
        """Return the header and rows as plain text, and each column's width in characters."""
        cells = [[plain(cell) for cell in row] for row in [*self.header_rows, *self._body("  ")]]
        return cells, [max(len(row[c]) for row in cells) for c in range(len(self.align))]

    @property
    def _narrowest(self) -> int:
        """The width below which no column of numbers is squeezed. An interval stays on its line."""
        widths = (len(cell) for row in self.rows for cell in row[1:]) if self.subheader else ()
        return min(max([14, *widths]), WIDTH // 2)

    def _panels(self, widths: list[int]) -> list[list[int]]:
        """Split the columns after the first into sets that fit on a line."""
        panels = [[0]]
        used = 0
        for column, width in list(enumerate(widths))[1:]:
            needs = min(width, 6 if self.align[column] == "l" else self._narrowest) + _GAP
            if used + needs > WIDTH - (min(widths[0], 20) if self.subheader else 4):
                panels = [*panels, [0]]
                used = 0
            panels[-1].append(column)
            used += needs
        return panels

    def _fit(self, widths: list[int], columns: list[int]) -> dict[int, int]:
        """Share the line: narrow the first column, then other text, and spread what is left."""
        fitted = {column: widths[column] for column in columns}
        spare = WIDTH - sum(fitted.values()) - _GAP * (len(columns) - 1)
        text = [column for column in columns[1:] if self.align[column] == "l"]
        others, narrowest = columns[1:], self._narrowest
        stages = [(others, narrowest)] if self.subheader else []
        stages += [([0], 20), (text, 24), (others, max(narrowest, 24)), ([0], 4), (text, 6)]
        for narrowed, least in [*stages, (others, narrowest)]:
            while spare < 0 and max(map(fitted.__getitem__, narrowed), default=0) > least:
                fitted[max(narrowed, key=fitted.__getitem__)] -= 1
                spare += 1
        for column in columns[1:]:
            fitted[column] += min(spare // len(columns), 6)
        fitted[0] += WIDTH - sum(fitted.values()) - _GAP * (len(columns) - 1)
        return fitted

    def _lines(self, row: list[str], widths: dict[int, int]) -> list[str]:
        """Return one row as lines of text, wrapping the cells that are too wide."""
        lines = []
        row = list(row)
        if len(row[0]) > widths[0]:  # a long name gets lines of its own, and is never cut
            lines = _wrap(row[0])
            row[0] = ""
        wrapped = {c: _wrap(row[c], w) if len(row[c]) > w else [row[c]] for c, w in widths.items()}
        for depth in range(max(map(len, wrapped.values()))):
            texts = {column: "".join(parts[depth : depth + 1]) for column, parts in wrapped.items()}
            cells = [_JUSTIFY[self.align[c]](text, widths[c]) for c, text in texts.items()]
            lines.append((" " * _GAP).join(cells).rstrip())
        return lines

    def as_html(self, **_: Any) -> str:
        """Return HTML.

        Returns
        -------
        str
            With all text escaped, and hidden from MathJax.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial").fit()
        >>> "<table" in results.coef_table().as_html()
        True
        """

        def row(cells: list[str], tag: str, number: int = -1) -> str:
            style = "padding:0.1em 0.6em;text-align:"
            styles = [style + ("left" if side == "l" else "right") for side in self.align]
            styles[0] += ";padding-left:1.8em" if number in self.indented else ""
            inner = (
                f'<{tag} style="{style}">{for_html(cell)}</{tag}>'
                for cell, style in zip(cells, styles, strict=True)
            )
            rule = ' style="border-top:1px solid"' if self._starts_foot(number) else ""
            return f"<tr{rule}>{''.join(inner)}</tr>"

        rules = "border-collapse:collapse;border-top:2px solid;border-bottom:2px solid"
        lines = [f'<div {_NO_MATH}><table class="simpletable" style="{rules};margin:0.8em 0">']
        if self.title:
            lines.append(f"<caption>{for_html(self.title)}</caption>")
        if self.header:
            head = "".join(row(cells, "th") for cells in self.header_rows)
            lines.append(f'<thead style="border-bottom:1px solid">{head}</thead>')
        body = (row(cells, "td", number) for number, cells in enumerate(self.rows))
        lines += ["<tbody>", *body, "</tbody></table>"]
        if self.note:
            lines.append(f"<p>{for_html(self.note)}</p>")
        return "\n".join([*lines, "</div>"])

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        """Return the LaTeX of `as_latex`, under statsmodels' name for it.

        Parameters
        ----------
        center : bool
            Put it in a center environment, and split a table that is too long or wide for a page.
            Pass False to get one bare tabular, which you can lay out yourself.

        Returns
        -------
        str
            The table, and its footnote.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial").fit()
        >>> "center" in results.coef_table().as_latex_tabular(center=False)
        False
        """
        parts = [(list(range(len(self.rows))), list(range(len(self.align))))]
        if center:  # LaTeX lets a tabular run off the page, and those cells are lost
            widths = self._plain_cells()[1]
            parts = [(rows, columns) for columns in self._panels(widths) for rows in self._pages()]
        lines = []
        if self.title:
            lines.append(rf"\textbf{{{for_latex(self.title)}}}\par\nopagebreak\smallskip")
        lines.append("\n\\par\\medskip\n".join(self._tabular(*piece) for piece in parts))
        if self.note:
            note = for_latex(self.note)
            lines.append(rf"\par\nopagebreak\smallskip{{\footnotesize {note}\par}}")
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)

    def _pages(self) -> list[list[int]]:
        """Split the rows' numbers into pages. A row with no label stays with the one above it."""
        pages: list[list[int]] = [[]]
        for number, row in enumerate(self.rows):
            follows_heading = number in self.indented and number - 1 not in self.indented
            if len(pages[-1]) >= _PAGE_ROWS and row[0] and not follows_heading:
                pages.append([])
            pages[-1].append(number)
        return pages

    def _tabular(self, rows: list[int], columns: list[int]) -> str:
        def line(cells: list[str]) -> str:
            return " & ".join(for_latex(cells[c]) for c in columns) + r" \\"

        align = "".join(self.align[c] for c in columns)
        lines = [rf"\begin{{tabular}}{{{align}}}", r"\toprule"]
        if self.header:
            lines += [*map(line, self.header_rows), r"\midrule"]
        for number in rows:
            lines += [r"\midrule"] if self._starts_foot(number) else []
            lines.append(r"\quad " * (number in self.indented) + line(self.rows[number]))
        return "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])

    def as_latex(self) -> str:
        """Return LaTeX.

        Returns
        -------
        str
            It needs the booktabs package, and XeLaTeX or LuaLaTeX for scripts other than Latin
            and Greek.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial").fit()
        >>> "toprule" in results.coef_table().as_latex()
        True
        """
        return self.as_latex_tabular()

    def as_csv(self, **_: Any) -> str:
        """Return comma-separated text.

        Returns
        -------
        str
            A name that starts with =, +, - or @ gets a leading apostrophe, so that no spreadsheet
            runs it.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial").fit()
        >>> '"vote"' in results.coef_table().as_csv()
        True
        """
        return _csv([[self.title], *self.header_rows, *self._body("  "), [self.note]])

    def as_markdown(self) -> str:
        """Return Markdown.

        Returns
        -------
        str
            With pipe tables, as pandoc, Quarto and GitHub read them.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial").fit()
        >>> "| selfLR " in results.coef_table().as_markdown()
        True
        """
        return as_markdown([self], [])

    def as_docx(self, path: DocumentLike) -> None:
        """Write a Word document. It needs python-docx.

        Parameters
        ----------
        path : path, binary file or python-docx Document
            A file is replaced. A ``Document`` is added to, and you save it yourself.

        Examples
        --------
        >>> import io, pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial").fit()
        >>> results.coef_table().as_docx(io.BytesIO())
        """
        write_docx([self], [], path)


def _csv(rows: Sequence[Sequence[str]]) -> str:
    buffer = io.StringIO()
    # Quoting every cell keeps a semicolon in a name from starting a new one.
    writer = csv.writer(buffer, lineterminator="\n", quoting=csv.QUOTE_ALL)
    writer.writerows([for_csv(cell) for cell in row] for row in rows if any(row))
    return buffer.getvalue()


class Report(Summary):
    """A statsmodels ``Summary``, as returned by each ``summary()``. Print it, or take a format.

    Names stay text in every format, whatever characters they have.

    Attributes
    ----------
    tables : list of Table
        Its tables, in order.

    Examples
    --------
    >>> import pseudolik, statsmodels.api as sm
    >>> survey = sm.datasets.anes96.load_pandas().data
    >>> results = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial").fit()
    >>> results.summary().tables[2].title
    'vote'
    """

    def __init__(self, tables: Sequence[Table], notes: Sequence[str]) -> None:
        super().__init__()
        self.tables = list(tables)
        self.add_extra_txt([f"[{count}] {plain(note)}" for count, note in enumerate(notes, 1)])

    def __repr__(self) -> str:
        return self.as_text()

    @property
    def _notes(self) -> list[str]:
        return (self.extra_txt or "").splitlines()

    def as_text(self) -> str:
        """Return plain text.

        Returns
        -------
        str
            Lines of at most 78 characters.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial").fit()
        >>> max(map(len, results.summary().as_text().splitlines()))
        78
        """
        notes = "\n".join(line for note in self._notes for line in _wrap(note, indent="    "))
        return "\n\n".join([*(table.as_text() for table in self.tables), notes]).rstrip()

    def as_html(self) -> str:
        """Return HTML.

        Returns
        -------
        str
            With all text escaped, and hidden from MathJax.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial").fit()
        >>> "<table" in results.summary().as_html()
        True
        """
        notes = "<br>\n".join(map(for_html, self._notes))
        tables = (table.as_html() for table in self.tables)
        return "\n".join([*tables, f"<p {_NO_MATH}>{notes}</p>"])

    def as_latex(self) -> str:
        """Return LaTeX.

        Returns
        -------
        str
            It needs the booktabs package, and XeLaTeX or LuaLaTeX for scripts other than Latin
            and Greek.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial").fit()
        >>> "toprule" in results.summary().as_latex()
        True
        """
        notes = [rf"\noindent{{\footnotesize {for_latex(note)}\par}}" for note in self._notes]
        return "\n\n".join([*(table.as_latex_tabular() for table in self.tables), *notes])

    def as_csv(self) -> str:
        """Return comma-separated text.

        Returns
        -------
        str
            A name that starts with =, +, - or @ gets a leading apostrophe, so that no spreadsheet
            runs it.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial").fit()
        >>> '"vote"' in results.summary().as_csv()
        True
        """
        notes = _csv([[note] for note in self._notes])
        return "\n".join([*(table.as_csv() for table in self.tables), notes])

    def as_markdown(self) -> str:
        """Return Markdown.

        Returns
        -------
        str
            With pipe tables, as pandoc, Quarto and GitHub read them.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial").fit()
        >>> "| selfLR " in results.summary().as_markdown()
        True
        """
        return as_markdown(self.tables, self._notes)

    def as_docx(self, path: DocumentLike) -> None:
        """Write a Word document. It needs python-docx.

        Parameters
        ----------
        path : path, binary file or python-docx Document
            A file is replaced. A ``Document`` is added to, and you save it yourself.

        Examples
        --------
        >>> import io, pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial").fit()
        >>> results.summary().as_docx(io.BytesIO())
        """
        write_docx(self.tables, self._notes, path)


def header_table(title: str, left: dict[str, str], right: dict[str, str]) -> Table:
    """Return two columns of labelled values."""
    depth = max(len(left), len(right))
    sides = [[[f"{k}:", v] for k, v in side.items()] + [["", ""]] * depth for side in (left, right)]
    return Table([sides[0][row] + sides[1][row] for row in range(depth)], [], "lrlr", title)
