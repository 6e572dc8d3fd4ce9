"""One fitted experiment as statsmodels' GLMResults."""

import copy
import warnings
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.generalized_linear_model import GLM, GLMResults, GLMResultsWrapper
from statsmodels.tools.sm_exceptions import DomainWarning

from pseudolik.base.linalg import LAST_DIGITS
from pseudolik.base.messages import InputError
from pseudolik.likelihoods.glm import GLMFamily
from pseudolik.likelihoods.tweedie import TweedieFamily, log_density
from pseudolik.results.compat.experiment_view import ExperimentView, hushed
from pseudolik.results.compat.view_results import WithMarginalEffects


class ExperimentResults(WithMarginalEffects, GLMResults):
    """GLMResults that know the formula and the subjects, or say where they cannot."""

    def _check(self, mean: Any, exog: Any, options: dict[str, Any]) -> None:
        """Warn of impossible means, in the rows that had no missing value."""
        total = 0.0 if exog is None else np.atleast_2d(np.asarray(exog, dtype=float)).sum(axis=1)
        total = total + sum(np.asarray(v, dtype=float) for v in options.values() if v is not None)
        mean = np.atleast_1d(np.asarray(mean))
        self._view.check_means(mean[np.broadcast_to(~np.isnan(total), mean.shape)])

    def predict(
        self,
        exog: Any = None,
        transform: bool = True,
        exposure: Any = None,
        offset: Any = None,
        which: str = "mean",
        **kwargs: Any,
    ) -> Any:
        """As statsmodels' `predict`, with new rows read by the fit's formula."""
        exog, options = self._encoded(exog, transform, {"exposure": exposure, "offset": offset})
        with np.errstate(all="ignore"):
            predicted = super().predict(exog, False, which=which, **options, **kwargs)
        if which == "mean" and not kwargs.get("linear"):
            self._check(predicted, exog, options)
        return predicted

    def get_prediction(
        self,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        transform: bool = True,
        **kwargs: Any,
    ) -> Any:
        """As statsmodels' `get_prediction`, with new rows read by the fit's formula."""
        if self.use_t:
            raise InputError(
                "statsmodels' intervals cannot take HC2's df. Use "
                "results.get_prediction(data, name), or results.margins() for an average."
            )
        self._require_equal_rows(kwargs)
        exog, options = self._encoded(exog, transform, {"exposure": exposure, "offset": offset})
        with np.errstate(all="ignore"), self._as_arrays():
            prediction = super().get_prediction(exog, transform=False, **options, **kwargs)
        if kwargs.get("which") in (None, "mean") and not kwargs.get("average"):
            self._check(prediction.predicted, exog, options)
        return prediction

    def score_test(self, *args: Any, **kwargs: Any) -> Any:
        self._require_independent_rows(
            "score test",
            "See results.evidence, or add the term with fit_subset and use predictor_tests().",
        )
        if len(args) < 4 and kwargs.get("cov_type") is None:
            kwargs["cov_type"] = "HC0"  # its only sandwich
        with hushed():
            return super().score_test(*args, **kwargs)

    def get_influence(self, *args: Any, **kwargs: Any) -> Any:
        self._require_independent_rows(
            "influence", "Use get_hat_matrix_diag(), or stability_selection."
        )
        return super().get_influence(*args, **kwargs)

    @cached_property
    def null(self) -> np.ndarray:
        with hushed():
            return GLMResults.null.__get__(self, GLMResults)

    @property
    def bic(self) -> float:
        with hushed():
            return GLMResults.bic.__get__(self, GLMResults)


def as_glm_results(glm_family: GLMFamily, view: ExperimentView) -> GLMResultsWrapper:
    """Show the view with a copy of the family, on which statsmodels writes a binomial's trials."""
    family = copy.deepcopy(glm_family.sm)
    experiment = view.experiment
    if isinstance(glm_family, TweedieFamily):
        family.loglike_obs = partial(log_density, glm_family.sm)
    elif glm_family.estimates_scale:
        family.loglike_obs = partial(_at_unit_scale, family.loglike_obs)
    model = _model(family, view)
    model.scaletype = experiment.scale
    to_data = experiment.to_data_scale()
    inverse = to_data @ np.linalg.inv(experiment.unit_information) @ to_data.T
    results = ExperimentResults(model, view.params, inverse, experiment.scale)
    results._show(view)
    results.cov_params_default, results.method = view.cov, view.method
    results.fit_history = {"iteration": 0}  # statsmodels itself fits nothing
    return GLMResultsWrapper(results)


def _at_unit_scale(
    loglike: Any, endog: Any, mu: Any, var_weights: Any = 1.0, scale: Any = 1
) -> Any:
    return loglike(endog, mu, var_weights, 1.0)


def _model(family: Any, view: ExperimentView) -> GLM:
    """Return the unfitted GLM with the experiment's response, weights and offset."""
    response = view.response
    endog: Any = view.endog(response.y)
    sampling = response.sampling  # it multiplies a row's log-likelihood, as a frequency does
    weights = response.prior / (1.0 if sampling is None else sampling)
    if response.trials is not None:
        counts = response.trials * np.array([response.y, 1 - response.y])
        endog = pd.DataFrame(counts.T, view.index, view.response_names)
        weights = weights / response.trials
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DomainWarning)  # the fit has kept every mean in range
        return GLM(
            endog,
            view.exog,
            family=family,
            var_weights=None if np.allclose(weights, 1, rtol=LAST_DIGITS, atol=0) else weights,
            freq_weights=None if sampling is None else sampling.copy(),
            **view.shift(),
        )
