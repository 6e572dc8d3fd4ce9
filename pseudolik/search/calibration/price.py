"""The price gamma of one effective parameter.

A useless predictor's likelihood ratio is a weighted chi-square. Its weights are the eigenvalues of
B_j, its block of H^-1 V, and it enters the model if that ratio exceeds gamma tr(B_j).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize

from pseudolik.base.distributions import log_saddlepoint_tail
from pseudolik.base.linalg import ROUNDING, SMALL, TINY
from pseudolik.columns.store import batches
from pseudolik.search.scores.approximation import ModelApproximation, approximate
from pseudolik.search.scores.candidates import Candidate
from pseudolik.search.scores.efficient import cleared_columns, subject_scores
from pseudolik.search.scores.variability import on_common_subjects, outer_sum
from pseudolik.search.solver.scaling import ScaledProblem

# B_j is computed for a sample of predictors: at most 128, fewer where many subjects make each one
# precise, and at least 16 of each shape.
_MOST_SAMPLED = 128
_LEAST_SAMPLED = 16
_FALSE_SELECTION = 0.05  # the chance of any false predictor that c="auto" allows


class Gamma(NamedTuple):
    gamma: float
    omega: float  # the largest eigenvalue of B_j over the mean one


@dataclass(frozen=True)
class _Shape:
    """The null likelihood ratios of the predictors that have one shape."""

    count: int
    weights: np.ndarray  # (sampled predictors, eigenvalues), each row summing to 1
    omega: float


def choose_gamma(scaled: ScaledProblem, pilot: Candidate, c: float | str) -> Gamma:
    """Return gamma for the option `c`, as seen from the `pilot` model.

    A number gives c log p, and "theory" Gao and Carroll's Theorem 3: 6 omega (log p + log log p).
    "auto" solves sum_j P(ratio_j > gamma tr B_j) = min(0.05, n^-1/2), which is their Bonferroni
    argument with the tail itself. The second term makes the selection consistent.
    """
    shapes = _shapes(scaled, pilot)
    omega = max((shape.omega for shape in shapes), default=1.0)
    p = max(len(scaled.usable), 1)
    if c == "theory":
        log_p = np.log(max(p, 3))  # log log p is negative below that
        return Gamma(float(6 * omega * (log_p + np.log(log_p))), omega)
    if not isinstance(c, str):
        return Gamma(float(c * np.log(p)), omega)
    alpha = min(_FALSE_SELECTION, scaled.problem.size**-0.5)
    shapes = shapes or [_Shape(p, np.ones((1, 1)), 1.0)]
    width = max(shape.weights.shape[1] for shape in shapes)
    padded = [np.pad(s.weights, ((0, 0), (width - s.weights.shape[1], 0))) for s in shapes]
    weights = np.vstack(padded)
    counts = np.concatenate([np.full(len(s.weights), s.count / len(s.weights)) for s in shapes])

    def excess(gamma: float) -> float:
        expected = counts @ np.exp(log_saddlepoint_tail(weights, gamma))
        return float(np.log(expected + TINY) - np.log(alpha))

    return Gamma(optimize.brentq(excess, 1.001, 100.0, xtol=ROUNDING), omega)


def _shapes(scaled: ScaledProblem, pilot: Candidate) -> list[_Shape]:
    """Sample the unselected predictors of each shape, or if there are none the selected."""
    approximation = approximate(scaled, pilot)
    budget = int(np.clip(2e6 / scaled.problem.size, _MOST_SAMPLED // 4, _MOST_SAMPLED))
    shapes = []
    for groups in scaled.by_shape(scaled.usable):
        unselected = np.setdiff1d(groups, pilot.selected)
        sample = unselected if len(unselected) else groups
        size = max(_LEAST_SAMPLED, budget * len(groups) // len(scaled.usable))
        if len(sample) > size:
            # Evenly spaced in strength, so names, order and units cannot change the sample.
            ranks = ((np.arange(size) + 0.5) * len(sample) / size).astype(int)
            sample = sample[np.argsort(scaled.entry[sample], kind="stable")[ranks]]
        scaled.prefetch(sample)
        elements_each = max(
            linked.n_subjects
            * sum(approximation[k].store.width[sample[0]] for k in linked.experiments)
            for linked in scaled.problem.linked
        )
        parts = batches(sample, elements_each // 2, approximation[0].store)
        blocks = [_eigenvalues(approximation, batch, bool(len(unselected))) for batch in parts]
        values, noise = map(np.concatenate, zip(*blocks, strict=True))
        if (scored := values.sum(axis=1) > SMALL).any():  # a separated experiment leaves no scores
            shapes.append(_shrunk(values[scored], noise[scored], len(groups)))
    return shapes


def _shrunk(values: np.ndarray, noise: np.ndarray, count: int) -> _Shape:
    """Shrink (sampled, d) eigenvalues towards equality, by the spread that sampling `noise` adds.

    The shrinkage is Ledoit and Wolf's (2004). Eigenvalues are pooled, not matrices, because a
    block's entries change with the sign and coding of a predictor in each experiment.
    """
    trace = values.sum(axis=1)
    values, noise = values / trace[:, None], noise / trace**2
    positive = values > ROUNDING
    rank = positive.sum(axis=1)
    equal = positive / rank[:, None]
    spread = np.sum((values - equal) ** 2)
    kept = np.sqrt(max(1 - noise @ (1 - 1 / rank) / spread, 0.0)) if spread > 0 else 0.0
    weights = equal + kept * (values - equal)
    return _Shape(count, weights, float(np.mean(weights.max(axis=1) * rank)))


def _eigenvalues(
    approximation: ModelApproximation, groups: np.ndarray, adjust: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues of each predictor's B_j, and the variance summed over its entries.

    For subjects' whitened scores u_i, B_j = sum u_i u_i' and that is sum |u_i|^4 - |B_j|^2 / n.
    """
    values, noise = [], np.zeros(len(groups))
    for linked in approximation.scaled.problem.linked:
        members = zip((approximation[k] for k in linked.experiments), linked.positions, strict=True)
        if measured := [
            (quadratic, places) for quadratic, places in members if quadratic.store.width[groups[0]]
        ]:
            each = [
                subject_scores(quadratic, groups, adjust) * np.sqrt(quadratic.experiment.weight)
                for quadratic, _ in measured
            ]
            scores = on_common_subjects(each, [places for _, places in measured], linked.n_subjects)
            block = outer_sum(scores)
            excess = _between_relatives(approximation, groups, adjust)
            values.append(np.maximum(np.linalg.eigvalsh(block + excess), 0))
            lengths = np.einsum("gdi,gdi->gi", scores, scores)
            squared_norm = np.sum(block**2, axis=(1, 2))
            noise += np.sum(lengths**2 / linked.counts, axis=1) - squared_norm / linked.size
    return np.hstack(values), noise


def _between_relatives(
    approximation: ModelApproximation, groups: np.ndarray, adjust: bool
) -> np.ndarray | float:
    """Return what a kinship adds to B_j. All experiments are then one linked set."""
    if (relatives := approximation.scaled.problem.cross_covariance) is None:
        return 0.0
    measured = {k: each for k, each in enumerate(approximation) if each.store.width[groups[0]]}
    parts = (
        (
            cleared_columns(each, groups, adjust) * np.sqrt(each.experiment.weight),
            each.scores.values[None],
            each.x,
        )
        for each in measured.values()
    )
    return relatives.excess(list(measured), *zip(*parts, strict=True))
