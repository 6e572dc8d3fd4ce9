"""What a fit keeps beside the refit: for penalised predictions, and for pooling."""

from dataclasses import replace

import numpy as np

from pseudolik import linalg
from pseudolik.design.description import Design, ExperimentDesign
from pseudolik.design.recipe import Recipe
from pseudolik.inference.estimate import Estimate
from pseudolik.problem import Matrix
from pseudolik.record.fit import (
    Aliasing,
    BiasReducedEstimates,
    ExperimentRecord,
    PathRecord,
    PenalizedEstimates,
)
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
        used = params[place].reshape(-1, one.family.n_linear_predictors).any(axis=1) | (
            one.layout.term_of < 0
        )
        columns = np.flatnonzero(np.repeat(used, one.family.n_linear_predictors))
        found.append((columns, params[place][columns]))
    return found


def recipe_of(names: ExperimentDesign, columns: np.ndarray) -> Recipe:
    """`columns` number the parameters."""
    own = linalg.base_columns(columns, names.family.n_linear_predictors)
    return Recipe.of(names.layout, own, names.offsets, names.responses)


def with_penalized(
    design: Design, experiments: tuple[ExperimentRecord, ...], point: PathRecord
) -> tuple[ExperimentRecord, ...]:
    found, searched = [], design.searched
    for k, (columns, params) in enumerate(at_point(design, point, 0)):
        one, names, data = experiments[k], searched.experiments[k], searched.problem.experiments[k]
        eta = data.linear(columns, params)
        if one.n_rows < data.n_rows:  # the estimates have the complete rows only
            eta = eta[
                np.tile(np.isin(names.rows, one.required_training.rows), data.n_linear_predictors)
            ]
        response = one.required_training.response
        refit = one.family.linear(one.params, one.required_training.x, response.offset)
        apart = (eta - refit)[None]
        gap = response.likelihood.curvature(refit).gram(apart).item() / one.n_rows
        family = response.likelihood.fitted_family(eta)
        penalized = PenalizedEstimates(recipe_of(names, columns), params, family, gap / one.scale)
        found.append(
            replace(
                one, penalized=penalized, training=replace(one.required_training, penalized=eta)
            )
        )
    return tuple(found)


def absorbed(
    names: ExperimentDesign,
    matrix: Matrix,
    chosen: tuple[int, ...],
    estimate: Estimate,
    null_only: bool,
) -> tuple[Aliasing | None, np.ndarray | None]:
    """Regress the model's columns on those that were estimated; return them too."""
    columns = matrix.columns_of(chosen)
    sample, slabs = estimate.fitted, names.family.n_linear_predictors
    if slabs * len(columns) == len(estimate.columns):
        return None, None
    whole, kept = matrix.dense(columns), linalg.base_columns(estimate.columns, slabs)
    means = whole.mean(axis=1) if matrix.absorbs_intercept else None
    weights = sample.likelihood.curvature(sample.eta).diagonal.reshape(slabs, -1).sum(axis=0)
    loadings, root = np.zeros((0, len(columns))), np.sqrt(weights + 1e-300)
    if len(kept):
        x, own = sample.base() * root, (whole if means is None else whole - means[:, None]) * root
        loadings = np.linalg.lstsq(x.T, own.T, rcond=None)[0]
        inexact = np.sum((own - loadings.T @ x) ** 2, axis=1) > 1e-6 * np.sum(own**2, axis=1)
        loadings[np.abs(loadings) < 1e-8 * np.abs(whole).max(axis=1)] = 0.0
        if not null_only and means is not None:
            loadings[:, inexact] = 0.0  # the strata take it up
        loadings = sample.to_data_scale()[::slabs, ::slabs] @ loadings
        loadings[:, np.isin(columns, kept)] = np.eye(len(loadings))
    recipe = Recipe.of(names.layout, columns, names.offsets, names.responses)
    return Aliasing(recipe, np.kron(loadings, np.eye(slabs)), means), whole


def steady(
    experiment: ScaledExperiment, estimate: Estimate, df: np.ndarray
) -> BiasReducedEstimates | None:
    likelihood, sample = experiment.likelihood, estimate.fitted
    if likelihood.quadratic or not estimate.converged or np.all(df >= AMPLE_DF):
        return None
    x = sample.x()
    coef = None if sample.separated else firth(x, likelihood, estimate.coef, sample.scale)
    coef = estimate.coef if coef is None else coef
    variances = []
    for eta in (likelihood.offset + coef @ x, experiment.null.eta):
        root = linalg.invert_lower(linalg.damped_cholesky(likelihood.curvature(eta).gram(x)))
        variances.append(np.sum((root @ sample.to_data_scale().T) ** 2, axis=0))
    return BiasReducedEstimates(experiment.unscale(estimate.columns, coef), *variances)
