"""One experiment at its estimates, as the covariance and the tests need it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pseudolik import linalg
from pseudolik.likelihoods.base import Likelihood
from pseudolik.problem import ExperimentData
from pseudolik.solver.refit import information_factor

# Above this leverage a subject is fitted by a parameter of its own and leaves no residual.
OWN_PARAMETER = 1 - 1e-8


@dataclass(frozen=True)
class Sample:
    data: ExperimentData  # its matrix has the model's columns only
    center: np.ndarray  # a standardised column is (x - center) * gain
    gain: np.ndarray
    likelihood: Likelihood
    eta: np.ndarray
    scale: float
    separated: bool

    def x(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the standardised columns on some rows."""
        x = self.data.matrix.values[:, rows] - self.center[:, None]
        x *= self.gain[:, None]
        return x

    def whitened(self, expected: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return L, with LL' the information at unit dispersion, and the columns L^-1 X."""
        x = self.x()
        if expected:
            lower = linalg.damped_cholesky(self.likelihood.curvature(self.eta).gram(x))
        else:
            lower = information_factor(x, self.likelihood, self.eta)
        root = linalg.invert_lower(lower)
        for rows in linalg.row_chunks(x):
            x[:, rows] = root @ x[:, rows]
        return lower, x

    def to_data_scale(self) -> np.ndarray:
        """Return A, where the parameters are A times those of the standardised columns."""
        return to_data_scale(self.center, self.gain)

    @cached_property
    def coupled(self) -> bool:
        return self.likelihood.curvature(self.eta).coupling is not None


def to_data_scale(center: np.ndarray, gain: np.ndarray) -> np.ndarray:
    matrix = np.diag(gain)
    matrix[:1] -= center * gain
    return matrix
