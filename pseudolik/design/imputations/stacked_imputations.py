"""Long tables, in which mice, Stata, SPSS and SAS stack their completed data sets.

Fitted as one sample, such a table counts each subject once for every imputation.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pseudolik.base.messages import InputError, in_experiment, show
from pseudolik.design.specification import Specification
from pseudolik.inputs.data.frames import Frame
from pseudolik.inputs.data.levels import level_codes

# By the column that numbers the imputations, the program's other bookkeeping columns.
MARKERS = {
    ".imp": (".id",),
    "_mi_m": ("_mi_id", "_mi_miss"),
    "Imputation_": (),
    "_Imputation_": (),
}
ORIGINAL = {0, "0", "Original data"}  # marks the data before imputation; the last is SPSS's label


def bookkeeping_columns(frame: Frame) -> set[str]:
    """Return the columns that an imputing program added, which no dot may take for predictors."""
    markers = [marker for marker in MARKERS if marker in frame]
    return {name for marker in markers for name in (marker, *MARKERS[marker])}


def refuse_stacked(specs: Mapping[str, Specification]) -> None:
    """Refuse a table with several imputations, and one formula's experiments on different ones."""
    imputations: dict[Frame, dict[str, list[Any]]] = {}
    first_of_formula: dict[tuple[str, str], tuple[str, list[Any]]] = {}
    for name, spec in specs.items():
        with in_experiment(name):
            if spec.frame not in imputations:
                imputations[spec.frame] = _single_imputation(spec.frame)
        for marker, number in imputations[spec.frame].items():
            key = spec.experiment.formula, marker
            other, other_number = first_of_formula.setdefault(key, (name, number))
            if other_number != number:
                raise InputError(
                    f"Experiments {other!r} and {name!r} are different imputations, by their "
                    f"column {show(marker)}, and would count as separate studies. Build a model "
                    "for each imputation, and pass the list to pseudolik.fit_imputed."
                )


def _single_imputation(frame: Frame) -> dict[str, list[Any]]:
    """Return the value of each marker that the table has, and refuse a marker with several."""
    values = {}
    for marker in (name for name in MARKERS if name in frame or name in frame.index.names):
        codes, values[marker] = level_codes(frame.labels(marker, marker), marker, strict=False)
        if len(values[marker]) > 1:
            raise InputError(_advice(marker, values[marker], np.bincount(codes[codes >= 0])))
    return values


def _advice(marker: str, levels: list[Any], sizes: np.ndarray) -> str:
    """Write the call that pools this table's imputations."""
    original = [level for level in levels if level in ORIGINAL]
    condition = f" if m != {original[0]!r}" if original else ""
    partial = marker == "_mi_m" and sizes.min() < sizes.max()
    return (
        f"the column {show(marker)} shows that the table stacks {len(levels):,} versions of one "
        "data set, so the standard errors would be far too small. "
        + ("Export it in full, after Stata's 'mi convert flong'. " if partial else "")
        + "With a pandas table, pool the imputations by pseudolik.fit_imputed([pseudolik.glm("
        f"formula, part) for m, part in table.groupby({marker!r}, observed=True){condition}]). If "
        "the column means something else, rename it."
    )
