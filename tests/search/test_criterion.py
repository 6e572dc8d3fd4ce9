import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

import pseudolik
from pseudolik import Experiment, PseudoLikelihoodModel, PseudolikWarning
from pseudolik.base.distributions import log_saddlepoint_tail, weighted_chi2_tail
from tests import designs
from tests.helpers import F, mixed_triples, ml_scale, people, quiet, reference, sandwich


def sets_of(fit):
    """Return the predictors behind each row of the table."""
    sets = [set(selected) for selected in fit.path.selected]
    current = sets[int(np.argmin(fit.bic_table.pseu_bic[: len(sets)]))]
    for note in fit.bic_table.note[len(sets) :]:
        current = current ^ {note}
        sets.append(current)
    return sets


@pytest.mark.parametrize("small_sample", [True, False])
def test_the_whole_table_from_statsmodels_alone(small_sample):
    frame, weights = people(150, seed=3), [1.0, 2.0, 0.5]
    frames = [frame.iloc[:120], frame.iloc[20:], frame]
    triples = [(*t[:2], own) for t, own in zip(mixed_triples(frame), frames, strict=True)]
    model = PseudoLikelihoodModel(
        [Experiment(*t, weight=w) for t, w in zip(triples, weights, strict=True)]
    )
    fit = model.fit(c=1.5, small_sample=small_sample, lambdas=[2, 0.45, 0.3, 0.02, 0.001])
    assert_allclose(fit.gamma, 1.5 * np.log(6))
    assert set(fit.bic_table.step) > {"path"}
    for selected, (_, row) in zip(sets_of(fit), fit.bic_table.iterrows(), strict=True):
        llf = df = 0
        for (formula, family, own), weight in zip(triples, weights, strict=True):
            one = reference(" + ".join([formula.split("~")[0] + "~ 1", *selected]), family, own)
            h, v = sandwich([one], [own.index], [weight])
            share, n, d = np.trace(np.linalg.solve(h, v)), len(own), len(h)
            df += max(share, weight * d) * n / (n - d - 1) if small_sample else share
            llf += weight * family.loglike(one.model.endog, one.mu, scale=ml_scale(one))
        assert row.n_selected == len(selected)
        assert_allclose(
            [row.llf, row.df, row.pseu_bic], [llf, df, fit.gamma * df - 2 * llf], rtol=1e-8
        )


def test_overdispersion_sets_the_price_of_a_parameter():
    rng = np.random.default_rng(0)
    frame = designs.table(rng.normal(size=(200, 8)))
    frame["y"] = rng.poisson(np.exp(1.5 + 0.6 * frame.x1) * rng.gamma(2, 0.5, 200))
    fit = pseudolik.glm("y ~ .", frame, "poisson").fit()
    assert fit.selected == ["x1"]
    mu = reference("y ~ x1", F.Poisson(), frame).mu
    excess = np.sum((frame.y - mu) ** 2) / mu.sum()
    assert_allclose(fit.bic_table.df[fit.bic_table.n_selected == 8], 9 * excess * 200 / 190)
    assert f"design effect, from dispersion, is {excess:.3g}" in " ".join(fit.notes)


@pytest.mark.parametrize(
    ("count", "correlation", "p"), [(1, 0, 1), (1, 0, 50), (3, 0, 50), (4, 0.8, 50)]
)
def test_auto_gamma_solves_the_bonferroni_equation(count, correlation, p):
    rng, n = np.random.default_rng(0), 4000
    ys = designs.errors(rng, n, count, correlation)
    model = designs.shared_predictors(rng.normal(size=(n, p)), ys, [None] * count)
    weights = np.array([1 + (count - 1) * correlation] + [1 - correlation] * (count - 1))
    fit = model.fit()
    assert_allclose(p * weighted_chi2_tail(weights, fit.gamma * count), n**-0.5, rtol=0.15)
    assert_allclose(fit.omega, weights[0], rtol=0.03)
    log_p = np.log(max(p, 3))
    assert_allclose(model.fit(c="theory").gamma, 6 * fit.omega * (log_p + np.log(log_p)))


@pytest.mark.parametrize("df", [1, 2, 20])
@pytest.mark.parametrize("tail", [0.05, 1e-4, 1e-9])
def test_the_saddlepoint_puts_quantiles_within_two_percent(df, tail):
    above, below = (
        log_saddlepoint_tail(np.ones((1, df)), f * stats.chi2.isf(tail, df)) for f in (0.98, 1.02)
    )
    assert below < np.log(tail) < above


def test_the_empty_model_is_a_candidate_on_any_grid(frame):
    fit = pseudolik.glm("x3 ~ x4 + x5", frame).fit(lambdas=[1e-4], refine=False)
    assert fit.selected == []
    assert fit.bic_table.n_selected.tolist() == [0, 2]
    assert fit.penalized_params.iloc[1:].eq(0).all()


