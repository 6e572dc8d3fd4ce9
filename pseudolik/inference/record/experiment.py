"""One fitted experiment as plain data."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from pseudolik.base.messages import InputError, NotPooled, Unavailable
from pseudolik.design.kinship.polygenic import Polygenic
from pseudolik.design.recipe import Recipe
from pseudolik.inputs.data.sources import TableRows
from pseudolik.inputs.data.survey import SurveyDesign
from pseudolik.likelihoods.abilities import robust_scale
from pseudolik.likelihoods.family import Family
from pseudolik.likelihoods.likelihood import Response
from pseudolik.likelihoods.survival import SurvivalFamily


@dataclass(frozen=True)
class AncillaryEstimates:
    """Thresholds and the like, which were profiled out of the likelihood."""

    labels: list[str]
    values: np.ndarray
    cov: np.ndarray  # with the experiment's parameters and then themselves; NaN if there is none

    def joint(self, cov: np.ndarray) -> np.ndarray:
        """Border the parameters' covariance with theirs."""
        return np.vstack([np.hstack([cov, self.cov[:, : len(cov)].T]), self.cov])


@dataclass(frozen=True)
class SandwichAccuracy:
    """How far each coefficient's sandwich variance can be trusted, by the `WorkingModel`."""

    df: np.ndarray  # of its variance estimate; NaN where one subject decides it alone
    bias: np.ndarray  # the expected estimate over the true variance

    @property
    def size(self) -> np.ndarray:
        """How often a normal test at 5% would reject a true null."""
        size = 2 * special.stdtr(self.df, special.ndtri(0.025) * np.sqrt(self.bias))
        return np.nan_to_num(size, nan=1.0)


def to_data_scale(center: np.ndarray, inverse_sd: np.ndarray, intercepts: int) -> np.ndarray:
    """Return A, where the parameters are A times those of the standardised columns.

    The first parameters are the `intercepts`, one for each linear predictor.
    """
    matrix = np.diag(inverse_sd)
    for first in range(intercepts):
        matrix[first, first::intercepts] -= (center * inverse_sd)[first::intercepts]
    return matrix


@dataclass(frozen=True)
class MixedEstimates:
    """What a fit with a kinship holds of an experiment, beside its coefficients."""

    heritability: float
    lower: float  # of its 95% interval
    upper: float
    polygenic: Polygenic
    # Of the columns as they were given. The record's own standardisation is of decorrelated ones.
    means: np.ndarray
    sds: np.ndarray


@dataclass(frozen=True)
class Training:
    """The rows that an experiment was fitted on."""

    x: np.ndarray  # (estimated columns, rows), on the data's scale
    response: Response
    rows: np.ndarray  # positions in the record's `row_labels`
    subjects: np.ndarray | None  # numbers common to all experiments; None from a version 1 file
    penalized: np.ndarray | None  # the linear predictor at the penalised estimates
    model_x: np.ndarray | None  # the columns of `Aliasing.recipe`
    survey: SurveyDesign | None  # as in `ExperimentData`, like the next; from version 7
    n_design_units: int
    # With a kinship, `x` and `response` as they were fitted.
    decorrelated: tuple[np.ndarray, Response] | None = None
    source: TableRows | None = None  # the same rows of the user's table, which no file holds

    def as_table(self) -> "Training":
        """Join the cells or single trials that came from one row of a table of counts."""
        starts = np.flatnonzero(np.diff(self.rows, prepend=-1))
        by_row = ("x", "rows", "subjects", "penalized", "model_x")
        arrays = {k: v[..., starts] for k in by_row if (v := getattr(self, k)) is not None}
        return replace(self, response=self.response.in_rows(starts), **arrays)


@dataclass(frozen=True)
class PenalizedEstimates:
    """Other estimates than the refit, on columns of their own."""

    recipe: Recipe
    params: np.ndarray
    family: Family  # as settled at them
    gap: float  # the deviance a row between their predictions and the refit's, over the dispersion
    polygenic: Polygenic | None = None


@dataclass(frozen=True)
class Aliasing:
    """Where some columns of the model have no estimate, what the estimates stand for."""

    recipe: Recipe  # of all the model's columns
    loadings: np.ndarray  # (estimated, all): the estimates are this times all coefficients
    means: np.ndarray | None = None  # of all columns, where no intercept's loadings give them


@dataclass(frozen=True)
class BiasReducedEstimates:
    """What a file before version 7 pools a small site by, if it has no rows."""

    params: np.ndarray  # Firth's, whose bias does not add up over many sites
    variance: np.ndarray  # model-based, at unit dispersion
    null_variance: np.ndarray  # the same at the null model, so unrelated to the estimates


@dataclass(frozen=True)
class WorkingEstimates:
    """One scoring step from the site's shrunk pooled fit, which is what pooling takes."""

    params: np.ndarray
    information: np.ndarray  # at that fit and unit dispersion, on standardised columns
    variance_ratio: np.ndarray  # the model-based variances there, over those at its own estimates
    events: np.ndarray  # the effective number that each estimate rests on
    n_sites: int  # that were shrunk together
    settled: bool  # the search for that fit converged


