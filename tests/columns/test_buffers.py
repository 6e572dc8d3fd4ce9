import numpy as np
from numpy.testing import assert_array_equal

from pseudolik.columns.buffers import ColumnBuffer
from pseudolik.columns.owned import OwnedColumns
from pseudolik.columns.store import ColumnStore


def buffer_of(n_columns, n_rows):
    values = OwnedColumns(np.random.default_rng(0).normal(size=(n_columns, n_rows)))
    return ColumnBuffer(ColumnStore(values, np.arange(n_columns), n_columns, False, True))


def test_values_that_a_caller_holds_survive_growth():
    buffer = buffer_of(400, 50)
    _, early = buffer.load(np.arange(3))
    _, late = buffer.load(np.arange(400))
    assert early.base.shape[0] < 400  # the memory under it was not reallocated
    assert_array_equal(early, buffer.store.gather(np.arange(3)))
    assert_array_equal(late, buffer.store.gather(np.arange(400)))


def test_any_sequence_of_sets_gets_its_own_columns():
    rng, buffer = np.random.default_rng(1), buffer_of(60, 5)
    for size in rng.integers(0, 60, 40):
        wanted = rng.permutation(60)[:size]
        held, x = buffer.load(wanted)
        assert sorted(held) == sorted(wanted)
        assert_array_equal(x, buffer.store.gather(held))
