"""Observed against predicted."""

from typing import Any

import numpy as np

from pseudolik.base.messages import InputError
from pseudolik.inference.prediction.linear_predictors import LinearPredictor, LinearPredictors
from pseudolik.inference.prediction.scoring import observed
from pseudolik.likelihoods.abilities import outcomes
from pseudolik.results.report.figures import canvas, survival_plot
from pseudolik.results.report.summary import MOST_IN_FULL

_BINS = 10
_ROWS_A_BIN = 10  # at least


def plot_fit(predictions: LinearPredictors, ax: Any) -> Any:
    """Draw a panel for each experiment, or with many sites one for each response.

    Several experiments in the user's one `ax` are standardised, so that they share its scale.
    """
    panels: dict[str, list[LinearPredictor]] = {}
    for forecast in predictions.forecasts:
        shared = len(predictions.forecasts) > MOST_IN_FULL and not forecast.is_survival
        name = forecast.column if shared else forecast.rule.name
        panels.setdefault(name, []).append(forecast)
    overlay = ax is not None and len(panels) > 1
    if ax is None:
        figure, axes = canvas.grid(max(len(panels), 1), (3.4, 3.3), 4)
    else:
        figure, axes = canvas.figure_of(ax), [ax] * len(panels)
    handles = []
    for k, ((name, forecasts), panel) in enumerate(zip(panels.items(), axes, strict=False)):
        family = forecasts[0].rule.family
        if forecasts[0].is_survival or outcomes(family):
            if overlay:
                raise InputError(
                    f"Experiment {name!r}: the {family.name} family needs axes of its own. Name "
                    "one experiment, or leave out ax."
                )
            _levels_or_times(panel, name, forecasts)
            continue
        handles += _scatter(panel, forecasts, canvas.style(k), overlay)
        if not overlay:
            canvas.title(panel, name)
    if overlay:
        canvas.legend(ax, handles, list(panels))
    return figure


def _scatter(
    ax: Any, forecasts: list[LinearPredictor], style: dict[str, str], overlay: bool
) -> Any:
    """Draw the rows and the line of equality, and for a discrete response the binned means."""
    family = forecasts[0].rule.family
    y, mean, weights = np.hstack([_values(forecast) for forecast in forecasts])
    if overlay:
        y, mean = ((values - y.mean()) / (y.std() or 1.0) for values in (y, mean))
    binned = family.discrete and len(y) >= 2 * _ROWS_A_BIN and not overlay
    shade = float(np.clip(15 / np.sqrt(len(y) + 1), 0.1, 0.6)) / (2 if binned else 1)
    handles = ax.plot(mean, y, ls="", ms=3.5, mew=0, alpha=shade, rasterized=len(y) > 5000, **style)
    if binned:
        line = _binned(ax, y, mean, weights, {"color": "black", "marker": "o"})
        place = {"loc": "upper left", "bbox_to_anchor": (0, 0.94)}
        ax.legend([line], ["binned, \u00b1 2 std err"], frameon=False, fontsize=8, **place)
    if len(mean):
        ax.plot(*[[mean.min(), mean.max()]] * 2, color=canvas.GREY, lw=0.8, zorder=0)
    if binned and not family.predicts_probability and mean.min() >= 0:
        _root_scale(ax)
    units = " (standardised)" if overlay else ""
    ax.set(xlabel=f"Predicted{units}", ylabel=f"Observed{units}")
    return handles


def _levels_or_times(ax: Any, name: str, forecasts: list[LinearPredictor]) -> None:
    """Draw survival curves by risk, or a calibration curve for each level."""
    if forecasts[0].is_survival:
        survival_plot.draw(ax, forecasts[0])
        return
    levels: dict[Any, list[np.ndarray]] = {}
    for forecast in forecasts:
        response, rows = observed(forecast)
        for n, (level, mean) in enumerate(
            zip(outcomes(forecast.rule.family), forecast.mean, strict=True)
        ):
            values = np.array([response.y == n, mean[rows], response.prior])
            levels.setdefault(level, []).append(values)
    handles = [
        _binned(ax, y, mean, w, canvas.style(n))
        for n, (y, mean, w) in enumerate(map(np.hstack, levels.values()))
    ]
    ax.axline((0, 0), slope=1, color=canvas.GREY, lw=0.8, zorder=0)
    ax.set(xlabel="Predicted", ylabel="Observed share, \u00b1 2 std err")
    canvas.title(ax, name, width=26)
    canvas.legend(ax, handles, list(map(str, levels)))


def _values(forecast: LinearPredictor) -> np.ndarray:
    response, rows = observed(forecast)
    return np.array([response.y, forecast.mean[rows], response.prior])


def _binned(
    ax: Any, y: np.ndarray, mean: np.ndarray, weights: np.ndarray, style: dict[str, str]
) -> Any:
    """Draw the mean response in up to ten bins of the prediction, with two standard errors."""
    count = min(_BINS, len(y) // _ROWS_A_BIN)
    # Equal predictions stay together.
    edges = np.quantile(mean, np.arange(1, count) / count) if count else []
    bin_of = np.unique(np.searchsorted(edges, mean), return_inverse=True)[1]
    total = np.bincount(bin_of, weights)
    predicted, average = (np.bincount(bin_of, weights * values) / total for values in (mean, y))
    error = np.sqrt(np.bincount(bin_of, (weights * (y - average[bin_of])) ** 2)) / total
    lower = np.maximum(average - 2 * error, 0)
    ax.vlines(predicted, lower, average + 2 * error, color=style["color"], lw=1)
    return ax.plot(predicted, average, lw=1, ms=3, **style)[0]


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
