"""Counts of variance mu + alpha mu^2, with alpha profiled out."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special
from statsmodels.genmod import families

from pseudolik.columns.operators import Curvature, Scores
from pseudolik.likelihoods.abilities import Ancillary, HoldsEstimates, Profiled, ReportsAncillary
from pseudolik.likelihoods.counts import (
    FixedAlphaFamily,
    PoissonFamily,
    at_known_alpha,
    count_mean,
    weights_at_alpha,
)
from pseudolik.likelihoods.family import Family
from pseudolik.likelihoods.glm import GLMFamily
from pseudolik.likelihoods.likelihood import Likelihood, Remembering, Response
from pseudolik.likelihoods.overdispersion import Overdispersion, SizeProfile


class NegativeBinomial(GLMFamily, HoldsEstimates):
    """Overdispersed counts with a log link, whose alpha is estimated.

    The name ``"negative_binomial"`` is statsmodels' family, with alpha fixed at 1.

    Examples
    --------
    >>> import pseudolik, statsmodels.api as sm
    >>> visits = sm.datasets.randhie.load_pandas().data
    >>> family = pseudolik.families.NegativeBinomial()
    >>> pseudolik.glm("mdvis ~ disea", visits, family).fit().ancillary.index.tolist()
    ['mdvis.alpha']
    """

    takes_scale = False
    _alpha: float | None = None
    saved_attributes = {"alpha": "_alpha"}
    estimated_attributes = ("_alpha",)

    def __init__(self) -> None:
        super().__init__(families.Poisson())  # for reading counts, and for the link
        self.name = "NegativeBinomial"
        self.words = replace(self.words, model="negative binomial regression")

    def __repr__(self) -> str:
        return "NegativeBinomial()"

    def unfitted(self) -> Family:
        return self.with_attributes(_alpha=None)

    def for_scoring(self) -> Family:
        return self if self._alpha is None else with_known_alpha(self._alpha)


def with_known_alpha(alpha: float) -> GLMFamily:
    if alpha:
        return FixedAlphaFamily(families.NegativeBinomial(alpha=alpha))
    return PoissonFamily(families.Poisson())


class NegativeBinomialLikelihood(
    Remembering[float], Profiled, ReportsAncillary, of=NegativeBinomial
):
    """The deviance is measured from the saturated Poisson model, so that alphas compare."""

    family: NegativeBinomial

    @cached_property
    def _overdispersion(self) -> Overdispersion:
        return Overdispersion(self.y, self.prior)

    @cached_property
    def _saturated(self) -> float:
        y = self.y
        return float(self.prior @ (special.xlogy(y, y) - y - special.gammaln(y + 1)))

    def _solve(self, eta: np.ndarray) -> float:
        """Return the best alpha at eta, unless the family has one."""
        known = self.family._alpha
        return self._overdispersion.best_alpha(count_mean(eta)) if known is None else known

    def evaluate(self, eta: np.ndarray) -> tuple[float, np.ndarray]:
        if not (alpha := self._solution(eta)):
            return self.with_dispersion_at(eta).evaluate(eta)
        deviance, score = at_known_alpha(self.y, self.prior, eta, alpha)
        return deviance + self._overdispersion.shortfall(alpha), score

    def _profile(self, eta: np.ndarray) -> SizeProfile | None:
        return self._overdispersion.profile(count_mean(eta), self._solution(eta))

    def curvature(self, eta: np.ndarray, observed: bool = False) -> Curvature:
        """The observed W loses cross cross' / information to the size; in expectation that is 0."""
        at_alpha = self._at_alpha(eta, observed)
        if not observed or (profile := self._profile(eta)) is None:
            return at_alpha
        cross = profile.cross[None] / np.sqrt(profile.information)
        return Curvature(at_alpha.diagonal, lambda x: x @ cross.T @ cross, lambda x: x @ cross.T)

    def step_curvature(self, eta: np.ndarray) -> Curvature:
        return self._at_alpha(eta, observed=True)

    def _at_alpha(self, eta: np.ndarray, observed: bool) -> Curvature:
        return Curvature(weights_at_alpha(self.y, self.prior, eta, self._solution(eta), observed))

    def with_dispersion_at(self, eta: np.ndarray) -> Likelihood:
        return replace(self.response, family=with_known_alpha(self._solution(eta))).likelihood

    def scores(self, eta: np.ndarray, gradient: np.ndarray) -> Scores:
        if (profile := self._profile(eta)) is None:
            return Scores(gradient)
        first, cross, information = profile
        return Scores(gradient, lambda x: -np.outer(x @ cross / information, first))

    def ancillary(self, eta: np.ndarray) -> Ancillary:
        alpha, profile = self._solution(eta), self._profile(eta)
        if profile is None:
            return Ancillary(["alpha"], np.array([alpha]))
        first, cross, information = profile
        factor = -(alpha**2) / information
        return Ancillary(["alpha"], np.array([alpha]), factor * cross[None], factor * first[None])

    def fitted_family(self, eta: np.ndarray) -> Family:
        return self.family.with_attributes(_alpha=self._solution(eta))

    def starts(self) -> Iterator[np.ndarray]:
        return Response(with_known_alpha(0.0), self.y, self.prior, self.offset).likelihood.starts()

    def loglike(self, deviance: float, scale: float) -> float:
        return self._saturated - deviance / 2

    def pearson(self, eta: np.ndarray) -> np.ndarray:
        return self.with_dispersion_at(eta).pearson(eta)

    def deviance_residuals(self, eta: np.ndarray) -> np.ndarray:
        return self.with_dispersion_at(eta).deviance_residuals(eta)

    def response_variance(self, eta: np.ndarray) -> np.ndarray:
        return self.with_dispersion_at(eta).response_variance(eta)

    def strata(self) -> list[np.ndarray]:
        return [self.y > 0, self.y <= 0]
