"""Ordinal and multinomial responses."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from statsmodels.discrete.discrete_model import MNLogit
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

import pseudolik
from pseudolik import PseudolikWarning
from pseudolik.likelihoods.ordinal import Ordinal
from tests.helpers import RIGHT, flat, outcomes, own_model, quiet, refused

FRAME = outcomes()
X = patsy.dmatrix("f + x1 + x2", FRAME, return_type="dataframe")
TERMS = ["f", "x1", "x2"]


def clustered(model, params, groups):
    """statsmodels' sandwich, with a Hessian from central differences of its scores."""
    each = approx_fprime(params, model.loglikeobs, 1e-5, centered=True)

    def score(at):
        return approx_fprime(at, model.loglikeobs, 1e-4, centered=True).sum(axis=0)

    bread = np.linalg.inv(approx_fprime(params, score, 1e-4, centered=True))
    totals = pd.DataFrame(each).groupby(np.asarray(groups)).sum().to_numpy()
    return each.sum(axis=0), bread @ totals.T @ totals @ bread


@pytest.mark.parametrize("subject", [None, "id"])
@pytest.mark.parametrize("link", ["logit", "probit"])
def test_ordinal_estimates_and_thresholds_match_statsmodels(link, subject):
    fit = pseudolik.glm(f"grade ~ {RIGHT} + offset(o)", FRAME, Ordinal(link), subject=subject).fit()
    model, view = OrderedModel(FRAME.grade, X.iloc[:, 1:], FRAME.o, link), fit["grade"]
    score, cov = clustered(model, view.params.to_numpy(), FRAME.id if subject else FRAME.index)
    assert fit.selected == ["x1", "x2", "f"]
    assert_allclose(score, 0, atol=1e-6)
    assert_allclose(view.cov_params(), cov, rtol=1e-5, atol=1e-8)
    assert_allclose(fit.bse, np.sqrt(cov.diagonal()[:4]), rtol=1e-5)
    assert_allclose(fit.llf, model.loglike(view.params.to_numpy()))
    assert_allclose(fit.ancillary.coef, model.transform_threshold_params(view.params)[1:-1])

    def chances(params):
        return model.predict(params, X.iloc[:3, 1:].to_numpy(), FRAME.o[:3].to_numpy()).ravel()

    slopes = approx_fprime(view.params.to_numpy(), chances, centered=True)
    predicted = fit.get_prediction(FRAME[:3], "grade")
    assert list(predicted.predicted_mean) == ["none", "mild", "bad", "dire"]
    assert_allclose(np.ravel(predicted.predicted_mean), chances(view.params.to_numpy()))
    assert_allclose(np.ravel(predicted.se_mean) ** 2, np.diag(slopes @ cov @ slopes.T), rtol=1e-5)
    assert f"(mild|bad) {fit.ancillary.coef.iloc[1]:.4f}" in flat(fit.summary())


@pytest.mark.parametrize("subject", [None, "id"])
def test_multinomial_estimates_match_statsmodels(subject):
    fit = own_model(FRAME, "kind", subject=subject).fit()
    model = MNLogit(FRAME.kind, X)
    expected = model.fit(disp=False, tol=1e-13)
    totals = pd.DataFrame(model.score_obs(expected.params.to_numpy().ravel("F")))
    totals = totals.groupby(FRAME.id if subject else FRAME.index).sum().to_numpy()
    bread = expected.cov_params().to_numpy()
    cov = bread @ totals.T @ totals @ bread
    assert fit.params.index[:3].tolist() == [
        "kind.Intercept[car]",
        "kind.Intercept[foot]",
        "kind.f[T.b][car]",
    ]
    assert_allclose(fit.params, np.ravel(expected.params), rtol=1e-7)
    assert_allclose(fit.bse, np.sqrt(cov.diagonal()).reshape(2, -1).T.ravel(), rtol=1e-7)
    assert_allclose(fit["kind"].cov_params(), cov, rtol=1e-6)
    assert_allclose(fit.llf, expected.llf)
    assert_allclose(
        fit.predict(FRAME, "kind")[["bus", "car", "foot"]], expected.predict(X), rtol=1e-7
    )
    assert_allclose(
        fit.predict(FRAME, "kind", "linear")[["car", "foot"]], X @ expected.params, atol=1e-7
    )
    first = X[:2].to_numpy()
    slopes = approx_fprime(
        expected.params.to_numpy().ravel("F"),
        lambda b: model.predict(b.reshape(2, -1).T, first).ravel(),
        centered=True,
    )
    assert_allclose(
        np.ravel(fit.get_prediction(FRAME[:2], "kind").se_mean) ** 2,
        np.diag(slopes @ cov @ slopes.T),
        rtol=1e-5,
    )


