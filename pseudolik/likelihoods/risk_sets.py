"""Sums over the risk sets of censored times, each in O(n) after one sort."""

import numpy as np

from pseudolik.base.compilation import kernel
from pseudolik.base.linalg import HALF_DIGITS
from pseudolik.likelihoods.measures import Measure


class RiskSets:
    """The distinct event times, by stratum. Row i is at risk at those from `low` to before `high`.

    Each event has a denominator of its own: its time's sum over those at risk, less a `fraction`
    of the sum over the tied events. That is 0 in Breslow's form and k / d in Efron's.
    """

    def __init__(self, y: np.ndarray, weights: np.ndarray, efron: bool) -> None:
        """`y` has the columns start, stop, event and stratum."""
        start, stop, status, strata = y.T
        values, ranks = np.unique(np.concatenate([start, stop]), return_inverse=True)
        first, last = ranks.reshape(2, -1) + len(values) * strata.astype(np.int64)
        self.is_event = status == 1
        keys, self.counts = np.unique(last[self.is_event], return_counts=True)
        self.low, self.high = (np.searchsorted(keys, ends, "right") for ends in (first, last))
        self.times = values[keys % max(len(values), 1)]
        self.strata = keys // max(len(values), 1)
        self.time_of_event = np.repeat(np.arange(len(keys)), self.counts)  # each event's time
        tied = (
            np.arange(len(self.time_of_event))
            - (np.cumsum(self.counts) - self.counts)[self.time_of_event]
        )
        self.fraction = tied / self.counts[self.time_of_event] * efron
        self.total = self.by_time(weights)
        self.weight = (self.total / self.counts)[self.time_of_event]
        self._order()

    def _order(self) -> None:
        """Order a running sum that goes back in time, and note where each event reads it.

        Rows join at their last time, its events last, and those that entered late leave again.
        """
        opens = np.diff(self.strata, prepend=-1) != 0  # a stratum's first time
        joining = np.flatnonzero(self.low < self.high)
        leaving = joining[~opens[self.low[joining]]]
        when = np.concatenate([self.high[joining], self.low[leaving]]) - 1
        phase = np.concatenate([1 + self.is_event[joining], np.zeros(len(leaving), dtype=int)])
        key = 3 * (len(opens) - when) + phase
        order = np.argsort(key, kind="stable")
        self.has_late_entries = len(leaving) > 0
        rows = np.concatenate([joining, leaving])[order].astype(np.uint32)
        sign = np.where(phase[order], 1.0, -1.0)
        carry = 1.0 * (np.diff(self.strata[when[order]], prepend=-1) == 0)
        ends = np.searchsorted(key[order], 3 * (len(opens) - self.time_of_event) + 2, "right")
        before = (
            ends - self.counts[self.time_of_event]
        )  # the sum without the tied events; entry 0 is empty
        before *= carry[before].astype(int)
        reads = np.array([ends, before], dtype=np.uint32)
        self._plan = rows, sign, carry, reads, self.fraction

    def by_time(self, values: np.ndarray) -> np.ndarray:
        """Sum the rows' values over the events at each time."""
        return np.bincount(self.high[self.is_event] - 1, values[self.is_event], len(self.counts))

    def sums(self, x: np.ndarray, risk: np.ndarray) -> np.ndarray:
        """Return (columns, events): the sums of x times `risk` over each event's denominator."""
        out = np.empty((len(x), len(self.time_of_event)))
        _sums(_plain(x), risk, *self._plan, out)
        return out

    def transposed_sums(self, values: np.ndarray, risk: np.ndarray) -> np.ndarray:
        """Return (columns, rows): the transpose of `sums`, applied to values by event."""
        out = np.zeros((len(values), len(risk)))
        _transposed_sums(_plain(values), risk, *self._plan, out)
        return out

    def concordance(self, eta: np.ndarray, weights: np.ndarray) -> Measure:
        """Return Harrell's C: how often an event has a higher eta than another row at risk."""
        rank = np.unique(eta, return_inverse=True)[1] + 1
        end = self.high - self.is_event  # a tied event is no rival
        rivals = np.flatnonzero(self.low < end)
        when = np.concatenate([self.low[rivals], end[rivals], self.high[self.is_event] - 1])
        rows = np.concatenate([rivals, rivals, np.flatnonzero(self.is_event)])
        change = np.repeat([1, -1, 0], [len(rivals), len(rivals), len(self.time_of_event)])
        order = np.lexsort([change == 0, when])
        rows, change = rows[order], change[order]
        is_event = change == 0
        # An event meets the rivals who are present. A rival meets the events while it is.
        lower_rivals, rivals_met = _below_so_far(rank[rows], change * weights[rows])
        lower_events, events_met = _below_so_far(rank[rows], is_event * weights[rows])
        wins = np.where(is_event, lower_rivals, change * (lower_events - events_met))
        pairs = np.where(is_event, rivals_met, -change * events_met)
        shares = weights * np.array(
            [np.bincount(rows, by_step, len(eta)) for by_step in (wins, pairs)]
        )
        rounding = (
            HALF_DIGITS * weights.mean() ** 2
        )  # what the signed steps leave when there is no pair
        return Measure.of_ratio("concordance", shares, rows_per_term=2, negligible=rounding)


