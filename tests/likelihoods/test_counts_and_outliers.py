"""The negative binomial with alpha estimated, and Huber's loss."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats

import pseudolik
from pseudolik.likelihoods.huber import Huber
from pseudolik.likelihoods.negative_binomial import NegativeBinomial
from tests.helpers import RIGHT, F, outcomes, own_model, quiet, reference, refused

FRAME = outcomes()
X = patsy.dmatrix("f + x1 + x2", FRAME, return_type="dataframe")
TERMS = ["f", "x1", "x2"]


@pytest.mark.parametrize("subject", [None, "id"])
def test_counts_match_statsmodels(subject):
    fit = own_model(FRAME, "claims", exposure="w", subject=subject).fit_subset(TERMS)
    model = sm.NegativeBinomial(FRAME.claims, X, exposure=FRAME.w)
    groups = {"groups": FRAME.id if subject else FRAME.index, "use_correction": False}
    with quiet():
        start = model.fit(disp=False).params
        expected = model.fit(
            start, "newton", disp=False, tol=1e-12, cov_type="cluster", cov_kwds=groups
        )
    assert_allclose([*fit.params, *fit.ancillary.coef], expected.params, rtol=1e-6)
    assert_allclose([*fit.bse, *fit.ancillary.std_err], expected.bse, rtol=1e-5)
    assert_allclose(fit.llf, expected.llf)
    assert_allclose(fit["claims"].cov_params(), expected.cov_params(), rtol=1e-4, atol=1e-8)
    assert_allclose(fit["claims"].predict(FRAME), expected.predict(), rtol=1e-6)
    at_alpha = reference(
        "claims ~ f + x1 + x2",
        F.NegativeBinomial(alpha=expected.params["alpha"]),
        FRAME,
        exposure=FRAME.w,
    )
    assert_allclose(fit.score(FRAME).deviance * 300, at_alpha.deviance, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("mean", [0.2, 5, 1e6])
def test_poisson_counts_take_alpha_to_zero_or_near_it(mean):
    alphas = []
    for seed in range(6):
        frame = FRAME.assign(y=np.random.default_rng(seed).poisson(mean * np.exp(0.6 * FRAME.x1)))
        fit = pseudolik.glm(f"y ~ {RIGHT}", frame, NegativeBinomial()).fit()
        alphas.append(fit.ancillary.coef.item())
        poisson = pseudolik.glm(f"y ~ {RIGHT}", frame, "poisson").fit()
        assert fit.selected == poisson.selected and fit.bic_table.converged.all()
        assert poisson.llf - 1e-6 <= fit.llf < poisson.llf + 5
        if not alphas[-1]:
            assert_allclose(fit["y"].bse, poisson.bse, rtol=1e-6)
    assert min(alphas) == 0 < max(alphas)


@pytest.mark.parametrize("alpha", [1e-3, 0.05, 30])
def test_alpha_maximises_scipys_likelihood(alpha):
    y = np.random.default_rng(0).negative_binomial(1 / alpha, 1 / (1 + 2000 * alpha), 300)
    fit = pseudolik.glm("y ~ x1", FRAME.assign(y=y), NegativeBinomial()).fit_subset([])

    def loss(log):
        return -stats.nbinom.logpmf(y, np.exp(-log), 1 / (1 + np.exp(log) * y.mean())).sum()

    best = optimize.minimize_scalar(loss, (-8, 0))
    assert_allclose(fit.ancillary.coef, np.exp(best.x), rtol=1e-4)
    assert_allclose(fit.llf, -best.fun)


def test_the_name_keeps_alpha_at_one():
    fit = pseudolik.glm("claims ~ x1", FRAME, "negative_binomial").fit()
    assert fit.ancillary.empty and "NegativeBinomial(1)" in str(fit.summary())


@pytest.mark.parametrize("t", [1.345, 0.8])
def test_huber_matches_rlm(t):
    fit = pseudolik.glm(f"wild ~ {RIGHT} + offset(o)", FRAME, Huber(t)).fit()
    norm = sm.robust.norms.HuberT(t)
    expected = sm.RLM(FRAME.wild - FRAME.o, X, norm).fit(maxiter=500, tol=1e-13, conv="coefs")
    assert_allclose(fit.params, expected.params, rtol=1e-7)
    assert_allclose(fit.ancillary.coef, expected.scale, rtol=1e-7)
    x, residuals = X.to_numpy(), np.asarray(expected.sresid)
    bread = expected.scale * np.linalg.inv(x.T * norm.psi_deriv(residuals) @ x)
    assert_allclose(
        fit.cov_params(), bread @ (x.T * norm.psi(residuals) ** 2 @ x) @ bread, rtol=1e-6
    )
    assert_allclose(fit["wild"].weights, expected.weights, rtol=1e-6)
    assert_allclose(fit["wild"].bse, fit.bse)
    assert_allclose(fit["wild"].predict(FRAME), fit.predict(FRAME, "wild"))


def test_how_far_out_an_outlier_lies_does_not_matter():
    fits = [
        own_model(FRAME.assign(wild=FRAME.wild.mask(FRAME.index % 20 == 0, far)), "wild").fit()
        for far in (1e2, 1e7)
    ]
    assert fits[0].selected == fits[1].selected == ["x1", "x2", "f"]
    assert_allclose(fits[0].params, fits[1].params, rtol=1e-5)
    assert_allclose(np.log(fits[0].evidence.pvalue), np.log(fits[1].evidence.pvalue), rtol=0.01)


def test_huber_follows_the_responses_units_and_origin():
    first, second = (
        own_model(FRAME.assign(wild=y), "wild").fit()
        for y in (FRAME.wild, 1e-9 * (FRAME.wild + 1e6))
    )
    assert_allclose(second.tvalues[1:], first.tvalues[1:], rtol=1e-6)
    assert_allclose(second.pseu_bic, first.pseu_bic, rtol=1e-6)


def test_huber_where_most_responses_are_equal():
    frame = FRAME.assign(wild=FRAME.wild.where(FRAME.x1 > 0.4, 0.0))
    fit = own_model(frame, "wild").fit()
    assert fit.ancillary.coef.item() > 0 and np.isfinite(fit.bse).all()


def test_huber_fits_do_not_compare_by_their_losses():
    model = own_model(FRAME, "wild")
    with refused("'wild'", "scale of its own", "wald_test"):
        model.fit().compare_lr_test(model.fit_subset("x1"))


@pytest.mark.parametrize("share", [0.55, 0.75, 0.9])
def test_mostly_equal_responses_take_their_scale_from_the_others(share):
    rng = np.random.default_rng(3)
    frame = pd.DataFrame({"x": rng.normal(size=400)})
    frame["y"] = np.where(rng.random(400) < share, 0, np.exp(2 + frame.x + rng.normal(size=400)))
    fit = pseudolik.glm("y ~ x", frame, "huber").fit_subset("x")
    residuals = fit.resid_response.y
    scale = fit.ancillary.coef.item()
    assert_allclose(scale, residuals[frame.y > 0].abs().median() / stats.norm.ppf(0.75), rtol=1e-8)
    psi = np.clip(residuals / scale, -1.345, 1.345)
    assert_allclose([psi.mean(), (psi * frame.x).mean()], 0, atol=1e-8)


def test_responses_that_mostly_lie_on_a_line_keep_a_scale():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=300), "z": rng.normal(size=300)})
    frame["y"] = frame.x + (rng.random(300) < 0.25) * rng.normal(size=300)
    with quiet():
        fit = pseudolik.glm("y ~ x + z", frame, "huber").fit()
    assert fit.selected == ["x"]
    assert 0.7 < fit.ancillary.coef.item() < 1.3


def test_a_tiny_site_that_is_fitted_exactly_stops_nothing():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(203, 2)), columns=["x", "age"])
    frame = frame.assign(site=np.arange(203) // 100, y=frame.x + rng.normal(size=203), count=1)
    frame.loc[200:201, "count"] = 3
    options = {"by": "site", "unpenalized": "age", "freq_weights": "count"}
    with quiet():
        fit, large = (
            pseudolik.glm("y ~ x + age", d, "huber", **options).fit() for d in (frame, frame[:200])
        )
    assert_allclose(fit.params[large.params.index], large.params)


@pytest.mark.parametrize("seed", range(6))
def test_small_huber_sites_are_pooled_from_their_own_estimates(seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.normal(size=80), "site": np.repeat(list("abcd"), 20)})
    frame["y"] = frame.x + rng.standard_t(2, 80)
    with quiet():
        fit = pseudolik.glm("y ~ x", frame, "huber", by="site").fit_subset("x")
        inputs = fit.pooled_inputs()
    assert_allclose(inputs.coef.sort_values(), fit.params.sort_values(), rtol=1e-10)
