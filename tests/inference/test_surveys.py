"""Sampling strata, against R's survey."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pseudolik
from tests.helpers import DATA, R_MODELS, flat, outcomes, own_model, quiet, refused
from tests.inference.stratified_sample import stratified
from tests.rates import assert_rate_near, replicate

FROZEN = pd.read_csv(DATA / "svyglm_strata.csv")


def fitted(formula, frame, family=None, cov_type="HC0", **options):
    options = {"sampling_weights": "w", "subject": "unit", "sampling_strata": "stratum"} | options
    with quiet():
        model = pseudolik.glm(formula, frame, family, **options)
        return model.fit_subset(model.predictor_names, cov_type=cov_type)


def assert_as_in_r(params, bse, model, design):
    wanted = FROZEN.query("model == @model and design == @design")
    assert_allclose([params, bse], [wanted.coef, wanted.std_err], rtol=1e-6)


@pytest.mark.parametrize("model", R_MODELS)
@pytest.mark.parametrize("design", ["units", "rows", "no lone unit", "unweighted"])
def test_estimates_and_errors(model, design):
    left, family = R_MODELS[model]
    frame = stratified().query("stratum < 8" if design == "no lone unit" else "stratum < 9")
    options = {"rows": {"subject": None}, "unweighted": {"sampling_weights": None}}.get(design, {})
    fit = fitted(f"{left} ~ f + x1", frame, family, **options)
    assert_as_in_r(fit.params, fit.bse, model, design)
    assert ("single unit" in flat(fit.summary())) == (design in ("units", "unweighted"))


@pytest.mark.parametrize("model", ["gaussian", "logit"])
def test_rows_that_leave_keep_their_units_in_the_design(model):
    left, family = R_MODELS[model]
    frame = stratified()
    for fit in (
        fitted(f"{left} ~ f + gappy", frame, family),
        fitted(f"{left} ~ f + gappy", frame, family, missing="fill"),
        fitted(f"{left} ~ f + x1", frame, family, sampling_weights="zeroed"),
    ):
        assert_as_in_r(fit.params, fit.bse, model, "domain")
    by_domain = fitted(f"{left} ~ f + x1", frame, family, by="inside")
    columns = by_domain.params.index.str.startswith("True.")
    assert_as_in_r(by_domain.params[columns], by_domain.bse[columns], model, "domain")
    filtered = fitted(f"{left} ~ f + x1", frame[frame.inside], family)
    assert not np.allclose(filtered.bse, by_domain.bse[columns], rtol=1e-3)


@pytest.mark.parametrize("cov_type", ["HC0", "HC1"])
@pytest.mark.parametrize("subject", ["id", None, False])
@pytest.mark.parametrize(
    ("right", "options"),
    [
        ("x1", {"sampling_weights": "zeroed"}),
        ("gappy", {}),
        ("gappy", {"missing": "fill"}),
        ("x1", {"by": "inside"}),
    ],
)
def test_a_domain_without_strata_is_that_of_one_stratum(right, options, subject, cov_type):
    frame = stratified().assign(everyone=0)
    formulas, options = [f"y ~ {right}", f"event ~ {right}"], options | {"subject": subject}
    plain, one_stratum = (
        fitted(formulas, frame, [None, "binomial"], cov_type, sampling_strata=strata, **options)
        for strata in (None, "everyone")
    )
    assert_allclose(plain.cov_params(), one_stratum.cov_params(), rtol=1e-6, atol=1e-12)


def test_a_domain_counts_the_copies_of_the_rows_outside_it():
    frame = stratified().assign(copies=lambda d: d.index % 3)
    options = {"sampling_weights": "zeroed", "subject": None, "sampling_strata": None}
    expanded = frame.loc[frame.index.repeat(frame.copies)].reset_index(drop=True)
    by_frequency = fitted("y ~ x1", frame, freq_weights="copies", **options)
    assert_allclose(by_frequency.bse, fitted("y ~ x1", expanded, **options).bse)


def two_tables(second_strata, subject="id"):
    frame = stratified().assign(stratum=lambda d: "zone " + d.stratum.astype(str))
    second = frame.assign(stratum=second_strata(frame.stratum))
    experiments = [("y ~ x1", None, frame), ("count ~ x1", None, second)]
    return pseudolik.PseudoLikelihoodModel(experiments, subject=subject, sampling_strata="stratum")


@pytest.mark.parametrize("subject", ["id", "unit", None])
def test_strata_are_matched_across_tables_as_ids_are(subject):
    as_category = two_tables(lambda zones: zones.astype("category"), subject)
    assert as_category.nobs == (25 if subject else len(stratified()))
    for respelt in (lambda zones: zones.str.title(), lambda zones: zones + " "):
        with refused("'count'", "sampling_strata column 'stratum'", "'zone 0'"):
            two_tables(respelt, subject)
    with pytest.warns(pseudolik.PseudolikWarning, match="differ in 'stratum'"):
        two_tables(lambda zones: zones.str.replace("zone", "area"), subject)


def test_one_renamed_stratum_is_pointed_out():
    with pytest.warns(pseudolik.PseudolikWarning, match="differ in 'stratum'"):
        two_tables(lambda zones: zones.replace("zone 3", "the coast"))


def test_tables_that_cannot_be_paired_stay_apart_within_strata():
    frame = stratified()
    tables = [rows[["y", "x1", "stratum"]].to_dict("list") for rows in (frame, frame[:-1])]
    with pytest.warns(pseudolik.PseudolikWarning, match="count as independent"):
        model = pseudolik.PseudoLikelihoodModel(
            [("y ~ x1", None, table) for table in tables], sampling_strata="stratum"
        )
    assert model.nobs == 2 * len(frame) - 1


def test_a_difference_between_domains_is_the_interaction_of_one_model():
    frame = stratified()
    apart = fitted("y ~ x1", frame, by="inside").t_test("True.x1 - False.x1")
    joint = fitted("y ~ x1 * inside", frame)
    assert_allclose(apart.sd.item(), joint.bse["y.x1:inside[T.True]"], rtol=1e-8)


def test_thresholds_and_other_families_take_the_strata_too():
    frame = outcomes(240).assign(stratum=lambda d: d.id // 2, unit=lambda d: d.id % 2)
    options = {"right": "x1", "sampling_weights": "w"}
    in_pairs = own_model(frame, subject="unit", sampling_strata="stratum", **options).fit()
    one = own_model(frame.assign(all=0), subject="id", sampling_strata="all", **options).fit()
    none = own_model(frame, subject="id", **options).fit()
    assert_allclose(one.cov_params(), none.cov_params(), rtol=1e-6, atol=1e-12)
    assert_allclose(one.ancillary.std_err, none.ancillary.std_err, rtol=1e-6)
    assert in_pairs.n_subjects == 80
    assert not np.allclose(in_pairs.ancillary.std_err[:3], none.ancillary.std_err[:3], rtol=0.01)


def test_tests_count_units_less_strata_also_after_saving():
    file = io.BytesIO()
    fitted("y ~ x1", stratified().query("stratum < 8")).save(file, remove_data=True)
    fit = pseudolik.load(io.BytesIO(file.getvalue()))
    with quiet():
        assert fit.f_test("y.x1").df_denom == 24 - 8
    assert "within 8 strata" in flat(fit.summary())


def test_hc2_nests_the_units_and_says_that_it_leaves_the_strata_out():
    frame = stratified()
    fit = fitted("y ~ x1", frame, cov_type="HC2")
    plain = fitted("y ~ x1", frame, cov_type="HC2", subject="id", sampling_strata=None)
    assert_allclose(fit.conf_int(), plain.conf_int())
    assert "leaves the sampling strata out" in flat(fit.summary())


def test_the_dot_resampling_and_refusals():
    frame = stratified()[["y", "x1", "x2", "w", "unit", "stratum"]]
    options = {"subject": "unit", "sampling_strata": "stratum"}
    model = pseudolik.glm("y ~ .", frame, sampling_weights="w", **options)
    assert model.predictor_names == ["x1", "x2"]
    with quiet():
        assert model.split_inference(2, seed=0, cov_type="HC0").n_failed == 0
        assert model.cross_validate(3, seed=0).results().n_subjects == 25
    with refused("'y'", "no column 'strat'"):
        pseudolik.glm("y ~ x1", frame, sampling_strata="strat")
    with refused("'y'", "'stratum' is missing in 1 row", "Give each a stratum"):
        pseudolik.glm("y ~ x1", frame.assign(stratum=frame.stratum.shift()), **options)
    with refused("freq_weights", "sampling_strata"):
        pseudolik.glm("y ~ x1", frame, freq_weights=2, **options)


@pytest.mark.slow
def test_intervals_cover_where_strata_explain_most_of_the_variance():
    stratum = np.arange(600) // 10

    def misses(rng):
        level = np.linspace(-2, 2, 60)[stratum]
        x = level + 0.3 * rng.normal(size=600)
        y = 0.5 * x + 2 * (level**3 - 2.48 * level) + rng.normal(size=600)
        frame = pd.DataFrame({"x": x, "y": y, "stratum": stratum, "unit": np.arange(600) % 2})
        fit = fitted("y ~ x", frame, sampling_weights=None)
        truth = 0.5 + 2 * np.mean(level**4 - 2.48 * level**2) / (np.mean(level**2) + 0.09)
        low, high = fit.conf_int().loc["y.x"]
        return {"misses": not low < truth < high}

    assert_rate_near(replicate(450, misses).misses, 0.05)
