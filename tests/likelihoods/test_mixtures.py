"""Each of `pseudolik.families` with the rest of the package."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pseudolik
from tests.helpers import OWN, RIGHT, outcomes, own_model, quiet, refused

FRAME = outcomes()
TERMS = ["x1", "x2", "f"]


@pytest.fixture(scope="module")
def mixed():
    return own_model(FRAME).fit()


def test_an_experiment_is_estimated_as_it_is_alone(mixed):
    assert mixed.selected == TERMS
    for name in OWN:
        alone = own_model(FRAME, name).fit_subset(TERMS)
        assert_allclose(mixed.params[alone.params.index], alone.params, rtol=1e-6)
        assert_allclose(mixed.bse[alone.params.index], alone.bse, rtol=1e-6)


@pytest.mark.slow
def test_blocks_between_experiments_are_the_infinitesimal_jackknifes():
    """A subject's influence is the derivative of the estimates in its weight."""
    frame, names = FRAME[:90].assign(id=lambda d: d.index // 6), ["time", "grade", "kind", "claims"]

    def fit(weights):
        with quiet():
            model = own_model(frame.assign(v=weights), names, "x1", subject="id", var_weights="v")
            return model.fit_subset("x1")

    steps = (1e-4 * (frame.id == g) for g in range(15))
    each = np.array([(fit(1 + step).params - fit(1 - step).params) / 2e-4 for step in steps])
    scale = np.outer(*[fit(1.0).bse] * 2)
    # Efron's weights for tied events are their mean, which makes Cox's agree only nearly.
    assert_allclose(
        (fit(1.0).cov_params() / scale).iloc[1:, 1:], (each.T @ each / scale)[1:, 1:], atol=1e-4
    )
    assert_allclose(fit(1.0).cov_params() / scale, each.T @ each / scale, atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("penalty", ["scad", "mcp", "lasso"])
def test_paths_converge_and_end_at_the_unpenalised_fit(penalty):
    names = ["time", "grade", "kind", "claims"]
    model = own_model(FRAME, names, f"{RIGHT} + x1:f")
    path = model.fit_path(penalty, lambdas=[0.3, 0.1, 0.03, 0], l1_ratio=0.8)
    expected = model.fit_subset(model.predictor_names).params
    assert path.converged.all()
    assert_allclose(path.params.iloc[-1][expected.index], expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", OWN)
def test_units_and_origins_of_predictors_do_not_matter(name):
    moved = FRAME.assign(x1=1e-4 * FRAME.x1 + 50, x2=1e6 * FRAME.x2)
    first, second = (own_model(own, name).fit(criterion="adaptive") for own in (FRAME, moved))
    slopes = ~first.params.index.str.contains("Intercept")
    assert_allclose(second.tvalues[slopes], first.tvalues[slopes], rtol=1e-5)
    assert_allclose(np.log(second.evidence.pvalue), np.log(first.evidence.pvalue), rtol=1e-4)
    times = [1.0] if name == "time" else None
    assert_allclose(
        second.predict(moved, times=times), first.predict(FRAME, times=times), rtol=1e-5, atol=1e-7
    )


@pytest.mark.parametrize("name", OWN)
def test_weights_count_as_rows_do(name):
    frame = FRAME.assign(k=1 + FRAME.index % 3, time=FRAME.time + 1e-6 * FRAME.index)
    family = pseudolik.families.Cox("breslow") if name == "time" else OWN[name][1]
    formula = f"{OWN[name][0]} ~ x1 + f"

    def fit(data, **options):
        return pseudolik.glm(formula, data, family, **options).fit_subset(["x1", "f"])

    expanded = frame.loc[frame.index.repeat(frame.k)].reset_index()
    copies, sampled = fit(expanded, subject="index"), fit(frame, sampling_weights="k")
    assert_allclose(fit(frame, freq_weights="k").bse, fit(expanded).bse, rtol=1e-7)
    assert_allclose(sampled.params, copies.params, rtol=1e-6)
    if name not in ("claims", "wild"):  # with sampling weights those take the expected information
        assert_allclose(sampled.bse, copies.bse * np.sqrt(300 / 299), rtol=1e-6)
        with refused(f"'{name}'", "has no weights"):
            sampled[name]


@pytest.mark.slow
@pytest.mark.parametrize("names", [*OWN, tuple(OWN)])
def test_useless_predictors_have_valid_evidence(names):
    """They are correlated with a real one, whose effect makes the rows' weights unequal."""
    noise = np.random.default_rng(1).normal(size=(300, 800)) + FRAME[["x1"]].to_numpy()
    frame = FRAME.join(pd.DataFrame(noise).add_prefix("z"))
    right = " + ".join([*TERMS, *frame.filter(like="z")])
    pvalues = own_model(frame, names, right).fit_subset(TERMS).evidence.pvalue.filter(like="z")
    assert (pvalues < 0.05).mean() < 0.075  # 5% and three standard errors
    assert (pvalues < 0.5).mean() > 0.3  # the best of three patterns is conservative, but not idle
    assert pvalues.min() > 0.01 / 800


@pytest.mark.slow
def test_gaps_are_dropped_or_filled():
    rng = np.random.default_rng(0)
    gappy = FRAME.assign(
        **{
            c: FRAME[c].mask(rng.random(300) < 0.05)
            for c in ("x1", "x4", "f", "grade", "died", "kind")
        }
    )
    filled = own_model(gappy, missing="fill").fit()
    dropped = own_model(gappy, right="x1 + x2 + f").fit_subset(TERMS)
    assert filled.selected == TERMS
    assert_allclose(filled.params, dropped.params, rtol=1e-6)
    lacking = gappy.x1.isna() | gappy.f.isna()
    assert filled.predict(gappy).isna().eq(lacking, axis=0).all().all()
    assert_allclose(
        filled.predict(estimates="penalized").dropna(),
        filled.predict(gappy, estimates="penalized").loc[filled.predict().dropna().index],
    )


@pytest.mark.slow
def test_resampling():
    model = own_model(FRAME)
    assert model.split_inference(2, seed=0).significant() == TERMS
    assert model.stability_selection(2, seed=0).stable() == TERMS
    cv, new = model.cross_validate(3, seed=0, penalty="lasso", n_lambda=20), outcomes(seed=1)
    assert (cv.table.iloc[0] > cv.table.loc[cv.lambda_min]).filter(like="deviance").all()
    assert_allclose(cv.predict(new), cv.results().predict(new, estimates="penalized"))
    assert_allclose(
        cv.predict(new, times=1), cv.results().predict(new, estimates="penalized", times=1)
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["time", "grade", "claims", "wild"])
def test_sites_pool_and_predict(name):
    frame = outcomes(1800).assign(site=lambda d: d.index % 12)
    with quiet():
        fit = own_model(frame[:480], name, by="site").fit_subset(TERMS)
        pooled, own = (
            fit.score(frame[480:], estimates=kind).deviance.mean() for kind in ("pooled", "refit")
        )
        table = fit.pooled()  # Huber's estimates agree closely here by chance, which it warns of.
    large = own_model(frame, name).fit_subset(TERMS).params[f"{name}.x1"]
    assert abs(table.coef["x1"] - large) < 3 * table.std_err["x1"]
    assert pooled < own


@pytest.mark.parametrize("remove_data", [False, True])
def test_storage(mixed, remove_data):
    mixed.save(file := io.BytesIO(), remove_data=remove_data)
    new = outcomes(40, seed=2)
    for again in (pseudolik.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(mixed))):
        assert str(again.summary()) == str(mixed.summary())
        assert again.predictor_tests().equals(mixed.predictor_tests())
        assert again.score(new, estimates="penalized").equals(
            mixed.score(new, estimates="penalized")
        )
        assert again.predict(new, times=[1, 2]).equals(mixed.predict(new, times=[1, 2]))
        assert (
            again.get_prediction(new)
            .summary_frame()
            .equals(mixed.get_prediction(new).summary_frame())
        )


def test_the_ratio_test_is_twice_the_difference():
    model = own_model(FRAME, ["time", "grade", "kind", "claims"])
    large, small = model.fit_subset([*TERMS, "x3"]), model.fit_subset(TERMS)
    test = large.compare_lr_test(small)
    assert_allclose(test.statistic, 2 * (large.llf - small.llf))
    assert test.df == 5 and test.pvalue > 0.05


@pytest.mark.slow
def test_levels_stay_text_in_tables_and_plots():
    pytest.importorskip("matplotlib.pyplot")
    odd = {"car": "<b>$x$", "none": "=1_%"}
    frame = FRAME.assign(
        kind=FRAME.kind.replace(odd).radd("z"), grade=FRAME.grade.cat.rename_categories(odd)
    )
    fit = own_model(frame).fit()
    for table in (fit.summary(), fit.coef_table()):
        assert "<b>" not in table.as_html() and "&lt;b&gt;" in table.as_html()
        assert r"(=1\_\%" in table.as_latex()
    for name in (name for name in dir(fit) if name.startswith("plot_")):
        figure = getattr(fit, name)()
        figure.canvas.draw()
        assert figure.axes[0].has_data()
    assert r"z<b>\$x\$" in [
        text.get_text() for text in fit.plot_fit().axes[2].get_legend().get_texts()
    ]


def test_the_users_family_is_not_changed():
    family = pseudolik.families.Ordinal()
    pseudolik.glm("grade ~ x1", FRAME, family).fit()
    assert vars(family) == vars(pseudolik.families.Ordinal())
