"""Estimates on a chosen set, with their covariance."""

from dataclasses import dataclass, replace

import numpy as np

from pseudolik.columns.owned import OwnedColumns
from pseudolik.inference.fitted import FittedExperiment
from pseudolik.problem import Matrix
from pseudolik.scores.candidates import Candidate
from pseudolik.solver.firth import firth
from pseudolik.solver.refit import first_guess
from pseudolik.solver.scaling import ScaledProblem


@dataclass(frozen=True)
class Estimate:
    """One experiment's estimates, on standardised columns in the design's order."""

    columns: np.ndarray
    coef: np.ndarray
    converged: bool
    fitted: FittedExperiment


def estimate(scaled: ScaledProblem, model: Candidate) -> list[Estimate]:
    """Return the refit, or Firth's estimates where it separates."""
    copies: dict[tuple[Matrix, bytes], np.ndarray] = {}  # experiments on the same columns keep one
    estimates = []
    for experiment, part in zip(scaled.experiments, model.refits, strict=True):
        data, likelihood, store = experiment.data, experiment.likelihood, experiment.columns
        order = np.argsort(part.columns)
        columns, coef, converged = part.columns[order], part.coef[order], part.converged
        x = store.gather(columns)
        if part.separated:
            shrunk = firth(x, likelihood, first_guess(x, likelihood), part.scale)
            coef, converged = (coef, False) if shrunk is None else (shrunk, True)
        eta = likelihood.offset + coef @ x
        del x
        if data.matrix.absorbs_intercept:  # what is profiled out must suit the data's own origin
            eta += coef @ (store.center * store.inverse_sd)[columns]
        whole, own = data.matrix, store.base_columns(columns)
        key = whole, own.tobytes()
        if key not in copies:
            copies[key] = whole.dense(own)
        matrix = Matrix(OwnedColumns(copies[key]), whole.predictor[own], whole.intercept)
        scale = part.scale
        if likelihood.family.estimates_scale or (likelihood.family.quasi and data.scale is None):
            pearson = float(np.sum(likelihood.pearson(eta) ** 2)) / (data.n_rows - len(columns))
            scale = max(pearson, 1e-22 * part.scale)
        sample = FittedExperiment(
            data=replace(data, matrix=matrix),
            values=copies[key],
            center=store.center[columns],
            inverse_sd=store.inverse_sd[columns],
            likelihood=likelihood,
            eta=eta,
            scale=scale,
            separated=part.separated,
        )
        estimates.append(Estimate(columns, coef, converged, sample))
    return estimates
