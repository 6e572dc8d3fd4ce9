"""An experiment's formula and options, read against its frame."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pseudolik.base.messages import InputError, show
from pseudolik.base.notes import Notes
from pseudolik.design.experiments import Experiment, Stratum
from pseudolik.inputs.data.frames import Frame
from pseudolik.inputs.data.vectors import read_vector
from pseudolik.inputs.formula.factors import Factor, column_factor, read_factor, unwrap
from pseudolik.inputs.formula.syntax import Node
from pseudolik.inputs.formula.terms import Expander, Term
from pseudolik.likelihoods.family import Family
from pseudolik.likelihoods.registry import resolve as resolve_family

WEIGHTS = ("var_weights", "sampling_weights", "freq_weights")
VECTORS = ("offset", "exposure", *WEIGHTS)
_SURV_KEYWORDS = ("time", "time2", "event")  # as in R


@dataclass(frozen=True)
class Specification:
    """One experiment's response, options and right-hand side, before the dot is known."""

    experiment: Experiment
    frame: Frame
    family: Family
    responses: list[Factor]
    strata: list[Factor]
    right: Node
    offsets: list[Factor]
    vectors: dict[str, tuple[np.ndarray, str | None]]
    named: set[str]  # the columns that the right-hand side writes out

    @property
    def site(self) -> str | None:
        """The level of `by` whose rows it has."""
        return self.experiment.name if isinstance(self.experiment, Stratum) else None

    @property
    def rows(self) -> np.ndarray:
        """The positions in the frame that belong to it."""
        if isinstance(self.experiment, Stratum):
            return np.flatnonzero(self.experiment.rows)
        return np.arange(len(self.frame))

    @property
    def observed(self) -> list[Factor]:
        """What the family reads."""
        return self.responses + self.strata

    @property
    def reserved(self) -> set[str]:
        """The columns that no experiment's dot may take in."""
        names = {name for factor in self.responses + self.offsets for name in factor.columns}
        for option, (_, name) in self.vectors.items():
            given = getattr(self.experiment, option)
            # np.log(frame["years"]) keeps the name of the column it came from.
            if isinstance(given, pd.Series) and given.name is not None:
                name = str(given.name)
            if name is not None:
                names.add(name)
        if isinstance(self.experiment, Stratum):
            names.add(self.experiment.by)
        return names

    def describe(self, option: str) -> str:
        """Name one of `vectors` for a message."""
        column = self.vectors[option][1]
        return f"{option} (column {show(column)})" if column else option

    def terms(self, dot: list[Term], notes: Notes) -> tuple[list[Term], bool]:
        """Return the terms but the offsets, and whether there is an intercept."""
        expanded = _expander(self.frame, dot, notes)(self.right)
        terms = [t for t in expanded.items.values() if not (_offsets_in(t) or _strata_in(t))]
        if self.strata:  # which take up these terms' effects
            terms = [term for term in terms if len(term) > 1 or term[0] not in self.strata]
        responses = {factor.columns[0] for factor in self.responses if not factor.code}
        for name in responses & self.named:
            if frozenset([column_factor(name)]) in expanded.items:
                raise InputError(f"the response {show(name)} is also a predictor. Remove it there.")
        return terms, expanded.intercept is not False or self.family.absorbs_intercept


def _expander(
    frame: Frame, dot: list[Term] | None, notes: Notes, seen: set[str] | None = None
) -> Expander:
    """Return what expands a formula on this frame, adding the columns that it names to `seen`."""

    def resolve(text: str) -> Factor:
        factor = read_factor(text, frame)
        for name in factor.columns:
            frame.require(name)
        if seen is not None:
            seen.update(factor.columns)
        return factor

    def is_number(factor: Factor) -> bool:
        return not factor.code and frame.series(factor.columns[0]).dtype.kind in "fiu"

    return Expander(resolve, dot, len(frame), notes, is_number, frame.bulk.n_compact)


def _offsets_in(term: Term) -> list[Factor]:
    offsets = [inner for factor in term if factor.code for inner in unwrap(factor, "offset") or ()]
    if offsets and len(offsets) + len(term) > 2:
        raise InputError("offset(...) takes one expression and stands alone, joined by +.")
    return offsets


def _strata_in(term: Term) -> list[Factor]:
    strata = [inner for factor in term if factor.code for inner in unwrap(factor, "strata") or ()]
    if strata and len(term) > 1:
        raise InputError("strata(...) stands alone, joined by +. For slopes by stratum, write x:f.")
    return strata


class Left(NamedTuple):
    """The left of a formula."""

    responses: list[Factor]
    wrapper: str | None

    @property
    def name(self) -> str:
        """The response, or a time to an event."""
        return self.responses[max(len(self.responses) - 2, 0) if self.wrapper else 0].label


def read_responses(left: Node, frame: Frame, notes: Notes) -> Left:
    """Read the left of a formula: one response, two joined by + or cbind, or Surv(...)."""
    expanded = _expander(frame, None, notes)(left)
    terms = list(expanded.items.values())
    if expanded.intercept is not None or not terms or any(len(term) > 1 for term in terms):
        raise InputError("the response must be a column or an expression, such as I(a / b) or `0`.")
    if len(terms) == 1 and (inside := unwrap(terms[0][0], "Surv", _SURV_KEYWORDS)):
        for name in (name for factor in inside for name in factor.columns):
            frame.require(name)
        return Left(inside, "Surv")
    return Left([inner for (f,) in terms for inner in unwrap(f, "cbind") or [f]], None)


def specify(experiment: Experiment, frame: Frame, left: Left, right: Node) -> Specification:
    """Find a formula's offsets and strata, and check the family and the options against them."""
    named: set[str] = set()
    written = _expander(frame, [], Notes(), named)(right).items.values()
    offsets = [factor for term in written for factor in _offsets_in(term)]
    strata = list(dict.fromkeys(factor for term in written for factor in _strata_in(term)))
    shifted = bool(offsets) or experiment.offset is not None or experiment.exposure is not None
    family = resolve_family(experiment.family)
    family = family.for_formula(left.wrapper, len(left.responses), len(strata), shifted)
    _check_options(family, experiment.scale is not None, experiment.exposure is not None)
    given = {option: getattr(experiment, option) for option in VECTORS}
    vectors = {k: read_vector(frame, value, k) for k, value in given.items() if value is not None}
    return Specification(
        experiment, frame, family, left.responses, strata, right, offsets, vectors, named
    )


def _check_options(family: Family, scale: bool, exposure: bool) -> None:
    """Refuse `scale=` or `exposure=`, if they were given and have no meaning for the family."""
    if scale and not family.takes_scale:
        raise InputError(f"the {family.name} family has no dispersion to fix. Leave out scale=.")
    if (
        exposure
        and not family.takes_exposure
        and (family.absorbs_intercept or family.link_name == "Log")
    ):
        raise InputError(f"the {family.name} family takes no exposure. Use an offset.")
    if exposure and not family.takes_exposure:
        raise InputError(f"exposure needs the log link, not {family.link_name}. Use an offset.")
    if scale and family.estimates_scale:
        raise InputError(f"the {family.name} family estimates its dispersion. Leave out scale=.")
