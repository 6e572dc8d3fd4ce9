"""A family written as "Adding a family" in docs/development.md says works in every kind of fit."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import pseudolik
from pseudolik.columns.operators import Curvature
from pseudolik.inputs.data.dtypes import as_numbers, check_finite, refuse
from pseudolik.likelihoods.family import Family, Observed, Words
from pseudolik.likelihoods.likelihood import Likelihood
from pseudolik.likelihoods.registry import OWN_FAMILIES
from tests.archives import archive_of, load
from tests.helpers import refused

SHAPE = 3.0
FORMULA = "wait ~ x0 + x1"


class Erlang(Family):
    """Gamma waiting times with a known shape, and the log link."""

    name = "Erlang"
    link_name = "Log"
    mean_range = (0.0, np.inf)
    takes_exposure = True
    words = Words(ratio="time ratio")

    def __init__(self, shape=1.0):
        self.shape = shape

    def read(self, columns, names, rows):
        y = as_numbers(columns[0], names[0])
        check_finite(y, names[0], rows)
        refuse(y <= 0, y, "the response", rows, "a waiting time must be positive")
        return Observed(y)

    def mean(self, eta):
        return np.exp(eta)

    def slope(self, eta):
        return np.exp(eta)


class ErlangLikelihood(Likelihood, of=Erlang):
    """With r = y / mean, a row's log-likelihood is shape (1 + log r - r) above a perfect fit's."""

    def evaluate(self, eta):
        score = self.family.shape * self.prior * (self.y * np.exp(-eta) - 1)
        return np.sum(self.deviance_residuals(eta) ** 2), score

    def curvature(self, eta, observed=False):
        expected = self.family.shape * self.prior
        return Curvature(expected * self.y * np.exp(-eta) if observed else expected)

    def pearson(self, eta):
        return np.sqrt(self.family.shape * self.prior) * (self.y * np.exp(-eta) - 1)

    def deviance_residuals(self, eta):
        log_ratio = np.log(self.y) - eta
        deviances = 2 * self.family.shape * self.prior * (np.expm1(log_ratio) - log_ratio)
        return np.sign(log_ratio) * np.sqrt(deviances)


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(OWN_FAMILIES, "erlang", Erlang)


def simulate(n=400, seed=0):
    """Only x0 and x1 act, on a waiting time and on a binary response."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 5))).add_prefix("x")
    eta = 0.5 * frame.x0 - 0.4 * frame.x1
    return frame.assign(
        wait=rng.gamma(SHAPE, np.exp(1 + eta) / SHAPE),
        ill=1 * (eta + rng.logistic(size=n) > 0),
    )


def fit(frame, cov_type="HC0", **options):
    model = pseudolik.glm(FORMULA, frame, Erlang(SHAPE), **options)
    return model.fit_subset(["x0", "x1"], cov_type=cov_type)


def gamma_glm(frame, **options):
    return smf.glm(FORMULA, frame, family=sm.families.Gamma(sm.families.links.Log()), **options)


def reference(frame, **options):
    return gamma_glm(frame, **options).fit(cov_type="HC0", tol=1e-13)


def assert_same_fit(results, expected):
    assert_allclose(results.params, expected.params, rtol=1e-6)
    assert_allclose(results.bse, expected.bse, rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"criterion": "adaptive"}])
@pytest.mark.parametrize("family", ["erlang", Erlang(SHAPE)])
def test_selection_beside_a_binomial_experiment(family, options):
    frame = simulate()
    results = pseudolik.glm(["wait ~ .", "ill ~ ."], frame, [family, "binomial"]).fit(**options)
    assert results.selected == ["x0", "x1"]
    assert_allclose(results.params.filter(like="wait."), reference(frame).params, rtol=1e-6)


@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "HC2", "HC3"])
def test_sandwiches_follow_their_formulas(cov_type):
    frame = simulate(80)
    expected = reference(frame)
    X, ratio = expected.model.exog, (frame.wait / expected.mu).to_numpy()
    n, d = X.shape
    # HC2 alone takes the expected information.
    W = np.ones(n) if cov_type == "HC2" else ratio
    bread = np.linalg.inv(X.T * W @ X)
    leverage = W * np.sum(X @ bread * X, axis=1)
    factor = {"HC0": 1, "HC1": n / (n - d), "HC2": 1 / (1 - leverage), "HC3": (1 - leverage) ** -2}
    covariance = bread @ (X.T * factor[cov_type] * (ratio - 1) ** 2 @ X) @ bread
    assert_allclose(fit(frame, cov_type).cov_params(), covariance, rtol=1e-5)


