"""Observed against predicted."""

from typing import Any

import numpy as np

from pseudolik.fitted.linear_predictors import Linear, Linears
from pseudolik.fitted.scores import observed
from pseudolik.report import canvas
from pseudolik.report.escaping import for_plot
from pseudolik.report.summary import MOST_IN_FULL

_BINS, _ROWS_A_BIN = 10, 10


def plot_fit(linears: Linears, ax: Any) -> Any:
    """Give each experiment a panel; in one axes, standardise them. Many sites share one."""
    panels: dict[str, list[Linear]] = {}
    for part in linears.parts:
        name = part.column if len(linears.parts) > MOST_IN_FULL else part.rule.name
        panels.setdefault(name, []).append(part)
    overlay = ax is not None and len(panels) > 1
    if ax is None:
        figure, axes = canvas.grid(max(len(panels), 1), (3.4, 3.3), 4)
    else:
        figure, axes = canvas.figure_of(ax), [ax] * len(panels)
    handles = []
    for k, ((name, parts), own) in enumerate(zip(panels.items(), axes, strict=False)):
        family = parts[0].rule.family
        y, mean, weights = np.hstack([_values(part) for part in parts])
        if overlay:
            y, mean = ((values - y.mean()) / (y.std() or 1.0) for values in (y, mean))
        binned = family.discrete and len(y) >= 2 * _ROWS_A_BIN and not overlay
        shade = float(np.clip(15 / np.sqrt(len(y) + 1), 0.1, 0.6)) / (2 if binned else 1)
        handles += own.plot(
            mean, y, ls="", ms=3.5, mew=0, alpha=shade, rasterized=len(y) > 5000, **canvas.style(k)
        )
        if binned:
            _calibration(own, y, mean, weights)
        if len(mean):
            own.plot(*[[mean.min(), mean.max()]] * 2, color=canvas.GREY, lw=0.8, zorder=0)
        if binned and not family.predicts_probability and mean.min() >= 0:
            _root_scale(own)
        units = " (standardised)" if overlay else ""
        own.set(xlabel=f"Predicted{units}", ylabel=f"Observed{units}")
        if not overlay:
            own.set_title(for_plot(name), fontsize=11)
    if overlay:
        canvas.legend(ax, handles, list(panels))
    return figure


def _values(part: Linear) -> np.ndarray:
    response, rows = observed(part)
    return np.array([response.y, part.mean[rows], response.prior])


def _calibration(ax: Any, y: np.ndarray, mean: np.ndarray, weights: np.ndarray) -> None:
    """Draw the mean response in up to ten bins of the prediction, with two standard errors."""
    count = min(_BINS, len(y) // _ROWS_A_BIN)
    edges = np.quantile(mean, np.arange(1, count) / count)  # equal predictions stay together
    place = np.unique(np.searchsorted(edges, mean), return_inverse=True)[1]
    total = np.bincount(place, weights)
    predicted, seen = (np.bincount(place, weights * own) / total for own in (mean, y))
    error = np.sqrt(np.bincount(place, (weights * (y - seen[place])) ** 2)) / total
    ax.plot(predicted, seen, "k.-", lw=1, label="binned, \u00b1 2 std err")
    ax.vlines(predicted, np.maximum(seen - 2 * error, 0), seen + 2 * error, color="black", lw=1)
    ax.legend(frameon=False, loc="best" if len(y) < 5000 else "upper left", fontsize=8)


def _root_scale(ax: Any) -> None:
    """Keep a few large counts from flattening the bins."""
    functions = (lambda v: np.sign(v) * np.sqrt(np.abs(v))), (lambda v: np.sign(v) * v**2)
    ax.set_yscale("function", functions=functions)
    ax.set_xscale("function", functions=functions)
    for axis, (_, top) in ((ax.xaxis, ax.get_xlim()), (ax.yaxis, ax.get_ylim())):
        steps = np.outer(10.0 ** np.arange(-4, 12), [1, 2, 5]).ravel()
        axis.set_ticks([0, *steps[(steps > top / 80) & (steps <= top)]])
        axis.set_major_formatter("{x:g}")
    ax.set(xlim=(0, None), ylim=(0, None))
