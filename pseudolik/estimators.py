"""scikit-learn estimators, where each column of y is an experiment.

They need the extra ``sklearn``, and so ``import pseudolik`` does not import this module.
"""

from __future__ import annotations

from collections.abc import Iterable
from itertools import product
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse, special

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.metrics import r2_score
    from sklearn.model_selection import check_cv
    from sklearn.utils import check_array, check_random_state, column_or_1d, multiclass
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "pseudolik.estimators needs scikit-learn 1.6 or later: pip install -U scikit-learn"
    ) from error

from pseudolik.base.messages import InputError, show
from pseudolik.inputs.data.wide import wide
from pseudolik.likelihoods.abilities import AbsorbsIntercept, ByLevel
from pseudolik.likelihoods.registry import resolve
from pseudolik.model import PseudoLikelihoodModel
from pseudolik.resampling.tuning.blend import Blend

__all__ = ["PseudoLikelihoodClassifier", "PseudoLikelihoodRegressor"]


class _Estimator(BaseEstimator):
    """Cross-validates a model of every response on all columns of X, and keeps its estimates."""

    penalty: str
    l1_ratio: float
    cv: Any
    random_state: Any
    n_jobs: int | None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.target_tags.required = True
        return tags

    def _read(self, X: Any, reset: bool) -> Any:
        least = 2 if reset else 1
        return validate_data(
            self, X, reset=reset, accept_sparse=["csc", "csr"], ensure_min_samples=least
        )

    def _estimates(
        self, X: Any, responses: pd.DataFrame, families: Any, sample_weight: Any, groups: Any
    ) -> pd.Series:
        """Return the penalised estimates, labelled ``response.column``."""
        if len(responses) != X.shape[0]:
            raise InputError(f"X has {X.shape[0]:,} rows, and y has {len(responses):,}.")
        table, options = responses.copy(), dict[str, Any]()
        if sample_weight is not None:
            table["weight"] = weights = _by_row(sample_weight, "sample_weight", len(table))
            options["sampling_weights"] = "weight"
            if not weights.any():
                raise InputError("Every sample_weight is zero, so there is nothing to fit.")
        if groups is not None:
            table["group"], options["subject"] = _by_row(groups, "groups", len(table)), "group"
        formulas = [f"{name} ~ ." for name in responses]
        data = wide(table, X, self._columns)
        model = PseudoLikelihoodModel.from_formula(formulas, data, families, **options)
        seed = check_random_state(self.random_state).randint(2**31 - 1)
        folds: Any = self.cv
        if isinstance(folds, Integral):
            folds = min(int(folds), model.nobs)
        else:
            folds = _fold_labels(
                check_cv(folds).split(X, responses.squeeze(axis=1), groups), len(table)
            )
        found = model.cross_validate(
            folds, seed, self.n_jobs, penalty=self.penalty, l1_ratio=self.l1_ratio, progress=False
        )
        self.cv_table_ = found.table
        return found.params if isinstance(found, Blend) else found.path.params.loc[found.lambda_min]

    @property
    def _columns(self) -> list[str]:
        """Names of our own, since the user's need not suit a formula."""
        return [f"x{j}" for j in range(self.n_features_in_)]

    def _keep(
        self, params: pd.Series, responses: Iterable[str], suffixes: Iterable[str] = ("",)
    ) -> None:
        """Set a row of `coef_` for each response, or for each class by its label's suffix."""
        columns = ["Intercept", *self._columns]
        labels = [f"{y}.{x}{suffix}" for y, suffix, x in product(responses, suffixes, columns)]
        values = params.reindex(labels, fill_value=0.0).to_numpy().reshape(-1, len(columns))
        self.intercept_, self.coef_ = values[:, 0], values[:, 1:]

    def _linear(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return self._read(X, reset=False) @ self.coef_.T + self.intercept_


class PseudoLikelihoodRegressor(RegressorMixin, _Estimator):
    """Penalised GLMs of one or several responses, which choose their penalty by cross-validation.

    Parameters
    ----------
    family : str, statsmodels family, or a list of them
        As in `pseudolik.glm`, for any family that predicts one mean.
    penalty : {"auto", "lasso", "ridge", "scad", "mcp"}
        As in `cross_validate`. For ``SelectFromModel``, use "lasso".
    l1_ratio : float
        As in `fit`.
    cv : int or splitter
        The number of folds, or a scikit-learn splitter that holds out each row once.
    random_state : int, RandomState or None
        It deals the folds.
    n_jobs : int, optional
        The number of parallel workers.

    Attributes
    ----------
    coef_ : ndarray
        (responses, features) on the data's scale, or (features,) if y was a vector.
    intercept_ : ndarray or float
        One for each response.
    cv_table_ : DataFrame
        The cross-validation's ``table``, in which the responses are y0, y1 and so on.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from pseudolik.estimators import PseudoLikelihoodRegressor
    >>> X, y = load_diabetes(return_X_y=True)
    >>> round(PseudoLikelihoodRegressor().fit(X[:300], y[:300]).score(X[300:], y[300:]), 1)
    0.5
    """

    def __init__(
        self,
        family: Any = "gaussian",
        *,
        penalty: str = "auto",
        l1_ratio: float = 1.0,
        cv: Any = 5,
        random_state: Any = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.family, self.penalty, self.l1_ratio = family, penalty, l1_ratio
        self.cv, self.random_state, self.n_jobs = cv, random_state, n_jobs

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Cross-validate, and keep the best estimates.

        Parameters
        ----------
        X : array_like or sparse matrix
            (rows, features), without gaps.
        y : array_like
            (rows,) or (rows, responses). NaN is a gap, which only that response does without.
        sample_weight : array_like, optional
            Sampling weights, whose scale does not matter.
        groups : array_like, optional
            Each row's subject. A subject's rows stay in one fold.

        Returns
        -------
        self

        Examples
        --------
        >>> from sklearn.datasets import load_diabetes
        >>> X, y = load_diabetes(return_X_y=True)
        >>> PseudoLikelihoodRegressor(penalty="lasso").fit(X, y).coef_.shape
        (10,)
        """
        _require(y, self)
        X = self._read(X, reset=True)
        y = check_array(
            y, ensure_2d=False, dtype=float, ensure_all_finite="allow-nan", input_name="y"
        )
        responses = pd.DataFrame(y).add_prefix("y")
        is_list = isinstance(self.family, list | tuple)
        self._families = list(
            map(resolve, self.family if is_list else [self.family] * responses.shape[1])
        )
        for family in self._families:
            if isinstance(family, ByLevel | AbsorbsIntercept):
                raise InputError(
                    f"The {family.name} family has no single mean. For classes use "
                    "PseudoLikelihoodClassifier, and otherwise pseudolik.glm."
                )
        params = self._estimates(X, responses, self.family, sample_weight, groups)
        self._keep(params, responses)
        if y.ndim == 1:
            self.intercept_, self.coef_ = self.intercept_[0], self.coef_[0]
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Predict the means.

        Parameters
        ----------
        X : array_like or sparse matrix
            With the features of the fit.

        Returns
        -------
        ndarray
            With the shape that y had.

        Examples
        --------
        >>> from sklearn.datasets import load_diabetes
        >>> X, y = load_diabetes(return_X_y=True)
        >>> PseudoLikelihoodRegressor().fit(X, y).predict(X[:3]).shape
        (3,)
        """
        eta = self._linear(X)
        pairs = zip(self._families, eta.reshape(len(eta), -1).T, strict=True)
        return np.column_stack([family.mean(own) for family, own in pairs]).reshape(eta.shape)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the mean R2 of the responses, each on the rows that have it.

        Parameters
        ----------
        X, y, sample_weight
            As in `fit`.

        Returns
        -------
        float
            At most 1.

        Examples
        --------
        >>> from sklearn.datasets import load_diabetes
        >>> X, y = load_diabetes(return_X_y=True)
        >>> round(PseudoLikelihoodRegressor().fit(X, y).score(X, y), 1)
        0.5
        """
        predicted = self.predict(X)
        observed = np.asarray(y, dtype=float).reshape(len(predicted), -1)
        weights = np.ones(len(observed)) if sample_weight is None else np.asarray(sample_weight)
        scores = [
            r2_score(own[known], mean[known], sample_weight=weights[known])
            for own, mean in zip(observed.T, predicted.reshape(len(predicted), -1).T, strict=True)
            if (known := ~np.isnan(own)).sum() > 1
        ]
        return float(np.mean(scores)) if scores else np.nan


class PseudoLikelihoodClassifier(ClassifierMixin, _Estimator):
    """Penalised logistic regression: of two classes, of more, or of several 0/1 responses.

    Parameters
    ----------
    penalty, l1_ratio, cv, random_state, n_jobs
        As in `PseudoLikelihoodRegressor`.

    Attributes
    ----------
    classes_ : ndarray
        The classes, or with several responses their numbers.
    coef_ : ndarray
        (1, features) for two classes. Otherwise it has a row for each class or response, and the
        classes' rows sum to 0.
    intercept_ : ndarray
        One for each row of `coef_`.
    cv_table_ : DataFrame
        The cross-validation's ``table``.

    Examples
    --------
    >>> from sklearn.datasets import load_wine
    >>> from pseudolik.estimators import PseudoLikelihoodClassifier
    >>> X, y = load_wine(return_X_y=True)
    >>> PseudoLikelihoodClassifier().fit(X[::2], y[::2]).score(X[1::2], y[1::2]) > 0.9
    True
    """

    def __init__(
        self,
        *,
        penalty: str = "auto",
        l1_ratio: float = 1.0,
        cv: Any = 5,
        random_state: Any = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.penalty, self.l1_ratio = penalty, l1_ratio
        self.cv, self.random_state, self.n_jobs = cv, random_state, n_jobs

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Cross-validate, and keep the best estimates.

        Parameters
        ----------
        X, sample_weight, groups
            As in `PseudoLikelihoodRegressor.fit`.
        y : array_like
            (rows,) classes, or (rows, responses) of 0 and 1, where NaN is a gap.

        Returns
        -------
        self

        Examples
        --------
        >>> from sklearn.datasets import load_wine
        >>> X, y = load_wine(return_X_y=True)
        >>> PseudoLikelihoodClassifier(penalty="ridge").fit(X, y).coef_.shape
        (3, 13)
        """
        _require(y, self)
        X = self._read(X, reset=True)
        y = y.toarray() if sparse.issparse(y) else np.asarray(y)
        self._has_labels = y.ndim == 2 and y.shape[1] > 1
        if self._has_labels:
            responses = pd.DataFrame(y).add_prefix("y")
            if others := set(responses.stack().dropna()) - {0, 1}:
                raise InputError(
                    f"Several responses must each be 0 or 1, not {show(others.pop())}."
                )
            responses, self.classes_ = responses.astype(float), np.arange(y.shape[1])
            self._label_type = (
                int if y.dtype.kind in "fO" and responses.isna().any(axis=None) else y.dtype
            )
        else:
            if gaps := int(pd.isna(y).sum()):
                raise InputError(f"y contains NaN for the class of {gaps:,} rows. Leave them out.")
            y = column_or_1d(check_array(y, ensure_2d=False, dtype=None, input_name="y"), warn=True)
            multiclass.check_classification_targets(y)
            self.classes_, codes = np.unique(y, return_inverse=True)
            counted = (
                codes
                if sample_weight is None
                else codes[_by_row(sample_weight, "sample_weight", len(y)) != 0]
            )
            if len(np.unique(counted)) == 1:
                raise InputError("y has one class, and a classifier needs two.")
            responses = pd.DataFrame({"y0": codes})
        if self._has_labels or len(self.classes_) == 2:
            params = self._estimates(X, responses, "binomial", sample_weight, groups)
            self._keep(params, responses)
            return self
        # Without the codes, the check of spelling would take "a" and "A" for one class.
        names = [f"{label} (class {code})" for code, label in enumerate(self.classes_)]
        responses["y0"] = pd.Categorical.from_codes(codes, names)
        params = self._estimates(X, responses, "multinomial", sample_weight, groups)
        self._keep(params, responses, [f"[{name}]" for name in names])
        self.intercept_, self.coef_ = (a - a.mean(axis=0) for a in (self.intercept_, self.coef_))
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """Return the linear predictors.

        Parameters
        ----------
        X : array_like or sparse matrix
            With the features of the fit.

        Returns
        -------
        ndarray
            (rows,) log odds for two classes, and otherwise a column for each class or response.

        Examples
        --------
        >>> from sklearn.datasets import load_wine
        >>> X, y = load_wine(return_X_y=True)
        >>> PseudoLikelihoodClassifier(penalty="ridge").fit(X, y).decision_function(X[:2]).shape
        (2, 3)
        """
        eta = self._linear(X)
        return eta[:, 0] if eta.shape[1] == 1 else eta

    def predict_proba(self, X: Any) -> np.ndarray:
        """Predict the probabilities.

        Parameters
        ----------
        X : array_like or sparse matrix
            With the features of the fit.

        Returns
        -------
        ndarray
            A column for each class, or for each response that of a 1.

        Examples
        --------
        >>> from sklearn.datasets import load_wine
        >>> X, y = load_wine(return_X_y=True)
        >>> PseudoLikelihoodClassifier(penalty="ridge").fit(X, y).predict_proba(X[:1]).round()
        array([[1., 0., 0.]])
        """
        eta = self.decision_function(X)
        if eta.ndim == 1:
            return special.expit(np.column_stack([-eta, eta]))
        return special.expit(eta) if self._has_labels else special.softmax(eta, axis=1)

    def predict(self, X: Any) -> np.ndarray:
        """Predict the likeliest class.

        Parameters
        ----------
        X : array_like or sparse matrix
            With the features of the fit.

        Returns
        -------
        ndarray
            With the shape that y had.

        Examples
        --------
        >>> from sklearn.datasets import load_wine
        >>> X, y = load_wine(return_X_y=True)
        >>> PseudoLikelihoodClassifier(penalty="ridge").fit(X, y).predict(X[[0, -1]]).tolist()
        [0, 2]
        """
        chances = self.predict_proba(X)
        if self._has_labels:
            return (chances > 0.5).astype(self._label_type)
        return self.classes_[chances.argmax(axis=1)]


def _require(y: Any, estimator: BaseEstimator) -> None:
    if y is None:  # in the words that scikit-learn's checks look for
        raise InputError(
            f"{type(estimator).__name__} requires y to be passed, but the target y is None."
        )


def _by_row(values: Any, name: str, n_rows: int) -> np.ndarray:
    if (array := np.asarray(values)).shape != (n_rows,):
        raise InputError(f"{name} needs one value for each of the {n_rows:,} rows.")
    return array


def _fold_labels(splits: Iterable[tuple[Any, Any]], n_rows: int) -> np.ndarray:
    """Return the number of the split that holds out each row."""
    labels, times_out = np.zeros((2, n_rows), dtype=int)
    trains_on_rest = True
    for number, (training, held_out) in enumerate(splits):
        labels[held_out] = number
        times_out[held_out] += 1
        trains_on_rest &= len(training) + len(held_out) == n_rows
    if not trains_on_rest or np.any(times_out != 1):
        raise InputError("cv must hold out each row once and train on the rest, as KFold does.")
    return labels
