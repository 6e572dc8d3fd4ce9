import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import pseudolik
from tests.helpers import FAMILIES, F, family_frame, reference, refused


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


def test_tweedie_uses_the_extended_quasi_likelihood():
    name = next(name for name in FAMILIES if name.startswith("Tweedie-Log"))
    family, frame = FAMILIES[name][0], family_frame(name)
    assert (frame.y == 0).any()
    fit = pseudolik.glm("y ~ x1", frame, family).fit_subset("x1")
    scale = reference("y ~ x1", family, frame).deviance / len(frame)
    y = frame.y.where(frame.y > 0, frame.y[frame.y > 0].min() / 6)
    assert_allclose(fit.llf, -0.5 * np.sum(1 + np.log(2 * np.pi * scale * y**1.5)), rtol=1e-9)
    assert "quasi-likelihood" in str(fit.summary())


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
