import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pseudolik
from pseudolik.base.distributions import weighted_chi2_tail
from tests.helpers import F, mixed_model, people, reference, refused, sandwich


def test_string_constraints_across_experiments(fit):
    cov, names = fit.cov_params(), ["score.x1", "passed.x1"]
    contrast = np.array([1, -2])
    z = (contrast @ fit.params[names] - 0.1) / np.sqrt(contrast @ cov.loc[names, names] @ contrast)
    assert_allclose(fit.t_test("score.x1 = 2 * passed.x1 + 1e-1").tvalue, z)
    names = ["score.f[T.b]", "visits.f[T.c]"]
    expected = fit.params[names] @ np.linalg.solve(cov.loc[names, names], fit.params[names])
    for hypothesis in ("score.f[T.b] = 0, `visits.f[T.c]`", names, np.eye(15)[[1, 12]]):
        assert_allclose(fit.wald_test(hypothesis).statistic, expected)
    assert_allclose(fit.wald_test(names).pvalue, stats.chi2.sf(expected, 2))
    assert_allclose(fit.f_test(names).fvalue, expected / 2)


def test_a_joint_test_keeps_its_rank_whatever_the_units(frame, fit):
    other = mixed_model(frame.assign(x1=frame.x1 * 1e10)).fit()
    tests = [one.wald_test("score.x1, score.x2") for one in (fit, other)]
    assert_allclose(tests[1].statistic, tests[0].statistic)


def test_odd_labels_and_bad_hypotheses(frame, fit):
    odd = pseudolik.glm("score ~ `HLA-A` + I(x2 * 2)", frame.rename(columns={"x1": "HLA-A"})).fit()
    assert_allclose(odd.t_test("score.HLA-A - score.I(x2 * 2)").effect, np.diff(odd.params[:0:-1]))
    with refused("'score.x3' is not in the fitted model"):
        fit.t_test("score.x3 = 0")
    with refused("no parameter 'score.x10'", "Did you mean 'score.x1'"):
        fit.t_test("score.x10 = 0")
    with refused("cannot be read"):
        fit.t_test("score.x1 * score.x2 = 0")
    with refused("15 columns"):
        fit.wald_test(np.eye(3))


def test_predictor_tests(frame):
    frame["retest"] = people(seed=1).x3 + frame.score
    families = [None, None, "binomial"]
    formulas = [f"{y} ~ x1 + f" for y in ("score", "retest", "passed")]
    fit = pseudolik.glm(formulas, frame, families).fit(cov_type="HC2")
    row = fit.predictor_tests().loc["f"]
    names = [name for name in fit.params.index if ".f[" in name]
    joint = fit.wald_test(names)
    equal = fit.wald_test("score.f[T.b] = retest.f[T.b], score.f[T.c] = retest.f[T.c]")
    cov = fit.cov_params().loc[names, names]
    statistic = fit.params[names] @ np.linalg.solve(cov, fit.params[names])
    assert_allclose([row.statistic, row.df, row.pvalue], [statistic, 6, joint.pvalue])
    assert_allclose([row.equal_df, row.equal_pvalue], [2, equal.pvalue])
    assert_allclose(row.equal_pvalue, stats.chi2.sf(row.equal_statistic, 2), rtol=0.02)
    assert_allclose(fit.model.fit().predictor_tests().pvalue["f"], row.pvalue)
    assert_allclose(row.strength, np.linalg.norm(fit.params[names]))
    assert row.compared == "score = retest"


def test_standardised_strength_is_in_units_of_the_null_information(frame):
    fit = pseudolik.glm("score ~ x1", frame).fit()
    assert_allclose(fit.predictor_tests().std_strength, frame.score.corr(frame.x1))


@pytest.mark.parametrize(("term", "comparable"), [("center(x1)", True), ("bs(x1, df=4)", False)])
def test_splines_with_different_knots_are_not_compared(frame, term, comparable):
    tests = pseudolik.glm(f"score ~ {term}", frame, by="f").fit().predictor_tests()
    assert tests.equal_pvalue.notna().item() == comparable


@pytest.mark.parametrize("df", [1, 2, 7, 300])
@pytest.mark.parametrize("tail", [0.999999, 0.9, 0.5, 0.05, 1e-8, 1e-100])
def test_equal_weights_give_the_chi_square(df, tail):
    assert_allclose(
        weighted_chi2_tail(np.full(df, 3.0), 3 * stats.chi2.isf(tail, df)), tail, rtol=1e-7
    )


@pytest.mark.parametrize("x", [0.01, 3.0, 200.0])
def test_paired_weights_give_a_sum_of_exponentials(x):
    a, b = 2.5, 0.01
    expected = (a * np.exp(-x / (2 * a)) - b * np.exp(-x / (2 * b))) / (a - b)
    assert_allclose(weighted_chi2_tail(np.array([a, a, b, b, 0]), x), expected, rtol=1e-7)


def test_the_ratio_test_from_statsmodels_fits(frame):
    families = {"score": F.Gaussian(), "passed": F.Binomial()}
    model = pseudolik.glm([f"{y} ~ x1 + x3" for y in families], frame, list(families.values()))
    statistic, pvalue, df = model.fit_subset(["x1", "x3"]).compare_lr_test(model.fit_subset("x1"))
    large, small = (
        [reference(f"{y} ~ {r}", f, frame) for y, f in families.items()] for r in ("x1 + x3", "x1")
    )
    assert_allclose(statistic, 2 * sum(a.llf - b.llf for a, b in zip(large, small, strict=True)))
    h, v = sandwich(large, [frame.index] * 2)
    bread, tested = np.linalg.inv(h), np.ix_([2, 5], [2, 5])
    weights = np.linalg.eigvals(np.linalg.solve(bread[tested], (bread @ v @ bread)[tested]))
    draws = np.random.default_rng(0).chisquare(1, (1_000_000, 2)) @ weights
    assert df == 2
    assert_allclose(pvalue, np.mean(draws > statistic), atol=0.002)


def test_the_ratio_test_needs_nested_fits_of_the_same_data(frame, model, fit):
    with refused("'score.x3'", "nested"):
        fit.compare_lr_test(model.fit_subset("x3"))
    with refused("no smaller"):
        fit.compare_lr_test(fit)
    for other in (frame.iloc[1:], frame.assign(x1=frame.x1**2)):
        with refused("differ in their experiments, rows, columns"):
            fit.compare_lr_test(mixed_model(other).fit_subset("x1"))
