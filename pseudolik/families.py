"""The one adapter to statsmodels' families and links."""

import copy
import inspect
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import optimize, special
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from pseudolik.messages import InputError, fold, show, suggest

_EPS = np.finfo(float).eps
_BY_NAME = {
    "gaussian": families.Gaussian,
    "binomial": families.Binomial,
    "poisson": families.Poisson,
    "negative_binomial": families.NegativeBinomial,
    "gamma": families.Gamma,
    "inverse_gaussian": families.InverseGaussian,
    "tweedie": families.Tweedie,
}
_LINKS = {
    name: getattr(links, name)
    for name in (
        *("Logit", "Probit", "Cauchy", "CLogLog", "LogLog", "Log", "LogC", "Identity"),
        *("Sqrt", "InversePower", "InverseSquared", "Power", "NegativeBinomial"),
    )
}


def is_family(value: Any) -> bool:
    """Say whether `value` is a statsmodels family, or the class of one."""
    kind = value if inspect.isclass(value) else type(value)
    return issubclass(kind, families.Family)


def _instantiate(family: Any) -> Any:
    if family is None:
        return families.Gaussian()
    if isinstance(family, str):
        key = fold(family).translate(str.maketrans("", "", "_-."))
        for name, kind in _BY_NAME.items():
            if key == name.replace("_", ""):
                return kind()
        raise InputError(f"there is no family {show(family)}. {suggest(family, _BY_NAME)}")
    if not is_family(family):
        raise InputError(
            f"a {type(family).__name__} is not a family. Pass a statsmodels family, such as "
            "sm.families.Binomial(), or its name."
        )
    # A two-column binomial fit leaves its trials on the family, so use a clean copy.
    family = family() if inspect.isclass(family) else copy.deepcopy(family)
    if isinstance(family, families.Binomial):
        family.n = 1
    return family


