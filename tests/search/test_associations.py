"""Each predictor on its own."""

from itertools import product

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.stats.multitest import multipletests

import pseudolik
from tests import designs
from tests.helpers import mixed_model, mixed_triples, outcomes, people, quiet, reference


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
    with pytest.warns(pseudolik.PseudolikWarning, match="inflated.*as in expression data"):
        assert (model.associations().qvalue <= 0.1).sum() > 300
    with quiet():
        assert len(model.fit(n_lambda=10).selected) <= 2


def test_estimates_are_those_of_each_predictor_beside_the_unpenalised_terms():
    frame = people().assign(twice=lambda frame: 2 * frame.x2)
    model = mixed_model(frame, "x1 * x4 + x2 + x3 + f + twice", unpenalized="x2")
    with pytest.warns(pseudolik.PseudolikWarning, match="no single slope for 'x1:x4', 'f'"):
        table = model.associations(estimates=True)
    assert table.iloc[:, :5].equals(model.associations())
    assert table.loc[["f", "x1:x4", "twice"]].iloc[:, 5:].isna().all(axis=None)
    for name, (formula, family, _) in product(("x1", "x3"), mixed_triples(frame, "x2")):
        response = formula.split()[0]
        sandwich = {} if response == "score" else {"cov_type": "HC0"}
        expected = reference(f"{formula} + {name}", family, frame, fit=sandwich)
        found = table.loc[name, [f"coef.{response}", f"std_err.{response}"]].astype(float)
        assert_allclose(found, [expected.params[name], expected.bse[name]], rtol=1e-6)


@pytest.mark.parametrize("options", [{"subject": "id"}, {"sampling_weights": "w"}])
def test_estimates_of_other_families_and_designs_are_those_of_fit_subset(options):
    frame = outcomes()
    formulas = [f"{left} ~ x1 + x3" for left in ("Surv(time, died)", "grade", "claims", "score")]
    model = pseudolik.glm(formulas, frame, ["cox", "ordinal", "poisson", None], **options)
    row, fit = model.associations(estimates=True).loc["x3"], model.fit_subset("x3")
    for column, values in (("coef", fit.params), ("std_err", fit.bse)):
        expected = values.filter(like="x3")
        assert_allclose(row.filter(like=f"{column}.").astype(float), expected, rtol=1e-6)
