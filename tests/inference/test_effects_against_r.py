"""Margins, their contrasts and the largest t, against R's emmeans, survey and multcomp."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pseudolik
from tests.helpers import DATA, mixed_model, outcomes, quiet
from tests.inference.stratified_sample import stratified

FROZEN = pd.read_csv(DATA / "effects.csv")


def in_r(case, quantity):
    values = FROZEN.query("case == @case and quantity == @quantity").value.to_numpy()
    assert len(values)
    return values


def assert_as_in_r(estimates, case):
    for quantity in ("estimate", "std_err"):
        assert_allclose(estimates.table[quantity], in_r(case, quantity), rtol=1e-6)


@pytest.mark.parametrize("name", ["score", "passed", "visits"])
def test_means_and_contrasts_are_those_of_emmeans(name):
    model = mixed_model(outcomes(), "f * x1 + x2")
    fit = model.fit_subset(model.predictor_names)
    options = {"data": {"x1": [-1, 0, 2], "x2": [0.5] * 3}, "experiment": name}
    means = fit.margins({"f": list("abc")}, **options)
    assert_as_in_r(means, f"{name} means")
    assert_as_in_r(means.compare(), f"{name} differences")
    options["data"]["f"] = list("aaa")
    assert_as_in_r(fit.effects("f", **options), f"{name} differences")
    assert_as_in_r(fit.effects("f", "link", **options), f"{name} link")


def test_survey_margins_are_those_of_svypredmeans():
    options = {"sampling_weights": "w", "subject": "unit", "sampling_strata": "stratum"}
    frame = stratified()
    with quiet():
        fit = pseudolik.glm("event ~ x1 + f", frame, "binomial", **options).fit_subset(["x1", "f"])
        table = fit.margins({"f": sorted(frame.f.unique())}).table
    assert_allclose(table.estimate, in_r("survey", "estimate"), rtol=1e-6)
    whole = np.hypot(table.std_err, in_r("survey", "of_rows"))
    assert_allclose(whole, in_r("survey", "std_err"), rtol=1e-6)


def test_simultaneous_tests_are_those_of_multcomp():
    model = mixed_model(outcomes(), "x3 + x4 + x2")
    effects = model.fit_subset(model.predictor_names).effects(scale="link").adjusted()
    assert_as_in_r(effects, "simultaneous")
    table = effects.table
    assert_allclose(table.pvalue, in_r("simultaneous", "pvalue"), atol=3e-3)
    critical = (in_r("simultaneous", "ci_upper") - table.estimate) / table.std_err
    assert_allclose((table.ci_upper - table.estimate) / table.std_err, critical, atol=3e-3)
