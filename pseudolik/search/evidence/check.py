"""A test's p-value: that of the beta law, unless sign flips contradict it.

The beta law is exact for normal residuals of the modelled variance. Where a few subjects carry a
score, or the variance follows the predictor, it is far too small. Sign flips hold there.
"""

import numpy as np

from pseudolik.base.distributions import log_beta_tail, log_p_of_deviate, squared_deviate
from pseudolik.base.linalg import TINY
from pseudolik.search.evidence.flips import log_directed_tail, log_quadratic_tail
from pseudolik.search.evidence.joint_scores import StackedScores
from pseudolik.search.evidence.patterns import ChiSquare

WORTH_CHECKING = 0.05  # a p-value above this is selected by no usual threshold
_UNCHECKED = 0.1  # the p-value at which the check has faded out, so that none jumps
_CHANCE = 1.5  # standard errors. At 1, normal data lose 3 points of power on 300 subjects.


def checked_log_p(
    stacked: StackedScores,
    test: ChiSquare,
    log_exact: np.ndarray,
    to_beat: np.ndarray | float = 0.0,
) -> np.ndarray:
    """Return log P for each predictor of the batch.

    `log_exact` is that of a test which needs no check, or infinite. It can confirm the beta law in
    place of the flips. A log P above `to_beat` is of no interest, and is returned unchecked.
    """
    log_p = log_beta_tail(test.statistic, test.df, stacked.residual_df(test))
    limit = np.minimum(np.minimum(to_beat, np.log(_UNCHECKED)), log_exact)
    doubted = np.flatnonzero(log_p < limit)
    modelled = squared_deviate(log_p)
    allowed = np.zeros(len(log_p))
    for log_flip_tail in (log_quadratic_tail, log_directed_tail):  # the quicker first
        if not len(doubted):
            break
        df, understated = _subjects_df(stacked, test.direction[doubted])
        understated *= stacked.subjects_share(test.direction, doubted)
        log_flipped = log_flip_tail(
            [linked.contributions[doubted] for linked in stacked.sets],
            [contrasts[doubted] for contrasts in stacked.contrasts_by_set(test)],
            counts=[linked.counts for linked in stacked.sets],
        )
        # As a score statistic's does, the flips' z^2 estimates n R^2, and so has the same beta law.
        log_flipped = log_beta_tail(squared_deviate(log_flipped) * understated, 1, df)
        confirmed = squared_deviate(np.minimum(log_flipped, log_exact[doubted]))
        allowed[doubted] = np.maximum(allowed[doubted], _allowed(modelled[doubted], confirmed, df))
        doubted = doubted[allowed[doubted] < modelled[doubted]]
    share = np.interp(log_p[doubted], np.log([WORTH_CHECKING, _UNCHECKED]), (1, 0))
    log_p[doubted] = log_p_of_deviate(share * allowed[doubted] + (1 - share) * modelled[doubted])
    return log_p


def _subjects_df(stacked: StackedScores, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the df between the subjects that a (batch, D) direction rests on, and df / subjects.

    Residuals understate the variance by that ratio. Independent sets of subjects combine by
    Satterthwaite's rule.
    """
    share = direction**2 / np.sum(direction**2, axis=1, keepdims=True)
    counts = {k: scores.quadratic.data.n_subjects for k, scores in stacked.scores.items()}
    subjects = np.array([counts[k] for k in stacked.owner])
    noise = np.zeros(len(share))
    for place in stacked.places:
        noise += share[:, place].sum(axis=1) * (share[:, place] @ (1 / stacked.df[place]))
    return 1 / noise, share @ (stacked.df / subjects)


def _allowed(modelled: np.ndarray, confirmed: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Return the most that the model's z^2 may be, given the z^2 that the check `confirmed`.

    Where the beta law is exact the two still differ, and their ratio has the standard error
    2 / sqrt(df). Always taking the smaller would cost power for nothing. So an excess within
    chance stands, and less of a larger one, down to none of one that is twice as large.
    """
    chance = _CHANCE * 2 / np.sqrt(df)
    excess = modelled / (confirmed + TINY) - 1
    return confirmed * (1 + np.clip(2 * chance - excess, 0, chance))
