"""Imputed data sets as the parts of one long table, and in any order."""

import io
import pickle
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pseudolik
from pseudolik import PseudolikWarning, fit_imputed, glm
from pseudolik.base.notes import Note, gravest_of_each
from pseudolik.inference.testing.references import MeanSubjectReference, subject_reference
from tests.helpers import F, outcomes, own_model, quiet, refused, sites
from tests.imputed_data import completed

BOTH = ["score ~ x1 + x2", "visits ~ x1 + x2"]


@pytest.fixture(scope="module")
def frames():
    frame = outcomes(120).assign(person=[f"p{n}" for n in range(120)], stratum=lambda d: d.id // 10)
    return completed(frame, m=3)


def stacked(frames, first=1, marker=".imp"):
    numbered = [frame.assign(**{marker: m}) for m, frame in enumerate(frames, first)]
    return pd.concat(numbered, ignore_index=True)


def parts(table, marker=".imp"):
    return [part for _, part in table.groupby(marker)]


def shuffled(table):
    return table.sample(frac=1, random_state=0).reset_index(drop=True)


def assert_same(first, second):
    figures = ["coef", "std_err", "df"]
    assert_allclose(first.summary_frame()[figures], second.summary_frame()[figures], rtol=1e-6)
    assert_allclose(first.predictor_tests().pvalue, second.predictor_tests().pvalue, rtol=1e-4)


SURVEY = {"subject": "id", "sampling_strata": "stratum", "sampling_weights": "w"}
MODELS = {
    "rows": lambda d: glm(BOTH, d),
    "independent": lambda d: glm(BOTH, d, subject=False),
    "frequencies": lambda d: glm(BOTH, d.assign(n=1 + d.died), freq_weights="n"),
    "sites": lambda d: glm(BOTH[0], d, by="centre"),
    "ids": lambda d: glm(BOTH, d, subject="person"),
    "ids, sites": lambda d: glm(BOTH[0], d, by="centre", subject="person"),
    "ids, two tables": lambda d: pseudolik.PseudoLikelihoodModel(
        [(BOTH[0], "gaussian", d), (BOTH[1], "gaussian", d[d.id > 5][::-1])], subject="person"
    ),
    "ids, learnt terms": lambda d: glm(
        "score ~ x1 + poly(x3, 2) + center(x4)", d, subject="person", unpenalized="poly(x3, 2)"
    ),
    "ids, several rows": lambda d: glm(BOTH, d, subject="id"),
    "ids, survey": lambda d: glm(BOTH, d, **SURVEY),
    "ids, matched sets": lambda d: own_model(d, "time", "x1 + x2 + strata(id)", subject="person"),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_the_parts_of_a_long_table_give_what_the_separate_frames_do(frames, name):
    table = shuffled(stacked(frames)) if name.startswith("ids") else stacked(frames)
    with quiet():
        found, expected = (fit_imputed(map(MODELS[name], each)) for each in (parts(table), frames))
    assert expected.selected
    assert_same(found, expected)
    if "matched" in name:
        assert_allclose(*(r.predict(frames[0], times=[0.1]) for r in (found, expected)), 1e-6)


def test_any_index_will_do_and_pickled_models_too(frames):
    table = stacked(frames)
    expected = fit_imputed(glm(BOTH, frame, subject="person") for frame in frames)
    by_person = table.sort_values(["person", ".imp"], ignore_index=True)
    for each in (by_person, table.set_index([".imp", "person"]), table.set_axis([0] * len(table))):
        assert_same(fit_imputed(glm(BOTH, part) for part in parts(each)), expected)
    models = [glm(BOTH, part, subject="person") for part in parts(table)]
    assert_same(fit_imputed(pickle.loads(pickle.dumps(models))), expected)


def test_rows_that_cannot_be_paired_are_refused_with_advice_that_works(frames):
    expected = fit_imputed(glm(BOTH, frame) for frame in frames)
    mixed = parts(shuffled(stacked(frames)))
    with refused("rows of", "'score'", "subject='<id column>'", "index"):
        fit_imputed(glm(BOTH, part) for part in mixed)
    assert_same(fit_imputed(glm(BOTH, part, subject="person") for part in mixed), expected)
    assert_same(fit_imputed(glm(BOTH, part.set_index("person")) for part in mixed), expected)


def test_two_long_tables_whose_indexes_drift_apart_are_refused_until_ids_pair_them(frames):
    def pooled(larger, smaller, **options):
        return fit_imputed(
            pseudolik.PseudoLikelihoodModel(
                [(BOTH[0], "gaussian", a), (BOTH[1], "gaussian", b)], **options
            )
            for a, b in zip(larger, smaller, strict=True)
        )

    smaller = [frame[:100] for frame in frames]
    split = parts(stacked(frames)), parts(stacked(smaller))
    with refused("subject='<id column>'"):
        pooled(*split)
    assert_same(pooled(*split, subject="person"), pooled(frames, smaller))
    indexed = [[part.set_index("person") for part in each] for each in split]
    assert_same(pooled(*indexed), pooled(frames, smaller))


@pytest.mark.parametrize("subject", [None, "person"])
def test_other_people_are_refused(frames, subject):
    first, second = frames[:2]
    for pair in [(first[:60], second[60:]), (first.drop(index=3), second.drop(index=5))]:
        with refused("rows of experiment 'passed'", "imputations of one data set"):
            fit_imputed(glm("passed ~ x1 + f", d, "binomial", subject=subject) for d in pair)


def test_other_clusters_strata_families_and_constants_are_refused(frames):
    first, second = frames[:2]
    moved = second.assign(id=np.roll(second.id, 1) // 2)
    with refused("subjects", "Do not impute ids"):
        fit_imputed([glm(BOTH, first, subject="id"), glm(BOTH, second)])
    with refused("Models 1 and 2"):
        fit_imputed(glm(BOTH, frame, subject="id") for frame in (first, moved))
    with refused("sampling strata"):
        fit_imputed([glm(BOTH, first, sampling_strata="stratum"), glm(BOTH, second)])
    with refused("Do not impute 'centre'"):
        recoded = second.assign(centre=second.centre.mask(second.index < 9, "n"))
        fit_imputed(glm(BOTH[0], frame, by="centre") for frame in (first, recoded))
    with refused("family"):
        fit_imputed(glm("claims ~ x1", first, F.NegativeBinomial(alpha=a)) for a in (0.5, 1))
    with refused("I(x1 - middle)"):
        fit_imputed(
            glm("score ~ I(x1 - middle)", d, eval_env={"middle": d.x1.mean()}) for d in frames
        )


@pytest.mark.parametrize("marker", [".imp", "_mi_m", "Imputation_"])
@pytest.mark.parametrize("gap", [np.nan, 0.0], ids=["blank", "coded"])
def test_the_data_before_imputation_are_never_pooled(frames, marker, gap):
    original = frames[0].assign(x1=frames[0].x1.where(frames[0].x1 == frames[1].x1, gap))
    table = stacked([original, *frames], 0, marker)
    with quiet():
        models = [glm(BOTH, part) for part in parts(table, marker)]
        unmarked = glm(BOTH, original)
    with refused("Model 4", repr(marker), "before imputation"):
        fit_imputed(models[::-1])
    assert_same(fit_imputed(models[1:]), fit_imputed(glm(BOTH, frame) for frame in frames))
    if np.isnan(gap):
        with refused("imputation 0"):
            fit_imputed([unmarked, *models[1:]])


def is_called_identical(models):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit_imputed(models)
    assert all(issubclass(each.category, PseudolikWarning) for each in caught)
    return any("are the same" in str(each.message) for each in caught)


@pytest.mark.parametrize("option", ["var_weights", "sampling_weights", "offset", "exposure"])
def test_data_sets_that_differ_in_weights_or_offsets_alone_are_not_identical(frames, option):
    pair = frames[0], frames[0].assign(w=np.roll(frames[0].w, 1))
    assert not is_called_identical(glm(BOTH[1], d, "poisson", **{option: "w"}) for d in pair)


def test_trials_and_strata_count_too_but_not_the_order_of_rows(frames):
    first = frames[0].assign(hits=frames[0].passed, misses=1 + frames[0].died)
    doubled = first.assign(hits=2 * first.hits, misses=2 * first.misses)
    assert not is_called_identical(
        glm("hits + misses ~ x1", d, "binomial") for d in (first, doubled)
    )

    def cox(frame):
        right = "x1 + strata(centre)"
        return own_model(frame, "time", right, subject="person", sampling_weights="w")

    moved = first.assign(centre=np.roll(first.centre, 1))
    assert not is_called_identical(map(cox, [first, moved]))
    assert is_called_identical(map(cox, [first, shuffled(first), first[::-1]]))


def test_a_stratum_that_only_some_data_sets_have_gets_their_hazard(frames):
    rare = frames[1].assign(centre=frames[1].centre.mask(frames[1].index < 40, "e"))
    models = [own_model(d, "time", "x1 + strata(centre)") for d in (frames[0], rare, frames[2])]
    new = rare[:5]
    expected = models[1].fit_subset("x1").predict(new, times=[0.1, 0.3])
    for order in (models, models[1:] + models[:1]):
        assert_allclose(fit_imputed(order).predict(new, times=[0.1, 0.3]), expected, atol=0.05)


def saved_members(results):
    file = io.BytesIO()
    results.save(file)
    with zipfile.ZipFile(file) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def small_sites(frames):
    """Sites that lack a level, and whose x3 is one imputed value each."""
    frame = sites([70, 60, 25], seed=1)
    frame.loc[frame.site == "s2", "f"] = frame.f.replace("b", "a")
    for m, filled in enumerate(completed(frame, m=3, responses=["y"])):
        filled["x3"] = filled.x3.mask(filled.site == "s2", 0.1 * m)
        filled["x4"] = filled.x4.mask(filled.site == "s2", (1 + m) * filled.x1)
        yield glm("y ~ x1 + x2 + x3 + x4 + f", filled, by="site", unpenalized=["x3", "x4", "f"])


ORDERED = {
    "families": (lambda frames: [own_model(d, right="x1 + x2 + x3") for d in frames], {}),
    "HC2": (lambda frames: [glm(BOTH, d, subject="id") for d in frames], {"cov_type": "HC2"}),
    "survey": (
        lambda frames: [glm(BOTH, d, ["gaussian", "poisson"], **SURVEY) for d in frames],
        {},
    ),
    "matched sets": (
        lambda frames: list(map(MODELS["ids, matched sets"], parts(shuffled(stacked(frames))))),
        {},
    ),
    "sites": (small_sites, {}),
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (name == "families")) for name in ORDERED],
)
def test_nothing_depends_on_the_order_of_the_data_sets(frames, name):
    """Every output is derived from what is saved, so equal files leave none to differ."""
    build, options = ORDERED[name]
    with quiet():
        models = list(build(frames))
    outputs = []
    for order in (models, models[::-1]):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            results = fit_imputed(order, **options)
        said = [str(each.message) for each in caught]
        outputs.append((said, str(results.summary()), saved_members(results)))
    assert outputs[0] == outputs[1]


def test_tied_candidates_are_crowded_out_in_the_formulas_order():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(10, 6)), columns=list("abcdef"))
    frame["y"] = rng.normal(size=10)
    close = {name: frame.y + 0.05 * rng.normal(size=10) for name in "abcdef"}
    with quiet():
        models = [glm("y ~ .", frame.assign(**{name: close[name]})) for name in close]
        notes = [fit_imputed(order).notes for order in (models, models[::-1])]
    assert notes[0] == notes[1] and any("were not tested" in note for note in notes[0])


