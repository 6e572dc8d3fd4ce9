"""The three tests for many single columns at once, from the sums that `scores.screening` made.

They are score tests without the sign flips of `precise`. So they serve where they find nothing, and
the rest are tested again.
"""

import numpy as np

from pseudolik.base import linalg
from pseudolik.base.distributions import log_beta_tail
from pseudolik.base.linalg import SINGLE_PRECISION, TINY
from pseudolik.design.problem import LinkedExperiments
from pseudolik.search.evidence import patterns
from pseudolik.search.evidence.patterns import PatternTests
from pseudolik.search.evidence.predictor_correlation import predictor_correlation
from pseudolik.search.evidence.variance import heteroskedasticity
from pseudolik.search.scores.approximation import ModelApproximation
from pseudolik.search.scores.column_scores import ColumnScores
from pseudolik.search.scores.near_refit import QuadraticApproximation
from pseudolik.search.scores.variability import outer_sum
from pseudolik.search.solver.scaling import ScaledProblem

_NEARLY_ALIASED = 1e-5  # of a column's information: with less left, its score is rounding


def can_screen(scaled: ScaledProblem, groups: np.ndarray) -> np.ndarray:
    """Mark the predictors that are one numeric column everywhere; none if subjects repeat."""
    experiments = scaled.problem.experiments
    coded = [j for data in experiments for j in data.matrix.effect_bases]
    return ~np.isin(groups, coded) & all(data.repeats is None for data in experiments)


def screening_tests(approximation: ModelApproximation, groups: np.ndarray) -> PatternTests:
    """Test each predictor's K standardised scores z, whose correlation matrix is R.

    With u = R^-1 z and s_k the root of experiment k's residual df, the statistics are z'u for
    scattered effects, (s'u)^2 / s'R^-1 s for equal ones, and max u_k^2 / (R^-1)_kk for one.
    """
    scaled = approximation.scaled
    df = np.array(
        [max(quadratic.data.size - len(quadratic.x), 1) for quadratic in approximation],
        dtype=float,
    )
    pairs = zip(approximation.column_scores, df, strict=True)
    z = np.column_stack([_standardized(scores, groups, df_k) for scores, df_k in pairs])
    measured = z != 0
    size = np.sqrt(df) * measured
    u, diagonal = np.empty((2, *z.shape))
    equal_variance = np.zeros(len(groups))
    for linked in scaled.problem.linked:
        ks = list(linked.experiments)
        inverse = _inverse_correlation(linked, approximation, groups, measured[:, ks])
        u[:, ks] = np.einsum("gkl,gl->gk", inverse, z[:, ks])
        diagonal[:, ks] = np.einsum("gkk->gk", inverse)
        weights = np.einsum("gkl,gl->gk", inverse, size[:, ks])
        equal_variance += linalg.row_dots(weights, size[:, ks])
    scattered = np.abs(np.sum(z * u, axis=1))
    equal = np.sum(size * u, axis=1) ** 2 / (np.abs(equal_variance) + TINY)
    single = u**2 / np.abs(diagonal)

    tests = PatternTests.empty(len(groups))
    count = measured.sum(axis=1)
    residual_df = df[0] if len(scaled.sharing) == len(scaled.problem.linked) == 1 else np.inf
    tests.statistic[:] = scattered
    tests.df[:] = count
    several = count > 1
    tests.log_p[:, patterns.SCATTERED] = log_beta_tail(scattered, count, residual_df)
    tests.log_p[several, patterns.EQUAL] = log_beta_tail(equal[several], 1, residual_df)
    best = log_beta_tail(single[several].max(axis=1), 1, residual_df)
    tests.log_p[several, patterns.SINGLE] = patterns.any_of(best + np.log(count[several]))
    lead = np.column_stack([np.abs(z).argmax(axis=1), single.argmax(axis=1)])
    tests.lead[count > 0] = lead[count > 0]
    return tests


def _standardized(scores: ColumnScores, groups: np.ndarray, df: float) -> np.ndarray:
    """Return one experiment's z for each predictor, or 0 where it has nothing to test."""
    quadratic = scores.quadratic
    z = np.zeros(len(groups))
    if quadratic.has_residuals:
        measured = quadratic.store.width[groups] > 0
        residuals = quadratic.data.for_squares(quadratic.scores.values)
        variance = heteroskedasticity(quadratic) * (residuals @ residuals) / scores.unit
        variance *= quadratic.data.size / df
        remaining = scores.accurate_remaining(groups[measured])
        gradient = scores.gradient[quadratic.store.columns_of(groups[measured])]
        error = np.sqrt(remaining * variance)
        z[measured] = np.where(remaining > _NEARLY_ALIASED, gradient, 0) / error
    return z


def _inverse_correlation(
    linked: LinkedExperiments,
    approximation: ModelApproximation,
    groups: np.ndarray,
    measured: np.ndarray,
) -> np.ndarray:
    """Return (groups, K, K) R^-1. A slight ridge lets two experiments have the same response."""
    members = [approximation[k] for k in linked.experiments]
    count = len(members)
    if relatives := approximation.scaled.problem.cross_covariance:
        correlation = relatives.typical_correlation([each.scores.values for each in members])[None]
    else:
        correlation = _by_shared_subjects(linked, members, groups)
    if not measured.all():
        correlation = correlation * measured[:, :, None] * measured[:, None, :]
    correlation[:, np.arange(count), np.arange(count)] = 1 + SINGLE_PRECISION
    return np.broadcast_to(np.linalg.inv(correlation), (len(groups), count, count))


def _by_shared_subjects(
    linked: LinkedExperiments, members: list[QuadraticApproximation], groups: np.ndarray
) -> np.ndarray:
    """Return (groups or 1, K, K) R, as the residuals' correlation times the predictor's."""
    residuals = np.zeros((len(members), linked.n_subjects))
    for row, quadratic, places in zip(residuals, members, linked.positions, strict=True):
        row[places] = quadratic.scores.values / (np.linalg.norm(quadratic.scores.values) + TINY)
    correlation = outer_sum(residuals)[None]
    stores = [quadratic.store for quadratic in members]
    same_rows = all(isinstance(places, slice) for places in linked.positions)
    if len(members) > 1 and not (same_rows and len(set(stores)) == 1):
        return correlation * predictor_correlation(linked, stores, groups)
    return correlation
