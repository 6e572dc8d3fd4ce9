"""Whether several designs are one model of one data set, whose gaps were filled differently."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pseudolik.base.linalg import LAST_DIGITS, ROUNDING
from pseudolik.base.messages import InputError, listing
from pseudolik.design.description import Design, ExperimentDesign
from pseudolik.design.imputations.imputed_rows import (
    marker_of_original,
    row_difference,
    same_values,
)
from pseudolik.inputs.formula.expressions import Expression
from pseudolik.inputs.formula.terms import term_name
from pseudolik.likelihoods.abilities import outcomes
from pseudolik.likelihoods.family import Family
from pseudolik.likelihoods.registry import describe


def check_alike(designs: Sequence[Design]) -> None:
    """Refuse designs whose coefficients would not mean the same, or that have gaps left."""
    for number, design in enumerate(designs, 1):
        if marker := marker_of_original(design):
            raise InputError(
                f"Model {number} has the rows where {marker!r} is 0, which are the data before "
                "imputation. Leave them out, and build a model for each of the other values."
            )
        if filled := [named.name for named in design.experiments if named.n_filled]:
            raise InputError(
                f"Experiment {filled[0]!r}: model {number} filled gaps of its own. Impute every "
                "gap, and leave out missing='fill'."
            )
    for number, design in enumerate(designs[1:], 2):
        if difference := next(_differences(designs[0], design), None):
            raise InputError(f"Models 1 and {number} differ in {difference}")


def are_identical(designs: Sequence[Design]) -> bool:
    """Say whether all have the same values, so that nothing was drawn at random."""
    return all(
        same_values(first, other)
        for design in designs[1:]
        for first, other in zip(
            designs[0].problem.experiments, design.problem.experiments, strict=True
        )
    )


def _list_difference(first: Sequence[str], second: Sequence[str]) -> str:
    """Name what only one of two unequal lists has."""
    if odd := sorted(set(first) ^ set(second)):
        return f"only one has {listing(odd)}"
    return "they are in another order"


def _differences(first: Design, second: Design) -> Iterator[str]:
    """Yield how two designs differ, and the remedy. Later checks rely on the earlier ones."""
    same_call = "Build each model by the same call."
    if first.experiment_names != second.experiment_names:
        odd = _list_difference(first.experiment_names, second.experiment_names)
        yield f"their experiments: {odd}. {same_call}"
    for k, (a, b) in enumerate(zip(first.experiments, second.experiments, strict=True)):
        where = f"experiment {a.name!r}"
        data = first.problem.experiments[k], second.problem.experiments[k]
        settings = [
            (named.response_name, _family_settings(named.family), e.weight, e.scale)
            for named, e in zip((a, b), data, strict=True)
        ]
        if settings[0] != settings[1] or a.weights != b.weights:
            yield f"the response, family, weights or scale of {where}. {same_call}"
    if difference := row_difference(first, second):
        yield difference
    for a, b in zip(first.experiments, second.experiments, strict=True):
        yield from _coding_differences(a, b, f"experiment {a.name!r}")
    options = [
        (p.of_term, p.names, p.unpenalized, p.weights.tolist())
        for p in (first.predictors, second.predictors)
    ]
    if options[0] != options[1]:
        yield f"predictors=, unpenalized= or penalty_weights=. {same_call}"


def _family_settings(family: Family) -> tuple[Any, ...]:
    """Return what the user chose of a family, such as a link, a fixed alpha or a rule for ties."""
    try:
        chosen = {key: value for key, value in describe(family).items() if key != "state"}
    except InputError:  # a family of the user's own has only its names to go by
        chosen = {}
    return family.name, family.link_name, chosen


def _coding_differences(a: ExperimentDesign, b: ExperimentDesign, where: str) -> Iterator[str]:
    terms = [
        [*map(term_name, named.layout.terms), *(e.factor.label for e in named.offsets.terms)]
        for named in (a, b)
    ]
    if terms[0] != terms[1]:
        yield (
            f"the terms of {where}: {_list_difference(*terms)}. Use one formula, without terms "
            "that are constant in some data sets."
        )
    recode = "Impute only levels that were observed, and merge rare ones."
    if (a.levels, a.event, outcomes(a.family)) != (b.levels, b.event, outcomes(b.family)):
        yield f"the levels of the response of {where}. {recode}"
    if a.layout.labels != b.layout.labels:
        odd = _list_difference(a.layout.labels, b.layout.labels)
        yield f"the levels of a factor in {where}: {odd}. {recode}"
    position = {term: number for number, term in enumerate(b.layout.terms)}
    for term, code in a.layout.codes.items():
        others = b.layout.code(position[term]).factors
        for ours, theirs in zip(code.factors, others, strict=True):
            if ours.levels != theirs.levels:
                yield f"the levels of {ours.label!r} in {where}. {recode}"
            if not _same_constants(ours.expression, theirs.expression):
                yield (
                    f"the term {ours.label!r} of {where}, which learns its centre, scale or knots "
                    "from the imputed values. Fix them in the formula, as in I(x - 50) or "
                    "bs(x, knots=[40, 60], lower_bound=0, upper_bound=100)."
                )


def _same_constants(first: Expression, second: Expression) -> bool:
    """Say whether a term learnt and was given the same numbers, to a reordered sum's rounding."""
    a, b = (np.array([*_numbers([e.state, e.namespace])]) for e in (first, second))
    size = np.abs(a[np.isfinite(a)]).max(initial=0.0)
    return len(a) == len(b) and np.allclose(
        a, b, rtol=ROUNDING, atol=LAST_DIGITS * size, equal_nan=True
    )


def _numbers(value: Any) -> Iterator[float]:
    """Yield the numbers in nested dicts, lists and arrays."""
    if isinstance(value, dict):
        yield from _numbers([value[key] for key in sorted(value, key=str)])
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _numbers(item)
    elif isinstance(value, int | float | np.number):
        yield float(value)
    elif isinstance(value, np.ndarray | pd.Series) and value.dtype.kind in "fiu":
        yield from np.ravel(value).tolist()
