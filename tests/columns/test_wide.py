"""A wide table gives what the dense frame gives, with every other feature."""

import io
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import sparse

import pseudolik
from pseudolik.columns import borrowed, sending
from pseudolik.inputs.data import bulk, limits
from tests.columns.agreement import assert_alike
from tests.columns.forms import FORMS
from tests.helpers import OWN, outcomes, quiet, reference, refused

N, P = 240, 60
NAMES = [f"g{j}" for j in range(P)]
FAMILIES = OWN | {"score": ("score", None), "passed": ("passed", "binomial")}
FAMILIES |= {"visits": ("visits", "quasipoisson")}


def genotyped(dtype="int8"):
    """`outcomes`, where g3 and g40 stand for x1 and x2, g4 is nearly g3, and g9 is constant."""
    frame, rng = outcomes(N), np.random.default_rng(5)
    x = rng.binomial(2, rng.uniform(0.05, 0.5, P), (N, P))
    x[:, 3], x[:, 40] = (np.digitize(frame[name], [-0.4, 0.7]) for name in ("x1", "x2"))
    x[:, 4], x[:, 9] = np.where(rng.random(N) < 0.9, x[:, 3], x[:, 4]), 2
    return frame.drop(columns=["x1", "x2", "x4", "x5"]).set_axis(
        1000 + frame.index[::-1]
    ), x.astype(dtype)


def pair(form="by rows", frame=None, x=None):
    """Return the wide table and the dense frame."""
    frame, x = genotyped() if frame is None else (frame, x)
    plain = frame.join(pd.DataFrame(x.astype(float), frame.index, NAMES))
    return pseudolik.wide(frame, FORMS[form](x), NAMES), plain


def model_of(data, names=("score", "passed"), right="", **options):
    right = right or f"x3 + f + {' + '.join(NAMES)}"
    formulas = [f"{FAMILIES[name][0]} ~ {right}" for name in names]
    return pseudolik.glm(formulas, data, [FAMILIES[name][1] for name in names], **options)


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    """Make these small matrices take the routes of large ones."""
    monkeypatch.setattr(borrowed, "_COPY_BYTES", 10 * N)
    monkeypatch.setattr(sending, "_FEW", 3)
    with quiet(), pytest.importorskip("dask").config.set(scheduler="synchronous"):
        yield


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_dense_fit(form):
    table, plain = pair(form)
    found, expected = model_of(table).fit(), model_of(plain).fit()
    assert_alike(found, expected)
    assert_frame_equal(found.predict(table.iloc[::-3]), expected.predict(plain.iloc[::-3]))
    assert_frame_equal(found.score(table), expected.score(plain))
    direct = reference(f"score ~ {' + '.join(found.selected)}", None, plain)
    assert_allclose(found["score"].params, direct.params, rtol=1e-8)


SOME = " + ".join(NAMES[2:])
CASES = {
    "families": ({"names": list(FAMILIES)}, {}),
    "subjects and weights": ({"subject": "id", "sampling_weights": "w"}, {"cov_type": "HC2"}),
    "frequencies": ({"freq_weights": 1 + np.arange(N) % 3}, {"criterion": "adaptive"}),
    "sites": ({"by": "centre"}, {"fdr": 0.1}),
    "a site too small": ({"by": "site", "names": ["score"]}, {}),
    "no intercept": ({"right": f"0 + f + {SOME}"}, {}),
    "nothing centred": ({"right": f"0 + {SOME}"}, {"standardize": False}),
    "terms of its columns": ({"right": f"{SOME} + g3:x3 + g40 * f + C(g0) + I(g1**2)"}, {}),
    "joined and forced": (
        {
            "predictors": {f"gene{j}": NAMES[j : j + 2] for j in range(20, 40, 2)},
            "unpenalized": "g5",
        },
        {"l1_ratio": 0.7},
    ),
    "a few columns": ({"right": "g3 + g40 + g7"}, {}),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "form"),
    [
        *zip(CASES, ["csr", "by columns", "csc", "memory map"] * 3, strict=False),
        *((case, "dask") for case in ("families", "subjects and weights", "joined and forced")),
    ],
)
def test_other_features_give_the_dense_fit(case, form):
    (building, fitting), (frame, x) = CASES[case], genotyped()
    frame["site"] = np.where(np.arange(N) < 5, "tiny", frame.centre)
    found, expected = (model_of(data, **building).fit(**fitting) for data in pair(form, frame, x))
    assert_alike(found, expected)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["by rows", "csc", "dask"])
