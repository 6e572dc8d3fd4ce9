"""Each fold's held-out deviance, followed no further than the minimum of their sum needs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pseudolik.base.linalg import TINY
from pseudolik.base.messages import InputError
from pseudolik.base.runtime import one_blas_thread, progress_bar
from pseudolik.design.problem import ExperimentData, Problem
from pseudolik.inference.prediction import blup
from pseudolik.likelihoods.abilities import Profiled, Validator, validator
from pseudolik.resampling.runner import FAILURES, Outcomes, Schedule, report
from pseudolik.search.options import RIDGE, PathOptions
from pseudolik.search.selection.whole_path import WholePath
from pseudolik.search.small_sites import left_out_of_resample, small_experiments
from pseudolik.search.solver.points import PathPoint, coefficients
from pseudolik.search.solver.ridge import AT_ONCE

# Clearly past the minimum is so many lambdas and predictors later, with a deviance so much higher.
# A true rise of D dispersions has a standard error of about 2 sqrt(D), so 36 is three of them.
_LAMBDAS = 5
_PREDICTORS = 10
_RISE = 36.0
# A fold only scores lambdas, which takes fewer digits than estimates do. It is solved to so many
# times `tol`, and under a convex penalty to so many times `tol` of its lambda if that is more.
_COARSER = 100
_OF_LAMBDA = 1e5
_JOB_BYTES = 1 << 28  # of the copies of the data that one job's folds hold together


@dataclass
class Fold:
    multiplier: np.ndarray  # w_k over the training null dispersion
    rows: np.ndarray
    subjects: int
    most: int  # predictors that can be selected
    deviance: list[np.ndarray] = field(default_factory=list)  # by lambda and experiment, summed
    total: list[float] = field(default_factory=list)  # by lambda, weighted
    sizes: list[int] = field(default_factory=list)  # by lambda, the predictors
    converged: list[bool] = field(default_factory=list)
    saturated: list[bool] = field(default_factory=list)  # smaller lambdas hardly change the fit
    number: int = 0  # among all the folds, also those that fail
    ended: bool = False  # its path can go no further
    # For stacking and blending, by experiment: the held-out rows. Then by lambda their (linear
    # predictors, rows) eta less the offset, and the mean of that over the training rows.
    scored: dict[int, np.ndarray] = field(default_factory=dict)
    linear: dict[int, list[np.ndarray]] = field(default_factory=dict)
    centre: dict[int, list[np.ndarray]] = field(default_factory=dict)


@dataclass(frozen=True)
class _Plan:
    options: PathOptions
    slack: float  # as in `PathSolver`
    folds: int
    least: int  # lambdas
    whole_grid: bool
    multipliers: dict[int, float]  # of small experiments, whose training dispersions are too noisy
    keeps_linear: bool  # the held-out predictions will be stacked or blended


def _end(folds: Sequence[Fold], share: float = 1.0, least: int = 0) -> int | None:
    """Return the first number of lambdas, from `least`, that is enough for a `share` of the folds.

    That is where they are clearly past their minimum, or all have `saturated`. No schedule of the
    work changes it for all the folds. A job that has only some waits twice as many lambdas past
    their minimum, since a rerun costs more.
    """
    reached = min(len(fold.total) for fold in folds)
    total = np.sum([fold.total[:reached] for fold in folds], axis=0)
    sizes = np.mean([fold.sizes[:reached] for fold in folds], axis=0)
    lowest = np.minimum.accumulate(total)
    position = np.arange(reached)
    best = np.maximum.accumulate(position * np.append(True, lowest[1:] < lowest[:-1]))
    later = position >= best + (1 if share == 1 else 2) * _LAMBDAS
    grown = (sizes >= sizes[best] + _PREDICTORS) | (sizes == np.mean([f.most for f in folds]))
    with np.errstate(invalid="ignore"):
        dispersion = lowest / (total[0] + TINY)  # what is left of the null model's
    risen = np.minimum(total, np.roll(total, 1)) > lowest + share * _RISE * dispersion
    saturated = np.all([fold.saturated[:reached] for fold in folds], axis=0)
    enough = ((later & grown & risen) | saturated) & (position + 1 >= least)
    return int(enough.argmax()) + 1 if enough.any() else None


def all_saturated(folds: Sequence[Fold]) -> bool:
    return all(fold.saturated[-1] for fold in folds)


def held_out_linear(
    data: ExperimentData, k: int, folds: Sequence[Fold], position: int, centred: bool = True
) -> np.ndarray:
    """Return experiment k's eta less its offset at one lambda, as the folds predicted its rows.

    It is (linear predictors, rows), and NaN where no fold did. Unless they are `centred` on their
    training means, the folds of a family with no intercept each have their own origin.
    """
    eta = np.full((data.equations.count, data.n_rows), np.nan)
    for fold in folds:
        if len(rows := fold.scored.get(k, ())):
            eta[:, rows] = fold.linear[k][position] - centred * fold.centre[k][position]
    return eta


def follow(
    problem: Problem,
    masks: list[np.ndarray],
    schedule: Schedule,
    path: WholePath,
    whole_grid: bool,
    keeps_linear: bool,
) -> tuple[Outcomes, int | None]:
    """Return the folds, and the number of lambdas at which they were ended early, if they were.

    A job takes its folds down the grid in step. With only some of them it must guess where to
    stop, and those that stop too soon are run again.
    """
    multipliers = {k: path.factors[k] * problem.n_subjects for k in small_experiments(problem)}
    tol = path.options.tol
    options = replace(path.options, lambdas=path.grid, tol=_COARSER * tol)
    least = len(path.grid) if whole_grid else 0
    plan = _Plan(
        options, _OF_LAMBDA * tol, len(masks), least, whole_grid, multipliers, keeps_linear
    )
    results: dict[int, Fold | str] = {}
    waiting = list(range(len(masks)))
    end = None
    while waiting:
        results |= _run(problem, {n: masks[n] for n in waiting}, schedule, plan)
        folds = {n: fold for n, fold in results.items() if isinstance(fold, Fold)}
        lengths = sorted(len(fold.total) for fold in folds.values())
        end = None if whole_grid or not folds else _end(list(folds.values()))
        if end or any(len(fold.total) == lengths[0] and fold.ended for fold in folds.values()):
            break
        if folds:
            plan = replace(plan, least=max(lengths[len(lengths) // 2], lengths[0] + 2 * _LAMBDAS))
        waiting = [n for n, f in folds.items() if not f.ended and len(f.total) < plan.least]
    size = end or min(lengths, default=0)
    ordered = [results[n] for n in range(len(masks))]
    values = [
        f if isinstance(f, str) else (_cut(f, n, size), all(f.converged[:size]))
        for n, f in enumerate(ordered)
    ]
    return report("folds", problem, masks, values), end


def _cut(fold: Fold, number: int, size: int) -> Fold:
    return replace(
        fold,
        number=number,
        deviance=fold.deviance[:size],
        total=fold.total[:size],
        saturated=fold.saturated[:size],
    )


def _run(
    problem: Problem, masks: dict[int, np.ndarray], schedule: Schedule, plan: _Plan
) -> dict[int, Fold | str]:
    """Deal the folds to jobs, each with as many as fit in memory, and return them by number."""
    folds_a_job = 1 if plan.least else max(_JOB_BYTES // (2 * problem.__sizeof__()), 1)
    workers = schedule.workers(problem.remote)
    count = min(max(workers, -(-len(masks) // folds_a_job)), len(masks))
    batches = [dict(list(masks.items())[first::count]) for first in range(count)]
    if count == workers == 1:
        with progress_bar("lambdas", None, schedule.progress) as bar:
            return _in_step(problem, batches[0], plan, bar.update)
    jobs = [(problem, batch, plan) for batch in batches]
    by_job = schedule.run("folds", _in_step, jobs, problem.remote)
    return {n: fold for batch in by_job for n, fold in batch.items()}


def _in_step(
    problem: Problem,
    masks: dict[int, np.ndarray],
    plan: _Plan,
    tick: Callable[[int], object] | None = None,
) -> dict[int, Fold | str]:
    """Take these folds down the grid together, until one ends or they are past their minimum.

    A fold that fails is returned as the text of its error.
    """
    paths: dict[int, _FoldPath] = {}
    failed: dict[int, str] = {}
    with one_blas_thread():
        size = 0  # lambdas that all have reached
        while True:
            for n in [n for n in masks if n not in failed]:
                try:
                    if n not in paths:
                        paths[n] = _FoldPath(problem, masks[n], plan)
                    if len(paths[n].fold.total) == size:
                        paths[n].advance()
                except FAILURES as error:
                    failed[n] = str(error)
                    paths.pop(n, None)
            folds = [path.fold for path in paths.values()]
            reached = min((len(fold.total) for fold in folds), default=size)
            if tick is not None:
                tick(reached - size)
            size = reached
            if not folds or any(fold.ended and len(fold.total) == size for fold in folds):
                break
            if _end(folds, len(masks) / plan.folds, plan.least):
                break
    return {**failed, **{n: path.fold for n, path in paths.items()}}


def require_points(path: WholePath) -> None:
    if not path.points:
        raise InputError("The first lambda already exceeds max_selected. Start the grid higher.")


class _FoldPath:
    """One fold's path, scored as it goes."""

    def __init__(self, problem: Problem, training: np.ndarray, plan: _Plan) -> None:
        """Set up the path on the `training` subjects, and what scores it on the others."""
        unfit = left_out_of_resample(problem, training)
        self._kept = np.setdiff1d(np.arange(len(problem.experiments)), unfit)
        rows_in, rows_out = problem.rows_of(training), problem.rows_of(~training)
        self._fitted = fitted = problem.subset(rows_in, rows_in, unfit)
        self._held_out = problem.subset(rows_out, rows_in, unfit)
        if not self._held_out.n_subjects:
            raise InputError("The fold has only rows of experiments that it leaves too few to fit.")
        self._path = WholePath(fitted, plan.options, plan.slack)
        self._least = plan.least if plan.whole_grid else 0
        multiplier, rows = np.zeros((2, len(problem.experiments)))
        multiplier[self._kept] = np.array(self._path.factors) * fitted.n_subjects
        multiplier[list(plan.multipliers)] = list(plan.multipliers.values())
        rows[self._kept] = [data.n_rows for data in self._held_out.experiments]
        pairs = zip(self._path.responses, self._held_out.experiments, strict=True)
        self._validators = [
            validator(trained.likelihood, test.response) if test.n_rows else None
            for trained, test in pairs
        ]
        self.fold = Fold(multiplier, rows, self._held_out.n_subjects, len(self._path.scaled.usable))
        for k in self._kept.tolist() if plan.keeps_linear else ():
            self.fold.scored[k] = rows_out[k]
            self.fold.linear[k], self.fold.centre[k] = [], []

    def advance(self) -> None:
        """Take some more lambdas, and score them together.

        That saves a small model much overhead. A large one takes few, as it is dear to overshoot.
        Their number depends on this fold alone, and so do the digits of its scores.
        """
        path, fold = self._path, self.fold
        while not fold.ended and len(path.points) < len(fold.total) + self._stride():
            if path.advance() is not None:
                matters = len(path.points) >= self._least
                fold.saturated.append(matters and path.is_saturated())
            fold.ended = path.stop_reason is not None or len(path.points) == len(path.grid)
        require_points(path)
        points = path.points[len(fold.total) :]
        deviance = np.zeros((len(points), len(fold.rows)))
        for k, validate in enumerate(self._validators if points else ()):
            if validate is not None:
                deviance[:, self._kept[k]] = self._deviances(k, validate, points)
        fold.deviance.extend(deviance)
        fold.total.extend(np.sum(deviance * fold.multiplier, axis=1).tolist())
        fold.sizes.extend(len(point.selected) for point in points)
        fold.converged.extend(point.converged for point in points)

    def _stride(self) -> int:
        """Return how many lambdas to take at once, at the size that the model has reached."""
        if self._path.options.penalty == RIDGE:  # whose points are solved together in any case
            return AT_ONCE
        columns = (self._path.points or [self._path.empty])[-1].working_columns
        return min(max(256 // max(*map(len, columns), 1), 1), 16)

    def _deviances(self, k: int, validate: Validator, points: list[PathPoint]) -> list[float]:
        columns, params = coefficients(self._path.scaled, k, points)
        scored, data = self._held_out.experiments[k], self._fitted.experiments[k]
        held_out = scored.linear(columns, params)
        number, trained = self._kept[k], held_out[:, :0]
        is_profiled = isinstance(data.response.likelihood, Profiled)
        if number in self.fold.linear or is_profiled or self._fitted.kinship:
            trained = data.linear(columns, params)
            held_out = held_out + blup.of_held_out(self._fitted, self._held_out, k, trained)
        if number in self.fold.linear:
            split = data.equations.split
            self.fold.linear[number].extend(split(held_out) - scored.response.offset)
            centres = np.mean(split(trained) - data.response.offset, axis=-1, keepdims=True)
            self.fold.centre[number].extend(centres)
        deviances = [point.deviance[k] for point in points]
        return list(map(validate, trained, deviances, held_out))
