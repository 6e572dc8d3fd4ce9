"""The covariance of a batch of predictors' scores, if they have no effect.

A sandwich for each predictor would be too noisy to invert, and its noise would cost much power. So
the covariance is model-based: a row's scores in the experiments are its working standard deviations
times a subject's effect plus a visit's, whose two covariances are estimated from all residuals. The
sandwich serves as a check.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pseudolik import linalg
from pseudolik.linalg import TINY
from pseudolik.problem import LinkedExperiments
from pseudolik.scores.efficient import EfficientScores
from pseudolik.scores.quadratic import QuadraticApproximation
from pseudolik.scores.variability import on_common_subjects, outer_sum


class LinkedScores:
    """A batch's scores in those experiments of one linked set that measure it."""

    def __init__(self, linked: LinkedExperiments, scores: dict[int, EfficientScores]) -> None:
        positions = dict(zip(linked.experiments, linked.positions, strict=True))
        self.experiments = [k for k in positions if k in scores]
        self._positions = [positions[k] for k in self.experiments]
        self.scores = [scores[k] for k in self.experiments]
        self.data = [each.at.data for each in self.scores]
        self.owner = np.repeat(np.arange(len(self.data)), [s.x.shape[1] for s in self.scores])
        self.n_subjects = linked.n_subjects
        self.repeated = any(data.repeats is not None for data in self.data)
        if self.repeated:
            visits = [data.visits for data in self.data if data.visits is not None]
            distinct = np.unique(np.concatenate(visits))
            self._visits = [np.searchsorted(distinct, numbers) for numbers in visits]
            self._n_visits = len(distinct)

    @cached_property
    def sizes(self) -> np.ndarray:
        """Each subject's rows, as (1, experiments, subjects)."""
        return self.by_subject([np.ones((1, 1, data.n_rows)) for data in self.data])

    @cached_property
    def null(self) -> np.ndarray:
        """Each subject's residuals without the predictor, as (batch, experiments, subjects)."""
        return self.by_subject([scores.null[:, None] for scores in self.scores])

    def by_subject(self, arrays: list[np.ndarray]) -> np.ndarray:
        """Sum each experiment's (batch, width, rows) over subjects, and stack the widths."""
        sums = [
            data.by_subject(array.reshape(-1, array.shape[2])).reshape(*array.shape[:2], -1)
            for data, array in zip(self.data, arrays, strict=True)
        ]
        return on_common_subjects(sums, self._positions, self.n_subjects)

    def by_visit(self, arrays: list[np.ndarray]) -> np.ndarray:
        """Stack them with the rows of one visit side by side."""
        return on_common_subjects(arrays, self._visits, self._n_visits)


@dataclass(frozen=True)
class ScoreVariance:
    """(batch, D, D) matrices for one linked set, and its residual df by experiment."""

    null: np.ndarray  # model-based, at the residuals without the predictor
    modelled: np.ndarray  # the same at the fitted residuals, to compare with the next
    sandwich: np.ndarray
    rows_df: np.ndarray
    subjects_df: np.ndarray


