"""What is needed to compare a results object with statsmodels', attribute by attribute."""

import numpy as np

# These describe how a fit was made or stored, and hold no estimate.
DESCRIPTIVE = {
    "cov_kwds",
    "cov_type",
    "family",
    "fit_history",
    "initialize",
    "load",
    "method",
    "model",
    "save",
    "remove_data",
}


def contrast(result):
    """Return a test's statistics and p-values as one vector."""
    return np.hstack([np.ravel(result.statistic), np.ravel(result.pvalue)])
