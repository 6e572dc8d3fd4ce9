"""Which parameters belong to which term of a formula."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pseudolik.base.messages import InputError, show, suggest
from pseudolik.inference.record.experiment import ExperimentRecord, with_whole_model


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


def labels_named(experiments: Sequence[ExperimentRecord], name: str) -> set[str]:
    """Return the parameters' labels that a name stands for: a column, a predictor or a variable."""
    by_name, by_variable = set[str](), set[str]()
    for experiment in experiments:
        labels = np.array(experiment.labels, dtype=object)
        pairs = zip(labels, experiment.predictors, strict=True)
        by_name |= {label for label, predictor in pairs if name in (label, predictor)}
        for term in fitted_terms(experiment):
            by_variable |= set(labels[term.columns]) if name in term.variables else set()
    if not (by_name or by_variable):
        known = [n for e in experiments for n in (*e.labels, *e.predictors) if n]
        raise InputError(
            f"The model has no column {show(name)}. {suggest(name, dict.fromkeys(known))}"
        )
    return by_name or by_variable


def lacking_at_sites(experiments: Iterable[ExperimentRecord]) -> dict[str, list[str]]:
    """Return, by term, the sites that have no estimate of it while others of their response do."""
    sites = [e for e in with_whole_model(experiments) if e.site is not None]
    of_response: dict[str, dict[str, None]] = {}
    for site in sites:
        names = dict.fromkeys(term.name for term in site.recipe.terms)
        of_response.setdefault(site.response_name, {}).update(names)
    lacking: dict[str, list[str]] = {}
    for site in sites:
        own = {term.name for term in site.recipe.terms}
        for name in (name for name in of_response[site.response_name] if name not in own):
            lacking.setdefault(name, []).append(site.name)
    return lacking
