"""pseu-BIC(s) = -2 l_I(refit on s) + gamma d*(s), with d* = tr(H^-1 V) (Gao and Carroll)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pseudolik.search.calibration.design_effects import DesignEffects
from pseudolik.search.calibration.price import choose_gamma
from pseudolik.search.options import FitOptions
from pseudolik.search.scores.candidates import Candidate, priced_df, small_sample_factor
from pseudolik.search.scores.separation import overfitted_deviance
from pseudolik.search.solver.scaling import ScaledProblem

# Of the null deviance. Above it, most rows are informative and n / (n - d - 1) is enough.
_NEAR_SEPARATION = 1 / 3


@dataclass(frozen=True)
class Criterion:
    """The criterion with its constants fixed; call it on a candidate."""

    scaled: ScaledProblem
    gamma: float
    omega: float
    small_sample: bool
    prices: dict[int, np.ndarray]  # those of `DesignEffects`, which replace the traces
    credence: np.ndarray  # by experiment, how far they do so

    @classmethod
    def at_pilot(
        cls, scaled: ScaledProblem, effects: DesignEffects, pilot: Candidate, options: FitOptions
    ) -> "Criterion":
        """Return the criterion with gamma as seen from the `pilot` model."""
        gamma, omega = choose_gamma(scaled, pilot, options.c)
        gamma *= effects.slight_dispersion if options.c == "auto" else 1
        return cls(scaled, gamma, omega, options.small_sample, effects.prices, effects.credence)

    def __call__(self, model: Candidate) -> float:
        return np.inf if self.rules_out(model) else -2 * model.llf + self.gamma * self.df(model)

    def rules_out(self, model: Candidate) -> bool:
        """Separation drives V, and so the literal d*, to zero; such a model cannot be priced."""
        return not self.small_sample and any(
            refit.separated and not experiment.null.separated
            for refit, experiment in zip(model.refits, self.scaled.experiments, strict=True)
        )

    def df(self, model: Candidate) -> float:
        """Return d*, the weighted sum of the experiments' traces.

        A trace is too small when a model has nearly as many parameters d as rows n, or nearly
        separates, and the criterion can then prefer the largest model. With `small_sample` it is
        therefore at least d, or its fixed price, and is multiplied by n / (n - d - 1). Near
        separation it also takes back the overfitted part of the likelihood.
        """
        total = 0.0
        for k, experiment in enumerate(self.scaled.experiments):
            refit = model.refits[k]
            trace = refit.trace
            if self.small_sample:
                trace = max(trace, len(refit.coef))
                if k in self.prices:
                    priced = priced_df(experiment, refit, self.prices[k])
                    trace = (1 - self.credence[k]) * trace + self.credence[k] * priced
                trace *= small_sample_factor(experiment, refit)
                high = _NEAR_SEPARATION * experiment.null.deviance
                overfitted = overfitted_deviance(
                    experiment.likelihood, high, refit.deviance, len(refit.coef)
                )
                trace += overfitted / (refit.scale * self.gamma) if self.gamma else 0.0
            total += experiment.weight * trace
        return float(total)

    @cached_property
    def nominal_df(self) -> np.ndarray:
        """What each predictor is expected to add to d*."""
        weights = np.array([experiment.weight for experiment in self.scaled.experiments])
        each = self.scaled.rank.astype(float)
        for k, prices in self.prices.items():
            each[k] *= 1 - self.credence[k] + self.credence[k] * prices[:-1]
        return weights @ each
