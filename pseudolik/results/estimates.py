"""What `margins` and `effects` return."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pseudolik.base.messages import InputError, check_flag, checks_options, plural
from pseudolik.base.runtime import one_blas_thread
from pseudolik.inference.effects.estimate_set import EstimateSet
from pseudolik.results.report.estimates_summary import summarize_estimates
from pseudolik.results.report.figures.estimates_plot import plot_estimates
from pseudolik.results.report.formats.render import Report
from pseudolik.results.report.labels import Labels
from pseudolik.typing import Axes, Figure, HasValues, LabelsLike


class Estimates:
    """Adjusted means or effects, with their joint covariance across experiments.

    Attributes
    ----------
    table : DataFrame
        A row for each estimate. Its labels are ``experiment``, ``variable`` and ``contrast``, then
        any variables of `at` and `by`, ``class`` and ``time``. Its numbers are ``estimate``,
        ``std_err``, ``pvalue``, ``ci_lower`` and ``ci_upper``, and with t tests ``df``. A p-value
        tests for no effect, so a mean has none.
    joint_test : DataFrame or None
        After `compare`, a row for each set of rows that were compared, with Wald's ``statistic``,
        ``df`` and ``pvalue`` for their being all equal.
    notes : list of str
        Remarks and warnings on these estimates.

    Examples
    --------
    >>> import pseudolik, statsmodels.api as sm
    >>> survey = sm.datasets.anes96.load_pandas().data
    >>> results = pseudolik.glm(["PID ~ .", "vote ~ ."], survey, ["gaussian", "binomial"]).fit()
    >>> results.effects("selfLR").table[["experiment", "contrast", "estimate"]].round(2)
      experiment contrast  estimate
    0        PID    slope      0.89
    1       vote    slope      0.14
    """

    def __init__(self, estimates: EstimateSet) -> None:
        self._set = estimates
        with one_blas_thread():
            self._table = estimates.table()
        self.table = self._table.copy()
        self.joint_test = None if estimates.tests is None else estimates.tests.copy()
        self.notes = [note.text() for note in estimates.notes]

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def cov_params(self) -> pd.DataFrame:
        """Return the estimates' covariance, also between experiments.

        Returns
        -------
        DataFrame
            Labelled by the row numbers of `table`.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm(["PID ~ .", "vote ~ ."], survey, ["gaussian", "binomial"]).fit()
        >>> bool(results.effects("selfLR").cov_params().loc[0, 1] > 0)
        True
        """
        return pd.DataFrame(self._set.cov(), self._table.index, self._table.index)

    @checks_options
    def compare(
        self, over: str | None = None, reference: Any = None, pairs: bool = False
    ) -> Estimates:
        """Take differences between rows, and test that the rows are equal.

        Rows are compared where they differ in one label and agree in all the others. Ratios are
        compared by their ratio.

        Parameters
        ----------
        over : str, optional
            That label, such as "experiment" or a variable of `by`. It may be left out if only one
            label varies.
        reference : optional
            Its value in the row that the others are compared with. By default, the first.
        pairs : bool
            Compare all pairs instead.

        Returns
        -------
        Estimates
            The differences, with the `joint_test`.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm("PID ~ selfLR * vote", survey).fit_subset(
        ...     ["selfLR", "vote", "selfLR:vote"])
        >>> interaction = results.effects("selfLR", by="vote").compare()
        >>> interaction.table["vote"].tolist(), interaction.joint_test["df"].tolist()
        (['1 - 0'], [1])
        """
        if check_flag("pairs", pairs) and reference is not None:
            raise InputError("pairs=True compares all rows, so leave out reference=.")
        with one_blas_thread():
            return Estimates(self._set.compared(over, reference, pairs))

    def adjusted(self) -> Estimates:
        """Make the intervals and p-values hold for all rows at once.

        The largest t statistic is referred to its law under `cov_params()`. That costs less than
        Bonferroni's rule, the more so the more the estimates are correlated.

        Returns
        -------
        Estimates
            The same rows, with simultaneous intervals and p-values for the family-wise error.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm(["PID ~ .", "vote ~ ."], survey, ["gaussian", "binomial"]).fit()
        >>> effects = results.effects("income")
        >>> bool((effects.adjusted().table.ci_lower < effects.table.ci_lower).all())
        True
        """
        return Estimates(replace(self._set, simultaneous=True))

    def subset(self, rows: str | HasValues | list[Any]) -> Estimates:
        """Keep some rows, as before `compare` or `adjusted`.

        Parameters
        ----------
        rows : str or array_like
            A query of `table`, a true or false for each row, or the rows' numbers.

        Returns
        -------
        Estimates
            Those rows. Their intervals are no longer simultaneous.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm(["PID ~ .", "vote ~ ."], survey, ["gaussian", "binomial"]).fit()
        >>> results.effects().subset("variable == 'income'").table["experiment"].tolist()
        ['PID', 'vote']
        """
        table = self._table
        try:
            is_query = isinstance(rows, str)
            kept = table.query(_quoted(str(rows))) if is_query else table.loc[np.asarray(rows)]
        except Exception as error:  # A query is the user's code.
            raise InputError(
                f"rows must be a query of the table, or a mask or numbers for its "
                f"{plural(len(table), 'row')} ({error})."
            ) from error
        if not isinstance(kept, pd.DataFrame) or kept.empty:
            raise InputError("rows leaves no row. Give a query, a mask or a list that keeps some.")
        return Estimates(self._set.take(kept.index.unique().to_numpy()))

    @checks_options
    def summary(self, title: str | None = None, *, labels: LabelsLike | None = None) -> Report:
        """Report the estimates, with what they mean and what to beware of.

        Parameters
        ----------
        title : str, optional
            The heading.
        labels : dict, optional
            The printed names, as in `PseudoLikelihoodResults.coef_table`.

        Returns
        -------
        Report
            A statsmodels ``Summary``. Print it, or take another format.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial").fit()
        >>> "model as given" in " ".join(str(results.effects().summary()).split())
        True
        """
        names = Labels(self._set.law.coefficients.record, labels)
        with names.in_use():
            return summarize_estimates(self._set, self._table, names, title)

    def plot(self, ax: Axes | None = None, *, labels: LabelsLike | None = None) -> Figure:
        """Draw a forest plot, or curves with bands where `at` or `times` varies a number.

        Units, classes, and slopes beside contrasts get panels of their own.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw, if there is one panel. By default there is a new figure.
        labels : dict, optional
            The printed names, as in `PseudoLikelihoodResults.coef_table`.

        Returns
        -------
        matplotlib Figure
            The figure that was drawn on.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial").fit()
        >>> figure = results.margins({"selfLR": range(1, 8)}).plot()
        """
        names = Labels(self._set.law.coefficients.record, labels)
        with names.in_use():
            return plot_estimates(self._set, self._table, names.of_estimates(self._set.labels), ax)


def _quoted(query: str) -> str:
    """Put the label class in backticks, since it is a keyword of Python's."""
    pattern = r"""("[^"]*"|'[^']*'|`[^`]*`)|\bclass\b"""
    return re.sub(pattern, lambda found: found[1] or "`class`", query)
