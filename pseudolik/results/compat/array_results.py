"""The results as statsmodels wants them: arrays, and a model with the parameters' names."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from statsmodels.base.data import PandasData

from pseudolik.inference.covariance.godambe import sandwiched
from pseudolik.inference.record.fit import FitRecord
from pseudolik.inference.testing.hypotheses import LinearTests
from pseudolik.results.compat.subject_tests import SubjectTests


class _FittedModel:
    """The model as table packages expect it: with the names of one fit's parameters."""

    def __init__(self, record: FitRecord, source: Any) -> None:
        self._source = source
        self.endog_names = ", ".join(record.param_slices)
        self.exog_names = list(record.names)
        exog = pd.DataFrame(np.zeros((1, len(record.names))), columns=record.names)
        self.data = PandasData(pd.Series([0.0], name=self.endog_names), exog, hasconst=False)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or self._source is None:
            raise AttributeError(
                f"No {name!r}: results that were loaded, stripped or imputed hold no model."
            )
        return getattr(self._source, name)


class ArrayResults(SubjectTests):
    """The array-valued results on which statsmodels' own methods run."""

    def __init__(self, record: FitRecord, source: Any) -> None:
        super().__init__(_FittedModel(record, source), record.params)
        del self.normalized_cov_params
        scales = [experiment.to_data_scale() for experiment in record.experiments]
        self.cov_params_default = sandwiched(record.cov.copy(), scales)
        self.cov_type = record.cov_type
        self.df_resid = sum(e.n_rows - len(e.labels) for e in record.experiments)
        self.df_model = sum(len(e.labels) - e.intercepts for e in record.experiments)
        self._use_tests(LinearTests(record))
        self._record = record

    @cached_property
    def normalized_cov_params(self) -> np.ndarray:
        """The inverse information, at unit weights and dispersions."""
        experiments = self._record.experiments
        inverse = block_diag(*(np.linalg.inv(e.unit_information) for e in experiments))
        return sandwiched(inverse, [experiment.to_data_scale() for experiment in experiments])