def score_variance(linked: LinkedScores) -> ScoreVariance:
    """Return the covariance of z, with no variance below the `_permutation_variance`.

    For columns a and b of experiments k and l it is A_ab B_kl + C_ab W_kl. A sums the products of
    the two columns, each times its working sd, over subjects and C over visits. B and W are the
    residuals' covariances between and within subjects, by the method of moments. Where no subject
    repeats, only their sum appears.
    """
    scores, owner = linked.scores, linked.owner
    rows = np.array([data.n_rows for data in linked.data])
    subjects = np.array([len(data.distinct_subjects) for data in linked.data])
    rows_df = np.maximum(rows - [each.n_params for each in scores], 1)
    subjects_df = np.maximum(subjects - [_params_between(each) for each in scores], 1)
    levels = [linked.by_subject, linked.by_visit] if linked.repeated else [linked.by_subject]
    working_sd = [_working_sd(each.at)[None, None] for each in scores]
    inflation = np.mean([heteroskedasticity(each.at, each.fitted) for each in scores], axis=0)
    inflation = np.sqrt(inflation)[:, None, None]
    columns = [each.x * (inflation * sd) for each, sd in zip(scores, working_sd, strict=True)]
    designs = [outer_sum(summed(columns)) for summed in levels]
    weights = [outer_sum(summed(working_sd)) for summed in levels]

    def model_based(residuals: list[np.ndarray], df_shares: list[np.ndarray]) -> np.ndarray:
        sums = [
            outer_sum(summed([r[:, None] for r in residuals])) / np.sqrt(np.outer(share, share))
            for summed, share in zip(levels, df_shares, strict=False)
        ]
        total = _ratio(sums[-1], weights[-1])
        cells = slice(None), owner[:, None], owner
        if not linked.repeated:
            return designs[0] * total[cells]
        pairs = weights[0] - weights[1]  # of different visits of one subject
        between = _ratio(sums[0] - sums[1], np.where(pairs > 1e-9 * weights[0], pairs, 0))
        between = _positive(between, total)
        return designs[0] * between[cells] + designs[1] * _positive(total - between, total)[cells]

    null = model_based([each.null for each in scores], [subjects_df / subjects, rows_df / rows])
    for k, each in enumerate(scores):
        block = np.flatnonzero(owner == k)
        varies = np.einsum("gwi,gwi->gw", each.x, each.x) > 0
        mean = null[:, block, block].sum(axis=1) / np.maximum(varies.sum(axis=1), 1)
        shortfall = np.maximum(_permutation_variance(each, rows_df[k]) - mean, 0)
        null[:, block, block] += varies * shortfall[:, None]
    modelled = model_based([each.fitted for each in scores], [np.ones(len(scores))] * 2)
    sandwich = outer_sum(linked.by_subject([each.x * each.fitted[:, None] for each in scores]))
    return ScoreVariance(null, modelled, sandwich, rows_df, subjects_df)


def _working_sd(at: QuadraticApproximation) -> np.ndarray:
    """Return the standard deviation of each row's score, up to a constant, by the model."""
    return np.sqrt(at.curvature.diagonal * at.experiment.likelihood.sampling)


def significant_excess(excess: np.ndarray, error: np.ndarray | float) -> np.ndarray:
    """Count an excess of variance from one standard `error` on, and fully from two."""
    return excess * np.clip(excess / (error + TINY) - 1, 0, 1)


def heteroskedasticity(at: QuadraticApproximation, residuals: np.ndarray) -> np.ndarray:
    """Return the sandwich over the model-based variance, pooled over all columns, or 1.

    Where rows with large predictors have large residuals, one predictor's sandwich is too noisy to
    show a small excess, which over many predictors would still let false ones through. For normal
    data the ratio's standard error is 2 / sqrt(n p).
    """
    store = at.store
    squares = residuals**2
    working = _working_sd(at) ** 2
    modelled = store.row_squares @ working / working.sum() * squares.sum(axis=-1)
    ratio = squares @ store.row_squares / (modelled + TINY)
    return 1 + significant_excess(ratio - 1, 2 / np.sqrt(store.n_rows * store.n_columns))


def _ratio(sums: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return sums / np.where(weights > 0, weights, np.inf)


def _positive(matrices: np.ndarray, total: np.ndarray) -> np.ndarray:
    """Set negative eigenvalues to 0, in the units of `total`."""
    sd = np.sqrt(np.einsum("gkk->gk", total)) + np.sqrt(TINY)
    unit = sd[:, :, None] * sd[:, None, :]
    values, vectors = np.linalg.eigh(matrices / unit)
    return (vectors * np.maximum(values, 0)[:, None]) @ vectors.transpose(0, 2, 1) * unit


def _params_between(scores: EfficientScores) -> float:
    """Count the parameters that the model spends between subjects: the leverage of their means."""
    at = scores.at
    if at.data.repeats is None or not len(at.x):
        return scores.n_params
    weights = at.curvature.diagonal
    sums = at.root @ at.data.by_subject(at.x * weights)
    leverage = float(np.sum(sums**2 / (at.data.by_subject(weights) + TINY)))
    return leverage * scores.n_params / len(at.x)


def _permutation_variance(scores: EfficientScores, df: float) -> np.ndarray:
    """Return |x|^2 |r|^2 / df, the variance if x were permuted, or the model's if that is more."""
    squares = np.einsum("gwi,gwi->gw", scores.x, scores.x)
    mean_squares = squares.sum(axis=1) / np.maximum(np.sum(squares > 0, axis=1), 1)
    permuted = mean_squares * linalg.row_dots(scores.null, scores.null) / df
    at = scores.at
    return np.maximum(permuted, at.experiment.likelihood.score_variance(at.eta) / at.refit.scale)
