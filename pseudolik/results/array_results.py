"""The results as statsmodels wants them: arrays, and a model with the parameters' names."""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.data import PandasData
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults

from pseudolik.fitted.record import FitRecord
from pseudolik.inference.godambe import sandwiched


class _FittedModel:
    """The model as table packages expect it: with the names of one fit's parameters."""

    def __init__(self, record: FitRecord, source: Any) -> None:
        self._source = source
        self.endog_names = ", ".join(record.where)
        self.exog_names = list(record.names)
        exog = pd.DataFrame(np.zeros((1, len(record.names))), columns=record.names)
        self.data = PandasData(pd.Series([0.0], name=self.endog_names), exog, hasconst=False)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or self._source is None:
            raise AttributeError(
                f"No {name!r}: results that were loaded or stripped hold no model."
            )
        return getattr(self._source, name)


class ArrayResults(LikelihoodModelResults):
    """The array-valued results on which statsmodels' own methods run."""

    def __init__(self, record: FitRecord, source: Any) -> None:
        super().__init__(_FittedModel(record, source), record.params)
        scales = [one.to_data_scale() for one in record.experiments]
        self.cov_params_default = sandwiched(record.cov.copy(), scales)
        self.cov_type = record.cov_type
        self.df_resid = sum(one.n_rows - len(one.labels) for one in record.experiments)
        self.df_model = sum(len(e.labels) - e.recipe.intercept for e in record.experiments)

    def joint_test(
        self, matrix: np.ndarray, values: np.ndarray, cov_p: Any, **options: Any
    ) -> ContrastResults:
        if options.get("invcov") is None:
            # statsmodels judges rank on the raw covariance, where units can hide a constraint.
            cov = self.cov_params(r_matrix=matrix, cov_p=cov_p)
            spread = np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), 1.0))
            matrix, values = matrix / spread[:, None], values / spread
        return self.wald_test((matrix, values), cov_p, **{"scalar": True} | options)
