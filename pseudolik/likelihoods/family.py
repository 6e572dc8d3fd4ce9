"""What the rest of the package may ask about any kind of response, without any rows.

A `Family` knows no rows, a `Response` is one experiment's rows as plain data, and a `Likelihood`
is the two together, as a function of the linear predictor eta. The last two are in `likelihood`.
What only some kinds of response can do is in `abilities`.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from pseudolik.base.equations import SINGLE
from pseudolik.base.messages import InputError
from pseudolik.base.notes import Notes
from pseudolik.inputs.data.dtypes import Column


@dataclass(frozen=True)
class Observed:
    """What a family reads from the left of a formula."""

    y: np.ndarray  # rows first
    trials: np.ndarray | None = None
    event: str | None = None  # what a mean is the probability of
    family: "Family | None" = None  # the family, if it has learnt the response's levels
    notes: Notes = field(default_factory=Notes)
    levels: tuple[str, ...] | None = None  # from low to high, where their order sets the signs


@dataclass(frozen=True)
class Words:
    """How reports and messages speak of a family."""

    ratio: str | None = None  # what exp(coefficient) is
    remark: str | None = None  # a note under each summary
    sample_unit: str = "rows"  # what limits the size of a model
    constant: str = "a constant"  # what takes up a column that does not vary
    separation_cause: str = "The chosen model predicts some responses perfectly"
    model: str | None = None  # its name in a methods paragraph, if not the family's and link's


class Family(ABC):
    """A kind of response: how it is named, read and predicted.

    A new one gives its two names and the three abstract methods. The defaults describe one column
    of numbers, with one linear predictor and a dispersion of 1.
    """

    name: str  # as the summary shows it
    link_name: str

    @abstractmethod
    def read(self, columns: list[Column], names: list[str], rows: pd.Index) -> Observed:
        """Check and code the response's columns, whose rows are complete and labelled `rows`."""

    @abstractmethod
    def mean(self, eta: np.ndarray) -> np.ndarray:
        """Return the prediction."""

    @abstractmethod
    def slope(self, eta: np.ndarray) -> np.ndarray:
        """Return d `mean` / d eta."""

    # Facts

    words = Words()
    equations = SINGLE  # its linear predictors
    mean_range = (-np.inf, np.inf)  # outside which no response could average
    predicts_probability = False
    discrete = False  # single responses say little of a mean, so plots bin them
    unit_free = True  # the response's units do not reach the slopes
    absorbs_intercept = False  # true of every `AbsorbsIntercept`
    takes_exposure = False
    takes_scale = True  # it has a dispersion, even if that is fixed at 1
    has_dispersion = False  # that the likelihood is maximised over
    quasi = False  # the dispersion that is reported is Pearson's
    saved_attributes: dict[str, str] = {}  # those that data give it, by their keys in a file

    @property
    def estimates_scale(self) -> bool:
        """Whether, like quasi-Poisson, it estimates a dispersion that its likelihood lacks."""
        return self.quasi and not self.has_dispersion

    @property
    def effect_scale(self) -> Hashable:
        """Equal for families whose coefficients can be compared."""
        return self.name, self.link_name

    # Defaults

    def with_attributes(self, **attributes: Any) -> Self:
        """Return a copy with these attributes; a family is never changed in place."""
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    def for_formula(
        self, wrapper: str | None, responses: int, strata: int, offset: bool
    ) -> "Family":
        """Check a formula, whose response may be inside the function `wrapper`."""
        check_plain_response(self, wrapper, responses, strata)
        return self

    def response_name(self, names: Sequence[str]) -> str:
        return " + ".join(names)

    def empty_rows(self, columns: list[Column], names: list[str]) -> dict[str, np.ndarray]:
        """Mark, under a label for the reason, the complete rows that hold no observation."""
        return {}

    def observe(
        self, columns: list[Column], names: list[str], rows: pd.Index, event: str | None
    ) -> Observed:
        """`read` new rows, which may have only some of the values that the fit saw."""
        return self.read(columns, names, rows)

    def overflows(self, mean: np.ndarray) -> np.ndarray:
        """Mark the predictions that are too far out for a floating-point number."""
        return np.isinf(mean)


def check_plain_response(
    family: Family, wrapper: str | None, responses: int, strata: int, most: int = 1
) -> None:
    """Refuse what only survival formulas have, and more than the `most` columns on the left."""
    if wrapper == "Surv" or strata:
        raise InputError(
            f"{'strata' if strata else 'Surv'}(...) needs the family 'cox', not {family.name}."
        )
    if responses > most:
        raise InputError(
            f"the formula has {responses} responses. Give each its own formula; only the "
            "binomial family takes two, as 'successes + failures'."
        )


def out_of_range(family: Family, mean: np.ndarray) -> np.ndarray:
    """Mark the predictions that are no number, or that no response of the family could average."""
    low, high = family.mean_range
    return ~((mean >= low) & (mean <= high))
