"""Thresholds and the like: parameters that were profiled out, with their sandwich covariance."""

from collections.abc import Callable

import numpy as np

from pseudolik.inference.fitted import FittedExperiment
from pseudolik.record.estimates import AncillaryEstimates
from pseudolik.scores.variability import stratified_variability, variability


def ancillary_estimates(
    fitted: FittedExperiment, influence: Callable[[], np.ndarray], inflation: float
) -> AncillaryEstimates | None:
    """Return them with the covariance of their influence functions, or None if there are none.

    A row moves them directly, and through the coefficients. `influence` gives its (parameters,
    rows) effect on the standardised coefficients, which already has the factor `inflation`.
    """
    ancillary = fitted.likelihood.ancillary(fitted.eta)
    if ancillary is None:
        return None
    cov = np.full((len(ancillary.values), len(fitted.center) + len(ancillary.values)), np.nan)
    if ancillary.slope is not None and ancillary.influence is not None:
        on_params = fitted.to_data_scale() @ influence()
        indirect = ancillary.slope @ fitted.values.T @ on_params
        on_ancillary = np.sqrt(inflation) * ancillary.influence + indirect
        data, rows = fitted.data, np.vstack([on_params, on_ancillary])
        cov = (
            stratified_variability([data.survey], [rows])
            if data.survey
            else variability(data, rows)
        )
        cov = cov[len(on_params) :]
    return AncillaryEstimates(ancillary.labels, ancillary.values, cov)
