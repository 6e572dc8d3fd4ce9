"""Terms matched across experiments into predictors."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from pseudolik.base.messages import InputError, check_number, show, suggest
from pseudolik.columns.store import UNPENALIZED
from pseudolik.inputs.formula.factors import read_factor
from pseudolik.inputs.formula.syntax import parse_side
from pseudolik.inputs.formula.terms import Expander, Term, term_name


def as_list(names: Any) -> list[Any]:
    if names is None:
        return []
    return [names] if isinstance(names, str) or not np.iterable(names) else list(names)


def _as_mapping(option: str, value: Any, example: str) -> Mapping[Any, Any]:
    if value is not None and not hasattr(value, "items"):
        raise InputError(f"{option} must be a dict such as {example}, not {show(value)}.")
    return {} if value is None else value


class Predictors:
    """The penalised predictors in formula order, and the lookup from what users call them."""

    def __init__(
        self, terms: list[Term], measured: set[str], joined: Any, unpenalized: Any, weights: Any
    ) -> None:
        """`measured` are the terms that some experiment has; the rest are the model's options."""
        self.of_term = {name: name for name in map(term_name, terms)}
        self._products = {frozenset(f.label for f in t): term_name(t) for t in terms if len(t) > 1}
        self._columns = {name for term in terms for factor in term for name in factor.columns}
        self._joined: set[str] = set()
        self._join(_as_mapping("predictors", joined, "{'TP53': ['TP53_rna', 'TP53_protein']}"))
        weight = {}
        for name, value in _as_mapping("penalty_weights", weights, "{'age': 0.5}").items():
            option = f"penalty_weights[{show(name)}]"
            weight[self.find(name, "penalty_weights")] = check_number(option, value, closed=True)
        weight |= {self.find(name, "unpenalized"): 0.0 for name in as_list(unpenalized)}
        present = dict.fromkeys(name for term, name in self.of_term.items() if term in measured)
        self.names = [name for name in present if weight.get(name, 1.0) > 0]
        self.unpenalized = [name for name in present if weight.get(name) == 0]
        self.weights = np.array([weight.get(name, 1.0) for name in self.names])
        self.number = dict.fromkeys(self.unpenalized, UNPENALIZED)
        self.number |= {name: number for number, name in enumerate(self.names)}

    def _join(self, joined: Mapping[Any, Any]) -> None:
        owner: dict[str, str] = {}
        for name, members in joined.items():
            for term in (self._term(member, "predictors") for member in as_list(members)):
                if owner.setdefault(term, str(name)) != str(name):
                    raise InputError(
                        f"predictors puts {show(term)} in both {show(owner[term])} and "
                        f"{show(name)}. A term can belong to one predictor."
                    )
        for name in map(str, joined):
            if name in self.of_term and owner.get(name) != name:
                raise InputError(
                    f"predictors uses the name {show(name)}, which is also a term outside that "
                    "predictor. List the term among its members, or choose another name."
                )
        self.of_term |= owner
        self._joined = set(owner.values())

    def _term(self, name: Any, option: str) -> str:
        """Return the formulas' own name for the term that the user wrote as `name`."""
        text = str(name)
        if text in self.of_term:
            return text
        with suppress(InputError):  # other spacing, backticks, or b:a for a:b
            expand = Expander(lambda factor: read_factor(factor, self._columns), None, 1)
            terms = list(expand(parse_side(text)).items.values())
            if len(terms) == 1:
                labels = frozenset(factor.label for factor in terms[0])
                if (name_used := self._products.get(labels, term_name(terms[0]))) in self.of_term:
                    return name_used
        raise InputError(
            f"{option} names {show(name)}, which is no term of any formula. "
            + suggest(text, [*self.of_term, *self._joined])
        )

    def find(self, name: Any, option: str) -> str:
        """Return the predictor that `name` is, or is a term of."""
        return str(name) if str(name) in self._joined else self.of_term[self._term(name, option)]

    def subset(self, names: Iterable[Any]) -> tuple[int, ...]:
        """Return the numbers of the penalised predictors among `names`."""
        predictors = [self.find(name, "fit_subset") for name in as_list(names)]
        for name in predictors:
            if name not in self.number:
                raise InputError(
                    f"fit_subset names {show(name)}, which is missing or constant in every "
                    "experiment. Leave it out."
                )
        return tuple(sorted({self.number[name] for name in predictors} - {UNPENALIZED}))
