"""Each fold's held-out deviance, followed no further than the minimum of their sum needs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pseudolik.linalg import TINY
from pseudolik.messages import InputError
from pseudolik.options import PathOptions
from pseudolik.problem import Problem
from pseudolik.resampling.runner import FAILURES, Outcomes, Schedule, report
from pseudolik.runtime import one_blas_thread, progress_bar
from pseudolik.selection.whole_path import WholePath
from pseudolik.small_sites import left_out_of_resample, small_experiments

# Clearly past the minimum is so many lambdas and predictors later, with a deviance so much higher.
# A true rise of D dispersions has a standard error of about 2 sqrt(D), so 36 is three of them.
_LAMBDAS = 5
_PREDICTORS = 10
_RISE = 36.0
_COARSER = 100  # a fold only scores lambdas, which takes fewer digits than estimates do
_JOB_BYTES = 1 << 28  # of the copies of the data that one job's folds hold together


@dataclass
class Fold:
    multiplier: np.ndarray  # w_k over the training null dispersion
    rows: np.ndarray
    subjects: int
    deviance: list[np.ndarray] = field(default_factory=list)  # by lambda and experiment, summed
    total: list[float] = field(default_factory=list)  # by lambda, weighted
    sizes: list[int] = field(default_factory=list)  # by lambda, the predictors
    converged: list[bool] = field(default_factory=list)
    ended: bool = False  # its path can go no further


@dataclass(frozen=True)
class _Plan:
    options: PathOptions
    folds: int
    least: int  # lambdas
    multipliers: dict[int, float]  # of small experiments, whose training dispersions are too noisy


def _is_past(folds: Sequence[Fold], size: int, share: float = 1.0) -> bool:
    """Say whether the folds, a `share` of all, are clearly past their minimum at `size` lambdas.

    A job that has only some of the folds waits twice as many lambdas, since a rerun costs more.
    """
    total = np.sum([fold.total[:size] for fold in folds], axis=0)
    best = int(np.argmin(total))
    margin = 1 if share == 1 else 2
    if size <= best + margin * _LAMBDAS or not np.isfinite(total[best]):
        return False
    grown = np.mean([fold.sizes[size - 1] - fold.sizes[best] for fold in folds])
    dispersion = total[best] / (total[0] + TINY)  # what is left of the null model's
    risen = total[-2:].min() > total[best] + share * _RISE * dispersion
    return bool(grown >= _PREDICTORS and risen)


def _end(folds: Sequence[Fold]) -> int | None:
    """Return the first number of lambdas that is enough, which no schedule of the work changes."""
    reached = min(len(fold.total) for fold in folds)
    return next((size for size in range(1, reached + 1) if _is_past(folds, size)), None)


def follow(
    problem: Problem, masks: list[np.ndarray], schedule: Schedule, path: WholePath, whole_grid: bool
) -> tuple[Outcomes, int | None]:
    """Return the folds, and the number of lambdas at which they were ended early, if they were.

    A job takes its folds down the grid in step. With only some of them it must guess where to
    stop, and those that stop too soon are run again.
    """
    multipliers = {k: path.factors[k] * problem.n_subjects for k in small_experiments(problem)}
    options = replace(path.options, lambdas=path.grid, tol=_COARSER * path.options.tol)
    plan = _Plan(options, len(masks), len(path.grid) if whole_grid else 0, multipliers)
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
        f if isinstance(f, str) else (_cut(f, size), all(f.converged[:size])) for f in ordered
    ]
    return report("folds", problem, masks, values), end


def _cut(fold: Fold, size: int) -> Fold:
    return replace(fold, deviance=fold.deviance[:size], total=fold.total[:size])


def _run(
    problem: Problem, masks: dict[int, np.ndarray], schedule: Schedule, plan: _Plan
) -> dict[int, Fold | str]:
    """Deal the folds to jobs, each with as many as fit in memory, and return them by number."""
    folds_a_job = 1 if plan.least else max(_JOB_BYTES // (2 * problem.__sizeof__()), 1)
    count = min(max(schedule.workers, -(-len(masks) // folds_a_job)), len(masks))
    batches = [dict(list(masks.items())[first::count]) for first in range(count)]
    if count == schedule.workers == 1:
        with progress_bar("lambdas", None, schedule.progress) as bar:
            return _in_step(problem, batches[0], plan, bar.update)
    jobs = [(problem, batch, plan) for batch in batches]
    by_job = schedule.run("folds", _in_step, jobs, problem.remote)
    return {n: fold for batch in by_job for n, fold in batch.items()}


def _in_step(
    problem: Problem,
    masks: dict[int, np.ndarray],
    plan: _Plan,
    tick: Callable[[], object] | None = None,
) -> dict[int, Fold | str]:
    """Take these folds down the grid together, until one ends or they are past their minimum.

    A fold that fails is returned as the text of its error.
    """
    paths: dict[int, _FoldPath] = {}
    failed: dict[int, str] = {}
    with one_blas_thread():
        for size in range(1, len(plan.options.lambdas) + 1):
            for n in [n for n in masks if n not in failed]:
                try:
                    if n not in paths:
                        paths[n] = _FoldPath(problem, masks[n], plan)
                    paths[n].advance()
                except FAILURES as error:
                    failed[n] = str(error)
                    paths.pop(n, None)
            if tick is not None:
                tick()
            folds = [path.fold for path in paths.values()]
            if not folds or any(fold.ended for fold in folds):
                break
            if size >= plan.least and _is_past(folds, size, len(masks) / plan.folds):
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
        self._path = WholePath(fitted, plan.options)
        multiplier, rows = np.zeros((2, len(problem.experiments)))
        multiplier[self._kept] = np.array(self._path.factors) * fitted.n_subjects
        multiplier[list(plan.multipliers)] = list(plan.multipliers.values())
        rows[self._kept] = [data.n_rows for data in self._held_out.experiments]
        pairs = zip(self._path.responses, self._held_out.experiments, strict=True)
        self._validators = [
            trained.likelihood.validator(test.response) if test.n_rows else None
            for trained, test in pairs
        ]
        self.fold = Fold(multiplier, rows, self._held_out.n_subjects)

    def advance(self) -> None:
        point = self._path.advance()
        fold = self.fold
        require_points(self._path)
        fold.ended = point is None or len(self._path.points) == len(self._path.grid)
        if point is not None:
            deviance = np.zeros(len(fold.rows))
            for k, (columns, params) in enumerate(point.coefficients):
                deviance[self._kept[k]] = self._deviance(k, columns, params)
            fold.deviance.append(deviance)
            fold.total.append(float(deviance @ fold.multiplier))
            fold.sizes.append(len(point.selected))
            fold.converged.append(point.converged)

    def _deviance(self, k: int, columns: np.ndarray, params: np.ndarray) -> float:
        validator = self._validators[k]
        data = self._fitted.experiments[k]
        if validator is None:
            return 0.0
        trained = data.linear(columns, params) if data.response.likelihood.profiled else np.zeros(0)
        return validator(trained, self._held_out.experiments[k].linear(columns, params))
