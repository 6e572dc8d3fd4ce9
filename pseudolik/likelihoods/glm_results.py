"""One fitted experiment as statsmodels' GLMResults."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.generalized_linear_model import GLM, GLMResults, GLMResultsWrapper
from statsmodels.tools.sm_exceptions import DomainWarning

from pseudolik.likelihoods.base import Estimates
from pseudolik.likelihoods.small_sample import SubjectTests


class ExperimentResults(SubjectTests, GLMResults):
    """GLMResults that, like those of `smf.glm`, predict from a frame of the original columns."""

    _encode: Callable[..., Any]

    def _encoded(self, exog: Any, transform: bool, options: dict[str, Any]) -> Any:
        given = options.get("offset"), options.get("exposure")
        encoded = self._encode(exog, *given) if transform else None
        if encoded is not None:
            options.pop("exposure", None)
            exog, options["offset"] = encoded
        return exog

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


def as_glm_results(family: Any, estimates: Estimates) -> GLMResultsWrapper:
    """`family` is a copy, since statsmodels writes a binomial's trials on it."""
    model = _model(family, estimates)
    model.scaletype = estimates.scale
    results = ExperimentResults(
        model, estimates.params, estimates.inverse_information, estimates.scale
    )
    results.use_tests(estimates.tests)
    results._encode = estimates.encode
    results.cov_params_default = estimates.cov
    results.cov_type = estimates.cov_type
    results.cov_kwds = {"description": "Standard errors are from the Godambe sandwich."}
    results.method = estimates.method
    results.fit_history = {"iteration": 0}  # statsmodels itself fits nothing
    return GLMResultsWrapper(results)


def _model(family: Any, estimates: Estimates) -> GLM:
    response, index, names = estimates.response, estimates.exog.index, estimates.response_names
    endog: Any = pd.Series(response.y, index, name=names[0], copy=True)
    sampling = response.sampling  # it multiplies a row's log-likelihood, as a frequency does
    weights = response.prior / (1.0 if sampling is None else sampling)
    if response.trials is not None:
        counts = response.trials * np.array([response.y, 1 - response.y])
        endog, weights = pd.DataFrame(counts.T, index, names), weights / response.trials
    # statsmodels gives marginal effects with an exposure, but not with an offset.
    shift = {}
    if estimates.offset_option == "offset":
        shift["offset"] = response.offset.copy()
    elif estimates.offset_option == "exposure":
        shift["exposure"] = np.exp(response.offset)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DomainWarning)  # the fit has kept every mean in range
        return GLM(
            endog,
            estimates.exog,
            family=family,
            var_weights=None if np.allclose(weights, 1, rtol=1e-14, atol=0) else weights,
            freq_weights=None if sampling is None else sampling.copy(),
            **shift,
        )
