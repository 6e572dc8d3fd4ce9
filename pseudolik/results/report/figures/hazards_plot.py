"""Scaled Schoenfeld residuals over time, whose smooth estimates each coefficient at that time."""

from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from pseudolik.base.distributions import critical_value
from pseudolik.base.linalg import row_dots
from pseudolik.base.messages import InputError
from pseudolik.design.predictors import as_list
from pseudolik.inference.record.fit import FitRecord
from pseudolik.inference.record.fitted_terms import labels_named
from pseudolik.inference.testing.proportionality import ScaledResiduals, scaled_residuals
from pseudolik.results.report.figures import canvas

_KNOTS = 4  # of the natural spline, which then has the 4 df of R's plot.cox.zph
_MOST_PANELS = 24


def plot_hazards(record: FitRecord, name: Any, columns: Any, transform: str, ax: Any) -> Any:
    """Draw a panel for each column of each Cox experiment."""
    found = scaled_residuals(record, name, transform)
    experiments = [each.experiment for each in found]
    asked = {label for name in as_list(columns) for label in labels_named(experiments, str(name))}
    panels = [
        (each, j)
        for each in found
        for j, label in enumerate(each.experiment.labels)
        if label in asked or not asked
    ]
    if not panels:
        raise InputError("The Cox experiments have no terms, so there is nothing to draw.")
    if len(panels) > (_MOST_PANELS if ax is None else 1):
        most = f"A figure holds {_MOST_PANELS}" if ax is None else "One axes holds one"
        raise InputError(
            f"{most} of these {len(panels)} panels. Choose with columns= or experiment=."
        )
    figure, axes = (
        canvas.grid(len(panels), (3.6, 2.9), 3) if ax is None else (canvas.figure_of(ax), [ax])
    )
    for (each, j), panel in zip(panels, axes, strict=True):
        _draw(panel, each, j)
        titles = [each.experiment.name] if len(found) > 1 else []
        canvas.title(panel, *titles, each.experiment.labels[j])
    return figure


def _draw(ax: Any, residuals: ScaledResiduals, j: int) -> None:
    from matplotlib import ticker

    clock, values = residuals.clock, residuals.values[j]
    shade = float(np.clip(8 / np.sqrt(len(clock)), 0.08, 0.6))
    ax.plot(clock, values, ".", color=canvas.GREY, alpha=shade, mew=0, rasterized=len(clock) > 5000)
    ax.axhline(residuals.experiment.params[j], color="black", ls="--", lw=0.9)
    knots = np.unique(np.quantile(clock, np.linspace(0, 1, _KNOTS)))
    if len(knots) > 1:
        grid = np.linspace(knots[0], knots[-1], 100)
        smooth, std_err = _smooth(knots, clock, values, residuals.weights, grid)
        margin = critical_value(0.05) * std_err
        ax.fill_between(
            grid, smooth - margin, smooth + margin, color=canvas.COLOURS[0], alpha=0.2, lw=0
        )
        ax.plot(grid, smooth, color=canvas.COLOURS[0], lw=1.6, gid="smooth")
    # The axis is even in the transform of time, and its ticks are round times at even steps of it.
    order = np.argsort(residuals.times)
    even = np.interp(
        np.linspace(clock.min(), clock.max(), 6)[1:-1], clock[order], residuals.times[order]
    )
    ticks = np.unique([float(f"{time:.2g}") for time in even])
    places = np.interp(ticks, residuals.times[order], clock[order])
    ax.xaxis.set_major_locator(ticker.FixedLocator(places))
    ax.set_xticklabels([f"{time:g}" for time in ticks])
    ax.set(xlabel="Time", ylabel="Log hazard ratio")


def _smooth(
    knots: np.ndarray, clock: np.ndarray, values: np.ndarray, weights: np.ndarray, grid: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a natural spline's weighted least-squares fit on the grid, and its sandwich errors."""
    basis = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    x = basis(clock)
    hat = np.linalg.pinv(x.T @ (weights[:, None] * x)) @ (x.T * weights)
    coef = hat @ values
    influence = hat * (values - x @ coef)
    on_grid = basis(grid)
    return on_grid @ coef, np.sqrt(row_dots(on_grid @ influence @ influence.T, on_grid))
