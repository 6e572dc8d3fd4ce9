"""The covariance of a batch of predictors' scores, if they have no effect.

A sandwich for each predictor would be too noisy to invert, and its noise would cost much power. So
the covariance is model-based: a row's scores in the experiments are its working standard deviations
times a subject's effect plus a visit's, whose two covariances are estimated from all residuals.
Sign flips serve as a check.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pseudolik.base import linalg
from pseudolik.base.linalg import HALF_DIGITS, TINY
from pseudolik.design.problem import LinkedExperiments
from pseudolik.search.scores.efficient import EfficientScores
from pseudolik.search.scores.near_refit import QuadraticApproximation
from pseudolik.search.scores.variability import on_common_subjects, outer_sum

# Between these numbers of columns, their average sandwich counts from not at all to fully. Among
# few columns a real predictor's own effect would set that average.
_MANY_COLUMNS = (10, 30)


class LinkedScores:
    """A batch's scores in those experiments of one linked set that measure it."""

    def __init__(self, linked: LinkedExperiments, scores: dict[int, EfficientScores]) -> None:
        positions = dict(zip(linked.experiments, linked.positions, strict=True))
        self.experiments = [k for k in positions if k in scores]
        self._positions = [positions[k] for k in self.experiments]
        self.scores = [scores[k] for k in self.experiments]
        self.data = [each.quadratic.data for each in self.scores]
        self.owner = np.repeat(np.arange(len(self.data)), [s.z.shape[1] for s in self.scores])
        self.n_subjects, self.counts = linked.n_subjects, linked.counts
        self.repeated = any(data.repeats is not None for data in self.data)
        if self.repeated:
            visits = [data.visits for data in self.data if data.visits is not None]
            distinct = np.unique(np.concatenate(visits))
            self._visits = [np.searchsorted(distinct, numbers) for numbers in visits]
            self._n_visits = len(distinct)

    @cached_property
    def contributions(self) -> np.ndarray:
        """Each subject's share of the scores, as (batch, D, subjects)."""
        return self.by_subject([scores.contributions for scores in self.scores])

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


class _Part(NamedTuple):
    """A term of the covariance that is estimated apart: between subjects, or within them."""

    design: np.ndarray  # (batch, D, D)
    residual: np.ndarray  # (batch, experiments, experiments)
    df: np.ndarray  # (experiments,)


