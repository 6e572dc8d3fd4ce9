"""The sizes of tests and the coverage of intervals, where they are weakest."""

from functools import partial

import numpy as np
import pytest
from statsmodels.genmod.families import Binomial, links

from tests import designs
from tests.rates import assert_rate_at_most, assert_rate_near, replicate

pytestmark = pytest.mark.slow


def test_intervals_cover_where_the_naive_ones_do_not():
    def misses(rng):
        x, responses = designs.three_families(rng, 1000, 3, np.array([0.5, -0.5, 0.4]))
        model = designs.shared_predictors(x, responses, [None, None, Binomial(links.Probit())])
        fit = model.fit_subset(model.predictor_names, c=1)
        difference = 1.0 * (fit.params.index == "y1.x1") - (fit.params.index == "y2.x1")
        naive = difference @ np.linalg.inv(fit.sensitivity) @ difference
        nulls = ["y1.x1 = 0.5", "y3.x1 = 0.5", "y1.x1 = y2.x1", "y1.x1 = y3.x1"]
        missed = dict(zip(nulls, fit.t_test(nulls).pvalue < 0.05, strict=True))
        return missed | {"naive": (difference @ fit.params) ** 2 > 1.96**2 * naive}

    runs = replicate(600, misses)
    assert runs.pop("naive").mean() < 0.01
    for null in runs:
        assert_rate_near(runs[null], 0.05)


def test_the_ratio_test_has_its_size_with_correlated_experiments():
    runs = replicate(600, designs.ratio_test)
    assert_rate_near(runs.weighted, 0.05)
    assert runs.plain.sum() > 1.4 * runs.weighted.sum()


@pytest.mark.parametrize(
    ("design", "effect", "replicates"),
    [
        (partial(designs.responses, count=10, n=18), 3.0, 400),
        (partial(designs.rare_level, seen=3, count=2), 0.5, 2400),
    ],
    ids=["ten responses of 18 subjects", "a level seen three times"],
)
def test_joint_tests_hold_their_size_and_keep_their_power(design, effect, replicates):
    def rejects(rng, effect):
        tests = design(rng, effect).fit_subset(["x", "z"], c=1).predictor_tests()
        return tests.pvalue < 0.05

    assert_rate_at_most(replicate(replicates, rejects, 0.0).z, 0.05)
    assert replicate(40, rejects, effect).z.mean() > 0.4


def test_hc2_holds_its_size_with_three_treated_clusters():
    def rejects(rng):
        model = designs.treated_clusters(rng, count=40, rows=15, treated=3)
        fit = model.fit_subset(["t", "x"], c=1, cov_type="HC2")
        return {"null": fit.pvalues["y.t"] < 0.05}

    assert_rate_at_most(replicate(400, rejects).null, 0.05)