@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "HC2", "HC3"])
@pytest.mark.parametrize("family", ["ordinal", "multinomial"])
def test_two_levels_are_logistic_regression(family, cov_type):
    ours, binary = (
        pseudolik.glm(f"passed ~ {RIGHT}", FRAME, kind).fit(cov_type=cov_type)
        for kind in (family, "binomial")
    )
    size = len(ours.params)
    assert_allclose(ours.params, binary.params[-size:], rtol=1e-7)
    # An ordinal threshold is profiled out, and its own leverage of 1 / n is not corrected for.
    assert_allclose(
        ours.bse, binary.bse[-size:], rtol=1e-7 if cov_type == "HC0" or size == 5 else 2 / 300
    )


def test_a_multinomial_jackknife_is_near_the_true_one():
    frame = FRAME[:120]
    model, x = own_model(frame, "kind", "x1", subject="id"), X[["Intercept", "x1"]][:120]
    fits = {kind: model.fit_subset("x1", cov_type=kind) for kind in ("HC0", "HC2", "HC3")}
    left = [
        MNLogit(frame.kind[frame.id != g], x[frame.id != g]).fit(disp=False).params
        for g in range(40)
    ]
    jackknife = np.sqrt(np.sum([(np.ravel(own) - fits["HC0"].params) ** 2 for own in left], axis=0))
    assert_allclose(fits["HC3"].bse, jackknife, rtol=0.03)
    assert (fits["HC0"].bse < fits["HC2"].bse).all() and (fits["HC2"].bse < fits["HC3"].bse).all()


def test_the_multinomial_lasso_path_is_optimal_for_statsmodels():
    """The plain norm is that of the coefficients about their mean over all classes."""
    path = own_model(FRAME, "kind", "x1 + x2 + x3 + x4").fit_path(
        "lasso", n_lambda=10, standardize=False
    )
    model = MNLogit(FRAME.kind, patsy.dmatrix("x1 + x2 + x3 + x4", FRAME))
    assert path.n_selected[-1] == 4
    for level, params in path.params.iterrows():
        b = params.to_numpy().reshape(5, 2)
        gradient = model.score(b.ravel("F")).reshape(2, 5).T / 300
        assert_allclose(gradient[0], 0, atol=1e-7)
        for g, own in zip(gradient[1:], b[1:], strict=True):
            g, own = np.append(-g.sum(), g), np.append(0, own) - own.sum() / 3
            if own.any():
                assert_allclose(g, level * own / np.linalg.norm(own), atol=1e-7)
            else:
                assert np.linalg.norm(g) <= level + 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("standardize", [True, False])
def test_nothing_that_is_selected_depends_on_the_baseline(standardize):
    frame = FRAME.join(
        pd.DataFrame(np.random.default_rng(0).normal(size=(300, 50))).add_prefix("z")
    )
    right = f"{RIGHT} + x1:f + " + " + ".join(f"z{j}" for j in range(50))
    other = frame.assign(kind=pd.Categorical(frame.kind, ["foot", "bus", "car"]))
    models = [own_model(own, ["kind", "wild"], right) for own in (frame, other)]
    # Only a convex penalty has one path. SCAD's can leave a stationary point a lambda sooner.
    first, second = (model.fit("lasso", standardize=standardize) for model in models)
    assert_allclose(first.path.norms, second.path.norms, atol=1e-6)
    assert_allclose(first.bic_table.pseu_bic, second.bic_table.pseu_bic)
    first, second = (model.fit(standardize=standardize) for model in models)
    assert first.selected == second.selected
    assert_allclose(first.pseu_bic, second.pseu_bic)
    assert_allclose(
        np.log(first.evidence.pvalue), np.log(second.evidence.pvalue), rtol=1e-3, atol=1e-4
    )
    assert_allclose(first.params["kind.x1[foot]"], -second.params["kind.x1[bus]"])


def test_unlike_baselines_are_not_compared_in_silence():
    frame = FRAME.query("centre != 'w' and not (centre == 's' and kind == 'bus')")
    fit = own_model(frame, "kind", "x1", by="centre").fit()
    assert "x1[foot] (ref. car)" in fit.coef.index
    with pytest.warns(PseudolikWarning, match="not the same contrast"):
        fit.t_test("n.x1[foot] = s.x1[foot]")


@pytest.mark.parametrize("name", ["grade", "kind"])
def test_empty_levels_are_named_and_change_nothing(name):
    padded = FRAME.assign(**{name: pd.Categorical(FRAME[name]).add_categories("never")})
    fit = own_model(padded, name).fit()
    assert f"no row of '{name}' has 'never'" in fit.notes[0]
    assert fit.params.equals(own_model(FRAME, name).fit().params)
    with refused("'never'", "did not see"):
        fit.score(FRAME.assign(**{name: "never"}))


