"""All that the rest of the package may ask about a kind of response.

A `Family` knows no rows, a `Response` is one experiment's rows as plain data, and a `Likelihood`
is the two together, as a function of the linear predictor eta.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pseudolik.data.dtypes import Column
from pseudolik.likelihoods.derivatives import Curvature, Scores
from pseudolik.likelihoods.small_sample import Tests
from pseudolik.messages import InputError


@dataclass(frozen=True)
class Observed:
    """What a family reads from the left of a formula."""

    y: np.ndarray  # rows first
    trials: np.ndarray | None = None
    event: str | None = None  # what a mean is the probability of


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

    def as_statsmodels(self, estimates: Estimates) -> Any:
        """Return the matching statsmodels results."""
        raise InputError(f"statsmodels has no results class for the {self.name} family.")


class Likelihood(ABC):
    """One experiment's log-likelihood l(eta), at unit dispersion.

    eta is flat and includes `offset`. A response with several linear predictors has a row for
    each, and its curvature couples the rows of one subject. Nuisance parameters other than the
    dispersion, such as thresholds or a baseline hazard, are profiled out: every method refers to
    their best values at eta.
    """

    quadratic = False  # the curvature does not depend on eta, so one Newton step is exact
    can_separate = False  # the supremum can lie at infinite coefficients
    can_classify = False  # a model can take the deviance to 0 by putting each row in its class

    def __init__(self, response: Response) -> None:
        self.family = response.family
        self.y, self.prior, self.offset = response.y, response.prior, response.offset
        self.sampling = (
            np.broadcast_to(1.0, len(self.prior))
            if response.sampling is None
            else response.sampling
        )

    # Loss, scores and curvature

    @abstractmethod
    def evaluate(self, eta: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the deviance, inf outside the family's range, and dl / d eta."""

    @abstractmethod
    def curvature(self, eta: np.ndarray, observed: bool = False) -> Curvature:
        """Return the expected or the observed information about eta."""

    def step_curvature(self, eta: np.ndarray) -> Curvature:
        """Return a positive semi-definite curvature for the path's Newton steps."""
        return self.curvature(eta)

    def scores(self, eta: np.ndarray, gradient: np.ndarray) -> Scores:
        """Return the rows' contributions to the score, given `evaluate`'s gradient at eta."""
        return Scores(gradient)

    def held_out_deviance(self, eta: np.ndarray) -> float:
        """Return the deviance of rows that eta was not fitted to."""
        return self.evaluate(eta)[0]

    def measures(self, eta: np.ndarray) -> dict[str, float]:
        """Return the usual measures of held-out predictions, by their columns in `score`."""
        return {}

    # Starting

    @property
    def constant(self) -> bool:
        """Whether the rows all have one response."""
        return bool(np.all(self.y == self.y[0]))

    def starts(self) -> Iterator[np.ndarray]:
        """Yield values of eta less the offset to start from, the best first."""
        yield np.zeros_like(self.offset)

    def recentred(self) -> tuple["Likelihood", float]:
        """Return the likelihood with a constant taken off eta, and the constant.

        Only where that is exact, and a distant origin would cost digits.
        """
        return self, 0.0

    # Dispersion

    def dispersion(self, deviance: float) -> float:
        """Return the dispersion that maximises `loglike` at this deviance."""
        return 1.0

    def loglike(self, deviance: float, scale: float) -> float:
        """Return what the search maximises."""
        return -deviance / (2 * scale)

    def reported(self, eta: np.ndarray, deviance: float, scale: float) -> float:
        """Return the log-likelihood that the results show."""
        return self.loglike(deviance, scale)

    def score_variance(self, eta: np.ndarray) -> float:
        """Return the variance of an unrelated column's score, over its information."""
        gradient = self.evaluate(eta)[1]
        return float(gradient @ gradient / self.curvature(eta).diagonal.sum())

    # Separation

    def classifies_all(self, eta: np.ndarray) -> bool:
        """Say whether scaling up the coefficients would take the deviance to 0."""
        return False

    def curvature_slope(self, eta: np.ndarray) -> np.ndarray | None:
        """Return d log W_ii / d eta_i for Firth's estimates, or None if they are not offered."""
        return None

    # Rows

    @abstractmethod
    def pearson(self, eta: np.ndarray) -> np.ndarray:
        """Return residuals whose variance is the dispersion."""

    def response_variance(self, eta: np.ndarray) -> np.ndarray:
        """Return each response's variance, up to a constant, if the model is right."""
        return np.ones(len(eta))

    @abstractmethod
    def deviance_residuals(self, eta: np.ndarray) -> np.ndarray: ...

    def strata(self) -> list[np.ndarray]:
        """Mark the kinds of row of which every fold should have its share."""
        return [np.ones(len(self.offset), dtype=bool)]
