"""``kinship=``: its numbers beside GEMMA and statsmodels, its inputs and its refusals."""

import io
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse, stats

import pseudolik
from pseudolik import PseudolikWarning
from pseudolik.design import relatives
from tests.archives import archive_of, load
from tests.helpers import DATA, assert_same_fit, flat, frozen_panel, quiet, refused
from tests.rates import assert_rate_at_most, assert_rate_near, replicate
from tests.relatives import selects_any, sibships

PANEL, TRAITS = frozen_panel()
IDS = [f"s{number}" for number in range(len(TRAITS))]
MATRIX = pd.DataFrame(PANEL.pedigree, IDS, IDS)
FRAME = TRAITS.join(pd.DataFrame(PANEL.markers, columns=PANEL.names)).assign(id=IDS)
CHOSEN = ["m3", "m4"]


def model_of(frame=FRAME, kinship=MATRIX, formulas=("y0 ~ .", "y1 ~ ."), **options):
    options = {"subject": "id", "unpenalized": "age"} | options
    return pseudolik.glm(list(formulas), frame, kinship=kinship, **options)


def covariance(kinship, h2):
    """Return V for the kinship of a response's rows, and the factor of K in it."""
    factor = h2 / (kinship.diagonal().mean() - kinship.mean())
    return factor * kinship + (1 - h2) * np.eye(len(kinship)), factor


def by_gls(name, columns, h2, kinship=PANEL.pedigree, frame=FRAME):
    """Return statsmodels' fit, and every subject's BLUP from it."""
    rows = frame[name].notna().to_numpy()
    v, factor = covariance(kinship[np.ix_(rows, rows)], h2)
    fit = sm.GLS(frame[name][rows], sm.add_constant(frame[columns][rows]), sigma=v).fit()
    return fit, factor * kinship[:, rows] @ np.linalg.solve(v, fit.resid)


@pytest.fixture(scope="module")
def fit():
    return model_of().fit_subset(CHOSEN)


@pytest.mark.parametrize("kinship", ["pedigree", "markers"])
def test_heritabilities_and_single_markers_are_gemmas(kinship):
    model = PANEL.model(TRAITS, kinship, unpenalized="age")
    scan, shares = model.associations(estimates=True), model.fit_subset([]).heritability
    frozen = pd.read_csv(DATA / "gemma.csv").query("kinship == @kinship")
    assert len(frozen) == 16
    for trait, rows in frozen.groupby("trait"):
        assert_allclose(shares.heritability[trait], rows.heritability, rtol=1e-5)
        for column in ("coef", "std_err"):  # GEMMA prints its variances to six digits
            assert_allclose(scan.loc[rows.marker, f"{column}.{trait}"], rows[column], atol=1e-6)


def test_estimates_likelihood_and_blups_are_those_of_generalised_least_squares(fit):
    total = 0
    for name, h2 in fit.heritability.heritability.items():
        expected, blup = by_gls(name, ["age", *CHOSEN], h2)
        total += expected.llf
        assert_allclose(fit.params.filter(like=name), expected.params, rtol=1e-9)
        assert_allclose(fit.scale[name], expected.ssr / expected.nobs, rtol=1e-9)
        fixed = expected.predict(sm.add_constant(FRAME[["age", *CHOSEN]]))
        assert_allclose(fit.predict(FRAME, name, "fixed"), fixed, atol=1e-9)
        assert_allclose(fit.predict(FRAME, name), fixed + blup, atol=1e-9)
        own = fit.fittedvalues[name].dropna()
        assert_allclose(own, (fixed + blup)[own.index], atol=1e-9)
        assert_allclose(fit.resid_response[name].dropna(), (FRAME[name] - own).dropna(), atol=1e-9)
    assert_allclose(fit.llf, total, rtol=1e-10)
    assert_allclose(fit.pseu_bic, -2 * total + fit.gamma * fit.df_effective, rtol=1e-10)


