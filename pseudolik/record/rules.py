"""An experiment reduced to what predicts new rows, from any of its kinds of estimate."""

from dataclasses import dataclass, replace

import numpy as np

from pseudolik.design.recipe import Recipe
from pseudolik.likelihoods.family import Family
from pseudolik.messages import InputError
from pseudolik.record.fit import ExperimentRecord


@dataclass(frozen=True)
class PredictionRule:
    name: str
    site: str | None
    formula: str
    family: Family
    event: str | None
    weights: dict[str, str | None] | None
    recipe: Recipe
    params: np.ndarray
    fitted: np.ndarray | None = None  # on the training rows, where that is not params @ x

    @property
    def outcome(self) -> tuple[str, str, str]:
        """Equal for the sites of one formula and family."""
        return self.formula, self.family.name, self.family.link_name


def refitted(one: ExperimentRecord) -> PredictionRule:
    return PredictionRule(
        one.name, one.site, one.formula, one.family, one.event, one.weights, one.recipe, one.params
    )


def penalized(one: ExperimentRecord) -> PredictionRule:
    if one.penalized is None:
        raise InputError(
            "These results have no penalised estimates to predict from. fit_subset makes none, "
            "and a file lacks them if it is older than format version 3, or if a term that only "
            "they use runs your own code. Use fit()."
        )
    eta = None if one.training is None else one.training.penalized
    return replace(
        refitted(one),
        family=one.penalized.family,
        recipe=one.penalized.recipe,
        params=one.penalized.params,
        fitted=eta,
    )
