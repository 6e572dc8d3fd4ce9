"""What a fit keeps beside the refit: for penalised predictions, and for pooling."""

from dataclasses import replace

import numpy as np

from pseudolik.base import linalg
from pseudolik.base.linalg import HALF_DIGITS, SINGLE_PRECISION, TINY
from pseudolik.design.description import Design, ExperimentDesign
from pseudolik.design.problem import Matrix
from pseudolik.design.recipe import Recipe
from pseudolik.inference.covariance.estimate import Estimate
from pseudolik.inference.prediction.blup import polygenic_part
from pseudolik.inference.record.experiment import Aliasing, ExperimentRecord, PenalizedEstimates
from pseudolik.inference.record.fit import PathRecord
from pseudolik.likelihoods.abilities import fitted_family


def at_point(design: Design, path: PathRecord, row: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return each experiment's columns at a point of the path, and their coefficients."""
    sizes = [len(labels) for labels in path.measured.values()]
    params = np.zeros(sum(sizes))
    params[path.positions] = path.values[row]
    estimates = []
    for experiment, place in zip(design.searched.experiments, linalg.slices(sizes), strict=True):
        equations = experiment.family.equations
        used = equations.by_column(params[place]).any(axis=1) | (experiment.layout.term_of < 0)
        columns = np.flatnonzero(equations.per_parameter(used))
        estimates.append((columns, params[place][columns]))
    return estimates


def recipe_of(named: ExperimentDesign, columns: np.ndarray) -> Recipe:
    """Return the recipe for the parameters numbered `columns`."""
    base = named.family.equations.columns(columns)
    return Recipe.of(named.layout, base, named.offsets, named.responses)


def with_penalized(
    design: Design, records: tuple[ExperimentRecord, ...], point: PathRecord
) -> tuple[ExperimentRecord, ...]:
    """Add the penalised estimates at `point`, and their predictions' distance from the refit's."""
    completed = []
    for k, (columns, params) in enumerate(at_point(design, point, 0)):
        named = design.searched.experiments[k]
        data = design.searched.problem.experiments[k]
        record = records[k]
        training = records[k].required_training
        eta = data.linear(columns, params)
        polygenic = polygenic_part(design.searched.problem, k, eta)
        if record.n_rows < data.size:  # the estimates have the complete rows only
            complete = np.isin(named.rows, training.rows)
            eta = data.equations.on_rows(eta, complete)
            if polygenic and polygenic.of_training is not None:
                polygenic = replace(polygenic, of_training=polygenic.of_training[complete])
        likelihood = training.response.likelihood
        refit = record.family.equations.linear(record.params, training.x, training.response.offset)
        if polygenic and record.mixed:  # which make up for part of the coefficients' difference
            refit = refit + record.mixed.polygenic.of_training - polygenic.of_training
        gap = likelihood.curvature(refit).gram((eta - refit)[None]).item() / record.n_rows
        recipe = recipe_of(named, columns)
        family = fitted_family(likelihood, eta)
        penalized = PenalizedEstimates(recipe, params, family, gap / record.scale, polygenic)
        training = replace(training, penalized=eta)
        completed.append(replace(record, penalized=penalized, training=training))
    return tuple(completed)


def aliasing(
    named: ExperimentDesign,
    matrix: Matrix,
    chosen: tuple[int, ...],
    estimate: Estimate,
    null_only: bool,
) -> tuple[Aliasing | None, np.ndarray | None]:
    """Where some of the model's columns have no estimate, say what the estimates stand for.

    The loadings are the weighted regression of all the columns on those that were estimated, with
    its rounding set to 0. All the columns are returned too.
    """
    columns = matrix.columns_of(chosen)
    fitted = estimate.fitted
    equations = named.family.equations
    kept = equations.columns(estimate.columns)
    if len(kept) == len(columns):
        return None, None
    model_x = matrix.dense(columns)
    means = model_x.mean(axis=1) if matrix.absorbs_intercept else None
    root = np.sqrt(fitted.data.by_row(fitted.likelihood.curvature(fitted.eta).diagonal) + TINY)
    loadings = np.zeros((0, len(columns)))
    if len(kept):
        x = fitted.base() * root
        targets = (model_x if means is None else model_x - means[:, None]) * root
        loadings = np.linalg.lstsq(x.T, targets.T, rcond=None)[0]
        unexplained = np.sum((targets - loadings.T @ x) ** 2, axis=1)
        inexact = unexplained > SINGLE_PRECISION * np.sum(targets**2, axis=1)
        loadings[np.abs(loadings) < HALF_DIGITS * np.abs(model_x).max(axis=1)] = 0.0
        if not null_only and means is not None:
            loadings[:, inexact] = 0.0  # the strata take it up
        loadings = fitted.to_data_scale()[:: equations.count, :: equations.count] @ loadings
        loadings[:, np.isin(columns, kept)] = np.eye(len(loadings))
    recipe = Recipe.of(named.layout, columns, named.offsets, named.responses)
    return Aliasing(recipe, equations.in_each(loadings), means), model_x
