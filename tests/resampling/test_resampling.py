import os

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from threadpoolctl import threadpool_info

import pseudolik
from pseudolik import PseudolikWarning
from pseudolik.design import build
from pseudolik.resampling.folds import deal
from pseudolik.resampling.runner import Schedule
from pseudolik.resampling.splitting import aggregate
from tests import designs
from tests.helpers import F, flat, mixed_model, mixed_triples, people, reference, refused
from tests.rates import assert_rate_at_most, replicate

PROCESSES = {"max_nbytes": 10, "inner_max_num_threads": 2}  # one setting, so one pool is started
CALLS = {
    "split_inference": {"n_splits": 4, "n_lambda": 20},
    "stability_selection": {"n_resamples": 4, "n_lambda": 20},
    "cross_validate": {"folds": 4, "n_lambda": 20},
}


def test_folds_keep_subjects_whole_and_rare_classes_spread(frame):
    frame["id"], frame["rare"] = np.arange(300) // 2, np.arange(300) % 30 == 0
    triples = [("score ~ x1", None, frame.iloc[100:]), ("rare ~ x1", "binomial", frame)]
    problem = pseudolik.PseudoLikelihoodModel(triples, subject="id")._design.problem
    for fold in deal(problem, 5, np.random.default_rng(0), 20):
        for number in range(5):
            part = problem.subset(problem.rows_of(fold == number))
            assert part.n_subjects == 30
            assert part.experiments[1].n_rows == 60
            assert part.experiments[1].response.y.sum() == 2
            assert abs(part.experiments[0].n_rows - 40) <= 4
            assert set(part.experiments[0].subjects) <= set(part.experiments[1].subjects)


def test_cross_validation_equals_paths_fitted_on_the_training_rows(frame, model):
    cv = model.cross_validate(3, seed=5, n_lambda=8, lambda_min_ratio=1e-3, penalty="mcp")
    (fold,) = deal(model._design.problem, 3, np.random.default_rng(5))
    overall, own = np.zeros((3, 8)), {}
    for number in range(3):
        train, test = frame[fold != number], frame[fold == number]
        params = mixed_model(train).fit_path("mcp", lambdas=cv.table.index).params
        x = pd.get_dummies(test, prefix_sep="[T.").assign(Intercept=1).astype(float)
        for formula, family, _ in mixed_triples(frame):
            name = formula.split()[0]
            coef = params.filter(like=f"{name}.")
            eta = coef.to_numpy() @ x[[c.split(".", 1)[1].rstrip("]") for c in coef]].to_numpy().T
            deviance = np.array([family.deviance(test[name], family.fitted(row)) for row in eta])
            own[name] = own.get(name, 0) + deviance / 300
            overall[number] += deviance / (train.score.var(ddof=0) if name == "score" else 1) / 100
    assert_allclose(cv.table.deviance, overall.mean(axis=0), rtol=1e-6)
    assert_allclose(cv.table.std_err, stats.sem(overall), rtol=1e-5)
    for name, values in own.items():
        assert_allclose(cv.table[f"deviance.{name}"], values, rtol=1e-6)


@pytest.mark.slow
def test_both_choices_become_full_results(model):
    cv = model.cross_validate(5, seed=0, penalty="lasso")
    best = cv.table.loc[cv.table.deviance.idxmin()]
    assert cv.lambda_min == best.name
    assert cv.lambda_1se == cv.table.index[cv.table.deviance <= best.deviance + best.std_err].max()
    fit = cv.results("1se")
    assert (fit.selected, fit.lambda_) == (["x1", "x2", "f"], cv.lambda_1se)
    assert_allclose(fit.bse, model.fit_subset(fit.selected).bse)
    assert_allclose(fit.penalized_params, cv.path.params.loc[cv.lambda_1se])
    assert "Chosen by: cross-validation" in flat(fit.summary())
    assert f"{cv.lambda_min:.4g}" in str(cv.summary())
    with pytest.warns(PseudolikWarning, match="lowest at the end of the path"):
        model.cross_validate(3, seed=0, n_lambda=3, lambda_min_ratio=0.5)


def test_stability_counts_the_selections_of_complementary_halves(frame, model):
    result = model.stability_selection(6, seed=2, c=0.6)
    counts = pd.Series(0.0, model.predictor_names)
    for half in deal(model._design.problem, 2, np.random.default_rng(2), 3):
        for side in (0, 1):
            counts[mixed_model(frame[half == side]).fit(c=0.6).selected] += 1
    assert_allclose(result.table.frequency, counts / 6)
    assert 0 < result.table.frequency.where(lambda f: f < 1).max() < 1
    assert_allclose(result.expected_false(0.9), (counts.sum() / 6) ** 2 / (0.8 * 6))
    assert "exchangeable" in str(result.summary())


