"""How well predictions meet the responses of rows that the fit did not see."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pseudolik.base.messages import InputError, in_experiment
from pseudolik.inference.prediction.linear_predictors import LinearPredictor, LinearPredictors
from pseudolik.inputs.data.dtypes import check_finite, refuse
from pseudolik.inputs.data.frames import Frame
from pseudolik.inputs.data.vectors import read_vector
from pseudolik.likelihoods.abilities import for_scoring, unfitted
from pseudolik.likelihoods.likelihood import Likelihood, Response
from pseudolik.search.solver.refit import first_guess, refit


def observed(predictor: LinearPredictor) -> tuple[Response, np.ndarray]:
    """Return the response of the rows that have one and a prediction, and their positions."""
    if isinstance(predictor.source, Response):
        return predictor.source, np.arange(len(predictor.rows))
    rule = predictor.rule
    with in_experiment(rule.name):
        rows, outcome = rule.recipe.observe(predictor.source, rule.family, rule.event)
    prior = np.ones(len(rows)) if outcome.trials is None else outcome.trials
    keep = np.flatnonzero(predictor.complete[rows])
    response = Response(rule.family, outcome.y, prior, predictor.offset[rows], outcome.trials)
    return response.take(keep), rows[keep]


def _weights(forecast: LinearPredictor, given: np.ndarray | None) -> dict[str, np.ndarray]:
    """Return the weights that were `given`, or else those in the columns that the fit used."""
    assert not isinstance(forecast.source, Response)
    if given is not None:
        weights = {"weights": given[forecast.rows]}
    elif forecast.rule.weights is None:
        raise InputError(
            "a file before format version 3 does not record the weights. Pass weights=, which is "
            "1 if the fit had none."
        )
    else:
        weights = {}
        for option, column in forecast.rule.weights.items():
            if column is None:
                raise InputError(f"its {option} were an array, so pass weights= for the new rows.")
            weights[option] = read_vector(forecast.source, column, option)[0]
    for option, values in weights.items():
        check_finite(values, option, forecast.source.index)
        refuse(values < 0, values, option, forecast.source.index, "it must be positive or 0")
    return weights


def _null_deviance(likelihood: Likelihood) -> float:
    """Return the deviance of the best constant prediction for these rows; NaN if it is 0."""
    if likelihood.constant:
        return np.nan
    family = likelihood.family
    if family.absorbs_intercept:
        free = replace(likelihood.response, family=unfitted(family)).likelihood
        return free.evaluate(free.offset)[0] or np.nan
    ones = family.equations.expand(np.ones((1, len(likelihood.prior))))
    try:
        return refit(ones, likelihood, first_guess(ones, likelihood)).deviance or np.nan
    except InputError:  # the link cannot give these rows' mean
        return np.nan


def _measures(forecast: LinearPredictor, weights: dict[str, np.ndarray]) -> dict[str, Any]:
    """Return one experiment's row of `score`, from the rows with a response and some weight."""
    response, rows = observed(forecast)
    prior, counts = np.ones((2, len(rows)))
    for option, values in weights.items():
        prior *= values[rows]
        # Variance weights belong to a row's deviance. The others say how often it counts.
        counts *= 1 if option == "var_weights" else values[rows]
    keep = np.flatnonzero(prior > 0)
    if not len(keep):
        return {"n_rows": 0, "deviance": np.nan, "explained": np.nan}
    weighted = replace(response, prior=response.prior * prior).take(keep)
    return score_row(weighted, forecast.eta_on(rows[keep]), counts[keep].sum())


def score_row(response: Response, eta: np.ndarray, count: float) -> dict[str, Any]:
    """Return the columns of `score` for held-out rows, which stand for so many as `count`."""
    likelihood = replace(response, family=for_scoring(response.family)).likelihood
    deviance = likelihood.held_out_deviance(eta)
    measure = likelihood.measure(eta)
    return {
        "n_rows": len(response.y),
        "deviance": deviance / count,
        "explained": 1 - deviance / _null_deviance(likelihood),
        measure.name: measure.value,
    }


def score_frame(predictions: LinearPredictors, frame: Frame, given: Any) -> pd.DataFrame:
    """Measure the `predictions` of the rows of `frame`, with any weights that were `given`."""
    weights = None if given is None else read_vector(frame, given, "weights")[0]
    rows = {}
    for forecast in predictions.check_means().forecasts:
        with in_experiment(forecast.rule.name):
            each = _weights(forecast, weights)
        rows[forecast.rule.name] = _measures(forecast, each)
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("experiment")
    if not len(table) or not table["n_rows"].any():
        raise InputError("No row has both a response and a prediction. Check for missing values.")
    return table
