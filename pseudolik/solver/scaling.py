"""The null model, and the coordinates in which each predictor's norm is the plain one."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pseudolik import linalg
from pseudolik.columns.class_store import ClassColumnStore
from pseudolik.columns.operators import Curvature
from pseudolik.columns.store import ColumnStore, across
from pseudolik.likelihoods.likelihood import Likelihood
from pseudolik.messages import InputError, in_experiment, plural
from pseudolik.problem import ExperimentData, Matrix, Problem, supports
from pseudolik.solver.hierarchy import Hierarchy, for_search
from pseudolik.solver.refit import Refit, first_guess, refit

_NO_INFORMATION = 1e-10  # relative to an ordinary column


@dataclass(frozen=True)
class ScaledExperiment:
    """An experiment ready for the solver."""

    data: ExperimentData
    columns: ColumnStore
    likelihood: Likelihood  # with `shift` taken off eta
    shift: float
    null: Refit
    null_coef: np.ndarray  # (columns,) on standardised columns
    centred: bool  # the unpenalised columns span the constant, and no coupling does
    weight: float  # w_k, as balanced for the criterion
    factor: float  # w_k / (n * null dispersion), as balanced for the path
    transform: linalg.BlockDiagonal  # from the penalty's coordinates to standardised columns
    unit: np.ndarray  # (columns,) root of each coordinate's null information
    rank: np.ndarray  # (predictors,)
    null_score: np.ndarray  # (predictors,) squared norm of the null gradient
    # For least squares on a tall matrix, which needs no rows: the weight of each, and every
    # column's null gradient, both times `factor`.
    gram_shortcut: tuple[float, np.ndarray] | None

    @property
    def sample_size(self) -> int:
        """What the parameters are counted against."""
        return self.data.sample_size * self.data.n_linear_predictors

    @property
    def balance(self) -> float:
        return self.weight / self.data.weight

    def size(self, selected: np.ndarray) -> int:
        """Count the parameters of a model."""
        return len(self.null.coef) + int(self.rank[selected].sum())

    def unscale(self, columns: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """Return coefficients on the data's scale."""
        raw = self.columns.unscale(columns, coef)
        raw[:1] += self.shift
        return raw


@dataclass(frozen=True)
class ScaledProblem:
    """A problem ready for the solver."""

    problem: Problem
    experiments: tuple[ScaledExperiment, ...]
    sharing: dict[ColumnStore, list[int]]  # the experiments on each matrix
    rank: np.ndarray  # (experiments, predictors)
    multiplier: np.ndarray  # (predictors,) m_j
    entry: np.ndarray  # (predictors,) the lambda below which each would enter the null model
    residual_size: float  # the scale of gradients, to which tolerances refer
    standardize: bool
    hierarchy: Hierarchy

    @cached_property
    def by_rows(self) -> dict[ColumnStore, list[int]]:
        """`sharing`, without the experiments that are `gram_shortcut`."""
        found = {
            store: [k for k in members if self.experiments[k].gram_shortcut is None]
            for store, members in self.sharing.items()
        }
        return {store: members for store, members in found.items() if members}

    @property
    def lambda_max(self) -> float:
        return float(self.entry.max(initial=0.0))

    @property
    def usable(self) -> np.ndarray:
        """The predictors that vary in some experiment."""
        return np.flatnonzero(self.rank.any(axis=0))

    def prefetch(self, groups: np.ndarray) -> None:
        """Read a few predictors at once, before they are asked for one by one."""
        for store in self.sharing:
            store.prefetch(groups)

    def fits(self, predictors: Iterable[int], max_selected: int | None) -> bool:
        selected = np.array(predictors, dtype=int)
        rows = np.array([experiment.sample_size for experiment in self.experiments])
        total = np.array([experiment.size(selected) for experiment in self.experiments])
        room = supports(rows, total)
        if max_selected is None:
            absent = ~self.rank[:, selected].any(axis=1)
            return bool(np.all(absent | (room & (2 * total <= rows))))
        return len(selected) <= max_selected and bool(room.all())


def scale_problem(
    problem: Problem, standardize: bool = True, hierarchy: bool = False
) -> ScaledProblem:
    """Fit the null model and learn every scale from these rows alone."""
    rules = Hierarchy(problem.parents if hierarchy else {})
    if hierarchy and any(data.matrix.margins for data in problem.experiments):
        problem = for_search(problem, rules, clear=standardize)
    stores: dict[tuple[Matrix, int], ColumnStore] = {}
    for data in problem.experiments:
        if (data.matrix, 1) not in stores:
            stores[data.matrix, 1] = ColumnStore(data.matrix, problem.n_predictors)
        if (data.matrix, data.n_linear_predictors) not in stores:
            stores[data.matrix, data.n_linear_predictors] = ClassColumnStore(
                stores[data.matrix, 1], data.n_linear_predictors
            )
    ones = np.ones(len(problem.experiments))
    own = [stores[data.matrix, data.n_linear_predictors] for data in problem.experiments]
    return _scale_all(problem, own, standardize, rules, path=ones, criterion=ones)


