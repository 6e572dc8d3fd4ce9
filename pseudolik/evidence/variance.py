"""The covariance of a batch of predictors' scores, if they have no effect.

A sandwich for each predictor would be too noisy to invert, and its noise would cost much power. So
the covariance is model-based: a row's scores in the experiments are its working spreads times a
subject's effect plus a visit's, whose two covariances are estimated from all residuals. The
sandwich serves as a check.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pseudolik.problem import LinkedExperiments
from pseudolik.scores.approximation import QuadraticApproximation
from pseudolik.scores.efficient import EfficientScores


class Members:
    """The experiments of one linked set in which a batch is measured, on common axes."""

    def __init__(self, linked: LinkedExperiments, pieces: dict[int, EfficientScores]) -> None:
        pairs = [
            pair
            for pair in zip(linked.experiments, linked.positions, strict=True)
            if pair[0] in pieces
        ]
        self.numbers, self._positions = [k for k, _ in pairs], [place for _, place in pairs]
        self.pieces = [pieces[k] for k in self.numbers]
        self.data = [piece.local.experiment.data for piece in self.pieces]
        self.owner = np.repeat(np.arange(len(pairs)), [piece.x.shape[1] for piece in self.pieces])
        self.n_subjects = linked.n_subjects
        self.repeated = any(data.repeats is not None for data in self.data)
        if self.repeated:
            visits = [data.visits for data in self.data if data.visits is not None]
            every = np.unique(np.concatenate(visits))
            self._visits, self.n_visits = (
                [np.searchsorted(every, own) for own in visits],
                len(every),
            )

    @cached_property
    def sizes(self) -> np.ndarray:
        """Each subject's rows, as (1, experiments, subjects)."""
        return self.by_subject([np.ones((1, 1, data.n_rows)) for data in self.data])

    @cached_property
    def null(self) -> np.ndarray:
        """Each subject's residuals without the predictor, as (batch, experiments, subjects)."""
        return self.by_subject([piece.null[:, None] for piece in self.pieces])

    def by_subject(self, arrays: list[np.ndarray]) -> np.ndarray:
        """Sum each experiment's (batch, width, rows) over subjects, and stack the widths."""
        sums = [
            data.by_subject(own.reshape(-1, own.shape[2])).reshape(*own.shape[:2], -1)
            for data, own in zip(self.data, arrays, strict=True)
        ]
        return _stack(sums, self._positions, self.n_subjects)

    def by_visit(self, arrays: list[np.ndarray]) -> np.ndarray:
        return _stack(arrays, self._visits, self.n_visits)


def _stack(arrays: list[np.ndarray], positions: list, size: int) -> np.ndarray:
    if all(isinstance(place, slice) for place in positions) and len({len(a) for a in arrays}) == 1:
        return arrays[0] if len(arrays) == 1 else np.concatenate(arrays, axis=1)
    stacked, low = np.zeros((max(map(len, arrays)), sum(a.shape[1] for a in arrays), size)), 0
    for array, place in zip(arrays, positions, strict=True):
        stacked[:, low : low + array.shape[1], place] = array
        low += array.shape[1]
    return stacked


@dataclass(frozen=True)
class Variance:
    """(batch, D, D) matrices for one linked set, and its residual df by experiment."""

    null: np.ndarray
    modelled: np.ndarray  # the same at the fitted residuals, to compare with the next
    sandwich: np.ndarray
    rows_df: np.ndarray
    subjects_df: np.ndarray


def _gram(stack: np.ndarray) -> np.ndarray:
    return stack @ stack.transpose(0, 2, 1)


