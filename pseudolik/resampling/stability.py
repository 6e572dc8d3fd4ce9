"""Stability selection on complementary halves (Shah and Samworth 2013)."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pseudolik.base.messages import InputError, check_count, check_number, show
from pseudolik.design.description import Design
from pseudolik.design.problem import Problem
from pseudolik.resampling.folds import deal
from pseudolik.resampling.resampled import Resampled, by_predictor, leading, lollipops
from pseudolik.resampling.runner import Outcomes, Schedule, on_subjects
from pseudolik.results.report.formats.render import Report, number
from pseudolik.search.options import FitOptions
from pseudolik.search.selection.search import select
from pseudolik.typing import Axes, Figure


def _threshold(value: float) -> float:
    if check_number("threshold", value, 0.5) > 1:
        raise InputError(f"threshold is a frequency above 0.5 and at most 1, not {show(value)}.")
    return value


class StabilitySelection(Resampled):
    """Selection frequencies, as returned by `stability_selection`.

    Attributes
    ----------
    table : DataFrame
        By predictor: ``frequency``, and ``expected_false``, the bound with that frequency as the
        threshold (NaN up to one half).
    mean_selected : float
        The average size q of a selected set.
    n_failed : int
        Resamples that failed. They count as selecting nothing.
    failures : list of str
        Why each of those failed.

    Examples
    --------
    >>> import pseudolik
    >>> data = pseudolik.simulate.continuous(n=600, p=20, q=2, seed=0)
    >>> model = pseudolik.PseudoLikelihoodModel(data.experiments)
    >>> model.stability_selection(n_resamples=10, seed=1).stable()
    ['x1', 'x2']
    """

    def __init__(self, design: Design, outcomes: Outcomes) -> None:
        super().__init__(design, outcomes)
        chosen = np.array([j for selected in outcomes.values for j in selected], dtype=int)
        frequency = np.bincount(chosen, minlength=design.problem.n_predictors) / self._count
        self.mean_selected = len(chosen) / self._count
        self._numerator = self.mean_selected**2 / max(len(frequency), 1)
        bound = self._numerator / np.where(frequency > 0.5, 2 * frequency - 1, np.nan)
        self.table = by_predictor(design, frequency=frequency, expected_false=bound)

    def stable(self, threshold: float = 0.75) -> list[str]:
        """List the predictors that are selected often.

        Parameters
        ----------
        threshold : float
            The least share of the halves that must select a predictor, above 0.5.

        Returns
        -------
        list of str
            Those that reach the threshold.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> model = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial")
        >>> stability = model.stability_selection(n_resamples=4, seed=0)
        >>> stability.stable(threshold=0.9)
        ['selfLR', 'ClinLR']
        """
        return self.table.index[self.table["frequency"] >= _threshold(threshold)].tolist()

    def expected_false(self, threshold: float = 0.75) -> float:
        """Bound the expected number of false predictors among the `stable` ones.

        Parameters
        ----------
        threshold : float
            The least share of the halves that must select a predictor, above 0.5.

        Returns
        -------
        float
            q^2 / ((2 threshold - 1) p), for q `mean_selected` of p predictors. It is useful only
            where q is far below p.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> model = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial")
        >>> stability = model.stability_selection(n_resamples=4, seed=0)
        >>> round(stability.expected_false(threshold=1.0), 2)
        1.33
        """
        return self._numerator / (2 * _threshold(threshold) - 1)

    def _ranked(self) -> pd.DataFrame:
        return self.table.sort_values("frequency", ascending=False, kind="stable")

    def summary(self, top: int = 50, threshold: float = 0.75) -> Report:
        """Report the most frequent predictors, and the bound on false ones.

        Parameters
        ----------
        top : int
            The most to show.
        threshold : float
            The least share of the halves that must select a predictor, above 0.5.

        Returns
        -------
        Report
            Print it, or take another format.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> model = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial")
        >>> stability = model.stability_selection(n_resamples=4, seed=0)
        >>> "selfLR" in str(stability.summary())
        True
        """
        columns = {
            "frequency": ("frequency", "{:.2f}".format),
            "expected_false": ("bound on false", lambda value: number(value, 3)),
        }
        notes = [
            f"Stable at a frequency of {threshold:g}: {len(self.stable(threshold))}, of which at "
            f"most {self.expected_false(threshold):.3g} are expected to be false.",
            "The bound is q^2 / ((2 threshold - 1) p). It assumes that the false predictors are "
            "exchangeable, that selection is no worse than guessing, and a threshold fixed in "
            "advance. A predictor correlated with a real one breaks the first.",
        ]
        body = leading(self._ranked(), check_count("top", top, 1), columns)
        facts = {"Mean selected (q)": f"{self.mean_selected:.2f}"}
        return self._report("Stability Selection", "Half-samples", facts, [body], notes)

    def plot(self, ax: Axes | None = None, *, top: int = 30, threshold: float = 0.75) -> Figure:
        """Draw the highest frequencies.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default there is a new figure.
        top : int
            The most to show.
        threshold : float
            The frequency to mark.

        Returns
        -------
        matplotlib Figure
            The figure that was drawn on.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> model = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial")
        >>> stability = model.stability_selection(n_resamples=4, seed=0)
        >>> figure = stability.plot()
        """
        values = self._ranked().query("frequency > 0").head(check_count("top", top, 1))["frequency"]
        figure, ax = lollipops(values, _threshold(threshold), "Selection frequency", ax)
        ax.set_xlim(0, 1)
        return figure


def run(
    design: Design, n_resamples: int, schedule: Schedule, options: FitOptions
) -> StabilitySelection:
    design.refuse_kinship(
        "stability_selection", "Halves of relatives are not independent. Use alternatives()."
    )
    if check_count("n_resamples", n_resamples, 2) % 2:
        raise InputError(
            f"n_resamples counts halves in pairs, so it must be even, not {n_resamples}."
        )
    halves = deal(design.problem, 2, schedule.generator(), n_resamples // 2)
    masks = [half == side for half in halves for side in (0, 1)]
    outcomes = schedule.map("resamples", _half, design.searched.problem, masks, options)
    return StabilitySelection(design, outcomes)


def _half(problem: Problem, training: np.ndarray, options: FitOptions) -> tuple[Any, bool]:
    selection = select(on_subjects(problem, training), options, explain=False)
    return selection.chosen, selection.converged