class Family:
    """A private copy of a statsmodels family, with the facts that the stages ask about."""

    def __init__(self, family: Any) -> None:
        self.sm = _instantiate(family)
        self.kind = next((k for k, v in _BY_NAME.items() if isinstance(self.sm, v)), "other")
        # Probit and its kin subclass Logit, so only the exact type tells them apart.
        link = type(self.sm.link)
        link = link.__mro__[1] if link.__name__.islower() and link.__name__ in dir(links) else link
        self.link = link.__name__
        self.binomial = self.kind == "binomial"
        self.linear = self.kind == "gaussian" and link is links.Identity
        self.logistic = self.binomial and link is links.Logit
        self.log_link = link is links.Log
        self.has_dispersion = self.kind not in ("binomial", "poisson", "negative_binomial")
        self.power = getattr(self.sm, "var_power", None)
        self.positive = self.kind not in ("gaussian", "other") and self.power != 0
        self.allows_zero = self.kind not in ("gamma", "inverse_gaussian") and (self.power or 0) < 2
        # The link maps the whole line onto (0, 1).
        self.sigmoid = self.binomial and issubclass(link, links.Logit)
        # A mean at the edge of its range needs an infinite linear predictor.
        self.can_separate = self.positive and self.allows_zero and (self.sigmoid or self.log_link)

    @property
    def name(self) -> str:
        """The family as the summary shows it."""
        parameter = getattr(self.sm, "alpha", self.power)
        return type(self.sm).__name__ + ("" if parameter is None else f"({parameter:g})")

    @property
    def link_name(self) -> str:
        return f"Power({self.sm.link.power:g})" if self.link == "Power" else self.link

    def describe(self) -> dict[str, Any]:
        """Return the family as plain data, from which `restore` rebuilds it."""
        ours = type(self.sm) is _BY_NAME.get(self.kind) and self.link in _LINKS
        if not ours or type(self.sm.link).__module__ != links.__name__:
            raise InputError(
                f"{self.name} with the link {self.link} is not built into statsmodels, so it "
                "cannot be stored as data. Use pickle for this fit."
            )
        link = {"Power": ["power"], "NegativeBinomial": ["alpha"]}.get(self.link, [])
        own = [key for key in ("alpha", "var_power") if hasattr(self.sm, key)]
        return {
            "family": self.kind,
            "arguments": {key: float(getattr(self.sm, key)) for key in own},
            "link": self.link,
            "link_arguments": {key: float(getattr(self.sm.link, key)) for key in link},
        }

    @classmethod
    def restore(cls, data: dict[str, Any]) -> "Family":
        link = _LINKS[data["link"]](**data["link_arguments"])
        return cls(_BY_NAME[data["family"]](link=link, check_link=False, **data["arguments"]))

    def mean(self, eta: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return special.expit(eta) if self.logistic else self.sm.link.inverse(eta)

    def inside(self, mu: np.ndarray) -> np.ndarray:
        """Move means that rounding put on the edge of their range just inside it."""
        if self.binomial:
            return np.clip(mu, _EPS, 1 - _EPS)
        return np.maximum(mu, 1e-100) if self.positive else mu

    def slope(self, eta: np.ndarray) -> np.ndarray:
        """Return d mu / d eta."""
        with np.errstate(all="ignore"):
            if self.logistic:
                tail = np.exp(-np.abs(eta))
                return tail / (1 + tail) ** 2
            return self.sm.link.inverse_deriv(eta)

    def bends(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the derivatives in eta of log |d mu / d eta| and of log V(mu)."""
        mu, slope = self.inside(self.mean(eta)), self.slope(eta)
        with np.errstate(all="ignore"):
            if self.logistic:
                return 1 - 2 * mu, 1 - 2 * mu
            link = np.ones_like(mu) if self.log_link else self.sm.link.inverse_deriv2(eta) / slope
            variance = self.sm.variance.deriv(mu) * slope / self.sm.variance(mu)
        return np.where(np.isfinite(link), link, 0.0), variance


@dataclass(frozen=True)
class Response:
    """One experiment's likelihood as a function of its linear predictor, at unit dispersion.

    `prior` is the variance weights times the binomial `trials`; `y` is then a proportion.
    `eta` always includes `offset`.
    """

    family: Family
    y: np.ndarray
    prior: np.ndarray
    offset: np.ndarray
    trials: np.ndarray | None = None

    def take(self, rows: np.ndarray) -> "Response":
        trials = None if self.trials is None else self.trials[rows]
        return replace(
            self, y=self.y[rows], prior=self.prior[rows], offset=self.offset[rows], trials=trials
        )

    @cached_property
    def binary(self) -> bool:
        return self.family.binomial and bool(np.all((self.y == 0) | (self.y == 1)))

    @cached_property
    def _entropy(self) -> float:
        return float(self.prior @ (special.entr(self.y) + special.entr(1 - self.y)))

    def evaluate(self, eta: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the deviance, inf outside the family's range, and the scores dl / d eta."""
        family, y = self.family, self.y
        if family.linear:
            residual = y - eta
            score = self.prior * residual
            return float(score @ residual), score
        if family.logistic:
            # statsmodels' form saturates in the tails, where separation is decided.
            tail, up = np.exp(-np.abs(eta)), eta > 0
            side = up - y
            loss = np.log1p(tail) + side * eta
            score = np.copysign(tail / (1 + tail), up - 0.5) - side
            return 2 * (float(self.prior @ loss) - self._entropy), self.prior * score
        mu = family.mean(eta)
        if not self._in_range(mu):
            return np.inf, np.zeros_like(y)
        mu = family.inside(mu)
        with np.errstate(all="ignore"):
            deviance = float(family.sm.deviance(y, mu, self.prior))
            score = self.prior * (y - mu) * family.slope(eta) / family.sm.variance(mu)
        return (deviance if np.isfinite(deviance + score.sum()) else np.inf), score

    def _in_range(self, mu: np.ndarray) -> bool:
        family, y = self.family, self.y
        if family.binomial:
            low, high = (mu < _EPS) & (y > 0), (mu > 1 - _EPS) & (y < 1)
            return not np.any(low | high | (mu < 0) | (mu > 1))
        return not (family.positive and np.any((mu < 0) | ((mu == 0) & (y > 0))))

    def information(self, eta: np.ndarray, observed: bool = False) -> np.ndarray:
        """Return each row's expected or observed information about its eta."""
        family = self.family
        if family.linear:
            return self.prior
        slope = family.slope(eta)
        if family.logistic:
            return self.prior * slope
        mu = family.inside(family.mean(eta))
        ratio = self.prior * slope / family.sm.variance(mu)
        if not observed:
            return ratio * slope
        link, variance = family.bends(eta)
        return ratio * (slope - (self.y - mu) * (link - variance))

    def pearson(self, eta: np.ndarray) -> np.ndarray:
        """Return the Pearson residuals."""
        mu = self.family.inside(self.family.mean(eta))
        return (self.y - mu) * np.sqrt(self.prior / self.family.sm.variance(mu))

    def deviance_residuals(self, eta: np.ndarray) -> np.ndarray:
        mu = self.family.inside(self.family.mean(eta))
        with np.errstate(all="ignore"):
            return self.family.sm.resid_dev(self.y, mu, self.prior)

    def dispersion(self, deviance: float) -> float:
        """Return the dispersion that maximises `loglike` at this deviance."""
        start = deviance / len(self.y)
        if self.family.kind != "gamma" or start < 1e-6 * self.prior.min():
            return start
        prior, count = self._distinct_prior

        def excess(log_scale: float) -> float:
            shape = prior / np.exp(log_scale)
            return 2 * (count * prior) @ (np.log(shape) - special.digamma(shape)) - deviance

        # 1 / (2 x) < log x - digamma(x) < 1 / x brackets the root.
        return float(np.exp(optimize.brentq(excess, *np.log([start / 2.1, start * 1.1]))))

    @cached_property
    def _distinct_prior(self) -> tuple[np.ndarray, np.ndarray]:
        return np.unique(self.prior, return_counts=True)

    def loglike(self, deviance: float, scale: float) -> float:
        """Return the log-likelihood, or for Tweedie the extended quasi-likelihood."""
        if not self.family.has_dispersion:
            return (self._saturated - deviance / 2) / scale
        rest = -0.5 * (deviance / scale + len(self.y) * np.log(2 * np.pi * scale))
        if self.family.kind == "gamma":
            # The exact likelihood differs from the quasi-likelihood by Stirling's remainder.
            prior, count = self._distinct_prior
            shape = prior / scale
            stirling = (shape - 0.5) * np.log(shape) - shape + 0.5 * np.log(2 * np.pi)
            rest -= count @ np.where(shape > 1e4, 1 / shape / 12, special.gammaln(shape) - stirling)
        return float(rest - 0.5 * self._log_variance)

    @cached_property
    def _log_variance(self) -> float:
        y = self.y
        if self.family.positive:
            # V(0) = 0: Nelder and Pregibon's y + 1/6, in units of the smallest positive value.
            y = np.where(y > 0, y, y[y > 0].min() / 6)
        return float(np.sum(np.log(self.family.sm.variance(y) / self.prior)))

    @cached_property
    def _saturated(self) -> float:
        family, weights = copy.copy(self.family.sm), self.prior
        if self.trials is not None:
            family.n, weights = self.trials, self.prior / self.trials
        mu = family.starting_mu(self.y)
        return float(family.loglike(self.y, mu, weights) + family.deviance(self.y, mu, weights) / 2)
