"""Predictors that could stand in for a selected one."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pseudolik.base import linalg
from pseudolik.base.linalg import NO_INFORMATION
from pseudolik.columns.store import ColumnStore, batches
from pseudolik.design.problem import ExperimentData
from pseudolik.search.evidence.tester import PredictorTester
from pseudolik.search.scores.approximation import ModelApproximation
from pseudolik.search.scores.candidates import Candidate
from pseudolik.search.scores.variability import outer_sum
from pseudolik.search.solver.scaling import ScaledProblem

# Squared correlations with a selected predictor, given the rest of the model. A `_CLOSE` one is
# always tried as a stand-in, and a `_RELATED` one if it has half of that predictor's statistic.
_RELATED = 0.3**2
_CLOSE = 0.7**2
_NEGLIGIBLE = 1e-6  # a share that is not kept


@dataclass(frozen=True)
class Alternative:
    predictor: int
    alternative: int
    share: float
    correlation: float


def alternatives(tester: PredictorTester, model: Candidate) -> list[Alternative]:
    """Share each selected predictor's place by the likelihood after a single swap.

    A rival with the ratio Q on d df gets a share proportional to exp(Q / 2) (1 + g)^(-d / 2). That
    is the Bayes factor of a g-prior as wide as the predictor's own effect, g = its Q / d.
    """
    scaled = tester.scaled
    rows = []
    rivals = _rivals(tester.approximate_at(model), model.selected)
    for j in scaled.hierarchy.with_forced(model.selected):
        groups, shares = np.array([j]), np.ones(1)
        if len(rivals.get(j, ())):
            groups = np.sort(np.append(rivals[j], j))
            tests = tester.without(model, j, groups, ratios=False)  # to spare a refit each
            itself = int(np.searchsorted(groups, j))
            ratio = tests.ratio * tests.discount[itself]
            log_width = np.log1p(ratio[itself] / max(tests.df[itself], 1))
            shares = special.softmax((ratio - tests.df * log_width) / 2)
        order = np.argsort(-shares, kind="stable")
        order = order[(groups[order] == j) | (shares[order] > _NEGLIGIBLE)]
        correlations = _correlations(scaled, j, groups[order])
        figures = groups[order].tolist(), shares[order].tolist(), correlations.tolist()
        rows += [Alternative(j, *row) for row in zip(*figures, strict=True)]
    return rows


def _rivals(approximation: ModelApproximation, model: tuple[int, ...]) -> dict[int, list[int]]:
    """Find, column by column, the related predictors that would do nearly as well as each.

    A swap must leave the model hierarchical and of the same size.
    """
    hierarchy = approximation.scaled.hierarchy
    n_groups = approximation.scaled.problem.n_predictors + 1
    related, statistic = np.zeros((2, n_groups, len(model)), dtype=np.float32)
    incumbent = np.zeros(len(model))
    for scores in approximation.column_scores if model else ():
        group = scores.quadratic.store.group
        by_column, squared_correlation, selected_statistic = scores.without_each(np.array(model))
        near = np.flatnonzero(np.max(squared_correlation, axis=1) > _RELATED)
        np.maximum.at(related, group[near], squared_correlation[near])
        if scores.quadratic.store.width[:-1].max() <= 1:  # much quicker
            statistic[group] += by_column
        else:
            np.add.at(statistic, group, by_column)
        incumbent += selected_statistic
    possible = (related > _CLOSE) | ((related > _RELATED) & (statistic > incumbent / 2))
    possible[[*model, *hierarchy.forced, -1]] = False
    rivals = {}
    for position, j in enumerate(model):
        others = np.flatnonzero(possible[:, position])
        if len(others) and not hierarchy.needs(model, j):
            rest = hierarchy.without(model, j)
            sizes = [len(hierarchy.closure([*rest, i])) for i in others.tolist()]
            rivals[j] = others[np.equal(sizes, len(model))].tolist()
    return rivals


def _correlations(scaled: ScaledProblem, predictor: int, others: np.ndarray) -> np.ndarray:
    """Average over experiments, by rows; for several columns, the largest canonical correlation."""
    total, weight = np.zeros((2, scaled.problem.n_predictors))
    for alike in scaled.by_shape(others[others != predictor]):
        for store, members in scaled.sharing.items():
            if store.width[predictor] and (width := store.width[alike[0]]):
                data = scaled.experiments[members[0]].data
                (own,) = _orthonormal(data, store, np.array([predictor]))
                for batch in batches(alike, width * store.n_rows, store):
                    cross = _orthonormal(data, store, batch) @ own.T
                    is_single = cross[0].size == 1
                    values = cross.ravel() if is_single else np.linalg.norm(cross, 2, axis=(1, 2))
                    total[batch] += data.size * len(members) * values
                    weight[batch] += data.size * len(members)
    total[predictor] = weight[predictor] = 1.0
    return np.clip(total[others] / weight[others], -1, 1)


def _orthonormal(data: ExperimentData, store: ColumnStore, groups: np.ndarray) -> np.ndarray:
    """Return a (groups, width, rows) basis of each predictor's centred columns."""
    x = store.gather(store.columns_of(groups))
    x -= np.average(x, 1, data.response.counts)[:, None]
    x = (x * np.sqrt(data.counts)).reshape(len(groups), -1, store.n_rows)
    return linalg.whitener(outer_sum(x), NO_INFORMATION * data.size).transpose(0, 2, 1) @ x
