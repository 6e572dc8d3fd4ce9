"""A second start for the search, where the predictors are as collinear as a spectrum's channels.

A few huge factors, such as a baseline, then hide the channels that matter: only a contrast of
several cancels those factors, so none helps when it is added alone. But some dozens of channels
span all that varies, and so hold that contrast. The search goes backward from those.
"""

import numpy as np
from scipy.linalg import qr

from pseudolik.columns.store import ColumnStore
from pseudolik.search.solver.scaling import ScaledProblem

_SAMPLE = 24  # columns, which show whether the predictors are collinear
# They are if half of the sample's principal components each have under this share of a column's
# variance. That is a variance inflation of about 100, or ten times the usual mark of concern.
_COLLINEAR = 0.01
_CANDIDATES = 400  # columns, from which the spanning ones are picked
_MOST_SPANNING = 30
_ROWS_A_COLUMN = 4
_MOST_ROWS = 2000  # that are looked at


def spanning_set(scaled: ScaledProblem, max_selected: int | None) -> tuple[int, ...]:
    """Return predictors that span collinear ones, by pivoted QR; or () if they are not collinear.

    It reads the matrix with the most rows, unless that is stored so that a column takes a pass.
    """
    store = max((store.base for store in scaled.sharing), key=lambda store: store.n_rows)
    single = scaled.usable[store.width[scaled.usable] == 1]
    size = min(len(single), store.n_rows // _ROWS_A_COLUMN)
    if size < 3 or store.slow_by_column:
        return ()
    x = _evenly(store, single, min(size, _SAMPLE))[1]
    variances = np.linalg.eigvalsh(x @ x.T)
    if not np.median(variances) < _COLLINEAR * variances.mean():
        return ()
    predictors, x = _evenly(store, single, _CANDIDATES)
    order = predictors[qr(x.T, mode="r", pivoting=True)[1]].tolist()
    models = (scaled.hierarchy.closure(order[:n]) for n in range(min(size, _MOST_SPANNING), 0, -1))
    return next((model for model in models if scaled.fits(model, max_selected)), ())


def _evenly(store: ColumnStore, among: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return up to `count` evenly spaced predictors, and their values on evenly spaced rows."""
    predictors = among[np.unique(np.linspace(0, len(among) - 1, count).astype(int))]
    step = -(-store.n_rows // _MOST_ROWS)
    batches = np.array_split(predictors, -(-len(predictors) // _SAMPLE))
    return predictors, np.vstack(
        [store.gather(store.columns_of(b))[:, ::step].copy() for b in batches]
    )
