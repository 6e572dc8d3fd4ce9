"""Margins and effects, against the same averages taken by hand."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

import pseudolik
from tests.archives import archive_of, load
from tests.helpers import (
    FAMILIES,
    OWN,
    causes,
    family_frame,
    flat,
    mixed_model,
    outcomes,
    own_model,
    people,
    quiet,
    reference,
    refused,
    sites,
    survey,
)
from tests.imputed_data import completed

NUMBERS = ["estimate", "std_err", "ci_lower", "ci_upper"]
warns = lambda text: pytest.warns(pseudolik.PseudolikWarning, match=text)  # noqa: E731


def whole(model, **options):
    with quiet():
        return model.fit_subset(model.predictor_names, **options)


def assert_same(first, second, rtol=1e-7):
    assert_allclose(first.table[NUMBERS], second.table[NUMBERS], rtol=rtol, atol=1e-10)


@pytest.mark.parametrize("name", FAMILIES)
def test_every_family_has_the_numerical_jacobian(name):
    frame, family = family_frame(name, 250), FAMILIES[name][0]
    right = "f * x1 + I(x1 ** 2) + np.log(x3)"
    fit = whole(pseudolik.glm(f"y ~ {right}", frame, family, offset="o"))
    info = patsy.dmatrix(right, frame).design_info
    order = [info.column_names.index(label[2:]) for label in fit.params.index]
    changes = [{"f": "a"}, {"f": "c"}, {"x1": frame.x1 + 1e-4}, {"x1": frame.x1 - 1e-4}]
    changes += [{"x3": 70.0}, {"x3": 130.0}]
    designs = [np.asarray(patsy.dmatrix(info, frame.assign(**c)))[:, order] for c in changes]

    def by_hand(params):
        a, c, up, down, low, high = (
            family.link.inverse(x @ params + frame.o).mean() for x in designs
        )
        return np.array([c - a, (up - down) / 2e-4, high - low])

    steps = 1e-3 * fit.bse.to_numpy()
    jacobian = approx_fprime(fit.params.to_numpy(), by_hand, steps, centered=True)
    with quiet():
        effects = fit.effects({"f": ("a", "c"), "x1": None, "x3": (70, 130)})
    assert_allclose(effects.table.estimate, by_hand(fit.params.to_numpy()), rtol=1e-6)
    cov = jacobian @ fit.cov_params().to_numpy() @ jacobian.T
    spread = np.sqrt(np.outer(cov.diagonal(), cov.diagonal()))
    assert_allclose(effects.cov_params() / spread, cov / spread, atol=1e-4)


@pytest.mark.slow
def test_the_covariance_is_the_infinitesimal_jackknife_across_all_kinds_of_response():
    """Reweighting a subject moves the coefficients, thresholds and hazards, and the rows' mean."""
    frame = causes(144).assign(id=np.arange(144) // 12, rounded=lambda d: np.ceil(10 * d.t) / 10)
    responses = {
        "first": ("Surv(t0, rounded, cause == 1) ~ x1 + x2 + strata(centre)", "cox"),
        "second": ("Surv(t0, rounded, cause == 2) ~ x1", "cox"),
        "passed": ("passed ~ x1 + x2", "binomial"),
        **{name: (f"{name} ~ x1 + x2", OWN[name][1]) for name in ("grade", "kind", "claims")},
    }
    formulas, families = ({k: pair[n] for k, pair in responses.items()} for n in (0, 1))
    options = {"at": {"x1": 0.5}, "times": [0.3, 1.0]}

    def fitted(weights):
        table = frame.assign(w=frame.w * weights)
        return whole(pseudolik.glm(formulas, table, families, var_weights="w", subject="id"))

    def values(weights):
        """Return the margins over the rows as they are, and over the reweighted rows."""
        fit, rows = fitted(weights), frame.assign(x1=0.5)
        risks = fit.risk(rows, options["times"]).risk.to_numpy().reshape(2, len(rows), 2)
        others = [fit.predict(rows, name) for name in list(responses)[2:]]
        each = np.column_stack([*risks, *others])
        return np.array([each.mean(axis=0), np.average(each, axis=0, weights=weights)])

    with quiet():
        steps = [1e-4 * (frame.id == subject).to_numpy() for subject in range(12)]
        influence = np.array([(values(1 + step) - values(1 - step)) / 2e-4 for step in steps])
        for population in (0, 1):
            margins = fitted(1.0).margins(**options, population=bool(population))
            cov = influence[:, population].T @ influence[:, population]
            spread = np.sqrt(np.outer(cov.diagonal(), cov.diagonal()))
            assert_allclose(margins.cov_params() / spread, cov / spread, atol=1e-4)
            assert_allclose(margins.table.estimate, values(np.ones(len(frame)))[0], rtol=1e-9)


@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "HC2", "HC3"])
def test_on_the_links_scale_effects_are_the_coefficients_and_their_tests(cov_type):
    fit = whole(own_model(outcomes(), right="f + x1", subject="id"), cov_type=cov_type)
    with quiet():
        table = fit.effects(scale="link").table
        wanted = fit.summary_frame().query("predictor != 'Intercept'")
    columns = ["std_err", "pvalue", "ci_lower", "ci_upper"]
    assert_allclose(table[["estimate", *columns]], wanted[["coef", *columns]], rtol=1e-6)
    with quiet():
        joint = fit.effects("x1", "link", experiment=["time", "grade", "claims"]).compare()
        test = fit.wald_test("time.x1 = grade.x1, time.x1 = claims.x1")
    assert_allclose(joint.joint_test.pvalue, test.pvalue, rtol=1e-5)


