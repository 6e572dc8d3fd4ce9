"""Pooling where studies order their levels differently, share nothing, or nearly separate."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import pseudolik
from pseudolik import PseudoLikelihoodModel, PseudolikWarning
from tests.helpers import F, L, flat, quiet, refused, sites
from tests.rates import assert_rate_at_most, replicate

YES_NO, GRADES = ["no", "yes"], ["low", "mid", "high"]


def studies(family, levels, orders, n=60):
    rng = np.random.default_rng(0)
    triples = {}
    for name, order in zip("abc", orders, strict=True):
        x = rng.normal(size=n)
        y = np.array(levels)[np.digitize(x + rng.logistic(size=n), [0, 1][: len(levels) - 1])]
        response = pd.Categorical(y, order, ordered=True)
        triples[name] = "y ~ x", family, pd.DataFrame({"x": x, "y": response})
    return PseudoLikelihoodModel(triples, subject=False).fit_subset("x")


@pytest.mark.parametrize("n", [60, 400])
@pytest.mark.parametrize(("family", "levels"), [("binomial", YES_NO), ("ordinal", GRADES)])
def test_a_reversed_study_is_turned_round(family, levels, n):
    fit = studies(family, levels, [levels[::-1], levels, levels], n)
    wanted = studies(family, levels, [levels] * 3, n)
    assert_allclose(fit.params["a.x"], -wanted.params["a.x"])
    with quiet():
        for method in ("random", "fixed"):
            assert_allclose(fit.pooled(method=method), wanted.pooled(method=method), rtol=1e-5)
        assert "changes the signs" in fit.pooled().attrs["notes"][0]
        assert f"{wanted.pooled().coef['x']:.4f}" in str(fit.summary(compact=True))
        (panel,), (wanted_panel,) = fit.plot_coef().axes, wanted.plot_coef().axes
    assert_allclose(*(ax.collections[0].get_segments() for ax in (panel, wanted_panel)), rtol=1e-6)
    assert panel.get_yticklabels()[0].get_text() == "a (reversed)"
    assert fit.predictor_tests().compared["x"] == "b = c"
    assert "not comparable: x" in flat(fit.coef_table()).replace("Intercept, ", "")
    with pytest.warns(PseudolikWarning, match="the response's order"):
        fit.t_test("a.x = b.x")
    with refused("'a'", "no other is on its scale"):
        fit.predict(experiment="a", estimates="pooled")


@pytest.mark.parametrize(
    ("family", "levels", "odd"),
    [(F.Binomial(L.CLogLog()), YES_NO, YES_NO[::-1]), ("ordinal", GRADES, ["high", "low", "mid"])],
)
def test_a_study_that_no_sign_aligns_is_left_out(family, levels, odd):
    fit = studies(family, levels, [levels, levels, odd], 200)
    with pytest.warns(PseudolikWarning, match="leaves out 'c'.*order of levels"):
        assert fit.pooled(method="fixed").n_experiments["x"] == 2


def test_events_of_different_names_are_pointed_out():
    frame = sites([200, 200])
    first, second = (frame[frame.site == name] for name in ("s0", "s1"))

    def pooled(no, yes):
        other = second.assign(event=np.where(second.event, yes, no))
        triples = [("event ~ x1", "binomial", data) for data in (first, other)]
        return PseudoLikelihoodModel(triples).fit().pooled(method="fixed")

    assert pooled("No", "Yes").coef["x1"] > 0
    with pytest.warns(PseudolikWarning, match="named '1', 'control'"):
        pooled("control", "case")


def test_blocks_that_share_no_predictor_have_no_pooled_row(frame):
    fit = pseudolik.glm(["score ~ x1", "score ~ x2"], frame).fit_subset(["x1", "x2"])
    labels = {label.get_text() for ax in fit.plot_coef().axes for label in ax.get_yticklabels()}
    assert labels == {"x1", "x2"}


def test_cross_validation_takes_an_experiment_second_as_results_do():
    frame = sites([80, 80])
    cv = pseudolik.glm("y ~ x1 + x2 + x3", frame, by="site").cross_validate(3, seed=0)
    for name in ("own", "s1"):
        wanted = cv.results().predict(frame, name, estimates="penalized")
        assert_allclose(cv.predict(frame, name), wanted)


@pytest.mark.slow
def test_near_separation_is_not_taken_for_heterogeneity():
    study = np.repeat(range(4), [38, 51, 21, 15])

    def rejects(rng, slopes):
        low = rng.random(125) < 0.25
        x = (
            np.where(low, 0.2, 0.85)
            + rng.normal(size=125) * np.array([0.05, 0.05, 0.1, 0.25])[study]
        )
        y = 1 * (rng.random(125) < special.expit(slopes[study] * (0.5 - x)))
        model = pseudolik.glm("y ~ x", {"x": x, "y": y, "study": study}, "binomial", by="study")
        return {"rejects": model.fit_subset("x", c=1).pooled().heterogeneity_pvalue["x"] < 0.05}

    assert_rate_at_most(replicate(400, rejects, np.full(4, 11)).rejects, 0.05)
    assert replicate(40, rejects, np.array([11, 2, 11, 2])).rejects.mean() > 0.5
