"""pseu-BIC(s) = -2 l_I(refit on s) + gamma d*(s)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pseudolik.selection.candidates import Candidate
from pseudolik.solver.scaling import Scaled, supports


@dataclass(frozen=True)
class Criterion:
    """The criterion with its constants fixed; call it on a candidate."""

    scaled: Scaled
    gamma: float
    omega: float
    small_sample: bool
    # (experiments, predictors + 1) least df of a parameter, the unpenalised last; None for 1
    floor: np.ndarray | None = None

    def __call__(self, model: Candidate) -> float:
        return np.inf if self.rules_out(model) else -2 * model.llf + self.gamma * self.df(model)

    def rules_out(self, model: Candidate) -> bool:
        """Separation drives V, and so the literal d*, to zero; such a model cannot be priced."""
        return not self.small_sample and any(
            part.separated and not experiment.null.separated
            for part, experiment in zip(model.parts, self.scaled.experiments, strict=True)
        )

    def df(self, model: Candidate, *, traces: bool = True) -> float:
        """Return d*; without `traces`, the least that it can be."""
        total = 0.0
        for k, (part, experiment) in enumerate(
            zip(model.parts, self.scaled.experiments, strict=True)
        ):
            share, size, rows = (
                part.trace if traces else 0.0,
                len(part.coef),
                experiment.data.n_rows,
            )
            if self.small_sample:
                least = size
                if self.floor is not None:
                    least = self.floor[k, experiment.columns.group[part.columns]].sum()
                share = (
                    max(share, least) * rows / (rows - size - 1) if supports(rows, size) else np.inf
                )
            total += experiment.data.weight * share
        return float(total)

    @cached_property
    def nominal_df(self) -> np.ndarray:
        """What each predictor is expected to add to d*."""
        weights = np.array([experiment.data.weight for experiment in self.scaled.experiments])
        return weights @ (self.scaled.rank * (1 if self.floor is None else self.floor[:, :-1]))