def test_the_interval_is_where_the_restricted_likelihood_has_fallen_by_its_quantile(fit):
    x, y = sm.add_constant(FRAME.age).to_numpy(), FRAME.y0.to_numpy()

    def deviance(h2):
        v = covariance(PANEL.pedigree, h2)[0]
        determinants = np.linalg.slogdet(v)[1] + np.linalg.slogdet(x.T @ np.linalg.solve(v, x))[1]
        return determinants + (len(y) - 2) * np.log(sm.GLS(y, x, sigma=v).fit().ssr)

    best, *limits = map(deviance, fit.heritability.loc["y0"])
    assert_allclose(np.subtract(limits, best), stats.chi2.isf(0.05, 1), rtol=1e-6)


def test_a_kinship_that_relates_nobody_changes_nothing():
    identity = pd.DataFrame(np.eye(len(IDS)), IDS, IDS)
    with quiet():
        mixed, plain = (model_of(kinship=k).fit(criterion="adaptive") for k in (identity, None))
    assert mixed.selected
    assert_same_fit(mixed, plain)
    assert "explains none of the variance" in flat(mixed.summary())
    assert "cannot tell its heritability" in flat(mixed.summary())
    assert mixed.heritability.values.tolist() == [[0, 0, 1]] * 2
    assert_allclose(mixed.cov_params(), plain.cov_params(), atol=1e-10)


def as_text(matrix):
    return pd.read_csv(io.StringIO(matrix.to_csv()), index_col=0)


def with_strangers(matrix):
    labels = ["x", *matrix.index, "z"]
    return matrix.reindex(index=labels, columns=labels, fill_value=0.0)


@pytest.mark.parametrize(
    "changed",
    [
        lambda matrix: 1e-6 * matrix,
        lambda matrix: matrix.sample(frac=1, random_state=0).iloc[:, ::-1],
        with_strangers,
        lambda matrix: (2 * matrix).astype("int8"),
    ],
)
def test_the_matrix_may_have_any_scale_order_and_other_subjects(fit, changed):
    other = model_of(FRAME[::-1], changed(MATRIX)).fit_subset(CHOSEN)
    assert_same_fit(other, fit, rtol=1e-6)
    assert_allclose(other.predict(FRAME), fit.predict(FRAME), atol=1e-6)


def test_ids_match_as_numbers_or_text_and_by_the_index(fit):
    numbered = as_text(pd.DataFrame(PANEL.pedigree))
    by_column = model_of(FRAME.assign(id=FRAME.index * 1.0), numbered)
    by_index = model_of(FRAME.set_index("id"), subject=None)
    for model in (by_column, by_index):
        assert_same_fit(model.fit_subset(CHOSEN), fit)


def test_rounding_and_identical_twins_are_no_errors():
    markers = PANEL.standardized.copy()
    markers[1::10] = markers[::10]
    exact = pd.DataFrame(markers @ markers.T / markers.shape[1], IDS, IDS)
    assert np.linalg.eigvalsh(exact.round(2))[0] < -0.02
    first, second = (model_of(kinship=k).fit_subset(CHOSEN) for k in (exact, exact.round(2)))
    assert_allclose(second.heritability, first.heritability, atol=0.02)
    assert_allclose(second.predict(FRAME), first.predict(FRAME), atol=0.1)


def test_a_trait_that_is_all_genetic_has_finite_answers():
    frame = FRAME.assign(y0=PANEL.standardized @ np.random.default_rng(0).normal(size=120))
    with quiet():
        fit = model_of(frame, "predictors").fit_subset(CHOSEN)
    assert fit.heritability.loc["y0", "ci_upper"] == 1
    assert fit.heritability.heritability["y0"] > 0.9999
    assert np.all(np.linalg.eigvalsh(fit.cov_params()) > 0)
    assert_allclose(fit.predict(frame, "y0"), frame.y0, atol=0.01)


