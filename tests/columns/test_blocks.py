"""Every form of storage against the same sums in plain NumPy."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import pseudolik
from pseudolik.columns import block, dense, panel
from pseudolik.columns import sparse as sparse_block
from pseudolik.columns.borrowed import BorrowedColumns
from pseudolik.columns.forms import local_block
from pseudolik.columns.owned import OwnedColumns
from pseudolik.columns.stacked import arranged
from pseudolik.inputs.data.wide import stored
from tests.columns.forms import FORMS

N, P = 90, 40


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(dense, "_PANEL", 1024)
    monkeypatch.setattr(panel, "_TILE", 48)
    monkeypatch.setattr(dense, "_RUN", 16)
    monkeypatch.setattr(dense, "_STRIPE", 32)
    monkeypatch.setattr(sparse_block, "_ENTRIES", 200)
    monkeypatch.setattr(block, "_CACHE_BYTES", dict.fromkeys([False, True], 8 * N * 5))


def awkward():
    """Zeros and gaps, far origins, odd units, constants, and infinities where nothing looks."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(N, P)) * (rng.random((N, P)) < 0.3)
    x[:, 1], x[:, 2], x[:, 3] = 1e8 + rng.normal(size=N), 0.1, 0
    x[:, 4:6] *= 1e40, 1e-40
    x[:, 6:20][rng.random((N, 14)) < 0.1] = np.nan
    x[:40, 20], x[:, -1], x[-1] = np.nan, np.inf, np.inf
    return x


def block_of(matrix):
    table = pseudolik.wide(pd.DataFrame(index=range(N)), matrix, range(P))
    return stored(table)[0]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("centred", [True, False])
def test_standardised_sums_are_those_of_the_filled_copy(form, centred):
    x, rng = awkward(), np.random.default_rng(1)
    rows, columns = rng.integers(0, N - 1, 70), rng.permutation(P - 1)
    borrowed = BorrowedColumns.of(block_of(FORMS[form](x)), columns, rows)
    own = x[np.ix_(rows, columns)].T
    gaps = np.isnan(own)
    assert_array_equal(borrowed.ranges(), [np.nanmin(own, 1), np.nanmax(own, 1), gaps.sum(1)])
    for some in (np.flatnonzero(gaps.any(axis=1))[:count] for count in (2, 9)):
        assert_array_equal(borrowed.gaps(some), gaps[some].any(axis=0))

    extra, order = rng.normal(size=(2, len(rows))), rng.permutation(len(columns) + 2)
    values = arranged([borrowed.filled(), OwnedColumns(extra)], order)
    z = np.vstack([np.where(gaps, np.nanmean(own, axis=1)[:, None], own), extra])[order]
    assert_allclose(values.dense(np.arange(len(z))), z, rtol=1e-12)
    standard, constant = values.standardized(np.full(len(z), centred)), np.ptp(z, axis=1) == 0
    z -= z.mean(axis=1, keepdims=True) * centred
    spread = np.sqrt(np.mean(z**2, axis=1))
    z /= np.where((constant & centred) | (spread == 0), np.inf, spread)[:, None]

    vectors, some, close = rng.normal(size=(3, len(rows))), order[:9], {"atol": 1e-6}
    standard.gather(some, out := np.empty((len(some), len(rows))))
    assert_allclose(out, z[some], **close)
    expected = np.vstack([vectors @ z.T, vectors[:2] @ (z**2).T])
    assert_allclose(np.vstack(standard.sums(vectors, vectors[:2])), expected, **close)
    assert_allclose(standard.gram(len(rows)), z @ z.T, **close)
    assert_allclose(standard.row_squares(order > 5), np.sum(z[order > 5] ** 2, axis=0), **close)
    single = vectors.astype(np.float32)
    assert_allclose(standard.screening_products(None, single), expected[:3], atol=1e-4)
    assert_allclose(standard.screening_products(some, single), expected[:3, some], atol=1e-4)


@pytest.mark.parametrize("dtype", ["?", "i1", "u2", "i8", "f2", "f4", ">f8", "g"])
def test_any_dtype_is_summed_in_double_precision(dtype):
    x = np.random.default_rng(0).integers(0, 127, (N, P)).astype(dtype)
    x[::2, ::2] = 0
    standard = BorrowedColumns.of(local_block(x), np.arange(P), None).standardized(np.ones(P, bool))
    exact = x.astype(float)
    assert_allclose(standard.center, exact.mean(axis=0), rtol=1e-13)
    found = standard.sums(exact.T[:1], exact.T[:0]).of_values[0]
    assert_allclose(
        found, exact[:, 0] @ (exact - exact.mean(axis=0)) * standard.inverse_sd, atol=1e-9
    )


def test_single_precision_keeps_the_digits_of_a_column_far_from_zero():
    x = (1e6 + np.random.default_rng(0).integers(0, 3, (N, P))).astype(np.float32)
    standard = BorrowedColumns.of(local_block(x), np.arange(P), None).standardized(np.ones(P, bool))
    assert_allclose(standard.screening_products(None, np.ones((1, N), np.float32)), 0, atol=1e-4)


def test_duplicate_and_unsorted_entries_are_summed_in_a_copy():
    matrix = sparse.csr_matrix(([1.0, 2.0, 4.0], [1, 0, 1], [0, 3, 3]), shape=(2, 2))
    for given in (matrix, matrix.tocoo(), matrix.copy().tolil()):
        assert_array_equal(local_block(given).read(np.arange(2)), [[2, 0], [5, 0]])
    assert matrix.data.tolist() == [1, 2, 4]


def test_long_sparse_rows_are_read_in_strides():
    x = sparse.random(5, 3000, 0.5, "csr", random_state=0)
    columns = np.array([2999, 0, 1500, 1501, 40, 0])
    assert_array_equal(local_block(x).read(columns), x.toarray().T[columns])
