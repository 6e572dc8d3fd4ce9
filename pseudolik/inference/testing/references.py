"""The noise of a sandwich, worked out from the subjects or, without them, from coefficients' df."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse.csgraph import connected_components

from pseudolik.base import linalg
from pseudolik.base.gram import weighted_gram
from pseudolik.base.linalg import HALF_DIGITS, NO_INFORMATION, TINY
from pseudolik.design.problem import ExperimentData, linked_experiments
from pseudolik.inference.covariance.corrections import hc2_scores
from pseudolik.inference.covariance.degrees_of_freedom import contrast_df, inverse_df
from pseudolik.inference.covariance.fitted import FittedExperiment
from pseudolik.inference.covariance.godambe import sandwich
from pseudolik.inference.covariance.working_model import LOST_SHARE, WorkingModel
from pseudolik.inference.record.fit import FitRecord
from pseudolik.inference.testing.joint import (
    Reference,
    SandwichNoise,
    contrast_cov,
    whitening_basis,
)


class _Loadings(NamedTuple):
    """How one experiment's rows move q whitened constraints: `directions` times `influence`."""

    data: ExperimentData
    units: np.ndarray  # its subjects' places among those of all linked sets
    directions: np.ndarray  # (q, rank), orthonormal
    influence: np.ndarray  # (rank, rows)


class _SubjectTerms(NamedTuple):
    """What one data set's subjects add to the sandwich of q whitened constraints."""

    loadings: list[_Loadings]
    c_parts: np.ndarray  # (2, subjects) the squared and the trace part of c
    noisiness: np.ndarray  # (q, q) the sum of the squared part times Omega

    def share(self, rotation: np.ndarray) -> np.ndarray:
        """Return (q, subjects) v' Omega v, for each row v of `rotation`."""
        share = np.zeros((len(rotation), self.c_parts.shape[1]))
        for data, units, directions, influence in self.loadings:
            share[:, units] += data.by_subject((rotation @ directions @ influence) ** 2)
        return share


class SubjectReference(Reference):
    """HC2's law, from the subjects themselves.

    `cov` is the HC2 covariance, if that is known. Otherwise a kinship's `excess` is added to it.
    """

    def __init__(
        self,
        fits: Sequence[FittedExperiment],
        cov: np.ndarray | None = None,
        excess: np.ndarray | float = 0.0,
    ) -> None:
        self.models = list(map(WorkingModel, fits))
        self.cov = sandwich(list(map(hc2_scores, self.models))) + excess if cov is None else cov
        self._places = linalg.slices([len(model.x) for model in self.models])
        self._linked = linked_experiments([model.data for model in self.models])
        self._scale = []  # each experiment's observed standard errors over its working ones
        for model, place in zip(self.models, self._places, strict=True):
            observed = np.trace(model.lower.T @ self.cov[place, place] @ model.lower)
            self._scale.append(np.sqrt(observed / (np.trace(model.variance) + TINY)))

    def _whitened(self, contrasts: np.ndarray) -> dict[int, np.ndarray]:
        """Return the contrasts' parts in the experiments that they involve."""
        return {
            k: self._scale[k] * self.models[k].whiten(contrasts[:, place])
            for k, place in enumerate(self._places)
            if contrasts[:, place].any()
        }

    def df(self, contrast: np.ndarray) -> float:
        parts = {k: whitened[0] for k, whitened in self._whitened(contrast[None]).items()}
        return contrast_df(parts, self.models, self._linked)

    def noise(self, contrasts: np.ndarray) -> SandwichNoise:
        return _mean_noise([(self, contrasts)])

    def working_cov(self, contrasts: np.ndarray) -> np.ndarray:
        """Return the contrasts' covariance under the working model."""
        working = np.zeros((len(contrasts),) * 2)
        for k, whitened in self._whitened(contrasts).items():
            working += whitened @ self.models[k].variance @ whitened.T
        return working

    def subject_terms(self, contrasts: np.ndarray, basis: np.ndarray) -> _SubjectTerms:
        """Find each subject's Omega, for the constraints that `basis` whitens."""
        parts = self._whitened(contrasts)
        q = len(basis)
        n_units = 0
        loadings: list[_Loadings] = []
        c_parts = [np.zeros((2, 0))]
        noisiness = np.zeros((q, q))
        for linked in (each for each in self._linked if q and parts.keys() & set(each.experiments)):
            sums = np.zeros((3, linked.n_subjects))
            members = []
            for k, positions in zip(linked.experiments, linked.positions, strict=True):
                if k in parts:
                    left, values, right = np.linalg.svd(basis @ parts[k], full_matrices=False)
                    rank = values > NO_INFORMATION * values[0]
                    influence = (values[rank, None] * right[rank]) @ self.models[k].influence
                    sums[:, positions] += _subject_traces(self.models[k], influence)
                    units = n_units + np.arange(linked.n_subjects)[positions]
                    members.append(_Loadings(self.models[k].data, units, left[:, rank], influence))
            trace, squares, leveraged = sums + [[TINY], [0], [0]]
            residual_share = np.maximum(1 - leveraged / trace, HALF_DIGITS)
            residual_share *= linked.counts  # so that the parts are those of single subjects
            # Products between experiments are left out of `squares`; this bound allows for them.
            squared_part = np.minimum(np.maximum(squares / trace, trace / q) / residual_share, 1)
            for data, units, directions, influence in members:
                weights = squared_part[units - n_units]
                weights = weights if data.repeats is None else data.repeats.T @ weights
                noisiness += directions @ weighted_gram(influence, weights) @ directions.T
            c_parts.append(np.array([squared_part, trace / residual_share]))
            loadings += members
            n_units += linked.n_subjects
        return _SubjectTerms(loadings, np.hstack(c_parts), noisiness)


