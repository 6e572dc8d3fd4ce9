"""Likelihoods that are no GLM pass through every stage, knowing only the interface.

They are written with dense matrices, for plainness. statsmodels gives the expected values.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special
from statsmodels.discrete.discrete_model import MNLogit
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.miscmodels.ordinal_model import OrderedModel

import pseudolik
from pseudolik.data.dtypes import as_numbers
from pseudolik.likelihoods.base import Family, Likelihood, Observed
from pseudolik.likelihoods.derivatives import Curvature, Scores
from tests.helpers import refused

RIGHT = "0 + x1 + x2 + x3 + x4 + x5"


class Toy(Family):
    name, link_name, most_responses = "Toy", "Log", 2

    def __init__(self, kind):
        self.kind = kind

    def read(self, columns, names, rows):
        return Observed(np.column_stack(list(map(as_numbers, columns, names))))

    def likelihood(self, response):
        return self.kind(response)

    def mean(self, eta):
        return np.exp(eta)

    slope = mean


class Dense(Likelihood):
    """`parts` returns l, its gradient, and the diagonal and the coupling of its curvature."""

    def evaluate(self, eta):
        value, gradient, *_ = self.parts(eta)
        return -2 * value, gradient

    def curvature(self, eta, observed=False):
        *_, diagonal, coupling = self.parts(eta)
        return Curvature(diagonal, lambda x: x @ coupling)

    def pearson(self, eta):
        _, gradient, diagonal, _ = self.parts(eta)
        return gradient / np.sqrt(diagonal + 1e-300)

    deviance_residuals = pearson


class Cox(Dense):
    def shares(self, eta):
        """Return (events, rows): each row's share of each risk set."""
        time, event = self.y.T
        risk = (time >= time[event == 1, None]) * np.exp(eta)
        return risk / risk.sum(axis=1, keepdims=True)

    def parts(self, eta):
        event, shares = self.y[:, 1], self.shares(eta)
        value = np.log(shares[:, event == 1].diagonal()).sum()
        return value, event - shares.sum(axis=0), shares.sum(axis=0), shares.T @ shares

    def scores(self, eta, gradient):
        shares = self.shares(eta)
        residuals = np.eye(len(eta))[self.y[:, 1] == 1] - shares
        return Scores(gradient, lambda x: x @ shares.T @ residuals)


class ThreeClasses(Dense):
    """Each subject has two adjacent rows, one for each class but the baseline."""

    def parts(self, eta):
        y, total = self.y[:, 0], np.log1p(np.exp(eta).reshape(-1, 2).sum(axis=1))
        p, subject = np.exp(eta - np.repeat(total, 2)), np.arange(len(y)) // 2
        return y @ eta - total.sum(), y - p, p, np.outer(p, p) * np.equal.outer(subject, subject)


class ThreeGrades(Dense):
    """The cumulative logit, at the two thresholds that are best for eta."""

    def at(self, cuts, eta):
        """Return l, and its first two derivatives in each row's lower and upper bound."""
        grade = self.y[:, 0].astype(int)
        bounds = np.array([-np.inf, *cuts, np.inf])[[grade, grade + 1]] - eta
        cdf = special.expit(bounds)
        chance = cdf[1] - cdf[0]
        first = cdf * (1 - cdf) * [[-1], [1]] / chance
        second = first[:, None] * first - np.eye(2)[:, :, None] * first * (1 - 2 * cdf)
        uses = np.equal.outer([grade, grade + 1], [1, 2])  # (bound, row, threshold)
        return np.log(chance).sum(), first, second, uses

    def profile(self, eta):
        def gradient(cuts):
            _, first, _, uses = self.at(cuts, eta)
            return np.einsum("bi,bit->t", first, uses)

        start = special.logit([np.mean(self.y <= 0), np.mean(self.y <= 1)]) + eta.mean()
        value, first, second, uses = self.at(optimize.fsolve(gradient, start, xtol=1e-11), eta)
        cross = np.einsum("abi,bit->it", second, uses)
        own = np.einsum("abi,ais,bit->st", second, uses, uses)
        return value, first, second, uses, cross, np.linalg.solve(own, cross.T)

    def parts(self, eta):
        value, first, second, _, cross, solved = self.profile(eta)
        return value, -first.sum(axis=0), second.sum(axis=(0, 1)), cross @ solved

    def scores(self, eta, gradient):
        _, first, _, uses, _, solved = self.profile(eta)
        return Scores(gradient, lambda x: -x @ solved.T @ np.einsum("bi,bit->ti", first, uses))


