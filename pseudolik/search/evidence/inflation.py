"""Whether the unselected predictors' statistics are larger than independent subjects would give.

Relatives, or subjects of one ancestry or batch, share both predictors and residuals. Every test
then finds too much, and no predictor's own test can show it.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pseudolik.search.evidence.flips import log_quadratic_tail
from pseudolik.search.evidence.joint_scores import stacked_batches
from pseudolik.search.evidence.marginals import marginal_experiments
from pseudolik.search.evidence.tester import Evidence
from pseudolik.search.scores.approximation import ModelApproximation
from pseudolik.search.scores.efficient import of_unselected

_LEAST_PREDICTORS = 100  # for a warning: among fewer, weak real effects could move the median
_TOLERATED = 1.2  # an inflation that real effects too small to select often give
_BEYOND_CHANCE = 0.01
_MOST_CONTRASTS = 512  # in the test, whose mean statistic then has a standard error of 6% or more
_MOST_CORRELATED = 200  # predictors whose correlations are taken
# Of predictors' mean squared correlation. Genotypes of relatives gave up to 0.015, and expression
# data and the markers of a small genome from 0.03.
_SHARED_FACTORS = 0.02


class Inflation(NamedTuple):
    factor: float  # NaN if no predictor is left to test
    alarming: bool = False


def inflation(
    approximation: ModelApproximation, selected: tuple[int, ...], evidence: Evidence
) -> Inflation:
    """Return the genomic control factor (Devlin and Roeder 1999), and whether to warn of it.

    The factor is the median over unselected predictors of the statistic for scattered effects, over
    the median of its chi-square. It is alarming if it exceeds a tolerated one beyond chance. The
    exception is predictors that share strong factors, as genes' expression does. A response that
    shares one is truly associated with most of them.
    """
    tested = np.setdiff1d(np.flatnonzero(evidence.df), selected)
    if not len(tested):
        return Inflation(np.nan)
    df, position = np.unique(evidence.df[tested], return_inverse=True)
    factor = float(np.median(evidence.statistic[tested] / special.chdtri(df, 0.5)[position]))
    by_chance = special.chdtri(_MOST_CONTRASTS, _BEYOND_CHANCE) / _MOST_CONTRASTS  # at the least
    if factor <= _TOLERATED * by_chance or len(tested) < _LEAST_PREDICTORS:
        return Inflation(factor)
    alike = max(approximation.scaled.by_shape(tested), key=len)
    by_strength = alike[np.argsort(evidence.statistic[alike], kind="stable")]
    marginal = marginal_experiments(approximation).approximation
    if _squared_correlation(marginal, _spaced(by_strength, _MOST_CORRELATED)) > _SHARED_FACTORS:
        return Inflation(factor)
    sample = _spaced(by_strength, max(int(_MOST_CONTRASTS / evidence.df[alike].max()), 2))
    log_p = _log_p_of_factor(marginal, sample, factor)
    return Inflation(factor, log_p < np.log(_BEYOND_CHANCE))


def _spaced(by_strength: np.ndarray, size: int) -> np.ndarray:
    """Return a sorted sample that is evenly spaced in strength, so that order cannot change it."""
    size = min(size, len(by_strength))
    return np.sort(by_strength[((np.arange(size) + 0.5) * len(by_strength) / size).astype(int)])


def _squared_correlation(approximation: ModelApproximation, groups: np.ndarray) -> float:
    """Return the mean r^2 between the predictors' columns, less the 1 / n that chance gives.

    Experiments count by their rows.
    """
    approximation.scaled.prefetch(groups)
    means, rows = [], []
    for store, members in approximation.scaled.sharing.items():
        data = approximation[members[0]].data
        x = store.gather(store.columns_of(groups))
        varies = np.ptp(x, axis=1) > 0
        owner = store.group[store.columns_of(groups)][varies]
        if (pairs := owner[:, None] != owner).any():
            cov = np.cov(x[varies], aweights=data.response.counts)
            squares = cov**2 / np.outer(cov.diagonal(), cov.diagonal())
            means.append(np.mean(squares[pairs]) - 1 / (data.size - 1))
            rows.append(data.size)
    return float(np.average(means, weights=rows)) if rows else 0.0


def _log_p_of_factor(approximation: ModelApproximation, groups: np.ndarray, factor: float) -> float:
    """Return log P(these predictors' statistics show this `factor`, if the true one is tolerated).

    The sum of the statistics is one quadratic form. Its law under sign flips allows for linked
    predictors, which rise and fall together. A median is noisier than that sum, so the sum must
    show the factor too.
    """
    approximation.scaled.prefetch(groups)
    shares = []
    for pending in stacked_batches(approximation.scaled, approximation, groups):
        batch = pending.stacked(of_unselected)
        pairs = zip(batch.contrasts_by_set(batch.scattered()), batch.sets, strict=True)
        by_set = [weights.transpose(0, 2, 1) @ linked.contributions for weights, linked in pairs]
        shares += list(np.concatenate(by_set, axis=2))
        counts = np.concatenate([np.broadcast_to(s.counts, s.n_subjects) for s in batch.sets])
    contributions = np.vstack(shares)[None]  # (1, all predictors' contrasts, subjects)
    contrasts = np.eye(contributions.shape[1])[None]
    observed = np.sum(contributions.sum(axis=2) ** 2, axis=1)
    statistic = np.minimum(observed, factor * np.sum(contributions**2 / counts)) / _TOLERATED
    return log_quadratic_tail([contributions], [contrasts], statistic, [counts]).item()