@pytest.mark.parametrize("missing", ["drop", "fill"])
def test_gaps_are_handled_as_in_a_frame(form, missing):
    frame, x = genotyped("float32")
    x[np.random.default_rng(0).random(x.shape) < 0.004] = np.nan
    x[:7, 3], x[:, 11] = np.nan, np.nan
    x[: 200 * (missing == "fill"), 12] = np.nan
    frame.loc[frame.index[-30:], "passed"] = np.nan  # so the experiments' rows differ
    table, plain = pair(form, frame, x)
    found, expected = (model_of(data, missing=missing) for data in (table, plain))
    assert_alike(found.fit(), expected.fit())
    assert found.fit().predict(table).score.isna()[:7].all()
    if form != "dask":
        assert_frame_equal(*(m.cross_validate(3, 0, n_lambda=10).table for m in (found, expected)))


@pytest.mark.slow
@pytest.mark.parametrize(("form", "n_jobs"), [("csr", 1), ("dask", 2)])
def test_resampling_gives_the_dense_tables(form, n_jobs):
    found, expected = (model_of(data) for data in pair(form))
    for run in (
        lambda model, jobs: model.split_inference(2, 0, jobs),
        lambda model, jobs: model.stability_selection(2, 0, jobs),
        lambda model, jobs: model.cross_validate("centre", 0, jobs, n_lambda=6),
    ):
        assert_frame_equal(run(found, n_jobs).table, run(expected, 1).table, rtol=1e-6)


def test_a_saved_or_pickled_fit_predicts_from_either_table():
    (table, plain), file = pair("csc"), io.BytesIO()
    fit = model_of(table).fit()
    fit.save(file)
    for again in (pseudolik.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(fit))):
        assert_frame_equal(again.predict(table), fit.predict(plain))
    assert_allclose(fit["score"].predict(table), fit.predict(plain).score)
    assert_alike(pickle.loads(pickle.dumps(model_of(table))).fit(), fit)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["int8", "float32", "bool", "Sparse[float]", "Sparse[bool]"])
def test_compact_columns_of_a_frame_give_the_fit_of_their_copies(monkeypatch, dtype):
    frame, x = genotyped()
    x = x > 0 if "bool" in dtype else x
    kind = pd.SparseDtype(float, 0.0) if dtype == "Sparse[float]" else dtype
    data = frame.join(pd.DataFrame(x, frame.index, NAMES).astype(kind))
    data = data[list(np.random.default_rng(0).permutation(data.columns))]
    expected = model_of(data).fit()
    monkeypatch.setattr(bulk, "FEW_CELLS", 1000)
    model = model_of(data)
    assert model._design.problem.experiments[0].matrix.values.blocks
    if "Sparse" not in dtype:  # which cannot be written to
        data.loc[data.index[:100], "g3"] = data.g40.iloc[0]
    assert_alike(model.fit(), expected)


def test_flags_are_coded_ordered_and_predicted_as_patsy_does():
    frame, x = genotyped()
    frame = frame.join(pd.DataFrame(x[:, [3, 40, 7]] > 0, frame.index, ["a", "b", "c"]))
    for right in ("x3 + a + f + b + c", "0 + a + b + x3", "a * x3 + b + c:f"):
        model = pseudolik.glm(f"score ~ {right}", frame)
        fit, direct = (
            model.fit_subset(model.predictor_names),
            reference(f"score ~ {right}", None, frame),
        )
        assert list(fit["score"].params.index) == list(direct.params.index)
        assert_allclose(fit["score"].params, direct.params, rtol=1e-8)
        assert_allclose(fit.predict(frame, "score"), direct.predict(frame), atol=1e-9)


def test_a_flag_has_the_evidence_of_zeros_and_ones_in_any_dtype():
    frame, x = genotyped()

    def evidence(*dtypes):
        frames = [frame.assign(a=pd.Series(x[:, 3] > 0, frame.index).astype(d)) for d in dtypes]
        triples = [
            (f"{y} ~ a + x3", None, own) for y, own in zip(["score", "wild"], frames, strict=True)
        ]
        return pseudolik.PseudoLikelihoodModel(triples).fit().evidence

    for dtypes in (("bool", "boolean"), ("boolean", "float")):
        assert_frame_equal(evidence(*dtypes), evidence("float", "float"), rtol=1e-6, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["int8", "csr", "frame"])
