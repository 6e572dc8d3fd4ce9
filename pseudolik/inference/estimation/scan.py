"""Each predictor beside only the unpenalised terms: its test, and its slope in each experiment."""

from dataclasses import replace

import numpy as np

from pseudolik.base.linalg import NO_INFORMATION, row_dots
from pseudolik.base.notes import Notes
from pseudolik.columns.store import batches, map_predictors
from pseudolik.design.description import Design
from pseudolik.design.sample_size import has_spare_rows
from pseudolik.inference.covariance.estimate import final_estimates
from pseudolik.inference.covariance.godambe import covariance
from pseudolik.inference.estimation.assembly import evidence_record
from pseudolik.inference.estimation.search_cautions import note_inflation
from pseudolik.inference.record.fit import ScanRecord
from pseudolik.search.evidence.associations import scan
from pseudolik.search.scores.approximation import ModelApproximation
from pseudolik.search.scores.candidates import Candidates
from pseudolik.search.scores.near_refit import QuadraticApproximation
from pseudolik.search.solver.scaling import ScaledProblem


def scan_record(design: Design, with_estimates: bool) -> ScanRecord:
    """Scan the predictors, and warn of what bears on how the table is read."""
    names, notes = design.predictors.names, Notes()
    evidence, inflation, at_null = scan(design.searched.problem)
    note_inflation(inflation, design.problem, notes)
    effects = None
    if with_estimates:
        effects, several = _single_effects(at_null)
        if len(several):
            notes.warn("no_single_slope", [names[j] for j in several])
    notes.raise_warnings()
    return ScanRecord(
        evidence_record(names, evidence, inflation=inflation.factor), effects, notes.texts
    )


def _single_effects(at_null: ModelApproximation) -> tuple[np.ndarray, np.ndarray]:
    """Return the (experiments, 2, predictors) slopes and standard errors, NaN where there are none.

    The numbers of the predictors that have no single slope come with them: those with several
    columns or classes, and interactions.
    """
    scaled = at_null.scaled
    table = np.full((len(at_null), 2, scaled.problem.n_predictors), np.nan)
    is_complex = np.isin(np.arange(table.shape[2]), list(scaled.problem.parents))
    several = is_complex.copy()
    for k, quadratic in enumerate(at_null):
        data, width = quadratic.data, quadratic.store.width[:-1]
        several |= width > 1
        groups = np.flatnonzero((width == 1) & (quadratic.experiment.rank > 0) & ~is_complex)
        if not (len(groups) and has_spare_rows(data.sample_size, len(quadratic.x) + 1)):
            continue
        is_plain = data.repeats is None and data.response.sampling is None and data.survey is None
        if is_plain and quadratic.experiment.likelihood.quadratic:
            table[k][:, groups] = _least_squares(quadratic, groups)
        else:
            table[k][:, groups] = np.transpose([_refit(scaled, k, j) for j in groups.tolist()])
    return table, np.flatnonzero(several)


def _least_squares(null: QuadraticApproximation, groups: np.ndarray) -> np.ndarray:
    """Return (2, groups) slopes and their classical standard errors, as a genome scan reports them.

    With x a column less its regression on the null model's, and r that model's residuals, the slope
    is x'Wr / x'Wx. Its variance is s^2 / x'Wx, where s^2 is the residual variance with x.
    """
    store, data = null.store, null.data

    def of_some(some: np.ndarray) -> np.ndarray:
        parts = []
        for batch in batches(some, store.n_rows, store):
            x = store.gather(columns := store.columns_of(batch))
            x -= null.curvature.times(x) @ null.x.T @ null.root.T @ null.root @ null.x
            information = row_dots(null.curvature.times(x), x)
            information[information <= NO_INFORMATION * null.curvature.diagonal.sum()] = np.nan
            slope = x @ null.scores.values / information
            left = np.maximum(null.refit.deviance / null.refit.scale - slope**2 * information, 0)
            dispersion = 1.0 if data.scale else left / (data.size - len(null.x) - 1)
            parts.append(store.inverse_sd[columns] * [slope, np.sqrt(dispersion / information)])
        return np.hstack(parts)

    return np.hstack(map_predictors([store], groups, of_some))


def _refit(scaled: ScaledProblem, k: int, j: int) -> tuple[float, float]:
    """Return predictor j's slope in experiment k and its sandwich error, as `fit_subset` would."""
    alone = replace(scaled, experiments=(scaled.experiments[k],))
    (estimate,) = final_estimates(alone, Candidates(alone)((j,)))
    store = alone.experiments[0].columns
    own = np.flatnonzero(store.group[estimate.columns] == j)
    if not (len(own) and estimate.converged):
        return np.nan, np.nan
    variance = covariance([estimate.fitted], "HC0").matrix[own[0], own[0]]
    unit = store.inverse_sd[estimate.columns[own[0]]]
    return unit * estimate.coef[own[0]], unit * np.sqrt(variance)
