"""One fitted experiment as statsmodels' GLMResults."""

import copy
import warnings
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.generalized_linear_model import GLM, GLMResults, GLMResultsWrapper
from statsmodels.tools.sm_exceptions import DomainWarning

from pseudolik.compat.experiment_view import ExperimentView, ViewResults, hushed
from pseudolik.compat.subject_tests import SubjectTests
from pseudolik.data.frames import Frame
from pseudolik.data.vectors import read_vector
from pseudolik.likelihoods.glm import GLMFamily
from pseudolik.likelihoods.tweedie import TweedieFamily, log_density
from pseudolik.messages import InputError, listing, warn


class ExperimentResults(ViewResults, SubjectTests, GLMResults):
    """GLMResults that know the formula and the subjects, or say where they cannot."""

    def _encoded(
        self, exog: Any, transform: bool, exposure: Any, offset: Any
    ) -> tuple[Any, dict[str, Any]]:
        """Given an offset or an exposure, use just those, as statsmodels does."""
        options = {"exposure": exposure, "offset": offset}
        neither_given = exposure is None and offset is None
        encoded = self._view.encode(exog, neither_given) if transform else None
        if encoded is not None:
            exog, fitted_offset = encoded
            frame = Frame(pd.DataFrame(index=exog.index))
            for name, value in options.items():
                if value is not None:
                    options[name] = read_vector(frame, value, name)[0]
            options["offset"] = fitted_offset + (0 if offset is None else options["offset"])
        return exog, options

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
        exog, options = self._encoded(exog, transform, exposure, offset)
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
                "results.get_prediction(data, name)."
            )
        exog, options = self._encoded(exog, transform, exposure, offset)
        with np.errstate(all="ignore"):
            prediction = super().get_prediction(exog, transform=False, **options, **kwargs)
        if kwargs.get("which") in (None, "mean") and not kwargs.get("average"):
            self._check(prediction.predicted, exog, options)
        return prediction

    def score_test(self, *args: Any, **kwargs: Any) -> Any:
        if self._view.repeated_or_sampled:
            raise InputError(
                "statsmodels' score test knows neither repeated subjects nor sampling weights. See "
                "results.evidence, or add the term with fit_subset and use predictor_tests()."
            )
        if len(args) < 4 and kwargs.get("cov_type") is None:
            kwargs["cov_type"] = "HC0"  # its only sandwich
        with hushed():
            return super().score_test(*args, **kwargs)

    def get_margeff(self, *args: Any, **kwargs: Any) -> Any:
        """Return statsmodels' marginal effects, with NaN for columns that cannot change alone."""
        view = self._view
        if view.offset_option == "offset" or view.response.sampling is not None:
            raise InputError(
                "statsmodels' marginal effects take neither an offset nor sampling weights. "
                "Average the change in predict() between two frames."
            )
        with hushed():
            effects = super().get_margeff(*args, **kwargs)
        tied = np.zeros(len(self.params), dtype=bool)
        for term in self._tests.terms:
            others = [other for other in self._tests.terms if other is not term]
            tied[term.columns] = term.basis or any(term.variables & t.variables for t in others)
        if tied.any():
            names = np.array(self.model.exog_names, dtype=object)[tied].tolist()
            warn(
                f"The marginal effects of {listing(names)} are NaN, since their variables are in "
                "several columns, which statsmodels would move one at a time. Average the change "
                "in predict() between two frames."
            )
            constant = self.model.data.const_idx
            tied = np.delete(tied, [] if constant is None else constant)
            effects.margeff[..., tied] = np.nan
            if getattr(effects, "margeff_se", None) is not None:
                effects.margeff_se[tied] = np.nan
                effects.margeff_cov[tied] = effects.margeff_cov[:, tied] = np.nan
        return effects

    def get_influence(self, *args: Any, **kwargs: Any) -> Any:
        if self._view.repeated_or_sampled:
            raise InputError(
                "statsmodels' influence measures leave out rows, and know neither subjects nor "
                "sampling weights. Use get_hat_matrix_diag(), or stability_selection."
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
    results._use_tests(view.tests)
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
    # statsmodels gives marginal effects with an exposure, but not with an offset.
    shift = {}
    if view.offset_option == "offset":
        shift["offset"] = response.offset.copy()
    elif view.offset_option == "exposure":
        shift["exposure"] = np.exp(response.offset)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DomainWarning)  # the fit has kept every mean in range
        return GLM(
            endog,
            view.exog,
            family=family,
            var_weights=None if np.allclose(weights, 1, rtol=1e-14, atol=0) else weights,
            freq_weights=None if sampling is None else sampling.copy(),
            **shift,
        )
