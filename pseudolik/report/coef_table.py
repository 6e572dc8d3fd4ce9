"""The estimates as a wide table for a paper."""

import pandas as pd

from pseudolik.record.estimands import UnlikeCodings
from pseudolik.record.fit import FitRecord
from pseudolik.report.frames import ancillary_frame
from pseudolik.report.render import Table, number

_STARS = (0.05, 0.01, 0.001)


def wide_table(record: FitRecord, tidy: pd.DataFrame, stars: bool, digits: int) -> Table:
    cells, labels = {}, tidy["column"].tolist()
    rank = {name: n for n, name in enumerate(dict.fromkeys(["Intercept", *tidy["predictor"]]))}
    several = any(one.family.classes or one.family.absorbs_intercept for one in record.experiments)
    if several:  # their labels differ, but a predictor's rows belong together
        tidy = tidy.sort_values("predictor", key=lambda names: names.map(rank), kind="stable")
    for row in tidy.itertuples():
        marks = "*" * sum(row.pvalue < level for level in _STARS) if stars else ""
        cells[row.column, row.experiment] = (
            number(row.coef, digits) + marks,
            f"({number(row.std_err, digits)})",
        )
    extras = ancillary_frame(record)
    for row in extras.itertuples():
        error = number(row.std_err, digits)
        cells[f"({row.parameter})", row.experiment] = (
            number(row.coef, digits),
            error and f"({error})",
        )
    rows = []
    for label in dict.fromkeys(label for label, _ in cells):
        pairs = [cells.get((label, name), ("", "")) for name in record.param_slices]
        rows += [[label, *(pair[0] for pair in pairs)], ["", *(pair[1] for pair in pairs)]]
    rows.append(["Family", *(one.family.name for one in record.experiments)])
    rows.append(["Link", *(one.family.link_name for one in record.experiments)])
    rows.append(["Rows", *(str(one.n_rows) for one in record.experiments)])
    if any(one.n_events for one in record.experiments):
        rows.append(["Events", *(str(one.n_events or "") for one in record.experiments)])
    note = f"Godambe {record.cov_type} standard errors in parentheses, given the selected set."
    if len(tidy) < tidy["column"].nunique() * len(record.param_slices):
        note += " Blank: not measured, or aliased."
    if null_only := [one.name for one in record.experiments if one.null_only]:
        note += f" Too few rows for the model: {', '.join(null_only)}."
    if terms := UnlikeCodings.of(record).sharing_a_row(labels):
        note += f" Coded differently between experiments, and not comparable: {', '.join(terms)}."
    if baselines := [
        f"{e.family.baseline} in {e.name}" for e in record.experiments if e.family.classes
    ]:
        note += f" Baseline class: {', '.join(baselines)}."
    if separated := [one.name for one in record.experiments if one.separated]:
        note += f" Firth estimates: {', '.join(separated)}."
    if stars:
        note += " * p<0.05, ** p<0.01, *** p<0.001."
    return Table(rows, ["", *record.param_slices], "l" + "r" * len(record.param_slices), note=note)
