"""How far from normal a score's tail is, when both a predictor and the residuals are.

A score is a sum of products a_i b_i. If the predictor is rare or skewed and so are the residuals, a
few rows that happen to meet can carry it. Its tail under random pairing comes from the empirical
cumulant generating function.
"""

from dataclasses import dataclass

import numpy as np

from pseudolik.evidence.variance import Members, Variance

_NEARLY_NORMAL = 0.02  # the change in a statistic, by its cumulants, that is not worth a correction
_TILTS = np.geomspace(1 / 200, 1, 24)  # of the normal law's saddlepoint


@dataclass(frozen=True)
class Products:
    """Sums of products that are uncorrelated with each other, as (batch, sums, rows) arrays."""

    a: np.ndarray
    b: np.ndarray
    present: np.ndarray | None  # the rows that each sum runs over; None for all
    df: np.ndarray  # (batch, sums) on which the variance of b is known

    def cumulants(self) -> np.ndarray:
        """Return the second, third and fourth of each sum, and which of a and b is the heavier."""
        count = self.a.shape[2] if self.present is None else self.present.sum(axis=2)
        (a2, a3, a4), (b2, b3, b4) = (_moments(own, count) for own in (self.a, self.b))
        heavier = a4 * b2**2 > b4 * a2**2
        fourth = np.where(heavier, a4 * (b4 - 3 * b2**2), b4 * (a4 - 3 * a2**2))
        return np.array([count * a2 * b2, count * a3 * b3, count * fourth, heavier])


def _moments(values: np.ndarray, count: np.ndarray | int) -> np.ndarray:
    squares = values * values
    sums = (
        squares.sum(axis=2),
        np.einsum("gci,gci->gc", squares, values),
        np.einsum("gci,gci->gc", squares, squares),
    )
    return np.array(sums) / np.maximum(count, 1)


def split(members: Members, variance: Variance, direction: np.ndarray) -> list[Products]:
    """Write a combination of the scores as products between subjects, and within them."""
    pieces = members.pieces
    x = [
        np.einsum("gw,gwi->gi", direction[:, members.owner == k], piece.x)[:, None]
        for k, piece in enumerate(pieces)
    ]
    means, sizes = members.by_subject(x), members.sizes
    if members.repeated:
        means /= np.maximum(sizes, 1)
    found = [_uncorrelated(means, members.null, sizes[0] > 0, variance.subjects_df)]
    if members.repeated:
        residuals = [piece.null[:, None] for piece in pieces]
        ones = [np.ones((1, 1, data.n_rows)) for data in members.data]
        a, b = (
            members.by_visit([_within(members, k, own) for k, own in enumerate(side)])
            for side in (x, residuals)
        )
        df = np.maximum(variance.rows_df - variance.subjects_df, 1)
        found.append(_uncorrelated(a, b, members.by_visit(ones)[0] > 0, df))
    return found


def _within(members: Members, k: int, values: np.ndarray) -> np.ndarray:
    repeats = members.data[k].repeats
    if repeats is None:
        return np.zeros_like(values)
    means = (repeats @ values[:, 0].T) / np.diff(repeats.indptr)[:, None]
    return values - (repeats.T @ means).T[:, None]


def _uncorrelated(a: np.ndarray, b: np.ndarray, present: np.ndarray, df: np.ndarray) -> Products:
    """Regress each experiment's a on those that count more. Equal columns leave one sum."""
    batch, count = a.shape[:2]
    order = np.zeros((batch, 1), dtype=int)
    if count > 1:
        gram = a @ a.transpose(0, 2, 1)
        length = np.einsum("gkk->gk", gram).copy()
        weight = np.einsum("gki,gki->gk", b, b) / present.sum(axis=1)
        order, every = np.argsort(-length * weight, axis=1, kind="stable"), np.arange(batch)
        mix, loads, kept = np.tile(np.eye(count), (batch, 1, 1)), [], []
        for step, pivot in enumerate(order.T):
            left = gram[every, pivot, pivot]
            alive = left > 1e-10 * length[every, pivot]
            if step and not alive.any():
                continue
            load = gram[every, pivot] / np.where(alive, left, np.inf)[:, None]
            kept.append((step, mix[every, pivot] * alive[:, None]))
            loads.append(load)
            gram = gram - load[:, :, None] * gram[every, pivot][:, None]
            mix = mix - load[:, :, None] * kept[-1][1][:, None]
        order = order[:, [step for step, _ in kept]]
        a, b = np.stack([own for _, own in kept], axis=1) @ a, np.stack(loads, axis=1) @ b
    b = np.broadcast_to(b, a.shape)
    if present.all():
        return Products(a, b, None, df[order])
    return Products(a * present[order], b * present[order], present[order], df[order])


def allowance(sums: list[Products], statistic: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the factor of at most 1 that makes `statistic` a chi-square, and its variance's df."""
    second, third, fourth, heavier = np.concatenate([one.cumulants() for one in sums], axis=2)
    total = second.sum(axis=1, keepdims=True) + 1e-100
    spare = 1 / (
        np.sum((second / total) ** 2 / np.hstack([one.df for one in sums]), axis=1) + 1e-12
    )
    z = np.sqrt(statistic)[:, None]
    change = np.abs(third) / total**1.5 * z / 3 + np.maximum(fourth, 0) / total**2 * z**2 / 12
    factor, places = np.ones(len(z)), [(one, c) for one in sums for c in range(one.a.shape[1])]
    for g in np.flatnonzero((change.sum(axis=1) > _NEARLY_NORMAL) & (statistic > 1)):
        tilts = z[g] * _TILTS
        cumulant = tilts**2 / 2
        for position in np.flatnonzero(change[g] > _NEARLY_NORMAL / (4 * len(places))):
            one, c = places[position]
            rows = slice(None) if one.present is None else one.present[g, c]
            pair = one.a[g, c, rows], one.b[g, c, rows]
            fixed, drawn = pair if heavier[g, position] else pair[::-1]
            cumulant += _beyond_normal(fixed, drawn, tilts / np.sqrt(total[g]))
        factor[g] = np.clip(2 * np.max(tilts * z[g] - cumulant) / statistic[g], 1e-6, 1)
    return factor, spare


def _beyond_normal(fixed: np.ndarray, drawn: np.ndarray, tilts: np.ndarray) -> np.ndarray:
    """Return K(t) less its quadratic term, for sum_i fixed_i times a draw from `drawn`."""
    (fixed, counts), (drawn, shares) = _binned(fixed), _binned(drawn - drawn.mean())
    shares = shares / shares.sum()
    exponents = tilts[:, None, None] * fixed[:, None] * drawn
    top = np.maximum(exponents[..., 0], exponents[..., -1])
    whole = (top + np.log(np.exp(exponents - top[..., None]) @ shares)) @ counts
    return whole - tilts**2 / 2 * (counts @ fixed**2) * (shares @ drawn**2)


def _binned(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return sorted bin means and counts; bins grow from single values at both extremes."""
    size = len(values)
    edges = np.unique(np.geomspace(1, max(size // 2, 1), 14).astype(int))
    edges = np.unique(np.concatenate([[0, size], edges, size - edges]))
    counts = np.diff(edges)
    return np.add.reduceat(np.sort(values), edges[:-1]) / counts, counts