@pytest.mark.parametrize("option", ["var_weights", "offset", "exposure"])
def test_weights_and_offsets_equal_statsmodels(option):
    frame = simulate().assign(w=np.linspace(0.5, 2, 400))
    assert_same_fit(fit(frame, **{option: "w"}), reference(frame, **{option: frame.w}))


def test_frequencies_equal_repeated_rows():
    frame = simulate().assign(w=[1, 2, 3, 1] * 100)
    repeated = frame.loc[frame.index.repeat(frame.w)].reset_index()
    assert_same_fit(fit(frame, freq_weights="w"), reference(repeated))


def test_sampling_weights_give_the_survey_sandwich():
    frame = simulate().assign(w=np.linspace(50, 200, 400))
    expected = reference(frame, var_weights=frame.w)
    X, w = expected.model.exog, frame.w.to_numpy()
    influence = np.linalg.solve(X.T * w @ X, X.T * w * expected.resid_working.to_numpy())
    results = fit(frame, sampling_weights="w")
    assert_allclose(results.params, expected.params, rtol=1e-6)
    assert_allclose(results.cov_params(), 400 / 399 * influence @ influence.T, rtol=1e-5)


def test_subjects_give_the_cluster_sandwich():
    frame = simulate().assign(person=np.arange(400) // 4)
    clusters = {"groups": frame.person, "use_correction": False}
    expected = gamma_glm(frame).fit(cov_type="cluster", cov_kwds=clusters, tol=1e-13)
    assert_same_fit(fit(frame, subject="person"), expected)


@pytest.fixture
def sites():
    sizes = [250, 250, 250, 15, 4]
    return simulate(sum(sizes)).drop(columns="ill").assign(site=np.repeat(list("abcde"), sizes))


def test_large_sites_pool_by_inverse_variance(sites):
    large = sites[sites.site <= "c"]
    fits = [reference(rows) for _, rows in large.groupby("site")]
    precision = np.array([each.bse**-2 for each in fits])
    mean = np.average([each.params for each in fits], axis=0, weights=precision)
    assert_allclose(fit(large, by="site").pooled(method="fixed").coef, mean, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*rest on few subjects")
def test_small_and_new_sites_borrow_the_pooled_slopes(sites):
    with pytest.warns(pseudolik.PseudolikWarning, match="too few rows"):
        results = pseudolik.glm("wait ~ .", sites, Erlang(SHAPE), by="site").fit()
    slopes = results.pooled().coef[["x0", "x1"]]
    assert_allclose(slopes, [0.5, -0.4], atol=0.06)
    for site in ("e", "new"):
        rows = pd.DataFrame({"x0": [0, 1, 0], "x1": [0, 0, 1], "site": site})
        eta = np.log(results.predict(rows, "own", estimates="pooled")).to_numpy()
        assert_allclose(eta[1:] - eta[0], slopes)
        assert eta[0] == pytest.approx(1, abs=0.2)


@pytest.mark.filterwarnings("ignore:.*too few rows")
def test_the_true_model_is_calibrated_at_held_out_sites(sites):
    validation = pseudolik.glm(FORMULA, sites, Erlang(SHAPE), by="site").validate_sites()
    estimates = validation.pooled().loc["wait"].estimate
    assert_allclose(estimates[["calibration_slope", "calibration_level"]], [1, 0], atol=0.1)


def test_imputations_follow_rubins_rules():
    frame, rng = simulate(), np.random.default_rng(1)
    gaps = frame.index < 40
    completed = [frame.assign(x1=frame.x1.mask(gaps, rng.normal(size=400))) for _ in range(3)]
    results = pseudolik.fit_imputed([pseudolik.glm(FORMULA, d, Erlang(SHAPE)) for d in completed])
    fits = [reference(each) for each in completed]
    estimates = pd.DataFrame([each.params for each in fits])
    within = np.mean([each.bse**2 for each in fits], axis=0)
    assert_allclose(results.params, estimates.mean(), rtol=1e-6)
    assert_allclose(results.bse**2, within + (1 + 1 / 3) * estimates.var(), rtol=1e-5)


def test_resampling_finds_the_real_predictors():
    frame = simulate()
    model = pseudolik.glm("wait ~ . - ill", frame, Erlang(SHAPE))
    cv = model.cross_validate(folds=3, seed=0)
    assert {"x0", "x1"} <= set(cv.results().selected)
    assert_allclose(np.ravel(cv.predict(frame)), reference(frame).mu, rtol=0.2)
    table = model.split_inference(n_splits=2, seed=0).table
    assert sorted(table.index[table.pvalue < 0.05]) == ["x0", "x1"]


def test_predictions_and_scores_equal_statsmodels():
    frame, new = simulate(), simulate(50, seed=1)
    results, expected = fit(frame), reference(frame)
    mean = expected.predict(new)
    assert_allclose(results.predict(new, "wait"), mean, rtol=1e-6)
    intervals = results.get_prediction(new, "wait").summary_frame()
    assert_allclose(intervals, expected.get_prediction(new).summary_frame(), rtol=1e-6)
    deviance = SHAPE * expected.family.deviance(new.wait, mean)
    assert_allclose(results.score(new).deviance, deviance / 50, rtol=1e-6)


def test_reports_name_the_family():
    results = pseudolik.glm("wait ~ . - ill", simulate(), Erlang(SHAPE)).fit()
    for report in (results.summary(), results.coef_table()):
        assert {"Erlang", "Log"} <= set(str(report).split())
    slope = results.summary_frame(exponentiate=True).loc["wait.x0"]
    assert slope.ratio_type == "time ratio"
    assert slope.ratio == pytest.approx(np.exp(slope.coef))


def test_plots_draw_the_fit():
    results = pseudolik.glm("wait ~ . - ill", simulate(), Erlang(SHAPE)).fit()
    for plot in ("coef", "fit", "path", "bic", "evidence"):
        figure = getattr(results, f"plot_{plot}")()
        assert figure.axes[0].has_data(), plot
        plt.close(figure)


@pytest.mark.parametrize("remove_data", [False, True])
def test_a_saved_fit_keeps_the_shape(tmp_path, remove_data):
    results, new = fit(simulate()), simulate(50, seed=1)
    results.save(tmp_path / "fit.pseudolik", remove_data=remove_data)
    again = pseudolik.load(tmp_path / "fit.pseudolik")
    assert str(again.summary()) == str(results.summary())
    # The deviance is proportional to the shape, so the default shape would change it.
    pd.testing.assert_frame_equal(again.score(new), results.score(new))


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (-1.0, "the response is -1 in row 17, but a waiting time must be positive"),
        (np.inf, "is inf in row 17"),
        ("soon", "values such as 'soon'"),
    ],
)
def test_a_bad_response_is_named(value, message):
    frame = simulate().iloc[10:]
    waits = [value if row == 17 else wait for row, wait in frame.wait.items()]
    with pytest.raises(pseudolik.InputError, match=f"Experiment 'wait': .*{message}"):
        fit(frame.assign(wait=waits))


