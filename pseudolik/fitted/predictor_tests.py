"""Each selected predictor's test of no effect, and of equal effects."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pseudolik.fitted import laws
from pseudolik.fitted.hypotheses import LIBERAL
from pseudolik.fitted.record import ExperimentRecord, FitRecord
from pseudolik.inference.joint import JointTest
from pseudolik.inference.statistics import wald
from pseudolik.messages import listing, warn
from pseudolik.runtime import one_blas_thread

_COLUMNS = [
    "strength",
    "std_strength",
    "statistic",
    "df",
    "pvalue",
    "equal_statistic",
    "equal_df",
    "equal_pvalue",
    "compared",
    "note",
]


def with_tests(record: FitRecord) -> FitRecord:
    """Return the record with its tests, which need the rows and so must be saved without them."""
    if record.tests is not None:
        return record
    with one_blas_thread():
        reference = laws.from_rows(record)
        if reference is None:
            return record
        scale = laws.to_data_scale(record)
        return replace(
            record, tests=_table(record, lambda r: reference.test(r @ scale, r @ record.params))
        )


def as_frame(record: FitRecord) -> pd.DataFrame:
    tests = _large_sample(record) if record.tests is None else record.tests
    return pd.DataFrame(tests, pd.Index(record.selected, name="predictor"))


def _large_sample(record: FitRecord) -> dict[str, list[Any]]:
    """Return the chi-square tests, for a file that has no subjects to do better with."""
    rough, scale = laws.from_support(record), laws.to_data_scale(record)

    def test(matrix: np.ndarray) -> JointTest:
        contrasts = matrix @ scale
        statistic, df = wald(matrix @ record.params, contrasts @ record.cov @ contrasts.T)
        liberal = not df or rough.noise(contrasts).size(special.chdtri(df, 0.05)) > LIBERAL
        return JointTest(
            statistic, df, np.inf, "too few subjects for a chi-square" if liberal else ""
        )

    table = _table(record, test)
    if doubtful := [
        name for name, note in zip(record.selected, table["note"], strict=True) if note
    ]:
        warn(
            f"This file is of format version 1, so its tests are large-sample ones, and those of "
            f"{listing(doubtful)} may reject too often. Fit the model again for small-sample tests."
        )
    return table


def _table(record: FitRecord, test: Callable[[np.ndarray], JointTest]) -> dict[str, list[Any]]:
    params, rows = record.params, []
    owner = np.array([name for one in record.experiments for name in one.predictors], dtype=object)
    for name, strength in zip(record.selected, record.strength, strict=True):
        own = (np.flatnonzero(owner == name)[:, None] == np.arange(len(owner))).astype(float)
        contrast, compared = _equality(record, name)
        anywhere, equal = test(own), test(contrast @ own) if len(contrast) else JointTest()
        remarks = (("No effect", anywhere.note), ("Equal effects", equal.note))
        note = " ".join(f"{label}: {text}." for label, text in remarks if text)
        figures = [
            value for one in (anywhere, equal) for value in (one.statistic, one.df, one.pvalue)
        ]
        rows.append(
            [float(np.linalg.norm(own @ params)), float(strength), *figures, compared, note]
        )
    return {key: [row[n] for row in rows] for n, key in enumerate(_COLUMNS)}


def _equality(record: FitRecord, predictor: str) -> tuple[np.ndarray, str]:
    """Contrast a predictor's parameters between experiments in which they mean the same."""
    classes: dict[Any, list[tuple[str, list[int]]]] = {}
    size = 0
    for one in record.experiments:
        labels = [a for a, b in zip(one.labels, one.predictors, strict=True) if b == predictor]
        if labels:
            positions = (size + np.argsort(labels)).tolist()
            classes.setdefault(_meaning(one, labels), []).append((one.name, positions))
        size += len(labels)
    unit, rows = np.eye(size), [np.zeros((0, size))]
    groups = [members for members in classes.values() if len(members) > 1]
    for (_, first), *others in groups:
        rows += [unit[positions] - unit[first] for _, positions in others]
    return np.vstack(rows), "; ".join(" = ".join(name for name, _ in group) for group in groups)


def _meaning(one: ExperimentRecord, labels: list[str]) -> tuple[Any, ...]:
    """Return what must agree for coefficients to be comparable: link, columns and coding."""
    codings = []
    for term in one.recipe.terms:
        for code in term.factors if set(term.labels) & set(labels) else ():
            # Centring a main effect moves only the intercept; knots and scales change its meaning.
            state = {k: v for k, v in code.expression.state.items() if "__center__" not in k}
            with np.printoptions(precision=12, threshold=10**6):
                codings.append(repr((term.name, code.levels, state)))
    return one.family.effect_scale, tuple(sorted(labels)), tuple(sorted(codings))
