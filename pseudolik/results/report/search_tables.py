"""The tables of a summary that show how the predictors were chosen."""

import numpy as np
import pandas as pd

from pseudolik.base.messages import plural
from pseudolik.inference.record.fit import FitRecord, Imputation
from pseudolik.results.report.formats.render import Table
from pseudolik.results.report.labels import printed

_NEIGHBOURS = 3  # distinct models shown on each side of the path's best
_LAST_MOVES = 6
_LEFT_OUT = 5


def criterion(record: FitRecord) -> Table:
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


def left_out(record: FitRecord, missed: pd.DataFrame) -> Table:
    rows = [
        [
            printed(str(name)),
            f"{row.pvalue:.1e}",
            f"{row.pvalue_adjusted:.1e}",
            row.pattern,
            printed(row.lead),
        ]
        for name, row in missed.head(_LEFT_OUT).iterrows()
    ]
    hidden = len(missed) - len(rows)
    note = f"{hidden:,} more are in `evidence`. " if hidden else ""
    if record.chosen_by != "adaptive":
        note += "fit(criterion='adaptive') selects by this evidence."
    header = ["", "p", "adjusted p", "pattern", "lead"]
    return Table(rows, header, "lrrll", "Left out despite strong evidence", note.strip())


def candidates(record: FitRecord, imputation: Imputation) -> Table:
    """Return the pooled tests of the selected predictors, and of the strongest dropped ones."""
    table = pd.DataFrame(imputation.candidates)
    shown = table.head(len(record.selected) + _LEFT_OUT)
    rows = [
        [
            printed(row.predictor),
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
