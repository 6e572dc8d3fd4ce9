"""How many subjects each coefficient's standard error rests on."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pseudolik import linalg
from pseudolik.inference.working_model import WorkingModel, satterthwaite

_NORMAL_5 = 1.959963984540054


@dataclass(frozen=True)
class SandwichAccuracy:
    """By coefficient, under the working model of `influence`."""

    df: np.ndarray  # of its variance estimate; NaN where one subject decides it alone
    bias: np.ndarray  # the expected estimate over the true variance

    @property
    def size(self) -> np.ndarray:
        """How often a normal test at 5% would reject a true null."""
        size = 2 * special.stdtr(self.df, -_NORMAL_5 * np.sqrt(self.bias))
        return np.nan_to_num(size, nan=1.0)


def support(influence: WorkingModel, cov_type: str, inflation: float) -> SandwichAccuracy:
    """Return Satterthwaite's df for HC2, and for the other types a cheaper approximation."""
    contrasts = influence.whiten(influence.sample.to_data_scale())
    lost = influence.is_lost(contrasts)
    if cov_type == "HC2":
        df = np.array([satterthwaite(*influence.residual_products(one)) for one in contrasts])
        return SandwichAccuracy(np.where(lost, np.nan, df), np.ones(len(df)))
    df, bias = np.empty((2, len(contrasts)))
    for part in linalg.chunks_of(influence.data.n_rows, len(contrasts), least=8):
        pulls = contrasts[part] @ influence.pulls
        share = influence.data.by_subject(pulls**2)
        share /= share.sum(axis=1, keepdims=True) + 1e-300
        left = np.maximum(1 - influence.leverage(pulls), 1e-8)
        df[part] = 1 / (np.sum(share * np.minimum(share / left, 1), axis=1) + 1e-300)
        bias[part] = inflation * np.sum(share / left if cov_type == "HC3" else share * left, axis=1)
    return SandwichAccuracy(np.where(lost, np.nan, df), bias)
