import csv
import io
import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.summary2 import summary_col

import pseudolik
from pseudolik import Experiment, PseudoLikelihoodModel
from pseudolik.results.report.formats.render import number
from tests.designs import gaussian_noise
from tests.helpers import F, flat, people

NAMES = ["<b>a_b&c%", "$x$", "a,b", "=1+1", r"\input{x}~^#", "[µ;=α]", "-x"]


@pytest.fixture(scope="module")
def hostile():
    frame = people()
    odd = frame[["score"]].assign(**{n: np.roll(frame.x1, k) for k, n in enumerate(NAMES)})
    odd["y"] = frame.passed.map({0: "<i>", 1: "=cmd|'x'"})
    experiments = {"<script>$": ("score ~ .", None, odd), "@sum": ("y ~ .", "binomial", odd)}
    return PseudoLikelihoodModel(experiments, unpenalized=NAMES[3]).fit_subset(NAMES)


def test_the_summary_reports_the_fit(fit):
    summary = fit.summary()
    assert isinstance(summary, Summary)
    text = flat(summary)
    for expected in (
        "Shared subjects: 300",
        "Selected: 3 of 6",
        f"pseu-BIC: {fit.pseu_bic:.2f}",
        "passed Binomial Logit 300 0 1 fixed 1",
        f"x1 {fit.params['visits.x1']:.4f} {fit.bse['visits.x1']:.4f}",
        "pseu-BIC around its minimum",
        "Intervals: ordinary",
    ):
        assert expected in text
    assert "[0.05 0.95]" in flat(fit.summary(alpha=0.1))


@pytest.mark.parametrize("length", [3, 30, 70, 200])
@pytest.mark.parametrize("unit", [1e-120, 1.0, 1e12])
def test_text_is_78_wide_whatever_the_names_and_numbers(frame, length, unit):
    long = "v" * length
    frame[long], frame["y"] = frame.x1 * unit**0.5, frame.passed.map({0: "a", 1: "z" * length})
    experiments = [
        Experiment(
            f"visits ~ {long} + f", F.NegativeBinomial(alpha=0.125), frame, name="e" * length
        ),
        Experiment(f"y ~ {long} + x3", "binomial", frame, weight=1.25e-3),
    ]
    fit = PseudoLikelihoodModel(experiments).fit()
    for text in (str(fit.summary()), str(fit.coef_table())):
        assert max(map(len, text.splitlines())) == 78
        assert long[:78] in text
        assert text.count("e") >= length


def test_many_experiments_and_nothing_selected():
    fit = gaussian_noise(np.random.default_rng(0), p=5, count=20).fit()
    assert "No predictor was selected" in str(fit.summary())
    assert fit.predictor_tests().empty
    assert max(map(len, str(fit.coef_table()).splitlines())) == 78
    assert all(name in str(fit.coef_table()) for name in fit)


@pytest.mark.parametrize("value", [1.234567, -0.0123456, 1.23456e-3, 1.23456e-9, 1.23456e9])
def test_numbers_keep_three_digits(value):
    assert_allclose(float(number(value)), value, rtol=5e-3)


def test_the_tidy_frame_and_its_ratios(fit):
    tidy = fit.summary_frame(alpha=0.1, exponentiate=True)
    assert_allclose(
        tidy[["coef", "std_err", "z", "pvalue"]].T, [fit.params, fit.bse, fit.tvalues, fit.pvalues]
    )
    assert_allclose(tidy[["ci_lower", "ci_upper"]], fit._results.conf_int(0.1))
    row = tidy.loc["passed.f[T.c]"]
    assert (row.experiment, row.predictor, row.column, row.ratio_type) == (
        "passed",
        "f",
        "f[T.c]",
        "odds ratio",
    )
    assert_allclose([row.ratio, row.ratio_upper], np.exp([row.coef, row.ci_upper]))
    assert tidy.loc["visits.x1", "ratio_type"] == "rate ratio"
    assert tidy.query("experiment == 'score'").ratio.isna().all()


def test_the_wide_table(fit):
    table = fit.coef_table().to_frame()
    at = table.index.get_loc("x1")
    assert table.columns.tolist() == ["score", "passed", "visits"]
    assert table.passed.iloc[at] == f"{fit.params['passed.x1']:.3f}***"
    assert table.passed.iloc[at + 1] == f"({fit.bse['passed.x1']:.3f})"
    assert "*" not in str(fit.coef_table(stars=False))


@pytest.mark.parametrize(
    ("formula", "family", "remark"),
    [
        ("passed ~ x1 + x2", "binomial", None),
        ("passed ~ x1", "binomial", "not measured, or aliased"),
        ("passed ~ 0 + x1 + x2", "binomial", None),
        ("grade ~ x1 + x2", "ordinal", None),
        ("grade ~ x1 + x2", "multinomial", None),
        ("grade ~ x1", "ordinal", "not measured, aliased, or no parameter of that model"),
        ("grade ~ x1", "multinomial", "not measured, aliased, or no parameter of that model"),
    ],
)
def test_the_wide_table_gives_only_true_reasons_for_its_blanks(formula, family, remark):
    frame = people().assign(grade=lambda f: pd.qcut(f.visits + f.x3, 3, ["low", "mid", "top"]))
    model = pseudolik.glm(["score ~ x1 + x2", formula], frame, ["gaussian", family])
    reasons = re.findall(r"Blank: (.*?)\.", flat(model.fit_subset(["x1", "x2"]).coef_table()))
    assert reasons == ([remark] if remark else [])


