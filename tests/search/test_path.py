import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import pseudolik
from pseudolik import Experiment, PseudoLikelihoodModel
from tests import designs
from tests.helpers import (
    DATA,
    FAMILIES,
    RIGHT,
    F,
    family_frame,
    mixed_model,
    optimality_residuals,
    people,
    quiet,
    reference,
    refused,
)

PENALTIES = ["scad", "mcp", "lasso"]


@pytest.mark.parametrize(
    ("case", "penalty"),
    [
        *(("gaussian", penalty) for penalty in PENALTIES),
        ("binomial", "lasso"),
        ("poisson", "lasso"),
    ],
)
def test_path_matches_grpreg(studies, case, penalty):
    frozen = pd.read_csv(DATA / "grpreg_paths.csv").query("case == @case and penalty == @penalty")
    expected = frozen.pivot(index="lambda_ratio", columns="parameter", values="value")[::-1]
    response = {"gaussian": "y", "binomial": "event", "poisson": "count"}[case]
    data = studies if case == "gaussian" else studies[studies.study == "c"]
    formula = f"{response} ~ x1 + x2 + x3 + x4 + x5 + x6 + x7 + x8 + f"
    model = pseudolik.glm(formula, data, case, by="study")
    top = model.fit_path(n_lambda=1).lambdas[0]
    path = model.fit_path(penalty, lambdas=top * expected.index)
    assert path.converged.all()
    assert_allclose(path.params[expected.columns], expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("standardize", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("name", FAMILIES)
def test_every_family_and_link_meets_the_optimality_conditions(name, penalty, standardize):
    family, frame, other = FAMILIES[name][0], family_frame(name), people(200)
    # Weights of this size have no design effect, which would rebalance the experiments.
    options = {"offset": frame.o, "var_weights": frame.w / np.average(frame.w, weights=frame.w)}
    model = PseudoLikelihoodModel(
        [
            Experiment(f"y ~ {RIGHT}", family, frame, weight=2.0, **options),
            ("passed ~ x1 + x2 + x3 + f", "binomial", other),
        ],
        subject=False,
    )
    path = model.fit_path(penalty, n_lambda=8, standardize=standardize)
    experiments = {
        "y": (f"y ~ {RIGHT}", family, frame, 2.0, options),
        "passed": ("passed ~ x1 + x2 + x3 + f", F.Binomial(), other, 1.0, {}),
    }
    assert path.converged.all()
    assert path.n_selected[0] == 0
    assert path.n_selected[-1] >= 3
    assert optimality_residuals(path, experiments, 700, standardize).max() < 1e-6


@pytest.mark.parametrize("standardize", [True, False])
def test_unpenalized_terms_and_penalty_weights_enter_the_conditions(frame, standardize):
    model = mixed_model(frame, unpenalized=["x2"], penalty_weights={"x1": 3, "f": 0.5, "x5": 0})
    path = model.fit_path(n_lambda=12, standardize=standardize)
    kinds = {"score": F.Gaussian(), "passed": F.Binomial(), "visits": F.Poisson()}
    experiments = {k: (f"{k} ~ {RIGHT}", family, frame, 1, {}) for k, family in kinds.items()}
    worst = optimality_residuals(
        path, experiments, 300, standardize, ["x2", "x5"], {"x1": 3, "f": 0.5}
    )
    assert worst.max() < 1e-6
    assert model.predictor_names == ["x1", "x3", "x4", "f"]
    assert path.params["score.x5"].ne(0).all()


@pytest.mark.slow
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("correlation", [0.0, 0.9999])
def test_more_predictors_than_rows_and_collinear_ones_converge(penalty, correlation):
    rng = np.random.default_rng(1)
    x = np.sqrt(1 - correlation) * rng.normal(size=(60, 150))
    x += np.sqrt(correlation) * rng.normal(size=(60, 1))
    frame = pd.DataFrame(x).add_prefix("x")
    right = " + ".join(frame)
    frame["a"] = x[:, 0] - 2 * x[:, 1] + 0.1 * rng.normal(size=60)
    frame["b"] = rng.poisson(np.exp(1 + 0.5 * x[:, 0]))
    kinds = {"a": F.Gaussian(), "b": F.Poisson()}
    path = PseudoLikelihoodModel([(f"{k} ~ .", f, frame) for k, f in kinds.items()]).fit_path(
        penalty, n_lambda=25, lambda_min_ratio=1e-4
    )
    experiments = {k: (f"{k} ~ {right}", family, frame, 1, {}) for k, family in kinds.items()}
    assert path.converged.all()
    assert path.n_selected.max() > 3
    assert optimality_residuals(path, experiments, 60, True).max() < 1e-6


def test_lambda_max_is_where_the_first_predictor_enters(model):
    top = model.fit_path(n_lambda=1).lambda_max
    assert model.fit_path(lambdas=[top, top * (1 - 1e-5)]).n_selected.tolist() == [0, 1]


def test_no_penalty_gives_maximum_likelihood(frame):
    path = mixed_model(frame).fit_path(lambdas=[0.0])
    expected = reference(f"passed ~ {RIGHT}", F.Binomial(), frame).params.add_prefix("passed.")
    assert_allclose(path.params.iloc[0][expected.index], expected, atol=1e-6)


@pytest.mark.parametrize("penalty", PENALTIES)
def test_the_automatic_grid_passed_back_gives_the_same_path(model, penalty):
    first = model.fit_path(penalty)
    second = model.fit_path(penalty, lambdas=first.lambdas[::-1])
    assert_array_equal(first.lambdas, second.lambdas)
    assert_array_equal(first.params, second.params)


def test_a_lasso_point_does_not_depend_on_the_grid_before_it(model):
    alone = model.fit_path("lasso", lambdas=[0.01]).params
    for grid in ([0.3, 0.2 + 1e-13, 0.2, 0.01], np.geomspace(0.5, 0.01, 40)):
        path = model.fit_path("lasso", lambdas=grid)
        assert path.converged.all()
        assert_allclose(path.params.iloc[-1], alone.iloc[0], atol=1e-6)


def test_unconverged_points_are_flagged_and_warned_of(model):
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        assert not model.fit_path(maxiter=1).converged.all()
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        table = model.fit(maxiter=1).bic_table
    assert not table.converged.all()
    assert table.note[~table.converged].str.contains("not converged").all()


def test_an_early_stop_gives_its_reason(model):
    assert model.fit_path().stop_reason is None
    short = model.fit_path(max_selected=2)
    assert short.n_selected.max() == 2
    assert "max_selected=2" in short.stop_reason
    wide = pseudolik.simulate.continuous(n=30, p=100, q=2, seed=0).experiments
    assert PseudoLikelihoodModel(wide).fit_path("lasso").n_selected.max() > 30
    path = PseudoLikelihoodModel(wide).fit_path("scad")
    assert path.n_selected.max() <= 14
    assert "two rows per parameter" in path.stop_reason


def test_the_path_ends_where_every_experiment_is_separated(frame):
    frame["side"] = frame.x1 > 0
    assert "separates" in pseudolik.glm("side ~ x1 + x2", frame, "binomial").fit_path().stop_reason


def test_scad_stops_shrinking_strong_effects(frame):
    path = pseudolik.glm("score ~ x1", frame).fit_path(lambdas=[0.05])
    assert_allclose(path.params.iloc[0], reference("score ~ x1", F.Gaussian(), frame).params, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [13, 38, 54])
def test_the_path_goes_on_past_the_separation_of_one_experiment(seed):
    x, ys = designs.three_families(np.random.default_rng(seed), 40, 50, np.array([0.8, -0.8]))
    frame = designs.table(x, a=ys[0], b=ys[1], c=ys[2] * 1)
    kinds = {"a": F.Gaussian(), "b": F.Gaussian(), "c": F.Binomial()}
    path = pseudolik.glm([f"{k} ~ ." for k in kinds], frame, list(kinds.values())).fit_path(
        maxiter=60
    )
    right = " + ".join(frame.columns[:50])
    experiments = {k: (f"{k} ~ {right}", family, frame, 1, {}) for k, family in kinds.items()}
    assert path.params.filter(like="c.").abs().max(axis=None) > 20
    with quiet():
        assert optimality_residuals(path, experiments, 40, True).max() < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_a_level_with_no_events_does_not_stall_the_path(seed):
    frame = people(80, seed)
    frame["x3"] = (frame.x3 > 1.2) * 1.0
    frame.loc[frame.x3 == 1, "passed"] = 0
    path = pseudolik.glm(f"passed ~ {RIGHT}", frame, "binomial").fit_path(maxiter=60)
    experiments = {"passed": (f"passed ~ {RIGHT}", F.Binomial(), frame, 1, {})}
    assert path.converged.all()
    assert optimality_residuals(path, experiments, 80, True).max() < 1e-6


@pytest.mark.parametrize("penalty", PENALTIES)
def test_a_ridge_share_matches_grpregs_alpha(studies, penalty):
    """grpreg does not scale its ridge by the response's variance, so that is made 1."""
    frozen = pd.read_csv(DATA / "grpreg_alpha.csv").query("penalty == @penalty")
    expected = frozen.pivot(index="lambda", columns="parameter", values="value")[::-1]
    data = studies[studies.study == "c"].assign(y=lambda d: d.y / d.y.std(ddof=0))
    model = pseudolik.glm("y ~ x1 + x2 + x3 + x4 + x5 + x6 + x7 + x8 + f", data)
    path = model.fit_path(penalty, l1_ratio=0.4, lambdas=expected.index)
    assert_allclose(path.lambda_max, expected.index[0])
    assert_allclose(path.params[expected.columns], expected, atol=1e-7, rtol=0)


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("l1_ratio", [0.02, 0.6])
@pytest.mark.parametrize("penalty", PENALTIES)
def test_a_ridge_share_meets_the_optimality_conditions(frame, penalty, l1_ratio, standardize):
    frame["x4"] = frame.x1 + 0.01 * frame.x4  # descent alone would crawl
    model = mixed_model(frame, unpenalized=["x2"], penalty_weights={"f": 2})
    path = model.fit_path(penalty, l1_ratio=l1_ratio, n_lambda=12, standardize=standardize)
    kinds = {"score": F.Gaussian(), "passed": F.Binomial(), "visits": F.Poisson()}
    experiments = {y: (f"{y} ~ {RIGHT}", kind, frame, 1.0, {}) for y, kind in kinds.items()}
    worst = optimality_residuals(path, experiments, 300, standardize, ["x2"], {"f": 2})
    assert path.converged.all()
    assert path.n_selected[0] == 0 < path.n_selected[1]
    assert worst.max() < 1e-6


def test_a_ridge_share_is_reported_and_checked(model):
    fit = model.fit(l1_ratio=0.5)
    assert fit.selected == ["x1", "x2", "f"]
    assert "l1_ratio 0.5" in str(fit.summary())
    for ratio in (0, 1.5, "half"):
        with refused("l1_ratio"):
            model.fit_path(l1_ratio=ratio)
