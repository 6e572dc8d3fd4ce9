"""What each column of a design matrix is."""

from collections.abc import Set
from dataclasses import dataclass
from typing import Any

import numpy as np

from pseudolik.inputs.formula.contrasts import TermCode, flag_code, plain_code
from pseudolik.inputs.formula.factors import Factor
from pseudolik.inputs.formula.terms import Term


@dataclass(frozen=True)
class Layout:
    intercept: bool
    terms: tuple[Term, ...]  # those measured here, in the order of their columns
    term_of: np.ndarray  # (columns,) position in `terms`; -1 for the intercept
    labels: list[str]
    codes: dict[Term, TermCode]  # all but the plain numeric columns and the flags
    constants: dict[str, Any]  # by label, the one value of each term that is constant here
    flags: Set[Factor] = frozenset()  # columns of true and false that were read in bulk

    @property
    def references(self) -> dict[str, Any]:
        return {k: v for term in self.codes.values() for k, v in term.references.items()}

    def code(self, position: int) -> TermCode:
        term = self.terms[position]
        return self.codes.get(term) or (flag_code if term[0] in self.flags else plain_code)(term[0])

    def stands_alone(self, column: int) -> bool:
        """Say whether a column's own test is of use: it is no intercept, and no part of a basis."""
        return self.term_of[column] >= 0 and not self.code(self.term_of[column]).is_basis