def test_slopes_are_statsmodels_marginal_effects(frame):
    fit = whole(mixed_model(frame, "x1 + x2"))
    wanted = reference("passed ~ x1 + x2", fit["passed"].family, frame, fit={"cov_type": "HC0"})
    wanted = wanted.get_margeff()
    table = fit.effects(experiment="passed").table
    assert_allclose([table.estimate, table.std_err], [wanted.margeff, wanted.margeff_se], rtol=1e-6)


def test_a_ratio_under_the_log_link_is_the_rate_ratio(fit):
    table = fit.effects(["f", "x1"], "ratio", experiment="visits").table
    wanted = fit.summary_frame(exponentiate=True).query("experiment == 'visits'").iloc[1:4]
    columns = ["ratio", "ratio_lower", "ratio_upper", "pvalue"]
    assert_allclose(table[["estimate", "ci_lower", "ci_upper", "pvalue"]], wanted[columns], 1e-6)
    assert table.contrast.tolist() == ["b / a", "c / a", "per unit"]


@pytest.mark.parametrize("name", ["passed", "visits", "grade", "kind"])
def test_the_margin_of_one_row_is_its_prediction(name):
    frame = outcomes()
    family = {"passed": "binomial", "visits": "poisson"}.get(name) or OWN[name][1]
    fit = whole(pseudolik.glm(f"{name} ~ x1 + f", frame, family))
    prediction = fit.get_prediction(frame.head(1), name)
    margins = fit.margins(data=frame.head(1)).table
    assert_allclose(margins.estimate, np.ravel(prediction.predicted_mean))
    assert_allclose(margins.std_err, np.ravel(prediction.se_mean))
    assert_allclose(margins[["ci_lower", "ci_upper"]], np.reshape(prediction.conf_int(), (-1, 2)))
    assert margins.pvalue.isna().all()


def test_the_populations_mean_has_the_error_of_the_samples(frame):
    """Least squares reproduces each group's mean, whatever else is in the model."""
    table = whole(pseudolik.glm("score ~ f + x1", frame)).margins(by="f", population=True).table
    groups = frame.groupby("f").score
    assert_allclose(table.estimate, groups.mean())
    assert_allclose(table.std_err, groups.std(ddof=0) / np.sqrt(groups.size()))


