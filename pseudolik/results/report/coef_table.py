"""The estimates as a wide table for a paper."""

from typing import Any

import numpy as np
import pandas as pd

from pseudolik.inference.record.estimands import UnlikeCodings
from pseudolik.inference.record.experiment import too_small
from pseudolik.inference.record.fit import FitRecord
from pseudolik.results.report.data_sets import data_sets
from pseudolik.results.report.estimate_frames import ancillary_frame, is_selective
from pseudolik.results.report.formats.render import Table, number

STARS_NOTE = "* p<0.05, ** p<0.01, *** p<0.001."


def stars_for(pvalue: float) -> str:
    return "*" * sum(pvalue < level for level in (0.05, 0.01, 0.001))


def wide_table(
    record: FitRecord, tidy: pd.DataFrame, stars: bool, digits: int, alpha: float
) -> Table:
    """Return a column for each experiment, and two rows for each coefficient."""
    experiments = record.experiments
    selective = is_selective(tidy)
    baselines = _baseline_classes(record)
    note = _footnote(record, tidy, baselines, alpha)
    if baselines or any(e.family.absorbs_intercept for e in experiments):
        # Their labels differ, but a predictor's rows belong together.
        rank = {name: n for n, name in enumerate(dict.fromkeys(["Intercept", *tidy["predictor"]]))}
        tidy = tidy.sort_values("predictor", key=lambda names: names.map(rank), kind="stable")
    cells = {}
    for row in tidy.itertuples():
        marks = stars_for(row.pvalue) if stars else ""
        below = _uncertainty(row, selective, digits)
        cells[row.column, row.experiment] = number(row.coef, digits) + marks, below
    for row in ancillary_frame(record).itertuples():
        below = _uncertainty(row, selective, digits)
        cells[f"({row.parameter})", row.experiment] = number(row.coef, digits), below
    rows = []
    for label in dict.fromkeys(label for label, _ in cells):
        pairs = [cells.get((label, e.name), ("", "")) for e in experiments]
        rows += [[label, *(pair[0] for pair in pairs)], ["", *(pair[1] for pair in pairs)]]
    rows.append(["Family", *(e.family.name for e in experiments)])
    rows.append(["Link", *(e.family.link_name for e in experiments)])
    rows.append(["Rows", *(str(e.n_rows) for e in experiments)])
    if any(e.n_events for e in experiments):
        rows.append(["Events", *(str(e.n_events or "") for e in experiments)])
    if not all(e.converged for e in experiments):
        rows.append(["Converged", *("yes" if e.converged else "no" for e in experiments)])
    note += f" {STARS_NOTE}" if stars else ""
    return Table(rows, ["", *record.param_slices], "l" + "r" * len(experiments), note=note)


def _uncertainty(row: Any, selective: bool, digits: int) -> str:
    """Write what stands under an estimate: its selective interval, or its standard error."""
    if not selective:
        return "" if np.isnan(row.std_err) else f"({number(row.std_err, digits)})"
    limits = number(row.ci_lower, digits), number(row.ci_upper, digits)
    return "" if np.isnan(row.ci_lower) else "[{}, {}]".format(*limits)


def _footnote(record: FitRecord, tidy: pd.DataFrame, baselines: list[str], alpha: float) -> str:
    experiments = record.experiments
    note = (
        f"Ordinary estimates, with Godambe {record.cov_type} standard errors in parentheses, given "
        "the selected set."
    )
    note += data_sets(record).table_note
    if is_selective(tidy):
        note = (
            "Selective estimates and p-values, which allow for the choice of predictors, with "
            f"{100 * (1 - alpha):g}% intervals in brackets from the Godambe {record.cov_type} "
            "covariance."
        )
    note += _blanks(record)
    unlike = UnlikeCodings.of(record).sharing_a_row(tidy["column"].tolist())
    lists = {
        "Too few rows for the model": too_small(experiments),
        "Coded differently between experiments, and not comparable": unlike,
        "Baseline class": baselines,
        "Firth estimates": [e.name for e in experiments if e.separated],
    }
    return note + "".join(f" {what}: {', '.join(items)}." for what, items in lists.items() if items)


def _baseline_classes(record: FitRecord) -> list[str]:
    """Name each multinomial experiment's baseline class, or the one that they all share."""
    of_each = {e.name: e.family.equations.baseline for e in record.experiments}
    baselines = {name: level for name, level in of_each.items() if level is not None}
    if len(distinct := set(baselines.values())) == 1:
        return list(distinct)
    return [f"{baseline} in {name}" for name, baseline in baselines.items()]


def _blanks(record: FitRecord) -> str:
    """Return the remark on blank cells, or "" if no experiment lacks an estimate.

    A cell is also blank where a model has no such parameter: a Cox model has no intercept, and
    only a multinomial model has rows by class. Such cells alone need no remark.
    """
    columns = {label for e in record.experiments for label in e.recipe.labels}
    in_table = set(record.labels)
    lacks_estimate = lacks_parameter = False
    for e in record.experiments:
        allowed = columns if e.recipe.intercept else columns - {"Intercept"}
        possible = set(e.family.equations.labelled(sorted(allowed)))
        lacks_estimate |= not possible <= set(e.labels)
        lacks_parameter |= not possible >= in_table
    if not lacks_estimate:
        return ""
    if lacks_parameter:
        return " Blank: not measured, aliased, or no parameter of that model."
    return " Blank: not measured, or aliased."
