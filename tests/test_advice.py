"""Each message's advice is followed, and has to work.

Where a message spells out code, that very code is run. The columns have awkward names on purpose.
"""

import io
import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import pseudolik
from pseudolik import Experiment, InputError, PseudoLikelihoodModel, PseudolikWarning, glm
from tests.helpers import F, L, outcomes, quiet, sites

D = outcomes(150)
N = len(D)
ROW = np.arange(N)
ODD = "my col-1"
SITES = sites([70, 70, 70]).assign(kind=lambda d: np.resize(["a", "b", "c"], len(d)))


def told(call):
    """Return the message of the error or first warning that `call` gives."""
    with warnings.catch_warnings(), pytest.raises((InputError, PseudolikWarning)) as caught:
        warnings.simplefilter("error", PseudolikWarning)
        call()
    return str(caught.value)


def odd(values):
    return D.assign(**{ODD: values})


def full(formula, data=D, family=None, cov_type="HC0", **options):
    """Fit every term."""
    model = glm(formula, data, family, **options)
    return model.fit_subset(model.predictor_names, cov_type=cov_type)


def two(first, second, formulas=("score ~ x1", "wild ~ x1"), **options):
    experiments = [(formulas[0], None, first), (formulas[1], None, second)]
    return PseudoLikelihoodModel(experiments, **options)


# A formula with {} for a term, the term at fault, the odd column, and where the mend is spelt out.
WRITTEN_OUT = {
    "formatted numbers": ("`my col-1`", np.resize(["1,5", "2,5", "3,5"], N), r"write (C\(.*?\))"),
    "whole numbers as text": ("`my col-1`", (ROW % 4).astype(str), r"Write (C\(.*?\))"),
    "numbers as text": ("`my col-1`", (ROW % 3 / 2).astype(str), r"write (C\(.*?\))"),
    "a mark for missing": ("`my col-1`", np.resize(["a", "b", "?"], N), r"write (C\(.*?\))"),
    "dates": ("`my col-1`", pd.to_datetime(ROW % 3, unit="D"), r"write (C\(.*?\))"),
    "dates from a term": (
        "`my col-1`.dt.floor('D')",
        pd.to_datetime(ROW % 3, unit="D"),
        r"write (C\(.*\)) for",
    ),
    "value labels": ("`my col-1`", pd.Categorical([1, 2, 3, 4, "Other"] * 30), r"Write (C\(.*?\))"),
    "a product with itself": ("`my col-1`*`my col-1`", D.x2, r"write (I\(.*\))"),
    "a power": ("`my col-1`**2", D.x2, r"write (I\(.*?\))"),
    "a power by poly": ("`my col-1`**2", D.x2, r"or (poly\(.*?\))"),
    "a ratio": ("x2/`my col-1`", D.w, r"write (I\(.*\))"),
    "collinear powers": ("`my col-1` + I(`my col-1`**2)", 2000 + D.x2, r"write (poly\(.*?\))"),
    "floats as text": ("I(`my col-1`.astype(str) == '1.0')", ROW % 3 * 1.0, r"write (C\(.*?\))"),
    "a function of NumPy": ("log(w)", D.w, r"Write (np\.log)"),
    "a caret": ("I(x^2)", D.x2, r"Write (I\(.*?\))"),
    "a spline of R": ("ns(x)", D.x2, r"Write (cr\(.*\))"),
}


@pytest.mark.parametrize(("term", "values", "pattern"), WRITTEN_OUT.values(), ids=WRITTEN_OUT)
def test_a_term_that_a_message_spells_out_can_be_pasted(term, values, pattern):
    data = odd(values).assign(x=D.x3)
    mended = re.search(pattern, told(lambda: glm(f"score ~ {term}", data)))[1]
    mended += "(w)" if mended == "np.log" else ""
    assert len(full(f"score ~ x1 + {mended}", data).params) > 2