@dataclass(frozen=True)
class ExperimentRecord:
    """One experiment's estimates, and all that later methods need to know of it."""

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
    center: np.ndarray  # a standardised column is (x - center) * inverse_sd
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
    aliasing: Aliasing | None
    ancillary: AncillaryEstimates | None
    n_events: int | None  # of a censored time
    n_successes: int | None  # of a binary response; None before version 7
    n_strata: int | None  # the sampling strata that its covariance allows for
    levels: tuple[str, ...] | None  # of a binary or ordinal response, lowest first; from version 5
    # The other causes that can end its follow-up. None if a file before version 7 cannot tell.
    competing: tuple[str, ...] | None
    penalized: PenalizedEstimates | None = None  # at the path's best point
    is_imputed: bool = False  # its estimates are means over imputed data sets
    # Each trial is a row of `n_rows` and a subject, though `training` has the table's own rows.
    independent_trials: bool = False
    is_from_older_file: bool = False  # than version 7, so that it may lack `working`
    bias_reduced: BiasReducedEstimates | None = None
    working: WorkingEstimates | None = None  # kept when the rows that give them are not
    mixed: MixedEstimates | None = None  # with a kinship

    def without_rows(self) -> "ExperimentRecord":
        """Return it without its training rows, and without any subject's polygenic effect."""
        mixed, penalized = self.mixed, self.penalized
        if mixed:
            mixed = replace(mixed, polygenic=mixed.polygenic.without_subjects())
        if penalized and penalized.polygenic:
            penalized = replace(penalized, polygenic=penalized.polygenic.without_subjects())
        return replace(self, training=None, mixed=mixed, penalized=penalized)

    @property
    def column_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Each estimated column's centre and spread in the data."""
        if self.mixed:
            return self.mixed.means, self.mixed.sds
        return self.center, 1 / self.inverse_sd

    @property
    def required_training(self) -> Training:
        """`training`, or an error that says why there is none."""
        if self.is_imputed:
            raise NotPooled(
                "training rows, since each data set has its own, and so no residuals, fitted "
                "values, plots of the rows, proportional_hazards() or results[name]",
                "Pass data= where the method takes it, or use fit_subset on one of the models.",
            )
        if self.training is None:
            raise Unavailable(
                "These results hold no training rows, as they were saved or stripped with "
                "remove_data. Pass data= where the method takes it, or keep the rows when saving."
            )
        return self.training

    @property
    def required_penalized(self) -> PenalizedEstimates:
        """`penalized`, or an error that says why there are none."""
        if self.is_imputed:
            raise NotPooled("penalised estimates", "Use estimates='refit'.")
        if self.penalized is None:
            raise InputError(
                "These results have no penalised estimates to predict from. fit_subset makes none, "
                "and a file lacks them if it is older than format version 3, or if a term that "
                "only they use runs your own code. Use fit()."
            )
        return self.penalized

    @property
    def n_counted(self) -> int:
        """What its counted df start from: the subjects.

        After imputation a Cox model of lone rows starts from its events, as in R's mice.
        """
        by_events = self.is_imputed and self.n_subjects == self.n_rows
        return (by_events and self.n_events) or self.n_subjects

    @property
    def n_observed_events(self) -> int | None:
        """The events of a censored time or of a binary response."""
        return self.n_successes if self.n_events is None else self.n_events

    @property
    def can_be_pooled(self) -> bool:
        """Whether it has estimates of the whole model."""
        return self.converged and not self.null_only

    @property
    def unknown_labels(self) -> list[str]:
        """The model's parameters of which it knows nothing, since it is too small for them."""
        in_model = self.family.equations.labelled(self.model_columns.recipe.labels)
        return [label for label in in_model if self.null_only and label not in self.labels]

    @property
    def caveats(self) -> list[str]:
        """Why its numbers are not the ordinary estimates of the model, in a few words each."""
        caveats = []
        if not self.converged:
            caveats.append("did not converge: these are not estimates")
        elif self.separated:
            caveats.append("Firth estimates")
        if self.null_only:
            caveats.append(f"too few {self.family.words.sample_unit} for the selected terms")
        return caveats

    @property
    def response_name(self) -> str:
        return self.recipe.response_name(self.family)

    @property
    def strata_variables(self) -> set[str]:
        """The columns of the table that give a Cox model's strata."""
        family = self.family
        expressions = (
            self.recipe.responses[family.n_responses :]
            if isinstance(family, SurvivalFamily)
            else ()
        )
        return {name for expression in expressions for name in expression.factor.columns}

    @property
    def intercepts(self) -> int:
        return self.family.equations.count * self.recipe.intercept

    @property
    def variance(self) -> float:
        """The dispersion, or the square of a robust scale."""
        robust = robust_scale(self.family)
        return robust**2 if robust else self.scale

    @property
    def unit_information(self) -> np.ndarray:
        """`information` at unit weight and dispersion."""
        return self.information * self.scale / self.weight

    @property
    def model_columns(self) -> Aliasing:
        """The model's columns here, estimated or not."""
        return self.aliasing or Aliasing(self.recipe, np.eye(len(self.params)))

    def to_data_scale(self) -> np.ndarray:
        """Return A, where the parameters are A times those of the standardised columns."""
        return to_data_scale(self.center, self.inverse_sd, self.intercepts)

    def from_data_scale(self) -> np.ndarray:
        """Return the inverse of A."""
        matrix = np.diag(1 / self.inverse_sd)
        for first in range(self.intercepts):
            matrix[first, first :: self.intercepts] += self.center[first :: self.intercepts]
        return matrix


def with_whole_model(experiments: Iterable[ExperimentRecord]) -> list[ExperimentRecord]:
    """Return those that are large enough to have all of the model's terms."""
    return [experiment for experiment in experiments if not experiment.null_only]


def support(sites: Sequence[ExperimentRecord]) -> tuple[int, int, list[float]]:
    """Rank sets of sites by their number, then their rows, and never by their names or order."""
    estimates = sorted(value for site in sites for value in site.params.tolist())
    return len(sites), sum(site.n_rows for site in sites), estimates


def too_small(experiments: Iterable[ExperimentRecord]) -> list[str]:
    """Name the others."""
    return [experiment.name for experiment in experiments if experiment.null_only]
