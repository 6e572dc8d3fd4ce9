"""One p-value a predictor, given a model."""

from dataclasses import dataclass, replace

import numpy as np

from pseudolik.evidence import patterns, screening
from pseudolik.evidence.marginals import MarginalExperiments, marginal_experiments
from pseudolik.evidence.patterns import PatternTests
from pseudolik.evidence.precise import precise_tests
from pseudolik.scores import efficient
from pseudolik.scores.approximation import LastApproximation, approximate
from pseudolik.scores.candidates import Candidate, Candidates

_WORTH_SCREENING = 32  # predictors, up to which all are tested precisely at once
_WORTH_CHECKING = 0.05  # a screening p-value above this is selected by no threshold
_BEYOND_DOUBT = 1e-3  # an adjusted p-value below which stepping back need not be exact
_LEAST_WEIGHT = 0.1  # of a pattern, so that an unusual one costs at most a factor of ten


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

    def __init__(self, candidates: Candidates, approximate_at: LastApproximation) -> None:
        self.scaled, self.candidates = candidates.scaled, candidates
        self.approximate_at = approximate_at
        self._count = len(self.scaled.usable)
        self._votes = np.zeros(len(patterns.PATTERNS))  # by the last model's predictors

    def evidence(self, model: Candidate) -> Evidence:
        """Test every predictor, given the model's others.

        Each selected predictor votes for its best pattern, which weights the tests of the rest.
        """
        scaled = self.scaled
        marginal = marginal_experiments(self.approximate_at(model))
        tests = PatternTests.empty(scaled.problem.n_predictors)
        selected = np.array(model.selected, dtype=int)
        tests.put(selected, self._test_selected(model, selected))
        votes = np.zeros_like(tests.log_p)
        voters = selected[np.isfinite(tests.log_p[selected]).all(axis=1)]
        votes[voters, tests.log_p[voters].argmin(axis=1)] = 1
        self._votes = votes.sum(axis=0)

        unselected = np.setdiff1d(scaled.usable, selected)
        screened = unselected[screening.can_screen(scaled, unselected)]
        if len(screened) > _WORTH_SCREENING:
            screen_tests = screening.screening_tests(marginal.approximation, screened)
            tests.put(screened, replace(screen_tests, lead=marginal.owner[screen_tests.lead]))
            weak = combine(screen_tests.log_p, self._votes) > np.log(_WORTH_CHECKING)
            unselected = np.setdiff1d(unselected, screened[weak])
        tests.put(unselected, _test_unselected(marginal, unselected))
        # Where only one experiment can show an effect, that is a single one.
        alone = np.isinf(tests.log_p[:, patterns.SINGLE]) | (len(scaled.experiments) == 1)
        pattern = np.where(alone, patterns.SINGLE, tests.log_p.argmin(axis=1))
        lead = np.where(pattern == patterns.SINGLE, tests.lead[:, 1], tests.lead[:, 0])
        log_p = combine(tests.log_p, self._votes - votes)  # no predictor votes on its own test
        return Evidence(log_p, np.where(lead < 0, -1, pattern), lead, self._count)

    def log_p_unselected(self, model: Candidate, groups: np.ndarray) -> np.ndarray:
        """Return log P for a few sorted predictors, with the patterns weighted as last time."""
        marginal = marginal_experiments(self.approximate_at(model))
        return combine(_test_unselected(marginal, groups).log_p, self._votes)

    def log_p_selected(self, model: Candidate, groups: np.ndarray) -> np.ndarray:
        """Return the same for some of the model's own predictors."""
        return combine(self._test_selected(model, groups).log_p, self._votes)

    def _test_selected(self, model: Candidate, selected: np.ndarray) -> PatternTests:
        """Step back from the fit, and refit without a predictor only where that could mislead."""
        approximation = self.approximate_at(model)
        tests = PatternTests.empty(len(selected))  # a multinomial fit has no step back
        if all(at.data.n_linear_predictors == 1 for at in approximation):
            tests = precise_tests(approximation, selected, efficient.of_selected)
        inexact = not all(at.experiment.likelihood.quadratic for at in approximation)
        doubtful = inexact & (tests.log_p.min(axis=1) > np.log(_BEYOND_DOUBT / max(self._count, 1)))
        # Stepping back sees nothing of a predictor that separates, or fits a response exactly.
        doubtful |= model.separated or not all(at.has_residuals for at in approximation)
        for position in np.flatnonzero(doubtful)[:, None]:
            tests.put(position, self.without(model, selected[position].item(), selected[position]))
        return tests

    def without(self, model: Candidate, predictor: int, groups: np.ndarray) -> PatternTests:
        """Test the sorted `groups` at the refit without `predictor`."""
        smaller = self.candidates(tuple(j for j in model.selected if j != predictor))
        return _test_unselected(marginal_experiments(approximate(self.scaled, smaller)), groups)


def _test_unselected(marginal: MarginalExperiments, groups: np.ndarray) -> PatternTests:
    tests = precise_tests(marginal.approximation, groups, efficient.of_unselected)
    return replace(tests, lead=marginal.owner[tests.lead])


def combine(log_p: np.ndarray, votes: np.ndarray) -> np.ndarray:
    """Return log P from the (predictors, patterns) `log_p`, by a weighted Bonferroni rule.

    That is the smallest p-value over its weight. The weights are the shares of the `votes`, with
    half a vote added to each pattern, and at least `_LEAST_WEIGHT`.
    """
    possible = np.isfinite(log_p)
    share = (votes + 0.5) / np.sum(votes + 0.5, axis=-1, keepdims=True)
    weights = possible * (_LEAST_WEIGHT + (1 - log_p.shape[1] * _LEAST_WEIGHT) * share)
    weights = np.where(possible, weights / weights.sum(axis=1, keepdims=True), 1)
    best = np.min(log_p - np.log(weights), axis=1)
    return np.where(possible.sum(axis=1) > 1, patterns.any_of(best), best)
