"""The test of no effect, and of equal effects, of each selected or unpenalised predictor."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pseudolik.base.messages import listing, warn
from pseudolik.base.runtime import one_blas_thread
from pseudolik.inference.record.estimands import Estimand, parameter_estimands
from pseudolik.inference.record.fit import FitRecord
from pseudolik.inference.record.fitted_terms import fitted_terms
from pseudolik.inference.testing.hypotheses import LIBERAL_SIZE
from pseudolik.inference.testing.joint import JointTest, Reference
from pseudolik.inference.testing.references import WelchReference, subject_reference
from pseudolik.inference.testing.statistics import wald

_COLUMNS = ["predictor", "strength", "std_strength", "statistic", "df", "pvalue"]
_COLUMNS += ["equal_statistic", "equal_df", "equal_pvalue", "compared", "note"]


def with_tests(record: FitRecord) -> FitRecord:
    """Return the record with its tests, which need the rows and so must be saved without them."""
    if record.tests is not None and "predictor" in record.tests:
        return record
    with one_blas_thread():
        reference = subject_reference(record)
        return record if reference is None else by_reference(record, reference)


def by_reference(record: FitRecord, reference: Reference) -> FitRecord:
    """Return the record with its tests under this law."""
    scale = record.to_data_scale()

    def test(matrix: np.ndarray) -> JointTest:
        return reference.test(matrix @ scale, matrix @ record.params)

    unit = np.eye(len(scale))
    curves = {record.names[own[0]]: test(unit[own]).pvalue for own in curve_columns(record)}
    return replace(record, tests=_table(record, test), curve_pvalues=curves)


def curve_columns(record: FitRecord) -> Iterator[np.ndarray]:
    """Yield the parameters of each spline or polynomial, in each experiment and class."""
    for experiment, place in zip(record.experiments, record.param_slices.values(), strict=True):
        count = experiment.family.equations.count
        for term in fitted_terms(experiment, start=place.start):
            if term.basis and len(term.columns) and experiment.converged:
                yield from (term.columns[first::count] for first in range(count))


def as_frame(record: FitRecord) -> pd.DataFrame:
    tests = _large_sample(record) if record.tests is None else record.tests
    # A file before version 7 has the tests of the selected predictors only, without their names.
    table = pd.DataFrame({"predictor": record.selected} | tests)
    return table.set_index("predictor")


def _large_sample(record: FitRecord) -> dict[str, list[Any]]:
    """Return the chi-square tests, for a file that has no subjects to do better with."""
    reference = WelchReference(record)
    scale = record.to_data_scale()

    def test(matrix: np.ndarray) -> JointTest:
        contrasts = matrix @ scale
        statistic, df = wald(matrix @ record.params, contrasts @ record.cov @ contrasts.T)
        liberal = not df or reference.noise(contrasts).size(special.chdtri(df, 0.05)) > LIBERAL_SIZE
        note = "too few subjects for a chi-square" if liberal else ""
        return JointTest(statistic, df, np.inf, note)

    table = _table(record, test)
    if doubtful := [
        name for name, note in zip(table["predictor"], table["note"], strict=True) if note
    ]:
        warn(
            f"This file is of format version 1, so its tests are large-sample ones, and those of "
            f"{listing(doubtful)} may reject too often. Fit the model again for small-sample tests."
        )
    return table


def _table(record: FitRecord, test: Callable[[np.ndarray], JointTest]) -> dict[str, list[Any]]:
    """Return the `_COLUMNS`; `test` takes a matrix of constraints on the parameters."""
    params = record.params
    estimands = parameter_estimands(record)
    rows = []
    owner = np.array([name for e in record.experiments for name in e.predictors], dtype=object)
    strengths = dict(zip(record.selected, record.strength, strict=True))
    strengths |= {name: np.nan for name in record.unpenalized if name in owner}
    for name, strength in strengths.items():
        selector = (np.flatnonzero(owner == name)[:, None] == np.arange(len(owner))).astype(float)
        differences, compared = _equality(record, estimands, name)
        any_effect = test(selector)
        equal = test(differences @ selector) if len(differences) else JointTest()
        if not record.converged[owner == name].all():
            any_effect = equal = JointTest(note="an estimate did not converge")
        remarks = ("No effect", any_effect.note), ("Equal effects", equal.note)
        note = " ".join(f"{label}: {text}." for label, text in remarks if text)
        figures = [value for t in (any_effect, equal) for value in (t.statistic, t.df, t.pvalue)]
        norm = float(np.linalg.norm(selector @ params))
        rows.append([name, norm, float(strength), *figures, compared, note])
    return {key: [row[n] for row in rows] for n, key in enumerate(_COLUMNS)}


def _equality(
    record: FitRecord, meanings: list[Estimand], predictor: str
) -> tuple[np.ndarray, str]:
    """Contrast a predictor's parameters between experiments in which they estimate the same.

    Returns the contrasts, on that predictor's parameters alone, and the experiments compared.
    """
    alike: dict[Hashable, dict[str, np.ndarray]] = {}
    size = 0
    for experiment, place in zip(record.experiments, record.param_slices.values(), strict=True):
        if params := [n for n, name in enumerate(experiment.predictors) if name == predictor]:
            meaning = frozenset(meanings[place.start + n] for n in params)
            key = experiment.family.effect_scale, meaning
            by_label = size + np.argsort([experiment.labels[n] for n in params])
            alike.setdefault(key, {})[experiment.name] = by_label
        size += len(params)
    unit = np.eye(size)
    rows = [np.zeros((0, size))]
    groups = [members for members in alike.values() if len(members) > 1]
    for first, *others in map(dict.values, groups):
        rows += [unit[positions] - unit[first] for positions in others]
    return np.vstack(rows), "; ".join(map(" = ".join, groups))
