"""A log-likelihood's derivatives in its linear predictor, as operators on columns.

Columns are stored as (columns, rows). Nothing here is ever a rows-by-rows matrix.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pseudolik.base import linalg
from pseudolik.base.gram import weighted_gram
from pseudolik.base.linalg import TINY

# An operator is a linear map from a (columns, rows) array to one of the same shape.
Operator = Callable[[np.ndarray], np.ndarray]


def _scaled(operator: Operator | None, factor: float) -> Operator | None:
    return None if operator is None else lambda x: factor * operator(x)


@dataclass(frozen=True)
class Curvature:
    """W = -d2 l / d eta2, as diag(`diagonal`) - C for a positive semi-definite C.

    `coupling` maps X to XC, and is None for a GLM. Risk sets, thresholds that are profiled out
    and a subject's several linear predictors all give W this form, so `diagonal` bounds it.
    `coupling_root` maps X to some F with FF' = XCX', and is given where that is quicker.
    """

    diagonal: np.ndarray
    coupling: Operator | None = None
    coupling_root: Operator | None = None

    @cached_property
    def equal_weight(self) -> float | None:
        """The w of W = wI, or None if W is not of that form."""
        least = float(self.diagonal.min())
        return least if self.coupling is None and least == self.diagonal.max() else None

    def scaled(self, factor: float) -> "Curvature":
        coupling = _scaled(self.coupling, factor)
        coupling_root = _scaled(self.coupling_root, np.sqrt(factor))
        return Curvature(factor * self.diagonal, coupling, coupling_root)

    def with_diagonal(self, diagonal: np.ndarray) -> "Curvature":
        return replace(self, diagonal=diagonal)

    def times(self, x: np.ndarray) -> np.ndarray:
        """Return XW."""
        product = x * self.diagonal
        return product if self.coupling is None else product - self.coupling(x)

    def chunks(self, x: np.ndarray, parts: list[slice]) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield XW on each slice of rows; a diagonal W needs no temporary of the size of X."""
        coupled = None if self.coupling is None else self.coupling(x)
        for rows in parts:
            product = x[:, rows] * self.diagonal[rows]
            yield rows, product if coupled is None else product - coupled[:, rows]

    def gram(self, x: np.ndarray) -> np.ndarray:
        """Return XWX'."""
        gram = weighted_gram(x, self.diagonal)
        if self.coupling_root is not None:
            coupling_root = self.coupling_root(x)
            return gram - coupling_root @ coupling_root.T
        return gram if self.coupling is None else gram - self.coupling(x) @ x.T

    def cross(self, new: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return `new` WX'."""
        total = np.zeros((len(new), len(x)))
        for rows, product in self.chunks(new, linalg.row_chunks(x)):
            total += product @ x[:, rows].T
        return total

    def deviations(self, x: np.ndarray) -> np.ndarray:
        """Return each row's values less their mean over the rows that it is compared with."""
        return x if self.coupling is None else self.times(x) / (self.diagonal + TINY)

    def leverage(self, x: np.ndarray) -> np.ndarray:
        """Return the hat matrix's diagonal, (XW)_i' x_i by row, for columns with XWX' = I."""
        if self.coupling is None:
            return self.diagonal * np.einsum("ij,ij->j", x, x)
        return np.einsum("ij,ij->j", self.times(x), x)


@dataclass(frozen=True)
class Scores:
    """What each row adds to the score of some columns: x_i `values`_i, less `correction`(X)_i.

    `values` is dl / d eta. A GLM has no correction. Where rows are compared with each other, it
    makes the contributions of different subjects independent, as in Cox's score residuals. It sums
    to 0 over the rows.
    """

    values: np.ndarray
    correction: Operator | None = None

    def scaled(self, factor: float) -> "Scores":
        return Scores(factor * self.values, _scaled(self.correction, factor))

    def of(self, x: np.ndarray) -> np.ndarray:
        """Return the (columns, rows) contributions."""
        product = x * self.values
        return product if self.correction is None else product - self.correction(x)

    def gram(self, x: np.ndarray) -> np.ndarray:
        """Return the sum over rows of the contributions' outer products."""
        if self.correction is None:
            return weighted_gram(x, self.values**2)
        each = self.of(x)
        return each @ each.T
