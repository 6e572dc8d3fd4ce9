"""The three tests for many single columns at once, from sums that refinement has made already.

They lack the checks of `precise`, so they serve only where they find nothing.
"""

from functools import partial

import numpy as np

from pseudolik.columns.store import ColumnStore, across
from pseudolik.evidence import patterns
from pseudolik.evidence.precise import Tests
from pseudolik.evidence.variance import common_scale
from pseudolik.problem import LinkedExperiments
from pseudolik.scores.approximation import (
    ColumnScores,
    ModelApproximation,
    QuadraticApproximation,
    batches,
)
from pseudolik.scores.efficient import informative
from pseudolik.solver.scaling import ScaledProblem

_ELEMENTS = 1 << 18
_PAIRWISE = 6  # matrices up to which their products are taken pair by pair


def suits(scaled: ScaledProblem, groups: np.ndarray) -> np.ndarray:
    """Mark the predictors that are one numeric column in every experiment that has them."""
    if any(experiment.data.repeats is not None for experiment in scaled.experiments):
        return np.zeros(len(groups), dtype=bool)
    coded = {j for experiment in scaled.experiments for j in experiment.data.matrix.effect_bases}
    return ~np.isin(groups, list(coded))


def rough(scaled: ScaledProblem, local: ModelApproximation, groups: np.ndarray) -> Tests:
    z, df = np.zeros((len(groups), len(local))), np.ones(len(local))
    lefts: dict[int, np.ndarray] = {}  # experiments with even weights share their projections
    for k, (one, sums) in enumerate(zip(local, local.rough, strict=True)):
        store, scores = one.experiment.columns, one.scores.values
        df[k] = max(store.n_rows - len(one.x), 1)
        if informative(one):
            here = store.width[groups] > 0
            columns, variance = (
                store.of(groups[here]),
                common_scale(one, scores) * (scores @ scores) / sums.unit,
            )
            if id(sums.inside) not in lefts:
                lefts[id(sums.inside)] = _left(one, sums, groups[here])
            left = lefts[id(sums.inside)]
            z[here, k] = np.where(left > 1e-5, sums.gradient[columns], 0) / np.sqrt(
                left * variance * store.n_rows / df[k]
            )
    alive, aimed, diagonal = z != 0, np.empty_like(z), np.empty_like(z)
    size, pooled = np.sqrt(df) * alive, np.zeros(len(groups))
    for linked in scaled.problem.linked:
        own = list(linked.experiments)
        inverse = _inverse_correlation(linked, local, groups, alive[:, own])
        aimed[:, own] = np.einsum("gkl,gl->gk", inverse, z[:, own])
        diagonal[:, own] = np.einsum("gkk->gk", inverse)
        pooled += np.einsum(
            "gk,gk->g", np.einsum("gkl,gl->gk", inverse, size[:, own]), size[:, own]
        )
    found, count = Tests.empty(len(groups)), alive.sum(axis=1)
    spare = df[0] if len(scaled.sharing) == len(scaled.problem.linked) == 1 else np.inf
    single = aimed**2 / np.abs(diagonal)
    equal = np.sum(size * aimed, axis=1) ** 2 / (np.abs(pooled) + 1e-300)
    found.log_p[:, patterns.SCATTERED] = patterns.log_tail(
        np.abs(np.sum(z * aimed, axis=1)), count, spare
    )
    several = count > 1
    found.log_p[several, patterns.EQUAL] = patterns.log_tail(equal[several], 1, spare)
    best = patterns.log_tail(single[several].max(axis=1), 1, spare)
    found.log_p[several, patterns.SINGLE] = patterns.any_of(best + np.log(count[several]))
    found.lead[count > 0] = np.column_stack([np.abs(z).argmax(axis=1), single.argmax(axis=1)])[
        count > 0
    ]
    return found


def _left(local: QuadraticApproximation, sums: ColumnScores, groups: np.ndarray) -> np.ndarray:
    """Return what the model leaves of each predictor's information.

    Where it explains over a twentieth, single precision would lose digits of the rest.
    """
    store = local.experiment.columns
    columns = store.of(groups)
    left = sums.left[columns]

    def exactly(close: np.ndarray) -> np.ndarray:
        found = []
        for part in batches(close, store.n_rows, store):
            weighted = local.curvature.times(x := store.gather(store.of(part)))
            inside = weighted @ local.x.T @ local.root.T
            found.append(np.einsum("ji,ji->j", weighted, x) - np.sum(inside**2, axis=1))
        return np.concatenate(found)

    if (close := 19 * np.einsum("ij,ij->i", sums.inside, sums.inside)[columns] > left).any():
        found = np.concatenate(across([store], groups[close], exactly))
        left[close] = np.maximum(found / sums.unit, 1e-6)
    return left


def _inverse_correlation(
    linked: LinkedExperiments,
    local: list[QuadraticApproximation],
    groups: np.ndarray,
    alive: np.ndarray,
) -> np.ndarray:
    """Invert the scores' correlation: the residuals' times the predictor's, between experiments."""
    count = len(linked.experiments)
    residuals = np.zeros((count, linked.n_subjects))
    for row, k, place in zip(residuals, linked.experiments, linked.positions, strict=True):
        row[place] = local[k].scores.values / (np.linalg.norm(local[k].scores.values) + 1e-300)
    correlation = (residuals @ residuals.T)[None]
    same = all(
        local[k].experiment.columns is local[linked.experiments[0]].experiment.columns
        and isinstance(place, slice)
        for k, place in zip(linked.experiments, linked.positions, strict=True)
    )
    if count > 1 and not same:
        stores = [local[k].experiment.columns for k in linked.experiments]
        parts = across(stores, groups, partial(_agreement, linked, stores))
        correlation = correlation * np.concatenate(parts)
    if not alive.all():
        correlation = correlation * alive[:, :, None] * alive[:, None, :]
    correlation[:, np.arange(count), np.arange(count)] = 1 + 1e-6
    return np.broadcast_to(np.linalg.inv(correlation), (len(groups), count, count))


def _agreement(
    linked: LinkedExperiments, stores: list[ColumnStore], groups: np.ndarray
) -> np.ndarray:
    """Return each predictor's correlation between experiments, on the subjects that they share."""
    count, size = len(linked.experiments), linked.n_subjects
    present = np.zeros((count, size), dtype=np.float32)
    products, step = np.ones((len(groups), count, count)), max(_ELEMENTS // (count * size), 1)
    for low in range(0, len(groups), step):
        part = groups[low : low + step]
        x = np.zeros((count, len(part), size), dtype=np.float32)
        for row, (store, place) in enumerate(zip(stores, linked.positions, strict=True)):
            present[row, place] = 1
            here = np.flatnonzero(store.width[part])
            x[row][(here, place) if isinstance(place, slice) else np.ix_(here, place)] = (
                store.screening_columns(store.of(part))
            )
        if count > _PAIRWISE:
            products[low : low + step] = x.transpose(1, 0, 2) @ x.transpose(1, 2, 0)
            continue
        for a, b in zip(*np.triu_indices(count, 1), strict=True):
            products[low : low + step, a, b] = products[low : low + step, b, a] = np.einsum(
                "gi,gi->g", x[a], x[b]
            )
    return np.clip(products / np.maximum(present @ present.T, 1), -1, 1)