@pytest.mark.parametrize(
    ("second", "remark"),
    [("b", "low"), ("C(b, Treatment('top'))", "low in a, top in second")],
)
def test_the_wide_table_names_a_common_baseline_once(second, remark):
    frame = people()
    for name, score in {"a": frame.x3, "b": frame.x4}.items():
        frame[name] = pd.qcut(score, 3, ["low", "mid", "top"])
    formulas = {"a": "a ~ x1", "second": f"{second} ~ x1"}
    model = PseudoLikelihoodModel({k: (f, "multinomial", frame) for k, f in formulas.items()})
    assert f"Baseline class: {remark}." in flat(model.fit_subset("x1").coef_table())


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        assert data.count("$") < 2
        self.text += data


def test_names_stay_text_in_html(hostile):
    for shown in (hostile.summary(), hostile.coef_table(), hostile.summary().tables[2]):
        page = Page(shown._repr_html_())
        assert not page.tags & {"b", "i", "script"}
        assert all(name in page.text for name in NAMES)


def test_names_stay_text_in_csv(hostile):
    for shown in (hostile.summary(), hostile.coef_table()):
        cells = [cell for row in csv.reader(io.StringIO(shown.as_csv())) for cell in row]
        assert {"a,b", "'=1+1", "'-x", "<b>a_b&c%"} <= set(cells)
        assert all(
            re.fullmatch(r"-[\d.e+-]+", cell) for cell in cells if cell.startswith(tuple("=+-@"))
        )


def test_names_stay_text_in_latex(hostile):
    for shown in (hostile.summary(), hostile.coef_table()):
        latex = shown.as_latex()
        assert r"\textless{}b\textgreater{}a\_b\&c\%" in latex
        assert r"\$x\$" in latex
        assert r"\input" not in latex


@pytest.fixture(scope="module")
def large():
    """A wide table of 31 coefficients and 12 experiments, which no page holds."""
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 42))).add_prefix("v")
    model = pseudolik.glm([f"v{k} ~ ." for k in range(30, 42)], frame)
    return model.fit_subset(model.predictor_names).coef_table()


def test_latex_splits_a_large_table_between_coefficients_and_keeps_every_cell(large):
    cells = {}
    for part in re.findall(r"\\toprule\n(.*?)\\bottomrule", large.as_latex(), re.S):
        header, *rows = (line.split(" & ") for line in re.findall(r"(.*) \\\\", part))
        assert len(rows) <= 41 and len(header) <= 10 and rows[0][0]
        for name, column in zip(header[1:], list(zip(*rows, strict=True))[1:], strict=True):
            cells.setdefault(name, []).extend(cell.replace("$-$", "-") for cell in column)
    assert cells == large.to_frame().to_dict("list")
    assert large.as_latex_tabular(center=False).count(r"\begin{tabular}") == 1


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_the_latex_compiles_and_fits_its_pages(hostile, fit, large, tmp_path):
    tables = [large, *(table for f in (hostile, fit) for table in (f.summary(), f.coef_table()))]
    body = "\n\n".join(table.as_latex() for table in tables)
    document = (
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    )
    (tmp_path / "tables.tex").write_text(document, encoding="utf-8")
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "tables.tex"], cwd=tmp_path, capture_output=True
    )
    assert done.returncode == 0, done.stdout[-2000:]
    assert rb"Overfull \vbox" not in done.stdout
    overhangs = re.findall(rb"Overfull \\hbox \(([\d.]+)pt", done.stdout)
    assert max(map(float, overhangs), default=0) < 130  # the article class's right margin


def test_summary_col(model, fit):
    table = summary_col([fit, model.fit_subset("x1")], model_names=["a", "b"]).tables[0]
    assert table.loc["passed.x2"].tolist() == [f"{fit.params['passed.x2']:.4f}", ""]


def test_stargazer(fit):
    html = pytest.importorskip("stargazer.stargazer").Stargazer([fit, fit["passed"]]).render_html()
    assert "passed.x2" in html
    assert f"({fit.bse['passed.x2']:.3f})" in html


def test_maketables(fit):
    table = pytest.importorskip("maketables").ETable([fit]).df
    assert f"{fit.params['passed.x2']:.3f}" in table.loc[("coef", "passed.x2")].iloc[0]


def test_an_ordinary_fit_has_no_footnote_that_bears_on_no_number(frame):
    wide = frame.join(
        pd.DataFrame(np.random.default_rng(0).normal(size=(300, 200))).add_prefix("z")
    )
    fit = pseudolik.glm("score ~ . - passed - visits", wide.assign(flat=1.0)).fit()
    assert fit.path.stop_reason and "not measured" in fit.notes[0]
    assert not fit.summary().extra_txt
