"""The search's error rates and power. The accuracy study has many more designs."""

import numpy as np
import pandas as pd
import pytest

import pseudolik
from pseudolik import PseudoLikelihoodModel, PseudolikWarning, simulate
from tests import designs
from tests.helpers import quiet, refused
from tests.rates import assert_rate_at_most, recovery, replicate


def binary_noise(rng):
    return designs.own_predictors(rng, lambda x: rng.random(100) < 0.5, "binomial", 100, 300)


def correlated_noise(rng):
    responses = designs.errors(rng, 100, 10, 0.5)
    return designs.shared_predictors(rng.normal(size=(100, 100)), responses, [None] * 10)


def clustered_noise(rng):
    return designs.repeated(rng, subjects=20, rows=10)


def overdispersed_noise(rng):
    return designs.counts(rng, alpha=3.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "noise", [binary_noise, correlated_noise, clustered_noise, overdispersed_noise]
)
def test_pure_noise_rarely_selects_anything(noise):
    def selects(rng):
        fit = noise(rng).fit()
        return {"any": bool(fit.selected), "evidence": fit.evidence.pvalue_adjusted.min() <= 0.05}

    runs = replicate(400, selects)
    assert_rate_at_most(runs["any"], 0.05)
    assert_rate_at_most(runs.evidence, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "n_real", "logistic"), [(0.5, 5, False), (1.5, 3, True)])
def test_small_samples(size, n_real, logistic):
    def recovered(rng):
        return recovery(designs.signed_effects(rng, size, n_real, logistic).fit().selected, n_real)

    rates = replicate(100, recovered).mean()
    assert rates.PSR >= 0.94
    assert rates.FDR <= 0.04


@pytest.mark.slow
@pytest.mark.parametrize(("design", "n"), [(simulate.continuous, 500), (simulate.mixed, 1000)])
@pytest.mark.parametrize("criterion", ["pseu-bic", "adaptive"])
def test_the_papers_designs_are_recovered(design, n, criterion):
    def recovered(rng):
        triples, truth = design(n, 200, seed=rng)
        selected = PseudoLikelihoodModel(triples).fit(criterion=criterion).selected
        return {"PSR": simulate.psr(selected, truth), "FDR": simulate.fdr(selected, truth)}

    rates = replicate(4, recovered).mean()
    assert rates.PSR >= 0.97
    assert rates.FDR <= 0.01


@pytest.mark.slow
@pytest.mark.parametrize(("r", "most"), [(0.2, 32), (0.5, 60)])
def test_the_error_of_the_defaults_with_correlated_predictors(r, most):
    errors = []
    for seed in range(3):
        triples, truth = simulate.correlated(r=r, seed=seed)
        with quiet():
            errors.append(100 * simulate.sse(PseudoLikelihoodModel(triples).fit().params, truth))
    assert np.mean(errors) <= most


def test_the_designs_are_the_papers():
    triples, truth = simulate.continuous(20_000, 60, seed=0)
    x = triples[0][2].drop(columns="y1")
    errors = [
        f[name] - f[truth.index] @ truth[name]
        for (_, _, f), name in zip(triples, truth, strict=True)
    ]
    np.testing.assert_allclose(np.cov(errors), 0.7 + 0.3 * np.eye(4), atol=0.04)
    np.testing.assert_allclose(x.cov().loc["x1", ["x1", "x50", "x51"]], [1, 0.2, 0], atol=0.04)
    assert truth.iloc[:50].stack().between(0.05, 0.5).all()
    assert not truth.iloc[50:].any(axis=None)
    x = simulate.correlated(5000, 210, r=0.5, seed=0).experiments[1][2]
    np.testing.assert_allclose(x.corr().loc["x200", ["x1", "x201"]], [0.5, 0], atol=0.05)
    first, second = (simulate.mixed(50, 60, seed=1).experiments[3][2] for _ in range(2))
    pd.testing.assert_frame_equal(first, second)
    assert set(first.y3) == set(first.y4) == {0, 1}


def test_the_measures():
    truth = pd.DataFrame({"y": [1.0, 2.0, 0.0]}, ["a", "b", "c"])
    assert (simulate.psr(["a", "c"], truth), simulate.fdr(["a", "c"], truth)) == (0.5, 0.5)
    assert simulate.fdr([], truth) == 0
    assert simulate.sse(pd.Series({"y.Intercept": 9, "y.a": 1.5, "y.c": 1}), truth) == 5.25
    with refused("'z.a'"):
        simulate.sse(pd.Series({"z.a": 1.0}), truth)


def test_the_market_model_is_small_and_beats_the_papers(real_data):
    train, validation = real_data("indices_train.csv"), real_data("indices_validation.csv")
    fit = pseudolik.glm(["VIX ~ .", "GSPC ~ .", "DJI ~ ."], train).fit()
    assert len(fit.selected) <= 12
    errors = ((fit.predict(validation) - validation[list(fit)]) ** 2).sum()
    assert (errors < [4930, 2.10, 15.27]).all()


def test_the_gene_studies_find_the_oestrogen_receptor(real_data):
    triples = [("status ~ . - ID", "binomial", real_data(f"genes_{k}.csv")) for k in (1, 2)]
    with pytest.warns(PseudolikWarning, match="does not support.*'217924_at'"):
        fit = PseudoLikelihoodModel(triples, subject=False).fit()
    assert "205225_at" in fit.selected
    assert len(fit.selected) <= 5
    assert "separat" not in str(fit.summary())


def test_the_heart_sites(real_data):
    formula = "I(num > 0) ~ age + sex + C(cp) + chol + thalach + exang + oldpeak"
    with pytest.warns(PseudolikWarning):
        fit = pseudolik.glm(formula, real_data("heart.csv"), "binomial", by="site").fit()
    assert {"C(cp)", "oldpeak"} <= set(fit.selected)
    note = "'switzerland': these columns are constant here, and count as not measured: 'chol'"
    assert note in " ".join(fit.notes)
