"""The linear predictors of a response: one, or an equation for each class but the baseline.

Code that goes through `Equations` between columns, parameters and rows serves both kinds. With C
equations there are two conventions:

- Parameter j * C + c is the coefficient of column j in equation c.
- eta is flat. It has all rows of the first equation, then all of the second, and so on.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Equations:
    """The default is a single equation, for which every conversion changes nothing."""

    classes: tuple[str, ...] = ()  # the name of each equation
    baseline: str | None = None  # the class that they are compared with

    @property
    def count(self) -> int:
        return len(self.classes) or 1

    # Columns and parameters

    def labelled(self, columns: Sequence[str]) -> list[str]:
        """Return the labels of these columns' parameters."""
        if not self.classes:
            return list(columns)
        return [f"{column}[{name}]" for column in columns for name in self.classes]

    def column_of(self, parameters: np.ndarray) -> np.ndarray:
        """Return the number of each parameter's column."""
        return parameters // self.count

    def columns(self, parameters: np.ndarray) -> np.ndarray:
        """Return the numbers of the columns whose parameters these are, each once."""
        return self.column_of(self.per_column(parameters))

    def per_parameter(self, values: np.ndarray) -> np.ndarray:
        """Repeat each column's entry of a (columns, ...) array for all of its parameters."""
        return np.repeat(values, self.count, axis=0)

    def per_column(self, values: np.ndarray) -> np.ndarray:
        """Invert `per_parameter`."""
        return values[:: self.count]

    def by_column(self, values: np.ndarray) -> np.ndarray:
        """Arrange a value for each parameter as (columns, equations)."""
        return values.reshape(-1, self.count)

    def in_each(self, matrix: np.ndarray) -> np.ndarray:
        """Return the matrix that acts on each equation's parameters as this one does on columns."""
        return np.kron(matrix, np.eye(self.count))

    def membership(self, n_parameters: int) -> np.ndarray:
        """Return the (parameters, equations) indicators of each parameter's equation."""
        return self.in_each(np.ones((n_parameters // self.count, 1)))

    # Rows

    def expand(self, x: np.ndarray) -> np.ndarray:
        """Return the design of eta, as (parameters, equations * rows), for (columns, rows) values.

        A parameter has its column's values on the rows of its own equation, and 0 on the others.
        """
        count = self.count
        if count == 1:
            return x
        expanded = np.zeros((len(x), count, count, x.shape[1]))
        expanded[:, np.arange(count), np.arange(count)] = x[:, None]
        return expanded.reshape(len(x) * count, count * x.shape[1])

    def linear(self, params: np.ndarray, x: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """Return eta for (columns, rows) values, or an eta for each row of a matrix of `params`."""
        if self.count == 1:
            return offset + params @ x
        by_column = params.reshape(*params.shape[:-1], len(x), self.count)
        return (offset + by_column.swapaxes(-1, -2) @ x).reshape(*params.shape[:-1], -1)

    def split(self, eta: np.ndarray) -> np.ndarray:
        """Arrange a (..., equations * rows) array as (..., equations, rows)."""
        return eta.reshape(*eta.shape[:-1], self.count, eta.shape[-1] // self.count)

    def on_rows(self, eta: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return eta for some rows, given by position or by a mask."""
        return self.split(eta)[:, rows].ravel()

    def as_shown(self, eta: np.ndarray) -> np.ndarray:
        """Return eta as users see it: (rows,), or (classes, rows) if the equations have names."""
        return self.split(eta) if self.classes else eta


SINGLE = Equations()