def changed_cell(value, mirrored=True):
    matrix = MATRIX.astype(type(value))
    matrix.loc["s3", "s70"] = value
    if mirrored:
        matrix.loc["s70", "s3"] = value
    return matrix


@pytest.mark.parametrize(
    ("kinship", "words"),
    [
        (PANEL.pedigree, ["ndarray", "pd.DataFrame(matrix"]),
        ("markers", ["'predictors'", "'markers'"]),
        (MATRIX.reset_index(), ["square", "index_col=0"]),
        (MATRIX.iloc[2:, 2:], ["'y0'", "lacks 2 subjects", "'s0', 's1'"]),
        (MATRIX.rename(index={"s1": "s0"}), ["repeats 's0'", "rows"]),
        (MATRIX.set_axis(range(150), axis=1), ["no column for 's0'"]),
        (changed_cell(np.nan), ["nan for 's3' and 's70'"]),
        (changed_cell("?"), ["kinship[s3]", "'?'"]),
        (changed_cell(0.3, mirrored=False), ["not symmetric", "0.3 for 's3' and 's70'"]),
        (changed_cell(1.5), ["eigenvalue of -0.", "no covariance"]),
        (1 - MATRIX, ["mean diagonal of 0", "not distances"]),
    ],
)
def test_a_bad_matrix_is_refused_with_its_fix(kinship, words):
    with refused(*words):
        model_of(kinship=kinship)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"formulas": ["y0 ~ age", "I(m0 > 0) ~ age"], "family": [None, "binomial"]}, ["Binomial"]),
        ({"family": "huber"}, ["'y0'", "Huber"]),
        ({"var_weights": np.arange(1, 151)}, ["var_weights"]),
        ({"sampling_weights": np.arange(1, 151)}, ["sampling_weights"]),
        ({"freq_weights": np.full(150, 1)}, ["freq_weights"]),
        ({"scale": 1}, ["scale"]),
        ({"frame": FRAME.drop(columns="id"), "subject": False}, ["subject=False"]),
        ({"frame": FRAME.assign(h=FRAME.index % 2), "sampling_strata": "h"}, ["sampling_strata"]),
        ({"frame": pd.concat([FRAME, FRAME[1:4]])}, ["one row a subject", "153 rows"]),
        ({"formulas": ["y0 ~ 0 + age + m0"]}, ["intercept"]),
        ({"frame": FRAME.drop(columns="id").set_axis(["s0"] * 150), "subject": None}, ["'s0'"]),
    ],
)
def test_options_without_a_meaning_are_refused_by_name(options, words):
    with refused("kinship", *words):
        model_of(**options)


def test_methods_that_take_subjects_as_independent_are_refused_by_name(fit):
    model = fit.model
    calls = {
        "split_inference": model.split_inference,
        "stability_selection": model.stability_selection,
        "validate_sites": model.validate_sites,
        "fit_imputed": lambda: pseudolik.fit_imputed([model_of(), model_of()]),
        "influence": fit.influence,
        "results[name]": lambda: fit["y0"],
        "get_prediction": fit.get_prediction,
        "population=True": lambda: fit.margins(population=True),
        "estimates='pooled'": lambda: fit.predict(FRAME, estimates="pooled"),
    }
    for name, call in calls.items():
        with refused(name, "kinship="):
            call()
    with refused("no kinship="):
        _ = model_of(kinship=None).fit_subset([]).heritability


def test_too_many_subjects_are_refused_before_any_matrix_is_made(monkeypatch):
    monkeypatch.setattr(relatives, "available_memory", lambda: 1e6)
    monkeypatch.delattr(relatives, "_markers")
    with refused("150 subjects", "GB", "enough for 1"):
        model_of(kinship="predictors")


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sparse.csc_matrix])
def test_a_wide_matrix_gives_what_a_frame_does(form):
    table = pseudolik.wide(TRAITS.assign(id=IDS), form(PANEL.markers), PANEL.names)
    with quiet():
        wide, plain = (model_of(data, "predictors").fit(fdr=0.3) for data in (table, FRAME))
    assert wide.selected
    assert_same_fit(wide, plain, rtol=1e-6)
    assert_allclose(wide.evidence.pvalue, plain.evidence.pvalue[wide.evidence.index], rtol=1e-4)
    assert_allclose(wide.predict(table), plain.predict(FRAME), atol=1e-6)


