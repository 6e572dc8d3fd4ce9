"""Each predictor on its own."""

import numpy as np
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.stats.multitest import multipletests

import pseudolik
from tests import designs
from tests.helpers import mixed_model, quiet


def test_they_are_f_tests_given_the_unpenalised_terms(frame):
    model = pseudolik.glm("score ~ x1 + x3 + x4 + x5 + f", frame, unpenalized=["x1"])
    table = model.associations()
    exact = [
        smf.ols(f"score ~ x1 + {name}", frame).fit().wald_test_terms(scalar=True).table.pvalue[name]
        for name in table.index
    ]
    assert list(table.columns) == ["pvalue", "pvalue_adjusted", "qvalue", "pattern", "lead"]
    assert_allclose(table.pvalue, np.ravel(exact), rtol=1e-6)
    assert_allclose(table.qvalue, multipletests(table.pvalue, method="fdr_bh")[1])


def test_they_are_the_evidence_of_the_empty_model(frame):
    model = mixed_model(frame)
    table, evidence = model.associations(), model.fit_subset([]).evidence
    assert table.index.equals(evidence.index)
    assert_allclose(table.pvalue, evidence.pvalue, rtol=1e-6)


def test_wide_data_give_those_of_a_frame():
    rng = np.random.default_rng(0)
    x = rng.binomial(2, 0.2, (300, 60)).astype("int8")
    frame = designs.table(x, y=x[:, 0] + rng.logistic(size=300) > 1)
    data = pseudolik.wide(frame[["y"]], x, list(frame.columns[:-1]))
    compact, plain = (pseudolik.glm("y ~ .", d, "binomial").associations() for d in (data, frame))
    assert_allclose(compact.qvalue, plain.qvalue[compact.index], rtol=1e-3)


def test_the_long_list_and_the_short_one(real_data):
    cells = real_data("stemcells.csv")
    data = cells.filter(regex="ENSG|celltype")
    model = pseudolik.glm("celltype ~ .", data, "multinomial")
    assert (model.associations().qvalue <= 0.1).sum() > 300
    with quiet():
        assert len(model.fit(n_lambda=10).selected) <= 2
