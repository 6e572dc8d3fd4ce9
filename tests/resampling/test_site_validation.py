import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.miscmodels.ordinal_model import OrderedModel

import pseudolik
from pseudolik import PseudoLikelihoodModel, PseudolikWarning
from tests.designs import validated_sites
from tests.helpers import OWN, F, outcomes, own_model, quiet, refused, sites
from tests.rates import assert_rate_at_most, replicate

RIGHT = "x1 + x2 + x3 + f"
GLMS = {"y": F.Gaussian(), "event": F.Binomial(), "count": F.Poisson()}


def by_site(frame, name="event", **options):
    return pseudolik.glm(f"{name} ~ {RIGHT}", frame, GLMS[name], by="site", **options)


@pytest.fixture(scope="module")
def trial():
    return sites([300, 250, 200, 350, 280])


@pytest.fixture(scope="module")
def validation(trial):
    return by_site(trial).validate_sites()


def at_sites(frame):
    return frame.assign(site=[f"s{n % 4}" for n in frame.id])


@pytest.mark.parametrize("name", GLMS)
@pytest.mark.parametrize("options", [{}, {"sampling_weights": "w", "offset": "o", "subject": "id"}])
@pytest.mark.slow
def test_it_is_the_fit_by_hand_without_each_site(trial, name, options):
    frame = trial.assign(w=1.0 + trial.index % 3, o=trial.x4 / 5, id=trial.index // 2)
    with quiet():
        validation = by_site(frame, name, **options).validate_sites(criterion="adaptive")
    for site, rows in frame.groupby("site"):
        # The site's rows are in no experiment, but a survey's design keeps their units.
        others = frame.assign(site=frame.site.mask(frame.site == site))
        with quiet():
            fit = by_site(others, name, **options).fit(criterion="adaptive")
        found = validation.table.loc[site]
        assert validation.selected[site] == fit.selected
        expected = fit.score(rows, estimates="pooled").loc[site]
        assert_allclose(found[expected.index].astype(float), expected, rtol=1e-7)
        eta = fit.predict(rows, "own", "linear", estimates="pooled")
        assert_allclose(validation.predictions[site], eta, atol=1e-8)
        offset = rows.o if options else 0 * eta
        glm = {"family": GLMS[name], "var_weights": rows.w if options else None}
        slope = sm.GLM(rows[name], sm.add_constant(eta - offset), offset=offset, **glm).fit()
        level = sm.GLM(rows[name], np.ones(len(rows)), offset=eta, **glm).fit()
        expected = slope.params.iloc[1], level.params.iloc[0]
        assert_allclose([found.calibration_slope, found.calibration_level], expected, atol=1e-6)


def test_a_sites_responses_cannot_leak_into_its_predictions(trial, validation):
    here = trial.site == "s3"
    changed = by_site(trial.assign(event=trial.event.mask(here, 1 * (trial.x3 > 0.2))))
    other = changed.validate_sites()
    assert other.selected["s3"] == validation.selected["s3"]
    assert other.predictions["s3"].equals(validation.predictions["s3"])
    assert "x3" in other.selected["s0"] and "x3" not in validation.selected["s0"]


@pytest.mark.slow
def test_cox_and_ordinal_sites_get_what_needs_no_baseline():
    frame = at_sites(outcomes(900))
    validation = own_model(frame, ["time", "grade"], RIGHT, by="site").validate_sites()
    table, rows = validation.table, frame[frame.site == "s1"]
    eta = pd.DataFrame({name: validation.predictions[f"{name}_s1"] for name in ("time", "grade")})
    cox = PHReg(rows.time, eta.iloc[:, :1], rows.died, ties="efron").fit()
    ordered = OrderedModel(rows.grade, eta[["grade"]], distr="logit").fit(method="newton", disp=0)
    slopes = table.calibration_slope[["time_s1", "grade_s1"]]
    assert_allclose(slopes, [cox.params[0], ordered.params.iloc[0]], rtol=1e-5)
    assert table.calibration_level.isna().all()
    assert table.deviance.isna().tolist() == [False] * 4 + [True] * 4
    assert table.concordance.between(0.65, 0.85).all()
    assert validation.pooled().index.get_level_values(1).tolist() == 2 * [
        "concordance",
        "calibration_slope",
    ]


@pytest.mark.parametrize("name", ["claims", "wild"])
@pytest.mark.slow
def test_the_other_families_agree_with_score(name):
    frame = at_sites(outcomes(900))
    table = own_model(frame, name, RIGHT, by="site").validate_sites().table
    fit = own_model(frame[frame.site != "s2"], name, RIGHT, by="site").fit()
    expected = fit.score(frame[frame.site == "s2"], estimates="pooled")
    assert_allclose(table.loc[["s2"], expected.columns], expected, rtol=1e-6)
    assert table.calibration_slope.between(0.6, 1.4).all()


@pytest.mark.parametrize("name", ["score", "passed", "time", "grade", "kind"])
def test_a_measures_influence_is_its_derivative_in_the_weights(name):
    frame = outcomes(60)
    left, family = OWN.get(name, (name, "binomial" if name == "passed" else "gaussian"))
    left = "Surv(entry, time, died)" if name == "time" else left
    with quiet():
        model = pseudolik.glm(f"{left} ~ x1", frame, family, var_weights="w")
    response = model._design.problem.experiments[0].response
    eta = np.tile(frame.x1.round(1).tolist(), response.family.equations.count)
    eta[len(frame) :] *= -1

    def at(row, factor):
        prior = response.prior * np.where(frame.index == row, factor, 1)
        return type(response)(**vars(response.take(frame.index)) | {"prior": prior}).likelihood

    slopes = [
        (at(i, 1.0001).measure(eta)[1] - at(i, 0.9999).measure(eta)[1]) / 2e-4 for i in frame.index
    ]
    assert_allclose(response.likelihood.measure(eta).influence, slopes, atol=1e-8)


def test_studies_in_tables_of_their_own_are_sites(trial, validation):
    studies = {site: (f"event ~ {RIGHT}", "binomial", rows) for site, rows in trial.groupby("site")}
    pd.testing.assert_frame_equal(
        PseudoLikelihoodModel(studies).validate_sites().table, validation.table
    )
    renumbered = {s: (*studies[s][:2], studies[s][2].reset_index(drop=True)) for s in ("s0", "s1")}
    two = PseudoLikelihoodModel(renumbered, subject=False).validate_sites()
    alone = pseudolik.glm(f"event ~ {RIGHT}", studies["s1"][2], "binomial").fit()
    assert_allclose(two.table.auc["s0"], alone.score(studies["s0"][2]).auc)
    assert_allclose(two.predictions["s0"], alone.predict(studies["s0"][2], "event", "linear"))


def test_what_a_site_lacks_is_named_and_costs_no_other(trial):
    frame = trial.assign(
        x1=trial.x1.mask(trial.site == "s1"), f=trial.f.mask(trial.index < 30, "z")
    )
    with pytest.warns(PseudolikWarning) as caught:
        validation = by_site(frame, "y").validate_sites()
    said = " ".join(str(warning.message) for warning in caught)
    assert "'s1' could not be validated" in said and "level 'z' of 'f'" in said
    assert validation.n_failed == 1
    assert validation.table.n_rows.tolist() == [270, 0, 200, 350, 280]
    assert (validation.pooled().n_sites == 4).all()
    assert len(validation.plot().axes) == 3


def test_tiny_sites_and_empty_models_leave_the_rest_whole():
    frame = sites([200, 200, 200, 6, 2])
    with quiet():
        validation = by_site(frame).validate_sites()
        empty = by_site(frame, "y").validate_sites(max_selected=0)
    assert validation.pooled().estimate.notna().all()
    assert "The model left out 's4'" in " ".join(str(validation.summary()).split())
    assert empty.table.calibration_slope.isna().all()
    assert empty.table.calibration_level.notna().all()
    assert str(empty.summary()) and empty.plot()


def test_the_summary_and_plot_show_the_pooled_figures(validation):
    pooled = validation.pooled().loc["event"]
    text = str(validation.summary())
    assert all(f"{value:.3f}" in text for value in pooled.iloc[:, :5].to_numpy().ravel())
    assert (pooled.pi_lower <= pooled.ci_lower).all() and (pooled.ci_upper <= pooled.pi_upper).all()
    for ax, row in zip(validation.plot().axes, pooled.itertuples(), strict=True):
        assert_allclose(ax.patches[0].get_xy()[:3, 0], [row.ci_lower, row.estimate, row.ci_upper])


def test_jobs_change_nothing_and_a_bar_counts_the_sites(trial, validation, capsys):
    again = by_site(trial).validate_sites(n_jobs=2, progress=True)
    assert pickle.loads(pickle.dumps(again)).table.equals(validation.table)
    assert "sites" in capsys.readouterr().err


def test_what_cannot_be_validated_is_refused(trial, model):
    first, second = (trial[trial.site == site] for site in ("s0", "s1"))
    words = {"y": first.event.map(["no", "yes"].__getitem__)}
    turned = pd.Categorical(second.event.map(["no", "yes"].__getitem__), ["yes", "no"])
    triples = [("y ~ x1", "binomial", f) for f in (first.assign(**words), second.assign(y=turned))]
    for unfit, *words in [
        (model, "two or more sites"),
        (by_site(trial.assign(id=trial.index % 400), subject="id"), "'s0' and 's1' share 150"),
        (own_model(at_sites(outcomes(600)), "kind", by="site"), "Multinomial", "no pooled"),
        (pickle.loads(pickle.dumps(by_site(trial))), "pickled"),
        (PseudoLikelihoodModel(triples), "'y_1'", "one order"),
        (
            PseudoLikelihoodModel([("y ~ x1", None, first), ("count ~ x1", "poisson", second)]),
            "'y'",
        ),
    ]:
        with refused(*words):
            unfit.validate_sites()
    with refused("validate_sites"):
        by_site(trial).cross_validate("site")


def test_ratios_are_the_exponentials_of_the_pooled_table(trial):
    table = by_site(trial).fit().pooled(exponentiate=True)
    ratios = ["ratio", "ratio_lower", "ratio_upper", "ratio_pi_lower", "ratio_pi_upper"]
    logs = ["coef", "ci_lower", "ci_upper", "pi_lower", "pi_upper"]
    assert_allclose(table[ratios], np.exp(table[logs]))
    assert table.ratio_type[["Intercept", "x1"]].tolist() == ["baseline", "odds ratio"]
    assert by_site(trial, "y").fit().pooled(method="fixed", exponentiate=True).ratio.isna().all()
    cox = own_model(at_sites(outcomes(900)), "time", by="site").fit().pooled(exponentiate=True)
    assert set(cox.ratio_type) == {"hazard ratio"} and "notes" in cox.attrs


@pytest.mark.slow
def test_the_interval_of_the_mean_auc_covers_with_few_small_sites():
    missed = replicate(400, validated_sites, "binomial", 5, 60, 0.0)
    assert_rate_at_most(~missed["auc"], 0.05)