def test_a_kinship_of_the_predictors_predicts_new_rows_from_their_markers():
    train = FRAME[:120].astype({"m9": "Int64"}).copy().assign(f=list("abc") * 40)
    fit = model_of(train, "predictors").fit_subset(CHOSEN)
    assert "not from 'f'" in " ".join(fit.notes)
    z = (PANEL.markers - PANEL.markers[:120].mean(axis=0)) / PANEL.markers[:120].std(axis=0)
    known = FRAME.assign(y0=FRAME.y0[:120])
    expected, blup = by_gls("y0", ["age", *CHOSEN], fit.heritability.iloc[0, 0], z @ z.T, known)
    new = FRAME[120:].drop(columns="id").reset_index(drop=True)
    fixed = expected.predict(sm.add_constant(new[["age", *CHOSEN]]))
    assert_allclose(fit.predict(new, "y0"), fixed + blup[120:], atol=1e-9)
    at_mean = fit.predict(new.assign(m50=train.m50.mean()))
    assert_allclose(fit.predict(new.assign(m50=np.nan)), at_mean)
    with refused("'m50'", "needs all", "which='fixed'"):
        fit.predict(new.drop(columns="m50"))
    with pytest.warns(PseudolikWarning, match="only 2 predictors"):
        model_of(kinship="predictors", formulas=["y0 ~ age + m0 + m1"])
    with refused("one table"):
        pseudolik.PseudoLikelihoodModel(
            [("y0 ~ m0", None, FRAME), ("y1 ~ m0", None, FRAME.copy())], kinship="predictors"
        )


def test_a_row_that_cannot_be_matched_is_never_predicted_in_silence(fit):
    with pytest.warns(PseudolikWarning, match="lacks 1 subject .'new'."):
        predicted = fit.predict(FRAME[:1].assign(id="new"))
    assert_allclose(predicted, fit.predict(FRAME[:1], which="fixed"))
    with refused("no column 'id'", "which='fixed'"):
        fit.predict(FRAME.drop(columns="id"))
    by_position = PANEL.model(TRAITS, "pedigree").fit_subset([])
    with pytest.warns(PseudolikWarning, match="numbered from 0"):
        by_position.predict(FRAME[100:].reset_index())
    with pytest.warns(PseudolikWarning, match="first 140 of the kinship's 150"):
        model_of(
            FRAME[10:].drop(columns="id").reset_index(drop=True),
            pd.DataFrame(PANEL.pedigree),
            subject=None,
        )


def test_a_kinship_that_takes_up_a_large_effect_is_remarked_on(real_data):
    lines = real_data("multitrait.csv").copy()  # in one block, so that a column can be added
    trait = np.log1p(lines["Quercetin.deoxyhexosyl.dihexoside"])
    model = pseudolik.glm(
        "y ~ .", lines.iloc[:, 24:].assign(y=trait), kinship="predictors", missing="fill"
    )
    assert "kinship from the others" in model.associations().attrs["notes"][0]


