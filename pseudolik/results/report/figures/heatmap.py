"""The selected predictors as a heat map."""

from typing import Any

import numpy as np
import pandas as pd

from pseudolik.base.linalg import TINY
from pseudolik.inference.record.experiment import ExperimentRecord
from pseudolik.inference.record.fit import FitRecord
from pseudolik.results.report.estimate_frames import slopes
from pseudolik.results.report.figures import canvas

_HEAT_COLUMNS = 300  # in all; beyond that neighbouring rows are averaged


def plot_heatmap(record: FitRecord, tidy: pd.DataFrame, values: str, ax: Any) -> Any:
    """Draw the selected columns' "data" or "z" statistics, in a strip for each experiment."""
    tidy = slopes(record, tidy)
    of_data = values == "data"
    labels = tidy.loc[tidy["predictor"].isin(record.selected), "column"].unique()
    if of_data:  # a column is the same whatever its class or reference level
        pairs = (
            zip(e.recipe.labels, e.predictors[:: e.family.equations.count], strict=True)
            for e in record.experiments
        )
        labels = dict.fromkeys(
            a for columns in pairs for a, name in columns if name in record.selected
        )
    figure, ax = canvas.single(ax, (8.5 if of_data else 6.0, canvas.height_for(len(labels)) + 0.4))
    if not len(labels):
        canvas.say(ax, "No predictor was selected")
        return figure
    strips = []
    n_bins = max(_HEAT_COLUMNS // len(record.experiments), 10)
    for experiment in record.experiments:
        z = tidy[tidy["experiment"] == experiment.name].set_index("column")[["z"]]
        strip = _binned(experiment, n_bins) if of_data else z
        strips.append(strip.reindex(list(labels)).to_numpy())
    limit = float(np.nanquantile(np.abs(np.hstack(strips)), 0.99 if of_data else 1))
    style = {"aspect": "auto", "interpolation": "nearest", "vmin": -limit, "vmax": limit}
    for k, experiment in enumerate(record.experiments):
        image = ax.imshow(strips[k], "RdBu_r", extent=(k, k + 1, len(labels) - 0.5, -0.5), **style)
        ax.axvline(k, color="black", lw=1.2)
        if of_data and (response := experiment.required_training.response).likelihood.can_classify:
            ax.axvline(k + 1 - response.y.mean(), color="black", lw=1, ls="--")
    ax.set(facecolor="#BBBBBB", xlim=(0, len(strips)))
    canvas.label_strips(ax, list(record.param_slices), 6.0 if of_data else 3.6)
    canvas.label_rows(ax, list(labels))
    if of_data:
        ax.set_xlabel("Rows of each experiment, by increasing response")
    figure.colorbar(image, ax=ax, label="Standardised value" if of_data else "z", aspect=30)
    return figure


def _binned(experiment: ExperimentRecord, n_bins: int) -> pd.DataFrame:
    """Return the standardised columns, averaged in bins of rows by increasing response."""
    training = experiment.required_training
    x = training.x[:, training.response.likelihood.order]
    x = (x - x.mean(axis=1, keepdims=True)) / np.maximum(x.std(axis=1, keepdims=True), TINY)
    bins = np.array_split(x, min(x.shape[1], n_bins), axis=1)
    means = np.column_stack([in_bin.mean(axis=1) for in_bin in bins])
    return pd.DataFrame(means, experiment.recipe.labels)
