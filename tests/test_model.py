import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pseudolik
from pseudolik import Experiment, PseudoLikelihoodModel
from tests.helpers import F, assert_same_fit, mixed_model, mixed_triples, people, reference, refused


def test_a_default_fit_finds_the_real_predictors(fit):
    assert fit.selected == ["x1", "x2", "f"]
    assert fit.nobs == 300
    assert_allclose(fit.pseu_bic, -2 * fit.llf + fit.gamma * fit.df_effective)
    assert fit.bic_table.best.sum() == 1
    assert fit.bic_table.pseu_bic[fit.bic_table.best].item() == fit.bic_table.pseu_bic.min()
    assert_allclose(fit.penalized_params, fit.path.params.loc[fit.lambda_])


def test_experiments_are_named_by_key_option_or_response(frame):
    triple = ("score ~ x1", "gaussian", frame)
    assert PseudoLikelihoodModel([triple, triple]).experiment_names == ["score_1", "score_2"]
    assert PseudoLikelihoodModel({"a": triple, 2: Experiment(*triple)}).experiment_names == [
        "a",
        "2",
    ]
    named = Experiment(*triple, name="z")
    assert PseudoLikelihoodModel([named, triple]).experiment_names == ["z", "score"]
    with refused("2 experiments are named 'z'"):
        PseudoLikelihoodModel([named, named])


def test_by_makes_independent_experiments_of_the_levels(frame):
    fit = pseudolik.glm("score ~ . - passed - visits", frame, by="f").fit()
    apart = {
        level: ("score ~ . - passed - visits - f", None, rows) for level, rows in frame.groupby("f")
    }
    assert list(fit) == ["a", "b", "c"]
    assert_same_fit(fit, PseudoLikelihoodModel(apart, subject=False).fit())
    assert fit.fittedvalues.notna().sum(axis=1).eq(1).all()


def test_by_with_several_formulas_pairs_rows_within_a_level(frame):
    frame.index = np.zeros(len(frame))
    model = pseudolik.glm(["score ~ x1", "passed ~ x1"], frame, ["gaussian", "binomial"], by="f")
    cov = model.fit().cov_params()
    assert cov.loc["score_a.x1", "passed_a.x1"] > 0
    assert cov.loc["score_a.x1", "passed_b.x1"] == 0


def test_joined_terms_enter_together_and_absent_ones_are_nan():
    rna = people(seed=1).rename(columns={"x1": "g_rna"})
    protein = people(200, seed=2).rename(columns={"x4": "g_protein"})
    fit = PseudoLikelihoodModel(
        {
            "rna": ("score ~ g_rna + x2 + x5", None, rna),
            "protein": ("score ~ g_protein + x5", None, protein),
        },
        predictors={"g": ["g_rna", "g_protein"]},
        subject=False,
    ).fit()
    assert fit.selected == ["g", "x2"]
    assert fit.coef.loc["g_protein", "protein"] == fit.params["protein.g_protein"] != 0
    assert fit.coef.loc["x5"].eq(0).all()
    assert np.isnan(fit.coef.loc["x2", "protein"])


def test_interactions_match_in_either_order(frame):
    model = pseudolik.glm(["score ~ x1:f", "x3 ~ f:x1"], frame)
    assert model.predictor_names == ["x1:f"]
    assert model.fit_subset(["f : x1"]).coef.notna().all(axis=None)


@pytest.mark.parametrize("right", ["x1 + x2 - 1", "0 + f + x1", "1"])
def test_models_without_an_intercept_or_without_predictors(frame, right):
    fit = pseudolik.glm(f"score ~ {right}", frame).fit()
    expected = reference(f"score ~ {right}", F.Gaussian(), frame, fit={"cov_type": "HC0"})
    assert_allclose(fit.params, expected.params)
    assert_allclose(fit.bse, expected.bse)
    assert_allclose(fit.predict(frame, "score"), expected.fittedvalues)


def test_a_model_with_no_parameters_at_all_still_reports(frame):
    fit = pseudolik.glm("x3 ~ x4 - 1", frame).fit()
    assert fit.params.empty
    assert "No predictor was selected" in str(fit.summary())
    assert not fit.predict(frame).any(axis=None)


def test_frames_and_families_are_left_alone(frame):
    frame.loc[3, "x1"] = np.nan
    triples, before = mixed_triples(frame, "center(x1) + C(f) + x2"), frame.copy()
    state = pickle.dumps([family for _, family, _ in triples])
    fit = PseudoLikelihoodModel(triples).fit()
    fit.predict(frame), fit["passed"].summary()
    pd.testing.assert_frame_equal(frame, before)
    assert pickle.dumps([family for _, family, _ in triples]) == state


