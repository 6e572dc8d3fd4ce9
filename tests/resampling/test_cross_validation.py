import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pseudolik
from pseudolik import PseudolikWarning
from pseudolik.resampling.tuning import held_out
from tests.helpers import mixed_model, people, refused, sites


def weak_effects(n=150, seed=0):
    rng = np.random.default_rng(seed)
    x = pd.DataFrame(rng.normal(size=(n + 1000, 100))).add_prefix("x")
    y = x.iloc[:, :20].to_numpy() @ rng.normal(0, 0.15, (20, 4)) + rng.normal(size=(len(x), 4))
    frame = x.assign(**dict(zip("abcd", y.T, strict=True)))
    return pseudolik.glm([f"{name} ~ ." for name in "abcd"], frame[:n]), frame[n:]


def test_predictions_come_from_what_was_validated():
    model, new = weak_effects()
    cv = model.cross_validate(5, seed=0, penalty="lasso", lambda_min_ratio=0.1)
    for choice, level in (("min", cv.lambda_min), ("1se", cv.lambda_1se)):
        params = cv.path.params.loc[level].filter(regex=r"^b\.")
        expected = new.assign(Intercept=1)[params.index.str[2:]].to_numpy() @ params
        assert_allclose(cv.predict(new, choice).b, expected)
        assert_allclose(cv.results(choice).predict(new, "b", estimates="penalized"), expected)
    results = cv.results()
    for method in (results.predict, results.score, results.get_prediction):
        with pytest.warns(PseudolikWarning, match="not cross-validated"):
            method(new)
    refit, validated = (
        results.score(new, estimates=k).deviance.mean() for k in ("refit", "penalized")
    )
    assert validated < 0.85 * refit


def test_a_refit_that_is_near_what_was_validated_predicts_quietly(model, frame):
    results = model.cross_validate(5, seed=0).results()
    assert_allclose(results.predict(frame), results.fittedvalues)


@pytest.mark.slow
@pytest.mark.parametrize("penalty", ["lasso", "scad"])
def test_the_early_end_keeps_the_minimum_whatever_the_schedule(penalty, monkeypatch):
    model = weak_effects(400)[0]
    whole = model.cross_validate(5, seed=0, penalty=penalty, lambda_min_ratio=1e-3)
    early = model.cross_validate(5, seed=0, penalty=penalty)
    assert len(early.table) == len(early.path.lambdas) < 50 < len(whole.table)
    assert "past its minimum" in early.path.stop_reason
    assert (early.lambda_min, early.lambda_1se) == (whole.lambda_min, whole.lambda_1se)
    assert_allclose(early.table, whole.table.head(len(early.table)), rtol=1e-9)
    monkeypatch.setattr(held_out, "_JOB_BYTES", 1)  # each fold must guess alone where to stop
    assert model.cross_validate(5, seed=0, penalty=penalty).table.equals(early.table)


def test_the_users_folds_give_what_they_give_by_hand(frame):
    frame["fold"] = np.array(list("pqr"))[frame.index % 7 % 3]
    frame.loc[:4, "x2"] = np.nan
    model, total = pseudolik.glm("score ~ x1 + x2 + x3", frame), 0
    grid = {"penalty": "lasso", "lambdas": [0.5, 0.1, 0.01], "tol": 1e-11}
    for _, test in frame.dropna().groupby("fold"):
        params = (
            pseudolik.glm("score ~ x1 + x2 + x3", frame.drop(test.index)).fit_path(**grid).params
        )
        predicted = (
            test.assign(Intercept=1)[params.columns.str[6:]].to_numpy() @ params.T.to_numpy()
        )
        total += np.sum((predicted.T - test.score.to_numpy()) ** 2, axis=1)
    labels = frame.fold.copy()
    frame["fold"] = "changed after the model was built"
    for folds in ("fold", labels[::-1], labels.to_numpy(), labels.tolist()):
        assert_allclose(
            model.cross_validate(folds, **grid).table["deviance.score"], total / 295, rtol=1e-6
        )
    by_default = model.cross_validate(labels, penalty="lasso", lambdas=grid["lambdas"])
    assert_allclose(by_default.table["deviance.score"], total / 295, rtol=1e-4)
    copy = pickle.loads(pickle.dumps(model))
    assert_allclose(
        copy.cross_validate(labels, **grid).table["deviance.score"], total / 295, rtol=1e-6
    )
    with refused("pickled", "a label a row"):
        copy.cross_validate("fold")


def test_folds_that_cannot_work_are_refused():
    frame = people().assign(fold=lambda d: d.index % 3, id=lambda d: d.index // 2)
    with refused("in the folds", "one fold"):
        mixed_model(frame, subject="id").cross_validate("fold")
    with refused("'fold' is also a predictor"):
        mixed_model(frame, "x1 + fold").cross_validate("fold")
    with refused("'score'", "missing in 100 rows"):
        mixed_model(frame).cross_validate(frame.fold.where(frame.fold > 0))
    with refused("shape (3,)"):
        mixed_model(frame).cross_validate([0, 1, 2])
    with refused("Did you mean 'fold'"):
        mixed_model(frame).cross_validate("folds")
    with refused("'s0'", "cut across"):
        pseudolik.glm("y ~ x1", sites([50] * 6), by="site").cross_validate("site")


@pytest.mark.parametrize("penalty", ["lasso", "scad"])
def test_a_path_ends_once_it_has_all_but_reached_the_full_model(penalty):
    frame = people(2000)
    model = pseudolik.glm("visits ~ x1 + x2 + x3 + f", frame, "poisson")
    early = model.cross_validate(4, seed=0, penalty=penalty)
    whole = model.cross_validate(4, seed=0, penalty=penalty, lambda_min_ratio=1e-3)
    assert "near the unpenalised" in early.path.stop_reason and len(early.table) < 100
    assert_allclose(early.table, whole.table.head(len(early.table)), rtol=1e-9)
    assert 2000 * (early.table.deviance.min() - whole.table.deviance.min()) < 0.5
    full = model.fit_subset(model.predictor_names)
    assert np.all(np.abs(early.path.params.iloc[-1] - full.params) < 0.5 * full.bse)


def test_a_difference_between_collinear_predictors_keeps_the_path_going():
    rng = np.random.default_rng(0)
    x, hidden, noise = rng.normal(size=(3, 500))
    frame = pd.DataFrame({"x1": x, "x2": x + 0.002 * hidden, "y": x + 0.5 * hidden + noise})
    with pytest.warns(PseudolikWarning, match="lowest at the end"):
        cv = pseudolik.glm("y ~ .", frame).cross_validate(4, seed=0, penalty="lasso")
    assert len(cv.table) == 100