def test_offsets_interactions_aliases_and_filled_gaps_are_fitted_by_gls():
    frame = FRAME.assign(copy=FRAME.m3, m4=FRAME.m4.where(FRAME.index % 9 > 0), o=FRAME.age / 9)
    model = model_of(frame, formulas=["y0 ~ age + m3 * m4 + copy"], missing="fill", offset="o")
    with quiet():
        fit = model.fit_subset(["m3", "m4", "m3:m4", "copy"])
        searched = model.fit(c=0.01)
    assert fit.aliased == ["y0.copy"]
    known = frame.assign(y0=(frame.y0 - frame.o)[frame.m4.notna()], both=frame.m3 * frame.m4)
    columns = ["age", "m3", "m4", "both"]
    expected, blup = by_gls("y0", columns, fit.heritability.iloc[0, 0], frame=known)
    assert_allclose(fit.params, expected.params, rtol=1e-8)
    predicted = expected.predict(sm.add_constant(known[columns])) + blup + frame.o
    assert_allclose(fit.predict(frame, "y0"), predicted, atol=1e-8)
    own = searched.predict(experiment="y0", estimates="penalized")
    assert_allclose(own, searched.predict(frame, "y0", estimates="penalized")[own.index])


@pytest.mark.parametrize("penalty", ["lasso", "ridge"])
def test_cross_validation_predicts_each_fold_from_the_other_rows_alone(penalty):
    folds, grid = FRAME.index.to_numpy() % 3, [5.0, 0.15]
    with quiet():
        cv = model_of(formulas=["y0 ~ . - y1"]).cross_validate(folds, penalty=penalty, lambdas=grid)
    errors = []
    for fold in range(3):
        train, test = FRAME[folds != fold], FRAME[folds == fold]
        model = model_of(train, formulas=["y0 ~ . - y1"])
        params = model.fit_path(penalty, lambdas=grid).params.iloc[-1].to_numpy()
        x = sm.add_constant(FRAME[["age", *PANEL.names]]).to_numpy()
        h2 = model.fit_subset([]).heritability.iloc[0, 0]
        v, factor = covariance(PANEL.pedigree[np.ix_(train.index, train.index)], h2)
        weights = factor * np.linalg.solve(v, train.y0 - x[train.index] @ params)
        blup = PANEL.pedigree[np.ix_(test.index, train.index)] @ weights
        errors += list(test.y0 - x[test.index] @ params - blup)
    assert_allclose(cv.table["deviance.y0"].iloc[-1], np.mean(np.square(errors)), rtol=1e-3)


def test_cross_validated_and_blended_predictions_have_the_polygenic_part():
    with quiet():
        blend = model_of().cross_validate(3, 0, penalty="auto")
        results = blend.parts["lasso"].results()
    assert_allclose(
        blend.parts["lasso"].predict(FRAME), results.predict(FRAME, estimates="penalized")
    )
    fixed = blend.predict(FRAME, "y0", which="fixed")
    h2 = results.heritability.iloc[0, 0]
    v, factor = covariance(PANEL.pedigree, h2)
    blup = factor * PANEL.pedigree @ np.linalg.solve(v, FRAME.y0 - fixed)
    assert_allclose(blend.predict(FRAME, "y0"), fixed + blup, atol=1e-6)
    with refused("kinship="):
        blend.predict(FRAME, "combined")


@pytest.mark.parametrize("kinship", [MATRIX, "predictors"], ids=["matrix", "predictors"])
def test_results_are_saved_and_remove_data_keeps_nothing_of_the_subjects(kinship):
    with quiet():
        fit = model_of(kinship=kinship).fit(fdr=0.3)
    for again in (load(archive_of(fit)), pickle.loads(pickle.dumps(fit))):
        assert str(again.summary()) == str(fit.summary())
        assert again.predict(FRAME).equals(fit.predict(FRAME))
        assert again.predict(estimates="penalized").equals(fit.predict(estimates="penalized"))
    archive = archive_of(fit, remove_data=True)
    stripped = load(archive)
    assert stripped.heritability.equals(fit.heritability)
    assert stripped.predictor_tests().equals(fit.predictor_tests())
    assert stripped.predict(FRAME, which="fixed").equals(fit.predict(FRAME, which="fixed"))
    with zipfile.ZipFile(io.BytesIO(archive)) as members:
        assert b"s149" not in members.read("fit.json")
        arrays = [np.load(members.open(name)) for name in members.namelist()[1:]]
    assert not any(len(FRAME) in array.shape for array in arrays)
    if isinstance(kinship, str):
        assert stripped.predict(FRAME).equals(fit.predict(FRAME))
    else:
        with refused("remove_data", "which='fixed'"):
            stripped.predict(FRAME)


