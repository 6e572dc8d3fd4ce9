"""A fit as plain data: all that results are derived from, and all that `save` writes."""

from collections.abc import Container, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from pseudolik.design.recipe import Recipe
from pseudolik.inference.ancillary import AncillaryEstimates
from pseudolik.inference.degrees_of_freedom import SandwichAccuracy
from pseudolik.inference.fitted import to_data_scale
from pseudolik.likelihoods.family import Family, Response
from pseudolik.linalg import slices
from pseudolik.messages import InputError, show, suggest
from pseudolik.notes import Note


@dataclass(frozen=True)
class Training:
    """The rows that an experiment was fitted on."""

    x: np.ndarray  # (estimated columns, rows), on the data's scale
    response: Response
    rows: np.ndarray  # positions in the record's `row_labels`
    subjects: np.ndarray | None  # numbers common to all experiments; None from a version 1 file
    penalized: np.ndarray | None  # the linear predictor at the penalised estimates
    whole: np.ndarray | None  # the columns of `Aliasing.recipe`


@dataclass(frozen=True)
class PenalizedEstimates:
    """Other estimates than the refit, on columns of their own."""

    recipe: Recipe
    params: np.ndarray
    family: Family  # as settled at them
    gap: float  # the deviance a row between their predictions and the refit's, over the dispersion


@dataclass(frozen=True)
class Aliasing:
    """Where some columns of the model have no estimate, what the estimates stand for."""

    recipe: Recipe  # of all the model's columns
    loadings: np.ndarray  # (estimated, all): the estimates are this times all coefficients
    means: np.ndarray | None = None  # of all columns, where no intercept's loadings give them


@dataclass(frozen=True)
class BiasReducedEstimates:
    """What a GLM's coefficients are pooled by where they rest on few subjects."""

    params: np.ndarray  # Firth's, whose bias does not add up over many sites
    variance: np.ndarray  # model-based, at unit dispersion
    null_variance: np.ndarray  # the same at the null model, so unrelated to the estimates


@dataclass(frozen=True)
class ExperimentRecord:
    name: str
    formula: str
    family: Family  # as settled at the estimates; that of `training` is not
    event: str | None
    weight: float
    scale: float
    scale_fixed: bool
    n_rows: int
    n_dropped: int
    measured: list[str]  # every column of the design
    labels: list[str]  # the estimated columns
    predictors: list[str | None]  # of each of those; None for the intercept
    params: np.ndarray
    center: np.ndarray  # a standardised column is (x - center) * gain
    inverse_sd: np.ndarray
    information: np.ndarray  # block of H, on standardised columns
    separated: bool
    fingerprint: str  # equal where the rows, response, subjects and weights are
    recipe: Recipe
    training: Training | None
    sampled: bool  # with sampling weights
    n_subjects: int
    accuracy: SandwichAccuracy
    design_effect: float  # NaN from a version 1 file, as are the next three
    llf: float  # at unit weight
    deviance: float
    balance: float  # what the search multiplied `llf` by, beside `weight`
    constant: np.ndarray | None  # with no intercept, the parameters that give a constant
    converged: bool
    n_filled: int  # cells, in the search
    site: str | None  # its level of `by`
    null_only: bool  # too small for the model, so that it has only the unpenalised terms
    weights: dict[str, str | None] | None  # by option, the column; None before version 3
    constants: dict[str, Any]  # the one value of each of the model's terms that is constant here
    absorbed: Aliasing | None
    steady: BiasReducedEstimates | None
    ancillary: AncillaryEstimates | None
    n_events: int | None
    penalized: PenalizedEstimates | None = None  # at the path's best point

    @property
    def required_training(self) -> Training:
        if self.training is None:
            raise InputError(
                "These results hold no training rows, as they were saved or stripped with "
                "remove_data. Pass data= where the method takes it, or keep the rows when saving."
            )
        return self.training

    @property
    def response_name(self) -> str:
        return self.recipe.response_name(self.family)

    @property
    def intercepts(self) -> int:
        return self.family.n_linear_predictors * self.recipe.intercept

    @property
    def variance(self) -> float:
        """The dispersion, or the square of a robust scale."""
        return self.family.robust_scale**2 if self.family.robust_scale else self.scale

    @property
    def model_columns(self) -> Aliasing:
        """The model's columns here, estimated or not."""
        return self.absorbed or Aliasing(self.recipe, np.eye(len(self.params)))

    def to_data_scale(self) -> np.ndarray:
        """Return A, where the parameters are A times those of the standardised columns."""
        return to_data_scale(self.center, self.inverse_sd, self.intercepts)

    def from_data_scale(self) -> np.ndarray:
        """Return the inverse of A."""
        matrix = np.diag(1 / self.inverse_sd)
        for slab in range(self.intercepts):
            matrix[slab, slab :: self.intercepts] += self.center[slab :: self.intercepts]
        return matrix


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


@dataclass(frozen=True)
class FitRecord:
    experiments: tuple[ExperimentRecord, ...]
    cov: np.ndarray  # on standardised columns
    cov_type: str
    chosen_by: str  # "pseu-BIC", "adaptive", "user" or "cross-validation"
    selected: list[str]
    unpenalized: list[str]
    aliased: list[str]
    strength: np.ndarray  # standardised norm of each selected predictor
    n_predictors: int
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
    tests: dict[str, list] | None = None  # the columns of `predictor_tests`, once they are computed

    @cached_property
    def param_slices(self) -> dict[str, slice]:
        """Each experiment's place among the parameters."""
        places = slices([len(one.labels) for one in self.experiments])
        return {one.name: place for one, place in zip(self.experiments, places, strict=True)}

    @cached_property
    def names(self) -> list[str]:
        return [f"{one.name}.{label}" for one in self.experiments for label in one.labels]

    @property
    def labels(self) -> list[str]:
        return [label for one in self.experiments for label in one.labels]

    @property
    def params(self) -> np.ndarray:
        return np.concatenate([one.params for one in self.experiments])

    @property
    def information(self) -> np.ndarray:
        """H, on standardised columns."""
        return block_diag(*(one.information for one in self.experiments))

    @property
    def t_df(self) -> np.ndarray:
        """The df of each parameter's test: Satterthwaite's for HC2, and otherwise infinite."""
        df = np.concatenate([one.accuracy.df for one in self.experiments])
        return df if self.cov_type == "HC2" else np.full(len(df), np.inf)

    @property
    def searched_path(self) -> PathRecord:
        if self.path is None:
            raise InputError("These results come from fit_subset and have no path. Use fit().")
        return self.path

    def experiment(self, name: object) -> ExperimentRecord:
        for one in self.experiments:
            if one.name == str(name):
                return one
        raise unknown_experiment(name, self.param_slices, self.left_out)

    def without_rows(self) -> "FitRecord":
        experiments = tuple(replace(one, training=None) for one in self.experiments)
        return replace(self, experiments=experiments, row_labels=None)


class UnknownExperiment(InputError, KeyError):
    __str__ = InputError.__str__  # a KeyError would quote its message


def unknown_experiment(name: object, known: Iterable[str], left_out: Container[str]) -> InputError:
    if str(name) in left_out:
        return UnknownExperiment(f"Experiment {show(name)} was left out of the model: see `notes`.")
    return UnknownExperiment(f"There is no experiment {show(name)}. {suggest(name, known)}")
