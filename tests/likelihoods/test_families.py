import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import pseudolik
from tests.archives import archive_of, load
from tests.helpers import FAMILIES, F, family_frame, reference, refused, survey


@pytest.mark.parametrize("name", [name for name in FAMILIES if "Tweedie" not in name])
def test_llf_is_the_likelihood_at_its_best_dispersion(name):
    family, frame = FAMILIES[name][0], family_frame(name)
    fit = pseudolik.glm("y ~ x1", frame, family, var_weights="w").fit_subset("x1")
    mu = reference("y ~ x1", family, frame, var_weights=frame.w).mu

    def llf(log_scale):
        return family.loglike(frame.y, mu, var_weights=frame.w, scale=np.exp(log_scale))

    best = 0.0
    if isinstance(family, F.Gaussian | F.Gamma | F.InverseGaussian):
        best = optimize.minimize_scalar(lambda t: -llf(t), (-3, 0), tol=1e-12).x
    assert_allclose(fit.scale["y"], np.exp(best), rtol=1e-6)
    assert_allclose(fit.llf, llf(best), rtol=1e-9)


def test_tweedie_with_many_zeros_has_its_dispersion_and_its_density():
    rng, family = np.random.default_rng(0), F.Tweedie(var_power=1.5)
    x = rng.normal(size=20_000)
    root = np.exp(0.15 * x)
    frame = pd.DataFrame({"x": x, "y": rng.gamma(rng.poisson(root / 5), 5 * root)})
    fit = pseudolik.glm("y ~ x", frame, family).fit()
    expected = reference("y ~ x", family, frame)
    assert_allclose(fit.scale["y"], 10, rtol=0.05)
    assert_allclose(
        [fit.scale["y"], fit.llf, fit["y"].llf], [expected.scale, expected.llf, expected.llf]
    )


def test_a_tweedie_power_without_a_density_takes_the_saddlepoints():
    frame = family_frame(next(name for name in FAMILIES if "2.5" in name))
    fit = pseudolik.glm("y ~ x1", frame, F.Tweedie(var_power=3)).fit_subset("x1")
    mu = reference("y ~ x1", F.InverseGaussian(F.links.Log()), frame).mu
    expected = F.InverseGaussian().loglike(frame.y, mu, scale=fit.scale["y"])
    assert_allclose([fit.llf, fit["y"].llf], expected)
    assert "quasi-likelihood" in str(fit.summary())


@pytest.mark.parametrize(
    ("left", "name", "family"),
    [("count", "quasipoisson", F.Poisson()), ("hits + misses", "quasibinomial", F.Binomial())],
)
def test_quasi_families_estimate_pearsons_dispersion(left, name, family):
    model = pseudolik.glm(f"{left} ~ x1 + x2", survey(), name)
    fit, small = model.fit_subset(["x1", "x2"]), model.fit_subset("x1")
    full, less = (reference(f"{left} ~ {right}", family, survey()) for right in ("x1 + x2", "x1"))
    scale = np.sum(full.resid_pearson**2) / full.df_resid
    assert_allclose(fit.params, full.params)
    assert_allclose([fit.scale.item(), fit.llf], [scale, full.llf])
    assert_allclose(fit[next(iter(fit))].llf, fit.llf)
    assert_allclose(fit.compare_lr_test(small).statistic, (less.deviance - full.deviance) / scale)
    assert f"Quasi{type(family).__name__}" in str(load(archive_of(fit)).summary())
    with refused("estimates its dispersion"):
        pseudolik.glm(f"{left} ~ x1", survey(), name, scale=2)


def test_a_fixed_scale_is_used_as_given(frame):
    fit = pseudolik.glm("score ~ x1", frame, scale=2.5).fit_subset("x1")
    mean = reference("score ~ x1", F.Gaussian(), frame).mu
    assert_allclose(fit.llf, stats.norm.logpdf(frame.score, mean, np.sqrt(2.5)).sum())


@pytest.mark.parametrize("family", ["Poisson", "poisson", F.Poisson, F.Poisson()])
def test_a_family_may_be_a_name_a_class_or_an_instance(frame, family):
    fit = pseudolik.glm("visits ~ x1", frame, family).fit()
    assert_allclose(fit.params, reference("visits ~ x1", F.Poisson(), frame).params)


def test_an_unknown_family_gets_the_nearest_name(frame):
    with refused("'visits'", "'poison'", "Did you mean 'poisson'"):
        pseudolik.glm("visits ~ x1", frame, "poison")
    with refused("not a family"):
        pseudolik.glm("visits ~ x1", frame, F.links.Log())


def test_a_mean_that_the_link_cannot_give_is_refused(frame):
    with refused("'score'", "the link Log cannot give"):
        pseudolik.glm(
            "score ~ x1", frame.assign(score=frame.score - 20), F.Gaussian(F.links.Log())
        ).fit()
