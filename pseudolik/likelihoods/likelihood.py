"""One experiment's log-likelihood, as the numerical stages see it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from pseudolik.base.linalg import TINY
from pseudolik.columns.operators import Curvature, Scores
from pseudolik.likelihoods.family import Family
from pseudolik.likelihoods.measures import Measure, r_squared

_State = TypeVar("_State")

_LIKELIHOODS: dict[type, Callable[["Response"], "Likelihood"]] = {}  # by class of family


@dataclass(frozen=True)
class Response:
    """One experiment's observations.

    `prior` multiplies a row's deviance: its variance weight, `trials` and `sampling` weight.
    With `counts`, a row stands for so many identical subjects, and `prior` is that count.
    """

    family: "Family"
    y: np.ndarray
    prior: np.ndarray
    offset: np.ndarray
    trials: np.ndarray | None = None
    sampling: np.ndarray | None = None  # of mean 1 over the experiment's rows
    counts: np.ndarray | None = None
    log_jacobian: float = 0.0  # of a linear map that made `y` from the response as it was given

    def take(self, rows: np.ndarray) -> "Response":
        optional = self.trials, self.sampling, self.counts
        trials, sampling, counts = (None if v is None else v[rows] for v in optional)
        y, prior, offset = (values[rows] for values in (self.y, self.prior, self.offset))
        return Response(self.family, y, prior, offset, trials, sampling, counts)

    @property
    def size(self) -> int:
        """The rows, each as often as its count says."""
        return len(self.prior) if self.counts is None else round(self.counts.sum())

    @property
    def own_prior(self) -> np.ndarray:
        """The `prior` of each of the subjects that a row stands for."""
        return self.prior if self.counts is None else self.prior / self.counts

    def in_cells(self) -> tuple[np.ndarray, "Response"]:
        """Split each row of `trials` into its successes and its failures, where it has any.

        Returns the row that each of these cells is from, and their 0/1 response with its counts.
        """
        assert self.trials is not None
        table = np.round(self.trials * np.array([self.y, 1 - self.y])).T
        rows, failed = np.nonzero(table)
        counts = table[rows, failed]
        return rows, Response(self.family, 1.0 - failed, counts, self.offset[rows], counts=counts)

    def in_rows(self, starts: np.ndarray) -> "Response":
        """Undo `in_cells`, given the position of each row's first cell."""
        successes, trials = (np.add.reduceat(v, starts) for v in (self.prior * self.y, self.prior))
        return Response(self.family, successes / trials, trials, self.offset[starts], trials)

    @cached_property
    def likelihood(self) -> "Likelihood":
        family = type(self.family)
        for kind in (kind for kind in family.__mro__ if kind in _LIKELIHOODS):
            return _LIKELIHOODS[kind](self)
        raise TypeError(f"No Likelihood is declared with of={family.__name__}.")


