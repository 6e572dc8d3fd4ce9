"""What adding or dropping each predictor would do to a fitted model, short of refitting."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pseudolik import linalg
from pseudolik.columns.operators import Curvature, Scores
from pseudolik.columns.store import ColumnStore, across
from pseudolik.scores.candidates import Candidate, ExperimentRefit
from pseudolik.solver.scaling import ScaledExperiment, ScaledProblem

_ELEMENTS = 1 << 17, 1 << 20  # of a batch, for a small and a large matrix


@dataclass(frozen=True)
class ColumnScores:
    """Every column beside a model, in units where an ordinary column has information 1."""

    gradient: np.ndarray
    left: np.ndarray  # the information that the model leaves it
    inside: np.ndarray  # (columns, parameters) its products with the model's whitened columns
    unit: float  # that ordinary column's information

    def statistics(self, columns: ColumnStore) -> np.ndarray:
        """Return each predictor's score statistic, column by column in single precision."""
        return columns.total(self.gradient**2 / self.left)


@dataclass(frozen=True)
class QuadraticApproximation:
    """One experiment's quadratic approximation at its refit, at unit experiment weight."""

    experiment: ScaledExperiment
    part: ExperimentRefit
    x: np.ndarray  # the model's columns
    eta: np.ndarray
    curvature: Curvature  # expected
    scores: Scores
    root: np.ndarray  # L^-1, where L L' = X'WX
    # For experiments that have these columns and rows of one weight: that and their last result.
    twins: dict[Hashable, tuple[np.ndarray, ...]] | None = None

    def shared(
        self, key: Hashable, compute: Callable[[], tuple[np.ndarray, ...]]
    ) -> tuple[np.ndarray, ...]:
        """Return whitened arrays that depend on the columns alone; they must not be changed."""
        if self.twins is None:
            return compute()
        weight = np.array(self.curvature.constant)
        if key not in self.twins:
            self.twins.clear()
            self.twins[key] = weight, *compute()
        then, *arrays = self.twins[key]
        return tuple(arrays if then == weight else (np.sqrt(then / weight) * own for own in arrays))

    def efficient_scores(self, groups: np.ndarray, adjust: bool = True) -> np.ndarray:
        """Return (groups, width, subjects) scores, whitened so that their information is I.

        The groups have one width here. Their columns are cleared of the model's, or without
        `adjust` of its unpenalised columns only.
        """
        new = self.cleared(groups, len(self.x) if adjust else len(self.experiment.null.coef))[0]
        scores = self.scores.of(new.reshape(-1, new.shape[2]))
        return self.experiment.data.by_subject(scores).reshape(*new.shape[:2], -1)

    def cleared(self, groups: np.ndarray, size: int) -> tuple[np.ndarray, ...]:
        """Regress the groups' columns on the model's first `size`, and whiten what is left.

        Returns that as (groups, width, rows), and the regression's coefficients likewise.
        """
        return self.shared((groups.tobytes(), size), lambda: self._cleared(groups, size))

    def _cleared(self, groups: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
        store, x, root = self.experiment.columns, self.x[:size], self.root[:size, :size]
        columns, weight = store.of(groups), self.curvature.constant
        new = store.gather(columns)
        if self.experiment.gram_shortcut and weight:
            products = weight * store.gram[np.ix_(columns, self.part.columns[:size])]
        else:
            products = self.curvature.times(new) @ x.T
        coef = products @ root.T @ root
        new -= coef @ x
        shape = len(groups), len(new) // len(groups)
        information = self.curvature.times(new).reshape(*shape, -1)
        new = new.reshape(*shape, -1)
        information = information @ new.transpose(0, 2, 1)
        whiten = linalg.whitener(information, 1e-10 * self.curvature.diagonal.sum())
        whiten = whiten.transpose(0, 2, 1)
        new = np.multiply(new, whiten, out=new) if shape[1] == 1 else whiten @ new
        return new, whiten @ coef.reshape(*shape, size)

    def traces(self, scaled: ScaledProblem) -> np.ndarray:
        """Return each predictor's tr(H^-1 V) a parameter, given the model; the unpenalised last."""
        experiment, columns = self.experiment, self.experiment.columns
        group, traces = columns.group[self.part.columns], np.zeros(len(columns.width))
        outside = np.setdiff1d(np.flatnonzero(experiment.rank), group)

        def squares(groups: np.ndarray) -> np.ndarray:
            parts = batches(groups, columns.width[groups[0]] * columns.n_rows, columns)
            return np.concatenate(
                [np.sum(self.efficient_scores(p) ** 2, axis=(1, 2)) for p in parts]
            )

        for groups in by_shape(scaled, outside):
            total = np.concatenate(across([columns], groups, squares))
            traces[groups] = total / experiment.rank[groups]
        whitened = experiment.data.by_subject(self.scores.of(self.root @ self.x))
        variability = whitened @ whitened.T
        for j in np.unique(group):
            basis = np.linalg.qr(self.root[:, group == j])[0]
            traces[j] = np.trace(basis.T @ variability @ basis) / basis.shape[1]
        return traces

    def as_ratio(self, statistic: np.ndarray, sign: int) -> np.ndarray:
        """Turn score (-1) or Wald (+1) statistics into weighted likelihood ratios."""
        data = self.experiment.data
        if data.scale is None:  # exact for a Gaussian response
            change = np.maximum(sign * statistic / data.n_rows, 1e-12 - 1)
            statistic = sign * data.n_rows * np.log1p(change)
        return self.experiment.weight * statistic

    def wald_statistics(self) -> np.ndarray:
        """Return the model-based Wald statistic of each predictor in the model."""
        statistic = np.zeros(len(self.experiment.columns.width))
        inside, values = self._wald(self.part.coef[None], np.zeros((1, 0, len(self.x))))
        statistic[inside] = values[0]
        return statistic[:-1]

    def wald_beside(self, groups: np.ndarray, selected: np.ndarray) -> np.ndarray:
        """Return (groups, selected): those statistics one Newton step after adding each group."""
        if not self.experiment.columns.width[groups[0]]:
            return np.tile(self.wald_statistics()[selected], (len(groups), 1))
        new, regression = self.cleared(groups, len(self.x))
        step = np.einsum("gw,gwd->gd", new @ self.scores.values, regression)
        inside, values = self._wald(self.part.coef - step, regression)
        return values @ (inside[:, None] == selected)

    def _wald(self, coef: np.ndarray, extra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Test each group for a stack of estimates, whose covariance has `extra`'`extra` added."""
        group = self.experiment.columns.group[self.part.columns]
        inside, first, width = np.unique(group, return_index=True, return_counts=True)
        variance = np.sum(self.root**2, axis=0) + np.sum(extra**2, axis=1)
        values = (coef**2 / variance)[:, first]
        for position in np.flatnonzero(width > 1):
            own = group == inside[position]
            root, more = self.root[:, own], extra[:, :, own]
            whiten = linalg.whitener(root.T @ root + more.transpose(0, 2, 1) @ more, 0.0)
            values[:, position] = np.sum((coef[:, None, own] @ whiten) ** 2, axis=(1, 2))
        return inside, values


class ModelApproximation(list[QuadraticApproximation]):
    """Every experiment at one model."""

    @cached_property
    def rough(self) -> list[ColumnScores]:
        """Every column beside the model, by experiment, from passes that they share."""
        sharing: dict[ColumnStore, list[int]] = {}
        for k, one in enumerate(self):
            sharing.setdefault(one.experiment.columns, []).append(k)
        found = {}
        for store, members in sharing.items():
            weights = np.array([self[k].curvature.diagonal for k in members])
            scores = np.array([self[k].scores.values for k in members])
            for k, moments in zip(members, store.moments(weights, scores), strict=True):
                found[k] = _rough(self[k], *moments[1:])
        return [found[k] for k in range(len(self))]


def _rough(
    local: QuadraticApproximation, information: np.ndarray, gradient: np.ndarray
) -> ColumnScores:
    columns, curvature = local.experiment.columns, local.curvature
    if curvature.coupling is not None:
        information = columns.information(curvature)
    total = curvature.diagonal.sum() + 1e-300
    if curvature.constant:
        inside = columns.explained(local.part.columns, local.x)
    else:
        inside = columns.projections(local.x, local.root / np.sqrt(total), curvature)
    left = information / total - np.einsum("ij,ij->i", inside, inside)
    return ColumnScores(gradient / np.sqrt(total), np.maximum(left, 1e-6), inside, total)


def approximate(scaled: ScaledProblem, model: Candidate) -> ModelApproximation:
    """Approximate every experiment at `model`."""
    gathered: dict[tuple[object, bytes], np.ndarray] = {}
    twins: dict[tuple[object, bytes], tuple[np.ndarray, dict[Hashable, Any]]] = {}
    approximations = ModelApproximation()
    for experiment, part in zip(scaled.experiments, model.refits, strict=True):
        key = experiment.columns, part.columns.tobytes()
        if key not in gathered:
            gathered[key] = experiment.columns.gather(part.columns)
        x, likelihood = gathered[key], experiment.likelihood
        eta = likelihood.offset + part.coef @ x
        curvature = likelihood.curvature(eta).scaled(1 / part.scale)
        scores = likelihood.scores(eta, likelihood.evaluate(eta)[1]).scaled(1 / part.scale)
        if curvature.constant and key not in twins:
            twins[key] = experiment.columns.gram_of(part.columns, x), {}
        gram, last = twins[key] if curvature.constant else (curvature.gram(x), None)
        root = linalg.invert_lower(linalg.damped_cholesky((curvature.constant or 1.0) * gram))
        last = last if len(scaled.sharing[experiment.columns]) > 1 else None
        approximations.append(
            QuadraticApproximation(experiment, part, x, eta, curvature, scores, root, last)
        )
    return approximations


class Localizer:
    """`approximate`, remembering the last model: refinement and evidence end at the same one."""

    def __init__(self, scaled: ScaledProblem) -> None:
        self.scaled = scaled
        self._last: tuple[Candidate, ModelApproximation] | None = None

    def __call__(self, model: Candidate) -> ModelApproximation:
        if self._last is None or self._last[0] is not model:
            self._last = None  # free it first
            self._last = model, approximate(self.scaled, model)
        return self._last[1]


def by_shape(scaled: ScaledProblem, groups: np.ndarray) -> list[np.ndarray]:
    """Split predictors into sets with the same number of columns in each experiment."""
    width = np.array([shared.width[groups] for shared in scaled.sharing])
    if np.all(width == width[:, :1]):
        return [groups] if len(groups) else []
    shape = np.unique(width, axis=1, return_inverse=True)[1].ravel()
    return [groups[shape == code] for code in range(shape.max() + 1)]


def in_turn(
    local: list[QuadraticApproximation], alike: np.ndarray
) -> Iterator[tuple[QuadraticApproximation, np.ndarray]]:
    """Pair experiments with batches of predictors of one shape, so that twins follow each other."""
    for store in dict.fromkeys(one.experiment.columns for one in local):
        for part in batches(alike, store.width[alike[0]] * store.n_rows, store):
            yield from ((one, part) for one in local if one.experiment.columns is store)


def batches(groups: np.ndarray, elements_each: int, columns: ColumnStore) -> list[np.ndarray]:
    """Split predictors so that a batch takes little memory beside the matrix `columns`."""
    elements = int(np.clip(columns.n_columns * columns.n_rows // 16, *_ELEMENTS))
    step = max(1, elements // max(elements_each, 1))
    return [groups[low : low + step] for low in range(0, len(groups), step)]