def test_reports_say_that_the_model_is_mixed(fit):
    assert "0.50 (0.20, 0.90)" in str(fit.summary())
    assert "generalised least squares" in flat(fit.summary(compact=True))
    assert "restricted maximum likelihood" in fit.methods()
    assert "Kang, H. M." in fit.methods()
    effect = fit.effects("m3", experiment="y0").table
    assert_allclose(effect[["estimate", "std_err"]], [[fit.params["y0.m3"], fit.bse["y0.m3"]]])


def test_a_larger_effect_never_gives_weaker_evidence():
    def log_p(effect):
        traits = TRAITS.assign(y0=TRAITS.y0 - effect * PANEL.markers[:, 0])
        with quiet():
            return np.log(PANEL.model(traits, unpenalized="age").associations().pvalue["m0"])

    assert np.all(np.diff([log_p(effect) for effect in (0.2, 0.5, 1, 2, 4, 10, 30)]) < 0)


def test_the_wheat_yields_are_no_longer_inflated(real_data):
    wheat = real_data("wheat.csv.gz")
    formulas = [f"{name} ~ ." for name in wheat.columns[1:5]]
    with pytest.warns(PseudolikWarning, match="inflated.*kinship="):
        plain = pseudolik.glm(formulas, wheat, subject="line").associations()
    mixed = pseudolik.glm(formulas, wheat, subject="line", kinship="predictors").associations()
    assert plain.attrs["inflation"] > 3
    assert 0.8 < mixed.attrs["inflation"] < 1.2


@pytest.mark.slow
@pytest.mark.parametrize("design", [{"genetic": 0.9, "gaps": 0.2}, {"sites": 3}], ids=str)
def test_relatives_traits_that_no_marker_acts_on_select_nothing(design):
    panel = sibships(np.random.default_rng(0), 12, 12, 100)
    outcomes = replicate(
        400, lambda rng: selects_any(rng, panel, "pedigree", noise="pedigree", **design)
    )
    assert_rate_at_most(outcomes["fit()"], 0.05)
    assert_rate_at_most(outcomes["adaptive"], 0.05)


@pytest.mark.slow
def test_intervals_cover_the_heritability_and_a_sum_over_genetically_correlated_traits():
    def misses(rng):
        panel = sibships(rng, 25, 10, 1)
        traits = panel.traits(rng, 3, "pedigree", h2=0.6, genetic=0.9)
        fit = panel.model(traits, "pedigree").fit_subset("m0", cov_type="HC2")
        _, lower, upper = fit.heritability.iloc[0]
        spread = 0.6 * (1 - panel.pedigree.mean())
        return {
            "heritability": not lower <= spread / (spread + 0.4) <= upper,
            "sum": fit.t_test("y0.m0 + y1.m0 + y2.m0").pvalue < 0.05,
        }

    for _, events in replicate(400, misses).items():
        assert_rate_near(events, 0.05)


@pytest.mark.parametrize("kinship", [MATRIX, "predictors"], ids=["matrix", "predictors"])
def test_a_blend_scores_the_rows_as_they_are_and_not_decorrelated(kinship):
    folds, formulas = FRAME.index.to_numpy() % 3, ["y0 ~ . - y1"]
    with quiet():
        blend = model_of(formulas=formulas, kinship=kinship).cross_validate(folds, penalty="auto")
    errors = blend.table["deviance.y0"]
    assert_allclose(errors["start"], blend.parts["lasso"].table["deviance.y0"].iloc[0])
    for name, part in blend.parts.items():
        path = part.table["deviance.y0"]
        assert path.min() - 1e-9 <= errors[name] < 1.1 * path.min()
