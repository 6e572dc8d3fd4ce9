import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from statsmodels.stats.multitest import multipletests

import pseudolik
from pseudolik.inference.estimation import conditioning
from pseudolik.inference.testing.selection_event import Form, gaps
from pseudolik.inference.testing.selective import log_upper_tail, mean_at_level, truncated_pvalue
from tests.designs import errors, shared_predictors, table
from tests.helpers import DATA, OWN, flat, outcomes, own_model, people, quiet, refused, sites
from tests.rates import assert_rate_near, replicate
from tests.weak_effects import WeakEffects, covers

NUMBERS = ["coef", "pvalue", "ci_lower", "ci_upper"]
CRITERIA = ["pseu-bic", "adaptive"]


def planted(z, n=400, correlation=0.0, seed=0):
    """x1 is strong. The least-squares z of x2 is the given one in each response, nearly."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 30))
    basis = np.linalg.qr(np.column_stack([np.ones(n), x]))[0]
    noise = errors(rng, n, len(z), correlation)
    noise -= noise @ basis @ basis.T
    return x, 2 * x[:, 0] + np.outer(z, x[:, 1]) / np.sqrt(n) + noise


def fit_to(x, ys, **options):
    with quiet():
        return shared_predictors(x, ys, [None] * len(ys)).fit(**options)


@pytest.fixture(scope="module")
def weak():
    return fit_to(*planted([4.2, 1.0]))


# The truncated law


@pytest.mark.parametrize("gap", [(-7.0, -0.2), (-3.0, 0.0), (0.5, 4.0), (-9.0, -6.0)])
@pytest.mark.parametrize("level", [0.025, 0.5, 0.975])
def test_the_limits_put_the_estimate_at_their_quantile(gap, level):
    (mean,) = mean_at_level(np.array([gap]), level)

    def mass(low, high):
        return integrate.quad(stats.norm(mean).pdf, low, high, epsabs=0)[0] if low < high else 0

    above = mass(0, gap[0]) + mass(max(gap[1], 0), 30)
    assert_allclose(above / (mass(-30, gap[0]) + mass(gap[1], 30)), level, rtol=1e-7)


def test_tails_hold_far_out():
    def pvalue(z, threshold):
        gap = np.array([[-threshold - z, threshold - z]])
        return truncated_pvalue(np.array([z]), gap, np.array([np.inf]))[0]

    # Both tails underflow, and their ratio is Mills's.
    assert_allclose(pvalue(40.0, 39.9), 39.9 / 40 * np.exp((39.9**2 - 1600) / 2), rtol=1e-5)
    assert_allclose(pvalue(30.0, 4.0), stats.norm.sf(30) / stats.norm.sf(4), rtol=1e-9)
    assert_allclose([pvalue(4.0, 4.0), pvalue(-40.0, 40.0)], 1)
    assert_allclose(mean_at_level(np.array([[-44.0, -36.0]]), 0.025), stats.norm.ppf(0.025))
    # At the threshold itself, the lower tail is the other ray's share: 1 / (1 + exp(80 mean)).
    limits = [mean_at_level(np.array([[-80.0, 0.0]]), p)[0] + 40 for p in (0.025, 0.5, 0.975)]
    assert_allclose(limits, np.log([1 / 39, 1, 39]) / 80, atol=1e-4)


def test_the_pivot_is_uniform_among_simulated_selections():
    rng = np.random.default_rng(0)
    cov = 0.6 + 0.4 * np.eye(3)
    mean = np.array([1.5, 0.0, -0.5])
    forms = [Form(np.eye(3), 14.0), Form(np.ones((3, 1)), 30.0), Form(np.eye(3)[:, :1], 9.0)]
    draws = rng.multivariate_normal(mean, cov, 20000)
    passing = [np.sum((draws @ form.weights) ** 2, axis=1) > form.threshold for form in forms]
    draws = draws[np.any(passing, axis=0)]
    moves = np.nan_to_num([gaps(draw, cov, forms) for draw in draws], nan=-50.0)
    for k in range(3):
        pivots = np.exp(log_upper_tail(mean[k] - draws[:, k], moves[:, k]))
        assert stats.kstest(pivots, "uniform").pvalue > 0.01
    assert stats.kstest(draws[:, 0] - mean[0], "norm").pvalue < 1e-100


# The selection event


@pytest.mark.parametrize(
    ("options", "z", "correlation"),
    [
        ({}, [5.0], 0.0),
        ({}, [4.6, 2.0, 0.0], 0.0),
        ({}, [5.5, 3.0], 0.6),
        ({"criterion": "adaptive"}, [5.0], 0.0),
        ({"criterion": "adaptive"}, [5.0, 0.5, -0.5, 0.0], 0.0),
        ({"criterion": "adaptive"}, [3.5, 1.5, 1.5, 1.5], 0.0),
        ({"criterion": "adaptive"}, [3.5, -2.5, 2.0], 0.0),
        ({"criterion": "adaptive"}, [5.0, 1.0], 0.6),
        ({"fdr": 0.2}, [4.0, 1.0], 0.0),
    ],
)
@pytest.mark.slow
def test_a_gap_is_where_the_whole_search_loses_the_predictor(options, z, correlation):
    x, ys = planted(z, correlation=correlation)
    fit = fit_to(x, ys, **options)
    names = [f"y{k + 1}.x2" for k in range(len(z))]
    line = (fit.cov_params().loc[names, "y1.x2"] / fit.bse["y1.x2"]).to_numpy()
    low, high = fit._record.selection_event.gaps[fit.params.index.get_loc("y1.x2")]

    def is_selected(move):
        return "x2" in fit_to(x, ys + move * np.outer(line, x[:, 1]), **options).selected

    # Wald's forms stand in for the search's own, which matters more at the far end of the gap.
    moves = [high + 0.15, high - 0.15, low + 0.5, low - 0.5]
    assert list(map(is_selected, moves)) == [True, False, False, True]


def test_an_interaction_must_also_pay_for_the_terms_that_it_brings():
    x, (y,) = planted([0.0])
    frame = table(x[:, :3], y=y + 0.3 * x[:, 1] * x[:, 2])
    columns = np.column_stack([np.ones(len(x)), x[:, :3], x[:, 1] * x[:, 2]])

    def fitted(change):
        with quiet():
            return pseudolik.glm("y ~ x1 + x2 * x3", frame.assign(y=frame.y + change)).fit()

    fit = fitted(0)
    line = columns @ fit.cov_params()["y.x2:x3"] / fit.bse["y.x2:x3"]
    high = fit._record.selection_event.gaps[-1, 1]
    assert "x2:x3" in fitted((high + 0.15) * line).selected
    assert fitted((high - 0.15) * line).selected == ["x1"]
    assert (fit.tvalues["y.x2:x3"] + high) ** 2 > 2 * fit.gamma


@pytest.mark.parametrize("criterion", CRITERIA)
def test_a_larger_effect_gives_stronger_evidence_and_at_last_ordinary_numbers(criterion):
    fits = [fit_to(*planted([z, 0.5]), criterion=criterion) for z in (4, 4.5, 5, 6, 10, 40)]
    rows = pd.DataFrame([fit.selective().loc["y1.x2"] for fit in fits])
    assert (rows.pvalue.diff().dropna() < 0).all()
    assert (rows[["coef", "ci_lower", "ci_upper"]].diff().dropna() > 0).all(axis=None)
    assert rows.coef.iloc[0] < 0.97 * fits[0].params["y1.x2"]
    for fit in fits[-2:]:
        limits = ["coef", "ci_lower", "ci_upper"]
        assert_allclose(fit.selective()[limits], fit.summary_frame()[limits], atol=1e-5)
        assert "elective" not in str(fit.summary())


@pytest.mark.parametrize("cov_type", ["HC0", "HC2"])
def test_an_interval_ends_at_zero_at_its_pvalue(cov_type):
    fit = fit_to(*planted([5.0, 1.5], n=60), cov_type=cov_type)
    for name in ("y1.x2", "y2.x2"):
        pvalue = fit.selective().pvalue[name]
        assert_allclose(fit.selective(pvalue).ci_lower[name], 0, atol=1e-8)
    assert fit.selective().pvalue["y1.x2"] > 5 * fit.pvalues["y1.x2"]


def test_holm_adjusts_within_a_predictor(weak):
    rows = weak.selective()
    assert rows.index.equals(weak.params.index)
    for column in ("x1", "x2"):
        own = rows.filter(like=column, axis=0)
        assert_allclose(own.pvalue_adjusted, multipletests(own.pvalue, method="holm")[1])


@pytest.mark.parametrize("criterion", CRITERIA)
def test_what_was_not_selected_for_its_size_is_not_conditioned_on(criterion):
    x, ys = planted([0.0, 0.0])
    frame = table(x[:, :5], y=ys[0] + 0.3 * x[:, 1] * x[:, 2], z=ys[1])
    model = pseudolik.glm([f"{y} ~ x1 + x2 * x3 + x4 + x5" for y in "yz"], frame, unpenalized="x4")
    fit = model.fit(criterion=criterion)
    changed = abs(fit.selective().ci_lower - fit.conf_int()[0]) > 1e-3 * fit.bse
    assert changed[changed].index.tolist() == ["y.x2:x3"]
    subset = model.fit_subset(fit.selected, cov_type="HC2")
    assert_allclose(subset.selective()[NUMBERS], subset.summary_frame()[NUMBERS], rtol=1e-12)


@pytest.mark.parametrize("criterion", CRITERIA)
def test_units_order_and_coding_do_not_matter(criterion):
    x, ys = planted([0.0, 0.0])
    frame = table(x[:, :8], f=np.array(list("abc"))[np.digitize(x[:, 9], [-0.4, 0.4])])
    frame = frame.assign(y=ys[0] + 0.5 * (frame.f == "c"), z=ys[1] + 0.2 * (frame.f == "c"))

    def limits(formulas, data):
        rows = pseudolik.glm(formulas, data).fit(criterion=criterion).selective()
        return rows.filter(regex=r"y\..*T\.c", axis=0).to_numpy()[0]

    plain = limits(["y ~ .", "z ~ ."], frame)
    other = limits(["z ~ .", "y ~ ."], frame.assign(z=1e4 * frame.z, x1=frame.x1 + 50)[::-1])
    assert_allclose(other, plain, rtol=1e-5)
    assert plain[1] > 5 * pseudolik.glm("y ~ x1 + f", frame).fit_subset(["x1", "f"]).pvalues.iloc[2]
    # With a column for each level, the event is about their differences and not their size.
    cells = [
        pseudolik.glm([f"{y} ~ 0 + f + x1" for y in "yz"], frame.assign(y=frame.y + origin))
        .fit(c=6, criterion=criterion)
        ._record.selection_event.gaps
        for origin in (0, 100)
    ]
    assert np.isfinite(cells[0][2]).all()
    assert_allclose(*cells, rtol=1e-5)


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("name", OWN)
def test_every_family_shrinks_a_weak_effect(name, criterion):
    frame = outcomes(150, seed=3)
    right = "x1 + x2 + bs(x3, df=3) + x4 + f"
    with quiet():
        model = own_model(frame, name, right, subject="id", sampling_weights="w")
        fit = model.fit(criterion=criterion, cov_type="HC2")
    rows, ordinary = fit.selective(), fit.summary_frame()
    assert np.isfinite(rows).all(axis=None)
    assert ((rows.ci_lower < rows.coef) & (rows.coef < rows.ci_upper)).all()
    assert ((rows.pvalue < 0.05) == (rows.ci_lower * rows.ci_upper > 0)).all()
    assert (rows.pvalue > 2 * ordinary.pvalue).any()


def test_a_predictor_kept_despite_its_evidence_has_no_gap(monkeypatch):
    monkeypatch.setattr(conditioning, "log_threshold", lambda *_: -50.0)
    fit = fit_to(*planted([5.0]), criterion="adaptive")
    assert_allclose(fit.selective().ci_lower["y1.x2"], fit.conf_int()[0]["y1.x2"])


def test_a_site_that_sat_out_the_search_is_not_conditioned_on():
    frame = sites([60, 60, 5])
    with quiet():
        fit = pseudolik.glm("y ~ x1 + x2 + x3 + x4 + f", frame, by="site").fit()
    rows, ordinary = (t.filter(like="s2.", axis=0) for t in (fit.selective(), fit.summary_frame()))
    assert_allclose(rows[NUMBERS], ordinary[NUMBERS])


# Refusals, tables and files


def test_without_a_threshold_it_refuses_by_name():
    model = pseudolik.glm("score ~ x1 + x2 + x3 + f", people())
    with quiet():
        fits = {
            "cross-validation": model.cross_validate(3, seed=0).results("1se"),
            "refine=False": model.fit(refine=False),
            "max_selected": model.fit(max_selected=1),
            "version 5": pseudolik.load(DATA / "version_2.pseudolik"),
        }
    for reason, fit in fits.items():
        for method in (fit.summary, fit.summary_frame, fit.coef_table, fit.plot_coef):
            with refused("no selective intervals", reason):
                method(selective=True)
        assert "treat the selected set as given" in flat(fit.summary())
    with refused("selective"):
        model.fit().summary(selective="yes")


def test_the_summary_names_the_predictors_that_selection_changes(weak):
    text = flat(weak.summary())
    assert "Selection changes the intervals of 'x2', whose" in text
    assert "summary(selective=True)" in text
    assert "Intervals: ordinary" in text


def test_every_table_and_plot_shows_the_same_numbers_and_says_which(weak):
    row = weak.selective().loc["y1.x2"]
    frame = weak.summary_frame(selective=True)
    assert frame[row.index].equals(weak.selective())
    assert "std_err" not in frame
    assert frame.attrs["intervals"] == "selective"
    for compact, shown in ((False, "y2.x2"), (True, "y1.x2")):
        text = flat(weak.summary(compact=compact, selective=True))
        assert "Intervals: selective" in text
        assert f"{weak.selective().ci_upper[shown]:.4f}" in text
        assert "Selection changes" not in text
    wide = flat(weak.coef_table(selective=True, digits=4))
    assert f"{row.ci_upper:.4f}]" in wide
    assert "Selective estimates" in wide
    assert "Ordinary estimates" in flat(weak.coef_table())
    panel = weak.plot_coef(selective=True).axes[0]
    assert panel.get_xlabel() == "Coefficient,\nselective 95% interval"
    assert_allclose(panel.collections[0].get_segments()[1][:, 0], [row.ci_lower, row.ci_upper])
    assert "ordinary" in weak.plot_coef().axes[0].get_xlabel()


def test_ratios_are_selective_and_pooled_effects_are_not_shown_as_such():
    fit = pseudolik.glm("event ~ x1 + x2 + x3", sites([80] * 3), "binomial", by="site").fit()
    frame = fit.summary_frame(exponentiate=True, selective=True)
    assert_allclose(frame.ratio_lower, np.exp(fit.selective().ci_lower))
    assert "pooled" not in str(fit.summary(compact=True, selective=True))
    assert not fit.plot_coef(selective=True).axes[0].patches


def test_it_needs_no_rows(weak):
    file = io.BytesIO()
    weak.save(file, remove_data=True)
    assert pseudolik.load(io.BytesIO(file.getvalue())).selective().equals(weak.selective())


@pytest.mark.slow
@pytest.mark.parametrize("criterion", CRITERIA)
def test_intervals_of_weak_effects_cover(criterion):
    design = WeakEffects((2.8, 0), n=500, p=40, real=30)

    def misses(rng):
        rows = design.intervals(rng, criterion=criterion).query("experiment == 'e0'")
        return {"selective": ~covers(rows).to_numpy(), "ordinary": ~covers(rows, "").to_numpy()}

    outcomes = replicate(170, misses)
    assert_rate_near(np.concatenate(outcomes.selective), 0.05)
    assert np.concatenate(outcomes.ordinary).mean() > 0.15
