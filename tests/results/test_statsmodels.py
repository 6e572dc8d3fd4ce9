"""Every public attribute agrees with statsmodels on the same model, or refuses with the reason."""

import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import pseudolik
from pseudolik import InputError, PseudoLikelihoodResults, PseudolikWarning
from tests.helpers import F, L, outcomes, people, quiet, reference, refused
from tests.results.statsmodels_attributes import DESCRIPTIVE, contrast

FRAME = people(600).assign(id=np.arange(600) // 4)
NEW, RIGHT = people(9, seed=4), "f + x1 + x3"
KINDS = {"score": F.Gaussian(), "passed": F.Binomial(), "visits": F.Poisson()}


def plotted(figure):
    from matplotlib import pyplot

    pyplot.close(figure)
    return figure.axes[0].lines[0].get_xydata()


def shown(summary):
    """Return the coefficients' table of a summary."""
    table = summary.tables[1]
    return (
        table.to_numpy()
        if isinstance(table, pd.DataFrame)
        else [list(map(float, row[1:])) for row in table.data[1:]]
    )


# How to get numbers from each method. `p` is the prefix of the parameters' names.
CALLS = {
    "conf_int": lambda r, p: r.conf_int(0.1),
    "cov_params": lambda r, p: r.cov_params(),
    "t_test": lambda r, p: contrast(r.t_test(f"{p}x3 = 0.1")),
    "wald_test": lambda r, p: contrast(r.wald_test(f"{p}x3 = 0, {p}x1 = 0.5", scalar=True)),
    "f_test": lambda r, p: contrast(r.f_test(f"{p}x3 = 0, {p}x1 = 0.5")),
    "wald_test_terms": lambda r, p: r.wald_test_terms(combine_terms=["x1"], scalar=True).table,
    "t_test_pairwise": lambda r, p: r.t_test_pairwise(f"{p}f").result_frame.astype(float),
    "predict": lambda r, p: np.ravel(r.predict(exog=NEW)),
    "get_prediction": lambda r, p: r.get_prediction(NEW).summary_frame(),
    "get_distribution": lambda r, p: r.get_distribution().var(),
    "get_hat_matrix_diag": lambda r, p: r.get_hat_matrix_diag(),
    "get_influence": lambda r, p: r.get_influence().cooks_distance[0],
    "get_margeff": lambda r, p: r.get_margeff().summary_frame(),
    "info_criteria": lambda r, p: [r.info_criteria(kind) for kind in ("aic", "bic")],
    "llf_scaled": lambda r, p: r.llf_scaled(2.0),
    "pseudo_rsquared": lambda r, p: r.pseudo_rsquared(),
    "score_test": lambda r, p: tuple(r.score_test(FRAME[["x4"]].to_numpy()))[:2],
    "plot_added_variable": lambda r, p: plotted(r.plot_added_variable("x1")),
    "plot_ceres_residuals": lambda r, p: plotted(r.plot_ceres_residuals("x1")),
    "plot_partial_residuals": lambda r, p: plotted(r.plot_partial_residuals("x1")),
    "summary": lambda r, p: shown(r.summary()),
    "summary2": lambda r, p: shown(r.summary2()),
}
# What the whole results have of their own, or define for several experiments.
OURS = {
    "aliased",
    "design_effect",
    "df_effective",
    "gamma",
    "lambda_",
    "nobs",
    "notes",
    "omega",
    "pseu_bic",
    "selected",
    "summary",
}


@pytest.mark.parametrize("repeated", [False, True])
@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("name", KINDS)
def test_every_public_attribute(name, whole, repeated):
    pytest.importorskip("matplotlib")
    model = pseudolik.glm(
        f"{name} ~ {RIGHT}", FRAME, KINDS[name], subject="id" if repeated else None
    )
    fit = model.fit_subset(model.predictor_names)
    options = {"cov_type": "HC0", "scale": fit.scale[name] if name == "score" else None}
    if repeated:
        options |= {
            "cov_type": "cluster",
            "cov_kwds": {"groups": FRAME.id, "use_correction": False},
        }
    expected = reference(f"{name} ~ {RIGHT}", KINDS[name], FRAME, fit=options)
    ours, prefix = (fit, f"{name}.") if whole else (fit[name], "")
    names = {attribute for attribute in dir(ours) if not attribute.startswith("_")} - DESCRIPTIVE
    if whole:
        names -= OURS | {"n_subjects"} | (set(vars(PseudoLikelihoodResults)) - set(dir(expected)))
    refusals = set()
    for attribute in sorted(names):
        call = CALLS.get(attribute, lambda r, _, a=attribute: getattr(r, a))
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.filterwarnings("ignore", module="matplotlib")
            try:
                value = call(ours, prefix)
            except InputError:
                refusals.add(attribute)
                continue
        with quiet():
            wanted = (
                expected.df_resid
                if attribute == "df_resid_inference" and not repeated
                else call(expected, "")
            )
        assert_allclose(
            np.ravel(value).astype(float),
            np.ravel(wanted).astype(float),
            rtol=1e-6,
            atol=1e-9,
            err_msg=attribute,
        )
    assert refusals == ({"score_test", "get_influence"} if repeated and not whole else set())
    assert len(names) > (15 if whole else 50)


def test_terms_across_experiments(frame):
    frame["x10"] = frame.x4
    fit = pseudolik.glm([f"{y} ~ x1 + x10 + f" for y in ("score", "x5")], frame).fit_subset(
        ["x1", "x10", "f"]
    )
    table = fit.wald_test_terms(skip_single=True, combine_terms=["x1"]).table
    assert table.df_constraint.to_dict() == {"score.f": 2, "x5.f": 2, "x1": 2}
    assert_allclose(table.statistic["x1"], fit.wald_test("score.x1, x5.x1").statistic)
    with refused("Choose from 'score.f', 'x5.f'"):
        fit.t_test_pairwise("f")


def test_an_exposure_counts_once(frame):
    frame["t"] = 10.0 + frame.index % 2
    ours = pseudolik.glm("visits ~ x1", frame, "poisson", exposure="t").fit()["visits"]
    expected = reference("visits ~ x1", F.Poisson(), frame, exposure=frame.t)
    new = frame.head(4)
    counts = expected.predict(new, exposure=new.t.to_numpy())
    for found in (
        ours.predict(new),
        ours.predict(new, offset=np.log(new.t)),
        ours.predict(new, True, new.t),
        ours.get_prediction(new, exposure=new.t).predicted,
    ):
        assert_allclose(found, counts)
    assert_allclose(ours.predict(new, exposure=1), expected.predict(new))


def test_marginal_effects_of_a_variable_in_several_terms(frame):
    formula = "passed ~ x1 + I(x1**2) + x2"
    fit = pseudolik.glm(formula, frame, "binomial").fit_subset(["x1", "I(x1**2)", "x2"])
    with pytest.warns(PseudolikWarning, match=r"'x1', 'I\(x1 \*\* 2\)' are NaN"):
        table = fit["passed"].get_margeff().summary_frame()
    assert table.iloc[:2].isna().all(axis=None)
    slope = (
        fit.predict(frame.assign(x2=frame.x2 + 1e-6)) - fit.predict(frame)
    ).passed.mean() / 1e-6
    assert_allclose(table["dy/dx"]["x2"], slope, rtol=1e-5)


def test_what_statsmodels_cannot_do_is_refused(frame):
    weighted = pseudolik.glm(
        "passed ~ x1", frame, "binomial", sampling_weights=np.exp(frame.x5 / 3)
    ).fit(cov_type="HC2")["passed"]
    for call, words in [
        (weighted.get_margeff, "sampling weights"),
        (lambda: weighted.score_test(frame[["x2"]]), "sampling weights"),
        (weighted.get_prediction, "HC2"),
        (weighted.remove_data, "whole results"),
    ]:
        with refused(words):
            call()


def test_a_replaced_variance_is_fitted_or_refused(frame):
    family, frame["y"] = F.Gaussian(), np.random.default_rng(0).gamma(2, 4 + frame.x1)
    family.variance = F.varfuncs.mu_squared
    fit, expected = (
        pseudolik.glm("y ~ x1", frame, family).fit_subset("x1"),
        reference("y ~ x1", family, frame),
    )
    assert_allclose([*fit.params, fit.scale["y"]], [*expected.params, expected.scale], rtol=1e-6)
    family.variance = lambda mu: 1 + mu**2
    with refused("'y'", "variance", "was replaced"):
        pseudolik.glm("y ~ x1", frame, family)


@pytest.mark.parametrize(
    ("name", "family"),
    [("y", "gamma"), ("passed", F.Binomial(L.Log())), ("y", F.InverseGaussian())],
)
def test_a_mean_outside_its_range_is_warned_of(frame, name, family):
    frame = frame.assign(x=np.tanh(frame.x1), y=np.exp(0.1 * frame.score))
    with quiet():
        fit = pseudolik.glm(f"{name} ~ x", frame, family).fit_subset("x")
    new = pd.DataFrame({"x": [0.0, 50.0]})
    for call in (fit.predict, fit.get_prediction, fit[name].predict):
        with pytest.warns(PseudolikWarning, match="1 predicted mean outside"):
            call(new)


def test_no_message_is_repeated_for_each_site(frame):
    frame = frame.assign(
        site=frame.index // 50, urban=frame.index // 150, code=(frame.index % 3).astype(str)
    )
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        fit = pseudolik.glm(
            "visits ~ x1 + urban + code", frame, "negative_binomial", by="site"
        ).fit()
    assert [one.category for one in told] == [PseudolikWarning]
    assert (
        "Experiments '0', '1', '2', '3', '4', '5': these columns are constant here, and count as "
        "not measured: 'urban'." in fit.notes
    )


@pytest.mark.parametrize("family", ["trinomial", "nbinomial", "zipoisson", "quasi", "betabinomial"])
def test_a_suggestion_is_never_another_model(frame, family):
    with refused("Choose from"):
        pseudolik.glm("visits ~ x1", frame, family)


def test_averages_that_statsmodels_would_weigh_wrongly_are_refused():
    frame = outcomes().assign(no=lambda d: d.claims + 1)
    weighted = pseudolik.glm("passed ~ x1", frame, "binomial", sampling_weights="w").fit()
    grouped = pseudolik.glm("cbind(visits, no) ~ x1", frame, "binomial").fit_subset("x1")
    for view in (weighted["passed"], grouped[next(iter(grouped))]):
        with refused("results.margins()"):
            view.get_prediction(which="mean", average=True)
        with refused("results.effects()"):
            view.get_margeff()
        assert not hasattr(view.model, "formula")


def test_a_dummy_is_switched_only_if_it_is_its_factors_only_one():
    frame = outcomes().assign(flag=lambda d: d.x2 > 0)
    fit = pseudolik.glm("passed ~ f + flag", frame, "binomial").fit_subset(["f", "flag"])
    with pytest.warns(pseudolik.PseudolikWarning, match=r"results\.effects"):
        effects = fit["passed"].get_margeff(dummy=True)
    assert np.isnan(effects.margeff[:2]).all()
    wanted = fit.effects("flag").table
    assert_allclose(
        [effects.margeff[2:], effects.margeff_se[2:]], [wanted.estimate, wanted.std_err]
    )


@pytest.mark.parametrize(
    ("right", "rebuilds"),
    [("x1 * f + `x 2` + np.log(w)", True), ("0 + f + bs(x1, df=4)", True), ("poly(x1, 2)", False)],
)
def test_the_views_formula_and_frame_give_its_design_or_are_absent(right, rebuilds):
    frame = outcomes().rename(columns={"x2": "x 2"})
    frame.loc[::7, "passed"] = np.nan
    frame.loc[::7, "x1"] = np.nan
    with quiet():
        model = pseudolik.glm(f"passed ~ {right}", frame, "binomial")
        view = model.fit_subset(model.predictor_names)["passed"].model
    assert hasattr(view, "formula") == rebuilds
    if rebuilds:
        endog, exog = patsy.dmatrices(view.formula, view.data.frame)
        assert_allclose(exog, view.exog)
        assert_allclose(endog.ravel(), view.endog)
        assert view.data.frame.f.dtype == "category" and frame.f.dtype != "category"


def test_an_average_over_new_rows_is_the_margin(fit, frame):
    average = fit["passed"].get_prediction(frame.head(40), which="mean", average=True)
    wanted = fit.margins(data=frame.head(40), experiment="passed").table
    assert_allclose(np.ravel([average.predicted, average.se]), [*wanted.estimate, *wanted.std_err])
    assert hasattr(fit["passed"].model, "formula")
