import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize

import pseudolik
from pseudolik import Experiment, PseudoLikelihoodModel
from pseudolik.likelihoods.likelihood import Response
from pseudolik.likelihoods.registry import resolve
from pseudolik.search.solver.nonnegative import nonnegative_fit
from tests.designs import block_model, omics_blocks
from tests.helpers import OWN, F, L, mixed_model, outcomes, quiet, refused, sites

BLOCKS = {"a": "x1 + x3", "b": "x2 + x4", "c": "f + x5"}
LEFT_SIDES = OWN | {
    "score": ("score", "gaussian"),
    "passed": ("passed", "binomial"),
    "probit": ("passed", F.Binomial(L.Probit())),
    "visits": ("visits", "poisson"),
    "stratified": ("Surv(entry, time, died)", "cox"),
}


def blocks(frames, name="score", options=None, **model_options):
    left, family = LEFT_SIDES[name]
    extra = " + strata(centre)" if name == "stratified" else ""
    frames = frames if isinstance(frames, dict) else dict.fromkeys(BLOCKS, frames)
    experiments = {
        block: Experiment(f"{left} ~ {BLOCKS[block]}{extra}", family, frame, **(options or {}))
        for block, frame in frames.items()
    }
    return PseudoLikelihoodModel(experiments, **model_options)


@pytest.fixture(scope="module")
def cv():
    return blocks(outcomes()).cross_validate(5, seed=0, penalty="lasso")


@pytest.mark.parametrize("seed", range(8))
def test_the_bounded_fit_meets_the_optimality_conditions(seed):
    rng = np.random.default_rng(seed)
    x = np.vstack([np.ones(80), rng.normal(size=(6, 80)) + 1.5 * rng.normal(size=80)])
    eta = rng.normal(0, 0.4, 7) @ x
    bounded = np.arange(7) > 0
    y = eta + rng.normal(size=80)
    gaussian = Response(resolve("gaussian"), y, np.ones(80), np.zeros(80)).likelihood
    expected = optimize.lsq_linear(x.T, y, (np.where(bounded, 0, -np.inf), np.inf), "bvls").x
    assert_allclose(nonnegative_fit(x, bounded, gaussian), expected, atol=1e-8)
    y = 1.0 * (eta + rng.logistic(size=80) > 0)
    logistic = Response(resolve("binomial"), y, np.ones(80), np.zeros(80)).likelihood
    coef = nonnegative_fit(x, bounded, logistic)
    score = sm.Logit(y, x.T).score(coef)
    assert coef[1:].min() >= 0 and score.max() < 1e-6
    assert_allclose(score[coef != 0], 0, atol=1e-6)