@pytest.mark.parametrize("level", ["none", "bad"])
def test_a_grade_that_only_incomplete_rows_have(level):
    gappy = FRAME.assign(x1=FRAME.x1.mask(FRAME.grade == level))
    filled, dropped = (
        own_model(gappy, "grade", "x1", missing="fill"),
        own_model(gappy.dropna(), "grade", "x1"),
    )
    first, second = (
        model.fit_subset("x1").get_prediction(FRAME, "grade") for model in (filled, dropped)
    )
    assert (first.predicted_mean[level] == 0).all()
    assert_allclose(first.se_mean.drop(columns=level), second.se_mean)


def test_a_rare_class_is_named_and_gets_finite_estimates():
    frame = FRAME.assign(kind=FRAME.kind.mask(FRAME.index == 7, "horse"))
    with pytest.warns(PseudolikWarning, match="under 10 rows of 'horse'"):
        model = own_model(frame, "kind")
    with pytest.warns(PerfectSeparationWarning):
        fit = model.fit()
    assert {"x1", "x2"} <= set(fit.selected)
    assert fit.params.abs().max() < 10
    with quiet():
        assert (
            model.cross_validate(3, seed=0).n_failed
            == model.stability_selection(2, seed=0).n_failed
            == 0
        )


@pytest.mark.slow
def test_separated_grades_get_finite_estimates():
    frame = FRAME[:60].assign(grade=lambda d: np.digitize(d.x1, [-0.5, 0.5]))
    with pytest.warns(PerfectSeparationWarning):
        fit = own_model(frame, "grade", "x1 + x3").fit()
    assert fit.selected == ["x1"]
    assert np.isfinite(fit.bse).all()
    assert (fit.predict(frame, "grade").idxmax(axis=1) == frame.grade).mean() > 0.9


def test_held_out_rows_do_not_set_the_thresholds():
    frame = FRAME.assign(fold=FRAME.index % 2)
    cv = own_model(frame, "grade", "x1").cross_validate("fold", lambdas=[9, 0])
    expected = 0
    for fold in (0, 1):
        train, test = frame[frame.fold != fold], frame[frame.fold == fold]
        params = (
            OrderedModel(train.grade, train[["x1"]], distr="logit")
            .fit(method="newton", disp=False)
            .params
        )
        expected -= 2 * OrderedModel(test.grade, test[["x1"]], distr="logit").loglike(
            params.to_numpy()
        )
    assert_allclose(cv.table["deviance.grade"][0], expected / 300, rtol=1e-5)


@pytest.mark.parametrize(
    ("values", "family", "words"),
    [
        (FRAME.grade.astype(str), "ordinal", ["no stated order", "ordered=True"]),
        (FRAME.grade.cat.as_unordered(), "ordinal", ["no stated order"]),
        (FRAME.score, "ordinal", ["whole numbers"]),
        (FRAME.score, "multinomial", ["whole numbers"]),
        (FRAME.index, "multinomial", ["300 levels"]),
        (FRAME.kind.mask(FRAME.index < 9, "Bus"), "multinomial", ["'Bus'", "by case"]),
        ("bus", "multinomial", ["constant", "'bus'"]),
    ],
)
def test_responses_that_do_not_suit(values, family, words):
    with refused("Experiment 'y'", *words):
        pseudolik.glm("y ~ x1", FRAME.assign(y=values), family)


def test_what_a_multinomial_refuses():
    with refused("'kind'", "no offset"):
        own_model(FRAME, "kind", "x1 + offset(o)")
    with refused("no pooled predictions"):
        own_model(FRAME, "kind", "x1", by="centre").fit().predict(estimates="pooled")


@pytest.mark.slow
def test_four_kinds_of_response_in_a_survey(real_data):
    survey = real_data("nhanes.csv").drop(columns=["TotChol", "DirectChol"])
    survey["HealthGen"] = pd.Categorical(
        survey.HealthGen, ["Poor", "Fair", "Good", "Vgood", "Excellent"], ordered=True
    )
    survey["unit"] = 10 * survey.pop("SDMVSTRA") + survey.pop("SDMVPSU")
    formulas = [f"{name} ~ ." for name in ("BPSysAve", "Diabetes", "HealthGen", "Work")]
    kinds = ["gaussian", "binomial", "ordinal", "multinomial"]
    with quiet():
        fit = pseudolik.glm(
            formulas, survey, kinds, subject="unit", sampling_weights="WTMEC2YR"
        ).fit()
    assert {"Age", "BMI", "Poverty"} <= set(fit.selected)
    assert fit.params["HealthGen.BMI"] < 0 < fit.params["Diabetes.BMI"]
