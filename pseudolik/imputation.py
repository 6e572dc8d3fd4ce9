"""The entry point for multiply imputed data."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Unpack

import numpy as np

from pseudolik.data.tables import is_frame
from pseudolik.messages import InputError
from pseudolik.model import PseudoLikelihoodModel
from pseudolik.options import FitOptions
from pseudolik.resampling import imputed
from pseudolik.resampling.runner import Schedule
from pseudolik.results.results import PseudoLikelihoodResults
from pseudolik.runtime import one_blas_thread
from pseudolik.typing import FitKeywords


def fit_imputed(
    models: Iterable[PseudoLikelihoodModel],
    *,
    n_jobs: int | None = 1,
    progress: bool | None = None,
    **fit_options: Unpack[FitKeywords],
) -> PseudoLikelihoodResults:
    """Select one set of predictors for several imputed data sets, and pool by Rubin's rules.

    The candidates are the predictors that `fit` selects in any data set. The weakest is dropped
    until all pass a pooled test, at a family-wise error of 5% or at the false discovery rate `fdr`.

    Parameters
    ----------
    models : list of PseudoLikelihoodModel
        One for each completed data set, with the same terms, levels and rows, in any order. They
        may be built on the parts of a long table, whatever their index. The imputations must be
        random draws from a model that includes the responses.
    n_jobs : int
        The number of parallel workers, as in joblib.
    progress : bool, optional
        As in `fit`.
    **fit_options
        As in `fit`.

    Returns
    -------
    PseudoLikelihoodResults
        The mean estimates with Rubin's covariance, t tests on Barnard and Rubin's df, and
        `missing_information`. What belongs to one data set, such as a residual, is refused.

    Examples
    --------
    >>> import numpy as np, pseudolik, statsmodels.api as sm
    >>> survey = sm.datasets.anes96.load_pandas().data[["PID", "selfLR", "ClinLR"]].copy()
    >>> survey.loc[::7, "selfLR"] = np.nan
    >>> imputer = sm.MICEData(survey)
    >>> models = [pseudolik.glm("PID ~ .", imputer.next_sample().copy()) for _ in range(20)]
    >>> pseudolik.fit_imputed(models).selected
    ['selfLR', 'ClinLR']
    """
    options = FitOptions.from_keywords(fit_options)
    listed = list(models) if np.iterable(models) and not is_frame(models) else [models]
    if others := [type(item) for item in listed if not isinstance(item, PseudoLikelihoodModel)]:
        raise InputError(
            f"fit_imputed takes models, not a {others[0].__name__}. Build one for each completed "
            "data set, as in [pseudolik.glm(formula, data) for data in completed]."
        )
    if len(listed) < 2:
        raise InputError(
            f"fit_imputed needs a model for each of two or more imputations, not {len(listed)}. "
            "Twenty is a common number."
        )
    designs = [model._design for model in listed]  # type: ignore[union-attr]
    with one_blas_thread():
        return PseudoLikelihoodResults(
            imputed.run(designs, Schedule(None, n_jobs, progress), options)
        )