def test_a_surveys_mean_has_the_error_of_its_design():
    frame = survey().assign(stratum=lambda d: d.id // 5)
    options = {"sampling_weights": "w", "subject": "id", "sampling_strata": "stratum"}
    plain = whole(pseudolik.glm("y ~ 1", frame, **options))
    fit = whole(pseudolik.glm("y ~ x1 + f", frame, **options))
    with quiet():
        for each in (
            fit.margins(population=True),
            load(archive_of(fit)).margins(data=frame, population=True),
        ):
            assert_allclose([each.table.estimate, each.table.std_err], [plain.params, plain.bse])


def test_frequencies_and_trials_count_as_their_rows(frame):
    frame = frame.assign(n=1 + np.arange(len(frame)) % 4)
    long = frame.loc[frame.index.repeat(frame.n)].reset_index(drop=True)
    wanted = whole(pseudolik.glm("passed ~ x1 + f", long, "binomial"))
    by_frequency = whole(pseudolik.glm("passed ~ x1 + f", frame, "binomial", freq_weights="n"))
    assert_same(by_frequency.effects(population=True), wanted.effects(population=True))
    assert_same(by_frequency.effects(data=frame), wanted.effects())
    frame = frame.assign(yes=frame.n * frame.passed, no=frame.n * (1 - frame.passed))
    by_trials = whole(pseudolik.glm("cbind(yes, no) ~ x1 + f", frame, "binomial"))
    for data in (None, frame):
        assert_allclose(
            by_trials.effects(data=data).table.estimate, wanted.effects().table.estimate
        )
    with refused("freq_weights", "'n'", "1 in every row"):
        by_frequency.margins(data=frame.drop(columns="n"))
    by_array = whole(pseudolik.glm("score ~ x1", frame, sampling_weights=frame.n.to_numpy()))
    with warns("count equally"):
        by_array.margins(data=frame)


def test_variance_weights_do_not_count_rows():
    frame = outcomes()
    fit = whole(pseudolik.glm("visits ~ x1", frame, "poisson", var_weights="w"))
    assert_allclose(fit.margins().table.estimate, fit.predict().mean())


def test_an_exposure_stays_with_its_row_unless_it_is_set():
    frame = outcomes()
    for formula, options in [
        ("visits ~ f", {"exposure": "w"}),
        ("visits ~ f + offset(np.log(w))", {}),
    ]:
        fit = whole(pseudolik.glm(formula, frame, "poisson", **options))
        assert_allclose(fit.margins().table.estimate, frame.visits.mean())
        assert_allclose(fit.effects("w").table.estimate, np.mean(fit.predict().visits / frame.w))
        totals = frame.groupby("f")[["visits", "w"]].sum()
        rates = fit.margins({"f": list("abc"), "w": 1000}).table.estimate
        assert_allclose(rates, 1000 * totals.visits / totals.w)
        assert fit.effects().table.variable.tolist() == ["f", "f"]
    by_array = whole(pseudolik.glm("visits ~ f", frame, "poisson", exposure=frame.w.to_numpy()))
    assert_same(by_array.effects(), fit.effects())
    with refused("exposure was an array", "name of a column"):
        by_array.effects(data=frame)


@pytest.mark.parametrize(
    "term", ["bs(x1, df=4)", "cr(x1, df=4)", "poly(x1, 3)", "np.maximum(x1, 0)"]
)
def test_every_term_moves_with_its_variable(frame, term):
    fit = whole(pseudolik.glm(f"passed ~ {term} * x2 + f", frame, "binomial"))
    with quiet():
        up, down = (fit.predict(frame.assign(x1=frame.x1 + h)).mean() for h in (1e-6, -1e-6))
    assert_allclose(fit.effects("x1").table.estimate, (up - down) / 2e-6, rtol=1e-5)
    curve = fit.margins({"x1": [-1, 0.5]}, by="f").table
    wanted = [fit.predict(frame.assign(x1=x), "passed").groupby(frame.f).mean() for x in (-1, 0.5)]
    assert_allclose(curve.estimate, np.ravel(wanted))


def test_what_counts_as_a_level(frame):
    frame = frame.assign(
        arm=1 * (frame.x3 > 0), flag=frame.x4 > 0, dose=np.digitize(frame.x5, [-0.5, 0.5]),
        stage=pd.Categorical(frame.f, list("cba"), ordered=True),
    )  # fmt: skip
    right = "arm + flag + C(dose, Treatment(2)) + I(stage > 'c') + I(x1 > 0)"
    fit = whole(pseudolik.glm(f"score ~ {right}", frame))
    table = fit.effects().table.set_index("variable")
    assert table.contrast.groupby("variable").agg(list).to_dict() == {
        "arm": ["1 - 0"],
        "flag": ["True - False"],
        "dose": ["0 - 2", "1 - 2"],
        "stage": ["b - c", "a - c"],
        "x1": ["slope"],
    }
    assert_allclose(table.estimate["stage"], fit.params.filter(like="stage").item())
    assert np.isnan(table.estimate["x1"])
    one_arm = fit.effects("arm", data=frame.query("arm == 1")).table
    assert one_arm.contrast.tolist() == ["1 - 0"]
    step = fit.effects({"x1": (-1, 1)}).table.estimate
    assert_allclose(step, fit.params.filter(like="x1"))


@pytest.mark.parametrize("term", ["I(x1 > 0)", "I(1.0 * (x1 > 0))", "np.floor(x1)", "np.sqrt(z)"])
def test_a_term_that_jumps_has_no_slope(frame, term):
    fit = whole(pseudolik.glm(f"score ~ {term}", frame.assign(z=frame.x1.clip(lower=0))))
    with refused("has no slope", "two values"):
        fit.effects("z" if "z" in term else "x1")


def test_slopes_keep_their_digits_for_skewed_and_distant_variables(frame):
    frame = frame.assign(skewed=np.exp(4 * frame.x1), year=2000 + frame.x2)
    fit = whole(pseudolik.glm("score ~ np.log(skewed) + year", frame))
    wanted = fit.params.iloc[1:] * [np.mean(1 / frame.skewed), 1]
    assert_allclose(fit.effects().table.estimate, wanted, rtol=1e-6)
    frame["tiny"] = np.where(frame.index == 0, 1e-19, np.abs(frame.x1))
    fit = whole(pseudolik.glm("score ~ I(tiny ** 2)", frame))
    assert_allclose(fit.effects().table.estimate, 2 * fit.params.iloc[1] * frame.tiny.mean())


def test_a_variable_that_was_not_selected_is_said_to_be_so(fit):
    assert "x5" not in fit.selected and "x5" not in set(fit.effects().table.variable)
    with warns("'x5': not selected"):
        effects = fit.effects(["x1", "x5"], experiment="score")
    assert effects.table.contrast.tolist() == ["slope", "not selected"]
    assert effects.table[NUMBERS].isna().all(axis=1).tolist() == [False, True]
    with warns("not selected"):
        assert fit.margins({"x5": [0, 1]}).table.estimate.isna().all()
    profile = fit.margins({"x1": 1, "x5": 0})
    assert_same(profile, fit.margins({"x1": 1}))
    assert "changes nothing" in flat(profile.summary())
    assert "take that model as given" in flat(effects.summary())
    assert "take that model" not in flat(fit.model.fit_subset("x1").effects().summary())


def test_the_summary_names_weak_predictors_as_the_fits_does(frame):
    fit = pseudolik.glm("y ~ x1 + x3 + x4", frame.assign(y=frame.score + 0.5 * frame.x3)).fit()
    remark = "Selection changes the intervals of 'x3'"
    assert remark in flat(fit.summary()) and remark in flat(fit.effects().summary())


def test_aliased_variables_have_no_effect(frame):
    fit = whole(pseudolik.glm("score ~ x1 + x2 + twice", frame.assign(twice=2 * frame.x1)))
    with warns("'x1': aliased"):
        table = fit.effects().table
    assert table.estimate.notna().tolist() == [False, True, False]
    assert table.contrast.tolist() == ["slope", "slope", "aliased"]


@pytest.mark.parametrize("left", ["score", "Surv(time, died)"])
def test_an_empty_cell_spoils_just_the_means_that_need_it(left):
    frame = outcomes().query("not (f == 'b' and centre == 's')")
    fit = whole(pseudolik.glm(f"{left} ~ f * centre", frame, "cox" if "(" in left else None))
    with warns("aliased"):
        table = fit.effects("f", "link", at={"centre": list("nsw")}).table
    assert table.estimate.isna().tolist() == [False, True, False, False, False, False]


def test_each_site_has_its_own_rows_and_says_what_it_lacks():
    frame = sites([150, 150, 150, 4])
    frame = frame.query("not (site == 's1' and f == 'c') and not (site == 's2' and f != 'a')")
    with quiet():
        fit = pseudolik.glm("y ~ x1 + x2 + f", frame, by="site").fit()
    effects = fit.effects()
    assert_same(load(archive_of(fit, remove_data=True)).effects(data=frame), effects)
    alone = whole(pseudolik.glm("y ~ x1 + x2 + f", frame.query("site == 's1'")))
    assert_same(effects.subset("experiment == 's1'"), alone.effects())
    assert set(effects.table.query("experiment == 's3'").contrast) == {"too few rows"}
    with quiet():
        means = fit.margins({"f": ["a", "c"]}).table
    assert means.estimate.notna().tolist() == [True, True, True, False, True, False, False, False]
    common = fit.margins(data=frame.query("f == 'a'"), experiment=["s0", "s1"]).table.estimate
    assert_allclose(common, [fit.predict(frame.query("f == 'a'"), s).mean() for s in ("s0", "s1")])


@pytest.mark.parametrize("n_jobs", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_imputed_fits_pool_each_data_sets_effects(n_jobs):
    models = [own_model(each, ["time", "grade"], "x1 + x2") for each in completed(outcomes())]
    fit = pseudolik.fit_imputed(models, n_jobs=n_jobs)
    options = {"times": 1, "population": True}
    each = [model.fit_subset(fit.selected).effects(**options).table for model in models]
    values, variances = np.array([[table.estimate, table.std_err**2] for table in each]).swapaxes(
        0, 1
    )
    between = 1.2 * values.var(axis=0, ddof=1)
    table = fit.effects(**options).table
    assert_allclose(table.estimate, values.mean(axis=0))
    assert_allclose(table.std_err**2, variances.mean(axis=0) + between)
    assert np.all(table.df < 4 * (table.std_err**2 / between) ** 2)
    link, wanted = fit.effects(scale="link").table, fit.summary_frame()
    assert_allclose(link[["estimate", "std_err", "df"]], wanted[["coef", "std_err", "df"]], 1e-6)
    new = outcomes(20, seed=3)
    asked = {"experiment": "grade", "data": new}
    saved = load(archive_of(fit)).effects(**asked).table
    assert_allclose(saved[NUMBERS[:2]], fit.effects(**asked).table[NUMBERS[:2]])
    risks = [model.fit_subset(fit.selected).risk(new, 1).risk for model in models]
    assert_allclose(fit.risk(new, 1).risk, np.mean(risks, axis=0))


def test_after_load_it_works_from_data():
    frame = outcomes()
    fit = whole(own_model(frame, right="x1 + f", subject="id"))
    wanted = fit.effects(times=1)
    for saved in (load(archive_of(fit)), pickle.loads(pickle.dumps(fit))):
        with refused("data="):
            saved.effects(times=1)
        assert_same(saved.effects(times=1, data=frame), wanted)
        in_another_order = saved.effects(times=1, data=frame[::-1], population=True)
        assert_same(in_another_order, fit.effects(times=1, population=True))
    stripped = load(archive_of(fit, remove_data=True))
    with warns("need the fit's rows"):
        table = stripped.effects(times=1, data=frame).table
    assert_allclose(table.estimate, wanted.table.estimate)
    timed = table.experiment == "time"
    assert table.std_err[timed].isna().all()
    assert_allclose(table.std_err[~timed], wanted.table.std_err[~timed])
    with refused("needs the fit's rows"):
        stripped.effects("x1", data=frame, experiment=["grade", "claims"]).adjusted()
    with refused("population=True", "own rows"):
        fit.effects(times=1, data=frame.head(50), population=True)


def test_rows_with_gaps(frame):
    gappy = frame.assign(x2=frame.x2.mask(frame.index % 9 == 0), g=frame.f.mask(frame.index < 5))
    with quiet():
        fit = pseudolik.glm("passed ~ x1 + x2 + x3", gappy, "binomial", missing="fill").fit()
    complete = whole(pseudolik.glm("passed ~ x1 + x2", gappy.dropna(subset="x2"), "binomial"))
    assert_same(fit.effects(), complete.effects())
    with warns("34 rows"):
        assert_same(fit.effects(data=gappy), complete.effects())
    with warns("4 rows"):
        assert fit.margins(by="g").table.g.tolist() == list("abc")


def test_wide_tables_and_the_users_frame(frame):
    before = frame.copy()
    table = pseudolik.wide(frame[["passed", "f"]], frame[["x1", "x2"]].to_numpy(), ["x1", "x2"])
    fits = [whole(pseudolik.glm("passed ~ x1 + x2 + f", t, "binomial")) for t in (table, frame)]
    assert_same(fits[0].effects(), fits[1].effects())
    assert_same(fits[0].effects(data=table), fits[1].effects())
    pd.testing.assert_frame_equal(frame, before)
    values = frame[["x1", "x2"]].to_numpy(copy=True)
    fit = whole(
        pseudolik.glm(
            "passed ~ x1 * x2", pseudolik.wide(frame[["passed"]], values, ["x1", "x2"]), "binomial"
        )
    )
    values[:, 0] += 1
    with refused("changed", "data="):
        fit.effects("x2")


def test_subgroups_and_the_test_of_interaction(frame):
    fit = whole(pseudolik.glm("score ~ x1 * f", frame))
    compared = fit.effects("x1", by="f").compare()
    terms = fit.summary_frame().filter(like=":", axis=0)
    assert compared.table.f.tolist() == ["b - a", "c - a"]
    assert_allclose(compared.table[["estimate", "std_err"]], terms[["coef", "std_err"]], rtol=1e-6)
    test = fit.wald_test(list(terms.index))
    assert_allclose(
        compared.joint_test[["statistic", "df", "pvalue"]].iloc[0],
        [test.statistic, 2, test.pvalue],
        1e-6,
    )
    pairs = fit.effects("x1", by="f").compare(pairs=True)
    assert pairs.table.f.tolist() == ["b - a", "c - a", "c - b"]
    assert_allclose(pairs.joint_test.pvalue, test.pvalue, rtol=1e-6)
    assert fit.effects("x1", by="f").compare(reference="c").table.f.tolist() == ["a - c", "b - c"]


def test_without_an_interaction_subgroups_say_so(fit):
    effects = fit.effects("x1", by="f", experiment=["score", "passed"])
    assert "no interaction of 'x1' with 'f'" in flat(effects.summary())
    with warns("no interaction"):
        compared = effects.compare("f")
    linear = compared.table.query("experiment == 'score'")
    assert (linear.estimate == 0).all() and linear.pvalue.isna().all()
    assert np.isnan(compared.joint_test.pvalue[0])


def test_comparing_experiments(fit):
    ratios = fit.effects({"f": ("a", "c")}, "ratio", experiment=["passed", "visits"])
    first, second = ratios.table.estimate
    gradient = np.array([-1 / first, 1 / second])
    z = np.log(second / first) / np.sqrt(gradient @ ratios.cov_params() @ gradient)
    row = ratios.compare().table.iloc[0]
    assert row.experiment == "visits / passed"
    assert_allclose([row.estimate, row.pvalue], [second / first, 2 * stats.norm.sf(abs(z))])
    with warns("different units"):
        fit.effects("x1").compare()


def test_simultaneous_intervals_agree_with_their_pvalues(model):
    effects = model.fit_subset(["x3", "x4", "f"], cov_type="HC2").effects(alpha=0.3)
    plain, table = effects.table, effects.adjusted().table
    assert np.all(
        (plain.pvalue <= table.pvalue) & (table.pvalue <= len(table) * plain.pvalue * 1.001)
    )
    assert ((table.ci_lower * table.ci_upper > 0) == (table.pvalue < 0.3)).all()
    assert_same(effects.adjusted().adjusted(), effects.adjusted())
    assert_same(effects.subset([0]).adjusted(), effects.subset([0]))


def test_few_subjects_are_warned_of():
    frame = people(60).assign(id=np.arange(60) // 12)
    with warns("too few subjects.*HC2"):
        whole(pseudolik.glm("score ~ x1 + x2", frame, subject="id")).effects()
    table = (
        whole(pseudolik.glm("score ~ x1 + x2", frame, subject="id"), cov_type="HC2").effects().table
    )
    assert np.all(table.df < 5)


def test_a_variable_may_have_the_name_of_a_column_of_the_table(frame):
    fit = whole(
        pseudolik.glm("score ~ time * estimate", frame.assign(time=frame.x1, estimate=frame.f))
    )
    margins = fit.margins({"time": [0, 1]}, by="estimate")
    assert {"time_", "estimate_"} < set(margins.table) and len(margins.compare("time_").table) == 3


def test_a_model_without_variables(model):
    empty = model.fit_subset([])
    assert empty.effects().table.empty and "no variables" in flat(empty.effects().summary())
    assert_allclose(empty.margins().table.estimate, people()[list(empty)].mean())


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda fit: fit.effects("x11"), ["'x11'", "no variable", "Did you mean 'x1'"]),
        (lambda fit: fit.effects("bs(x1, df=4)"), ["a term", "column"]),
        (lambda fit: fit.margins({"score": 1}), ["'score'", "no variable"]),
        (lambda fit: fit.margins({"f": "d"}), ["'f'", "no level 'd'", "'a', 'b', 'c'"]),
        (lambda fit: fit.effects({"f": ("a", "B")}), ["no level 'B'"]),
        (lambda fit: fit.margins({"x1": [0, 9]}), ["'score'", "x1 = 9", "outside the range"]),
        (lambda fit: fit.effects({"x2": (0, -9)}), ["x2 = -9", "outside the range"]),
        (lambda fit: fit.margins({"w": -1}), ["np.log(w)", "undefined"]),
        (lambda fit: fit.margins({"x1": "high"}), ["'x1' is a number"]),
        (lambda fit: fit.margins({"x1": [np.nan]}), ["missing"]),
        (lambda fit: fit.margins({"x1": []}), ["Give one or a list"]),
        (lambda fit: fit.margins(3), ["must be a dict"]),
        (lambda fit: fit.effects({"x1": (-1, 1)}, "ratio"), ["one sign", "scale='difference'"]),
        (lambda fit: fit.effects({"x1": 1}), ["one value"]),
        (lambda fit: fit.effects("f", at={"f": "a"}), ["both compared and set"]),
        (lambda fit: fit.effects(scale="odds"), ["scale='odds'", "'ratio'"]),
        (lambda fit: fit.margins(dict.fromkeys(["x1", "x2", "w"], range(1000))), ["5,000"]),
        (lambda fit: fit.margins({"x1": np.linspace(0, 1, 20)}, by="w"), ["6,000", "5,000"]),
        (lambda fit: fit.margins(by="sex"), ["'score'", "no column 'sex'"]),
        (lambda fit: fit.margins({"f": "a"}, by="f"), ["both at= and by="]),
        (lambda fit: fit.margins(times=1), ["Cox"]),
        (lambda fit: fit.margins(experiment="scor"), ["Did you mean 'score'"]),
        (lambda fit: fit.margins(data=outcomes().drop(columns="x2")), ["no column 'x2'"]),
        (lambda fit: fit.margins(alpha=5), ["alpha"]),
        (lambda fit: fit.margins().compare(), ["one"]),
        (lambda fit: fit.effects(by="centre").compare(), ["'variable', 'centre'", "compare("]),
        (lambda fit: fit.effects("f").compare("sex"), ["no label 'sex'"]),
        (lambda fit: fit.margins(by="f").compare(reference="z"), ["no 'z'"]),
        (lambda fit: fit.effects("f").subset("nothing > 1"), ["query"]),
        (lambda fit: fit.risk(None, 1), ["Cox"]),
    ],
)
def test_bad_input(splines, call, words):
    with refused(*words):
        call(splines)


