"""Plots of the search: the path and its criterion."""

from collections.abc import Sequence
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from pseudolik.base.messages import InputError
from pseudolik.inference.record.fit import FitRecord, PathRecord
from pseudolik.results.report.figures import canvas

_NAMED = 7  # predictors with a colour of their own
_curve = itemgetter("n_selected", "pseu_bic")  # the x and y of rows of the criterion's table


def plot_path(path: PathRecord, selected: list[str], level: float | None, ax: Any) -> Any:
    """Draw the norms against lambda, name the largest `selected`, and mark the chosen `level`."""
    figure, ax = canvas.single(ax)
    drawn = path.lambdas > 0
    lambdas, norms = path.lambdas[drawn], path.norms[drawn]
    chosen = np.isin(path.predictors, path.predictors if level is None else selected)
    order = np.argsort(-norms.sum(axis=0), kind="stable")
    named = order[chosen[order]][:_NAMED]
    handles, labels = [], []
    for number, j in enumerate(named):
        spacing = number % 5, max(len(lambdas) // 8, 1)
        style = canvas.style(number)
        handles += ax.plot(lambdas, norms[:, j], ms=4, markevery=spacing, zorder=3, **style)
        labels.append(path.predictors[j])
    rest = np.setdiff1d(order, named)
    dark = {"color": "#666666", "lw": 0.7, "zorder": 2}
    pale = {"color": "#BBBBBB", "lw": 0.7, "ls": "--", "zorder": 1}
    others = [(rest[chosen[rest]], "more selected", dark)]
    others += [(rest[~chosen[rest]], "not selected", pale)]
    for group, label, line in others:
        if len(group):
            handles.append(ax.plot(lambdas, norms[:, group], **line)[0])
            labels.append(f"{len(group)} {label}")
    if level:
        handles.append(ax.axvline(level, color="black", ls=":", lw=1))
        labels.append("chosen \u03bb")
    if len(lambdas) and norms.any():
        canvas.lambda_axis(ax)
        canvas.legend(ax, handles, labels)
    else:
        canvas.say(ax, "No predictor enters the path")
    ax.set_ylabel("Norm of the predictor's coefficients")
    return figure


def plot_bic(records: Sequence[FitRecord], labels: Sequence[str] | None, ax: Any) -> Any:
    """Draw the criterion against model size, which unlike lambda is common to all penalties."""
    penalties = [record.searched_path.penalty for record in records]
    if labels is None:
        labels = [name if name == "lasso" else name.upper() for name in penalties]
    if len(labels) != len(records):
        raise InputError(f"labels needs one entry for each of the {len(records)} fits.")
    figure, ax = canvas.single(ax)
    for record, label in zip(records, labels, strict=True):
        # Count the curves already there, so that a second call on one axes overlays.
        number = sum(line.get_gid() == "pseu-BIC" for line in ax.lines)
        style = canvas.style(number)
        table = pd.DataFrame(record.table)
        table = table[np.isfinite(table["pseu_bic"])]
        path, moves = table[table["step"] == "path"], table[table["step"] != "path"]
        dashes = ("-", "--", "-.")[number % 3]
        ax.plot(*_curve(path), ls=dashes, ms=3, gid="pseu-BIC", label=f" {label}", **style)
        if len(moves):
            moves = pd.concat([path.loc[[path["pseu_bic"].idxmin()]], moves])
            ax.plot(*_curve(moves), ls=":", ms=3, mfc="white", label=f" {label}, refined", **style)
        ax.plot(*_curve(table[table["best"]]), ls="", ms=11, mfc="none", mew=1.5, **style)
    handles, names = ax.get_legend_handles_labels()
    canvas.legend(ax, handles, [name.strip() for name in names])
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set(xlabel="Predictors in the model", ylabel="pseu-BIC")
    return figure
