"""The evidence grows with the effect, on predictors and responses that are far from normal."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import pseudolik
from tests import designs
from tests.helpers import quiet
from tests.rates import assert_rate_at_most, recovery, replicate

N = 200
PREDICTORS = {
    "normal": lambda rng: rng.normal(size=N),
    "skewed": lambda rng: (rng.lognormal(size=N) - 1) / 2,
    "rare": lambda rng: 1.0 * (np.arange(N) < 20),
}


def overdispersed(rng, eta):
    return rng.poisson(2 * np.exp(eta) * rng.gamma(2, 0.5, N))


RESPONSES = {
    "gaussian": lambda rng, eta: eta + rng.normal(size=N),
    "huber": lambda rng, eta: eta + rng.standard_t(3, N),
    "binomial": lambda rng, eta: eta + rng.logistic(size=N) > 0,
    "poisson": lambda rng, eta: rng.poisson(2 * np.exp(eta)),
    "quasipoisson": overdispersed,
    "negative_binomial": overdispersed,
    "gamma": lambda rng, eta: np.exp(eta) * rng.gamma(2, 0.5, N),
    "tweedie": lambda rng, eta: np.exp(eta) * rng.gamma(rng.poisson(2, N), 0.5),
    "ordinal": lambda rng, eta: np.digitize(eta + rng.logistic(size=N), [-1, 0, 1]),
    "multinomial": lambda rng, eta: np.argmax(
        np.outer(eta, [0, 1, -0.5]) + rng.gumbel(size=(N, 3)), axis=1
    ),
    "cox": lambda rng, eta: rng.exponential(size=N) / np.exp(eta),
}
LOG_LINKS = {
    "gamma": sm.families.Gamma(sm.families.links.Log()),
    "tweedie": sm.families.Tweedie(var_power=1.5),
}


def model_of(family, kind, slope, seed):
    rng = np.random.default_rng(seed)
    x = np.minimum(PREDICTORS[kind](rng), 6)  # which keeps the largest count under 1e11
    frame = pd.DataFrame({"x": x, "z": rng.normal(size=N), "died": rng.random(N) < 0.8})
    frame["y"] = RESPONSES[family](rng, slope * x)
    response = "Surv(y, died)" if family == "cox" else "y"
    return pseudolik.glm(f"{response} ~ x + z", frame, LOG_LINKS.get(family, family)), frame


@pytest.mark.parametrize("kind", PREDICTORS)
@pytest.mark.parametrize("family", RESPONSES)
@pytest.mark.slow
def test_the_median_p_value_falls_as_the_slope_grows(family, kind):
    def pvalue(slope, seed):
        return model_of(family, kind, slope, seed)[0].associations().pvalue["x"]

    with quiet():
        medians = [
            np.median([pvalue(slope, seed) for seed in range(3)]) for slope in (0.5, 1, 2, 4)
        ]
    assert np.all(np.diff(medians) < 0), medians
    assert medians[-1] < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("family", RESPONSES)
def test_a_selected_predictor_that_the_other_tests_find_decisive_has_its_evidence(family):
    pvalues = []
    for kind, slope in itertools.product(PREDICTORS, (1, 3)):
        with quiet():
            model = model_of(family, kind, slope, seed=0)[0]
            fit = model.fit_subset("x", c=1)
            others = [fit.wald_test([name for name in fit.params.index if ".x" in name]).pvalue]
            if family != "huber":  # whose losses do not compare
                others.append(fit.compare_lr_test(model.fit_subset([], c=1))[1])
        if max(others) < 1e-8:
            pvalues.append(fit.evidence.pvalue["x"])
    assert max(pvalues) < 0.05 / 100  # which allows for a hundred predictors


@pytest.mark.parametrize("slope", [1, 4])
def test_a_skewed_predictor_of_a_binary_response_has_its_likelihood_ratio(slope):
    model, frame = model_of("binomial", "skewed", slope, seed=0)
    fit = smf.logit("y ~ x", frame.astype({"y": int})).fit(disp=False)
    deviate = stats.chi2.isf(model.associations().pvalue["x"], 1)
    assert_allclose(deviate, fit.llr, rtol=0.03)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("family", ["cox", "ordinal"])
def test_an_observed_information_gives_no_more_evidence_than_the_likelihood_ratio(family, seed):
    model, frame = model_of(family, "normal", 0.7 if family == "ordinal" else 0.4, seed)
    if family == "cox":
        cox = sm.PHReg(frame.y, frame[["x"]], status=frame.died)
        ratio = 2 * (cox.fit().llf - cox.loglike(np.zeros(1)))
    else:
        ratio = OrderedModel(frame.y, frame[["x"]], distr="logit").fit(method="bfgs", disp=0).llr
    deviate = stats.chi2.isf(model.associations().pvalue["x"], 1)
    assert 0.97 * ratio < deviate <= ratio


def test_markers_of_half_the_cases_each_are_both_kept():
    rng = np.random.default_rng(0)
    group = np.repeat([0, 1, 2], 50)
    markers = rng.poisson(rng.lognormal(3, 1.5, (150, 2)) * (group[:, None] == [1, 2]))
    x = np.hstack([markers + (rng.random((150, 2)) < 0.02), rng.normal(size=(150, 5))])
    with quiet():
        fit = designs.shared_predictors(x, [group > 0], ["binomial"]).fit(criterion="adaptive")
    assert fit.selected == ["x1", "x2"]
    assert fit.evidence.pvalue[fit.selected].max() < 1e-8


def test_effects_that_vary_between_subjects_are_found():
    def found(rng):
        x, y = designs.varying_effects(rng)
        model = designs.shared_predictors(x, y.T, [None] * 18)
        return recovery(model.fit(criterion="adaptive").selected, 3)

    assert replicate(4, found).PSR.mean() > 0.8


@pytest.mark.slow
def test_one_outlying_count_does_not_carry_a_rare_predictor():
    def passes(rng):
        return {"any": designs.outlying_counts(rng).associations().pvalue_adjusted.min() < 0.05}

    assert_rate_at_most(replicate(400, passes)["any"], 0.05)


@pytest.mark.slow
def test_neither_search_buys_separation():
    def added(rng):
        model = designs.nearly_separated(rng)
        fits = {name: model.fit(criterion=name) for name in ("pseu-bic", "adaptive")}
        return {name: recovery(fit.selected, 3)["FDR"] > 0 for name, fit in fits.items()}

    assert (replicate(20, added).mean() <= 0.15).all()  # the plain likelihood gives about 0.45


@pytest.mark.parametrize(
    ("file", "formulas", "family"),
    [
        ("hiv.csv", [f"`{drug}` ~ ." for drug in ("ABC", "3TC", "AZT", "D4T", "DDI")], None),
        ("impact.csv", "mort ~ age + motor_score + pupil + ct + hypox + hypots + tsah", "binomial"),
        ("rotterdam.csv", "Surv(dtime, death) ~ age + size + grade + nodes + pgr + er", "cox"),
        (
            "nmes.csv",
            [f"{y} ~ health + chronic + adl + age + school" for y in ("visits", "hospital")],
            "quasipoisson",
        ),
    ],
)
def test_the_evidence_and_the_joint_tests_tell_one_story(real_data, file, formulas, family):
    with quiet():
        fit = pseudolik.glm(formulas, real_data(file), family).fit()
        sandwich = fit.predictor_tests().pvalue
    evidence = fit.evidence.loc[sandwich.index]
    assert (sandwich < 1e-6).any()
    assert (evidence.pvalue_adjusted[sandwich < 1e-6] < 0.05).all()
    assert (sandwich[evidence.pvalue < 1e-10] < 0.05).all()


def test_taxa_and_body_sites(real_data):
    frame = real_data("hmp16s.csv")
    counts = frame.filter(like="OTU")
    commonest = counts.sum().nlargest(30).index
    data = frame[["site", *commonest]].assign(depth=counts.sum(axis=1))
    formulas = [f"`{taxon}` ~ site" for taxon in commonest]
    with quiet():
        by_site = pseudolik.glm(formulas, data, "quasipoisson", exposure="depth").associations()
        skin = pseudolik.glm(
            "y ~ .", counts.assign(y=frame.site == "Antecubital_fossa"), "binomial"
        )
        fit = skin.fit(criterion="adaptive")
    assert by_site.pvalue["site"] < 1e-6
    assert (
        np.mean((fit.predict().to_numpy().ravel() > 0.5) == (frame.site == "Antecubital_fossa"))
        > 0.9
    )
