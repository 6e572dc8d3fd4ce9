"""What the resampling results have in common."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pseudolik.design.description import Design
from pseudolik.resampling.runner import Outcomes
from pseudolik.results.report.figures import canvas
from pseudolik.results.report.formats.render import Report, Table, header_table


class Resampled:
    """A table, and the count of resamples that failed, with their reasons in `failures`."""

    table: pd.DataFrame

    def __init__(self, design: Design, outcomes: Outcomes) -> None:
        self.failures = list(outcomes.failures)
        self.n_failed = len(outcomes.failures)
        self._count = len(outcomes.values) + self.n_failed
        self._notes = outcomes.notes
        self._sizes = {
            "Experiments": str(len(design.experiments)),
            "Subjects": str(design.problem.n_subjects),
            "Predictors": str(design.problem.n_predictors),
        }

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._count} resamples, {self.n_failed} failed>"

    def _report(
        self, title: str, unit: str, facts: dict[str, str], body: list[Table], notes: list[str]
    ) -> Report:
        counts = {unit: str(self._count), "Failed": str(self.n_failed)}
        return Report(
            [header_table(title, self._sizes, counts | facts), *body], notes + self._notes
        )


def by_predictor(design: Design, **columns: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(columns, pd.Index(design.predictors.names, name="predictor"))


def leading(
    table: pd.DataFrame, most: int, columns: Mapping[str, tuple[str, Callable[[float], str]]]
) -> Table:
    """Render the first rows that were ever selected; `columns` gives each heading and format."""
    shown = table[table["frequency"] > 0].head(most)
    rows = [
        [str(name), *(write(row[key]) for key, (_, write) in columns.items())]
        for name, row in shown.iterrows()
    ]
    hidden = len(table) - len(shown)
    note = f"`table` has {hidden:,} more." if hidden else ""
    header = ["", *(heading for heading, _ in columns.values())]
    return Table(rows, header, "l" + "r" * len(columns), note=note)


def lollipops(values: pd.Series, cutoff: float, label: str, ax: Any) -> tuple[Any, Any]:
    """Draw one value a predictor, filled where it reaches the cutoff."""
    figure, ax = canvas.single(ax, (6.5, canvas.height_for(len(values))))
    rows = np.arange(len(values))
    above = values.to_numpy() >= cutoff
    ax.hlines(rows, 0, values, color=np.where(above, canvas.COLOURS[0], canvas.GREY).tolist(), lw=1)
    ax.plot(values[above], rows[above], "o", color=canvas.COLOURS[0], ms=5, clip_on=False)
    ax.plot(values[~above], rows[~above], "o", color=canvas.GREY, mfc="white", ms=5, clip_on=False)
    ax.axvline(cutoff, color="black", ls=":", lw=1)
    ax.set(xlabel=label, xlim=(0, None))
    canvas.label_rows(ax, list(values.index))
    if values.empty:
        canvas.say(ax, "No predictor was ever selected")
    return figure, ax
