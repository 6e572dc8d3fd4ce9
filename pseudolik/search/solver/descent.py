"""The compiled loop of the path. It releases the GIL and returns within a fraction of a second."""

import math

import numpy as np

from pseudolik.base.compilation import kernel
from pseudolik.base.linalg import LAST_DIGITS

_CRAWL = 0.85  # If a sweep leaves more than this share of the residual, the order changes.
_LAST_STEP = 1e-7  # of a group's norm; the error after a Newton step is about its square


@kernel
def descend(
    gram: np.ndarray,
    unit: np.ndarray,
    size: np.ndarray,
    start: np.ndarray,
    owner: np.ndarray,
    slot: np.ndarray,
    threshold: np.ndarray,
    knee: float,
    bend: float,
    ridge: float,
    beta: np.ndarray,
    score: np.ndarray,
    tolerance: float,
    sweeps: int,
    scratch: np.ndarray,
    order: np.ndarray,
) -> float:
    """Run group descent on a `Quadratic`, updating `beta` and `score` in place.

    `size` to `slot` are the fields of `GroupIndex`, and `knee` to `ridge` those of `Penalty`.
    Group g's coordinates are (owner[c], slot[c]) for c in start[g]:start[g + 1]. `scratch` is
    (2, coordinates) of memory to work in, and a sweep takes the groups in this `order`. Returns
    the largest optimality residual met in the last sweep; with no sweeps, the current one.

    An update replaces the penalty by its tangent (Zou and Li 2008) and the group's curvature by a
    diagonal bound. Both lie above what they replace, so the objective falls however flat the
    likelihood is. The group then minimises sum_c (curvature_c b_c^2 / 2 - pull_c b_c) + slope |b|.
    """
    curvature, pull = scratch[0], scratch[1]
    for g in range(len(threshold) if sweeps else 0):
        first = start[g]
        for c in range(start[g], start[g + 1]):
            k, i = owner[c], slot[c]
            if k != owner[first]:
                first = c
            bound, other = 0.0, first
            while other < start[g + 1] and owner[other] == k:  # Gershgorin, on correlations
                j = slot[other]
                if gram[k, j, j] > 0:
                    bound += abs(gram[k, i, j]) * math.sqrt(gram[k, i, i] / gram[k, j, j])
                other += 1
            curvature[c] = bound + LAST_DIGITS * unit[k, i] ** 2 + ridge * threshold[g]

    worst, before, state = 0.0, 0.0, 1
    for sweep in range(max(sweeps, 1)):
        # A fixed cycle is quickest, but can crawl on correlated columns, which shuffles end. Under
        # a concave penalty the order can decide the answer, so it must not depend on the progress.
        crawls = sweep > 1 and (bend > 0 or worst > _CRAWL * before)
        worst, before = 0.0, worst
        for position in range(1, len(order) if crawls else 0):
            state = (state * 1103515245 + 12345) & 0x7FFFFFFF
            other = (state * (position + 1)) >> 31
            order[position], order[other] = order[other], order[position]
        for g in order:
            low = start[g]
            high = start[g + 1]
            lambda_ = threshold[g]
            if high == low + 1:  # For a single coordinate, the update below has a closed form.
                k, i = owner[low], slot[low]
                old, own = beta[k, i], score[k, i]
                if old == 0 and abs(own) <= lambda_:
                    continue
                slope = max(lambda_ - bend * max(abs(old) - knee * lambda_, 0.0), 0.0)
                own -= ridge * lambda_ * old
                residual = abs(own - math.copysign(slope, old if old else own)) / unit[k, i]
                worst = max(worst, residual)
                if sweeps and residual > tolerance:
                    own += curvature[low] * old
                    new = math.copysign(max(abs(own) - slope, 0.0), own) / curvature[low]
                    beta[k, i] = new
                    for j in range(size[k]):
                        score[k, j] -= (new - old) * gram[k, i, j]
                continue
            norm = length = 0.0
            for c in range(low, high):
                norm += beta[owner[c], slot[c]] ** 2
                length += score[owner[c], slot[c]] ** 2
            norm = math.sqrt(norm)
            if norm == 0 and length <= lambda_ * lambda_:
                continue
            slope = max(lambda_ - bend * max(norm - knee * lambda_, 0.0), 0.0)
            on_score = 1.0 if norm else 1 - lambda_ / math.sqrt(length)
            on_beta = slope / norm + ridge * lambda_ if norm else 0.0
            residual = 0.0
            for c in range(low, high):
                k, i = owner[c], slot[c]
                residual += ((on_score * score[k, i] - on_beta * beta[k, i]) / unit[k, i]) ** 2
            residual = math.sqrt(residual)
            worst = max(worst, residual)
            # A sweep that ends the loop has moved nothing, so its residuals all still hold.
            if sweeps == 0 or residual <= tolerance:
                continue

            length = steepest = 0.0
            for c in range(low, high):
                k, i = owner[c], slot[c]
                pull[c] = (curvature[c] - ridge * lambda_) * beta[k, i] + score[k, i]
                length += pull[c] ** 2
                steepest = max(steepest, curvature[c])
            length = math.sqrt(length)
            # The new norm r solves sum (pull / (curvature r + slope))^2 = 1; Newton's method
            # on the reciprocal root rises to it, in one step if the curvatures are equal.
            norm = max(length - slope, 0.0) / steepest
            for _ in range(50 if norm > 0 and slope > 0 else 0):
                total = change = 0.0
                for c in range(low, high):
                    inverse = 1 / (curvature[c] * norm + slope)
                    total += (pull[c] * inverse) ** 2
                    change += (pull[c] * inverse) ** 2 * curvature[c] * inverse
                step = total * (math.sqrt(total) - 1) / change
                norm += step
                if step <= _LAST_STEP * norm:
                    break
            for c in range(low, high):
                k, i = owner[c], slot[c]
                new = pull[c] / (curvature[c] + slope / norm) if norm > 0 else 0.0
                step = new - beta[k, i]
                if step != 0:
                    beta[k, i] = new
                    for j in range(size[k]):
                        score[k, j] -= step * gram[k, i, j]
        if worst <= tolerance:
            break
    return worst


@kernel
def group_norms(
    start: np.ndarray, owner: np.ndarray, slot: np.ndarray, beta: np.ndarray, out: np.ndarray
) -> None:
    """Write the norm of each group's coordinates to `out`."""
    for g in range(len(out)):
        total = 0.0
        for c in range(start[g], start[g + 1]):
            total += beta[owner[c], slot[c]] ** 2
        out[g] = math.sqrt(total)
