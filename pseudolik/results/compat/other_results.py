"""Fitted experiments that are no GLM, as statsmodels' own results. Nothing is fitted again."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.discrete import discrete_model as discrete
from statsmodels.miscmodels import ordinal_model
from statsmodels.robust import norms, robust_linear_model

from pseudolik.base.messages import InputError, in_experiment
from pseudolik.inference.record.experiment import ExperimentRecord
from pseudolik.inference.record.fit import FitRecord
from pseudolik.likelihoods.cox import Cox
from pseudolik.likelihoods.glm import GLMFamily
from pseudolik.likelihoods.huber import Huber
from pseudolik.likelihoods.multinomial import Multinomial
from pseudolik.likelihoods.negative_binomial import NegativeBinomial, with_known_alpha
from pseudolik.likelihoods.ordinal import Ordinal
from pseudolik.results.compat.experiment_view import ExperimentView, hushed
from pseudolik.results.compat.glm_results import as_glm_results
from pseudolik.results.compat.other_classes import (
    CoxModel,
    CoxResults,
    MultinomialResults,
    MultinomialResultsWrapper,
    NegativeBinomialResults,
    OrderedResults,
    RobustResults,
)


def as_statsmodels(record: FitRecord, experiment: ExperimentRecord) -> Any:
    """Return one experiment as the statsmodels results class that matches its family."""
    record.refuse_kinship("results[name]", "Use summary_frame(), cov_params() and predict().")
    view = ExperimentView(record, experiment)
    family = experiment.family
    weighted = bool(np.any(view.response.prior != 1))
    is_hc2 = view.cov_type == "HC2"
    if isinstance(family, NegativeBinomial) and (weighted or is_hc2 or not family._alpha):
        family = with_known_alpha(family._alpha or 0.0)  # sm.NegativeBinomial has none of these
    with in_experiment(experiment.name):
        kind = next((kind for kind in _OTHER_MODELS if isinstance(family, kind)), None)
        if kind is None:
            if isinstance(family, GLMFamily):
                return as_glm_results(family, view)
            raise _lacking(f"statsmodels has no model for the {family.name} family")
        name, make = _OTHER_MODELS[kind]
        lacks = {"weights": weighted, "df for HC2's t tests": is_hc2}
        lacks["model without columns"] = not len(view.params)
        for feature in (feature for feature, needed in lacks.items() if needed):
            raise _lacking(f"statsmodels' {name} has no {feature}")
    with hushed():
        wrapper = make(family, view)
    results = getattr(wrapper, "_results", wrapper)
    results._show(view, np.argsort(_class_by_class(view)))
    return wrapper


def _lacking(what: str) -> InputError:
    return InputError(
        f"{what}. The whole results have this experiment's estimates, tests and predictions."
    )


def _class_by_class(view: ExperimentView) -> np.ndarray:
    """Return the parameters in statsmodels' order; ours has each column's classes side by side."""
    return np.arange(len(view.params)).reshape(view.exog.shape[1], -1).T.ravel()


def _fitted(model: Any, params: np.ndarray, cov: np.ndarray, view: ExperimentView) -> Any:
    """Return the bare results from which statsmodels' discrete models make theirs."""
    results = LikelihoodModelResults(model, params, cov)
    results.mle_retvals = {"converged": view.experiment.converged}
    results.mle_settings = {"optimizer": view.method}
    return results


def _offset(view: ExperimentView) -> np.ndarray | None:
    return None if view.offset_option is None else view.response.offset.copy()


def _cox(family: Cox, view: ExperimentView) -> CoxResults:
    start, stop, event, strata = view.response.y.T.copy()
    model = CoxModel(
        view.endog(stop),
        view.exog,
        status=event,
        # PHReg has a row at risk at its entry, and Surv only after it.
        entry=None if np.isinf(start).all() else np.nextafter(start, np.inf),
        strata=strata if strata.any() else None,
        offset=_offset(view),
        ties=family.ties,
    )
    model.groups = None
    model.baselines = [baseline for baseline in family.baselines() if len(baseline.times)]
    return CoxResults(model, view.params, view.cov, covariance_type="Godambe")


def _ancillary(view: ExperimentView) -> tuple[np.ndarray, np.ndarray]:
    """Return the family's own parameters, and the covariance of the coefficients and those."""
    ancillary = view.experiment.ancillary
    assert ancillary is not None
    return ancillary.values.copy(), ancillary.joint(view.cov)


def _ordinal(family: Ordinal, view: ExperimentView) -> Any:
    """statsmodels has the first threshold, and then the logarithms of the increments."""
    values = pd.Categorical.from_codes(view.response.y.astype(int), family.outcomes, ordered=True)
    endog = view.endog(values.remove_unused_categories())
    model = ordinal_model.OrderedModel(endog, view.exog, _offset(view), family.link)
    cuts, cov = _ancillary(view)
    steps = np.diff(np.eye(len(cuts)), axis=0) / np.diff(cuts)[:, None]
    jacobian = block_diag(np.eye(len(view.params)), np.vstack([np.eye(len(cuts))[:1], steps]))
    params = np.concatenate([view.params, cuts[:1], np.log(np.diff(cuts))])
    results = OrderedResults(model, _fitted(model, params, jacobian @ cov @ jacobian.T, view))
    results.hasconst = 0
    return ordinal_model.OrderedResultsWrapper(results)


def _multinomial(family: Multinomial, view: ExperimentView) -> Any:
    values = pd.Categorical.from_codes(view.response.y.astype(int), list(map(str, family.outcomes)))
    model = discrete.MNLogit(view.endog(values), view.exog)
    params = view.params.reshape(view.exog.shape[1], -1)
    order = _class_by_class(view)
    fitted = _fitted(model, params, view.cov[np.ix_(order, order)], view)
    return MultinomialResultsWrapper(MultinomialResults(model, fitted))


def _negative_binomial(family: NegativeBinomial, view: ExperimentView) -> Any:
    model = discrete.NegativeBinomial(view.endog(view.response.y), view.exog, **view.shift())
    model._transparams = False  # alpha itself, and not its logarithm
    alpha, cov = _ancillary(view)
    fitted = _fitted(model, np.append(view.params, alpha), cov, view)
    return discrete.NegativeBinomialResultsWrapper(NegativeBinomialResults(model, fitted))


def _huber(family: Huber, view: ExperimentView) -> Any:
    endog = view.endog(view.response.y - view.response.offset)
    model = robust_linear_model.RLM(endog, view.exog, norms.HuberT(family.t))
    (scale,), _ = _ancillary(view)
    model.cov, model.scale = "Godambe", scale
    model.weights = model.M.weights((model.endog - model.exog @ view.params) / scale)
    results = RobustResults(model, scale, view)
    results.fit_history = {"iteration": 0}
    results.fit_options = {"cov": "Godambe", "scale_est": "mad", "norm": "HuberT", "conv": "coefs"}
    return robust_linear_model.RLMResultsWrapper(results)


_OTHER_MODELS: dict[type, tuple[str, Callable[[Any, ExperimentView], Any]]] = {
    Cox: ("PHReg", _cox),
    Ordinal: ("OrderedModel", _ordinal),
    Multinomial: ("MNLogit", _multinomial),
    NegativeBinomial: ("NegativeBinomial", _negative_binomial),
    Huber: ("RLM", _huber),
}
