"""How many parameters an experiment's rows, or events, can support."""

from collections.abc import Callable, Sequence

import numpy as np

from pseudolik.likelihoods.likelihood import Response

FEW_ROWS = 20  # below which a site's levels, spread and failures say little about the data
MANY_PREDICTORS = 100  # from which a few real effects hardly move what all of them show together
FEW_CLUSTERS = 15  # below which a sandwich is unreliable, whatever the design


def has_spare_rows(rows: int | np.ndarray, parameters: int | np.ndarray) -> np.ndarray:
    """Say whether there are two more rows than parameters, which the small-sample d* needs.

    A model without parameters has no d*, and needs one row, such as a survival site's only event.
    """
    return np.greater_equal(rows, parameters + 1 + np.greater(parameters, 0))


def supports(rows: int | np.ndarray, parameters: int | np.ndarray, two_rows: bool) -> np.ndarray:
    """Say whether there are spare rows and, with `two_rows`, also two rows for each parameter.

    The second limit holds for a model that a search chooses, unless the user sets `max_selected`.
    """
    return has_spare_rows(rows, parameters) & (rows >= 2 * parameters if two_rows else True)


def advice_on_counts(response: Response) -> str:
    """Return the remedy for a table of counts with too few rows, or nothing for other responses."""
    remedy = " If its rows only count separate subjects, pass independent_trials=True."
    return "" if response.trials is None else remedy


def can_fit(response: Response, n_columns: int) -> bool:
    """Say whether a response varies, and has the rows or events for so many columns."""
    if response.size < 2:
        return False
    likelihood = response.likelihood
    return bool(has_spare_rows(likelihood.sample_size, n_columns)) and not likelihood.constant


def is_minor(sizes: np.ndarray) -> np.ndarray:
    """Mark the experiments that have under a fifth of all rows."""
    return 5 * sizes < sizes.sum()


def left_out(n_rows: Sequence[int], fits_null: Callable[[int], bool]) -> list[int]:
    """Return the minor experiments that cannot fit the null model, unless none at all can."""
    unfit = [k for k in np.flatnonzero(is_minor(np.array(n_rows))).tolist() if not fits_null(k)]
    return unfit if unfit and any(map(fits_null, range(len(n_rows)))) else []