def _plain(values: np.ndarray) -> np.ndarray:
    """One array type means one compiled version."""
    return np.ascontiguousarray(values) if values.flags.writeable else np.array(values, order="C")


@kernel
def _sums(
    x: np.ndarray,
    risk: np.ndarray,
    rows: np.ndarray,
    sign: np.ndarray,
    carry: np.ndarray,
    reads: np.ndarray,
    fraction: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the weighted sum of each column of `x` over each event's risk set to `out`.

    `x` is (columns, rows) and `out` (columns, events). A running sum lets rows join and leave in
    `RiskSets._order`, and restarts where `carry` is 0, at a new stratum. It is read with and
    without the tied events, and `fraction` mixes the two as in Efron (1977).
    """
    running = np.zeros(len(rows) + 1)
    for j in range(len(x)):
        column = x[j]
        target = out[j]
        total = 0.0
        for n in range(len(rows)):
            total = total * carry[n] + column[rows[n]] * (sign[n] * risk[rows[n]])
            running[n + 1] = total
        for e in range(len(fraction)):
            with_ties, without = running[reads[0, e]], running[reads[1, e]]
            target[e] = (1 - fraction[e]) * with_ties + fraction[e] * without


@kernel
def _transposed_sums(
    values: np.ndarray,
    risk: np.ndarray,
    rows: np.ndarray,
    sign: np.ndarray,
    carry: np.ndarray,
    reads: np.ndarray,
    fraction: np.ndarray,
    out: np.ndarray,
) -> None:
    """Run `_sums` backwards, which gives its transpose."""
    read = np.zeros(len(rows) + 1)
    for j in range(len(values)):
        column = values[j]
        target = out[j]
        total = 0.0
        for e in range(len(fraction)):
            read[reads[0, e]] += (1 - fraction[e]) * column[e]
            read[reads[1, e]] += fraction[e] * column[e]
        for n in range(len(rows) - 1, -1, -1):
            total += read[n + 1]
            read[n + 1] = 0.0
            target[rows[n]] += total * (sign[n] * risk[rows[n]])
            total *= carry[n]


@kernel
def _below_so_far(rank: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return for each step the weight of the earlier ones of lower rank, and that of all earlier.

    Ranks start at 1, and a tie counts half. A Fenwick tree holds the running sums by rank.
    """
    tree = np.zeros(rank.max() + 1 if len(rank) else 1)
    below, total = np.zeros(len(rank)), np.zeros(len(rank))
    so_far = 0.0
    for n in range(len(rank)):
        for node in (rank[n] - 1, rank[n]):
            while node > 0:
                below[n] += tree[node] / 2
                node -= node & -node
        total[n] = so_far
        so_far += weight[n]
        node = rank[n]
        while node < len(tree):
            tree[node] += weight[n]
            node += node & -node
    return below, total
