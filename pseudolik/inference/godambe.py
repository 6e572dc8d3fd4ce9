"""The Godambe covariance H^-1 V H^-1, on standardised columns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import pinvh

from pseudolik import linalg
from pseudolik.columns.operators import Scores
from pseudolik.inference.ancillary import AncillaryEstimates, ancillary_estimates
from pseudolik.inference.degrees_of_freedom import SandwichAccuracy, support
from pseudolik.inference.fitted import FULL_LEVERAGE, FittedExperiment
from pseudolik.inference.working_model import WorkingModel
from pseudolik.linalg import slices
from pseudolik.problem import ExperimentData, LinkedExperiments, link

_BATCH = 1 << 18  # scores held at once


@dataclass(frozen=True)
class ExperimentCovariance:
    """What the covariance learns of one experiment."""

    information: np.ndarray  # at unit weight and dispersion
    leverage: np.ndarray  # (rows,)
    accuracy: SandwichAccuracy
    ancillary: AncillaryEstimates | None


@dataclass(frozen=True)
class Covariance:
    matrix: np.ndarray
    blocks: tuple[ExperimentCovariance, ...]


@dataclass(frozen=True)
class _Whitened:
    """One experiment's row scores, in coordinates where its information at unit scale is I."""

    sample: FittedExperiment
    lower: np.ndarray
    # (rows,) dl / d eta as `cov_type` adjusts it, or where scores are no such products, themselves
    multiplier: np.ndarray
    floor: float  # the least variance of any direction
    unseen: np.ndarray | float  # the model-based variance of directions that leave no residual

    @cached_property
    def root(self) -> np.ndarray:
        return linalg.invert_lower(self.lower)

    def of(self, rows: np.ndarray | slice) -> np.ndarray:
        if self.multiplier.ndim == 2:
            return self.multiplier[:, rows]
        return self.root @ self.sample.x(rows) * self.multiplier[rows]


def covariance(samples: Sequence[FittedExperiment], cov_type: str) -> Covariance:
    found: list[tuple[ExperimentCovariance, _Whitened]] = []
    for sample in samples:
        twin = next((pair for pair in found if _twins(sample, pair[1].sample, cov_type)), None)
        found.append(_block(sample, cov_type) if twin is None else _like(sample, *twin, cov_type))
    blocks, scores = zip(*found, strict=True)
    return Covariance(_combine(scores), blocks)


def bias_reduced(influences: Sequence[WorkingModel]) -> np.ndarray:
    """Return HC2."""
    return _combine([_hc2(one) for one in influences])


def _combine(scores: Sequence[_Whitened]) -> np.ndarray:
    where = slices([len(own.lower) for own in scores])
    cov = np.zeros((where[-1].stop,) * 2)
    for linked in link([own.sample.data for own in scores]):
        places = np.r_[tuple(where[k] for k in linked.experiments)]
        cov[np.ix_(places, places)] = _meat(linked, [scores[k] for k in linked.experiments])
    for place, own in zip(where, scores, strict=True):
        cov[place, place] += own.unseen
        if own.floor:
            values, vectors = np.linalg.eigh(cov[place, place])
            cov[place, place] = vectors * np.maximum(values, own.floor) @ vectors.T
    return sandwiched(cov, [own.root.T for own in scores])


def sandwiched(matrix: np.ndarray, blocks: list[np.ndarray]) -> np.ndarray:
    """Overwrite M with B M B', for the block-diagonal B, and return it."""
    for place, block in zip(slices([len(block) for block in blocks]), blocks, strict=True):
        matrix[place] = block @ matrix[place]
        matrix[:, place] = matrix[:, place] @ block.T
    return matrix


