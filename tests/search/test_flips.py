"""The sign-flip tails, against signs that are enumerated or drawn."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pseudolik.base.distributions import log_rademacher_tail
from pseudolik.search.evidence.flips import log_directed_tail, log_quadratic_tail


def flip_pvalue(contributions):
    arguments = [contributions[None]], [np.eye(len(contributions))[None]]
    return np.exp(min(log_directed_tail(*arguments), log_quadratic_tail(*arguments))).item()


@pytest.mark.parametrize("seed", range(4))
def test_one_contrast_agrees_with_all_signs(seed):
    terms = 1 + np.random.default_rng(seed).normal(size=16)
    sums = np.array(list(itertools.product([-1, 1], repeat=16))) @ terms
    exact = np.mean([np.abs(sums) > terms.sum() + tie for tie in (-1e-9, 1e-9)])  # ties by half
    assert 0.6 < np.exp(log_rademacher_tail(terms[None])).item() / exact < 1.4


def test_terms_that_all_agree_count_their_own_signs_by_half():
    terms = np.geomspace(1e-3, 1, 40)[None]
    assert_allclose(log_rademacher_tail(terms), -40 * np.log(2), rtol=1e-4)


@pytest.mark.parametrize("count", [500, 50_000])
def test_equal_terms_give_the_sign_test_with_or_without_bins(count):
    agreeing = round(count / 2 + 4 * np.sqrt(count))
    terms = np.where(np.arange(count) < agreeing, 1.0, -1.0)
    mid_p = stats.binom.sf([agreeing - 1, agreeing], count, 0.5).sum()
    assert_allclose(log_rademacher_tail(terms[None]), np.log(mid_p), rtol=0.005)


def test_bins_change_nothing_that_matters():
    terms = np.random.default_rng(0).standard_t(4, (1, 1500)) + 0.3
    padded = np.pad(terms, [(0, 0), (0, 3000)])
    assert_allclose(log_rademacher_tail(padded), log_rademacher_tail(terms), rtol=1e-3)


def whitened(values):
    return np.linalg.qr(values.T)[0].T


CONTRIBUTIONS = {
    "one contrast": lambda rng: rng.normal(size=(1, 100)) * rng.normal(size=100),
    "one skewed contrast": lambda rng: rng.lognormal(size=(1, 100)) * rng.lognormal(size=100),
    "five contrasts": lambda rng: rng.normal(size=(5, 100)) * rng.normal(size=100),
    "nearly as many as subjects": lambda rng: (
        whitened(rng.normal(size=(40, 60))) * rng.normal(size=60)
    ),
    "a skewed predictor": lambda rng: rng.normal(size=(6, 100)) * rng.lognormal(size=100),
    "one loud direction": lambda rng: rng.normal(size=(8, 100)) * np.r_[3, np.ones(7)][:, None],
    "a loud direction and a few large subjects": lambda rng: (
        rng.normal(size=(8, 100)) * np.r_[2, np.ones(7)][:, None] * np.r_[[5] * 4, np.ones(96)]
    ),
}


@pytest.mark.parametrize("name", CONTRIBUTIONS)
def test_the_tail_is_close_to_that_of_drawn_signs(name):
    rng = np.random.default_rng(0)
    contributions = CONTRIBUTIONS[name](rng)
    signs = rng.choice([-1.0, 1.0], (50_000, contributions.shape[1]))
    order = np.argsort(-np.sum((signs @ contributions.T) ** 2, axis=1))
    near_one_in_a_thousand = [flip_pvalue(contributions * signs[i]) for i in order[40:60]]
    assert 0.5e-3 < np.median(near_one_in_a_thousand) < 5e-3
