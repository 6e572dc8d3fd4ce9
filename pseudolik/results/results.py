"""The results of a fit: each method checks its options, and hands the record to a function."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodResultsWrapper
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults

from pseudolik.base.distributions import critical_value
from pseudolik.base.messages import (
    InputError,
    check_count,
    check_flag,
    check_number,
    checks_options,
    choose,
)
from pseudolik.base.runtime import one_blas_thread
from pseudolik.inference.effects import margins
from pseudolik.inference.effects.request import Request
from pseudolik.inference.effects.risks import risk_frame
from pseudolik.inference.prediction import requests
from pseudolik.inference.prediction.linear_predictors import LinearPredictors
from pseudolik.inference.prediction.scoring import score_frame
from pseudolik.inference.record.fit import CRITERION_PARTS, FitRecord
from pseudolik.inference.sites.pooled import inputs_frame, pooled_frame, with_working_estimates
from pseudolik.inference.sites.shrinkage import PooledRules
from pseudolik.inference.testing import hypotheses, predictor_tests
from pseudolik.inference.testing.influence import influence_frame
from pseudolik.inference.testing.proportionality import TRANSFORMS, hazards_frame, odds_frame
from pseudolik.inference.testing.ratio_test import RatioTest, ratio_test
from pseudolik.inference.testing.selective import selective_frame
from pseudolik.inputs.data.frames import Frame
from pseudolik.inputs.formula.scope import user_scope
from pseudolik.results.compat.array_results import ArrayResults
from pseudolik.results.compat.other_results import as_statsmodels
from pseudolik.results.estimates import Estimates
from pseudolik.results.penalized_path import PenalizedPath
from pseudolik.results.prediction import Prediction
from pseudolik.results.report import estimate_frames
from pseudolik.results.report.coef_table import wide_table
from pseudolik.results.report.data_sets import data_sets
from pseudolik.results.report.evidence_tables import (
    alternatives_frame,
    evidence_frame,
    saved_inflation,
)
from pseudolik.results.report.figures import forest, heatmap, search_plots
from pseudolik.results.report.figures.evidence_plot import plot_evidence
from pseudolik.results.report.figures.fit_plot import plot_fit
from pseudolik.results.report.figures.hazards_plot import plot_hazards
from pseudolik.results.report.figures.survival_plot import plot_survival
from pseudolik.results.report.formats.render import Report, Table
from pseudolik.results.report.journal_table import Style, journal_table, pooling_method
from pseudolik.results.report.labels import Labels
from pseudolik.results.report.methods import methods_text
from pseudolik.results.report.summary import summarize
from pseudolik.results.storage import archive
from pseudolik.typing import (
    Axes,
    Figure,
    FileLike,
    GridLike,
    HasValues,
    HypothesisLike,
    Label,
    LabelsLike,
    Names,
    Scope,
    TableLike,
    VectorLike,
)


class PseudoLikelihoodResults(LikelihoodResultsWrapper):
    """The selected predictors, their unpenalised estimates, and the sandwich covariance.

    `fit`, `fit_subset`, `pseudolik.fit_imputed` and `pseudolik.load` make these. Parameters are
    labelled ``experiment.column``. ``results[name]`` is one experiment as statsmodels'
    ``GLMResults``, or as the class that suits its family.

    Attributes
    ----------
    selected : list of str
        The penalised predictors in the model, in the order of the formulas.
    params, bse, tvalues, pvalues : Series
        The estimates, their standard errors and their tests. The tests are normal, or Student's
        with HC2 and after imputation. They treat the selected set as given.
    aliased : list of str
        Columns that are exact combinations of the model's others, and so have no estimate.
    notes : list of str
        All remarks and warnings on the data and the fit.
    nobs, n_subjects : int
        The rows and the subjects. A row that several responses share counts once.
    df_model, df_resid : int
        The slopes, and the rows less the parameters, summed over the experiments.
    cov_type : str
        The kind of sandwich.
    scale : Series
        Each experiment's dispersion.
    design_effect : Series
        How many times each experiment's likelihood overstates its information.
    lambda_ : float or None
        The largest lambda that gives the path's best set. It is None without a path.
    llf, df_effective, gamma, pseu_bic : float
        The criterion and its parts: pseu_bic = -2 llf + gamma df_effective. It takes the llf of
        `bic_table` if the search balanced the experiments or filled gaps, or a family is Tweedie.
    omega : float
        How unequal the chi-square weights of a null predictor are. It is 1 for a true likelihood.
    model : object
        The parameters' names for table packages, and the model's attributes until it is dropped.

    Examples
    --------
    >>> import pseudolik
    >>> data = pseudolik.simulate.continuous(n=500, p=20, q=2, seed=0)
    >>> results = pseudolik.PseudoLikelihoodModel(data.experiments).fit()
    >>> results.selected
    ['x1', 'x2']
    >>> results.params.index[:3].tolist()
    ['y1.Intercept', 'y1.x1', 'y1.x2']
    """

    params: pd.Series
    bse: pd.Series
    tvalues: pd.Series
    pvalues: pd.Series
    llf: float
    df_effective: float
    gamma: float
    omega: float
    pseu_bic: float

    def __init__(self, record: FitRecord, source: Any = None) -> None:
        self._results = ArrayResults(record, source)
        self._record, self._source = record, source
        self.selected, self.aliased = list(record.selected), list(record.aliased)
        self.notes = [note.text() for note in record.notes]
        self.nobs, self.n_subjects = record.n_rows, record.n_subjects
        for name, value in record.criterion.items():
            setattr(self, name, value)
        self.scale = pd.Series({e.name: e.scale for e in record.experiments})
        self.design_effect = pd.Series({e.name: e.design_effect for e in record.experiments})
        self.lambda_ = None if record.point is None else float(record.point.lambdas[0])

    def __getattr__(self, name: str) -> Any:
        """Explain an absence, which statsmodels' wrapper would blame on its inner results."""
        record = object.__getattribute__(self, "__dict__").get("_record")
        if record is not None and name in CRITERION_PARTS:
            record.refuse_if_imputed(f"{name}, since each data set has its own likelihood")
        if hasattr(type(self), name):  # a property that raised an AttributeError of its own
            return object.__getattribute__(self, name)
        return super().__getattribute__(name)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._kept(remove_data=False).without_imputed_rows(), self._source)

    def __dir__(self) -> list[str]:
        return sorted({*object.__dir__(self), *dir(self._results)})

    def __repr__(self) -> str:
        record = self._record
        size = f"{len(record.selected)} of {record.n_predictors} predictors"
        return f"<PseudoLikelihoodResults: {size} in {', '.join(record.param_slices)}>"

    def __getitem__(self, experiment: Label) -> ResultsWrapper:
        return as_statsmodels(self._record, self._record.experiment(experiment))

    def __iter__(self) -> Iterator[str]:
        return iter(self._record.param_slices)

    # Selection

    @cached_property
    def coef(self) -> pd.DataFrame:
        """The estimates as a frame of columns by experiments.

        It has 0 where a column is unselected or aliased, and NaN where it is not measured or a
        site is too small.
        """
        return estimate_frames.coef_frame(self._record)

    @cached_property
    def bic_table(self) -> pd.DataFrame:
        """The criterion at each point of the path, and at each later move.

        Its columns are ``step``, ``lambda``, ``n_selected``, ``llf``, ``df``, ``pseu_bic``,
        ``converged``, ``note`` and ``best``. An adaptive search adds each move's ``pvalue``. A grid
        that starts below ``lambda_max`` is led by the empty model.
        """
        self._record.refuse_if_imputed("bic_table", "summary() has the candidates' pooled tests.")
        return pd.DataFrame(self._record.table)

    @cached_property
    def path(self) -> PenalizedPath | None:
        """The penalised path; None after `fit_subset`."""
        return None if self._record.path is None else PenalizedPath(self._record.path)

    @cached_property
    def penalized_params(self) -> pd.Series | None:
        """The penalised estimates at `lambda_`, the path's best point."""
        point = self._record.point
        return None if point is None else PenalizedPath(point).params.iloc[0].rename(None)

    @property
    def evidence(self) -> pd.DataFrame:
        """A test of every penalised predictor, the strongest first.

        ``pvalue`` tests that it has no effect in any experiment, given the other selected
        predictors, and is 1 if it is aliased with them. ``pvalue_adjusted`` is that times the
        number of predictors. ``pattern`` names its best test: "equal", "scattered" or "single".
        ``lead`` is the experiment with the strongest effect, and ``selected`` says whether it is in
        the model.
        """
        return evidence_frame(self._record)

    @property
    def inflation(self) -> float:
        """The median unselected predictor's statistic, over what independent subjects would give.

        It is near 1 when all is well, and larger when subjects are related or share an ancestry or
        a batch that the model lacks. With few or correlated predictors it varies much by chance,
        and with none unselected it is NaN. A search warns if it is beyond chance.

        Examples
        --------
        >>> import pseudolik
        >>> experiments = pseudolik.simulate.continuous(200, 500, q=3, seed=0).experiments
        >>> 0.8 < pseudolik.PseudoLikelihoodModel(experiments).fit().inflation < 1.2
        True
        """
        return saved_inflation(self._record)

    @property
    def heritability(self) -> pd.DataFrame:
        """With `kinship`, the share of each experiment's variance that it explains.

        ``heritability`` is REML's estimate beside only the unpenalised terms, so it includes the
        selected predictors' share. ``ci_lower`` and ``ci_upper`` are its 95% profile interval.

        Examples
        --------
        >>> import numpy as np, pandas as pd, pseudolik
        >>> rng, family = np.random.default_rng(0), np.repeat(range(50), 4)
        >>> twins = pd.DataFrame(1.0 * (family[:, None] == family))
        >>> y = rng.normal(size=50)[family] + rng.normal(size=200)
        >>> frame = pd.DataFrame({"y": y, "x": rng.normal(size=200)})
        >>> pseudolik.glm("y ~ x", frame, kinship=twins).fit().heritability.round(1).values.tolist()
        [[0.4, 0.2, 0.5]]
        """
        return estimate_frames.heritability_frame(self._record)

    def alternatives(self, level: float = 0.95) -> pd.DataFrame:
        """List the predictors that could stand in for each selected one.

        Parameters
        ----------
        level : float
            The chance with which each set should hold the real predictor.

        Returns
        -------
        DataFrame
            A row has a selected ``predictor`` and one ``alternative``, which may be the predictor
            itself. ``share`` is the alternative's share of the likelihood, if it is swapped in.
            ``correlation`` is between the two, averaged over experiments. For several columns it is
            the largest canonical correlation.

        Examples
        --------
        >>> import pseudolik
        >>> formula, _, frame = pseudolik.simulate.continuous(200, 5, q=1, seed=0).experiments[0]
        >>> frame["copy"] = frame.x1 + 0.1 * frame.x2
        >>> sorted(pseudolik.glm(formula, frame).fit().alternatives().alternative)
        ['copy', 'x1']
        """
        return alternatives_frame(self._record, level)

    # Inference

    @property
    def ancillary(self) -> pd.DataFrame:
        """Ordinal thresholds, negative binomial alphas and Huber scales, with 95% intervals."""
        return estimate_frames.ancillary_frame(self._record)

    @property
    def missing_information(self) -> pd.Series:
        """After `fit_imputed`, the fraction of each parameter's information that the gaps cost."""
        return data_sets(self._record).missing_information()

    @property
    def sensitivity(self) -> pd.DataFrame:
        """H, the observed information of the pseudolikelihood, as a labelled frame.

        With sampling weights it is the expected information. It is the same for every `cov_type`.
        """
        return estimate_frames.sensitivity(self._record)

    @property
    def variability(self) -> pd.DataFrame:
        """V, the sum over subjects of outer products of scores, as adjusted by `cov_type`."""
        return estimate_frames.variability(self._record)

    @property
    def godambe(self) -> pd.DataFrame:
        """H V^-1 H, the inverse of `cov_params()`."""
        return estimate_frames.godambe(self._record)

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
        """Test whether each predictor in the model acts anywhere, and whether it acts equally.

        Both tests take the HC2 covariance and a small-sample law, whatever `cov_type` is. They
        treat the selected set as given.

        Returns
        -------
        DataFrame
            A row for each selected predictor and then each unpenalised one, with these columns.

            - ``strength``, ``std_strength``: the norm of its coefficients as they are, and in the
              penalty's unit-free metric, which an unpenalised predictor lacks.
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
        return hazards_frame(self._record, experiment, choose("transform", transform, TRANSFORMS))

    @checks_options
    def proportional_odds(self, experiment: Label | None = None) -> pd.DataFrame:
        """Test that the effects in ordinal experiments are the same at every threshold.

        It is a score test. With weights or repeated subjects it takes the sandwich.

        Parameters
        ----------
        experiment : str, optional
            By default, all ordinal experiments.

        Returns
        -------
        DataFrame
            ``statistic``, ``df`` and ``pvalue`` for each term, and for all terms together.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm("PID ~ selfLR + age", survey, "ordinal").fit_subset("selfLR")
        >>> results.proportional_odds()["df"].tolist()
        [5, 5]
        """
        with one_blas_thread():
            return odds_frame(self._record, experiment)

    def influence(self) -> pd.DataFrame:
        """Say how far the estimates would move without each subject.

        The moves are one Newton step from the fit, with the selected set as given.

        Returns
        -------
        DataFrame
            A row for each subject. ``distance`` is Cook's, over all experiments. The other columns
            are labelled as `params`, and hold the estimate without the subject less that with it,
            in standard errors. They are NaN where the subject alone decides a coefficient.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> plant = sm.datasets.stackloss.load_pandas().data
        >>> results = pseudolik.glm("STACKLOSS ~ AIRFLOW", plant).fit(cov_type="HC2")
        >>> results.influence()["distance"].nlargest(1).round(1).to_dict()
        {20: 0.6}
        """
        with one_blas_thread():
            return influence_frame(self._record, self.bse.to_numpy())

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
        if not isinstance(restricted, PseudoLikelihoodResults):
            raise InputError("restricted must be results, as from model.fit_subset([...]).")
        return ratio_test(self._record, restricted._record)

    # Tables

    @checks_options
    def summary(
        self,
        alpha: float = 0.05,
        title: str | None = None,
        *,
        compact: bool | None = None,
        selective: bool = False,
        labels: LabelsLike | None = None,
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
        labels : dict, optional
            The printed names, as in `coef_table`. The notes keep the names that code needs.

        Returns
        -------
        Report
            A statsmodels ``Summary``. Print it, or take another format.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial").fit()
        >>> "pseu-BIC" in str(results.summary())
        True
        """
        compact = None if compact is None else check_flag("compact", compact)
        tidy = self._tidy(alpha, selective=selective)
        with Labels(self._record, labels).in_use():
            return summarize(self._record, tidy, alpha, title, compact)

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
    def coef_table(
        self,
        stars: bool | None = None,
        digits: int | None = None,
        *,
        selective: bool = False,
        exponentiate: bool = False,
        intervals: bool = False,
        labels: LabelsLike | None = None,
        pooled: bool | str = False,
        alpha: float = 0.05,
    ) -> Table:
        """Return the table for a paper, with a column for each experiment.

        By default each coefficient has its standard error under it. With `exponentiate`,
        `intervals`, `labels` or `pooled` it is laid out as in a medical journal: a cell such as
        ``1.52 (1.10, 2.09)``, a factor's levels under its name, and one row for a spline.

        Parameters
        ----------
        stars : bool, optional
            Mark p-values under 0.05, 0.01 and 0.001. That is the default without `intervals`.
        digits : int, optional
            The decimals. By default 3, and in a journal's layout 2 or as many as an interval needs.
        selective : bool
            Show the numbers of `selective`, which allow for the choice of predictors.
            They have intervals in place of standard errors.
        exponentiate : bool
            Show odds, risk, rate or hazard ratios where the link gives them, and no intercepts.
        intervals : bool
            Show confidence intervals in place of standard errors.
        labels : dict, optional
            Maps a variable, a term, an experiment or a pair ``(variable, level)`` to its printed
            name. Keys that this fit lacks are passed over, so one dict can serve a whole paper.
        pooled : bool or {"random", "fixed"}
            Show the effects of `pooled`, with a column for each response. True is "random".
        alpha : float
            The intervals have the level 1 - alpha.

        Returns
        -------
        Table
            Print it, or take its HTML, LaTeX, Markdown, Word file, CSV or frame.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm(["PID ~ .", "vote ~ ."], survey, ["gaussian", "binomial"]).fit()
        >>> results.coef_table(digits=2).to_frame().loc["selfLR"].to_dict()
        {'PID': '0.89***', 'vote': '1.22***'}
        >>> labels = {"selfLR": "Right"}
        >>> table = results.coef_table(exponentiate=True, intervals=True, labels=labels)
        >>> table.subheader, table.to_frame().loc["Right", "vote"]
        (['', 'Difference (95% CI)', 'Odds ratio (95% CI)'], '3.40 (2.84, 4.06)')
        """
        style = Style.checked(locals())
        tidy = self._tidy(alpha, selective=selective)
        if not (exponentiate or intervals or pooled or labels is not None):
            return wide_table(
                self._record, tidy, stars is None or style.stars, style.digits or 3, alpha
            )
        with one_blas_thread():
            return journal_table(self._record, tidy, style, Labels(self._record, labels))

    @checks_options
    def methods(self, labels: LabelsLike | None = None, *, pooled: bool | str = False) -> str:
        """Write the paragraph on this fit for a paper's methods section.

        Parameters
        ----------
        labels : dict, optional
            The printed names, as in `coef_table`.
        pooled : bool or {"random", "fixed"}
            Also describe the meta-analysis, as `coef_table` makes it with this option.

        Returns
        -------
        str
            The models, the rows, how the predictors were chosen, any corrections and the kind of
            standard errors. After a blank line come the works that it cites.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm("vote ~ selfLR + age", survey, "binomial").fit_subset("age")
        >>> results.methods({"vote": "the vote"}).split(". ")[0]
        'We modelled the vote by logistic regression'
        """
        with one_blas_thread():
            return methods_text(self._record, Labels(self._record, labels), pooling_method(pooled))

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
              "fixed", and with two experiments.
            - ``n_experiments``: how many were pooled.
            - ``tau2_lower``, ``tau2_upper``: an interval for ``tau2``. NaN with "fixed".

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

    @checks_options
    def pooled_inputs(
        self, experiments: Label | Iterable[Label] | None = None, method: str = "random"
    ) -> pd.DataFrame:
        """List the estimates and standard errors that `pooled` combines.

        With few events or subjects these are not the experiments' own, whose weights would favour
        the lucky sites. They approach those as the sites grow.

        Parameters
        ----------
        experiments, method
            As in `pooled`. The method changes only the weights.

        Returns
        -------
        DataFrame
            By column and experiment: ``coef`` and ``std_err`` as they are pooled, the ``weight``
            of ``coef`` in the overall effect, and the fit's ``own_coef`` and ``own_std_err``.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data.query("educ > 2")
        >>> results = pseudolik.glm("vote ~ selfLR", survey, "binomial", by="educ").fit()
        >>> inputs = results.pooled_inputs().loc["selfLR"]
        >>> print(f"{inputs.weight @ inputs.coef:.2f} {results.pooled().coef['selfLR']:.2f}")
        1.30 1.30
        """
        random = choose("method", method, ["random", "fixed"]) == "random"
        with one_blas_thread():
            return inputs_frame(self._record, experiments, random)

    def _tidy(
        self, alpha: float = 0.05, exponentiate: bool = False, selective: bool = False
    ) -> pd.DataFrame:
        flags = check_flag("exponentiate", exponentiate), check_flag("selective", selective)
        return estimate_frames.tidy_frame(self._record, self.bse.to_numpy(), alpha, *flags)

    # Prediction

    @checks_options
    def predict(
        self,
        data: TableLike | None = None,
        experiment: Label | None = None,
        which: str = "mean",
        *,
        estimates: str | None = None,
        times: GridLike | None = None,
        offset: VectorLike | None = None,
        exposure: VectorLike | None = None,
        exog: TableLike | None = None,
    ) -> pd.DataFrame | pd.Series:
        """Predict the responses of new rows, or of the fit's own.

        Splines, centring and levels are those of the training data. A level that the fit did not
        see is an error, and a mean outside its family's range is warned of.

        Parameters
        ----------
        data : DataFrame, optional
            New rows, with the columns of the selected terms and offsets. An incomplete row gives
            NaN.
        experiment : str, optional
            One experiment's name. With `by`, "own" predicts each row from its own site.
        which : {"mean", "linear", "fixed"}
            The mean response, or the linear predictor. With `kinship` both include the subject's
            polygenic effect (its BLUP), and "fixed" is the mean without it.
        estimates : {"refit", "penalized", "pooled"}, optional
            By default the refit, which is `params`. "penalized" takes `penalized_params`. "pooled"
            shrinks each experiment towards the pooled effects, and predicts a new site from those.
        times : array_like, optional
            Gives the Cox experiments' survival at these times, in place of relative risks. Where
            causes compete, one minus that is not a cause's risk: use `risk`.
        offset, exposure : array_like, optional
            For the new rows, where the fit had them as arrays and not as columns.
        exog : DataFrame, optional
            statsmodels' name for `data`.

        Returns
        -------
        DataFrame or Series
            A column for each experiment, or a Series for the one named, with the index of `data`.
            Several values a row, such as the probabilities of levels, each get a column.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm(["PID ~ .", "vote ~ ."], survey, ["gaussian", "binomial"]).fit()
        >>> results.predict(survey.head(2)).round(1)
           PID  vote
        0  5.6   1.0
        1  0.8   0.0
        """
        if data is not None and exog is not None:
            raise InputError("exog= is another name for data=. Pass one of them.")
        data = exog if data is None else data
        predictions = self._predictions(data, experiment, offset, exposure, estimates, which)
        return requests.predicted(predictions, which, times)

    @checks_options
    def get_prediction(
        self,
        data: TableLike | None = None,
        experiment: Label | None = None,
        *,
        estimates: str | None = None,
        offset: VectorLike | None = None,
        exposure: VectorLike | None = None,
    ) -> Prediction:
        """Predict means from the refit, with standard errors and intervals.

        Parameters
        ----------
        data, experiment, offset, exposure
            As in `predict`.
        estimates : "refit", optional
            No other kind has standard errors.

        Returns
        -------
        Prediction
            With ``predicted_mean``, ``se_mean``, ``conf_int()`` and ``summary_frame()``.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial").fit()
        >>> results.get_prediction(survey.head(2), "vote").se_mean.round(3).tolist()
        [0.004, 0.015]
        """
        self._record.refuse_kinship(
            "get_prediction",
            "Its errors would leave out the polygenic part's. Use predict, or margins for the "
            "fixed effects.",
        )
        if estimates is not None and str(estimates).lower() != "refit":
            raise InputError("Only estimates='refit' has standard errors. For others, use predict.")
        predictions = self._predictions(data, experiment, offset, exposure, estimates)
        return Prediction(self._record, predictions.check_means())

    @checks_options
    def score(
        self,
        data: TableLike,
        experiment: Label | None = None,
        *,
        estimates: str | None = None,
        weights: VectorLike | None = None,
        offset: VectorLike | None = None,
        exposure: VectorLike | None = None,
    ) -> pd.DataFrame:
        """Measure how well new rows are predicted.

        Parameters
        ----------
        data : DataFrame
            New rows with their responses. With `by`, each site is scored on its own rows.
        experiment, estimates, offset, exposure
            As in `predict`.
        weights : str or array_like, optional
            By default, the columns that weighted the fit.

        Returns
        -------
        DataFrame
            A row for each experiment, with these columns.

            - ``n_rows``: those that have both a response and a prediction.
            - ``deviance``: per row, at unit dispersion.
            - ``explained``: its fall from the deviance of the best constant for these rows, as a
              share.
            - ``r2``, ``auc`` or ``concordance``, as suits the family.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm("vote ~ selfLR + ClinLR", survey[::2], "binomial").fit()
        >>> results.score(survey[1::2]).columns.tolist()
        ['n_rows', 'deviance', 'explained', 'auc']
        """
        frame = Frame(data)
        experiment = requests.own_site_by_default(self._record, experiment)
        predictions = self._predictions(frame.table, experiment, offset, exposure, estimates)
        return score_frame(predictions, frame, weights)

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The fitted means, a column for each experiment."""
        return self.predict(estimates="refit")

    @property
    def resid_response(self) -> pd.DataFrame:
        """Responses less fitted means."""
        return self._predictions().collect(lambda forecast: forecast.residuals("response"))

    @property
    def resid_pearson(self) -> pd.DataFrame:
        """Pearson residuals, at unit dispersion as in statsmodels."""
        return self._predictions().collect(lambda forecast: forecast.residuals("pearson"))

    @property
    def resid_deviance(self) -> pd.DataFrame:
        """Deviance residuals, at unit dispersion as in statsmodels."""
        return self._predictions().collect(lambda forecast: forecast.residuals("deviance"))

    @cached_property
    def _pooled(self) -> PooledRules:
        return PooledRules(self._record)

    def _predictions(self, *arguments: Any) -> LinearPredictors:
        return requests.linear_predictors(self._record, self._pooled, *arguments)

    # Effects

    @checks_options
    def margins(
        self,
        at: Names | Mapping[str, Any] | None = None,
        by: Names | None = None,
        data: TableLike | None = None,
        times: GridLike | None = None,
        *,
        experiment: Label | Iterable[Label] | None = None,
        alpha: float = 0.05,
        population: bool = False,
    ) -> Estimates:
        """Average the predictions over the rows, with some variables set for everyone.

        These are adjusted means, also called predictive margins or standardised risks. Rows count
        by their frequency weights, sampling weights and binomial trials.

        Parameters
        ----------
        at : dict, str or list of str, optional
            Maps a variable, which is a column of your table, to one value or several. There is a
            mean for each combination. Every term that uses the variable moves with it. A factor's
            name alone stands for all its levels.
        by : str or list of str, optional
            Columns of the table. The mean is taken within each of their groups, which are not
            adjusted to each other.
        data : DataFrame, optional
            The rows to average over. By default, each experiment's own. It is needed after `load`.
        times : array_like, optional
            A Cox experiment gives the risk of its event by each of these times.
        experiment : str or list of str, optional
            By default, all.
        alpha : float
            The intervals have the level 1 - alpha.
        population : bool
            Let the errors also allow for the sampling of the rows. By default the mean is that of
            just these rows.

        Returns
        -------
        Estimates
            An ordinal or multinomial response has the probability of each class.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial").fit()
        >>> results.margins({"selfLR": [2, 6]}).table["estimate"].round(2).tolist()
        [0.06, 0.75]
        """
        return self._estimates(Request.checked("mean", None, locals()))

    @checks_options
    def effects(
        self,
        variables: Names | Mapping[str, Any] | None = None,
        scale: str = "difference",
        at: Names | Mapping[str, Any] | None = None,
        by: Names | None = None,
        data: TableLike | None = None,
        times: GridLike | None = None,
        *,
        experiment: Label | Iterable[Label] | None = None,
        alpha: float = 0.05,
        population: bool = False,
    ) -> Estimates:
        """Say how much the mean of `margins` changes with a variable, as a risk difference does.

        Each level of a factor or of a 0/1 or 1/2 code is set against its reference. Another number
        has its average slope.

        Parameters
        ----------
        variables : str, list of str or dict, optional
            Columns of your table. By default, all of the final model's. A dict gives the values to
            compare, the reference first, as in ``{"age": (50, 60)}``.
        scale : {"difference", "ratio", "link"}
            The difference of two means, their ratio, or the difference of the mean linear
            predictors, such as a log odds ratio.
        at, by, data, times, experiment, alpha, population
            As in `margins`.

        Returns
        -------
        Estimates
            A variable that was not selected has NaN, and says so in place of its contrast.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial").fit()
        >>> results.effects({"selfLR": (2, 6)}).table[["contrast", "estimate"]].round(2)
          contrast  estimate
        0    6 - 2       0.7
        """
        kind = choose("scale", scale, ["difference", "ratio", "link"])
        return self._estimates(Request.checked(kind, variables, locals()))

    def _estimates(self, request: Request) -> Estimates:
        if request.population:
            self._record.refuse_kinship("population=True", "Relatives are no independent sample.")
        with one_blas_thread():
            return Estimates(margins.estimate(self._record, request))

    @checks_options
    def risk(
        self,
        data: TableLike | None = None,
        times: GridLike | None = None,
        *,
        experiment: Label | Iterable[Label] | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Predict each row's chance of a Cox experiment's event by some times.

        Where causes compete, a cause's risk is its cumulative incidence. The intervals allow for
        the baseline hazards.

        Parameters
        ----------
        data : DataFrame, optional
            New rows. By default, the fit's own. An incomplete row gives NaN.
        times : array_like
            From time 0, in the units of the response.
        experiment : str or list of str, optional
            By default, all Cox experiments.
        alpha : float
            The intervals have the level 1 - alpha.

        Returns
        -------
        DataFrame
            A line for each ``experiment``, row and ``time``, with the index of `data`. It has the
            ``risk``, ``std_err``, ``ci_lower`` and ``ci_upper``.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> heart = sm.datasets.heart.load_pandas().data
        >>> results = pseudolik.glm("Surv(survival, censors) ~ age", heart, "cox").fit_subset("age")
        >>> results.risk({"age": [40, 55]}, times=365)["risk"].round(2).tolist()
        [0.43, 0.72]
        """
        if times is None:
            raise InputError("A risk is that by some time. Pass times=, as in times=[5, 10].")
        asked, alpha = requests.asked_times(times), check_number("alpha", alpha, 0, 1)
        with one_blas_thread():
            return risk_frame(self._record, data, asked, experiment, alpha)

    # Plots

    def plot_path(self, ax: Axes | None = None, *, labels: LabelsLike | None = None) -> Figure:
        """Draw each predictor's norm against lambda, and mark the chosen lambda.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default there is a new figure.
        labels : dict, optional
            The printed names, as in `coef_table`.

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
        with Labels(self._record, labels).in_use():
            return search_plots.plot_path(
                self._record.searched_path, self.selected, self.lambda_, ax
            )

    def plot_bic(
        self,
        ax: Axes | None = None,
        *,
        others: Self | Iterable[Self] = (),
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
        fits = [self, *([others] if isinstance(others, PseudoLikelihoodResults) else others)]
        return search_plots.plot_bic([fit._record for fit in fits], labels, ax)

    def plot_evidence(
        self, ax: Axes | None = None, *, top: int = 12, labels: LabelsLike | None = None
    ) -> Figure:
        """Draw every predictor's `evidence` against the threshold for selection.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default there is a new figure.
        top : int
            How many of the strongest to name.
        labels : dict, optional
            The printed names, as in `coef_table`.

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
        with Labels(self._record, labels).in_use():
            return plot_evidence(self._record, check_count("top", top, 0), ax)

    def plot_coef(
        self,
        ax: Axes | None = None,
        *,
        alpha: float = 0.05,
        columns: Names | None = None,
        method: str = "random",
        selective: bool = False,
        exponentiate: bool = False,
        experiment: Label | Iterable[Label] | None = None,
        labels: LabelsLike | None = None,
        own_estimates: bool = False,
    ) -> Figure:
        """Draw a forest plot of the slopes.

        Sites of one response get a panel for each column, unless their units are in doubt. Squares
        grow with a site's precision. The diamond is the pooled interval, and the line through it
        the interval for a new site. An arrow marks an interval that runs off the axes. Above a
        diamond, the sites' rows show `pooled_inputs`, and the axis says if those differ from the
        sites' own estimates.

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
        exponentiate : bool
            Draw ratios on a log axis, where the link gives them, and no splines. If all experiments
            have ratios, each of a few `columns` gets one panel, with a row for each experiment.
        experiment : str or list of str, optional
            By default, all.
        labels : dict, optional
            The printed names, as in `coef_table`.
        own_estimates : bool
            Draw each site's own estimates above a diamond, as `coef_table` has them. The diamond
            does not change.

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
        tidy = self._tidy(alpha, exponentiate, selective)
        own = check_flag("own_estimates", own_estimates)
        request = forest.Request(
            self._record.named(experiment), columns, alpha, random, exponentiate, own
        )
        with Labels(self._record, labels).in_use():
            return forest.plot_coef(self._record, tidy, request, ax)

    def plot_heatmap(
        self, ax: Axes | None = None, *, values: str = "data", labels: LabelsLike | None = None
    ) -> Figure:
        """Draw the selected predictors in each experiment.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default there is a new figure.
        values : {"data", "z"}
            Their values, with the rows ordered by the response and averaged where they are many. Or
            their z statistics.
        labels : dict, optional
            The printed names, as in `coef_table`.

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
        with Labels(self._record, labels).in_use():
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
        labels: LabelsLike | None = None,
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
        labels : dict, optional
            The printed names, as in `coef_table`.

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
        experiment = requests.own_site_by_default(self._record, experiment)
        predictions = self._predictions(data, experiment, offset, exposure, estimates)
        with Labels(self._record, labels).in_use():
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
        labels: LabelsLike | None = None,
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
        labels : dict, optional
            The printed names, as in `coef_table`.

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
        experiment = requests.own_site_by_default(self._record, experiment)
        predictions = self._predictions(data, experiment, offset, None, estimates)
        forecasts = [forecast for forecast in predictions.forecasts if forecast.is_survival]
        predictions.check_curves()
        with Labels(self._record, labels).in_use():
            return plot_survival(forecasts, check_count("groups", groups, 1), ax)

    @checks_options
    def plot_hazards(
        self,
        ax: Axes | None = None,
        *,
        experiment: Label | None = None,
        columns: Names | None = None,
        transform: str = "km",
        labels: LabelsLike | None = None,
    ) -> Figure:
        """Draw the scaled Schoenfeld residuals of Cox experiments over time, with a smooth.

        The smooth estimates the log hazard ratio at each time, and has a 95% band. Where hazards
        are proportional it stays near the dashed line, which is the coefficient.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw, if there is one column. By default there is a new figure.
        experiment, transform
            As in `proportional_hazards`.
        columns : list of str, optional
            The columns or predictors to draw.
        labels : dict, optional
            The printed names, as in `coef_table`.

        Returns
        -------
        matplotlib Figure
            The figure that was drawn on.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> heart = sm.datasets.heart.load_pandas().data
        >>> results = pseudolik.glm("Surv(survival, censors) ~ age", heart, "cox").fit_subset("age")
        >>> figure = results.plot_hazards()
        """
        transform = choose("transform", transform, TRANSFORMS)
        with Labels(self._record, labels).in_use():
            return plot_hazards(self._record, experiment, columns, transform, ax)

    # Storage

    def _kept(self, remove_data: bool) -> FitRecord:
        """Return the record to keep. No file or pickle holds the rows of imputed data sets."""
        record = self._record
        if remove_data or record.imputation:
            with one_blas_thread():
                record = with_working_estimates(record)
        return record.without_rows() if remove_data else record

    def remove_data(self) -> None:
        """Forget the training rows and the model, in place.

        Summaries, tests and predictions of new rows still work. Residuals and fitted values do not.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial").fit()
        >>> results.remove_data()
        >>> results.predict(survey.head(2), "vote").round(1).tolist()
        [1.0, 0.1]
        """
        self._record = predictor_tests.with_tests(self._record)
        self._record = self._kept(remove_data=True)
        self._source = None
        self._results = ArrayResults(self._record, None)
        self.__dict__.pop("_pooled", None)

    @checks_options
    def save(self, fname: FileLike, remove_data: bool = False) -> None:
        """Write the results to a file that holds data only, and that every later release opens.

        Parameters
        ----------
        fname : path or binary file
            An existing file is replaced only once the new one is whole.
        remove_data : bool
            Leave out the rows' responses, selected columns and labels.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> results = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial").fit()
        >>> import io
        >>> file = io.BytesIO()
        >>> results.save(file, remove_data=True)
        >>> pseudolik.load(io.BytesIO(file.getvalue())).params.equals(results.params)
        True
        """
        stripped = check_flag("remove_data", remove_data)
        self._record = predictor_tests.with_tests(self._record)
        archive.write(self._kept(stripped), fname)

    @classmethod
    def load(
        cls, fname: FileLike, *, trust: bool = False, eval_env: Scope = 0
    ) -> PseudoLikelihoodResults:
        """Restore results that `save` wrote, without running any code from the file.

        Parameters
        ----------
        fname : path or binary file
            What `save` wrote.
        trust : bool
            Consent to formula terms outside the safe set. They run when you predict.
        eval_env : int or dict
            Where those terms find your own functions; by default, the caller's scope.

        Returns
        -------
        PseudoLikelihoodResults
            They hold no model, and so cannot be refitted.

        Examples
        --------
        >>> import io, pseudolik
        >>> data = pseudolik.simulate.continuous(n=500, p=20, q=2, seed=0)
        >>> file = io.BytesIO()
        >>> pseudolik.PseudoLikelihoodModel(data.experiments).fit().save(file)
        >>> pseudolik.load(io.BytesIO(file.getvalue())).selected
        ['x1', 'x2']
        """
        return cls(archive.read(fname, check_flag("trust", trust), user_scope(eval_env, 1)))
