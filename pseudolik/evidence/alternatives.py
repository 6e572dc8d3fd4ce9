"""Predictors that could stand in for a selected one."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pseudolik import linalg
from pseudolik.evidence.tester import PredictorTester
from pseudolik.scores.approximation import ModelApproximation
from pseudolik.scores.candidates import Candidate
from pseudolik.solver.scaling import ScaledProblem

_RELATED, _CLOSE = 0.3**2, 0.7**2  # squared correlations, given the rest of the model
_MOST = 200  # rivals of one predictor
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True)
class Alternative:
    predictor: int
    alternative: int
    share: float
    correlation: float


def alternatives(examiner: PredictorTester, model: Candidate) -> list[Alternative]:
    """Share each selected predictor's place by the likelihood after a single swap."""
    scaled, found = examiner.scaled, []
    rivals = _rivals(scaled, examiner.at(model), model)
    for j in scaled.hierarchy.with_forced(model.selected):
        groups, shares = np.array([j]), np.ones(1)
        if len(rivals.get(j, ())):
            groups = np.sort(np.append(rivals[j], j))
            tests = examiner.without(model, j, groups)
            own = int(np.searchsorted(groups, j))
            ratio = tests.ratio * tests.allowance[own]
            # Each parameter pays what a prior as wide as the predictor's own effect would charge.
            charge = np.log1p(ratio[own] / max(tests.df[own], 1))
            shares = special.softmax((ratio - tests.df * charge) / 2)
        for position in np.argsort(-shares, kind="stable"):
            other = int(groups[position])
            if other == j or shares[position] > _NEGLIGIBLE:
                correlation = 1.0 if other == j else _correlation(scaled, j, other)
                found.append(Alternative(j, other, float(shares[position]), correlation))
    return found


def _rivals(
    scaled: ScaledProblem, local: ModelApproximation, model: Candidate
) -> dict[int, np.ndarray]:
    """Find, column by column, the related predictors that would do nearly as well as each."""
    selected, size = np.array(model.selected, dtype=int), scaled.problem.n_predictors + 1
    related, statistic = np.zeros((2, size, len(selected)), dtype=np.float32)
    own = np.zeros(len(selected))
    for one, rough in zip(local, local.rough, strict=True) if len(selected) else ():
        store = one.experiment.columns
        member = store.group[one.part.columns][:, None] == selected
        basis = one.root / np.linalg.norm(one.root, axis=0)
        for wide in member.T[member.sum(axis=0) > 1]:
            basis[:, wide] = np.linalg.qr(basis[:, wide])[0]
        z = basis.T @ np.linalg.solve(one.root.T, one.part.coef)
        loads, member = rough.inside @ basis.astype(np.float32), member.astype(np.float32)
        shared = loads**2 @ member
        left = rough.left.astype(np.float32)[:, None] + shared
        gradient = rough.gradient.astype(np.float32)[:, None] + loads @ (
            z[:, None] * member
        ).astype(np.float32)
        near = np.flatnonzero(np.max(shared / left, axis=1) > _RELATED)
        np.maximum.at(related, store.group[near], (shared / left)[near])
        each = one.experiment.weight * gradient**2 / left
        if store.width[:-1].max() <= 1:
            statistic[store.group] += each
        else:
            np.add.at(statistic, store.group, each)
        own += one.experiment.weight * z**2 @ member
    possible = (related > _CLOSE) | ((related > _RELATED) & (statistic > own / 2))
    possible[[*model.selected, *scaled.hierarchy.forced, -1]] = False
    rivals = {}
    for position in np.flatnonzero(possible.any(axis=0)):
        j, others = int(selected[position]), np.flatnonzero(possible[:, position])
        if not scaled.hierarchy.needs(model.selected, j):
            rest = scaled.hierarchy.without(model.selected, j)
            others = others[np.argsort(-statistic[others, position], kind="stable")][:_MOST]
            rivals[j] = np.array(
                [
                    i
                    for i in others.tolist()
                    if len(scaled.hierarchy.closure([*rest, i])) == len(selected)
                ],
                dtype=int,
            )
    return rivals


def _correlation(scaled: ScaledProblem, first: int, second: int) -> float:
    """Average over experiments, by rows; for several columns, the largest canonical correlation."""
    values, weights = [], []
    for store, members in scaled.sharing.items():
        if store.width[first] and store.width[second]:
            sides = []
            for group in (first, second):
                x = store.gather(store.of(np.array([group])))
                x -= x.mean(axis=1, keepdims=True)
                sides.append(linalg.whitener((x @ x.T)[None], 1e-10 * store.n_rows)[0].T @ x)
            cross = sides[0] @ sides[1].T
            values.append(cross.item() if cross.size == 1 else np.linalg.norm(cross, 2))
            weights.append(store.n_rows * len(members))
    return float(np.clip(np.average(values, weights=weights), -1, 1))
