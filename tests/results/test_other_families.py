"""For families that are no GLM, each public attribute agrees with statsmodels or refuses."""

import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.miscmodels.ordinal_model import OrderedModel

from pseudolik import InputError, PseudolikWarning
from tests.helpers import OWN, outcomes, own_model, quiet, refused
from tests.results.statsmodels_attributes import DESCRIPTIVE, contrast

FRAME, NEW = outcomes(360), outcomes(9, seed=4)
RIGHT = "f + x1 + x3"
DESCRIPTIVE = DESCRIPTIVE | {"cov", "covariance_type", "fit_options", "groups", "hasconst"}
DESCRIPTIVE |= {"mle_retvals", "mle_settings", "set_null_options", "get_nlfun", "converged"}
# Of statsmodels' Cox results, which tests/inference/test_risks.py checks against the fit's own.
CORRECTED = {"baseline_cumulative_hazard", "baseline_cumulative_hazard_function"}
CORRECTED |= {"martingale_residuals", "score_residuals", "get_distribution"}
REFUSED = {
    "grade": {"bootstrap"},
    "claims": {"score_test", "get_influence"},
    "kind": {"get_prediction", "get_distribution", "get_influence", "score_test", "margeff"}
    | {"t_test_pairwise"},
}
REFUSED_IF_REPEATED = {
    "grade": {"covjac", "covjhj", "bsejac", "bsejhj"},
    "kind": {"im_ratio"},
    "claims": {"im_ratio", "get_diagnostic"},
}


def exog(name, frame):
    x = patsy.dmatrix(RIGHT, frame.assign(f=pd.Categorical(frame.f, list("abc"))))
    x = pd.DataFrame(np.asarray(x), columns=x.design_info.column_names)
    return x.drop(columns="Intercept") if name in ("time", "grade") else x


def by_statsmodels(name, offset, cov):
    """Fit it independently. Its covariance is replaced by `cov`, which other tests check."""
    x, newton = exog(name, FRAME), {"method": "newton", "disp": 0, "maxiter": 200, "tol": 1e-12}
    with quiet():
        if name == "wild":
            y = FRAME.wild - (0 if offset is None else offset)
            fit = sm.RLM(y, x).fit(tol=1e-13, conv="coefs", maxiter=500)
        elif name == "time":
            fit = sm.PHReg(FRAME.time, x, FRAME.died, offset=offset, ties="efron").fit()
        elif name == "grade":
            # Its derivatives are numerical, so its steps never fall under 1e-12.
            fit = OrderedModel(FRAME.grade, x, offset, "logit").fit(**newton | {"tol": 1e-8})
        elif name == "kind":
            fit = sm.MNLogit(FRAME.kind.astype("category"), x).fit(**newton)
        else:
            model = sm.NegativeBinomial(FRAME.claims, x, offset=offset)
            fit = model.fit(model.fit(disp=0).params, **newton)
    bare = getattr(fit, "_results", fit)
    bare.cov_params_default = cov
    if name != "wild":
        bare.normalized_cov_params = cov
    bare._cache = {"bcov_scaled": cov} if name == "wild" else {}
    return fit


def calls(name, offset):
    """Return how to get numbers from each method; `mine` says that it is the view."""
    shift = {} if offset is None else {"offset": NEW.o.to_numpy()}
    which = {"which": "prob"} if name == "grade" else {}

    def on_new(method, r, mine, **options):
        if mine:
            return method(NEW, **options)
        if name == "wild":
            return method(exog(name, NEW)) + shift.get("offset", 0)
        return method(exog=exog(name, NEW).to_numpy(), **shift, **options)

    def unit(r, *positions):
        return np.eye(np.size(r.params))[list(positions)]

    def by_term(r, mine):
        if mine:
            return r.wald_test_terms().table.loc["f", ["statistic", "pvalue"]]
        names = list(exog(name, NEW)) * (2 if name == "kind" else 1)
        rows = [n for n, label in enumerate(names) if label.startswith("f[")]
        return contrast(r.wald_test(unit(r, *rows), scalar=True))

    def pairs(r, mine):
        if mine:
            return r.t_test_pairwise("f").result_frame[["coef", "std err"]].iloc[2]
        b = list(exog(name, NEW)).index("f[T.b]")
        test = r.t_test(unit(r, b + 1) - unit(r, b))
        return [test.effect.item(), test.sd.item()]

    def predicted(r, mine):
        values = on_new(r.predict, r, mine)
        return getattr(values, "predicted_values", values)

    def prediction(r, mine):
        result = on_new(r.get_prediction, r, mine, **which)
        return result.predicted if which else result.summary_frame()

    def summary(r, _):
        return ["x3" in str(r.summary())]

    return {
        "conf_int": lambda r, _: r.conf_int(0.1),
        "cov_params": lambda r, _: r.cov_params(),
        "t_test": lambda r, _: contrast(r.t_test(unit(r, 1, -1))),
        "wald_test": lambda r, _: contrast(r.wald_test(unit(r, 1, -1), scalar=True)),
        "f_test": lambda r, _: r.f_test(unit(r, 1, -1)).statistic,
        "wald_test_terms": by_term,
        "t_test_pairwise": pairs,
        "predict": predicted,
        "get_prediction": prediction,
        "get_distribution": lambda r, mine: on_new(r.get_distribution, r, mine).mean(),
        "get_influence": lambda r, _: r.get_influence().hat_matrix_diag,
        "get_margeff": lambda r, _: r.get_margeff().summary_frame(),
        "get_diagnostic": lambda r, _: r.get_diagnostic().probs_predicted,
        "info_criteria": lambda r, _: r.info_criteria("aic"),
        "score_test": lambda r, _: r.score_test(FRAME[["x4"]].to_numpy(), cov_type="HC0")[0],
        "pred_table": lambda r, _: r.pred_table(),
        "bootstrap": lambda r, _: r.bootstrap(),
        "margeff": lambda r, _: r.margeff(),
        "summary": summary,
        "summary2": lambda r, _: ["x3" in str(r.summary2())],
    } | (
        {"fittedvalues": lambda r, mine: r.fittedvalues + (0 if mine else offset)}
        if name == "wild" and shift
        else {}
    )


