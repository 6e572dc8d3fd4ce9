"""HC2, and tests whose sandwich rests on few subjects."""

import io
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import pseudolik
from pseudolik import PseudolikWarning
from pseudolik.inference.covariance import working_model
from tests import designs
from tests.helpers import (
    FAMILIES,
    R_MODELS,
    F,
    L,
    family_frame,
    flat,
    from_r,
    outcomes,
    people,
    quiet,
    survey,
)

TERMS = ["f", "x1", "arm"]


def hc2(model="gaussian", unit="id", **options):
    left, family = R_MODELS[model]
    subject = None if unit == "row" else unit
    built = pseudolik.glm(f"{left} ~ f + x1 + arm", survey(), family, subject=subject, **options)
    return built.fit_subset(TERMS, cov_type="HC2")


def assert_like_r(fit, expected):
    table = fit.summary_frame()
    assert_allclose(table[["coef", "std_err", "df"]], expected[["coef", "se", "df"]], rtol=1e-6)
    pvalues = 2 * stats.t.sf(np.abs(expected.coef / expected.se), expected.df)
    reach = stats.t.ppf(0.95, expected.df) * expected.se
    for results in (fit, fit[next(iter(fit))]):
        assert_allclose(results.pvalues, pvalues, rtol=1e-4)
        assert_allclose(results.conf_int(0.1)[1], expected.coef + reach, rtol=1e-5)
        assert_allclose(results.t_test(np.eye(len(table))).pvalue, pvalues, rtol=1e-4)
        assert_allclose(results.wald_test(np.eye(len(table))[-1]).pvalue, pvalues[-1], rtol=1e-4)
    assert_allclose(table.pvalue, pvalues, rtol=1e-4)


@pytest.mark.parametrize("unit", ["row", "id"])
@pytest.mark.parametrize("model", R_MODELS)
def test_hc2_is_clubsandwichs_cr2(model, unit):
    assert_like_r(hc2(model, unit), from_r("CR2", model, unit))


@pytest.mark.parametrize("unit", ["row", "id"])
@pytest.mark.parametrize("kind", ["sampling_weights", "var_weights"])
def test_hc2_with_weights(kind, unit):
    assert_like_r(hc2(unit=unit, **{kind: "w"}), from_r(f"CR2 {kind}", "gaussian", unit))


@pytest.mark.parametrize("unit", ["row", "id"])
def test_a_contrast_gets_its_own_df(unit):
    test = hc2(unit=unit).t_test("y.f[T.q] = y.arm")
    (expected,) = from_r("CR2 contrast", "gaussian", unit).itertuples()
    assert_allclose([test.sd.item(), test.df_denom], [expected.se, expected.df], rtol=1e-6)


def test_cluster_effects_cannot_be_tested_and_leave_the_slope_right():
    with pytest.warns(PseudolikWarning, match="a subject has a parameter to itself.*are NaN"):
        fit = pseudolik.glm("y ~ C(id) + x1", survey(), subject="id").fit_subset(
            ["C(id)", "x1"], cov_type="HC2"
        )
    expected = from_r("CR2 fixed effects", "gaussian", "id")[["se", "df"]]
    assert_allclose(fit.summary_frame()[["std_err", "df"]].tail(1), expected, rtol=1e-6)
    assert fit.pvalues.isna().tolist() == [True] * 25 + [False]
    tests = fit.predictor_tests()
    assert np.isnan(tests.pvalue["C(id)"])
    assert "too few subjects" in tests.note["C(id)"]
    assert_allclose(tests.pvalue["x1"], fit.pvalues["y.x1"])


@pytest.mark.parametrize("options", [{}, {"sampling_weights": "w"}])
def test_large_clusters_need_no_matrix_of_their_rows(options, monkeypatch):
    dense = hc2(**options)
    monkeypatch.setattr(working_model, "_DENSE_ROWS", 0)
    assert_allclose(
        hc2(**options).summary_frame()[["std_err", "df"]], dense.summary_frame()[["std_err", "df"]]
    )


