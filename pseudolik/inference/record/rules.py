"""An experiment reduced to what predicts new rows, from any of its kinds of estimate."""

from dataclasses import dataclass, replace

import numpy as np

from pseudolik.base.equations import SINGLE
from pseudolik.design.description import ExperimentDesign
from pseudolik.design.kinship.polygenic import Polygenic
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
    polygenic: Polygenic | None = None  # which a kinship adds to both

    @classmethod
    def of(
        cls,
        named: ExperimentRecord | ExperimentDesign,
        family: Family,
        recipe: Recipe,
        params: np.ndarray,
        polygenic: Polygenic | None = None,
    ) -> "PredictionRule":
        return cls(
            name=named.name,
            site=named.site,
            formula=named.formula,
            family=family,
            event=named.event,
            weights=named.weights,
            recipe=recipe,
            params=params,
            competing=named.competing,
            polygenic=polygenic,
        )

    @property
    def outcome(self) -> tuple[str, str, str]:
        """Equal for the sites of one formula and family."""
        return self.formula, self.family.name, self.family.link_name


def has_pooled_predictions(family: Family) -> bool:
    """Say whether its sites can be shrunk to a common model, which takes one slope a column."""
    return family.equations == SINGLE


def refit_rule(experiment: ExperimentRecord) -> PredictionRule:
    polygenic = experiment.mixed.polygenic if experiment.mixed else None
    model = experiment.family, experiment.recipe, experiment.params
    return PredictionRule.of(experiment, *model, polygenic)


def penalized_rule(experiment: ExperimentRecord) -> PredictionRule:
    estimates = experiment.required_penalized
    model = estimates.family, estimates.recipe, estimates.params
    rule = PredictionRule.of(experiment, *model, estimates.polygenic)
    return replace(rule, fitted=experiment.training.penalized if experiment.training else None)
