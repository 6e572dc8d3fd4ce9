"""What a coefficient estimates, so that only like ones are pooled, compared or put in one row.

Two experiments can both have `f[T.b]` and mean different things by it: their reference levels may
differ, or one may have `f:x` beside it, so that the effect holds only at x = 0.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from pseudolik.design.recipe import Recipe
from pseudolik.inference.record.directions import unusual_orders
from pseudolik.inference.record.experiment import ExperimentRecord, support
from pseudolik.inference.record.fit import FitRecord
from pseudolik.inputs.formula.contrasts import FactorCode, TermCode, is_indicator
from pseudolik.likelihoods.family import Family

Coding = tuple[str, str, Hashable]  # a factor's label, a kind, and what fixes its origin or basis


@dataclass(frozen=True)
class Estimand:
    """Equal for two coefficients that would be equal if the true effects were."""

    term: str
    cell: tuple[Hashable, ...]  # a level, or a column's number, for each factor
    coding: tuple[Coding, ...]
    # A coefficient holds where the other factors of higher-order terms are 0, and the intercept
    # where all are. These are those terms, each with the coding of one such factor.
    context: frozenset[tuple[str, Coding]]
    order: tuple[str, ...] = ()  # of the response's levels, where other experiments have another

    @property
    def codings(self) -> dict[str, Coding]:
        order = "the response's order", "order", self.order
        codings = (*(coding for _, coding in self.context), *self.coding, order)
        return {coding[0]: coding for coding in codings}

    @property
    def reference(self) -> str | None:
        """The level that it is a contrast with, if it is of a factor that is in no interaction."""
        one_contrast = len(self.coding) == 1 and not self.context and self.coding[0][1] == "against"
        return str(self.coding[0][2]) or None if one_contrast else None

    def clashes(self, other: "Estimand") -> list[str]:
        """Return the factors that both depend on, and code differently."""
        others = other.codings
        return sorted(label for label, c in self.codings.items() if others.get(label, c) != c)


def _coding(code: FactorCode, contrast: np.ndarray | None, centring: bool) -> Coding:
    """Describe how a factor becomes columns; `centring` says whether its origin matters."""
    label = code.label
    if contrast is None or code.levels is None:
        if not code.expression.state:
            return label, "number", "{}"
        # Centring moves only lower-order terms; knots and scales change the term itself.
        state = code.expression.state
        state = {k: v for k, v in state.items() if centring or "__center__" not in k}
        with np.printoptions(precision=12, threshold=10**6):
            return label, "number", repr(state)
    if is_indicator(contrast):
        unused = [str(code.levels[n]) for n in np.flatnonzero(~contrast.any(axis=1))]
        return label, "against", ", ".join(unused)
    return label, "coded", (tuple(map(str, code.levels)), contrast.tobytes())


def _cells(code: FactorCode, contrast: np.ndarray | None) -> Sequence[Hashable]:
    """Name a factor's columns by the level that each marks, or else by number."""
    if contrast is None or code.levels is None:
        return range(code.width)
    if is_indicator(contrast):
        return [str(code.levels[row]) for row in contrast.argmax(axis=0)]
    return range(contrast.shape[1])


def _context(labels: set[str], terms: Sequence[TermCode]) -> frozenset[tuple[str, Coding]]:
    """Return the `Estimand.context` of a term with these factors, among `terms`."""
    return frozenset(
        (term.name, _coding(term.factors[position], contrast, centring=True))
        for term in terms
        if labels < set(term.factor_labels)
        for position, contrast in term.blocks[-1]
        if term.factor_labels[position] not in labels
    )


def term_estimands(term: TermCode, beside: Sequence[TermCode]) -> list[Estimand]:
    """Return the estimand of each of a term's columns, in a model with the terms `beside` it."""
    context = _context(set(term.factor_labels), beside)
    columns = []
    for block in term.blocks:
        pairs = [(term.factors[position], contrast) for position, contrast in reversed(block)]
        coding = tuple(_coding(code, contrast, centring=False) for code, contrast in pairs)
        cells = product(*(_cells(code, contrast) for code, contrast in pairs))
        columns += [Estimand(term.name, cell, coding, context) for cell in cells]
    return columns


