"""Fitted experiments that are no GLM, as statsmodels' own results. Nothing is fitted again."""

import warnings
from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.discrete import discrete_model as discrete
from statsmodels.duration.hazard_regression import PHReg, PHRegResults
from statsmodels.miscmodels import ordinal_model
from statsmodels.robust import norms, robust_linear_model

from pseudolik.likelihoods.family import Estimates
from pseudolik.messages import InputError


class _Encoding:
    """Lets `predict` take a frame of new rows, as it does after a formula."""

    _estimates: Estimates

    def predict(self, exog: Any = None, transform: bool = True, *args: Any, **kwargs: Any) -> Any:
        given = any(kwargs.get(option) is not None for option in ("offset", "exposure"))
        encoded = self._estimates.encode(exog, not given) if transform else None
        if encoded is not None:
            exog, offset = encoded
            if self._estimates.offset_option is not None:
                kwargs["offset"] = offset + (
                    0 if kwargs.get("offset") is None else kwargs["offset"]
                )
        return self._predict(exog, *args, **kwargs)

    def _predict(self, exog: Any, *args: Any, **kwargs: Any) -> Any:
        return super().predict(exog, False, *args, **kwargs)  # type: ignore[misc]

    def remove_data(self) -> None:
        raise InputError(
            "This is a view of one experiment. Call remove_data() or save() on the whole results."
        )


class CoxResults(_Encoding, PHRegResults):
    def _predict(self, exog: Any, *args: Any, **kwargs: Any) -> Any:
        exog = None if exog is None else np.asarray(exog)
        return PHRegResults.predict(self, *args, exog=exog, transform=False, **kwargs)


class OrderedResults(_Encoding, ordinal_model.OrderedResults):
    pass


class MultinomialResults(_Encoding, discrete.MultinomialResults):
    pass


class NegativeBinomialResults(_Encoding, discrete.NegativeBinomialResults):
    pass


class RobustResults(_Encoding, robust_linear_model.RLMResults):
    def __init__(self, model: Any, scale: float, estimates: Estimates) -> None:
        self._estimates = estimates
        super().__init__(model, estimates.params, model.normalized_cov_params, scale)

    @property
    def bcov_scaled(self) -> np.ndarray:
        return self._estimates.cov

    def _predict(self, exog: Any, *args: Any, offset: Any = 0.0, **kwargs: Any) -> Any:
        own = self._estimates.response.offset if exog is None else offset
        return super()._predict(exog, *args, **kwargs) + own


def _view(model: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Refuse what the statsmodels class cannot show, and mark the covariance as ours."""

    def decorate(make: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(make)
        def checked(*arguments: Any) -> Any:
            estimates: Estimates = arguments[-1]
            for lacking, fault in (
                ("weights", np.any(estimates.response.prior != 1)),
                ("df for HC2's t tests", estimates.cov_type == "HC2"),
                ("model without columns", not len(estimates.params)),
            ):
                if fault:
                    raise InputError(
                        f"statsmodels' {model} has no {lacking}. The whole results have this "
                        "experiment's estimates, tests and predictions."
                    )
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                view = make(*arguments)
            results = getattr(view, "_results", view)
            results._estimates, results.converged = estimates, estimates.converged
            results.cov_type, results.use_t = estimates.cov_type, False
            results.cov_kwds = {"description": "Standard errors are from the Godambe sandwich."}
            return view

        return checked

    return decorate


def _fitted(model: Any, params: np.ndarray, cov: np.ndarray, estimates: Estimates) -> Any:
    found = LikelihoodModelResults(model, params, cov)
    found.mle_retvals = {"converged": estimates.converged}
    found.mle_settings = {"optimizer": estimates.method}
    return found


def _response(values: Any, estimates: Estimates) -> pd.Series:
    return pd.Series(values, estimates.exog.index, name=estimates.response_names[0], copy=True)


def _offset(estimates: Estimates) -> np.ndarray | None:
    return None if estimates.offset_option is None else estimates.response.offset.copy()


@_view("PHReg")
def cox(ties: str, estimates: Estimates) -> CoxResults:
    start, stop, event, strata = estimates.response.y.T.copy()
    model = PHReg(
        _response(stop, estimates),
        estimates.exog,
        status=event,
        # PHReg has a row at risk at its entry, and Surv only after it.
        entry=None if np.isinf(start).all() else np.nextafter(start, np.inf),
        strata=strata if strata.any() else None,
        offset=_offset(estimates),
        ties=ties,
    )
    model.groups = None
    return CoxResults(model, estimates.params, estimates.cov, covariance_type="Godambe")


@_view("OrderedModel")
def ordinal(link: str, levels: tuple[Any, ...], estimates: Estimates) -> Any:
    """statsmodels has the first threshold, and then the logarithms of the increments."""
    values = pd.Categorical.from_codes(estimates.response.y.astype(int), levels, ordered=True)
    endog = _response(values.remove_unused_categories(), estimates)
    model = ordinal_model.OrderedModel(endog, estimates.exog, _offset(estimates), link)
    cuts, size = estimates.ancillary, len(estimates.params)
    steps = np.diff(np.eye(len(cuts)), axis=0) / np.diff(cuts)[:, None]
    change = block_diag(np.eye(size), np.vstack([np.eye(len(cuts))[:1], steps]))
    params = np.concatenate([estimates.params, cuts[:1], np.log(np.diff(cuts))])
    fitted = _fitted(model, params, change @ estimates.joint_cov @ change.T, estimates)
    results = OrderedResults(model, fitted)
    results.hasconst = 0
    return ordinal_model.OrderedResultsWrapper(results)


@_view("MNLogit")
def multinomial(levels: tuple[Any, ...], estimates: Estimates) -> Any:
    values = pd.Categorical.from_codes(estimates.response.y.astype(int), list(map(str, levels)))
    model = discrete.MNLogit(_response(values, estimates), estimates.exog)
    params = estimates.params.reshape(estimates.exog.shape[1], -1)
    order = np.arange(params.size).reshape(params.shape).T.ravel()  # it goes class by class
    fitted = _fitted(model, params, estimates.cov[np.ix_(order, order)], estimates)
    return discrete.MultinomialResultsWrapper(MultinomialResults(model, fitted))


@_view("NegativeBinomial")
def negative_binomial(estimates: Estimates) -> Any:
    endog = _response(estimates.response.y, estimates)
    model = discrete.NegativeBinomial(endog, estimates.exog, offset=_offset(estimates))
    model._transparams = False  # alpha itself, and not its logarithm
    params = np.append(estimates.params, estimates.ancillary)
    fitted = _fitted(model, params, estimates.joint_cov, estimates)
    return discrete.NegativeBinomialResultsWrapper(NegativeBinomialResults(model, fitted))


@_view("RLM")
def huber(t: float, estimates: Estimates) -> Any:
    endog = _response(estimates.response.y - estimates.response.offset, estimates)
    model, scale = (
        robust_linear_model.RLM(endog, estimates.exog, norms.HuberT(t)),
        estimates.ancillary[0],
    )
    model.cov, model.scale = "Godambe", scale
    model.weights = model.M.weights((model.endog - model.exog @ estimates.params) / scale)
    results = RobustResults(model, scale, estimates)
    results.fit_history = {"iteration": 0}
    results.fit_options = {"cov": "Godambe", "scale_est": "mad", "norm": "HuberT", "conv": "coefs"}
    return robust_linear_model.RLMResultsWrapper(results)