@pytest.fixture(scope="module")
def splines():
    return whole(
        pseudolik.glm(
            "score ~ bs(x1, df=4) + cr(x2, df=3, constraints='center') + f + np.log(w)", outcomes()
        )
    )


def test_predictor_tests_have_the_unpenalised_terms(frame):
    forced = mixed_model(frame, "x1 + f", unpenalized=["f"]).fit_subset("x1")
    wanted = mixed_model(frame, "x1 + f").fit_subset(["x1", "f"]).predictor_tests()
    for fit in (forced, load(archive_of(forced, remove_data=True))):
        tests = fit.predictor_tests()
        assert tests.index.tolist() == ["x1", "f"] and np.isnan(tests.std_strength["f"])
        assert_allclose(tests[["statistic", "df", "pvalue"]], wanted[["statistic", "df", "pvalue"]])


def test_a_name_in_at_stands_for_its_levels_and_by_says_that_it_does_not_adjust():
    frame = people().assign(high=lambda rows: 1 * (rows.x3 > 0))
    fit = whole(pseudolik.glm("passed ~ x1 + f + high", frame, "binomial"))
    assert_same(fit.margins(["f", "high"]), fit.margins({"f": list("abc"), "high": [0, 1]}))
    with refused("'x1' without values"):
        fit.margins("x1")
    adjusted, grouped = (" ".join(str(m).split()) for m in (fit.margins("f"), fit.margins(by="f")))
    assert "Adjusted probabilities" in adjusted and "not adjusted" not in adjusted
    assert "Group probabilities" in grouped and "not adjusted to each other" in grouped


