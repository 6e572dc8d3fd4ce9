"""How far each experiment's likelihood overstates its information, and the remedy.

Overdispersion, weights that are not precisions and repeated rows all make a useless predictor's
likelihood ratio larger than a chi-square, by the design effect phi (1 + rho (r_j - 1)). Left alone,
such an experiment drowns the others, and a false predictor pays for itself by shrinking the
residuals that d* is estimated from. So the design effects are taken once, at a pilot model. They
balance the experiments' weights, and fix each predictor's share of d*.
"""

from dataclasses import dataclass, replace

import numpy as np

from pseudolik.calibration.pilot import Moments, Pilot
from pseudolik.scores.approximation import approximate
from pseudolik.scores.candidates import Candidate, Candidates
from pseudolik.solver.scaling import ScaledProblem, balanced

_ALIKE = 1.5  # design effects within this ratio of each other leave the weights alone
_CLEARLY = 2.0  # one predictor's trace is noisy, so below this ratio it is not believed


@dataclass(frozen=True)
class DesignEffects:
    """Arrays are by experiment."""

    typical: np.ndarray  # the design effect of a middling predictor
    on_path: np.ndarray  # the same, relative to the path's dispersion
    # For the experiments that have a design effect, the df of each predictor's parameters, with
    # the unpenalised ones last.
    prices: dict[int, np.ndarray]
    doubt: float = 1.0  # the mean of the phi that are too near 1 to count

    def balance(self, scaled: ScaledProblem) -> ScaledProblem:
        """Return the problem with each experiment weighted by its information."""
        path, criterion = shares(self.on_path), shares(self.typical)
        if np.all(path == 1) and np.all(criterion == 1):
            return scaled
        return balanced(scaled, path=path, criterion=criterion)


def shares(effects: np.ndarray) -> np.ndarray:
    """Return weights inversely proportional to `effects`, as near 1 as that allows."""
    low, high = effects.min(), effects.max()
    return np.ones(len(effects)) if high < _ALIKE * low else np.clip(1, low, high) / effects


def design_effects(scaled: ScaledProblem, literal: bool = False) -> DesignEffects:
    """Estimate them. The paper's `literal` method takes only the quasi families' dispersions."""
    data = [experiment.data for experiment in scaled.experiments]
    unknown = np.array([one.response.family.estimates_scale for one in data])
    ones = np.ones(len(data))
    if literal and not unknown.any():
        return DesignEffects(ones, ones, {})
    pilot, model = Pilot(scaled), Candidates(scaled)(())
    repeated = np.array([one.repeats is not None for one in data])
    effects = _from_moments(pilot, pilot.moments(model), unknown)
    if np.any(repeated | (effects.typical != 1)):
        model = pilot.search(effects.balance(scaled))
    moments = pilot.moments(model)
    effects = _from_moments(pilot, moments, unknown)
    if literal:
        phi = np.where(unknown, moments.dispersion, 1.0)
        return DesignEffects(phi, phi, {})
    least = pilot.clustering(moments.correlation)
    least *= (effects.typical / pilot.typical(least))[:, None]
    affected = np.flatnonzero(repeated | (effects.typical != 1)).tolist()
    return replace(effects, prices=_prices(scaled, model, least, affected))


def _from_moments(pilot: Pilot, moments: Moments, unknown: np.ndarray) -> DesignEffects:
    """Take a dispersion for 1 unless it is `unknown` or clearly something else."""
    experiments = pilot.scaled.experiments
    band = 1 + 2 * np.sqrt(2 / np.array([e.data.n_rows for e in experiments]))
    phi, on_path = (
        np.where(unknown | (own > band) | (own < band**-2), own, 1.0)
        for own in (moments.dispersion, moments.on_path)
    )
    clustering = pilot.typical(pilot.clustering(moments.correlation))
    weights = [e.data.weight * e.rank.any() + 1e-300 for e in experiments]
    doubt = np.average(np.maximum(moments.dispersion / phi, 1), weights=weights)
    return DesignEffects(phi * clustering, on_path * clustering, {}, float(doubt))


def _prices(
    scaled: ScaledProblem, model: Candidate, least: np.ndarray, affected: list[int]
) -> dict[int, np.ndarray]:
    """Price a parameter at `least`, or at its predictor's own trace if that is clearly more."""
    local = approximate(scaled, model) if affected else []
    traces = {k: local[k].traces(scaled) for k in affected}
    return {k: np.where(own > _CLEARLY * least[k], own, least[k]) for k, own in traces.items()}
