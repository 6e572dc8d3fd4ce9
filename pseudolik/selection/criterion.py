"""pseu-BIC(s) = -2 l_I(refit on s) + gamma d*(s)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pseudolik.problem import supports
from pseudolik.scores.candidates import Candidate, ExperimentRefit
from pseudolik.solver.scaling import ScaledExperiment, ScaledProblem


@dataclass(frozen=True)
class Criterion:
    """The criterion with its constants fixed; call it on a candidate."""

    scaled: ScaledProblem
    gamma: float
    omega: float
    small_sample: bool
    prices: dict[int, np.ndarray]  # those of `DesignEffects`, which replace the traces

    def __call__(self, model: Candidate) -> float:
        return np.inf if self.rules_out(model) else -2 * model.llf + self.gamma * self.df(model)

    def rules_out(self, model: Candidate) -> bool:
        """Separation drives V, and so the literal d*, to zero; such a model cannot be priced."""
        return not self.small_sample and any(
            part.separated and not experiment.null.separated
            for part, experiment in zip(model.refits, self.scaled.experiments, strict=True)
        )

    def df(self, model: Candidate) -> float:
        """Return d*."""
        total = 0.0
        for k, (part, experiment) in enumerate(
            zip(model.refits, self.scaled.experiments, strict=True)
        ):
            share = part.trace
            if self.small_sample:
                share = max(share, len(part.coef))
                if k in self.prices:
                    share = priced_df(experiment, part, self.prices[k])
                share *= overfit(experiment, part)
            total += experiment.weight * share
        return float(total)

    @cached_property
    def nominal_df(self) -> np.ndarray:
        """What each predictor is expected to add to d*."""
        weights = np.array([experiment.weight for experiment in self.scaled.experiments])
        each = self.scaled.rank.astype(float)
        for k, prices in self.prices.items():
            each[k] *= prices[:-1]
        return weights @ each


def priced_df(experiment: ScaledExperiment, part: ExperimentRefit, prices: np.ndarray) -> float:
    """Sum the prices, given by predictor, of an experiment's parameters."""
    return float(prices[experiment.columns.group[part.columns]].sum())


def overfit(experiment: ScaledExperiment, part: ExperimentRefit) -> float:
    """Return the small-sample factor n / (n - d - 1)."""
    rows, size = experiment.sample_size, len(part.coef)
    return rows / (rows - size - 1) if supports(rows, size) else np.inf
