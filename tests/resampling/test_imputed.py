import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.iolib.summary2 import summary_col

import pseudolik
from pseudolik import PseudolikWarning, fit_imputed
from pseudolik.base.distributions import hotelling_tail
from pseudolik.inference.testing.rubin import RubinVariance, between_covariance, pooled_log_p
from tests import designs
from tests.helpers import DATA, OWN, RIGHT, mixed_model, outcomes, own_model, quiet, refused, sites
from tests.imputed_data import completed
from tests.rates import assert_rate_at_most, assert_rate_near, replicate


@pytest.fixture(scope="module")
def frames():
    return completed(outcomes())


@pytest.fixture(scope="module")
def models(frames):
    return list(map(mixed_model, frames))


@pytest.fixture(scope="module")
def pooled(models):
    return fit_imputed(models)


def loaded(results):
    file = io.BytesIO()
    results.save(file)
    return pseudolik.load(io.BytesIO(file.getvalue()))


def test_estimates_errors_and_df_are_those_of_mice(frames):
    frozen = pd.read_csv(DATA / "mice_pool.csv", index_col="term")
    formulas = [f"{left} ~ {RIGHT}" for left in ("score", "passed", "visits", "Surv(time, died)")]
    families = ["gaussian", "binomial", "poisson", "cox"]
    results = fit_imputed(pseudolik.glm(formulas, frame, families) for frame in frames)
    ours = results.summary_frame().loc[frozen.index]
    assert len(ours) == len(results.params)
    columns = ["coef", "std_err", "df", "pvalue", "ci_lower", "ci_upper", "missing_information"]
    assert_allclose(ours[columns], frozen[columns], rtol=1e-5)
    assert_allclose(results.pvalues, ours.pvalue[results.params.index])
    assert_allclose(results.conf_int().loc[frozen.index], frozen[["ci_lower", "ci_upper"]], 1e-5)
    assert_allclose(results.missing_information[frozen.index], frozen.missing_information, 1e-5)


@pytest.mark.parametrize("cov_type", ["HC0", "HC2", "HC3"])
@pytest.mark.slow
def test_the_covariance_is_rubins_between_experiments_too(frames, cov_type):
    models = [mixed_model(f.assign(x1=f.x1 + 1e3), subject="id") for f in frames]
    with quiet():
        results = fit_imputed(models, cov_type=cov_type)
        fits = [model.fit_subset(results.selected, cov_type=cov_type) for model in models]
    params = pd.DataFrame([fit.params for fit in fits])
    total = sum(fit.cov_params() for fit in fits) / 5 + 1.2 * params.cov()
    assert_allclose(results.params, params.mean())
    assert_allclose(results.cov_params(), total, rtol=1e-6)
    tests = results.t_test(np.eye(len(total)))
    assert_allclose(tests.pvalue, results.pvalues, rtol=1e-6)
    assert_allclose(results.wald_test("passed.x2 = 0").pvalue, results.pvalues["passed.x2"], 1e-6)


def test_without_gaps_it_is_the_plain_fit_and_warns(model, fit):
    with pytest.warns(PseudolikWarning, match="sample_posterior"):
        results = fit_imputed([model] * 3)
    assert results.selected == fit.selected
    assert_allclose([results.params, results.bse], [fit.params, fit.bse])
    candidates = pd.DataFrame(results._record.imputation.candidates).set_index("predictor")
    assert_allclose(candidates.pvalue, fit.evidence.pvalue[candidates.index], rtol=1e-6)


def test_pooled_wald_p_values_are_the_pooled_wald_test():
    rng = np.random.default_rng(0)
    within = np.cov(rng.normal(size=(3, 10)))
    effects = 2 + 0.4 * rng.normal(size=(2, 3))
    walds = np.sum(effects @ np.linalg.inv(within) * effects, axis=1)
    ratio = np.trace(between_covariance(effects) @ np.linalg.inv(within)) / 3
    d1 = effects.mean(0) @ np.linalg.solve(within, effects.mean(0)) / (1 + ratio)
    _, ample = pooled_log_p(stats.chi2.logsf(walds, 3), effects, within)
    assert_allclose(ample, stats.chi2.logsf(d1, 3))


