"""Each predictor's evidence, the adaptive search, and stand-ins."""

import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.multitest import multipletests

import pseudolik
from pseudolik import PseudoLikelihoodModel, PseudolikWarning
from pseudolik.search.evidence import screening
from tests import designs
from tests.archives import archive_of, load
from tests.helpers import (
    DATA,
    FAMILIES,
    family_frame,
    flat,
    mixed_model,
    mixed_triples,
    people,
    quiet,
    refused,
)
from tests.rates import assert_rate_at_most, recovery, replicate


@pytest.fixture(scope="module")
def hidden():
    return designs.hidden_effect(np.random.default_rng(3))[0]


def assert_same_evidence(first, second):
    first, second = first.evidence, second.evidence.loc[first.evidence.index]
    assert_allclose(np.log(first.pvalue), np.log(second.pvalue), rtol=1e-5, atol=1e-5)
    assert first[["selected", "pattern", "lead"]].equals(second[["selected", "pattern", "lead"]])


def test_one_gaussian_experiment_gives_the_f_test():
    frame = people(120)
    evidence = (
        pseudolik.glm("score ~ x1 + x2 + x3 + x4 + x5 + f", frame).fit_subset(["x1", "x2"]).evidence
    )
    exact = {}
    for name in evidence.index:
        full = smf.ols("score ~ " + " + ".join({"x1", "x2", name}), frame).fit()
        exact[name] = full.wald_test_terms(scalar=True).table.pvalue[name].item()
    ratio = np.log(evidence.pvalue) / np.log(pd.Series(exact))
    assert (ratio < 1 + 1e-6).all()  # the flips can only weaken it, and here they seldom do
    assert_allclose(ratio.median(), 1, rtol=1e-6)
    assert ratio.min() > 0.8
    assert_allclose(evidence.pvalue_adjusted, np.minimum(6 * evidence.pvalue, 1))
    assert evidence.pvalue.is_monotonic_increasing
    assert evidence.index[evidence.selected].tolist() == ["x1", "x2"]


def test_correlated_responses_give_the_multivariate_test():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(100, 1))
    ys = designs.errors(rng, 100, 6, 0.7) + np.outer([0.15, -0.15] * 3, x)
    (row,) = designs.shared_predictors(x, ys, [None] * 6).fit_subset([]).evidence.itertuples()
    exact = sm.OLS(x, sm.add_constant(ys.T)).fit().f_pvalue
    assert row.pattern == "scattered"
    assert_allclose(row.pvalue, 3 * exact, rtol=0.01)  # one of three patterns


def test_patterns_and_leads_are_named():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2000, 3))
    slopes = 0.2 * np.array([[1] * 8, [1, -1] * 3 + [1, -2], [0, 0, 1, 0, 0, 0, 0, 0]])
    ys = (x @ slopes + rng.normal(size=(2000, 8))).T * np.geomspace(1e-3, 1e3, 8)[:, None]
    evidence = designs.shared_predictors(x, ys, [None] * 8).fit(criterion="adaptive").evidence
    assert evidence.pattern.to_dict() == {"x1": "equal", "x2": "scattered", "x3": "single"}
    assert evidence.lead[["x2", "x3"]].tolist() == ["y8", "y3"]


def test_units_coding_and_order_change_nothing(frame, model, fit):
    changed = frame.assign(x1=1e6 - 1e3 * frame.x1, x4=frame.x4 * 1e-9, score=frame.score * 1e7 + 5)
    triples = [
        (formula, family, changed.sample(frac=1, random_state=k))
        for k, (formula, family, _) in enumerate(mixed_triples(frame, "x5 + x4 + f + x2 + x3 + x1"))
    ]
    triples[1] = (*triples[1][:2], changed.assign(f=pd.Categorical(frame.f, ["c", "a", "b"])))
    assert_same_evidence(fit, PseudoLikelihoodModel(triples[::-1]).fit())
    assert model.fit().evidence.equals(fit.evidence)


def test_like_experiments_can_come_in_any_order():
    rng = np.random.default_rng(22)
    frame = pd.DataFrame({"x": rng.normal(size=300), "g": rng.choice(list("abc"), 300)})
    eta = frame.x + 0.5 * (frame.g == "b")
    frame["a"] = eta + rng.standard_t(3, 300)
    frame["b"] = eta + rng.logistic(size=300) > 0
    frame["c"] = eta + rng.standard_t(3, 300)
    families = {"a": "huber", "b": "binomial", "c": "huber"}
    first, *others = (
        PseudoLikelihoodModel([(f"{y} ~ x + g", families[y], frame) for y in order]).fit()
        for order in ("abc", "cba", "cab")
    )
    for other in others:
        assert_same_evidence(first, other)


