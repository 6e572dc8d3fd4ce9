"""A term gives what `smf.glm` gives, and where that is a trap the user is told."""

import unicodedata
import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

import pseudolik
from pseudolik import InputError, PseudolikWarning
from tests.archives import archive_of, load
from tests.helpers import F, flat, quiet, reference, refused
from tests.inputs.matrices import matrix_of

# From R 4.2: the first row of poly(c(1, 2, 4, 7, 11, 16), 3), and its prediction at 20.
R_FIRST = [-0.451622302331, 0.442497678869, -0.422200330921]
R_NEW = [1.01937605383, 1.94382908932, 4.95240988170]
_RNG = np.random.default_rng(0)
BASE = pd.DataFrame(
    {
        "y": _RNG.normal(size=60),
        "j": _RNG.integers(1, 6, 60),
        "k": _RNG.integers(1, 100, 60),
        "x": _RNG.gamma(2, size=60).round(1) + 0.1,
        "a": _RNG.random(60) < 0.5,
        "b": _RNG.random(60) < 0.5,
    }
)
BASE.loc[[3, 40], "y"] = np.nan

NUMBERS = st.recursive(
    st.sampled_from(["j", "k", "x", "j", "k", "1 * a"]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from(["+", "-", "*", "/", "//", "%"]), inner).map(
            lambda p: "({} {} {})".format(*p)
        ),
        st.tuples(
            st.sampled_from(
                [
                    "({})**2",
                    "np.sqrt(abs({}))",
                    "np.minimum({}, 3)",
                    "({}).clip(2, 40)",
                    "({}).shift(1)",
                    "({}).diff()",
                    "({}).cumsum()",
                    "({}).rank()",
                    "center({})",
                    "np.where(b, {}, 0)",
                    "({}).astype(int)",
                    "-({})",
                ]
            ),
            inner,
        ).map(lambda p: p[0].format(p[1])),
    ),
    max_leaves=3,
)
TERMS = st.one_of(
    NUMBERS.map("I({})".format),
    NUMBERS.map("I({} > 3)".format),
    NUMBERS.map("I(({}) - k.mean())".format),
    st.sampled_from(
        [
            "I(j.astype(str) == '2')",
            "j.astype(str)",
            "C(j)",
            "I(k & 1)",
            "I(a & b)",
            "I(a + b)",
            "I(a ^ b)",
            "I(x == 1.1)",
            "I(j.isin([1, 2]))",
            "bs(k, df=4)",
            "C(j // 2)",
        ]
    ),
)
WHOLE = st.sampled_from(["int64", "int32", "int8", "uint8", "float64"])


@pytest.mark.slow
@settings(max_examples=500)
@given(TERMS, WHOLE, WHOLE, st.sampled_from(["float64", "float32"]))
def test_a_term_is_patsys_or_the_user_is_told(term, j, k, x):
    frame = BASE.astype({"j": j, "k": k, "x": x})
    try:
        with quiet():
            expected = patsy.dmatrices(f"y ~ {term}", frame, return_type="dataframe")[1]
    except patsy.PatsyError:
        assume(False)
    assume(
        len(expected) > 10
        and np.isfinite(expected).all(axis=None)
        and expected.iloc[:, 1:].std().gt(1e-3).all()
    )
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        ours = matrix_of(pseudolik.glm(f"y ~ {term}", frame))
    assert all(issubclass(one.category, PseudolikWarning) for one in told)
    if not any("overflows" in str(one.message) for one in told):
        # NumPy takes the root of an int8 in half precision, and we in double.
        narrow = x == "float32" or "8" in j + k
        size = np.abs(expected.to_numpy()).max()
        assert_allclose(ours, expected, rtol=0, atol=size * (2e-3 if narrow else 1e-12))


def full(formula, frame, **options):
    model = pseudolik.glm(formula, frame, **options)
    return model.fit_subset(model.predictor_names)


@pytest.mark.parametrize("dtype", ["int64", "Int64", object, "int64[pyarrow]"])
def test_long_codes_stay_apart(frame, dtype):
    frame["code"] = pd.Series(10**17 + frame.index % 3).astype(dtype)
    assert full("score ~ C(code)", frame).params.index[-1] == "score.C(code)[T.100000000000000002]"
    assert len(pseudolik.glm("score ~ x1", frame, by="code").experiment_names) == 3