@pytest.mark.parametrize("ratios", [[0.3], [1.0] * 10, [8.0] + [0.0] * 9, [0.2] * 30], ids=len)
@pytest.mark.parametrize("m", [5, 20])
def test_the_joint_test_holds_its_size_wherever_the_gaps_are(ratios, m):
    def rejects(rng):
        q, spread = len(ratios), np.sqrt(ratios)
        draws = np.hypot(1, spread) * rng.normal(size=q) + spread * rng.normal(size=(m, q))
        variance = RubinVariance.of(np.eye(q), between_covariance(draws), m)
        statistic = draws.mean(0) @ np.linalg.solve(variance.total, draws.mean(0))
        return {"rejects": hotelling_tail(statistic, q, variance.df) < 0.05}

    assert_rate_at_most(replicate(500, rejects).rejects, 0.05)


def test_a_predictor_that_one_imputation_invents_is_dropped(frames):
    lucky = frames[0].assign(x4=frames[0].x4 + 0.3 * frames[0].score)
    assert "x4" in mixed_model(lucky).fit().selected
    results = fit_imputed(map(mixed_model, [lucky, *frames[1:]]))
    assert results.selected == ["x1", "x2", "f"]
    (row,) = (line for line in str(results.summary()).splitlines() if line.startswith("x4"))
    assert "1 of 5" in row and "dropped" in row


def test_a_predictor_that_separates_is_kept():
    frames = completed(outcomes(60).assign(passed=lambda d: 1 * (d.x3 > 0)))
    with pytest.warns(PseudolikWarning, match="separation") as caught:
        results = fit_imputed(pseudolik.glm("passed ~ x1 + x2 + x3", f, "binomial") for f in frames)
    assert results.selected == ["x3"]
    assert sum("separation" in str(warning.message) for warning in caught) == 1


@pytest.mark.slow
def test_the_options_of_fit_shape_the_selection(frames, models):
    with pytest.warns(PseudolikWarning, match="max_selected"):
        assert len(fit_imputed(models, max_selected=1).selected) == 1
    weak = [mixed_model(f.assign(score=f.score + 0.33 * f.x5)) for f in frames]
    with quiet():
        assert "x5" in fit_imputed(weak, fdr=0.3).selected
    assert "FDR 30%" in str(fit_imputed(models, fdr=0.3).summary())
    products = [f.assign(score=f.score + 2 * f.x3 * f.x4) for f in frames]
    results = fit_imputed(pseudolik.glm("score ~ x1 + x3 * x4 + x5", f) for f in products)
    assert results.selected == ["x1", "x3", "x4", "x3:x4"]
    given = fit_imputed(
        pseudolik.glm("score ~ x1 + x5", f, unpenalized=["x1", "x5"]) for f in frames
    )
    assert given.params.index.tolist() == ["score.Intercept", "score.x1", "score.x5"]
    assert str(given.summary())


@pytest.mark.parametrize("name", OWN)
@pytest.mark.slow
def test_each_family_predicts_about_the_mean_of_its_fits(frames, name):
    models = [own_model(frame, name, var_weights="w") for frame in frames]
    with quiet():
        results = fit_imputed(models)
        fits = [model.fit_subset(results.selected) for model in models]
    new = outcomes(30, seed=1)
    times = {"times": [0.2, 1.0]} if name == "time" else {}
    mean = sum(fit.predict(new, **times) for fit in fits) / 5
    assert_allclose(results.predict(new, **times), mean, rtol=0.02, atol=0.01)
    values = pd.DataFrame([fit.ancillary.coef for fit in fits])
    total = sum(fit.ancillary.std_err**2 for fit in fits) / 5 + 1.2 * values.var()
    assert_allclose(results.ancillary.coef.astype(float), values.mean())
    assert_allclose(results.ancillary.std_err.astype(float) ** 2, total.astype(float))
    again = loaded(results)
    assert again.predict(new, **times).equals(results.predict(new, **times))
    assert again.get_prediction(new).summary_frame().notna().all(axis=None)
    assert str(again.summary()) == str(results.summary())
    assert again.score(new).deviance.notna().all()


def test_prediction_intervals_are_those_of_the_t_test(pooled):
    row = pd.DataFrame({"x1": [1.0], "x2": [2.0], "f": ["a"]})
    expected = pooled.t_test("score.Intercept + score.x1 + 2 * score.x2 = 0").conf_int()
    assert_allclose(pooled.get_prediction(row, "score").conf_int(), expected)


