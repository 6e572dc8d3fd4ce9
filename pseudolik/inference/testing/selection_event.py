"""The event that a predictor is selected, given the others, in terms of its own coefficients.

A predictor is kept when a quadratic form in its coefficients b passes a threshold, or with the
adaptive criterion when one of several does. Moving b along Cov(b, b_k) changes b_k and nothing that
is independent of it. On that line the predictor is lost within one interval of b_k, its *gap*
(Heller, Meir and Chatterjee 2019).
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from pseudolik.base import linalg
from pseudolik.base.linalg import HALF_DIGITS, TINY
from pseudolik.design.problem import EffectBasis
from pseudolik.search.evidence import patterns
from pseudolik.search.evidence.joint_scores import equal_directions
from pseudolik.search.evidence.patterns import EQUAL, SCATTERED, SINGLE

_UNMOVED = 1e-12  # the curvature of a form along a coefficient that it does not involve


@dataclass(frozen=True)
class Form:
    """The test |W'b|^2 >= threshold."""

    weights: np.ndarray  # W, (coefficients, m)
    threshold: float


@dataclass(frozen=True)
class PredictorBlock:
    """A predictor in one of the experiments that had a say in the search."""

    whiten: np.ndarray  # M, (rank, coefficients): |Mb|^2 is its share of the likelihood ratio
    response: np.ndarray  # (rank, columns): Mb for a unit of each column, on the data's scale
    basis: EffectBasis | None
    df: float  # of the experiment's residuals


def gaps(coef: np.ndarray, cov: np.ndarray, forms: Iterable[Form]) -> np.ndarray:
    """Return (coefficients, 2): between which moves of each one no form would pass.

    Moves count standard errors from the estimate, and are NaN where there is no gap. A move of u
    takes W'b to c + u g, and a form fails between the roots of |c + u g|^2 = threshold.
    """
    sd = np.sqrt(cov.diagonal())
    lines = cov / np.where(sd > 0, sd, np.inf)[:, None]
    low = np.full(len(coef), -np.inf)
    high = np.full(len(coef), np.inf)
    for form in forms:
        now, slopes = coef @ form.weights, lines @ form.weights
        excess = now @ now - form.threshold
        curvature = np.sum(slopes**2, axis=1)
        moved = curvature > _UNMOVED * curvature.max()
        curvature[~moved] = np.inf
        centre = -(slopes @ now) / curvature
        radius = np.sqrt(np.maximum(centre**2 - excess / curvature, 0))
        radius[~moved] = np.inf if excess < 0 else 0.0
        low = np.maximum(low, centre - radius)
        high = np.minimum(high, centre + radius)
        if np.all(low >= high):  # which spares building the other forms
            break
    exists = (low < high) & np.isfinite(high - low)
    return np.where(exists[:, None], np.column_stack([low, high]), np.nan)


def matched_threshold(wald: float, statistic: float, needed: float) -> float:
    """Return the threshold for a form whose value is `wald`, from the search's own test.

    The search compared its `statistic`, a likelihood ratio or a score, with `needed`. The two tests
    must pass together, but grow apart beyond that. Where the statistic is the smaller, it is taken
    to level off as a regression's score statistic does, 1 / statistic = 1 / wald + constant.
    Otherwise their roots keep their distance.
    """
    if wald > statistic >= needed > 0:
        return 1 / (1 / needed - 1 / statistic + 1 / wald)
    margin = np.sqrt(max(statistic, 0)) - np.sqrt(max(needed, 0))
    return float(max(np.sqrt(wald) - margin, 0) ** 2) if needed > 0 else 0.0


def ratio_weights(blocks: Sequence[PredictorBlock]) -> np.ndarray:
    """Return the W for which |W'b|^2 is Wald's approximation to the predictor's 2 (l_I - l_I')."""
    rows = linalg.slices([block.whiten.shape[1] for block in blocks])
    columns = linalg.slices([len(block.whiten) for block in blocks])
    weights = np.zeros((rows[-1].stop, columns[-1].stop))
    for block, *cells in zip(blocks, rows, columns, strict=True):  # quicker than block_diag
        weights[tuple(cells)] = block.whiten.T
    return weights


def evidence_forms(
    blocks: Sequence[PredictorBlock],
    coef: np.ndarray,
    cov: np.ndarray,
    log_p: np.ndarray,
    log_needed: np.ndarray,
) -> Iterator[Form]:
    """Yield the forms of the tests for scattered, equal and single effects.

    They are the evidence's own contrasts, taken of the estimates. `log_p` and `log_needed` say, by
    pattern, what the evidence found and what would select the predictor.
    """
    to_scores = ratio_weights(blocks)
    owner = np.repeat(np.arange(len(blocks)), [len(block.whiten) for block in blocks])
    variance = np.diag(to_scores.T @ cov @ to_scores)
    to_scores = to_scores / np.sqrt(np.bincount(owner, variance) / np.bincount(owner) + TINY)[owner]
    z = (coef @ to_scores)[None]
    correlation = (to_scores.T @ cov @ to_scores)[None]
    df = np.array([block.df for block in blocks])[owner]

    def forms(pattern: int, tests: patterns.ChiSquare) -> Iterator[Form]:
        thresholds = _thresholds(tests, log_p[pattern], log_needed[pattern])
        return map(Form, to_scores @ tests.contrasts, thresholds)

    yield from forms(SCATTERED, patterns.project(z, correlation, np.eye(len(owner))[None]))
    aim = patterns.shrunk_precision(correlation, owner, df)
    if np.isfinite(log_p[EQUAL]):
        equal = equal_directions([b.response for b in blocks], [b.basis for b in blocks])
        weights = aim @ (equal * np.sqrt(df)[:, None])
        yield from forms(EQUAL, patterns.project(z, correlation, weights))
    if np.isfinite(log_p[SINGLE]):
        yield from forms(SINGLE, patterns.single_tests(z, correlation, aim, owner)[:, 0])


def _thresholds(tests: patterns.ChiSquare, log_p: float, log_needed: float) -> np.ndarray:
    """Return the thresholds of one pattern's tests, whose best one pays for their number."""
    df = np.maximum(tests.df, 1)
    levels = np.exp([log_p, log_needed])
    if len(df) > 1:
        levels = np.array([*map(patterns.expected_number, (log_p, log_needed))]) / len(df)
    statistic, needed = special.chdtri(df, np.clip(levels, TINY, 1 - HALF_DIGITS)[:, None])
    best = np.argmax(tests.statistic / needed)
    return (
        needed
        / needed[best]
        * matched_threshold(tests.statistic[best], statistic[best], needed[best])
    )
