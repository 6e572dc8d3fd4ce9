import contextlib
import subprocess
import sys

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pseudolik
from pseudolik import InputError, PseudoLikelihoodModel
from tests.helpers import F, assert_same_fit, people, quiet, reference, refused
from tests.inputs.matrices import matrix_of

GRID = people(120).assign(
    g=np.tile(["u", "v"], 60), k=np.tile([1, 2, 3], 40), b=np.arange(120) % 5 < 2
)
ATOMS = [
    *("x1", "x2", "x3", "f", "g", "b", "C(k)", "C(f, Sum)", "C(k, Treatment(2))", "C(k, Poly)"),
    *("np.exp(x1 / 2)", "I(x1*x2 - 1)", "center(x3)", "bs(x2, df=3)", "I(x2 > 0)", "0", "1"),
]
SIDES = st.recursive(
    st.sampled_from(ATOMS),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from([" + ", "+", " - ", ":", " * ", "/"]), inner).map("".join),
        inner.map("({})".format),
        inner.map("({}) ** 2".format),
        inner.map("-1 + {}".format),
    ),
    max_leaves=6,
)


@pytest.mark.filterwarnings("ignore:.*(means|removes a term)")
@settings(max_examples=400)
@given(SIDES)
def test_matrices_are_patsys_own(right):
    try:
        expected = patsy.dmatrix(right, GRID, return_type="dataframe")
    except patsy.PatsyError:
        expected = None
    if expected is None:
        with contextlib.suppress(InputError):  # patsy also refuses "~ 0", which has no columns
            assert matrix_of(pseudolik.glm(f"score ~ {right}", GRID)).empty
        return
    assume(expected.shape[1] < 400)
    found = matrix_of(pseudolik.glm(f"score ~ {right}", GRID))
    assert found.columns.tolist() == expected.columns.tolist()
    assert_allclose(found, expected, atol=1e-12)


PIECES = [
    *"+-*/:~()[]{}`'\",.^= \n\\#012",
    "**",
    "x1",
    "f",
    "C",
    "I",
    "Q",
    "np.abs",
    "offset",
    "µ",
    "\0",
]


@pytest.mark.slow
@settings(max_examples=1500)
@given(
    st.lists(st.sampled_from(PIECES), max_size=12).map("".join),
    st.sampled_from(["", "score ~ ", "score ~ x1"]),
)
def test_any_text_is_a_model_or_a_clear_error(text, start):
    frame = GRID[["score", "x1", "f"]]
    try:
        with quiet():
            names = pseudolik.glm(start + text, frame).predictor_names
    except InputError as error:
        assert "Experiment" in str(error)
    else:
        assert all("x1" in name or "f" in name for name in names)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "205225_at",
        "HLA-A",
        "class",
        "µg/L",
        "µg",
        "C",
        "Q",
        "I",
        "np",
        "body mass",
        7,
        "a.b",
        "a:b",
        "it's",
        "x~y",
    ],
)
def test_any_column_name_works_under_a_dot_and_in_backticks(frame, name):
    clean = frame[["score", "x1", "x2", "f"]]
    odd = clean.rename(columns={"x1": name})
    for right, clean_right in [
        (".", "."),
        (f"`{name}` * C(f) + x2", "x1 * C(f) + x2"),
        (f"np.exp(`{name}` / 4) + I(x2)", "np.exp(x1 / 4) + I(x2)"),
    ]:
        fit = pseudolik.glm(f"score ~ {right}", odd).fit()
        expected = pseudolik.glm(f"score ~ {clean_right}", clean).fit()
        assert_same_fit(fit, expected)
        assert fit.selected == [term.replace("x1", str(name)) for term in expected.selected]
        assert str(name) in str(fit.summary())
        assert_allclose(fit.predict(odd), expected.predict(clean))
    assert str(name) not in pseudolik.glm("score ~ .", odd, unpenalized=[name]).predictor_names


def test_names_that_shadow_functions_or_the_intercept(frame):
    odd = frame.rename(columns={"x1": "C", "x2": "np", "x3": "Intercept", "x4": "Sum"})
    right = "C + np.abs(np) + Intercept + C(f, Sum) + Sum"
    fit = pseudolik.glm(f"score ~ {right}", odd, unpenalized=right.split(" + ")).fit()
    expected = reference("score ~ x1 + np.abs(x2) + x3 + C(f, Sum) + x4", F.Gaussian(), frame)
    assert_allclose(fit.params, expected.params)


def test_the_dot_leaves_out_responses_subjects_offsets_and_weights(frame):
    frame = frame.assign(id=range(300), years=1.5, w=2.0, o=0.1, ID=range(300))
    model = PseudoLikelihoodModel(
        [
            pseudolik.Experiment(
                "np.abs(score) ~ . - ID - x5", None, frame, var_weights=frame.w, offset="o"
            ),
            ("visits ~ . - ID - x5 + offset(np.log(years))", "poisson", frame),
            ("passed ~ x1", "binomial", frame),
        ],
        subject="id",
    )
    assert model.predictor_names == ["x1", "x2", "x3", "x4", "f"]


