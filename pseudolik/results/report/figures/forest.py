"""Forest plots: of each column across sites, or of each of a few experiments."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pseudolik.base.distributions import critical_value
from pseudolik.base.linalg import SMALL
from pseudolik.base.messages import InputError
from pseudolik.base.notes import Notes
from pseudolik.design.predictors import as_list
from pseudolik.inference.record.directions import in_one_direction
from pseudolik.inference.record.experiment import ExperimentRecord
from pseudolik.inference.record.fit import FitRecord
from pseudolik.inference.record.fitted_terms import labels_named
from pseudolik.inference.sites.groups import Group, doubt_units, site_groups
from pseudolik.inference.sites.pooled import departures, pooled_tables
from pseudolik.inference.testing.predictor_tests import curve_columns
from pseudolik.results.report.estimate_frames import is_selective, slopes, strength
from pseudolik.results.report.figures import canvas
from pseudolik.results.report.labels import printed

_MOST_ABREAST = 6
_MOST_PANELS = 24
_TITLE_WIDTH = 26  # characters
_FARTHEST = 50  # log ratio, where an unbounded interval ends
_POOLED = ["coef", "ci_lower", "ci_upper", "pi_lower", "pi_upper"]
_WIDEST = 3.0  # times the median interval, beyond which one may run off the axes


@dataclass(frozen=True)
class Row:
    """One line of a forest plot, in all of its panels."""

    label: str
    estimates: pd.DataFrame  # by column: coef, ci_lower, ci_upper, and for a diamond pi_*
    diamond: bool = False
    adjusted: bool = False  # for pooling, so that these are not the site's own estimates


@dataclass(frozen=True)
class Axis:
    """What the numbers of a panel are."""

    text: str
    shows_ratios: bool = False  # their exponentials, on a log scale

    def shown(self, values: Any) -> Any:
        return np.exp(np.clip(values, -_FARTHEST, _FARTHEST)) if self.shows_ratios else values

    def set_ticks(self, ax: Any, count: int = 4) -> None:
        if self.shows_ratios:
            canvas.ratio_axis(ax)
        else:
            ax.locator_params(axis="x", nbins=count)


@dataclass(frozen=True)
class Request:
    experiments: list[ExperimentRecord]
    columns: Any
    alpha: float
    random: bool  # effects, for the diamonds
    exponentiate: bool
    own_estimates: bool  # of the sites, in place of what was pooled

    def ratios(self, experiments: list[ExperimentRecord]) -> set[str | None]:
        return {e.family.words.ratio if self.exponentiate else None for e in experiments}

    def axis(self, experiments: list[ExperimentRecord], tidy: pd.DataFrame) -> Axis:
        """Return the axis that these experiments share."""
        ratios = self.ratios(experiments)
        if None in ratios and len(ratios) > 1:
            raise InputError(
                "Only some of these experiments have ratios, so they cannot share an axis. Choose "
                "with experiment=, or leave out exponentiate."
            )
        what = "ratio" if len(ratios) > 1 else ratios.copy().pop() or "coefficient"
        if self.exponentiate and all(e.family.link_name == "Identity" for e in experiments):
            what = "difference"
        interval = f"{tidy.attrs['intervals']} {100 * (1 - self.alpha):g}% interval"
        if self.exponentiate:
            interval = interval.removeprefix("ordinary ")
        return Axis(f"{printed(what.capitalize())}, {interval}", None not in ratios)


def plot_coef(record: FitRecord, tidy: pd.DataFrame, request: Request, ax: Any) -> Any:
    """Draw a panel for each column with a row for each experiment, or else the other way round.

    The first suits sites, many experiments, and the ratios of a few named columns.
    """
    experiments, columns = request.experiments, request.columns
    names = [experiment.name for experiment in experiments]
    selective = is_selective(tidy)
    if columns is not None:
        asked = (labels_named(record.experiments, str(name)) for name in as_list(columns))
        tidy = tidy[tidy["column"].isin(set[str]().union(*asked))]
    else:
        tidy = slopes(record, tidy)
        if request.exponentiate:  # The ratio of a spline's coefficient compares nothing.
            curves = [record.names[n] for own in curve_columns(record) for n in own]
            tidy = tidy.drop(index=curves)
    tidy = tidy[tidy["experiment"].isin(names)]
    aligned, turned = in_one_direction(record)
    groups = ([site for site in group if site.name in names] for group in site_groups(aligned))
    shared = [group for group in groups if _share_a_column(group, tidy)]
    alike = any(not doubt_units(group, Notes()) for group in shared)
    ratios = request.ratios(experiments)
    few_ratios = (
        None not in ratios and columns is not None and tidy["column"].nunique() < len(names)
    )
    is_mixed = None in ratios and len(ratios) > 1 and len(names) <= _MOST_PANELS
    if tidy.empty or is_mixed or not (alike or few_ratios or len(names) > _MOST_ABREAST):
        return _by_experiment(tidy, request, ax)
    axis = request.axis(experiments, tidy)
    tidy = _with_signs_changed(tidy, turned)
    # Pooled effects do not allow for the selection.
    rows = _rows(aligned, [] if selective else shared, tidy, request)
    if any(row.adjusted for row in rows):
        axis = replace(axis, text=f"{axis.text}\n(sites as adjusted for pooling)")
    remarks = {e.name: e.family.words.ratio for e in experiments if len(ratios) > 1}
    remarks |= dict.fromkeys(turned, "reversed")
    rows = [
        replace(row, label=f"{printed(row.label)} ({remarks[row.label]})")
        if row.label in remarks
        else row
        for row in rows
    ]
    labels = list(tidy["column"].unique())
    strongest = strength(tidy).groupby(tidy["column"]).sum().nlargest(_MOST_PANELS).index
    shown = [label for label in labels if columns is not None or label in strongest]
    figure = draw_rows(rows, dict.fromkeys(shown, 0.0), axis, ax)
    if len(shown) < len(labels):
        figure.suptitle(f"The strongest {len(shown)} of {len(labels)}; columns= chooses others")
    return figure


def draw_rows(rows: list[Row], references: dict[str, float], axis: Axis, ax: Any) -> Any:
    """Draw a panel for each column in `references`, with a line at its value there.

    In one `ax`, the panels stand one below another.
    """
    if ax is not None:
        names: list[str] = []
        for label, reference in references.items():
            _draw(ax, rows, label, reference, axis, start=len(names) + 1)
            names += [label, *(row.label for row in rows)]
        canvas.label_rows(ax, names)
        for tick in ax.get_yticklabels()[:: len(rows) + 1]:
            tick.set_fontweight("bold")
        ax.set_xlabel(axis.text)
        axis.set_ticks(ax, 8)
        return canvas.figure_of(ax)
    row_height = 0.22 if len(rows) <= 20 else 0.135
    size = 2.4 + 1.8 / min(len(references), _MOST_ABREAST), 1.2 + row_height * len(rows)
    figure, axes = canvas.grid(len(references), size, _MOST_ABREAST, sharey=True)
    for (label, reference), panel in zip(references.items(), axes, strict=True):
        _frame(panel, _draw(panel, rows, label, reference, axis), reference, axis)
        canvas.title(panel, label, width=_TITLE_WIDTH)
        axis.set_ticks(panel)
        canvas.label_rows(panel, [row.label for row in rows])
    if len(axes) > 1:
        figure.supxlabel(axis.text, fontsize=10)
    else:
        axes[0].set_xlabel(axis.text)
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


def _rows(
    record: FitRecord, groups: list[Group], tidy: pd.DataFrame, request: Request
) -> list[Row]:
    """Return each group's sites followed by their diamond, and then the other experiments."""

    def of(name: str) -> Row:
        return Row(name, tidy[tidy["experiment"] == name].set_index("column"))

    rows = []
    notes, random = Notes(), request.random
    for group in groups:
        doubt_units(group, notes)
        name = "Pooled" if len(groups) == 1 else f"Pooled {printed(group[0].response_name)}"
        table, inputs = pooled_tables(record, group, random, request.alpha, notes)
        sites = [of(site.name) for site in group]
        rows += sites if request.own_estimates else _as_pooled(sites, inputs, request.alpha)
        rows.append(Row(f"{name} ({'random' if random else 'fixed'})", table, diamond=True))
    notes.raise_warnings()
    inside = {site.name for group in groups for site in group}
    return rows + [of(e.name) for e in request.experiments if e.name not in inside]