def test_the_notes_say_what_a_mean_is_of():
    frame = people().assign(years=lambda rows: np.exp(rows.x3), w=lambda rows: np.exp(rows.x4))
    fit = whole(pseudolik.glm("visits ~ x1", frame, "poisson", exposure="years"))
    assert "expected count" in fit.margins().notes[0]
    assert not fit.margins({"years": 1000, "x1": 0}).notes
    assert "beyond the range" in fit.margins({"years": 1, "x1": 20}).notes[0]
    fit = whole(pseudolik.glm("score ~ x1", frame, sampling_weights="w"))
    assert "population=True" in fit.margins().notes[0]
    assert not fit.margins(population=True).notes


def test_the_advice_for_a_subgroup_of_the_population_can_be_followed():
    frame = people()
    fit = whole(pseudolik.glm("score ~ x1 + x2", frame))
    with refused("add a column to it, and name that in by="):
        fit.margins(data=frame[frame.x1 > 0], population=True)
    with refused("Pass a table that has it as data="):
        fit.margins(by="high", population=True)
    found = fit.margins(by="high", data=frame.assign(high=frame.x1 > 0), population=True)
    assert_allclose(found.table.estimate[1], fit.margins(data=frame[frame.x1 > 0]).table.estimate)


def test_crowded_plots_have_a_panel_for_each_class_and_slopes_have_their_own():
    pytest.importorskip("matplotlib")
    frame = people().assign(grade=lambda rows: pd.qcut(rows.score, 3, ["low", "mid class", "top"]))
    fit = whole(pseudolik.glm("grade ~ x1 + f", frame, "ordinal"))
    curves = fit.margins({"x1": [-1, 0, 1], "f": list("abc")})
    assert [len(ax.lines) for ax in curves.plot().axes] == [3, 3, 3]
    assert [len(ax.get_yticks()) for ax in fit.effects().plot().axes] in ([3, 6], [6, 3])
    assert len(curves.subset("class == 'mid class'").table) == 9


