"""The price gamma of one effective parameter."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from pseudolik.scores.approximation import QuadraticApproximation, approximate, batches, by_shape
from pseudolik.scores.candidates import Candidate
from pseudolik.solver.scaling import ScaledProblem

_SAMPLE = 128  # predictors whose blocks are computed; fewer where each block is precise


@dataclass(frozen=True)
class _Shape:
    """The null likelihood ratios of the predictors that have one shape."""

    count: int
    weights: np.ndarray  # (sampled predictors, eigenvalues), each row summing to 1
    omega: float


def choose_gamma(scaled: ScaledProblem, pilot: Candidate, c: float | str) -> tuple[float, float]:
    """Return gamma for the option `c`, and omega, both as seen from the `pilot` model."""
    shapes = _shapes(scaled, pilot)
    omega = max((shape.omega for shape in shapes), default=1.0)
    p = max(len(scaled.usable), 1)
    if c == "theory":
        log_p = np.log(max(p, 3))  # log log p is negative below that
        return float(6 * omega * (log_p + np.log(log_p))), omega
    if not isinstance(c, str):
        return float(c * np.log(p)), omega
    alpha = min(0.05, scaled.problem.n_subjects**-0.5)
    shapes = shapes or [_Shape(p, np.ones((1, 1)), 1.0)]
    width = max(shape.weights.shape[1] for shape in shapes)
    weights = np.vstack(
        [np.pad(s.weights, ((0, 0), (width - s.weights.shape[1], 0))) for s in shapes]
    )
    counts = np.concatenate([np.full(len(s.weights), s.count / len(s.weights)) for s in shapes])

    def excess(gamma: float) -> float:
        return float(np.log(counts @ saddlepoint_tail(weights, gamma) + 1e-300) - np.log(alpha))

    return optimize.brentq(excess, 1.001, 100.0, xtol=1e-11), omega


def saddlepoint_tail(weights: np.ndarray, x: float) -> np.ndarray:
    """Return P(sum_i w_i chi2_1 > x) for each row of weights, where x is above their sum."""
    top = weights.max(axis=1)
    s = (1 - top / x) / (2 * top)  # right of the root of K'(s) = x, so Newton falls to it
    for _ in range(100):
        tilted = weights / (1 - 2 * s[:, None] * weights)
        first, second = tilted.sum(axis=1), 2 * (tilted**2).sum(axis=1)
        if np.all(np.abs(first - x) < 1e-12 * x):
            break
        s -= first * (first / x - 1) / second  # on 1 / K', which is nearly linear
    cumulant = -0.5 * np.log1p(-2 * s[:, None] * weights).sum(axis=1)
    signed_root = np.sqrt(2 * (s * x - cumulant))
    return special.ndtr(-signed_root - np.log(s * np.sqrt(second) / signed_root) / signed_root)


def _shapes(scaled: ScaledProblem, pilot: Candidate) -> list[_Shape]:
    local = approximate(scaled, pilot)
    shapes = []
    budget = int(np.clip(2e6 / scaled.problem.n_subjects, 32, _SAMPLE))
    for groups in by_shape(scaled, scaled.usable):
        sample = np.setdiff1d(groups, pilot.selected)
        adjust = bool(len(sample))
        sample = sample if adjust else groups
        size = max(16, budget * len(groups) // len(scaled.usable))
        if len(sample) > size:
            # Evenly spaced in strength, so names, order and units cannot change the sample.
            ranks = ((np.arange(size) + 0.5) * len(sample) / size).astype(int)
            sample = sample[np.argsort(scaled.entry[sample], kind="stable")[ranks]]
        scaled.prefetch(sample)
        shape = _pool(scaled, local, sample, adjust, len(groups))
        if shape is not None:
            shapes.append(shape)
    return shapes


def _pool(
    scaled: ScaledProblem,
    local: list[QuadraticApproximation],
    sample: np.ndarray,
    adjust: bool,
    count: int,
) -> _Shape | None:
    """Estimate the eigenvalues of each B_j, less the spread that sampling noise adds.

    Eigenvalues are pooled, not matrices, because a block's entries change with the sign and
    coding of a predictor in each experiment. The shrinkage is Ledoit and Wolf's.
    """
    width = [int(one.experiment.columns.width[sample[0]]) for one in local]
    each = max(
        linked.n_subjects * sum(width[k] for k in linked.experiments)
        for linked in scaled.problem.linked
    )
    parts = batches(sample, each // 2, local[0].experiment.columns)
    blocks = [_blocks(scaled, local, part, width, adjust) for part in parts]
    values, noise = (np.concatenate(column) for column in zip(*blocks, strict=True))
    trace = values.sum(axis=1)
    seen = trace > 1e-100  # a separated experiment leaves no scores
    if not seen.any():
        return None
    values, noise = values[seen] / trace[seen, None], noise[seen] / trace[seen] ** 2
    alive = values > 1e-12
    rank = alive.sum(axis=1)
    equal = alive / rank[:, None]
    spread = np.sum((values - equal) ** 2)
    kept = np.sqrt(max(1 - noise @ (1 - 1 / rank) / spread, 0.0)) if spread > 0 else 0.0
    weights = equal + kept * (values - equal)
    return _Shape(count, weights, float(np.mean(weights.max(axis=1) * rank)))


def _blocks(
    scaled: ScaledProblem,
    local: list[QuadraticApproximation],
    groups: np.ndarray,
    width: list[int],
    adjust: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues of each predictor's B_j, and the variance summed over its entries."""
    values, noise = [], np.zeros(len(groups))
    for linked in scaled.problem.linked:
        scores = np.zeros(
            (len(groups), sum(width[k] for k in linked.experiments), linked.n_subjects)
        )
        low = 0
        for k, positions in zip(linked.experiments, linked.positions, strict=True):
            if width[k]:
                own = local[k].efficient_scores(groups, adjust)
                own *= np.sqrt(local[k].experiment.weight)
                scores[:, low : low + width[k], positions] = own
                low += width[k]
        if low:
            own = np.maximum(np.linalg.eigvalsh(scores @ scores.transpose(0, 2, 1)), 0)
            lengths = np.einsum("gdi,gdi->gi", scores, scores)
            noise += np.sum(lengths**2, axis=1) - np.sum(own**2, axis=1) / linked.n_subjects
            values.append(own)
    return np.hstack(values), noise