@pytest.mark.parametrize(
    ("name", "values"),
    [(ODD, [f"p{i}" for i in ROW]), (ODD, pd.to_datetime(ROW, unit="D")), ("Unnamed: 0", ROW)],
)
def test_a_column_can_be_left_out_as_the_message_says(name, values):
    data = D[["score", "x1"]].assign(**{name: values})
    removal = re.search(r"with '(- .*?)'", told(lambda: glm("score ~ .", data)))[1]
    assert glm(f"score ~ . {removal}", data).predictor_names == ["x1"]


def test_the_folds_column_can_be_left_out_as_the_message_says():
    data = odd(ROW % 3)[["score", "x1", ODD]]
    right = re.search(r"as in '(.*)'", told(lambda: glm("score ~ .", data).cross_validate(ODD)))[1]
    assert glm(f"score ~ {right}", data).cross_validate(ODD).results().selected == ["x1"]


@pytest.mark.parametrize(
    ("left", "family", "values", "pattern", "same_as"),
    [
        ("`my col-1`", "binomial", 1 + D.visits, r"such as (I\(.*?\))", "I(visits > 0)"),
        (
            "Surv(time, `my col-1`)",
            "cox",
            np.where(D.died, "dead", "alive"),
            r"as in (Surv\(.*\))",
            "Surv(time, died)",
        ),
        ("`my col-1`", "ordinal", D.grade.astype(str), r"as in (C\(.*?\]\))", "grade"),
    ],
)
def test_a_response_that_a_message_spells_out_can_be_pasted(left, family, values, pattern, same_as):
    mended = re.search(pattern, told(lambda: glm(f"{left} ~ x1", odd(values), family)))[1]
    mended = mended.replace("[...]", str(list(D.grade.cat.categories)))
    fit = full(f"{mended} ~ x1", odd(values), family)
    assert_allclose(fit.params, full(f"{same_as} ~ x1", D, family).params)


@pytest.mark.parametrize("twin", ["New York ", "NEW YORK", "New  York", "\ufeffNew York"])
@pytest.mark.parametrize("dtype", [object, "category"])
def test_the_code_for_merging_levels_merges_them(twin, dtype):
    city = pd.Series(np.resize(["New York", "Rome", twin], N), dtype=dtype)
    code = re.search(r"with (\..*), or if", told(lambda: glm("score ~ c", D.assign(c=city))))[1]
    assert len(full("score ~ c", D.assign(c=eval(f"city{code}", {"city": city}))).params) == 2


def test_names_can_be_joined_as_the_message_says():
    frames, formulas = (D, D.rename(columns={"x1": "X1"})), ("score ~ x1", "wild ~ X1")
    joined = re.search(r"predictors=(\{.*\})", told(lambda: two(*frames, formulas)))[1]
    assert two(*frames, formulas, predictors=eval(joined)).predictor_names == ["x1"]


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


def stripped(fit):
    fit.remove_data()
    return fit


def reloaded(fit, **options):
    fit.save(file := io.BytesIO())
    return pseudolik.load(io.BytesIO(file.getvalue()), **options)


def halved(values):
    return values / 2


class OwnLink(L.Log):
    pass


