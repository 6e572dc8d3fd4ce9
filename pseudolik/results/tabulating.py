"""The methods of the results that make tables."""

from __future__ import annotations

from collections.abc import Iterable

import pandas as pd

from pseudolik.base.messages import check_count, check_flag, checks_options, choose
from pseudolik.base.runtime import one_blas_thread
from pseudolik.inference.sites.pooled import pooled_frame
from pseudolik.results.plotting import Plotting
from pseudolik.results.report.coef_table import wide_table
from pseudolik.results.report.render import Report, Table
from pseudolik.results.report.summary import summarize
from pseudolik.typing import Label


class Tabulating(Plotting):
    @checks_options
    def summary(
        self,
        alpha: float = 0.05,
        title: str | None = None,
        *,
        compact: bool | None = None,
        selective: bool = False,
    ) -> Report:
        """Report the estimates, how the predictors were chosen, and what to beware of.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 - alpha.
        title : str, optional
            The heading.
        compact : bool, optional
            Show pooled effects or the effects' signs, in place of a table for each experiment. That
            is the default past eight experiments.
        selective : bool
            Show the numbers of `selective`, which allow for the choice of predictors.

        Returns
        -------
        Report
            A statsmodels ``Summary``. Print it, or take its HTML, LaTeX or CSV.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial").fit()
        >>> "pseu-BIC" in str(results.summary())
        True
        """
        compact = None if compact is None else check_flag("compact", compact)
        return summarize(
            self._record, self._tidy(alpha, selective=selective), alpha, title, compact
        )

    @checks_options
    def summary_frame(
        self, alpha: float = 0.05, exponentiate: bool = False, *, selective: bool = False
    ) -> pd.DataFrame:
        """Return the estimates as tidy data.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 - alpha.
        exponentiate : bool
            Add ``ratio``, ``ratio_lower``, ``ratio_upper`` and ``ratio_type`` for logit and log
            links.
        selective : bool
            Show the numbers of `selective`, which allow for the choice of predictors.

        Returns
        -------
        DataFrame
            A row for each parameter: its ``experiment``, ``predictor`` and ``column``, then
            ``coef``, ``std_err``, ``z``, ``pvalue``, ``ci_lower`` and ``ci_upper``. t tests add
            their ``df``. ``attrs["intervals"]`` is "ordinary" or "selective".

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial").fit()
        >>> results.summary_frame(exponentiate=True)["ratio"].round(2).to_dict()
        {'vote.Intercept': 0.05, 'vote.selfLR': 3.35, 'vote.ClinLR': 0.38}
        """
        return self._tidy(alpha, exponentiate, selective)

    @checks_options
    def coef_table(self, stars: bool = True, digits: int = 3, *, selective: bool = False) -> Table:
        """Return the table for a paper: a column for each experiment, with errors in brackets.

        Parameters
        ----------
        stars : bool
            Mark p-values under 0.05, 0.01 and 0.001.
        digits : int
            The decimals.
        selective : bool
            Show the numbers of `selective`, which allow for the choice of predictors.
            It then has 95% intervals in place of the standard errors.

        Returns
        -------
        Table
            Print it, or take its HTML, LaTeX, CSV or frame.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm(["PID ~ .", "vote ~ ."], survey, ["gaussian", "binomial"]).fit()
        >>> results.coef_table(digits=2).to_frame().loc["selfLR"].to_dict()
        {'PID': '0.89***', 'vote': '1.22***'}
        """
        stars = check_flag("stars", stars)
        digits = check_count("digits", digits, 1)
        return wide_table(self._record, self._tidy(selective=selective), stars, digits)

    @checks_options
    def pooled(
        self,
        experiments: Label | Iterable[Label] | None = None,
        method: str = "random",
        *,
        alpha: float = 0.05,
        exponentiate: bool = False,
    ) -> pd.DataFrame:
        """Combine each column's effects in several experiments, as a meta-analysis does.

        Parameters
        ----------
        experiments : list of str, optional
            Their names, or the name of a response that several sites have. By default, the largest
            set that is on one scale.
        method : {"random", "fixed"}
            Estimate the mean of effects that vary between experiments, or one common effect.
        alpha : float
            The intervals have the level 1 - alpha.
        exponentiate : bool
            Add odds, risk, rate or hazard ratios, with both of their intervals.

        Returns
        -------
        DataFrame
            A row for each column that two or more experiments estimate with one meaning.
            ``attrs["notes"]`` says what was left out. The selected set is treated as given.

            - ``coef``, ``std_err``, ``pvalue``, ``ci_lower``, ``ci_upper``: the overall effect.
            - ``tau2``, ``i2``: the variance of the true effects, and its share of the total. With
              "fixed" they are 0 and Higgins and Thompson's (Q - df) / Q.
            - ``heterogeneity_pvalue``: Cochran's Q test of equal effects.
            - ``pi_lower``, ``pi_upper``: where a new site's true effect would lie. NaN with
              "fixed".
            - ``n_experiments``: how many were pooled.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data.query("educ > 2")
        >>> pooled = pseudolik.glm("PID ~ selfLR + TVnews", survey, by="educ").fit().pooled()
        >>> pooled.loc["selfLR", ["coef", "n_experiments"]].round(1).tolist()
        [1.0, 5.0]
        """
        random = choose("method", method, ["random", "fixed"]) == "random"
        exponentiate = check_flag("exponentiate", exponentiate)
        with one_blas_thread():
            return pooled_frame(self._record, experiments, random, alpha, exponentiate)
