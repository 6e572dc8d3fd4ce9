"""The methods of the results that give intervals and tests."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults

from pseudolik.base.distributions import critical_value
from pseudolik.base.messages import InputError, checks_options, choose
from pseudolik.inference.record.fit import FitRecord
from pseudolik.inference.testing import hypotheses, predictor_tests
from pseudolik.inference.testing.hazards import hazards_frame
from pseudolik.inference.testing.ratio_test import RatioTest, ratio_test
from pseudolik.inference.testing.selective import selective_frame
from pseudolik.results.compat.array_results import ArrayResults
from pseudolik.typing import HasValues, HypothesisLike, Label


class Inferring:
    _record: FitRecord
    _results: ArrayResults
    params: pd.Series
    bse: pd.Series

    def cov_params(self, *args: Any, **kwargs: Any) -> pd.DataFrame | np.ndarray:
        """Return the sandwich covariance of `params`, with the blocks between experiments.

        Parameters
        ----------
        *args, **kwargs
            As in statsmodels. ``r_matrix=R`` gives the covariance of R times the parameters.

        Returns
        -------
        DataFrame
            Labelled as `params`. With any argument it is an array.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm(["PID ~ .", "vote ~ ."], survey, ["gaussian", "binomial"]).fit()
        >>> bool(results.cov_params().loc["PID.selfLR", "vote.selfLR"] > 0)
        True
        """
        cov = self._results.cov_params(*args, **kwargs)
        names = self._record.names
        return cov if args or kwargs else pd.DataFrame(cov, names, names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence intervals that treat the selected set as given.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 - alpha.

        Returns
        -------
        DataFrame
            The lower and upper limits in the columns 0 and 1, labelled as `params`.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial").fit()
        >>> results.conf_int().loc["vote.selfLR"].round(2).tolist()
        [1.04, 1.38]
        """
        margin = critical_value(alpha, self._record.t_df) * self.bse
        return pd.concat([self.params - margin, self.params + margin], axis=1)

    @checks_options
    def selective(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return estimates, intervals and p-values that allow for the choice of predictors.

        A weak effect is selected when chance has made it look large. These numbers hold given that
        each coefficient's predictor was selected. Strong effects keep their ordinary numbers, as do
        unpenalised terms, terms that an interaction needs, and the results of `fit_subset`.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 - alpha.

        Returns
        -------
        DataFrame
            A row per coefficient, labelled as `params`, with the median-unbiased ``coef``,
            ``pvalue``, ``ci_lower`` and ``ci_upper``. ``pvalue_adjusted`` is Holm's over all of the
            predictor's coefficients, and so says in which experiments it acts.

        Examples
        --------
        >>> import pseudolik
        >>> data = pseudolik.simulate.continuous(n=500, p=20, q=2, seed=0)
        >>> table = pseudolik.PseudoLikelihoodModel(data.experiments).fit().selective()
        >>> table.columns.tolist()
        ['coef', 'pvalue', 'ci_lower', 'ci_upper', 'pvalue_adjusted']
        """
        return selective_frame(self._record, self.bse.to_numpy(), alpha)

    def t_test(
        self, r_matrix: HypothesisLike, cov_p: HasValues | None = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear hypotheses one at a time, within or across experiments.

        It warns if there are too few subjects for the test. With HC2 it allows for that.

        Parameters
        ----------
        r_matrix : str, list of str or array_like
            Linear equations in the labels of `params`, or a matrix with a column for each.
        cov_p : array_like, optional
            A covariance of your own, which gets no small-sample correction.
        use_t : bool, optional
            Use Student's law. By default that is so with HC2 and after imputation.

        Returns
        -------
        statsmodels ContrastResults
            With ``effect``, ``sd``, ``tvalue``, ``pvalue`` and ``conf_int()``.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm(["PID ~ .", "vote ~ ."], survey, ["gaussian", "binomial"]).fit()
        >>> results.t_test("PID.selfLR = 1").effect.round(2).tolist()
        [0.89]
        """
        return self._results.t_test(hypotheses.constraints(self._record, r_matrix), cov_p, use_t)

    def wald_test(
        self, r_matrix: HypothesisLike, cov_p: HasValues | None = None, **options: Any
    ) -> ContrastResults:
        """Test linear hypotheses together.

        It warns if there are too few subjects for the test. With HC2, and after imputation, it is
        an F test that allows for that.

        Parameters
        ----------
        r_matrix : str, list of str or array_like
            Linear equations in the labels of `params`, or a matrix with a column for each.
        cov_p : array_like, optional
            A covariance of your own, which gets no small-sample correction.
        **options
            statsmodels' ``invcov``, ``use_f``, ``df_constraints`` and ``scalar``.

        Returns
        -------
        statsmodels ContrastResults
            With ``statistic`` and ``pvalue``.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm(["PID ~ .", "vote ~ ."], survey, ["gaussian", "binomial"]).fit()
        >>> bool(results.wald_test("PID.ClinLR = 0, vote.ClinLR = 0").pvalue < 0.001)
        True
        """
        constraints = hypotheses.constraints(self._record, r_matrix)
        return self._results.wald_test(constraints, cov_p, **options)

    def f_test(
        self,
        r_matrix: HypothesisLike,
        cov_p: HasValues | None = None,
        invcov: HasValues | None = None,
    ) -> ContrastResults:
        """Refer `wald_test` to an F law whose denominator counts subjects.

        Parameters
        ----------
        r_matrix : str, list of str or array_like
            Linear equations in the labels of `params`, or a matrix with a column for each.
        cov_p : array_like, optional
            A covariance of your own, which gets no small-sample correction.
        invcov : array_like, optional
            The inverse of your own covariance of the constraints.

        Returns
        -------
        statsmodels ContrastResults
            With ``fvalue``, ``pvalue``, ``df_num`` and ``df_denom``.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial").fit()
        >>> results.f_test("vote.selfLR = 0, vote.ClinLR = 0").df_denom
        941
        """
        return self.wald_test(r_matrix, cov_p, invcov=invcov, use_f=True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term of each experiment, with all of its columns together.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have one column.
        extra_constraints : list of (name, matrix), optional
            More hypotheses to test.
        combine_terms : list of str, optional
            For each name, also test all terms that have it. "x1" does not match "x10".
        scalar : bool
            As in statsmodels.

        Returns
        -------
        statsmodels WaldTestResults
            Its ``table`` has a row for each test.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial").fit()
        >>> results.wald_test_terms().table.index.tolist()
        ['vote.Intercept', 'vote.selfLR', 'vote.ClinLR']
        """
        return self._results.wald_test_terms(skip_single, extra_constraints, combine_terms, scalar)

    def t_test_pairwise(
        self, term_name: str, method: Any = "hs", alpha: float = 0.05, factor_labels: Any = None
    ) -> MultiCompResult:
        """Compare the levels of a factor in pairs.

        Parameters
        ----------
        term_name : str
            The factor, as ``experiment.term``.
        method : str
            The adjustment for multiple tests, as in statsmodels' ``multipletests``.
        alpha : float
            The level of the tests.
        factor_labels : list of str, optional
            Other names for the levels.

        Returns
        -------
        statsmodels MultiCompResult
            Its ``result_frame`` has a row for each pair.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> model = pseudolik.glm("income ~ C(educ)", survey.query("educ > 4"))
        >>> model.fit().t_test_pairwise("income.C(educ)").result_frame.index.tolist()
        ['6-5', '7-5', '7-6']
        """
        return self._results.t_test_pairwise(term_name, method, alpha, factor_labels)

    def predictor_tests(self) -> pd.DataFrame:
        """Test whether each selected predictor acts anywhere, and whether it acts equally.

        Both tests take the HC2 covariance and a small-sample law, whatever `cov_type` is. They
        treat the selected set as given.

        Returns
        -------
        DataFrame
            A row for each selected predictor, with these columns.

            - ``strength``, ``std_strength``: the norm of its coefficients as they are, and in the
              penalty's unit-free metric.
            - ``statistic``, ``df``, ``pvalue``: Wald's test of no effect in any experiment.
            - ``equal_statistic``, ``equal_df``, ``equal_pvalue``: the test of equal effects.
            - ``compared``: the experiments in that test, which have the same link and code the
              predictor alike. Whether their units agree is for you to judge.
            - ``note``: why a test is NaN, or has fewer constraints than it might.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm(["PID ~ .", "vote ~ ."], survey, ["gaussian", "binomial"]).fit()
        >>> results.predictor_tests()["df"].to_dict()
        {'selfLR': 2, 'ClinLR': 2, 'income': 2, 'logpopul': 2}
        """
        self._record = predictor_tests.with_tests(self._record)
        return predictor_tests.as_frame(self._record)

    @checks_options
    def proportional_hazards(
        self, experiment: Label | None = None, transform: str = "km"
    ) -> pd.DataFrame:
        """Test that the effects in Cox experiments stay the same over time, as ``cox.zph`` does.

        With weights, or with subjects that have several events, the test takes the sandwich.

        Parameters
        ----------
        experiment : str, optional
            By default, all Cox experiments.
        transform : {"km", "rank", "log", "identity"}
            The function of time in which the alternative is linear.

        Returns
        -------
        DataFrame
            ``statistic``, ``df`` and ``pvalue`` for each term, and for all terms together.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> heart = sm.datasets.heart.load_pandas().data
        >>> results = pseudolik.glm("Surv(survival, censors) ~ age", heart, "cox").fit_subset("age")
        >>> results.proportional_hazards()["pvalue"].round(2).tolist()
        [0.27, 0.27]
        """
        transform = choose("transform", transform, ["km", "rank", "log", "identity"])
        return hazards_frame(self._record, experiment, transform)

    def compare_lr_test(self, restricted: Self) -> RatioTest:
        """Test a smaller model by the pseudolikelihood ratio.

        With correlated responses the ratio is no chi-square. It is referred to its own law, a
        weighted sum of chi-squares.

        Parameters
        ----------
        restricted : PseudoLikelihoodResults
            A fit of the same model with fewer predictors, as from `fit_subset`.

        Returns
        -------
        RatioTest
            The named tuple ``(statistic, pvalue, df)``.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> model = pseudolik.glm(["PID ~ .", "vote ~ ."], survey, ["gaussian", "binomial"])
        >>> larger, smaller = model.fit_subset(["selfLR", "age"]), model.fit_subset(["selfLR"])
        >>> statistic, pvalue, df = larger.compare_lr_test(smaller)
        >>> round(pvalue, 2), df
        (0.16, 2)
        """
        if not isinstance(restricted, Inferring):
            raise InputError("restricted must be results, as from model.fit_subset([...]).")
        return ratio_test(self._record, restricted._record)