CSV = D[["score", "x1"]].round(3)
MARKED = CSV.astype(object).assign(x1=lambda d: d.x1.mask(ROW == 3, "?")).to_csv(index=False)
LABELLED = D.assign(x=pd.Categorical((D.x1 * 100).round().astype(object).mask(ROW < 9, "Refused")))
GAPPY = D.assign(x1=D.x1.mask(ROW % 2 == 0), x2=D.x2.mask(ROW % 2 == 1))
IDS = D.assign(id=ROW)
MATRIX = D[["x1", "x2"]].to_numpy()
Y = D[["score"]]
BLOCKS = {"a": ("score ~ x1", None, D), "b": ("score ~ x2", None, D)}
NEW_SITE = SITES.head(3).assign(site="new")
STRATA = IDS.assign(zone=ROW // 30)
NESTED = {"subject": "id", "sampling_strata": "zone"}


def wide(matrix=MATRIX, names=("a", "b"), frame=Y, **options):
    return glm("score ~ .", pseudolik.wide(frame, matrix, names, **options), missing="fill")


def by_site(left="y", family=None, data=SITES):
    return full(f"{left} ~ x1", data, family, by="site")


def view(left, family, right="x1", **options):
    fit = full(f"{left} ~ {right}", D, family, **options)
    return fit[next(iter(fit))]


def blocks():
    return PseudoLikelihoodModel(BLOCKS).cross_validate(3, seed=0, penalty="lasso", n_lambda=20)


# The words of the advice, a call that earns it, and the call that follows it.
FOLLOWED = [
    # Tables and columns
    (
        "sep=';'",
        lambda: glm("score ~ x1", read(CSV.to_csv(sep=";", index=False))),
        lambda: full("score ~ x1", read(CSV.to_csv(sep=";", index=False), sep=";")),
    ),
    (
        "use skiprows=",
        lambda: glm("score ~ x1", read("Title,\n" + CSV.to_csv(index=False))),
        lambda: full("score ~ x1", read("Title,\n" + CSV.to_csv(index=False), skiprows=1)),
    ),
    (
        "decimal=','",
        lambda: glm("score ~ x1", read(CSV.to_csv(sep=";", decimal=","), sep=";")),
        lambda: full("score ~ x1", read(CSV.to_csv(sep=";", decimal=","), sep=";", decimal=",")),
    ),
    (
        "na_values=['?']",
        lambda: glm("score ~ x1", read(MARKED)),
        lambda: full("score ~ x1", read(MARKED, na_values=["?"])),
    ),
    (
        "pd.to_numeric(..., errors='coerce')",
        lambda: glm("score ~ x", LABELLED),
        lambda: full("score ~ x", LABELLED.assign(x=pd.to_numeric(LABELLED.x, errors="coerce"))),
    ),
    (
        "pd.to_numeric if it is a quantity",
        lambda: glm("score ~ x1", D.astype({"x1": "category"})),
        lambda: full("score ~ x1", D.assign(x1=pd.to_numeric(D.x1.astype("category")))),
    ),
    (
        "reset_index()",
        lambda: glm("score ~ x1", D.set_index("x1")),
        lambda: full("score ~ x1", D.set_index("x1").reset_index()),
    ),
    (
        "`backticks`",
        lambda: glm("score ~ 7", D),
        lambda: full("score ~ `7`", odd(0).join(D.x1.rename(7))),
    ),
    (
        "pass missing='fill'",
        lambda: glm("score ~ x1 + x2", GAPPY),
        lambda: glm("score ~ x1 + x2", GAPPY, missing="fill").fit_subset("x1"),
    ),
    (
        "pass missing='drop'",
        lambda: glm("score ~ x", D.assign(x=D.x1.shift()), missing="raise"),
        lambda: full("score ~ x", D.assign(x=D.x1.shift()), missing="drop"),
    ),
    (
        "Replace it by NaN",
        lambda: glm("score ~ x", D.assign(x=D.x1.mask(ROW == 0, np.inf))),
        lambda: full("score ~ x", D.assign(x=D.x1.mask(ROW == 0))),
    ),
    (
        "its .to_numpy()",
        lambda: glm("score ~ x1", D, offset=D.o.set_axis(ROW + 1)),
        lambda: full("score ~ x1", offset=D.o.set_axis(ROW + 1).to_numpy()),
    ),
    ("Pass matrix.T", lambda: wide(MATRIX.T), lambda: wide(MATRIX.T.T).fit()),
    ("pass its .to_numpy()", lambda: wide(D[["x1", "x2"]]), lambda: wide(MATRIX).fit()),
    (
        "matrix.astype('float32').filled(np.nan)",
        lambda: wide(np.ma.masked_greater(MATRIX, 2)),
        lambda: wide(np.ma.masked_greater(MATRIX, 2).astype("float32").filled(np.nan)).fit(),
    ),
    (
        "matrix.filled(code) with missing_code=code",
        lambda: wide(np.ma.masked_greater(MATRIX, 2)),
        lambda: wide(np.ma.masked_greater(MATRIX, 2).filled(-9), missing_code=-9).fit(),
    ),
    ("a SciPy sparse matrix", lambda: wide("file"), lambda: wide(sparse.csr_matrix(MATRIX)).fit()),
    # Formulas and families
    (
        "(formula, data, family)",
        lambda: glm("passed ~ x1", "binomial", D),
        lambda: full("passed ~ x1", D, "binomial"),
    ),
    ("(formula, data, family)", lambda: glm(D, "score ~ x1"), lambda: full("score ~ x1")),
    ("a dict of them by name", lambda: glm([1], D), lambda: full({"a": "score ~ x1"})),
    (
        "Give the formulas as a dict",
        lambda: glm(["passed ~ x1"], D, {"a": "binomial"}),
        lambda: full({"a": "passed ~ x1"}, D, {"a": "binomial"}),
    ),
    (
        "(formula, family, dataframe)",
        lambda: PseudoLikelihoodModel([("score ~ x1", D, "gaussian")]),
        lambda: PseudoLikelihoodModel([("score ~ x1", "gaussian", D)]).fit(),
    ),
    ("Write '. - x'", lambda: glm("score ~ -x1", CSV), lambda: glm("score ~ . - x1", CSV).fit()),
    (
        "write x:f",
        lambda: glm("Surv(time, died) ~ x1:strata(f)", D, "cox"),
        lambda: full("Surv(time, died) ~ x1:f + strata(f)", D, "cox"),
    ),
    (
        "as subject=",
        lambda: glm("score ~ x1 + cluster(id)", D),
        lambda: full("score ~ x1", subject="id"),
    ),
    (
        "C(..., Treatment('level'))",
        lambda: glm("score ~ relevel(f)", D),
        lambda: full("score ~ C(f, Treatment('b'))"),
    ),
    (
        "I(1 * a + 1 * b)",
        lambda: glm("score ~ I((x1 > 0) - (x2 > 0))", D),
        lambda: full("score ~ I(1 * (x1 > 0) - 1 * (x2 > 0))"),
    ),
    (
        "y.shift(1)",
        lambda: glm("score ~ x1:np.abs(score)", D),
        lambda: full("score ~ x1 + score.shift(1)"),
    ),
    (
        "z + z:f(start) with subject=",
        lambda: glm("Surv(time, died) ~ x1:np.log(time)", D, "cox"),
        lambda: full("Surv(entry, time, died) ~ x1 + x1:np.sqrt(entry)", D, "cox", subject="id"),
    ),
    (
        "the family 'cox'",
        lambda: glm("Surv(time, died) ~ x1", D),
        lambda: full("Surv(time, died) ~ x1", D, "cox"),
    ),
    (
        "Surv(time, event)",
        lambda: glm("time ~ x1", D, "cox"),
        lambda: full("Surv(time, died) ~ x1", D, "cox"),
    ),
    (
        "Give each its own formula",
        lambda: glm("score + wild ~ x1", D),
        lambda: full(["score ~ x1", "wild ~ x1"]),
    ),
    (
        "Use the binomial family",
        lambda: glm("c ~ x1", D.assign(c=np.where(D.passed, "yes", "no"))),
        lambda: full("c ~ x1", D.assign(c=np.where(D.passed, "yes", "no")), "binomial"),
    ),
    (
        "Recode it to two, with NaN",
        lambda: glm("f ~ x1", D, "binomial"),
        lambda: full("f ~ x1", D.assign(f=D.f.replace("c", "b").mask(ROW < 5)), "binomial"),
    ),
    (
        "Use an offset",
        lambda: glm("Surv(time, died) ~ x1", D, "cox", exposure="w"),
        lambda: full("Surv(time, died) ~ x1", D, "cox", offset=np.log(D.w)),
    ),
    (
        "Use an offset",
        lambda: glm("grade ~ x1", D, "ordinal", exposure="w"),
        lambda: full("grade ~ x1", D, "ordinal", offset=np.log(D.w)),
    ),
    (
        "Use an offset",
        lambda: glm("wild ~ x1", D, "huber", exposure="w"),
        lambda: full("wild ~ x1", D, "huber", offset=np.log(D.w)),
    ),
    (
        "an unpenalised term",
        lambda: glm("kind ~ x1", D, "multinomial", exposure="w"),
        lambda: full("kind ~ x1 + np.log(w)", D, "multinomial", unpenalized="np.log(w)"),
    ),
    (
        "use the Poisson family",
        lambda: glm("claims ~ x1", D, F.NegativeBinomial(alpha=0)),
        lambda: full("claims ~ x1", D, "poisson"),
    ),
    (
        "use sampling_weights",
        lambda: glm("score ~ x1", D, freq_weights="w"),
        lambda: full("score ~ x1", sampling_weights="w"),
    ),
    (
        "use sampling_weights",
        lambda: glm("score ~ x1", STRATA, freq_weights=2, **NESTED),
        lambda: full("score ~ x1", STRATA, sampling_weights=2, **NESTED),
    ),
    (
        "var_weights for rows",
        lambda: glm("score ~ x1", D, weights="w"),
        lambda: full("score ~ x1", var_weights="w"),
    ),
    (
        "use penalty='ridge'",
        lambda: glm("score ~ x1", D).fit_path(l1_ratio=0),
        lambda: glm("score ~ x1", D).fit_path(penalty="ridge"),
    ),
    # Subjects
    (
        "Pass subject='<id column>'",
        lambda: two(IDS.set_index("f"), IDS.set_index("f")[1:]),
        lambda: two(IDS.set_index("f"), IDS.set_index("f")[1:], subject="id").fit(),
    ),
    (
        "subject=False",
        lambda: two(IDS, IDS.astype({"id": str}), subject="id"),
        lambda: two(IDS, IDS.astype({"id": str}), subject=False).fit(),
    ),
    (
        "subject=False",
        lambda: two(STRATA, STRATA.assign(zone="0" + STRATA.zone.astype(str)), **NESTED),
        lambda: two(
            STRATA,
            STRATA.assign(zone="0" + STRATA.zone.astype(str)),
            subject=False,
            sampling_strata="zone",
        ).fit(),
    ),
    (
        "pass subject=False",
        lambda: two(STRATA, STRATA.assign(zone=STRATA.zone + 10), **NESTED),
        lambda: two(
            STRATA, STRATA.assign(zone=STRATA.zone + 10), subject=False, sampling_strata="zone"
        ).fit(),
    ),
    (
        "pass subject=False",
        lambda: PseudoLikelihoodModel(
            [Experiment("score ~ x1", None, D, freq_weights=k) for k in (1, 2)]
        ),
        lambda: PseudoLikelihoodModel(
            [Experiment("score ~ x1", None, D, freq_weights=k) for k in (1, 2)], subject=False
        ).fit(),
    ),
    (
        "Use cov_type='HC2'",
        lambda: full("score ~ x1", subject="centre"),
        lambda: full("score ~ x1", cov_type="HC2", subject="centre"),
    ),
    # Results
    (
        "Use fit()",
        lambda: full("score ~ x1").plot_path(),
        lambda: glm("score ~ x1", D).fit().plot_path(),
    ),
    (
        "Use fit()",
        lambda: full("score ~ x1").predict(estimates="penalized"),
        lambda: glm("score ~ x1", D).fit().predict(estimates="penalized"),
    ),
    (
        "with fit_subset",
        lambda: glm("score ~ x1 + x5", D).fit().t_test("score.x5"),
        lambda: full("score ~ x1 + x5").t_test("score.x5"),
    ),
    (
        "Use wald_test",
        lambda: full("wild ~ x1", D, "huber").compare_lr_test(
            glm("wild ~ x1", D, "huber").fit_subset([])
        ),
        lambda: full("wild ~ x1", D, "huber").wald_test("wild.x1"),
    ),
    (
        "Fit with refine=True",
        lambda: glm("score ~ x1", D).fit(refine=False).summary(selective=True),
        lambda: glm("score ~ x1", D).fit(refine=True).summary(selective=True),
    ),
    (
        "Pass data=",
        lambda: stripped(full("score ~ x1")).predict(),
        lambda: stripped(full("score ~ x1")).predict(data=D),
    ),
    (
        "pass data= with them",
        lambda: full("score ~ x1", offset="o").predict(offset=1),
        lambda: full("score ~ x1", offset="o").predict(D, offset=1),
    ),
    (
        "pass offset=",
        lambda: full("score ~ x1", offset=ROW / N).predict(D),
        lambda: full("score ~ x1", offset=ROW / N).predict(D, offset=ROW / N),
    ),
    (
        "pass weights=",
        lambda: full("score ~ x1", var_weights=1 + ROW / N).score(D),
        lambda: full("score ~ x1", var_weights=1 + ROW / N).score(D, weights=1 + ROW / N),
    ),
    (
        "use predict",
        lambda: by_site().get_prediction(SITES, estimates="pooled"),
        lambda: by_site().predict(SITES, estimates="pooled"),
    ),
    (
        "predict(estimates='pooled')",
        lambda: by_site().predict(NEW_SITE, "own"),
        lambda: by_site().predict(NEW_SITE, "own", estimates="pooled"),
    ),
    (
        "Leave those rows out",
        lambda: by_site("kind", "multinomial").predict(NEW_SITE, "own"),
        lambda: by_site("kind", "multinomial").predict(SITES, "own"),
    ),
    (
        "Use estimates='refit'",
        lambda: by_site("kind", "multinomial").predict(estimates="pooled"),
        lambda: by_site("kind", "multinomial").predict(estimates="refit"),
    ),
    (
        "name them in experiments=",
        lambda: full(["score ~ x1", "I(1e4 * wild) ~ x1"]).pooled(),
        lambda: quietly(
            lambda: full(["score ~ x1", "I(1e4 * wild) ~ x1"]).pooled(
                experiments=["score", "I(1e4 * wild)"]
            )
        ),
    ),
    (
        "Name it with experiment=",
        lambda: full(["Surv(time, died) ~ x1"] * 2, D, "cox").plot_survival(ax=axes()),
        lambda: full(["Surv(time, died) ~ x1"] * 2, D, "cox").plot_survival(
            ax=axes(), experiment="time_1"
        ),
    ),
    (
        "Use pickle",
        lambda: reloaded(full("claims ~ x1", D, F.Poisson(OwnLink(), check_link=False))),
        lambda: pickle.loads(
            pickle.dumps(full("claims ~ x1", D, F.Poisson(OwnLink(), check_link=False)))
        ).predict(D),
    ),
    (
        "trust=True",
        lambda: reloaded(full("score ~ halved(x1)", eval_env=globals())),
        lambda: reloaded(full("score ~ halved(x1)", eval_env=globals()), trust=True).predict(D),
    ),
    (
        "pass it in eval_env",
        lambda: reloaded(full("score ~ halved(x1)"), trust=True, eval_env={}),
        lambda: reloaded(
            full("score ~ halved(x1)"), trust=True, eval_env={"halved": halved}
        ).predict(D),
    ),
    # One experiment as statsmodels' results
    (
        "pass which='prob'",
        lambda: view("grade", "ordinal").get_prediction(D),
        lambda: view("grade", "ordinal").get_prediction(D, which="prob").summary_frame(),
    ),
    (
        "results.get_prediction(data, name)",
        lambda: view("kind", "multinomial").get_prediction(D),
        lambda: full("kind ~ x1", D, "multinomial").get_prediction(D, "kind").summary_frame(),
    ),
    (
        "results.get_prediction(data, name)",
        lambda: view("score", None, cov_type="HC2").get_prediction(D),
        lambda: full("score ~ x1", cov_type="HC2").get_prediction(D, "score").summary_frame(),
    ),
    (
        "Use get_margeff()",
        lambda: view("kind", "multinomial").margeff(),
        lambda: view("kind", "multinomial").get_margeff().summary_frame(),
    ),
    (
        "predict() gives",
        lambda: view("kind", "multinomial").get_distribution(),
        lambda: view("kind", "multinomial").predict(),
    ),
    (
        "Use get_hat_matrix_diag()",
        lambda: view("score", None, subject="id").get_influence(),
        lambda: view("score", None, subject="id").get_hat_matrix_diag(),
    ),
    (
        "use predictor_tests()",
        lambda: view("score", None, subject="id").score_test(D[["x2"]]),
        lambda: full("score ~ x1 + x2", subject="id").predictor_tests(),
    ),
    (
        "Use plot_fit()",
        lambda: view(
            "claims", pseudolik.families.NegativeBinomial(), subject="id"
        ).get_diagnostic(),
        lambda: full(
            "claims ~ x1", D, pseudolik.families.NegativeBinomial(), subject="id"
        ).plot_fit(),
    ),
    (
        "results.predict(data, name, times=)",
        lambda: view("Surv(time, died)", "cox", "x1 + strata(f)").predict(D, pred_type="surv"),
        lambda: full("Surv(time, died) ~ x1 + strata(f)", D, "cox").predict(D, "time", times=[0.1]),
    ),
    (
        "The whole results have",
        lambda: view("grade", "ordinal", sampling_weights="w"),
        lambda: full("grade ~ x1", D, "ordinal", sampling_weights="w").get_prediction(D),
    ),
    # Resampling
    (
        "cross_validate().predict(data, experiment='combined')",
        lambda: PseudoLikelihoodModel(BLOCKS).fit().predict(D, "combined"),
        lambda: blocks().predict(D, experiment="combined"),
    ),
    (
        "needs experiment='combined'",
        lambda: blocks().predict({"a": D}),
        lambda: blocks().predict({"a": D}, experiment="combined"),
    ),
    (
        "a dict of tables by experiment",
        lambda: blocks().predict(Y, "combined"),
        lambda: blocks().predict({"b": D}, "combined"),
    ),
    (
        "use validate_sites()",
        lambda: glm("y ~ x1", SITES, by="site").cross_validate("site"),
        lambda: glm("y ~ x1", SITES, by="site").validate_sites(),
    ),
    (
        "by='<site column>'",
        lambda: glm("y ~ x1", SITES).validate_sites(),
        lambda: glm("y ~ x1", SITES, by="site").validate_sites(),
    ),
    (
        "as binomial",
        lambda: glm("kind ~ x1", SITES, "multinomial", by="site").validate_sites(),
        lambda: quietly(glm("I(kind == 'a') ~ x1", SITES, "binomial", by="site").validate_sites),
    ),
    (
        "pass subject=False",
        lambda: two(D, D.copy(), ["score ~ x1"] * 2).validate_sites(),
        lambda: two(
            D, D.sample(frac=1, replace=True, random_state=0), ["score ~ x1"] * 2, subject=False
        ).validate_sites(),
    ),
    (
        "as a label a row",
        lambda: pickle.loads(pickle.dumps(glm("score ~ x1", D))).cross_validate("f"),
        lambda: pickle.loads(pickle.dumps(glm("score ~ x1", D))).cross_validate(D.f),
    ),
    (
        "a Series that covers",
        lambda: two(D, D[9:]).cross_validate(ROW % 3),
        lambda: two(D, D[9:]).cross_validate(pd.Series(ROW % 3)),
    ),
]


def axes():
    return pytest.importorskip("matplotlib.pyplot").subplots()[1]


def quietly(call):
    with quiet():
        return call()


@pytest.mark.parametrize(("advice", "fault", "remedy"), FOLLOWED, ids=[c[0] for c in FOLLOWED])
def test_the_advice_works_when_it_is_followed(advice, fault, remedy):
    assert advice in told(fault)
    result = remedy()  # any error or warning of ours fails the test
    numbers = getattr(result, "params", result)
    if isinstance(numbers, pd.Series | np.ndarray):
        assert numbers.size and np.isfinite(numbers).all()
    assert result is not None