def test_sites_are_pooled_after_rubins_rules():
    frames = completed(sites([900] * 4), m=10, responses=["y"])
    results = fit_imputed(pseudolik.glm("y ~ x1 + x2 + x3", f, by="site") for f in frames)
    weights = results.bse.filter(like=".x2") ** -2
    fixed = results.pooled(method="fixed").loc["x2"]
    assert_allclose(fixed.coef, np.average(results.params[weights.index], weights=weights), 0.02)
    assert_allclose(fixed.std_err, weights.sum() ** -0.5, 0.1)
    assert results.predict(frames[0].assign(site="new"), "own", estimates="pooled").notna().all()
    assert results.plot_coef() and "random effects" in str(results.summary(compact=True))


def test_it_prints_and_saves_like_other_results(pooled, frames):
    assert "Rubin's rules" in str(pooled.summary()) and "5 imputations" in str(pooled.coef_table())
    assert "score.x1" in str(summary_col([pooled]))
    assert pooled.plot_heatmap(values="z") and pooled.plot_fit(data=frames[0])
    assert (pooled.predictor_tests().pvalue < 1e-3).all()
    for again in (loaded(pooled), pickle.loads(pickle.dumps(pooled))):
        assert again.summary().as_html() == pooled.summary().as_html()
        assert again.predictor_tests().equals(pooled.predictor_tests())
        assert again.wald_test_terms().table.equals(pooled.wald_test_terms().table)


def test_jobs_change_nothing(models, pooled, capsys):
    assert str(fit_imputed(models, n_jobs=2, progress=True).summary()) == str(pooled.summary())
    assert "searches" in capsys.readouterr().err


UNPOOLED = """llf pseu_bic gamma evidence inflation bic_table variability fittedvalues resid_pearson
alternatives() selective() summary(selective=True) plot_path() plot_bic() plot_evidence() plot_fit()
plot_heatmap() predict() predict(estimates='penalized') compare_lr_test(results)
__getitem__('score') wald_test('score.x1=0',use_f=False)"""


@pytest.mark.parametrize("asked", UNPOOLED.split())
def test_what_has_no_pooled_meaning_is_refused(pooled, asked):
    with refused("fit_imputed"):
        eval(f"results.{asked}", {"results": pooled})


def test_models_that_differ_are_refused(frames, fit):
    first, second = frames[:2]
    base = "score ~ x1 + f"
    cases = [
        (base, "score ~ x1 + x2 + f", second, "terms of experiment 'score'", "'x2'"),
        (base, "visits ~ x1 + f", second, "experiments", "'visits'"),
        (base, base, second[1:], "rows of experiment 'score'", "300 and 299"),
        (base, base, second[::-1].set_axis(second.index + 300), "rows of experiment 'score'"),
        (base, base, second.assign(f=second.f.replace("c", "d")), "levels", "f[T.d]"),
        (base, base, second.assign(f=second.f.replace("a", "A")), "levels of 'f'"),
        ("score ~ bs(x1, df=4)", "score ~ bs(x1, df=4)", second, "'bs(x1, df=4)'", "knots"),
    ]
    for ours, theirs, frame, *words in cases:
        with refused("Models 1 and 2", *words):
            fit_imputed([pseudolik.glm(ours, first), pseudolik.glm(theirs, frame)])
    gappy = second.assign(x1=second.x1.mask(second.index < 5))
    for other, *words in [
        (pseudolik.glm(base, second, "huber"), "family"),
        (pseudolik.glm(base, second, subject="id"), "subjects"),
        (pseudolik.glm(base, second, unpenalized="x1"), "unpenalized"),
        (pseudolik.glm(base, gappy, missing="fill"), "missing='fill'"),
        (second, "takes models"),
    ]:
        with refused(*words):
            fit_imputed([pseudolik.glm(base, first), other])
    with refused("two or more"):
        fit_imputed(pseudolik.glm(base, first))
    with refused("fit_imputed"):
        _ = fit.missing_information


def test_models_keep_the_values_of_a_frame_that_the_imputer_reuses():
    frame = outcomes()[["score", "x1", "x2"]].copy()
    frame.loc[::5, "x1"] = np.nan
    with quiet():
        imputer = sm.MICEData(frame)
        models = [pseudolik.glm("score ~ .", imputer.next_sample()) for _ in range(5)]
    assert len({model.fit_subset("x1").params["score.x1"] for model in models}) == 5


@pytest.mark.slow
def test_with_correlated_predictors_few_are_false_and_intervals_cover():
    def fit(rng):
        return designs.imputed_fit(rng, designs.gappy_cohort(rng, 0.5, 0.15, p=10)[1], m=5)

    found = replicate(400, fit)
    assert found.FDR.mean() <= 0.03 and found.PSR.mean() > 0.95
    assert_rate_near(found.covered.ne(True), 0.05)
