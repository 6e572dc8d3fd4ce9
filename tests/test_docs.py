"""The README, the manual and the vignettes run, and say what the code does."""

import inspect
import re
import runpy
from pathlib import Path

import pytest

import pseudolik
from pseudolik.results.plotting import Plotting
from pseudolik.results.predicting import Predicting
from tests.conftest import SHARED

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def words(page):
    """Return a page's prose, code and output, without the spacing that pandas' versions vary."""
    return page.read_text(encoding="utf-8").split()


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_examples_run_and_print_what_the_page_shows(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(blocks(page, "python"))
    if "dask" in code:
        pytest.importorskip("distributed")
    exec(code, {"__name__": "__main__"})
    assert capsys.readouterr().out.split() == "".join(blocks(page, "text")).split()


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted((ROOT / "vignettes").glob("*.py")), ids=lambda p: p.stem)
def test_vignettes_run_and_their_pages_are_current(script, tmp_path, monkeypatch):
    pytest.importorskip("jupytext")
    if script.stem == "market":
        if not (SHARED / "indices_train.csv").exists():
            pytest.skip("the market data are not in ../shared/data")
        monkeypatch.setenv("MARKET_DATA", str(SHARED))
    runpy.run_path(ROOT / "docs" / "render_vignettes.py")["render"](script, tmp_path)
    fresh, shown = (folder / f"{script.stem}.md" for folder in (tmp_path, ROOT / "docs/vignettes"))
    assert words(fresh) == words(shown), "run docs/render_vignettes.py"
    assert list(tmp_path.glob("*.png"))


def test_links_lead_somewhere():
    for page in [*PAGES, *(ROOT / "docs" / "vignettes").glob("*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    for kind in (
        pseudolik.PseudoLikelihoodModel,
        pseudolik.PseudoLikelihoodResults,
        Predicting,
        Plotting,
    ):
        for name in (name for name in vars(kind) if not name.startswith("_")):
            assert re.search(rf"\b{name}\b", reference), name
    for option in inspect.signature(pseudolik.PseudoLikelihoodModel.fit).parameters:
        assert option == "self" or f"`{option}" in reference, option


def test_the_reference_shows_each_plots_signature(fit):
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    for name in (name for name in dir(fit) if name.startswith("plot_")):
        signature = inspect.signature(getattr(fit, name))
        bare = [one.replace(annotation=one.empty) for one in signature.parameters.values()]
        assert f"`{name}{inspect.Signature(bare)}`" in reference
