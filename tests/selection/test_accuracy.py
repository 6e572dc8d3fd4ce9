"""A few replicates of each part of the accuracy study.

A bound on a rate is the target plus the binomial noise of so few replicates: a method that meets
the target fails one of these checks less than once in a thousand seeds.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pseudolik
from benchmarks import paper, scenarios, study
from pseudolik import PseudoLikelihoodModel, PseudolikWarning, simulate
from tests.helpers import flat, quiet, refused


def replicate(count, function, *arguments):
    with quiet():
        return pd.DataFrame(
            function(np.random.default_rng(seed), *arguments) for seed in range(count)
        )


def within(hits, low, high):
    count = len(hits)
    return stats.binom.ppf(0.001, count, low) <= hits.sum() <= stats.binom.isf(0.001, count, high)


# Each of these has a harder twin, which is run.
EASIER = ("two Gaussian", "K = 20, n", "50 subjects", "counts of 6 ", "four responses")


@pytest.mark.parametrize("name", [name for name in scenarios.NOISE if not name.startswith(EASIER)])
def test_pure_noise_rarely_selects_anything(name):
    found = replicate(50, study.any_selected, name)
    assert within(found["any"], 0, 0.05)
    assert within(found.adaptive, 0, 0.05)
    assert within(found.warned, 0, 0.02)


@pytest.mark.parametrize("name", list(scenarios.SMALL)[:2])
def test_small_samples(name):
    found = replicate(100, study.recovery, name).mean()
    assert found.PSR >= 0.94
    assert found.FDR <= 0.04


@pytest.mark.parametrize("cell", [("continuous", 200, 500), ("mixed", 200, 1000)])
def test_the_papers_rates_and_the_defaults(cell):
    found = 100 * replicate(4, paper.rates, *cell).mean()
    for (kind, c), (psr, fdr) in zip(paper.COLUMNS, paper.RATES[cell], strict=True):
        if kind == "integrated":
            assert found[kind, c, "PSR"] >= psr - 3
            assert found[kind, c, "FDR"] <= fdr + 4
    assert found["single", 1, "FDR"] > found["integrated", 1, "FDR"] + 10
    found = 100 * replicate(4, paper.defaults, *cell).mean()
    for kind in ("default", "adaptive"):
        assert found[kind, 0, "PSR"] >= 97
        assert found[kind, 0, "FDR"] <= 1


@pytest.mark.parametrize(("r", "most"), [(0.2, 32), (0.5, 60)])
def test_the_error_of_the_defaults_with_correlated_predictors(r, most):
    errors = []
    for seed in range(3):
        triples, truth = simulate.correlated(r=r, seed=seed)
        with quiet():
            errors.append(100 * simulate.sse(PseudoLikelihoodModel(triples).fit().params, truth))
    assert np.mean(errors) <= most


def test_intervals_cover_where_the_naive_ones_do_not():
    found = replicate(100, scenarios.coverage)
    for name, kind in found:
        assert kind == "naive" or within(found[name, kind], 0.95, 0.95)
    assert found["Gaussian less Gaussian", "naive"].mean() > 0.99


def test_the_ratio_test_has_its_size_with_correlated_experiments():
    found = replicate(600, scenarios.ratio_test)
    assert within(found.weighted, 0.05, 0.05)
    assert found.plain.sum() > 1.4 * found.weighted.sum()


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
    fit = PseudoLikelihoodModel(triples, subject=False).fit()
    assert "205225_at" in fit.selected
    assert len(fit.selected) <= 5
    assert "separat" not in str(fit.summary())


def test_the_heart_sites(real_data):
    formula = "I(num > 0) ~ age + sex + C(cp) + chol + thalach + exang + oldpeak"
    with pytest.warns(PseudolikWarning):
        fit = pseudolik.glm(formula, real_data("heart.csv"), "binomial", by="site").fit()
    assert {"C(cp)", "oldpeak"} <= set(fit.selected)
    assert "'switzerland': not measured, being constant: 'chol'" in flat(fit.summary())
