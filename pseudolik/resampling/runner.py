"""Running resamples through joblib."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from pseudolik.base.messages import ConvergenceWarning, InputError, listing, show, warn
from pseudolik.base.runtime import one_blas_thread, progress_bar, worker_count
from pseudolik.design.problem import Problem
from pseudolik.search.small_sites import left_out_of_resample
from pseudolik.typing import Seed

FAILURES = InputError, FloatingPointError, np.linalg.LinAlgError  # that one resample can have
Task = Callable[[Problem, np.ndarray, Any], tuple[Any, bool]]  # the value, and "converged"


@dataclass(frozen=True)
class Outcomes:
    values: list[Any]  # of the resamples that succeeded, in order
    failures: list[str]
    notes: list[str]


@dataclass(frozen=True)
class Schedule:
    """How resamples are drawn and run. All randomness is spent before any job starts."""

    seed: Seed
    n_jobs: int | None
    progress: bool | None

    def generator(self) -> np.random.Generator:
        try:
            return np.random.default_rng(self.seed)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"seed must be a whole number of at least 0 or a Generator, not {show(self.seed)}."
            ) from error

    def map(
        self, label: str, task: Task, problem: Problem, masks: Sequence[np.ndarray], options: Any
    ) -> Outcomes:
        """Run `task` on each mask of training subjects, and report those that fail."""
        jobs = [(task, problem, mask, options) for mask in masks]
        return report(label, problem, masks, self.run(label, _attempt, jobs, problem.remote))

    def run(
        self,
        label: str,
        function: Callable[..., Any],
        arguments: Sequence[tuple[Any, ...]],
        remote: bool = False,
    ) -> list[Any]:
        """Return `function` of each tuple of arguments, in order, on joblib's active back end.

        With a `remote` matrix the jobs are threads, which send their passes to its workers.
        """
        n_jobs = self.workers(remote)
        backend = "threading" if remote else None
        try:
            parallel = Parallel(n_jobs, backend, return_as="generator")
        except ValueError:  # the multiprocessing back end cannot stream its results
            parallel = Parallel(n_jobs, backend)
        results = []
        with one_blas_thread(), progress_bar(label, len(arguments), self.progress) as bar:
            for result in parallel(delayed(function)(*job) for job in arguments):
                results.append(result)
                bar.update()
        return results

    def workers(self, remote: bool) -> int:
        """Return how many jobs run at once. With a `remote` matrix they are threads."""
        return worker_count(self.n_jobs, threaded=remote)


def on_subjects(problem: Problem, keep: np.ndarray, training: np.ndarray | None = None) -> Problem:
    """Return the problem on the subjects `keep`, less the experiments that they cannot fit.

    Gaps are filled from the `training` subjects, which by default are the same.
    """
    fill_from = problem.rows_of(keep if training is None else training)
    return problem.subset(problem.rows_of(keep), fill_from, left_out_of_resample(problem, keep))


def report(
    label: str, problem: Problem, masks: Sequence[np.ndarray], results: list[Any]
) -> Outcomes:
    """Sort the results, each a value with "converged" or an error's text, and warn."""
    failures = [result for result in results if isinstance(result, str)]
    succeeded = [result for result in results if not isinstance(result, str)]
    notes = []
    if failures:
        reason = Counter(failures).most_common(1)[0][0]
        notes.append(f"{len(failures)} of {len(masks)} {label} failed, most often with: {reason}")
        if not succeeded:
            raise InputError(notes[0])
        warn(notes[-1])
    if unconverged := sum(not converged for _, converged in succeeded):
        notes.append(f"In {unconverged} of {len(masks)} {label}, a fit did not converge.")
        warn(notes[-1], ConvergenceWarning)
    unfit = [left_out_of_resample(problem, mask) for mask in masks]
    if names := [problem.experiments[k].name for k in sorted(set().union(*unfit))]:
        notes.append(
            f"In {sum(map(bool, unfit))} of {len(masks)} {label}, too few rows or a constant "
            f"response left out one or more of {listing(names)}."
        )
    return Outcomes([value for value, _ in succeeded], failures, notes)


def _attempt(task: Task, problem: Problem, mask: np.ndarray, options: Any) -> Any:
    try:
        with one_blas_thread():
            return task(problem, mask, options)
    except FAILURES as error:
        return str(error)
