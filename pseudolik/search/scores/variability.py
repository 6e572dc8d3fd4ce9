"""V, the middle of a sandwich: the sum over subjects of their scores' outer products.

Arrays of scores have subjects or rows on their last axis.
"""

from collections.abc import Callable, Sequence

import numpy as np

from pseudolik.base import linalg
from pseudolik.columns.operators import Scores
from pseudolik.design.problem import ExperimentData, LinkedExperiments
from pseudolik.inputs.data.survey import SurveyDesign

_BATCH = 1 << 18  # scores held at once
RowScores = Callable[[np.ndarray | slice], np.ndarray]  # from some rows to (parameters, rows)


def outer_sum(scores: np.ndarray) -> np.ndarray:
    """Return (..., d, d) V from (..., d, subjects) scores."""
    return scores @ np.swapaxes(scores, -1, -2)


def variability(data: ExperimentData, row_scores: np.ndarray) -> np.ndarray:
    """Return one experiment's V from its (d, rows) scores."""
    return outer_sum(data.for_squares(data.by_subject(row_scores)))


def stratified_variability(
    surveys: Sequence[SurveyDesign], row_scores: Sequence[np.ndarray]
) -> np.ndarray:
    """Return V across experiments from their (d_k, rows) scores, for a stratified sample.

    It is the sum over strata of n_h / (n_h - 1) times the scatter of the n_h units' scores about
    their mean (Binder 1983). A lone unit has no such scatter, and takes its distance from the
    overall mean of 0, as R's survey does with ``survey.lonely.psu = "adjust"``.
    """
    places = linalg.slices([len(scores) for scores in row_scores])
    units = np.unique(np.concatenate([survey.units for survey in surveys]))
    centred = np.zeros((places[-1].stop, len(units)))
    for survey, scores, place in zip(surveys, row_scores, places, strict=True):
        totals = np.zeros((len(survey.units), len(scores)))
        np.add.at(totals, survey.unit_of_row, scores.T)
        sizes = np.bincount(survey.strata)[:, None]
        sums = np.zeros((len(sizes), len(scores)))
        np.add.at(sums, survey.strata, totals)
        totals -= ((sizes > 1) * sums / sizes)[survey.strata]
        totals *= np.sqrt(sizes / np.maximum(sizes - 1, 1))[survey.strata]
        centred[place, np.searchsorted(units, survey.units)] = totals.T
    return outer_sum(centred)


def sandwich_trace(data: ExperimentData, scores: Scores, x: np.ndarray, lower: np.ndarray) -> float:
    """Return tr(H^-1 V) for the (columns, rows) `x`, where H = `lower` `lower`'."""
    # Where each row is a subject, V is X' diag(r^2) X, which needs no copy of X.
    middle = scores.gram(x) if data.has_one_residual_a_subject else variability(data, scores.of(x))
    return float(np.vdot(linalg.inverse(lower), middle))


def least_squares_trace(score: np.ndarray, leverage: np.ndarray, weight: float) -> float:
    """Return the same for lone rows of one `weight`, as sum_i r_i^2 h_i / w."""
    return float(score**2 @ leverage) / weight


def on_common_subjects(
    scores: Sequence[np.ndarray], positions: Sequence[np.ndarray | slice], n_subjects: int
) -> np.ndarray:
    """Stack experiments' (batch, d_k, own subjects) scores as (batch, sum of d_k, all subjects).

    A subject's score is 0 in an experiment that lacks it. A batch of 1 stands for any batch.
    """
    if (
        all(isinstance(of_subjects, slice) for of_subjects in positions)
        and len(set(map(len, scores))) == 1
    ):
        return scores[0] if len(scores) == 1 else np.concatenate(scores, axis=1)
    places = linalg.slices([array.shape[1] for array in scores])
    stacked = np.zeros((max(map(len, scores)), places[-1].stop, n_subjects))
    for array, place, of_subjects in zip(scores, places, positions, strict=True):
        stacked[:, place, of_subjects] = array
    return stacked


def joint_variability(
    linked: LinkedExperiments, members: Sequence[tuple[ExperimentData, int, RowScores]]
) -> np.ndarray:
    """Return V across linked experiments, a batch of subjects at a time to save memory.

    Each member is an experiment, its number of parameters, and what gives its rows' scores.
    """
    places = linalg.slices([n_params for _, n_params, _ in members])
    size = places[-1].stop
    subjects = [np.searchsorted(linked.subjects, data.subjects) for data, _, _ in members]
    total = np.zeros((size, size))
    step = max(size, _BATCH // max(size, 1))
    for low in range(0, linked.n_subjects, step):
        high = min(low + step, linked.n_subjects)
        batch = np.zeros((size, high - low))
        for k, (data, _, scores_of) in enumerate(members):
            if isinstance(linked.positions[k], slice) and data.repeats is None:
                batch[places[k]] = scores_of(slice(low, high))
                continue
            rows = np.flatnonzero((subjects[k] >= low) & (subjects[k] < high))
            if data.repeats is None:
                batch[places[k], subjects[k][rows] - low] = scores_of(rows)
            else:
                np.add.at(batch[places[k]].T, subjects[k][rows] - low, scores_of(rows).T)
        if np.ndim(linked.counts):
            batch /= np.sqrt(linked.counts[low:high])  # type: ignore[index]
        total += outer_sum(batch)
    return total
