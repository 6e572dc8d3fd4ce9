"""The three tests in double precision and with their check, for predictors in batches."""

from functools import partial

import numpy as np

from pseudolik.base.distributions import log_beta_tail, squared_deviate
from pseudolik.base.linalg import ROUNDING, TINY
from pseudolik.base.runtime import in_threads
from pseudolik.columns.store import map_predictors
from pseudolik.search.evidence import patterns
from pseudolik.search.evidence.check import checked_log_p
from pseudolik.search.evidence.joint_scores import ScoresOf, StackedScores, stacked_batches
from pseudolik.search.evidence.patterns import ChiSquare, PatternTests
from pseudolik.search.evidence.variance import has_exact_ratio, heteroskedasticity
from pseudolik.search.scores.approximation import ModelApproximation
from pseudolik.search.scores.near_refit import QuadraticApproximation
from pseudolik.search.solver.scaling import ScaledProblem

_SINGLES_CHECKED = 3  # experiments, in case the flips refute the strongest single effect


def precise_tests(
    approximation: ModelApproximation, groups: np.ndarray, scores_of: ScoresOf
) -> PatternTests:
    """Test the sorted `groups`, whose scores `scores_of` gives."""
    stores = [quadratic.store for quadratic in approximation]
    for quadratic in approximation if len(groups) else ():
        heteroskedasticity(
            quadratic
        )  # which keeps sums over all columns, that a worker could not compute
    # A plain list leaves behind the screening arrays, which workers do not need.
    test = partial(_in_batches, approximation.scaled, list(approximation), scores_of)
    fields = (vars(of_batch).values() for of_batch in map_predictors(stores, groups, test))
    return PatternTests(*map(np.concatenate, zip(*fields, strict=True)))


def _in_batches(
    scaled: ScaledProblem,
    approximation: list[QuadraticApproximation],
    scores_of: ScoresOf,
    groups: np.ndarray,
) -> PatternTests:
    tests = PatternTests.empty(len(groups))
    batches = list(stacked_batches(scaled, approximation, groups))
    tested = in_threads(lambda batch: _three_tests(batch.stacked(scores_of)), batches)
    for batch, batch_tests in zip(batches, tested, strict=True):
        tests.put(np.searchsorted(groups, batch.groups), batch_tests)
    return tests


def _three_tests(stacked: StackedScores) -> PatternTests:
    """Test all scores, and with several experiments the best single one and equal effects."""
    z = stacked.z
    cov = stacked.cov
    owner = stacked.owner
    experiments = np.unique(owner)
    unadjusted = patterns.single_tests(z, cov, np.eye(len(owner))[None], owner)
    log_exact, log_any_exact = _exact_tests(stacked, unadjusted)

    tests = PatternTests.empty(len(z))
    scattered = stacked.scattered()
    log_p = checked_log_p(stacked, scattered, log_any_exact)
    tests.log_p[:, patterns.SCATTERED] = log_p
    tests.statistic[:] = scattered.statistic
    tests.df[:] = scattered.df
    residual_df = stacked.residual_df(scattered)
    r_squared = np.minimum(scattered.statistic / residual_df, 1 - ROUNDING)
    tests.ratio[:] = -residual_df * np.log1p(-r_squared)
    log_unchecked = log_beta_tail(scattered.statistic, scattered.df, residual_df)
    tests.discount[:] = (squared_deviate(log_p) + TINY) / (squared_deviate(log_unchecked) + TINY)
    tests.lead[:] = experiments[_by_strength(unadjusted)[0], None]
    if len(experiments) > 1:
        aim = patterns.shrunk_precision(cov, owner, stacked.df)
        singles = patterns.single_tests(z, cov, aim, owner)
        log_p, best = _best_single(stacked, singles, log_exact)
        count = np.sum(singles.df > 0, axis=0)
        log_p = patterns.any_of(log_p + np.log(np.maximum(count, 1)))
        tests.log_p[:, patterns.SINGLE] = np.where(count > 1, log_p, np.inf)
        tests.lead[:, 1] = experiments[best]
        equal = patterns.project(z, cov, aim @ stacked.equal_effects())
        log_p = checked_log_p(stacked, equal, log_any_exact)
        tests.log_p[:, patterns.EQUAL] = np.where(equal.df < scattered.df, log_p, np.inf)
    tests.lead[scattered.df == 0] = -1
    return tests


def _exact_tests(stacked: StackedScores, unadjusted: ChiSquare) -> tuple[np.ndarray, np.ndarray]:
    """Return the log P that need no check: by experiment and predictor, and for any experiment.

    They are infinite where there is no such test. Independent experiments that all have one also
    have a known joint law, so the second is then minus infinity, which confirms every test.
    """
    experiments, first = np.unique(stacked.owner, return_index=True)
    exact = np.array([has_exact_ratio(stacked.scores[k].quadratic) for k in experiments])
    log_p = log_beta_tail(unadjusted.statistic, unadjusted.df, stacked.df[first, None])
    log_p[~exact] = np.inf
    if exact.all() and len(stacked.sets) == len(experiments):
        log_p[:] = -np.inf
    return log_p, log_p.min(axis=0) + np.log(max(exact.sum(), 1))


def _by_strength(singles: ChiSquare) -> np.ndarray:
    """Order the experiments for each predictor, as (experiments, batch) positions."""
    return log_beta_tail(singles.statistic, singles.df, np.inf).argsort(axis=0, kind="stable")


def _best_single(
    stacked: StackedScores, singles: ChiSquare, log_exact: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the least checked log P among the strongest single effects, and its position."""
    batch = np.arange(len(stacked.z))
    order = _by_strength(singles)
    least = np.zeros(len(batch))
    best = order[0]
    for position in order[:_SINGLES_CHECKED]:
        cells = position, batch
        log_p = checked_log_p(stacked, singles[cells], log_exact[cells], to_beat=least)
        best = np.where(log_p < least, position, best)
        least = np.minimum(least, log_p)
    return least, best