def test_the_interval_of_a_risk_difference_stays_in_range_and_that_of_a_slope_need_not():
    frame = pd.DataFrame({"arm": list("aaaaaabbbbbb"), "y": [0, 0, 0, 0, 0, 1, 1, 1, 1, 1, 1, 0]})
    frame["dose"] = 0.01 * (frame.arm == "b")
    by_arm, by_dose = (whole(pseudolik.glm(f"y ~ {x}", frame, "binomial")) for x in ("arm", "dose"))
    with quiet():
        differences = by_arm.effects("arm"), by_arm.margins({"arm": ["a", "b"]}).compare()
        assert by_dose.effects("dose").table.ci_lower.item() > 1
        label = by_arm.effects("arm", scale="ratio").plot().axes[0].get_xlabel()
    assert label.startswith("Ratio of probabilities")
    for row in (each.table.iloc[0] for each in differences):
        assert_allclose(row.estimate, 2 / 3)
        assert row.estimate + 1.96 * row.std_err > row.ci_upper == 1


@pytest.mark.parametrize("low", [1, -1, 2019])
@pytest.mark.parametrize("formula", ["y ~ arm", "y ~ I(arm / 10)"])
def test_two_neighbouring_codes_give_their_difference_and_no_slope(low, formula):
    y = np.repeat([1, 0, 1, 0], [10, 50, 50, 10])
    frame = pd.DataFrame({"arm": np.repeat([low, low + 1], 60), "y": y})
    row = whole(pseudolik.glm(formula, frame, "binomial")).effects("arm").table.iloc[0]
    assert row.contrast == f"{low + 1} - {low}"
    assert_allclose([row.estimate, row.std_err], [2 / 3, np.sqrt(2 * 5 / 36 / 60)], rtol=1e-6)
