"""Each predictor's evidence on its own, given only the unpenalised terms."""

from pseudolik.design.problem import Problem
from pseudolik.search import small_sites
from pseudolik.search.calibration.robust_scale import tuned_to
from pseudolik.search.evidence.tester import Evidence, PredictorTester
from pseudolik.search.scores.approximation import LastApproximation
from pseudolik.search.scores.candidates import Candidates
from pseudolik.search.solver.scaling import scale_problem


def marginal_evidence(problem: Problem) -> Evidence:
    """Test every predictor at the null model; an interaction is first cleared of its margins."""
    excluded = small_sites.cannot_estimate(problem, (), small_sites.small_experiments(problem))
    scaled = scale_problem(tuned_to(problem.without_predictors(excluded), ()), hierarchy=True)
    candidates = Candidates(scaled)
    return PredictorTester(candidates, LastApproximation(scaled)).evidence(candidates(()))
