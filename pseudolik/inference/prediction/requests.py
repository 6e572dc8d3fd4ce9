"""From the arguments of `predict` and its kin to linear predictors, and on to their output."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pseudolik.base.messages import InputError, choose, listing, nonnegative_numbers, warn
from pseudolik.design.description import Design
from pseudolik.inference.prediction.forecaster import OWN, Forecaster
from pseudolik.inference.prediction.linear_predictors import LinearPredictors
from pseudolik.inference.record.fit import FitRecord
from pseudolik.inference.sites.shrinkage import PooledRules
from pseudolik.inputs.data.dtypes import in_days, native
from pseudolik.typing import Label

# The refit's predictions count as unlike the cross-validated ones if the deviance a row between
# them is over this share of the dispersion, which is about the loss that it could add.
_FAR_APART = 0.05
_WHICH = ["mean", "linear", "fixed"]


def linear_predictors(
    record: FitRecord,
    pooled: PooledRules,
    data: Any = None,
    experiment: Any = None,
    offset: Any = None,
    exposure: Any = None,
    estimates: str | None = "refit",
    which: str = "mean",
) -> LinearPredictors:
    """Return the linear predictors of `data`, or of the fit's rows. `pooled` is the record's."""
    kinds = ["refit", "penalized", "pooled"]
    kind = "refit" if estimates is None else choose("estimates", estimates, kinds)
    forecaster = Forecaster.of(record, kind, pooled, is_fixed_only(which))
    if data is not None:
        predictions = forecaster.on_new(data, experiment, offset, exposure)
    elif offset is not None or exposure is not None:
        raise InputError("offset= and exposure= describe new rows, so pass data= with them.")
    else:
        predictions = forecaster.on_training(record, experiment)
    if estimates is None and record.chosen_by == "cross-validation":
        asked = [record.experiment(forecast.rule.name) for forecast in predictions.forecasts]
        if far := [e.name for e in asked if e.penalized and e.penalized.gap > _FAR_APART]:
            warn(
                "These predictions are from the unpenalised refit, which was not "
                f"cross-validated and differs much from what was, in {listing(far)}. Use "
                "cv.predict or estimates='penalized'; estimates='refit' confirms this choice."
            )
    return predictions


def is_fixed_only(which: str) -> bool:
    return choose("which", which, _WHICH) == "fixed"


def own_site_by_default(fit: FitRecord | Design, experiment: Label | None) -> Label | None:
    """A response belongs to its own site, so by default no other site is held against it."""
    by_site = fit.by is not None and all(each.name != OWN for each in fit.experiments)
    return OWN if experiment is None and by_site else experiment


def asked_times(times: Any) -> np.ndarray:
    """Return the distinct `times`, with durations in days."""
    days = in_days(times if np.ndim(times) else [times]) if np.ndim(times) < 2 else None
    return pd.unique(nonnegative_numbers("times", times if days is None else days))


def predicted(predictions: LinearPredictors, which: str, times: Any) -> pd.DataFrame | pd.Series:
    """Return means, linear predictors, or survival at `times`, as `predict` does."""
    linear = choose("which", which, _WHICH) == "linear"
    if times is None and linear:
        return predictions.collect(
            lambda p: p.equations.as_shown(p.eta), keys=lambda p: p.equations.classes
        )
    if times is None:
        return predictions.check_means().collect(lambda forecast: forecast.mean)
    grid = asked_times(times)
    forecasts = [forecast for forecast in predictions.forecasts if forecast.is_survival]
    if linear or not forecasts:
        raise InputError("times= gives the survival of Cox experiments, and needs which='mean'.")
    columns = list(dict.fromkeys(forecast.column for forecast in forecasts))
    timed = replace(predictions, forecasts=forecasts, columns=columns)
    return timed.check_curves().collect(
        lambda forecast: forecast.survival(grid), lambda _: list(map(native, grid))
    )