def balanced(scaled: ScaledProblem, *, path: np.ndarray, criterion: np.ndarray) -> ScaledProblem:
    """Return the problem with the user's weights multiplied by these, by experiment."""
    stores = [experiment.columns for experiment in scaled.experiments]
    return _scale_all(
        scaled.problem, stores, scaled.standardize, scaled.hierarchy, path=path, criterion=criterion
    )


def _scale_all(
    problem: Problem,
    stores: list[ColumnStore],
    standardize: bool,
    hierarchy: Hierarchy,
    *,
    path: np.ndarray,
    criterion: np.ndarray,
) -> ScaledProblem:
    sharing: dict[ColumnStore, list[int]] = {}
    nulls, found = [], {}
    for k, (data, store) in enumerate(zip(problem.experiments, stores, strict=True)):
        sharing.setdefault(store, []).append(k)
        with in_experiment(data.name):
            nulls.append(_null(data, store, float(data.weight * path[k]) / problem.n_subjects))
    for store, members in sharing.items():
        weights = np.array([nulls[k].curvature.diagonal for k in members])
        scores = np.array([nulls[k].factor * nulls[k].fit.score for k in members])
        for k, moments in zip(members, store.moments(weights, scores), strict=True):
            data = problem.experiments[k]
            weight = float(data.weight * criterion[k])
            found[k] = _scale(data, store, nulls[k], moments, weight, standardize)
    experiments = [found[k] for k in range(len(found))]
    rank = np.array([experiment.rank for experiment in experiments])
    multiplier = problem.penalty_weights.copy()
    if standardize:
        multiplier *= np.sqrt(np.maximum(rank.sum(axis=0), 1))
    entry = np.sqrt(np.sum([e.null_score for e in experiments], axis=0)) / multiplier
    size = min(
        np.sqrt(e.factor * np.sum(e.likelihood.score_residuals(e.null.eta) ** 2))
        for e in experiments
        if not e.data.matrix.null_only
    )
    return ScaledProblem(
        problem,
        tuple(experiments),
        sharing,
        rank,
        multiplier,
        entry,
        float(size),
        standardize,
        hierarchy,
    )


def _fit_null(x: np.ndarray, likelihood: Likelihood) -> Refit:
    sample_unit, size = (
        likelihood.family.sample_unit,
        len(x) // likelihood.family.n_linear_predictors,
    )
    if not supports(likelihood.sample_size, size):
        raise InputError(
            f"{plural(likelihood.sample_size, 'complete row' if sample_unit == 'rows' else sample_unit[:-1])} "
            "cannot support "
            f"{plural(size, 'unpenalised parameter')}. Add {sample_unit} or penalise more terms."
        )
    if likelihood.constant:
        raise InputError("the response is constant in these rows.")
    return refit(x, likelihood, first_guess(x, likelihood))


def _is_exact(null: Refit, likelihood: Likelihood) -> bool:
    squares, curvature = (
        likelihood.score_residuals(null.eta) ** 2,
        likelihood.curvature(null.eta).diagonal,
    )
    return bool(null.deviance <= 0 or squares.sum() <= 1e-24 * curvature @ null.eta**2)


def leaves_nothing(data: ExperimentData, n_predictors: int) -> bool:
    """Say whether the unpenalised terms alone reproduce or separate the response."""
    columns = ColumnStore(data.matrix, n_predictors)
    likelihood = data.response.likelihood
    with in_experiment(data.name):
        null = _fit_null(
            linalg.expand_by_class(columns.gather(columns.unpenalized), data.n_linear_predictors),
            likelihood,
        )
    return _is_exact(null, likelihood)


@dataclass(frozen=True)
class _Null:
    likelihood: Likelihood
    shift: float
    fit: Refit
    factor: float
    curvature: Curvature  # times `factor`


def _null(data: ExperimentData, columns: ColumnStore, per_subject: float) -> _Null:
    likelihood, shift = data.response.likelihood, 0.0
    if columns.intercept:
        likelihood, shift = likelihood.recentred()
    null = _fit_null(columns.gather(columns.unpenalized), likelihood)
    pearson = float(np.mean(likelihood.score_residuals(null.eta) ** 2))
    if _is_exact(null, likelihood):
        pearson = 1.0
        if not data.matrix.null_only:
            raise InputError(
                "the unpenalised terms and the offset reproduce the response exactly, "
                "so nothing is "
                "left to select on. Remove the term that holds the response."
            )
    factor = per_subject / (data.scale or pearson)
    return _Null(likelihood, shift, null, factor, likelihood.curvature(null.eta).scaled(factor))


