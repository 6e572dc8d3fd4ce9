"""A fit as plain data: all that results are derived from, and all that `save` writes."""

from collections import Counter
from collections.abc import Container, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from pseudolik.base.linalg import slices
from pseudolik.base.messages import (
    InputError,
    NotPooled,
    NotWithKinship,
    Unavailable,
    show,
    suggest,
)
from pseudolik.base.notes import Note
from pseudolik.design.predictors import as_list
from pseudolik.inference.record.experiment import ExperimentRecord
from pseudolik.inputs.data.sources import Sources
from pseudolik.search.evidence.patterns import PATTERNS
from pseudolik.search.selection.search import PAST_MINIMUM

# pseu-BIC and its parts, by the names that results give them.
CRITERION_PARTS = ("llf", "df_effective", "gamma", "omega", "pseu_bic")


@dataclass(frozen=True)
class PathRecord:
    """Points of a path; only what is non-zero somewhere is held."""

    penalty: str
    l1_ratio: float
    lambdas: np.ndarray
    lambda_max: float
    converged: np.ndarray
    stop_reason: str | None
    measured: dict[str, list[str]]  # every column, by experiment
    positions: np.ndarray  # of the columns of `values` among those
    values: np.ndarray  # (lambdas, positions)
    predictors: list[str]
    norms: np.ndarray  # (lambdas, predictors)
    needed: np.ndarray | None  # likewise, true if selected at a norm of 0, for an interaction

    @property
    def was_cut_short(self) -> bool:
        """Whether something other than the grid or the criterion ended it."""
        return self.stop_reason not in (None, PAST_MINIMUM)

    @property
    def included(self) -> np.ndarray:
        return self.norms > 0 if self.needed is None else (self.norms > 0) | self.needed


@dataclass(frozen=True)
class EvidenceRecord:
    """Every penalised predictor's evidence, in formula order."""

    predictors: list[str]
    log_p: np.ndarray
    pattern: np.ndarray  # 0 for equal, 1 for scattered, 2 for single, -1 for nothing to test
    lead: np.ndarray  # position among the experiments, or -1
    count: int  # of the predictors that the adjustment allows for
    log_threshold: float  # of the adaptive search, or the one that it would have
    alternatives: dict[str, list]  # the columns of `alternatives()`, down to negligible shares
    inflation: float | None  # None from a file before version 5

    @property
    def pattern_names(self) -> np.ndarray:
        return np.array([*PATTERNS, None], dtype=object)[self.pattern]


@dataclass(frozen=True)
class ScanRecord:
    """What `associations` found. No file holds it."""

    evidence: EvidenceRecord
    effects: np.ndarray | None  # (experiments, 2, predictors) slopes and standard errors
    notes: list[str]


@dataclass(frozen=True)
class SelectionEvent:
    """What selective intervals condition on."""

    # (parameters, 2) the moves of each estimate, in standard errors, between which its predictor
    # would not have been selected; NaN where there are none.
    gaps: np.ndarray
    obstacle: str | None = None  # "refine" or "max_selected", if that leaves no rule to state


@dataclass(frozen=True)
class Imputation:
    """What a fit that was pooled over imputed data sets holds beside its total covariance."""

    count: int  # of the data sets
    within: np.ndarray  # the mean of their covariances, on standardised columns
    df: np.ndarray  # Barnard and Rubin's, by parameter
    ancillary_df: dict[str, np.ndarray]  # by experiment
    candidates: dict[str, list]  # predictor, votes, pvalue and pvalue_adjusted; the kept ones first
    fits: "tuple[FitRecord, ...]" = ()  # of the selected model to each data set; from version 7


@dataclass(frozen=True)
class Relatives:
    """What a fit with a kinship holds beside its experiments' `mixed` estimates."""

    n_markers: int | None  # the predictors that made the kinship, or None for a user's matrix
    excess: np.ndarray  # the part of `cov` that no sum over subjects shows