class Likelihood(ABC):
    """One experiment's log-likelihood l(eta), at unit dispersion. eta includes `offset`.

    A new one gives the four abstract methods. The defaults describe independent rows of one number
    each, with a smooth and concave likelihood.

    ``class MyLikelihood(Likelihood, of=MyFamily)`` makes it that family's, and its subclasses'.
    """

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

    @abstractmethod
    def evaluate(self, eta: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the deviance, inf outside the family's range, and dl / d eta."""

    @abstractmethod
    def curvature(self, eta: np.ndarray, observed: bool = False) -> Curvature:
        """Return the expected or the observed information about eta."""

    @abstractmethod
    def pearson(self, eta: np.ndarray) -> np.ndarray:
        """Return residuals whose variance is the dispersion."""

    @abstractmethod
    def deviance_residuals(self, eta: np.ndarray) -> np.ndarray:
        """Return the signed root of each row's deviance."""

    # Facts

    quadratic = False  # the curvature does not depend on eta, so one Newton step is exact
    is_concave = True  # in eta, so that it has no local maximum but the highest
    can_separate = True  # the supremum may lie at infinite coefficients, so refits watch for that
    can_classify = False  # a model can take the deviance to 0 by putting each row in its class
    law_is_known = False  # the model fixes a row's whole law, so nothing can be overdispersed
    kinked = False  # its observed curvature is 0 in some rows, and jumps
    information_is_observed = False  # `curvature` depends on the responses, and not on eta alone

    @property
    def sample_size(self) -> int:
        """The rows, or the family's other `sample_unit`, against which columns are counted."""
        return self.response.size

    @property
    def constant(self) -> bool:
        """Whether the rows all have one response."""
        return bool(np.all(self.y == self.y[0]))

    # Defaults for the solver

    def starts(self) -> Iterator[np.ndarray]:
        """Yield values of eta less the offset to start from, the best first."""
        yield np.zeros_like(self.offset)

    def step_curvature(self, eta: np.ndarray) -> Curvature:
        """Return a positive semi-definite curvature for the path's Newton steps."""
        return self.curvature(eta)

    def dispersion(self, deviance: float) -> float:
        """Return the dispersion that maximises `loglike` at this deviance."""
        return 1.0

    def loglike(self, deviance: float, scale: float) -> float:
        """Return what the search maximises."""
        return -deviance / (2 * scale)

    def reported(self, eta: np.ndarray, deviance: float, scale: float) -> float:
        """Return the log-likelihood that the results show."""
        return self.loglike(deviance, scale)

    # Defaults for tests and the sandwich

    def scores(self, eta: np.ndarray, gradient: np.ndarray) -> Scores:
        """Return the rows' contributions to the score, given `evaluate`'s gradient at eta."""
        return Scores(gradient)

    def information_rows(self, eta: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return Z, with one or more values a row, where ZZ' is about the information."""
        curvature = self.curvature(eta)
        return curvature.deviations(x) * np.sqrt(curvature.diagonal)

    def score_variance(self, eta: np.ndarray) -> float:
        """Return the variance of an unrelated column's score, over its information.

        Where the law is known, only weights can make that differ from 1.
        """
        information = self.curvature(eta).diagonal
        if self.law_is_known:
            by_row = self.family.equations.split(information).sum(axis=0)
            return float(np.average(self.response.own_prior, weights=by_row + TINY))
        gradient = self.evaluate(eta)[1]
        return float(gradient @ gradient / information.sum())

    def score_residuals(self, eta: np.ndarray) -> np.ndarray:
        """Return residuals of variance about the dispersion, whose tails are the score's."""
        return self.pearson(eta)

    def response_variance(self, eta: np.ndarray) -> np.ndarray:
        """Return each response's variance, up to a constant, if the model is right."""
        return np.ones(len(eta))

    # Defaults for prediction

    def response_residuals(self, eta: np.ndarray) -> np.ndarray:
        """Return the response less its mean, or the family's nearest equivalent."""
        return self.y - self.family.mean(eta)

    def held_out_deviance(self, eta: np.ndarray) -> float:
        """Return the deviance of rows that eta was not fitted to."""
        return self.evaluate(eta)[0]

    def measure(self, eta: np.ndarray) -> Measure:
        """Return the family's usual measure of held-out predictions."""
        return r_squared(self.y, self.family.mean(eta), self.prior)

    def strata(self) -> list[np.ndarray]:
        """Mark the kinds of row of which every fold should have its share."""
        return [np.ones(len(self.prior), dtype=bool)]

    @property
    def order(self) -> np.ndarray:
        """The rows by increasing response."""
        return np.argsort(self.y, kind="stable")


class Remembering(Likelihood, Generic[_State]):
    """A likelihood that works hard at each eta, and is asked several things about the same one."""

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


def count_successes(response: Response) -> int | None:
    """Return the unweighted number of events, or None unless the response counts them."""
    if not response.family.predicts_probability:
        return None
    successes = response.y if response.trials is None else response.y * response.trials
    if response.counts is not None:
        successes = successes * response.counts
    return round(successes.sum()) if np.allclose(successes, successes.round()) else None
