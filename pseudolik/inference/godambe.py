"""Estimates on a chosen set, and their Godambe covariance H^-1 V H^-1."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import pinvh

from pseudolik import linalg
from pseudolik.likelihoods.derivatives import Scores
from pseudolik.messages import InputError
from pseudolik.problem import ExperimentData, Linked
from pseudolik.selection.candidates import Candidate, Part
from pseudolik.solver.firth import firth
from pseudolik.solver.refit import first_guess, information_factor
from pseudolik.solver.scaling import Scaled, ScaledExperiment

# Above this leverage a row is fitted by a parameter of its own and leaves no residual.
OWN_PARAMETER = 1 - 1e-8
_BATCH = 1 << 18  # scores held at once


@dataclass(frozen=True)
class Block:
    """One experiment's estimates, on standardised columns in the design's order."""

    columns: np.ndarray
    coef: np.ndarray
    information: np.ndarray  # its block of H
    leverage: np.ndarray  # (rows,)
    converged: bool


@dataclass(frozen=True)
class Estimate:
    blocks: tuple[Block, ...]
    cov: np.ndarray


def slices(sizes: list[int]) -> list[slice]:
    ends = np.cumsum(sizes).tolist()
    return [slice(end - size, end) for end, size in zip(ends, sizes, strict=True)]


@dataclass(frozen=True)
class _Whitened:
    """One experiment's row scores, in coordinates where its information at unit scale is I."""

    experiment: ScaledExperiment
    columns: np.ndarray
    root: np.ndarray  # takes standardised columns to those coordinates
    multiplier: np.ndarray  # (rows,) dl / d eta, as `cov_type` adjusts it
    correction: np.ndarray | None  # that of `Scores`, in these coordinates
    floor: float  # the least variance of any direction

    def of(self, rows: np.ndarray) -> np.ndarray:
        x = self.experiment.columns.block(self.columns, rows)
        scores = self.root @ x * self.multiplier[rows]
        return scores if self.correction is None else scores - self.correction[:, rows]


def estimate(scaled: Scaled, model: Candidate, cov_type: str) -> Estimate:
    """Return the refit, or Firth's estimates where it separates, with their covariance."""
    pairs = zip(scaled.experiments, model.parts, strict=True)
    blocks, scores = zip(*(_block(*pair, cov_type) for pair in pairs), strict=True)
    where = slices([len(block.columns) for block in blocks])
    cov = np.zeros((where[-1].stop,) * 2)
    for linked in scaled.problem.linked:
        places = np.r_[tuple(where[k] for k in linked.experiments)]
        cov[np.ix_(places, places)] = _meat(linked, [scores[k] for k in linked.experiments])
    for place, own in zip(where, scores, strict=True):
        if own.floor:
            values, vectors = np.linalg.eigh(cov[place, place])
            cov[place, place] = vectors * np.maximum(values, own.floor) @ vectors.T
    return Estimate(blocks, sandwiched(cov, [own.root.T for own in scores]))


def sandwiched(matrix: np.ndarray, blocks: list[np.ndarray]) -> np.ndarray:
    """Overwrite M with B M B', for the block-diagonal B, and return it."""
    for place, block in zip(slices([len(block) for block in blocks]), blocks, strict=True):
        matrix[place] = block @ matrix[place]
        matrix[:, place] = matrix[:, place] @ block.T
    return matrix


def _meat(linked: Linked, scores: list[_Whitened]) -> np.ndarray:
    """Sum the outer products of subjects' scores, a batch of subjects at a time."""
    where = slices([len(own.columns) for own in scores])
    size = where[-1].stop
    subjects = [np.searchsorted(linked.subjects, own.experiment.data.subjects) for own in scores]
    meat, step = np.zeros((size, size)), max(size, _BATCH // max(size, 1))
    for low in range(0, linked.n_subjects, step):
        count = min(step, linked.n_subjects - low)
        batch = np.zeros((size, count))
        for place, own, subject in zip(where, scores, subjects, strict=True):
            rows = np.flatnonzero((subject >= low) & (subject < low + count))
            if own.experiment.data.repeats is None:
                batch[place, subject[rows] - low] = own.of(rows)
            else:
                np.add.at(batch[place].T, subject[rows] - low, own.of(rows).T)
        meat += batch @ batch.T
    return meat


def _block(experiment: ScaledExperiment, part: Part, cov_type: str) -> tuple[Block, _Whitened]:
    data, likelihood = experiment.data, experiment.likelihood
    order = np.argsort(part.columns)
    columns, coef, converged = part.columns[order], part.coef[order], part.converged
    x = experiment.columns.gather(columns)
    if part.separated:
        shrunk = firth(x, likelihood, first_guess(x, likelihood), part.scale)
        coef, converged = (coef, False) if shrunk is None else (shrunk, True)
    eta = likelihood.offset + coef @ x
    lower = information_factor(x, likelihood, eta)
    root = linalg.invert_lower(lower)
    for rows in linalg.row_chunks(x):  # from here on H is the identity
        x[:, rows] = root @ x[:, rows]
    curvature = likelihood.curvature(eta, observed=True)
    scores = likelihood.scores(eta, likelihood.evaluate(eta)[1])
    leverage = curvature.leverage(x)
    if cov_type == "HC3":
        if curvature.coupling is not None:
            raise InputError(
                f"Experiment {data.name!r}: the rows of the {likelihood.family.name} family cannot "
                "be left out one by one, as HC3 needs. Use cov_type='HC0' or 'HC1'."
            )
        scores = Scores(_jackknife(data, x, curvature.diagonal, scores.values, leverage))
    if cov_type == "HC1":
        subjects, n = len(data.distinct_subjects), data.n_rows
        scores = scores.scaled(
            np.sqrt(subjects / max(subjects - 1, 1) * (n - 1) / (n - len(columns)))
        )
    correction = None if scores.correction is None else scores.correction(x)
    # Residuals near zero would claim a precision that the data do not have, so there no
    # direction gets less than its model-based variance.
    floored = part.separated or (cov_type == "HC3" and leverage.max() > OWN_PARAMETER)
    information = data.weight / part.scale * lower @ lower.T
    block = Block(columns, coef, information, leverage, converged)
    return block, _Whitened(
        experiment, columns, root, scores.values, correction, part.scale if floored else 0.0
    )


def _jackknife(
    data: ExperimentData,
    x: np.ndarray,
    weights: np.ndarray,
    score: np.ndarray,
    leverage: np.ndarray,
) -> np.ndarray:
    """Return each row's score at the one-step fit without its subject, where H = I."""
    if data.repeats is None:
        return score / np.where(leverage > OWN_PARAMETER, np.inf, 1 - leverage)
    score, unit = score.copy(), np.eye(len(x))
    for rows in np.split(data.repeats.indices, data.repeats.indptr[1:-1]):
        own = x[:, rows]
        rest, total = unit - (own * weights[rows]) @ own.T, own @ score[rows]
        if linalg.cholesky(rest - (1 - OWN_PARAMETER) * unit) is None:
            leverage[rows] = 1.0  # the subject as a whole has a parameter of its own
            shift = pinvh(rest, atol=1 - OWN_PARAMETER) @ total
        else:
            shift = np.linalg.solve(rest, total)
        score[rows] += weights[rows] * (shift @ own)
    return score
