"""The law of a score statistic when each subject's contribution gets a random sign.

Flipping signs needs no model of the variance, only independent subjects (Hemerik, Goeman and Finos
2020). Subject i contributes the vector w_i to a test's m contrasts, and the statistic is
Q = |sum_i w_i|^2. Two saddlepoint approximations give its tail, so no signs are drawn. Each errs
towards a large P where the other is close, so the smaller is taken.

Both take a pair of arrays for each independent set of subjects: the (batch, D, subjects)
contributions to its D scores, and the (batch, D, m) weights of those scores in the contrasts. With
`counts`, each contribution is the total of so many identical subjects.
"""

from collections.abc import Sequence

import numpy as np

from pseudolik.base import linalg
from pseudolik.base.distributions import (
    log_beta_tail,
    log_rademacher_tail,
    log_saddlepoint_tail,
    squared_deviate,
)
from pseudolik.base.linalg import TINY
from pseudolik.search.scores.variability import outer_sum

Counts = Sequence[np.ndarray | float] | None  # by set


def log_directed_tail(
    contributions: list[np.ndarray], contrasts: list[np.ndarray], counts: Counts = None
) -> np.ndarray:
    """Return log P from the law of the signs along the observed direction, on m df for choosing it.

    For one contrast that is the whole test. It keeps falling as more subjects agree, however
    unequal their contributions are.
    """
    total = _observed(contributions, contrasts)[:, :, None]
    pairs = zip(contributions, contrasts, strict=True)
    along = np.hstack([((a @ total).transpose(0, 2, 1) @ w)[:, 0] for w, a in pairs])
    df = np.any([a.any(axis=1) for a in contrasts], axis=0).sum(axis=1)
    copies = np.concatenate(_by_subject(counts, contributions))
    return log_beta_tail(squared_deviate(log_rademacher_tail(along / copies, copies)), df, np.inf)


def log_quadratic_tail(
    contributions: list[np.ndarray],
    contrasts: list[np.ndarray],
    statistic: np.ndarray | None = None,
    counts: Counts = None,
) -> np.ndarray:
    """Return log P for the observed Q or another `statistic`, from Q's first three cumulants.

    This is close when many subjects share the sum, however many contrasts there are.

    With V = sum w_i w_i', normal signs would make Q a chi-square weighted by V's eigenvalues. Signs
    of +-1 fix the terms g_i = |w_i|^2, so the cumulants are tr V, 2 tr B^2 and 8 tr B^3, where B
    holds the products w_i'w_j for i != j. The weights are shrunk to give that skew, and a normal
    term makes up the variance.
    """
    copies = _by_subject(counts, contributions)
    for_squares = [w / np.sqrt(c) for w, c in zip(contributions, copies, strict=True)]
    pairs = list(zip(for_squares, contrasts, strict=True))
    spread = np.sum([a.transpose(0, 2, 1) @ outer_sum(w) @ a for w, a in pairs], axis=0)
    values = np.maximum(np.linalg.eigvalsh(spread), 0)
    squares = np.sum(values**2, axis=1) + TINY
    cubes = np.sum(values**3, axis=1) + TINY
    second = squares.copy()
    third = cubes.copy()
    for (w, a), c in zip(pairs, copies, strict=True):
        own = np.sum(w * (a @ a.transpose(0, 2, 1) @ w), axis=1)
        through_spread = np.sum(w * (a @ spread @ a.transpose(0, 2, 1) @ w), axis=1)
        second -= linalg.row_dots(own, own / c)
        third -= linalg.row_dots(own / c, 3 * through_spread - 2 * own**2 / c)
    second = np.maximum(second, linalg.NO_INFORMATION * squares)
    shrink = np.minimum(np.cbrt(np.maximum(third, 0) / cubes), np.sqrt(second / squares))
    normal_variance = 2 * np.maximum(second - shrink**2 * squares, 0)
    if statistic is None:
        statistic = np.sum(_observed(contributions, contrasts) ** 2, axis=1)
    excess = statistic - values.sum(axis=1)
    log_p = np.zeros(len(excess))
    if (far := excess > np.sqrt(second)).any():  # the saddlepoint is singular at the mean
        weights = values[far] * shrink[far, None]
        threshold = weights.sum(axis=1) + excess[far]
        log_p[far] = log_saddlepoint_tail(weights, threshold, normal_variance[far])
    return log_p


def _by_subject(counts: Counts, contributions: list[np.ndarray]) -> list[np.ndarray]:
    pairs = zip(counts or [1.0] * len(contributions), contributions, strict=True)
    return [np.broadcast_to(of_set, w.shape[2]) for of_set, w in pairs]


def _observed(contributions: list[np.ndarray], contrasts: list[np.ndarray]) -> np.ndarray:
    """Return the (batch, m) contrasts under the observed signs."""
    pairs = zip(contributions, contrasts, strict=True)
    return np.sum([np.einsum("gd,gdm->gm", w.sum(axis=2), a) for w, a in pairs], axis=0)
