import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.genmod.generalized_linear_model import GLMResults

import pseudolik
from tests.helpers import FAMILIES, F, family_frame, mixed_triples, people, reference, refused

HC0 = {"cov_type": "HC0"}


@pytest.fixture
def new():
    frame = people(12, seed=9).set_axis(list("abcdefghijkk"))
    return frame.assign(x1=frame.x1 / 2, years=np.arange(1.0, 13))


def test_new_rows_reuse_splines_centring_and_levels(frame, new):
    formula = "visits ~ bs(x1, df=4) + center(x2) * C(f, Sum)"
    frame["years"] = np.exp(frame.x4 / 4)
    model = pseudolik.glm(f"{formula} + x5 + offset(np.log(years))", frame, "poisson")
    fit = model.fit_subset([name for name in model.predictor_names if name != "x5"])
    expected = reference(formula, F.Poisson(), frame, exposure=frame.years)
    needed = new[["x1", "x2", "f", "years"]]
    found = fit.predict(needed, "visits")
    assert found.index.equals(new.index)
    assert_allclose(found, expected.predict(new, exposure=new.years.to_numpy()), rtol=1e-7)
    assert_allclose(fit.predict(needed, which="linear").visits, np.log(found))
    assert_allclose(fit.predict(needed.iloc[[3]].astype({"f": "category"})), found.iloc[3])
    assert_allclose(fit.predict(needed.iloc[3]), found.iloc[3])
    assert fit.predict(needed.iloc[:0]).empty


def test_an_incomplete_row_gives_nan(fit, new):
    holes = new.reset_index(drop=True)
    holes.loc[0, "x1"], holes.loc[1, "f"], holes.loc[2, "x5"] = np.nan, None, np.nan
    found = fit.predict(holes)
    assert found.isna().all(axis=1).tolist() == [True, True] + [False] * 10
    assert_allclose(found[2:], fit.predict(new)[2:])
    assert fit.get_prediction(holes).summary_frame().iloc[:2].isna().all(axis=None)


def test_bad_new_rows_are_named(frame, fit, new):
    with refused("Experiment 'score'", "'f' has the level 'z'", "'a', 'b', 'c'"):
        fit.predict(new.assign(f="z"))
    with refused("no column 'x1'", "Did you mean 'X1'"):
        fit.predict(new.rename(columns={"x1": "X1"}))
    with refused("'x1' is inf"):
        fit.predict(new.assign(x1=np.inf))
    with refused("'x1'", "'1,5'"):
        fit.predict(new.assign(x1="1,5"))
    with refused("no experiment 'scor'", "Did you mean 'score'"):
        fit.predict(new, "scor")


def test_offsets_of_new_rows(frame, fit, new):
    frame["years"] = np.exp(frame.x4 / 4)
    expected = reference("visits ~ x1", F.Poisson(), frame, exposure=frame.years)
    margins = expected.get_margeff().margeff
    expected = expected.predict(new, exposure=new.years.to_numpy())
    for exposure in ("years", frame.years):
        named = pseudolik.glm("visits ~ x1", frame, "poisson", exposure=exposure).fit()
        assert_allclose(named.predict(new, "visits"), expected)
        assert_allclose(named["visits"].predict(new), expected)
        assert_allclose(named["visits"].get_margeff().margeff, margins)
    array = pseudolik.glm("visits ~ x1", frame, "poisson", exposure=frame.years.to_numpy()).fit()
    assert_allclose(array.predict(new, "visits", exposure=new.years), expected)
    with refused("pass exposure="):
        array.predict(new)
    with refused("fitted with offset="):
        fit.predict(new, offset=1.0)


def test_each_experiment_is_a_glm_result(frame, fit, new):
    for formula, family, _ in mixed_triples(frame, "x1 + x2 + f"):
        name, expected = formula.split()[0], reference(formula, family, frame, fit=HC0)
        one = fit[name]
        assert isinstance(one._results, GLMResults)
        pd.testing.assert_series_equal(one.bse, expected.bse)
        assert_allclose(one.get_margeff().margeff_se, expected.get_margeff().margeff_se)
        assert_allclose(
            one.get_prediction().summary_frame(), expected.get_prediction().summary_frame()
        )
        table = expected.get_prediction(new).summary_frame(0.1)
        assert_allclose(one.get_prediction(new).summary_frame(0.1), table)
        assert_allclose(fit.get_prediction(new, name).summary_frame(0.1), table)
        assert_allclose(fit.get_prediction(new).conf_int(0.1)[name], table.iloc[:, 2:])
        for kind in ("fittedvalues", "resid_response", "resid_pearson", "resid_deviance"):
            assert_allclose(getattr(fit, kind)[name], getattr(expected, kind), atol=1e-8)
        assert "HC0" in str(one.summary())
    with pytest.raises(KeyError, match="Did you mean 'passed'"):
        fit["pased"]


def test_intervals_are_ordered_under_a_decreasing_link():
    name = next(name for name in FAMILIES if name.startswith("Gamma-Inverse"))
    fit = pseudolik.glm("y ~ x1", family_frame(name), "gamma").fit()
    pole = -fit.params.iloc[0] / fit.params.iloc[1]
    table = fit.get_prediction({"x1": [0.0, 0.99 * pole]}, "y").summary_frame()
    assert (table.mean_ci_lower < table["mean"]).all()
    assert table["mean"][0] < table.mean_ci_upper[0] < table.mean_ci_upper[1] == np.inf


@pytest.mark.parametrize("term", ["I(x1 - x1.mean())", "I(x1 > x1.median())", "x1.rank()"])
def test_a_term_that_would_change_its_meaning_on_new_rows_is_warned_of(frame, new, term):
    fit = pseudolik.glm(f"score ~ {term}", frame).fit()
    with pytest.warns(pseudolik.PseudolikWarning, match="depends on all the rows"):
        fit.predict(new)


def test_one_row_may_be_a_dict_of_values(fit, new):
    assert_allclose(fit.predict(new.iloc[0].to_dict()), fit.predict(new.head(1)))
