"""One experiment's log-likelihood, as the numerical stages see it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from pseudolik.columns.operators import Curvature, Scores
from pseudolik.likelihoods.family import Family, Response

_State = TypeVar("_State")


@dataclass(frozen=True)
class Ancillary:
    """Parameters that are reported but have no column, at their best values for eta."""

    labels: list[str]
    values: np.ndarray
    slope: np.ndarray | None = None  # (parameters, rows) in eta; None if they have no errors
    influence: np.ndarray | None = None  # (parameters, rows) of each row, at a fixed eta


class Likelihood(ABC):
    """One experiment's log-likelihood l(eta), at unit dispersion.

    eta is flat and includes `offset`. A response with several linear predictors has a slab of all
    rows for each, and its curvature couples a row's slabs. Nuisance parameters other than the
    dispersion, such as thresholds or a baseline hazard, are profiled out: every method refers to
    their best values at eta.
    """

    quadratic = False  # the curvature does not depend on eta, so one Newton step is exact
    can_separate = False  # the supremum can lie at infinite coefficients
    can_classify = False  # a model can take the deviance to 0 by putting each row in its class
    kinked = False  # its observed curvature is 0 in some rows, and jumps
    profiled = False  # it has such nuisance parameters, which held-out rows must not set
    tunable = False  # it has a constant that `tuned` takes from a model's residuals

    def __init__(self, response: Response) -> None:
        self.family, self.response = response.family, response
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

    def information_rows(self, eta: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return Z, in whole slabs of rows, where ZZ' is the information or a little less."""
        curvature = self.curvature(eta)
        return curvature.deviations(x) * np.sqrt(curvature.diagonal)

    def held_out_deviance(self, eta: np.ndarray) -> float:
        """Return the deviance of rows that eta was not fitted to."""
        return self.evaluate(eta)[0]

    def validator(self, test: Response) -> Callable[[np.ndarray, np.ndarray], float]:
        """Return the deviance of held-out rows as a function of eta here, and eta there.

        The first is not computed unless the likelihood is `profiled`.
        """
        if not self.profiled:
            fixed = replace(test, family=self.family).likelihood
            return lambda _, eta: fixed.held_out_deviance(eta)
        return lambda own, eta: replace(
            test, family=self.fitted_family(own)
        ).likelihood.held_out_deviance(eta)

    def measures(self, eta: np.ndarray) -> dict[str, float]:
        """Return the usual measures of held-out predictions, by their columns in `score`."""
        return {}

    # Nuisance parameters

    def fitted_family(self, eta: np.ndarray) -> Family:
        """Return the family with them fixed at their values for eta, so that it can predict."""
        return self.family

    def ancillary(self, eta: np.ndarray) -> Ancillary | None:
        return None

    def tuned(self, eta: np.ndarray) -> tuple[Family, float]:
        """Return the family with the constants that eta gives, and their relative change."""
        return self.family, 0.0

    def marginals(self, eta: np.ndarray) -> list[tuple["Likelihood", np.ndarray]]:
        """For several slabs, return as many one-slab likelihoods and etas that span the score."""
        raise NotImplementedError

    # Starting

    @property
    def sample_size(self) -> int:
        """How many of what the family has `sample_unit` there are for the columns."""
        return len(self.prior)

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
        """Return d log W_ii / d eta_i for Firth's estimates, or None to work without it."""
        return None

    # Rows

    @abstractmethod
    def pearson(self, eta: np.ndarray) -> np.ndarray:
        """Return residuals whose variance is the dispersion."""

    def score_residuals(self, eta: np.ndarray) -> np.ndarray:
        """Return residuals of variance about the dispersion, whose tails are the score's."""
        return self.pearson(eta)

    def response_residuals(self, eta: np.ndarray) -> np.ndarray:
        return self.y - self.family.mean(eta)

    @property
    def order(self) -> np.ndarray:
        """The rows by increasing response."""
        return np.argsort(self.y, kind="stable")

    def response_variance(self, eta: np.ndarray) -> np.ndarray:
        """Return each response's variance, up to a constant, if the model is right."""
        return np.ones(len(eta))

    @abstractmethod
    def deviance_residuals(self, eta: np.ndarray) -> np.ndarray: ...

    def strata(self) -> list[np.ndarray]:
        """Mark the kinds of row of which every fold should have its share."""
        return [np.ones(len(self.prior), dtype=bool)]


class Profiled(Likelihood, Generic[_State]):
    """A likelihood that works hard at each eta, and is asked several things about the same one."""

    profiled = True
    _last: tuple[np.ndarray, _State] | None = None

    @abstractmethod
    def _solve(self, eta: np.ndarray) -> _State: ...

    def _at(self, eta: np.ndarray) -> _State:
        last = self._last
        if last is None or not np.array_equal(last[0], eta):
            with np.errstate(all="ignore"):
                last = self._last = eta.copy(), self._solve(eta)
        return last[1]

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key != "_last"}

    def score_variance(self, eta: np.ndarray) -> float:
        """The model fixes the response's variance, so only weights can make a difference."""
        information = self.curvature(eta).diagonal.reshape(-1, len(self.prior)).sum(axis=0)
        return float(np.average(self.prior, weights=information + 1e-300))