def _as_pooled(sites: list[Row], inputs: pd.DataFrame, alpha: float) -> list[Row]:
    """Put what was pooled in place of the sites' own estimates, wherever that differs."""
    estimates = {row.label: row.estimates.copy() for row in sites}
    adjusted = set()
    for (label, name), row in inputs.loc[departures(inputs).index].iterrows():
        if label in estimates[name].index:
            adjusted.add(name)
            limits = row["coef"] + np.array([0, -1, 1]) * critical_value(alpha) * row["std_err"]
            estimates[name].loc[label, ["coef", "ci_lower", "ci_upper"]] = limits
    return [Row(row.label, estimates[row.label], adjusted=row.label in adjusted) for row in sites]


def _draw(
    ax: Any, rows: list[Row], label: str, reference: float, axis: Axis, start: int = 0
) -> pd.DataFrame:
    """Draw one column's intervals from row `start` on, and return those of the sites.

    Their squares are sized by precision.
    """
    canvas.figure_of(ax)
    present = [(start + n, row) for n, row in enumerate(rows) if label in row.estimates.index]
    plain = [(y, row.estimates.loc[label]) for y, row in present if not row.diamond]
    heights = [y for y, _ in plain]
    sites = pd.DataFrame([values for _, values in plain])
    colour = canvas.COLOURS[0]
    shown = axis.shown
    if axis.shows_ratios:
        ax.set_xscale("log")
    ax.hlines(heights, shown(sites["ci_lower"]), shown(sites["ci_upper"]), color=colour, lw=1)
    precision = np.nan_to_num(1 / (sites["ci_upper"] - sites["ci_lower"] + SMALL).to_numpy() ** 2)
    area = 5 + (40 if len(rows) <= 20 else 22) * precision / (precision.max() or 1)
    ax.scatter(shown(sites["coef"]), heights, s=area, c=colour, marker="s", linewidths=0, zorder=3)
    ax.axvline(shown(reference), color=canvas.GREY, lw=0.8, zorder=0)
    top = start - 0.5
    for y, row in present:
        if row.diamond:
            pooled = shown(row.estimates.loc[label, _POOLED].astype(float))
            colour = canvas.COLOURS[1]
            corners = [pooled["ci_lower"], pooled["coef"], pooled["ci_upper"], pooled["coef"]]
            ys = [y, y - 0.45, y, y + 0.45]
            ax.fill(corners, ys, color=colour, lw=0.5, zorder=4, gid="pooled")
            ax.plot([pooled["pi_lower"], pooled["pi_upper"]], [y, y], color=colour, lw=0.8)
            ax.plot([pooled["coef"]] * 2, [top, y], color=colour, ls=":", lw=0.9, zorder=1)
            top = y + 0.5
    return sites


