"""Predictions by site, from pooled and penalised estimates, and their scores."""

import io

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pseudolik
from pseudolik import PseudolikWarning
from tests.helpers import DATA, F, people, quiet, reference, refused, sites


def by_site(formula, frame, family=None, **options):
    with quiet():
        model = pseudolik.glm(formula, frame, family, by="site", **options)
        return model.fit_subset(model.predictor_names)


def test_own_takes_each_row_from_its_site():
    frame = sites([100, 100, 100]).assign(years=lambda d: 1 + d.index % 3)
    fit, new = (
        by_site("count ~ x1 + f", frame, "poisson", exposure="years"),
        frame.sample(50, random_state=0),
    )
    every = fit.predict(new)
    expected = [every.loc[row, site] for row, site in new.site.items()]
    assert_allclose(fit.predict(new, "own"), expected)
    assert_allclose(fit.predict(new.assign(years=9), "own", exposure=new.years), expected)
    assert_allclose(fit.predict(experiment="own")[new.index], expected)
    assert_allclose(fit.get_prediction(new, "own").summary_frame()["mean"], expected)
    assert (
        fit.predict(new.assign(site=new.site.where(new.x1 > 0)), "own").isna().equals(new.x1 <= 0)
    )
    with refused("'s9'", "estimates='pooled'"):
        fit.predict(new.assign(site="s9"), "own")
    with refused("'S1 '", "spelling"):
        fit.predict(new.assign(site="S1 "), "own", estimates="pooled")
    with refused("no column 'site'"):
        fit.predict(new.drop(columns="site"), "own")


def test_own_gives_a_column_for_each_response_and_needs_by(fit):
    frame = sites([100, 100])
    both = by_site(["y ~ x1", "event ~ x1"], frame, [None, "binomial"]).predict(frame, "own")
    assert_allclose(both.event, by_site("event ~ x1", frame, "binomial").predict(frame, "own"))
    assert list(both) == ["y", "event"]
    with refused("by="):
        fit.predict(people(5), "own")
    named = by_site("y ~ x1", frame.replace({"site": {"s0": "own"}}))
    assert named.predict(frame, "own").equals(named.predict(frame)["own"])


def test_a_level_that_one_site_lacks():
    frame = sites([300, 300, 300]).query("not (site == 's0' and f == 'c')")
    fit = by_site("y ~ x1 + f", frame)
    with pytest.warns(PseudolikWarning, match="'s0': it has no level 'c'"):
        assert fit.predict(frame).s0.isna().equals(frame.f == "c")
    with refused("'z'", "did not see"):
        fit.predict(frame.assign(f="z"))
    pair = pd.DataFrame({"site": "s0", "x1": 0.3, "f": ["a", "c"]})
    gap = fit.predict(pair, "own", estimates="pooled").diff().iloc[1]
    assert_allclose(gap, fit.pooled().coef["f[T.c]"])


@pytest.mark.parametrize("values", [("a", "c"), (0, 1)])
def test_a_term_that_is_constant_at_a_site_takes_its_pooled_effect(values):
    frame = sites([300, 300, 300]).query("f != 'b' and (site != 's0' or f == 'c')")
    frame = frame.assign(f=frame.f.map(dict(zip("ac", values, strict=True))))
    fit, pair = by_site("y ~ x1 + f", frame), pd.DataFrame({"site": "s0", "x1": 0.0, "f": values})
    predicted = fit.predict(pair, "own", estimates="pooled")
    assert_allclose(predicted.diff()[1], fit.pooled().coef.filter(regex="^f").item())
    assert_allclose(predicted[1], fit.params["s0.Intercept"], atol=0.03)


def test_pooled_estimates_are_a_mixed_models():
    """With centred predictors and one error variance, statsmodels' BLUPs are the same thing."""
    import statsmodels.formula.api as smf

    frame = sites([40] * 30, tau=0.3)
    with quiet():
        parts = {"slope": "0 + x1"}
        mixed = smf.mixedlm(
            "y ~ x1 + x2 + f", frame, groups="site", re_formula="1", vc_formula=parts
        ).fit()
    fit = by_site("y ~ x1 + x2 + f", frame)
    pooled, own = (fit.predict(frame, "own", estimates=kind) for kind in ("pooled", "refit"))
    assert np.std(pooled - mixed.fittedvalues) < 0.25 * np.std(own - mixed.fittedvalues)
    assert_allclose(fit.predict(experiment="own", estimates="pooled"), pooled)
    assert_allclose(
        fit.predict(frame.assign(site="new"), "own", estimates="pooled"),
        mixed.predict(frame),
        atol=0.12,
    )


@pytest.mark.parametrize(
    ("response", "family"), [("y", None), ("event", "binomial"), ("count", "poisson")]
)
def test_pooling_predicts_small_sites_better_than_their_own_fits(response, family):
    frame = sites([330] * 20)
    train, test = frame[frame.index % 330 < 30], frame[frame.index % 330 >= 30]
    fit = by_site(f"{response} ~ x1 + x2 + f", train, family)
    pooled, own = (fit.score(test, estimates=kind).deviance for kind in ("pooled", "refit"))
    assert pooled.mean() < 0.97 * own.mean()


