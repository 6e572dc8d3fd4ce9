"""The methods paragraph says what was done, and nothing that was not."""

import io
import re
from pathlib import Path

import numpy as np
import pytest

import pseudolik
from pseudolik.results.report.methods import WORKS
from tests.helpers import DATA, causes, flat, mixed_model, own_model, quiet, sites

FRAME = causes(300)
GAPS = FRAME.assign(x1=FRAME.x1.where(FRAME.index >= 12))
# Statements that are true of some fits only.
CLAIMS = ["SCAD", "lasso", "ridge", "swapped", "small samples", "by the analyst", "cross-valid"]
CLAIMS += ["family-wise", "false discovery", "missing values", "filled in", "weight of 0", "Firth"]
CLAIMS += [
    "within subjects",
    "between the models",
    "Student's t",
    "Rubin's rules",
    "strata (Binder",
]
CLAIMS += ["design effect", "competing", "coefficients of its own", "as given", "sampling weights"]
SEARCH = ["SCAD", "swapped", "small samples", "as given"]


def glm(formula="score ~ x1 + x2 + x3", frame=FRAME, family=None, **options):
    return pseudolik.glm(formula, frame, family, **options)


def imputed():
    noise = np.random.default_rng(0).normal(0, 0.1, (3, len(FRAME)))
    models = [glm(frame=FRAME.assign(x1=FRAME.x1 + each)) for each in noise]
    return pseudolik.fit_imputed(models, penalty="lasso", refine=False)


# By kind of fit: how to make it, the claims that hold, and other words that it must have.
KINDS = {
    "default": (
        lambda: mixed_model(FRAME, "x1 + x2 + x4").fit(),
        [*SEARCH, "between the models"],
        ["passed by logistic", "on 300 subjects.", f"{FRAME.passed.sum()} events", "2 of the 3"],
    ),
    "prespecified": (
        lambda: glm(frame=GAPS, subject="id").fit_subset(["x1", "x3"], cov_type="HC2"),
        ["by the analyst", "missing values", "within subjects", "Student's t"],
        ["288 rows of 300, from 96 subjects (by id)", "analyst: x1 and x3.", "HC2"],
    ),
    "as in the paper": (
        lambda: glm(unpenalized="x3").fit("lasso", c=2, small_sample=False, refine=False),
        ["lasso", "as given"],
        ["2 log(p)", "did not subject x3"],
    ),
    "adaptive": (lambda: glm().fit(criterion="adaptive"), [*SEARCH, "family-wise"], []),
    "fdr": (
        lambda: glm().fit(fdr=0.1, l1_ratio=0.5),
        [*SEARCH, "false discovery", "ridge"],
        ["10%"],
    ),
    "nothing": (lambda: glm("x4 ~ x3 + x5").fit(), SEARCH[:3], ["None of the 2"]),
    "folds": (
        lambda: glm().cross_validate(3, 0, penalty="lasso").results(),
        ["lasso", "cross-valid", "as given"],
        [],
    ),
    "filled": (
        lambda: glm(frame=GAPS, missing="fill").fit(),
        [*SEARCH, "filled in", "missing values"],
        ["288 rows of 300"],
    ),
    "imputed": (
        imputed,
        ["lasso", "small samples", "family-wise", "Rubin's rules", "as given"],
        ["3 imputed data sets"],
    ),
    "survey": (
        lambda: glm(
            frame=FRAME.assign(w=FRAME.w * (FRAME.index > 4)),
            sampling_weights="w",
            sampling_strata="centre",
        ).fit_subset("x1"),
        ["by the analyst", "weight of 0", "sampling weights", "strata (Binder"],
        ["295 rows of 300", "3 strata"],
    ),
    "clustered survey with gaps": (
        lambda: glm(
            "score ~ x1 + bs(x2, df=4)",
            GAPS.assign(w=FRAME.w * (FRAME.index < 290)),
            subject="id",
            sampling_weights="w",
        ).fit_subset(["x1", "bs(x2, df=4)"]),
        ["by the analyst", "missing values", "weight of 0", "sampling weights"],
        ["278 rows of 300, from 93 sampling units", "x2 (a spline with 4 degrees of freedom)"],
    ),
    "a site without a term": (
        lambda: glm(frame=FRAME.assign(x2=FRAME.x2.where(FRAME.centre != "s")), by="centre").fit(),
        [*SEARCH, "coefficients of its own"],
        ["The model of s leaves out x2"],
    ),
    "overdispersed": (
        lambda: glm("claims ~ x1 + x4", family="poisson", exposure="w").fit(),
        [*SEARCH, "design effect"],
        ["Poisson regression, with w as the exposure"],
    ),
    "separated": (
        lambda: glm("y ~ x1", FRAME.assign(y=FRAME.x1 > 0), "binomial").fit_subset("x1"),
        ["by the analyst", "Firth"],
        [],
    ),
    "sites": (
        lambda: glm("y ~ x1 + x2", sites([60] * 3), by="site").fit(),
        [*SEARCH, "coefficients of its own"],
        ["y by linear", "3 levels of site", "180 subjects"],
    ),
    "causes": (
        lambda: glm(
            {n: f"Surv(t, cause == {c}) ~ x1 + strata(centre)" for c, n in ((1, "a"), (2, "b"))},
            family="cox",
        ).fit_subset("x1"),
        ["by the analyst", "competing", "between the models"],
        ["stratified by centre", f"{sum(FRAME.cause == 2)} events for b"],
    ),
    "families": (
        lambda: own_model(FRAME, right="x1").fit_subset("x1"),
        ["by the analyst", "between the models"],
        ["proportional odds", "multinomial logistic", "negative binomial", "Huber, P. J."],
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_it_is_true_of_each_kind_of_fit_and_after_loading(kind):
    make, claims, words = KINDS[kind]
    with quiet():
        fit = make()
    text = fit.methods()
    paragraph, _, references = text.partition("\n\nReferences\n")
    assert {claim for claim in CLAIMS if claim in paragraph} == set(claims)
    for expected in [*words, f"pseudolik {pseudolik.__version__}"]:
        assert expected in text
    assert len(references.splitlines()) == len(set(re.findall(r"(\w+ \d{4})[);]", paragraph)))
    fit.save(file := io.BytesIO(), remove_data=True)
    assert pseudolik.load(io.BytesIO(file.getvalue())).methods() == text


@pytest.mark.parametrize("version", range(1, 7))
def test_an_older_file_claims_only_what_it_recorded(version):
    fit = pseudolik.load(DATA / f"version_{version}.pseudolik")
    text = fit.methods()
    assert "package pseudolik." in text
    assert "swapped" not in text
    with quiet():
        assert fit.coef_table(exponentiate=True, intervals=True).rows


def test_its_works_are_the_bibliographys():
    page = Path(__file__).parents[2] / "docs/method/bibliography.md"
    entries = flat(page.read_text("utf-8").replace("*", "").replace("\u2013", "-"))
    for work in WORKS.values():
        assert work.replace("\u2013", "-") in entries