def test_the_law_of_predictor_tests_is_that_of_all_data_sets(frames):
    models = [glm(BOTH[0], frame[:40]) for frame in frames]
    with quiet():
        results = fit_imputed(models, cov_type="HC2")
        fits = [model.fit_subset(results.selected, cov_type="HC2") for model in models]
    complete = np.mean([fit.summary_frame().df["score.x1"] for fit in fits])
    between = 4 / 3 * np.var([fit.params["score.x1"] for fit in fits], ddof=1)
    share = between / results.bse["score.x1"] ** 2
    df = 1 / (share**2 / 2 + (complete + 3) / ((complete + 1) * complete * (1 - share)))
    expected = 2 * stats.t.sf(abs(results.tvalues["score.x1"]), df)
    assert_allclose(results.predictor_tests().pvalue["x1"], expected, rtol=1e-6)


def test_the_mean_law_of_one_data_set_in_two_units_is_its_own(frames):
    fits = [
        glm(BOTH, frames[0].assign(x1=unit * frames[0].x1), subject="id").fit_subset("x1")
        for unit in (1, 50)
    ]
    laws = [subject_reference(fit._record) for fit in fits]
    to_common = [fit._record.to_data_scale() for fit in fits]
    to_common[1] = np.diag([1, 50, 1, 50]) @ to_common[1]
    mean = MeanSubjectReference(laws, to_common)
    slopes, effect = np.eye(4)[[1, 3]], np.array([0.4, -0.2])
    found, expected = mean.test(slopes, effect), laws[0].test(slopes @ to_common[0], effect)
    assert expected.wishart_df < 40
    assert_allclose([found.statistic, found.wishart_df], [expected.statistic, expected.wishart_df])


