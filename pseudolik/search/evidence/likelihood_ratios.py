"""Likelihood ratios in place of scores, where the likelihood is far from quadratic.

A score is linear in the predictor. It understates a skewed predictor's effect on a bounded
response, overstates a rare one's, and stops growing with the slope under a log link.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from pseudolik.base.distributions import log_rademacher_tail
from pseudolik.base.linalg import TINY
from pseudolik.search.evidence.variance import own_variance
from pseudolik.search.scores.efficient import EfficientScores
from pseudolik.search.scores.near_refit import QuadraticApproximation
from pseudolik.search.scores.separation import overfitted_deviance
from pseudolik.search.solver.refit import refit

# The share by which a Newton step may miss the change that it promises.
_QUADRATIC_ENOUGH = 0.1
_SCORE_FAILS = (0.05, 0.15)  # the misses between which a ratio gradually takes over from a score
# By how much a step back may understate an effect under a known law. Its result only stands where
# it is beyond doubt, and Wald's statistic still grows with the effect up to here.
_WALD_STILL_GROWS = 0.5
_DEVIANCE_ERROR = 1e-3  # that a refit may leave
# Squared scores, over their variance. Small ones stay as they are: unlike the root of a ratio, a
# score has mean 0, and a bias would add up over many experiments.
_WORTH_A_REFIT = 1.0
_WORTH_REPLACING = (4.0, 6.0)  # between which the ratio gradually takes over
# Of a quasi-likelihood ratio. The whole is too large when a fit absorbs one outlying count, and
# half still overtakes the score before that stops growing.
_QUASI_SHARE = 0.5
_OVERTAKING = (0.8, 1.2)  # of that half over the score, between which ranks enter the sign flips


class OneStepFits(NamedTuple):
    """By predictor, the outcome of one Newton step."""

    far_from_quadratic: np.ndarray  # the step does not do what it promises
    miss: np.ndarray  # the share by which it misses; 0 where none was taken
    deviance: np.ndarray  # after the step; NaN where none was taken


@np.errstate(invalid="ignore")  # Outside a family's range the deviances are infinite.
def one_step_fits(scores: EfficientScores, in_model: bool) -> OneStepFits:
    """Take one Newton step for each predictor whose score is large enough to be worth a refit.

    The step adds a predictor to the model, or takes out one that is `in_model`. It should change
    the deviance by z^2, and the score from z to 0 or back.
    """
    quadratic = scores.quadratic
    likelihood = quadratic.experiment.likelihood
    far = np.zeros(len(scores.z), dtype=bool)
    moved = np.full(len(scores.z), np.nan)
    worst = np.zeros(len(scores.z))
    if likelihood.quadratic:
        return OneStepFits(far, worst, moved)
    allowed = _WALD_STILL_GROWS if in_model and likelihood.law_is_known else _QUADRATIC_ENOUGH
    squares = np.sum(scores.z**2, axis=1)
    deviance = likelihood.evaluate(quadratic.eta)[0]
    for g in np.flatnonzero(squares > _WORTH_A_REFIT * own_variance(scores)):
        step = scores.z[g] @ scores.columns[g]
        moved[g], gradient = likelihood.evaluate(
            quadratic.eta - step if in_model else quadratic.eta + step
        )
        promised = squares[g] * quadratic.refit.scale
        change = (moved[g] - deviance if in_model else deviance - moved[g]) / promised
        score_left = step @ gradient / promised
        misses = change - 1, score_left - in_model
        far[g] = not all(-_QUADRATIC_ENOUGH <= miss <= allowed for miss in misses)
        worst[g] = np.nan_to_num(np.abs(misses).max(), nan=np.inf)
    return OneStepFits(far, worst, moved)


def with_ratios(scores: EfficientScores) -> EfficientScores:
    """Rescale the scores of each unselected predictor that needs it to the likelihood ratio.

    A predictor needs that as far as the likelihood is not quadratic. Where the information depends
    on the responses, every large score needs it: such a score does not follow the beta law, which
    would make its p-value too small.
    """
    quadratic = scores.quadratic
    likelihood = quadratic.experiment.likelihood
    steps = one_step_fits(scores, in_model=False)
    need = np.interp(steps.miss, _SCORE_FAILS, (0, 1))
    if likelihood.information_is_observed:
        need[steps.miss > 0] = 1
    if not need.any():
        return scores
    z = scores.z.copy()
    contributions = scores.contributions.copy()
    variance = own_variance(scores)
    for g in np.flatnonzero(need).tolist():
        by_ratio = _beta_statistic(quadratic, *_larger_model(scores, g, steps), variance[g])
        by_score = z[g] @ z[g] / variance[g]
        share = need[g] * np.interp(max(by_ratio, by_score), _WORTH_REPLACING, (0, 1))
        if not share:
            continue
        if not likelihood.law_is_known:
            if ranked_share := share * np.interp(by_ratio / by_score, _OVERTAKING, (0, 1)):
                ranked = scores.x[g] * _ranked_scores(quadratic)
                contributions[g] = _more_telling(contributions[g], ranked, ranked_share)
            by_ratio = max(by_ratio, by_score)  # the flips will say whether the score is too large
        factor = np.sqrt(1 - share + share * by_ratio / by_score)
        z[g] *= factor
        contributions[g] *= factor
    return replace(scores, z=z, contributions=contributions)


def _larger_model(scores: EfficientScores, g: int, steps: OneStepFits) -> tuple[np.ndarray, float]:
    """Return eta and the deviance with predictor `g` added, by a refit unless one step will do."""
    quadratic = scores.quadratic
    if not steps.far_from_quadratic[g]:
        return quadratic.eta + scores.z[g] @ scores.columns[g], steps.deviance[g]
    columns = scores.columns[g, scores.columns[g].any(axis=1)]
    columns /= np.sqrt(np.mean(columns**2))  # the size of the model's own
    start = np.append(quadratic.refit.coef, np.zeros(len(columns)))
    fit = refit(
        np.vstack([quadratic.x, columns]), quadratic.experiment.likelihood, start, _DEVIANCE_ERROR
    )
    return fit.eta, fit.deviance


def with_wald_statistics(scores: EfficientScores) -> EfficientScores:
    """Under a known law, rescale scores from a step back so that Wald's statistic is the ratio."""
    quadratic = scores.quadratic
    likelihood = quadratic.experiment.likelihood
    if not likelihood.law_is_known:
        return scores
    squares = np.sum(scores.z**2, axis=1) + TINY
    wald = squares * quadratic.refit.scale / likelihood.score_variance(quadratic.eta)
    statistic = _as_beta(wald, max(quadratic.data.size - scores.n_params, 1))
    factor = np.sqrt(statistic * own_variance(scores) / squares)[:, None]
    return replace(
        scores, z=factor * scores.z, contributions=factor[:, None] * scores.contributions
    )


