"""Constants that a loss takes from residuals, such as Huber's scale."""

from dataclasses import replace

import numpy as np

from pseudolik.calibration.pilot import Pilot
from pseudolik.columns.owned import OwnedColumns
from pseudolik.columns.store import ColumnStore
from pseudolik.options import PathOptions
from pseudolik.problem import UNPENALIZED, ExperimentData, Matrix, Problem
from pseudolik.solver.refit import first_guess, refit
from pseudolik.solver.scaling import ScaledProblem, scale_problem

_ROUNDS, _NEAR = 4, 0.2  # of pilot searches, until the constants change by no more than this share
_ITERATIONS, _EXACT = 200, 1e-11


def scaled_for_search(problem: Problem, options: PathOptions) -> ScaledProblem:
    """Scale the problem, with its constants taken at a pilot model and then held fixed."""
    tunable = any(data.response.likelihood.tunable for data in problem.experiments)
    problem = tuned_to(problem, (), _NEAR)
    for _ in range(_ROUNDS if tunable else 0):
        scaled = scale_problem(problem, options.standardize, options.hierarchy)
        pilot, old = scaled.hierarchy.with_forced(Pilot(scaled).search(scaled).selected), problem
        problem = tuned_to(problem, pilot, _NEAR / 10)
        pairs = zip(old.experiments, problem.experiments, strict=True)
        spreads = [
            (a.response.family.robust_scale, b.response.family.robust_scale) for a, b in pairs
        ]
        if all(abs(new / then - 1) <= _NEAR for then, new in spreads if then and new):
            break
    return scale_problem(problem, options.standardize, options.hierarchy)


def tuned_to(problem: Problem, selected: tuple[int, ...], tolerance: float = _EXACT) -> Problem:
    """Return the problem with the constants that a model's own residuals give back."""
    if not any(data.response.likelihood.tunable for data in problem.experiments):
        return problem
    experiments = (
        _tuned(data, selected, tolerance) if data.response.likelihood.tunable else data
        for data in problem.experiments
    )
    return replace(problem, experiments=tuple(experiments))


def _tuned(data: ExperimentData, selected: tuple[int, ...], tolerance: float) -> ExperimentData:
    columns = data.matrix.columns_of(selected)
    matrix = Matrix(
        OwnedColumns(data.matrix.dense(columns)),
        np.full(len(columns), UNPENALIZED),
        data.matrix.intercept,
    )
    x, response = ColumnStore(matrix, 0).gather(np.arange(len(columns))), data.response
    coef = None
    for _ in range(_ITERATIONS):
        likelihood = response.likelihood.recentred()[0] if matrix.intercept else response.likelihood
        fit = refit(x, likelihood, first_guess(x, likelihood) if coef is None else coef)
        x, coef = x[fit.keep], fit.coef
        family, change = likelihood.tuned(fit.eta)
        response = replace(response, family=family)
        if change <= tolerance:
            break
    return replace(data, response=response)
