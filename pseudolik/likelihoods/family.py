"""What the rest of the package may ask about a kind of response, without any rows.

A `Family` knows no rows, a `Response` is one experiment's rows as plain data, and a `Likelihood`
is the two together, as a function of the linear predictor eta. The last two are in `likelihood`.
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


class Family(ABC):
    """A kind of response: how it is read, named, predicted and stored."""

    name: str  # as the summary shows it
    link_name: str
    has_dispersion = False  # that the likelihood is maximised over
    quasi = False  # the dispersion that is reported is Pearson's
    most_responses = 1  # columns on the left of a formula
    takes_exposure = False
    takes_scale = True  # it has a dispersion, even if that is fixed at 1
    predicts_probability = False
    discrete = False  # single responses say little of a mean, so plots bin them
    unit_free = True  # the response's units do not reach the slopes
    absorbs_intercept = False  # a constant added to eta changes nothing, so it has no intercept
    robust_scale: float | None = None  # of the residuals, where the dispersion does not give it
    equations = SINGLE  # its linear predictors
    by_level = False  # it will have `outcomes` once it has read a response
    outcomes: tuple[Any, ...] = ()  # the levels whose probabilities are the rows of `mean`
    saved_attributes: dict[str, str] = {}  # those that data give it, by their keys in a file
    estimated_attributes: tuple[str, ...] = ()  # of those, the numbers that a fit estimates
    # Words for reports
    ratio_name: str | None = None  # what exp(coefficient) is
    remark: str | None = None
    sample_unit = "rows"  # what limits the size of a model
    constant_name = "a constant"  # what takes up a column that does not vary
    separation_cause = "The chosen model predicts some responses perfectly"

    def with_attributes(self, **attributes: Any) -> Self:
        """Return a copy with these attributes; a family is never changed in place."""
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    def for_formula(
        self, wrapper: str | None, responses: int, strata: int, offset: bool
    ) -> "Family":
        """Check a formula, whose response may be inside the function `wrapper`."""
        if wrapper == "Surv" or strata:
            raise InputError(
                f"{'strata' if strata else 'Surv'}(...) needs the family 'cox', not {self.name}."
            )
        if responses > self.most_responses:
            raise InputError(
                f"the formula has {responses} responses. Give each its own formula; only the "
                "binomial family takes two, as 'successes + failures'."
            )
        return self

    def check_options(self, scale: bool, exposure: bool) -> None:
        """Refuse `scale=` or `exposure=`, if they were given and have no meaning here."""
        if scale and not self.takes_scale:
            raise InputError(f"the {self.name} family has no dispersion to fix. Leave out scale=.")
        if exposure and self.absorbs_intercept:
            raise InputError(f"the {self.name} family takes no exposure. Use an offset.")
        if exposure and not self.takes_exposure:
            raise InputError(f"exposure needs the log link, not {self.link_name}. Use an offset.")
        if scale and self.estimates_scale:
            raise InputError(f"the {self.name} family estimates its dispersion. Leave out scale=.")

    def response_name(self, names: Sequence[str]) -> str:
        return " + ".join(names)

    def shifted(self, shift: float) -> "Family":
        """Return the family that predicts the same from eta + `shift`, if it absorbs constants."""
        return self

    def unfitted(self) -> "Family":
        """Return it without what `Likelihood.fitted_family` estimated."""
        return self

    def averaged(self, fitted: Sequence[Self]) -> Self:
        """Return it with the means of what was estimated in the `fitted` copies of it."""
        means = {}
        for name in self.estimated_attributes:
            mean = np.mean([getattr(family, name) for family in fitted], axis=0)
            means[name] = tuple(mean.tolist()) if mean.ndim else float(mean)
        return self.with_attributes(**means)

    def for_scoring(self) -> "Family":
        """Return the family whose deviance `score` reports."""
        return self

    def probability_gradients(self, eta: np.ndarray) -> np.ndarray:
        """Return the derivatives of the levels' probabilities, as (outcomes, parameters, rows).

        The parameters are a row's linear predictors, and then the ancillary ones.
        """
        raise NotImplementedError

    @property
    def estimates_scale(self) -> bool:
        """Whether, like quasi-Poisson, it estimates a dispersion that its likelihood lacks."""
        return self.quasi and not self.has_dispersion

    @property
    def effect_scale(self) -> Hashable:
        """Equal for families whose coefficients can be compared."""
        return self.name, self.link_name

    def empty_rows(self, columns: list[Column], names: list[str]) -> dict[str, np.ndarray]:
        """Mark, under a label for the reason, the complete rows that hold no observation."""
        return {}

    @abstractmethod
    def read(self, columns: list[Column], names: list[str], rows: pd.Index) -> Observed:
        """Check and code the response's columns, whose rows are complete and labelled `rows`."""

    def observe(
        self, columns: list[Column], names: list[str], rows: pd.Index, event: str | None
    ) -> Observed:
        """`read` new rows, which may have only some of the values that the fit saw."""
        return self.read(columns, names, rows)

    @abstractmethod
    def mean(self, eta: np.ndarray) -> np.ndarray:
        """Return the prediction."""

    @abstractmethod
    def slope(self, eta: np.ndarray) -> np.ndarray:
        """Return d `mean` / d eta."""

    def impossible(self, mean: np.ndarray) -> np.ndarray:
        """Mark the predictions that no response of this family could average."""
        return np.zeros(np.shape(mean), dtype=bool)

    @property
    def range_advice(self) -> str:
        """A sentence for a fit that fails, if this link lets means leave their range."""
        if self.by_level:
            return ""
        with np.errstate(all="ignore"):
            means = self.mean(np.array([-9.0, -0.5, 0.5, 9.0]))
        if not np.any(self.impossible(means) | np.isnan(means)):
            return ""
        safe = "logit" if self.predicts_probability else "log"
        return f" The {self.link_name} link lets means leave their range: try the {safe} link."

    def overflows(self, mean: np.ndarray) -> np.ndarray:
        """Mark the predictions that are too far out for a floating-point number."""
        return np.isinf(mean)

    def describe(self) -> dict[str, Any]:
        """Return the family as plain data, from which `registry.restore` rebuilds it."""
        raise InputError(f"{self.name} cannot be stored as data. Use pickle for this fit.")

    def as_plain_data(self, name: str, **arguments: Any) -> dict[str, Any]:
        """`describe` a family of `pseudolik.families`."""
        state = {key: getattr(self, attribute) for key, attribute in self.saved_attributes.items()}
        return {"own": name, "arguments": arguments, "state": state}
