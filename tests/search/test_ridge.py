"""The ridge path, and the convex paths where predictors are many or collinear."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, special

import pseudolik
from pseudolik.search.selection import search
from tests.designs import spectra, table
from tests.helpers import OWN, outcomes, quiet, refused
from tests.rates import assert_rate_at_most, replicate


def wide_data(n, p):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, p)) * rng.uniform(0.5, 20, p) + 3
    eta = (x[:, :5] - 3) @ (0.5 / x[:, :5].std(axis=0))
    responses = {"y": eta + rng.normal(size=n), "z": 50 * rng.normal(size=n) - 20 * eta}
    return x, responses | {"b": 1 * (eta + rng.logistic(size=n) > 0)}


@pytest.mark.parametrize("p", [8, 120])
def test_least_squares_has_its_closed_form(p):
    x, responses = wide_data(50, p)
    del responses["b"]
    model = pseudolik.glm(["y ~ .", "z ~ ."], table(x, **responses), penalty_weights={"x2": 4})
    path = model.fit_path("ridge", lambdas=[30, 1, 0.01])
    centred = (x - x.mean(axis=0)) / x.std(axis=0)
    weights = np.where(np.array(model.predictor_names) == "x2", 4, 1)
    for name, y in responses.items():
        for lambda_, params in path.params.filter(regex=f"^{name}").iterrows():
            gram = centred.T @ centred / 50 + lambda_ * np.diag(weights)
            slopes = np.linalg.solve(gram, centred.T @ y / 50) / x.std(axis=0)
            assert_allclose(params, [y.mean() - x.mean(axis=0) @ slopes, *slopes], rtol=1e-7)


@pytest.mark.parametrize("p", [8, 120])
@pytest.mark.parametrize("form", [np.asarray, sparse.csc_matrix])
def test_a_weighted_logistic_fit_is_stationary(p, form):
    x, responses = wide_data(60, p)
    w, y = np.random.default_rng(1).uniform(0.5, 2, 60), responses["b"]
    data = pseudolik.wide({"b": y, "w": w}, form(x), [f"x{j}" for j in range(p)])
    path = pseudolik.glm("b ~ .", data, "binomial", sampling_weights="w").fit_path("ridge")
    w, mean = w / w.mean(), np.average(y, weights=w)
    information = mean * (1 - mean) * np.cov(x.T, aweights=w, ddof=0).diagonal()
    assert path.converged.all()
    for lambda_, (intercept, *slopes) in path.params[::9].iterrows():
        residual = w * (y - special.expit(intercept + x @ slopes)) / 60
        assert abs(residual.sum()) < 1e-7
        root = np.sqrt(information)
        assert_allclose(residual @ x / root, lambda_ * root * slopes, atol=1e-6)


@pytest.mark.parametrize("name", OWN)
def test_every_family_runs_from_its_null_fit_to_its_unpenalised_one(name):
    left, family = OWN[name]
    frame = outcomes()
    model = pseudolik.glm(f"{left} ~ x1 * f + x2 + x3", frame, family, unpenalized="x2")
    with quiet():
        path = model.fit_path("ridge", lambdas=[1e9, 1, 1e-9])
        null, full = model.fit_subset([]), model.fit_subset(model.predictor_names)
    first, middle, last = (params for _, params in path.params.iterrows())
    close = 0.05 if name == "wild" else 1e-5  # Huber's scale is the pilot's on a path
    assert_allclose(last[full.params.index], full.params, atol=close)
    if name != "wild":
        assert_allclose(first, null.params.reindex(first.index, fill_value=0), atol=close)
    assert 0 < path.norms.iloc[1].sum() < path.norms.iloc[2].sum()
    assert middle.all()


def test_a_ridge_fit_does_not_depend_on_the_coding_of_factors_or_classes():
    frame = outcomes(60)
    frame = frame.assign(**{f"n{j}": np.roll(frame.x5, j) for j in range(1, 70)})
    right = "f + x1 + " + " + ".join(f"n{j}" for j in range(1, 70))
    turned = frame.assign(f=pd.Categorical(frame.f, list("cab")))
    turned["kind"] = pd.Categorical(frame.kind, ["foot", "bus", "car"])
    chances = [
        pseudolik.glm(f"kind ~ {right}", data, "multinomial")
        .cross_validate(np.arange(60) % 3, penalty="ridge", lambdas=[1e4, 2, 1e-3])
        .table["deviance"]
        for data in (frame, turned)
    ]
    assert_allclose(*chances, rtol=1e-4)


def test_ridge_is_refused_where_it_has_no_meaning(model):
    for call in (model.fit, model.stability_selection):
        with refused("selects nothing", "cross_validate"):
            call(penalty="ridge")
    with refused("no path", "cross_validate"):
        model.fit_path("auto")
    with refused("max_selected has no meaning"):
        model.fit_path("ridge", max_selected=2)
    with refused("selects nothing", "predict"):
        model.cross_validate(3, 0, penalty="ridge").results()


@pytest.mark.parametrize("l1_ratio", [1, 0.1])
def test_a_convex_path_goes_past_the_rows_and_a_concave_one_does_not(l1_ratio):
    x, responses = wide_data(30, 150)
    model = pseudolik.glm(
        ["y ~ .", "z ~ .", "b ~ ."], table(x, **responses), [None, None, "binomial"]
    )
    path = model.fit_path("lasso", l1_ratio=l1_ratio, n_lambda=20)
    assert (len(path.lambdas), path.converged.all()) == (20, True)
    assert path.n_selected[-1] > 30
    assert model.fit_path("lasso", l1_ratio=l1_ratio, max_selected=40).n_selected.max() <= 40
    assert model.fit_path("scad", l1_ratio=l1_ratio).n_selected.max() < 15


@pytest.mark.parametrize("l1_ratio", [1, 0.9])
def test_the_lasso_is_optimal_on_spectra(l1_ratio):
    frame = spectra(np.random.default_rng(0), channels=60)
    responses = np.column_stack([frame.pop("y"), frame.x20 - frame.x40])
    x = frame.to_numpy()
    data = frame.assign(a=responses[:, 0], b=responses[:, 1])
    path = pseudolik.glm(["a ~ .", "b ~ ."], data).fit_path(
        "lasso", l1_ratio=l1_ratio, n_lambda=30, lambda_min_ratio=1e-4
    )
    assert path.converged.all()
    z, y = (x - x.mean(axis=0)) / x.std(axis=0), responses / responses.std(axis=0)
    for lambda_, params in path.params.iterrows():
        beta = (
            params.to_numpy().reshape(2, -1)[:, 1:].T
            * x.std(axis=0)[:, None]
            / responses.std(axis=0)
        )
        level = np.sqrt(2) * lambda_
        score = z.T @ (y - z @ beta) / len(y) - level * (1 - l1_ratio) * beta
        norms = np.linalg.norm(beta, axis=1, keepdims=True)
        inside = norms[:, 0] > 0
        assert_allclose(score[inside], level * l1_ratio * beta[inside] / norms[inside], atol=1e-7)
        assert np.all(np.linalg.norm(score[~inside], axis=1) < level * l1_ratio + 1e-7)


def test_channels_that_matter_only_together_are_found(monkeypatch):
    """A forward search ends empty in about one of ten such data sets, as it does in the tenth."""
    rng = np.random.default_rng(0)
    frame = [spectra(rng) for _ in range(10)][-1]
    model = pseudolik.glm("y ~ .", frame)
    with quiet():
        found = model.fit()
        monkeypatch.setattr(search, "spanning_set", lambda *_: ())
        empty = model.fit()
    assert not empty.selected
    assert found.score(frame).r2["y"] > 0.85  # of the 0.92 that the real channels explain
    assert found.pseu_bic < empty.pseu_bic - 100


def selects_noise(rng):
    frame = spectra(rng, n=40, channels=30).assign(y=rng.normal(size=40))
    return {"any": bool(pseudolik.glm("y ~ .", frame).fit().selected)}


@pytest.mark.slow
def test_the_second_start_seldom_selects_noise():
    assert_rate_at_most(replicate(400, selects_noise)["any"], 0.05)
