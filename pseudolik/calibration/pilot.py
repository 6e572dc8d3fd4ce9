"""A rough model, chosen with the dispersions unknown, at which to measure them."""

from dataclasses import dataclass, replace

import numpy as np

from pseudolik.calibration.gamma import choose_gamma
from pseudolik.columns.operators import Scores
from pseudolik.options import PathOptions
from pseudolik.scores.approximation import QuadraticApproximation, approximate
from pseudolik.scores.candidates import Candidate, Candidates
from pseudolik.selection.criterion import overfit, priced_df
from pseudolik.solver.path import PathSolver
from pseudolik.solver.scaling import ScaledProblem

_COARSE = PathOptions(n_lambda=50, lambda_min_ratio=1e-4, tol=1e-6, maxiter=50)
_PAST_LEADER = 15  # predictors beyond the best model so far, at which the path ends


@dataclass(frozen=True)
class Moments:
    """What one model's residuals say, by experiment."""

    dispersion: np.ndarray  # phi: the scores' variance over what the likelihood says
    on_path: np.ndarray  # the same where, as on the path, an estimated dispersion is Pearson's
    correlation: np.ndarray  # rho, between the residuals of one subject


class Pilot:
    def __init__(self, scaled: ScaledProblem) -> None:
        self.scaled = scaled
        # r_j: the rows per subject for a subject-level predictor, and near 1 for a row-level one
        self._clumping = np.ones((len(scaled.experiments), scaled.problem.n_predictors + 1))
        if any(experiment.data.repeats is not None for experiment in scaled.experiments):
            for k, local in enumerate(approximate(scaled, Candidates(scaled)(()))):
                if local.experiment.data.repeats is not None:
                    self._clumping[k] = _clumping(local, scaled)

    def search(self, scaled: ScaledProblem) -> Candidate:
        """Return the best model on a coarse path of `scaled`, which is roughly balanced."""
        solver = PathSolver(scaled, replace(_COARSE, standardize=scaled.standardize))
        candidates = Candidates(scaled)
        leader = last = candidates(())
        gamma, best = choose_gamma(scaled, leader, "auto")[0], self.moments(leader)
        while len(last.selected) < min(len(leader.selected) + _PAST_LEADER, len(scaled.usable)):
            if (point := solver.advance()) is None:
                break
            if point.selected != last.selected:
                last = candidates(point.selected)
                moments = self.moments(last)
                if self._gain(gamma, last, moments, leader, best) > 0:
                    leader, best = last, moments
        return leader

    def _gain(
        self, gamma: float, new: Candidate, at_new: Moments, old: Candidate, at_old: Moments
    ) -> float:
        """Return the fall in pseu-BIC from `old` to `new`, when both pay one price a parameter.

        The logarithmic mean of their phi makes this a comparison of n log(deviance), as if the
        dispersion were estimated.
        """
        first, second = at_new.dispersion, at_old.dispersion
        gap = np.log(first / second)
        phi = np.where(np.abs(gap) > 1e-8, (first - second) / np.where(gap == 0, 1, gap), second)
        clustering = self.clustering(np.maximum(at_new.correlation, at_old.correlation))
        typical, inverse_sd = self.typical(clustering), 0.0
        for k, experiment in enumerate(self.scaled.experiments):
            for sign, part in ((1, new.refits[k]), (-1, old.refits[k])):
                df = priced_df(experiment, part, clustering[k]) * overfit(experiment, part)
                value = 2 * part.llf / phi[k] - gamma * df
                inverse_sd += sign * experiment.data.weight * value / typical[k]
        return inverse_sd

    def moments(self, model: Candidate) -> Moments:
        found = []
        for experiment, part in zip(self.scaled.experiments, model.refits, strict=True):
            data, likelihood = experiment.data, experiment.likelihood
            eta = likelihood.offset + part.coef @ experiment.columns.gather(part.columns)
            variance, residuals = likelihood.score_variance(eta), likelihood.score_residuals(eta)
            squares = float(np.sum(residuals**2)) + 1e-300
            correlation = 0.0
            if data.repeats is not None:
                counts = np.diff(data.repeats.indptr).astype(float)
                products = np.sum(data.by_subject(residuals) ** 2) - squares
                correlation = products / (counts @ (counts - 1)) * data.n_rows / squares
            phi = [variance / part.scale, variance / (data.scale or squares / data.n_rows)]
            usable = experiment.rank.any() and not part.exact and 0 < min(phi) <= max(phi) < np.inf
            found.append([*(phi if usable else [1.0, 1.0]), np.clip(correlation, 0, 1)])
        return Moments(*np.array(found).T)

    def clustering(self, correlation: np.ndarray) -> np.ndarray:
        """Return Moulton's factor by experiment and predictor, with the unpenalised terms last."""
        return np.maximum(1 + correlation[:, None] * (self._clumping - 1), 1)

    def typical(self, clustering: np.ndarray) -> np.ndarray:
        """Return the geometric mean over each experiment's predictors."""
        measured = self.scaled.rank > 0
        total = np.sum(np.log(clustering[:, :-1]), axis=1, where=measured)
        return np.exp(total / np.maximum(measured.sum(axis=1), 1))


def _clumping(local: QuadraticApproximation, scaled: ScaledProblem) -> np.ndarray:
    alike = replace(local, scores=Scores(np.sqrt(local.curvature.diagonal)))
    if local.curvature.coupling is None:
        return alike.traces(scaled)
    # With a coupling, rows that stand alone do not give 1.
    data = local.experiment.data
    alone = replace(local.experiment, data=replace(data, subjects=np.arange(data.n_rows)))
    return alike.traces(scaled) / (replace(alike, experiment=alone).traces(scaled) + 1e-300)
