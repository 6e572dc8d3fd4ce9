"""The fit of an experiment's unpenalised terms alone."""

from typing import NamedTuple

import numpy as np

from pseudolik.base.messages import InputError, in_experiment, plural
from pseudolik.columns.operators import Curvature
from pseudolik.columns.store import ColumnStore
from pseudolik.design.problem import ExperimentData
from pseudolik.design.sample_size import advice_on_counts, has_spare_rows
from pseudolik.likelihoods.abilities import recentred
from pseudolik.likelihoods.likelihood import Likelihood
from pseudolik.search.solver.refit import Refit, first_guess, refit

_EXACT = 1e-24  # Squared residuals of this share of the squared fitted values are rounding.


class NullModel(NamedTuple):
    """The null `fit`, whose `likelihood` has `shift` taken off eta.

    `factor` is w_k / (n * dispersion), and multiplies the experiment's loss on the path. The
    `curvature` at the fit includes it.
    """

    likelihood: Likelihood
    shift: float
    fit: Refit
    factor: float
    curvature: Curvature


def null_model(data: ExperimentData, store: ColumnStore, weight_per_subject: float) -> NullModel:
    """Fit it, and fix the path's dispersion at its Pearson statistic unless the user gave one."""
    likelihood, shift = data.response.likelihood, 0.0
    if store.intercept:
        likelihood, shift = recentred(likelihood)
    fit = _fit(store.gather(store.unpenalized), likelihood)
    pearson = _mean_square(likelihood.score_residuals(fit.eta), data)
    if _is_exact(fit, likelihood):
        pearson = 1.0
        if not data.matrix.null_only:
            raise InputError(
                "the unpenalised terms and the offset reproduce the response exactly, so nothing "
                "is left to select on. Remove the term that holds the response."
            )
    factor = weight_per_subject / (data.scale or pearson)
    return NullModel(likelihood, shift, fit, factor, likelihood.curvature(fit.eta).scaled(factor))


def _mean_square(residuals: np.ndarray, data: ExperimentData) -> float:
    return float(np.mean(residuals**2)) * (data.n_rows / data.size)


def null_fits_exactly(data: ExperimentData, n_predictors: int) -> bool:
    """Say whether the unpenalised terms alone reproduce or separate the response."""
    store = data.matrix.store(n_predictors)
    likelihood = data.response.likelihood
    x = data.equations.expand(store.gather(store.unpenalized))
    with in_experiment(data.name):
        return _is_exact(_fit(x, likelihood), likelihood)


def _fit(x: np.ndarray, likelihood: Likelihood) -> Refit:
    unit = likelihood.family.words.sample_unit
    size = len(x) // likelihood.family.equations.count
    if not has_spare_rows(likelihood.sample_size, size):
        have = plural(likelihood.sample_size, "complete row" if unit == "rows" else unit[:-1])
        need = plural(size, "unpenalised parameter")
        advice = f"Add {unit} or penalise more terms.{advice_on_counts(likelihood.response)}"
        raise InputError(f"{have} cannot support {need}. {advice}")
    if likelihood.constant:
        raise InputError("the response is constant in these rows.")
    return refit(x, likelihood, first_guess(x, likelihood))


def _is_exact(fit: Refit, likelihood: Likelihood) -> bool:
    squares = np.sum(likelihood.score_residuals(fit.eta) ** 2)
    rounding = _EXACT * likelihood.curvature(fit.eta).diagonal @ fit.eta**2
    return bool(fit.deviance <= 0 or squares <= rounding)
