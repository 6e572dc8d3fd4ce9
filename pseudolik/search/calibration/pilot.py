"""The pilot: a rough model, chosen with the dispersions unknown, at which to measure them.

Dispersions at the null model count the signal as noise, and those at a large model are overfitted.
So robust scales and design effects are both taken at the best model of one coarse path.
"""

from dataclasses import astuple, dataclass, replace

import numpy as np

from pseudolik.base import linalg
from pseudolik.base.linalg import HALF_DIGITS, TINY
from pseudolik.columns.operators import Curvature, Scores
from pseudolik.search.calibration.price import choose_gamma
from pseudolik.search.options import PathOptions
from pseudolik.search.scores.approximation import approximate
from pseudolik.search.scores.candidates import (
    Candidate,
    Candidates,
    ExperimentRefit,
    priced_df,
    small_sample_factor,
)
from pseudolik.search.scores.efficient import traces_per_parameter
from pseudolik.search.scores.near_refit import QuadraticApproximation
from pseudolik.search.solver.path import PathSolver
from pseudolik.search.solver.scaling import ScaledExperiment, ScaledProblem

_COARSE = PathOptions(n_lambda=50, lambda_min_ratio=1e-4, tol=1e-6, maxiter=50)
_PAST_BEST = 15  # predictors beyond the best model so far, at which the path ends
# A few parameters can fit the few large counts of a small sample exactly. phi is then near 0, and
# would give that experiment all the weight. So a phi under 1 counts by the share of the variance
# that the fit leaves in its residuals: from not at all to fully between these two. A quasi family
# has no other phi, and needs only more than rounding.
_LEFT = (0.4, 0.6)
_QUASI_LEFT = 1e-6


@dataclass(frozen=True)
class ResidualMoments:
    """What one model's residuals say, by experiment."""

    dispersion: np.ndarray  # phi: the scores' variance over what the likelihood says
    on_path: np.ndarray  # the same where, as on the path, an estimated dispersion is Pearson's
    correlation: np.ndarray  # rho, between the residuals of one subject

    def towards(self, other: "ResidualMoments", share: float) -> "ResidualMoments":
        """Return the moments that lie this `share` of the way to `other`."""
        pairs = zip(astuple(self), astuple(other), strict=True)
        return ResidualMoments(*((1 - share) * mine + share * theirs for mine, theirs in pairs))


class Pilot:
    """Finds the pilot model of a problem, and measures any model's residuals."""

    def __init__(self, scaled: ScaledProblem) -> None:
        self.scaled = scaled
        self._cluster_size = np.ones((len(scaled.experiments), scaled.problem.n_predictors + 1))
        if any(experiment.data.repeats is not None for experiment in scaled.experiments):
            for k, quadratic in enumerate(approximate(scaled, Candidates(scaled)(()))):
                if quadratic.data.repeats is not None:
                    self._cluster_size[k] = _effective_cluster_sizes(quadratic, scaled)

    def search(self, scaled: ScaledProblem) -> Candidate:
        """Return the best model on a coarse path of `scaled`, which may have other weights."""
        solver = PathSolver(scaled, replace(_COARSE, standardize=scaled.standardize))
        candidates = Candidates(scaled)
        best = last = candidates(())
        gamma = choose_gamma(scaled, best, "auto").gamma
        at_best = self.moments(best)
        while len(last.selected) < min(len(best.selected) + _PAST_BEST, len(scaled.usable)):
            if (point := solver.advance()) is None:
                break
            if point.selected != last.selected:
                last = candidates(point.selected)
                at_last = self.moments(last)
                if self._improvement(gamma, last, at_last, best, at_best) > 0:
                    best, at_best = last, at_last
        return best

    def _improvement(
        self,
        gamma: float,
        new: Candidate,
        at_new: ResidualMoments,
        old: Candidate,
        at_old: ResidualMoments,
    ) -> float:
        """Return the fall in pseu-BIC from `old` to `new`, when both pay one price a parameter.

        They are compared at the logarithmic mean (a - b) / log(a / b) of their phi. That makes it
        a comparison of n log(deviance), as if the dispersion were estimated.
        """
        a, b = at_new.dispersion, at_old.dispersion
        log_ratio = np.log(a / b)
        phi = np.where(
            np.abs(log_ratio) > HALF_DIGITS, (a - b) / np.where(log_ratio, log_ratio, 1), b
        )
        clustering = self.clustering(np.maximum(at_new.correlation, at_old.correlation))
        typical = self.typical(clustering)
        fall = 0.0
        for k, experiment in enumerate(self.scaled.experiments):
            for sign, refit in ((1, new.refits[k]), (-1, old.refits[k])):
                df = priced_df(experiment, refit, clustering[k])
                df *= small_sample_factor(experiment, refit)
                value = 2 * refit.llf / phi[k] - gamma * df
                fall += sign * experiment.data.weight * value / typical[k]
        return fall

    def moments(self, model: Candidate) -> ResidualMoments:
        by_experiment = map(_residual_moments, self.scaled.experiments, model.refits)
        return ResidualMoments(*np.array(list(by_experiment)).T)

    def clustering(self, correlation: np.ndarray) -> np.ndarray:
        """Return Moulton's (1986) factor 1 + rho (r_j - 1), as (experiments, groups)."""
        return np.maximum(1 + correlation[:, None] * (self._cluster_size - 1), 1)

    def typical(self, clustering: np.ndarray) -> np.ndarray:
        """Return the geometric mean over each experiment's predictors."""
        measured = self.scaled.rank > 0
        total = np.sum(np.log(clustering[:, :-1]), axis=1, where=measured)
        return np.exp(total / np.maximum(measured.sum(axis=1), 1))


