"""The results of a fit."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodResultsWrapper
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.stats.contrast import ContrastResults

from pseudolik.compat.array_results import ArrayResults
from pseudolik.compat.other_results import as_statsmodels
from pseudolik.distributions import critical_value
from pseudolik.formula.scope import user_scope
from pseudolik.inference import hypotheses, predictor_tests
from pseudolik.inference.hazards import hazards_frame
from pseudolik.inference.ratio_test import RatioTest, ratio_test
from pseudolik.inference.selective import selective_frame
from pseudolik.messages import InputError, check_count, check_flag, checks_options, choose
from pseudolik.record.fit import FitRecord
from pseudolik.report import frames
from pseudolik.report.coef_table import wide_table
from pseudolik.report.evidence_tables import alternatives_frame, evidence_frame, saved_inflation
from pseudolik.report.render import Report, Table
from pseudolik.report.summary import summarize
from pseudolik.results.penalized_path import PenalizedPath
from pseudolik.results.plotting import Plotting
from pseudolik.runtime import one_blas_thread
from pseudolik.sites.pooled import pooled_frame
from pseudolik.storage import archive
from pseudolik.typing import FileLike, HasValues, HypothesisLike, Label, Scope

_OF_THE_CRITERION = ("llf", "df_effective", "gamma", "omega", "pseu_bic")


class PseudoLikelihoodResults(Plotting, LikelihoodResultsWrapper):
    """The unpenalised refit on the selected predictors, with its Godambe covariance.

    `fit`, `fit_subset`, `pseudolik.fit_imputed` and `pseudolik.load` make these. As in statsmodels
    there are `params`, `bse`, `tvalues`, `pvalues`, `conf_int()` and `cov_params()`, here labelled
    ``experiment.column``. ``results[name]`` is one experiment as `GLMResults`.

    Attributes
    ----------
    selected : list of str
        The penalised predictors in the model.
    aliased : list of str
        Columns that are exact combinations of the model's, and have no estimate.
    llf, df_effective, gamma, pseu_bic : float
        pseu_bic = -2 llf + gamma df_effective, unless the search balanced the experiments or
        one is Tweedie or quasi. Then it takes the llf of `bic_table`.
    design_effect : Series
        How many times each experiment's likelihood overstates its information.
    omega : float
        How unequal the chi-square weights of a null predictor are; 1 for a true likelihood.
    scale : Series
        The dispersions.
    nobs : int
        The number of subjects.
    notes : list of str
        The remarks and warnings that `summary()` prints.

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

    def __init__(self, record: FitRecord, source: Any = None) -> None:
        self._results = ArrayResults(record, source)
        self._record, self._source = record, source
        self.selected, self.aliased = list(record.selected), list(record.aliased)
        self.notes = [note.text() for note in record.notes]
        self.nobs = record.n_subjects
        if record.imputation is None:
            self.llf = record.llf
            self.df_effective = record.df
            self.gamma, self.omega = record.gamma, record.omega
            self.pseu_bic = record.pseu_bic
        self.scale = pd.Series({e.name: e.scale for e in record.experiments})
        self.design_effect = pd.Series({e.name: e.design_effect for e in record.experiments})
        self.lambda_ = None if record.point is None else float(record.point.lambdas[0])

    def __getattr__(self, name: str) -> Any:
        """Explain an absence, which statsmodels' wrapper would blame on its inner results."""
        record = object.__getattribute__(self, "__dict__").get("_record")
        if record is not None and name in _OF_THE_CRITERION:
            record.refuse_if_imputed(f"{name}, since each data set has its own likelihood")
        if hasattr(type(self), name):  # a property that raised an AttributeError of its own
            return object.__getattribute__(self, name)
        return super().__getattribute__(name)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._record, self._source)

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
        """The estimates, columns by experiments: 0 where unselected, NaN where not measured."""
        return frames.coef_frame(self._record)

    @cached_property
    def bic_table(self) -> pd.DataFrame:
        """The criterion at each path point and refinement step."""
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
        """Every penalised predictor's evidence, the strongest first.

        ``pvalue`` tests no effect in any experiment, given the other selected predictors, and
        ``pvalue_adjusted`` allows for all predictors. ``pattern`` is that of the best test,
        "equal", "scattered" or "single", and ``lead`` the experiment with the strongest effect.
        """
        return evidence_frame(self._record)

    @property
    def inflation(self) -> float:
        """The median unselected predictor's statistic, over what independent subjects would give.

        It is near 1 when all is well, and larger when subjects are related or share an ancestry or
        a batch that the model lacks. With few or correlated predictors it varies much by chance,
        and with none unselected it is NaN. A fit warns if it is beyond chance.

        Examples
        --------
        >>> import pseudolik
        >>> experiments = pseudolik.simulate.continuous(200, 500, q=3, seed=0).experiments
        >>> 0.8 < pseudolik.PseudoLikelihoodModel(experiments).fit().inflation < 1.2
        True
        """
        return saved_inflation(self._record)

    def alternatives(self, level: float = 0.95) -> pd.DataFrame:
        """Return, for each selected predictor, the set that holds the real one at this level.

        A row has the ``predictor``, an ``alternative`` (itself among them), that one's ``share``
        of the likelihood after a single swap, and their ``correlation``.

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

    def cov_params(self, *args: Any, **kwargs: Any) -> pd.DataFrame | np.ndarray:
        """Return the Godambe covariance, labelled; arguments transform it as in statsmodels."""
        cov = self._results.cov_params(*args, **kwargs)
        names = self._record.names
        return cov if args or kwargs else pd.DataFrame(cov, names, names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return intervals in the columns 0 and 1: normal, or with HC2 Student's."""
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

    @property
    def ancillary(self) -> pd.DataFrame:
        """Ordinal thresholds, negative binomial alphas and Huber scales, with 95% intervals."""
        return frames.ancillary_frame(self._record)

    @property
    def missing_information(self) -> pd.Series:
        """After `fit_imputed`, the fraction of each parameter's information that the gaps cost."""
        return frames.missing_information(self._record)

    @property
    def sensitivity(self) -> pd.DataFrame:
        """H, the observed information of l_I; with sampling weights, the expected."""
        return frames.sensitivity(self._record)

    @property
    def variability(self) -> pd.DataFrame:
        """V, the sum over subjects of outer products of scores, as adjusted by `cov_type`."""
        return frames.variability(self._record)

    @property
    def godambe(self) -> pd.DataFrame:
        """H V^-1 H, the inverse of `cov_params()`."""
        return frames.godambe(self._record)

    def t_test(
        self, r_matrix: HypothesisLike, cov_p: HasValues | None = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test each linear hypothesis, such as ``"VIX.OEX = DJI.OEX"``, on its own."""
        return self._results.t_test(hypotheses.constraints(self._record, r_matrix), cov_p, use_t)

    def wald_test(
        self, r_matrix: HypothesisLike, cov_p: HasValues | None = None, **options: Any
    ) -> ContrastResults:
        """Test linear hypotheses jointly; the options are statsmodels'."""
        constraints = hypotheses.constraints(self._record, r_matrix)
        return self._results.wald_test(constraints, cov_p, **options)

    def f_test(
        self,
        r_matrix: HypothesisLike,
        cov_p: HasValues | None = None,
        invcov: HasValues | None = None,
    ) -> ContrastResults:
        """Refer `wald_test` to an F distribution whose denominator counts subjects."""
        return self.wald_test(r_matrix, cov_p, invcov=invcov, use_f=True)

    def predictor_tests(self) -> pd.DataFrame:
        """Return each selected predictor's strength, joint Wald test and test of equal effects.

        Effects are compared between experiments with the same link, columns and coding;
        ``compared`` names them. Whatever `cov_type` is, both tests take the HC2 covariance and a
        small-sample law. Where one is impossible it is NaN, and ``note`` says why.
        """
        self._record = predictor_tests.with_tests(self._record)
        return predictor_tests.as_frame(self._record)

    @checks_options
    def pooled(
        self,
        experiments: Label | Iterable[Label] | None = None,
        method: str = "random",
        *,
        alpha: float = 0.05,
        exponentiate: bool = False,
    ) -> pd.DataFrame:
        """Return each column's overall effect and heterogeneity, across experiments on one scale.

        Parameters
        ----------
        experiments : list of str, optional
            Their names, or that of the response of some sites. By default, the most that are on
            one scale. What is left out is said in the table's ``attrs["notes"]``.
        method : {"random", "fixed"}
            "random" takes tau2 by REML, and Knapp and Hartung's interval.
        alpha : float
        exponentiate : bool
            Add odds, risk, rate or hazard ratios, with both of their intervals.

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
    def proportional_hazards(
        self, experiment: Label | None = None, transform: str = "km"
    ) -> pd.DataFrame:
        """Test, for each term of the Cox experiments and for all, that its effect is constant.

        The alternative is linear in time's ``"km"``, ``"rank"``, ``"log"`` or ``"identity"``
        `transform`, as in R's ``cox.zph``.
        """
        transform = choose("transform", transform, ["km", "rank", "log", "identity"])
        return hazards_frame(self._record, experiment, transform)

    def compare_lr_test(self, restricted: "PseudoLikelihoodResults") -> RatioTest:
        """Test a nested fit by the pseudolikelihood ratio and its weighted chi-square law.

        Returns ``(statistic, pvalue, df)``.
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
    ) -> Report:
        """Return the report; it has `as_text`, `as_html`, `as_latex` and `as_csv`.

        Past eight experiments it is `compact` by default: pooled effects or an overview, in place
        of a table for each. With `selective`, its numbers are those of `selective()`.
        """
        compact = None if compact is None else check_flag("compact", compact)
        return summarize(
            self._record, self._tidy(alpha, selective=selective), alpha, title, compact
        )

    @checks_options
    def summary_frame(
        self, alpha: float = 0.05, exponentiate: bool = False, *, selective: bool = False
    ) -> pd.DataFrame:
        """Return a row per parameter; `exponentiate` adds odds, risk and rate ratios.

        With `selective`, the columns of `selective()` replace the ordinary ones. The frame's
        ``attrs["intervals"]`` says which it has.
        """
        return self._tidy(alpha, exponentiate, selective)

    @checks_options
    def coef_table(self, stars: bool = True, digits: int = 3, *, selective: bool = False) -> Table:
        """Return predictors by experiments, with standard errors under the estimates.

        With `selective`, it has the estimates, stars and 95% intervals of `selective()`.
        The table has `as_text`, `as_html`, `as_latex`, `as_csv` and `to_frame`.
        """
        stars = check_flag("stars", stars)
        digits = check_count("digits", digits, 1)
        return wide_table(self._record, self._tidy(selective=selective), stars, digits)

    # Storage

    def remove_data(self) -> None:
        """Forget the training rows and the model; summaries, tests and new predictions remain."""
        self._record = predictor_tests.with_tests(self._record).without_rows()
        self._source = None
        self._results = ArrayResults(self._record, None)
        self.__dict__.pop("_pooled", None)

    @checks_options
    def save(self, fname: FileLike, remove_data: bool = False) -> None:
        """Write an archive of data only, for `pseudolik.load`.

        It holds the responses, the selected columns and the row labels unless `remove_data`.
        """
        stripped = check_flag("remove_data", remove_data)
        self._record = predictor_tests.with_tests(self._record)
        archive.write(self._record.without_rows() if stripped else self._record, fname)

    @classmethod
    def load(
        cls, fname: FileLike, *, trust: bool = False, eval_env: Scope = 0
    ) -> "PseudoLikelihoodResults":
        """Restore results that `save` wrote, without running any code from the file.

        Parameters
        ----------
        fname : path or binary file
        trust : bool
            Consent to formula terms outside the safe set. They run when you predict.
        eval_env : int or dict
            Where those terms find your own functions; by default, the caller's scope.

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