def test_statsmodels_results_are_refused_by_name():
    with pytest.raises(pseudolik.InputError, match="no model for the Erlang family"):
        fit(simulate())["wait"]


class Counts(Erlang):
    name = "Counts"

    def read(self, columns, names, rows):
        return Observed(as_numbers(columns[0], names[0]))


class CountsLikelihood(Likelihood, of=Counts):
    """Poisson's, with nothing said of separation."""

    def evaluate(self, eta):
        return np.sum(self.deviance_residuals(eta) ** 2), self.prior * (self.y - np.exp(eta))

    def curvature(self, eta, observed=False):
        return Curvature(self.prior * np.exp(eta))

    def pearson(self, eta):
        return (self.y - np.exp(eta)) * np.sqrt(self.prior / np.exp(eta))

    def deviance_residuals(self, eta):
        return sm.families.Poisson().resid_dev(self.y, np.exp(eta), self.prior)


def test_estimates_that_run_to_infinity_are_warned_of_by_default():
    frame = simulate().assign(rare=lambda d: d.index < 9, n=lambda d: d.wait.round() * ~d.rare)
    with pytest.warns(pseudolik.PseudolikWarning, match="separation.*Do not use"):
        pseudolik.glm("n ~ rare", frame, Counts()).fit_subset("rare")


@pytest.mark.parametrize("parent", [Erlang, pseudolik.families.Huber])
def test_a_subclass_is_not_saved_as_its_parent(parent):
    results = pseudolik.glm(FORMULA, simulate(), type("Changed", (parent,), {})()).fit_subset("x0")
    with refused("Changed", "pickle"):
        archive_of(results)


def test_a_file_names_a_family_that_is_not_registered(monkeypatch):
    archive = archive_of(pseudolik.glm(FORMULA, simulate(), Erlang(np.int64(3))).fit_subset("x0"))
    assert load(archive)._record.experiments[0].family.shape == 3
    monkeypatch.delitem(OWN_FAMILIES, "erlang")
    with refused("'erlang'", "lacks"):
        load(archive)
