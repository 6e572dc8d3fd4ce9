"""The genomic control factor, its warning, and the remedies that it gives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pseudolik import PseudolikWarning
from tests import designs
from tests.archives import archive_of, load
from tests.helpers import flat, quiet


def test_one_gaussian_response_gives_the_usual_factor():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(400, 25)), rng.normal(size=400)
    fit = designs.shared_predictors(x, [y], [None]).fit_subset([])
    statistics = 399 * np.corrcoef(x.T, y)[-1, :-1] ** 2
    assert_allclose(fit.inflation, np.median(statistics) / stats.chi2.median(1))
    assert load(archive_of(fit, remove_data=True)).inflation == fit.inflation
    assert np.isnan(fit.model.fit_subset(fit.model.predictor_names).inflation)


@pytest.mark.parametrize("structure", ["sibships", "ancestry"])
def test_related_subjects_are_warned_of_and_the_remedy_works(structure):
    with pytest.warns(PseudolikWarning, match="inflated.*kinship=.*`subject`.*`unpenalized`"):
        fit = designs.genotype_study(np.random.default_rng(0), structure).fit(criterion="adaptive")
    assert fit.inflation > 1.5
    model = designs.genotype_study(np.random.default_rng(0), structure, remedy=True)
    mended = model.fit(criterion="adaptive")
    assert abs(mended.inflation - 1) < 0.15
    assert len(mended.selected) < len(fit.selected)


@pytest.mark.parametrize("structure", ["independent", "linked"])
def test_independent_subjects_are_not(structure):
    fit = designs.genotype_study(np.random.default_rng(0), structure).fit(criterion="adaptive")
    assert "inflated" not in " ".join(fit.notes)


def test_subjects_on_larger_scales_inflate_nothing():
    rng = np.random.default_rng(0)
    scale = rng.lognormal(0, 0.4, 500)
    x = rng.normal(size=(500, 1000)) * scale[:, None]
    fit = designs.shared_predictors(x, [rng.normal(size=500) * scale], [None]).fit_subset([])
    assert abs(fit.inflation - 1) < 0.2


def test_factors_that_the_predictors_share_get_both_readings():
    rng = np.random.default_rng(0)
    hidden = rng.normal(size=(1000, 3))
    x = hidden @ rng.normal(size=(3, 300)) + 2 * rng.normal(size=(1000, 300))
    ys = rng.normal(size=(2, 3)) @ hidden.T + rng.normal(size=(2, 1000))
    with pytest.warns(PseudolikWarning, match="If the subjects are related.*expression data"):
        table = designs.shared_predictors(x, ys, [None] * 2).associations()
    assert table.attrs["inflation"] > 10
    assert "inflated" in table.attrs["notes"][0]


@pytest.mark.parametrize("seed", range(3))
def test_a_panel_from_few_founders_shows_its_inflation(seed):
    rng = np.random.default_rng(seed)
    founders, cross = rng.binomial(1, 0.5, (8, 1000)), rng.integers(25, size=500)
    first, second = founders[rng.choice(8, (2, 25))[:, cross]]
    markers = np.where(rng.random(first.shape) < 0.5, first, second)
    traits = 0.7 * rng.normal(size=(3, 25))[:, cross] + rng.normal(size=(3, 500))
    model = designs.shared_predictors(markers, traits, [None] * 3)
    with pytest.warns(PseudolikWarning, match="inflated"):
        model.associations()
    with quiet():
        fit = model.fit(criterion="adaptive")
    assert f"Inflation: {fit.inflation:.2f}" in flat(fit.summary())
    assert "kinship=" in flat(fit.summary())
