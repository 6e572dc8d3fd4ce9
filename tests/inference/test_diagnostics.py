"""Influence, proportional odds and Schoenfeld residuals."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.tools.numdiff import approx_fprime

import pseudolik
from tests.designs import ordinal_scores
from tests.helpers import OWN, outcomes, own_model, quiet, refused
from tests.rates import assert_rate_near, replicate

FRAME = outcomes(240)
FAMILIES = OWN | {"score": ("score", None), "passed": ("passed", "binomial")}
FAMILIES |= {"visits": ("visits", "poisson")}


def whole(name, frame=FRAME, right="x1 + f", **options):
    left, family = FAMILIES[name]
    model = pseudolik.glm(f"{left} ~ {right}", frame, family, **options)
    return model.fit_subset(model.predictor_names)


def test_a_linear_models_influence_is_statsmodels():
    fit = whole("score")
    expected = smf.ols("score ~ x1 + f", FRAME).fit().get_influence()
    table = fit.influence()
    assert table.index.equals(FRAME.index)
    assert_allclose(table[fit.params.index] * fit.bse, -expected.dfbeta, atol=1e-12)
    assert_allclose(table.distance, expected.cooks_distance[0])


@pytest.mark.parametrize("options", [{}, {"subject": "id", "sampling_weights": "w"}])
@pytest.mark.parametrize("name", FAMILIES)
def test_the_largest_moves_are_those_of_refits(name, options):
    with quiet():
        fit = whole(name, **options)
        table = fit.influence()
        ids = FRAME.id if options else FRAME.index
        assert set(table.index) == set(ids)
        for subject in table.distance.nlargest(2).index:
            moved = (whole(name, FRAME[ids != subject], **options).params - fit.params) / fit.bse
            # One Newton step leaves an error of the second order.
            assert_allclose(table.loc[subject, moved.index], moved, atol=0.2 * moved.abs().max())


def test_subjects_are_matched_across_experiments_and_survive_saving():
    frame = FRAME.set_axis([f"p{n}" for n in FRAME.index]).assign(lone=FRAME.index == 7)
    frame.loc["p0", "score"] = np.nan
    with quiet():
        model = pseudolik.glm(["score ~ x1 + lone", "visits ~ x1"], frame, [None, "poisson"])
        fit = model.fit_subset(model.predictor_names)
    table = fit.influence()
    assert_allclose(
        table.filter(like="visits"), whole("visits", frame, "x1").influence().iloc[:, 1:]
    )
    assert (table.loc["p0"].filter(like="score") == 0).all()
    assert table.index[table.distance.isna()].tolist() == ["p7"]
    fit.save(file := io.BytesIO())
    pd.testing.assert_frame_equal(pseudolik.load(io.BytesIO(file.getvalue())).influence(), table)
    fit.remove_data()
    with refused("remove_data"):
        fit.influence()


def test_the_test_of_proportional_odds_is_raos():
    fit = whole("grade", right="x1 + x2")
    x, y = FRAME[["x1", "x2"]].to_numpy(), FRAME.grade.cat.codes.to_numpy()

    def chances(params):
        """Each threshold has an intercept and two slopes of its own."""
        below = special.expit(params[:3] - x @ params[3:].reshape(2, 3))
        return np.diff(below, prepend=0, append=1).ravel()

    at_fit = np.r_[fit.ancillary.coef, np.repeat(fit.params, 3)]
    slopes = approx_fprime(at_fit, chances, centered=True)
    ratios = slopes / chances(at_fit)[:, None]
    score, information = (
        ratios.reshape(len(y), 4, -1)[np.arange(len(y)), y].sum(0),
        ratios.T @ slopes,
    )
    tied = np.eye(9)[:, :7]
    tied[6:, 6] = 1  # x2's slopes stay equal
    expected = [
        score @ a @ np.linalg.solve(a.T @ information @ a, a.T @ score) for a in (tied, np.eye(9))
    ]
    table = fit.proportional_odds().loc["grade"]
    assert_allclose(table.statistic[["x1", "(global)"]], expected, rtol=1e-5)
    assert table.df.tolist() == [2, 2, 4]


def test_diagnostics_name_what_they_need():
    fit = own_model(FRAME, ["time", "grade"], "x1").fit_subset("x1")
    with refused("'time'", "ordinal"):
        fit.proportional_odds("time")
    with refused("'grade'", "Cox"):
        fit.plot_hazards(experiment="grade")
    with refused("no column 'x9'"):
        fit.plot_hazards(columns="x9")
    with refused("'passed'", "two levels"):
        pseudolik.glm("passed ~ x1", FRAME, "ordinal").fit().proportional_odds()


@pytest.mark.slow
def test_the_test_of_proportional_odds_holds_its_size_with_twenty_subjects():
    assert_rate_near(replicate(400, ordinal_scores, 100, "repeated")["(global)"] < 0.05, 0.05)


def test_the_test_of_proportional_odds_finds_the_term_that_bends():
    pvalues = ordinal_scores(np.random.default_rng(0), 600, "plain", -0.5)
    assert pvalues["x"] < 1e-3 < pvalues["z"]


def test_the_smooth_follows_an_effect_that_ends():
    pytest.importorskip("matplotlib")
    rng = np.random.default_rng(0)
    x = rng.normal(size=3000)
    early = rng.exponential(np.exp(-0.6 * x))
    time = np.where(early < 0.7, early, 0.7 + rng.exponential(size=3000))
    fit = pseudolik.glm("Surv(t, e) ~ x", pd.DataFrame({"t": time, "e": 1, "x": x}), "cox").fit()
    (smooth,) = [line for line in fit.plot_hazards().axes[0].lines if line.get_gid() == "smooth"]
    assert_allclose(smooth.get_ydata()[[20, 85]], [0.6, 0], atol=0.12)
