"""How far each experiment's likelihood overstates its information, and the remedy.

Overdispersion, weights that are not precisions and repeated rows all make a useless predictor's
likelihood ratio larger than a chi-square, by the design effect phi (1 + rho (r_j - 1)). Left alone,
such an experiment drowns the others, and a false predictor pays for itself by shrinking the
residuals that d* is estimated from. So the design effects are taken once, at a pilot model. They
balance the experiments' weights, and fix each predictor's share of d*.
"""

from dataclasses import dataclass

import numpy as np

from pseudolik.base.linalg import TINY
from pseudolik.search.calibration.pilot import Pilot, ResidualMoments
from pseudolik.search.scores.approximation import approximate
from pseudolik.search.scores.candidates import Candidates
from pseudolik.search.scores.efficient import traces_per_parameter
from pseudolik.search.solver.scaling import ScaledProblem, reweighted

_ALIKE = 1.5  # design effects within this ratio differ too little to disturb the user's weights
_CLEARLY = 2.0  # one predictor's trace is noisy, so it counts only above this multiple of its price


@dataclass(frozen=True)
class DesignEffects:
    """Arrays are by experiment."""

    typical: np.ndarray  # the design effect of a middling predictor
    on_path: np.ndarray  # the same, relative to the path's dispersion
    # For the experiments that have a design effect, the df of each predictor's parameters, with
    # the unpenalised ones last.
    prices: dict[int, np.ndarray]
    slight_dispersion: float = 1.0  # the mean of the phi that are too near 1 to count singly

    def balance(self, scaled: ScaledProblem) -> ScaledProblem:
        """Return the problem with each experiment weighted by its information."""
        path, criterion = _inverse_weights(self.on_path), _inverse_weights(self.typical)
        if np.all(path == 1) and np.all(criterion == 1):
            return scaled
        return reweighted(scaled, path, criterion)


def _inverse_weights(effects: np.ndarray) -> np.ndarray:
    """Return weights inversely proportional to `effects`, as near 1 as that allows."""
    low, high = effects.min(), effects.max()
    return np.ones(len(effects)) if high < _ALIKE * low else np.clip(1, low, high) / effects


def design_effects(scaled: ScaledProblem, literal: bool = False) -> DesignEffects:
    """Estimate them. The paper's `literal` method takes only the quasi families' dispersions.

    Where the null model shows no design effect and no subject repeats, no pilot is needed.
    """
    experiments = scaled.problem.experiments
    quasi = np.array([data.response.family.estimates_scale for data in experiments])
    if literal and not quasi.any():
        return DesignEffects(np.ones(len(quasi)), np.ones(len(quasi)), {})
    pilot = Pilot(scaled)
    model = Candidates(scaled)(())
    repeated = np.array([data.repeats is not None for data in experiments])
    moments = pilot.moments(model)
    effects = _from_moments(pilot, moments, quasi)
    if np.any(repeated | (effects.typical != 1)):
        model = pilot.search(effects.balance(scaled))
        moments = pilot.moments(model)
        effects = _from_moments(pilot, moments, quasi)
    if literal:
        phi = np.where(quasi, moments.dispersion, 1.0)
        return DesignEffects(phi, phi, {})
    factors = pilot.clustering(moments.correlation)
    factors *= (effects.typical / pilot.typical(factors))[:, None]
    affected = np.flatnonzero(repeated | (effects.typical != 1)).tolist()
    approximation = approximate(scaled, model) if affected else []
    for k in affected:
        traces = traces_per_parameter(approximation[k], scaled)
        effects.prices[k] = np.where(traces > _CLEARLY * factors[k], traces, factors[k])
    return effects


def _from_moments(pilot: Pilot, moments: ResidualMoments, quasi: np.ndarray) -> DesignEffects:
    """Take phi for 1 unless the family is `quasi`, or it is clearly something else.

    A mean of n squared normals has the standard error sqrt(2 / n). The band reaches two of those
    above 1, and twice as far below it, since overfitting lowers phi.
    """
    experiments = pilot.scaled.experiments
    band = 1 + 2 * np.sqrt(2 / np.array([e.data.n_rows for e in experiments]))
    phi, on_path = (
        np.where(quasi | (estimate > band) | (estimate < band**-2), estimate, 1.0)
        for estimate in (moments.dispersion, moments.on_path)
    )
    clustering = pilot.typical(pilot.clustering(moments.correlation))
    weights = [e.data.weight * e.rank.any() + TINY for e in experiments]
    slight_dispersion = np.average(np.maximum(moments.dispersion / phi, 1), weights=weights)
    return DesignEffects(phi * clustering, on_path * clustering, {}, float(slight_dispersion))
