"""One experiment at its estimates, as the covariance and the tests need it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pseudolik.base import linalg
from pseudolik.base.linalg import HALF_DIGITS
from pseudolik.columns.operators import Scores
from pseudolik.columns.owned import OwnedColumns
from pseudolik.design.problem import ExperimentData, Matrix
from pseudolik.inference.record.experiment import ExperimentRecord, to_data_scale
from pseudolik.likelihoods.likelihood import Likelihood
from pseudolik.search.solver.refit import information_factor

# A leverage of 1, to rounding: the subject is fitted by a parameter of its own and has no residual.
FULL_LEVERAGE = 1 - HALF_DIGITS


@dataclass(frozen=True)
class FittedExperiment:
    """The columns, linear predictor and dispersion at which the covariance is taken."""

    data: ExperimentData  # its matrix has the model's columns only

    center: np.ndarray  # by parameter: a standardised column is (x - center) * inverse_sd
    inverse_sd: np.ndarray
    likelihood: Likelihood
    eta: np.ndarray
    scale: float
    separated: bool

    @classmethod
    def from_record(cls, record: ExperimentRecord) -> "FittedExperiment":
        """Rebuild it from a record that has its rows and their subjects."""
        rows = record.required_training
        assert rows.subjects is not None
        x, response = rows.decorrelated or (rows.x, rows.response)
        subjects = rows.subjects
        if record.independent_trials:  # a row's failures have the number after its successes'
            cells, response = response.in_cells()
            x, subjects = x[:, cells], subjects[cells] + (np.diff(cells, prepend=-1) == 0)
        matrix = Matrix(OwnedColumns(x), np.zeros(len(x), int), record.recipe.intercept)
        data = ExperimentData(record.name, matrix, response, subjects, record.weight, record.scale)
        eta = record.family.equations.linear(record.params, x, response.offset)
        scaling = record.center, record.inverse_sd
        return cls(data, *scaling, response.likelihood, eta, record.scale, record.separated)

    @property
    def values(self) -> np.ndarray:
        """The model's (columns, rows) on the data's scale; like experiments have the same array."""
        assert isinstance(self.data.matrix.values, OwnedColumns)
        return self.data.matrix.values.values

    def base(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the standardised columns on some rows."""
        per_column = self.data.equations.per_column
        x = self.values[:, rows] - per_column(self.center)[:, None]
        x *= per_column(self.inverse_sd)[:, None]
        return x

    def x(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return them with a column for each parameter."""
        return self.data.equations.expand(self.base(rows))

    def whitened(self, expected: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return L, with LL' the information at unit dispersion, and the columns L^-1 X."""
        x = self.x()
        if expected:
            lower = linalg.damped_cholesky(self.likelihood.curvature(self.eta).gram(x))
        else:
            lower = information_factor(x, self.likelihood, self.eta, exact=True)
        root = linalg.invert_lower(lower)
        for rows in linalg.row_chunks(x):
            x[:, rows] = root @ x[:, rows]
        return lower, x

    def to_data_scale(self) -> np.ndarray:
        """Return A, where the parameters are A times those of the standardised columns."""
        intercepts = self.data.equations.count * self.data.matrix.intercept
        return to_data_scale(self.center, self.inverse_sd, intercepts)

    @cached_property
    def coupled(self) -> bool:
        """Whether W is not diagonal, as for risk sets, thresholds or several classes."""
        return self.likelihood.curvature(self.eta).coupling is not None

    def row_scores(self) -> Scores:
        return self.likelihood.scores(self.eta, self.likelihood.evaluate(self.eta)[1])
