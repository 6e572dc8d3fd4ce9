import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pseudolik
from pseudolik import Experiment, PseudoLikelihoodModel, PseudolikWarning
from tests.helpers import (
    FAMILIES,
    R_MODELS,
    RIGHT,
    F,
    assert_same_fit,
    family_frame,
    flat,
    from_r,
    quiet,
    reference,
    refused,
    survey,
)

FORMULAS = [f"{y} ~ {RIGHT}" for y in ("score", "passed", "visits")]
KINDS = [None, "binomial", "poisson"]


def three(frame, formulas=FORMULAS, **options):
    return pseudolik.glm(formulas, frame, KINDS, **options)


@pytest.mark.parametrize("unit", ["row", "id"])
@pytest.mark.parametrize("model", R_MODELS)
def test_sampling_weights_give_svyglm(model, unit):
    (left, family), subject = R_MODELS[model], None if unit == "row" else unit
    built = pseudolik.glm(
        f"{left} ~ f + x1 + arm", survey(), family, subject=subject, sampling_weights="w"
    )
    with quiet():
        fit = built.fit_subset(["f", "x1", "arm"])
    expected = from_r("svyglm", model, unit)
    assert_allclose(fit.params, expected.coef, rtol=1e-6)
    assert_allclose(fit.bse, expected.se, rtol=1e-6)


@pytest.mark.parametrize("factor", [1e-7, 5000])
def test_the_scale_of_sampling_weights_changes_nothing(frame, factor):
    weights = np.exp(frame.x5 / 2)
    first, second = (three(frame, sampling_weights=w) for w in (weights, factor * weights))
    assert_same_fit(first.fit(), second.fit())
    assert_allclose(*(m.cross_validate(3, 0, n_lambda=9).table for m in (first, second)), rtol=1e-6)
    assert "Sampling weights" in str(first.fit().summary())


@pytest.mark.parametrize("name", list(FAMILIES)[::2])
def test_sampling_weights_multiply_each_rows_log_likelihood(name):
    family, frame = FAMILIES[name][0], family_frame(name, 200)
    fit = pseudolik.glm("y ~ x1", frame, family, sampling_weights="w").fit_subset("x1")
    mu = reference("y ~ x1", family, frame, var_weights=frame.w).mu
    each = family.loglike_obs(frame.y.to_numpy(), mu, scale=fit.scale["y"])
    if np.isfinite(each).all():
        assert_allclose(fit.llf, each @ frame.w / frame.w.mean(), rtol=1e-8)
    assert_allclose(fit["y"].llf, fit.llf, rtol=1e-8)


def test_sampling_weights_come_back_from_a_file(frame):
    fit, file = three(frame, sampling_weights=np.exp(frame.x5 / 2)).fit(), io.BytesIO()
    fit.save(file)
    back = pseudolik.load(io.BytesIO(file.getvalue()))
    assert str(back.summary()) == str(fit.summary())
    assert_allclose(back["visits"].llf, fit["visits"].llf)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"subject": False}, {"subject": "id"}, {"by": "half"}])