def test_classes_of_one_size_can_come_in_any_order():
    rng = np.random.default_rng(6)
    frame = pd.DataFrame({"y": np.repeat(list("abc"), 50), "z": rng.normal(size=150)})
    frame["x"] = rng.normal(size=150) + frame.y.map({"a": 0, "b": 1.5, "c": 0.7})
    frame["z"] += 0.5 * (frame.y == "c")
    frame["u"] = 0.15 * frame.z + rng.normal(size=150)
    first, *others = (
        pseudolik.glm(["y ~ x + z", "u ~ x + z"], rows, ["multinomial", None]).fit_subset("x")
        for rows in (frame, frame[::-1], frame.assign(y=pd.Categorical(frame.y, list("cab"))))
    )
    for other in others:
        assert_same_evidence(first, other)


@pytest.mark.parametrize("levels", ["ab", "abcd"])
def test_a_factors_equal_effects_are_matched_by_level(levels):
    rng, triples = np.random.default_rng(0), []
    for k in range(12):
        f = pd.Categorical(rng.choice(list(levels), 80), list(np.roll(list(levels), k)))
        triples.append(
            ("y ~ f", None, pd.DataFrame({"f": f, "y": 0.5 * (f == "b") + rng.normal(size=80)}))
        )
    evidence = PseudoLikelihoodModel(triples, subject=False).fit_subset([]).evidence
    assert evidence.pattern["f"] == "equal"
    alike = [(*triple[:2], triple[2].astype({"f": str})) for triple in triples]
    assert_allclose(
        PseudoLikelihoodModel(alike, subject=False).fit_subset([]).evidence.pvalue, evidence.pvalue
    )


@pytest.mark.parametrize("design", ["continuous", "mixed"])
def test_the_bulk_computation_loses_nothing(design, monkeypatch):
    triples = getattr(pseudolik.simulate, design)(400, 150, q=4, seed=1).experiments
    triples[1] = (*triples[1][:2], triples[1][2].drop(columns=["x9", "x20"]).iloc[60:])
    model = PseudoLikelihoodModel(triples)
    quick = model.fit_subset(["x1", "x2"]).evidence.pvalue
    monkeypatch.setattr(
        screening, "can_screen", lambda _, groups: np.zeros(len(groups), dtype=bool)
    )
    slow = model.fit_subset(["x1", "x2"]).evidence.pvalue[quick.index]
    assert_allclose(quick[slow < 0.02], slow[slow < 0.02], rtol=1e-8)
    assert np.median(np.abs(quick - slow)) < 0.03


@pytest.mark.parametrize("name", list(FAMILIES)[::2])
def test_every_family_agrees_with_its_wald_test(name):
    model = pseudolik.glm(
        "y ~ x1 + x4 + x5", family_frame(name, 3000), FAMILIES[name][0], var_weights="w"
    )
    evidence, full = model.fit_subset("x1").evidence, model.fit_subset(["x1", "x4"])
    assert evidence.pvalue["x1"] < 1e-3
    assert_allclose(stats.norm.isf(evidence.pvalue["x4"] / 2), abs(full.tvalues["y.x4"]), atol=0.1)


@pytest.mark.slow
def test_skewed_noise_rarely_passes_the_adaptive_search():
    def selects(rng):
        model = designs.own_predictors(
            rng, lambda x: rng.lognormal(size=100), None, 100, 200, draw=rng.lognormal
        )
        return {"any": bool(model.fit(criterion="adaptive").selected)}

    assert_rate_at_most(replicate(400, selects)["any"], 0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    "noise",
    [
        lambda rng: designs.shared_predictors(
            rng.normal(size=(200, 500)), designs.errors(rng, 200, 4, 0.8), [None] * 4
        ),
        lambda rng: designs.own_predictors(
            rng,
            lambda x: rng.normal(size=100),
            None,
            100,
            50,
            draw=partial(rng.choice, list("abcde")),
        ),
        lambda rng: designs.repeated(rng, 20, 10),
        lambda rng: designs.gaussian_noise(rng, count=1),
    ],
    ids=["correlated responses", "factors", "20 subjects of 10 rows", "one experiment"],
)
def test_null_p_values_are_neither_small_nor_wasted(noise):
    fits = (noise(np.random.default_rng(seed)).fit_subset([]) for seed in range(20))
    pvalues = np.concatenate([fit.evidence.pvalue for fit in fits])
    # The best of three tests pays for all three, however alike they are.
    assert 0.05 / 3 < np.mean(pvalues < 0.05) < 0.065


