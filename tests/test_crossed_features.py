"""Seeded analyses that cross the features. How the data are laid out must change no output."""

import io
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pseudolik
from tests.helpers import OWN, outcomes, quiet

RESPONSES = OWN | {
    "score": ("score", "gaussian"),
    "passed": ("passed", "binomial"),
    "visits": ("visits", "poisson"),
}
TERMS = [
    "x1 + x2 + x3 + f",
    "x1 * f + x2 + x4",
    "x1 + poly(x2, 2) + x3 + f",
    "x1 + x2 + x2:x3 + x3",
]
NUMBERS = ["x1", "x2", "x3", "x4"]


@dataclass(frozen=True)
class Analysis:
    frame: Any
    responses: list[str]
    terms: str
    options: dict[str, Any]
    fit_options: dict[str, Any]

    def fit(self):
        formulas = [f"{RESPONSES[name][0]} ~ {self.terms}" for name in self.responses]
        families = [RESPONSES[name][1] for name in self.responses]
        model = pseudolik.glm(formulas, self.frame, families, **self.options)
        return model.fit(n_lambda=25, **self.fit_options)


def draw(seed):
    rng = np.random.default_rng(seed)
    frame = outcomes(210, seed)
    frame["site"] = np.array(["east", "west"])[frame.id % 2]
    frame["count"] = rng.integers(1, 3, len(frame))
    frame["stratum"] = frame.id // 10
    options = {}
    for choices in (
        [{}, {"by": "site"}],
        [{}, {"subject": "id"}],
        [{}, {"var_weights": "w"}, {"freq_weights": "count"}, {"sampling_weights": "w"}],
        [{}, {"missing": "drop"}, {"missing": "fill"}],
    ):
        options |= choices[rng.integers(len(choices))]
    if "sampling_weights" in options and rng.random() < 0.5:
        options["sampling_strata"] = "stratum"
    if "missing" in options:
        for column in ("x2", "x3", "f", "score", "grade"):
            frame[column] = frame[column].where(rng.random(len(frame)) > 0.03)
    # Each family leads in turn, so that a few seeds reach them all.
    names = list(RESPONSES)
    responses = list(dict.fromkeys([names[seed % len(names)], str(rng.choice(names))]))
    fit_options = {
        "criterion": str(rng.choice(["pseu-bic", "adaptive"])),
        "cov_type": str(rng.choice(["HC0", "HC0", "HC1", "HC2", "HC3"])),
    }
    return Analysis(frame, responses, str(rng.choice(TERMS)), options, fit_options)


def shuffled(analysis):
    frame = analysis.frame.sample(frac=1, random_state=0).reset_index(drop=True)
    return replace(analysis, frame=frame, responses=analysis.responses[::-1])


def in_another_table(analysis, seed):
    frame = analysis.frame
    if seed % 3 == 0:
        table = pseudolik.wide(frame.drop(columns=NUMBERS), frame[NUMBERS].to_numpy(), NUMBERS)
    elif seed % 3 == 1:
        table = (
            pytest.importorskip("pyarrow")
            .Table.from_pandas(frame)
            .to_pandas(types_mapper=pd.ArrowDtype)
        )
    else:
        polars = pytest.importorskip("polars")
        grades = polars.Enum(list(frame.grade.cat.categories))
        columns = {name: [None if pd.isna(v) else v for v in frame[name]] for name in frame}
        table = polars.DataFrame(columns, schema_overrides={"grade": grades})
    return replace(analysis, frame=table)


def expanded(analysis):
    frame = analysis.frame.loc[analysis.frame.index.repeat(analysis.frame["count"])]
    options = {key: value for key, value in analysis.options.items() if key != "freq_weights"}
    return replace(analysis, frame=frame.reset_index(drop=True), options=options)


def reloaded(fit):
    file = io.BytesIO()
    fit.save(file, remove_data=True)
    return pseudolik.load(io.BytesIO(file.getvalue()))


def unit_free_outputs(fit):
    """Return tables that no unit enters, in an order that no layout changes."""
    tables = {
        "z": fit.tvalues,
        "evidence": np.log(fit.evidence.pvalue),
        "tests": fit.predictor_tests()[["statistic", "df", "equal_statistic"]],
        "design effect": fit.design_effect,
        "criterion": pd.Series({"gamma": fit.gamma, "df": fit.df_effective}),
        "selective": (fit.selective().ci_lower - fit.params) / fit.bse,
    }
    return {name: table.sort_index() for name, table in tables.items()}


def outputs(fit, new):
    own = "own" if len(fit.scale) > 1 and "east" in next(iter(fit)) else None
    tables = {
        "params": fit.params,
        "cov": fit.cov_params().sort_index(axis=1),
        "ancillary": fit.ancillary[["coef", "std_err"]],
        "pseu-BIC": pd.Series([fit.pseu_bic]),
        "predictions": pd.DataFrame(fit.predict(new, own)).sort_index(axis=1),
    }
    return unit_free_outputs(fit) | {name: table.sort_index() for name, table in tables.items()}


def assert_same(first, second, change):
    for name, table in second.items():
        message = f"{name}, after a change of {change}"
        assert table.index.equals(first[name].index), message
        assert_allclose(
            table.astype(float), first[name].astype(float), rtol=2e-5, atol=1e-7, err_msg=message
        )


@pytest.mark.parametrize(
    "seed", [*range(8), *(pytest.param(n, marks=pytest.mark.slow) for n in range(8, 24))]
)
def test_the_layout_of_the_data_changes_no_output(seed):
    analysis = draw(seed)
    new = analysis.frame.head(12)
    units = {"x1": 1e3, "x3": 1e-2, "score": 50.0, "wild": 0.01, "time": 365.25}
    rescaled = analysis.frame.assign(**{c: analysis.frame[c] * unit for c, unit in units.items()})
    layouts = {"order": shuffled(analysis), "table": in_another_table(analysis, seed)}
    if "freq_weights" in analysis.options:
        layouts["frequencies"] = expanded(analysis)
    with quiet():
        fit = analysis.fit()
        wanted = outputs(fit, new)
        assert_same(wanted, outputs(reloaded(fit), new), "storage")
        assert_same(wanted, unit_free_outputs(replace(analysis, frame=rescaled).fit()), "units")
        for change, other in layouts.items():
            assert_same(wanted, outputs(other.fit(), new), change)
