"""What the rest of the package may ask about a kind of response; `likelihood` has the rest.

A `Family` knows no rows, a `Response` is one experiment's rows as plain data, and a `Likelihood`
is the two together, as a function of the linear predictor eta.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol, Self

import numpy as np
import pandas as pd

from pseudolik.compat.subject_tests import Tests
from pseudolik.data.dtypes import Column
from pseudolik.messages import InputError
from pseudolik.notes import Notes

if TYPE_CHECKING:
    from pseudolik.likelihoods.likelihood import Likelihood


@dataclass(frozen=True)
class Observed:
    """What a family reads from the left of a formula."""

    y: np.ndarray  # rows first
    trials: np.ndarray | None = None
    event: str | None = None  # what a mean is the probability of
    family: "Family | None" = None  # the family, if it has learnt the response's levels
    notes: Notes = field(default_factory=Notes)


@dataclass(frozen=True)
class Response:
    """One experiment's observations.

    `prior` multiplies a row's deviance: its variance weight, `trials` and `sampling` weight.
    """

    family: "Family"
    y: np.ndarray
    prior: np.ndarray
    offset: np.ndarray
    trials: np.ndarray | None = None
    sampling: np.ndarray | None = None  # of mean 1 over the experiment's rows

    def take(self, rows: np.ndarray) -> "Response":
        trials, sampling = (None if v is None else v[rows] for v in (self.trials, self.sampling))
        return Response(
            self.family, self.y[rows], self.prior[rows], self.offset[rows], trials, sampling
        )

    @cached_property
    def likelihood(self) -> "Likelihood":
        return self.family.likelihood(self)


@dataclass(frozen=True)
class Estimates:
    """One fitted experiment, as a family needs it to make statsmodels' results."""

    response: Response
    response_names: list[str]
    exog: pd.DataFrame
    params: np.ndarray
    cov: np.ndarray
    cov_type: str
    inverse_information: np.ndarray  # at unit dispersion
    scale: float
    method: str
    converged: bool
    tests: Tests
    offset_option: str | None  # "offset" or "exposure": how the user gave the offset
    repeated: bool  # subjects have several rows
    # From new rows to (exog, offset), or None if they are exog already. The flag says whether to
    # take the fit's offset and exposure options from their columns, beside the formula's offsets.
    encode: Callable[[Any, bool], tuple[pd.DataFrame, np.ndarray] | None]
    check_means: Callable[[np.ndarray], None]  # of complete rows
    ancillary: np.ndarray  # the values of the family's own parameters
    joint_cov: np.ndarray  # of `params` and those


class Survival(Protocol):
    """What only a family of censored times has. `strata` are its rows' codes."""

    n_responses: int  # the columns of the response, which those of the strata follow

    def codes(self, columns: list[Column], names: list[str], rows: int) -> np.ndarray:
        """Return the strata of new rows."""

    def curves(self, eta: np.ndarray, strata: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return (times, rows) chances of survival; NaN beyond a stratum's follow-up."""

    def strata_of(self, response: Response) -> np.ndarray: ...

    def kaplan_meier(self, response: Response) -> tuple[np.ndarray, np.ndarray]:
        """Return times from 0 to the end of follow-up, and the survival just after each."""

    def drift(
        self, response: Response, x: np.ndarray, eta: np.ndarray, transform: str
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return rows' efficient scores for effects that change with time, and the information."""

    def events(self, response: Response) -> np.ndarray:
        """Mark the rows that end in an event."""


class Family(ABC):
    """A kind of response: how it is read, named, predicted and stored."""

    name: str  # as the summary shows it
    link_name: str
    has_dispersion = False  # that the likelihood is maximised over
    quasi = False  # the dispersion that is reported is Pearson's
    most_responses = 1  # columns on the left of a formula
    takes_exposure = False
    predicts_probability = False
    discrete = False  # single responses say little of a mean, so plots bin them
    unit_free = True  # the response's units do not reach the slopes
    ratio_name: str | None = None  # what exp(coefficient) is
    remark: str | None = None  # for the summary
    constant_name = "a constant"  # what takes up a column that does not vary
    separation_cause = "The chosen model predicts some responses perfectly"
    takes_scale = True  # it has a dispersion, even if that is fixed at 1
    absorbs_intercept = False  # a constant added to eta changes nothing, so there is no intercept
    sample_unit = "rows"  # what limits the size of a model
    robust_scale: float | None = None  # of the residuals, where the dispersion does not give it
    # The names of a row's several linear predictors. Parameters are then by column and class, and
    # eta has one slab of all rows for each class.
    classes: tuple[str, ...] = ()
    baseline: str | None = None  # the class that those are compared with
    by_level = False  # it will have `outcomes` once it has read a response
    outcomes: tuple[Any, ...] = ()  # the levels whose probabilities are the rows of `mean`
    survival: "Survival | None" = None
    saved_attributes: dict[
        str, str
    ] = {}  # the attributes that data give it, by their keys in a saved file

    @property
    def n_linear_predictors(self) -> int:
        return len(self.classes) or 1

    def with_attributes(self, **attributes: Any) -> Self:
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    def labelled(self, columns: Sequence[str]) -> list[str]:
        """Return the labels of these columns' parameters."""
        if not self.classes:
            return list(columns)
        return [f"{column}[{name}]" for column in columns for name in self.classes]

    def linear(self, params: np.ndarray, x: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """Return eta for (columns, rows) values."""
        if self.n_linear_predictors == 1:
            return offset + params @ x
        return (offset + params.reshape(-1, self.n_linear_predictors).T @ x).ravel()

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

    def response_name(self, names: Sequence[str]) -> str:
        return " + ".join(names)

    def shifted(self, shift: float) -> "Family":
        """With a `absorbs_intercept`, return the family that predicts the same from eta + `shift`."""
        return self

    def unfitted(self) -> "Family":
        """Return it without what `Likelihood.fitted_family` learnt."""
        return self

    def for_scoring(self) -> "Family":
        """Return the family whose deviance `score` reports."""
        return self

    def probability_gradients(self, eta: np.ndarray) -> np.ndarray:
        """Return the derivatives of `mean` by outcome, by slab and then ancillary, and by row."""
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
    def likelihood(self, response: Response) -> "Likelihood": ...

    @abstractmethod
    def mean(self, eta: np.ndarray) -> np.ndarray:
        """Return the prediction."""

    @abstractmethod
    def slope(self, eta: np.ndarray) -> np.ndarray:
        """Return d `mean` / d eta."""

    def impossible(self, mean: np.ndarray) -> np.ndarray:
        """Mark the predictions that no response of this family could average."""
        return np.zeros(np.shape(mean), dtype=bool)

    def describe(self) -> dict[str, Any]:
        """Return the family as plain data, from which `registry.restore` rebuilds it."""
        raise InputError(f"{self.name} cannot be stored as data. Use pickle for this fit.")

    def as_plain_data(self, name: str, **arguments: Any) -> dict[str, Any]:
        """`describe` a family of `pseudolik.families`."""
        state = {key: getattr(self, attribute) for key, attribute in self.saved_attributes.items()}
        return {"own": name, "arguments": arguments, "state": state}

    def as_statsmodels(self, estimates: Estimates) -> Any:
        """Return the matching statsmodels results."""
        raise InputError(f"statsmodels has no results class for the {self.name} family.")