def _meat(linked: LinkedExperiments, scores: list[_Whitened]) -> np.ndarray:
    """Sum the outer products of subjects' scores, a batch of subjects at a time."""
    where = slices([len(own.lower) for own in scores])
    size = where[-1].stop
    subjects = [np.searchsorted(linked.subjects, own.sample.data.subjects) for own in scores]
    meat, step = np.zeros((size, size)), max(size, _BATCH // max(size, 1))
    for low in range(0, linked.n_subjects, step):
        count = min(step, linked.n_subjects - low)
        batch = np.zeros((size, count))
        for place, own, subject, position in zip(
            where, scores, subjects, linked.positions, strict=True
        ):
            if isinstance(position, slice) and own.sample.data.repeats is None:
                batch[place] = own.of(slice(low, low + count))
                continue
            rows = np.flatnonzero((subject >= low) & (subject < low + count))
            if own.sample.data.repeats is None:
                batch[place, subject[rows] - low] = own.of(rows)
            else:
                np.add.at(batch[place].T, subject[rows] - low, own.of(rows).T)
        meat += batch @ batch.T
    return meat


def _block(sample: FittedExperiment, cov_type: str) -> tuple[ExperimentCovariance, _Whitened]:
    data, likelihood = sample.data, sample.likelihood
    # Survey software and the bias-reduced sandwich both take the expected information.
    expected = cov_type == "HC2" or data.response.sampling is not None
    lower, x = whitened = sample.whitened(expected)
    curvature = likelihood.curvature(sample.eta, observed=not expected)
    leverage, inflation = curvature.leverage(x), _inflation(data, len(x), cov_type)
    if cov_type != "HC2":
        scores = likelihood.scores(sample.eta, likelihood.evaluate(sample.eta)[1])
        if cov_type == "HC3" and not sample.coupled:
            scores = Scores(_jackknife(data, x, curvature.diagonal, scores.values, leverage))
        multiplier = np.sqrt(inflation) * scores.values
        if sample.coupled or scores.correction is not None:
            multiplier = np.sqrt(inflation) * _by_row(sample, scores.of(x))
    same = np.array_equal(curvature.diagonal, likelihood.curvature(sample.eta).diagonal)
    influence = WorkingModel(sample, whitened if same else None)
    if sample.coupled:
        leverage = _by_row(sample, influence.row_leverage) / data.n_linear_predictors
    if cov_type == "HC2":
        own = _hc2(influence)
    else:
        if cov_type == "HC3" and sample.coupled:
            multiplier = _left_out(influence, multiplier, 1.0)
        # Residuals near zero would claim a precision that the data do not have, so there no
        # direction gets less than its model-based variance.
        floored = sample.separated or (cov_type == "HC3" and leverage.max() > FULL_LEVERAGE)
        own = _Whitened(sample, lower, multiplier, sample.scale if floored else 0.0, 0.0)
    extra = ancillary_estimates(
        sample, lambda: own.root.T @ own.of(np.arange(data.n_rows)), inflation
    )
    return ExperimentCovariance(
        lower @ lower.T, leverage, support(influence, cov_type, inflation), extra
    ), own


def _weight(sample: FittedExperiment) -> float | None:
    """Return the weight of all rows, if this is ordinary least squares."""
    plain = sample.likelihood.quadratic and sample.data.response.sampling is None
    return sample.likelihood.curvature(sample.eta).constant if plain else None


def _twins(sample: FittedExperiment, other: FittedExperiment, cov_type: str) -> bool:
    """Say whether two experiments differ in their residuals alone."""
    if cov_type not in ("HC0", "HC1") or sample.values is not other.values:
        return False
    same = np.array_equal(sample.data.subjects, other.data.subjects)
    return same and _weight(sample) is not None and _weight(sample) == _weight(other)


def _like(
    sample: FittedExperiment, block: ExperimentCovariance, twin: _Whitened, cov_type: str
) -> tuple[ExperimentCovariance, _Whitened]:
    inflation = _inflation(sample.data, len(twin.lower), cov_type)
    multiplier = np.sqrt(inflation) * sample.likelihood.evaluate(sample.eta)[1]
    return block, replace(twin, sample=sample, multiplier=multiplier)


def _by_row(sample: FittedExperiment, values: np.ndarray) -> np.ndarray:
    """Sum over the slabs."""
    n = sample.data.n_rows
    return values.reshape(*values.shape[:-1], values.shape[-1] // n, n).sum(axis=-2)


def _left_out(influence: WorkingModel, scores: np.ndarray, power: float) -> np.ndarray:
    """Adjust each subject's total score, and put it in the subject's first row."""
    data, found = influence.sample.data, np.zeros_like(scores)
    totals = data.by_subject(scores)
    firsts = np.unique(data.subjects, return_index=True)[1]
    if data.repeats is None and influence.data.repeats is not None:  # it sorts the subjects
        totals = totals[:, firsts]
    elif data.repeats is None:
        firsts = np.arange(data.n_rows)
    found[:, firsts] = influence.left_out(totals, power)
    return found


def _inflation(data: ExperimentData, size: int, cov_type: str) -> float:
    """Return the factor of HC1, or that which survey software puts on HC0."""
    subjects, n = len(data.distinct_subjects), data.n_rows
    clusters = subjects / max(subjects - 1, 1)
    if cov_type == "HC1":
        return clusters * (n - 1) / (n - size / data.n_linear_predictors)
    return clusters if cov_type == "HC0" and data.response.sampling is not None else 1.0


def _hc2(influence: WorkingModel) -> _Whitened:
    sample, lost = influence.sample, influence.lost
    unseen = sample.scale * lost @ influence.variance @ lost
    floor = sample.scale if sample.separated else 0.0
    if not sample.coupled:
        return _Whitened(sample, influence.lower, influence.bias_reduced[0], floor, unseen)
    scores = sample.likelihood.scores(sample.eta, sample.likelihood.evaluate(sample.eta)[1])
    each = linalg.invert_lower(influence.lower) @ _by_row(sample, scores.of(sample.x()))
    return _Whitened(sample, influence.lower, _left_out(influence, each, 0.5), floor, unseen)


def _jackknife(
    data: ExperimentData,
    x: np.ndarray,
    weights: np.ndarray,
    score: np.ndarray,
    leverage: np.ndarray,
) -> np.ndarray:
    """Return each row's score at the one-step fit without its subject, where H = I."""
    if data.repeats is None:
        return score / np.where(leverage > FULL_LEVERAGE, np.inf, 1 - leverage)
    score, unit = score.copy(), np.eye(len(x))
    for rows in np.split(data.repeats.indices, data.repeats.indptr[1:-1]):
        own = x[:, rows]
        rest, total = unit - (own * weights[rows]) @ own.T, own @ score[rows]
        if linalg.cholesky(rest - (1 - FULL_LEVERAGE) * unit) is None:
            leverage[rows] = 1.0  # the subject as a whole has a parameter of its own
            shift = pinvh(rest, atol=1 - FULL_LEVERAGE) @ total
        else:
            shift = np.linalg.solve(rest, total)
        score[rows] += weights[rows] * (shift @ own)
    return score