@pytest.fixture
def survival(frame):
    rng = np.random.default_rng(1)
    time = rng.exponential(np.exp(0.6 * frame.x2 - 0.8 * frame.x1))
    end = rng.exponential(2, len(frame))
    return frame.assign(time=np.minimum(time, end), died=1 * (time < end))


def test_curvature_that_couples_rows(survival):
    fit = pseudolik.glm(f"time + died ~ {RIGHT}", survival, Toy(Cox)).fit()
    assert fit.selected == ["x1", "x2"]
    model = PHReg(survival.time, survival[fit.selected], survival.died)
    params = model.fit().params
    assert_allclose(fit.params, params, rtol=1e-7)
    assert_allclose(fit.sensitivity, -model.hessian(params), rtol=1e-7)
    # A subject's influence is the derivative of the estimates in its weight.
    x, died = survival[fit.selected].to_numpy(), survival.died.to_numpy()
    risk = (survival.time.to_numpy() >= survival.time.to_numpy()[:, None]) * np.exp(x @ params)

    def score(weights):
        return (weights * died) @ (x - (risk * weights) @ x / (risk @ weights)[:, None])

    each = np.array([(score(1 + step) - score(1 - step)) / 2e-5 for step in 1e-5 * np.eye(300)])
    assert_allclose(fit.variability, each.T @ each, rtol=1e-6)


def test_the_path_of_a_coupled_likelihood_is_optimal(survival):
    model = pseudolik.glm(f"time + died ~ {RIGHT}", survival, Toy(Cox))
    path = model.fit_path("lasso", n_lambda=8, standardize=False)
    reference = PHReg(survival.time, survival.filter(like="x"), survival.died)
    assert path.n_selected[-1] == 5
    for level, params in path.params.iterrows():
        gradient, chosen = reference.score(params.to_numpy()) / 300, params.to_numpy() != 0
        assert_allclose(gradient[chosen], level * np.sign(params[chosen]), atol=1e-7)
        assert np.all(np.abs(gradient[~chosen]) <= level + 1e-7)


def test_a_new_likelihood_mixes_resamples_and_refuses_by_name(survival):
    formulas = [f"time + died ~ {RIGHT}", "score ~ x1 + x2 + x3"]
    model = pseudolik.glm(formulas, survival, [Toy(Cox), None])
    fit = model.fit()
    assert fit.selected == ["x1", "x2"]
    assert "Toy" in str(fit.summary())
    assert_allclose(fit.predict(survival).time, np.exp(survival[fit.selected] @ fit.coef.time[:2]))
    assert model.stability_selection(2, seed=0).stable() == ["x1", "x2"]
    with refused("'time'", "Toy", "HC3"):
        model.fit(cov_type="HC3")
    with refused("'time'", "no results class"):
        fit["time"]


def test_thresholds_that_are_profiled_out(frame):
    frame["grade"] = pd.qcut(frame.score, 3, labels=False)
    fit = pseudolik.glm(f"grade ~ {RIGHT}", frame, Toy(ThreeGrades)).fit()
    assert fit.selected == ["x1", "x2"]
    model = OrderedModel(frame.grade, frame[fit.selected], distr="logit")
    expected = model.fit(method="newton", disp=False, cov_type="HC0")
    assert_allclose(fit.params, expected.params[:2], rtol=1e-5)
    assert_allclose(fit.bse, expected.bse[:2], rtol=1e-4)


def test_several_linear_predictors(frame):
    frame["kind"] = pd.qcut(frame.score, 3, labels=False)
    long = frame.loc[frame.index.repeat(2)].reset_index(names="id").assign(c=["1", "2"] * 300)
    long["y"] = 1 * (long.kind == long.c.astype(int))
    formula = "y ~ 0 + C(c) + C(c):(x1 + x2 + x3 + x4)"
    model = pseudolik.glm(formula, long, Toy(ThreeClasses), subject="id", unpenalized="C(c)")
    fit = model.fit()
    assert fit.selected == ["C(c):x1", "C(c):x2"]
    x = np.column_stack([np.ones(300), frame.x1, frame.x2])
    expected = MNLogit(frame.kind.to_numpy(), x).fit(disp=False, cov_type="HC0")
    assert_allclose(fit.params, expected.params.ravel(), rtol=1e-7)
    assert_allclose(fit.bse, expected.bse.ravel(), rtol=1e-6)
