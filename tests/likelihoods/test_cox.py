import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.duration.hazard_regression import PHReg, PHRegResults
from statsmodels.duration.survfunc import SurvfuncRight
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

import pseudolik
from pseudolik import Experiment, PseudoLikelihoodModel, PseudolikWarning
from pseudolik.likelihoods.cox import Cox
from tests.helpers import DATA, flat, outcomes, quiet, refused

FRAME = outcomes()
FROZEN = pd.read_csv(DATA / "coxph.csv").set_index(["case", "ties", "quantity"]).value
PLAIN = "Surv(time, died) ~ f + x1 + x2"
CASES = {
    "plain": (PLAIN, {}),
    "everything": ("Surv(entry, time, died) ~ f + x1 + x2 + strata(centre) + offset(o)", {}),
    "clusters": (PLAIN, {"subject": "id"}),
    "weights": (PLAIN, {"sampling_weights": "w"}),
}


def whole(formula, frame=FRAME, family="cox", **options):
    model = pseudolik.glm(formula, frame, family, **options)
    return model.fit_subset(model.predictor_names)


def from_r(*key):
    return FROZEN[FROZEN.index == key].to_numpy()


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("case", CASES)
def test_fits_match_coxph(case, ties):
    formula, options = CASES[case]
    fit = whole(formula, FRAME, Cox(ties), **options)
    survey = np.sqrt(300 / 299) if case == "weights" else 1
    found = {
        "coef": fit.params,
        "std_err": fit.bse / survey,
        "llf": fit.llf,
        "concordance": fit.score(FRAME).concordance,
        "martingale": fit.resid_response.time[:5],
        "deviance": (
            fit.resid_deviance.time / np.sqrt(FRAME.w / FRAME.w.mean()) ** (case == "weights")
        )[:5],
        "survival": fit.predict(FRAME[:3], "time", times=[0.5, 1.5]),
    }
    for quantity, values in found.items():
        assert_allclose(np.ravel(values), from_r(case, ties, quantity), rtol=1e-6, err_msg=quantity)


@pytest.mark.parametrize("transform", ["km", "rank", "log", "identity"])
@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("case", ["plain", "everything"])
def test_the_test_of_proportional_hazards_matches_cox_zph(case, ties, transform):
    table = whole(CASES[case][0], FRAME, Cox(ties)).proportional_hazards(transform=transform)
    assert_allclose(table.statistic, from_r(case, ties, transform), rtol=1e-6)
    assert table.df["time"].to_dict() == {"f": 2, "x1": 1, "x2": 1, "(global)": 4}


def test_copies_of_a_subject_add_no_evidence_against_proportional_hazards():
    once = whole(PLAIN, FRAME.assign(w=1 + 1e-9 * FRAME.w), Cox("breslow"), sampling_weights="w")
    thrice = whole(PLAIN, pd.concat([FRAME] * 3).reset_index(), Cox("breslow"), subject="index")
    assert_allclose(thrice.proportional_hazards(), once.proportional_hazards(), rtol=1e-6)


def test_splitting_follow_up_changes_nothing():
    late = FRAME[FRAME.time > 0.55]
    early = FRAME.assign(died=FRAME.died * (FRAME.time < 0.55), time=FRAME.time.clip(upper=0.55))
    rows = pd.concat([early.assign(start=0.0), late.assign(start=0.55)]).reset_index()
    split, plain = (
        whole("Surv(start, time, died) ~ f + x1 + x2", rows, subject="index"),
        whole(PLAIN),
    )
    assert_allclose(split.cov_params(), plain.cov_params(), rtol=1e-7)
    assert_allclose(split.params, plain.params)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_the_lasso_path_is_optimal_for_statsmodels(ties):
    x = FRAME[["x1", "x2", "x3", "x4", "x5"]]
    formula = f"Surv(entry, time, died) ~ {' + '.join(x)} + strata(centre) + offset(o)"
    path = pseudolik.glm(formula, FRAME, Cox(ties)).fit_path(
        "lasso", n_lambda=10, standardize=False
    )
    options = {"entry": FRAME.entry + 1e-9, "strata": FRAME.centre, "offset": FRAME.o, "ties": ties}
    model = PHReg(
        FRAME.time,
        x,
        FRAME.died,
        **{k: np.asarray(v) if k != "ties" else v for k, v in options.items()},
    )
    assert path.n_selected[-1] == 5
    for level, params in path.params.iterrows():
        gradient, chosen = model.score(params.to_numpy()) / 300, params.to_numpy() != 0
        assert_allclose(gradient[chosen], level * np.sign(params[chosen]), atol=1e-7)
        assert np.all(np.abs(gradient[~chosen]) <= level + 1e-7)