def test_a_model_does_not_follow_later_edits_of_its_frame(frame, fit):
    model = mixed_model(frame)
    frame.loc[:, ["x1", "score"]] = 0.0
    assert_same_fit(model.fit(), fit)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])
def test_models_and_results_pickle_and_deep_copy(frame, clone):
    model = mixed_model(frame, "bs(x1, df=4) + np.abs(x2) + C(f, Sum)")
    fit = model.fit()
    assert_same_fit(clone(model).fit(), fit)
    assert str(clone(fit).summary()) == str(fit.summary())
    pd.testing.assert_frame_equal(clone(fit).predict(frame), fit.predict(frame))
    assert_same_fit(clone(fit).model.fit(), fit)


def test_misspelt_options_get_the_nearest_match(frame, model):
    for call, near in [
        (lambda: model.fit(n_lamda=5), "n_lambda"),
        (lambda: model.fit_path(standardise=False), "standardize"),
        (lambda: model.cross_validate(penality="mcp"), "penalty"),
        (lambda: mixed_model(frame, unpenalised=["x1"]), "unpenalized"),
        (lambda: pseudolik.glm("score ~ x1", frame, subjects="f"), "subject"),
        (lambda: Experiment("score ~ x1", None, frame, wieght=2), "weight"),
    ]:
        with pytest.raises(TypeError, match=f"Did you mean '{near}'"):
            call()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"penalty": "scadd"}, "Did you mean 'scad'"),
        ({"c": "theroy"}, "Did you mean 'theory'"),
        ({"c": -1}, "c must be"),
        ({"a": 2}, "above 2"),
        ({"cov_type": "HC4"}, "cov_type='HC4'"),
        ({"lambdas": [0.1, np.nan]}, "lambdas must be"),
        ({"lambdas": []}, "lambdas must be"),
        ({"n_lambda": 2.5}, "whole number"),
        ({"lambda_min_ratio": 1}, "below 1"),
        ({"max_selected": -1}, "at least 0"),
        ({"hierarchy": 1}, "True or False"),
        ({"refine": "no"}, "True or False"),
    ],
)
def test_bad_fit_options_are_refused(model, options, words):
    with refused(words):
        model.fit(**options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"unpenalized": ["X1"]}, "Did you mean 'x1'"),
        ({"penalty_weights": {"x1": -1}}, "at least 0"),
        ({"penalty_weights": [1, 2]}, "must be a dict"),
        ({"predictors": {"g": ["x1", "x11"]}}, "'x11'"),
        ({"predictors": {"g": ["x1"], "h": ["x1"]}}, "both 'g' and 'h'"),
        ({"predictors": {"x2": ["x1"]}}, "also a term"),
        ({"missing": "none"}, "missing='none'"),
    ],
)
def test_bad_model_options_are_refused(frame, options, words):
    with refused(words):
        mixed_model(frame, **options)


def test_malformed_experiments_are_refused(frame):
    with refused("(formula, dataframe, family)", "The order is (formula, family, dataframe)"):
        PseudoLikelihoodModel([("score ~ x1", frame, F.Gaussian())])
    with refused("(family, formula, dataframe)"):
        PseudoLikelihoodModel([("gaussian", "score ~ x1", frame)])
    with refused("tuple of 2"):
        PseudoLikelihoodModel([("score ~ x1", frame)])
    with refused("no experiments"):
        PseudoLikelihoodModel([])
    with refused("(formula, data, family)"):
        pseudolik.glm("score ~ x1", "gaussian", frame)
    with refused("2 formulas and 3 families"):
        pseudolik.glm(["score ~ x1", "x3 ~ x1"], frame, [None] * 3)
    with refused("'score'", "weight must be", "not 0"):
        PseudoLikelihoodModel([Experiment("score ~ x1", None, frame, weight=0)])
    with refused("6 rows cannot support 6 parameters"):
        pseudolik.glm("score ~ x1 + x2 + x3 + x4 + x5", frame.head(6)).fit_subset(frame.columns[:5])


def test_a_dict_of_formulas_names_the_experiments(frame):
    formulas = {"crude": "score ~ x1", "adjusted": "passed ~ x1 + x2"}
    listed = pseudolik.glm(list(formulas.values()), frame, ["gaussian", "binomial"]).fit()
    for families in (["gaussian", "binomial"], {"adjusted": "binomial", "crude": "gaussian"}):
        named = pseudolik.glm(formulas, frame, families).fit()
        assert list(named) == ["crude", "adjusted"]
        assert named.params.tolist() == listed.params.tolist()
    names = pseudolik.glm(formulas, frame, by="f").experiment_names
    assert names == [f"{name}_{site}" for name in formulas for site in "abc"]
