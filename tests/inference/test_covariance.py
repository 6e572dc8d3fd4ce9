import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import pseudolik
from pseudolik import Experiment, PseudoLikelihoodModel, PseudolikWarning
from tests.helpers import FAMILIES, RIGHT, F, family_frame, people, reference, sandwich

HC0 = {"cov_type": "HC0"}


@pytest.mark.parametrize("name", FAMILIES)
def test_estimates_and_errors_match_statsmodels_hc0(name):
    family, frame = FAMILIES[name][0], family_frame(name)
    fit = pseudolik.glm(f"y ~ {RIGHT}", frame, family, offset="o", var_weights="w").fit(c=0.3)
    assert fit.selected
    formula = "y ~ " + " + ".join(fit.selected)
    expected = reference(formula, family, frame, offset=frame.o, var_weights=frame.w, fit=HC0)
    assert fit.params.index.tolist() == ["y." + label for label in expected.params.index]
    assert_allclose(fit.params, expected.params, rtol=1e-6)
    assert_allclose(fit.bse, expected.bse, rtol=1e-6)


@pytest.mark.parametrize("left", ["hits + misses", "cbind(hits, misses)"])
def test_two_column_binomial(frame, left):
    rng = np.random.default_rng(2)
    trials = rng.integers(1, 20, len(frame))
    frame["hits"] = rng.binomial(trials, 1 / (1 + np.exp(-frame.x1)))
    frame["misses"] = trials - frame.hits
    family = F.Binomial()
    fit = pseudolik.glm(f"{left} ~ x1 + x2 + x3", frame, family).fit()
    assert family.n == 1
    expected = reference("hits + misses ~ x1", family, frame, fit=HC0)
    assert_allclose(fit.params, expected.params, rtol=1e-7)
    assert_allclose(fit.bse, expected.bse, rtol=1e-7)
    assert_allclose(fit.llf, expected.llf, rtol=1e-10)
    assert_allclose(fit["hits"].llf, expected.llf, rtol=1e-10)
    # statsmodels has now left the trials on the family, which must not leak into a later fit.
    assert_allclose(pseudolik.glm(f"{left} ~ x1", frame, family).fit().llf, fit.llf)


def test_exposure_and_offsets_add_up(frame):
    frame["years"] = np.exp(frame.x4 / 3)
    expected = reference(
        "visits ~ x1", F.Poisson(), frame, exposure=frame.years, offset=frame.x5 / 9
    )
    for experiment in (
        Experiment("visits ~ x1 + offset(x5 / 9)", "poisson", frame, exposure="years"),
        Experiment(
            "visits ~ x1 + offset(np.log(years))", "poisson", frame, offset=frame.x5[::-1] / 9
        ),
        Experiment("visits ~ offset(np.log(years)) + x1 + offset(I(x5 / 9))", "poisson", frame),
    ):
        fit = PseudoLikelihoodModel([experiment]).fit_subset("x1")
        assert_allclose(fit.params, expected.params, rtol=1e-8)


@pytest.mark.parametrize("cov_type", ["HC0", "HC1"])
@pytest.mark.parametrize(
    ("response", "family"), [("score", F.Gaussian()), ("passed", F.Binomial())]
)
def test_repeated_subjects_match_the_cluster_covariance(frame, response, family, cov_type):
    frame["id"] = np.random.default_rng(0).integers(0, 70, len(frame))
    model = pseudolik.glm(f"{response} ~ x1 + f", frame, family, subject="id")
    options = {"groups": frame.id, "use_correction": cov_type == "HC1"}
    expected = reference(
        f"{response} ~ x1 + f", family, frame, fit={"cov_type": "cluster", "cov_kwds": options}
    )
    fit = model.fit_subset(["x1", "f"], cov_type=cov_type)
    assert_allclose(fit.cov_params(), expected.cov_params(), rtol=1e-6)
    assert fit.n_subjects == frame.id.nunique()


