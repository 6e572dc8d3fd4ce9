"""Checks for experiments that look alike and are not."""

from collections import Counter
from typing import Any

from pseudolik.base.messages import InputError, fold, listing, show
from pseudolik.base.notes import Notes
from pseudolik.design.layout import Layout
from pseudolik.design.predictors import Predictors
from pseudolik.inputs.data.levels import difference, near_twins


def check_names(terms: dict[str, list[str]], predictors: Predictors, notes: Notes) -> None:
    """Refuse Age in one experiment and age in another; `terms` is keyed by experiment."""
    variants: dict[str, list[str]] = {}
    for name in predictors.of_term:
        variants.setdefault(fold(name), []).append(name)
    for first, second, *_ in (names for names in variants.values() if len(names) > 1):
        if predictors.of_term[first] == predictors.of_term[second]:
            continue
        a, b = ([key for key in terms if name in terms[key]] for name in (first, second))
        if not set(a) & set(b):
            raise InputError(
                f"Experiment {a[0]!r} has {show(first)} and experiment {b[0]!r} has "
                f"{show(second)}, which differ only by case or spaces. Rename one, or join them "
                f"with predictors={{{first.strip()!r}: [{first!r}, {second!r}]}}."
            )
        notes.about(next(key for key in a if key in b)).warn("names_alike", first, other=second)


def check_factors(layouts: dict[str, Layout], notes: Notes) -> None:
    """Point out a factor that is spelt or typed differently between experiments."""
    by_label: dict[str, dict[str, tuple[Any, ...] | None]] = {}
    for name, layout in layouts.items():
        for code in (factor for term in layout.codes.values() for factor in term.factors):
            by_label.setdefault(code.label, {})[name] = code.levels
    for name, layout in layouts.items() if by_label else ():
        for term in layout.terms:
            if term[0].label in by_label:
                by_label[term[0].label].setdefault(name, None)
    for label, levels in by_label.items():
        factors = {name: kind for name, kind in levels.items() if kind is not None}
        numeric = [name for name in levels if name not in factors]
        if any(len(kind) > 2 for kind in factors.values()) and numeric:
            notes.warn(
                "factor_and_number", label, as_factor=next(iter(factors)), as_number=numeric[0]
            )
        _check_levels(label, factors, notes)


def _check_levels(label: str, factors: dict[str, tuple[Any, ...]], notes: Notes) -> None:
    twins = near_twins(level for levels in factors.values() for level in levels)
    if twins and not any(set(twins) <= set(levels) for levels in factors.values()):
        where = [next(name for name, levels in factors.items() if twin in levels) for twin in twins]
        notes.warn(
            "levels_alike_across", label, levels=twins, where=where, difference=difference(*twins)
        )


def check_references(layouts: dict[str, Layout], notes: Notes) -> None:
    """Point out a factor whose coefficients are contrasts with different levels."""
    by_label: dict[str, dict[str, list[str]]] = {}
    for name, layout in layouts.items():
        for label, level in layout.references.items():
            by_label.setdefault(label, {}).setdefault(str(level), []).append(name)
    for label, references in by_label.items():
        if len(references) > 1:
            where = " and ".join(f"{show(v)} in {listing(references[v], 3)}" for v in references)
            notes.add("references_differ", label, references=where)


def check_labels(layouts: dict[str, Layout]) -> None:
    """Refuse names that would give two parameters one label."""
    nested = any(a.startswith(f"{b}.") for a in layouts for b in layouts)
    if not nested and all(
        len(set(layout.labels)) == len(layout.labels) for layout in layouts.values()
    ):
        return
    labels = Counter(f"{name}.{label}" for name in layouts for label in layouts[name].labels)
    for label, count in labels.most_common(1):
        if count > 1:
            raise InputError(
                f"Two parameters would be labelled {show(label)}. Rename a column or an experiment."
            )
