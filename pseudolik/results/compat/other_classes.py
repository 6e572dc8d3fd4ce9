"""statsmodels' results classes for the families that are no GLM, as views."""

import inspect
from collections.abc import Iterator
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy import stats
from scipy.interpolate import interp1d
from statsmodels.base._prediction_inference import PredictionResultsBase
from statsmodels.discrete import discrete_model as discrete
from statsmodels.duration.hazard_regression import PHReg, PHRegResults
from statsmodels.miscmodels import ordinal_model
from statsmodels.robust import robust_linear_model

from pseudolik.likelihoods.survival import Baseline
from pseudolik.results.compat.experiment_view import ExperimentView, hushed
from pseudolik.results.compat.view_results import ViewResults, WithMarginalEffects

_USE_PREDICTION = "Use results.get_prediction(data, name)."


def _for_independent_rows(base: type, name: str) -> property:
    """Return statsmodels' attribute, which refuses repeated subjects."""

    def value(self: ViewResults) -> Any:
        self._require_independent_rows(name, "Use bse and cov_params(), which allow for them.")
        return vars(next(c for c in base.__mro__ if name in vars(c)))[name].__get__(self, base)

    return property(value)


class _ByOutcome(PredictionResultsBase):
    """Predictions with a column for each outcome, of which statsmodels can make no table."""

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return statsmodels' columns, with a row for each predicted row and outcome."""
        n_rows, n_outcomes = self.predicted.shape
        rows = range(n_rows) if self.row_labels is None else list(self.row_labels)
        outcomes = range(n_outcomes) if self.outcomes is None else self.outcomes
        index = pd.MultiIndex.from_product([rows, outcomes], names=["row", "outcome"])
        flat = PredictionResultsBase(
            self.predicted.ravel(), self.var_pred.ravel(), row_labels=index
        )
        return flat.summary_frame(alpha)


def _with_table(prediction: Any, exog: Any, outcomes: Any) -> Any:
    """Return statsmodels' prediction of the rows `exog`, with a `summary_frame` that works."""
    if np.ndim(prediction.predicted) < 2:
        return prediction
    rows = exog.index if isinstance(exog, pd.DataFrame) else None
    return _ByOutcome(prediction.predicted, prediction.var_pred, row_labels=rows, outcomes=outcomes)


