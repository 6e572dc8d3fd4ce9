"""Interactions, formulas without an intercept, and swaps."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pseudolik
from pseudolik import PseudolikWarning
from tests import designs
from tests.helpers import F, flat, quiet, reference
from tests.rates import replicate

PAIRS = "(x1 + x2 + x3 + x4 + f)**2"


@pytest.fixture
def products(frame):
    """Two interactions; x3 and x4 have no effect on average."""
    noise = np.random.default_rng(1).normal(size=(2, 300))
    eta = frame.x1 * (frame.f == "b") + 0.7 * frame.x3 * frame.x4
    return frame.assign(y=eta + noise[0], z=2 * eta + 2 * noise[1] > 0)


def both(frame, **options):
    return pseudolik.glm([f"y ~ {PAIRS}", f"z ~ {PAIRS}"], frame, [None, "binomial"], **options)


def test_origins_and_level_names_change_nothing(products):
    moved = products.assign(x1=products.x1 + 40, x3=3 * products.x3 - 500, x4=products.x4 + 20)
    moved["f"] = products.f.map({"a": "r", "b": "p", "c": "q"})
    first, second = both(products).fit(), both(moved).fit()
    assert first.selected == second.selected == ["x1", "x3", "x4", "f", "x1:f", "x3:x4"]
    for column in ("n_selected", "llf", "pseu_bic"):
        assert_allclose(first.bic_table[column], second.bic_table[column], rtol=1e-6)
    expected = reference("y ~ f * x1 + x3 * x4", F.Gaussian(), moved, fit={"cov_type": "HC0"})
    assert_allclose(second.fittedvalues.y, expected.fittedvalues, atol=1e-7)
    assert_allclose(second.bse["y.x3"], expected.bse["x3"], rtol=1e-6)


def test_the_path_is_hierarchical_and_on_the_formulas_columns(products):
    frame = products.assign(x3=products.x3 + 9)
    model = pseudolik.glm("y ~ x3 * x4 + x5", frame)
    path = model.fit_path("lasso", lambda_min_ratio=1e-9)
    assert path.selected[1] == ["x3", "x4", "x3:x4"]
    assert path.n_selected.tolist() == list(map(len, path.selected))
    assert_allclose(
        path.params.iloc[-1], reference("y ~ x3 * x4 + x5", F.Gaussian(), frame).params, rtol=1e-5
    )
    fit, file = model.fit(), io.BytesIO()
    fit.save(file)
    assert pseudolik.load(io.BytesIO(file.getvalue())).path.selected == fit.path.selected


def test_resampling_keeps_the_hierarchy(products):
    model = both(products.assign(x3=products.x3 + 9))
    share = model.stability_selection(4, seed=0).table.frequency
    assert share["x3:x4"] == share["x3"] == share["x4"] == 1
    assert "x3:x4" in model.split_inference(3, seed=0).significant()
    assert {"x3", "x4", "x3:x4"} <= set(
        model.cross_validate(3, 0, n_lambda=20).results("1se").selected
    )


def test_without_hierarchy_an_interaction_stands_alone(products):
    fit = pseudolik.glm("y ~ x3 * x4", products).fit(hierarchy=False)
    assert fit.selected == ["x3:x4"]
    assert "without its lower-order terms 'x3', 'x4'" in flat(fit.summary())
    with pytest.warns(PseudolikWarning, match="lower-order terms 'x3', 'x4'"):
        assert_allclose(fit.model.fit_subset("x3:x4").params, fit.params)


def test_only_terms_of_the_formula_are_needed(products):
    assert pseudolik.glm("y ~ x3 + x3:x4 + x5", products).fit().selected == ["x3", "x3:x4"]
    three = products.assign(y=products.y + 2 * products.x2 * products.x3 * products.x5)
    assert len(pseudolik.glm("y ~ x2 * x3 * x5", three).fit().selected) == 7


def test_unpenalized_and_joined_terms(products):
    fit = pseudolik.glm("score ~ x1 + x3 * x4 + x5", products, unpenalized="x3:x4").fit()
    assert fit.selected == ["x1", "x3", "x4"]
    assert fit.path.selected[0] == ["x3", "x4"]
    assert_allclose(fit.params, reference("score ~ x1 + x3 * x4", F.Gaussian(), products).params)
    joined = pseudolik.glm("y ~ x3 * x4 + x5", products, predictors={"g": ["x4", "x5"]})
    assert joined.fit().selected == ["x3", "g", "x3:x4"]


def test_a_limit_counts_the_lower_order_terms(products):
    with pytest.warns(PseudolikWarning, match="left out 1 predictor.*'x3:x4'"):
        assert pseudolik.glm("y ~ x3 * x4", products).fit(max_selected=2).selected == []


@pytest.mark.parametrize(
    "right", ["0 + a + f", "0 + f + a", "0 + C(a, Sum) + f", "0 + cr(x4, df=4) + x1"]
)
def test_a_term_is_not_selected_for_carrying_the_constant(frame, right):
    real = "f" if right.endswith((" f", " a")) else "x1"
    signal = frame.x1 if real == "x1" else frame.f == "c"
    frame = frame.assign(a=np.where(frame.x4 > 0, "p", "q"), y=5 + signal + frame.x5)
    model = pseudolik.glm(f"y ~ {right}", frame)
    fit, expected = model.fit(), reference(f"y ~ {real}", F.Gaussian(), frame)
    assert fit.selected == [real]
    assert_allclose(fit.predict(frame).y, expected.fittedvalues)
    full = model.fit_subset(model.predictor_names)
    assert_allclose(full.params, reference(f"y ~ {right}", F.Gaussian(), frame).params)
    with quiet():  # of a spline, whose ends rest on few rows
        test = full.compare_lr_test(fit)
    assert test.df == len(full.params) - len(fit.params)
    centred = right[4:].replace("df=4", "df=3, constraints='center'")
    same = pseudolik.glm(f"y ~ {centred}", frame)
    with quiet():
        plain = same.fit_subset(same.predictor_names).compare_lr_test(same.fit_subset(real))
    assert_allclose(test, plain, rtol=0.02)


def test_a_line_through_the_origin_stays_one(frame):
    assert pseudolik.glm("score ~ 0 + x1 + x3", frame).fit().params.index.tolist() == ["score.x1"]


@pytest.mark.slow
@pytest.mark.parametrize("hierarchy", [True, False])
def test_no_model_of_the_same_size_is_better(hierarchy):
    found = replicate(15, designs.interactions, 0.0, hierarchy)
    assert not found.beaten.any()
    assert not hierarchy or found.truth.sum() >= 13


def test_a_swap_is_a_step_of_the_table():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 6))
    x[:, 2] = x[:, 0] + 0.6 * x[:, 1] + 0.3 * x[:, 2]  # a proxy, which enters first
    frame = designs.table(x, y=x[:, 0] + x[:, 1] + 0.3 * rng.normal(size=200))
    with pytest.warns(PseudolikWarning, match="max_selected"):
        fit = pseudolik.glm("y ~ .", frame).fit("lasso", max_selected=2)
    assert fit.selected == ["x1", "x2"]
    last = fit.bic_table.iloc[-1]
    assert (last.step, last.note) == ("swap", "x1 for x3")
