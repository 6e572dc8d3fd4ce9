"""The table in a journal's layout, and the labels that it shares with summaries and plots."""

import io
import pickle
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import pseudolik
from tests.helpers import F, flat, mixed_model, outcomes, own_model, quiet, refused, sites

FRAME = outcomes()
JOURNAL = {"exponentiate": True, "intervals": True}
LABELS = {"x1": "Dose, mg", "f": "Stage", ("f", "a"): "I", ("f", "c"): "III", "passed": "Cured"}


def whole(model, **options):
    return model.fit_subset(model.predictor_names, **options)


def numbers(cell):
    return [float(text) for text in re.findall(r"-?\d[\d.]*(?:e[-+]\d+)?", cell)]


@pytest.fixture(scope="module")
def fit():
    return whole(mixed_model(FRAME, "x1 + f + bs(x2, df=3)"))


def test_cells_are_statsmodels_ratios_and_differences(fit):
    table = fit.coef_table(**JOURNAL, labels=LABELS)
    assert table.header == ["", "score", "Cured", "visits"]
    assert table.subheader[1:] == [
        f"{a} (95% CI)" for a in ("Difference", "Odds ratio", "Rate ratio")
    ]
    cells = table.to_frame()
    names = ["Dose, mg", "Stage", "  I", "  b", "  III", "x2", "Rows", "Subjects", "Events"]
    assert cells.index.tolist() == names
    for name, family, scale in [
        ("score", F.Gaussian(), np.array),
        ("passed", F.Binomial(), np.exp),
    ]:
        model = smf.glm(f"{name} ~ x1 + f + bs(x2, df=3)", FRAME, family=family)
        expected = model.fit(cov_type="HC0")
        for row, label in [("Dose, mg", "x1"), ("  III", "f[T.c]")]:
            figures = scale([expected.params[label], *expected.conf_int().loc[label]])
            assert cells.loc[row, LABELS.get(name, name)] == "{:.2f} ({:.2f}, {:.2f})".format(
                *figures
            )
    assert set(cells.loc["  I"]) == {"Reference"}
    assert cells.loc["Events"].tolist() == ["", str(FRAME.passed.sum()), ""]


def test_a_spline_has_the_test_of_predictor_tests_with_or_without_rows():
    fit = whole(
        pseudolik.glm("passed ~ x1 + cr(x4, df=3, constraints='center')", FRAME, "binomial")
    )
    text = str(fit.coef_table(intervals=True))
    assert f"p = {fit.predictor_tests().pvalue.iloc[1]:.3f}" in text
    fit.save(file := io.BytesIO(), remove_data=True)
    assert str(pseudolik.load(io.BytesIO(file.getvalue())).coef_table(intervals=True)) == text


def test_every_family_says_what_it_holds():
    fit = whole(own_model(FRAME, right="x1 + f", subject="id"))
    table = fit.coef_table(**JOURNAL, alpha=0.1, digits=4)
    kinds = ["Hazard ratio", "Odds ratio", *["Relative risk ratio"] * 2, "Rate ratio", "Difference"]
    assert table.subheader[1:] == [f"{kind} (90% CI)" for kind in kinds]
    assert table.header[3:5] == ["kind: car vs bus", "kind: foot vs bus"]
    tidy = fit.summary_frame(0.1, exponentiate=True).query("predictor == 'x1'")
    cells = table.to_frame()
    found = [numbers(cell) for cell in cells.loc["x1"]]
    assert_allclose(found[:5], tidy[["ratio", "ratio_lower", "ratio_upper"]][:5], atol=5e-5)
    assert cells.time[-3:].tolist() == ["300", "100", str(FRAME.died.sum())]


def test_an_interval_gets_the_decimals_that_it_needs():
    fit = whole(pseudolik.glm("passed ~ x1", FRAME.assign(x1=100 * FRAME.x1), "binomial"))
    ratio, lower, upper = numbers(fit.coef_table(**JOURNAL).rows[0][1])
    assert 1 < lower < ratio < upper < 1.03


