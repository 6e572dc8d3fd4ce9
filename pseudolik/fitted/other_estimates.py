"""What a fit keeps beside the refit: for penalised predictions, and for pooling."""

from dataclasses import replace

import numpy as np

from pseudolik import linalg
from pseudolik.design.description import Design, ExperimentDesign
from pseudolik.design.recipe import Recipe
from pseudolik.fitted.record import Absorbed, Coefficients, ExperimentRecord, PathRecord, Steady
from pseudolik.inference.estimate import Estimate
from pseudolik.problem import UNPENALIZED, Matrix
from pseudolik.solver.firth import firth
from pseudolik.solver.scaling import ScaledExperiment

AMPLE_DF = 50  # of a coefficient's variance, from which it is pooled as it stands


def at_point(design: Design, path: PathRecord, row: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return each experiment's columns at a point of the path, and their coefficients."""
    sizes = [len(labels) for labels in path.measured.values()]
    params = np.zeros(sum(sizes))
    params[path.positions] = path.values[row]
    found = []
    for one, place in zip(design.searched.experiments, linalg.slices(sizes), strict=True):
        columns = np.flatnonzero((params[place] != 0) | (one.layout.term_of < 0))
        found.append((columns, params[place][columns]))
    return found


def recipe_of(names: ExperimentDesign, columns: np.ndarray) -> Recipe:
    return Recipe.of(names.layout, columns, names.offsets, names.responses)


def with_penalized(
    design: Design, experiments: tuple[ExperimentRecord, ...], point: PathRecord
) -> tuple[ExperimentRecord, ...]:
    found, searched = [], design.searched
    for k, (columns, params) in enumerate(at_point(design, point, 0)):
        one, names, data = experiments[k], searched.experiments[k], searched.problem.experiments[k]
        eta = data.response.offset + params @ data.matrix.dense(columns)
        if one.n_rows < len(eta):  # the estimates have the complete rows only
            eta = eta[np.isin(names.rows, one.rows.rows)]
        response = one.rows.response
        refit = response.offset + one.params @ one.rows.x
        apart = (eta - refit)[None]
        gap = response.likelihood.curvature(refit).gram(apart).item() / one.n_rows
        penalized = Coefficients(recipe_of(names, columns), params, gap / one.scale)
        found.append(replace(one, penalized=penalized, training=replace(one.rows, penalized=eta)))
    return tuple(found)


def absorbed(
    names: ExperimentDesign, matrix: Matrix, chosen: tuple[int, ...], estimate: Estimate
) -> tuple[Absorbed | None, np.ndarray | None]:
    """Regress the model's columns on those that were estimated; return them too."""
    columns = np.flatnonzero(np.isin(matrix.predictor, [UNPENALIZED, *chosen]))
    if len(columns) == len(estimate.columns):
        return None, None
    sample, whole = estimate.sample, matrix.dense(columns)
    root = np.sqrt(sample.likelihood.curvature(sample.eta).diagonal + 1e-300)
    loadings = np.zeros((0, len(columns)))
    if len(estimate.columns):
        loadings = np.linalg.lstsq((sample.x() * root).T, (whole * root).T, rcond=None)[0]
        loadings[np.abs(loadings) < 1e-8 * np.abs(whole).max(axis=1)] = 0.0
        loadings = sample.to_data_scale() @ loadings
        loadings[:, np.isin(columns, estimate.columns)] = np.eye(len(loadings))
    return Absorbed(recipe_of(names, columns), loadings), whole


def steady(experiment: ScaledExperiment, estimate: Estimate, df: np.ndarray) -> Steady | None:
    likelihood, sample = experiment.likelihood, estimate.sample
    if likelihood.quadratic or not estimate.converged or np.all(df >= AMPLE_DF):
        return None
    x = sample.x()
    coef = None if sample.separated else firth(x, likelihood, estimate.coef, sample.scale)
    coef = estimate.coef if coef is None else coef
    variances = []
    for eta in (likelihood.offset + coef @ x, experiment.null.eta):
        root = linalg.invert_lower(linalg.damped_cholesky(likelihood.curvature(eta).gram(x)))
        variances.append(np.sum((root @ sample.to_data_scale().T) ** 2, axis=0))
    return Steady(experiment.unscale(estimate.columns, coef), *variances)
