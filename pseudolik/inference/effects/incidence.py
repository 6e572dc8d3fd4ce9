"""The risk of each cause by a time, from the causes' hazards (Aalen and Johansen 1978).

A row has the hazard H[c, s] = r[c] h[c, s] of cause c in period s, for its relative risk r and the
baseline h. With A[s] the sum over causes and S[s] = exp(-A[1] - ... - A[s - 1]), its risk is

    F[c](t) = sum over the periods s up to t of S[s] (1 - exp(-A[s])) H[c, s] / A[s].

So the causes' risks and the survival add up to 1, and a lone cause has 1 - exp(-cumulative hazard).
That is the matrix exponential of R's multi-state `survfit`. Within a run of one cause's events the
shares H / A do not change, so a *period* is such a run, cut at the times that are asked for.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from pseudolik.likelihoods.survival import TIED, Baseline

_LARGEST_LOG_RISK = 300  # relative to the baseline; a product of two such does not overflow


class Incidence(NamedTuple):
    """The first cause's risks for some rows, with what their derivatives need.

    dF(t) / dH[c, s] is `level`[c, s] - F(t) in the periods up to t, and 0 in later ones.
    """

    risk: np.ndarray  # (times, rows)
    by_eta: np.ndarray  # (causes, times, rows) the derivatives in the causes' linear predictors
    relative: np.ndarray  # (causes, rows) r
    level: np.ndarray  # (causes, periods, rows)


class Periods:
    """The baseline hazards of one stratum of each cause, in periods."""

    def __init__(self, baselines: Sequence[Baseline], times: np.ndarray) -> None:
        self.baselines = baselines
        self.end = min(baseline.end for baseline in baselines)
        self.is_followed = times * (1 - TIED) <= self.end
        limits = np.sort(times * (1 + TIED))
        events = np.unique(np.concatenate([baseline.times for baseline in baselines]))
        events = events[events <= limits[-1]]
        occurs = np.array([np.isin(events, baseline.times) for baseline in baselines])
        cause = np.where(occurs.sum(axis=0) == 1, occurs.argmax(axis=0), -1)  # -1 for a tie
        starts = (np.diff(cause, prepend=-2) != 0) | (cause < 0)
        starts |= np.diff(np.searchsorted(limits, events), prepend=-1) != 0
        period_of_event = np.cumsum(starts) - 1
        self.count = int(starts.sum())
        # By cause, the period of each of its steps up to the last time.
        self._period_of = [period_of_event[own] for own in occurs]
        self._hazard = np.array(
            [
                np.bincount(period, baseline.steps[: len(period)], self.count)
                for period, baseline in zip(self._period_of, baselines, strict=True)
            ]
        )
        self._n_passed = np.searchsorted(events[starts], times * (1 + TIED), "right")
        self.has_passed = np.arange(self.count) < self._n_passed[:, None]  # (times, periods)

    def incidence(self, eta: np.ndarray) -> Incidence:
        """Take the causes' linear predictors as (causes, rows)."""
        centres = np.array([baseline.centre for baseline in self.baselines])
        relative = np.exp(np.minimum(eta - centres[:, None], _LARGEST_LOG_RISK))
        hazard = self._hazard[:, :, None] * relative[:, None]
        total = hazard.sum(axis=0)
        before = np.exp(-_running_sums(total)[:-1])
        share = special.exprel(-total)  # (1 - exp(-A)) / A
        risk = _running_sums(before * share * hazard[0])
        # The derivative of `share` is -P(2, A) / A^2, for the incomplete gamma function P.
        safe = np.maximum(total, np.exp(-_LARGEST_LOG_RISK))
        through_share = before * (hazard[0] / safe) * (special.gammainc(2, safe) / safe)
        level = np.repeat((risk[1:] - through_share)[None], len(hazard), axis=0)
        level[0] += before * share
        risk = risk[self._n_passed]
        by_eta = _running_sums(hazard * level)[:, self._n_passed]
        by_eta -= risk * _running_sums(hazard)[:, self._n_passed]
        return Incidence(risk, by_eta, relative, level)

    def summed_by_hazard(self, incidence: Incidence, weights: np.ndarray) -> np.ndarray:
        """Return the (causes, times, periods) derivatives of the rows' weighted sum in h."""
        weighted = incidence.relative * weights
        levels = np.einsum("csi,ci->cs", incidence.level, weighted)
        return (levels[:, None] - (weighted @ incidence.risk.T)[:, :, None]) * self.has_passed

    def each_by_hazard(self, incidence: Incidence) -> np.ndarray:
        """Return the same for each row, as (causes, times, rows, periods)."""
        excess = incidence.level.transpose(0, 2, 1)[:, None] - incidence.risk[:, :, None]
        return excess * incidence.relative[:, None, :, None] * self.has_passed[:, None]

    def add_to_steps(self, cause: int, by_period: np.ndarray, by_step: np.ndarray) -> None:
        """Add (estimates, periods) derivatives to those in all steps of a cause's baselines."""
        period = self._period_of[cause]
        first = self.baselines[cause].place.start
        by_step[:, first : first + len(period)] += by_period[:, period]


def _running_sums(values: np.ndarray) -> np.ndarray:
    """Sum a (..., periods, rows) array over the first 0, 1, ... and all of the periods."""
    sums = np.zeros((*values.shape[:-2], values.shape[-2] + 1, values.shape[-1]))
    np.cumsum(values, axis=-2, out=sums[..., 1:, :])
    return sums