@pytest.mark.parametrize("cov_type", ["HC1", "HC3"])
def test_small_sample_forms_match_least_squares(cov_type):
    frame = people(40)
    fit = pseudolik.glm("score ~ x1 + f", frame).fit_subset(["x1", "f"], cov_type=cov_type)
    expected = smf.ols("score ~ x1 + f", frame).fit(cov_type=cov_type)
    assert_allclose(fit.cov_params(), expected.cov_params(), rtol=1e-8)


def test_hc3_for_a_logistic_model_uses_the_hat_values(frame):
    fit = pseudolik.glm("passed ~ x1", frame, "binomial").fit_subset("x1", cov_type="HC3")
    one = reference("passed ~ x1", F.Binomial(), frame)
    scores = one.model.score_obs(one.params) / (1 - one.get_hat_matrix_diag())[:, None]
    bread = one.cov_params().to_numpy()
    assert_allclose(fit.cov_params(), bread @ scores.T @ scores @ bread, rtol=1e-6)


def test_hc3_with_repeated_subjects_is_the_jackknife_across_experiments():
    frame = people(80).assign(id=np.arange(80) // 4)
    formulas = ["score ~ x1", "x3 ~ x1"]
    fit = pseudolik.glm(formulas, frame, subject="id").fit_subset("x1", cov_type="HC3")
    left_out = [
        np.concatenate(
            [smf.ols(formula, frame[frame.id != i]).fit().params for formula in formulas]
        )
        for i in range(20)
    ]
    shifts = np.array(left_out) - fit.params.to_numpy()
    assert_allclose(fit.cov_params(), shifts.T @ shifts, rtol=1e-7)


def test_blocks_between_experiments_on_shuffled_partly_shared_subjects(frame):
    frame["id"] = [f"p{i}" for i in frame.index]
    first = frame.iloc[:220].sample(frac=1, random_state=1).reset_index(drop=True)
    second = frame.iloc[90:].sample(frac=1, random_state=2).reset_index(drop=True)
    third = pd.concat(
        [frame.iloc[::3], people(300, 5).assign(id=frame.id).iloc[::6]], ignore_index=True
    )
    triples = [
        ("score ~ x1 + f", F.Gaussian(), first),
        ("passed ~ x1 + f", F.Binomial(F.links.Probit()), second),
        ("visits ~ x1", F.Poisson(), third),
    ]
    weights = [1.0, 2.0, 0.5]
    experiments = [
        Experiment(*triple, weight=w) for triple, w in zip(triples, weights, strict=True)
    ]
    fit = PseudoLikelihoodModel(experiments, subject="id").fit_subset(["x1", "f"])
    h, v = sandwich([reference(*triple) for triple in triples], [t[2].id for t in triples], weights)
    expected = np.linalg.inv(h) @ v @ np.linalg.inv(h)
    assert np.abs(expected[:4, 4:8]).max() > 1e-3
    assert_allclose(fit.cov_params(), expected, rtol=1e-6, atol=1e-12)
    assert_allclose(fit.sensitivity, h, rtol=1e-6, atol=1e-9)
    assert_allclose(fit.variability, v, rtol=1e-6, atol=1e-9)
    assert_allclose(fit.godambe, np.linalg.inv(expected), rtol=1e-5, atol=1e-7)
    assert fit.godambe.index.equals(fit.params.index)


def test_independent_rows_have_no_covariance_between_experiments(frame):
    fit = pseudolik.glm(["score ~ x1", "x3 ~ x1"], frame, subject=False).fit_subset("x1")
    assert not fit.cov_params().iloc[:2, 2:].any(axis=None)
    assert fit.nobs == 600


def test_a_sandwich_that_cannot_be_trusted_is_warned_of(frame):
    with pytest.warns(PseudolikWarning, match="3 subjects for 2 parameters are too few"):
        pseudolik.glm("score ~ x1", frame, subject="f").fit_subset("x1")
    frame.loc[7, "f"] = "rare"
    with pytest.warns(PseudolikWarning, match="has a parameter to itself.*It is row 7"):
        fit = pseudolik.glm("score ~ f", frame).fit_subset("f", cov_type="HC3")
    assert fit.bse["score.f[T.rare]"] > np.sqrt(fit.scale["score"])