def test_hc2_between_experiments_gives_the_variance_of_a_difference():
    frame = survey().assign(gap=lambda d: d.y - d.x2)
    both = pseudolik.glm(["y ~ arm", "x2 ~ arm"], frame, subject="id").fit_subset(
        "arm", cov_type="HC2"
    )
    gap = pseudolik.glm("gap ~ arm", frame, subject="id").fit_subset("arm", cov_type="HC2")
    assert_allclose(both.t_test("y.arm = x2.arm").pvalue, gap.pvalues["gap.arm"])
    assert_allclose(both.predictor_tests().equal_pvalue, gap.pvalues["gap.arm"])


@pytest.mark.parametrize("name", list(FAMILIES)[::3])
def test_in_large_samples_hc2_is_hc0_and_the_predictor_tests_are_normal(name):
    model = pseudolik.glm("y ~ x1 + x4", family_frame(name, 6000), FAMILIES[name][0])
    plain, reduced = (model.fit_subset(["x1", "x4"], cov_type=kind) for kind in ("HC0", "HC2"))
    assert_allclose(reduced.bse, plain.bse, rtol=0.03)
    normal = 2 * stats.norm.sf(abs(reduced.tvalues["y.x4"]))
    assert_allclose(plain.predictor_tests().pvalue["x4"], normal, rtol=0.002)


def test_equal_subjects_give_hotellings_exact_test():
    frame = people(24).assign(g=[0, 1] * 12)
    names = ["score", "x3", "x4", "x5"]
    fit = pseudolik.glm([f"{y} ~ g" for y in names], frame).fit_subset("g")
    exact = smf.ols("g ~ " + " + ".join(names), frame).fit().f_pvalue
    assert_allclose(fit.predictor_tests().pvalue, exact, rtol=1e-8)


def test_more_responses_than_subjects_is_no_test():
    with quiet():
        fit = designs.responses(np.random.default_rng(0), 1.0, 15, 12).fit_subset(["x", "z"])
    tests = fit.predictor_tests()
    assert tests[["pvalue", "equal_pvalue"]].isna().all(axis=None)
    assert tests.note["z"].startswith("No effect: too few subjects for 15 constraints.")


def test_a_rare_level_leaves_the_test_of_the_others():
    model = designs.rare_level(np.random.default_rng(0), 2.0, seen=2, count=2)
    with pytest.warns(PseudolikWarning, match=r"'z\[T.d\]' rest on few subjects.*HC2"):
        row = model.fit_subset(["x", "z"]).predictor_tests().loc["z"]
    assert (row.df, row.pvalue < 1e-12) == (4, True)
    assert "2 of 6 constraints left out" in row.note
    fit = model.fit_subset(["x", "z"], cov_type="HC2")
    with pytest.warns(PseudolikWarning, match="2 of 6 constraints left out"):
        assert_allclose(fit.f_test([n for n in fit.params.index if ".z" in n]).pvalue, row.pvalue)


@pytest.mark.parametrize(
    ("count", "rows", "treated"),
    [(40, 15, 1), (40, 15, 3), (40, 15, 10), (200, 1, 2), (200, 1, 3), (200, 1, 6)],
)
def test_a_coefficient_on_three_subjects_or_fewer_is_warned_of(count, rows, treated):
    model = designs.treated_clusters(np.random.default_rng(0), count, rows, treated)
    with pytest.warns(PseudolikWarning, match="'t'") if treated <= 3 else nullcontext():
        model.fit_subset(["t", "x"], c=1)
    with quiet():
        pvalue = model.fit_subset(["t", "x"], c=1, cov_type="HC2").pvalues["y.t"]
    assert np.isnan(pvalue) == (treated == 1)


