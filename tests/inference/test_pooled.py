import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pseudolik
from pseudolik import PseudoLikelihoodModel, PseudolikWarning
from tests import designs
from tests.helpers import DATA, people, quiet, refused, sites
from tests.rates import assert_rate_near, replicate

FROZEN = pd.read_csv(DATA / "metafor.csv").set_index(["response", "method", "column"]).sort_index()
LARGE = [400, 500, 600, 700, 800, 900]


def by_site(formula, frame, family=None):
    model = pseudolik.glm(formula, frame, family, by="site")
    return model.fit_subset(model.predictor_names)


@pytest.mark.parametrize("method", ["random", "fixed"])
def test_independent_sites_match_metafor(method):
    table = by_site("y ~ x1 + x2", sites(LARGE)).pooled(method=method)
    expected = FROZEN.loc["y", method]
    assert list(table.drop(columns="n_experiments")) == list(expected)
    table, equal = table.loc[expected.index], expected.drop(columns=["pi_lower", "pi_upper"])
    assert_allclose(table[list(equal)], equal, rtol=1e-7, atol=1e-14)
    assert (table.n_experiments == 6).all()
    assert not table.attrs["notes"]
    if method == "random":  # a new site's interval is the usual one, unless tau2 is near 0
        clear = expected.tau2_lower > 0
        assert_allclose(table.pi_upper[clear], expected.pi_upper[clear], rtol=1e-7)
        assert (table.pi_upper > expected.pi_upper + 0.005)[expected.tau2 == 0].all()
        assert 0 < (expected.tau2 == 0).sum() < clear.sum()


@pytest.mark.parametrize("method", ["random", "fixed"])
def test_binary_sites_with_hundreds_of_events_are_close_to_metafor(method):
    """The gap is of order 1 / events, which `test_rare_events` follows to its limit."""
    expected = FROZEN.loc["event", method]
    table = by_site("event ~ x1 + x2", sites(LARGE), "binomial").pooled(method=method)
    gaps = (table - expected)[["coef", "ci_lower", "ci_upper"]].div(expected.std_err, axis=0)
    assert gaps.abs().to_numpy().max() < 0.15


@pytest.mark.parametrize("method", ["random", "fixed"])
def test_shared_subjects_match_metafors_multivariate_model(method):
    formulas = ["score ~ x1", "I(score + x3 + 0.5 * x1) ~ x1", "I(0.7 * score - x4) ~ x1"]
    fit = pseudolik.glm(formulas, people(600)).fit_subset("x1")
    expected = FROZEN.loc["shared", method, "x1"].dropna()
    assert_allclose(fit.pooled(list(fit), method).loc["x1", expected.index], expected, rtol=1e-5)
    with pytest.warns(PseudolikWarning, match="as though they had one unit"):
        fit.pooled()


def test_a_copy_of_an_experiment_adds_no_precision(frame):
    fit = PseudoLikelihoodModel([("score ~ x1", None, frame)] * 2).fit_subset("x1")
    assert_allclose(fit.pooled(method="fixed").std_err["x1"], fit.bse["score_1.x1"])


def test_an_interval_that_is_narrow_by_luck_is_warned_of():
    frame = sites([300])
    twins = pd.concat(
        [frame, frame.assign(site="twin", y=frame.y + 1e-3 * frame.x4)], ignore_index=True
    )
    with pytest.warns(PseudolikWarning, match="'x1' agree so closely"):
        by_site("y ~ x1", twins).pooled()


@pytest.mark.slow
def test_small_sites_intervals_cover_where_their_own_weights_do_not():
    def misses(rng):
        fit = designs.fit_sites(rng, "three rows a subject", np.full(6, 30), 0.0)
        sites = fit.summary_frame().query("column == 'x'")
        weights = sites.std_err**-2
        error = np.average(sites.coef, weights=weights) - designs.SLOPE
        missed = {"plain weights": abs(error) > 1.96 / np.sqrt(weights.sum())}
        for method in ("fixed", "random"):
            row = fit.pooled(method=method).loc["x"]
            missed[method] = not row.ci_lower <= designs.SLOPE <= row.ci_upper
        return missed

    runs = replicate(400, misses)
    assert_rate_near(runs.fixed, 0.05)
    assert_rate_near(runs.random, 0.05)
    assert runs["plain weights"].mean() > 0.15