def test_frequencies_give_the_fit_of_the_expanded_frame(frame, options):
    frame = frame.assign(n=np.arange(300) % 4, id=np.arange(300) // 3, half=np.arange(300) // 150)
    frame.loc[[5, 6], "x3"] = np.nan
    formulas = [formula.replace("x2", "cr(x2, df=3, constraints='center')") for formula in FORMULAS]
    short = three(frame, formulas, freq_weights="n", **options)
    long = three(frame.loc[frame.index.repeat(frame.n)].reset_index(drop=True), formulas, **options)
    first, second = short.fit(cov_type="HC2"), long.fit(cov_type="HC2")
    assert_same_fit(first, second)
    assert (first.nobs, first.llf) == (second.nobs, pytest.approx(second.llf))
    pd.testing.assert_frame_equal(first.predictor_tests(), second.predictor_tests())
    tables = [model.cross_validate(3, 0, n_lambda=9).table for model in (short, long)]
    assert_allclose(*tables, rtol=1e-6)
    assert first.fittedvalues.index.equals(frame.dropna().query("n > 0").index)


def test_frequencies_that_sum_to_the_number_of_rows(frame):
    counts = np.tile([0, 2], 150)
    fit = pseudolik.glm("score ~ x1", frame, freq_weights=counts).fit()
    assert_allclose(fit.params, reference("score ~ x1", F.Gaussian(), frame[1::2]).params)


@pytest.mark.parametrize("kind", ["var_weights", "sampling_weights", "freq_weights"])
def test_rows_of_weight_zero_leave_with_a_note(frame, kind):
    frame["w"] = 1.0 * (frame.index >= 100)
    frame.loc[0, "score"] = np.nan
    fit = three(frame, missing="raise", **{kind: "w"}).fit()
    filtered = three(frame[100:], **{kind: "w"}).fit()
    # A survey keeps its 300 sampling units in G / (G - 1).
    factor = (300 / 299) / (200 / 199) if kind == "sampling_weights" else 1
    assert_allclose(fit.params, filtered.params, rtol=1e-7, atol=1e-9)
    assert_allclose(fit.bse, np.sqrt(factor) * filtered.bse, rtol=1e-7)
    assert_allclose(fit.pseu_bic, filtered.pseu_bic, rtol=1e-7)
    assert f"'score', 'passed', 'visits': {kind} (column 'w') is 0 in 100 rows, left out." in flat(
        fit.summary()
    )
    assert "score Gaussian Identity 200 100" in flat(fit.summary())


@pytest.mark.parametrize(
    ("right", "options"), [("x1", {"exposure": "t"}), ("x1 + offset(np.log(t))", {})]
)
def test_no_exposure_and_no_count_is_no_row(frame, right, options):
    frame["t"] = np.where((frame.visits == 0) & (frame.index < 50), 0, 2.0)
    fit = pseudolik.glm(f"visits ~ {right}", frame, "poisson", **options).fit()
    kept = frame[frame.t > 0]
    assert_allclose(fit.params, reference("visits ~ x1", F.Poisson(), kept, exposure=kept.t).params)
    assert f"the exposure and the count are 0 in {300 - len(kept)} rows" in flat(fit.summary())
    frame.loc[frame.visits.idxmax(), "t"] = 0
    with refused("'visits'", f"in row {frame.visits.idxmax()}"):
        pseudolik.glm(f"visits ~ {right}", frame, "poisson", **options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"sampling_weights": "x1"}, ("sampling_weights (column 'x1')", "positive or 0")),
        ({"var_weights": 0}, ("0 in every row",)),
        ({"freq_weights": 1.5}, ("whole number", "sampling_weights")),
        ({"freq_weights": 1e12}, ("do not fit in memory", "sampling_weights")),
        ({"sampling_weights": np.inf}, ("inf",)),
    ],
)
def test_bad_weights_are_refused(frame, options, words):
    with refused("'score'", *words):
        three(frame, **options)


def test_shared_rows_need_one_frequency(frame):
    experiments = [Experiment("score ~ x1", None, frame, freq_weights=3), ("x3 ~ x1", None, frame)]
    with refused("'x3'", "row 0 stands for 1 subject, but for 3", "subject=False"):
        PseudoLikelihoodModel(experiments)
    assert PseudoLikelihoodModel(experiments, subject=False).nobs == 1200


def test_plain_weights_get_an_explanation_of_the_three(frame, model):
    for call in (
        lambda: pseudolik.glm("score ~ x1", frame, weights="x2"),
        lambda: Experiment("score ~ x1", None, frame, weights="x2"),
        lambda: PseudoLikelihoodModel([("score ~ x1", None, frame)], sampling_weights="x2"),
        lambda: model.fit(sample_weight="x2"),
    ):
        with pytest.raises(TypeError, match="sampling_weights.*freq_weights.*var_weights"):
            call()


def test_a_table_of_counts_as_var_weights_is_warned_of(frame):
    table = frame[["passed", "f"]].value_counts().rename("n").reset_index()
    with pytest.warns(PseudolikWarning, match="use freq_weights"):
        pseudolik.glm("passed ~ f", table, "binomial", var_weights="n")


def test_the_health_survey(real_data):
    frame = real_data("nhanes.csv").assign(psu=lambda d: 10 * d.SDMVSTRA + d.SDMVPSU)
    right = "Age + Gender + Race1 + Poverty + BMI + Pulse + SleepHrsNight + PhysActive + Smoke100"
    formulas = [f"{y} ~ {right}" for y in ("BPSysAve", "TotChol", "Diabetes")]
    with quiet():
        raw, normalised = (
            pseudolik.glm(
                formulas, frame, [None, None, "binomial"], subject="psu", sampling_weights=w
            ).fit()
            for w in ("WTMEC2YR", frame.WTMEC2YR / frame.WTMEC2YR.mean())
        )
    assert_same_fit(raw, normalised)
    assert {"Age", "Gender", "BMI"} <= set(raw.selected)
    assert "is 0 in 400 rows" in flat(raw.summary())
