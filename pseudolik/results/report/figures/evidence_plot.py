"""Every predictor's evidence against the threshold."""

from typing import Any

import numpy as np

from pseudolik.inference.record.fit import FitRecord
from pseudolik.results.report.evidence_tables import error_rate, saved_evidence
from pseudolik.results.report.figures import canvas
from pseudolik.results.report.formats.escaping import for_plot
from pseudolik.results.report.labels import printed

_LINEAR = 10  # -log10 p up to which the axis is linear


def plot_evidence(record: FitRecord, top: int, ax: Any) -> Any:
    """Draw -log10 p in formula order, with the threshold, and name the `top` predictors."""
    evidence = saved_evidence(record)
    figure, ax = canvas.single(ax, (8.0, 4.4))
    height, position = -evidence.log_p / np.log(10), np.arange(1, len(evidence.log_p) + 1)
    threshold = -evidence.log_threshold / np.log(10)
    chosen = np.isin(evidence.predictors, record.selected)
    missed = ~chosen & (height >= threshold)
    handles, labels = [], []
    for rows, label, style in (
        (chosen, "selected", canvas.style(0)),
        (missed, "left out, above the threshold", canvas.style(1)),
        (~chosen & ~missed, "not selected", {"color": canvas.GREY, "marker": "."}),
    ):
        if rows.any():
            points = {"ls": "", "ms": 5, "rasterized": rows.sum() > 5000}
            handles += ax.plot(position[rows], height[rows], **points, **style)
            labels.append(label)
    handles.append(ax.axhline(threshold, color="black", ls=":", lw=1))
    labels.append(error_rate(record))
    if height.max(initial=0) > 3 * _LINEAR:
        ax.set_yscale("symlog", linthresh=_LINEAR, linscale=1.5)
        ticks = [0, 5, *(step * 10**power for power in range(1, 7) for step in (1, 2, 5))]
        ax.set_yticks([tick for tick in ticks if tick < 1.5 * height.max()])
        ax.yaxis.set_major_formatter("{x:,.0f}")
    ax.set_ylim(0, 1.25 * max(height.max(initial=0), threshold))
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set(xlabel="Predictor, in formula order", ylabel="\u2212log10 p, given the selected")
    order = np.argsort(-height, kind="stable")
    named = order[missed[order]][: top // 2]  # these need a name most, and are seldom the highest
    named = np.concatenate([named, np.setdiff1d(order[(chosen | missed)[order]], named, True)])
    strongest = order[np.isin(order, named[:top])]
    _label(ax, [(position[j], height[j], evidence.predictors[j]) for j in strongest])
    canvas.legend(ax, handles, labels)
    return figure


def _label(ax: Any, points: list[tuple[float, float, str]]) -> None:
    """Name points from the top down, moving a name down where it would cover a name or a point."""
    to_axes = ax.transScale + ax.transLimits
    ax.autoscale_view(scaley=False)
    places = [to_axes.transform((x, y)) for x, y, _ in points]
    taken = [(across - 0.005, across + 0.005, up) for across, up in places]
    for (x, y, name), (across, up) in zip(points, places, strict=True):
        text = for_plot(printed(name))
        width = 0.014 * len(text)
        left = across + 0.02 if across + width < 0.97 else across - 0.02 - width
        level = up
        while any(
            left < end and start < left + width and abs(level - other) < 0.04
            for start, end, other in taken
        ):
            level -= 0.01
        taken.append((left, left + width, level))
        line = {"arrowstyle": "-", "color": canvas.GREY, "lw": 0.5, "shrinkA": 0}
        side, anchor = ("left", left) if left > across else ("right", left + width)
        style = {"size": 8, "ha": side, "va": "center", "arrowprops": None if level == up else line}
        ax.annotate(text, (x, y), (anchor, level), textcoords="axes fraction", **style)
