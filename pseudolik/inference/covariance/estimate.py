"""Estimates on a chosen set, with their covariance."""

from dataclasses import dataclass, replace

import numpy as np

from pseudolik.base.linalg import ALIASED
from pseudolik.columns.owned import OwnedColumns
from pseudolik.design.problem import Matrix
from pseudolik.inference.covariance.fitted import FittedExperiment
from pseudolik.likelihoods.likelihood import Likelihood
from pseudolik.search.scores.candidates import Candidate
from pseudolik.search.solver.firth import firth
from pseudolik.search.solver.scaling import ScaledProblem


@dataclass(frozen=True)
class Estimate:
    """One experiment's estimates, on standardised columns in the design's order."""

    columns: np.ndarray
    coef: np.ndarray
    converged: bool
    fitted: FittedExperiment


def final_estimates(scaled: ScaledProblem, model: Candidate) -> list[Estimate]:
    """Return each experiment's refit, or Firth's (1993) estimates where it separates.

    Each comes with a `FittedExperiment` that holds a dense copy of the model's columns alone, so
    inference does not need the other predictors.
    """
    copies: dict[tuple[Matrix, bytes], np.ndarray] = {}  # experiments on the same columns keep one
    estimates = []
    for experiment, refit in zip(scaled.experiments, model.refits, strict=True):
        data = experiment.data
        likelihood = experiment.likelihood
        store = experiment.columns
        order = np.argsort(refit.columns)
        columns, coef = refit.columns[order], refit.coef[order]
        converged = refit.converged
        x = store.gather(columns)
        if refit.separated:
            finite = firth(x, likelihood, coef, refit.scale, separated=True)
            coef, converged = (coef, False) if finite is None else (finite, True)
        eta = likelihood.offset + coef @ x
        del x
        center, inverse_sd = store.center[columns], store.inverse_sd[columns]
        if data.matrix.absorbs_intercept:  # what is profiled out must suit the data's own origin
            eta += coef @ (center * inverse_sd)
        base = store.base_columns(columns)
        if (key := (data.matrix, base.tobytes())) not in copies:
            copies[key] = data.matrix.dense(base)
        values = OwnedColumns(copies[key])
        matrix = Matrix(values, data.matrix.predictor[base], data.matrix.intercept)
        scale = refit.scale
        if likelihood.family.estimates_scale or (likelihood.family.quasi and data.scale is None):
            scale = _pearson_dispersion(likelihood, eta, len(columns), refit.scale)
        data = replace(data, matrix=matrix)
        fitted = FittedExperiment(data, center, inverse_sd, likelihood, eta, scale, refit.separated)
        estimates.append(Estimate(columns, coef, converged, fitted))
    return estimates


def _pearson_dispersion(
    likelihood: Likelihood, eta: np.ndarray, n_params: int, fitted: float
) -> float:
    """Return X^2 / (n - d), kept above rounding so that an exact fit has a finite covariance."""
    pearson = float(np.sum(likelihood.pearson(eta) ** 2)) / (likelihood.response.size - n_params)
    return max(pearson, ALIASED**2 * fitted)
