"""Estimates with their derivatives, and from those their joint covariance (the delta method).

An estimate with the Jacobian J in the coefficients has the variance J V J', for their Godambe
covariance V. Some estimates also move with a row directly: through thresholds or a baseline hazard,
or because they are an average over sampled rows. With d a row's direct influence and b its
influence on the coefficients, the covariance is then

    J V J' + M(J b + d) - M(J b),

where M is the middle of the fit's own sandwich, which knows the subjects and strata.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from pseudolik.base.linalg import slices
from pseudolik.base.messages import InputError, in_experiment
from pseudolik.base.notes import Notes
from pseudolik.design.problem import ExperimentData
from pseudolik.inference.covariance.corrections import inflation
from pseudolik.inference.covariance.fitted import FittedExperiment
from pseudolik.inference.covariance.godambe import STRATIFIED, row_influence, summed_over_subjects
from pseudolik.inference.record.experiment import ExperimentRecord
from pseudolik.inference.record.fit import FitRecord
from pseudolik.likelihoods.abilities import MovesPredictions

ByExperiment = dict[str, np.ndarray]  # each array has a row for each estimate


@dataclass(frozen=True)
class Linearized:
    """Some estimates, and their derivatives in what is estimated or sampled."""

    value: np.ndarray  # (estimates,)
    by_params: ByExperiment = field(default_factory=dict)  # at fixed nuisance parameters
    by_nuisance: ByExperiment = field(default_factory=dict)
    by_rows: ByExperiment = field(default_factory=dict)  # each training row's share of an average

    @property
    def _parts(self) -> tuple[ByExperiment, ByExperiment, ByExperiment]:
        return self.by_params, self.by_nuisance, self.by_rows

    @classmethod
    def combined(
        cls, value: np.ndarray, terms: Sequence[tuple[np.ndarray | float, "Linearized"]]
    ) -> "Linearized":
        """Return a function of several, from its value and its derivative in each."""
        total = cls(value)
        for slope, term in terms:
            factor = np.nan_to_num(np.reshape(slope, (-1, 1)), posinf=0.0, neginf=0.0)
            for sums, arrays in zip(total._parts, term._parts, strict=True):
                for name, array in arrays.items():
                    sums[name] = sums.get(name, 0.0) + factor * array
        return total

    @classmethod
    def stacked(cls, blocks: Sequence["Linearized"]) -> "Linearized":
        """Join several, one below another."""
        total = cls(np.concatenate([np.zeros(0), *(block.value for block in blocks)]))
        for place, block in zip(slices([len(b.value) for b in blocks]), blocks, strict=True):
            for joined, arrays in zip(total._parts, block._parts, strict=True):
                for name, array in arrays.items():
                    if name not in joined:
                        joined[name] = np.zeros((len(total.value), array.shape[1]))
                    joined[name][place] = array
        return total


@dataclass(frozen=True)
class Delta:
    """Estimates on one data set. A covariance is NaN where the results cannot give it."""

    value: np.ndarray  # (estimates,)
    jacobian: np.ndarray  # (estimates, parameters), with the nuisance parameters following them
    cov: np.ndarray


class _Rows:
    """One experiment's training rows, and how each moves its estimates."""

    def __init__(self, experiment: ExperimentRecord, cov_type: str) -> None:
        training = experiment.required_training
        survey = training.survey if cov_type in STRATIFIED else None
        if training.subjects is None or (experiment.n_strata and survey is None):
            raise InputError(
                "this file is too old to hold the subjects or the sampling strata that these "
                "errors need. Fit the model again."
            )
        fitted = FittedExperiment.from_record(experiment)
        self.data = replace(fitted.data, survey=survey, n_design_units=training.n_design_units)
        self.fitted = replace(fitted, data=self.data)
        self.root_inflation = np.sqrt(inflation(self.data, len(experiment.params), cov_type))
        self._cov_type = cov_type
        self._table = training.response if experiment.independent_trials else None

    def as_fitted(self, by_row: np.ndarray | float) -> np.ndarray | float:
        """Share out (estimates, rows) totals of a table's rows to their cells, if it has those."""
        if self._table is None or not isinstance(by_row, np.ndarray):
            return by_row
        rows, cells = self._table.in_cells()
        return by_row[:, rows] * cells.prior / self._table.prior[rows]

    @cached_property
    def influence(self) -> np.ndarray:
        """(parameters, rows), on the data's scale."""
        return self.fitted.to_data_scale() @ row_influence(self.fitted, self._cov_type)[0]


