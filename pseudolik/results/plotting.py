"""The methods of the results that draw."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import pandas as pd

from pseudolik.base.messages import check_count, check_flag, choose
from pseudolik.results.predicting import Predicting
from pseudolik.results.report import heatmap, search_plots
from pseudolik.results.report.estimate_frames import tidy_frame
from pseudolik.results.report.evidence_plot import plot_evidence
from pseudolik.results.report.fit_plot import plot_fit
from pseudolik.results.report.forest import plot_coef
from pseudolik.results.report.survival_plot import plot_survival
from pseudolik.typing import Axes, Figure, Label, Names, TableLike, VectorLike


class Plotting(Predicting):
    bse: pd.Series
    selected: list[str]
    lambda_: float | None

    def plot_path(self, ax: Axes | None = None) -> Figure:
        """Draw each predictor's norm against lambda, and mark the chosen lambda.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default there is a new figure.

        Returns
        -------
        matplotlib Figure
            The figure that was drawn on.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial").fit()
        >>> figure = results.plot_path()
        """
        return search_plots.plot_path(self._record.searched_path, self.selected, self.lambda_, ax)

    def plot_bic(
        self,
        ax: Axes | None = None,
        *,
        others: Plotting | Iterable[Plotting] = (),
        labels: Sequence[str] | None = None,
    ) -> Figure:
        """Draw pseu-BIC against the size of the model.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default there is a new figure.
        others : results, or a list of them
            More fits to draw, such as those of other penalties.
        labels : list of str, optional
            A name for each fit. By default, its penalty.

        Returns
        -------
        matplotlib Figure
            The figure that was drawn on.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> model = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial")
        >>> figure = model.fit().plot_bic(others=model.fit("lasso"))
        """
        fits = [self, *([others] if isinstance(others, Plotting) else others)]
        return search_plots.plot_bic([fit._record for fit in fits], labels, ax)

    def plot_evidence(self, ax: Axes | None = None, *, top: int = 12) -> Figure:
        """Draw every predictor's `evidence` against the threshold for selection.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default there is a new figure.
        top : int
            How many of the strongest to name.

        Returns
        -------
        matplotlib Figure
            The figure that was drawn on.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm(["PID ~ .", "vote ~ ."], survey, ["gaussian", "binomial"]).fit()
        >>> figure = results.plot_evidence(top=3)
        """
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
        """Draw a forest plot of the slopes.

        Sites of one response get a panel for each column, unless their units are in doubt. Squares
        grow with a site's precision. The diamond is the pooled interval, and the line through it
        the interval for a new site. An arrow marks an interval that runs off the axes.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default there is a new figure.
        alpha : float
            The intervals have the level 1 - alpha.
        columns : list of str, optional
            The columns or predictors to draw.
        method : {"random", "fixed"}
            That of `pooled`, for the diamonds.
        selective : bool
            Draw the numbers of `selective`. There are then no diamonds.

        Returns
        -------
        matplotlib Figure
            The figure that was drawn on.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm(["PID ~ .", "vote ~ ."], survey, ["gaussian", "binomial"]).fit()
        >>> figure = results.plot_coef(columns=["selfLR", "ClinLR"])
        """
        random = choose("method", method, ["random", "fixed"]) == "random"
        tidy = self._tidy(alpha, selective=selective)
        return plot_coef(self._record, tidy, alpha, columns, random, ax)

    def plot_heatmap(self, ax: Axes | None = None, *, values: str = "data") -> Figure:
        """Draw the selected predictors in each experiment.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default there is a new figure.
        values : {"data", "z"}
            Their values, with the rows ordered by the response and averaged where they are many. Or
            their z statistics.

        Returns
        -------
        matplotlib Figure
            The figure that was drawn on.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm(["PID ~ .", "vote ~ ."], survey, ["gaussian", "binomial"]).fit()
        >>> figure = results.plot_heatmap(values="z")
        """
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
        """Draw observed against predicted responses, in bins if they are binary or counts.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default there is a new figure.
        data : DataFrame, optional
            New rows with their responses. By default, the rows of the fit.
        experiment, offset, exposure, estimates
            As in `predict`.

        Returns
        -------
        matplotlib Figure
            The figure that was drawn on.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm(["PID ~ .", "vote ~ ."], survey, ["gaussian", "binomial"]).fit()
        >>> figure = results.plot_fit(experiment="vote")
        """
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
        """Draw Kaplan-Meier curves by group of risk, beside the predicted ones.

        On the fit's own rows the groups look further apart than they will on new ones.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default there is a new figure.
        data : DataFrame, optional
            New rows with their times. By default, the rows of the fit.
        experiment, offset, estimates
            As in `predict`.
        groups : int
            The number of groups.

        Returns
        -------
        matplotlib Figure
            The figure that was drawn on.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> heart = sm.datasets.heart.load_pandas().data
        >>> results = pseudolik.glm("Surv(survival, censors) ~ age", heart, "cox").fit_subset("age")
        >>> figure = results.plot_survival(groups=2)
        """
        experiment = self._with_responses(experiment)
        predictions = self._predictions(data, experiment, offset, None, estimates)
        forecasts = [forecast for forecast in predictions.forecasts if forecast.is_survival]
        return plot_survival(forecasts, check_count("groups", groups, 1), ax)

    def _tidy(
        self, alpha: float = 0.05, exponentiate: bool = False, selective: bool = False
    ) -> pd.DataFrame:
        flags = check_flag("exponentiate", exponentiate), check_flag("selective", selective)
        return tidy_frame(self._record, self.bse.to_numpy(), alpha, *flags)
