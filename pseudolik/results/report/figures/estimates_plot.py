"""Adjusted means and effects, as a forest or as curves with bands."""

from typing import Any

import numpy as np
import pandas as pd

from pseudolik.base.messages import InputError
from pseudolik.inference.effects.estimate_set import SLOPES, EstimateSet
from pseudolik.results.report.estimates_summary import common_name, row_names, varying
from pseudolik.results.report.figures import canvas
from pseudolik.results.report.labels import printed

_LEAST_POINTS = 3  # of a curve
_MOST_CURVES = 6  # or rows of a forest, before a panel counts as crowded
_CURVE_ROWS = 10  # the height of a panel of curves
_DASHES = ("-", "--", ":", "-.")
_RATIOS = {"risk": "Risk ratio", "probability": "Ratio of probabilities"}
_NO_EFFECT = {"difference": 0.0, "link": 0.0, "ratio": 1.0}


def plot_estimates(
    estimates: EstimateSet, table: pd.DataFrame, labels: pd.DataFrame, ax: Any
) -> Any:
    """Draw panels, each titled by what its rows have in common."""
    counts = {column: table[column].nunique() for column in estimates.curves}
    axis = max(counts, key=counts.__getitem__, default=None)
    axis = axis if axis is not None and counts[axis] >= _LEAST_POINTS else None
    labels = labels.drop(columns=[axis] if axis else [])
    is_curve = table[axis].notna().to_numpy() if axis else np.zeros(len(table), dtype=bool)
    units = np.full(len(table), "") if estimates.kind == "ratio" else estimates.units
    panels = _panels(labels, units, is_curve)
    if not panels:
        figure, ax = canvas.single(ax)
        canvas.say(ax, "The model has no variables")
        return figure
    heights = [_CURVE_ROWS if is_curve[rows[0]] else len(rows) for rows in panels]
    figure, axes = _stacked_axes(heights, ax)
    for rows, panel in zip(panels, axes, strict=True):
        own = labels.iloc[rows]
        shown = varying(own)
        canvas.title(panel, common_name(own, shown), width=60)
        if is_curve[rows[0]]:
            _curves(panel, table.iloc[rows], str(axis), own[shown])
        else:
            _forest(panel, table.iloc[rows], row_names(own[shown]) or [""])
        is_risk = "time" in table and table["time"].iloc[rows].notna().all()
        kinds = set(estimates.units[rows])
        unit = "risk" if is_risk else str(kinds.pop()) if len(kinds) == 1 else ""
        _value_axis(panel, estimates, unit, "y" if is_curve[rows[0]] else "x")
    return figure


def _panels(labels: pd.DataFrame, units: np.ndarray, is_curve: np.ndarray) -> list[np.ndarray]:
    """Return each panel's rows.

    Units differ between panels, and so do slopes and contrasts, or the variables of curves. A
    crowded panel is split by class, and one of curves then by experiment.
    """
    is_slope = labels["contrast"].isin(SLOPES).to_numpy()
    keys = pd.DataFrame({"unit": units, "curve": is_curve})
    keys["what"] = np.where(is_curve, labels["variable"], is_slope.astype(str))
    panels = _split(np.arange(len(labels)), keys)
    for column in (column for column in ("class", "experiment") if column in labels):
        crowded = [
            len(labels.iloc[rows].astype(str).drop_duplicates()) > _MOST_CURVES
            and (column == "class" or is_curve[rows[0]])
            for rows in panels
        ]
        pairs = zip(panels, crowded, strict=True)
        panels = [
            part
            for rows, is_crowded in pairs
            for part in (_split(rows, labels[[column]]) if is_crowded else [rows])
        ]
    return panels


def _split(rows: np.ndarray, keys: pd.DataFrame) -> list[np.ndarray]:
    codes = _codes(keys.iloc[rows])
    return [rows[codes == code] for code in np.unique(codes)]


def _codes(labels: pd.DataFrame) -> np.ndarray:
    """Number the distinct rows in their order."""
    numbers: dict[tuple[str, ...], int] = {}
    texts = (tuple(map(str, row)) for row in labels.to_numpy())
    return np.array([numbers.setdefault(text, len(numbers)) for text in texts], dtype=int)


def _stacked_axes(heights: list[int], ax: Any) -> tuple[Any, list[Any]]:
    """Return a figure and its axes, one below another, as high as so many rows of a forest."""
    if ax is not None and len(heights) > 1:
        raise InputError(
            "These estimates need several panels. Leave out ax, or choose rows with subset()."
        )
    if ax is not None:
        return canvas.figure_of(ax), [ax]
    inches = min(0.3 + 0.24 * sum(heights) + 0.95 * len(heights), canvas.TALLEST)
    ratios = [height + 0.6 for height in heights]
    return canvas.grid(len(heights), (7.0, inches / len(heights)), 1, height_ratios=ratios)


def _forest(ax: Any, table: pd.DataFrame, names: list[str]) -> None:
    rows = np.arange(len(table))
    ax.hlines(rows, table["ci_lower"], table["ci_upper"], color=canvas.COLOURS[0], lw=1.4)
    ax.plot(table["estimate"], rows, ls="", ms=5, **canvas.style(0))
    canvas.label_rows(ax, names)


def _curves(ax: Any, table: pd.DataFrame, axis: str, labels: pd.DataFrame) -> None:
    """Colour tells the first label, and dashes the others, if there are dashes enough."""
    curves, names = _codes(labels), row_names(labels) or [""] * len(table)
    colours, dashes = _codes(labels.iloc[:, :1]), _codes(labels.iloc[:, 1:])
    if dashes.max() >= len(_DASHES) or colours.max() >= len(canvas.COLOURS):
        colours, dashes = curves, curves // len(canvas.COLOURS)
    firsts = np.unique(curves, return_index=True)[1]
    handles = []
    for first in firsts:
        curve = table[curves == curves[first]].astype({axis: float}).sort_values(axis)
        colour, line = canvas.style(colours[first])["color"], _DASHES[dashes[first] % len(_DASHES)]
        ax.fill_between(
            curve[axis], curve["ci_lower"], curve["ci_upper"], color=colour, alpha=0.18, lw=0
        )
        handles += ax.plot(curve[axis], curve["estimate"], color=colour, ls=line, lw=1.6)
    ax.set_xlabel(canvas.wrapped(axis, 60))
    if len(firsts) > 1:
        canvas.legend(ax, handles, [names[first] for first in firsts])


def _value_axis(ax: Any, estimates: EstimateSet, unit: str, side: str) -> None:
    """Name the axis of the estimates, and mark where there would be no effect."""
    kind, axis = estimates.kind, getattr(ax, f"{side}axis")
    unit = printed(unit)
    what = {
        "mean": unit.capitalize() if unit in ("probability", "risk") else f"Mean {unit}",
        "difference": f"Difference in {unit}",
        "ratio": _RATIOS.get(unit, "Ratio of means"),
        "link": unit.capitalize() if unit.startswith("log ") else f"Difference in {unit}",
    }[kind]
    interval = (
        f"{100 * (1 - estimates.alpha):g}%{' simultaneous' * estimates.simultaneous} interval"
    )
    upright = f"{canvas.wrapped(what, 32)}\n({interval})"
    axis.set_label_text(upright if side == "y" else canvas.wrapped(f"{what} ({interval})", 64))
    if kind in _NO_EFFECT:
        line = ax.axvline if side == "x" else ax.axhline
        line(_NO_EFFECT[kind], color=canvas.GREY, lw=0.8, zorder=0)
        ax.autoscale(axis=side)
    if kind == "ratio":
        canvas.ratio_axis(ax, side)
