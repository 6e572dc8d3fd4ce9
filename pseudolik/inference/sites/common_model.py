"""The pooled effects as one model, with every level that some site has."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pseudolik.design.recipe import Recipe
from pseudolik.inference.record.estimands import Estimand, term_estimands
from pseudolik.inference.record.experiment import ExperimentRecord, support
from pseudolik.inference.sites.pooled import SitePool
from pseudolik.inputs.formula.contrasts import FactorCode, TermCode, is_indicator

TermEffects = tuple[TermCode, np.ndarray]  # a term and its coefficients


@dataclass(frozen=True)
class Effect:
    mean: float
    tau2: float  # infinite where one site alone estimates it


class CommonModel:
    """`effects` are the pooled estimands, and `parts` each term's coefficients on all its levels.

    A term is taken in the coding that most sites give it, and `center` at the largest one's mean.
    """

    def __init__(self, sites: SitePool) -> None:
        """Pool each estimand, then find each term's usual coding and widen it to all levels."""
        self.effects: dict[Estimand, Effect] = {}
        for estimand, column in sites.columns.items():
            site, position = column.members[0]
            effect = Effect(site.params[position], np.inf)
            if len(column.members) > 1:
                pooled = sites.pooled(column, random=True)
                effect = Effect(pooled.coef, pooled.tau2)
            self.effects[estimand] = effect
        variants: dict[str, dict[Any, list[tuple[TermCode, ExperimentRecord]]]] = {}
        for site in sorted(sites.experiments, key=lambda site: support([site]), reverse=True):
            terms = site.model_columns.recipe.terms
            for term in terms:
                kind = frozenset((s.coding, s.context) for s in term_estimands(term, terms))
                variants.setdefault(term.name, {}).setdefault(kind, []).append((term, site))
        self.unpooled: list[str] = []  # the terms that no two sites code alike
        self.learnt_apart: list[str] = []  # those that sites centre apart, to no simple effect
        self.codes: dict[str, FactorCode] = {}
        donors = []
        for name, codings in variants.items():
            usual = max(codings.values(), key=lambda pairs: support([site for _, site in pairs]))
            if len(usual) == 1 < len(codings):
                self.unpooled.append(name)
                continue
            alike = [(term, site.model_columns.recipe) for term, site in usual]
            for codes in zip(*(term.factors for term, _ in alike), strict=True):
                is_movable = codes[0].label == name and _centre(codes[0]) is not None
                if len({repr(code.expression.state) for code in codes}) > 1 and not is_movable:
                    self.learnt_apart.append(name)
            donors.append(alike[0])
            for code in (code for term, _ in alike for code in term.factors):
                label = code.label
                self.codes[label] = with_levels(self.codes.get(label, code), code.levels)
        self.parts: list[TermEffects] = []
        self._main_effects: dict[str, list[Estimand]] = {}
        for term, recipe in donors:
            term = self._widened(term)
            unknown = Effect(0.0, 0.0)  # a combination of levels that no site has
            widened = term_estimands(term, recipe.terms)
            contrasts = [estimand for estimand in widened if estimand.reference]
            self._main_effects[term.name] = [c for c in contrasts if c in self.effects]
            means = [self.effects.get(estimand, unknown).mean for estimand in widened]
            self.parts.append((term, np.array(means)))

    def _widened(self, term: TermCode) -> TermCode:
        """Return the term on the levels of all sites; a new level gets an indicator column."""
        codes = tuple(self.codes[label] for label in term.factor_labels)

        def widen(position: int, contrast: np.ndarray | None) -> np.ndarray | None:
            old, new = term.factors[position].levels, codes[position].levels
            if contrast is None or old is None or new is None:
                return contrast
            known = np.array([level in old for level in new])
            wide = np.zeros((len(new), contrast.shape[1]))
            wide[known] = contrast[[old.index(level) for level in new if level in old]]
            indicators = np.eye(len(new))[:, ~known]
            return np.hstack([wide, indicators]) if is_indicator(contrast) else wide

        blocks = tuple(tuple((n, widen(n, c)) for n, c in block) for block in term.blocks)
        return replace(term, factors=codes, blocks=blocks, labels=())

    def effect(self, estimand: Estimand) -> Effect | None:
        """Return a pooled effect, also for a lone factor that has another reference level."""
        if estimand.term in self.unpooled:
            return None
        usual = self._main_effects.get(estimand.term, [])
        if estimand.reference is None or not usual or estimand.coding == usual[0].coding:
            return self.effects.get(estimand)
        level = self.at_constant(estimand.term, estimand.cell[0])
        base = self.at_constant(estimand.term, estimand.reference)
        if level is None or base is None:
            return self.effects.get(estimand)
        return Effect(level - base, max(self.effects[s].tau2 for s in usual))

    def origin(self, estimand: Estimand) -> float:
        """Return what a lone factor's reference level adds to an intercept."""
        level = estimand.reference
        return 0.0 if level is None else self.at_constant(estimand.term, level) or 0.0

    def at_centre(self, code: FactorCode) -> float | None:
        """Return what a site's own centre of a factor adds to its intercept.

        That is None if the site learnt anything else of it that the common model does not share.
        """
        if (common := self.codes.get(code.label)) is None:
            return None
        if repr(code.expression.state) == repr(common.expression.state):
            return 0.0
        here, there = _centre(code), _centre(common)
        slopes = (means[0] for term, means in self.parts if term.name == code.label)
        slope = next(slopes, None)
        return None if here is None or there is None or slope is None else slope * (here - there)

    def at_constant(self, name: str, value: Any) -> float | None:
        """Return a main effect at one value, or None if it is not known there."""
        for term, params in self.parts:
            code = term.factors[0]
            if term.name == name and len(term.factors) == 1:
                if code.levels is None:
                    unknown = isinstance(value, str) or code.expression.state  # as centred to 0
                    return None if unknown else float(params[0] * value)
                if str(value) in (levels := list(map(str, code.levels))):
                    level_code = np.array([levels.index(str(value))])
                    return (params @ term.columns({code.expression.factor: level_code})).item()
        return None

    def extended(
        self, recipe: Recipe, params: np.ndarray, constants: dict[str, Any]
    ) -> tuple[Recipe, np.ndarray]:
        """Let a site's model take values that the site lacked, at their pooled effects.

        Such a row is predicted at a level that the site had, plus the pooled difference from it.
        `constants` are the terms that had one value at the site.
        """
        full = np.zeros(recipe.intercept + sum(len(term.labels) for term in recipe.terms))
        full[recipe.kept_columns] = params
        intercept, slopes = full[: int(recipe.intercept)], full[int(recipe.intercept) :]
        site_codes = {factor.label: code for factor, code in recipe.factors.items()}
        borrowed: list[TermEffects] = []
        for name, value in constants.items():
            if (effect := self.at_constant(name, value)) is None:
                continue
            if self.codes[name].levels is not None:
                site_codes[name] = replace(self.codes[name], levels=(value,), width=1)
            elif recipe.intercept:
                borrowed += [loan for loan in self.parts if loan[0].name == name]
                intercept -= effect
        codes, stand_ins = dict(site_codes), {}
        for label, code in site_codes.items():
            common = (self.codes[label].levels if label in self.codes else None) or ()
            shared = [level for level in code.levels or () if level in common]
            if shared and len(shared) < len(common):
                codes[label] = with_levels(code, common)
                stand_ins[label] = shared[0]
        ends = np.cumsum([len(term.labels) for term in recipe.terms])
        parts = [
            (_on_levels(term, codes, stand_ins, site_codes), slopes[end - len(term.labels) : end])
            for term, end in zip(recipe.terms, ends, strict=True)
        ]
        for term, means in self.parts:
            labels = set(term.factor_labels)
            if not labels <= site_codes.keys() or labels.isdisjoint(stand_ins):
                continue
            others = [(site_codes[label], self.codes[label]) for label in labels - stand_ins.keys()]
            if all(set(here.levels or ()) <= set(pooled.levels or ()) for here, pooled in others):
                borrowed.append((_on_levels(term, codes, stand_ins, codes), means))
                borrowed.append((_on_levels(term, codes, stand_ins, site_codes), -means))
        return assembled(recipe, intercept, parts + borrowed)