def estimands(recipe: Recipe, family: Family) -> list[Estimand]:
    """Return the estimand of each parameter of a recipe's columns."""
    products = [term for term in recipe.terms if len(term.factors) > 1]
    columns = [estimand for term in recipe.terms for estimand in term_estimands(term, products)]
    if recipe.intercept:
        offsets = recipe.offsets
        shifted = bool(offsets.terms or offsets.offset or offsets.exposure)
        columns.insert(0, Estimand("Intercept", (shifted,), (), _context(set(), recipe.terms)))
    columns = [columns[position] for position in recipe.kept_columns]
    equations = family.equations
    if equations.baseline is None:
        return columns
    baseline = ("", ("the response", "against", equations.baseline))
    return [
        replace(estimand, cell=(*estimand.cell, name), context=estimand.context | {baseline})
        for estimand in columns
        for name in equations.classes
    ]


def parameter_estimands(record: FitRecord) -> list[Estimand]:
    """Return the estimand of each of a fit's parameters, which its response's order is part of."""
    unusual = unusual_orders(record.experiments)
    return [
        replace(each, order=unusual.get(e.name, ()))
        for e in record.experiments
        for each in estimands(e.recipe, e.family)
    ]


@dataclass(frozen=True)
class UnlikeCodings:
    """The parameters of a fit whose label means different things in different experiments."""

    estimands: list[Estimand]  # of every parameter
    by_label: dict[str, list[int]]  # the positions of those
    owners: list[ExperimentRecord]  # of every parameter

    @classmethod
    def of(cls, record: FitRecord) -> "UnlikeCodings":
        estimands = parameter_estimands(record)
        by_label: dict[str, list[int]] = {}
        for position, label in enumerate(record.labels):
            by_label.setdefault(label, []).append(position)
        clashing = {}
        for label, positions in by_label.items():
            distinct = {estimands[n] for n in positions}
            codings = {coding for estimand in distinct for coding in estimand.codings.values()}
            if len({factor for factor, _, _ in codings}) < len(codings):
                clashing[label] = positions
        return cls(estimands, clashing, [e for e in record.experiments for _ in e.labels])

    def mixed_by(self, contrast: np.ndarray) -> tuple[int, int, list[str]] | None:
        """Return two unlike parameters that a contrast combines, and the factors to blame."""
        for positions in self.by_label.values():
            used = {self.estimands[n]: n for n in reversed(positions) if contrast[n]}
            for (first, m), (second, n) in product(used.items(), repeat=2):
                if m < n and (factors := first.clashes(second)):
                    return m, n, factors
        return None

    def row_labels(self, labels: Sequence[str]) -> list[str]:
        """Give a row of its own to each slope with another reference level than most have."""
        rows = list(labels)
        for label, positions in self.by_label.items():
            sites: dict[Estimand, list[ExperimentRecord]] = {}
            for n in positions:
                sites.setdefault(self.estimands[n], []).append(self.owners[n])
            commonest = max(sites, key=lambda estimand: support(sites[estimand]))
            for n in positions if commonest.coding else ():
                estimand = self.estimands[n]
                codings = map(estimand.codings.__getitem__, estimand.clashes(commonest))
                if levels := [
                    str(level) for _, kind, level in codings if kind == "against" and level
                ]:
                    rows[n] = f"{label} (ref. {', '.join(levels)})"
        return rows

    def sharing_a_row(self, labels: Sequence[str]) -> list[str]:
        """Return the terms that are unlike within one of the rows `labels`."""
        terms = []
        for positions in self.by_label.values():
            kinds = {(labels[n], self.estimands[n]) for n in positions}
            if any(
                a == b and first.clashes(second)
                for (a, first), (b, second) in product(kinds, kinds)
            ):
                terms.append(self.estimands[positions[0]].term)
        return list(dict.fromkeys(terms))
