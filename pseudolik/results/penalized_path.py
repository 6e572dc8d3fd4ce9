"""The path as users see it."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from pseudolik.inference.record.fit import PathRecord
from pseudolik.results.report.figures import search_plots
from pseudolik.typing import Axes, Figure


class PenalizedPath:
    """Penalised estimates along a grid of lambdas, as returned by `fit_path`.

    Attributes
    ----------
    lambdas : ndarray
        The grid as far as it was followed, from the largest down.
    lambda_max : float
        The smallest lambda at which no predictor is selected.
    penalty : str
        As given to `fit_path`.
    l1_ratio : float
        As given to `fit_path`.
    n_selected, converged : ndarray
        For each lambda, the number of predictors and whether the solver converged.
    stop_reason : str or None
        Why the path ends before its grid does.

    Examples
    --------
    >>> import pseudolik
    >>> data = pseudolik.simulate.continuous(n=100, p=20, q=3, seed=0)
    >>> path = pseudolik.PseudoLikelihoodModel(data.experiments).fit_path(n_lambda=5)
    >>> path.params.shape
    (5, 84)
    """

    def __init__(self, record: PathRecord) -> None:
        self._record = record
        self.penalty, self.l1_ratio = record.penalty, record.l1_ratio
        self.lambdas = record.lambdas.copy()
        self.lambda_max = record.lambda_max
        self.n_selected = record.included.sum(axis=1)
        self.converged = record.converged.copy()
        self.stop_reason = record.stop_reason

    def __repr__(self) -> str:
        most = self.n_selected.max(initial=0)
        sizes = f"{len(self.lambdas)} lambdas, up to {most} selected"
        return f"<PenalizedPath: {self.penalty}, {sizes}>"

    @cached_property
    def params(self) -> pd.DataFrame:
        """A row per lambda and a column per parameter, on the data's scale."""
        record = self._record
        names = [f"{name}.{label}" for name, labels in record.measured.items() for label in labels]
        values = np.zeros((len(record.lambdas), len(names)))
        values[:, record.positions] = record.values
        return pd.DataFrame(values, pd.Index(record.lambdas, name="lambda"), names, copy=False)

    @property
    def norms(self) -> pd.DataFrame:
        """The norm that is penalised, for each predictor that is ever selected."""
        record = self._record
        index = pd.Index(record.lambdas, name="lambda")
        return pd.DataFrame(record.norms, index, record.predictors, copy=True)

    @property
    def selected(self) -> list[list[str]]:
        """The predictors at each lambda."""
        record = self._record
        return [[record.predictors[j] for j in np.flatnonzero(row)] for row in record.included]

    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw each predictor's norm against lambda.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default there is a new figure.

        Returns
        -------
        matplotlib Figure
            The figure that was drawn on.

        Examples
        --------
        >>> import pseudolik, statsmodels.api as sm
        >>> survey = sm.datasets.anes96.load_pandas().data
        >>> model = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial")
        >>> figure = model.fit_path().plot()
        """
        return search_plots.plot_path(self._record, [], None, ax)
