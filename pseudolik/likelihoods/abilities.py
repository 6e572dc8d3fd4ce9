"""What only some kinds of response can do, as small protocols that a class inherits.

A function beside a protocol serves any family or likelihood, and does nothing for one that lacks
the ability. Censored times have a file of their own, `survival`.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pseudolik.likelihoods.family import Family
from pseudolik.likelihoods.likelihood import Likelihood, Response

# From eta and the deviance on the training rows, and eta on held-out rows, to the latter's
# deviance. Only a `Profiled` likelihood reads the first two.
Validator = Callable[[np.ndarray, float, np.ndarray], float]

# Of families


class ByLevel(Family):
    """Its prediction is a probability for each level of the response.

    So `mean` is (levels, rows), and `slope` is (levels, parameters, rows). The parameters are a
    row's linear predictors, and then the ancillary ones.
    """

    outcomes: tuple[Any, ...] = ()  # the levels, once it has read a response


def outcomes(family: Family) -> tuple[Any, ...]:
    """Return the levels whose probabilities the family predicts, if any."""
    return family.outcomes if isinstance(family, ByLevel) else ()


class HoldsEstimates(Family):
    """After a fit it holds nuisance parameters, such as thresholds, which predictions need."""

    estimated_attributes: tuple[str, ...] = ()  # a number or a tuple of numbers each

    def unfitted(self) -> Family:
        """Return it without the estimates that a new site cannot borrow."""
        return self

    def averaged(self, fitted: Sequence[Self]) -> Self:
        """Return it with the means of what was estimated in the `fitted` copies of it."""
        means = {}
        for name in self.estimated_attributes:
            mean = np.mean([getattr(family, name) for family in fitted], axis=0)
            means[name] = tuple(mean.tolist()) if mean.ndim else float(mean)
        return self.with_attributes(**means)

    def for_scoring(self) -> Family:
        """Return the family whose deviance `score` reports."""
        return self


def unfitted(family: Family) -> Family:
    return family.unfitted() if isinstance(family, HoldsEstimates) else family


def averaged(fitted: Sequence[Any]) -> Family:
    """Average the copies of one family from several imputed data sets."""
    return fitted[0].averaged(fitted) if isinstance(fitted[0], HoldsEstimates) else fitted[0]


def for_scoring(family: Family) -> Family:
    return family.for_scoring() if isinstance(family, HoldsEstimates) else family


class AbsorbsIntercept(HoldsEstimates):
    """Its estimates take up any constant that is added to eta, so the formula gets no intercept."""

    absorbs_intercept = True

    @abstractmethod
    def shifted(self, shift: float) -> Family:
        """Return the family that predicts the same from eta + `shift`."""


class Robust(HoldsEstimates):
    """Its loss is at a scale of the residuals, which stands where others have a dispersion."""

    robust_scale: float | None = None  # None until its likelihood is `tuned`


def robust_scale(family: Family) -> float | None:
    return family.robust_scale if isinstance(family, Robust) else None


# Of likelihoods


class Profiled(Likelihood):
    """It has nuisance parameters, and each of its methods takes them at their best for eta."""

    @abstractmethod
    def fitted_family(self, eta: np.ndarray) -> Family:
        """Return the family with them fixed at their values for eta, so that it can predict."""

    def with_dispersion_at(self, eta: np.ndarray) -> Likelihood:
        """Return the likelihood with any dispersion among them fixed as it is at eta."""
        return self

    def validator(self, test: Response) -> Validator:
        """Score held-out rows with the nuisance parameters of these ones."""

        def deviance(eta: np.ndarray, _: float, test_eta: np.ndarray) -> float:
            held_out = replace(test, family=self.fitted_family(eta))
            return held_out.likelihood.held_out_deviance(test_eta)

        return deviance


def fitted_family(likelihood: Likelihood, eta: np.ndarray) -> Family:
    return likelihood.fitted_family(eta) if isinstance(likelihood, Profiled) else likelihood.family


def validator(training: Likelihood, test: Response) -> Validator:
    if isinstance(training, Profiled):
        return training.validator(test)
    held_out = replace(test, family=training.family).likelihood
    return lambda _eta, _deviance, test_eta: held_out.held_out_deviance(test_eta)


@dataclass(frozen=True)
class Ancillary:
    """Parameters that are reported but have no column, at their best values for eta."""

    labels: list[str]
    values: np.ndarray
    slope: np.ndarray | None = None  # (parameters, rows) in eta; None if they have no errors
    influence: np.ndarray | None = None  # (parameters, rows) of each row, at a fixed eta


class ReportsAncillary(Likelihood):
    """The summary shows some of its nuisance parameters."""

    @abstractmethod
    def ancillary(self, eta: np.ndarray) -> Ancillary: ...


class MovesPredictions(Profiled):
    """Predictions depend on its nuisance parameters, and so their errors do."""

    @abstractmethod
    def nuisance_effects(
        self, eta: np.ndarray, gradients: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Chain some estimates' (estimates, nuisance parameters) gradients to the training rows.

        Returns two (estimates, rows) arrays: the derivatives in each row's eta, and each row's
        influence at a fixed eta.
        """


class Tunable(Likelihood):
    """Its loss has a constant that no likelihood estimates, and that a model's residuals set."""

    @abstractmethod
    def tuned(self, eta: np.ndarray) -> tuple[Family, float]:
        """Return the family with the constants that eta gives, and their relative change."""


class Recentrable(Likelihood):
    """A constant can be taken off the response exactly, since a distant origin costs digits."""

    @abstractmethod
    def recentred(self) -> tuple[Likelihood, float]:
        """Return the likelihood with a constant taken off eta, and the constant."""


def recentred(likelihood: Likelihood) -> tuple[Likelihood, float]:
    return likelihood.recentred() if isinstance(likelihood, Recentrable) else (likelihood, 0.0)


class Multimodal(Likelihood):
    """Unless it `is_concave`, it can have several maxima."""

    @abstractmethod
    def rival_starts(self) -> Iterator[np.ndarray]:
        """Yield more values like those of `starts`, which may lead to a higher maximum."""


def rival_starts(likelihood: Likelihood) -> Iterator[np.ndarray]:
    if isinstance(likelihood, Multimodal) and not likelihood.is_concave:
        yield from likelihood.rival_starts()


class BiasReducible(Likelihood):
    """It has Firth's estimates, which are finite under separation and less biased in few rows."""

    @abstractmethod
    def log_determinant_slope(self, eta: np.ndarray, whitened: np.ndarray) -> np.ndarray:
        """Return the gradient of log |XWX'| in eta.

        W is the `curvature`, and the `whitened` columns have XWX' = I. So this is also the
        gradient of the trace of XWX'.
        """


class Classifying(Likelihood):
    """It can tell complete separation at a glance, which spares Newton's steps to infinity."""

    @abstractmethod
    def classifies_all(self, eta: np.ndarray) -> bool:
        """Say whether scaling up the coefficients would take the deviance to 0."""


def classifies_all(likelihood: Likelihood, eta: np.ndarray) -> bool:
    return isinstance(likelihood, Classifying) and likelihood.classifies_all(eta)


class SeveralEquations(Likelihood):
    """A row has several linear predictors, which its curvature couples."""

    @abstractmethod
    def marginals(self, eta: np.ndarray) -> list[Likelihood]:
        """Return binary likelihoods that span the score, each with its log odds as the offset."""