def test_errors_and_stars_stand_in_for_intervals(fit):
    cell = fit.coef_table(exponentiate=True).to_frame().loc["x1", "passed"]
    ratio = np.exp(fit.params["passed.x1"])
    assert cell == f"{ratio:.2f}*** ({ratio * fit.bse['passed.x1']:.2f})"


def test_selective_pooled_and_imputed_numbers_are_their_methods():
    frame = sites([150] * 4)
    fit = pseudolik.glm("event ~ x1 + x2 + f", frame, "binomial", by="site").fit()
    limits = ["coef", "ci_lower", "ci_upper"]
    cells = fit.coef_table(digits=4, intervals=True, selective=True).to_frame()
    assert_allclose(
        numbers(cells.loc["  c", "s1"]), fit.selective().loc["s1.f[T.c]", limits], atol=5e-5
    )
    for method in ("random", "fixed"):
        cells = fit.coef_table(digits=4, **JOURNAL, pooled=method).to_frame().event
        expected = np.exp(fit.pooled(method=method).loc["x1", limits].astype(float))
        assert_allclose(numbers(cells["x1"]), expected, atol=5e-5)
        assert cells[-4:].tolist() == ["4", "600", "600", str(frame.event.sum())]
    with refused("selective or pooled"):
        fit.coef_table(pooled=True, selective=True)
    noise = np.random.default_rng(0).normal(0, 0.2, (5, len(frame)))
    models = [pseudolik.glm("y ~ x1 + bs(x2, df=3)", frame.assign(x1=frame.x1 + e)) for e in noise]
    with quiet():
        imputed = pseudolik.fit_imputed(models)
    table = imputed.coef_table(digits=4, intervals=True)
    expected = imputed.summary_frame().loc["y.x1", limits].astype(float)
    assert_allclose(numbers(table.to_frame().y["x1"]), expected, atol=5e-5)
    assert table.to_frame().y["x2"] == "p < 0.001"
    assert "5 imputations" in table.note


def test_each_column_shows_its_own_reference_level():
    formulas = {"one": "score ~ f", "other": "score ~ f"}
    turned = FRAME.assign(f=pd.Categorical(FRAME.f, ["c", "a", "b"]))
    experiments = {
        k: (v, None, data) for (k, v), data in zip(formulas.items(), [FRAME, turned], strict=True)
    }
    with quiet():
        fit = whole(pseudolik.PseudoLikelihoodModel(experiments))
    cells = fit.coef_table(intervals=True).to_frame()
    for name in formulas:
        shown = {row.strip(): cell for row, cell in cells[name].items() if row.startswith(" ")}
        (reference,) = [level for level, cell in shown.items() if cell == "Reference"]
        means = FRAME.groupby("f").score.mean()
        for level in set(shown) - {reference}:
            assert_allclose(numbers(shown[level])[0], means[level] - means[reference], atol=0.0051)


def test_interactions_and_coded_numbers_are_named():
    fit = whole(pseudolik.glm("score ~ passed * f + np.log(w)", FRAME))
    labels = LABELS | {("passed", 0): "no", ("passed", 1): "yes", "w": "Weight"}
    rows = fit.coef_table(labels=labels).to_frame().index.tolist()
    assert rows[1:4] == ["Cured", "  no", "  yes"]
    assert rows[8:12] == ["log(Weight)", "Cured \u00d7 Stage", "  yes \u00d7 b", "  yes \u00d7 III"]


def test_the_note_says_what_a_reader_could_misread():
    def note(formula, frame=FRAME, pooled=False, **options):
        with quiet():
            fit = whole(pseudolik.glm(formula, frame, **options))
            return fit.coef_table(**JOURNAL, pooled=pooled, selective=not pooled).note

    assert note("score ~ x1 + f") == "CI, confidence interval, from the sandwich (HC0) covariance."
    assert "one end of its range" in note("score ~ f * bs(x1, df=3)")
    assert "without a reference level" in note("score ~ C(f, Sum)")
    assert "the counts do not" in note("score ~ x1", sampling_weights="w")
    unmeasured = FRAME.assign(x2=FRAME.x2.where(FRAME.centre != "s"))
    pooled = note("score ~ x1 + x2", unmeasured, True, by="centre")
    assert "random-effects meta-analysis" in pooled
    assert "The model of s leaves out x2" in pooled
    assert "Intercept" not in pooled


