"""Forest plots: of each column across sites, or of each of a few experiments."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pseudolik.base.distributions import critical_value
from pseudolik.base.linalg import SMALL
from pseudolik.base.messages import InputError, show, suggest
from pseudolik.base.notes import Notes
from pseudolik.design.predictors import as_list
from pseudolik.inference.record.directions import in_one_direction
from pseudolik.inference.record.fit import FitRecord
from pseudolik.inference.sites.groups import Group, doubt_units, site_groups
from pseudolik.inference.sites.pooled import departures, pooled_tables
from pseudolik.results.report import canvas
from pseudolik.results.report.escaping import for_plot
from pseudolik.results.report.estimate_frames import is_selective, slopes, strength

_MOST_ABREAST = 6
_MOST_PANELS = 24
_WIDEST = 3.0  # times the median interval, beyond which one may run off the axes


@dataclass(frozen=True)
class Row:
    """One line of a forest plot, in all of its panels."""

    label: str
    estimates: pd.DataFrame  # by column: coef, ci_lower, ci_upper, and for a diamond pi_*
    diamond: bool = False


def plot_coef(
    record: FitRecord, tidy: pd.DataFrame, alpha: float, columns: Any, random: bool, ax: Any
) -> Any:
    """Draw a panel for each column with a row for each site, or else one for each experiment."""
    axis = f"Coefficient, {tidy.attrs['intervals']} {100 * (1 - alpha):g}% interval"
    selective = is_selective(tidy)
    tidy = slopes(record, tidy) if columns is None else _asked(tidy, columns)
    aligned, turned = in_one_direction(record)
    shared = [group for group in site_groups(aligned) if _share_a_column(group, tidy)]
    alike = any(not doubt_units(group, Notes()) for group in shared)
    if tidy.empty or not (alike or len(record.experiments) > _MOST_ABREAST):
        return _by_experiment(list(record.param_slices), tidy, axis, ax)
    tidy = _with_signs_changed(tidy, turned)
    # Pooled effects do not allow for the selection.
    rows = _rows(aligned, [] if selective else shared, tidy, alpha, random)
    rows = [replace(r, label=f"{r.label} (reversed)") if r.label in turned else r for r in rows]
    labels = list(tidy["column"].unique())
    strongest = strength(tidy).groupby(tidy["column"]).sum().nlargest(_MOST_PANELS).index
    shown = [label for label in labels if columns is not None or label in strongest]
    figure = draw_rows(rows, dict.fromkeys(shown, 0.0), axis, ax)
    if len(shown) < len(labels):
        figure.suptitle(f"The strongest {len(shown)} of {len(labels)}; columns= chooses others")
    return figure


def draw_rows(rows: list[Row], references: dict[str, float], axis: str, ax: Any) -> Any:
    """Draw a panel for each column in `references`, with a line at its value there.

    In one `ax`, the panels stand one below another.
    """
    if ax is not None:
        names: list[str] = []
        for label, reference in references.items():
            _draw(ax, rows, label, reference, start=len(names) + 1)
            names += [label, *(row.label for row in rows)]
        canvas.label_rows(ax, names)
        for tick in ax.get_yticklabels()[:: len(rows) + 1]:
            tick.set_fontweight("bold")
        ax.set_xlabel(axis)
        return canvas.figure_of(ax)
    row_height = 0.22 if len(rows) <= 20 else 0.135
    size = 2.4 + 1.2 / min(len(references), _MOST_ABREAST), 1.2 + row_height * len(rows)
    figure, axes = canvas.grid(len(references), size, _MOST_ABREAST, sharey=True)
    for (label, reference), panel in zip(references.items(), axes, strict=True):
        _frame(panel, _draw(panel, rows, label, reference), reference)
        panel.set_title(for_plot(label), fontsize=10)
        panel.locator_params(axis="x", nbins=4)
        canvas.label_rows(panel, [row.label for row in rows])
    figure.supxlabel(axis, fontsize=10)
    return figure


def _share_a_column(group: Group, tidy: pd.DataFrame) -> bool:
    """Say whether two of the group estimate one of the columns that are shown."""
    inside = tidy["experiment"].isin([site.name for site in group])
    return bool(tidy.loc[inside, "column"].duplicated().any())


def _with_signs_changed(tidy: pd.DataFrame, experiments: list[str]) -> pd.DataFrame:
    tidy = tidy.copy()
    rows = tidy["experiment"].isin(experiments)
    negated = -tidy.loc[rows, ["coef", "ci_upper", "ci_lower"]].to_numpy()
    tidy.loc[rows, ["coef", "ci_lower", "ci_upper"]] = negated
    return tidy


def _asked(tidy: pd.DataFrame, columns: Any) -> pd.DataFrame:
    names = [str(name) for name in as_list(columns)]
    known = list(dict.fromkeys([*tidy["column"], *tidy["predictor"]]))
    for name in names:
        if name not in known:
            raise InputError(f"The model has no column {show(name)}. {suggest(name, known)}")
    return tidy[tidy["column"].isin(names) | tidy["predictor"].isin(names)]


def _rows(
    record: FitRecord, groups: list[Group], tidy: pd.DataFrame, alpha: float, random: bool
) -> list[Row]:
    """Return each group's sites followed by their diamond, and then the other experiments."""

    def of(name: str) -> Row:
        return Row(name, tidy[tidy["experiment"] == name].set_index("column"))

    rows = []
    notes = Notes()
    for group in groups:
        doubt_units(group, notes)
        name = "Pooled" if len(groups) == 1 else f"Pooled {group[0].response_name}"
        table, inputs = pooled_tables(record, group, random, alpha, notes)
        rows += _as_pooled([of(site.name) for site in group], inputs, alpha)
        rows.append(Row(f"{name} ({'random' if random else 'fixed'})", table, diamond=True))
    notes.raise_warnings()
    inside = {site.name for group in groups for site in group}
    return rows + [of(name) for name in record.param_slices if name not in inside]


