import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pseudolik.base import linalg
from pseudolik.base.gram import weighted_gram


@pytest.mark.parametrize("least", [0.0, -1.0])
@pytest.mark.parametrize(
    "shape", [(0, 9), (3, 50), (1, 300_001), (13, 5001), (22, 1030), (70, 140_000), (260, 40)]
)
def test_every_route_gives_the_plain_product(shape, least):
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=shape), rng.uniform(least, 1, shape[1])
    for stored in (x, np.asfortranarray(x)):
        assert_allclose(weighted_gram(stored, weights), x * weights @ x.T, atol=1e-9)
    if least == 0:
        assert_array_equal(weighted_gram(x, weights), weighted_gram(x, weights).T)


@pytest.mark.parametrize("shape", [(30, 20_001), (20_001, 30)])
def test_a_few_vectors_take_a_large_matrix_in_chunks(shape):
    rng = np.random.default_rng(0)
    vectors, matrix = rng.normal(size=(2, shape[0])), rng.normal(size=shape)
    assert_allclose(linalg.times(vectors, matrix), vectors @ matrix, atol=1e-9)
