"""One p-value a predictor, given a model."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pseudolik.evidence import patterns, screening
from pseudolik.evidence.marginals import Flat, flattened
from pseudolik.evidence.precise import Tests, precise
from pseudolik.scores import efficient
from pseudolik.scores.approximation import Localizer, QuadraticApproximation, approximate
from pseudolik.scores.candidates import Candidate, Candidates

_WORTH_CHECKING = 0.05  # rough p-values below this are replaced by precise ones
_BEYOND_DOUBT = 1e-3  # an adjusted p-value below which stepping back need not be exact
_LEAST_WEIGHT = 0.1


@dataclass(frozen=True)
class Evidence:
    """By predictor."""

    log_p: np.ndarray
    pattern: np.ndarray  # position in PATTERNS, or -1 where there is nothing to test
    lead: np.ndarray  # the experiment, or -1
    count: int  # of the predictors that the search could select

    @property
    def log_adjusted(self) -> np.ndarray:
        return np.minimum(self.log_p + np.log(max(self.count, 1)), 0)


class PredictorTester:
    """Tests predictors at the models of one search."""

    def __init__(self, candidates: Candidates, at: Localizer) -> None:
        self.scaled, self.candidates, self.at = candidates.scaled, candidates, at
        self._count = len(self.scaled.usable)
        self._votes = np.zeros(len(patterns.PATTERNS))  # by the last model's predictors

    def evidence(self, model: Candidate) -> Evidence:
        scaled, flat = self.scaled, flattened(self.scaled, self.at(model))
        tests = Tests.empty(scaled.problem.n_predictors)
        selected = np.array(model.selected, dtype=int)
        tests.put(selected, self._of_selected(model, selected))
        own = np.zeros_like(tests.log_p)
        voters = selected[np.isfinite(tests.log_p[selected]).all(axis=1)]
        own[voters, tests.log_p[voters].argmin(axis=1)] = 1
        self._votes = own.sum(axis=0)

        outside = np.setdiff1d(scaled.usable, selected)
        bulk = outside[screening.suits(scaled, outside)]
        if len(bulk) > 32:
            tests.put(bulk, _owned(screening.rough(flat.scaled, flat.local, bulk), flat))
            weak = combine(tests.log_p[bulk], self._votes) > np.log(_WORTH_CHECKING)
            outside = np.setdiff1d(outside, bulk[weak])
        tests.put(outside, _precise(flat, outside, efficient.outside))
        pattern = tests.log_p.argmin(axis=1)
        # Where only one experiment can show an effect, that is a single one.
        alone = np.isinf(tests.log_p[:, patterns.SINGLE]) | (len(scaled.experiments) == 1)
        pattern = np.where(alone, patterns.SINGLE, pattern)
        lead = np.where(pattern == patterns.SINGLE, tests.lead[:, 1], tests.lead[:, 0])
        log_p = combine(tests.log_p, self._votes - own)
        return Evidence(log_p, np.where(lead < 0, -1, pattern), lead, self._count)

    def of_outside(self, model: Candidate, groups: np.ndarray) -> np.ndarray:
        """Return log P for a few sorted predictors, with the patterns weighted as last time."""
        flat = flattened(self.scaled, self.at(model))
        return combine(_precise(flat, groups, efficient.outside).log_p, self._votes)

    def of_inside(self, model: Candidate, groups: np.ndarray) -> np.ndarray:
        """Return log P for some of the model's own predictors, sorted."""
        return combine(self._of_selected(model, groups).log_p, self._votes)

    def _of_selected(self, model: Candidate, selected: np.ndarray) -> Tests:
        local = self.at(model)
        tests = Tests.empty(len(selected))  # several slabs cannot step back, so all are in doubt
        if all(one.experiment.data.n_linear_predictors == 1 for one in local):
            tests = precise(self.scaled, local, selected, efficient.inside)
        curved = not all(one.experiment.likelihood.quadratic for one in local)
        doubtful = curved & (tests.log_p.min(axis=1) > np.log(_BEYOND_DOUBT / max(self._count, 1)))
        # Stepping back sees nothing of a predictor that separates, or fits a response exactly.
        doubtful |= model.separated or not all(map(efficient.informative, local))
        for position in np.flatnonzero(doubtful):
            one = selected[[position]]
            tests.put(np.array([position]), self.without(model, int(one[0]), one))
        return tests

    def without(self, model: Candidate, predictor: int, groups: np.ndarray) -> Tests:
        """Test the sorted `groups` at the refit without `predictor`."""
        smaller = self.candidates(tuple(j for j in model.selected if j != predictor))
        return _precise(
            flattened(self.scaled, approximate(self.scaled, smaller)), groups, efficient.outside
        )


def _precise(
    flat: Flat,
    groups: np.ndarray,
    piece: Callable[[QuadraticApproximation, np.ndarray], efficient.EfficientScores],
) -> Tests:
    return _owned(precise(flat.scaled, flat.local, groups, piece), flat)


def _owned(tests: Tests, flat: Flat) -> Tests:
    return replace(tests, lead=flat.owner[tests.lead])


def combine(log_p: np.ndarray, votes: np.ndarray) -> np.ndarray:
    """Take the best pattern's p-value over its weight, which the other predictors vote on."""
    possible = np.isfinite(log_p)
    share = (votes + 0.5) / np.sum(votes + 0.5, axis=-1, keepdims=True)
    weights = possible * (_LEAST_WEIGHT + (1 - log_p.shape[1] * _LEAST_WEIGHT) * share)
    weights = np.where(possible, weights / weights.sum(axis=1, keepdims=True), 1)
    best = np.min(log_p - np.log(weights), axis=1)
    return np.where(possible.sum(axis=1) > 1, patterns.any_of(best), best)