def test_labels_reach_summaries_effects_and_plots(fit):
    pytest.importorskip("matplotlib")
    before = str(fit.summary())
    text = flat(fit.summary(labels=LABELS))
    assert f"Stage: III {fit.params['passed.f[T.c]']:.4f}" in text
    assert "Cured Binomial" in text
    effects = fit.effects("f")
    assert "Cured, Stage: III - I" in flat(effects.summary(labels=LABELS))
    assert "Stage = III" in flat(fit.margins("f").summary(labels=LABELS))
    for figure in [
        effects.plot(labels=LABELS),
        fit.plot_coef(labels=LABELS),
        fit.plot_heatmap(labels=LABELS),
    ]:
        ticks = [tick.get_text() for ax in figure.axes for tick in ax.get_yticklabels()]
        assert any("Stage: III" in tick for tick in ticks)
    assert str(fit.summary()) == before


def test_bad_labels_are_refused_and_a_slip_is_named(fit):
    with refused("must be a dict"):
        fit.coef_table(labels=["Dose"])
    with refused("must be text", "('f', level)"):
        fit.summary(labels={"f": {"a": "I"}})
    with pytest.warns(pseudolik.PseudolikWarning, match="Did you mean 'visits'"):
        fit.coef_table(labels={"visit": "Visits", "of another fit": "Other"})
    with pytest.warns(pseudolik.PseudolikWarning, match="level 'd' of 'f'"):
        fit.coef_table(labels={("f", "d"): "IV"})


def test_the_layout_reaches_every_format(fit):
    table = pickle.loads(pickle.dumps(fit.coef_table(**JOURNAL, labels=LABELS)))
    assert "\n  III " in table.as_text()
    assert max(map(len, table.as_text().splitlines())) == 78
    assert table.as_html().count("padding-left") == table.as_latex().count(r"\quad") == 3
    assert table.as_latex().count(r"\midrule") == 2
    assert "Odds ratio (95% CI)" in table.as_csv().splitlines()[1]


@pytest.mark.parametrize(
    ("options", "rows", "subjects"),
    [({}, 300, 300), ({"subject": "id"}, 300, 100), ({"subject": "id", "by": "centre"}, 300, 100)],
)
def test_table_packages_get_the_rows(options, rows, subjects):
    frame = FRAME.assign(
        score=FRAME.score.where(FRAME.id > 4), wild=FRAME.wild.where(FRAME.id < 95)
    )
    model = pseudolik.glm(["score ~ x1", "wild ~ x1"], frame, **options)
    with quiet():
        fit = whole(model)
    assert (fit.nobs, fit.n_subjects) == (rows, subjects)
    stargazer = pytest.importorskip("stargazer.stargazer")
    assert f"Observations & {rows} " in stargazer.Stargazer([fit]).render_latex()


def test_a_meta_analysis_counts_only_the_trials_behind_its_effect_and_is_described():
    table = pd.DataFrame({"trial": sorted("ABCDE" * 2), "treated": [0, 1] * 5})
    table["yes"] = [12, 0, 9, 19, 21, 10, 7, 2, 15, 8]
    table = table.assign(no=300 - table.yes)[:-1]
    with quiet():
        fit = pseudolik.glm("cbind(yes, no) ~ treated", table, "binomial", by="trial").fit_subset(
            "treated"
        )
    printed = fit.coef_table(pooled=True, **JOURNAL)
    assert [row[1] for row in printed.rows[-4:]] == ["4", "2,400", "2,400", "80"]
    pooled = fit.pooled().loc["treated"]
    assert f"I\u00b2 = {pooled.i2:.0%}, tau\u00b2 = {pooled.tau2:.2g}." in printed.note
    text = fit.methods(pooled=True)
    assert all(part in text for part in ("of 4 sites by random", "Knapp, G.", "Breslow, N. E."))
    assert "Knapp" not in fit.methods(pooled="fixed")
    assert "meta-analysis" not in fit.methods()
