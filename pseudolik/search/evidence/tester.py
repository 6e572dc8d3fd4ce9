"""One p-value a predictor, given a model."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pseudolik.search.evidence import patterns, screening
from pseudolik.search.evidence.check import WORTH_CHECKING
from pseudolik.search.evidence.likelihood_ratios import (
    one_step_fits,
    with_ratios,
    with_wald_statistics,
)
from pseudolik.search.evidence.marginals import (
    MarginalExperiments,
    marginal_experiments,
    tested_by_class,
)
from pseudolik.search.evidence.patterns import PatternTests
from pseudolik.search.evidence.precise import precise_tests
from pseudolik.search.scores import efficient
from pseudolik.search.scores.approximation import LastApproximation, ModelApproximation, approximate
from pseudolik.search.scores.candidates import Candidate, Candidates
from pseudolik.search.scores.near_refit import QuadraticApproximation

_WORTH_SCREENING = 32  # predictors, up to which all are tested precisely at once
_BEYOND_DOUBT = 1e-3  # an adjusted p-value below which stepping back need not be exact
_LEAST_WEIGHT = 0.1  # of a pattern, so that an unusual one costs at most a factor of ten
_DECISIVE = 3  # the power of 1 / P in a vote. At 1, weak equal effects lose a point of power.


@dataclass(frozen=True)
class Evidence:
    """By predictor."""

    log_p: np.ndarray
    pattern: np.ndarray  # position in PATTERNS, or -1 where there is nothing to test
    lead: np.ndarray  # the experiment, or -1
    count: int  # of the predictors that the search could select
    statistic: np.ndarray  # for scattered effects
    df: np.ndarray  # of that statistic
    log_p_by_pattern: np.ndarray  # (predictors, patterns); infinite for a test that adds nothing
    votes: np.ndarray  # (predictors, patterns) that weighted them

    @property
    def log_adjusted(self) -> np.ndarray:
        return np.minimum(self.log_p + np.log(max(self.count, 1)), 0)

    def log_needed(self, predictor: int, log_threshold: float) -> np.ndarray:
        """Return, by pattern, the log P that would bring the predictor's own to a threshold."""
        possible = np.isfinite(self.log_p_by_pattern[predictor])
        weights = _pattern_weights(possible[None], self.votes[predictor])[0]
        if possible.sum() == 1:
            return np.full(len(weights), log_threshold)
        return np.log(np.minimum(weights * patterns.expected_number(log_threshold), 1))


