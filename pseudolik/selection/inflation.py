"""The least price of a parameter where rows are overdispersed or share a subject.

There d* is well above the number of parameters, and it is estimated from the candidate's own
residuals. A false predictor shrinks those residuals and so pays for itself. The remedy is a floor
that no candidate can move: Moulton's factor phi (1 + rho (r_j - 1)), with the dispersion phi and
the within-subject correlation rho taken at one model.
"""

from dataclasses import replace

import numpy as np

from pseudolik.likelihoods.derivatives import Scores
from pseudolik.options import FitOptions
from pseudolik.selection.candidates import Candidate
from pseudolik.selection.criterion import Criterion
from pseudolik.selection.neighbours import Local, batches, by_shape, localize
from pseudolik.solver.scaling import Scaled


class Inflation:
    """Finds that model along the path, and sets the floor."""

    def __init__(self, scaled: Scaled, empty: Candidate, options: FitOptions) -> None:
        data = [experiment.data for experiment in scaled.experiments]
        repeated = [one.repeats is not None for one in data]
        fixed = [one.scale is not None and one.response.likelihood.can_overdisperse for one in data]
        self.active = options.small_sample and options.c == "auto" and any(repeated + fixed)
        # Excess variance within two standard errors of none raises gamma and sets no floor.
        self._plausible = 1 + 2 * np.sqrt(2 / np.array([one.n_rows for one in data]))
        self._clumping = np.ones((len(data), scaled.problem.n_predictors + 1))
        if self.active and any(repeated):
            for k, local in enumerate(localize(scaled, empty)):
                if repeated[k]:
                    self._clumping[k] = _clumping(scaled, local)

    def at(self, criterion: Criterion, model: Candidate) -> Criterion:
        """Return the criterion with the floor that `model`'s residuals imply."""
        if not self.active:
            return criterion
        excess, correlation = _moments(model)
        clear = excess > self._plausible
        weights = [experiment.data.weight for experiment in criterion.scaled.experiments]
        doubt = float(np.average(np.where(clear, 1, excess), weights=weights))
        criterion = replace(criterion, gamma=criterion.gamma * doubt)
        return self._floored(criterion, np.where(clear, excess, 1), correlation)

    def prefers(self, criterion: Criterion, model: Candidate, leader: Candidate) -> bool:
        """Say whether `model` beats `leader` when both pay the same price per parameter.

        The logarithmic mean of their dispersions makes this a comparison of n log(deviance),
        as if the dispersion were estimated.
        """
        if not self.active or model is leader:
            return False
        (new, new_correlation), (old, old_correlation) = _moments(model), _moments(leader)
        gap = np.log(new / old)
        excess = np.where(np.abs(gap) > 1e-8, (new - old) / np.where(gap == 0, 1, gap), old)
        fair = self._floored(criterion, excess, np.maximum(new_correlation, old_correlation))
        cost = fair.df(model, traces=False) - fair.df(leader, traces=False)
        return 2 * (model.llf - leader.llf) > criterion.gamma * cost

    def _floored(
        self, criterion: Criterion, excess: np.ndarray, correlation: np.ndarray
    ) -> Criterion:
        floor = excess[:, None] * (1 + correlation[:, None] * (self._clumping - 1))
        return replace(criterion, floor=np.maximum(floor, 1) if floor.max() > 1 else None)


def _moments(model: Candidate) -> tuple[np.ndarray, np.ndarray]:
    excess = np.array([max(part.excess, 1.0) for part in model.parts])
    return excess, np.array([part.correlation for part in model.parts])


def _clumping(scaled: Scaled, local: Local) -> np.ndarray:
    """Return r_j: rows per subject for a subject-level predictor, near 1 for a row-level one."""
    local = replace(local, scores=Scores(np.sqrt(local.curvature.diagonal)))
    experiment = local.experiment
    total = np.zeros(len(experiment.columns.width))
    for groups in by_shape(scaled, np.flatnonzero(experiment.rank)):
        size = experiment.columns.width[groups[0]] * experiment.columns.n_rows
        for part in batches(groups, size, experiment.columns):
            total[part] = np.sum(local.efficient_scores(part) ** 2, axis=(1, 2))
    total[-1] = np.sum(experiment.data.by_subject(local.scores.of(local.root @ local.x)) ** 2)
    return total / np.maximum(np.append(experiment.rank, len(local.x)), 1)
