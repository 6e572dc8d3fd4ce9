"""Gram matrices, updated leverages and bounds change no answer."""

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import pseudolik
from pseudolik.columns import store
from pseudolik.search.scores.approximation import approximate
from pseudolik.search.scores.candidates import Candidates
from pseudolik.search.selection import refine, walk
from tests import designs
from tests.helpers import quiet


def model_of(n, p, noise=1.0, gap=1.0):
    """x2 is x1 plus `gap` times noise, and their difference has an effect."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, p))
    hidden = x[:, 1].copy()
    x[:, 1] = x[:, 0] + gap * hidden
    mean = 0.4 * (hidden + x[:, 2] - x[:, 3])
    y, z = mean + noise * rng.normal(size=(2, n)) * np.exp(x[:, 4] / 3)
    frame = designs.table(x + 100, y=y, z=z, event=mean > rng.logistic(size=n))
    return pseudolik.glm(["y ~ .", "z ~ .", "event ~ ."], frame, [None, None, "binomial"])


@pytest.mark.parametrize(("noise", "gap"), [(1, 1), (1, 0.03), (1, 1e-4), (1e-5, 1)])
def test_a_tall_fit_equals_the_fit_from_its_rows(monkeypatch, noise, gap):
    model = model_of(600, 15, noise, gap)
    assert model._design.problem.experiments[0].matrix.store(15).tall
    with quiet():
        found = model.fit()
        monkeypatch.setattr(store.ColumnStore, "tall", False)
        expected = model.fit()
    assert {"x3", "x4"} <= set(found.selected)
    for get in (lambda f: f.bic_table, lambda f: f.evidence.sort_index(), lambda f: f.cov_params()):
        assert_frame_equal(get(found), get(expected), rtol=1e-6)


@pytest.mark.parametrize("gap", [1, 0.3, 0.003])
def test_the_bound_on_gains_agrees_with_the_scores(monkeypatch, gap):
    answers = []

    def at_every_size(criterion, *_):
        for size in (0, 1, 2, 3, 4, 10):
            smaller = Candidates(criterion.scaled)(tuple(range(size)))
            at = approximate(criterion.scaled, smaller)
            quick = refine.could_grow(criterion, at, smaller)
            with monkeypatch.context() as patch:
                patch.setattr(refine, "_screening_is_accurate", lambda *_: False)
                answers.append((quick, refine.could_grow(criterion, at, smaller)))
        return False

    monkeypatch.setattr(walk, "could_grow", at_every_size)
    with quiet():
        model_of(300, 100, gap=gap).fit()
    assert set(answers) == {(True, True), (False, False)}
