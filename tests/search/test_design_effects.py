"""Each experiment counts by its information."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pseudolik
from pseudolik import Experiment, PseudoLikelihoodModel
from tests import designs
from tests.helpers import F, flat, quiet, reference
from tests.rates import recovery, replicate


@pytest.fixture
def loud():
    rng = np.random.default_rng(0)
    frame = designs.table(rng.normal(size=(300, 8)))
    frame["count"] = rng.poisson(200 * np.exp(0.5 * frame.x1) * rng.gamma(3, 1 / 3, 300))
    return frame.assign(y=frame.x1 + frame.x5 + rng.normal(size=300))


def excess(frame, formula):
    one = reference(formula, F.Poisson(), frame)
    return np.sum(one.resid_response**2) / one.mu.sum()


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in designs.LOUD if not name.endswith("mean 200")])
def test_no_experiment_drowns_another(name):
    found = replicate(6, designs.drowning, name)
    assert found.x5.all()
    assert found.x1.all()


def test_the_criterion_divides_a_likelihood_by_its_dispersion(loud):
    fit = pseudolik.glm(["count ~ .", "y ~ ."], loud, ["poisson", None]).fit()
    assert fit.selected == ["x1", "x5"]
    phi = excess(loud, "count ~ x1 + x5")
    assert_allclose(fit.design_effect, [phi, 1])
    counts, plain = (
        reference(f"{y} ~ x1 + x5", f, loud)
        for y, f in (("count", F.Poisson()), ("y", F.Gaussian()))
    )
    assert_allclose(fit.llf, counts.llf + plain.llf)
    assert_allclose(fit.pseu_bic, fit.gamma * fit.df_effective - 2 * (counts.llf / phi + plain.llf))
    assert_allclose(fit.df_effective, 6, rtol=0.35)
    assert f"multiplies its weight by {1 / phi:.3g}" in " ".join(fit.notes)
    assert f"a design effect of {phi:.3g} in 'count'" in flat(fit.summary())
    assert_allclose(fit.model.fit_subset(["x1", "x5"]).pseu_bic, fit.pseu_bic)


def test_the_path_and_cross_validation_are_balanced_too(loud):
    model = pseudolik.glm(["count ~ .", "y ~ ."], loud, ["poisson", None])
    by_hand = PseudoLikelihoodModel(
        [
            Experiment("count ~ .", "poisson", loud, scale=excess(loud, "count ~ x1 + x5")),
            ("y ~ .", None, loud),
        ]
    )
    expected = by_hand.fit(c=1, small_sample=False, lambda_min_ratio=1e-3).path
    assert_allclose(model.fit_path().params, expected.params, atol=1e-6)
    assert "x5" in model.cross_validate(5, seed=0).results("1se").selected


def test_the_literal_method_keeps_the_weights_as_given(loud):
    model = pseudolik.glm(["count ~ .", "y ~ ."], loud, ["poisson", None])
    fit = model.fit(c=2, small_sample=False)
    assert fit.design_effect.eq(1).all()
    assert_allclose(fit.pseu_bic, fit.gamma * fit.df_effective - 2 * fit.llf)
    quasi = pseudolik.glm(["count ~ .", "y ~ ."], loud, ["quasipoisson", None])
    assert "x5" in quasi.fit(c=2, small_sample=False).selected


def test_the_ratio_test_is_not_drowned(loud):
    model = pseudolik.glm(["count ~ .", "y ~ ."], loud, ["poisson", None])
    assert model.fit_subset(["x1", "x5"]).compare_lr_test(model.fit_subset("x1")).pvalue < 1e-20


def test_strong_poisson_effects_are_not_taken_for_overdispersion():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(500, 100))
    frame = designs.table(x, y=rng.poisson(np.exp(2 + x[:, :30] @ rng.choice([-0.12, 0.12], 30))))
    fit = pseudolik.glm("y ~ .", frame, "poisson").fit()
    assert fit.design_effect.item() == 1
    assert fit.selected == [f"x{j + 1}" for j in range(30)]


@pytest.mark.slow
def test_overdispersed_counts_give_few_false_predictors():
    def recovered(rng):
        return recovery(designs.counts(rng, 1.0, 200, effect=0.4).fit().selected, 3)

    rates = replicate(60, recovered).mean()
    assert rates.FDR <= 0.03
    assert rates.PSR >= 0.9


def test_six_kinds_of_health_care(real_data):
    frame = real_data("nmes.csv")
    with quiet():
        fit = pseudolik.glm([f"{y} ~ ." for y in frame.columns[:6]], frame, "poisson").fit()
    assert "adl" in fit.selected
