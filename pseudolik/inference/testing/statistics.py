"""Wald statistics, and the weights of a likelihood ratio."""

import numpy as np
from scipy.linalg import pinvh

from pseudolik.base.linalg import DEPENDENT


def precision(cov: np.ndarray) -> tuple[np.ndarray, int]:
    """Return a generalised inverse and the rank, from the correlations so that units cancel."""
    if not len(cov):
        return cov, 0
    sd = np.sqrt(np.where(cov.diagonal() > 0, cov.diagonal(), np.inf))
    outer = np.outer(sd, sd)
    inverse, rank = pinvh(cov / outer, rtol=DEPENDENT, return_rank=True)
    return inverse / outer, int(rank)


def wald(effect: np.ndarray, cov: np.ndarray) -> tuple[float, int]:
    """Return the statistic for `effect` = 0 and its degrees of freedom."""
    inverse, rank = precision(cov)
    return float(effect @ inverse @ effect), rank


def ratio_weights(naive: np.ndarray, sandwich: np.ndarray) -> np.ndarray:
    """Return the weights of a likelihood ratio, from the tested blocks of H^-1 and H^-1 V H^-1."""
    root = np.linalg.inv(np.linalg.cholesky(naive))
    return np.maximum(np.linalg.eigvalsh(root @ sandwich @ root.T), 0)
