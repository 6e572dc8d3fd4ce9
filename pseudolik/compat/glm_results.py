"""One fitted experiment as statsmodels' GLMResults."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.generalized_linear_model import GLM, GLMResults, GLMResultsWrapper
from statsmodels.tools.sm_exceptions import DomainWarning

from pseudolik.compat.subject_tests import SubjectTests
from pseudolik.data.frames import Frame
from pseudolik.data.vectors import read_vector
from pseudolik.likelihoods.family import Estimates
from pseudolik.messages import InputError, listing, warn


@contextmanager
def _hushed() -> Iterator[None]:
    """Keep back statsmodels' remarks on weights, links and its own future."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


class ExperimentResults(SubjectTests, GLMResults):
    """GLMResults that know the formula and the subjects, or say where they cannot."""

    _estimates: Estimates

    def _encoded(
        self, exog: Any, transform: bool, exposure: Any, offset: Any
    ) -> tuple[Any, dict[str, Any]]:
        """Given an offset or an exposure, use just those, as statsmodels does."""
        options = {"exposure": exposure, "offset": offset}
        encoded = (
            self._estimates.encode(exog, exposure is None and offset is None) if transform else None
        )
        if encoded is not None:
            exog, own = encoded
            frame = Frame(pd.DataFrame(index=exog.index))
            for name, value in options.items():
                if value is not None:
                    options[name] = read_vector(frame, value, name)[0]
            options["offset"] = own if offset is None else own + options["offset"]
        return exog, options

    def _check(self, mean: Any, exog: Any, options: dict[str, Any]) -> None:
        total = 0.0 if exog is None else np.atleast_2d(np.asarray(exog, dtype=float)).sum(axis=1)
        total = total + sum(np.asarray(v, dtype=float) for v in options.values() if v is not None)
        mean = np.atleast_1d(np.asarray(mean))
        self._estimates.check_means(mean[np.broadcast_to(~np.isnan(total), mean.shape)])

    def predict(
        self,
        exog: Any = None,
        transform: bool = True,
        exposure: Any = None,
        offset: Any = None,
        which: str = "mean",
        **kwargs: Any,
    ) -> Any:
        exog, options = self._encoded(exog, transform, exposure, offset)
        with np.errstate(all="ignore"):
            found = super().predict(exog, False, which=which, **options, **kwargs)
        if which == "mean" and not kwargs.get("linear"):
            self._check(found, exog, options)
        return found

    def get_prediction(
        self,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        transform: bool = True,
        **kwargs: Any,
    ) -> Any:
        if self.use_t:
            raise InputError(
                "statsmodels' intervals cannot take HC2's df. Use "
                "results.get_prediction(data, name)."
            )
        exog, options = self._encoded(exog, transform, exposure, offset)
        with np.errstate(all="ignore"):
            found = super().get_prediction(exog, transform=False, **options, **kwargs)
        if kwargs.get("which") in (None, "mean") and not kwargs.get("average"):
            self._check(found.predicted, exog, options)
        return found

    def score_test(self, *args: Any, **kwargs: Any) -> Any:
        if self._estimates.repeated or self._estimates.response.sampling is not None:
            raise InputError(
                "statsmodels' score test knows neither repeated subjects nor sampling weights. See "
                "results.evidence, or add the term with fit_subset and use predictor_tests()."
            )
        if len(args) < 4 and kwargs.get("cov_type") is None:
            kwargs["cov_type"] = "HC0"  # its only sandwich
        with _hushed():
            return super().score_test(*args, **kwargs)

    def get_margeff(self, *args: Any, **kwargs: Any) -> Any:
        """Return statsmodels' marginal effects, with NaN for columns that cannot change alone."""
        estimates = self._estimates
        if estimates.offset_option == "offset" or estimates.response.sampling is not None:
            raise InputError(
                "statsmodels' marginal effects take neither an offset nor sampling "
                "weights. Average "
                "the change in predict() between two frames."
            )
        with _hushed():
            effects = super().get_margeff(*args, **kwargs)
        tied = np.zeros(len(self.params), dtype=bool)
        for term in self._tests.terms:
            others = [other for other in self._tests.terms if other is not term]
            tied[term.columns] = term.basis or any(
                term.variables & other.variables for other in others
            )
        if tied.any():
            names = np.array(self.model.exog_names, dtype=object)[tied].tolist()
            warn(
                f"The marginal effects of {listing(names)} are NaN, since their variables are in "
                "several columns, which statsmodels would move one at a time. Average the change "
                "in predict() between two frames."
            )
            tied = np.delete(
                tied, [] if self.model.data.const_idx is None else self.model.data.const_idx
            )
            effects.margeff[..., tied] = np.nan
            if getattr(effects, "margeff_se", None) is not None:
                effects.margeff_se[tied] = effects.margeff_cov[tied] = effects.margeff_cov[
                    :, tied
                ] = np.nan
        return effects

    def get_influence(self, *args: Any, **kwargs: Any) -> Any:
        if self._estimates.repeated or self._estimates.response.sampling is not None:
            raise InputError(
                "statsmodels' influence measures leave out rows, and know neither subjects nor "
                "sampling weights. Use get_hat_matrix_diag(), or stability_selection."
            )
        return super().get_influence(*args, **kwargs)

    @cached_property
    def null(self) -> np.ndarray:
        with _hushed():
            return GLMResults.null.__get__(self, GLMResults)

    @property
    def bic(self) -> float:
        with _hushed():
            return GLMResults.bic.__get__(self, GLMResults)

    def remove_data(self) -> None:
        raise InputError(
            "This is a view of one experiment. Call remove_data() or save() on the whole results."
        )


def as_glm_results(family: Any, estimates: Estimates) -> GLMResultsWrapper:
    """`family` is a copy, since statsmodels writes a binomial's trials on it."""
    model = _model(family, estimates)
    model.scaletype = estimates.scale
    results = ExperimentResults(
        model, estimates.params, estimates.inverse_information, estimates.scale
    )
    results._use_tests(estimates.tests)
    results._estimates, results.converged = estimates, estimates.converged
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
