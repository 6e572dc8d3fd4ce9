"""A table of counts is the same subjects row by row, and litters stay clusters."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special

import pseudolik
from pseudolik import Experiment, PseudoLikelihoodModel, PseudolikWarning
from tests.helpers import quiet, refused

RIGHT = "arm * dose + f + z"
LEFT = "cbind(yes, no)"


def counts(seed=0, most=150, sites=("s",)):
    """Unequal cells, among them one of a single subject and some without successes."""
    rng = np.random.default_rng(seed)
    levels = [sites, [0, 1], [1.0, 2.0, 5.0], list("abc")]
    table = pd.MultiIndex.from_product(levels, names=["site", "arm", "dose", "f"]).to_frame(False)
    table["z"] = rng.normal(size=len(table))
    size = np.append(1, rng.integers(2, most, len(table) - 1))
    eta = -1.8 + 0.5 * table.arm * (table.dose - 1) + 0.6 * (table.f == "c")
    table["yes"] = rng.binomial(size, special.expit(eta))
    return table.assign(no=size - table.yes)


def subjects(table):
    """Return a row for each trial, whose `yes` is 0 or 1."""
    rows = table.loc[table.index.repeat(table.yes + table.no)]
    is_success = rows.groupby(level=0).cumcount() < rows.yes
    return rows.assign(yes=1 * is_success).drop(columns="no").reset_index(drop=True)


def both(right=RIGHT, table=None, family="binomial", **options):
    table = counts() if table is None else table
    grouped = pseudolik.glm(f"{LEFT} ~ {right}", table, family, independent_trials=True, **options)
    return grouped, pseudolik.glm(f"yes ~ {right}", subjects(table), family, **options)


def assert_same(first, second, rtol=1e-6):
    pd.testing.assert_frame_equal(pd.DataFrame(first), pd.DataFrame(second), rtol=rtol, atol=1e-9)


def assert_same_fit(grouped, single, rtol=1e-6):
    assert (grouped.selected, grouped.nobs) == (single.selected, single.nobs)
    assert_same(grouped.summary_frame(), single.summary_frame(), rtol)
    assert_same(grouped.evidence, single.evidence, rtol)
    assert_same(grouped.bic_table, single.bic_table, rtol)
    assert_allclose(grouped.cov_params(), single.cov_params(), rtol=rtol, atol=1e-12)


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("binomial", {}),
        ("binomial", {"criterion": "adaptive", "cov_type": "HC2"}),
        ("quasibinomial", {"cov_type": "HC1"}),
        (sm.families.Binomial(sm.families.links.Probit()), {"cov_type": "HC3"}),
    ],
)
def test_selection_errors_tests_and_effects_are_those_of_the_subjects(family, options):
    with quiet():
        grouped, single = (model.fit(**options) for model in both(family=family))
    assert "arm:dose" in grouped.selected
    assert_same_fit(grouped, single)
    for result in (
        lambda fit: fit.predictor_tests(),
        lambda fit: fit.wald_test_terms().table.astype(float),
        lambda fit: fit.path.params,
        lambda fit: fit.effects(population=True).table,
        lambda fit: fit.margins(by="f").table,
        lambda fit: fit.get_prediction(counts()).summary_frame(),
    ):
        with quiet():
            assert_same(result(grouped), result(single), rtol=1e-5)
    if not options:
        assert_same(grouped.selective(), single.selective(), rtol=1e-5)


def test_errors_in_a_saturated_table_are_statsmodels_own():
    table = counts().groupby(["arm", "f"], as_index=False)[["yes", "no"]].sum()
    fit = pseudolik.glm(f"{LEFT} ~ arm * f", table, "binomial").fit_subset(["arm", "f", "arm:f"])
    expected = smf.glm("yes ~ arm * f", subjects(table), family=sm.families.Binomial()).fit(
        tol=1e-13
    )
    assert_allclose(np.sort(fit.bse), np.sort(expected.bse), rtol=1e-6)
    assert "each success or failure counts as a subject" in " ".join(str(fit.summary()).split())


def test_what_is_by_row_has_the_tables_rows():
    table = counts()
    fit = both()[0].fit_subset(["arm", "dose"])
    expected = smf.glm("yes + no ~ arm + dose", table, family=sm.families.Binomial()).fit()
    assert_allclose(fit.fittedvalues["yes"], expected.fittedvalues, rtol=1e-6)
    assert_allclose(fit.resid_pearson["yes"], expected.resid_pearson, rtol=1e-6)
    assert_allclose(fit["yes"].deviance, expected.deviance, rtol=1e-6)
    with refused("independent trials"):
        fit["yes"].get_influence()


@pytest.mark.parametrize("right", ["arm + center(dose) + bs(z, df=4)", "arm + dose + gappy"])
def test_learnt_terms_and_filled_gaps_weigh_each_subject(right):
    table = counts().assign(gappy=lambda d: (d.z + (d.f == "c")).mask(d.index % 5 == 1))
    with quiet():
        assert_same_fit(*(model.fit() for model in both(right, table, missing="fill")))


@pytest.mark.slow
def test_many_predictors_and_a_study_of_another_kind():
    """Those are screened, and these checked by sign flips."""
    rng = np.random.default_rng(1)
    x = pd.DataFrame(rng.normal(size=(260, 40))).add_prefix("x")
    size = rng.integers(1, 9, 60)
    table = x[:60].assign(yes=rng.binomial(size, special.expit(0.4 * x.x0[:60] + 0.3 * x.x1[:60])))
    table["no"] = size - table.yes
    other = "y ~ .", "gaussian", x[60:].assign(y=(0.2 * x.x0 + rng.standard_t(3, 260))[60:])
    grouped = Experiment(f"{LEFT} ~ .", "binomial", table, independent_trials=True)
    models = [[first, other] for first in (grouped, ("yes ~ .", "binomial", subjects(table)))]
    with quiet():
        fits = [PseudoLikelihoodModel(model, subject=False).fit() for model in models]
    assert_same_fit(*fits, rtol=1e-4)
    assert_same(*(fit.alternatives() for fit in fits), rtol=1e-4)


def test_sites_pool_alike_also_when_saved_and_with_separation():
    table = counts(most=9, sites=list("stuv"))
    table.loc[(table.site == "s") & (table.arm == 0), "yes"] = 0
    with quiet():
        grouped, single = (m.fit_subset(["arm", "dose"]) for m in both(table=table, by="site"))
    assert_same(grouped.summary_frame(), single.summary_frame())
    assert_same(grouped.pooled(), single.pooled(), rtol=1e-4)
    assert_same(
        *(f.predict(table, "own", estimates="pooled").values for f in (grouped, single)), 1e-4
    )
    grouped.save(file := io.BytesIO())
    for again in (pseudolik.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(grouped))):
        assert again.pooled().equals(grouped.pooled())
        with quiet():
            assert_same(again.wald_test_terms().table, grouped.wald_test_terms().table)


@pytest.mark.slow
def test_resampling_draws_subjects():
    models = both("arm + dose + z", counts(most=20, sites=list("stu")), by="site")
    with quiet():
        assert_same(*(model.validate_sites().pooled().reset_index(drop=True) for model in models))
        models = both("arm + dose + z")
        assert_same(*(model.stability_selection(2, seed=0).table for model in models))
        assert_same(*(model.split_inference(2, seed=0).table for model in models))
        grouped, single = (m.cross_validate(3, seed=0, n_lambda=8).results() for m in models)
    assert_same(grouped.summary_frame(), single.summary_frame())
    assert len(grouped.fittedvalues) == len(counts())


@pytest.mark.slow
def test_imputed_tables_are_imputed_subjects():
    rng = np.random.default_rng(0)
    tables = [counts().assign(z=lambda d: d.z.mask(d.index < 3, rng.normal())) for _ in range(3)]
    pairs = [both("arm + dose + z", table, unpenalized="z") for table in tables]
    with quiet():
        grouped, single = map(pseudolik.fit_imputed, zip(*pairs, strict=True))
        assert_same(grouped.summary_frame(), single.summary_frame())
        assert_same(grouped.effects().table, single.effects().table, rtol=1e-5)


def test_a_table_beside_a_study_of_subjects_shares_none_with_it():
    table = counts().groupby("arm", as_index=False)[["yes", "no"]].sum()
    triples = [(f"{LEFT} ~ arm", "binomial", table), ("yes ~ arm", "binomial", subjects(table))]
    fit = PseudoLikelihoodModel(triples).fit_subset("arm")
    assert not any("paired" in note for note in fit.notes)
    assert_allclose(fit.pooled(method="fixed").std_err["arm"], fit.bse.iloc[1] / 2**0.5, rtol=0.01)


def test_frequencies_multiply_the_counts():
    table = counts().assign(times=lambda d: 1 + d.index % 3)
    multiplied = table.assign(yes=table.yes * table.times, no=table.no * table.times)
    repeated = both(table=table, freq_weights="times")[0].fit()
    assert_same_fit(repeated, both(table=multiplied)[0].fit())
    assert_same(repeated.effects().table, both(table=multiplied)[0].fit().effects().table)


def test_counts_beyond_any_memory():
    table = pd.DataFrame({"arm": [0, 1], "yes": [10**11, 10**11 + 10**7], "no": 9 * 10**11})
    model = pseudolik.glm(f"{LEFT} ~ arm", table, "binomial")
    fit = model.fit()
    assert fit.nobs == table.yes.sum() + table.no.sum()
    assert_allclose(fit.params["yes.arm"], np.log1p(1e-4), rtol=1e-6)
    assert_allclose(fit.bse["yes.arm"], np.sqrt(np.sum(1 / table[["yes", "no"]].to_numpy())))
    with refused("'yes'", "resampling", "memory"):
        model.cross_validate()


def litters(n):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"arm": np.arange(n) % 2, "yes": rng.binomial(20, rng.beta(1, 2, n))})
    return table.assign(no=20 - table.yes, id=np.arange(n))


def test_litters_stay_clusters_and_the_summary_says_so():
    fit = pseudolik.glm(f"{LEFT} ~ arm", litters(40), "binomial").fit_subset("arm")
    model = smf.glm("yes + no ~ arm", litters(40), family=sm.families.Binomial())
    assert_allclose(fit.bse, model.fit(cov_type="HC0").bse, rtol=1e-6)
    assert "taken as a cluster" in " ".join(str(fit.summary()).split())


def test_few_litters_are_warned_of_unless_the_user_has_chosen():
    def fit(**options):
        model = pseudolik.glm(f"{LEFT} ~ arm", litters(12), "binomial", **options)
        return model.fit_subset("arm", cov_type="HC2")

    with pytest.warns(PseudolikWarning, match="times as much as independent trials"):
        assert fit().nobs == 240
    assert fit(independent_trials=True).nobs == 240
    assert fit(independent_trials=False).nobs == fit(subject="id").nobs == 12


def test_a_small_site_is_taken_as_the_others_are():
    table = litters(48).assign(site=lambda d: d.id >= 40)
    assert pseudolik.glm(f"{LEFT} ~ arm", table, "binomial", by="site").nobs == 48


@pytest.mark.parametrize(
    ("left", "options", "words"),
    [
        (LEFT, {"subject": "id"}, "subject="),
        (LEFT, {"sampling_weights": "no"}, "sampling_weights"),
        (LEFT, {"var_weights": "no"}, "var_weights"),
        ("cbind(I(yes / 3), no)", {}, "whole numbers"),
        ([LEFT, "cbind(no, yes)"], {}, "another response"),
    ],
)
def test_what_cannot_go_with_independent_trials_is_named(left, options, words):
    formulas = [f"{each} ~ arm" for each in np.atleast_1d(left)]
    with refused("independent_trials=True", words):
        pseudolik.glm(formulas, litters(8), "binomial", independent_trials=True, **options)
    if "subject" not in options:
        with pytest.warns(PseudolikWarning, match=f"taken as a cluster.*{words}"):
            assert pseudolik.glm(formulas, litters(8), "binomial", **options).nobs == 8


def test_the_option_is_a_flag_and_is_not_lost_on_proportions():
    with refused("cbind(successes, failures)"):
        pseudolik.glm("I(yes / 20) ~ arm", litters(8), "binomial", independent_trials=True)
    with refused("independent_trials must be True or False"):
        pseudolik.glm(f"{LEFT} ~ arm", litters(8), "binomial", independent_trials="yes")


def test_the_journal_table_and_the_methods_count_the_subjects():
    with quiet():
        grouped, single = (m.fit_subset(m.predictor_names) for m in both("arm + dose"))
    tables = [fit.coef_table(exponentiate=True, intervals=True) for fit in (grouped, single)]
    assert [row[1:] for row in tables[0].rows] == [row[1:] for row in tables[1].rows]
    assert grouped.n_subjects == len(subjects(counts()))
    assert f"We observed {counts().yes.sum()} events" in grouped.methods()
    assert "table of counts were taken as independent" in grouped.methods()
    assert "table of counts" not in single.methods()
    litters = pseudolik.glm(f"{LEFT} ~ arm", counts(), "binomial").fit_subset("arm")
    assert "taken as a cluster" in litters.methods()


def trials_with_empty_arms():
    yes = [0, 6, 0, 3, 4, 9, 2, 5]
    table = {"trial": list("aabbccdd"), "arm": [1, 0] * 4, "yes": yes}
    return pd.DataFrame(table).assign(no=lambda d: 200 - d.yes)


def test_a_meta_analysis_is_printed_for_its_readers():
    pytest.importorskip("matplotlib")
    with quiet():
        model = pseudolik.glm(f"{LEFT} ~ arm", trials_with_empty_arms(), "binomial", by="trial")
        fit = model.fit_subset("arm")
        options = {"exponentiate": True, "intervals": True, "labels": {"yes": "Infection"}}
        by_trial, pooled = (fit.coef_table(pooled=each, **options) for each in (False, True))
        figure = fit.plot_coef(exponentiate=True)
    assert 0 < np.exp(fit.conf_int().loc["a.arm", 0]) < 0.005
    assert "(<0.01, " in by_trial.rows[0][1]
    assert "a, b: Firth estimates." in by_trial.note
    assert pooled.header[1] == "Infection"
    assert "adjusted for few events" in pooled.note
    assert not any(word in pooled.note for word in ("Firth", "()", "yes + no"))
    assert "as adjusted for pooling" in figure.axes[0].get_xlabel()
    assert "adjusted" not in fit.plot_coef(own_estimates=True).axes[0].get_xlabel()


def test_person_time_by_arm_is_refused_with_advice_that_works():
    table = trials_with_empty_arms().assign(yes=lambda d: d.yes + 30, days=[9000, 8000] * 4)
    with refused("'yes'", "cbind(events, time - events)"):
        pseudolik.glm("yes ~ arm", table, "poisson", by="trial", exposure="days")
    model = pseudolik.glm("cbind(yes, days - yes) ~ arm", table, "binomial", by="trial")
    with quiet():
        ours = model.fit_subset("arm").pooled(method="fixed").loc["arm"]
    theirs = smf.poisson("yes ~ arm + trial", table, exposure=table.days).fit(disp=0)
    assert_allclose([ours.coef, ours.std_err], [theirs.params.arm, theirs.bse.arm], atol=0.005)


def test_the_identity_link_with_an_empty_arm_leaks_no_warning_of_numpys():
    family = sm.families.Binomial(sm.families.links.Identity())
    model = pseudolik.glm(f"{LEFT} ~ arm", trials_with_empty_arms(), family, by="trial")
    with pytest.warns(PseudolikWarning, match="converge") as caught:
        model.fit_subset("arm")
    assert all(issubclass(each.category, PseudolikWarning) for each in caught)


def test_a_saturated_table_is_told_of_independent_trials_and_of_firths_means():
    table = pd.DataFrame({"site": np.repeat(range(8), 2).astype(str), "x": [0, 1] * 8})
    table = table.assign(site="s" + table.site, yes=[3, 0] * 8, no=20)
    with refused("16 complete rows", "independent_trials=True"):
        pseudolik.glm("cbind(yes, no) ~ x * site", table, "binomial", unpenalized="x:site").fit()
    model = pseudolik.glm("cbind(yes, no) ~ x * site", table, "binomial", independent_trials=True)
    with quiet():
        fit = model.fit_subset(model.predictor_names)
    with pytest.warns(pseudolik.PseudolikWarning, match="means come from Firth's"):
        fit.effects("x")
