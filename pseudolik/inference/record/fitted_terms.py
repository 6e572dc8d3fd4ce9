"""Which parameters belong to which term of a formula."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pseudolik.inference.record.experiment import ExperimentRecord


@dataclass(frozen=True)
class FittedTerm:
    name: str  # as its parameters are labelled
    aliases: frozenset[str]  # its name within the experiment, and those of its factors
    columns: np.ndarray  # its positions among the parameters
    variables: frozenset[str] = frozenset()  # the frame's columns that it uses
    basis: bool = False  # it spreads a number over several columns
    levels: tuple[Any, ...] | None = None  # of a lone factor, all of whose columns were estimated
    contrast: np.ndarray | None = None  # (levels, columns)


def fitted_terms(
    experiment: ExperimentRecord, prefix: str = "", start: int = 0
) -> list[FittedTerm]:
    """Return an experiment's terms, whose parameters begin at `start` and have `prefix`."""
    position = {label: start + number for number, label in enumerate(experiment.labels)}
    terms = []
    if experiment.recipe.intercept:
        columns = start + np.arange(experiment.intercepts)
        terms.append(FittedTerm(f"{prefix}Intercept", frozenset(["Intercept"]), columns))
    for term in experiment.recipe.terms:
        labels = experiment.family.equations.labelled(term.labels)
        columns = np.array([position[label] for label in labels if label in position])
        has_all_levels = len(term.factors) == 1 and len(columns) == len(labels) == len(term.labels)
        terms.append(
            FittedTerm(
                name=prefix + term.name,
                aliases=frozenset([term.name, *term.factor_labels]),
                columns=columns,
                variables=term.variables,
                basis=term.is_basis,
                levels=term.factors[0].levels if has_all_levels else None,
                contrast=term.blocks[0][0][1],
            )
        )
    return terms
