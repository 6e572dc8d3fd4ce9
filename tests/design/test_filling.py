"""missing="fill"."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pseudolik
from pseudolik import PseudoLikelihoodModel, PseudolikWarning
from pseudolik.resampling.folds import deal
from pseudolik.resampling.runner import on_subjects
from tests.archives import archive_of, load
from tests.helpers import (
    RIGHT,
    F,
    flat,
    mixed_model,
    mixed_triples,
    quiet,
    reference,
    refused,
    values_of,
)

PREDICTORS = ["x1", "x2", "x3", "x4", "x5", "f"]


@pytest.fixture
def gappy(frame):
    frame[PREDICTORS] = frame[PREDICTORS].mask(np.random.default_rng(1).random((300, 6)) < 0.08)
    frame.loc[:9, "visits"] = np.nan
    return frame


def by_hand(frame, known=None):
    known = frame if known is None else known
    return frame.fillna(known[PREDICTORS[:5]].mean().to_dict() | {"f": known.f.mode()[0]})


@pytest.mark.parametrize("right", [RIGHT, "x1 * f + x2 * x3"])
def test_the_search_sees_means_and_commonest_levels(gappy, right):
    triples = mixed_triples(gappy, right)
    filled = [(*t[:2], by_hand(gappy.dropna(subset=t[0].split()[0]))) for t in triples]
    ours, expected = (
        PseudoLikelihoodModel(triples, missing="fill").fit(),
        PseudoLikelihoodModel(filled).fit(),
    )
    assert_allclose(ours.bic_table.pseu_bic, expected.bic_table.pseu_bic)
    assert_allclose(ours.evidence.pvalue, expected.evidence.pvalue, rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"subject": "id"}, {"var_weights": "w"}])
def test_the_estimates_are_statsmodels_on_the_selected_formula(gappy, options):
    gappy = gappy.assign(id=gappy.index // 3, w=1.5 + gappy.index % 2)
    triples = mixed_triples(gappy)
    fit = pseudolik.glm(
        [t[0] for t in triples], gappy, [t[1] for t in triples], missing="fill", **options
    ).fit()
    assert fit.selected == ["x1", "x2", "f"]
    for formula, family, _ in mixed_triples(gappy, "x1 + x2 + f"):
        name = formula.split()[0]
        rows = gappy.dropna(subset=[name, *fit.selected])
        cov = {"cov_type": "cluster", "cov_kwds": {"groups": rows.id, "use_correction": False}}
        weights = {"var_weights": rows.w} if "var_weights" in options else {}
        expected = reference(
            formula,
            family,
            rows,
            fit=cov if "subject" in options else {"cov_type": "HC0"},
            **weights,
        )
        assert_allclose(fit[name].params, expected.params)
        assert_allclose(fit[name].bse, expected.bse, rtol=1e-6)
        assert fit.fittedvalues[name].dropna().index.equals(rows.index)
    assert fit.predictor_tests().pvalue.max() < 1e-4
    assert fit.predict(gappy).score.isna().equals(gappy[fit.selected].isna().any(axis=1))


def test_the_summary_counts_filled_cells(gappy):
    fit = mixed_model(gappy, RIGHT + " + x1:x2", missing="fill").fit()
    kept, cells = len(gappy.dropna(subset=fit.selected)), gappy[PREDICTORS].isna().to_numpy().sum()
    text = flat(load(archive_of(fit)).summary())
    assert f"score Gaussian Identity {kept} {300 - kept} {fit.scale['score']:.4g} {cells}" in text
    assert "Filled" in text
    assert fit.nobs == kept
    with refused("missing='fill'", "wald_test"):
        fit.compare_lr_test(fit.model.fit_subset("x1"))


def test_splines_and_expressions_are_filled_after_they_are_evaluated(gappy):
    right = "bs(x1, df=4) + I(x2 > 0) + np.exp(x3)"
    fit = pseudolik.glm(f"score ~ {right}", gappy, missing="fill").fit()
    assert fit.selected == ["bs(x1, df=4)", "I(x2 > 0)"]
    assert_allclose(
        fit.params, pseudolik.glm("score ~ bs(x1, df=4) + I(x2 > 0)", gappy).fit().params
    )


def test_a_mostly_missing_predictor_is_not_measured_there(frame):
    frame.loc[(frame.f == "a") & (frame.index % 5 > 1), "x1"] = np.nan
    fit = pseudolik.glm("score ~ x1 + x2", frame, by="f", missing="fill").fit()
    assert fit.coef.loc["x1"].isna().tolist() == [True, False, False]
    note = "'a': these columns are mostly missing here, and count as not measured: 'x1'"
    assert note in " ".join(fit.notes)
    assert fit.nobs == 300


def test_where_few_rows_are_complete_the_fills_stay_with_a_warning(frame):
    frame.loc[:99, "x1"] = frame.loc[100:199, "x2"] = np.nan
    with pytest.warns(PseudolikWarning, match="estimates use the filled values.*too narrow"):
        fit = pseudolik.glm("score ~ x1 + x2", frame, missing="fill").fit()
    assert_allclose(fit.params, reference("score ~ x1 + x2", F.Gaussian(), by_hand(frame)).params)


def test_lost_rows_point_to_filling(gappy):
    with pytest.warns(PseudolikWarning, match="missing='fill'"):
        mixed_model(gappy)
    gappy.loc[:149, "x1"] = gappy.loc[150:, "x2"] = np.nan
    with refused("no row is complete", "missing='fill'"):
        mixed_model(gappy)


@pytest.mark.parametrize("right", [RIGHT, "x1 * f + x2 * x3", "0 + f + x1"])
def test_folds_learn_their_fills_from_the_training_rows(gappy, right):
    problem = pseudolik.glm(f"score ~ {right}", gappy, missing="fill")._design.searched.problem
    (fold,) = deal(problem, 3, np.random.default_rng(0))
    expected = pseudolik.glm(
        f"score ~ {right}", by_hand(gappy, gappy[fold > 0])
    )._design.searched.problem
    for part, keep in (
        (on_subjects(problem, fold > 0), fold > 0),
        (on_subjects(problem, fold == 0, fold > 0), fold == 0),
    ):
        assert_allclose(values_of(part), values_of(on_subjects(expected, keep)))


@pytest.mark.slow
def test_resampling_finds_the_predictors(gappy):
    model = pickle.loads(pickle.dumps(mixed_model(gappy, missing="fill")))  # as a worker gets it
    assert model.split_inference(4, seed=0).significant() == ["x1", "x2", "f"]
    assert model.stability_selection(4, seed=0).stable() == ["x1", "x2", "f"]
    assert model.cross_validate(3, seed=0, n_lambda=20).results("1se").selected == ["x1", "x2", "f"]


@pytest.mark.parametrize("family", [None, "binomial"])
def test_a_predictor_that_only_tells_of_anothers_gaps_is_named(family):
    rng = np.random.default_rng(0)
    x1, x2, noise, error = rng.normal(size=(4, 3000))
    y = 2 * x1 + x2 + error
    frame = pd.DataFrame({"x1": x1, "x2": x2, "proxy": x1 + noise, "y": y > 0 if family else y})
    frame.loc[:899, "x1"] = np.nan
    model = pseudolik.glm("y ~ x1 + x2 + proxy", frame, family, missing="fill")
    with pytest.warns(PseudolikWarning, match=r"do not confirm 'proxy' \(p > 0.05\)"):
        assert model.fit().selected == ["x1", "x2", "proxy"]
    model.fit_subset(["x1", "x2", "proxy"])  # the user's own choice is not questioned


def test_the_gene_studies_with_gaps(real_data):
    rng, triples = np.random.default_rng(0), []
    for k in (1, 2):
        frame = real_data(f"genes_{k}.csv").drop(columns="ID")
        probes = frame.drop(columns="status")
        probes = probes.mask(rng.random(probes.shape) < 0.05)
        triples.append(("status ~ .", "binomial", pd.concat([frame.status, probes], axis=1)))
    with quiet():
        assert (
            "205225_at"
            in PseudoLikelihoodModel(triples, subject=False, missing="fill").fit().selected
        )


def test_the_heart_sites_with_a_bare_dot(real_data):
    with quiet():
        fit = pseudolik.glm(
            "I(num > 0) ~ .", real_data("heart.csv"), "binomial", by="site", missing="fill"
        ).fit()
    assert "cp" in fit.selected
    assert fit.coef.loc["ca"].notna().sum() == 1