@dataclass(frozen=True)
class Settings:
    """How a fit was asked for, beyond what its other fields show."""

    version: str  # of the package
    penalty: str
    l1_ratio: float
    criterion: str  # "pseu-bic" or "adaptive"
    small_sample: bool
    refine: bool
    subject: str | None  # the column
    sampling_strata: str | None


@dataclass(frozen=True)
class FitRecord:
    experiments: tuple[ExperimentRecord, ...]
    cov: np.ndarray  # on standardised columns
    cov_type: str
    chosen_by: str  # "pseu-BIC", "adaptive", "user", "cross-validation" or "imputed"
    selected: list[str]
    unpenalized: list[str]
    aliased: list[str]
    strength: np.ndarray  # standardised norm of each selected predictor
    n_predictors: int
    n_rows: int  # a row that several responses share counts once
    n_subjects: int
    n_shared: int
    n_repeated: int
    matched_by: str
    c: float | str
    llf: float
    df: float
    gamma: float
    omega: float
    table: dict[str, list]  # the columns of `bic_table`
    path: PathRecord | None
    point: PathRecord | None  # the path's best point
    notes: list[Note]
    row_labels: pd.Index | None
    pseu_bic: float
    fdr: float | None
    evidence: EvidenceRecord | None  # None from a version 1 file
    by: str | None
    left_out: dict[str, str | None]  # the experiments that could not be fitted, with their sites
    selection_event: SelectionEvent | None  # None without a search, and before version 5
    settings: Settings | None  # None before version 7
    tests: dict[str, list] | None = None  # the columns of `predictor_tests`, once they are computed
    # With those, each spline's joint test, by the name of its first parameter; from version 7.
    curve_pvalues: dict[str, float] | None = None
    imputation: Imputation | None = None
    relatives: Relatives | None = None  # with a kinship

    @cached_property
    def param_slices(self) -> dict[str, slice]:
        """Each experiment's place among the parameters."""
        places = slices([len(experiment.labels) for experiment in self.experiments])
        return dict(zip((experiment.name for experiment in self.experiments), places, strict=True))

    @cached_property
    def names(self) -> list[str]:
        return [
            f"{experiment.name}.{label}"
            for experiment in self.experiments
            for label in experiment.labels
        ]

    @property
    def labels(self) -> list[str]:
        return [label for experiment in self.experiments for label in experiment.labels]

    @property
    def params(self) -> np.ndarray:
        return np.concatenate([experiment.params for experiment in self.experiments])

    @property
    def information(self) -> np.ndarray:
        """H, on standardised columns."""
        return block_diag(*(experiment.information for experiment in self.experiments))

    def to_data_scale(self) -> np.ndarray:
        """Return A, where the parameters are A times those of the standardised columns."""
        return block_diag(*(experiment.to_data_scale() for experiment in self.experiments))

    # A fit answers these alike, whether it is of one data set or pooled over imputed ones.

    @property
    def n_data_sets(self) -> int:
        return self.imputation.count if self.imputation else 1

    @property
    def within(self) -> np.ndarray:
        """The covariance that complete data would give. The rest of `cov` is due to the gaps."""
        return self.imputation.within if self.imputation else self.cov

    @property
    def uses_t(self) -> bool:
        """Whether its tests and intervals take Student's law, and not the normal."""
        return self.cov_type == "HC2" or self.n_data_sets > 1

    @property
    def t_df(self) -> np.ndarray:
        """The df of each parameter's test: Barnard and Rubin's, HC2's, or else infinite."""
        if self.imputation:
            return self.imputation.df
        df = np.concatenate([experiment.accuracy.df for experiment in self.experiments])
        return df if self.cov_type == "HC2" else np.full(len(df), np.inf)

    @property
    def ancillary_df(self) -> np.ndarray | float:
        """The same for all ancillary parameters, in order: Rubin's, or else infinite."""
        by_experiment = list(self.imputation.ancillary_df.values()) if self.imputation else []
        return np.concatenate(by_experiment) if by_experiment else np.inf

    @property
    def criterion(self) -> dict[str, float]:
        """The `CRITERION_PARTS`; none where each data set has its own."""
        values = self.llf, self.df, self.gamma, self.omega, self.pseu_bic
        return {} if self.imputation else dict(zip(CRITERION_PARTS, values, strict=True))

    def refuse_if_imputed(self, what: str, *instead: str) -> None:
        if self.imputation:
            raise NotPooled(what, *instead)

    def refuse_kinship(self, method: str, instead: str) -> None:
        if self.relatives:
            raise NotWithKinship(method, instead)

    @property
    def converged(self) -> np.ndarray:
        """Marks the parameters of the experiments whose estimates converged."""
        sizes = [len(experiment.labels) for experiment in self.experiments]
        return np.repeat([experiment.converged for experiment in self.experiments], sizes)

    @property
    def searched_path(self) -> PathRecord:
        self.refuse_if_imputed("path and no pseu-BIC, since each data set has its own")
        if self.path is None:
            raise InputError("These results come from fit_subset and have no path. Use fit().")
        return self.path

    def experiment(self, name: object) -> ExperimentRecord:
        for experiment in self.experiments:
            if experiment.name == str(name):
                return experiment
        raise unknown_experiment(name, self.param_slices, self.left_out)

    def named(self, experiments: Any) -> list[ExperimentRecord]:
        """Return the experiments that are named, or all. A response's name stands for its sites."""
        if experiments is None:
            return list(self.experiments)
        asked = []
        for name in as_list(experiments):
            sites = [e for e in self.experiments if e.response_name == str(name)]
            is_response = sites and str(name) not in self.param_slices
            asked += sites if is_response else [self.experiment(name)]
        for name, count in Counter(experiment.name for experiment in asked).most_common(1):
            if count > 1:
                raise InputError(f"experiments names {show(name)} twice. Name each once.")
        return asked

    def causes(self, experiment: ExperimentRecord) -> list[ExperimentRecord]:
        """Return an experiment, and then those that compete with it."""
        return [experiment, *map(self.experiment, experiment.competing or ())]

    @property
    def data_sets(self) -> "tuple[FitRecord, ...]":
        """The fit to each imputed data set, or else itself."""
        if self.imputation and not self.imputation.fits:
            raise Unavailable(
                "This file is older than format version 7, and lacks the fits to the single "
                "imputed data sets. Run fit_imputed again."
            )
        return self.imputation.fits if self.imputation else (self,)

    def with_sources(self, sources: Sources) -> "FitRecord":
        """Return it with the rows of the user's tables beside its own."""
        rows = sources.rows()
        for name in rows.keys() & {e.name for e in self.experiments if e.independent_trials}:
            rows[name] = rows[name].take(np.unique(rows[name].positions, return_index=True)[1])
        experiments = (
            replace(e, training=replace(e.required_training, source=rows.get(e.name)))
            for e in self.experiments
        )
        return replace(self, experiments=tuple(experiments))

    def without_imputed_rows(self) -> "FitRecord":
        if not self.imputation:
            return self
        fits = tuple(fit.without_rows() for fit in self.imputation.fits)
        return replace(self, imputation=replace(self.imputation, fits=fits))

    def without_rows(self) -> "FitRecord":
        experiments = tuple(experiment.without_rows() for experiment in self.experiments)
        return replace(self.without_imputed_rows(), experiments=experiments, row_labels=None)


class UnknownExperiment(InputError, KeyError):
    __str__ = InputError.__str__  # a KeyError would quote its message


def unknown_experiment(name: object, known: Iterable[str], left_out: Container[str]) -> InputError:
    if str(name) in left_out:
        return UnknownExperiment(f"Experiment {show(name)} was left out of the model: see `notes`.")
    return UnknownExperiment(f"There is no experiment {show(name)}. {suggest(name, known)}")
