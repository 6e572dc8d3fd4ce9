"""Whether the unselected predictors' statistics are larger than independent subjects would give.

Relatives, or subjects of one ancestry or batch, share both predictors and residuals. Every test
then finds too much, and no predictor's own test can show it.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pseudolik.design.sample_size import MANY_PREDICTORS
from pseudolik.search.evidence.flips import log_quadratic_tail
from pseudolik.search.evidence.joint_scores import stacked_batches
from pseudolik.search.evidence.marginals import marginal_experiments
from pseudolik.search.evidence.tester import Evidence
from pseudolik.search.scores.approximation import ModelApproximation
from pseudolik.search.scores.efficient import of_unselected

_TOLERATED = 1.2  # an inflation that real effects too small to select often give
_BEYOND_CHANCE = 0.01
_MOST_CONTRASTS = 512  # in the test, whose mean statistic then has a standard error of 6% or more


class Inflation(NamedTuple):
    factor: float  # NaN if no predictor is left to test
    is_notable: bool = False  # too large or small for chance, if the predictors were independent
    is_beyond_chance: bool = False  # too large also as they are correlated


def inflation(
    approximation: ModelApproximation, selected: tuple[int, ...], evidence: Evidence
) -> Inflation:
    """Return the genomic control factor (Devlin and Roeder 1999), and how far to believe it.

    The factor is the median over unselected predictors of the statistic for scattered effects, over
    the median of its chi-square. It is tested against a tolerated one.
    """
    tested = np.setdiff1d(np.flatnonzero(evidence.df), selected)
    if not len(tested):
        return Inflation(np.nan)
    df, position = np.unique(evidence.df[tested], return_inverse=True)
    medians = special.chdtri(df, 0.5)
    factor = float(np.median(evidence.statistic[tested] / medians[position]))
    # If the predictors were independent, the number above their sample median would be binomial.
    above = special.chdtrc(df, factor * medians)[position].mean()
    chance = special.bdtrc((len(tested) - 1) // 2, len(tested), min(above, 1 - above))
    is_tolerated = 1 / _TOLERATED <= factor <= _TOLERATED
    if is_tolerated or chance > _BEYOND_CHANCE or len(tested) < MANY_PREDICTORS:
        return Inflation(factor)
    if factor < 1:
        return Inflation(factor, is_notable=True)
    alike = max(approximation.scaled.by_shape(tested), key=len)
    by_strength = alike[np.argsort(evidence.statistic[alike], kind="stable")]
    sample = _spaced(by_strength, max(int(_MOST_CONTRASTS / evidence.df[alike].max()), 2))
    log_p = _log_p_of_factor(marginal_experiments(approximation).approximation, sample, factor)
    return Inflation(factor, True, log_p < np.log(_BEYOND_CHANCE))


def _spaced(by_strength: np.ndarray, size: int) -> np.ndarray:
    """Return a sorted sample that is evenly spaced in strength, so that order cannot change it."""
    size = min(size, len(by_strength))
    return np.sort(by_strength[((np.arange(size) + 0.5) * len(by_strength) / size).astype(int)])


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
