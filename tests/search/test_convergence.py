"""Hard problems reach the maximum, and estimates that do not are never shown as if they had."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, special
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import pseudolik
from pseudolik import PseudoLikelihoodModel
from pseudolik.families import Cox, NegativeBinomial, Ordinal
from pseudolik.likelihoods.glm import GLMLikelihood
from pseudolik.search.solver import firth
from pseudolik.search.solver.working import WorkingSet
from tests import designs
from tests.helpers import DATA, F, L, quiet, refused
from tests.search.hard_problems import GLMS, KINDS, OTHERS, formula, hard_problem

SEEDS = [range(2), pytest.param(range(2, 8), marks=pytest.mark.slow)]
NOT_CONCAVE = ["cauchit", "gaussian", "inverse gaussian"]


def full_fit(family, frame):
    model = pseudolik.glm(formula(family), frame, (GLMS | OTHERS)[family])
    return model.fit_subset(model.predictor_names)


@pytest.mark.parametrize("seeds", SEEDS)
@pytest.mark.parametrize("family", GLMS)
def test_hard_glms_reach_the_likelihood_of_statsmodels(family, seeds):
    compared = 0
    for kind in KINDS:
        # With several maxima, an outlier leaves it to chance which one a method finds.
        for seed in () if family in NOT_CONCAVE and kind == "outlier" else seeds:
            frame = hard_problem(family, kind, seed)
            with quiet():
                (ours,) = full_fit(family, frame)._record.experiments
                try:
                    theirs = smf.glm(formula(family), frame, family=GLMS[family]).fit()
                except ValueError:  # its weights overflowed
                    theirs = None
            assert ours.converged, (kind, seed)
            # Cauchy's tail nears a supremum so slowly that no two methods end alike.
            if (
                theirs is not None
                and theirs.converged
                and not (ours.separated and family == "cauchit")
            ):
                assert ours.deviance <= theirs.deviance * (1 + 1e-7) + 1e-6, (kind, seed)
                compared += 1
    assert compared >= 2 * len(seeds)


@pytest.mark.parametrize("seeds", SEEDS)
@pytest.mark.parametrize("family", OTHERS)
def test_other_hard_problems_reach_the_likelihood_of_r(family, seeds):
    frozen = pd.read_csv(DATA / "hard_problems.csv").query("family == @family and seed in @seeds")
    assert len(frozen) >= 3 * len(seeds)
    for row in frozen.itertuples():
        frame = hard_problem(family, row.kind, row.seed)
        assert_allclose(frame.y @ frame.b, row.total, rtol=1e-9)
        with quiet():
            fit = full_fit(family, frame)
        assert fit._record.experiments[0].converged, row
        assert fit.llf >= row.llf - 1e-5, row


@pytest.mark.parametrize("seeds", SEEDS)
@pytest.mark.parametrize("family", [name for name in GLMS | OTHERS if name not in NOT_CONCAVE])
def test_the_paths_of_hard_problems_converge(family, seeds):
    for kind in KINDS:
        for seed in seeds:
            frame = hard_problem(family, kind, seed)
            with quiet():
                model = pseudolik.glm(formula(family), frame, (GLMS | OTHERS)[family])
                path = model.fit_path(["lasso", "scad"][seed % 2], n_lambda=15)
            assert path.converged.all(), (kind, seed)


def test_a_step_that_overshoots_one_level_comes_back():
    rng = np.random.default_rng(4)
    g = np.repeat([0, 1, 2], 50)
    y = rng.poisson(np.array([7, 0.06, 150])[g] * rng.exponential(size=150))
    frame = pd.DataFrame({"g": np.array(list("abc"))[g], "y": y})
    fit = pseudolik.glm("y ~ g", frame, "negative_binomial").fit()
    log_means = np.log(frame.groupby("g").y.mean())
    assert_allclose(fit.params, log_means - [0, log_means["a"], log_means["a"]], atol=1e-7)


@pytest.mark.parametrize("mean", [5e7, 1e12])
@pytest.mark.parametrize("family", [NegativeBinomial(), F.NegativeBinomial(alpha=0.3), "poisson"])
def test_huge_counts_converge_at_every_point(family, mean):
    rng = np.random.default_rng(0)
    frame = designs.table(rng.normal(size=(400, 4)))
    spread = 1 if family == "poisson" else rng.gamma(1 / 0.3, 0.3, 400)
    frame["y"] = rng.poisson(mean * spread * np.exp(0.5 * frame.x1))
    fit = pseudolik.glm("y ~ .", frame, family).fit()
    assert fit.path.converged.all() and "x1" in fit.selected
    assert abs(fit.params["y.x1"] - 0.5) < 3 * fit.bse["y.x1"]


def test_a_second_start_finds_a_higher_maximum(monkeypatch):
    family = "inverse gaussian"
    frame = hard_problem(family, "outlier", 19)
    oracle = smf.glm(formula(family), frame, family=GLMS[family])
    with quiet():
        several = full_fit(family, frame).params.to_numpy()
        monkeypatch.setattr(GLMLikelihood, "rival_starts", lambda self: iter(()))
        single = full_fit(family, frame).params.to_numpy()
    for params in (several, single):
        assert_allclose(oracle.score(params, scale=1), 0, atol=1e-4)
    assert oracle.loglike(several, scale=1) > oracle.loglike(single, scale=1) + 10


def test_a_subclass_keeps_its_own_deviance(frame):
    class Doubled(F.Poisson):
        def deviance(self, *args, **kwargs):
            return 2 * super().deviance(*args, **kwargs)

    fits = [pseudolik.glm("visits ~ x1", frame, f).fit_subset("x1") for f in (Doubled(), "poisson")]
    doubled, plain = (fit._record.experiments[0].deviance for fit in fits)
    assert_allclose(doubled, 2 * plain)
    with refused("alpha is 0", "Poisson"):
        pseudolik.glm("visits ~ x1", frame, F.NegativeBinomial(alpha=0))


@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("logit", F.Binomial()),
        ("logit", F.Binomial(L.CLogLog())),
        ("poisson", F.NegativeBinomial(alpha=0.5)),
        ("cox", Cox()),
        ("ordinal", Ordinal()),
        ("ordinal", Ordinal("probit")),
        ("multinomial", "multinomial"),
    ],
)
def test_the_gradient_of_jeffreys_prior_is_its_numerical_derivative(name, family):
    frame = hard_problem(name, "rare level", 0)
    if name == "cox":
        frame["y"] = frame.y // 4 + 1  # ties
    right = "Surv(y * (b > 1) / 2, y, event) ~ a + b + strata(g)" if name == "cox" else "y ~ a + b"
    model = pseudolik.glm(right, frame, family)
    likelihood = model._design.problem.experiments[0].response.likelihood
    rng = np.random.default_rng(0)
    eta, direction, *x = rng.normal(0, 0.5, (6, len(likelihood.offset)))
    x = np.array(x)

    def log_determinant(shift):
        return np.linalg.slogdet(likelihood.curvature(eta + shift * direction).gram(x))[1]

    whitened = np.linalg.solve(np.linalg.cholesky(likelihood.curvature(eta).gram(x)), x)
    expected = (log_determinant(1e-4) - log_determinant(-1e-4)) / 2e-4
    assert_allclose(likelihood.log_determinant_slope(eta, whitened) @ direction, expected, 1e-5)


def test_multinomial_firth_estimates_maximise_the_posterior(monkeypatch):
    rng = np.random.default_rng(10)
    x = rng.normal(size=(150, 10))
    y = np.argmax(x @ rng.normal(size=(10, 3)), axis=1)
    model = pseudolik.glm("y ~ .", designs.table(x, y=y), "multinomial")
    monkeypatch.setattr(firth, "_MAXITER", 100)
    with pytest.warns(pseudolik.PseudolikWarning, match="estimates are Firth's"):
        ours = model.fit_subset(model.predictor_names).params.to_numpy()
    x = np.column_stack([np.ones(150), x])

    def log_posterior(params):
        log_p = special.log_softmax(np.pad(x @ params.reshape(11, 2), [(0, 0), (1, 0)]), axis=1)
        p = np.exp(log_p[:, 1:])
        weights = np.einsum("ic,cd->icd", p, np.eye(2)) - np.einsum("ic,id->icd", p, p)
        information = np.einsum("ij,ik,icd->jckd", x, x, weights).reshape(22, 22)
        return log_p[np.arange(150), y].sum() + np.linalg.slogdet(information)[1] / 2

    assert np.abs(optimize.approx_fprime(ours, log_posterior, 1e-7)).max() < 1e-4
    assert log_posterior(ours) > max(log_posterior(0.9 * ours), log_posterior(1.1 * ours))


def test_a_point_that_rounding_keeps_from_converging_is_soon_given_up(model, monkeypatch):
    calls = []
    evaluate = WorkingSet.evaluate
    monkeypatch.setattr(WorkingSet, "evaluate", lambda *a: calls.append(0) or evaluate(*a))
    with pytest.warns(ConvergenceWarning, match="Raise maxiter or tol"):
        path = model.fit_path(tol=1e-20)
    assert "8 points in a row" in path.stop_reason
    assert len(calls) < 500  # which is maxiter, for just one of them


def test_estimates_that_did_not_converge_have_no_errors_or_tests(tmp_path):
    x = np.linspace(0, 1, 80)
    frame = pd.DataFrame({"x": x, "y": np.round(20 * np.maximum(x - 0.5, 0))})
    frame["z"] = x + np.random.default_rng(0).normal(size=80)
    model = PseudoLikelihoodModel(
        [("y ~ x", F.Poisson(L.Identity()), frame), ("z ~ x", None, frame)]
    )
    with pytest.warns(ConvergenceWarning, match="refit did not converge"):
        fitted = model.fit_subset(["x"])
    fitted.save(tmp_path / "fit")
    for fit in (fitted, pseudolik.load(tmp_path / "fit")):
        tidy = fit.summary_frame()[["std_err", "pvalue", "ci_lower"]]
        for table in (fit.bse, fit.pvalues, fit.conf_int(), tidy, fit.selective().pvalue):
            assert np.isnan(table.iloc[:2].to_numpy()).all()
            assert np.isfinite(table.iloc[2:].to_numpy()).all()
        assert fit["y"].bse.isna().all() and fit["z"].bse.notna().all()
        assert "y (did not converge" in str(fit.summary()) and "nan" not in str(fit.summary())
        assert ["Converged", "no", "yes"] in map(str.split, str(fit.coef_table()).splitlines())
        assert fit.predictor_tests().pvalue.isna().all()
        assert fit.get_prediction(frame[-3:], experiment="y").conf_int().isna().all(axis=None)
        for test in (fit.t_test, fit.wald_test):
            assert test("z.x = 0").pvalue < 1
            with pytest.warns(ConvergenceWarning, match="'y' did not converge"):
                test("y.x = z.x")
    with quiet():
        empty = model.fit_subset([])
    with pytest.warns(ConvergenceWarning, match="'y' did not converge"):
        fitted.compare_lr_test(empty)
    assert fitted.plot_coef().axes


def test_counts_that_a_pilot_fits_exactly_do_not_take_all_the_weight():
    frame = designs.skewed_counts(np.random.default_rng(1), n=21, count=12)
    model = pseudolik.glm([f"y{k} ~ ." for k in range(12)], frame, "poisson")
    cv = model.cross_validate(4, seed=0, penalty="lasso")  # any warning fails the test
    assert cv.table.deviance.min() < 0.8 * cv.table.deviance.iloc[0] < 1000
