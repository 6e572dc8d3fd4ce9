"""Multi-sample splitting (Meinshausen, Meier and Bühlmann 2009)."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pseudolik.base.messages import check_count, check_number
from pseudolik.design.description import Design
from pseudolik.design.problem import Problem
from pseudolik.inference.testing.held_out_tests import joint_pvalues
from pseudolik.resampling.folds import deal
from pseudolik.resampling.resampled import Resampled, by_predictor, leading, lollipops
from pseudolik.resampling.runner import Outcomes, Schedule, on_subjects
from pseudolik.results.report.formats.render import Report, probability
from pseudolik.search.calibration.robust_scale import tuned_to
from pseudolik.search.options import FitOptions
from pseudolik.search.selection.search import select
from pseudolik.search.small_sites import cannot_estimate, small_experiments
from pseudolik.search.solver.scaling import scale_problem
from pseudolik.typing import Axes, Figure

_LEAST_QUANTILE = 0.05  # gamma_min, at the value that the authors recommend


class SplitInference(Resampled):
    """P-values that allow for selection, as returned by `split_inference`.

    Attributes
    ----------
    table : DataFrame
        By predictor: ``pvalue``, adjusted for the family-wise error, and ``frequency``, the share
        of splits that selected it.
    n_failed : int
        Splits that failed. They count as selecting nothing.
    failures : list of str
        Why each of those failed.

    Examples
    --------
    >>> import pseudolik
    >>> data = pseudolik.simulate.continuous(n=600, p=20, q=2, seed=0)
    >>> model = pseudolik.PseudoLikelihoodModel(data.experiments)
    >>> model.split_inference(n_splits=10, seed=1).significant()
    ['x1', 'x2']
    """

    def __init__(self, design: Design, outcomes: Outcomes, cov_type: str) -> None:
        super().__init__(design, outcomes)
        self._cov_type = cov_type
        p = design.problem.n_predictors
        adjusted = np.ones((self._count, p))
        chosen = np.zeros(p)
        for row, (selected, pvalues) in zip(adjusted, outcomes.values, strict=False):
            row[selected] = np.minimum(pvalues * len(selected), 1)
            chosen[selected] += 1
        frequency = chosen / self._count
        self.table = by_predictor(design, pvalue=aggregate(adjusted), frequency=frequency)

    def significant(self, alpha: float = 0.05) -> list[str]:
        """List the predictors that the splits confirm.

        Parameters
        ----------
        alpha : float
            The family-wise error.

        Returns
        -------
        list of str
            Those whose adjusted p-value is at most `alpha`.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> model = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial")
        >>> splits = model.split_inference(n_splits=4, seed=0)
        >>> splits.significant(alpha=0.01)
        ['selfLR', 'ClinLR']
        """
        return self.table.index[self.table["pvalue"] <= check_number("alpha", alpha, 0, 1)].tolist()

    def _ranked(self) -> pd.DataFrame:
        return self.table.sort_values(["pvalue", "frequency"], ascending=[True, False])

    def summary(self, top: int = 50) -> Report:
        """Report the predictors with the smallest p-values.

        Parameters
        ----------
        top : int
            The most to show.

        Returns
        -------
        Report
            Print it, or take another format.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> model = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial")
        >>> splits = model.split_inference(n_splits=4, seed=0)
        >>> "selfLR" in str(splits.summary(top=2))
        True
        """
        columns = {
            "pvalue": ("adjusted p", probability),
            "frequency": ("selected in", "{:.0%}".format),
        }
        notes = [
            "Each split selects on half of the subjects and tests on the rest that a predictor "
            "has no effect in any experiment. P-values are adjusted for the family-wise error.",
            "They assume that a half's selection keeps the real predictors. One that stands in "
            "for a correlated predictor which was missed can be significant.",
        ]
        body = leading(self._ranked(), check_count("top", top, 1), columns)
        facts = {"Covariance": f"Godambe {self._cov_type}"}
        return self._report("Multi-Split Inference", "Splits", facts, [body], notes)

    def plot(self, ax: Axes | None = None, *, top: int = 30, alpha: float = 0.05) -> Figure:
        """Draw the smallest adjusted p-values.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default there is a new figure.
        top : int
            The most to show.
        alpha : float
            The level to mark.

        Returns
        -------
        matplotlib Figure
            The figure that was drawn on.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> model = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial")
        >>> splits = model.split_inference(n_splits=4, seed=0)
        >>> figure = splits.plot()
        """
        shown = self._ranked().query("frequency > 0").head(check_count("top", top, 1))
        values = -np.log10(shown["pvalue"].clip(lower=1e-20))
        cutoff = -np.log10(check_number("alpha", alpha, 0, 1))
        return lollipops(values, cutoff, "\u2212log10 adjusted p-value (at most 20)", ax)[0]


def aggregate(pvalues: np.ndarray) -> np.ndarray:
    """Combine (splits, predictors) p-values by their best quantile, paying for the search.

    That is (1 - log g_min) times the least of Q(g) / g, over the quantiles Q at levels g > g_min.
    """
    count = len(pvalues)
    if count == 1:
        return pvalues[0]
    share = np.arange(1, count + 1) / count
    scaled = (np.sort(pvalues, axis=0) / share[:, None])[share > _LEAST_QUANTILE]
    return np.minimum((1 - np.log(_LEAST_QUANTILE)) * scaled.min(axis=0), 1)


def run(design: Design, n_splits: int, schedule: Schedule, options: FitOptions) -> SplitInference:
    design.refuse_kinship(
        "split_inference", "Halves of relatives are not independent. Use selective()."
    )
    halves = deal(design.problem, 2, schedule.generator(), check_count("n_splits", n_splits, 1))
    masks = [half == 0 for half in halves]
    outcomes = schedule.map("splits", _split, design.searched.problem, masks, options)
    return SplitInference(design, outcomes, options.cov_type)


def _split(problem: Problem, training: np.ndarray, options: FitOptions) -> tuple[Any, bool]:
    """Select on the `training` subjects, and test on the complete rows of the others."""
    selection = select(on_subjects(problem, training), options, explain=False)
    chosen = selection.chosen
    pvalues = np.ones(0)
    if chosen:
        testing = on_subjects(problem, ~training, training)
        testing = testing.subset(testing.complete_rows(chosen))
        small = small_experiments(testing)
        testing = testing.without_predictors(cannot_estimate(testing, chosen, small, two_rows=True))
        pvalues = joint_pvalues(scale_problem(tuned_to(testing, chosen)), chosen, options.cov_type)
    return (np.array(chosen, dtype=int), pvalues), selection.converged
