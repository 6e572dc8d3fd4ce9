"""What `summary()` says."""

from typing import Any

import numpy as np
import pandas as pd

from pseudolik.inference.record.experiment import ExperimentRecord
from pseudolik.inference.record.fit import FitRecord
from pseudolik.results.report import evidence_tables
from pseudolik.results.report.data_sets import data_sets
from pseudolik.results.report.estimate_frames import ancillary_frame, is_selective
from pseudolik.results.report.footnotes import footnotes
from pseudolik.results.report.formats.render import (
    Report,
    Table,
    header_table,
    interval_header,
    number,
    probability,
)
from pseudolik.results.report.labels import printed
from pseudolik.results.report.overview import overview

MOST_IN_FULL = 8  # experiments


def summarize(
    record: FitRecord, tidy: pd.DataFrame, alpha: float, title: str | None, compact: bool | None
) -> Report:
    """Return the header, the estimates in full or `compact`, the search, and the notes."""
    tables = [
        _header(record, title or "Pseudolikelihood Data Integration", tidy.attrs["intervals"])
    ]
    compact = len(record.experiments) > MOST_IN_FULL if compact is None else compact
    notes = footnotes(record, tidy, alpha, compact)
    if compact:
        more, remarks = overview(record, tidy, alpha)
        tables += more
        notes += remarks
        notes.append("summary(compact=False) has a table for each experiment.")
    else:
        tables.append(_experiments(record))
        ancillary = any(experiment.ancillary for experiment in record.experiments)
        extras = list(ancillary_frame(record, alpha).itertuples()) if ancillary else []
        for experiment in record.experiments:
            tables.append(
                _coefficients(
                    experiment, tidy.iloc[record.param_slices[experiment.name]], extras, alpha
                )
            )
    return Report(tables + data_sets(record).search_tables(compact), notes)


def _header(record: FitRecord, title: str, intervals: str) -> Table:
    """Return the table of sizes, options and the criterion's parts."""
    left = {
        "Experiments": str(len(record.experiments)),
        "Subjects": str(record.n_subjects),
        "Shared subjects": str(record.n_shared),
        "Selected": f"{len(record.selected)} of {record.n_predictors}",
        "Chosen by": _chosen_by(record),
        "Covariance": f"Godambe {record.cov_type}",
        "Intervals": intervals,
    }
    return header_table(title, left, data_sets(record).header())


def _chosen_by(record: FitRecord) -> str:
    rule = {"adaptive": "adaptive", "imputed": "pooled tests"}.get(record.chosen_by)
    return f"{rule}, {evidence_tables.error_rate(record)}" if rule else record.chosen_by


def _experiments(record: FitRecord) -> Table:
    """Return a row for each experiment, leaving out the columns that would say nothing."""
    experiments = record.experiments
    columns = {
        "Experiment": ("l", [printed(e.name) for e in experiments]),
        "Family": ("l", [e.family.name for e in experiments]),
        "Link": ("l", [e.family.link_name for e in experiments]),
        "Rows": ("r", [str(e.n_rows) for e in experiments]),
        "Dropped": ("r", [str(e.n_dropped) for e in experiments]),
        "Dispersion": ("r", [_dispersion(e) for e in experiments]),
    }
    if not any(e.family.takes_scale for e in experiments):
        del columns["Dispersion"]
    if mixed := [e.mixed for e in experiments if e.mixed]:
        cells = [f"{m.heritability:.2f} ({m.lower:.2f}, {m.upper:.2f})" for m in mixed]
        columns["Heritability (95%)"] = "r", cells
        del columns["Link"]  # for room: a kinship allows only one
    if any(e.n_events for e in experiments):
        columns["Events"] = "r", [str(e.n_events or "") for e in experiments]
    if any(e.n_filled for e in experiments):
        columns["Filled"] = "r", [str(e.n_filled) for e in experiments]
    if any(e.weight != 1 for e in experiments):
        columns["Weight"] = "r", [f"{e.weight:.3g}" for e in experiments]
    events = ["" if e.n_events and e.event == "1" else e.event or "" for e in experiments]
    if any(events):
        columns["Event"] = "l", events
    rows = list(zip(*(cells for _, cells in columns.values()), strict=True))
    return Table(rows, list(columns), "".join(side for side, _ in columns.values()))


def _dispersion(experiment: ExperimentRecord) -> str:
    if not experiment.family.takes_scale:
        return ""
    return f"{experiment.scale:.4g} fixed" if experiment.scale_fixed else f"{experiment.scale:.4g}"


def _coefficients(
    experiment: ExperimentRecord, tidy: pd.DataFrame, ancillary: list[Any], alpha: float
) -> Table:
    """Return one experiment's table, ending with its rows of `ancillary` parameters."""
    header, rows = (_selective_rows if is_selective(tidy) else _ordinary_rows)(tidy)
    header = ["", "coef", *header, *interval_header(alpha)]
    rows = [
        [printed(row.column), number(row.coef), *cells, number(row.ci_lower), number(row.ci_upper)]
        for row, cells in zip(tidy.itertuples(), rows, strict=True)
    ]
    for row in (row for row in ancillary if row.experiment == experiment.name):
        cells = [number(row.std_err) if name == "std err" else "" for name in header[2:-2]]
        interval = number(row.ci_lower), number(row.ci_upper)
        rows.append([f"({row.parameter})", number(row.coef), *cells, *interval])
    title, response = printed(experiment.name), printed(experiment.response_name)
    if experiment.name != experiment.response_name and title != response:
        title += f": {response}"
    title += "".join(f" ({caveat})" for caveat in experiment.caveats)
    return Table(rows, header, "l" + "r" * (len(header) - 1), title)


def _ordinary_rows(tidy: pd.DataFrame) -> tuple[list[str], list[list[str]]]:
    """Return the header and the cells that stand between the estimates and their intervals."""
    rows = []
    for row in tidy.itertuples():
        z = "" if np.isnan(row.z) else f"{row.z:z.2f}" if abs(row.z) < 1e5 else f"{row.z:.1e}"
        df = ["" if np.isnan(row.df) else f"{row.df:.1f}"] if "df" in tidy else []
        rows.append([number(row.std_err), z, *df, probability(row.pvalue)])
    return ["std err", *(["t", "df", "P>|t|"] if "df" in tidy else ["z", "P>|z|"])], rows


def _selective_rows(tidy: pd.DataFrame) -> tuple[list[str], list[list[str]]]:
    pvalues = tidy[["pvalue", "pvalue_adjusted"]].to_numpy()
    return ["selective P", "adjusted P"], [list(map(probability, pair)) for pair in pvalues]
