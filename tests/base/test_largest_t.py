import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from pseudolik.base.largest_t import LargestT

PVALUES = np.array([0.5, 0.1, 0.01, 1e-3, 1e-6, 1e-12])


def equicorrelated(count, correlation):
    return np.full((count, count), correlation) + (1 - correlation) * np.eye(count)


def exact(count, correlation, pvalue):
    """Given their common factor the statistics are independent (Dunnett 1955)."""
    critical, own = stats.norm.isf(pvalue / 2), np.sqrt(1 - correlation)

    def chance(factor):
        shift = np.sqrt(correlation) * factor
        one = stats.norm.sf((critical - shift) / own) + stats.norm.sf((critical + shift) / own)
        return -np.expm1(count * np.log1p(-min(one, 1 - 1e-16))) * stats.norm.pdf(factor)

    return 2 * integrate.quad(chance, 0, 12, epsabs=0, epsrel=1e-6, points=[critical])[0]


@pytest.mark.parametrize(("count", "correlation"), [(2, 0.5), (5, 0.0), (10, 0.9), (200, 0.4)])
def test_small_pvalues_keep_their_relative_accuracy(count, correlation):
    law = LargestT(equicorrelated(count, correlation))
    wanted = [exact(count, correlation, pvalue) for pvalue in PVALUES]
    assert_allclose(law.adjusted(PVALUES), wanted, rtol=0.02)
    assert_allclose(exact(count, correlation, law.level_of_each(0.05)), 0.05, rtol=0.02)


def test_copies_of_one_statistic_cost_nothing():
    signs = np.array([1, -1, 1, 1.0])
    assert_allclose(LargestT(np.outer(signs, signs)).adjusted(PVALUES), PVALUES, rtol=1e-9)


def test_it_is_deterministic_and_monotone_and_inverts():
    correlation = np.corrcoef(np.random.default_rng(0).normal(size=(30, 8)))
    law, again = LargestT(correlation), LargestT(correlation)
    pvalues = np.append(0, np.geomspace(1e-280, 1, 4000))
    assert np.array_equal(law.adjusted(pvalues), again.adjusted(pvalues))
    assert np.all(np.diff(law.adjusted(pvalues)) >= 0)
    assert_allclose(law.adjusted(np.array([law.level_of_each(0.1)])), 0.1)
