"""Second-order steps for the group lasso, where collinear columns make coordinate descent crawl.

A norm is the least of ridge penalties: t ||beta|| = min over v >= 0 of (||beta||^2 / v + t^2 v) / 2
(Bach, Jenatton, Mairal and Obozinski 2012). Given each group's v, the quadratic is a ridge
regression. Its minimum f(v) is convex and smooth, also at v = 0, where a group leaves. So Newton's
method with bounds finds the groups and their coefficients together, whatever the correlations.

With r the score at the ridge solution, the slope of f in v_j is (t_j^2 - ||r_j||^2) / 2. Its
curvature between groups j and l is r_j' M r_l, where M = G - G (G + diag(1 / v))^-1 G.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from pseudolik.base import linalg
from pseudolik.base.linalg import LAST_DIGITS, ROUNDING
from pseudolik.search.solver.group_index import GroupIndex

_ENTERING = 8  # groups at a step, or a quarter as many as are in, if that is more
_HALVINGS = 12


class _Ridge(NamedTuple):
    """The solution at `v`, with each experiment's slots in it and their Cholesky factor."""

    v: np.ndarray
    beta: np.ndarray
    score: np.ndarray
    value: float
    parts: list[tuple[np.ndarray, np.ndarray, np.ndarray]]


class ReweightedRidge:
    """Minimises a `Quadratic` whose penalty is `threshold` ||beta|| + `ridge` ||beta||^2 / 2."""

    def __init__(
        self,
        gram: np.ndarray,
        index: GroupIndex,
        threshold: np.ndarray,
        ridge: np.ndarray,
        beta: np.ndarray,
        score: np.ndarray,
    ) -> None:
        """`threshold` and `ridge` are by group. It starts from `beta`, which has this `score`."""
        self._gram, self._index, self._threshold = gram, index, threshold
        self._start = beta, score
        self._group = np.full(beta.shape, -1)  # Unused slots have the group after the last.
        self._group[index.owner, index.slot] = index.group
        self._ridge = np.append(ridge, 0)[self._group]
        with np.errstate(divide="ignore", invalid="ignore"):
            v = np.where(threshold > 0, index.norms(beta) / threshold, np.inf)
        self.solution = self._at(v)

    def _at(self, v: np.ndarray) -> _Ridge:
        """Solve for the change from the start, which keeps the digits of a small score."""
        old, old_score = self._start
        v_of = np.append(v, 0)[self._group]
        beta, score = np.zeros_like(old), old_score.copy()
        parts, squares = [], 0.0
        for k, gram in enumerate(self._gram):
            slots = v_of[k].nonzero()[0]
            if len(left := ((v_of[k] == 0) & (old[k] != 0)).nonzero()[0]):
                score[k] += old[k, left] @ gram[left]
            rows = gram[slots]
            diagonal = 1 / v_of[k, slots] + self._ridge[k, slots]
            block = rows[:, slots]
            block.flat[:: len(slots) + 1] += diagonal + LAST_DIGITS * block.diagonal()
            lower = linalg.damped_cholesky(block)
            step = linalg.solve(lower, score[k, slots] - diagonal * old[k, slots])
            beta[k, slots] = old[k, slots] + step
            score[k] -= step @ rows
            squares += diagonal @ beta[k, slots] ** 2
            parts.append((slots, rows, lower))
        is_penalized = self._threshold > 0
        price = self._threshold[is_penalized] ** 2 @ v[is_penalized]
        value = (squares + price - np.vdot(beta - old, old_score + score)) / 2
        return _Ridge(v, beta, score, float(value), parts)

    def step(self) -> bool:
        """Move the `solution` by one Newton step in v, and say whether that lowered f."""
        now, threshold = self.solution, self._threshold
        score = now.score - self._ridge * now.beta
        slope = (threshold**2 - self._index.total(score**2)) / 2
        inside = ((now.v > 0) & (threshold > 0)).nonzero()[0]
        outside = ((now.v == 0) & (slope < 0)).nonzero()[0]
        order = np.argsort(slope[outside] / threshold[outside] ** 2, kind="stable")
        groups = np.concatenate([inside, outside[order[: max(_ENTERING, len(inside) // 4)]]])
        if not len(groups):
            return False
        change = np.zeros(len(threshold))
        change[groups] = _bounded_step(self._curvature(groups, score), slope[groups], now.v[groups])
        rounding = ROUNDING * (threshold[inside] ** 2 @ now.v[inside])
        for length in 0.5 ** np.arange(_HALVINGS if change.any() else 0):
            trial = self._at(np.maximum(now.v + length * change, 0))
            if trial.value <= now.value + rounding:
                self.solution = trial
                return True
        return False

    def _curvature(self, groups: np.ndarray, score: np.ndarray) -> np.ndarray:
        place = np.full(len(self._threshold) + 1, -1)
        place[groups] = np.arange(len(groups))
        curvature = np.zeros((len(groups),) * 2)
        for k, (inside, rows, lower) in enumerate(self.solution.parts):
            slots = (place[self._group[k]] >= 0).nonzero()[0]
            ridge = self._ridge[k, slots]
            m = self._gram[k][slots[:, None], slots] + np.diag(ridge)
            if len(inside) and len(slots):
                cross = rows[:, slots] + (inside[:, None] == slots) * ridge
                half = blas.dtrsm(1.0, lower, cross, lower=1)
                m -= half.T @ half
            m *= np.outer(score[k, slots], score[k, slots])
            cells = place[self._group[k, slots]]
            cells = (cells[:, None] * len(groups) + cells).ravel()
            curvature += np.bincount(cells, m.ravel(), curvature.size).reshape(curvature.shape)
        return curvature


def _bounded_step(curvature: np.ndarray, slope: np.ndarray, v: np.ndarray) -> np.ndarray:
    """Descend on a quadratic in the step, and hold at 0 each v + step that reaches it."""
    step = np.zeros(len(v))
    free = (curvature.diagonal() > 0).nonzero()[0]
    step[curvature.diagonal() <= 0] = -v[curvature.diagonal() <= 0]
    while len(free):
        lower = linalg.damped_cholesky(curvature[free[:, None], free])
        move = -linalg.solve(lower, slope[free] + curvature[free] @ step)
        room = np.full(len(free), np.inf)
        np.divide(v[free] + step[free], -move, out=room, where=move < 0)
        length = min(room.min(), 1.0)
        step[free] += length * move
        if length == 1:
            break
        held = free[room <= length]
        step[held], free = -v[held], free[room > length]
    return step
