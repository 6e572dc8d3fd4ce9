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

# An estimate counts not at all below the first of two limits, fully above the second, and in
# proportion between them, so that no answer jumps.
_WORTH_A_PILOT = (0.5, 1.0)  # of the null model's `_distance`, for the pilot's moments to count
_BEYOND_CHANCE = (1.0, 1.5)  # of a dispersion's `_distance`, for it to be a design effect
_CLEARLY = (1.5, 2.5)  # of one predictor's trace, in multiples of its design effect


@dataclass(frozen=True)
class DesignEffects:
    """Arrays are by experiment."""

    typical: np.ndarray  # the design effect of a middling predictor
    on_path: np.ndarray  # the same, relative to the path's dispersion
    # For the experiments that have a design effect, the df of each predictor's parameters, with
    # the unpenalised ones last.
    prices: dict[int, np.ndarray]
    credence: np.ndarray  # from 0 to 1, how far the design effect counts and `prices` apply
    slight_dispersion: float = 1.0  # the mean of what shrinking took from the phi above 1

    def balance(self, scaled: ScaledProblem) -> ScaledProblem:
        """Return the problem with each experiment weighted by its information."""
        path, criterion = _inverse_weights(self.on_path), _inverse_weights(self.typical)
        if np.all(path == 1) and np.all(criterion == 1):
            return scaled
        return reweighted(scaled, path, criterion)


def _inverse_weights(effects: np.ndarray) -> np.ndarray:
    """Return weights inversely proportional to `effects`, as near 1 as that allows."""
    return np.clip(1, effects.min(), effects.max()) / effects


def design_effects(scaled: ScaledProblem, literal: bool = False) -> DesignEffects:
    """Estimate them. The paper's `literal` method takes only the quasi families' dispersions.

    Where the null model shows no sign of a design effect and no subject repeats, its own moments
    serve, and no pilot is needed.
    """
    experiments = scaled.problem.experiments
    quasi = np.array([data.response.family.estimates_scale for data in experiments])
    ones, zeros = np.ones(len(quasi)), np.zeros(len(quasi))
    if literal and not quasi.any():
        return DesignEffects(ones, ones, {}, zeros)
    pilot = Pilot(scaled)
    model = Candidates(scaled)(())
    moments = pilot.moments(model)
    effects = _from_moments(pilot, moments)
    share = np.interp(_distance(scaled, moments.dispersion).max(), _WORTH_A_PILOT, (0, 1))
    if share := max(share, effects.credence.max()):
        model = pilot.search(effects.balance(scaled))
        moments = moments.towards(pilot.moments(model), share)
        effects = _from_moments(pilot, moments)
    if literal:
        phi = np.where(quasi, moments.dispersion, 1.0)
        return DesignEffects(phi, phi, {}, zeros)
    factors = pilot.clustering(moments.correlation)
    factors *= (effects.typical / pilot.typical(factors))[:, None]
    affected = np.flatnonzero(effects.credence).tolist()
    approximation = approximate(scaled, model) if affected else []
    for k in affected:
        traces = traces_per_parameter(approximation[k], scaled)
        own_share = np.interp(traces / factors[k], _CLEARLY, (0, 1))
        effects.prices[k] = factors[k] + own_share * (traces - factors[k])
    return effects


def _from_moments(pilot: Pilot, moments: ResidualMoments) -> DesignEffects:
    """Shrink each log phi towards 0 as far as chance could explain it. Repeats always count."""
    experiments = pilot.scaled.experiments
    credence, credence_on_path = (
        np.interp(_distance(pilot.scaled, estimate), _BEYOND_CHANCE, (0, 1))
        for estimate in (moments.dispersion, moments.on_path)
    )
    phi, on_path = moments.dispersion**credence, moments.on_path**credence_on_path
    credence[[e.data.repeats is not None for e in experiments]] = 1
    clustering = pilot.typical(pilot.clustering(moments.correlation))
    weights = [e.data.weight * e.rank.any() + TINY for e in experiments]
    slight_dispersion = np.average(np.maximum(moments.dispersion / phi, 1), weights=weights)
    return DesignEffects(
        phi * clustering, on_path * clustering, {}, credence, float(slight_dispersion)
    )


def _distance(scaled: ScaledProblem, phi: np.ndarray) -> np.ndarray:
    """Return how far each experiment's log phi is from 0, in widths of the band of chance.

    A mean of n squared normals has the standard error sqrt(2 / n). The band reaches two of those
    above 1, and twice as far below it, since overfitting lowers phi. A quasi family has no band,
    and its phi is exactly 1 only where it cannot be known.
    """
    experiments = scaled.problem.experiments
    quasi = np.array([data.response.family.estimates_scale for data in experiments])
    rows = np.array([data.size for data in experiments])
    widths = np.log(phi) / np.log1p(2 * np.sqrt(2 / rows))
    return np.where(quasi & (phi != 1), np.inf, np.maximum(widths, -widths / 2))