@dataclass(frozen=True)
class ScoreVariance:
    """The covariance of one linked set's scores, and how well it is known."""

    cov: np.ndarray  # (batch, D, D)
    subjects_df: np.ndarray  # (experiments,)
    owner: np.ndarray  # (D,) the experiment of each score
    parts: list[_Part]

    def along(self, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the variance of a (batch, D) combination, and half the variance of that estimate.

        The estimate is a sum of terms tr(MS), where S is a covariance of residuals on df degrees of
        freedom. Wishart's law gives such a term the variance 2 tr(MSMS) / df.
        """
        weights = direction[:, :, None] * (self.owner[:, None] == np.arange(len(self.subjects_df)))
        variance, noise = np.zeros((2, len(direction)))
        for design, residual, df in self.parts:
            product = weights.transpose(0, 2, 1) @ design @ weights @ residual
            variance += np.einsum("gkk->g", product)
            noise += np.einsum("gkl,glk->gk", product, product) @ (1 / df)
        return variance, np.abs(noise)


def score_variance(linked: LinkedScores) -> ScoreVariance:
    """Return the covariance of z.

    For columns a and b of experiments k and l it is A_ab B_kl + C_ab W_kl. A sums the products of
    the two columns, each times its working sd, over subjects and C over visits. B and W are the
    residuals' covariances between and within subjects, by the method of moments. Where no subject
    repeats, only their sum appears.
    """
    scores, owner = linked.scores, linked.owner
    rows = np.array([data.size for data in linked.data])
    subjects = np.array([data.n_subjects for data in linked.data])
    rows_df = np.maximum(rows - [each.n_params for each in scores], 1)
    subjects_df = np.maximum(subjects - [_params_between(each) for each in scores], 1)
    levels = [linked.by_subject, linked.by_visit] if linked.repeated else [linked.by_subject]
    working_sd = [_working_sd(each.quadratic)[None, None] for each in scores]
    inflation = np.sqrt(np.mean([heteroskedasticity(each.quadratic) for each in scores]))
    columns = [each.x * (inflation * sd) for each, sd in zip(scores, working_sd, strict=True)]
    designs = [outer_sum(summed(columns)) for summed in levels]
    weights = [outer_sum(summed(working_sd)) for summed in levels]
    residuals = [each.quadratic.data.for_squares(each.null)[:, None] for each in scores]
    sums = [
        outer_sum(summed(residuals)) / np.sqrt(np.outer(share, share))
        for summed, share in zip(levels, [subjects_df / subjects, rows_df / rows], strict=False)
    ]
    total = _ratio(sums[-1], weights[-1])
    cells = slice(None), owner[:, None], owner
    if linked.repeated:
        pairs = weights[0] - weights[1]  # of different visits of one subject
        between = _ratio(sums[0] - sums[1], np.where(pairs > HALF_DIGITS * weights[0], pairs, 0))
        between = _positive(between, total)
        within = _positive(total - between, total)
        cov = designs[0] * between[cells] + designs[1] * within[cells]
        per_visit = _ratio(weights[1], weights[0])  # the share of `within` in a subject's mean
        within_df = np.maximum(rows_df - subjects_df, 1)
        parts = [
            _Part(designs[0], between + per_visit * within, subjects_df),
            _Part(designs[1] - per_visit[cells] * designs[0], within, within_df),
        ]
    else:
        cov = designs[0] * total[cells]
        parts = [_Part(designs[0], total, subjects_df)]
    return ScoreVariance(cov, subjects_df, owner, parts)


def own_variance(scores: EfficientScores) -> np.ndarray:
    """Return the variance of each predictor's scores in one experiment, if rows stand alone."""
    quadratic = scores.quadratic
    working = _working_sd(quadratic) ** 2
    width = np.maximum(scores.columns.any(axis=2).sum(axis=1), 1)
    design = np.sum(scores.x**2 @ working, axis=1) / width / (working.sum() + TINY)
    df = max(quadratic.data.size - scores.n_params, 1)
    residuals = quadratic.data.for_squares(scores.null)
    squares = linalg.row_dots(residuals, residuals) * quadratic.data.size / df
    return design * squares


def has_exact_ratio(quadratic: QuadraticApproximation) -> bool:
    """Say whether the likelihood is the rows' true one: a known law, for lone unweighted rows."""
    likelihood = quadratic.experiment.likelihood
    is_unweighted = not np.ptp(likelihood.response.own_prior)
    return likelihood.law_is_known and quadratic.data.repeats is None and is_unweighted


def _working_sd(quadratic: QuadraticApproximation) -> np.ndarray:
    """Return the standard deviation of each row's score, up to a constant, by the model."""
    return np.sqrt(quadratic.curvature.diagonal * quadratic.experiment.likelihood.sampling)


def heteroskedasticity(quadratic: QuadraticApproximation) -> float:
    """Return the factor of at least 1 by which the average column's sandwich exceeds the model's.

    It allows for subjects whose predictors and residuals are all on a larger scale. For normal data
    the ratio's standard error is 2 / sqrt(n p). An excess counts from one of those, and fully from
    two. It also counts less among fewer than `_MANY_COLUMNS`.
    """
    store = quadratic.store
    share = np.interp(store.n_columns, _MANY_COLUMNS, (0, 1))
    if not share or has_exact_ratio(quadratic):
        return 1.0
    squares = quadratic.scores.values**2
    working = _working_sd(quadratic) ** 2
    modelled = store.row_squares @ working / working.sum() * squares.sum()
    excess = squares @ store.row_squares / (modelled + TINY) - 1
    errors = excess * np.sqrt(store.n_rows * store.n_columns) / 2
    return float(1 + share * excess * np.clip(errors - 1, 0, 1))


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
    quadratic = scores.quadratic
    if quadratic.data.repeats is None or not len(quadratic.x):
        return scores.n_params
    weights = quadratic.curvature.diagonal
    sums = quadratic.root @ quadratic.data.by_subject(quadratic.x * weights)
    leverage = float(np.sum(sums**2 / (quadratic.data.by_subject(weights) + TINY)))
    return leverage * scores.n_params / len(quadratic.x)