class PredictorTester:
    """Tests predictors at the models of one search."""

    def __init__(self, candidates: Candidates, approximate_at: LastApproximation) -> None:
        self.scaled, self.candidates = candidates.scaled, candidates
        self.approximate_at = approximate_at
        self._count = len(self.scaled.usable)
        self._votes = np.zeros(len(patterns.PATTERNS))  # by the last model's predictors

    def evidence(self, model: Candidate) -> Evidence:
        """Test every predictor, given the model's others.

        Each selected predictor has one vote, which it shares between the patterns in proportion to
        a power of 1 / P. The votes weight the tests of the rest.
        """
        scaled = self.scaled
        marginal = marginal_experiments(self.approximate_at(model))
        tests = PatternTests.empty(scaled.problem.n_predictors)
        selected = np.array(model.selected, dtype=int)
        tests.put(selected, self._test_selected(model, selected))
        votes = np.zeros_like(tests.log_p)
        voters = selected[np.isfinite(tests.log_p[selected]).all(axis=1)]
        votes[voters] = special.softmax(-_DECISIVE * tests.log_p[voters], axis=1)
        self._votes = votes.sum(axis=0)

        unselected = np.setdiff1d(scaled.usable, selected)
        screened = unselected[screening.can_screen(scaled, unselected)]
        if len(screened) > _WORTH_SCREENING:
            screen_tests = screening.screening_tests(marginal.approximation, screened)
            tests.put(screened, replace(screen_tests, lead=marginal.owner[screen_tests.lead]))
            weak = combine(screen_tests.log_p, self._votes) > np.log(WORTH_CHECKING)
            unselected = np.setdiff1d(unselected, screened[weak])
        tests.put(unselected, _test_unselected(marginal, unselected))
        # Where only one experiment can show an effect, that is a single one.
        alone = np.isinf(tests.log_p[:, patterns.SINGLE]) | (len(scaled.experiments) == 1)
        pattern = np.where(alone, patterns.SINGLE, tests.log_p.argmin(axis=1))
        lead = np.where(pattern == patterns.SINGLE, tests.lead[:, 1], tests.lead[:, 0])
        votes = self._votes - votes  # no predictor votes on its own test
        log_p = combine(tests.log_p, votes)
        pattern[lead < 0] = -1
        return Evidence(
            log_p, pattern, lead, self._count, tests.statistic, tests.df, tests.log_p, votes
        )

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
        tests = PatternTests.empty(len(selected))
        doubtful = np.ones(len(selected), dtype=bool)  # tests by class have no step back
        if not tested_by_class(approximation.scaled):
            doubtful = _far_from_quadratic(approximation, selected)
            near = np.flatnonzero(~doubtful)
            tests.put(near, precise_tests(approximation, selected[near], _stepped_back))
        if not all(quadratic.experiment.likelihood.quadratic for quadratic in approximation):
            doubtful |= tests.log_p.min(axis=1) > np.log(_BEYOND_DOUBT / max(self._count, 1))
        # Stepping back sees nothing of a predictor that separates, or fits a response exactly.
        doubtful |= model.separated or not all(
            quadratic.has_residuals for quadratic in approximation
        )
        for position in np.flatnonzero(doubtful)[:, None]:
            tests.put(position, self.without(model, selected[position].item(), selected[position]))
        return tests

    def without(
        self, model: Candidate, predictor: int, groups: np.ndarray, ratios: bool = True
    ) -> PatternTests:
        """Test the sorted `groups` at the refit without `predictor`, by scores or by `ratios`."""
        smaller = self.candidates(tuple(j for j in model.selected if j != predictor))
        marginal = marginal_experiments(approximate(self.scaled, smaller))
        return _test_unselected(marginal, groups, ratios)


def _test_unselected(
    marginal: MarginalExperiments, groups: np.ndarray, ratios: bool = True
) -> PatternTests:
    scores_of = _ratio_scores if ratios else efficient.of_unselected
    tests = precise_tests(marginal.approximation, groups, scores_of)
    return replace(tests, lead=marginal.owner[tests.lead])


def _ratio_scores(
    quadratic: QuadraticApproximation, groups: np.ndarray
) -> efficient.EfficientScores:
    return with_ratios(efficient.of_unselected(quadratic, groups))


def _stepped_back(
    quadratic: QuadraticApproximation, groups: np.ndarray
) -> efficient.EfficientScores:
    return with_wald_statistics(efficient.of_selected(quadratic, groups))


def _far_from_quadratic(approximation: ModelApproximation, selected: np.ndarray) -> np.ndarray:
    """Mark the model's predictors that one step back does not take out of some experiment."""
    far = np.zeros(len(selected), dtype=bool)
    for quadratic, batch in approximation.in_batches(selected):
        if quadratic.store.width[batch[0]] and not quadratic.experiment.likelihood.quadratic:
            scores = efficient.of_selected(quadratic, batch)
            steps = one_step_fits(scores, in_model=True)
            far[np.searchsorted(selected, batch)] |= steps.far_from_quadratic
    return far


def combine(log_p: np.ndarray, votes: np.ndarray) -> np.ndarray:
    """Return log P from the (predictors, patterns) `log_p`, by a weighted Bonferroni rule.

    That is the smallest p-value over its weight.
    """
    possible = np.isfinite(log_p)
    best = np.min(log_p - np.log(_pattern_weights(possible, votes)), axis=1)
    return np.where(possible.sum(axis=1) > 1, patterns.any_of(best), best)


def _pattern_weights(possible: np.ndarray, votes: np.ndarray) -> np.ndarray:
    """Return the shares of the `votes`, with half a vote added and at least `_LEAST_WEIGHT`."""
    share = (votes + 0.5) / np.sum(votes + 0.5, axis=-1, keepdims=True)
    weights = possible * (_LEAST_WEIGHT + (1 - possible.shape[1] * _LEAST_WEIGHT) * share)
    return np.where(possible, weights / weights.sum(axis=1, keepdims=True), 1)
