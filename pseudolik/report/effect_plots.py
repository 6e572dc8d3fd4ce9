"""Plots of the chosen model: its coefficients, its predictors and its fit."""

from typing import Any

import numpy as np
import pandas as pd

from pseudolik.fitted.linear_predictors import Linears
from pseudolik.fitted.record import FitRecord
from pseudolik.messages import in_experiment
from pseudolik.report import canvas
from pseudolik.report.escaping import for_plot

_MOST_PANELS = 6
_HEAT_COLUMNS = 300  # in all; beyond that neighbouring rows are averaged


def _slopes(record: FitRecord, tidy: pd.DataFrame) -> pd.DataFrame:
    return tidy.loc[[name is not None for one in record.experiments for name in one.predictors]]


def plot_coef(record: FitRecord, tidy: pd.DataFrame, alpha: float, ax: Any) -> Any:
    """Give each experiment a panel, since scales differ; in one axes, offset their rows."""
    tidy, names = _slopes(record, tidy), list(record.where)
    labels = pd.Index(tidy["column"].unique())
    panels = ax is None and len(names) <= _MOST_PANELS
    if panels:
        size = 2.3 + 1.5 / len(names), canvas.height_for(len(labels))
        figure, axes = canvas.grid(len(names), size, _MOST_PANELS, sharey=True)
    else:
        figure, ax = canvas.single(
            ax, (8.0, canvas.height_for(len(labels) * (len(names) + 1) // 2))
        )
        axes = [ax] * len(names)
    handles = []
    for k, (name, own) in enumerate(zip(names, axes, strict=True)):
        part = tidy[tidy["experiment"] == name]
        nudge = 0.0 if panels else 0.7 * ((k + 0.5) / len(names) - 0.5)
        rows = labels.get_indexer(part["column"]) + nudge
        own.hlines(rows, part["ci_lower"], part["ci_upper"], color=canvas.style(k)["color"], lw=1.3)
        handles += own.plot(part["coef"], rows, ls="", ms=4, **canvas.style(k))
        if panels or k == 0:
            own.axvline(0, color=canvas.GREY, lw=0.8, zorder=0)
            own.grid(axis="y", color="#EEEEEE")
            own.set_axisbelow(True)
            own.set_xlabel(f"Coefficient, {100 * (1 - alpha):g}% interval")
            own.locator_params(axis="x", nbins=4 if panels else 8)
            canvas.label_rows(own, list(labels))
        if panels:
            own.set_title(for_plot(name), fontsize=11)
    if not panels:
        canvas.legend(ax, handles, names)
    if not len(labels):
        canvas.say(axes[0], "No predictor was selected")
    return figure


def plot_heatmap(record: FitRecord, tidy: pd.DataFrame, values: str, ax: Any) -> Any:
    tidy = _slopes(record, tidy)
    labels = pd.Index(tidy.loc[tidy["predictor"].isin(record.selected), "column"].unique())
    figure, ax = canvas.single(
        ax, (8.5 if values == "data" else 6.0, canvas.height_for(len(labels)) + 0.4)
    )
    if not len(labels):
        canvas.say(ax, "No predictor was selected")
        return figure
    blocks = []
    for one in record.experiments:
        if values == "data":
            x = one.rows.x[:, np.argsort(one.rows.response.y, kind="stable")]
            spread = np.maximum(x.std(axis=1, keepdims=True), 1e-300)
            x = (x - x.mean(axis=1, keepdims=True)) / spread
            count = min(x.shape[1], max(_HEAT_COLUMNS // len(record.where), 10))
            bins = np.array_split(x, count, axis=1)
            own = pd.DataFrame(np.column_stack([part.mean(axis=1) for part in bins]), one.labels)
        else:
            own = tidy[tidy["experiment"] == one.name].set_index("column")[["z"]]
        blocks.append(own.reindex(labels).to_numpy())
    limit = float(np.nanquantile(np.abs(np.hstack(blocks)), 0.99 if values == "data" else 1))
    for k, block in enumerate(blocks):
        extent = k, k + 1, len(labels) - 0.5, -0.5
        image = ax.imshow(
            block,
            "RdBu_r",
            aspect="auto",
            interpolation="nearest",
            vmin=-limit,
            vmax=limit,
            extent=extent,
        )
        ax.axvline(k, color="black", lw=1.2)
        one = record.experiments[k]
        if values == "data" and one.rows.response.likelihood.can_classify:
            ax.axvline(k + 1 - one.rows.response.y.mean(), color="black", lw=1, ls="--")
    ax.set(facecolor="#BBBBBB", xlim=(0, len(blocks)))
    slant = {"rotation": 90} if len(blocks) > _MOST_PANELS else {}
    ax.set_xticks(np.arange(len(blocks)) + 0.5, [for_plot(name) for name in record.where], **slant)
    canvas.label_rows(ax, list(labels))
    if values == "data":
        ax.set_xlabel("Rows of each experiment, by increasing response")
    figure.colorbar(
        image, ax=ax, label="Standardised value" if values == "data" else "z", aspect=30
    )
    return figure


def plot_fit(linears: Linears, ax: Any) -> Any:
    """Give each experiment a panel; in one axes, standardise them."""
    parts = linears.parts
    overlay = ax is not None and len(parts) > 1
    figure, axes = (
        canvas.grid(len(parts), (3.4, 3.3), 4)
        if ax is None
        else (canvas.figure_of(ax), [ax] * len(parts))
    )
    handles = []
    for k, (part, own) in enumerate(zip(parts, axes, strict=True)):
        one = part.experiment
        with in_experiment(one.name):
            y = (
                one.rows.response.y
                if linears.frame is None
                else one.recipe.observe(linears.frame, one.family, one.event)
            )
        keep = ~np.isnan(y + part.mean)
        y, mean = y[keep], part.mean[keep]
        binary = one.family.predicts_probability and len(y) >= 20 and np.isin(y, (0, 1)).all()
        if overlay:
            y, mean = ((values - y.mean()) / (y.std() or 1.0) for values in (y, mean))
        shade = float(np.clip(15 / np.sqrt(len(y) + 1), 0.1, 0.6))
        handles += own.plot(
            mean, y, ls="", ms=3.5, mew=0, alpha=shade, rasterized=len(y) > 5000, **canvas.style(k)
        )
        if binary and not overlay:
            bins = np.array_split(np.argsort(mean, kind="stable"), min(10, len(y) // 10))
            own.plot(
                [mean[b].mean() for b in bins],
                [y[b].mean() for b in bins],
                "k.-",
                lw=1,
                label="binned",
            )
            own.legend(frameon=False, loc="center right", fontsize=8)
        middle = float(np.mean(mean)) if len(mean) else 0.0
        own.axline((middle, middle), slope=1, color=canvas.GREY, lw=0.8, zorder=0)
        units = " (standardised)" if overlay else ""
        own.set(xlabel=f"Predicted{units}", ylabel=f"Observed{units}")
        if not overlay:
            own.set_title(for_plot(one.name), fontsize=11)
    if overlay:
        canvas.legend(ax, handles, [part.experiment.name for part in parts])
    return figure