def _as_beta(ratio: np.ndarray | float, df: int) -> np.ndarray:
    """Return df (1 - exp(-ratio / df)), whose beta law has about the tail of a likelihood ratio."""
    return -df * np.expm1(-np.asarray(ratio) / df)


def _ranked_scores(quadratic: QuadraticApproximation) -> np.ndarray:
    """Return the rows' scores, with each working residual replaced by its rank's normal score.

    Under a log link, a steep slope leaves a few responses so large that the scores show nothing
    else, just as a few outliers would. Only the order of the other responses tells the two apart.
    """
    weights = quadratic.curvature.diagonal
    working = quadratic.scores.values / (weights + TINY)
    ranks = stats.rankdata(working.astype(np.float32))  # so that rounding breaks no ties
    scores = np.sqrt(weights * quadratic.experiment.likelihood.sampling)
    scores *= special.ndtri(ranks / (len(ranks) + 1))
    return (
        scores
        - quadratic.curvature.times(
            scores[None] @ quadratic.x.T @ quadratic.root.T @ quadratic.root @ quadratic.x
        )[0]
    )


def _more_telling(plain: np.ndarray, ranked: np.ndarray, share: float) -> np.ndarray:
    """Mix a `share` of `ranked` contributions into the `plain`, if their signs then agree more.

    Both are (width, rows). The result keeps the sum of `plain` along that sum's own direction.
    """
    total = plain.sum(axis=1)
    agreement = total @ ranked.sum(axis=1)
    if agreement <= 0:
        return plain
    mixed = (1 - share) * plain + share * ranked * (total @ total / agreement)
    log_plain, log_mixed = log_rademacher_tail(np.array([total @ plain, total @ mixed]))
    return mixed if log_mixed < log_plain else plain


def _beta_statistic(
    quadratic: QuadraticApproximation,
    larger_eta: np.ndarray,
    larger_deviance: float,
    variance: float,
) -> float:
    """Return the statistic whose beta law, on the refit's df, gives a larger fit its p-value.

    Where the response's law is known that is the likelihood ratio's. Otherwise it is the
    quasi-likelihood F test's: the dispersion is the score's `variance`, times the share of
    Pearson's X^2 that the larger fit leaves.
    """
    likelihood = quadratic.experiment.likelihood
    df = max(quadratic.data.size - len(quadratic.x), 1)
    deviance = likelihood.evaluate(quadratic.eta)[0]
    fall = deviance - larger_deviance
    fall = max(
        fall - overfitted_deviance(likelihood, deviance, larger_deviance, len(quadratic.x)), 0.0
    )
    if likelihood.law_is_known:
        return float(_as_beta(fall / likelihood.score_variance(quadratic.eta), df))
    before, after = (
        np.sum(likelihood.score_residuals(eta) ** 2) for eta in (quadratic.eta, larger_eta)
    )
    ratio = _QUASI_SHARE * fall / quadratic.refit.scale
    return float(df * ratio / (ratio + df * variance * min(1, after / before) + TINY))