def _centre(code: FactorCode) -> float | None:
    """Return the mean that `center(...)` took off one column, or None for any other factor."""
    states = list(code.expression.state.values())
    is_plain = re.fullmatch(r"center\((?:[^()]|\([^()]*\))*\)", code.expression.factor.code)
    if not (is_plain and len(states) == 1 and code.width == 1):
        return None
    return float(np.ravel(states[0]["_sum"])[0] / states[0]["_count"])


def with_levels(code: FactorCode, more: tuple[Any, ...] | None) -> FactorCode:
    if code.levels is None or more is None:
        return code
    levels = tuple(dict.fromkeys((*code.levels, *more)))
    return replace(code, levels=levels, width=len(levels))


def _on_levels(
    term: TermCode,
    codes: dict[str, FactorCode],
    stand_ins: dict[str, Any],
    kept: dict[str, FactorCode],
) -> TermCode:
    """Recode a term for the levels of `codes`; those that it or `kept` lacks take a stand-in."""

    def recode(position: int, contrast: np.ndarray | None) -> np.ndarray | None:
        label = term.factor_labels[position]
        old = term.factors[position].levels
        if contrast is None or old is None:
            return contrast
        valid = set(old) & set(kept[label].levels or ())
        levels = [v if v in valid else stand_ins[label] for v in codes[label].levels or ()]
        return contrast[[old.index(level) for level in levels]]

    blocks = tuple(tuple((n, recode(n, c)) for n, c in block) for block in term.blocks)
    return replace(term, factors=tuple(codes[a] for a in term.factor_labels), blocks=blocks)


def assembled(
    like: Recipe, intercept: np.ndarray, parts: list[TermEffects]
) -> tuple[Recipe, np.ndarray]:
    """Return the recipe and the parameters of a model that is the sum of these `parts`."""
    params = np.concatenate([intercept, *(slopes for _, slopes in parts)])
    terms = tuple(term for term, _ in parts)
    return replace(like, terms=terms, kept_columns=np.arange(len(params))), params