def test_new_and_small_sites_take_the_pooled_slopes():
    frame = sites([300, 300, 300, 4, 1])
    frame.loc[900:903, "f"] = list("bcbc")  # without the reference level
    fit = by_site("y ~ x1 + x2 + f", frame)
    slopes = fit.pooled().coef[1:]
    x = patsy.dmatrix("f + x1 + x2", frame, return_type="dataframe")[slopes.index]
    for site in ("new", "s4"):
        predicted = fit.predict(frame.assign(site=site), "own", estimates="pooled")
        assert (predicted - x @ slopes).std() < 1e-12
    assert fit.predict(frame, "s4", estimates="pooled").equals(predicted.rename("s4"))
    assert (fit.predict(frame, "s3", estimates="pooled") - x @ slopes).std() < 0.05
    with pytest.warns(PseudolikWarning, match="'s4': it was left out"):
        assert fit.predict(frame, "own").isna().sum() == 1
    with pytest.warns(PseudolikWarning, match="no site 'nowhere'"):
        fit.predict(frame, "nowhere", estimates="pooled")


def test_what_cannot_be_pooled_is_refused_or_left_as_fitted(fit):
    frame = sites([200, 200, 200])
    curved = by_site("y ~ poly(x1, 2)", frame)
    assert_allclose(curved.predict(frame, "own", estimates="pooled"), curved.predict(frame, "own"))
    with refused("'new'", "poly(x1, 2)"):
        curved.predict(frame.assign(site="new"), "own", estimates="pooled")
    with refused("'score'", "nothing to pool"):
        fit.predict(people(5), estimates="pooled")
    with refused("standard errors"):
        curved.get_prediction(frame, estimates="pooled")


@pytest.mark.parametrize("right", ["x1 * f + x2", "0 + f + x1", "C(f, Sum) + center(x1) + x3"])
def test_penalized_predictions_are_the_penalized_params(right):
    frame = people()
    with quiet():
        fit = pseudolik.glm(f"score ~ {right}", frame).fit("lasso", c=0.1)
    params = fit.penalized_params.rename(lambda name: name.removeprefix("score."))
    x = patsy.dmatrix(right, frame, return_type="dataframe").assign(Intercept=1.0)
    fit.save(file := io.BytesIO())
    for own in (fit, pseudolik.load(io.BytesIO(file.getvalue()))):
        assert_allclose(own.predict(frame, estimates="penalized").score, x[params.index] @ params)
        assert_allclose(own.predict(estimates="penalized").score, x[params.index] @ params)


def test_estimates_that_are_not_held_are_refused(model):
    for fit in (model.fit_subset("x1"), pseudolik.load(DATA / "version_2.pseudolik")):
        with refused("no penalised estimates"):
            fit.predict(estimates="penalized")


def test_scores_are_the_usual_measures(fit):
    new = people(200, seed=5)
    new.loc[:9, "x1"], new.loc[10:14, "score"] = np.nan, np.nan
    table, mean = fit.score(new), fit.predict(new)
    assert table.n_rows.tolist() == [185, 190, 190]
    for name, family in (
        ("score", F.Gaussian()),
        ("passed", F.Binomial()),
        ("visits", F.Poisson()),
    ):
        y, mu = pd.concat([new[name], mean[name]], axis=1).dropna().to_numpy().T
        deviance = family.deviance(y, mu)
        assert_allclose(table.deviance[name], deviance / len(y))
        assert_allclose(table.explained[name], 1 - deviance / family.deviance(y, 0 * y + y.mean()))
        if name == "passed":
            wins = stats.mannwhitneyu(mu[y == 1], mu[y == 0]).statistic
            assert_allclose(table.auc[name], wins / y.sum() / (1 - y).sum())
        else:
            assert_allclose(table.r2[name], 1 - np.mean((y - mu) ** 2) / y.var())


def test_scores_take_the_fits_weights_offsets_and_trials():
    frame = people().assign(w=lambda d: d.index % 4, years=lambda d: 1 + d.index % 3)
    fit = pseudolik.glm("visits ~ x1", frame, "poisson", freq_weights="w", exposure="years").fit()
    expanded = frame.loc[frame.index.repeat(frame.w)]
    expected = reference("visits ~ x1", F.Poisson(), expanded, exposure=expanded.years)
    with quiet():
        wanted = [expected.deviance / len(expanded), 1 - expected.deviance / expected.null_deviance]
    for table in (fit.score(frame), fit.score(expanded, weights=1)):
        assert_allclose(table[["deviance", "explained"]].iloc[0], wanted, rtol=1e-6)
    trials = pseudolik.glm("visits + years ~ x1", frame, "binomial").fit()
    assert_allclose(
        trials.score(frame).deviance * 300,
        reference("visits + years ~ x1", F.Binomial(), frame).deviance,
    )
    with refused("pass weights="):
        pseudolik.glm("score ~ x1", frame, var_weights=np.ones(300)).fit().score(frame)


def test_scores_refuse_responses_that_the_fit_could_not_have(fit, frame):
    with refused("'visits'", "-1"):
        fit.score(frame.assign(visits=-1))
    with refused("'passed'", "0 to 1"):
        fit.score(frame.assign(passed=frame.passed + 1))
    words = pseudolik.glm(
        "passed ~ x1", frame.assign(passed=frame.passed.map({0: "no", 1: "yes"})), "binomial"
    ).fit()
    with refused("'yes'", "as it was"):
        words.score(frame.assign(passed=frame.passed.map({0: "No", 1: "Yes"})))
    with refused("No row"):
        fit.score(frame.assign(x1=np.nan))
