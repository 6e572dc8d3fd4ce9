"""Each predictor's evidence on its own, given only the unpenalised terms."""

from pseudolik import small_sites
from pseudolik.calibration.robust_scale import tuned_to
from pseudolik.evidence.tester import Evidence, PredictorTester
from pseudolik.problem import Problem
from pseudolik.scores.approximation import LastApproximation
from pseudolik.scores.candidates import Candidates
from pseudolik.solver.scaling import scale_problem


def marginal_evidence(problem: Problem) -> Evidence:
    """Test every predictor at the null model; an interaction is first cleared of its margins."""
    excluded = small_sites.cannot_estimate(problem, (), small_sites.small_experiments(problem))
    scaled = scale_problem(tuned_to(problem.null_only(excluded), ()), hierarchy=True)
    candidates = Candidates(scaled)
    return PredictorTester(candidates, LastApproximation(scaled)).evidence(candidates(()))
