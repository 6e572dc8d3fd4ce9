"""The selected predictors as a heat map."""

from typing import Any

import numpy as np
import pandas as pd

from pseudolik.record.fit import FitRecord
from pseudolik.report import canvas
from pseudolik.report.escaping import for_plot
from pseudolik.report.frames import slopes

_MOST_PANELS = 6
_HEAT_COLUMNS = 300  # in all; beyond that neighbouring rows are averaged


def plot_heatmap(record: FitRecord, tidy: pd.DataFrame, values: str, ax: Any) -> Any:
    tidy = slopes(record, tidy)
    labels = pd.Index(tidy.loc[tidy["predictor"].isin(record.selected), "column"].unique())
    if values == "data":  # a column is the same whatever its class or reference level
        pairs = (
            zip(e.recipe.labels, e.predictors[:: e.family.n_linear_predictors], strict=True)
            for e in record.experiments
        )
        labels = pd.Index(
            dict.fromkeys(a for own in pairs for a, name in own if name in record.selected)
        )
    figure, ax = canvas.single(
        ax, (8.5 if values == "data" else 6.0, canvas.height_for(len(labels)) + 0.4)
    )
    if not len(labels):
        canvas.say(ax, "No predictor was selected")
        return figure
    blocks = []
    for one in record.experiments:
        if values == "data":
            x = one.required_training.x[:, one.required_training.response.likelihood.order]
            spread = np.maximum(x.std(axis=1, keepdims=True), 1e-300)
            x = (x - x.mean(axis=1, keepdims=True)) / spread
            count = min(x.shape[1], max(_HEAT_COLUMNS // len(record.param_slices), 10))
            bins = np.array_split(x, count, axis=1)
            own = pd.DataFrame(
                np.column_stack([part.mean(axis=1) for part in bins]), one.recipe.labels
            )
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
        if values == "data" and one.required_training.response.likelihood.can_classify:
            ax.axvline(
                k + 1 - one.required_training.response.y.mean(), color="black", lw=1, ls="--"
            )
    ax.set(facecolor="#BBBBBB", xlim=(0, len(blocks)))
    slant = {"rotation": 90} if len(blocks) > _MOST_PANELS else {}
    ax.set_xticks(
        np.arange(len(blocks)) + 0.5, [for_plot(name) for name in record.param_slices], **slant
    )
    canvas.label_rows(ax, list(labels))
    if values == "data":
        ax.set_xlabel("Rows of each experiment, by increasing response")
    figure.colorbar(
        image, ax=ax, label="Standardised value" if values == "data" else "z", aspect=30
    )
    return figure
