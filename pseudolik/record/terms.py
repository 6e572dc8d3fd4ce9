"""Which parameters belong to which term of a formula."""

import numpy as np

from pseudolik.compat.subject_tests import FittedTerm
from pseudolik.record.fit import ExperimentRecord


def fitted_terms(one: ExperimentRecord, prefix: str, start: int) -> list[FittedTerm]:
    """Return an experiment's terms, whose parameters begin at `start` and have `prefix`."""
    position = {label: start + number for number, label in enumerate(one.labels)}
    terms = []
    if one.recipe.intercept:
        name = "Intercept"
        terms.append(
            FittedTerm(
                prefix + name,
                frozenset([name]),
                frozenset(),
                start + np.arange(one.intercepts),
                False,
                None,
                None,
            )
        )
    for term in one.recipe.terms:
        factors = [code.expression.factor for code in term.factors]
        labels = one.family.labelled(term.labels)
        columns = np.array([position[label] for label in labels if label in position])
        whole = len(factors) == 1 and len(columns) == len(labels) == len(term.labels)
        terms.append(
            FittedTerm(
                name=prefix + term.name,
                aliases=frozenset([term.name, *(factor.label for factor in factors)]),
                variables=frozenset(name for factor in factors for name in factor.columns),
                columns=columns,
                basis=any(code.levels is None and code.width > 1 for code in term.factors),
                levels=term.factors[0].levels if whole else None,
                contrast=term.blocks[0][0][1],
            )
        )
    return terms
