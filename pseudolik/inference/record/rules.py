"""An experiment reduced to what predicts new rows, from any of its kinds of estimate."""

from dataclasses import dataclass, replace

import numpy as np

from pseudolik.base.equations import SINGLE
from pseudolik.design.description import ExperimentDesign
from pseudolik.design.recipe import Recipe
from pseudolik.inference.record.experiment import ExperimentRecord
from pseudolik.likelihoods.family import Family


@dataclass(frozen=True)
class PredictionRule:
    """A recipe for the columns, their coefficients, and the family that turns eta into a mean."""

    name: str
    site: str | None
    formula: str
    family: Family
    event: str | None
    weights: dict[str, str | None] | None
    recipe: Recipe
    params: np.ndarray
    competing: tuple[str, ...] | None  # the other causes that can end its follow-up
    fitted: np.ndarray | None = None  # on the training rows, where that is not params @ x

    @classmethod
    def of(
        cls,
        named: ExperimentRecord | ExperimentDesign,
        family: Family,
        recipe: Recipe,
        params: np.ndarray,
    ) -> "PredictionRule":
        names = named.name, named.site, named.formula
        return cls(*names, family, named.event, named.weights, recipe, params, named.competing)

    @property
    def outcome(self) -> tuple[str, str, str]:
        """Equal for the sites of one formula and family."""
        return self.formula, self.family.name, self.family.link_name


def has_pooled_predictions(family: Family) -> bool:
    """Say whether its sites can be shrunk to a common model, which takes one slope a column."""
    return family.equations == SINGLE


def refit_rule(experiment: ExperimentRecord) -> PredictionRule:
    return PredictionRule.of(experiment, experiment.family, experiment.recipe, experiment.params)


def penalized_rule(experiment: ExperimentRecord) -> PredictionRule:
    estimates = experiment.required_penalized
    rule = PredictionRule.of(experiment, estimates.family, estimates.recipe, estimates.params)
    return replace(rule, fitted=experiment.training.penalized if experiment.training else None)
