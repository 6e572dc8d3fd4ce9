"""Adjusted means and effects, as a forest or as curves with bands."""

from typing import Any

import numpy as np
import pandas as pd

from pseudolik.base.messages import InputError
from pseudolik.inference.effects.estimate_set import EstimateSet
from pseudolik.results.report import canvas
from pseudolik.results.report.escaping import for_plot
from pseudolik.results.report.estimates_summary import common_name, row_names, varying

_LEAST_POINTS = 3  # of a curve
_CURVE_ROWS = 12  # the height of a panel of curves
_NO_EFFECT = {"difference": 0.0, "link": 0.0, "ratio": 1.0}


def plot_estimates(estimates: EstimateSet, table: pd.DataFrame, ax: Any) -> Any:
    """Draw a panel for each unit. Curves of different variables get panels of their own too."""
    counts = {column: table[column].nunique() for column in estimates.curves}
    axis = max(counts, key=counts.__getitem__, default=None)
    axis = axis if axis is not None and counts[axis] >= _LEAST_POINTS else None
    units = np.full(len(table), "") if estimates.kind == "ratio" else estimates.units
    panels: dict[tuple[str, str, bool], list[int]] = {}
    for row, unit in enumerate(units):
        is_curve = axis is not None and not pd.isna(table[axis][row])
        panels.setdefault((str(unit), table["variable"][row] * is_curve, is_curve), []).append(row)
    if not panels:
        figure, ax = canvas.single(ax)
        canvas.say(ax, "The model has no variables")
        return figure
    heights = [_CURVE_ROWS if key[2] else len(rows) for key, rows in panels.items()]
    figure, axes = _stacked_axes(heights, ax)
    labels = estimates.labels.drop(columns=[axis] if axis else [])
    shown = varying(labels)
    names = np.array(row_names(labels[shown]) if shown else [""] * len(table), dtype=object)
    axes[0].set_title(for_plot(common_name(labels, shown)), fontsize=11)
    for ((unit, _, is_curve), rows), panel in zip(panels.items(), axes, strict=True):
        if is_curve:
            _curves(panel, table.iloc[rows], str(axis), list(names[rows]))
        else:
            _forest(panel, table.iloc[rows], list(names[rows]))
        _value_axis(panel, estimates, unit, "y" if is_curve else "x")
    return figure


def _stacked_axes(heights: list[int], ax: Any) -> tuple[Any, list[Any]]:
    """Return a figure and its axes, one below another, as high as so many rows of a forest."""
    if ax is not None and len(heights) > 1:
        raise InputError(
            "These estimates need several panels. Leave out ax, or choose rows with subset()."
        )
    if ax is not None:
        return canvas.figure_of(ax), [ax]
    inches = min(0.3 + 0.24 * sum(heights) + 0.75 * len(heights), canvas.TALLEST)
    ratios = [height + 0.6 for height in heights]
    return canvas.grid(len(heights), (7.0, inches / len(heights)), 1, height_ratios=ratios)


def _forest(ax: Any, table: pd.DataFrame, names: list[str]) -> None:
    rows = np.arange(len(table))
    ax.hlines(rows, table["ci_lower"], table["ci_upper"], color=canvas.COLOURS[0], lw=1.4)
    ax.plot(table["estimate"], rows, ls="", ms=5, **canvas.style(0))
    canvas.label_rows(ax, names)


def _curves(ax: Any, table: pd.DataFrame, axis: str, names: list[str]) -> None:
    distinct = list(dict.fromkeys(names))
    handles = []
    for number, name in enumerate(distinct):
        curve = table[[each == name for each in names]].astype({axis: float}).sort_values(axis)
        colour = canvas.style(number)["color"]
        dashes = ("-", "--", ":", "-.")[number // len(canvas.COLOURS) % 4]
        ax.fill_between(
            curve[axis], curve["ci_lower"], curve["ci_upper"], color=colour, alpha=0.18, lw=0
        )
        handles += ax.plot(curve[axis], curve["estimate"], color=colour, ls=dashes, lw=1.6)
    ax.set_xlabel(for_plot(axis))
    if any(distinct):
        canvas.legend(ax, handles, distinct)


def _value_axis(ax: Any, estimates: EstimateSet, unit: str, side: str) -> None:
    """Name the axis of the estimates, and mark where there would be no effect."""
    from matplotlib import ticker

    kind, axis = estimates.kind, getattr(ax, f"{side}axis")
    unit = for_plot(unit)
    what = {
        "mean": "Probability" if unit == "probability" else f"Mean {unit}",
        "difference": f"Difference in {unit}",
        "ratio": "Ratio of means",
        "link": unit.capitalize() if unit.startswith("log ") else f"Difference in {unit}",
    }[kind]
    interval = (
        f"{100 * (1 - estimates.alpha):g}%{' simultaneous' * estimates.simultaneous} interval"
    )
    axis.set_label_text(f"{what}\n({interval})" if side == "y" else f"{what} ({interval})")
    if kind in _NO_EFFECT:
        line = ax.axvline if side == "x" else ax.axhline
        line(_NO_EFFECT[kind], color=canvas.GREY, lw=0.8, zorder=0)
        ax.autoscale(axis=side)
    if kind == "ratio":
        getattr(ax, f"set_{side}scale")("log")
        low, high = axis.get_view_interval()
        is_wide = high > 4 * low
        axis.set_major_locator(
            ticker.LogLocator(subs=(1, 2, 5)) if is_wide else ticker.MaxNLocator(5)
        )
        axis.set_major_formatter("{x:.3g}")
        axis.set_minor_locator(ticker.NullLocator())
