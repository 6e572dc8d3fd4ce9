"""The rows' scores as each `cov_type` adjusts them. Their V is the middle of the sandwich."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import pinvh

from pseudolik.base import linalg
from pseudolik.design.problem import ExperimentData
from pseudolik.inference.covariance.fitted import FULL_LEVERAGE, FittedExperiment
from pseudolik.inference.covariance.working_model import WorkingModel


@dataclass(frozen=True)
class WhitenedScores:
    """One experiment's row scores, in coordinates where its information at unit scale is I."""

    fitted: FittedExperiment
    lower: np.ndarray  # L, with LL' that information
    # Either the (rows,) dl / d eta that multiply L^-1 X, or the (parameters, rows) scores.
    values: np.ndarray
    floor: float  # the least variance of any direction
    unseen: np.ndarray | float = 0.0  # the model-based variance of directions without residuals

    @cached_property
    def root(self) -> np.ndarray:
        return linalg.invert_lower(self.lower)

    def on_rows(self, rows: np.ndarray | slice) -> np.ndarray:
        if self.values.ndim == 2:
            return self.values[:, rows]
        return self.root @ self.fitted.x(rows) * self.values[rows]


def inflation(data: ExperimentData, n_params: int, cov_type: str) -> float:
    """Return HC1's G / (G - 1) (n - 1) / (n - d), or the G / (G - 1) that surveys put on HC0.

    A survey's G counts the units outside the fitted domain too, whose scores are 0. Strata bring
    their own factor in place of G / (G - 1).
    """
    subjects = data.n_design_units or data.n_subjects
    n = data.size
    clusters = 1.0 if data.survey else subjects / max(subjects - 1, 1)
    if cov_type == "HC1":
        return clusters * (n - 1) / (n - n_params / data.equations.count)
    return clusters if cov_type == "HC0" and data.response.sampling is not None else 1.0


def hc2_scores(working: WorkingModel) -> WhitenedScores:
    """Return scores whose V is unbiased under the working model (Bell and McCaffrey 2002).

    A direction that one subject decides has no residual, and gets its model-based variance.
    """
    fitted, lost = working.fitted, working.lost
    if fitted.coupled:
        by_row = fitted.data.by_row(fitted.row_scores().of(fitted.x()))
        values = leave_one_out(working, linalg.invert_lower(working.lower) @ by_row, power=0.5)
    else:
        values = working.bias_reduced.scores
    unseen = fitted.scale * lost @ working.variance @ lost
    return WhitenedScores(fitted, working.lower, values, fitted.scale * fitted.separated, unseen)


def leave_one_out(working: WorkingModel, scores: np.ndarray, power: float) -> np.ndarray:
    """Apply `WorkingModel.left_out` to each subject's total, and put that in its first row."""
    data = working.fitted.data
    adjusted = np.zeros_like(scores)
    totals = data.by_subject(scores)
    first_rows = np.unique(data.subjects, return_index=True)[1]
    if data.repeats is None and working.data.repeats is not None:  # which sorts the subjects
        totals = totals[:, first_rows]
    elif data.repeats is None:
        first_rows = np.arange(data.n_rows)
    adjusted[:, first_rows] = working.left_out(totals, power)
    return adjusted


def jackknife_scores(
    data: ExperimentData,
    x: np.ndarray,
    weights: np.ndarray,
    score: np.ndarray,
    leverage: np.ndarray,
) -> np.ndarray:
    """Return HC3's dl / d eta: each row's, at the one-step fit without its subject.

    `x` is whitened, so that fit moves by (I - X_g'W X_g)^-1 X_g' r_g; for a lone row this gives
    r / (1 - h). `leverage` is set to 1 for a subject that as a whole has a parameter of its own.
    """
    if data.repeats is None:
        return score / np.where(leverage > FULL_LEVERAGE, np.inf, 1 - leverage)
    score = score.copy()
    unit = np.eye(len(x))
    for rows in np.split(data.repeats.indices, data.repeats.indptr[1:-1]):
        block = x[:, rows]
        information_without = unit - (block * weights[rows]) @ block.T
        total = block @ score[rows]
        if linalg.cholesky(information_without - (1 - FULL_LEVERAGE) * unit) is None:
            leverage[rows] = 1.0
            shift = pinvh(information_without, atol=1 - FULL_LEVERAGE) @ total
        else:
            shift = np.linalg.solve(information_without, total)
        score[rows] += weights[rows] * (shift @ block)
    return score
