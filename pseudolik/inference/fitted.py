"""One experiment at its estimates, as the covariance and the tests need it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pseudolik import linalg
from pseudolik.likelihoods.likelihood import Likelihood
from pseudolik.problem import ExperimentData
from pseudolik.solver.refit import information_factor

# Above this leverage a subject is fitted by a parameter of its own and leaves no residual.
FULL_LEVERAGE = 1 - 1e-8


@dataclass(frozen=True)
class FittedExperiment:
    data: ExperimentData  # its matrix has the model's columns only
    values: np.ndarray  # those columns
    center: np.ndarray  # by parameter: a standardised column is (x - center) * gain
    inverse_sd: np.ndarray
    likelihood: Likelihood
    eta: np.ndarray
    scale: float
    separated: bool

    def base(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the standardised columns on some rows."""
        x = self.values[:, rows] - self.center[:: self.data.n_linear_predictors, None]
        x *= self.inverse_sd[:: self.data.n_linear_predictors, None]
        return x

    def x(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return them by parameter, in every slab."""
        return linalg.expand_by_class(self.base(rows), self.data.n_linear_predictors)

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
        return to_data_scale(
            self.center, self.inverse_sd, self.data.n_linear_predictors * self.data.matrix.intercept
        )

    @cached_property
    def coupled(self) -> bool:
        return self.likelihood.curvature(self.eta).coupling is not None


def to_data_scale(center: np.ndarray, inverse_sd: np.ndarray, intercepts: int) -> np.ndarray:
    """The first parameters are the `intercepts`, one a slab."""
    matrix = np.diag(inverse_sd)
    for slab in range(intercepts):
        matrix[slab, slab::intercepts] -= (center * inverse_sd)[slab::intercepts]
    return matrix