def _as_pooled(sites: list[Row], inputs: pd.DataFrame, alpha: float) -> list[Row]:
    """Put what was pooled in place of the sites' own estimates, wherever that differs."""
    estimates = {row.label: row.estimates.copy() for row in sites}
    for (label, name), row in inputs.loc[departures(inputs).index].iterrows():
        if label in estimates[name].index:
            limits = row["coef"] + np.array([0, -1, 1]) * critical_value(alpha) * row["std_err"]
            estimates[name].loc[label, ["coef", "ci_lower", "ci_upper"]] = limits
    return [replace(row, estimates=estimates[row.label]) for row in sites]


def _draw(ax: Any, rows: list[Row], label: str, reference: float, start: int = 0) -> pd.DataFrame:
    """Draw one column's intervals from row `start` on, and return those of the sites.

    Their squares are sized by precision.
    """
    canvas.figure_of(ax)
    present = [(start + n, row) for n, row in enumerate(rows) if label in row.estimates.index]
    plain = [(y, row.estimates.loc[label]) for y, row in present if not row.diamond]
    heights = [y for y, _ in plain]
    sites = pd.DataFrame([values for _, values in plain])
    colour = canvas.COLOURS[0]
    ax.hlines(heights, sites["ci_lower"], sites["ci_upper"], color=colour, lw=1)
    precision = np.nan_to_num(1 / (sites["ci_upper"] - sites["ci_lower"] + SMALL).to_numpy() ** 2)
    area = 5 + (40 if len(rows) <= 20 else 22) * precision / (precision.max() or 1)
    ax.scatter(sites["coef"], heights, s=area, c=colour, marker="s", linewidths=0, zorder=3)
    ax.axvline(reference, color=canvas.GREY, lw=0.8, zorder=0)
    top = start - 0.5
    for y, row in present:
        if row.diamond:
            pooled = row.estimates.loc[label]
            colour = canvas.COLOURS[1]
            corners = [pooled["ci_lower"], pooled["coef"], pooled["ci_upper"], pooled["coef"]]
            ys = [y, y - 0.45, y, y + 0.45]
            ax.fill(corners, ys, color=colour, lw=0.5, zorder=4, gid="pooled")
            ax.plot([pooled["pi_lower"], pooled["pi_upper"]], [y, y], color=colour, lw=0.8)
            ax.plot([pooled["coef"]] * 2, [top, y], color=colour, ls=":", lw=0.9, zorder=1)
            top = y + 0.5
    return sites


def _frame(ax: Any, sites: pd.DataFrame, reference: float) -> None:
    """Keep a tiny site's interval from squeezing the others, and point to where it runs off."""
    width = sites["ci_upper"] - sites["ci_lower"]
    narrow_sites = sites[width <= _WIDEST * width.median()]
    if len(narrow_sites) in (0, len(sites)):
        return
    ends = [reference, narrow_sites["ci_lower"].min(), narrow_sites["ci_upper"].max()]
    ends += [x for patch in ax.patches for x in patch.get_xy()[:, 0]]
    margin = 0.06 * np.ptp(ends)
    low, high = min(ends) - margin, max(ends) + margin
    for (left, y), (right, _) in (s for s in ax.collections[0].get_segments() if len(s)):
        for beyond, x, marker in ((left < low, low, "<"), (right > high, high, ">")):
            if beyond:
                ax.plot(x, y, marker, color=canvas.COLOURS[0], ms=3.5, clip_on=False)
    ax.set_xlim(low, high)


def _by_experiment(names: list[str], tidy: pd.DataFrame, axis: str, ax: Any) -> Any:
    """Give each experiment a panel, since scales differ; in one axes, offset their rows."""
    labels = pd.Index(tidy["column"].unique())
    panels = ax is None and len(names) <= _MOST_ABREAST
    if panels:
        size = 2.3 + 1.5 / len(names), canvas.height_for(len(labels))
        figure, axes = canvas.grid(len(names), size, _MOST_ABREAST, sharey=True)
    else:
        height = canvas.height_for(len(labels) * (len(names) + 1) // 2)
        figure, ax = canvas.single(ax, (8.0, height))
        axes = [ax] * len(names)
    handles = []
    for k, (name, panel) in enumerate(zip(names, axes, strict=True)):
        of_experiment = tidy[tidy["experiment"] == name]
        nudge = 0.0 if panels else 0.7 * ((k + 0.5) / len(names) - 0.5)
        rows = labels.get_indexer(of_experiment["column"]) + nudge
        colour = canvas.style(k)["color"]
        panel.hlines(
            rows, of_experiment["ci_lower"], of_experiment["ci_upper"], color=colour, lw=1.3
        )
        handles += panel.plot(of_experiment["coef"], rows, ls="", ms=4, **canvas.style(k))
        if panels or k == 0:
            panel.axvline(0, color=canvas.GREY, lw=0.8, zorder=0)
            panel.grid(axis="y", color="#EEEEEE")
            panel.set_axisbelow(True)
            panel.set_xlabel(axis)
            panel.locator_params(axis="x", nbins=4 if panels else 8)
            canvas.label_rows(panel, list(labels))
        if panels:
            panel.set_title(for_plot(name), fontsize=11)
    if not panels:
        canvas.legend(ax, handles, names)
    if not len(labels):
        canvas.say(axes[0], "No predictor was selected")
    return figure
