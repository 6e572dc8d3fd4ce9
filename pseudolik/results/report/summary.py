"""What `summary()` says."""

from typing import Any

import numpy as np
import pandas as pd

from pseudolik.base.messages import plural
from pseudolik.inference.record.experiment import ExperimentRecord
from pseudolik.inference.record.fit import FitRecord, Imputation
from pseudolik.results.report import evidence_tables
from pseudolik.results.report.estimate_frames import ancillary_frame, is_selective
from pseudolik.results.report.footnotes import footnotes
from pseudolik.results.report.overview import overview
from pseudolik.results.report.render import (
    Report,
    Table,
    header_table,
    interval_header,
    number,
    probability,
)

_NEIGHBOURS = 3  # distinct models shown on each side of the path's best
_LAST_MOVES = 6
_LEFT_OUT = 5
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
    if record.chosen_by in ("pseu-BIC", "adaptive"):
        if not compact:
            tables.append(_criterion(record))
        if record.evidence is not None and len(missed := evidence_tables.left_out(record)):
            tables.append(_left_out(record, missed))
    if record.imputation is not None and record.imputation.candidates["predictor"]:
        tables.append(_candidates(record, record.imputation))
    return Report(tables, notes)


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
    if record.imputation is not None:
        right = {"Imputations": str(record.imputation.count), "Pooled by": "Rubin's rules"}
        return header_table(title, left, right)
    penalty, level = "none", ""
    if record.point is not None:
        penalty = record.point.penalty
        penalty = f"group {penalty if penalty == 'lasso' else penalty.upper()}"
        if record.point.l1_ratio < 1:
            penalty += f", l1_ratio {record.point.l1_ratio:g}"
        level = f"{record.point.lambdas[0]:.4g}"
    c = record.c if isinstance(record.c, str) else f"{record.c:g}"
    right = {
        "Penalty": penalty,
        "Lambda": level,
        "Log-pseudolikelihood": f"{record.llf:.2f}",
        "Effective df": f"{record.df:.2f}",
        f"Gamma (c = {c})": f"{record.gamma:.3f}",
        "pseu-BIC": f"{record.pseu_bic:.2f}",
    }
    return header_table(title, left, {key: value for key, value in right.items() if value})


def _chosen_by(record: FitRecord) -> str:
    rule = {"adaptive": "adaptive", "imputed": "pooled tests"}.get(record.chosen_by)
    return f"{rule}, {evidence_tables.error_rate(record)}" if rule else record.chosen_by


def _candidates(record: FitRecord, imputation: Imputation) -> Table:
    """Return the pooled tests of the selected predictors, and of the strongest dropped ones."""
    table = pd.DataFrame(imputation.candidates)
    shown = table.head(len(record.selected) + _LEFT_OUT)
    rows = [
        [
            row.predictor,
            f"{row.votes} of {imputation.count}",
            *("" if np.isnan(p) else _small_p(p) for p in (row.pvalue, row.pvalue_adjusted)),
            "kept" if row.predictor in record.selected else "dropped",
        ]
        for row in shown.itertuples()
    ]
    note = f"{len(table) - len(shown):,} more were dropped." if len(table) > len(shown) else ""
    header = ["", "selected in", "pooled p", "adjusted p", ""]
    return Table(rows, header, "lrrrl", "Candidates from the imputed data sets", note)


def _small_p(value: float) -> str:
    return "<1e-16" if value < 1e-16 else f"{value:.1e}" if value < 0.001 else f"{value:.3f}"


def _left_out(record: FitRecord, missed: pd.DataFrame) -> Table:
    rows = [
        [str(name), f"{row.pvalue:.1e}", f"{row.pvalue_adjusted:.1e}", row.pattern, row.lead]
        for name, row in missed.head(_LEFT_OUT).iterrows()
    ]
    hidden = len(missed) - len(rows)
    note = f"{hidden:,} more are in `evidence`. " if hidden else ""
    if record.chosen_by != "adaptive":
        note += "fit(criterion='adaptive') selects by this evidence."
    header = ["", "p", "adjusted p", "pattern", "lead"]
    return Table(rows, header, "lrrll", "Left out despite strong evidence", note.strip())


def _experiments(record: FitRecord) -> Table:
    """Return a row for each experiment, leaving out the columns that would say nothing."""
    experiments = record.experiments
    columns = {
        "Experiment": ("l", [e.name for e in experiments]),
        "Family": ("l", [e.family.name for e in experiments]),
        "Link": ("l", [e.family.link_name for e in experiments]),
        "Rows": ("r", [str(e.n_rows) for e in experiments]),
        "Dropped": ("r", [str(e.n_dropped) for e in experiments]),
        "Dispersion": ("r", [_dispersion(e) for e in experiments]),
    }
    if not any(e.family.takes_scale for e in experiments):
        del columns["Dispersion"]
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
        [row.column, number(row.coef), *cells, number(row.ci_lower), number(row.ci_upper)]
        for row, cells in zip(tidy.itertuples(), rows, strict=True)
    ]
    for row in (row for row in ancillary if row.experiment == experiment.name):
        cells = [number(row.std_err) if name == "std err" else "" for name in header[2:-2]]
        interval = number(row.ci_lower), number(row.ci_upper)
        rows.append([f"({row.parameter})", number(row.coef), *cells, *interval])
    title = (
        experiment.name
        if experiment.name == experiment.response_name
        else f"{experiment.name}: {experiment.response_name}"
    )
    if not experiment.converged:
        title += " (did not converge: these are not estimates)"
    elif experiment.separated:
        title += " (Firth estimates)"
    if experiment.null_only:
        title += f" (too few {experiment.family.words.sample_unit} for the selected terms)"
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


def _criterion(record: FitRecord) -> Table:
    """Return the distinct models on the path around its best, and the last moves from there."""
    table = pd.DataFrame(record.table)
    path, moves = table[table["step"] == "path"], table[table["step"] != "path"]
    path = path[path["llf"].ne(path["llf"].shift())]
    best = int(np.argmin(path["pseu_bic"]))
    path = path.iloc[max(best - _NEIGHBOURS, 0) : best + _NEIGHBOURS + 1]
    rows = [
        _step(row)
        for shown_steps in (path, moves.tail(_LAST_MOVES))
        for _, row in shown_steps.iterrows()
    ]
    if len(moves) > _LAST_MOVES:
        rows.insert(len(path), ["...", *[""] * 5, plural(len(moves) - _LAST_MOVES, "move")])
    header = ["step", "lambda", "selected", "llf", "df", "pseu-BIC", "note"]
    width = 7 if any(row[-1] for row in rows) else 6
    rows = [row[:width] for row in rows]
    title = "pseu-BIC around its minimum (*)"
    if record.chosen_by == "adaptive":
        title = "The search: pseu-BIC, then steps by evidence, to the chosen model (*)"
    return Table(rows, header[:width], "lrrrrrl"[:width], title)


def _step(row: pd.Series) -> list[str]:
    step = f"{row['step']} *" if row["best"] else row["step"]
    level = "" if np.isnan(row["lambda"]) else f"{row['lambda']:.4g}"
    figures = (f"{row[key]:.2f}" for key in ("llf", "df", "pseu_bic"))
    pvalue = "" if np.isnan(row.get("pvalue", np.nan)) else f" (p = {row['pvalue']:.1e})"
    return [step, level, str(row["n_selected"]), *figures, row["note"] + pvalue]