def _frame(ax: Any, sites: pd.DataFrame, reference: float, axis: Axis) -> None:
    """Keep a tiny site's interval from squeezing the others, and point to where it runs off."""
    width = sites["ci_upper"] - sites["ci_lower"]
    narrow_sites = sites[width <= _WIDEST * width.median()]
    if len(narrow_sites) in (0, len(sites)):
        return
    ends = [reference, narrow_sites["ci_lower"].min(), narrow_sites["ci_upper"].max()]
    corners = [x for patch in ax.patches for x in patch.get_xy()[:, 0]]
    ends += list(np.log(corners) if axis.shows_ratios else corners)
    margin = 0.06 * np.ptp(ends)
    low, high = axis.shown(np.array([min(ends) - margin, max(ends) + margin]))
    for (left, y), (right, _) in (s for s in ax.collections[0].get_segments() if len(s)):
        for beyond, x, marker in ((left < low, low, "<"), (right > high, high, ">")):
            if beyond:
                ax.plot(x, y, marker, color=canvas.COLOURS[0], ms=3.5, clip_on=False)
    ax.set_xlim(low, high)


def _by_experiment(tidy: pd.DataFrame, request: Request, ax: Any) -> Any:
    """Give each experiment a panel, since scales differ; in one axes, offset their rows."""
    experiments = request.experiments
    count, labels = len(experiments), pd.Index(tidy["column"].unique())
    panels = ax is None and count <= _MOST_PANELS
    if panels:
        size = 2.3 + 1.5 / min(count, _MOST_ABREAST), canvas.height_for(len(labels))
        figure, axes = canvas.grid(count, size, _MOST_ABREAST, sharey=True)
    else:
        figure, ax = canvas.single(ax, (8.0, canvas.height_for(len(labels) * (count + 1) // 2)))
        axes = [ax] * count
    handles = []
    for k, (experiment, panel) in enumerate(zip(experiments, axes, strict=True)):
        axis = request.axis([experiment] if panels else experiments, tidy)
        own = tidy[tidy["experiment"] == experiment.name]
        nudge = 0.0 if panels else 0.7 * ((k + 0.5) / count - 0.5)
        rows = labels.get_indexer(own["column"]) + nudge
        if axis.shows_ratios:
            panel.set_xscale("log")
        coef, lower, upper = (axis.shown(own[name]) for name in _POOLED[:3])
        panel.hlines(rows, lower, upper, color=canvas.style(k)["color"], lw=1.3)
        handles += panel.plot(coef, rows, ls="", ms=4, **canvas.style(k))
        if panels or k == count - 1:
            panel.axvline(axis.shown(0.0), color=canvas.GREY, lw=0.8, zorder=0)
            panel.grid(axis="y", color="#EEEEEE")
            panel.set_axisbelow(True)
            panel.set_xlabel(axis.text.replace(", ", ",\n") if panels and count > 1 else axis.text)
            axis.set_ticks(panel, 4 if panels else 8)
            canvas.label_rows(panel, list(labels))
        if panels:
            canvas.title(panel, experiment.name, width=_TITLE_WIDTH)
    if not panels:
        canvas.legend(ax, handles, [experiment.name for experiment in experiments])
    if not len(labels):
        canvas.say(axes[0], "No predictor was selected")
    return figure
