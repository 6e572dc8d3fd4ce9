"""Each selected predictor's test of no effect, and of equal effects."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pseudolik.inference import laws
from pseudolik.inference.hypotheses import LIBERAL_SIZE
from pseudolik.inference.joint import JointTest
from pseudolik.inference.statistics import wald
from pseudolik.messages import listing, warn
from pseudolik.record.estimands import Estimand, estimands
from pseudolik.record.fit import FitRecord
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
        liberal = not df or rough.noise(contrasts).size(special.chdtri(df, 0.05)) > LIBERAL_SIZE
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
    every = [
        estimand for one in record.experiments for estimand in estimands(one.recipe, one.family)
    ]
    owner = np.array([name for one in record.experiments for name in one.predictors], dtype=object)
    for name, strength in zip(record.selected, record.strength, strict=True):
        own = (np.flatnonzero(owner == name)[:, None] == np.arange(len(owner))).astype(float)
        contrast, compared = _equality(record, every, name)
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


def _equality(record: FitRecord, every: list[Estimand], predictor: str) -> tuple[np.ndarray, str]:
    """Contrast a predictor's parameters between experiments in which they mean the same."""
    classes: dict[Any, list[tuple[str, list[int]]]] = {}
    size = 0
    for one in record.experiments:
        own = [n for n, name in enumerate(one.predictors) if name == predictor]
        if own:
            positions = (size + np.argsort([one.labels[n] for n in own])).tolist()
            meaning = frozenset(every[record.param_slices[one.name].start + n] for n in own)
            classes.setdefault((one.family.effect_scale, meaning), []).append((one.name, positions))
        size += len(own)
    unit, rows = np.eye(size), [np.zeros((0, size))]
    groups = [members for members in classes.values() if len(members) > 1]
    for (_, first), *others in groups:
        rows += [unit[positions] - unit[first] for _, positions in others]
    return np.vstack(rows), "; ".join(" = ".join(name for name, _ in group) for group in groups)
