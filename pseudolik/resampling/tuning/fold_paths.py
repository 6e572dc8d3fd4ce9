"""One penalty's path, on all subjects and in every fold."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pseudolik.base.messages import InputError, check_count, warn
from pseudolik.base.runtime import one_blas_thread
from pseudolik.design.description import Design
from pseudolik.inference.estimation import search_cautions
from pseudolik.inference.estimation.other_estimates import at_point
from pseudolik.inference.estimation.path_record import path_record
from pseudolik.inference.record.fit import PathRecord
from pseudolik.likelihoods.likelihood import Response
from pseudolik.resampling.folds import deal, from_labels
from pseudolik.resampling.runner import Outcomes, Schedule
from pseudolik.resampling.tuning import held_out
from pseudolik.resampling.tuning.held_out import Fold
from pseudolik.resampling.tuning.penalized_fit import PenalizedFit
from pseudolik.resampling.tuning.stacking import obstacle
from pseudolik.search.options import PathOptions
from pseudolik.search.selection.whole_path import WholePath


@dataclass(frozen=True)
class Run:
    design: Design
    options: PathOptions
    path: PathRecord
    outcomes: Outcomes
    responses: Sequence[Response]  # of the rows, with the families as the path tuned them

    @property
    def folds(self) -> list[Fold]:
        return self.outcomes.values

    @property
    def size(self) -> int:
        """The number of lambdas that every fold reached."""
        return min(len(self.path.lambdas), *(len(fold.deviance) for fold in self.folds))

    @property
    def is_limited(self) -> bool:
        """Whether the size of a model can end the path."""
        return self.options.max_selected is not None or self.options.penalty in ("scad", "mcp")

    def at(self, position: int) -> PenalizedFit:
        """Return the estimates at one lambda."""
        problem, etas = self.design.searched.problem, None
        if self.folds[0].scored and obstacle(problem) is None:
            pairs = enumerate(problem.experiments)
            etas = [held_out.held_out_linear(data, k, self.folds, position) for k, data in pairs]
        estimates = at_point(self.design, self.path, position)
        return PenalizedFit(self.design, estimates, self.responses, etas)


def per_subject(totals: np.ndarray, folds: Sequence[Fold]) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of (folds, fits) deviances per subject, and its standard error."""
    subjects = np.array([fold.subjects for fold in folds])
    shares, each = subjects / subjects.sum(), totals / subjects[:, None]
    mean = shares @ each
    with np.errstate(invalid="ignore"):
        return mean, np.sqrt(shares @ (each - mean) ** 2 / (len(folds) - 1 or np.nan))


def training_masks(design: Design, folds: Any, schedule: Schedule) -> list[np.ndarray]:
    """Deal the subjects into `folds`, or read the user's, and mark each one's training subjects."""
    problem = design.searched.problem
    rng = schedule.generator()
    if isinstance(folds, str) or np.ndim(folds):
        fold = from_labels(design, folds)
    elif check_count("folds", folds, 2) > problem.n_subjects:
        raise InputError(
            f"folds={folds} is more than the {problem.n_subjects} subjects. Use fewer."
        )
    else:
        (fold,) = deal(problem, folds, rng)
    _warn_of_copies(design, fold)
    return [fold != number for number in np.unique(fold)]


def _warn_of_copies(design: Design, fold: np.ndarray) -> None:
    """Warn if `freq_weights` puts copies of a row on both sides of a split, with p >= n.

    A model with as many columns as distinct rows can interpolate them, so its deviance on the
    held-out copies is near 0. A true table of counts has fewer columns, and is not warned of.
    `fold` is each subject's fold.
    """
    for named, data in zip(design.experiments, design.problem.experiments, strict=True):
        if "freq_weights" in named.weights:
            n_distinct = len(np.unique(named.rows))
            row_fold_pairs = np.unique([named.rows, fold[data.subjects]], axis=1)
            if row_fold_pairs.shape[1] > n_distinct and len(named.layout.labels) >= n_distinct:
                warn(
                    f"Experiment {named.name!r}: freq_weights puts copies of a row in different "
                    "folds, and there are more columns than rows. Unless the copies are separate "
                    "subjects, the held-out deviance is far too low and the penalty too weak. "
                    "Pass subject= to keep them together, or use sampling_weights."
                )
                return


def follow(
    design: Design,
    masks: list[np.ndarray],
    schedule: Schedule,
    options: PathOptions,
    for_blend: bool = False,
) -> Run:
    """Follow the folds down the grid, and the whole path as far as they went."""
    problem = design.searched.problem
    whole_grid = options.lambdas is not None or options.lambda_min_ratio is not None
    keeps_linear = for_blend or obstacle(problem) is None
    with one_blas_thread():
        path = WholePath(problem, options)
        path.advance()
        held_out.require_points(path)
        outcomes, end = held_out.follow(problem, masks, schedule, path, whole_grid, keeps_linear)
        while len(path.points) != end and path.advance():
            pass
    if len(path.points) == end and end != len(path.grid):
        path.stop_reason = "the held-out deviance is clearly past its minimum"
        if held_out.all_saturated(outcomes.values):
            path.stop_reason = "the fit is so near the unpenalised one that little can change"
    outcomes.notes.extend(search_cautions.warn_of_path(design, path))
    return Run(design, options, path_record(design, path, path.points), outcomes, path.responses)