def test_sites_and_resamples_never_hold_a_double_copy(monkeypatch, kind):
    rng = np.random.default_rng(0)
    x, names = (rng.random((4000, 3000), np.float32) < 0.05).view("int8"), range(3000)
    frame = pd.DataFrame({"y": x[:, 0] + rng.normal(size=4000), "site": np.arange(4000) % 2})
    data = pseudolik.wide(frame, sparse.csr_matrix(x) if kind == "csr" else x, names)
    if kind == "frame":
        data = pd.concat([frame, pd.DataFrame(x)], axis=1)
    pseudolik.glm("y ~ .", data[:100], by="site").fit()  # compiling is no part of it
    monkeypatch.setattr(limits, "available_memory", lambda: 8 * x.size)
    tracemalloc.start()
    model = pseudolik.glm("y ~ .", data, by="site")
    assert model.fit().selected == ["0"]
    model.stability_selection(2, seed=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * x.size * 0.75
    with refused("too large", "wide"):
        pseudolik.glm("y ~ . * site", data)


def test_rows_and_columns_are_taken_as_from_a_frame():
    table, plain = pair("csr")
    for take in (
        lambda data: data[data["g3"] > 0].iloc[[5, 2, 2]],
        lambda data: data[10:50][::-2],
        lambda data: data[(plain.f == "a").to_numpy()].assign(z=1),
    ):
        assert take(table).shape == take(plain).shape
        assert set(take(table).columns) == set(take(plain).columns)
        for name in ("g40", "score"):
            pd.testing.assert_series_equal(take(table)[name], take(plain)[name], check_dtype=False)
    with pytest.raises(KeyError, match="g40"):
        table["G40"]
    with refused("formula"):
        table[["g1", "g2"]]
    with pytest.raises(AttributeError, match=r"'loc'.*table\.iloc"):
        _ = table.loc


def test_a_whole_anndata_is_told_its_spelling():
    frame, adata = genotyped()[0], type("AnnData", (), {"obs": None, "var_names": NAMES})()
    for call in (model_of, lambda whole: pseudolik.wide(frame, whole, NAMES)):
        with refused("wide(adata.obs, adata.X, adata.var_names)"):
            call(adata)


def test_sorting_the_frame_later_changes_nothing_and_changing_the_matrix_is_refused():
    frame, x = genotyped("float32")
    table, plain = pair("by rows", frame, x)
    frame.sort_values("score", inplace=True)
    model = model_of(table)
    assert_alike(model.fit(), model_of(plain).fit())
    np.log1p(x, out=x)
    with refused("matrix has changed"):
        model.fit()
    assert_alike(model_of(table).fit(), model_of(plain.assign(**np.log1p(plain[NAMES]))).fit())


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda x: (x[1:], NAMES), ["240 rows", "239", "same order"]),
        (lambda x: (x.T, NAMES), ["matrix.T"]),
        (lambda x: (x, NAMES[1:]), ["59 entries", "60 columns"]),
        (lambda x: (x, ["g1", *NAMES[1:]]), ["2 columns are named 'g1'"]),
        (lambda x: (x, ["score", "f", *NAMES[2:]]), ["'score'", "1 more", "Rename"]),
        (lambda x: (x, [None, *NAMES[1:]]), ["column 0 is missing"]),
        (lambda x: (x, set(NAMES)), ["set", "order"]),
        (lambda x: (x[:, 0], NAMES), ["shape (240,)"]),
        (lambda x: (x.astype(str), NAMES), ["real numbers"]),
        (lambda x: (pd.DataFrame(x), NAMES), ["DataFrame", "index"]),
        (lambda x: (np.ma.masked_equal(x, 0), NAMES), ["masked", "filled"]),
        (lambda x: (x.tolist(), NAMES), ["list", "from_array"]),
        (lambda x: ((d := FORMS["dask"](x))[d[:, 0] > 0], NAMES), ["compute_chunk_sizes"]),
    ],
)
def test_a_matrix_that_does_not_suit_the_frame_is_refused(change, words):
    frame, x = genotyped()
    with refused("wide(", *words):
        pseudolik.wide(frame, *change(x))


@pytest.mark.parametrize("form", ["by rows", "csr", "dask"])
@pytest.mark.parametrize(
    ("value", "missing"), [(np.inf, "fill"), (-1e200, "drop"), (np.nan, "raise")]
)
def test_bad_values_get_the_frames_own_error(form, value, missing):
    frame, x = genotyped(float)
    x[17, 33], messages = value, set()
    for data in pair(form, frame, x):
        with pytest.raises(pseudolik.InputError, match=r"'score': 'g33' is .* 1222") as caught:
            model_of(data, missing=missing)
        messages.add(str(caught.value))
    assert len(messages) == 1


@pytest.mark.slow
def test_real_mutations_give_one_fit_in_each_form(real_data):
    frame = real_data("hiv.csv")
    drugs = ["ABC", "3TC", "AZT", "D4T", "DDI"]
    x, formulas = frame.drop(columns=drugs), [f"`{drug}` ~ ." for drug in drugs]
    table = pseudolik.wide(frame[drugs], sparse.csr_matrix(x.to_numpy(bool)), x.columns)
    found, expected = (pseudolik.glm(formulas, data) for data in (table, frame))
    assert_alike(found.fit(), expected.fit())
    assert {"X.41L", "X.67N"} <= set(found.fit(criterion="adaptive").selected)
