"""One experiment's log-likelihood, as the numerical stages see it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from pseudolik.base.linalg import TINY
from pseudolik.columns.operators import Curvature, Scores
from pseudolik.likelihoods.family import Family
from pseudolik.likelihoods.measures import Measure

_State = TypeVar("_State")
Validator = Callable[[np.ndarray, float, np.ndarray], float]

_LIKELIHOODS: dict[type, Callable[["Response"], "Likelihood"]] = {}  # by class of family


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
        y, prior, offset = (values[rows] for values in (self.y, self.prior, self.offset))
        return Response(self.family, y, prior, offset, trials, sampling)

    @cached_property
    def likelihood(self) -> "Likelihood":
        kind = next(kind for kind in type(self.family).__mro__ if kind in _LIKELIHOODS)
        return _LIKELIHOODS[kind](self)


@dataclass(frozen=True)
class Ancillary:
    """Parameters that are reported but have no column, at their best values for eta."""

    labels: list[str]
    values: np.ndarray
    slope: np.ndarray | None = None  # (parameters, rows) in eta; None if they have no errors
    influence: np.ndarray | None = None  # (parameters, rows) of each row, at a fixed eta


class Likelihood(ABC):
    """One experiment's log-likelihood l(eta), at unit dispersion.

    eta is flat and includes `offset`. With several linear predictors it has all rows for each in
    turn, and the curvature couples those of one row. Nuisance parameters other than the
    dispersion, such as thresholds or a baseline hazard, are profiled out: every method refers to
    their best values at eta.

    ``class MyLikelihood(Likelihood, of=MyFamily)`` makes it that family's, and its subclasses'.
    """

    quadratic = False  # the curvature does not depend on eta, so one Newton step is exact
    is_concave = True  # in eta, so that it has no local maximum but the highest
    can_separate = False  # the supremum can lie at infinite coefficients
    can_classify = False  # a model can take the deviance to 0 by putting each row in its class
    kinked = False  # its observed curvature is 0 in some rows, and jumps
    profiled = False  # it has such nuisance parameters, which held-out rows must not set
    tunable = False  # it has a constant that `tuned` takes from a model's residuals
    information_is_observed = False  # `curvature` depends on the responses, and not on eta alone
    information_is_constant = False  # in truth, though `curvature` may estimate it at each eta

    n_events: int | None = None  # for censored times

    def __init_subclass__(cls, of: type[Family] | None = None) -> None:
        super().__init_subclass__()
        if of is not None:
            _LIKELIHOODS[of] = cls

    def __init__(self, response: Response) -> None:
        self.family, self.response = response.family, response
        self.y = response.y
        self.prior = response.prior
        self.offset = response.offset
        ones = np.broadcast_to(1.0, len(self.prior))
        self.sampling = ones if response.sampling is None else response.sampling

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
        """Return Z, with one or more values a row, where ZZ' is about the information."""
        curvature = self.curvature(eta)
        return curvature.deviations(x) * np.sqrt(curvature.diagonal)

    def held_out_deviance(self, eta: np.ndarray) -> float:
        """Return the deviance of rows that eta was not fitted to."""
        return self.evaluate(eta)[0]

    def validator(self, test: Response) -> Validator:
        """Return the deviance of held-out rows, given eta and the deviance here, and eta there.

        The first sets the nuisance parameters, and need not be computed unless `profiled`.
        """
        fixed = None if self.profiled else replace(test, family=self.family).likelihood

        def deviance(training_eta: np.ndarray, _: float, eta: np.ndarray) -> float:
            held_out = fixed or replace(test, family=self.fitted_family(training_eta)).likelihood
            return held_out.held_out_deviance(eta)

        return deviance

    def measure(self, eta: np.ndarray) -> Measure:
        """Return the family's usual measure of held-out predictions."""
        raise NotImplementedError

    # Nuisance parameters

    def fitted_family(self, eta: np.ndarray) -> Family:
        """Return the family with them fixed at their values for eta, so that it can predict."""
        return self.family

    def ancillary(self, eta: np.ndarray) -> Ancillary | None:
        """Return the nuisance parameters that are reported, if there are any."""
        return None

    def tuned(self, eta: np.ndarray) -> tuple[Family, float]:
        """Return the family with the constants that eta gives, and their relative change."""
        return self.family, 0.0

    def marginals(self, eta: np.ndarray) -> list["Likelihood"]:
        """Return binary likelihoods that span the score, each with its log odds as the offset."""
        raise NotImplementedError

    # Starting

    @property
    def sample_size(self) -> int:
        """The rows, or the family's other `sample_unit`, against which columns are counted."""
        return len(self.prior)

    @property
    def constant(self) -> bool:
        """Whether the rows all have one response."""
        return bool(np.all(self.y == self.y[0]))

    def starts(self) -> Iterator[np.ndarray]:
        """Yield values of eta less the offset to start from, the best first."""
        yield np.zeros_like(self.offset)

    def rival_starts(self) -> Iterator[np.ndarray]:
        """Unless it `is_concave`, yield more such values, which may lead to a higher maximum."""
        yield from ()

    def recentred(self) -> tuple["Likelihood", float]:
        """Return the likelihood with a constant taken off eta, and the constant.

        Only where that is exact, and a distant origin would cost digits.
        """
        return self, 0.0

    # Dispersion

    def dispersion(self, deviance: float) -> float:
        """Return the dispersion that maximises `loglike` at this deviance."""
        return 1.0

    def with_dispersion_at(self, eta: np.ndarray) -> "Likelihood":
        """Return the likelihood with any dispersion that it profiles out fixed as it is at eta."""
        return self

    def loglike(self, deviance: float, scale: float) -> float:
        """Return what the search maximises."""
        return -deviance / (2 * scale)

    def reported(self, eta: np.ndarray, deviance: float, scale: float) -> float:
        """Return the log-likelihood that the results show."""
        return self.loglike(deviance, scale)

    def reported_dispersion(
        self, eta: np.ndarray, n_params: int, fitted: float, estimated: bool
    ) -> float:
        """Return the `fitted` dispersion, or for a quasi family Pearson's X^2 / (n - d).

        That is kept above rounding, so that an exact fit has a finite covariance.
        """
        if not (self.family.estimates_scale or (self.family.quasi and estimated)):
            return fitted
        pearson = float(np.sum(self.pearson(eta) ** 2)) / (len(self.prior) - n_params)
        return max(pearson, 1e-22 * fitted)

    def score_variance(self, eta: np.ndarray) -> float:
        """Return the variance of an unrelated column's score, over its information."""
        gradient = self.evaluate(eta)[1]
        return float(gradient @ gradient / self.curvature(eta).diagonal.sum())

    @property
    def law_is_known(self) -> bool:
        """Whether the model fixes a row's whole law, so that nothing can be overdispersed."""
        return self.can_classify

    # Separation

    def classifies_all(self, eta: np.ndarray) -> bool:
        """Say whether scaling up the coefficients would take the deviance to 0."""
        return False

    def log_determinant_slope(self, eta: np.ndarray, whitened: np.ndarray) -> np.ndarray:
        """Return the gradient of log |XWX'| in eta, for Firth's estimates.

        W is the `curvature`, and the `whitened` columns have XWX' = I. So this is also the
        gradient of the trace of XWX'.
        """
        raise NotImplementedError

    # Rows

    @abstractmethod
    def pearson(self, eta: np.ndarray) -> np.ndarray:
        """Return residuals whose variance is the dispersion."""

    def score_residuals(self, eta: np.ndarray) -> np.ndarray:
        """Return residuals of variance about the dispersion, whose tails are the score's."""
        return self.pearson(eta)

    def response_residuals(self, eta: np.ndarray) -> np.ndarray:
        """Return the response less its mean, or the family's nearest equivalent."""
        return self.y - self.family.mean(eta)

    @property
    def order(self) -> np.ndarray:
        """The rows by increasing response."""
        return np.argsort(self.y, kind="stable")

    def response_variance(self, eta: np.ndarray) -> np.ndarray:
        """Return each response's variance, up to a constant, if the model is right."""
        return np.ones(len(eta))

    @abstractmethod
    def deviance_residuals(self, eta: np.ndarray) -> np.ndarray:
        """Return the signed root of each row's deviance."""

    def strata(self) -> list[np.ndarray]:
        """Mark the kinds of row of which every fold should have its share."""
        return [np.ones(len(self.prior), dtype=bool)]


class Profiled(Likelihood, Generic[_State]):
    """A likelihood that works hard at each eta, and is asked several things about the same one."""

    profiled = True
    _last: tuple[bytes, _State] | None = None

    @abstractmethod
    def _solve(self, eta: np.ndarray) -> _State:
        """Return what the likelihood needs at eta, such as its best nuisance parameters."""

    def _solution(self, eta: np.ndarray) -> _State:
        last = self._last
        key = eta.tobytes()
        if last is None or last[0] != key:
            with np.errstate(all="ignore"):
                last = self._last = key, self._solve(eta)
        return last[1]

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key != "_last"}

    def score_variance(self, eta: np.ndarray) -> float:
        """The model fixes the response's variance, so only weights can make a difference."""
        information = self.curvature(eta).diagonal.reshape(-1, len(self.prior)).sum(axis=0)
        return float(np.average(self.prior, weights=information + TINY))
