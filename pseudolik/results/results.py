"""The results of a fit."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import pandas as pd
from statsmodels.base.model import LikelihoodResultsWrapper
from statsmodels.base.wrapper import ResultsWrapper

from pseudolik.base.messages import check_flag, checks_options
from pseudolik.inference.record.fit import FitRecord
from pseudolik.inference.testing import predictor_tests
from pseudolik.inputs.formula.scope import user_scope
from pseudolik.results.compat.array_results import ArrayResults
from pseudolik.results.compat.other_results import as_statsmodels
from pseudolik.results.inferring import Inferring
from pseudolik.results.penalized_path import PenalizedPath
from pseudolik.results.report import estimate_frames
from pseudolik.results.report.evidence_tables import (
    alternatives_frame,
    evidence_frame,
    saved_inflation,
)
from pseudolik.results.storage import archive
from pseudolik.results.tabulating import Tabulating
from pseudolik.typing import FileLike, Label, Scope

_OF_THE_CRITERION = ("llf", "df_effective", "gamma", "omega", "pseu_bic")


class PseudoLikelihoodResults(Tabulating, Inferring, LikelihoodResultsWrapper):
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
    nobs : int
        The number of subjects.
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
        return estimate_frames.missing_information(self._record)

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

    # Storage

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
        self._record = predictor_tests.with_tests(self._record).without_rows()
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
        archive.write(self._record.without_rows() if stripped else self._record, fname)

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
