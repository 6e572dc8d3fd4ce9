"""One experiment of a fit as statsmodels' GLMResults."""

import copy
import warnings
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.generalized_linear_model import GLM, GLMResults, GLMResultsWrapper
from statsmodels.tools.sm_exceptions import DomainWarning

from pseudolik.design.frames import Frame, is_frame
from pseudolik.messages import in_experiment
from pseudolik.results.record import ExperimentRecord, FitRecord


class ExperimentResults(GLMResults):
    """GLMResults that, like those of `smf.glm`, predict from a frame of the original columns."""

    _record: ExperimentRecord

    def _encoded(self, exog: Any, transform: bool, options: dict[str, Any]) -> Any:
        record = self._record
        if not (transform and is_frame(exog)):
            return exog
        frame = Frame(exog)
        if record.encoder.intercept and frame.names == record.labels:  # a design matrix already
            return exog
        with in_experiment(record.name):
            given = options.pop("offset", None), options.pop("exposure", None)
            x, options["offset"] = record.encoder.encode(frame, *given)
        return pd.DataFrame(x.T, frame.index, record.labels)

    def predict(self, exog: Any = None, transform: bool = True, *args: Any, **kwargs: Any) -> Any:
        return super().predict(self._encoded(exog, transform, kwargs), False, *args, **kwargs)

    def get_prediction(
        self,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        transform: bool = True,
        **kwargs: Any,
    ) -> Any:
        options = {"exposure": exposure, "offset": offset}
        exog = self._encoded(exog, transform, options)
        return super().get_prediction(exog, transform=False, **options, **kwargs)


def as_glm_results(record: FitRecord, one: ExperimentRecord) -> GLMResultsWrapper:
    training, response = one.rows, one.rows.response
    assert record.row_labels is not None
    index = record.row_labels[training.rows]
    endog: Any = pd.Series(response.y, index, name=one.response_name, copy=True)
    weights = response.prior.copy()
    if response.trials is not None:
        names = [expression.factor.label for expression in one.encoder.responses]
        counts = response.trials * np.array([response.y, 1 - response.y])
        endog, weights = pd.DataFrame(counts.T, index, names), weights / response.trials
    # statsmodels gives marginal effects with an exposure, but not with an offset.
    offsets, shift = one.encoder.offsets, {}
    if offsets.offset or offsets.terms:
        shift["offset"] = response.offset.copy()
    elif offsets.exposure:
        shift["exposure"] = np.exp(response.offset)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DomainWarning)  # the fit has kept every mean in range
        model = GLM(
            endog,
            pd.DataFrame(training.x.T, index, one.labels, copy=True),
            family=copy.deepcopy(one.family.sm),
            **shift,
            var_weights=None if np.all(weights == 1) else weights,
        )
    model.scaletype = one.scale
    scale, place = one.to_data_scale(), record.where[one.name]
    naive = scale @ np.linalg.inv(one.information * one.scale / one.weight) @ scale.T
    results = ExperimentResults(model, one.params.copy(), naive, one.scale)
    results._record = one
    results.cov_params_default = scale @ record.cov[place, place] @ scale.T
    results.cov_type = record.cov_type
    results.cov_kwds = {"description": "Standard errors are from the Godambe sandwich."}
    results.method = "Firth" if one.separated else "Newton"
    results.fit_history = {"iteration": 0}  # statsmodels itself fits nothing
    return GLMResultsWrapper(results)
