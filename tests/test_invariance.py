"""What must not change a fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pseudolik
from pseudolik import Experiment, PseudoLikelihoodModel
from tests.helpers import mixed_model, mixed_triples


def assert_same_selection(first, second, factor=1.0, shift=0.0):
    assert sorted(first.selected) == sorted(second.selected)
    assert first.path.n_selected.tolist() == second.path.n_selected.tolist()
    assert_allclose(second.path.lambdas, np.sqrt(factor) * first.path.lambdas, rtol=1e-7)
    assert_allclose(
        second.path.norms[first.path.norms.columns], np.sqrt(factor) * first.path.norms, atol=1e-6
    )
    assert_allclose(second.gamma, first.gamma, rtol=1e-6)
    assert_allclose(second.bic_table.pseu_bic, factor * first.bic_table.pseu_bic + shift, rtol=1e-6)
    tests = [fit.predictor_tests().sort_index()["statistic"] for fit in (first, second)]
    assert_allclose(*tests, rtol=1e-6)


def test_order_of_rows_terms_and_experiments(frame, fit):
    triples = [
        (formula, family, frame.sample(frac=1, random_state=k))
        for k, (formula, family, _) in enumerate(mixed_triples(frame, "f + x5 + x4 + x2 + x3 + x1"))
    ]
    other = PseudoLikelihoodModel(triples[::-1]).fit()
    assert_same_selection(fit, other)
    labels = fit.params.index
    assert_allclose(other.params[labels], fit.params, rtol=1e-7)
    assert_allclose(other.cov_params().loc[labels, labels], fit.cov_params(), atol=1e-10)


@pytest.mark.filterwarnings("ignore:pseu-BIC left out")
@pytest.mark.parametrize("seed", range(3))
def test_order_and_signs_with_more_predictors_than_rows(seed):
    triples, _ = pseudolik.simulate.continuous(n=80, p=300, q=6, seed=seed)
    rng = np.random.default_rng(seed)
    shuffled = []
    for formula, family, frame in triples[::-1]:
        frame = frame.iloc[rng.permutation(80), rng.permutation(301)]
        shuffled.append((formula, family, frame * rng.choice([-1, 1], 301)))
    assert_same_selection(
        PseudoLikelihoodModel(triples).fit(), PseudoLikelihoodModel(shuffled).fit()
    )


@pytest.mark.parametrize(("unit", "origin"), [(1e-8, 0.0), (1e7, 0.0), (-1.0, 1e6)])
def test_units_and_origin_of_a_predictor(frame, fit, unit, origin):
    other = mixed_model(frame.assign(x1=frame.x1 * unit + origin)).fit()
    assert_same_selection(fit, other)
    assert_allclose(other.params["passed.x1"] * unit, fit.params["passed.x1"], rtol=1e-7)
    assert_allclose(other.bse["passed.x1"] * abs(unit), fit.bse["passed.x1"], rtol=1e-7)
    assert_allclose(other.get_prediction().se_mean, fit.get_prediction().se_mean, rtol=1e-6)


@pytest.mark.parametrize(("unit", "origin"), [(1e-9, 0.0), (1e9, 0.0), (1.0, 1e7)])
def test_units_and_origin_of_a_gaussian_response(frame, fit, unit, origin):
    other = mixed_model(frame.assign(score=frame.score * unit + origin)).fit()
    assert_same_selection(fit, other, shift=2 * len(frame) * np.log(unit))
    assert_allclose(other.params["score.x1"], fit.params["score.x1"] * unit, rtol=1e-7)


def test_reference_level_of_a_factor_in_one_experiment(frame, fit):
    triples = mixed_triples(frame)
    triples[1] = (*triples[1][:2], frame.assign(f=pd.Categorical(frame.f, ["c", "a", "b"])))
    other = PseudoLikelihoodModel(triples).fit()
    assert_same_selection(fit, other)
    assert_allclose(other.predict(), fit.predict(), rtol=1e-7)


@pytest.mark.parametrize("factor", [1e-4, 250.0])
def test_a_common_factor_in_the_weights(frame, factor):
    first, second = (
        PseudoLikelihoodModel(
            [
                Experiment(*t, weight=common * w)
                for t, w in zip(mixed_triples(frame), [1, 3, 0.5], strict=True)
            ]
        ).fit()
        for common in (1.0, factor)
    )
    assert_same_selection(first, second, factor)
    assert_allclose(second.bse, first.bse, rtol=1e-7)
