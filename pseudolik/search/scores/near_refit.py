"""One experiment near its refit: what adding or dropping a predictor would do, short of refitting.

X is the model's columns, W the expected curvature and r the score, both over the dispersion.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from threading import get_ident

import numpy as np

from pseudolik.base import linalg
from pseudolik.base.linalg import NO_INFORMATION, ROUNDING
from pseudolik.columns.operators import Curvature, Scores
from pseudolik.columns.store import ColumnStore
from pseudolik.design.problem import ExperimentData
from pseudolik.search.scores.candidates import ExperimentRefit
from pseudolik.search.scores.shared_work import SharedWork
from pseudolik.search.solver.scaling import ScaledExperiment

_NOTHING_LEFT = 1e-20  # of the null deviance: a model that leaves less has no residuals

Arrays = tuple[np.ndarray, ...]


@dataclass(frozen=True)
class QuadraticApproximation:
    """The log-likelihood to second order about the refit, at unit experiment weight."""

    experiment: ScaledExperiment
    refit: ExperimentRefit
    x: np.ndarray  # (parameters, rows)
    eta: np.ndarray
    curvature: Curvature
    scores: Scores
    root: np.ndarray  # L^-1, where LL' = X'WX
    shared: SharedWork | None  # where all rows have one weight
    shares_batches: bool  # other experiments are on its store, and will ask for the same

    @property
    def store(self) -> ColumnStore:
        return self.experiment.columns

    @property
    def data(self) -> ExperimentData:
        return self.experiment.data

    @property
    def has_residuals(self) -> bool:
        return self.refit.deviance > _NOTHING_LEFT * self.experiment.null.deviance

    def whitened_once(self, key: Hashable, compute: Callable[[], Arrays]) -> Arrays:
        """Return whitened arrays that depend on the columns alone; they must not be changed.

        Experiments with the same columns and equal weights on their rows share them. Arrays that
        were cached at the weight w0 are multiplied by sqrt(w0 / w) for the weight w.
        """
        if self.shared is None or not self.shares_batches:
            return compute()
        weight = self.curvature.equal_weight
        job = f"batch of thread {get_ident()}"
        w0, arrays = self.shared.latest(job, key, lambda: (weight, compute()))
        return arrays if w0 == weight else tuple(np.sqrt(w0 / weight) * a for a in arrays)

    def residual_columns(self, groups: np.ndarray, size: int) -> Arrays:
        """Regress the groups' columns Z on the model's first `size`, and whiten what is left.

        With B = (X'WX)^-1 X'WZ, that is (Z - XB) T for the T that makes its information I. The
        groups all have one width here. Returns (groups, width, rows), and BT as (groups, width,
        size). A direction that the model reproduces is 0.
        """

        def compute() -> Arrays:
            x = self.x[:size]
            root = self.root[:size, :size]
            columns = self.store.columns_of(groups)
            new = self.store.gather(columns)
            if self.experiment.gram_shortcut and (weight := self.curvature.equal_weight):
                products = weight * self.store.gram[np.ix_(columns, self.refit.columns[:size])]
            else:
                products = self.curvature.times(new) @ x.T
            regression = products @ root.T @ root
            new -= regression @ x
            shape = len(groups), len(new) // len(groups)
            information = self.curvature.times(new).reshape(*shape, -1)
            new = new.reshape(*shape, -1)
            information = information @ new.transpose(0, 2, 1)
            floor = NO_INFORMATION * self.curvature.diagonal.sum()
            whiten = linalg.whitener(information, floor).transpose(0, 2, 1)
            new = np.multiply(new, whiten, out=new) if shape[1] == 1 else whiten @ new
            return new, whiten @ regression.reshape(*shape, size)

        return self.whitened_once((groups.tobytes(), size), compute)

    def as_ratio(self, statistic: np.ndarray, sign: int) -> np.ndarray:
        """Turn score (`sign` -1) or Wald (+1) statistics S into weighted likelihood ratios.

        With an estimated dispersion that is sign n log(1 + sign S / n), which is exact for a
        Gaussian response.
        """
        if self.data.scale is None:
            change = np.maximum(sign * statistic / self.data.n_rows, ROUNDING - 1)
            statistic = sign * self.data.n_rows * np.log1p(change)
        return self.experiment.weight * statistic

    def wald_statistics(self) -> np.ndarray:
        """Return each predictor's model-based Wald statistic, which is 0 outside the model."""
        statistics = np.zeros(len(self.store.width))
        groups, values = self._wald(self.refit.coef[None], np.zeros((1, 0, len(self.x))))
        statistics[groups] = values[0]
        return statistics[:-1]

    def wald_after_adding(self, groups: np.ndarray, selected: np.ndarray) -> np.ndarray:
        """Return (groups, selected): those statistics one Newton step after adding each group.

        For its efficient score z, the estimates move by -BTz and their covariance gains BTT'B'.
        """
        if not self.store.width[groups[0]]:
            return np.tile(self.wald_statistics()[selected], (len(groups), 1))
        new, regression = self.residual_columns(groups, len(self.x))
        step = np.einsum("gw,gwd->gd", new @ self.scores.values, regression)
        in_model, values = self._wald(self.refit.coef - step, regression)
        return values @ (in_model[:, None] == selected)

    def _wald(self, coef: np.ndarray, extra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the model's groups, and b_j' C_jj^-1 b_j for each and for a stack of estimates b.

        C is (X'WX)^-1 + E'E, for the stack of `extra` E.
        """
        group = self.store.group[self.refit.columns]
        groups, first, width = np.unique(group, return_index=True, return_counts=True)
        variance = np.sum(self.root**2, axis=0) + np.sum(extra**2, axis=1)
        values = (coef**2 / variance)[:, first]
        for position in np.flatnonzero(width > 1):
            member = group == groups[position]
            root = self.root[:, member]
            more = extra[:, :, member]
            whiten = linalg.whitener(root.T @ root + more.transpose(0, 2, 1) @ more, 0.0)
            values[:, position] = np.sum((coef[:, None, member] @ whiten) ** 2, axis=(1, 2))
        return groups, values
