"""What ordinal and multinomial responses share. Their y is a level's position."""

from typing import Any

import numpy as np
import pandas as pd

from pseudolik.base.linalg import TINY
from pseudolik.base.messages import InputError, listing, show
from pseudolik.base.notes import Notes
from pseudolik.inputs.data.dtypes import Column, check_finite, native, refuse, text_as_numbers
from pseudolik.inputs.data.levels import MOST_LEVELS, categorical, check_marks, check_spelling
from pseudolik.likelihoods.abilities import ByLevel, fitted_family
from pseudolik.likelihoods.family import Observed
from pseudolik.likelihoods.likelihood import Likelihood


class Categories(ByLevel):
    """Reads a response of levels."""

    takes_scale = False
    discrete = True

    def levels(self, column: Column, name: str, rows: pd.Index, notes: Notes) -> tuple[Any, ...]:
        """Return the levels in use, and name those that are not."""
        column = text_as_numbers(column, name) or column
        if column.kind == "date":
            raise InputError(f"the response {show(name)} holds dates. Give it levels.")
        if column.kind == "number":
            check_finite(column.values, name, rows)
            advice = f"the {self.name} family needs levels or whole numbers. Use pd.cut"
            refuse(
                column.values % 1 != 0, column.values, f"the response {show(name)}", rows, advice
            )
        levels = list(categorical(column).categories)
        if len(levels) > MOST_LEVELS:
            raise InputError(
                f"the response {show(name)} has {len(levels):,} levels, and the {self.name} family "
                f"takes {MOST_LEVELS}. Merge some, or use another family."
            )
        check_spelling(levels, name, None)
        check_marks(levels, name, notes, "recode it")
        declared = column.values.categories if column.kind == "category" else ()
        if empty := [native(level) for level in declared if native(level) not in levels]:
            notes.add("unused_levels", name, levels=empty)
        return tuple(levels)

    def observe(
        self, columns: list[Column], names: list[str], rows: pd.Index, event: str | None
    ) -> Observed:
        values = categorical(text_as_numbers(columns[0], names[0]) or columns[0])
        place = {str(level): n for n, level in enumerate(self.outcomes)}
        for level in (level for level in values.categories if str(level) not in place):
            raise InputError(
                f"the response {show(names[0])} has the level {show(level)}, which the fit did not "
                f"see there. Its levels are {listing(self.outcomes)}: recode or drop those rows."
            )
        return Observed(np.array([place[str(v)] for v in values.categories], float)[values.codes])


class CategoryLikelihood(Likelihood):
    """Residuals are by level, but for the deviance's."""

    family: Categories
    law_is_known = True

    @property
    def indicators(self) -> np.ndarray:
        return self.y == np.arange(len(self.family.outcomes))[:, None]

    def response_residuals(self, eta: np.ndarray) -> np.ndarray:
        return self.indicators - fitted_family(self, eta).mean(eta)

    def pearson(self, eta: np.ndarray) -> np.ndarray:
        mean = fitted_family(self, eta).mean(eta)
        return (self.indicators - mean) * np.sqrt(self.prior / (mean + TINY))

    def strata(self) -> list[np.ndarray]:
        return list(self.indicators)
