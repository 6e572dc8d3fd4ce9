"""Word, Markdown and CSV, read back by other programs."""

import csv
import io
import json
import shutil
import subprocess
import sys

import pytest

import pseudolik
from pseudolik.results.report.formats.render import Report, Table
from tests.helpers import mixed_model, people, refused

docx = pytest.importorskip("docx")
NAMES = ["a|b", "*x* _y_", "<b>z</b>", "[l](u)", "`c`", "$m$ ^s^ ~t~", "a\\b &amp;", "@cite"]
NAMES += ["'q' \"r\" -- ...", ":smile: {{< x >}}", "# h", "1. one", "- two", "(a) b", ": c", "% d"]
BROKEN = {"two\nlines": "two lines", "bell\x07\x00": "bell", "tab\there": "tab here"}


@pytest.fixture(scope="module")
def table():
    model = mixed_model(people(), "x1 + x2 + f")
    return model.fit_subset(model.predictor_names).coef_table(exponentiate=True, intervals=True)


def in_word(report):
    report.as_docx(file := io.BytesIO())
    return docx.Document(file)


def cells(grid):
    return [[cell.text for cell in row.cells] for row in grid.rows]


def test_word_has_a_real_table_with_its_header_rules_and_note(table):
    document = in_word(table)
    (grid,) = document.tables
    found = [[cell.replace("\u2212", "-") for cell in row] for row in cells(grid)]
    assert found == [table.header, table.subheader, *table.rows]
    assert "\u2212" in grid.cell(3, 1).text
    assert document.paragraphs[-1].text == table.note

    def having(path):
        return [n for n, row in enumerate(grid.rows) if row._tr.xpath(path)]

    last = len(found) - 1
    assert having(".//w:tblHeader") == [0, 1]
    assert (having(".//w:top"), having(".//w:bottom")) == ([0], [1, last - 3, last])
    assert having(".//w:left | .//w:right") == []
    assert having(".//w:ind") == [5, 6, 7]


def test_summaries_add_to_a_document_or_write_a_path(fit, tmp_path):
    summary, document = fit.summary(), docx.Document()
    document.add_heading("Results")
    summary.as_docx(document)
    assert [cells(grid)[-1][0] for grid in document.tables] == [
        t.rows[-1][0] for t in summary.tables
    ]
    assert document.paragraphs[-1].text == summary.extra_txt.splitlines()[-1]
    fit.effects().summary().as_docx(tmp_path / "effects.docx")
    assert len(docx.Document(tmp_path / "effects.docx").tables) == 1
    with refused("a path"):
        summary.as_docx(3)


def test_a_table_too_wide_for_the_page_is_split_with_its_names():
    row = ["x", *(f"{k}.00 (0.50, 30.00)" for k in range(15))]
    document = in_word(Table([row], ["", *"abcdefghijklmno"], "l" + "r" * 15, note="Once."))
    parts = [cells(grid)[1] for grid in document.tables]
    assert [part[0] for part in parts] == ["x"] * 3
    assert [cell for part in parts for cell in part[1:]] == row[1:]
    assert [paragraph.text for paragraph in document.paragraphs] == ["", "", "Once."]


def test_a_missing_extra_is_named(table, monkeypatch):
    monkeypatch.setitem(sys.modules, "docx", None)
    with pytest.raises(ImportError, match="python-docx"):
        table.as_docx(io.BytesIO())


def hostile():
    names = [*NAMES, *BROKEN]
    tables = [Table([[name, name]], ["", name], "lr", name, name) for name in names]
    return Report(tables, []), [*NAMES, *BROKEN.values()]


def test_text_stays_text_in_word():
    report, names = hostile()
    document = in_word(report)
    assert [cells(grid)[1][1].strip() for grid in document.tables] == names
    assert [paragraph.text.strip() for paragraph in document.paragraphs][1::2] == names
    assert cells(in_word(Table([["\ud800\uffff"]], [], "l")).tables[0]) == [["\ufffd\ufffd"]]


def pandoc(text, reader):
    if not shutil.which("pandoc"):
        pytest.skip("pandoc is not installed")
    command = ["pandoc", "-f", reader, "-t", "json"]
    done = subprocess.run(command, input=text.encode(), capture_output=True, check=True)
    return json.loads(done.stdout)["blocks"]


def texts(node):
    """Yield each run of text in pandoc's tree. Any markup within it is an error."""
    if isinstance(node, dict) and node["t"] in ("Plain", "Para"):
        runs = node["c"][0]["c"] if node["c"] and node["c"][0]["t"] == "Strong" else node["c"]
        yield "".join(" " if run["t"] == "Space" else run["c"] for run in runs)
    elif isinstance(node, dict | list):
        for child in node.values() if isinstance(node, dict) else node:
            yield from texts(child)


@pytest.mark.parametrize("reader", ["markdown", "gfm"])
def test_markdown_survives_pandoc(table, reader):
    report, names = hostile()
    blocks = pandoc(report.as_markdown(), reader)
    assert [block["t"] for block in blocks] == ["Para", "Table", "Para"] * len(names)
    assert list(filter(None, texts(blocks))) == [name for name in names for _ in range(5)]
    found = [text.strip() for text in texts(pandoc(table.as_markdown(), reader)) if text]
    assert found[2] == "visits, Rate ratio (95% CI)"
    assert found[3:] == [cell for row in table.rows for cell in row if cell] + [table.note]


def test_markdown_escapes_every_sign_of_markup():
    text = Table([["a|b *c* <d>\n`e`", "-1.5**"]], ["", "y"], "lr").as_markdown()
    assert text.splitlines()[2] == r"| a\|b \*c\* \<d\> \`e\` | -1.5\*\* |"


def test_csv_guards_names_and_leaves_our_numbers():
    frame = people().assign(**{"-1+cmd": lambda rows: rows.x2})
    fit = pseudolik.glm("score ~ `-1+cmd`", frame).fit()
    for table in (fit.coef_table(), fit.coef_table(intervals=True, stars=True)):
        rows = list(csv.reader(io.StringIO(table.as_csv())))
        (row,) = [row for row in rows if "cmd" in row[0]]
        assert row[0] == "'-1+cmd"
        assert row[1].startswith("-1.")
        assert "***" in row[1]