def test_predictors_that_are_joined_absent_aliased_or_constant(frame):
    frame = frame.assign(twin=frame.x1, rna=frame.x2, gone=np.nan)
    triples = [
        ("score ~ x1 + twin + rna + bs(x3, df=4)", None, frame),
        ("visits ~ x1 + x2 + x4", "poisson", frame[50:]),
    ]
    with pytest.warns(PseudolikWarning, match="aliased"):
        fit = PseudoLikelihoodModel(triples, predictors={"gene": ["rna", "x2"]}).fit()
    evidence = fit.evidence
    assert sorted(evidence.index) == sorted(fit.model.predictor_names)
    assert evidence.pvalue_adjusted[["x1", "gene"]].max() < 1e-6
    assert (evidence.pvalue["twin"], pd.isna(evidence.pattern["twin"])) == (1, True)
    assert evidence.lead[["bs(x3, df=4)", "x4"]].tolist() == ["score", "visits"]


def test_a_predictor_that_separates_has_its_evidence(frame):
    with quiet():
        fit = pseudolik.glm("y ~ x1 + x3", frame.assign(y=frame.x3 > 0), "binomial").fit(
            criterion="adaptive"
        )
    assert fit.selected == ["x3"]
    assert fit.evidence.pvalue["x3"] < 1e-30


def test_the_default_says_what_it_left_out(hidden):
    with pytest.warns(PseudolikWarning, match="left out 1 predictor.*'x2'.*criterion='adaptive'"):
        fit = hidden.fit()
    assert fit.selected == ["x1"]
    text = flat(fit.summary())
    assert "Left out despite strong evidence" in text
    assert f"x2 {fit.evidence.pvalue['x2']:.1e}" in text
    assert "left out" in " ".join(hidden.fit(c=6).notes)  # a user's own price gets no warning


def test_the_default_says_what_it_kept_without_support():
    def skewed_noise(seed):
        rng = np.random.default_rng(seed)
        return designs.own_predictors(
            rng, lambda x: rng.lognormal(size=100), None, 100, 500, draw=rng.lognormal
        )

    with quiet():
        model = next(m for m in map(skewed_noise, range(20)) if m.fit().selected)
    with pytest.warns(PseudolikWarning) as caught:
        fit = model.fit()
    named = f"does not support.*{fit.selected[0]!r}"
    assert any(re.search(named, str(each.message)) for each in caught)
    assert re.search(named, flat(fit.summary()))
    assert model.fit(criterion="adaptive").selected == []


def test_the_adaptive_search_takes_it_in(hidden):
    fit = hidden.fit(criterion="adaptive")
    assert fit.selected == ["x1", "x2"]
    assert fit.evidence.selected.equals(fit.evidence.pvalue_adjusted <= 0.05)
    assert fit.evidence.loc["x2", ["pattern", "lead"]].tolist() == ["single", "y1"]
    step = fit.bic_table.iloc[-1]
    assert (step.step, step.note, step.best) == ("add", "x2", True)
    assert_allclose(np.log(step.pvalue), np.log(fit.evidence.pvalue["x2"]), rtol=0.01)
    assert "Chosen by: adaptive, FWER 5%" in flat(fit.summary())
    assert_allclose(fit.bse, hidden.fit_subset(["x1", "x2"]).bse)


def test_fdr_selects_benjamini_and_hochbergs_set():
    data = designs.pattern_data(np.random.default_rng(0), "binary", "mixed")
    model = designs.shared_predictors(data[0][0], [y for _, y, _ in data], [f for *_, f in data])
    fit = model.fit(fdr=0.1)
    assert (
        fit.evidence.selected.tolist()
        == multipletests(fit.evidence.pvalue, 0.1, "fdr_bh")[0].tolist()
    )
    assert len(fit.selected) > len(model.fit(criterion="adaptive").selected)
    assert "false discovery rate of 10%" in flat(fit.summary())


