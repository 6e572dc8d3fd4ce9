"""Whether several designs are one model of one data set, whose gaps were filled differently."""

from collections.abc import Iterator, Sequence

import numpy as np

from pseudolik.design.description import Design, ExperimentDesign
from pseudolik.formula.terms import term_name
from pseudolik.messages import InputError, listing


def check_alike(designs: Sequence[Design]) -> None:
    """Refuse designs whose coefficients would not mean the same, or that have gaps left."""
    for number, design in enumerate(designs, 1):
        if filled := [named.name for named in design.experiments if named.n_filled]:
            raise InputError(
                f"Experiment {filled[0]!r}: model {number} filled gaps of its own. Impute every "
                "gap, and leave out missing='fill'."
            )
        if difference := next(_differences(designs[0], design), None):
            raise InputError(f"Models 1 and {number} differ in {difference}")


def are_identical(designs: Sequence[Design]) -> bool:
    """Say whether all have the same values, so that nothing was drawn at random."""
    return all(
        np.array_equal(first.response.y, other.response.y)
        and np.array_equal(first.response.offset, other.response.offset)
        and first.matrix.values.same(other.matrix.values)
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
            (named.response_name, named.family.name, named.family.link_name, e.weight, e.scale)
            for named, e in zip((a, b), data, strict=True)
        ]
        if settings[0] != settings[1] or a.weights != b.weights:
            yield f"the response, family, weights or scale of {where}. {same_call}"
        if not first.row_labels[a.rows].equals(second.row_labels[b.rows]):
            yield (
                f"the rows of {where}, of which they have {len(a.rows):,} and {len(b.rows):,}. "
                "Impute every gap, and keep the rows, their order and their index."
            )
        if not np.array_equal(data[0].subjects, data[1].subjects):
            yield f"the subjects of {where}. Do not impute ids. {same_call}"
        yield from _coding_differences(a, b, where)
    options = [
        (p.of_term, p.names, p.unpenalized, p.weights.tolist())
        for p in (first.predictors, second.predictors)
    ]
    if options[0] != options[1]:
        yield f"predictors=, unpenalized= or penalty_weights=. {same_call}"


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
    if (a.levels, a.event, a.family.outcomes) != (b.levels, b.event, b.family.outcomes):
        yield f"the levels of the response of {where}. {recode}"
    if a.layout.labels != b.layout.labels:
        odd = _list_difference(a.layout.labels, b.layout.labels)
        yield f"the levels of a factor in {where}: {odd}. {recode}"
    for term, code in a.layout.codes.items():
        others = b.layout.code(b.layout.terms.index(term)).factors
        for ours, theirs in zip(code.factors, others, strict=True):
            if ours.levels != theirs.levels:
                yield f"the levels of {ours.label!r} in {where}. {recode}"
            with np.printoptions(precision=12, threshold=10**6):
                is_same = repr(ours.expression.state) == repr(theirs.expression.state)
            if not is_same:
                yield (
                    f"the term {ours.label!r} of {where}, which learns its centre, scale or knots "
                    "from the imputed values. Fix them in the formula, as in I(x - 50) or "
                    "bs(x, knots=[40, 60], lower_bound=0, upper_bound=100)."
                )