def test_denominators_count_subjects():
    frame = people(600).assign(id=np.arange(600) // 5)
    fit = pseudolik.glm("score ~ x1 + x3", frame, subject="id").fit_subset(
        ["x1", "x3"], cov_type="HC1"
    )
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": frame.id}}
    expected = smf.glm("score ~ x1 + x3", frame).fit(**clustered)
    for results, name in ((fit, "score.x3"), (fit["score"], "x3")):
        assert_allclose(results.f_test(name).pvalue, expected.f_test("x3").pvalue)
        assert results.t_test(name, use_t=True).df_denom == 119
    shared = pseudolik.glm(["score ~ x1", "x3 ~ x1"], frame).fit_subset("x1")
    assert shared.f_test("score.x1, x3.x1").df_denom == 598
    sites = pseudolik.glm("score ~ x1", frame, by="f").fit_subset("x1")
    assert sites.f_test("a.x1 = b.x1").df_denom == frame.f.isin(["a", "b"]).sum() - 4


def test_tables_intervals_and_files_carry_the_df():
    fit, file = hc2(), io.BytesIO()
    row = fit.summary_frame().loc["y.arm"]
    assert f"{row.z:.2f} {row.df:.1f} {row.pvalue:.3f}" in flat(fit.summary())
    assert "P>|t|" in str(fit.summary())
    band = fit.get_prediction(survey().head(1), "y").summary_frame().iloc[0]
    assert (band.mean_ci_upper - band["mean"]) / band.mean_se > stats.t.ppf(0.975, 24)
    fit.save(file, remove_data=True)
    back = pseudolik.load(io.BytesIO(file.getvalue()))
    pd.testing.assert_frame_equal(back.summary_frame(), fit.summary_frame())
    pd.testing.assert_frame_equal(back.predictor_tests(), fit.predictor_tests())
    assert_allclose(back.t_test("y.arm").pvalue, row.pvalue)
    assert_allclose(
        back.f_test("y.arm, y.x1").df_denom, fit.f_test("y.arm, y.x1").df_denom, rtol=0.5
    )


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("right", ["x1 + x2", "x1 + C(id)"])
def test_hc2_is_one_estimator_for_any_size_of_cluster(right, weighted, monkeypatch):
    frame = people(360).assign(id=np.arange(360) // 60, w=lambda d: np.exp(d.x5 / 2))
    options = {"subject": "id", "sampling_weights": "w" if weighted else None}
    model = pseudolik.glm(f"visits ~ {right}", frame, "poisson", **options)
    fits = []
    for rows in (1000, 0):
        monkeypatch.setattr(working_model, "_DENSE_ROWS", rows)
        with quiet():
            fits.append(model.fit_subset(model.predictor_names, cov_type="HC2").summary_frame())
    assert_allclose(*(fit[["std_err", "df"]] for fit in fits), rtol=1e-6)


@pytest.mark.parametrize("keep_rows", [True, False])
@pytest.mark.parametrize(("left", "family"), [("Surv(time, died)", "cox"), ("claims", "poisson")])
def test_a_prediction_has_the_interval_of_its_contrast(left, family, keep_rows):
    frame = outcomes(90).assign(common=1.0 * (np.arange(90) % 30 > 0))
    with quiet():
        model = pseudolik.glm(f"{left} ~ x1 + common", frame, family, subject="id")
        fit = model.fit_subset(["x1", "common"], cov_type="HC2")
    if not keep_rows:
        fit.remove_data()
    new = pd.DataFrame({"x1": [2.0, -1.0, np.nan, 2.0], "common": [1.0, 0.0, 1.0, 1.0]})
    contrasts = new.assign(Intercept=1.0)[fit.summary_frame().column].dropna().to_numpy()
    wanted = [fit.t_test(row[None]).conf_int()[0] for row in contrasts]
    assert_allclose(np.log(fit.get_prediction(new).conf_int().dropna()), wanted)


@pytest.mark.parametrize("family", [F.Binomial(L.Probit()), "huber"])
def test_the_sensitivity_is_the_same_for_every_covariance(frame, family):
    model = pseudolik.glm(f"{'score' if family == 'huber' else 'passed'} ~ x1", frame, family)
    plain = model.fit_subset("x1").sensitivity
    for cov_type in ("HC1", "HC2", "HC3"):
        assert_allclose(model.fit_subset("x1", cov_type=cov_type).sensitivity, plain)