def test_new_rows_are_read_in_the_training_dtype(frame):
    frame["k"] = frame.index % 3
    fit = load(archive_of(full("score ~ I(k.astype('str') == '2')", frame)))
    new = frame.assign(k=frame.k.mask(frame.index == 0))
    assert_allclose(fit.predict(new)[1:], fit.fittedvalues[1:])


@pytest.mark.parametrize(("dtype", "term"), [("int8", "I(k**2)"), ("int64", "I(k**11 / 1e20)")])
def test_integers_do_not_overflow(frame, dtype, term):
    frame["k"] = (frame.index % 100).astype(dtype)
    with pytest.warns(PseudolikWarning, match=f"overflows {dtype}"):
        fit = pseudolik.glm(f"score ~ {term}", frame).fit_subset(term)
    expected = reference(f"score ~ {term}", F.Gaussian(), frame.astype({"k": float}))
    assert_allclose(fit.predict(frame).score, expected.fittedvalues)


@pytest.mark.parametrize(
    "term", ["x1.shift(1)", "x1.diff()", "lag(x1)", "x1.rolling(3).mean()", "x1.ffill()"]
)
def test_lags_count_the_rows_that_are_dropped(frame, term):
    def lag(values):
        return values.shift(2)

    frame.loc[[10, 20], "x1"] = frame.loc[[30, 31], "score"] = frame.loc[[50], "x2"] = np.nan
    fit = pseudolik.glm(f"score ~ {term} + x2", frame).fit_subset([term, "x2"])
    expected = reference(
        "score ~ z + x2", F.Gaussian(), frame.assign(z=eval(term, {"x1": frame.x1, "lag": lag}))
    )
    assert_allclose(fit.params, expected.params)
    assert fit.nobs == expected.nobs


def test_a_transform_learns_from_rows_that_lack_something_else(frame):
    frame.loc[frame.x1 > 1.2, "score"] = np.nan
    assert_allclose(
        full("score ~ center(x1)", frame).params,
        reference("score ~ center(x1)", F.Gaussian(), frame).params,
    )


@pytest.mark.parametrize(
    "term",
    [
        "I(g > 2 * g.median())",
        "I(g > g.mean() + 2 * g.std())",
        "g.clip(upper=g.mean() + 3 * g.std())",
        "h.fillna(h.mean())",
        "I(g / g.max())",
        "pd.qcut(g, 3, labels=False)",
        "capped(g)",
        "mended(h.fillna(-1))",
        "g.groupby(f).transform('mean')",
        "g.shift(1)",
    ],
)
def test_a_term_that_depends_on_other_rows_says_so(frame, term):
    scope = {
        "pd": pd,
        "capped": lambda v: v.clip(upper=v.quantile(0.99)),
        "mended": lambda v: v.mask(v < 0, v.max()),
    }
    frame["g"] = np.exp(frame.x1 / 2)
    frame["h"] = frame.g.mask(frame.g == frame.g.max())
    fit = full(f"score ~ {term}", frame, eval_env=scope)
    assert "depends on all the rows" in flat(fit.summary())
    with pytest.warns(PseudolikWarning, match="depends on all the rows"):
        fit.predict(frame.head(20))


@pytest.mark.parametrize(
    "term",
    [
        "x1.clip(upper=1)",
        "x1.fillna(0)",
        "I(f.isin(['a']))",
        "f.map({'a': 1, 'b': 2, 'c': 5})",
        "half(x1)",
    ],
)
def test_a_row_wise_term_is_quiet(frame, term):
    fit = full(f"score ~ {term}", frame, eval_env={"half": lambda v: v / 2})
    assert_allclose(fit.predict(frame.head(3)), fit.fittedvalues.head(3))


@pytest.mark.parametrize(
    ("right", "spelling"),
    [
        ("x1 + x1**2", r"I\(x1\*\*2\)"),
        ("x1*x1", r"I\(x1\*\*2\)"),
        ("x1/x2", r"I\(x1 / x2\)"),
        ("x1 - x2", r"I\(a - x2\)"),
        ("I(a + b)", r"1 \* a"),
        ("I((x1 > 0) + (x2 > 0))", r"1 \* a"),
        ("I(-a)", r"-1 \* a"),
        ("I(~k)", r"I\(x == 0\)"),
        ("I(v.astype(str) == '2')", r"C\(v\)"),
        ("I(x1.shift(1) > 0)", "lagged column"),
    ],
)
def test_an_operator_that_misleads_is_warned_of(frame, right, spelling):
    frame = frame.assign(a=frame.x1 > 0, b=frame.x2 > 0, k=frame.index % 2, v=frame.index % 3 * 1.0)
    with pytest.warns(PseudolikWarning, match=spelling) as told:
        pseudolik.glm([f"score ~ {right}", f"x5 ~ {right}"], frame)
    assert len(told) == 1