def test_refinement_finds_what_a_collinear_path_misses():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 12))
    x[:, 3] = x[:, :3].sum(axis=1) + 0.5 * rng.normal(size=200)  # a proxy, which the lasso keeps
    model = pseudolik.glm(
        "y ~ .", designs.table(x, y=x[:, :3].sum(axis=1) + 0.3 * rng.normal(size=200))
    )
    plain, refined = model.fit("lasso", refine=False), model.fit("lasso")
    assert refined.selected == ["x1", "x2", "x3"] != plain.selected
    moves = refined.bic_table.pseu_bic[refined.bic_table.step != "path"]
    assert np.all(np.diff([plain.pseu_bic, *moves]) < 0)


def test_the_default_grid_reaches_effects_far_below_the_strongest(frame):
    frame["y"] = 1e5 * frame.x1 + frame.x2 + frame.x3
    fit = pseudolik.glm("y ~ x1 + x2 + x4 + x5", frame).fit(refine=False)
    assert fit.selected == ["x1", "x2"]
    assert fit.path.n_selected[-1] == 4


@pytest.mark.parametrize("seed", range(3))
def test_ending_the_path_early_selects_what_the_whole_path_does(seed):
    model = PseudoLikelihoodModel(
        pseudolik.simulate.continuous(300, 200, q=10, seed=seed).experiments
    )
    early, whole = model.fit(), model.fit(lambda_min_ratio=1e-3)
    assert "past its minimum" in early.path.stop_reason
    assert len(early.path.lambdas) < len(whole.path.lambdas)
    assert early.selected == whole.selected


def test_a_best_model_at_a_limit_is_warned_of(model):
    with pytest.warns(PseudolikWarning, match="limit set by max_selected"):
        assert len(model.fit(max_selected=2).selected) == 2
    with pytest.warns(PseudolikWarning, match="end of the path"):
        model.fit(lambda_min_ratio=0.9, refine=False)


def test_one_predictor_with_a_numeric_c_is_warned_of(frame):
    with pytest.warns(PseudolikWarning, match="nothing is penalised"):
        pseudolik.glm("score ~ x3", frame).fit(c=1)


def test_an_exact_fit_is_finite_and_warned_of(frame):
    frame["y"] = 1 + frame.x1 - frame.x2
    with pytest.warns(PseudolikWarning, match="reproduce the response exactly"):
        fit = pseudolik.glm("y ~ x1 + x2 + x3 + x4", frame).fit()
    assert_allclose(fit.params, [1, 1, -1])


@pytest.mark.parametrize(
    "link", [F.links.Logit(), F.links.Probit(), F.links.CLogLog(), F.links.Cauchy()]
)
def test_a_perfect_predictor_is_selected_with_jeffreys_estimates(frame, link):
    frame["y"] = (frame.x3 > 0.2).astype(int)
    with pytest.warns(PerfectSeparationWarning, match="Experiment 'y': separation"):
        fit = pseudolik.glm("y ~ x1 + x2 + x3 + x4", frame, F.Binomial(link)).fit()
    assert fit.selected == ["x3"]
    assert "Firth" in str(fit.summary())
    x = sm.add_constant(frame.x3).to_numpy()

    def posterior(theta):
        with quiet():
            mu = np.clip(link.inverse(x @ theta), 1e-15, 1 - 1e-15)
            weights = link.inverse_deriv(x @ theta) ** 2 / (mu * (1 - mu))
        return (
            stats.bernoulli.logpmf(frame.y, mu).sum() + np.linalg.slogdet(x.T * weights @ x)[1] / 2
        )

    best = fit.params.to_numpy()
    for step in np.vstack([np.eye(2), -np.eye(2)]):
        assert posterior(best) > posterior(best * (1 + 1e-3 * step))


@pytest.mark.parametrize(
    ("family", "expected"),
    [("binomial", [0.0, np.log(0.5 / 20.5)]), ("poisson", [np.log(10.5 / 20), np.log(0.5 / 10.5)])],
)
def test_firth_adds_a_half_to_each_cell_of_a_table(family, expected):
    frame = pd.DataFrame({"g": np.repeat(["a", "b"], 20), "y": [0, 1] * 10 + [0] * 20})
    with pytest.warns(PerfectSeparationWarning):
        fit = pseudolik.glm("y ~ g", frame, family).fit_subset("g")
    assert_allclose(fit.params, expected, atol=1e-7)
    assert fit.bse.iloc[1] > np.sqrt(1 / 0.5)


def test_without_small_sample_a_separated_model_is_ruled_out(frame):
    frame["y"] = frame.x3 > 0.2
    fit = pseudolik.glm("y ~ x1 + x3", frame, "binomial").fit(small_sample=False)
    assert fit.selected == []
    ruled = fit.bic_table[fit.bic_table.n_selected > 0]
    assert np.isinf(ruled.pseu_bic).all()
    assert ruled.note.eq("separated: y; ruled out").all()
