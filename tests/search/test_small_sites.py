"""Small sites, and factors whose levels differ between sites."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pseudolik
from pseudolik import PseudoLikelihoodModel, PseudolikWarning
from tests.helpers import F, flat, quiet, reference, refused, sites

SIX = [f"x{j}" for j in range(6)]


def six_effects(small, seed=0):
    rng = np.random.default_rng(seed)
    site = np.repeat(list("ABCD"), [500, 500, 500, small])
    frame = pd.DataFrame(rng.normal(size=(len(site), 10))).add_prefix("x")
    return frame.assign(y=0.5 * frame[SIX].sum(axis=1) + rng.normal(size=len(site)), site=site)


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["pseu-bic", "adaptive"])
@pytest.mark.parametrize("small", [1, 2, 3, 6, 12, 13])
def test_a_small_site_changes_nothing_for_the_others(small, criterion):
    frame = six_effects(small)
    with pytest.warns(PseudolikWarning, match="Experiment 'D'"):
        fit = pseudolik.glm("y ~ .", frame, by="site").fit(criterion=criterion)
    alone = pseudolik.glm("y ~ .", frame[frame.site != "D"], by="site").fit(criterion=criterion)
    assert fit.selected == SIX
    assert_allclose(fit.params[alone.params.index], alone.params)
    assert_allclose(np.log(fit.evidence.pvalue[6:]), np.log(alone.evidence.pvalue[6:]), rtol=0.02)
    assert "Experiment 'D'" in str(fit.summary())
    assert fit.aliased == []
    if small > 2:
        assert_allclose(fit.params.filter(like="D."), frame.y[1500:].mean())
        assert fit.coef.D[SIX].isna().all()
    else:
        with refused("'D' was left out"):
            fit["D"]


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_small_site_that_its_unpenalised_terms_fit_exactly(family):
    frame = six_effects(30)
    frame.loc[1500:, "y"] = frame.x9
    frame["y"] = frame.y > 0 if family == "binomial" else frame.y
    model = pseudolik.glm("y ~ .", frame, family, by="site", unpenalized="x9")
    with pytest.warns(PseudolikWarning, match="'D': too few rows"):
        fit = model.fit()
    with quiet():
        cv = model.cross_validate(3, seed=0)
    assert fit.selected == SIX
    assert fit.bic_table.converged.all()
    assert cv.path.converged.all() and not cv.n_failed


def test_a_site_that_sat_out_is_estimated_if_it_has_room():
    frame = six_effects(18)
    fit = pseudolik.glm("y ~ .", frame, by="site").fit(cov_type="HC2")
    expected = reference("y ~ " + " + ".join(SIX), F.Gaussian(), frame[1500:])
    assert fit.notes == [
        "Experiment 'D': it has so few rows that it took no part in the search. It was fitted "
        "afterwards."
    ]
    assert_allclose(fit["D"].params, expected.params)


def test_triples_subsets_and_limits_treat_a_small_study_alike():
    groups = six_effects(6).groupby("site")
    model = PseudoLikelihoodModel({k: ("y ~ . - site", None, own) for k, own in groups})
    for fit in (model.fit, lambda: model.fit(max_selected=9), lambda: model.fit_subset(SIX)):
        with pytest.warns(PseudolikWarning, match="'D': too few rows"):
            assert fit().selected == SIX


def test_a_small_study_stays_for_a_predictor_that_only_it_has():
    frame = six_effects(24).assign(own=lambda d: d.x9.where(d.site == "D"))
    frame["y"] += 9 * frame.own.fillna(0)
    with quiet():
        assert "own" in pseudolik.glm("y ~ . - x9", frame, by="site").fit().selected


def test_a_small_site_does_not_end_the_path():
    model = pseudolik.glm("y ~ .", six_effects(6), by="site")
    with pytest.warns(PseudolikWarning, match="'D': too few rows to follow the path"):
        path = model.fit_path()
    own = path.params.filter(like="D.")
    assert path.n_selected[-1] == 10
    assert (own.iloc[-1] == own.iloc[-50]).all()
    assert (own.iloc[-1] != 0).sum() <= 3
    large = reference(
        "y ~ " + " + ".join(model.predictor_names), F.Gaussian(), six_effects(6)[:500]
    )
    assert_allclose(path.params.filter(like="A.").iloc[-1], large.params, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("small", [3, 6])
def test_a_small_site_fails_no_resample(small):
    model = pseudolik.glm("y ~ .", six_effects(small), by="site")
    with quiet():
        splits, halves = model.split_inference(4, seed=0), model.stability_selection(4, seed=0)
        cv = model.cross_validate(5, seed=0)
        assert cv.results("1se").selected == splits.significant() == halves.stable() == SIX
    assert splits.n_failed == halves.n_failed == cv.n_failed == 0
    assert ("left out one or more of 'D'" in flat(halves.summary())) == (small == 3)


@pytest.mark.parametrize(
    ("formula", "change", "reason"),
    [
        ("event ~ x1", {"event": 0}, "response is constant"),
        ("event ~ x1", {"event": np.nan}, "no row is complete"),
        ("event ~ poly(x1, 5)", {}, "cannot be evaluated"),
        ("event ~ C(f, Treatment('c'))", {"f": list("abab")}, "does not suit"),
    ],
)
def test_a_site_that_cannot_be_read_is_left_out_by_name(formula, change, reason):
    frame = sites([200, 200, 4])
    frame = pd.concat([frame[:400], frame[400:].assign(event=[0, 1, 0, 1]).assign(**change)])
    with pytest.warns(PseudolikWarning, match=f"'s2': left out .*{reason}"):
        assert pseudolik.glm(formula, frame, "binomial", by="site").experiment_names == ["s0", "s1"]


def test_bad_values_in_a_small_site_and_faults_in_all_are_still_errors():
    frame = sites([200, 200, 4])
    with refused("'s2'", "'x1' is inf"):
        pseudolik.glm(
            "y ~ x1", frame.assign(x1=frame.x1.where(frame.index < 403, np.inf)), by="site"
        )
    with refused("No row", "'site'"):
        pseudolik.glm("y ~ x1", frame[:0], by="site")
    with refused("'s0'", "constant"):
        pseudolik.glm("y ~ x1", frame.assign(y=1), by="site")


def test_many_levels_in_a_few_rows_are_no_identifier():
    frame = sites([300, 300, 9]).assign(g=lambda d: "g" + (d.index % 8).astype(str))
    with quiet():
        assert "x1" in pseudolik.glm("y ~ x1 + g", frame, by="site").fit().selected


def staged(**levels):
    rng = np.random.default_rng(0)
    frames = [
        pd.DataFrame({"site": k, "stage": rng.choice(v.split(), 200)}) for k, v in levels.items()
    ]
    frame = pd.concat(frames, ignore_index=True).assign(x=lambda d: rng.normal(size=len(d)))
    return frame.assign(y=frame.stage.str.len() * (1 + frame.x) + rng.normal(size=len(frame)))


def test_sites_share_a_reference_level_where_they_can():
    frame = staged(A="I II III", B="II III")
    fit = pseudolik.glm("y ~ stage * x", frame, by="site").fit()
    expected = reference("y ~ C(stage, Treatment('II')) * x", F.Gaussian(), frame[:200])
    assert_allclose(fit["A"].params, expected.params)
    assert fit.t_test("A.stage[T.III] = B.stage[T.III]").pvalue > 0.05
    assert "reference level of 'stage' is 'II'" in fit.notes[0]
    assert fit.pooled().n_experiments.to_dict() == dict.fromkeys(
        ["Intercept", "stage[T.III]", "x", "stage[T.III]:x"], 2
    )


def test_unlike_contrasts_share_no_row_and_no_silent_test():
    fit = pseudolik.glm(
        "y ~ stage * x", staged(A="I III", B="I II III", C="II III", D="I II"), by="site"
    ).fit()
    apart = ["stage[T.III] (ref. II)", "x (ref. II)"]
    assert fit.coef.loc[apart].notna().sum().to_dict() == {"A": 0, "B": 0, "C": 2, "D": 0}
    assert np.isnan(fit.coef.loc["stage[T.III]", "C"])
    cells = fit.coef_table().to_frame()
    assert cells.loc["stage[T.III]", "C"] == "" != cells.loc[apart[0], "C"]
    assert "not comparable: Intercept" in flat(fit.coef_table())
    assert "C" not in fit.predictor_tests().compared["x"]
    fit.t_test("A.stage[T.III] = B.stage[T.III]")
    fit.wald_test("A.stage[T.III] = 0, C.stage[T.III] = 0")
    for test, text in ((fit.t_test, "A.stage[T.III] = C.stage[T.III]"), (fit.f_test, "B.x = C.x")):
        with pytest.warns(PseudolikWarning, match="not the same contrast, since 'stage'"):
            test(text)
    with pytest.warns(PseudolikWarning, match=r"leaves out .*'x'.* of 'C'"):
        assert fit.pooled(method="fixed").n_experiments["x"] == 3


@pytest.mark.slow
def test_all_schools_fit_and_the_summary_is_short(real_data):
    exam = real_data("exam.csv")
    with quiet():
        fit = pseudolik.glm("normexam ~ . - student", exam, by="school").fit(criterion="adaptive")
    text = str(fit.summary())
    assert set(fit.selected) == {"intake", "standLRT", "sex"}
    assert len(text.splitlines()) < 80 < 700 < len(str(fit.summary(compact=False)).splitlines())
    assert "Experiment '48'" in text
    assert fit.predict(exam, "own", estimates="pooled").notna().all()
