"""Survival curves by group of risk."""

from typing import Any

import numpy as np

from pseudolik.base.messages import InputError, in_experiment
from pseudolik.inference.prediction.linear_predictors import LinearPredictor
from pseudolik.inference.prediction.scoring import observed
from pseudolik.likelihoods.survival import SurvivalFamily
from pseudolik.results.report.figures import canvas

_POINTS = 120  # of a predicted curve
_ROWS = 2000  # the most that it averages, evenly spaced in risk


def plot_survival(forecasts: list[LinearPredictor], groups: int, ax: Any) -> Any:
    if not forecasts:
        raise InputError("Survival curves need an experiment of the Cox family.")
    if ax is not None and len(forecasts) > 1:
        raise InputError("One axes holds one experiment's curves. Name it with experiment=.")
    figure, axes = (
        canvas.grid(len(forecasts), (4.2, 3.5), 3) if ax is None else (canvas.figure_of(ax), [ax])
    )
    for forecast, panel in zip(forecasts, axes, strict=True):
        draw(panel, forecast, groups)
    return figure


def draw(ax: Any, forecast: LinearPredictor, groups: int = 3) -> None:
    """Draw each group's Kaplan-Meier curve, and dashed its mean predicted survival."""
    response, rows = observed(forecast)
    family = forecast.rule.family
    assert isinstance(family, SurvivalFamily)
    what = "Survival if no other cause acted\n" if forecast.rule.competing else "Survival "
    ax.set(xlabel="Time", ylabel=f"{what}(dashed: predicted)", ylim=(0, 1.02))
    canvas.title(ax, forecast.rule.name)
    if not len(rows):
        return
    eta = forecast.eta[rows]
    strata = family.strata_of(response)
    edges = np.quantile(eta, np.arange(1, groups) / groups)  # equal risks stay together
    place = np.unique(np.searchsorted(edges, eta), return_inverse=True)[1]
    for number in range(place.max() + 1):
        members = np.flatnonzero(place == number)
        colour = canvas.style(number)["color"]
        times, survival = family.kaplan_meier(response.take(members))
        ends = {place.max(): " (highest risk)", 0: " (lowest risk)"} if place.any() else {}
        risk = ends.get(number, "")
        label = f"{number + 1}{risk}: {family.events(response)[members].sum()} events"
        ax.step(times, survival, where="post", color=colour, lw=1.3, label=label)
        members = members[np.argsort(eta[members])][:: -(-len(members) // _ROWS)]
        grid = np.linspace(0, times[-1], _POINTS)
        with in_experiment(forecast.rule.name):
            curves = family.curves(eta[members], strata[members], grid)
        predicted = np.average(curves, axis=1, weights=response.prior[members])
        ax.plot(grid, predicted, color=colour, ls="--", lw=1)
    ax.set_xlim(0, None)
    ax.legend(frameon=False, fontsize=8, loc="best")
