"""What a coefficient means, so that only like ones are pooled, compared or put in one row."""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from pseudolik.design.recipe import Recipe
from pseudolik.formula.contrasts import FactorCode, TermCode, is_indicator
from pseudolik.likelihoods.family import Family
from pseudolik.record.fit import FitRecord

Coding = tuple[str, str, Hashable]  # a factor's label, a kind, and what fixes its origin or basis


@dataclass(frozen=True)
class Estimand:
    term: str
    cell: tuple[Hashable, ...]  # a level, or a column's number, for each factor
    coding: tuple[Coding, ...]
    # A coefficient holds where the other factors of higher-order terms are 0, and the intercept
    # where all are. These are those terms, each with the coding of one such factor.
    context: frozenset[tuple[str, Coding]]

    @property
    def codings(self) -> dict[str, Coding]:
        return {one[0]: one for one in (*(own for _, own in self.context), *self.coding)}

    @property
    def reference(self) -> str | None:
        """The level that it is a contrast with, if it is of a factor that is in no interaction."""
        lone = len(self.coding) == 1 and not self.context and self.coding[0][1] == "against"
        return str(self.coding[0][2]) or None if lone else None

    def clashes(self, other: "Estimand") -> list[str]:
        """Return the factors that both depend on, and code differently."""
        theirs = other.codings
        return sorted(label for label, own in self.codings.items() if theirs.get(label, own) != own)


def _coding(code: FactorCode, contrast: np.ndarray | None, centring: bool) -> Coding:
    label = code.expression.factor.label
    if contrast is None or code.levels is None:
        if not code.expression.state:
            return label, "number", "{}"
        # Centring moves only lower-order terms; knots and scales change the term itself.
        state = {
            k: v for k, v in code.expression.state.items() if centring or "__center__" not in k
        }
        with np.printoptions(precision=12, threshold=10**6):
            return label, "number", repr(state)
    if is_indicator(contrast):
        unused = [
            str(level) for level, row in zip(code.levels, contrast, strict=True) if not row.any()
        ]
        return label, "against", ", ".join(unused)
    return label, "coded", (tuple(map(str, code.levels)), contrast.tobytes())


def _cells(code: FactorCode, contrast: np.ndarray | None) -> Sequence[Hashable]:
    if contrast is None or code.levels is None:
        return range(code.width)
    if is_indicator(contrast):
        return [str(code.levels[row]) for row in contrast.argmax(axis=0)]
    return range(contrast.shape[1])


def _context(labels: set[str], terms: Sequence[TermCode]) -> frozenset[tuple[str, Coding]]:
    return frozenset(
        (term.name, _coding(term.factors[position], contrast, centring=True))
        for term in terms
        if labels < set(term.factor_labels)
        for position, contrast in term.blocks[-1]
        if term.factor_labels[position] not in labels
    )


def of_term(term: TermCode, beside: Sequence[TermCode]) -> list[Estimand]:
    """Return the sense of each of a term's columns, in a model with the terms `beside` it."""
    context, found = _context(set(term.factor_labels), beside), []
    for block in term.blocks:
        pairs = [(term.factors[position], contrast) for position, contrast in reversed(block)]
        coding = tuple(_coding(code, contrast, centring=False) for code, contrast in pairs)
        cells = product(*(_cells(code, contrast) for code, contrast in pairs))
        found += [Estimand(term.name, cell, coding, context) for cell in cells]
    return found


def estimands(recipe: Recipe, family: Family) -> list[Estimand]:
    """Return the sense of each parameter of a recipe's columns."""
    products = [term for term in recipe.terms if len(term.factors) > 1]
    found = [estimand for term in recipe.terms for estimand in of_term(term, products)]
    if recipe.intercept:
        offsets = recipe.offsets
        shifted = bool(offsets.terms or offsets.offset or offsets.exposure)
        found.insert(0, Estimand("Intercept", (shifted,), (), _context(set(), recipe.terms)))
    found = [found[position] for position in recipe.take]
    if not family.classes:
        return found
    baseline = ("", ("the response", "against", family.baseline))
    return [
        replace(estimand, cell=(*estimand.cell, name), context=estimand.context | {baseline})
        for estimand in found
        for name in family.classes
    ]


@dataclass(frozen=True)
class UnlikeCodings:
    """The parameters of a fit whose label means different things in different experiments."""

    estimands: list[Estimand]  # of every parameter
    by_label: dict[str, list[int]]  # the positions of those

    @classmethod
    def of(cls, record: FitRecord) -> "UnlikeCodings":
        every = [
            estimand for one in record.experiments for estimand in estimands(one.recipe, one.family)
        ]
        places: dict[str, list[int]] = {}
        for position, label in enumerate(record.labels):
            places.setdefault(label, []).append(position)
        clashing = {}
        for label, own in places.items():
            codings = {
                coding
                for estimand in {every[n] for n in own}
                for coding in estimand.codings.values()
            }
            if len({coding[0] for coding in codings}) < len(codings):
                clashing[label] = own
        return cls(every, clashing)

    def mixed_by(self, contrast: np.ndarray) -> tuple[int, int, list[str]] | None:
        """Return two unlike parameters that a contrast combines, and the factors to blame."""
        for own in self.by_label.values():
            used = {self.estimands[n]: n for n in reversed(own) if contrast[n]}
            for (first, m), (second, n) in product(used.items(), repeat=2):
                if m < n and (factors := first.clashes(second)):
                    return m, n, factors
        return None

    def row_labels(self, labels: Sequence[str]) -> list[str]:
        """Give a row of its own to each slope with another reference level than most have."""
        rows = list(labels)
        for label, own in self.by_label.items():
            usual = Counter(self.estimands[n] for n in own).most_common(1)[0][0]
            for n in own if usual.coding else ():
                codings = [
                    self.estimands[n].codings[name] for name in self.estimands[n].clashes(usual)
                ]
                if levels := [
                    str(level) for _, kind, level in codings if kind == "against" and level
                ]:
                    rows[n] = f"{label} (ref. {', '.join(levels)})"
        return rows

    def sharing_a_row(self, labels: Sequence[str]) -> list[str]:
        """Return the terms that are unlike within one of the rows `labels`."""
        found = []
        for own in self.by_label.values():
            kinds = {(labels[n], self.estimands[n]) for n in own}
            if any(
                a == b and first.clashes(second)
                for (a, first), (b, second) in product(kinds, kinds)
            ):
                found.append(self.estimands[own[0]].term)
        return list(dict.fromkeys(found))
