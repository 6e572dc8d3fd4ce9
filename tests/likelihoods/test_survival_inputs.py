"""Matched sets, times, statuses and R's spellings; and terms that hold the response."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.discrete.conditional_models import ConditionalLogit

import pseudolik
from pseudolik import PseudoLikelihoodModel, PseudolikWarning
from tests.helpers import flat, outcomes, quiet, refused
from tests.rates import assert_rate_at_most, assert_rate_near, replicate

FRAME = outcomes(200)
MATCHED = "Surv(one, case) ~ . + strata(set)"


def matched(rng, sets, size, slope, p=2):
    number = np.repeat(np.arange(sets), size)
    x = rng.normal(size=(len(number), p)) + rng.normal(size=(sets, p))[number]
    utility = (slope * x[:, 0] + rng.gumbel(size=len(number))).reshape(sets, size)
    case = 1 * (utility == utility.max(axis=1, keepdims=True)).ravel()
    return pd.DataFrame(x).add_prefix("x").assign(one=1, case=case, set=number)


def cox(formula, frame=FRAME, **options):
    model = pseudolik.glm(formula, frame, "cox", **options)
    return model.fit_subset(model.predictor_names)


@pytest.mark.parametrize("size", [2, 5])
def test_matched_sets_are_conditional_logistic_regression(size):
    frame = matched(np.random.default_rng(0), 400, size, 0.5)
    wanted = ConditionalLogit(frame.case, frame[["x0", "x1"]], groups=frame["set"]).fit(
        method="newton", disp=0
    )
    fit, by_set = cox(MATCHED, frame), cox(MATCHED, frame, subject="set")
    assert_allclose(fit.params, wanted.params, rtol=1e-5)
    assert_allclose(fit.bse, wanted.bse, rtol=0.07)  # a sandwich beside the model's errors
    assert_allclose([*fit.bse, fit.pseu_bic], [*by_set.bse, by_set.pseu_bic])
    assert_allclose(fit.evidence.pvalue, by_set.evidence.pvalue)
    assert fit.n_subjects == 400
    assert "each of these 400 strata counts as one subject" in flat(fit.summary())


def test_a_set_is_one_subject_in_every_experiment_and_large_strata_are_not():
    frame = matched(np.random.default_rng(0), 100, 2, 0.5).assign(y=FRAME.score)
    both = pseudolik.glm(["Surv(one, case) ~ x0 + strata(set)", "y ~ x0"], frame, ["cox", None])
    assert both.nobs == 100
    assert cox("Surv(time, died) ~ x1 + strata(centre)").n_subjects == 200


def test_subjects_that_cross_the_sets_are_warned_of():
    frame = matched(np.random.default_rng(0), 100, 2, 0.5)
    frame["id"] = (np.arange(200) + 1) // 2
    with pytest.warns(PseudolikWarning, match="cut across"):
        assert pseudolik.glm(MATCHED, frame, "cox", subject="id").nobs == 101


def test_a_path_ends_where_matched_sets_are_separated():
    path = pseudolik.glm(MATCHED, matched(np.random.default_rng(1), 40, 2, 0, 50), "cox").fit_path()
    assert "separates" in path.stop_reason
    assert path.converged.all()


@pytest.mark.slow
def test_matched_pairs_hold_their_error_rates():
    def errors(rng):
        model = pseudolik.glm(MATCHED, matched(rng, 100, 2, 0.8, 4), "cox")
        fit = model.fit(criterion="adaptive", n_lambda=5)
        low, high = model.fit_subset("x0").conf_int().iloc[0]
        return {"misses": not low < 0.8 < high, "false": bool(set(fit.selected) - {"x0"})}

    outcomes = replicate(400, errors)
    assert_rate_near(outcomes.misses, 0.05)
    assert_rate_at_most(outcomes.false, 0.05)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("Surv(time, died) ~ x3 + x3:np.log(time)", "cox"),
        ("Surv(time, died) ~ I(time > 1)", "cox"),
        ("Surv(time, died) ~ x3:died", "cox"),
        ("Surv(time, died == 1) ~ died", "cox"),
        ("Surv(entry, time, died) ~ x3:np.log(time)", "cox"),
        ("Surv(entry, time, died) ~ x3:time", "cox"),
        ("score ~ x3:score", None),
        ("np.exp(score) ~ score", "gamma"),
        ("wild ~ I(wild.rank())", "huber"),
        ("score ~ score.rolling(3).mean()", None),
        ("I(score - x1) ~ score:x1", None),
        ("claims ~ np.log1p(claims)", "poisson"),
        ("grade ~ x3:grade", "ordinal"),
        ("kind ~ I(kind == 'bus')", "multinomial"),
        ("claims + visits ~ I(claims / (1 + claims + visits))", "binomial"),
        ("cbind(claims, visits) ~ np.sqrt(visits)", "binomial"),
    ],
)
def test_a_term_that_holds_the_response_is_refused(formula, family):
    with quiet(), refused("contains the response"):
        pseudolik.glm(formula, FRAME, family)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("score ~ score.shift(1)", None),
        ("score ~ np.tanh(score).shift(1).rolling(3).mean()", None),
        ("I(score - x1) ~ x1", None),
        ("claims + visits ~ np.log(claims + visits)", "binomial"),
        ("Surv(entry, time, died) ~ x3:entry", "cox"),
    ],
)
def test_terms_that_only_share_a_column_with_it_are_allowed(formula, family):
    frame = FRAME.assign(visits=FRAME.visits + 1)
    assert len(pseudolik.glm(formula, frame, family).predictor_names) == 1


def split(frame, cuts):
    """Return start-stop rows, cut at these times."""
    edges = np.array([0, *cuts, np.inf])
    parts = [
        frame.assign(
            start=low, stop=frame.time.clip(upper=high), died=frame.died * (frame.time <= high)
        )
        for low, high in zip(edges[:-1], edges[1:], strict=True)
    ]
    return pd.concat(parts).query("stop > start").reset_index(names="person")


def test_an_effect_can_change_with_time_in_start_stop_rows():
    at_events = split(FRAME, np.unique(FRAME.time[FRAME.died == 1]))
    fit = cox("Surv(start, stop, died) ~ x3 + x3:np.log(stop)", at_events, subject="person")
    assert (fit.pvalues > 0.05).all()
    once = split(FRAME, [0.5])
    early, late = (
        cox(f"Surv(start, stop, died) ~ x1 + x1:I({term})", once, subject="person")
        for term in ("1 * (start >= 0.5)", "1 * (stop > 0.5)")
    )
    assert_allclose(early.params, late.params)
    with refused("contains the response 'stop'", "z:f(start)"):
        cox("Surv(start, stop, died) ~ x1:np.log(stop)", once, subject="person")


def test_times_that_differ_by_rounding_are_ties():
    frame = FRAME.assign(age=(50 + 9 * FRAME.x5).round(1)).assign(exit=lambda d: d.age + d.time)
    assert (frame.exit != frame.exit.round(1)).any()
    fit, wanted = (cox("Surv(age, exit, died) ~ x1", d) for d in (frame, frame.round({"exit": 1})))
    assert_allclose([fit.params, fit.bse], [wanted.params, wanted.bse], rtol=1e-12)
    plain, noisy = (cox(f"Surv({time}, died) ~ x1") for time in ("time", "time + 0.2 - 0.2"))
    times = [0.1, 0.3, 0.7]
    assert_allclose(noisy.predict(times=times), plain.predict(times=times))


def test_only_the_order_of_times_matters_however_long_the_longest():
    wanted = cox("Surv(time, died) ~ x1")
    ranks = FRAME.time.rank(method="dense")
    for time in (FRAME.time.mask(ranks == ranks.max(), 1e12), 1e20 ** (ranks / ranks.max())):
        fit = cox("Surv(time, died) ~ x1", FRAME.assign(time=time))
        assert_allclose([fit.params, fit.bse], [wanted.params, wanted.bse], rtol=1e-9)


def test_a_time_that_is_zero_but_for_rounding_ties_with_zero():
    exact, noisy = (
        cox("Surv(time, died) ~ x1", FRAME.assign(time=np.r_[[0, zero] * 10, FRAME.time[20:]]))
        for zero in (0, 0.1 + 0.2 - 0.3)
    )
    assert_allclose(noisy.params, exact.params, rtol=1e-12)


def test_durations_count_days():
    days = np.round(100 * FRAME.time)
    frame = FRAME.assign(days=days, first=pd.Timestamp("2020-02-01"))
    frame = frame.assign(span=pd.to_timedelta(days, "D")).assign(last=lambda d: d["first"] + d.span)
    wanted = cox("Surv(days, died) ~ x1", frame).predict(times=[30, 60]).to_numpy()
    for time in ("span", "last - first"):
        fit = cox(f"Surv({time}, died) ~ x1", frame)
        assert_allclose(fit.predict(frame, times=[30, 60]), wanted)
        assert_allclose(fit.predict(times=pd.Timedelta(days=30)), wanted[:, :1])
        assert "times count days" in flat(fit.summary())
    with refused("'last' holds dates"):
        cox("Surv(last, died) ~ x1", frame)
    with refused("duration and the other a number"):
        cox("Surv(entry, span, died) ~ x1", frame)


def test_one_status_coding_holds_across_experiments():
    coded = ("Surv(time, died) ~ x1", "cox", FRAME.assign(died=FRAME.died + 1))
    ones = FRAME.assign(died=1, gone=1, true=True)
    with refused("'a' and 'b'", "died == 2"):
        PseudoLikelihoodModel({"a": coded, "b": ("Surv(time, died) ~ x1", "cox", ones)})
    with pytest.warns(PseudolikWarning, match="every 'gone' is 1"):
        PseudoLikelihoodModel({"a": coded, "b": ("Surv(time, gone) ~ x1", "cox", ones)})
    for status, frame in (("gone == 1", ones), ("true", ones), ("died", FRAME)):
        PseudoLikelihoodModel({"a": coded, "b": (f"Surv(time, {status}) ~ x1", "cox", frame)})


@pytest.mark.parametrize("origin", [2000, -2000])
def test_a_relative_risk_that_overflows_is_warned_of(origin):
    fit = cox("Surv(time, died) ~ x1", FRAME.assign(x1=FRAME.x1 + origin))
    with pytest.warns(PseudolikWarning, match="200 predictions overflowed.*which='linear'"):
        fit.predict()
    assert_allclose(fit.predict(times=1), cox("Surv(time, died) ~ x1").predict(times=1), rtol=1e-6)


def test_spellings_from_r():
    for named, plain in (
        ("time=time, event=died", "time, died"),
        ("event=died, time2=time, time=entry", "entry, time, died"),
        ("time, event=died == 1", "time, died"),
    ):
        assert_allclose(*(cox(f"Surv({left}) ~ x1").params for left in (named, plain)))
    for formula, advice in (
        ("Surv(time, died, type='right') ~ x1", "Surv(time=..., time2=..., event=...)"),
        ("Surv(time, died) ~ x1 + cluster(id)", "subject="),
        ("Surv(time, died) ~ tt(x1)", "Surv(start, stop, event)"),
    ):
        with refused(advice):
            cox(formula)


def test_c_sets_the_order_of_a_response():
    text = FRAME.assign(grade=FRAME.grade.astype(str), answer=np.where(FRAME.passed, "yes", "no"))

    def params(left, family, frame=text):
        return pseudolik.glm(f"{left} ~ x1", frame, family).fit_subset("x1").params.to_numpy()

    ordered = params("C(grade, levels=['none', 'mild', 'bad', 'dire'])", "ordinal")
    assert_allclose(ordered, params("grade", "ordinal", FRAME))
    for left in ("C(answer, Treatment('yes'))", "C(answer, levels=['yes', 'no'])"):
        assert_allclose(params(left, "binomial"), -params("answer", "binomial"))
    recoded = text.assign(kind=pd.Categorical(text.kind, ["car", "bus", "foot"]))
    against_car = params("C(kind, Treatment('car'))", "multinomial")
    assert_allclose(against_car, params("kind", "multinomial", recoded))
    with refused("none of its levels"):
        params("C(kind, Treatment('tram'))", "multinomial")
    with refused("has a contrast"):
        params("C(kind, Sum)", "multinomial")