def test_pooling_follows_the_units_and_ignores_the_order():
    frame = sites([30, 40, 50, 60, 300])
    with quiet():
        first = by_site("event ~ x1 + x2", frame, "binomial").pooled()
        other = frame.assign(x1=100 * frame.x1 + 1e4, site=frame.site.map(lambda s: 9 - int(s[1])))
        second = by_site("event ~ x2 + x1", other, "binomial").pooled()
    factors = pd.Series({"coef": 100, "std_err": 100, "tau2": 1e4, "i2": 1, "pvalue": 1})
    assert_allclose(
        second.loc["x1", factors.index] * factors, first.loc["x1", factors.index], rtol=1e-5
    )


def test_only_one_scale_is_pooled_and_the_rest_is_named():
    frame = sites([300, 300, 300])
    fit = by_site(["y ~ x1", "event ~ x1"], frame, [None, "binomial"])
    with pytest.warns(PseudolikWarning, match="leaves out 'event_s0', 'event_s1', 'event_s2'"):
        table = fit.pooled()
    assert table.equals(by_site("y ~ x1", frame).pooled())
    assert "event_s0" in table.attrs["notes"][0]
    assert fit.pooled("event").equals(by_site("event ~ x1", frame, "binomial").pooled())
    two = by_site("y ~ x1", frame[frame.site != "s1"]).pooled()
    assert_allclose(fit.pooled(["y_s0", "y_s2"]), two)
    with refused("two experiments", "one scale"):
        fit.pooled(["y_s0", "event_s0"])
    with refused("twice"):
        fit.pooled(["y_s0", "y_s0"])


def test_other_units_are_kept_apart_or_warned_of(studies, frame):
    with pytest.warns(PseudolikWarning, match="differs .*-fold"):
        pseudolik.glm("y ~ x1", studies, by="study").fit().pooled()
    grams = sites([200, 200]).assign(x1=lambda d: d.x1 * np.where(d.site == "s0", 1000, 1))
    with pytest.warns(PseudolikWarning, match="spread of 'x1' differs"):
        by_site("event ~ x1", grams, "binomial").pooled(method="fixed")
    with refused("one scale"):
        pseudolik.glm(["score ~ x1", "I(10 * score + x3) ~ x1"], frame).fit().pooled()


def test_a_basis_of_each_sites_own_is_not_pooled():
    fit = by_site("y ~ poly(x1, 2) + center(x2)", sites([300, 300, 300]))
    with pytest.warns(PseudolikWarning, match=r"leaves out .*poly\(x1, 2\)\[0\]"):
        assert fit.pooled().index.tolist() == ["center(x2)"]


def test_an_estimate_that_absorbs_an_alias_is_not_pooled():
    frame = sites([300, 300, 300])
    frame["x2"] = frame.x2.where(frame.site != "s2", frame.x1)
    with quiet():
        fit = by_site("y ~ x1 + x2", frame)
    with pytest.warns(PseudolikWarning, match="'x1' of 's2', where it is aliased"):
        table = fit.pooled()
    assert_allclose(table[1:], fit.pooled(["s0", "s1"])[1:])


def test_pooling_needs_no_rows_and_survives_storage():
    with quiet():
        fit = by_site("count ~ x1 + f", sites([40] * 5 + [4]), "poisson")
    fit.save(file := io.BytesIO(), remove_data=True)
    again, new = pseudolik.load(io.BytesIO(file.getvalue())), sites([5] * 8, seed=3)
    assert again.pooled().equals(fit.pooled())
    assert "'s5', with too few rows" in again.pooled().attrs["notes"][0]
    assert again.predict(new, "own", estimates="pooled").equals(
        fit.predict(new, "own", estimates="pooled")
    )
