"""Constants that a loss takes from residuals, such as Huber's scale."""

from dataclasses import replace

import numpy as np

from pseudolik.columns.owned import OwnedColumns
from pseudolik.columns.store import UNPENALIZED
from pseudolik.design.problem import ExperimentData, Matrix, Problem
from pseudolik.likelihoods.abilities import Tunable, recentred, robust_scale
from pseudolik.search.calibration.pilot import Pilot
from pseudolik.search.options import PathOptions
from pseudolik.search.solver.refit import first_guess, refit
from pseudolik.search.solver.scaling import ScaledProblem, scale_problem

_PILOTS = 4  # at most; the scale falls as the pilot finds more of the signal
_NEAR = 0.2  # a relative change in a scale that hardly changes which rows are downweighted
_ITERATIONS = 200  # between a refit and its scale, which converge linearly
_EXACT = 1e-11  # the change at which they end for reported estimates


def scaled_for_search(problem: Problem, options: PathOptions) -> ScaledProblem:
    """Scale the problem, with its robust scales taken at a pilot model and then held fixed."""
    tunable = any(_is_tunable(data) for data in problem.experiments)
    problem = tuned_to(problem, (), _NEAR)
    for _ in range(_PILOTS if tunable else 0):
        scaled = scale_problem(problem, options.standardize, options.hierarchy)
        pilot = scaled.hierarchy.with_forced(Pilot(scaled).search(scaled).selected)
        before = [robust_scale(data.response.family) for data in problem.experiments]
        problem = tuned_to(problem, pilot, _NEAR / 10)
        after = [robust_scale(data.response.family) for data in problem.experiments]
        if all(abs(b / a - 1) <= _NEAR for a, b in zip(before, after, strict=True) if a and b):
            break
    return scale_problem(problem, options.standardize, options.hierarchy)


def tuned_to(problem: Problem, selected: tuple[int, ...], tolerance: float = _EXACT) -> Problem:
    """Return the problem with the constants that a model's own residuals give back."""
    if not any(_is_tunable(data) for data in problem.experiments):
        return problem
    experiments = (
        _tuned(data, selected, tolerance) if _is_tunable(data) else data
        for data in problem.experiments
    )
    return replace(problem, experiments=tuple(experiments))


def _is_tunable(data: ExperimentData) -> bool:
    return isinstance(data.response.likelihood, Tunable)


def _tuned(data: ExperimentData, selected: tuple[int, ...], tolerance: float) -> ExperimentData:
    """Refit the model and renew the loss's constants from its residuals, in turn."""
    columns = data.matrix.columns_of(selected)
    values = OwnedColumns(data.matrix.dense(columns))
    unpenalized = np.full(len(columns), UNPENALIZED)
    matrix = Matrix(values, unpenalized, data.matrix.intercept)
    x = matrix.store(n_predictors=0).gather(np.arange(len(columns)))
    response, coef = data.response, None
    for _ in range(_ITERATIONS):
        likelihood = recentred(response.likelihood)[0] if matrix.intercept else response.likelihood
        fit = refit(x, likelihood, first_guess(x, likelihood) if coef is None else coef)
        x = x[fit.keep]
        coef = fit.coef
        assert isinstance(likelihood, Tunable)
        family, change = likelihood.tuned(fit.eta)
        response = replace(response, family=family)
        if change <= tolerance:
            break
    return replace(data, response=response)