@pytest.mark.parametrize(
    "right",
    ["(x1 + x2)**2", "f/x1", ". - x1 - score", "x1*x2 - x1:x2", "I(1 * a + b)", "I(a * x1)"],
)
def test_operators_in_their_own_sense_are_quiet(frame, right):
    assert pseudolik.glm(
        f"score ~ {right}", frame.assign(a=frame.x1 > 0, b=frame.x2 > 0)
    ).predictor_names


@pytest.mark.parametrize(
    ("right", "spelling"),
    [("I(visits ^ 2)", "I(x**2)"), ("I(a - b)", "1 * a"), ("poly(passed, 2)", "2 distinct")],
)
def test_an_operator_that_cannot_be_meant_is_refused(frame, right, spelling):
    with refused("'score'", spelling):
        pseudolik.glm(f"score ~ {right}", frame.assign(a=frame.x1 > 0, b=frame.x2 > 0))


def test_poly_is_rs_and_remembers_its_basis():
    frame = pd.DataFrame({"x": [1, 2, 4, 7, 11, 16, np.nan], "y": [3.0, 1, 4, 1, 5, 9, 2]})
    basis = matrix_of(pseudolik.glm("y ~ poly(x, 3)", frame))
    assert_allclose(basis.iloc[0, 1:], R_FIRST, rtol=1e-8)
    with quiet():
        fit = load(archive_of(full("y ~ poly(x, 3)", frame)))
    assert_allclose(fit.predict({"x": [20.0]}).y, fit.params @ [1, *R_NEW], rtol=1e-8)


def test_powers_of_a_year(frame):
    frame["year"] = 2005 + frame.index % 16
    frame["y"] = ((frame.year - 2012.5) / 4.6) ** 3 + frame.x3
    for right in ("year + I(year**2)", "year + I(year**2) + I(year**3)", "poly(year, 3, raw=True)"):
        with pytest.warns(PseudolikWarning, match=r"nearly collinear.*Centre.*poly\(year"):
            pseudolik.glm(f"y ~ {right}", frame)
    expected = reference(
        "y ~ k + I(k**2) + I(k**3)", F.Gaussian(), frame.assign(k=frame.year - 2012)
    )
    assert_allclose(pseudolik.glm("y ~ poly(year, 3)", frame).fit().llf, expected.llf)
    assert pseudolik.glm("y ~ x1 + I(x1**2) + I(x1**3)", frame).nobs == 300


def test_a_spline_continues_its_last_piece(frame):
    fit, top = full("score ~ bs(x1, df=5)", frame), frame.x1.max()
    inside = top - np.array([0.3, 0.2, 0.1, 0.0])
    cubic = CubicSpline(inside, fit.predict({"x1": inside}).score)
    with pytest.warns(PseudolikWarning, match="extrapolated in 1 row"):
        assert_allclose(
            fit.predict({"x1": [top - 0.15, top + 0.4]}).score, cubic([top - 0.15, top + 0.4])
        )
    with pytest.raises(InputError, match="bs"):
        pseudolik.glm("score ~ bs(x1, df=4, upper_bound=1)", frame)


def test_levels_that_differ_only_in_unicode_form(frame):
    composed, parted = (unicodedata.normalize(form, "Z\u00fcrich") for form in ("NFC", "NFD"))
    first, second = (frame.assign(f=frame.f.replace("a", name)) for name in (composed, parted))
    with refused("'score'", "Unicode form", "normalize"):
        pseudolik.glm("score ~ f", pd.concat([first, second], ignore_index=True))
    with pytest.warns(PseudolikWarning, match="Unicode form"):
        pseudolik.PseudoLikelihoodModel([("score ~ f", None, first), ("x1 ~ f", None, second)])
    with refused("Unicode form"):
        full("score ~ f", first).predict(second)