def test_thousands_of_terms():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 3000))).add_prefix("g")
    right = " + ".join(frame)
    frame["y"] = 3 * frame.g2999 + np.random.default_rng(1).normal(size=60)
    written = pseudolik.glm(f"y ~ {right}", frame).fit()
    assert written.selected == ["g2999"]
    assert_same_fit(written, pseudolik.glm("y ~ .", frame).fit())


def test_functions_and_constants_come_from_the_callers_scope(frame):
    def twice(values):
        return 2 * values

    knots = [-0.5, 0.5]
    formula = "score ~ twice(x1) + bs(x2, knots=knots)"
    expected = patsy.dmatrix(formula.split("~")[1], frame)
    assert_allclose(matrix_of(pseudolik.glm(formula, frame)), expected)
    assert_allclose(matrix_of(PseudoLikelihoodModel([(formula, None, frame)])), expected)
    for scope in ({"twice": twice, "knots": knots}, patsy.EvalEnvironment.capture()):
        assert_allclose(matrix_of(pseudolik.glm(formula, frame, eval_env=scope)), expected)
    with refused("unknown twice()"):
        pseudolik.glm(formula, frame, eval_env=-1)


@pytest.mark.parametrize("right", ["age", "np.log(age)", "I(x1 * age)"])
def test_a_variable_never_stands_in_for_a_missing_column(frame, right):
    with refused("'score'", "no column 'age'"):
        pseudolik.glm(f"score ~ {right}", frame, eval_env={"age": np.ones(300)})


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("score ~ X1", "Did you mean 'x1'"),
        ("score ~ . - vists", "Did you mean 'visits'"),
        ("score ~ np.log(vists)", "Did you mean 'visits'"),
        ("scor ~ x1", "Did you mean 'score'"),
        ("score ~ HLA-A", "Did you mean 'HLA-A'? In a formula, put such a name in `backticks`"),
        ("score ~ log(x1)", "Write np.log"),
        ("score ~ x1^2", "I(x**2)"),
        ("score ~ (x1 + x2)^2", "** in place of ^"),
        ("score ~ 1 + 2", "put it in `backticks`"),
        ("score ~ x1 +", "lacks a term"),
        ("score ~ (x1", "lacks a ')'"),
        ("score ~ `x1", "unmatched `"),
        ("x1 + x2", "no response"),
        ("score + x3 ~ x1", "2 responses"),
        ("score ~ x1 + score", "also a predictor"),
        ("score ~ x1:offset(x2)", "stands alone"),
        ("score ~ I(x1.mean())", "must give one value"),
        ("score ~ C(f, Treatment('z'))", "'a', 'b', 'c'"),
        ("score ~ C(f, levels=['a', 'b'])", "levels="),
        ("score ~ bs(x1, df=1)", "could not be evaluated"),
    ],
)
def test_a_bad_formula_says_what_to_do(frame, formula, words):
    with refused("Experiment '", words):
        pseudolik.glm(formula, frame.assign(**{"HLA-A": 1.0}))


def test_backticks_are_not_advised_for_a_name_that_arrived_whole(frame):
    markers = frame.rename(columns={"x1": "wPt.1", "x2": "wPt.2"})
    results = pseudolik.glm("score ~ `wPt.1`", markers).fit_subset(["wPt.1"])
    with pytest.raises(pseudolik.InputError, match=r"no column 'wPt\.1'. Did you") as error:
        results.predict(markers.drop(columns="wPt.1"))
    assert "backticks" not in str(error.value)


@pytest.mark.parametrize("nest", ["({})", "I({})", "+{}"])
def test_absurd_nesting_is_refused(frame, nest):
    head, tail = nest.split("{}")
    with refused("nested", "limit of 50"):
        pseudolik.glm(f"score ~ {head * 20_000}x1{tail * 20_000}", frame)


CAPPED = """
import resource, numpy as np, pandas as pd, pseudolik
frame = pd.DataFrame(np.random.default_rng(0).normal(size=(2000, 1001))).add_prefix("x")
frame["a"], frame["b"] = np.arange(2000), np.arange(2000)[::-1]
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29, used + 2**29))
for right in ("(. - a - b)**3", "(. - a - b)**2", ".:.:.", "C(a):C(b)"):
    try:
        pseudolik.glm("x0 ~ " + right, frame)
    except pseudolik.InputError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is set through Linux's /proc")
def test_a_design_beyond_a_memory_cap_is_refused_with_its_size():
    lines = subprocess.check_output([sys.executable, "-c", CAPPED], text=True).splitlines()
    assert len(lines) == 4
    assert "166,667,500 columns by 2,000 rows" in lines[0]
    assert "500,500 columns" in lines[1]
    assert "GB is available" in lines[3]


def test_the_dot_keeps_a_column_with_an_empty_name(frame):
    odd = frame[["score", "x1", "x2"]].rename(columns={"x1": ""})
    assert pseudolik.glm("score ~ .", odd, offset=np.zeros(300)).fit().selected == ["", "x2"]
