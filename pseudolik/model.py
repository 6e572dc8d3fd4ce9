"""The entry points. Each checks its options, and calls the stages in order."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, Unpack, overload

import numpy as np
import pandas as pd

from pseudolik.base.messages import (
    InputError,
    check_flag,
    checks_options,
    choose,
    plural,
    reject_unknown,
)
from pseudolik.base.runtime import one_blas_thread, progress_bar, threads
from pseudolik.design.build import build_design
from pseudolik.design.experiments import ExperimentsLike, collect, from_formulas
from pseudolik.design.specification import VECTORS
from pseudolik.design.trials import one_row_a_subject
from pseudolik.inference.estimation import search_cautions
from pseudolik.inference.estimation.assembly import fit_record
from pseudolik.inference.estimation.path_record import path_record
from pseudolik.inference.estimation.scan import scan_record
from pseudolik.inputs.data.tables import is_frame
from pseudolik.inputs.formula.scope import user_scope
from pseudolik.resampling import imputed, site_validation, splitting, stability
from pseudolik.resampling.runner import Schedule
from pseudolik.resampling.tuning import blend, cross_validation, fold_paths
from pseudolik.results.penalized_path import PenalizedPath
from pseudolik.results.report.evidence_tables import associations_frame
from pseudolik.results.results import PseudoLikelihoodResults
from pseudolik.search.options import (
    AUTO,
    MAXITER,
    TOLERANCE,
    FitOptions,
    PathOptions,
    ValidationOptions,
)
from pseudolik.search.selection.search import score_subset, select
from pseudolik.search.selection.whole_path import WholePath
from pseudolik.typing import (
    Families,
    FitKeywords,
    Formulas,
    GlmKeywords,
    GridKeywords,
    GridLike,
    HasColumns,
    HasValues,
    Label,
    Names,
    Scope,
    Seed,
    TableLike,
)

_MISSING = ("drop", "raise", "fill")
_EXPERIMENT_OPTIONS = (*VECTORS, "scale", "independent_trials")


class PseudoLikelihoodModel:
    """Several regressions that share their predictors, integrated by a pseudolikelihood.

    Each regression is an *experiment*. A *predictor* is a term of the formulas, matched across
    experiments by its name. All of its columns enter or leave the model together, and some
    experiments may lack it.

    Parameters
    ----------
    experiments : list or dict
        ``(formula, family, dataframe)`` triples or `Experiment` objects, or a dict of them by name.
        An experiment's default name is its response's, numbered where that repeats.
    subject : str, None or False
        The column whose equal values mark one subject, within and across experiments. With None,
        equal index labels do. With False, every row stands alone.
    predictors : dict, optional
        Joins terms into one predictor, as in ``{"TP53": ["TP53_rna", "TP53_protein"]}``.
    unpenalized : list of str
        Terms that are in every model.
    penalty_weights : dict, optional
        Multiplies a predictor's lambda, as in ``{"age": 0.5}``. A weight of 0 leaves it
        unpenalised. Other weights shape the path, and pseu-BIC ignores them.
    missing : {"drop", "raise", "fill"}
        With "drop", an incomplete row leaves only its own experiment. With "fill", the search fills
        the predictors' gaps, and the estimates use the rows that are complete in the selected
        terms.
    eval_env : int or dict
        Where formulas find your functions: so many frames above the caller, a dict, or -1 for none.
    sampling_strata : str, optional
        The column of a survey's strata. The `subject` ids are then nested in them.
    kinship : DataFrame or "predictors", optional
        For Gaussian responses of related subjects, fits a mixed model. It is a square matrix of
        relationships on any scale, labelled by the `subject` ids or else by the table's index, and
        may have more subjects than the data. "predictors" makes it from the penalised columns.

    Attributes
    ----------
    experiment_names : list of str
        In the order in which they were given.
    predictor_names : list of str
        The penalised predictors, in the order of the formulas.
    nobs : int
        The number of subjects.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> survey = sm.datasets.anes96.load_pandas().data
    >>> model = PseudoLikelihoodModel([
    ...     ("PID ~ selfLR + TVnews + age", "gaussian", survey),
    ...     ("vote ~ selfLR + TVnews + age", sm.families.Binomial(), survey),
    ... ])
    >>> model.fit().selected
    ['selfLR']
    """

    @checks_options
    def __init__(
        self,
        experiments: ExperimentsLike,
        *,
        subject: Label | None = None,
        predictors: Mapping[str, Iterable[str]] | None = None,
        unpenalized: Names = (),
        penalty_weights: Mapping[str, float] | None = None,
        missing: str = "drop",
        eval_env: Scope = 0,
        sampling_strata: Label | None = None,
        kinship: HasColumns | str | None = None,
    ) -> None:
        self._design = build_design(
            collect(experiments),
            subject=subject,
            joined=predictors,
            unpenalized=unpenalized,
            penalty_weights=penalty_weights,
            missing=choose("missing", missing, _MISSING),
            sampling_strata=sampling_strata,
            kinship=kinship,
            scope=user_scope(eval_env, 2),
        )

    @classmethod
    def from_formula(
        cls,
        formula: Formulas,
        data: TableLike,
        family: Families = None,
        *,
        by: Label | None = None,
        **kwargs: Unpack[GlmKeywords],
    ) -> PseudoLikelihoodModel:
        """Build a model from one frame, as ``statsmodels.formula.api.glm`` does.

        ``pseudolik.glm`` is the usual name for this.

        Parameters
        ----------
        formula : str, list or dict of str
            One for each experiment. The keys of a dict name the experiments.
        data : DataFrame
            Or any other table that `Experiment` takes.
        family : family, or list or dict of them, optional
            One for all formulas, or one for each. The default is Gaussian.
        by : str, optional
            Makes an experiment of each level of this column, such as a site. It is named after the
            level, or ``response_level`` if there are several formulas. A formula's key stands for
            its response there.
        **kwargs
            The options of `PseudoLikelihoodModel`. Also `offset`, `exposure`, `scale`,
            `var_weights`, `sampling_weights`, `freq_weights` and `independent_trials`, which every
            `Experiment` gets.

        Returns
        -------
        PseudoLikelihoodModel
            The model, not yet fitted.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> pseudolik.glm("PID ~ selfLR + age", survey, by="vote").experiment_names
        ['0', '1']
        """
        reject_unknown(kwargs, ("by", "family", *GlmKeywords.__annotations__))
        options: dict[str, Any] = dict(kwargs)
        settings = {key: options.pop(key) for key in _EXPERIMENT_OPTIONS if key in options}
        missing = choose("missing", options.get("missing", "drop"), _MISSING)
        options["eval_env"] = user_scope(options.get("eval_env", 0), 1)
        experiments = from_formulas(formula, data, family, by, missing, settings)
        return cls(experiments, **options)

    @property
    def experiment_names(self) -> list[str]:
        """The experiments' names, in order."""
        return self._design.experiment_names

    @property
    def predictor_names(self) -> list[str]:
        """The penalised predictors, in the order of the formulas."""
        return list(self._design.predictors.names)

    @property
    def nobs(self) -> int:
        """The number of subjects."""
        return self._design.problem.size

    def __repr__(self) -> str:
        counts = (self.experiment_names, "experiment"), (self.predictor_names, "predictor")
        sizes = ", ".join(plural(len(names), noun) for names, noun in counts)
        return f"<PseudoLikelihoodModel: {sizes}, {plural(self.nobs, 'subject')}>"

    @checks_options
    def fit(
        self,
        penalty: str = "scad",
        *,
        a: float = 3.7,
        l1_ratio: float = 1.0,
        c: float | str = "auto",
        lambdas: GridLike | None = None,
        n_lambda: int = 100,
        lambda_min_ratio: float | None = None,
        max_selected: int | None = None,
        standardize: bool = True,
        hierarchy: bool = True,
        small_sample: bool = True,
        refine: bool = True,
        criterion: str = "pseu-bic",
        fdr: float | None = None,
        cov_type: str = "HC0",
        tol: float = TOLERANCE,
        maxiter: int = MAXITER,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> PseudoLikelihoodResults:
        """Choose the predictors, and estimate their effects.

        It follows the penalised path, takes the set with the lowest pseu-BIC, and refits that set
        without a penalty. Start with ``criterion="adaptive"``, which finds far more of the effects
        that are weak or differ between experiments. Few analyses need another option but
        `cov_type`.

        Parameters
        ----------
        penalty : {"scad", "mcp", "lasso"}
            The group penalty of the path.
        a : float
            Where SCAD and MCP become flat, in multiples of lambda.
        l1_ratio : float
            The share of lambda that selects. The rest is a ridge penalty.
        c : "auto", "theory" or float
            Sets gamma, which is pseu-BIC's price for one effective parameter. "auto" holds the
            chance of any false predictor near 5%. A number gives gamma = c log(p), and "theory" the
            paper's Theorem 3.
        lambdas : array_like, optional
            The grid of penalties. By default it falls geometrically from ``lambda_max``.
        n_lambda : int
            The number of points on the default grid.
        lambda_min_ratio : float, optional
            The grid's last lambda over its first. Without this or `lambdas`, the path ends once
            pseu-BIC is far past its minimum.
        max_selected : int, optional
            The most predictors. By default, as many as leave two rows or events for each parameter,
            in every experiment but the small ones.
        standardize : bool
            Measure each predictor by its information at the null model, so that units and coding
            do not matter. False gives the paper's plain norm.
        hierarchy : bool
            Select an interaction only together with those of its lower-order terms that are in the
            formula.
        small_sample : bool
            Correct the effective number of parameters, which is too small when a model has nearly
            as many parameters as rows. Without it, the criterion can prefer the largest model.
        refine : bool
            Go on from the path's best model by adding, dropping and swapping single predictors.
        criterion : {"pseu-bic", "adaptive"}
            "adaptive" goes on from pseu-BIC's model. It adds and drops predictors by a test of
            each, at a family-wise error of 5%. It also finds effects that are in one experiment, or
            that correlated responses hide from pseu-BIC.
        fdr : float, optional
            Makes the adaptive search, and then adds to its model at this false discovery rate.
        cov_type : {"HC0", "HC1", "HC2", "HC3"}
            The kind of sandwich covariance. "HC2" is for few subjects or clusters, and has t tests.
        tol : float
            How far a converged path point may be from optimal, in standardised units.
        maxiter : int
            The most Newton steps for one working set at one lambda.
        n_jobs : int
            Threads for the evidence and for reading a `wide` matrix, or -1 for all cores. They
            change no digit of the results.
        progress : bool, optional
            By default a bar appears after two seconds, on a terminal or in a notebook.

        Returns
        -------
        PseudoLikelihoodResults
            The selected predictors, with their estimates and standard errors.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> model = pseudolik.glm(["PID ~ .", "vote ~ ."], survey, ["gaussian", "binomial"])
        >>> model.fit().selected
        ['selfLR', 'ClinLR', 'income', 'logpopul']
        """
        options = FitOptions.from_arguments(locals())
        with one_blas_thread(), threads(n_jobs), progress_bar("fit", None, progress) as bar:
            selection = select(self._design.searched.problem, options, bar.update)
            return PseudoLikelihoodResults(fit_record(self._design, selection, options), self)

    @checks_options
    def fit_path(
        self,
        penalty: str = "scad",
        *,
        a: float = 3.7,
        l1_ratio: float = 1.0,
        lambdas: GridLike | None = None,
        n_lambda: int = 100,
        lambda_min_ratio: float | None = None,
        max_selected: int | None = None,
        standardize: bool = True,
        hierarchy: bool = True,
        tol: float = TOLERANCE,
        maxiter: int = MAXITER,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> PenalizedPath:
        """Follow the penalised path, and choose no model.

        Parameters
        ----------
        penalty : {"scad", "mcp", "lasso", "ridge"}
            The group penalty. "ridge" selects nothing.
        a, l1_ratio, lambdas, n_lambda, lambda_min_ratio
            As in `fit`. By default the grid falls to 0.001 of ``lambda_max``. That of ridge runs
            from nearly the null model to nearly no penalty.
        max_selected : int, optional
            As in `fit`, but by default the lasso has no limit.
        standardize, hierarchy, tol, maxiter, n_jobs, progress
            As in `fit`.

        Returns
        -------
        PenalizedPath
            The penalised estimates at each lambda.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> model = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial")
        >>> model.fit_path("lasso", lambdas=[0.5, 0.1]).selected
        [['selfLR'], ['selfLR', 'ClinLR']]
        """
        options = PathOptions.from_arguments(locals())
        total = n_lambda if lambdas is None else len(options.lambdas)
        with one_blas_thread(), threads(n_jobs), progress_bar("path", total, progress) as bar:
            path = WholePath(self._design.searched.problem, options)
            while path.advance():
                bar.update()
        search_cautions.warn_of_path(self._design, path)
        return PenalizedPath(path_record(self._design, path, path.points))

    @checks_options
    def fit_subset(
        self,
        predictors: Names,
        *,
        c: float | str = "auto",
        small_sample: bool = True,
        cov_type: str = "HC0",
    ) -> PseudoLikelihoodResults:
        """Fit the predictors that you name and the unpenalised terms, with no selection.

        Parameters
        ----------
        predictors : list of str
            An interaction without its lower-order terms is fitted as given, with a warning.
        c, small_sample, cov_type
            As in `fit`. The first two change only the reported pseu-BIC.

        Returns
        -------
        PseudoLikelihoodResults
            As from `fit`, but with no path.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> model = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial")
        >>> model.fit_subset(["selfLR", "TVnews"]).params.round(2).to_dict()
        {'vote.Intercept': -5.67, 'vote.selfLR': 1.19, 'vote.TVnews': -0.01}
        """
        options = FitOptions(c=c, small_sample=small_sample, cov_type=cov_type)
        chosen = self._design.predictors.subset(predictors)
        with one_blas_thread():
            selection = score_subset(self._design.searched.problem, chosen, options)
            return PseudoLikelihoodResults(fit_record(self._design, selection, options), self)

    @checks_options
    def associations(self, *, estimates: bool = False, n_jobs: int | None = 1) -> pd.DataFrame:
        """Test each predictor on its own, given only the unpenalised terms.

        This says which predictors are associated with the responses, and lists all of a correlated
        group. `fit` says which add something to the others, and may need only one of that group.

        Parameters
        ----------
        estimates : bool
            Add each predictor's slope in each experiment, as ``coef.<name>`` and
            ``std_err.<name>``. For least squares on lone rows the errors are the classical ones, as
            in a genome scan. Otherwise they are `fit_subset`'s, at the cost of a fit each.
        n_jobs : int
            As in `fit`.

        Returns
        -------
        DataFrame
            A row for each penalised predictor, the strongest first. ``pvalue``,
            ``pvalue_adjusted``, ``pattern`` and ``lead`` are as in a fit's `evidence`. ``qvalue``
            is Benjamini and Hochberg's: the rows up to 0.1 have a false discovery rate of 10%.
            ``attrs["inflation"]`` is as a fit's `inflation`, and ``attrs["notes"]`` has remarks.

        Examples
        --------
        >>> import pseudolik
        >>> formula, _, frame = pseudolik.simulate.continuous(200, 5, q=1, seed=0).experiments[0]
        >>> frame["copy"] = frame.x1 + 0.1 * frame.x2
        >>> model = pseudolik.glm(formula, frame)
        >>> sorted(model.associations().query("qvalue < 0.01").index), len(model.fit().selected)
        (['copy', 'x1'], 1)
        """
        with_estimates = check_flag("estimates", estimates)
        with one_blas_thread(), threads(n_jobs):
            record = scan_record(self._design, with_estimates)
        return associations_frame(record, self.experiment_names)

    def split_inference(
        self,
        n_splits: int = 50,
        seed: Seed = None,
        n_jobs: int | None = 1,
        *,
        progress: bool | None = None,
        **fit_options: Unpack[FitKeywords],
    ) -> splitting.SplitInference:
        """Find p-values that allow for selection, by splitting the subjects.

        Each split selects on half of the subjects, and tests on the other half.

        Parameters
        ----------
        n_splits : int
            The number of random splits.
        seed : int or Generator, optional
            One seed gives one answer, for any `n_jobs` and any joblib back end.
        n_jobs : int
            The number of parallel workers, as in joblib.
        progress : bool, optional
            As in `fit`.
        **fit_options
            As in `fit`, but `cov_type` is "HC2" by default.

        Returns
        -------
        SplitInference
            A p-value for each predictor, adjusted for the family-wise error.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> model = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial")
        >>> model.split_inference(n_splits=4, seed=0).significant()
        ['selfLR', 'ClinLR']
        """
        options = FitOptions.from_keywords({"cov_type": "HC2", **fit_options})
        return splitting.run(
            one_row_a_subject(self._design), n_splits, Schedule(seed, n_jobs, progress), options
        )

    def stability_selection(
        self,
        n_resamples: int = 100,
        seed: Seed = None,
        n_jobs: int | None = 1,
        *,
        progress: bool | None = None,
        **fit_options: Unpack[FitKeywords],
    ) -> stability.StabilitySelection:
        """Count how often each predictor is selected on halves of the subjects.

        Parameters
        ----------
        n_resamples : int
            The number of halves. They come in complementary pairs, so it must be even.
        seed : int or Generator, optional
            One seed gives one answer, for any `n_jobs` and any joblib back end.
        n_jobs : int
            The number of parallel workers, as in joblib.
        progress : bool, optional
            As in `fit`.
        **fit_options
            As in `fit`.

        Returns
        -------
        StabilitySelection
            Each predictor's frequency, and a bound on the false ones.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> model = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial")
        >>> model.stability_selection(n_resamples=4, seed=0).stable()
        ['selfLR', 'ClinLR']
        """
        options = FitOptions.from_keywords(fit_options)
        return stability.run(
            one_row_a_subject(self._design), n_resamples, Schedule(seed, n_jobs, progress), options
        )

    @overload
    def cross_validate(  # type: ignore[overload-overlap]
        self,
        folds: int | str | Sequence[Any] | HasValues = ...,
        seed: Seed = ...,
        n_jobs: int | None = ...,
        *,
        penalty: Literal["auto"],
        progress: bool | None = ...,
        **path_options: Unpack[GridKeywords],
    ) -> blend.Blend: ...

    @overload
    def cross_validate(
        self,
        folds: int | str | Sequence[Any] | HasValues = ...,
        seed: Seed = ...,
        n_jobs: int | None = ...,
        *,
        penalty: str = ...,
        progress: bool | None = ...,
        **path_options: Unpack[GridKeywords],
    ) -> cross_validation.CrossValidation: ...

    def cross_validate(
        self,
        folds: int | str | Sequence[Any] | HasValues = 10,
        seed: Seed = None,
        n_jobs: int | None = 1,
        *,
        penalty: str = "scad",
        progress: bool | None = None,
        **path_options: Unpack[GridKeywords],
    ) -> cross_validation.CrossValidation | blend.Blend:
        """Choose lambda for prediction, by the held-out deviance over folds of subjects.

        For the best prediction, pass ``penalty="auto"``. It blends the lasso with ridge regression.

        Parameters
        ----------
        folds : int, str or array_like
            Their number, or your own folds as a column's name or a label for each row. All rows of
            a subject need one label, and the folds must cut across the experiments.
        seed : int or Generator, optional
            One seed gives one answer, for any `n_jobs` and any joblib back end.
        n_jobs : int
            The number of parallel workers, as in joblib.
        penalty : {"scad", "mcp", "lasso", "ridge", "auto"}
            The group penalty. "ridge" selects nothing.
        progress : bool, optional
            As in `fit`.
        **path_options
            As in `fit_path`. Without `lambdas` or `lambda_min_ratio`, the path ends once the
            deviance is clearly past its minimum, or the fit is all but unpenalised. "auto" refuses
            `lambdas`, `max_selected` and `l1_ratio`, which would suit only one of its penalties.

        Returns
        -------
        CrossValidation or Blend
            The deviance along the path, and the predictions at the best lambda. "auto" gives a
            `Blend`.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> model = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial")
        >>> cv = model.cross_validate(folds=5, seed=0, penalty="auto")
        >>> cv.predict(survey.head(2), "vote").round(1).tolist()
        [1.0, 0.1]
        """
        options = ValidationOptions.from_keywords({"penalty": penalty, **path_options})
        schedule = Schedule(seed, n_jobs, progress)
        design = one_row_a_subject(self._design)
        masks = fold_paths.training_masks(design, folds, schedule)
        if options.penalty == AUTO:
            return blend.run(self, design, masks, schedule, options)
        run = fold_paths.follow(design, masks, schedule, options)
        return cross_validation.CrossValidation(self, run)

    def validate_sites(
        self,
        *,
        n_jobs: int | None = 1,
        progress: bool | None = None,
        **fit_options: Unpack[FitKeywords],
    ) -> site_validation.SiteValidation:
        """Leave out each site in turn, select and pool on the rest, and predict it.

        A site is a level of `by`, or without `by` the experiments that were given one table.

        Parameters
        ----------
        n_jobs : int
            The number of parallel workers, as in joblib.
        progress : bool, optional
            As in `fit`.
        **fit_options
            As in `fit`.

        Returns
        -------
        SiteValidation
            Each site's discrimination and calibration, and their means over sites.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data.query("educ > 2")
        >>> model = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial", by="educ")
        >>> model.validate_sites().selected["7"]
        ['selfLR', 'ClinLR']
        """
        options = FitOptions.from_keywords(fit_options)
        return site_validation.run(
            one_row_a_subject(self._design), Schedule(None, n_jobs, progress), options
        )


def fit_imputed(
    models: Iterable[PseudoLikelihoodModel],
    *,
    n_jobs: int | None = 1,
    progress: bool | None = None,
    **fit_options: Unpack[FitKeywords],
) -> PseudoLikelihoodResults:
    """Select one set of predictors for several imputed data sets, and pool by Rubin's rules.

    The candidates are the predictors that `fit` selects in any data set. The weakest is dropped
    until all pass a pooled test, at a family-wise error of 5% or at the false discovery rate `fdr`.

    Parameters
    ----------
    models : list of PseudoLikelihoodModel
        One for each completed data set, with the same terms, levels and rows, in any order. They
        may be built on the parts of a long table, whatever their index. The imputations must be
        random draws from a model that includes the responses.
    n_jobs : int
        The number of parallel workers, as in joblib.
    progress : bool, optional
        As in `fit`.
    **fit_options
        As in `fit`.

    Returns
    -------
    PseudoLikelihoodResults
        The mean estimates with Rubin's covariance, t tests on Barnard and Rubin's df, and
        `missing_information`. What belongs to one data set, such as a residual, is refused.

    Examples
    --------
    >>> import numpy as np, pseudolik, statsmodels.api as sm
    >>> survey = sm.datasets.anes96.load_pandas().data[["PID", "selfLR", "ClinLR"]].copy()
    >>> survey.loc[::7, "selfLR"] = np.nan
    >>> imputer = sm.MICEData(survey)
    >>> models = [pseudolik.glm("PID ~ .", imputer.next_sample().copy()) for _ in range(20)]
    >>> pseudolik.fit_imputed(models).selected
    ['selfLR', 'ClinLR']
    """
    options = FitOptions.from_keywords(fit_options)
    listed = list(models) if np.iterable(models) and not is_frame(models) else [models]
    if others := [type(item) for item in listed if not isinstance(item, PseudoLikelihoodModel)]:
        raise InputError(
            f"fit_imputed takes models, not a {others[0].__name__}. Build one for each completed "
            "data set, as in [pseudolik.glm(formula, data) for data in completed]."
        )
    if len(listed) < 2:
        raise InputError(
            f"fit_imputed needs a model for each of two or more imputations, not {len(listed)}. "
            "Twenty is a common number."
        )
    designs = [model._design for model in listed]  # type: ignore[union-attr]
    with one_blas_thread():
        return PseudoLikelihoodResults(
            imputed.run(designs, Schedule(None, n_jobs, progress), options)
        )
