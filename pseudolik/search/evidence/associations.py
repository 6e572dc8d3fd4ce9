"""Each predictor's evidence on its own, given only the unpenalised terms."""

from typing import NamedTuple

from pseudolik.design.problem import Problem
from pseudolik.search import small_sites
from pseudolik.search.calibration.robust_scale import tuned_to
from pseudolik.search.evidence.inflation import Inflation, inflation
from pseudolik.search.evidence.tester import Evidence, PredictorTester
from pseudolik.search.scores.approximation import LastApproximation, ModelApproximation
from pseudolik.search.scores.candidates import Candidates
from pseudolik.search.solver.scaling import scale_problem


class Scan(NamedTuple):
    evidence: Evidence
    inflation: Inflation
    at_null: ModelApproximation


def scan(problem: Problem) -> Scan:
    """Test every predictor at the null model; an interaction is first cleared of its margins."""
    excluded = small_sites.cannot_estimate(problem, (), small_sites.small_experiments(problem))
    scaled = scale_problem(tuned_to(problem.without_predictors(excluded), ()), hierarchy=True)
    candidates, approximate_at = Candidates(scaled), LastApproximation(scaled)
    evidence = PredictorTester(candidates, approximate_at).evidence(candidates(()))
    at_null = approximate_at(candidates(()))
    return Scan(evidence, inflation(at_null, (), evidence), at_null)