@pytest.mark.parametrize(("repeated", "shifted"), [(False, False), (True, False), (False, True)])
@pytest.mark.parametrize("name", OWN)
def test_every_public_attribute(name, repeated, shifted):
    if shifted and name == "kind":
        with refused("no offset"):
            own_model(FRAME, name, RIGHT, offset="o")
        return
    options = {"subject": "id" if repeated else None, "offset": "o" if shifted else None}
    model = own_model(FRAME, name, RIGHT, **options)
    fit = model.fit_subset(model.predictor_names)
    view = fit[name]
    offset = FRAME.o.to_numpy() if shifted else None
    expected = by_statsmodels(name, offset, np.asarray(view.cov_params()))
    if name == "kind" and sm.__version__.startswith("0.14"):  # whose own residuals fail
        expected._results._cache["resid_response"] = expected.model.wendog - expected.predict()
    names = {a for a in dir(view) if not a.startswith("_")} - DESCRIPTIVE - {"df_resid_inference"}
    refusals = set()
    for attribute in sorted(names - CORRECTED if name == "time" else names):
        call = calls(name, offset).get(attribute, lambda r, _, a=attribute: getattr(r, a))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", PseudolikWarning)
                value = call(view, True)
        except InputError:
            refusals.add(attribute)
            continue
        with quiet():
            if attribute == "llr_pvalue" and repeated:
                wanted = np.nan
            elif attribute == "llf" and name == "wild":  # which RLM lacks
                wanted = fit.llf
            else:
                wanted = call(getattr(expected, "_results", expected), False)
        value, wanted = (np.ravel(np.asarray(v, dtype=float)) for v in (value, wanted))
        # statsmodels differentiates some of these numerically, and its optimisers end early.
        size = np.abs(np.nan_to_num(wanted)).max()
        assert_allclose(value, wanted, rtol=2e-4, atol=1e-6 * max(size, 1), err_msg=attribute)
    wanted = REFUSED.get(name, set()) | (
        REFUSED_IF_REPEATED.get(name, set()) if repeated else set()
    )
    assert refusals == wanted | ({"get_margeff"} if shifted and name == "claims" else set())
    assert len(names) > 25


@pytest.mark.parametrize("name", ["claims", "kind"])
def test_marginal_effects_of_a_variable_in_several_terms(name):
    model = own_model(FRAME, name, "x1 + I(x1**2) + x2")
    fit = model.fit_subset(model.predictor_names)
    with pytest.warns(PseudolikWarning, match=r"'x1', 'I\(x1 \*\* 2\)' are NaN"):
        effects = fit[name].get_margeff()
    assert np.isnan([effects.margeff[:2], effects.margeff_se[:2]]).all()
    slope = (fit.predict(FRAME.assign(x2=FRAME.x2 + 1e-6)) - fit.predict(FRAME)).mean() / 1e-6
    assert_allclose(np.ravel(effects.margeff[2]), slope, rtol=1e-4)


def test_an_exposure_reaches_marginal_effects_and_every_prediction():
    frame = FRAME.assign(years=np.exp(FRAME.o))
    fit = own_model(frame, "claims", "x1", exposure="years").fit()
    view = fit["claims"]
    with quiet():
        model = sm.NegativeBinomial.from_formula("claims ~ x1", frame, exposure=frame.years)
        wanted = model.fit(disp=0).get_margeff().margeff
    assert_allclose(view.get_margeff().margeff, wanted, rtol=1e-4)
    for rows in (None, frame):
        for means in (view.get_prediction(rows).predicted, view.get_distribution(rows).mean()):
            assert_allclose(means, fit.fittedvalues.claims)
    assert_allclose(view.predict(frame.iloc[3]), fit.fittedvalues.claims[3])


def test_predictions_by_outcome_make_a_table():
    fit, new = own_model(FRAME, ["grade", "claims"], "x1").fit(), FRAME[5:8]
    table = fit["grade"].get_prediction(new, which="prob").summary_frame(alpha=0.1)
    ours = fit.get_prediction(new, "grade").summary_frame()
    for level in FRAME.grade.cat.categories:
        of_level = table.xs(level, level="outcome")
        assert of_level.index.tolist() == [5, 6, 7]
        assert_allclose(of_level[["predicted", "se"]], ours[level][["mean", "mean_se"]], rtol=1e-5)
    assert_allclose(table.ci_upper - table.predicted, 1.6448536 * table.se)
    counts = fit["claims"].get_prediction(new, which="prob", y_values=np.array([0, 2]))
    chances = fit["claims"].get_distribution(new).pmf(2)
    assert_allclose(counts.summary_frame().predicted.xs(2, level="outcome"), chances)


def test_an_f_test_counts_subjects_also_for_a_threshold():
    view = own_model(FRAME, "grade", "x1", subject="id").fit()["grade"]
    assert view.f_test("x1 = 0").df_denom == view.f_test(np.eye(4)[1]).df_denom == 119


def test_survival_by_stratum_points_to_the_whole_results():
    view = own_model(FRAME, "time", "x1 + strata(centre)").fit()["time"]
    with refused("times="):
        view.predict(NEW, endog=NEW.time, pred_type="surv")