class DeltaMethod:
    """Gives estimates from one fit their covariance."""

    def __init__(self, record: FitRecord, notes: Notes) -> None:
        self._record = record
        self._notes = notes
        self._rows: dict[str, _Rows] = {}

    def _rows_of(self, name: str) -> _Rows:
        if name not in self._rows:
            with in_experiment(name):
                self._rows[name] = _Rows(self._record.experiment(name), self._record.cov_type)
        return self._rows[name]

    def __call__(self, blocks: Sequence[Linearized]) -> Delta:
        """Return the estimates of all the blocks, one after another."""
        record = self._record
        value = np.concatenate([np.zeros(0), *(block.value for block in blocks)])
        places = slices([len(block.value) for block in blocks])
        has_rows = all(experiment.training for experiment in record.experiments)
        jacobian = np.zeros((len(value), len(record.params)))
        direct: list[ByExperiment] = [{} for _ in blocks]
        for block, place, of_block in zip(blocks, places, direct, strict=True):
            for name, by_params in block.by_params.items():
                jacobian[place, record.param_slices[name]] = by_params
            for name, by_nuisance in block.by_nuisance.items() if has_rows else ():
                fitted = self._rows_of(name).fitted
                assert isinstance(fitted.likelihood, MovesPredictions)
                slopes, of_block[name] = fitted.likelihood.nuisance_effects(fitted.eta, by_nuisance)
                jacobian[place, record.param_slices[name]] += slopes @ fitted.values.T
            for name, by_rows in block.by_rows.items():
                of_block[name] = of_block.get(name, 0.0) + by_rows
        standardized = jacobian @ record.to_data_scale()
        cov = standardized @ record.cov @ standardized.T
        if any(direct):
            cov += self._direct_part(blocks, jacobian, direct)
        if not has_rows:
            self._put_saved_nuisance(blocks, jacobian, cov)
        unknown = np.isnan(value)
        for block, place in zip(blocks, places, strict=True):
            unknown[place] |= not all(record.experiment(name).converged for name in block.by_params)
        cov[unknown] = cov[:, unknown] = np.nan
        return Delta(value, jacobian, cov)

    def _direct_part(
        self, blocks: Sequence[Linearized], jacobian: np.ndarray, direct: Sequence[ByExperiment]
    ) -> np.ndarray:
        """Return M(J b + d) - M(J b). A block has a member of M for each experiment behind it."""
        members, owners = [], []
        places = slices([len(block.value) for block in blocks])
        for block, place, of_block in zip(blocks, places, direct, strict=True):
            for name in block.by_params:
                rows = self._rows_of(name)
                indirect = jacobian[place, self._record.param_slices[name]] @ rows.influence
                whole = indirect + rows.root_inflation * rows.as_fitted(of_block.get(name, 0.0))
                members.append((rows.data, whole, indirect))
                owners.append(np.arange(place.start, place.stop))
        middle = _middle([(data, whole) for data, whole, _ in members])
        middle -= _middle([(data, indirect) for data, _, indirect in members])
        owner = np.concatenate(owners)
        part = np.zeros((len(jacobian),) * 2)
        np.add.at(part, np.ix_(owner, owner), middle)
        return part

    def _put_saved_nuisance(
        self, blocks: Sequence[Linearized], jacobian: np.ndarray, cov: np.ndarray
    ) -> None:
        """Do without the rows, in place: a fit keeps its thresholds' covariance within itself.

        It keeps none between experiments, and none of a baseline hazard.
        """
        record = self._record
        for block, place in zip(blocks, slices([len(b.value) for b in blocks]), strict=True):
            for name, by_nuisance in block.by_nuisance.items():
                experiment, own = record.experiment(name), record.param_slices[name]
                if record.n_shared:
                    cov[place] = cov[:, place] = np.nan
                if experiment.ancillary is None:
                    self._notes.about(name).warn("errors_need_rows")
                    cov[place, place] = np.nan
                    continue
                to_data = experiment.to_data_scale()
                joint = experiment.ancillary.joint(to_data @ record.cov[own, own] @ to_data.T)
                gradient = np.hstack([block.by_params[name], by_nuisance])
                cov[place, place] = gradient @ joint @ gradient.T
                # Thresholds follow the mean of eta, which is near enough for the df.
                jacobian[place, own] += np.outer(by_nuisance.sum(axis=1), experiment.center)


def _middle(members: Sequence[tuple[ExperimentData, np.ndarray]]) -> np.ndarray:
    return summed_over_subjects(
        [(data, len(scores), partial(_on_rows, scores)) for data, scores in members]
    )


def _on_rows(scores: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
    return scores[:, rows]
