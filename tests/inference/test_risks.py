"""Absolute risks and competing causes, against R's survival and riskRegression."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import pseudolik
from pseudolik.families import Cox
from tests import trials
from tests.archives import archive_of, load
from tests.helpers import DATA, causes, flat, quiet, refused
from tests.rates import assert_rate_near, replicate

FROZEN = pd.read_csv(DATA / "risks.csv")
FRAME = causes().assign(rounded=lambda d: np.ceil(10 * d.t) / 10)
TIMES = [0.35, 1.25]
NUMBERS = ["risk", "std_err", "ci_lower", "ci_upper"]


def fitted(formulas, frame=FRAME, family="cox", cov_type="HC0", **options):
    model = pseudolik.glm(formulas, frame, family, **options)
    return model.fit_subset(model.predictor_names, cov_type=cov_type)


def both(times="t", right="f + x1 + x2"):
    return {name: f"Surv({times}, cause == {c}) ~ {right}" for c, name in ((1, "a"), (2, "b"))}


def in_r(case):
    return FROZEN.query("case == @case")


@pytest.mark.parametrize(("case", "more"), [("plain", ""), ("strata", " + strata(centre)")])
def test_one_cause_is_riskregressions(case, more):
    fit = fitted(f"Surv(t, cause == 1) ~ f + x1{more}")
    table = fit.risk(FRAME.head(3), TIMES)
    assert table.index.tolist() == [0, 0, 1, 1, 2, 2] and table.time.tolist() == 3 * TIMES
    assert_allclose(table[["risk", "std_err"]], in_r(case)[["risk", "std_err"]], rtol=1e-6)
    assert_allclose(1 - table.risk, np.ravel(fit.predict(FRAME.head(3), times=TIMES)))


def test_standardised_risks_are_riskregressions():
    fit = fitted("Surv(t, cause == 1) ~ f + x1")
    table = fit.margins({"f": list("abc")}, times=TIMES, population=True).table
    wanted = in_r("standardised")[["risk", "std_err"]]
    assert_allclose(table[["estimate", "std_err"]], wanted, rtol=1e-6)


@pytest.mark.parametrize(
    ("case", "times", "options"),
    [
        ("competing", "t", {}),
        ("ties and weights", "rounded", {"sampling_weights": "w"}),
        ("late entry", "t0, t", {}),
    ],
)
def test_cumulative_incidences_are_survivals(case, times, options):
    fit = fitted(both(times), family=Cox("breslow"), **options)
    table = fit.risk(FRAME.head(3), TIMES)
    assert_allclose(table.risk, in_r(case).risk, rtol=1e-6)
    with quiet():
        survival = np.prod([fit.predict(FRAME.head(3), name, times=TIMES) for name in fit], axis=0)
    assert_allclose(table.risk.to_numpy().reshape(2, -1).sum(axis=0) + survival.ravel(), 1)


def test_their_errors_are_near_riskregressions():
    table = fitted(both()).risk(FRAME.head(3), TIMES)
    wanted = in_r("competing errors")
    assert_allclose(table[["risk", "std_err"]], wanted[["risk", "std_err"]], rtol=0.03)


@pytest.mark.parametrize("cov_type", ["HC0", "HC2"])
def test_a_rows_risk_is_the_same_alone_among_many_and_as_a_margin(cov_type):
    fit = fitted(both(right="x1 + strata(centre)"), cov_type=cov_type, subject="id")
    among_many = fit.risk(None, TIMES).loc[7]
    alone = fit.risk(FRAME.loc[[7]], TIMES)
    margin = fit.margins(data=FRAME.loc[[7]], times=TIMES).table
    assert_allclose(among_many[NUMBERS], alone[NUMBERS])
    assert_allclose(margin[["estimate", *NUMBERS[1:]]], alone[NUMBERS])
    assert_allclose(load(archive_of(fit)).risk(FRAME.loc[[7]], TIMES)[NUMBERS], alone[NUMBERS])


def test_without_terms_the_risks_are_aalen_and_johansens():
    table = fitted(both(right="1")).margins(times=1.0).table
    ordered = FRAME.sort_values("t").assign(at_risk=np.arange(len(FRAME), 0, -1)).query("t <= 1")
    before = np.cumprod(1 - (ordered.cause > 0) / ordered.at_risk).shift(fill_value=1)
    wanted = [(before / ordered.at_risk)[ordered.cause == c].sum() for c in (1, 2)]
    assert_allclose(table.estimate, wanted, rtol=0.005)
    assert np.all(table.std_err > 0.02)


def test_times_in_any_order_and_beyond_the_follow_up():
    fit, rows = fitted(both()), FRAME.head(2).assign(x1=[0, np.nan])
    with pytest.warns(pseudolik.PseudolikWarning, match="beyond the longest follow-up"):
        table = fit.risk(rows, [1.25, 99, 0, 0.35], experiment="a")
    assert_allclose(table.risk.iloc[[3, 0]], fit.risk(rows.head(1), TIMES, experiment="a").risk)
    assert table.risk.iloc[2] == 0 and table.risk.isna().tolist() == [0, 1, 0, 0, 1, 1, 1, 1]
    with refused("'a'", "times="):
        fit.margins()
    with refused("neither 0"):
        fit.effects("f", "ratio", times=0)


def test_a_stratum_can_be_set():
    fit = fitted("Surv(t, cause == 1) ~ x1 + strata(centre)")
    wanted = [fit.risk(FRAME.assign(centre=c), 1).risk.mean() for c in "nsw"]
    table = fit.effects("centre", times=1).table
    assert_allclose(table.estimate, np.array(wanted[1:]) - wanted[0])
    test = fit.margins({"centre": list("nsw")}, times=1).compare().joint_test
    assert test.df.item() == 2 and 0 < test.pvalue.item() < 1


def test_which_experiments_compete():
    formulas = both(right="x1") | {
        "again": "Surv(t, cause == 1) ~ x2",
        "any": "Surv(t, cause > 0) ~ x1",
        "other": "Surv(time, died) ~ x1",
    }
    with quiet():
        fit = fitted(formulas, FRAME.assign(x2=FRAME.x2.mask(FRAME.index < 9)))
    rivals = {e.name: e.competing for e in fit._record.experiments}
    assert rivals == {"a": ("b",), "b": ("a",), "again": ("b",), "any": (), "other": ()}
    by_site = fitted(both(right="x1"), by="centre")
    assert by_site._record.experiment("a_n").competing == ("b_n",)
    assert by_site.pooled("Surv(t, cause == 1)").n_experiments.item() == 3


def test_survival_curves_of_competing_causes_say_what_they_mean():
    model = pseudolik.glm(both(), FRAME, "cox")
    fit = model.fit_subset(["x1", "x2"])
    stripped = load(archive_of(fit, remove_data=True))
    for source in (fit, stripped, model.cross_validate(3, seed=0, n_lambda=5)):
        with pytest.warns(pseudolik.PseudolikWarning, match="'a', 'b' are competing.*risk"):
            source.predict(FRAME.head(1), "a", times=1)
    with pytest.warns(pseudolik.PseudolikWarning, match="competing"):
        assert "no other cause" in fit.plot_survival().axes[0].get_ylabel()
    assert "cumulative incidence" in flat(fit.margins(times=1).summary())
    with refused("results.risk"):
        fit["a"].predict(FRAME.head(1), endog=np.ones(1), pred_type="surv")


def test_causes_are_pooled_only_when_named():
    fit = fitted(both())
    with refused("Competing causes", "named"):
        fit.pooled()
    with refused("nothing to pool"):
        fit.predict(estimates="pooled")
    assert fit.pooled(["a", "b"], "fixed").n_experiments.min() == 2


def test_an_event_that_is_followed_further_is_said_to_end_the_others_follow_up():
    later = FRAME.t + (FRAME.cause == 1) * FRAME.w
    frame = FRAME.assign(
        later=later, dead=(FRAME.cause == 2) | ((FRAME.cause == 1) & (FRAME.w < 1))
    )
    fit = fitted({"ill": "Surv(t, cause == 1) ~ x1", "dead": "Surv(later, dead) ~ x1"}, frame)
    with pytest.warns(pseudolik.PseudolikWarning, match="'ill': the events of 'dead' end"):
        fit.risk(frame.head(1), 1, experiment="ill")
    fit.risk(frame.head(1), 1, experiment="dead")


def test_the_views_residuals_are_the_fits():
    fit = fitted("Surv(t0, rounded, cause == 1) ~ x1 + f + strata(centre)")
    (name,) = fit
    assert_allclose(fit[name].martingale_residuals, fit.resid_response[name], atol=1e-12)
    scores = fit[name].score_residuals
    assert_allclose(scores.T @ scores, fit.variability, rtol=1e-7)


@pytest.mark.parametrize("times", ["t", "rounded", "t0, t"])
def test_the_views_survival_is_the_fits(times):
    fit = fitted(f"Surv({times}, cause == 1) ~ x1")
    (name,) = fit
    asked, rows = np.array([0, 0.35, 0.5, 1.0]), FRAME.loc[[0] * 4]
    survival = fit[name].predict(rows, endog=asked, pred_type="surv").predicted_values
    assert_allclose(survival, np.ravel(fit.predict(FRAME.head(1), times=asked)))
    ((events, hazard, _),) = fit[name].baseline_cumulative_hazard
    at_zero = np.ravel(fit.predict({"x1": [0.0]}, times=events))
    assert_allclose(np.exp(-hazard), np.append(1, at_zero[:-1]))
    assert_allclose(np.exp(-fit[name].baseline_cumulative_hazard_function[0](events)), at_zero)
    chances = fit[name].get_distribution().pk
    assert_allclose(
        chances[0, :-1], -np.diff(np.ravel(fit.predict(rows[:1], times=[0, *events[:-1]])))
    )


def misses(rng):
    """Say which intervals miss the truth, in a trial of 200 with about 55 relapses."""
    formulas = [f"Surv(time, cause == {c}) ~ arm * x" for c in (1, 2)]
    fit = fitted(formulas, trials.trial(rng, 200))
    patient = fit.risk({"arm": [1], "x": [1.0]}, trials.TIME).iloc[0]
    effect = fit.effects("arm", times=trials.TIME, population=True).table.iloc[0]
    nodes, weights = special.roots_hermitenorm(40)
    change = trials.true_means(1, nodes) - trials.true_means(0, nodes)
    truths = trials.true_means(1, np.ones(1))[-2, 0], np.average(change[-2], weights=weights)
    return [
        not e.ci_lower < truth < e.ci_upper
        for e, truth in zip((patient, effect), truths, strict=True)
    ]


@pytest.mark.slow
def test_intervals_of_a_cumulative_incidence_cover():
    for _, missed in replicate(400, misses).items():
        assert_rate_near(missed, 0.05)


def _in_intervals(frame):
    """Cut each follow-up at 0.5, 1 and 2."""
    cuts = pd.DataFrame({"a": [0, 0.5, 1, 2], "b": [0.5, 1, 2, np.inf]})
    long = frame.assign(id=frame.index).merge(cuts, how="cross").query("a < t")
    return long.assign(b=long[["b", "t"]].min(axis=1), e=(long.t <= long.b) & (long.cause == 1))


@pytest.mark.parametrize("population", [False, True])
def test_cutting_the_follow_up_into_intervals_changes_no_standardised_risk(population):
    frame = causes()
    long = _in_intervals(frame).sample(frac=1, random_state=0)
    whole = pseudolik.glm("Surv(t, cause == 1) ~ x1 + f", frame, "cox").fit_subset(["x1", "f"])
    cut = pseudolik.glm("Surv(a, b, e) ~ x1 + f", long, "cox", subject="id").fit_subset(["x1", "f"])
    expected, found = (fit.margins("f", times=1.5, population=population) for fit in (whole, cut))
    numbers = ["estimate", "std_err"]
    assert_allclose(found.table[numbers], expected.table[numbers], rtol=1e-6)
    assert "counts once" in " ".join(found.notes)


def test_intervals_that_would_count_as_subjects_are_warned_of():
    frame = causes()
    long = _in_intervals(frame)
    with pytest.warns(pseudolik.PseudolikWarning, match="look like successive intervals"):
        pseudolik.glm("Surv(a, b, e) ~ x1", long, "cox").fit_subset("x1").margins(times=1)
    fit = pseudolik.glm("Surv(a, b, e) ~ x1", long, "cox", subject="id").fit_subset("x1")
    with pytest.warns(pseudolik.PseudolikWarning, match="Pass only their first rows"):
        fit.margins(times=1, data=long)
    assert_allclose(*(fit.margins(times=1, data=rows).table.estimate for rows in (frame, None)))


def test_the_members_of_a_cluster_all_count_however_late_they_enter():
    frame = causes().assign(family=np.arange(250) // 3)
    model = pseudolik.glm("Surv(t0, t, cause == 1) ~ x1", frame, "cox", subject="family")
    fit = model.fit_subset("x1")
    assert_allclose(fit.margins(times=1).table.estimate, fit.risk(times=1).risk.mean())


def test_a_stratum_has_a_risk_difference_and_no_hazard_ratio():
    fit = pseudolik.glm("Surv(t, cause == 1) ~ x1 + strata(f)", causes(), "cox").fit_subset("x1")
    with pytest.warns(pseudolik.PseudolikWarning, match="no hazard ratio"):
        assert fit.effects("f", "link").table.estimate.isna().all()
    assert fit.effects(times=1).table.variable.tolist() == ["x1", "f", "f"]


def test_an_effect_through_the_other_causes_alone_is_said_to_be_so():
    formulas = {"one": "Surv(t, cause == 1) ~ x1", "two": "Surv(t, cause == 2) ~ x1 + x2"}
    fit = pseudolik.glm(formulas, causes(), "cox").fit_subset(["x1", "x2"])
    with pytest.warns(pseudolik.PseudolikWarning, match="'one'.*only because the competing"):
        fit.effects("x2", times=1)