def test_a_note_quotes_the_data_set_with_the_largest_figure():
    fits = [[Note.of("high_leverage", leverage=value, advice="")] for value in (0.4, 0.7, 0.5)]
    assert gravest_of_each(fits) == gravest_of_each(fits[::-1]) == fits[1]


def test_a_surveys_df_start_from_its_units_less_its_strata_however_many_slopes(frames):
    right = ["x1", "x2", "x3", "x4", "x5"]
    few = [frame.assign(id=frame.index // 15, stratum=frame.index // 30) for frame in frames]
    with quiet():
        models = [glm("score ~ " + "+".join(right), d, unpenalized=right, **SURVEY) for d in few]
        results = fit_imputed(models)
        params = pd.DataFrame([model.fit().params for model in models])
    share, complete = 4 / 3 * params.var() / results.bse**2, 8 - 4
    df = 1 / (share**2 / 2 + (complete + 3) / ((complete + 1) * complete * (1 - share)))
    assert_allclose(results.summary_frame().df, df, rtol=1e-6)


def test_without_rows_hc2_intervals_move_as_little_as_the_manual_says():
    results = glm("score ~ x1 + x2 + x3", outcomes()).fit_subset(["x1", "x2", "x3"], cov_type="HC2")
    new = outcomes(50, seed=1)
    before = results.get_prediction(new, "score").summary_frame().to_numpy()
    results.remove_data()
    after = results.get_prediction(new, "score").summary_frame().to_numpy()
    assert_allclose(after[:, :2], before[:, :2], rtol=0)
    assert_allclose(np.diff(after[:, 2:]), np.diff(before[:, 2:]), rtol=0.01)