def _scale(
    data: ExperimentData,
    columns: ColumnStore,
    at: _Null,
    moments: np.ndarray,
    weight: float,
    standardize: bool,
) -> ScaledExperiment:
    null, curvature, (first, information, gradient) = at.fit, at.curvature, moments
    kept, total = columns.unpenalized[null.keep], float(curvature.diagonal.sum())
    free, null_coef = columns.gather(kept), np.zeros(columns.n_columns)
    null_coef[kept] = null.coef
    # A coupling takes each column about its mean itself.
    centred = curvature.coupling is None and (columns.intercept or linalg.spans_constant(free))
    if curvature.coupling is not None:
        information = columns.information(curvature)
    elif centred:
        information -= first**2 / total
    alive = (information > _NO_INFORMATION * total) & (columns.group < len(columns.width) - 1)
    root = np.sqrt(np.where(alive, information, 1.0))
    inverse_sd = np.where(alive, columns.inverse_sd, 1.0)

    blocks = _wide_blocks(columns, curvature, centred)
    single = alive & (columns.width[columns.group] == 1)
    rank = columns.total(single).astype(int)
    for index, block in blocks:
        rank[columns.group[index[:, 0]]] = block.any(axis=1).sum(axis=1)
    if standardize:
        diagonal, unit = single / root, np.ones_like(root)
    else:
        diagonal, unit, blocks = alive / inverse_sd, root / inverse_sd, []
        if columns.n_linear_predictors > 1:
            diagonal, blocks = (
                0 * diagonal,
                [_about_class_means(diagonal, columns.n_linear_predictors)],
            )
    if len(kept):
        block = linalg.whitener((free @ free.T)[None] * total / columns.n_rows, 0.0)
        if len(kept) == 1:
            diagonal[kept] = block.item()
        else:
            blocks.append((kept[None], block))
        unit[kept] = 1.0
    transform = linalg.BlockDiagonal(diagonal, _assemble(blocks, columns.n_columns))
    null_score = columns.total(transform.after(gradient) ** 2)
    weight_each = at.likelihood.quadratic and curvature.constant
    return ScaledExperiment(
        data=data,
        columns=columns,
        likelihood=at.likelihood,
        shift=at.shift,
        null=null,
        null_coef=null_coef,
        centred=centred,
        weight=weight,
        factor=at.factor,
        transform=transform,
        unit=unit,
        rank=rank,
        null_score=null_score,
        gram_shortcut=(weight_each, gradient) if weight_each and columns.tall else None,
    )


def _wide_blocks(
    columns: ColumnStore, curvature: Curvature, centred: bool
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Whiten the predictors with several columns; return stacks of (columns, T)."""
    weights = curvature.diagonal
    total, widths = weights.sum(), columns.width[:-1]

    def whitened(groups: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        blocks, width = [], widths[groups[0]]
        for part in np.array_split(groups, min(len(groups), 1 + len(groups) * width // 64)):
            index = columns.of(part)
            x = columns.gather(index).reshape(len(part), width, -1)
            if centred:
                x -= (x @ weights / total)[..., None]
            weighted = curvature.times(x.reshape(len(index), -1)).reshape(x.shape)
            block = linalg.whitener(weighted @ x.transpose(0, 2, 1), _NO_INFORMATION * total)
            blocks.append((index.reshape(-1, width), block))
        return blocks

    alike = [np.flatnonzero(widths == width) for width in np.unique(widths[widths > 1])]
    return [pair for own in alike for part in across([columns], own, whitened) for pair in part]


def _about_class_means(diagonal: np.ndarray, slabs: int) -> tuple[np.ndarray, np.ndarray]:
    """Return blocks whose plain norm is that of coefficients less their mean over all classes."""
    index = np.flatnonzero(diagonal).reshape(-1, slabs)
    root = np.eye(slabs) + (np.sqrt(slabs + 1) - 1) / slabs
    return index, diagonal[index][:, :, None] * root


def _assemble(blocks: list[tuple[np.ndarray, np.ndarray]], size: int) -> sparse.csr_matrix | None:
    if not blocks:
        return None
    parts = [np.broadcast_arrays(b, i[:, :, None], i[:, None, :]) for i, b in blocks]
    values, rows, cols = (np.concatenate([part[n].ravel() for part in parts]) for n in range(3))
    return sparse.csr_matrix((values, (rows, cols)), shape=(size, size))
