"""A small change in the data makes a small change in the answer, wherever a correction sets in."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pseudolik
from pseudolik import Experiment, PseudoLikelihoodModel
from tests import designs
from tests.helpers import quiet


def largest_jump(answer, low, high, points=15):
    """Return what is left of the least regular step of `answer`, once its interval has shrunk.

    A smooth answer leaves about a thousandth of that step, and a jump stays whole.
    """
    grid = np.linspace(low, high, points)
    with quiet():
        values = np.array([answer(t) for t in grid])
        steps = np.diff(values)
        usual = np.array([np.median(steps[max(i - 2, 0) : i + 3]) for i in range(len(steps))])
        i = np.argmax(np.abs(steps - usual))
        left, right, at_left, at_right = *grid[i : i + 2], *values[i : i + 2]
        trend = usual[i]
        for _ in range(10):
            middle = (left + right) / 2
            at_middle = answer(middle)
            trend /= 2
            if abs(at_middle - at_left - trend) > abs(at_right - at_middle - trend):
                right, at_right = middle, at_middle
            else:
                left, at_left = middle, at_middle
    return abs(at_right - at_left)


def test_one_more_column_hardly_moves_the_evidence():
    rng = np.random.default_rng(0)
    size = np.exp(0.35 * rng.normal(size=2000))
    x = rng.normal(size=(2000, 32)) * size[:, None]
    y = rng.normal(size=2000) * size
    models = (designs.shared_predictors(x[:, :p], [y], [None]) for p in range(8, 33))
    pvalues = pd.DataFrame(model.associations().pvalue for model in models).dropna(axis=1)
    log_squares = np.log(stats.chi2.isf(pvalues.loc[:, pvalues.min() > 0.1], 1))
    assert np.abs(np.diff(log_squares, axis=0)).max() < 0.06
    assert np.all(log_squares[0] - log_squares[-1] > 0.3)  # which is the whole correction


@pytest.mark.parametrize("ends", [(0, 0.2), (0.2, 0.35)])
def test_the_criterion_follows_a_growing_dispersion(ends):
    """The dispersion passes the edge of its chance band, and then 1.5 times the Gaussian's."""
    rng = np.random.default_rng(0)
    frame = designs.table(rng.normal(size=(200, 3)), y=rng.normal(size=200))
    counts = frame.assign(y=rng.poisson(5 * np.exp(0.12 * frame.x1)))
    hidden = rng.normal(size=200)

    @cache
    def fit(spread):
        noisy = Experiment("y ~ .", "poisson", counts, offset=spread * hidden, name="counts")
        return PseudoLikelihoodModel([noisy, ("y ~ .", None, frame)]).fit_subset("x1")

    assert largest_jump(lambda t: np.log(fit(t).gamma * fit(t).df_effective), *ends, 8) < 0.003
    assert largest_jump(lambda t: np.log(fit(t).design_effect["counts"]), *ends, 8) < 0.003


def test_the_price_follows_a_predictors_own_trace():
    rng = np.random.default_rng(0)
    ids = np.repeat(np.arange(40), 10)
    x, noise, slopes = rng.normal(size=(400, 3)), rng.normal(size=400), rng.normal(size=40)

    def df(spread):
        y = spread * slopes[ids] * x[:, 0] + noise
        return designs.shared_predictors(x, [y], [None], subject=ids).fit_subset("x1").df_effective

    assert df(0.8) > df(0) + 2
    assert largest_jump(df, 0, 0.8) < 0.01


def test_underdispersion_fades_as_a_few_counts_take_the_information():
    rng = np.random.default_rng(0)
    frame = designs.table(rng.normal(size=(20, 2)))
    noise = rng.normal(size=20)

    def log_effect(slope):
        mean = 1000 * np.exp(slope * frame.x1)
        counts = frame.assign(y=mean + 0.3 * np.sqrt(mean) * noise)
        model = pseudolik.glm("y ~ .", counts, "poisson", unpenalized="x1")
        return np.log(model.fit_subset([]).design_effect.item())

    with quiet():
        assert log_effect(0) < -1 and log_effect(6) == 0
    assert largest_jump(log_effect, 0, 6) < 0.01


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "quasipoisson"])
def test_the_evidence_follows_a_skewed_predictor(family, seed):
    """On the way from noise, the sign flips, the likelihood ratio and the ranks all set in."""
    rng = np.random.default_rng(seed)
    x, noise = np.minimum((rng.lognormal(size=(2, 200)) - 1) / 2, 6)
    y = {
        "gaussian": lambda: rng.lognormal(size=200) + x,
        "binomial": lambda: 2 * x + rng.logistic(size=200) > 0,
        "quasipoisson": lambda: rng.poisson(2 * np.exp(1.5 * x) * rng.gamma(2, 0.5, 200)),
    }[family]()

    def log_p(share):
        frame = pd.DataFrame({"y": y, "x": share * x + (1 - share) * noise})
        return np.log(pseudolik.glm("y ~ x", frame, family).associations().pvalue["x"])

    assert largest_jump(log_p, 0, 0.6, points=30) < 0.05


def test_a_selected_predictors_vote_passes_gradually_to_another_pattern():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(300, 2)), rng.normal(size=(4, 300))

    def fit(others):
        ys = np.outer([0.4, others, others, others], x[:, 0]) + 0.12 * x[:, 1] + noise
        return designs.shared_predictors(x, ys, [None] * 4).fit_subset("x1").evidence

    assert fit(0).pattern["x1"] != fit(0.4).pattern["x1"]
    assert largest_jump(lambda others: np.log(fit(others).pvalue["x2"]), 0, 0.4) < 0.01