@pytest.mark.parametrize(("name", "family"), [("score", F.Gaussian()), ("visits", F.Poisson())])
def test_it_is_the_regression_on_predictions_from_hand_made_folds(name, family):
    frame, new = outcomes(), outcomes(20, seed=1)
    fold = np.arange(len(frame)) % 4
    options = {"offset": "o", "var_weights": "w"}
    with quiet():
        cv = blocks(frame, name, options).cross_validate(fold, lambdas=[0.01], penalty="lasso")

    def centred(training, rows):
        path = blocks(training, name, options).fit_path("lasso", lambdas=[0.01]).params.iloc[0]
        x = pd.get_dummies(pd.concat([training, rows]).f, dtype=float)
        x = pd.concat([training, rows]).assign(**{f"f[T.{v}]": x[v] for v in "bc"})
        slopes = path[~path.index.str.endswith("Intercept")]
        terms = x[[label[2:] for label in slopes.index]].to_numpy(float) * slopes.to_numpy()
        terms = terms[len(training) :] - terms[: len(training)].mean(axis=0)
        by_block = [terms[:, slopes.index.str.startswith(block)].sum(axis=1) for block in BLOCKS]
        return sm.add_constant(pd.DataFrame(np.transpose(by_block), rows.index, list(BLOCKS)))

    held_out = pd.concat(centred(frame[fold != n], frame[fold == n]) for n in range(4)).sort_index()
    stack = sm.GLM(frame[name], held_out, family, offset=frame.o, var_weights=frame.w).fit()
    assert_allclose(cv.weights(), stack.params[1:], rtol=1e-4)
    expected = stack.predict(centred(frame, new), offset=new.o)
    assert_allclose(cv.predict(new, "combined"), expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", LEFT_SIDES)
@pytest.mark.slow
def test_every_family_predicts_about_as_the_joined_model_does(name):
    frame, new = outcomes(2000), outcomes(500, seed=1)
    frames = {"a": frame, "b": frame.sample(frac=1, random_state=0), "c": frame}
    with quiet():
        cv = blocks(frames, name).cross_validate(4, seed=0, penalty="lasso")
    left, family = LEFT_SIDES[name]
    extra = " + strata(centre)" if name == "stratified" else ""
    with quiet():
        joined = pseudolik.glm(f"{left} ~ x1 + x2 + f{extra}", frame, family).fit()
    times = {"times": [0.3, 1]} if family == "cox" else {}
    ours, theirs = cv.predict(new, "combined", **times), joined.predict(new, *joined, **times)
    assert ours.shape == theirs.shape
    assert np.mean(np.abs(ours - theirs).to_numpy()) < 0.2 * np.mean(np.std(theirs, axis=0))
    assert "a, weight" in str(cv.summary())


def test_a_subject_who_lacks_a_block_is_predicted_from_the_rest(cv):
    new = outcomes(6, seed=1)
    rest = cv.predict({"a": new, "c": new}, "combined")
    assert_allclose(cv.predict(new.drop(columns=["x2", "x4"]), "combined"), rest)
    gappy = cv.predict(new.assign(x2=new.x2.where(new.index > 2)), "combined")
    assert_allclose(gappy, np.where(new.index > 2, cv.predict(new, "combined"), rest))
    shorter = cv.predict({"a": new, "b": new.iloc[:2:-1], "c": new}, "combined")
    assert_allclose(shorter, gappy)
    slope = np.polyfit(cv.predict(new, "a"), cv.predict({"a": new}, "combined"), 1)[0]
    assert_allclose(slope, cv.weights(experiments="a"))
    empty = new.assign(x1=np.nan, x2=np.nan, f=None).iloc[:1]
    assert cv.predict(pd.concat([empty, new]), "combined").isna().tolist() == [True] + [False] * 6


def test_tables_are_paired_by_the_subject_column():
    frame = outcomes().assign(id=lambda d: "p" + d.index.astype(str))
    turned = {"a": frame, "b": frame[::-1].reset_index(drop=True), "c": frame}
    fold = pd.Series(frame.index % 4, name="fold")
    fits = [
        blocks(
            {k: v.assign(fold=v.id.map(fold.set_axis(frame.id))) for k, v in tables.items()},
            subject="id",
        ).cross_validate("fold", penalty="lasso")
        for tables in (turned, dict.fromkeys(BLOCKS, frame))
    ]
    paired, merged = fits[0].predict(turned, "combined"), fits[1].predict(frame, "combined")
    assert paired.index.tolist() == frame.id.tolist()
    assert_allclose(paired, merged, atol=1e-5)


def test_ids_are_nested_in_the_strata_as_in_the_fit():
    frame = outcomes().assign(zone=np.repeat(["north", "south"], 150), id=np.arange(300) % 150)
    model = blocks(frame, subject="id", sampling_strata="zone")
    cv = model.cross_validate(4, seed=0, penalty="lasso")
    tables = {"a": frame, "b": frame[150:][::-1].reset_index(drop=True), "c": frame}
    paired = cv.predict(tables, "combined")
    assert paired.index.tolist() == list(zip(frame.zone, frame.id, strict=True))
    assert_allclose(paired, cv.predict(frame.assign(x2=frame.x2[150:]), "combined"))
    with refused("'b'", "no column 'zone'"):
        cv.predict(tables | {"b": frame.drop(columns="zone")}, "combined")
    with refused("'b'", "'North'", "'north'"):
        cv.predict(tables | {"b": frame.assign(zone=frame.zone.str.title())}, "combined")


def test_ids_that_tell_all_subjects_apart_need_no_strata():
    frame = outcomes().assign(zone=np.repeat(["north", "south"], 150), id=np.arange(300) + 1000)
    cv = blocks(frame, subject="id", sampling_strata="zone").cross_validate(4, seed=0)
    wanted = cv.predict(frame, "combined").set_axis(frame.id)
    for table in (frame, frame.drop(columns="zone")):
        pd.testing.assert_series_equal(cv.predict(dict.fromkeys(BLOCKS, table), "combined"), wanted)


def test_a_table_without_rows_is_a_block_that_nobody_has():
    frame = outcomes().assign(id=np.arange(300) + 1000)
    cv = blocks(frame, subject="id").cross_validate(4, seed=0, penalty="lasso")
    for empty in (frame[:0], pd.DataFrame()):
        predicted = cv.predict({"a": frame, "b": empty}, "combined")
        assert_allclose(predicted, cv.predict({"a": frame}, "combined"))
        assert predicted.index.tolist() == frame.id.tolist()
    with refused("no rows"):
        cv.predict({"a": frame[:0]}, "combined")


@pytest.mark.parametrize("spelling", ["X{}", " x{}", "x_{}", "x.{}"])
def test_a_block_whose_columns_are_misspelt_is_not_taken_for_absent(cv, spelling):
    new = outcomes(6, seed=1).rename(columns={f"x{j}": spelling.format(j) for j in (2, 4)})
    with refused("'b'", "no column 'x2'"):
        cv.predict(new, "combined")


def test_repeated_subjects_are_paired_by_their_rows():
    frame = outcomes()
    cv = blocks(frame, subject="id").cross_validate(4, seed=0, penalty="lasso")
    tables = {"a": frame, "b": frame[::-1], "c": frame}
    assert_allclose(cv.predict(tables, "combined"), cv.predict(frame, "combined"))
    with refused("cannot be paired"):
        cv.predict(tables | {"b": frame[::-1].reset_index(drop=True)}, "combined")


def test_blocks_may_cover_different_subjects_and_have_gaps():
    frame = outcomes(600)
    gappy = frame.assign(x1=frame.x1.mask(frame.index % 20 == 0))
    model = blocks({"a": gappy, "b": frame[:400], "c": frame[390:]}, missing="fill")
    cv = model.cross_validate(4, seed=0, penalty="lasso")
    assert_allclose(cv.weights(experiments=["a", "b"]), 1, atol=0.3)
    with refused("Only 10 rows", "'a', 'b', 'c'"):
        cv.predict(frame, "combined")
    assert "no weights for all the blocks" in " ".join(str(cv.summary()).split())


def test_a_block_that_separates_the_classes_gets_a_finite_weight():
    frame = outcomes(80).assign(passed=lambda d: 1 * (d.x1 > 0), x1=lambda d: d.x1 + np.sign(d.x1))
    with quiet():
        cv = blocks(frame, "passed").cross_validate(4, seed=0, penalty="lasso", n_lambda=15)
    chances = cv.predict(frame, "combined")
    assert ((chances > 0.5) == frame.passed).all()
    assert 0.5 < chances[frame.passed == 1].min() < 0.999


def test_without_any_predictor_it_is_the_mean():
    frame = outcomes()
    with quiet():
        cv = blocks(frame).cross_validate(4, seed=0, lambdas=[5.0])
    assert not cv.weights().any()
    assert_allclose(cv.predict(frame, "combined"), frame.score.mean())


@pytest.mark.slow
def test_jobs_and_pickles_change_nothing(cv):
    again = blocks(outcomes()).cross_validate(5, seed=0, penalty="lasso", n_jobs=2)
    assert pickle.loads(pickle.dumps(again)).weights("1se").equals(cv.weights("1se"))


def test_what_is_no_set_of_blocks_is_refused_by_name(frame, fit):
    flipped = frame.assign(score=frame.score.mask(frame.index < 3, 0.0))
    cases = [
        (mixed_model(frame), "'score' and 'passed'", "families"),
        (pseudolik.glm(["score ~ x1", "visits ~ x2"], frame), "'score' and 'visits'", "responses"),
        (blocks({"a": frame, "b": flipped}), "'a' and 'b'", "3 of the 300 rows"),
        (pseudolik.glm("y ~ x1", sites([50, 50]), by="site"), "'s0' and 's1'", "no subjects"),
        (pseudolik.glm(["score ~ x1", "score ~ x2 + offset(x3)"], frame), "offsets"),
        (pseudolik.glm("score ~ x1", frame), "only one"),
    ]
    for model, *words in cases:
        cv = model.cross_validate(3, seed=0)
        assert "weight  " not in str(cv.summary())
        with refused(*words):
            cv.predict(frame, experiment="combined")
    with refused("cross_validate"):
        fit.predict(frame, "combined")


def test_bad_tables_are_refused(cv):
    new = outcomes(5)
    for data, *words in [
        ({"a": new, "B": new}, "'B'", "Did you mean 'b'"),
        (new.drop(columns="x1"), "Experiment 'a'", "'x1'"),
        (new[["score"]], "none of"),
    ]:
        with refused(*words):
            cv.predict(data, "combined")
    with refused("experiment='combined'"):
        cv.predict({"a": new})


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_it_beats_each_block_and_nears_the_joined_fit(family):
    losses = []
    for seed in range(6):
        frame = omics_blocks(np.random.default_rng(seed), 2400, 100, family == "binomial")
        train, test = frame[:400], frame[400:]
        cv = block_model(train, family).cross_validate(seed=0, penalty="lasso")
        joined = pseudolik.glm("y ~ .", train, family).cross_validate(seed=0, penalty="lasso")
        means = [
            cv.predict(test, "combined"),
            joined.predict(test, "y"),
            *cv.predict(test).T.values,
        ]
        law = F.Binomial() if family == "binomial" else F.Gaussian()
        losses.append([law.deviance(test.y.to_numpy(), np.asarray(mean)) for mean in means])
    combined, joined, *single = np.mean(losses, axis=0)
    assert combined < 0.85 * min(single)
    assert combined < 1.1 * joined
