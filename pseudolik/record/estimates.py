"""Parts of an experiment's estimates that are computed from its rows and kept without them."""

from dataclasses import dataclass

import numpy as np
from scipy import special


@dataclass(frozen=True)
class AncillaryEstimates:
    """Thresholds and the like, which were profiled out of the likelihood."""

    labels: list[str]
    values: np.ndarray
    cov: np.ndarray  # with the experiment's parameters and then themselves; NaN if there is none

    def joint(self, cov: np.ndarray) -> np.ndarray:
        """Border the parameters' covariance with theirs."""
        return np.vstack([np.hstack([cov, self.cov[:, : len(cov)].T]), self.cov])


@dataclass(frozen=True)
class SandwichAccuracy:
    """How far each coefficient's sandwich variance can be trusted, by the `WorkingModel`."""

    df: np.ndarray  # of its variance estimate; NaN where one subject decides it alone
    bias: np.ndarray  # the expected estimate over the true variance

    @property
    def size(self) -> np.ndarray:
        """How often a normal test at 5% would reject a true null."""
        size = 2 * special.stdtr(self.df, special.ndtri(0.025) * np.sqrt(self.bias))
        return np.nan_to_num(size, nan=1.0)


def to_data_scale(center: np.ndarray, inverse_sd: np.ndarray, intercepts: int) -> np.ndarray:
    """Return A, where the parameters are A times those of the standardised columns.

    The first parameters are the `intercepts`, one for each linear predictor.
    """
    matrix = np.diag(inverse_sd)
    for first in range(intercepts):
        matrix[first, first::intercepts] -= (center * inverse_sd)[first::intercepts]
    return matrix