def test_folds_balance_events_and_are_scored_by_the_partial_likelihood():
    frame = FRAME.assign(died=FRAME.died * (FRAME.index % 5 == 0), fold=FRAME.index % 3)
    model = pseudolik.glm("Surv(time, died) ~ x1 + x2", frame, Cox("breslow"))
    grid = {"penalty": "lasso", "lambdas": [0.2, 0.02]}
    expected = np.zeros(2)
    for fold in range(3):
        train = frame[frame.fold != fold]
        path = pseudolik.glm("Surv(time, died) ~ x1 + x2", train, Cox("breslow")).fit_path(**grid)
        every, own = (PHReg(d.time, d[["x1", "x2"]], d.died) for d in (frame, train))
        expected += [2 * (own.loglike(b) - every.loglike(b)) for b in path.params.to_numpy()]
    found = model.cross_validate("fold", **grid).table["deviance.time"]
    assert_allclose(np.diff(found), np.diff(expected) / 300, rtol=1e-4)
    (dealt,) = pseudolik.resampling.folds.deal(model._design.problem, 10, np.random.default_rng(0))
    assert np.ptp(np.bincount(dealt, frame.died)) <= 1


def test_events_limit_the_model_and_are_counted():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(400, 30))).add_prefix("x")
    frame = frame.assign(time=rng.exponential(size=400), died=frame.index < 16)
    model = pseudolik.glm("Surv(time, died) ~ .", frame, "cox")
    assert 6 <= model.fit_path("scad").n_selected.max() <= 8
    assert model.fit_path("lasso").n_selected.max() > 16  # which refits nothing
    assert "Events" in (text := flat(model.fit().summary())) and "400 0 16" in text
    with refused("16 events", "15 parameters"):
        model.fit_subset(model.predictor_names[:15])


def test_ratios_risks_and_the_statsmodels_view():
    fit = whole(CASES["everything"][0])
    tidy, view = fit.summary_frame(exponentiate=True), fit["time"]
    assert set(tidy.ratio_type) == {"hazard ratio"}
    assert isinstance(view, PHRegResults)
    assert_allclose(view.model.score(view.params), 0, atol=1e-6)
    assert_allclose(view.bse, fit.bse)
    x = np.column_stack([FRAME.f == "b", FRAME.f == "c", FRAME.x1, FRAME.x2])
    assert_allclose(fit.predict(FRAME, "time"), np.exp(x @ fit.params + FRAME.o))
    assert_allclose(
        view.predict(FRAME, pred_type="hr").predicted_values, fit.predict(FRAME, "time")
    )
    error = np.sqrt(np.einsum("ij,jk,ik->i", x, fit.cov_params(), x))
    assert_allclose(fit.get_prediction(FRAME, "time").se_mean, error * fit.predict(FRAME, "time"))


def test_survival_is_not_invented_beyond_the_data(fit):
    cox = whole(CASES["everything"][0])
    with pytest.warns(PseudolikWarning, match="beyond the longest follow-up"):
        assert (
            cox.predict(FRAME[:2], "time", times=[0, 99]).fillna(-1).to_numpy().tolist()
            == [[1, -1]] * 2
        )
    assert cox.predict(FRAME[:2].assign(centre=["n", None]), "time", times=1).isna()[
        1
    ].tolist() == [False, True]
    assert_allclose(cox.predict(times=1), cox.predict(FRAME, times=1))
    with refused("'time'", "stratum 'e'"):
        cox.predict(FRAME.assign(centre="e"), times=1)
    with refused("at least 0"):
        cox.predict(FRAME, times=-1)
    for call in (lambda: fit.predict(times=1), fit.proportional_hazards):
        with refused("Cox"):
            call()


def test_curves_by_risk_group_are_kaplan_and_meiers():
    pytest.importorskip("matplotlib.pyplot")
    fit = whole(PLAIN)
    risk = fit.predict(FRAME, "time")
    high = FRAME[risk > risk.median()]
    expected = SurvfuncRight(high.time, high.died)
    lines = fit.plot_survival(groups=2).axes[0].lines
    assert_allclose(lines[2].get_xydata()[1:-1].T, [expected.surv_times, expected.surv_prob])
    times, alive = lines[3].get_xydata()[30]
    assert_allclose(alive, fit.predict(high, "time", times=times).mean())


