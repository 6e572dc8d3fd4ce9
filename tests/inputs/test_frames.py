"""Ordinary frames give the clean frame's fit; ambiguous ones say what is wrong."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pseudolik
from pseudolik import Experiment, PseudoLikelihoodModel, PseudolikWarning
from tests.helpers import F, assert_same_fit, flat, people, reference, refused


@pytest.fixture
def clean():
    frame = people()[["score", "passed", "x1", "x2", "x3", "f"]]
    frame = frame.assign(
        x1=(frame.x1 * 64).round() / 64, x2=(frame.x2 * 10).round(), b=frame.x3 > 0
    )
    return frame.assign(score=frame.score + 2 * frame.b)


def run(frame, **options):
    return pseudolik.glm(["score ~ .", "passed ~ ."], frame, [None, "binomial"], **options).fit()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("column", "dtype"),
    [
        *(("x1", t) for t in ("Float64", "float32", "double[pyarrow]", object, "Sparse[float]")),
        *(("x2", t) for t in ("int8", "Int64", "int32[pyarrow]", "Sparse[int]")),
        *(
            ("f", t)
            for t in ("category", "string", "string[pyarrow]", "large_string[pyarrow]", object)
        ),
        *(("b", t) for t in ("boolean", "bool[pyarrow]", object, "category", "Sparse[bool]")),
        *(("passed", t) for t in (bool, "boolean", "Int8", "category", str, "uint8", object)),
        ("score", "Float64"),
    ],
)
def test_dtypes_give_the_same_fit(clean, column, dtype):
    if "pyarrow" in str(dtype):
        pytest.importorskip("pyarrow")
    other, expected = clean.astype({column: dtype}), run(clean)
    assert expected.selected == ["x1", "x2", "f", "b"]
    fit = run(other)
    assert_same_fit(fit, expected)
    assert fit.params.index.equals(expected.params.index)
    assert_allclose(fit.predict(other), expected.predict(clean))


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow", "objects", "polars", "dict"])
def test_missing_values_in_any_container(clean, backend):
    holes = clean.astype({"b": object, "f": object, "passed": float})
    for row, column in enumerate(holes):
        holes.loc[row, column] = None
    if backend == "objects":
        other = holes.astype(object).assign(
            x1=[pd.NA if np.isnan(v) else Decimal(v) for v in holes.x1]
        )
    elif backend == "dict":
        other = {name: column.to_numpy() for name, column in holes.items()}
    elif backend == "polars":
        records = holes.astype(object).where(holes.notna(), None).to_dict("list")
        other = pytest.importorskip("polars").DataFrame(records)
    else:
        pytest.importorskip("pyarrow" if backend == "pyarrow" else "pandas")
        other = holes.convert_dtypes(dtype_backend=backend)
    complete = [
        ("score ~ .", None, clean.drop([0, *range(2, 7)])),
        ("passed ~ .", "binomial", clean.drop(range(1, 7))),
    ]
    assert_same_fit(run(other), PseudoLikelihoodModel(complete).fit())


def test_other_indexes_and_empty_rows(clean):
    expected = run(clean)
    multi = clean.set_index(
        pd.MultiIndex.from_product([range(100), list("abc")], names=["id", "visit"])
    )
    assert_same_fit(run(multi), expected)
    assert run(multi).predict(multi).index.equals(multi.index)
    assert run(multi, subject="id").n_subjects == 100
    assert_same_fit(run(clean.reindex(range(-50, 450))), expected)


@pytest.mark.parametrize(
    ("recode", "event"),
    [
        (lambda y: y + 1, "2"),
        (lambda y: y == 1, "True"),
        (lambda y: y.map({0: "no", 1: "yes"}), "yes"),
        (lambda y: y.map({0: "no", 1: "Yes"}), "Yes"),
        (lambda y: pd.Categorical(y.map({0: "well", 1: "ill"}), ["well", "unused", "ill"]), "ill"),
    ],
)
def test_the_later_level_of_a_binary_response_is_the_event(clean, recode, event):
    fit = run(clean.assign(passed=recode(clean.passed)))
    assert_same_fit(fit, run(clean))
    assert fit.summary().tables[1].to_frame().loc["passed", "Event"] == event


def test_unused_levels_and_levels_emptied_by_dropped_rows(clean):
    other = pd.concat([clean, clean.head(2).assign(f="z", x1=np.nan)], ignore_index=True)
    other["f"] = pd.Categorical(other.f, ["unused", "a", "z", "b", "c"])
    assert_same_fit(run(other), run(clean))


def test_levels_that_only_some_experiments_have(clean):
    part = clean[clean.f != "a"]
    fit = PseudoLikelihoodModel(
        {"all": ("score ~ f", None, clean), "part": ("score ~ f", None, part)}
    ).fit()
    assert_allclose(fit["part"].params, reference("score ~ f", F.Gaussian(), part).params)
    assert np.isnan(fit.coef.loc["f[T.b]", "part"])
    assert "reference level of 'f' is 'a' in 'all' and 'b' in 'part'" in flat(fit.summary())
    assert np.isnan(fit.predictor_tests().loc["f", "equal_pvalue"])


@pytest.mark.parametrize(
    "term", ["x1", "np.log(np.abs(x1) + 1e-3)", "bs(x1, df=4)", "standardize(x1)"]
)
@pytest.mark.parametrize(
    ("values", "reason"),
    [(np.nan, "wholly missing"), (0.0, "constant"), ([2, np.nan] * 150, "constant")],
)
def test_a_predictor_that_is_missing_or_constant_is_not_measured(clean, term, values, reason):
    def fit(right, frame):
        experiments = {
            "a": (f"score ~ {term} + x2", None, clean),
            "b": (f"passed ~ {right}", "binomial", frame),
        }
        return PseudoLikelihoodModel(experiments).fit()

    found = fit(f"{term} + x2", clean.assign(x1=values))
    assert_same_fit(found, fit("x2", clean))
    note = f"Experiment 'b': these columns are {reason} here, and count as not measured: '{term}'."
    assert note in found.notes
    assert (note in flat(found.summary())) == (term in found.selected)


@pytest.mark.parametrize("penalty", ["scad", "lasso"])
def test_duplicated_and_collinear_columns_are_named(clean, penalty):
    expected = pseudolik.glm("score ~ x1 + x2", clean).fit()
    for extra in (clean.x1, 3 - 2 * clean.x1, clean.x1 + clean.x2):
        with pytest.warns(PseudolikWarning, match="is aliased with"):
            fit = pseudolik.glm("score ~ x1 + x2 + z", clean.assign(z=extra)).fit(penalty)
        assert len(fit.selected) == 2
        assert len(fit.aliased) == 1
        assert np.isfinite(fit.bse).all()
        assert_allclose(fit.predict(), expected.predict())


def test_aliasing_among_unpenalized_terms_and_within_a_spline(clean):
    with pytest.warns(PseudolikWarning, match="'z' is aliased with 'x1'"):
        fit = run(clean.assign(z=clean.x1), unpenalized=["x1", "z"])
    assert_same_fit(fit, run(clean, unpenalized=["x1"]))
    fit = pseudolik.glm("score ~ cr(x1, df=4)", clean).fit()
    assert fit.aliased == ["score.cr(x1, df=4)[3]"]
    assert_allclose(
        fit.predict(clean, "score"), reference("score ~ cr(x1, df=4) - 1", F.Gaussian(), clean).mu
    )


@pytest.mark.parametrize(
    "term", ["center(x1)", "standardize(x1)", "bs(x1, df=4)", "I(x1 > 0)", "C(x1 > 0)"]
)
def test_a_missing_input_costs_only_its_row(clean, term):
    holes = clean.assign(x1=clean.x1.mask(clean.index < 3))
    fits = [pseudolik.glm(f"score ~ {term}", frame).fit() for frame in (holes, clean.iloc[3:])]
    assert_same_fit(*fits)


def test_a_term_may_handle_missing_values_itself(clean):
    holes = clean.assign(x1=clean.x1.mask(clean.index < 30))
    assert pseudolik.glm("score ~ x1.fillna(0) + x1.isna()", holes).nobs == 300


@pytest.mark.parametrize("term", ["np.sqrt(x1 + 2)", "center(np.sqrt(x1 + 2))"])
def test_rows_where_a_term_is_undefined_are_dropped_aloud(clean, term):
    with pytest.warns(PseudolikWarning, match="is not a number in"):
        fit = pseudolik.glm(f"score ~ {term}", clean).fit()
    assert_same_fit(fit, pseudolik.glm(f"score ~ {term}", clean[clean.x1 >= -2]).fit())


def test_heavy_losses_name_their_columns_and_missing_raise_raises(clean):
    holes = clean.assign(x2=clean.x2.mask(clean.index < 70), x3=clean.x3.mask(clean.index > 297))
    with pytest.warns(PseudolikWarning, match=r"72 of 300 rows.*'x2' \(70\), 'x3' \(2\)"):
        run(holes)
    with refused("'score'", "'x2' is missing in 70 rows", "missing='drop'"):
        run(holes, missing="raise")
    with refused("no row is complete", "'x1' (150)"):
        run(clean.assign(x1=[1, np.nan, 2, np.nan] * 75, x2=[np.nan, 1, np.nan, 2] * 75))


def with_text(frame, column, first):
    return frame.assign(**{column: [first, *frame[column].astype(str)[1:]]})


@pytest.mark.parametrize("column", ["x1", "x2", "score", "passed"])
@pytest.mark.parametrize("value", ["?", ".", "n/a", "1,5", "1,234.5", "1 234", "<0.1"])
def test_numbers_in_disguise_are_refused(clean, column, value):
    with refused("Experiment '", repr(column), repr(value), "numbers as text"):
        run(with_text(clean, column, value))


def test_numbers_as_text_inside_an_expression(clean):
    with refused("'x1'", "'?'", "na_values"):
        pseudolik.glm("score ~ I(2 * x1)", with_text(clean, "x1", "?"))
    fits = [pseudolik.glm("score ~ I(2 * x2)", f).fit() for f in (clean.astype({"x2": str}), clean)]
    assert_same_fit(*fits)


def test_plain_numbers_as_text_are_read_aloud(clean):
    with pytest.warns(PseudolikWarning, match="'x1' holds numbers as text"):
        assert_same_fit(run(clean.astype({"x1": str})), run(clean))
    with pytest.warns(PseudolikWarning, match="'f' holds whole numbers as text.*taken as a factor"):
        assert_same_fit(
            run(clean.assign(f=clean.f.map({"a": "1", "b": "2", "c": "3"}))), run(clean)
        )


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ([f"P{i}" for i in range(300)], "identifier"),
        ([f"{i:04d}" for i in range(300)], "identifier"),
        (pd.Categorical([f"P{i // 2}" for i in range(300)]), "identifier"),
        (pd.date_range("2020-01-01", periods=300), "dates"),
        (pd.date_range("2020-01-01", periods=300).date, "dates"),
        (["01/02/2020", "03/04/2020"] * 150, "dates"),
        (pd.to_timedelta(range(300), "D"), "dates or times"),
        ([[1]] * 300, "neither a real number nor a label"),
        (np.arange(300) * 1j, "neither a real number"),
        (["yes", "Yes", "no"] * 100, "'Yes' and 'yes'"),
        (["a", "a ", "b"] * 100, "only by case or spaces"),
        ([np.inf, *range(299)], "is inf in row 0"),
        ([1e200, *range(299)], "Change its units"),
    ],
)
def test_a_column_that_cannot_be_a_predictor_is_refused(clean, values, words):
    with refused("Experiment 'score'", "'z'", words):
        run(clean.assign(z=values))
    assert_same_fit(
        *(
            pseudolik.glm(*a).fit()
            for a in [("score ~ . - z", clean.assign(z=values)), ("score ~ .", clean)]
        )
    )


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"Unnamed: 0": range(300)}, "identifier or a row number"),
        ({"patient_id": range(300)}, "identifier or a row number"),
        ({"x1.1": np.cos(range(300))}, "second column called 'x1'"),
        ({"X1 ": np.cos(range(300))}, "differ only by case or spaces"),
        ({"z": ["a", "b", "?"] * 100}, "has the level '\\?'"),
    ],
)
def test_a_doubtful_column_is_warned_of(clean, columns, words):
    with pytest.warns(PseudolikWarning, match=words):
        run(clean.assign(**columns))


def test_near_matches_across_experiments(clean):
    def build(other, **options):
        return PseudoLikelihoodModel(
            {"a": ("score ~ .", None, clean), "b": ("score ~ .", None, other)}, **options
        )

    renamed = clean.rename(columns={"x1": "X1 "})
    with refused("'a' has 'x1'", "'b' has 'X1 '", "predictors="):
        build(renamed)
    assert_same_fit(build(renamed, predictors={"x1": ["x1", "X1 "]}).fit(), build(clean).fit())
    with pytest.warns(PseudolikWarning, match="'c' in experiment 'a' and 'C' in 'b'"):
        build(clean.replace({"f": {"c": "C"}}))
    with pytest.warns(PseudolikWarning, match="a factor in experiment 'a' and a number in 'b'"):
        build(clean.assign(f=clean.f.map({"a": 1, "b": 2, "c": 3})))


@pytest.mark.parametrize(
    ("family", "values", "words"),
    [
        ("poisson", [-1, 2, 3], "is -1 in row 0"),
        ("gamma", [1, 0, 3], "is 0 in row 1"),
        ("inverse_gaussian", [1, 0, 3], "above 0"),
        ("tweedie", [1, -2, 3], "at least 0"),
        ("binomial", [0, 1, 2], "I(y > 0)"),
        ("binomial", [-1, 1, 1], "is -1"),
        ("binomial", ["a", "b", "c"], "3 levels"),
        ("binomial", ["yes", "Yes", "yes"], "only by case"),
        ("binomial", [1, 1, 1], "constant"),
        ("gaussian", [4.5, 4.5, 4.5], "constant: 4.5"),
        ("gaussian", ["no", "yes", "no"], "Use the binomial family"),
        ("gaussian", ["a", "b", "c"], "must be numeric"),
        ("gaussian", [1, 2, -np.inf], "is -inf in row 2"),
        ("gaussian", [np.nan] * 3, "no row is complete"),
    ],
)
def test_a_response_that_does_not_suit_its_family(clean, family, values, words):
    with refused("Experiment 'y'", words):
        pseudolik.glm("y ~ x1", clean.assign(y=values * 100), family)


def test_bad_frames_weights_and_offsets(clean):
    with refused("'score'", "2 columns are named 'x1'"):
        run(clean.rename(columns={"x2": "x1"}))
    with refused("'score'", "empty"):
        run(clean.iloc[:0])
    with refused("'score'", "ndarray", "named columns"):
        run(clean.to_numpy())
    with refused("'score'", "'x1' has shape (2,)"):
        run({"score": [1, 2, 3], "x1": [1, 2]})
    with refused("'score'", "column 'w'", "is -1 in row 0", "positive"):
        run(clean.assign(w=range(-1, 299)), var_weights="w")
    with refused("'score'", "offset has shape (2,)"):
        run(clean, offset=[1, 2])
    with refused("'score'", "index does not cover"):
        run(clean, offset=clean.x1[:5])
    with refused("'score'", "exposure needs the log link"):
        PseudoLikelihoodModel([Experiment("score ~ x1", None, clean, exposure="x2")])
    with refused("'score'", "'np.log(np.abs(x2))' is -inf"):
        pseudolik.glm("score ~ np.log(np.abs(x2))", clean)


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (lambda f: f.to_csv(index=False, sep=";"), "sep=';'"),
        (lambda f: f.to_csv(index=False, sep="\t"), "sep='\\t'"),
        (lambda f: f.to_csv(index=False, decimal=","), "decimal=','"),
        (lambda f: "My study,,,,,,\n" + f.to_csv(index=False), "skiprows="),
        (lambda f: f.rename(columns=str.upper).to_csv(index=False), "Did you mean 'SCORE'"),
        (lambda f: f.to_csv(index=False) * 2, "holds numbers as text"),
    ],
)
def test_a_misread_file_points_to_the_reading_option(clean, write, words):
    with refused(words):
        run(pd.read_csv(io.StringIO(write(clean))))
