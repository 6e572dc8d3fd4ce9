"""The README, the manual and the vignettes run, and say what the code does."""

import inspect
import re
import runpy
from functools import cache
from pkgutil import resolve_name

import pytest

import pseudolik
from pseudolik.base.notes import WORDING
from tests.public_objects import public_objects
from tests.repository import ROOT, SHARED, blocks

DOCS = ROOT / "docs"
GUIDES = sorted((DOCS / "guides").glob("*.md"))
# Every hand-written page. The pattern leaves out the folders guides and _build.
PAGES = [ROOT / "README.md", *sorted(set(DOCS.glob("*.md")) | set(DOCS.glob("[!_g]*/*.md")))]


def words(page):
    """Return a page's prose, code and output, without the spacing that pandas' versions vary."""
    return page.read_text(encoding="utf-8").split()


@pytest.mark.slow
@pytest.mark.manual
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_examples_run_and_print_what_the_page_shows(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(blocks(page, "python"))
    if "dask" in code:
        pytest.importorskip("distributed")
    exec(code, {"__name__": "__main__"})
    assert capsys.readouterr().out.split() == "".join(blocks(page, "text")).split()


@pytest.mark.slow
@pytest.mark.manual
@pytest.mark.parametrize("script", sorted((ROOT / "vignettes").glob("*.py")), ids=lambda p: p.stem)
def test_vignettes_run_and_their_pages_are_current(script, tmp_path, monkeypatch):
    pytest.importorskip("jupytext")
    if script.stem == "market":
        if not (SHARED / "indices_train.csv").exists():
            pytest.skip("the market data are not in ../shared/data")
        monkeypatch.setenv("MARKET_DATA", str(SHARED))
    runpy.run_path(ROOT / "docs" / "render_vignettes.py")["render"](script, tmp_path)
    if script.stem == "imputation":
        pytest.importorskip("sklearn", "1.9", "it ran, but older releases impute other digits")
    fresh, shown = (folder / f"{script.stem}.md" for folder in (tmp_path, DOCS / "guides"))
    assert words(fresh) == words(shown), "run docs/render_vignettes.py"
    assert list(tmp_path.glob("*.png"))


def test_links_lead_somewhere():
    for page in [*PAGES, *GUIDES]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_developers_page_names_files_that_exist():
    text = (DOCS / "development.md").read_text(encoding="utf-8")
    paths = re.findall(r"`(\w+/[\w/.]*)`", text)
    assert len(paths) > 50
    assert not [p for p in paths if not ((ROOT / p).exists() or (ROOT / "pseudolik" / p).exists())]


def reference_entries():
    names = re.findall(r"~pseudolik\.(\S+)", (DOCS / "reference/api.md").read_text("utf-8"))
    return {name: resolve_name(f"pseudolik.{name}") for name in names}


@cache
def public_callables():
    """Return the reference's functions, and the methods that we define for its classes."""
    found = {}
    for name, entry in reference_entries().items():
        if not inspect.isclass(entry):
            found[name] = entry
        elif not name.startswith("families."):  # whose methods are internal
            for method, function in inspect.getmembers(entry, inspect.isroutine):
                ours = (getattr(function, "__module__", None) or "").startswith("pseudolik")
                if ours and not method.startswith("_"):
                    found[f"{entry.__name__}.{method}"] = function
    return found


def section(text, title):
    match = re.search(rf"^{title}\n-+\n(.*?)(?=^\w+\n-+\n|\Z)", text, re.M | re.S)
    return match[1] if match else ""


def listed(text, title):
    lines = re.findall(r"^(\S.*?)(?: :.*)?$", section(text, title), re.M)
    return {name.strip(" *") for line in lines for name in line.split(",")}


def test_the_reference_has_everything_that_is_exported_or_returned():
    entries = list(reference_entries().values())
    for module in (pseudolik, pseudolik.families, pseudolik.simulate):
        for value in (getattr(module, name) for name in module.__all__):
            assert value in entries or not callable(value), value
    for value in public_objects().values():
        assert inspect.ismodule(value) or type(value) in entries, type(value)


@pytest.mark.parametrize("name", public_callables())
def test_each_function_has_its_parameters_its_result_and_an_example(name):
    function = public_callables()[name]
    text, signature = inspect.getdoc(function), inspect.signature(function)
    assert listed(text, "Parameters") == set(signature.parameters) - {"self", "_"}
    assert section(text, "Returns") or signature.return_annotation == "None"
    assert ">>>" in section(text, "Examples")
    assert all(len(str(one.annotation)) < 45 for one in signature.parameters.values())


def test_classes_list_their_attributes():
    for value in public_objects().values():
        if not inspect.ismodule(value) and type(value).__name__ not in ("Table", "Report"):
            text = inspect.getdoc(type(value))
            known = listed(text, "Attributes") | listed(text, "Parameters") | set(dir(type(value)))
            assert {name for name in getattr(value, "__dict__", ()) if name[0] != "_"} <= known


def test_each_warning_is_explained():
    page = (DOCS / "reference/warnings.md").read_text("utf-8")
    quoted = re.findall(r"^\| `(.*?)` \|", page, re.M)
    source = "".join(path.read_text("utf-8") for path in (ROOT / "pseudolik").rglob("*.py"))
    only_notes = set(re.findall(r'\.add\(\s*"(\w+)"', source)) - set(
        re.findall(r'\.warn\(\s*"(\w+)"', source)
    )
    for kind in set(WORDING) - only_notes:
        assert any(words in WORDING[kind] for words in quoted), kind
    messages = re.sub(r'"\n\s*f?"', "", source) + " ".join(WORDING.values())
    assert not [words for words in quoted if words not in messages]


def test_the_bibliography_has_just_the_works_that_are_cited():
    bibliography = DOCS / "method/bibliography.md"
    entries = re.findall(r"^- \**(\w+),.*?\((\d{4})\)", bibliography.read_text("utf-8"), re.M)
    files = {*PAGES, *(ROOT / "pseudolik").rglob("*.py")} - {bibliography}
    text = " ".join(word for file in files for word in words(file) if word != "#")
    authors = r"(?:[A-Z][\w-]+(?:'s|,| and(?: van)?| et al\.)? )+"
    citations = set(re.findall(rf"({authors})\(?((?:19|20)\d\d)\b", text))

    def matches(citation, entry):
        (names, year), (first_author, published) = citation, entry
        return year == published and first_author in re.findall(r"\w+", names)

    assert not [c for c in citations if not any(matches(c, entry) for entry in entries)]
    assert not [entry for entry in entries if not any(matches(c, entry) for c in citations)]


def test_the_citation_file_has_this_version():
    assert f"version: {pseudolik.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
