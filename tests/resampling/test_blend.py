"""Cross-validation with more predictors than rows, and the blend of two penalties."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pseudolik
from tests.designs import block_model, omics_blocks, table
from tests.helpers import OWN, flat, outcomes, own_model, quiet, refused, sites


def study(real, n=60, p=150):
    """Return training rows and new ones, where `real` predictors act on two responses."""
    rng = np.random.default_rng(real)
    x = rng.normal(size=(n + 500, p)) + rng.normal(size=(n + 500, 1)) * 0.3 * (real == p)
    eta = x[:, :real].sum(axis=1)
    noise = rng.normal(size=(2, len(x)))
    frame = table(x, a=2 * eta / eta.std() + noise[0], b=2 * eta / eta.std() + noise[1])
    return frame[:n], frame[n:]


def blend_of(frame, folds=4, **options):
    return pseudolik.glm(["a ~ .", "b ~ ."], frame).cross_validate(
        folds, 0, penalty="auto", **options
    )


@pytest.mark.parametrize(("real", "better"), [(2, "lasso"), (150, "ridge")])
def test_the_blend_leans_to_the_better_penalty(real, better):
    training, new = study(real)
    cv = blend_of(training)
    assert cv.table.share[better] > 0.7
    mixed = sum(cv.table.share[name] * part.predict(new) for name, part in cv.parts.items())
    assert_allclose(cv.predict(new), mixed)
    assert_allclose(
        cv.predict(new, "a"),
        cv.params["a.Intercept"] + new.iloc[:, :150] @ cv.params[1:151].to_numpy(),
    )
    assert f"Share {cv.table.share['lasso']:.2f}" in flat(cv.summary())
    assert_allclose(pickle.loads(pickle.dumps(cv)).predict(new), mixed)


def test_each_fold_is_scored_with_what_the_others_chose():
    frame, fold = study(10, n=45, p=30)[0].drop(columns="b"), np.arange(45) % 3
    cv = pseudolik.glm("a ~ .", frame).cross_validate(fold, penalty="auto", tol=1e-11)
    x, y = np.column_stack([np.ones(45), frame.drop(columns="a")]), frame.a.to_numpy()
    held_out = []
    for name, part in cv.parts.items():
        held_out.append(np.zeros((len(part.table), 45)))
        for n in range(3):
            path = pseudolik.glm("a ~ .", frame[fold != n]).fit_path(name, lambdas=part.table.index)
            held_out[-1][:, fold == n] = path.params @ x[fold == n].T
    errors = np.zeros(45)
    scale = np.array([y[fold != n].var() for n in range(3)])[fold]
    for n in range(3):
        others = fold != n
        lasso, ridge = (
            e[np.argmin(((e - y) ** 2 / scale)[:, others].sum(axis=1))] for e in held_out
        )
        gap = (lasso - ridge)[others]
        share = np.clip(gap @ (y - ridge)[others] / (gap @ gap), 0, 1)
        errors[~others] = (share * lasso + (1 - share) * ridge - y)[~others]
    assert cv.table.at["blend", "deviance.a"] == pytest.approx(np.mean(errors**2), rel=1e-3)


@pytest.mark.parametrize("name", OWN)
def test_every_family_blends_with_subjects_weights_and_gaps(name):
    frame, new = outcomes(210), outcomes(20, seed=3)
    frame.loc[::15, "x1"] = np.nan
    with quiet():
        model = own_model(frame, name, subject="id", sampling_weights="w", missing="fill")
        cv = model.cross_validate(3, 0, penalty="auto", n_lambda=25)
    linear = [cv.table.share[n] * part.predict(new, which="linear") for n, part in cv.parts.items()]
    assert_allclose(cv.predict(new, which="linear"), sum(linear), atol=1e-9)
    ours, least = cv.table.deviance[["start", "lasso"]], cv.parts["lasso"].table.deviance
    if name == "wild":  # A path's folds each tune Huber's scale, and the blend takes that of all.
        ours, least = ours / ours.iloc[0], least / least.iloc[0]
    assert_allclose(ours, [least.iloc[0], least.min()], rtol=0.03)
    assert cv.table.deviance["blend"] < cv.table.deviance["start"]
    if name in ("grade", "kind"):
        assert_allclose(cv.predict(new).sum(axis=1), 1)


def test_tiny_sites_are_blended_too():
    frame = sites([90, 90, 7, 4])
    with quiet():
        model = pseudolik.glm("y ~ x1 + x2 + x3 + x4", frame, by="site")
        cv = model.cross_validate(3, 0, penalty="auto")
    errors = cv.predict(frame, "own") - frame.y
    assert errors.notna().all()
    assert errors.var() < 0.75 * frame.y.var()


def test_blocks_are_combined_from_their_blends():
    frame = omics_blocks(np.random.default_rng(0), 100, 40, binary=False)
    cv = block_model(frame, None).cross_validate(3, 0, penalty="auto", n_lambda=25)
    each = cv.predict(frame)
    combined = cv.predict(frame, "combined")
    assert_allclose(combined - combined.mean(), (each - each.mean()) @ cv.weights(), atol=1e-8)


def test_the_blend_does_not_depend_on_the_workers():
    from joblib import parallel_config

    frame = study(5, p=40)[0]
    with parallel_config("threading"):
        pd.testing.assert_frame_equal(blend_of(frame, n_jobs=2).table, blend_of(frame).table)


def test_a_blend_refuses_what_belongs_to_one_path():
    frame = study(2, p=10)[0]
    cv = blend_of(frame)
    with refused("parts['lasso'].results()"):
        cv.results()
    with refused("leave out '1se'"):
        cv.predict(frame, "1se")
    with refused("lambdas has no meaning"):
        blend_of(frame, lambdas=[1, 0.1])


def test_results_say_when_the_best_model_is_too_large_to_refit():
    training, new = study(150, n=30)
    with quiet():
        model = pseudolik.glm(["a ~ .", "b ~ ."], training)
        cv = model.cross_validate(4, 0, penalty="lasso", l1_ratio=0.1)
    assert cv.table.n_selected[cv.lambda_min] > 30
    assert ((cv.predict(new).a - new.a) ** 2).mean() < 0.7 * new.a.var()
    with pytest.warns(pseudolik.PseudolikWarning) as caught:
        results = cv.results()
    assert any("too many for an unpenalised refit of 'a', 'b'" in str(w.message) for w in caught)
    assert 0 < len(results.selected) < 15


def test_copies_of_wide_rows_in_different_folds_are_warned_of():
    rng = np.random.default_rng(0)
    frame = table(rng.normal(size=(20, 30)), y=rng.normal(size=20), n=3, id=np.arange(20))
    grid = {"penalty": "ridge", "lambdas": [10, 1, 1e-3]}
    leaky = pseudolik.glm("y ~ . - id", frame, freq_weights="n")
    with pytest.warns(pseudolik.PseudolikWarning) as caught:
        too_low = leaky.cross_validate(5, 0, **grid).table["deviance.y"].min()
    assert any("copies of a row" in str(each.message) for each in caught)
    together = pseudolik.glm("y ~ .", frame, freq_weights="n", subject="id")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        honest = together.cross_validate(5, 0, **grid).table["deviance.y"].min()
        pseudolik.glm("y ~ x1", frame, freq_weights="n").cross_validate(5, 0, **grid)
    assert not any("copies of a row" in str(each.message) for each in caught)
    assert too_low < 0.3 * frame.y.var() < honest


def test_score_measures_the_predictions_that_were_cross_validated():
    training, new = study(2)
    blend = blend_of(training)
    lasso, responses = blend.parts["lasso"], new[["a", "b"]]
    for cv, choice in (blend, []), (lasso, []), (lasso, ["1se"]):
        errors = ((cv.predict(new, *choice) - responses) ** 2).mean()
        scores = cv.score(new, *choice)
        assert_allclose(scores.deviance, errors)
        assert_allclose(scores.r2, 1 - errors / responses.var(ddof=0))
    assert list(blend.score(new, "b").index) == ["b"]
    with refused("one experiment at a time"):
        blend.score(new, "combined")


def test_score_takes_each_site_on_its_own_rows():
    frame = pd.concat(study(2, p=5)).assign(site=np.arange(560) % 2)
    cv = pseudolik.glm("a ~ . - b", frame[:300], by="site").cross_validate(3, 0, penalty="lasso")
    new = frame[300:]
    errors = ((cv.predict(new, "own") - new.a) ** 2).groupby(new.site).mean()
    assert_allclose(cv.score(new).deviance, errors)


def test_gaps_in_new_rows_are_warned_of_where_the_training_rows_were_filled():
    training, new = (part.copy() for part in study(150))
    training.iloc[0, 0] = new.iloc[:3, 1] = np.nan
    model = pseudolik.glm("a ~ . - b", training, missing="fill")
    cv = model.cross_validate(3, 0, penalty="auto")
    with pytest.warns(pseudolik.PseudolikWarning, match="Gaps leave 3 new rows"):
        assert cv.predict(new).a.isna().sum() == 3
    assert cv.predict(new.fillna(training.mean(numeric_only=True))).a.notna().all()
