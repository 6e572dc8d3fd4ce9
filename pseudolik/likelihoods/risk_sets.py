"""Sums over the risk sets of censored times, each in O(n) after one sort."""

import numpy as np

from pseudolik.runtime import kernel


class RiskSets:
    """The distinct event times, by stratum. Row i is at risk at those from `low` to before `high`.

    Each event has a denominator of its own: its time's sum over those at risk, less a `fraction`
    of the sum over the tied events. That is 0 in Breslow's form and k / d in Efron's.
    """

    def __init__(self, y: np.ndarray, weights: np.ndarray, efron: bool) -> None:
        start, stop, status, strata = y.T
        values, ranks = np.unique(np.concatenate([start, stop]), return_inverse=True)
        first, last = ranks.reshape(2, -1) + len(values) * strata.astype(np.int64)
        self.is_event = status == 1
        keys, self.counts = np.unique(last[self.is_event], return_counts=True)
        self.low, self.high = (np.searchsorted(keys, own, "right") for own in (first, last))
        self.times, self.strata = values[keys % max(len(values), 1)], keys // max(len(values), 1)
        self.opens = np.diff(self.strata, prepend=-1) != 0  # a stratum's first time
        self.at = np.repeat(np.arange(len(keys)), self.counts)  # each event's time
        tied = np.arange(len(self.at)) - (np.cumsum(self.counts) - self.counts)[self.at]
        self.fraction = tied / self.counts[self.at] * efron
        self.total = self.by_time(weights)
        self.weight = (self.total / self.counts)[self.at]

    def by_time(self, values: np.ndarray) -> np.ndarray:
        """Sum the rows' values over the events at each time."""
        return np.bincount(self.high[self.is_event] - 1, values[self.is_event], len(self.counts))

    def sums(self, x: np.ndarray, risk: np.ndarray) -> np.ndarray:
        """Return (columns, events): the sums of x times `risk` over each event's denominator."""
        out = np.empty((len(x), len(self.at)))
        _sums(
            _plain(x),
            risk,
            self.low,
            self.high,
            self.is_event,
            self.opens,
            self.at,
            self.fraction,
            out,
        )
        return out

    def spread(self, values: np.ndarray, risk: np.ndarray) -> np.ndarray:
        """Return (columns, rows): the transpose of `sums`, applied to values by event."""
        out = np.empty((len(values), len(risk)))
        _spread(
            _plain(values),
            risk,
            self.low,
            self.high,
            self.is_event,
            self.opens,
            self.at,
            self.fraction,
            out,
        )
        return out

    def concordance(self, eta: np.ndarray, weights: np.ndarray) -> float:
        """Return Harrell's C: how often an event has a higher eta than another row at risk."""
        rank = np.unique(eta, return_inverse=True)[1] + 1
        end = self.high - self.is_event  # a tied event is no rival
        rivals = np.flatnonzero(self.low < end)
        when = np.concatenate([self.low[rivals], end[rivals], self.high[self.is_event] - 1])
        rows = np.concatenate([rivals, rivals, np.flatnonzero(self.is_event)])
        change = np.repeat([1, -1, 0], [len(rivals), len(rivals), len(self.at)])
        order = np.lexsort([change == 0, when])
        wins, pairs = _pairs(
            rank[rows[order]], weights[rows[order]], change[order], np.zeros(len(eta) + 1)
        )
        return wins / pairs if pairs > 1e-9 * weights.mean() ** 2 else np.nan


def _plain(values: np.ndarray) -> np.ndarray:
    """One array type means one compiled version."""
    return np.require(values, float, ["C", "W", "E"])


@kernel
def _sums(
    x: np.ndarray,
    risk: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    is_event: np.ndarray,
    opens: np.ndarray,
    at: np.ndarray,
    fraction: np.ndarray,
    out: np.ndarray,
) -> None:
    total, tied = np.empty(len(opens)), np.empty(len(opens))
    for j in range(len(x)):
        for t in range(len(opens)):
            total[t] = tied[t] = 0.0
        for i in range(len(risk)):
            if low[i] < high[i]:
                value = x[j, i] * risk[i]
                total[high[i] - 1] += value
                tied[high[i] - 1] += value * is_event[i]
                if not opens[low[i]]:
                    total[low[i] - 1] -= value
        for t in range(len(opens) - 1, 0, -1):
            if not opens[t]:
                total[t - 1] += total[t]
        for e in range(len(at)):
            out[j, e] = total[at[e]] - fraction[e] * tied[at[e]]


@kernel
def _spread(
    values: np.ndarray,
    risk: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    is_event: np.ndarray,
    opens: np.ndarray,
    at: np.ndarray,
    fraction: np.ndarray,
    out: np.ndarray,
) -> None:
    total, tied = np.empty(len(opens)), np.empty(len(opens))
    for j in range(len(values)):
        for t in range(len(opens)):
            total[t] = tied[t] = 0.0
        for e in range(len(at)):
            total[at[e]] += values[j, e]
            tied[at[e]] += fraction[e] * values[j, e]
        for t in range(1, len(opens)):
            if not opens[t]:
                total[t] += total[t - 1]
        for i in range(len(risk)):
            value = 0.0
            if low[i] < high[i]:
                value = total[high[i] - 1] - tied[high[i] - 1] * is_event[i]
                if not opens[low[i]]:
                    value -= total[low[i] - 1]
            out[j, i] = value * risk[i]


@kernel
def _pairs(
    rank: np.ndarray, weight: np.ndarray, change: np.ndarray, tree: np.ndarray
) -> tuple[float, float]:
    """Let rows join and leave a Fenwick tree of ranks, and compare those with no `change` to it."""
    wins = pairs = present = 0.0
    for n in range(len(rank)):
        if change[n]:
            present += change[n] * weight[n]
            node = rank[n]
            while node < len(tree):
                tree[node] += change[n] * weight[n]
                node += node & -node
            continue
        pairs += weight[n] * present
        for node in (rank[n] - 1, rank[n]):
            while node > 0:
                wins += weight[n] * tree[node] / 2
                node -= node & -node
    return wins, pairs