def test_one_split_selects_on_one_half_and_tests_on_the_other():
    frame = people(120)
    model = pseudolik.glm("score ~ x1 + x2 + x3", frame)
    (half,) = deal(model._design.problem, 2, np.random.default_rng(1))
    selected = pseudolik.glm("score ~ x1 + x2 + x3", frame[half == 0]).fit().selected
    test = reference(
        "score ~ " + " + ".join(selected), F.Gaussian(), frame[half == 1], fit={"cov_type": "HC0"}
    )
    expected = len(selected) * 2 * stats.t.sf(test.tvalues[selected].abs(), test.df_resid)
    table = model.split_inference(1, seed=1, cov_type="HC0").table
    assert_allclose(table.pvalue[selected], expected, rtol=1e-6)
    assert table.pvalue.drop(selected).tolist() == [1.0]


def test_aggregation_is_the_best_scaled_quantile():
    pvalues = np.random.default_rng(0).random((50, 4)) ** [1, 3, 6, 12]
    levels = np.arange(501, 10_001) / 10_000
    quantiles = (
        np.quantile(pvalues, levels - 1e-12, axis=0, method="inverted_cdf") / levels[:, None]
    )
    assert_allclose(aggregate(pvalues), np.minimum((1 - np.log(0.05)) * quantiles.min(axis=0), 1))


@pytest.mark.slow
def test_splitting_holds_the_family_wise_error_where_naive_p_values_do_not():
    def errs(rng):
        """One split is the hardest case, since combining several only adds caution."""
        x, responses = designs.three_families(rng, 80, 20, np.array([0.8, -0.8]))
        model = designs.shared_predictors(x, responses[:2], [None, None])
        split = set(model.split_inference(1, rng, c=0.5).significant())
        naive = model.fit(c=0.5).predictor_tests().pvalue
        naive = set(naive.index[naive * len(naive) <= 0.05])
        real = {"x1", "x2"}
        return {"split": bool(split - real), "naive": bool(naive - real), "power": split >= real}

    runs = replicate(400, errs)
    assert_rate_at_most(runs.split, 0.05)
    assert runs.naive.mean() > 0.1
    assert runs.power.mean() > 0.5


@pytest.mark.slow
@pytest.mark.parametrize("method", CALLS)
def test_one_seed_gives_one_answer_on_every_back_end(model, method, monkeypatch):
    monkeypatch.setattr(build, "parse", None)  # no resample may read a formula again
    run = getattr(model, method)
    expected = run(seed=3, **CALLS[method]).table
    for backend in ("loky", "threading"):
        with joblib.parallel_config(backend, **(PROCESSES if backend == "loky" else {})):
            assert run(seed=3, n_jobs=2, **CALLS[method]).table.equals(expected)
    assert method == "stability_selection" or not run(seed=4, **CALLS[method]).table.equals(
        expected
    )


def blas_threads(*_):
    return max(
        pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"
    ), True


@pytest.mark.slow
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_jobs_use_one_blas_thread(model, n_jobs):
    problem, masks = model._design.problem, np.ones((3, model.nobs), dtype=bool)
    with joblib.parallel_config("loky", **PROCESSES):
        assert (
            Schedule(0, n_jobs, False).map("jobs", blas_threads, problem, masks, None).values
            == [1] * 3
        )


def test_failed_resamples_are_counted_and_reported(frame):
    frame["rare"] = frame.index == 0
    model = pseudolik.glm(["score ~ x1", "rare ~ x1"], frame, [None, "binomial"])
    with pytest.warns(PseudolikWarning, match="3 of 6 resamples failed.*'rare'.*constant"):
        result = model.stability_selection(6, seed=0)
    assert result.n_failed == 3
    assert result.table.frequency.item() == 0.5
    assert "Failed: 3" in flat(result.summary())
    with refused("2 of 2 splits failed"):
        model.split_inference(2, seed=0)


def test_bad_resampling_options(model):
    with refused("even"):
        model.stability_selection(5)
    with refused("more than the 300 subjects"):
        model.cross_validate(301)
    with refused("n_jobs"):
        model.cross_validate(n_jobs=0)
    with refused("seed"):
        model.split_inference(seed="a")


def count_arrivals():
    """Make this worker count the problems that it unpickles."""

    def restore(self, state):
        os.environ["ARRIVALS"] = str(int(os.environ["ARRIVALS"]) + 1)
        self.__dict__.update(state)

    os.environ["ARRIVALS"] = "0"
    pseudolik.design.problem.Problem.__setstate__ = restore


@pytest.mark.slow
@pytest.mark.parametrize("method", CALLS)
def test_dask_gives_the_same_answer_with_the_data_sent_once_a_worker(client, model, method):
    run = getattr(model, method)
    options = {key: 12 if value == 4 else value for key, value in CALLS[method].items()}
    client.run(count_arrivals)
    with joblib.parallel_config(backend="dask"):
        table = run(seed=3, n_jobs=-1, **options).table
    arrivals = [int(count) for count in client.run(os.getenv, "ARRIVALS").values()]
    assert max(arrivals) == 1
    assert table.equals(run(seed=3, **options).table)