def _residual_moments(experiment: ScaledExperiment, refit: ExperimentRefit) -> list[float]:
    """Return the fields of `ResidualMoments` for one experiment; phi is 1 if it cannot be known.

    rho is the mean product of residuals over a subject's pairs of rows, over their mean square.
    """
    data, likelihood = experiment.data, experiment.likelihood
    x = experiment.columns.gather(refit.columns)
    eta = likelihood.offset + refit.coef @ x
    residuals = likelihood.score_residuals(eta)
    squares = float(np.sum(residuals**2)) + TINY
    correlation = 0.0
    if data.repeats is not None:
        counts = np.diff(data.repeats.indptr).astype(float)
        products = np.sum(data.by_subject(residuals) ** 2) - squares
        correlation = products / (counts @ (counts - 1)) * data.n_rows / squares
    variance = likelihood.score_variance(eta)
    phi = [variance / refit.scale, variance / (data.scale or squares / data.size)]
    known = experiment.rank.any() and not refit.exact and 0 < min(phi) <= max(phi) < np.inf
    credence = float(known)
    if known and phi[0] < 1 and likelihood.family.discrete and not likelihood.law_is_known:
        left = _share_left(likelihood.curvature(eta), x)
        quasi = likelihood.family.estimates_scale
        credence = float(left >= _QUASI_LEFT if quasi else np.interp(left, _LEFT, (0, 1)))
    return [*np.power(phi, credence), np.clip(correlation, 0, 1)]


def _share_left(curvature: Curvature, x: np.ndarray) -> float:
    """Return the share of the rows' score variance that a fit leaves in its residuals.

    That is the mean of 1 - leverage, weighted by the information.
    """
    leverage = curvature.leverage(linalg.inverse_root(curvature.gram(x)) @ x)
    return float(np.average(1 - leverage, weights=curvature.diagonal + TINY))


def _effective_cluster_sizes(
    quadratic: QuadraticApproximation, scaled: ScaledProblem
) -> np.ndarray:
    """Return r_j: the trace that each group would have if a subject's residuals were all equal.

    That is the rows per subject for a subject-level predictor, and near 1 for a row-level one.
    """
    equal = replace(quadratic, scores=Scores(np.sqrt(quadratic.curvature.diagonal)))
    sizes = traces_per_parameter(equal, scaled)
    if quadratic.curvature.coupling is None:
        return sizes
    # With a coupling, rows that stand alone do not give 1.
    unclustered = replace(
        quadratic.experiment,
        data=replace(quadratic.data, subjects=np.arange(quadratic.data.n_rows)),
    )
    return sizes / (traces_per_parameter(replace(equal, experiment=unclustered), scaled) + TINY)