class _Fitted(ViewResults):
    """Of the models that statsmodels fits by maximum likelihood."""

    def predict(self, exog: Any = None, transform: bool = True, *args: Any, **kwargs: Any) -> Any:
        """As statsmodels' `predict`, with new rows read by the fit's formula."""
        exog, options = self._encoded(exog, transform, self._by_name(args, kwargs))
        return super().predict(exog, False, **options)

    def _by_name(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
        names = list(inspect.signature(self.model.predict).parameters)[2:]
        return dict(zip(names, args, strict=False)) | kwargs

    @property
    def llr_pvalue(self) -> float:
        """NaN where subjects repeat, since its law takes the rows for independent."""
        return np.nan if self._view.repeated_or_sampled else stats.chi2.sf(self.llr, self.df_model)


class CoxModel(PHReg):
    """It has the fit's own baseline hazards, whatever `params` it is given.

    statsmodels' take no account of `ties`, and its function of time lags by one event.
    """

    baselines: list[Baseline]  # of the strata that have events

    def _hazards(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield each stratum's event times, and its hazard from before the first to the last."""
        for baseline in self.baselines:
            yield baseline.times, np.append(0, np.cumsum(baseline.steps)) * np.exp(-baseline.centre)

    def baseline_cumulative_hazard(self, params: Any) -> list[list[np.ndarray]]:
        """As in statsmodels, the hazard and the survival are those just before each time."""
        return [[times, hazard[:-1], np.exp(-hazard[:-1])] for times, hazard in self._hazards()]

    def baseline_cumulative_hazard_function(self, params: Any) -> dict[Any, Any]:
        functions = [
            interp1d(np.r_[-np.inf, times, np.inf], np.r_[hazard, hazard[-1]], kind="previous")
            for times, hazard in self._hazards()
        ]
        return dict(zip(self.surv.stratum_names, functions, strict=False))


class CoxResults(ViewResults, PHRegResults):
    """Its residuals are ours, since statsmodels' go wrong with tied times and late entries."""

    @property
    def _eta(self) -> np.ndarray:
        return self.model.exog @ self.params + self._view.response.offset

    @property
    def martingale_residuals(self) -> np.ndarray:
        return self._view.response.likelihood.response_residuals(self._eta)

    @property
    def score_residuals(self) -> np.ndarray:
        likelihood, eta = self._view.response.likelihood, self._eta
        return likelihood.scores(eta, likelihood.evaluate(eta)[1]).of(self.model.exog.T).T

    def predict(self, exog: Any = None, transform: bool = True, *args: Any, **kwargs: Any) -> Any:
        """As statsmodels' `predict`, but new rows come first and are read by the fit's formula."""
        if kwargs.get("pred_type") in ("surv", "cumhaz") and self.model.strata is not None:
            self._lacks("survival by a stratum's name", "Use results.predict(data, name, times=).")
        if kwargs.get("pred_type") == "surv" and self._view.experiment.competing:
            self._lacks("risk where causes compete", "Use results.risk(data, times).")
        exog, options = (None, kwargs) if exog is None else self._encoded(exog, transform, kwargs)
        exog = None if exog is None else np.asarray(exog)
        return PHRegResults.predict(self, *args, exog=exog, transform=False, **options)


class OrderedResults(_Fitted, ordinal_model.OrderedResults):
    covjac, covjhj, bsejac, bsejhj = (
        _for_independent_rows(ordinal_model.OrderedResults, name)
        for name in ("covjac", "covjhj", "bsejac", "bsejhj")
    )

    def get_prediction(
        self, exog: Any = None, which: str = "mean", transform: bool = True, **kwargs: Any
    ) -> Any:
        if which not in ("prob", "cum", "cumprob", "linpred"):
            self._lacks(
                f"prediction of which={which!r}", f"{_USE_PREDICTION} Or pass which='prob'."
            )
        exog, options = self._encoded(exog, transform, kwargs)
        with np.errstate(invalid="ignore"):  # statsmodels takes complex steps from infinite cuts
            prediction = super().get_prediction(exog, which, False, **options)
        return _with_table(prediction, exog, list(self.model.labels))

    def bootstrap(self, *args: Any, **kwargs: Any) -> NoReturn:
        self._lacks("bootstrap of subjects", "Use bse, or stability_selection.")


class _Discrete(_Fitted, WithMarginalEffects):
    def get_influence(self, *args: Any, **kwargs: Any) -> NoReturn:
        self._lacks("influence measures", "Use stability_selection.")

    def score_test(self, *args: Any, **kwargs: Any) -> NoReturn:
        self._lacks("score test", "See results.evidence.")


class MultinomialResultsWrapper(discrete.MultinomialResultsWrapper):
    """statsmodels' own cannot label the linear predictors of named classes."""

    _wrap_attrs = {
        k: v
        for k, v in discrete.MultinomialResultsWrapper._wrap_attrs.items()
        if k != "fittedvalues"
    }


class MultinomialResults(_Discrete, discrete.MultinomialResults):
    im_ratio = _for_independent_rows(discrete.MultinomialResults, "im_ratio")

    @property
    def resid_response(self) -> np.ndarray:
        """Each class's indicator less its probability, which statsmodels 0.14 cannot compute."""
        return self.model.wendog - np.asarray(self.predict())

    def get_prediction(self, *args: Any, **kwargs: Any) -> NoReturn:
        self._lacks("intervals of predictions", _USE_PREDICTION)

    def get_distribution(self, *args: Any, **kwargs: Any) -> NoReturn:
        self._lacks("distribution", "predict() gives each class's probability.")

    def margeff(self) -> NoReturn:
        self._lacks("margeff()", "Use get_margeff().")


class NegativeBinomialResults(_Discrete, discrete.NegativeBinomialResults):
    im_ratio = _for_independent_rows(discrete.NegativeBinomialResults, "im_ratio")

    def get_prediction(
        self, exog: Any = None, transform: bool = True, *args: Any, **kwargs: Any
    ) -> Any:
        exog, options = self._encoded(exog, transform, kwargs)
        # statsmodels remarks that it takes the log link, which is the model's.
        with hushed(), self._as_arrays():
            prediction = super().get_prediction(exog, False, *args, **options)
        return _with_table(prediction, exog, options.get("y_values"))

    def get_distribution(self, exog: Any = None, transform: bool = True, **kwargs: Any) -> Any:
        exog, options = self._encoded(exog, transform, kwargs)
        return super().get_distribution(exog, False, **options)

    def get_diagnostic(self, *args: Any, **kwargs: Any) -> Any:
        self._require_independent_rows("test of fit", "Use plot_fit().")
        return super().get_diagnostic(*args, **kwargs)


class RobustResults(ViewResults, robust_linear_model.RLMResults):
    """RLM has no offset, so its model holds the response less that."""

    def __init__(self, model: Any, scale: float, view: ExperimentView) -> None:
        self._view = view
        super().__init__(model, view.params, model.normalized_cov_params, scale)

    @property
    def bcov_scaled(self) -> np.ndarray:
        return self._view.cov

    @property
    def llf(self) -> float:
        """RLM has none. This is that of the density proportional to exp(-loss)."""
        return self._view.experiment.llf

    @property
    def fittedvalues(self) -> np.ndarray:
        return self.model.exog @ self.params + self._view.response.offset

    @property
    def resid(self) -> np.ndarray:
        return self._view.response.y - self.fittedvalues

    def predict(self, exog: Any = None, transform: bool = True, offset: Any = None) -> Any:
        exog, options = self._encoded(exog, transform, {"offset": offset})
        shift = 0.0 if options["offset"] is None else options["offset"]
        return super().predict(exog, False) + shift
