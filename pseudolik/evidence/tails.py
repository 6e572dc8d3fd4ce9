"""How far from normal a score's tail is, when both a predictor and the residuals are.

A score is a sum of products a_i b_i. If the predictor is rare or skewed and so are the residuals, a
few rows that happen to meet can carry it. Its tail under random pairing comes from the empirical
cumulant generating function.
"""

from dataclasses import dataclass

import numpy as np

from pseudolik.evidence.variance import LinkedScores, ScoreVariance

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
        (a2, a3, a4), (b2, b3, b4) = (_moments(side, count) for side in (self.a, self.b))
        heavier = a4 * b2**2 > b4 * a2**2
        fourth = np.where(heavier, a4 * (b4 - 3 * b2**2), b4 * (a4 - 3 * a2**2))
        return np.array([count * a2 * b2, count * a3 * b3, count * fourth, heavier])


def _moments(values: np.ndarray, count: np.ndarray | int) -> np.ndarray:
    """Return the second, third and fourth moments about 0, along the last axis."""
    squares = values * values
    sums = (
        squares.sum(axis=2),
        np.einsum("gci,gci->gc", squares, values),
        np.einsum("gci,gci->gc", squares, squares),
    )
    return np.array(sums) / np.maximum(count, 1)


def split(linked: LinkedScores, variance: ScoreVariance, direction: np.ndarray) -> list[Products]:
    """Write a combination of the scores as products between subjects, and within them."""
    scores = linked.scores
    x = [
        np.einsum("gw,gwi->gi", direction[:, linked.owner == k], each.x)[:, None]
        for k, each in enumerate(scores)
    ]
    means = linked.by_subject(x)
    sizes = linked.sizes
    if linked.repeated:
        means /= np.maximum(sizes, 1)
    products = [_uncorrelated(means, linked.null, sizes[0] > 0, variance.subjects_df)]
    if linked.repeated:
        residuals = [each.null[:, None] for each in scores]
        ones = [np.ones((1, 1, data.n_rows)) for data in linked.data]
        a, b = (
            linked.by_visit([_within(linked, k, values) for k, values in enumerate(side)])
            for side in (x, residuals)
        )
        df = np.maximum(variance.rows_df - variance.subjects_df, 1)
        products.append(_uncorrelated(a, b, linked.by_visit(ones)[0] > 0, df))
    return products


def _within(linked: LinkedScores, k: int, values: np.ndarray) -> np.ndarray:
    """Return (batch, 1, rows) values less their subjects' means."""
    repeats = linked.data[k].repeats
    if repeats is None:
        return np.zeros_like(values)
    means = (repeats @ values[:, 0].T) / np.diff(repeats.indptr)[:, None]
    return values - (repeats.T @ means).T[:, None]


def _uncorrelated(a: np.ndarray, b: np.ndarray, present: np.ndarray, df: np.ndarray) -> Products:
    """Rewrite sum_k a_k'b_k as sums whose a are orthogonal; both are (batch, experiments, rows).

    This is Gram-Schmidt, starting from the experiment that counts most. Equal columns leave one
    sum. `present` marks each experiment's rows, and `df` is by experiment.
    """
    batch, count = a.shape[:2]
    order = np.zeros((batch, 1), dtype=int)
    if count > 1:
        gram = a @ a.transpose(0, 2, 1)
        length = np.einsum("gkk->gk", gram).copy()
        weight = np.einsum("gki,gki->gk", b, b) / present.sum(axis=1)
        order = np.argsort(-length * weight, axis=1, kind="stable")
        every = np.arange(batch)
        mix = np.tile(np.eye(count), (batch, 1, 1))
        loads = []
        kept = []
        for step, pivot in enumerate(order.T):
            remaining = gram[every, pivot, pivot]
            independent = remaining > 1e-10 * length[every, pivot]
            if step and not independent.any():
                continue
            load = gram[every, pivot] / np.where(independent, remaining, np.inf)[:, None]
            kept.append((step, mix[every, pivot] * independent[:, None]))
            loads.append(load)
            gram = gram - load[:, :, None] * gram[every, pivot][:, None]
            mix = mix - load[:, :, None] * kept[-1][1][:, None]
        order = order[:, [step for step, _ in kept]]
        a = np.stack([combination for _, combination in kept], axis=1) @ a
        b = np.stack(loads, axis=1) @ b
    b = np.broadcast_to(b, a.shape)
    if present.all():
        return Products(a, b, None, df[order])
    return Products(a * present[order], b * present[order], present[order], df[order])


def discount(sums: list[Products], statistic: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the factor of at most 1 that makes `statistic` a chi-square, and its variance's df.

    At z = sqrt(statistic) the factor is 2 max_t (t z - K(t)) / z^2, for the standardised sum's
    cumulant function K. K is computed only where the third and fourth cumulants say that it
    matters. The df are Satterthwaite's, over the sums.
    """
    second, third, fourth, heavier = np.concatenate([s.cumulants() for s in sums], axis=2)
    total = second.sum(axis=1, keepdims=True) + 1e-100
    df = np.hstack([products.df for products in sums])
    residual_df = 1 / (np.sum((second / total) ** 2 / df, axis=1) + 1e-12)
    z = np.sqrt(statistic)[:, None]
    change = np.abs(third) / total**1.5 * z / 3 + np.maximum(fourth, 0) / total**2 * z**2 / 12
    factor = np.ones(len(z))
    places = [(products, c) for products in sums for c in range(products.a.shape[1])]
    for g in np.flatnonzero((change.sum(axis=1) > _NEARLY_NORMAL) & (statistic > 1)):
        tilts = z[g] * _TILTS
        cumulant = tilts**2 / 2
        for position in np.flatnonzero(change[g] > _NEARLY_NORMAL / (4 * len(places))):
            products, c = places[position]
            rows = slice(None) if products.present is None else products.present[g, c]
            pair = products.a[g, c, rows], products.b[g, c, rows]
            fixed, drawn = pair if heavier[g, position] else pair[::-1]
            cumulant += _beyond_normal(fixed, drawn, tilts / np.sqrt(total[g]))
        factor[g] = np.clip(2 * np.max(tilts * z[g] - cumulant) / statistic[g], 1e-6, 1)
    return factor, residual_df


def _beyond_normal(fixed: np.ndarray, drawn: np.ndarray, tilts: np.ndarray) -> np.ndarray:
    """Return K(t) less its quadratic term, for sum_i fixed_i times a draw from `drawn`."""
    (fixed, counts) = _binned(fixed)
    (drawn, shares) = _binned(drawn - drawn.mean())
    shares = shares / shares.sum()
    exponents = tilts[:, None, None] * fixed[:, None] * drawn
    largest = np.maximum(exponents[..., 0], exponents[..., -1])
    cumulant = (largest + np.log(np.exp(exponents - largest[..., None]) @ shares)) @ counts
    return cumulant - tilts**2 / 2 * (counts @ fixed**2) * (shares @ drawn**2)


def _binned(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return sorted bin means and counts; bins grow from single values at both extremes."""
    size = len(values)
    edges = np.unique(np.geomspace(1, max(size // 2, 1), 14).astype(int))
    edges = np.unique(np.concatenate([[0, size], edges, size - edges]))
    counts = np.diff(edges)
    return np.add.reduceat(np.sort(values), edges[:-1]) / counts, counts
