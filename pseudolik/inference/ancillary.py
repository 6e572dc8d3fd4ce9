"""Thresholds and the like: parameters that were profiled out, with their sandwich covariance."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pseudolik.inference.fitted import FittedExperiment


@dataclass(frozen=True)
class AncillaryEstimates:
    labels: list[str]
    values: np.ndarray
    cov: np.ndarray  # with the experiment's parameters and then themselves; NaN if there is none

    def joint(self, cov: np.ndarray) -> np.ndarray:
        """Border the parameters' covariance with theirs."""
        return np.vstack([np.hstack([cov, self.cov[:, : len(cov)].T]), self.cov])


def ancillary_estimates(
    sample: FittedExperiment, influence: Callable[[], np.ndarray], inflation: float
) -> AncillaryEstimates | None:
    """`influence` gives each row's on the standardised parameters."""
    found = sample.likelihood.ancillary(sample.eta)
    if found is None:
        return None
    cov = np.full((len(found.values), len(sample.inverse_sd) + len(found.values)), np.nan)
    if found.slope is not None and found.influence is not None:
        params = sample.to_data_scale() @ influence()
        own = np.sqrt(inflation) * found.influence + found.slope @ sample.values.T @ params
        both = sample.data.by_subject(np.vstack([params, own]))
        cov = both[len(params) :] @ both.T
    return AncillaryEstimates(found.labels, found.values, cov)