def variance(members: Members) -> Variance:
    pieces, owner = members.pieces, members.owner
    spread = [_spread(piece.local)[None, None] for piece in pieces]
    rows = np.array([data.n_rows for data in members.data])
    subjects = np.array([len(data.distinct_subjects) for data in members.data])
    rows_df = np.maximum(rows - [piece.spent for piece in pieces], 1)
    subjects_df = np.maximum(subjects - [_spent_between(piece) for piece in pieces], 1)
    axes = [members.by_subject, members.by_visit] if members.repeated else [members.by_subject]
    common = np.mean([common_scale(piece.local, piece.fitted) for piece in pieces], axis=0)
    common = np.sqrt(common)[:, None, None]
    columns = [piece.x * (common * own) for piece, own in zip(pieces, spread, strict=True)]
    designs, weights = ([_gram(on(own)) for on in axes] for own in (columns, spread))

    def expand(matrices: np.ndarray) -> np.ndarray:
        return matrices[:, owner[:, None], owner]

    def modelled(residuals: list[np.ndarray], losses: list[np.ndarray]) -> np.ndarray:
        sums = [
            _gram(on([own[:, None] for own in residuals])) / np.sqrt(np.outer(loss, loss))
            for on, loss in zip(axes, losses, strict=False)
        ]
        total = _ratio(sums[-1], weights[-1])
        if not members.repeated:
            return designs[0] * expand(total)
        gap = weights[0] - weights[1]
        between = _positive(
            _ratio(sums[0] - sums[1], np.where(gap > 1e-9 * weights[0], gap, 0)), total
        )
        return designs[0] * expand(between) + designs[1] * expand(_positive(total - between, total))

    null = modelled([piece.null for piece in pieces], [subjects_df / subjects, rows_df / rows])
    for k, piece in enumerate(pieces):
        own = np.flatnonzero(members.owner == k)
        alive = np.einsum("gwi,gwi->gw", piece.x, piece.x) > 0
        short = _least(piece, rows_df[k]) - null[:, own, own].sum(axis=1) / np.maximum(
            alive.sum(axis=1), 1
        )
        null[:, own, own] += alive * np.maximum(short, 0)[:, None]
    ones = np.ones(len(pieces))
    sandwich = _gram(members.by_subject([piece.x * piece.fitted[:, None] for piece in pieces]))
    return Variance(
        null,
        modelled([piece.fitted for piece in pieces], [ones, ones]),
        sandwich,
        rows_df,
        subjects_df,
    )


def _spread(local: QuadraticApproximation) -> np.ndarray:
    """Return the standard deviation of each row's score, up to a constant, by the model."""
    return np.sqrt(local.curvature.diagonal * local.experiment.likelihood.sampling)


def believed(excess: np.ndarray, error: np.ndarray | float) -> np.ndarray:
    """Believe an excess of variance from one standard `error` on, and fully from two."""
    return excess * np.clip(excess / (error + 1e-300) - 1, 0, 1)


def common_scale(local: QuadraticApproximation, scores: np.ndarray) -> np.ndarray:
    """Return the sandwich over the model-based variance, pooled over all columns, or 1.

    Where rows with large predictors have large residuals, one predictor's sandwich is too noisy to
    show a small excess, which over many predictors would still let false ones through.
    """
    store, squares, working = local.experiment.columns, scores**2, _spread(local) ** 2
    modelled = store.row_squares @ working / working.sum() * squares.sum(axis=-1)
    ratio = squares @ store.row_squares / (modelled + 1e-300)
    return 1 + believed(ratio - 1, 2 / np.sqrt(store.n_rows * store.n_columns))


def _ratio(sums: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return sums / np.where(weights > 0, weights, np.inf)


def _positive(matrices: np.ndarray, total: np.ndarray) -> np.ndarray:
    """Set negative eigenvalues to 0, in the units of `total`."""
    spread = np.sqrt(np.einsum("gkk->gk", total)) + 1e-150
    unit = spread[:, :, None] * spread[:, None, :]
    values, vectors = np.linalg.eigh(matrices / unit)
    return (vectors * np.maximum(values, 0)[:, None]) @ vectors.transpose(0, 2, 1) * unit


def _spent_between(piece: EfficientScores) -> float:
    """Count the parameters that the model spends on differences between subjects."""
    local, data = piece.local, piece.local.experiment.data
    if data.repeats is None or not len(local.x):
        return piece.spent
    weights = local.curvature.diagonal
    sums = local.root @ data.by_subject(local.x * weights)
    return float(np.sum(sums**2 / (data.by_subject(weights) + 1e-300))) * piece.spent / len(local.x)


def _least(piece: EfficientScores, df: float) -> np.ndarray:
    """Return the variance under permutation of the predictor, or the likelihood's if more."""
    local = piece.local
    length = np.einsum("gwi,gwi->gw", piece.x, piece.x)
    length = length.sum(axis=1) / np.maximum(np.sum(length > 0, axis=1), 1)
    permuted = length * np.einsum("gi,gi->g", piece.null, piece.null) / df
    return np.maximum(
        permuted, local.experiment.likelihood.score_variance(local.eta) / local.part.scale
    )
