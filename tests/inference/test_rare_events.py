"""Pooling with few events, the spread between sites, and sites at the edges."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.stats.contingency_tables import StratifiedTable

import pseudolik
from pseudolik import PseudoLikelihoodModel, PseudolikWarning
from pseudolik.inference.sites import working_estimates
from pseudolik.inference.sites.meta_analysis import pool
from tests import two_by_two
from tests.archives import archive_of, load
from tests.helpers import DATA, quiet, refused, sites
from tests.rates import assert_rate_at_most


def meta_analysis(events, patients):
    table = two_by_two.as_table(np.asarray(events), np.asarray(patients))
    with quiet():
        return pseudolik.glm("cbind(yes, no) ~ arm", table, "binomial", by="trial").fit_subset(
            "arm"
        )


def one_draw(*design):
    events, patients = two_by_two.simulate(np.random.default_rng(0), 1, *design)
    return events[:, 0], patients[:, 0]


@pytest.fixture(scope="module")
def rare():
    return meta_analysis(*one_draw(12, 300, 0.01, 0.25, 0.5, 0.5))


@pytest.mark.parametrize("design", [(6, 300, 0.01, 0.1), (15, 300, 0.015, 0.75, 0.5, 0.7)])
def test_the_formulas_written_out_for_two_arms(design):
    """The package also allows for the noise of each sandwich, which moves an interval by 2%."""
    events, patients = one_draw(*design)
    fit = meta_analysis(events, patients)
    assert (events == 0).any()
    expected = two_by_two.pooled(events[:, None], patients[:, None])
    for method in ("random", "fixed"):
        row, (coef, reach) = fit.pooled(method=method).loc["arm"], expected[method]
        assert_allclose(row.coef, coef, atol=2e-3)
        assert_allclose(row.ci_upper - row.coef, reach, rtol=0.02)
        assert row.n_experiments == np.count_nonzero(events.sum(axis=0))


@pytest.mark.parametrize(
    "design", [(40, 300, 0.01, 0.75), (100, 1000, 0.06, 0.1), (30, 300, 0.02, 0.1, 0.5, 0.3)]
)
@pytest.mark.slow
def test_those_formulas_are_unbiased_and_cover(design):
    effect = design[4] if len(design) > 4 else 0
    counts = two_by_two.simulate(np.random.default_rng(0), 500, *design)
    coef, reach = two_by_two.pooled(*counts)["random"]
    assert abs(coef.mean() - effect) < 0.05
    assert reach.mean() < 1.25 * 1.96 * coef.std()
    assert_rate_at_most(abs(coef - effect) > reach, 0.05)


def rare_outcomes(n_sites=30):
    """Each site has one exposed subject in five, and about five events. Nothing has an effect."""
    rng = np.random.default_rng(0)
    n = 250 * n_sites
    frame = pd.DataFrame({"site": np.arange(n) // 250, "x": 1 * (np.arange(n) % 5 == 0)})
    time = rng.exponential(50, n)
    event = 1 * (time < 1)
    return frame.assign(time=np.minimum(time, 1), event=event, y=event * rng.integers(1, 3, n))


@pytest.mark.parametrize("family", ["poisson", "cox", "ordinal", "multinomial"])
@pytest.mark.slow
def test_each_family_agrees_with_mantel_and_haenszel_where_plain_weights_do_not(family):
    frame = rare_outcomes()
    frame = frame[frame.y.eq(1).groupby(frame.site).transform("any")]
    left = {"poisson": "event", "cox": "Surv(time, event)"}.get(family, "y")
    label, counted = ("x[1]", frame[frame.y < 2]) if family == "multinomial" else ("x", frame)
    tables = np.zeros((2, 2, frame.site.max() + 1))
    np.add.at(tables, (counted.x, counted.event, counted.site), 1)
    expected = StratifiedTable(tables[..., tables.any(axis=(0, 1))])
    with quiet():
        fit = pseudolik.glm(f"{left} ~ x", frame, family, by="site").fit_subset("x")
    row, inputs = fit.pooled(method="fixed").loc[label], fit.pooled_inputs().loc[label]
    assert_allclose(row.coef, expected.logodds_pooled, atol=0.06)
    assert_allclose(row.std_err, expected.logodds_pooled_se, rtol=0.07)
    assert row.n_experiments == frame.site.nunique()
    plain = np.average(inputs.own_coef, weights=inputs.own_std_err**-2)
    assert plain > expected.logodds_pooled + 0.2


def test_as_events_grow_the_inputs_become_the_sites_own():
    risks = np.array([[0.1, 0.2, 0.15, 0.3], [0.2, 0.25, 0.4, 0.3]])
    gaps = []
    for n in (200, 20_000):
        fit = meta_analysis(np.round(n * risks).astype(int), np.full(risks.shape, n))
        variances = np.sum(1 / (n * risks * (1 - risks)), axis=0)
        effects = np.diff(special.logit(risks), axis=0)[0]
        for method in ("fixed", "random"):
            row = fit.pooled(method=method).loc["arm"]
            usual = pool(effects, np.diag(variances), method == "random")
            gaps.append(abs(row.coef - usual.coef) + abs(row.std_err - usual.std_err))
    assert max(gaps[2:]) < min(1e-3, max(gaps[:2]) / 30)


def test_an_arm_without_any_event_gives_finite_and_growing_evidence():
    rows = [
        meta_analysis([[events] * 5, [0] * 5], np.full((2, 5), 200)).pooled().loc["arm"]
        for events in (1, 3, 9)
    ]
    assert np.all(np.diff([row.coef for row in rows]) < 0)
    assert np.all(np.diff([row.pvalue for row in rows]) < 0)
    assert_allclose(rows[0].coef, np.log(0.5 / 5.5), atol=0.05)  # half an event, added once


def test_survival_sites_with_one_or_two_events_count():
    frame = rare_outcomes(6)
    frame["event"] *= frame.groupby("site").event.cumsum() <= 1 + frame.site % 2
    with quiet():
        fit = pseudolik.glm("Surv(time, event) ~ x", frame, "cox", by="site").fit_subset("x")
        whole = pseudolik.glm("Surv(time, event) ~ x + strata(site)", frame, "cox").fit_subset("x")
    row = fit.pooled(method="fixed").loc["x"]
    assert row.n_experiments == 6
    assert abs(row.coef - whole.params.item()) < row.std_err / 2  # Firth's against the likeliest


def test_the_inputs_are_named_listed_and_give_the_answer(rare):
    assert any("pooled_inputs()" in note for note in rare.pooled().attrs["notes"])
    assert any("'Intercept' makes them look" in note for note in rare.pooled().attrs["notes"])
    for method in ("fixed", "random"):
        row, inputs = rare.pooled(method=method).loc["arm"], rare.pooled_inputs(None, method)
        inputs = inputs.loc["arm"]
        weights = 1 / (inputs.std_err**2 + row.tau2)
        assert_allclose(inputs.weight, weights / weights.sum())
        assert_allclose(inputs.weight @ inputs.coef, row.coef)
    own = rare.summary_frame().query("column == 'arm'")
    assert_allclose(inputs[["own_coef", "own_std_err"]], own[["coef", "std_err"]])


def test_naming_some_sites_is_fitting_just_those_and_without_rows_says_that_it_is_not(rare):
    events, patients = one_draw(12, 300, 0.01, 0.25, 0.5, 0.5)
    alone = meta_analysis(events[:, :6], patients[:, :6])
    assert_allclose(rare.pooled(list(alone)), alone.pooled())
    stripped = load(archive_of(rare, remove_data=True))
    assert stripped.pooled().equals(rare.pooled())
    assert any("have no rows" in note for note in stripped.pooled(list(alone)).attrs["notes"])


@pytest.mark.slow
def test_reversed_and_imputed_sites_pool_alike_with_and_without_rows():
    def fit(reverse):
        models = []
        for seed in range(3):
            frame = sites([70] * 3)
            frame.loc[::9, "x2"] = np.random.default_rng(seed).normal(size=24)
            parts = [part for _, part in frame.groupby("site")]
            orders = [["no", "yes"]] * 2 + [["no", "yes"][:: -1 if reverse else 1]]
            for part, order in zip(parts, orders, strict=True):
                part["event"] = pd.Categorical(np.where(part.event, "yes", "no"), order)
            triples = [("event ~ x1 + x2", "binomial", part) for part in parts]
            models.append(PseudoLikelihoodModel(triples, unpenalized=["x1", "x2"]))
        return pseudolik.fit_imputed(models)

    with quiet():
        expected, turned = fit(False).pooled(), fit(True)
    for each in (turned, load(archive_of(turned)), pickle.loads(pickle.dumps(turned))):
        assert_allclose(each.pooled(), expected, rtol=1e-4, atol=1e-7)


@pytest.mark.slow
def test_nearly_collinear_columns_leave_the_other_effects_alone():
    frame = sites([150] * 6).assign(year=lambda d: 2000 + 5 * d.x2)
    rows = []
    for right in ("x1 + x2 + I(x2**2)", "x1 + year + I(year**2)"):
        with quiet():
            model = pseudolik.glm(f"event ~ {right}", frame, "binomial", by="site")
            rows.append(model.fit_subset(model.predictor_names).pooled().loc["x1"])
    assert abs(rows[0].coef - rows[1].coef) < rows[0].std_err / 10


def test_a_shrunk_fit_that_does_not_settle_is_warned_of(rare, monkeypatch):
    monkeypatch.setattr(working_estimates, "_MAXITER", 2)
    with pytest.warns(PseudolikWarning, match="at which the sites are pooled did not converge"):
        rare.pooled()


def test_an_older_file_without_rows_keeps_its_pooled_numbers_and_says_what_it_lacks():
    fit = pseudolik.load(DATA / "version_6_sites.pseudolik")
    with pytest.warns(PseudolikWarning, match="older than format version 7"):
        table = fit.pooled()
    then = pd.read_json(io.StringIO((DATA / "version_6_sites.json").read_text()))
    assert_allclose(table.loc[then.index, list(then)], then, rtol=1e-8)


# The spread between sites


@pytest.mark.slow
@pytest.mark.parametrize(("k", "tau"), [(5, 1.0), (20, 0.6)])
def test_the_intervals_for_a_new_site_and_for_tau2_cover(k, tau):
    rng, variances = np.random.default_rng(0), np.geomspace(0.25, 4, k)
    chances, missed = [], []
    for y in rng.normal(0, np.sqrt(variances + tau**2), (500, k)):
        effect = pool(y, np.diag(variances), random=True)
        reach, (lower, upper) = effect.new_site_reach(0.05), effect.tau2_limits(0.05)
        chances.append(np.ptp(stats.norm.cdf(effect.coef + np.array([-reach, reach]), 0, tau)))
        missed.append(not lower <= tau**2 <= upper)
    assert 0.93 < np.mean(chances) < 0.98
    assert_rate_at_most(np.array(missed), 0.05)


def test_precise_sites_give_the_exact_normal_interval():
    y = np.random.default_rng(0).normal(size=8)
    effect = pool(y, 1e-10 * np.eye(8), random=True)
    exact = stats.t.ppf(0.975, 7) * y.std(ddof=1) * np.sqrt(1 + 1 / 8)
    assert_allclose(effect.estimates.new_site_reach(y.mean(), 0.05), exact, rtol=2e-3)
    limits = 7 * y.var(ddof=1) / stats.chi2.ppf([0.975, 0.025], 7)
    assert_allclose(effect.tau2_limits(0.05), limits, rtol=1e-6)


def test_few_sites_are_owned_up_to():
    fit = pseudolik.glm("y ~ x1", sites([300] * 3), by="site").fit_subset("x1")
    assert "Under 5 experiments" in fit.pooled().attrs["notes"][0]
    two = fit.pooled(["s0", "s1"])
    assert two.pi_lower.isna().all()
    assert "no interval for a new site" in two.attrs["notes"][0]


# Edges


@pytest.mark.parametrize("edge", ["constant arm", "every arm constant", "exact fit"])
@pytest.mark.slow
def test_a_variance_of_zero_breaks_nothing(edge):
    pytest.importorskip("matplotlib")
    frame = sites([200] * 4).assign(x=lambda d: d.index % 2, y=lambda d: d.x3 + d.index % 2)
    odd = (frame.site == "s0") | (edge == "every arm constant")
    frame["y"] = frame.y.mask(odd & ((frame.x == 0) | (edge == "exact fit")), frame.x)
    with quiet():
        model = pseudolik.glm("y ~ x", frame, by="site")
        fit = model.fit_subset("x")
        tables = [fit.pooled(), fit.pooled(method="fixed"), model.validate_sites().pooled()]
        predicted = fit.predict(frame.head(2).assign(site="new"), "own", estimates="pooled")
        assert "pooled" in str(fit.summary(compact=True))
        fit.plot_coef()
    for table in tables:
        assert np.isfinite(table[["ci_lower", "ci_upper"]]).all(axis=None)
    assert_allclose(tables[0].coef, [0, 1], atol=0.15)
    assert_allclose(predicted, [0, 1], atol=0.15)


def renamed(frame):
    return frame.assign(site=frame.site.map(lambda name: f"s{9 - int(name[1])}"))


def at_new_site(formula, frame):
    with quiet():
        model = pseudolik.glm(formula, frame, by="site")
        new = frame.head(3).assign(site="new")
        return model.fit_subset(model.predictor_names).predict(new, "own", estimates="pooled")


def test_each_sites_own_centre_predicts_a_new_site_as_a_common_one_does():
    """They differ a little, since an intercept's df help to steady its site's variance."""
    frame = sites([200, 250, 300, 350], tau=0.4).assign(x1=lambda d: d.x1 + d.index / 300)
    expected = at_new_site("y ~ x1 + x2", frame)
    for each in (frame, renamed(frame)):
        assert_allclose(at_new_site("y ~ center(x1) + x2", each), expected, rtol=1e-4)


@pytest.mark.parametrize("term", ["I(center(x1)**2)", "center(x1) * x2", "standardize(x1)"])
def test_other_terms_that_each_site_learns_are_refused_for_a_new_one(term):
    with refused("do not code", "alike"):
        at_new_site(f"y ~ {term}", sites([200] * 3))


def test_a_tie_between_codings_is_not_broken_by_name():
    frame = sites([100] * 4)
    frame["x1"] = np.tile(frame.x1[:100], 4) * np.repeat([1, 1, 2, 2], 100)
    tables = []
    for each in (frame, renamed(frame)):
        with quiet():
            fit = pseudolik.glm("y ~ standardize(x1)", each, by="site").fit_subset(
                "standardize(x1)"
            )
            tables.append(fit.pooled())
    assert_allclose(*tables)
    assert_allclose(*(at_new_site("y ~ standardize(x1)", each) for each in (frame, renamed(frame))))
