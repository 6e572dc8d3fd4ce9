"""Arrow and polars tables, codes for gaps, and tables without an index."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import pseudolik
from pseudolik import PseudoLikelihoodModel, PseudolikWarning
from pseudolik.columns.forms import CodedBlock
from tests.helpers import assert_same_fit, outcomes, people, quiet, refused


@pytest.mark.parametrize(
    ("formula", "family"),
    [("two ~ x1", "binomial"), ("grade ~ x1", "ordinal"), ("score ~ grade", None)],
)
def test_an_ordered_arrow_dictionary_keeps_its_order(formula, family):
    pa = pytest.importorskip("pyarrow")
    frame = outcomes()
    frame["two"] = pd.Categorical.from_codes(frame.passed, ["control", "case"], ordered=True)
    frame.loc[3, ["two", "grade"]] = np.nan
    table = pa.Table.from_pandas(frame)
    chunked = pa.concat_tables([table[:100], table[100:]]).to_pandas(types_mapper=pd.ArrowDtype)
    fit, wanted = (pseudolik.glm(formula, data, family).fit() for data in (chunked, frame))
    pd.testing.assert_series_equal(fit.params, wanted.params)


def test_an_unused_column_of_any_dtype_stops_nothing(frame):
    pa, pl = pytest.importorskip("pyarrow"), pytest.importorskip("polars")
    n = len(frame)
    used = {"x1": frame.x1.to_numpy(), "score": frame.score.to_numpy(), "site": np.arange(n) % 2}
    arrow = {
        "union": pa.UnionArray.from_sparse(pa.array([0] * n, pa.int8()), [pa.array(range(n))]),
        "far": pa.array([2**30] * n, pa.date32()),
        "runs": pa.RunEndEncodedArray.from_arrays([n], [1]),
    }
    polars = {"nested": [{"a": [1]}] * n, "far": pl.Series([2**62] * n).cast(pl.Datetime("ms"))}
    if hasattr(pl, "Int128"):
        polars["key"] = pl.Series(range(n), dtype=pl.Int128)
    backed = {name: pd.arrays.ArrowExtensionArray(values) for name, values in arrow.items()}
    wanted = pseudolik.glm("score ~ x1", used, by="site").fit().predict(used, "own")
    for data in (pa.table(used | arrow), pl.DataFrame(used | polars), pd.DataFrame(used | backed)):
        assert_allclose(
            pseudolik.glm("score ~ x1", data, by="site").fit().predict(data, "own"), wanted
        )
    with refused("'union'", "pandas cannot hold"):
        pseudolik.glm("score ~ union", pa.table(used | arrow))


def genotypes(code):
    rng = np.random.default_rng(0)
    calls = rng.binomial(2, 0.4, (400, 40)).astype("int8")
    responses = pd.DataFrame({"y": 0.6 * calls[:, 7] + rng.normal(size=400)})
    calls[rng.random(calls.shape) < 0.01] = code
    return responses, calls, [f"rs{j}" for j in range(40)]


@pytest.mark.parametrize("missing", ["fill", "drop"])
@pytest.mark.parametrize("form", ["rows", "columns", "sparse", "dask", "masked", "undeclared"])
def test_coded_and_masked_cells_are_gaps(form, missing):
    responses, calls, names = genotypes(-9)
    floats = np.where(calls == -9, np.nan, calls)
    matrix = {
        "rows": calls,
        "columns": np.asfortranarray(calls),
        "sparse": sparse.csr_matrix(calls),
    }
    if form not in matrix:
        da = pytest.importorskip("dask.array")
        chunked = matrix["dask"] = da.from_array(calls, chunks=(200, 20))
        matrix["masked"] = da.ma.masked_equal(chunked, -9)
        matrix["undeclared"] = chunked.map_blocks(np.ma.masked_equal, -9, meta=calls[:0, :0])
    code = None if form in ("masked", "undeclared") else -9
    table = pseudolik.wide(responses, matrix[form], names, missing_code=code)
    with quiet():
        fit, wanted = (
            pseudolik.glm("y ~ .", data, missing=missing).fit(n_lambda=10)
            for data in (table, responses.join(pd.DataFrame(floats, columns=names)))
        )
    assert fit.selected == ["rs7"]
    assert_same_fit(fit, wanted, rtol=1e-6)
    assert_allclose(fit.evidence.pvalue[names], wanted.evidence.pvalue[names], rtol=1e-3)
    assert_allclose(fit.predict(table.iloc[100:]), wanted.predict(table.iloc[100:]))
    assert_allclose(table["rs7"], floats[:, 7])


def test_a_coded_matrix_is_neither_copied_nor_changed():
    responses, calls, names = genotypes(-9)
    before = calls.copy()
    model = pseudolik.glm(
        "y ~ .", pseudolik.wide(responses, calls, names, missing_code=-9), missing="fill"
    )
    matrix = model._design.problem.experiments[0].matrix
    ((block, _),) = matrix.values.block_columns(np.arange(1, 41))
    assert isinstance(block, CodedBlock) and block.source is calls
    assert pickle.loads(pickle.dumps(model)).fit().selected == model.fit().selected == ["rs7"]
    assert np.array_equal(calls, before)
    for code in (255, 0.5, "NA"):
        with refused("missing_code", "int8"):
            pseudolik.wide(responses, calls, names, missing_code=code)
    with refused("zeros"):
        pseudolik.wide(responses, sparse.csr_matrix(calls), names, missing_code=0)


@pytest.mark.parametrize("code", [-9, -127, 9, 127])
def test_a_far_off_code_is_warned_of(code):
    responses, calls, names = genotypes(code)
    for data in (pseudolik.wide(responses, calls, names), responses.join(pd.DataFrame(calls))):
        with pytest.warns(PseudolikWarning, match=f"missing_code={code}") as told:
            pseudolik.glm("y ~ .", data)
        assert len(told) == 1


def test_counts_and_centred_codes_are_no_such_thing():
    rng = np.random.default_rng(0)
    responses, _, names = genotypes(0)
    for matrix in (
        rng.poisson(3, (400, 40)),
        rng.integers(-1, 2, (400, 40)),
        rng.choice([-1, 1], (400, 40)),
    ):
        assert (
            len(pseudolik.glm("y ~ .", pseudolik.wide(responses, matrix, names)).predictor_names)
            == 40
        )


def test_tables_without_an_index_pair_only_at_one_length(frame):
    def arrays(rows):
        return {name: rows[name].to_numpy() for name in ("score", "visits", "passed", "x1")}

    part = frame[frame.x2 > -1]
    triples = [("score ~ x1", None, arrays(frame)), ("passed ~ x1", "binomial", arrays(frame))]
    assert PseudoLikelihoodModel(triples).nobs == 300
    in_matrix = pseudolik.wide(arrays(part), part[["x3"]].to_numpy(), ["x3"])
    for shorter in (arrays(part), in_matrix):
        experiments = [*triples, ("visits ~ x1", "poisson", shorter)]
        with pytest.warns(PseudolikWarning, match="differ in length.*subject="):
            model = PseudoLikelihoodModel(experiments)
        assert model.nobs == 300 + len(part)
        cov = model.fit_subset("x1").cov_params()["score.x1"]
        assert cov["visits.x1"] == 0 != cov["passed.x1"]
        assert PseudoLikelihoodModel(experiments, subject=False).nobs == 600 + len(part)


def test_tied_levels_fill_in_equal_parts():
    frame = people(200).assign(arm=["a", "b"] * 100)
    frame["score"] += 0.8 * (frame.arm == "b")
    frame.loc[:19, "arm"] = None
    halves = frame.assign(arm=frame.arm.map({"a": 0, "b": 1}).fillna(0.5))
    renamed = frame.assign(arm=frame.arm.replace("a", "c"))
    with quiet():
        fits = [
            pseudolik.glm("score ~ x1 * arm", data, missing="fill").fit()
            for data in (halves, frame, frame[::-1], renamed)
        ]
    for fit in fits[1:]:
        assert_allclose(fit.evidence.pvalue.sort_index(), fits[0].evidence.pvalue.sort_index())


def test_folds_can_name_a_column_of_the_matrix(frame):
    folds = np.arange(len(frame)) % 3
    table = pseudolik.wide(frame[["score"]], np.c_[frame.x1, frame.x3, folds], ["x1", "x3", "fold"])
    model = pseudolik.glm("score ~ . - fold", table)
    assert model.cross_validate("fold").table.equals(model.cross_validate(folds).table)