class MeanSubjectReference(Reference):
    """HC2's law without gaps, as the mean over imputed data sets.

    Each data set standardises its columns in its own way. Its matrix in `to_common` takes its
    parameters to those on which `cov` and the contrasts are written.
    """

    def __init__(
        self, references: Sequence[SubjectReference], to_common: Sequence[np.ndarray]
    ) -> None:
        self._data_sets = list(zip(references, to_common, strict=True))
        self.cov = np.mean([a @ reference.cov @ a.T for reference, a in self._data_sets], axis=0)

    def df(self, contrast: np.ndarray) -> float:
        return float(np.mean([reference.df(contrast @ a) for reference, a in self._data_sets]))

    def noise(self, contrasts: np.ndarray) -> SandwichNoise:
        return _mean_noise([(reference, contrasts @ a) for reference, a in self._data_sets])


def _mean_noise(data_sets: Sequence[tuple[SubjectReference, np.ndarray]]) -> SandwichNoise:
    """Return a sandwich's noise, from one or m data sets and the contrasts as each writes them.

    The constraints are whitened by their mean working covariance, and each subject of each data
    set counts for 1 / m. The directions are then turned to the eigenvectors of sum c Omega, with c
    the squared part, which sets the noisy ones apart.
    """
    working = [reference.working_cov(contrasts) for reference, contrasts in data_sets]
    basis = whitening_basis(np.mean(working, axis=0))
    terms = [reference.subject_terms(contrasts, basis) for reference, contrasts in data_sets]
    rotation = np.linalg.eigh(np.sum([each.noisiness for each in terms], axis=0))[1].T
    share = np.hstack([each.share(rotation) for each in terms]) / len(terms)
    return SandwichNoise(rotation @ basis, share, *np.hstack([each.c_parts for each in terms]))


def _subject_traces(model: WorkingModel, influence: np.ndarray) -> np.ndarray:
    """Return each subject's tr(Omega), tr(Omega^2) and h tr(Omega) within one experiment."""
    by_subject = model.data.by_subject
    diagonal = by_subject(influence**2)
    trace = diagonal.sum(axis=0)
    squares = trace**2
    if model.data.repeats is not None:
        squares = np.sum(
            [np.sum(by_subject(influence * row) ** 2, axis=0) for row in influence], axis=0
        )
    return np.array([trace, squares, np.sum(diagonal * model.leverage(influence), axis=0)])


class WelchReference(Reference):
    """The law of a fit's own covariance, roughly, from its coefficients' df as in Welch's test.

    Its units are whole sets of linked experiments, in place of subjects.
    """

    def __init__(self, record: FitRecord) -> None:
        self.cov, experiments = record.cov, record.experiments
        self._from_data = block_diag(*(e.from_data_scale() for e in experiments))
        self._df = np.concatenate([e.accuracy.df for e in experiments])
        self._bias = np.concatenate([e.accuracy.bias for e in experiments])
        to_data = record.to_data_scale()
        places = record.param_slices.values()
        self._variance = linalg.row_dots(to_data @ self.cov, to_data)
        correlated = np.array([[self.cov[a, b].any() for a in places] for b in places])
        self.sets = connected_components(correlated, directed=False)[1]  # by experiment
        self._set_of = np.repeat(self.sets, [len(e.labels) for e in experiments])

    def _weights(self, contrasts: np.ndarray) -> np.ndarray:
        """Return what each coefficient adds to the contrasts' variance, correlations aside."""
        return np.sum((contrasts @ self._from_data) ** 2, axis=0) * self._variance

    def df(self, contrast: np.ndarray) -> float:
        weights = self._weights(contrast[None])
        if not weights.any() or weights[np.isnan(self._df)].sum() > LOST_SHARE * weights.sum():
            return np.nan
        return self.noise(contrast[None]).wishart_df

    def noise(self, contrasts: np.ndarray) -> SandwichNoise:
        """A set counts as df equal subjects, with 1 / df the weighted mean of its coefficients'."""
        basis = whitening_basis(contrast_cov(contrasts, self.cov))
        whitened = basis @ contrasts
        q = len(basis)
        weights = self._weights(whitened) + TINY
        sets = [self._set_of == label for label in np.unique(self._set_of[whitened.any(axis=0)])]
        omega = np.reshape([contrast_cov(whitened * s, self.cov) for s in sets], (len(sets), q, q))
        per_df = np.array([np.average(inverse_df(self._df[s]), weights=weights[s]) for s in sets])
        trace = np.einsum("uii->u", omega) + TINY
        squared_part = per_df * np.sum(omega**2, axis=(1, 2)) / trace
        rotation = np.linalg.eigh(np.tensordot(squared_part, omega, 1))[1].T
        share = np.sum((rotation @ omega) * rotation, axis=2).T
        bias = float(np.average(self._bias, weights=weights))
        return SandwichNoise(rotation @ basis, share, squared_part, per_df * trace, bias)


def subject_reference(record: FitRecord) -> SubjectReference | None:
    """Return a fit's HC2 covariance with its law, or None if its rows or subjects are gone."""
    if any(e.training is None or e.training.subjects is None for e in record.experiments):
        return None
    fits = list(map(FittedExperiment.from_record, record.experiments))
    if record.cov_type == "HC2":
        return SubjectReference(fits, record.cov)
    return SubjectReference(fits, excess=record.relatives.excess if record.relatives else 0.0)