def test_fdr_keeps_what_the_family_wise_search_found():
    def outshone(seed):
        """Count the predictors that only the first search supports."""
        rng = np.random.default_rng(seed)
        hidden = rng.normal(size=(150, 3))
        x = hidden @ rng.normal(size=(3, 200)) + 0.7 * rng.normal(size=(150, 200))
        ys = hidden @ rng.normal(size=(3, 5)) + rng.normal(size=(150, 5))
        model = designs.shared_predictors(x, ys.T, [None] * 5)
        with quiet():  # the hidden factors inflate the statistics
            strict, loose = (
                model.fit(criterion="adaptive", fdr=q, n_lambda=10) for q in (None, 0.1)
            )
        assert set(strict.selected) <= set(loose.selected)
        passing = multipletests(loose.evidence.pvalue, 0.1, "fdr_bh")[0]
        names = loose.evidence.index[loose.evidence.selected & ~passing]
        for name in names:
            assert re.search(f"family-wise search found.*'{name}'", " ".join(loose.notes))
        return len(names)

    assert any(map(outshone, range(30)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("layout", "pattern", "least"), [("shared", "single", 0.75), ("studies", "equal", 0.7)]
)
def test_patterns_that_pseu_bic_misses(layout, pattern, least):
    def recovered(rng):
        data = designs.pattern_data(rng, layout, pattern)
        triples = [("y ~ .", family, designs.table(x, y=y)) for x, y, family in data]
        subject = False if layout == "studies" else None
        model = pseudolik.PseudoLikelihoodModel(triples, subject=subject)
        default = recovery(model.fit().selected, designs.REAL)["PSR"]
        adaptive = model.fit(criterion="adaptive").selected
        return recovery(adaptive, designs.REAL) | {"default": default}

    rates = replicate(5, recovered).mean()
    assert rates.PSR >= least > rates.default + 0.2
    assert rates.FDR <= 0.04


def test_resampling_takes_the_criterion(hidden):
    for options in ({"criterion": "adaptive"}, {"fdr": 0.1}):
        assert hidden.stability_selection(4, seed=0, **options).table.frequency["x2"] == 1
        assert hidden.split_inference(3, seed=0, **options).significant() == ["x1", "x2"]
    assert hidden.stability_selection(4, seed=0).table.frequency["x2"] < 0.5


def test_limits_and_the_hierarchy_hold(hidden):
    with pytest.warns(PseudolikWarning) as caught:
        assert hidden.fit(criterion="adaptive", max_selected=1).selected == ["x1"]
    assert any("adaptive search left out 1 predictor" in str(w.message) for w in caught)
    rng = np.random.default_rng(0)
    x = rng.normal(size=(500, 4))
    ys = designs.errors(rng, 500, 5, 0.9)
    ys[0] += 0.15 * x[:, 0] * x[:, 1]
    frame = designs.table(x + 30, **{f"y{k}": y for k, y in enumerate(ys)})
    fit = pseudolik.glm([f"y{k} ~ (x1 + x2 + x3 + x4)**2" for k in range(5)], frame).fit(
        criterion="adaptive"
    )
    assert fit.selected == ["x1", "x2", "x1:x2"]


def test_bad_options(model, fit):
    for call, words in [
        (lambda: model.fit(criterion="adaptve"), "Did you mean 'adaptive'"),
        (lambda: model.fit(fdr=10), "below 1"),
        (lambda: fit.alternatives(95), "below 1"),
    ]:
        with refused(words):
            call()


def test_shares_follow_the_likelihood_after_a_swap(frame):
    frame["copy"] = frame.x1 + 0.12 * frame.x4
    model = pseudolik.glm("score ~ x1 + copy + x2 + x5", frame)
    fit = model.fit()
    (chosen,) = set(fit.selected) - {"x2"}
    sets = fit.alternatives(0.999).set_index(["predictor", "alternative"])
    llf = np.array([model.fit_subset([name, "x2"]).llf for name in ("x1", "copy")])
    shares = sets.share[chosen][["x1", "copy"]]
    assert_allclose(np.diff(np.log(shares)), np.diff(llf), rtol=0.02)
    assert_allclose(sets.correlation[chosen].min(), frame.x1.corr(frame["copy"]))
    assert sets.share["x2"].to_dict() == {"x2": 1}
    assert len(fit.alternatives(0.4)) == 2
    assert f"Stand-ins fit nearly as well: for {chosen!r}" in flat(fit.summary())


def test_a_factor_stands_in_for_its_coarser_copy(frame):
    frame["g"] = np.where(frame.f == "c", "c", "other")
    with quiet():
        fit = pseudolik.glm("score ~ x1 + x2 + f + g", frame).fit()
    sets = fit.alternatives(0.9999).query("predictor == 'g'")
    assert sets.alternative.tolist() == ["g", "f"]
    assert_allclose(sets.correlation, 1)


def test_files_keep_the_evidence_and_version_1_has_none(frame):
    fit = mixed_model(frame.assign(x4=frame.x1 + 0.05 * frame.x4)).fit(fdr=0.05)
    back = load(archive_of(fit, remove_data=True))
    pd.testing.assert_frame_equal(back.evidence, fit.evidence)
    pd.testing.assert_frame_equal(back.alternatives(0.99), fit.alternatives(0.99))
    assert str(back.summary()) == str(fit.summary())
    old = pseudolik.load(DATA / "version_1.pseudolik")
    for call in (lambda: old.evidence, old.alternatives, old.plot_evidence):
        with refused("version 1", "holds no evidence"):
            call()


def test_the_plot_shows_all_and_names_the_strong(hidden):
    with quiet():
        fit = hidden.fit()
    (ax,) = fit.plot_evidence().axes
    *points, threshold = ax.lines
    heights = np.sort(np.concatenate([line.get_ydata() for line in points]))
    assert_allclose(heights, -np.log10(fit.evidence.pvalue[::-1]))
    assert_allclose(threshold.get_ydata(), -np.log10(0.05 / 30))
    assert [text.get_text() for text in ax.texts] == ["x1", "x2"]


def test_the_established_resistance_mutations(real_data):
    frame = real_data("hiv.csv")
    model = pseudolik.glm([f"`{drug}` ~ ." for drug in frame.columns[:5]], frame)
    with pytest.warns(PseudolikWarning) as caught:
        model.fit()
    left_out, kept = (str(warning.message) for warning in caught)
    assert re.search("left out.*'X.67N', 'X.41L'", left_out)
    assert re.search("does not support.*'X.40F'", kept)
    assert {"X.41L", "X.67N"} <= set(model.fit(criterion="adaptive").selected)


def test_correlations_that_contradict_each_other_still_give_tests():
    def tested(rng):
        x = rng.normal(size=(30, 3))
        ys = x[:, 0] + designs.errors(rng, 30, 4, 0.98)
        ys[rng.random(ys.shape) < 0.1] = np.nan
        with quiet(), np.errstate(invalid="raise"):
            fit = designs.shared_predictors(x, ys, [None] * 4).fit_subset("x1", c=1)
        return fit.evidence.pvalue.sort_index()

    found = pd.DataFrame([tested(np.random.default_rng(seed)) for seed in range(60)])
    assert found.notna().all(axis=None)
    assert (found.x1 < 0.05).mean() > 0.85


def test_a_set_of_stand_ins_has_every_rival_in_a_long_block():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 1)) + 0.01 * rng.normal(size=(300, 400))
    fit = designs.shared_predictors(x, [x[:, 0] + rng.normal(size=300)], [None]).fit_subset("x1")
    table = fit.alternatives(0.999999)
    assert len(table) == 400
    assert_allclose(
        table.correlation, np.corrcoef(x.T)[0][[int(n[1:]) - 1 for n in table.alternative]]
    )
    assert len(fit.alternatives()) > 350


@pytest.mark.parametrize("level", [0.01, 0.5, 0.95])
def test_identical_columns_are_in_a_set_or_out_of_it_together(level):
    rng = np.random.default_rng(0)
    x = rng.binomial(2, 0.3, (400, 60)).astype(float)
    x[:, :40] = x[:, [0]]
    x[:, 10:20] = 2 - x[:, 10:20]
    x[:3, 20:40] = 1.0
    with quiet():
        fit = designs.shared_predictors(x, [x[:, 0] + rng.normal(size=400)], [None]).fit()
    members = set(fit.alternatives(level).alternative)
    counts = [len(members & {f"x{j + 1}" for j in range(low, low + 20)}) for low in (0, 20)]
    assert set(counts) <= {0, 20}
    assert len(members) == sum(counts) > 0
