"""The adaptive search: adding and dropping predictors by their evidence."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from pseudolik.base.multiplicity import FAMILY_WISE, log_level, qvalues
from pseudolik.search.evidence.tester import Evidence, PredictorTester
from pseudolik.search.scores.candidates import Candidate
from pseudolik.search.selection.refine import Move

_RETESTED = 24  # of the best additions, between two passes over all predictors


def log_threshold(evidence: Evidence, fdr: float | None) -> float:
    """Return the log of Bonferroni's threshold, or of Benjamini and Hochberg's (1995)."""
    n_discoveries = 0
    if fdr is not None:
        n_discoveries = int(np.sum(qvalues(np.exp(evidence.log_p), evidence.count) <= fdr))
    return log_level(evidence.count, fdr, n_discoveries)


class AdaptiveSearch:
    """Adds before it drops, since each real predictor sharpens the tests of the others."""

    def __init__(self, tester: PredictorTester, model: Candidate, max_selected: int | None) -> None:
        self._tester = tester
        self._max_selected = max_selected
        self._scaled = tester.scaled
        self._seen = {model.selected}
        self.model, self.evidence = model, tester.evidence(model)

    def run(self, fdr: float | None, tick: Callable[[], object]) -> list[Move]:
        """Search at the family-wise rate, and then with `fdr` go on from there.

        The second search keeps what the first found. A weak addition could otherwise take the
        evidence from a strong predictor that it is correlated with, and push it out. An `fdr`
        under the usual family-wise rate is also the first search's rate.
        """
        family_wise = np.log(min(FAMILY_WISE, fdr or 1) / max(self.evidence.count, 1))
        moves = self._settle(lambda _: family_wise, (), tick)
        if fdr is not None:
            self._seen = {self.model.selected}
            moves += self._settle(partial(log_threshold, fdr=fdr), self.model.selected, tick)
        return moves

    def _settle(
        self,
        threshold_for: Callable[[Evidence], float],
        kept: tuple[int, ...],
        tick: Callable[[], object],
    ) -> list[Move]:
        """Move until the model is the set that its own evidence selects, or would repeat itself."""
        moves: list[Move] = []
        while True:
            threshold = threshold_for(self.evidence)
            new_moves = list(self._additions(threshold)) or list(self._drop(threshold, kept))
            if not new_moves:
                return moves
            moves += new_moves
            self.evidence = self._tester.evidence(self.model)
            tick()

    def _step(self, selected: tuple[int, ...], log_p: float) -> Move:
        self._seen.add(selected)
        move = Move.between(self.model, self._tester.candidates(selected), float(np.exp(log_p)))
        self.model = move.model
        return move

    def _additions(self, threshold: float) -> Iterator[Move]:
        """Add the strongest predictor that passes and fits, and retest the runners-up, in turn."""
        passing = np.flatnonzero(self.evidence.log_p <= threshold)
        waiting = np.setdiff1d(passing, self.model.selected)
        log_p = self.evidence.log_p[waiting]
        while len(waiting):
            order = np.argsort(log_p, kind="stable")
            order = order[log_p[order] <= threshold]
            for best in order:
                trial = self._scaled.hierarchy.closure([*self.model.selected, int(waiting[best])])
                if trial not in self._seen and self._scaled.fits(trial, self._max_selected):
                    break
            else:
                return
            yield self._step(trial, log_p[best])
            waiting = np.setdiff1d(waiting[order[:_RETESTED]], self.model.selected)
            log_p = self._tester.log_p_unselected(self.model, waiting)

    def _drop(self, threshold: float, kept: tuple[int, ...]) -> Iterator[Move]:
        """Drop the weakest predictor that fails, unless it is `kept` or an interaction needs it."""
        selected, log_p = self.model.selected, self.evidence.log_p
        hierarchy = self._scaled.hierarchy
        for j in sorted(selected, key=lambda j: -log_p[j]):
            if log_p[j] > threshold and j not in kept and not hierarchy.needs(selected, j):
                yield self._step(hierarchy.without(selected, j), log_p[j])
                return