@pytest.mark.parametrize("status", ["died == 1", "I(died + 1)", "I(died > 0)"])
def test_statuses_as_r_reads_them(status):
    assert_allclose(whole(f"Surv(time, {status}) ~ f + x1 + x2").params, whole(PLAIN).params)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"died": 0}, ["'died' has no events"]),
        ({"died": FRAME.index % 3}, ["status 'died' is 2 in row 2", "died == 1"]),
        ({"died": FRAME.f}, ["'died' has the levels", "died == 'c'"]),
        ({"time": FRAME.time - 0.15}, ["'time' is -0.05", "negative"]),
        ({"time": FRAME.entry}, ["'time'", "after 'entry'"]),
        ({"time": pd.Timestamp("2020")}, ["'time' holds dates"]),
        ({"time": np.inf}, ["'time' is inf"]),
    ],
)
def test_bad_times_and_statuses(change, words):
    with refused("Experiment 'time'", *words):
        whole("Surv(entry, time, died) ~ x1", FRAME.assign(**change))


def test_formulas_and_options_that_do_not_suit():
    for formula, family, options, words in [
        ("time ~ x1", "cox", {}, "needs the response Surv(time, event)"),
        (PLAIN, None, {}, "needs the family 'cox'"),
        ("score ~ x1 + strata(f)", None, {}, "strata(...) needs"),
        (PLAIN + ":strata(centre)", "cox", {}, "stands alone"),
        ("Surv(time, dead) ~ x1", "cox", {}, "Did you mean 'died'"),
        (PLAIN, "cox", {"exposure": "w"}, "no exposure"),
        (PLAIN, "cox", {"scale": 2}, "no dispersion"),
    ]:
        with refused(words):
            whole(formula, FRAME, family, **options)
    coded = FRAME.assign(died=np.where(FRAME.centre == "n", 1, FRAME.died + 1))
    with refused("'n'", "differently", "died == 2"):
        whole(PLAIN, coded, by="centre")


def test_a_dot_leaves_out_the_strata_and_they_take_up_what_is_constant_in_them():
    frame = FRAME[["time", "died", "centre", "x1"]].assign(
        size=FRAME.centre.map({"n": 1, "s": 5, "w": 2})
    )
    fit = whole("Surv(time, died) ~ . + strata(centre)", frame)
    assert fit.aliased == ["time.size"]
    assert "'size' is aliased with the baseline hazard" in fit.notes[0]
    assert_allclose(fit.params, whole("Surv(time, died) ~ x1 + strata(centre)").params)


def test_a_group_without_events_gets_firths_estimate():
    frame = FRAME[:80].assign(g=lambda d: 1.0 * (d.index % 5 == 0))
    frame["died"] *= 1 - frame.g
    with pytest.warns(PerfectSeparationWarning, match="no maximum"):
        fit = whole("Surv(time, died) ~ x1 + g", frame, Cox("breslow"))
    model = PHReg(frame.time, frame[["x1", "g"]], frame.died)

    def penalised(b):
        return model.loglike(b) + np.linalg.slogdet(-model.hessian(b))[1] / 2

    for step in 1e-4 * np.eye(2):
        assert (
            abs(penalised(fit.params.to_numpy() + step) - penalised(fit.params.to_numpy() - step))
            < 1e-8
        )


def test_a_predictor_that_orders_all_the_times():
    with pytest.warns(PerfectSeparationWarning, match="no maximum"):
        fit = whole("Surv(time, died) ~ x1", FRAME[:40].assign(time=lambda d: np.exp(-d.x1)))
    assert "Do not use" in fit.notes[0]


def test_two_breast_cancer_cohorts(real_data):
    rotterdam, gbsg = real_data("rotterdam.csv"), real_data("gbsg.csv")
    right = "age + meno + size + grade + nodes + pgr + er + hormon"
    experiments = [
        Experiment(f"Surv(rtime, recur) ~ {right}", "cox", rotterdam),
        Experiment(f"Surv(rfstime, status) ~ {right}", "cox", gbsg),
    ]
    with quiet():
        fit = PseudoLikelihoodModel(experiments, subject=False).fit()
    assert {"nodes", "size", "grade"} <= set(fit.selected)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("case", ["plain", "everything"])
def test_the_plotted_schoenfeld_residuals_match_rs(case, ties):
    pytest.importorskip("matplotlib")
    points = whole(CASES[case][0], FRAME, Cox(ties)).plot_hazards(columns="x1").axes[0].lines[0]
    quartiles = np.quantile(points.get_ydata(), np.arange(5) / 4)
    assert_allclose(quartiles, from_r(case, ties, "scaled_schoenfeld"), rtol=1e-6)
