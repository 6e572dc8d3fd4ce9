"""Tables as SPSS, Stata and mice export them: blanks, codes for missing, stacked imputations."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pseudolik
from pseudolik import InputError, PseudolikWarning, glm
from pseudolik.design.missing_codes import codes_among
from tests.helpers import assert_same_fit, outcomes, reference, refused
from tests.repository import SHARED

FRAME = outcomes(400)
GAP = FRAME.index % 10 == 0


def fitted(formula, frame, family=None, **options):
    model = glm(formula, frame, family, **options)
    return model.fit_subset(model.predictor_names)


def with_blanks(column, blank):
    """Return the column as a categorical whose first level is blank, and the same with gaps."""
    values = FRAME[column].astype("category")
    levels = [blank, *values.cat.categories]
    blanked = values.cat.set_categories(levels).mask(GAP, blank)
    return FRAME.assign(**{column: blanked}), FRAME.assign(**{column: values.mask(GAP)})


@pytest.mark.parametrize("blank", ["", "  ", b""])
@pytest.mark.parametrize(
    ("column", "formula", "family"),
    [
        ("f", "score ~ f", None),
        ("f", "score ~ x1 * C(f, Sum)", None),
        ("kind", "kind ~ x1", "multinomial"),
        ("grade", "grade ~ x1", "ordinal"),
        ("passed", "passed ~ x1", "binomial"),
        ("centre", "Surv(time, died) ~ x1 + strata(centre)", "cox"),
    ],
)
def test_a_blank_level_is_missing(blank, column, formula, family):
    blanked, gappy = with_blanks(column, blank)
    fit, wanted = fitted(formula, blanked, family), fitted(formula, gappy, family)
    assert fit.nobs == 360 and fit.params.index.equals(wanted.params.index)
    assert_same_fit(fit, wanted)
    assert_allclose(fit.predict(blanked), wanted.predict(gappy))
    assert blanked[column].cat.categories[0] == blank


def test_a_blank_level_is_no_site_and_no_stratum():
    blanked, gappy = with_blanks("centre", "")
    with pytest.warns(PseudolikWarning, match="by column 'centre' is missing in 40 rows"):
        assert glm("score ~ x1", blanked, by="centre").experiment_names == ["n", "s", "w"]
    with refused("'centre' is missing in 40 rows"):
        glm("score ~ x1", blanked, sampling_strata="centre")
    assert_allclose(
        fitted("score ~ centre", blanked).params, reference("score ~ centre", None, gappy).params
    )


def test_labelled_numbers_are_named():
    def labelled(values):
        return FRAME.assign(x=pd.Categorical(values.astype(object).mask(GAP, "Refused")))

    with refused("'score'", "'x'", "'Refused'", "pd.to_numeric"):
        glm("score ~ x", labelled((100 * FRAME.x1).round()))
    with pytest.warns(PseudolikWarning, match="'x' is a categorical of numbers .* 'Refused'"):
        glm("score ~ x", labelled(FRAME.id % 12))
    ends_labelled = pd.Categorical.from_codes(FRAME.id % 5, ["never", 2, 3, 4, "always"])
    assert len(fitted("score ~ x", FRAME.assign(x=ends_labelled)).params) == 5


def draw(kind, n=600):
    rng = np.random.default_rng(0)
    return {
        "hours": lambda: rng.integers(0, 13, n),
        "yes or no": lambda: rng.integers(1, 3, n),
        "five answers": lambda: rng.integers(1, 6, n),
        "age": lambda: rng.integers(18, 86, n),
        "income": lambda: 5000 * rng.integers(0, 40, n),
        "body mass": lambda: rng.normal(26, 4, n).round(1),
        "z score": lambda: rng.normal(size=n),
    }[kind]().astype(float)


@pytest.mark.parametrize(
    ("kind", "codes", "count"),
    [
        ("hours", (-999,), 1),
        ("hours", (9999,), 1),
        ("hours", (98, 99), 24),
        ("hours", (77, 99), 4),
        ("hours", (-9, -8), 12),
        ("hours", (-99, 999), 6),
        ("yes or no", (7, 9), 12),
        ("five answers", (9,), 6),
        ("five answers", (8, 9), 12),
        ("age", (99,), 6),
        ("age", (-9,), 3),
        ("income", (-999,), 1),
        ("income", (999999,), 3),
        ("body mass", (999.9,), 1),
        ("z score", (-99,), 2),
    ],
)
def test_codes_are_found(kind, codes, count):
    values = draw(kind)
    assert codes_among(values, 1) == ()
    values[:count] = np.resize(codes, count)
    values[-1] = np.nan
    assert codes_among(values, 1) == codes


@pytest.mark.parametrize(
    "levels",
    [(0, 3, 6, 9), (0, 1, 3, 9), (-1, 0, 1), (-1, 1), (-6, 0, 6, 12), (0, 1, 2, 8), (33, 66, 99)],
)
def test_planned_values_are_no_codes(levels):
    assert codes_among(np.resize(levels, 600).astype(float), 1) == ()


def test_skewed_counts_are_seldom_taken_for_codes():
    rng = np.random.default_rng(0)
    columns = rng.poisson(rng.lognormal(rng.normal(-1, 2, (5000, 1)), 2, (5000, 50)))
    assert sum(bool(codes_among(column.astype(float), 1)) for column in columns) <= 10


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("score ~ x1 + hours", None, {}),
        ("score ~ x1 + hours", None, {"missing": "fill"}),
        ("score ~ x1:hours", None, {}),
        ("score ~ np.sqrt(hours)", None, {}),
        ("score ~ I(hours > 6)", None, {}),
        ("hours ~ x1", None, {}),
        ("hours ~ x1", "ordinal", {}),
        ("Surv(hours, died) ~ x1", "cox", {}),
        ("visits ~ x1", "poisson", {"exposure": "hours"}),
        ("score ~ x1 + hours", None, {"by": "centre"}),
    ],
)
@pytest.mark.parametrize("dtype", ["float64", "int16", "Int64"])
def test_a_code_is_named_wherever_its_column_is_used(formula, family, options, dtype):
    hours = pd.Series(1 + draw("hours", 400)).mask(GAP, 999).astype(dtype)
    with pytest.warns(PseudolikWarning, match="'hours' include 999") as caught:
        glm(formula, FRAME.assign(hours=hours), family, **options)
    assert len(caught) == 1
    glm(formula, FRAME.assign(hours=hours.mask(hours == 999)), family, **options)


@pytest.mark.parametrize("term", ["C(hours)", "np.where(hours == 999, 0, hours)"])
def test_a_term_that_deals_with_the_code_is_quiet(term):
    hours = pd.Series(draw("hours", 400)).mask(GAP, 999)
    assert glm(f"score ~ {term}", FRAME.assign(hours=hours)).nobs == 400


def test_no_real_column_has_a_code(real_data):
    real_data("nhanes.csv")
    for path in sorted(SHARED.glob("*.csv*")):
        columns = real_data(path.name).select_dtypes("number").items()
        assert not [name for name, column in columns if codes_among(column.to_numpy(float), 1)]


def imputed_parts():
    rng = np.random.default_rng(0)
    data = FRAME[["score", "x1"]]
    return [data.assign(x1=data.x1.mask(GAP, rng.normal(size=400))) for _ in range(3)]


@pytest.mark.parametrize(
    ("marker", "ids", "original"),
    [
        (".imp", ".id", None),
        (".imp", ".id", 0),
        ("_mi_m", "_mi_id", 0),
        ("Imputation_", None, "Original data"),
        ("_Imputation_", None, None),
    ],
)
def test_stacked_imputations_are_refused_with_the_call_that_pools_them(marker, ids, original):
    parts = dict(enumerate(imputed_parts(), 1))
    if original is not None:
        parts = {original: parts[1].assign(x1=FRAME.x1.mask(GAP))} | parts
    numbered = {ids: FRAME.index} if ids else {}
    marked = [part.assign(**{marker: m}, **numbered) for m, part in parts.items()]
    table = pd.concat(marked, ignore_index=True)
    table = table.astype({marker: "category"}) if isinstance(original, str) else table
    for data, by in ((table, None), (table, marker), (table.set_index(marker), None)):
        with pytest.raises(InputError, match="fit_imputed") as caught:
            glm("score ~ x1", data, by=by)
    call = re.search(r"by (pseudolik.*\]\))", str(caught.value))[1]
    pooled = eval(call, {"pseudolik": pseudolik, "table": table, "formula": "score ~ ."})
    wanted = pseudolik.fit_imputed([glm("score ~ x1", part) for part in imputed_parts()])
    assert_allclose([pooled.params, pooled.bse], [wanted.params, wanted.bse])
    assert glm("score ~ x1", table.dropna().rename(columns={marker: "wave"})).nobs >= 1200


def test_imputations_are_no_experiments_and_statas_short_form_is_named():
    parts = [part.assign(_mi_m=m) for m, part in enumerate(imputed_parts())]
    with refused("'score_1' and 'score_2'", "'_mi_m'", "fit_imputed"):
        pseudolik.PseudoLikelihoodModel([("score ~ x1", None, part) for part in parts])
    with refused("mi convert flong"):
        glm("score ~ x1", pd.concat([parts[0], parts[1][GAP], parts[2][GAP]]))
