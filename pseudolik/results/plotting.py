"""The methods of the results that draw."""

from collections.abc import Iterable, Sequence

import pandas as pd

from pseudolik.messages import check_count, check_flag, choose
from pseudolik.report import heatmap, search_plots
from pseudolik.report.evidence_plot import plot_evidence
from pseudolik.report.fit_plot import plot_fit
from pseudolik.report.forest import plot_coef
from pseudolik.report.frames import tidy_frame
from pseudolik.report.survival_plot import plot_survival
from pseudolik.results.predicting import Predicting
from pseudolik.typing import Axes, Figure, Label, Names, TableLike, VectorLike


class Plotting(Predicting):
    bse: pd.Series
    selected: list[str]
    lambda_: float | None

    def plot_path(self, ax: Axes | None = None) -> Figure:
        """Draw each predictor's norm against lambda, and return the figure."""
        return search_plots.plot_path(self._record.searched_path, self.selected, self.lambda_, ax)

    def plot_bic(
        self,
        ax: Axes | None = None,
        *,
        others: "Plotting | Iterable[Plotting]" = (),
        labels: Sequence[str] | None = None,
    ) -> Figure:
        """Draw pseu-BIC against model size, with the curves of `others`, and return the figure."""
        fits = [self, *([others] if isinstance(others, Plotting) else others)]
        return search_plots.plot_bic([fit._record for fit in fits], labels, ax)

    def plot_evidence(self, ax: Axes | None = None, *, top: int = 12) -> Figure:
        """Draw every predictor against the threshold, name the `top`, and return the figure."""
        return plot_evidence(self._record, check_count("top", top, 0), ax)

    def plot_coef(
        self,
        ax: Axes | None = None,
        *,
        alpha: float = 0.05,
        columns: Names | None = None,
        method: str = "random",
        selective: bool = False,
    ) -> Figure:
        """Draw a forest plot of the slopes, or of these `columns`, and return the figure.

        Sites of one response get the diamond of `pooled` with this `method`. With `selective`,
        the estimates and intervals allow for selection, and there are no diamonds.
        """
        random = choose("method", method, ["random", "fixed"]) == "random"
        tidy = self._tidy(alpha, selective=selective)
        return plot_coef(self._record, tidy, alpha, columns, random, ax)

    def plot_heatmap(self, ax: Axes | None = None, *, values: str = "data") -> Figure:
        """Draw the selected predictors' ``"data"`` or ``"z"`` statistics, and return the figure."""
        values = choose("values", values, ["data", "z"])
        return heatmap.plot_heatmap(self._record, self._tidy(), values, ax)

    def plot_fit(
        self,
        ax: Axes | None = None,
        *,
        data: TableLike | None = None,
        experiment: Label | None = None,
        offset: VectorLike | None = None,
        exposure: VectorLike | None = None,
        estimates: str | None = None,
    ) -> Figure:
        """Draw observed against predicted, on the fit's rows or `data`, and return the figure."""
        experiment = self._with_responses(experiment)
        predictions = self._predictions(data, experiment, offset, exposure, estimates)
        return plot_fit(predictions, ax)

    def plot_survival(
        self,
        ax: Axes | None = None,
        *,
        data: TableLike | None = None,
        experiment: Label | None = None,
        groups: int = 3,
        offset: VectorLike | None = None,
        estimates: str | None = None,
    ) -> Figure:
        """Draw observed and predicted survival in `groups` of risk, and return the figure."""
        experiment = self._with_responses(experiment)
        predictions = self._predictions(data, experiment, offset, None, estimates)
        parts = [part for part in predictions.parts if part.is_survival]
        return plot_survival(parts, check_count("groups", groups, 1), ax)

    def _tidy(
        self, alpha: float = 0.05, exponentiate: bool = False, selective: bool = False
    ) -> pd.DataFrame:
        flags = check_flag("exponentiate", exponentiate), check_flag("selective", selective)
        return tidy_frame(self._record, self.bse.to_numpy(), alpha, *flags)
