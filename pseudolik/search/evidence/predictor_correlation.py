"""Each predictor's correlation between experiments, on the subjects that they share."""

from functools import partial

import numpy as np

from pseudolik.base import linalg
from pseudolik.columns.store import ColumnStore, map_predictors
from pseudolik.design.problem import LinkedExperiments

_ELEMENTS = 1 << 18  # of a batch of columns, which then stays in cache
_PAIRWISE = 6  # matrices up to which their products are taken pair by pair


def predictor_correlation(
    linked: LinkedExperiments, stores: list[ColumnStore], groups: np.ndarray
) -> np.ndarray:
    """Return (groups, K, K) mean products of standardised values, for predictors of one column.

    Only the entries off the diagonal have a meaning.
    """
    present = np.zeros((len(stores), linked.n_subjects))
    for row, places in zip(present, linked.positions, strict=True):
        row[places] = 1
    products = np.empty((len(groups), len(stores), len(stores)))
    same = _from_one_matrix(linked, stores, groups)
    if same.any():
        products[same] = _by_passes(linked, stores, present, groups[same])
    if not same.all():
        parts = map_predictors(stores, groups[~same], partial(_by_columns, linked, stores))
        products[~same] = np.concatenate(parts)
    return np.clip(products / np.maximum(present @ present.T, 1), -1, 1)


def _from_one_matrix(
    linked: LinkedExperiments, stores: list[ColumnStore], groups: np.ndarray
) -> np.ndarray:
    """Mark the predictors for which all experiments read a subject's value from the same cell.

    That is so when responses on one `wide` matrix have their gaps in different rows.
    """
    same = np.all([store.width[groups] == 1 for store in stores], axis=0)
    origins = [store.values.origin() for store in stores]
    first = origins[0]
    row_of_subject = np.full(linked.n_subjects, -1)
    numbers = []
    for store, origin, places in zip(stores, origins, linked.positions, strict=True):
        if first is None or origin is None or not origin.block.is_same(first.block):
            return np.zeros(len(groups), dtype=bool)
        known = row_of_subject[places]
        if np.any((known >= 0) & (known != origin.rows)):
            return np.zeros(len(groups), dtype=bool)
        row_of_subject[places] = origin.rows
        numbers.append(origin.columns[store.columns_of(groups[same])])
    same[same] = np.all(numbers == numbers[0], axis=0) & (numbers[0] >= 0)
    return same


def _by_passes(
    linked: LinkedExperiments, stores: list[ColumnStore], present: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """Return the sums of products, where experiments differ only in how they standardise.

    With z_a = (x - c_a) / s_a, the product z_a z_b is z_a (s_a z_a + c_a - c_b) / s_b. So it is
    enough to sum z_a and its square over the rows that a shares with b. A filled gap has z_a = 0.
    """
    columns = [store.columns_of(groups) for store in stores]
    center = np.array(
        [store.center[of_store] for store, of_store in zip(stores, columns, strict=True)]
    )
    inverse_sd = np.array(
        [store.inverse_sd[of_store] for store, of_store in zip(stores, columns, strict=True)]
    )
    products = np.ones((len(stores), len(stores), len(groups)))
    for a, store in enumerate(stores[:-1]):
        later = slice(a + 1, None)
        sums, squares = store.weighted_sums(present[later, linked.positions[a]])[..., columns[a]]
        sd = 1 / np.where(inverse_sd[a] > 0, inverse_sd[a], np.inf)
        product = (sd * squares + (center[a] - center[later]) * sums) * inverse_sd[later]
        products[a, later] = products[later, a] = product
    return products.transpose(2, 0, 1)


def _by_columns(
    linked: LinkedExperiments, stores: list[ColumnStore], groups: np.ndarray
) -> np.ndarray:
    """Return the sums of products from the columns themselves."""
    count = len(linked.experiments)
    size = linked.n_subjects
    products = np.ones((len(groups), count, count))
    step = max(_ELEMENTS // (count * size), 1)
    for low in range(0, len(groups), step):
        batch = groups[low : low + step]
        x = np.zeros((count, len(batch), size), dtype=np.float32)
        for row, (store, place) in enumerate(zip(stores, linked.positions, strict=True)):
            measured = np.flatnonzero(store.width[batch])
            cells = (measured, place) if isinstance(place, slice) else np.ix_(measured, place)
            x[row][cells] = store.screening_columns(store.columns_of(batch))
        if count > _PAIRWISE:
            x = x.astype(float)  # as the inverse of a large matrix magnifies their rounding
            products[low : low + step] = x.transpose(1, 0, 2) @ x.transpose(1, 2, 0)
            continue
        for a, b in zip(*np.triu_indices(count, 1), strict=True):
            dots = linalg.row_dots(x[a], x[b])
            products[low : low + step, a, b] = products[low : low + step, b, a] = dots
    return products
