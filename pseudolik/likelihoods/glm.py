"""Any of statsmodels' families and links, used through their own methods."""

import copy
from collections.abc import Hashable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links

from pseudolik.base.linalg import SINGLE_PRECISION, SMALL
from pseudolik.base.messages import InputError, listing, show
from pseudolik.columns.operators import Curvature
from pseudolik.inputs.data.dtypes import Column, as_numbers, check_finite, refuse
from pseudolik.inputs.data.levels import categorical
from pseudolik.likelihoods.abilities import BiasReducible, Multimodal
from pseudolik.likelihoods.family import Family, Observed, Words
from pseudolik.likelihoods.likelihood import Response
from pseudolik.likelihoods.statsmodels_names import QUASI, exact_link, kind_of

_CONCAVE = {
    "gaussian": ["Identity"],
    "binomial": ["Logit", "Probit", "CLogLog", "LogLog", "Log", "LogC", "Identity"],
    "poisson": ["Log", "Sqrt", "Identity"],
    "negative_binomial": ["Log", "NegativeBinomial"],
    "gamma": ["Log", "InversePower"],
    "inverse_gaussian": ["InversePower", "InverseSquared"],
}

_MODELS = {
    ("Gaussian", "Identity"): "linear regression",
    ("Binomial", "Logit"): "logistic regression",
    ("Binomial", "Probit"): "probit regression",
    ("Binomial", "Log"): "log-binomial regression",
    ("Poisson", "Log"): "Poisson regression",
    ("QuasiPoisson", "Log"): "quasi-Poisson regression",
    ("QuasiBinomial", "Logit"): "quasi-binomial logistic regression",
}


def without_zeros(y: np.ndarray) -> np.ndarray:
    """Mend V(0) = 0 by Nelder and Pregibon's y + 1/6, in units of the smallest positive value."""
    return np.where(y > 0, y, y[y > 0].min() / 6)


class GLMFamily(Family):
    """Wraps a statsmodels family, `sm`, that no one else holds."""

    def __init__(self, sm: Any, quasi: bool = False) -> None:
        """Derive the family's traits from its kind and link."""
        self.quasi = quasi
        self.sm = sm
        self.kind = kind_of(sm)
        self.link = exact_link(sm.link)
        power = getattr(sm, "var_power", None)
        parameter = getattr(sm, "alpha", power)
        self.name = type(sm).__name__ + ("" if parameter is None else f"({parameter:g})")
        if quasi and self.kind in QUASI.values():
            self.name = f"Quasi{self.name}"
        self.link_name = self.link.__name__
        if self.link_name == "Power":
            self.link_name = f"Power({sm.link.power:g})"
        self.has_dispersion = self.kind not in ("binomial", "poisson", "negative_binomial")
        self.log_link = self.takes_exposure = self.link is links.Log
        self.discrete = not self.has_dispersion
        self.unit_free = self.log_link or self.kind == "binomial"
        self.positive = self.kind not in ("gaussian", "other") and power != 0
        self.allows_zero = self.kind not in ("gamma", "inverse_gaussian") and (power or 0) < 2
        if self.positive:
            self.mean_range = 0.0, np.inf
        ratio = "mean ratio" if self.has_dispersion else "rate ratio"
        remark = "A custom family enters through its extended quasi-likelihood."
        self.words = Words(
            ratio=ratio if self.log_link else None,
            remark=remark if self.kind == "other" else None,
            model=_MODELS.get((self.name, self.link_name)),
        )

    @property
    def is_log_concave(self) -> bool:
        """Whether the likelihood is known to be concave in eta (Wedderburn 1976)."""
        if self.kind == "tweedie":
            return self.log_link and 1 <= self.sm.var_power <= 2
        return self.link_name in _CONCAVE.get(self.kind, ())

    @property
    def effect_scale(self) -> Hashable:
        return self.predicts_probability, self.link_name

    def read(self, columns: list[Column], names: list[str], rows: pd.Index) -> Observed:
        column, name = columns[0], names[0]
        if column.kind in ("text", "category") and column.n_distinct == 2:
            levels = list(categorical(column).categories)
            if all(isinstance(level, str) and level.strip().isalpha() for level in levels):
                raise InputError(
                    f"the response {show(name)} has the levels {listing(levels)}, but the family "
                    f"is {self.name}. Use the binomial family."
                )
        y = as_numbers(column, name)
        check_finite(y, name, rows)
        if self.positive:
            bad, needs = (y < 0, "of at least 0") if self.allows_zero else (y <= 0, "above 0")
            advice = f"the {self.name} family needs values {needs}. Correct it or change the family"
            refuse(bad, y, f"the response {show(name)}", rows, advice)
        return Observed(y)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.sm.link.inverse(eta)

    def slope(self, eta: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.sm.link.inverse_deriv(eta)

    def clipped(self, mu: np.ndarray) -> np.ndarray:
        """Move means that rounding put on the edge of their range just inside it."""
        return np.maximum(mu, SMALL) if self.positive else mu

    def log_derivatives(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the derivatives in eta of log |d mu / d eta| and of log V(mu)."""
        mu = self.clipped(self.mean(eta))
        slope = self.slope(eta)
        with np.errstate(all="ignore"):
            link = np.ones_like(mu) if self.log_link else self.sm.link.inverse_deriv2(eta) / slope
            variance = self.sm.variance.deriv(mu) * slope / self.sm.variance(mu)
        return np.where(np.isfinite(link), link, 0.0), variance


class GLMLikelihood(BiasReducible, Multimodal, of=GLMFamily):
    """With the mean mu, mu' = d mu / d eta and the variance V, the score is w (y - mu) mu' / V."""

    family: GLMFamily

    def __init__(self, response: Response) -> None:
        super().__init__(response)
        family, self.trials = self.family, response.trials
        self._n_weighted = float(self.sampling.sum())
        self.is_concave = family.is_log_concave
        # A mean at the edge of its range needs an infinite linear predictor.
        self.can_separate = family.positive and family.allows_zero and family.log_link

    def evaluate(self, eta: np.ndarray) -> tuple[float, np.ndarray]:
        family, y = self.family, self.y
        mu = family.mean(eta)
        if not self._in_range(mu):
            return np.inf, np.zeros_like(y)
        mu = family.clipped(mu)
        with np.errstate(all="ignore"):
            deviance = float(family.sm.deviance(y, mu, self.prior))
            score = self.prior * (y - mu) * family.slope(eta) / family.sm.variance(mu)
        return (deviance if np.isfinite(deviance + score.sum()) else np.inf), score

    def _in_range(self, mu: np.ndarray) -> bool:
        return not (self.family.positive and np.any((mu < 0) | ((mu == 0) & (self.y > 0))))

    def curvature(self, eta: np.ndarray, observed: bool = False) -> Curvature:
        """W is w mu'^2 / V. The observed W subtracts the score times d log(mu' / V) / d eta."""
        family = self.family
        mu = family.clipped(family.mean(eta))
        slope = family.slope(eta)
        ratio = self.prior * slope / family.sm.variance(mu)
        if not observed:
            return Curvature(ratio * slope)
        link, variance = family.log_derivatives(eta)
        return Curvature(ratio * (slope - (self.y - mu) * (link - variance)))

    def step_curvature(self, eta: np.ndarray) -> Curvature:
        """Take the observed W, which converges faster, but keep it safely positive."""
        observed = self.curvature(eta, observed=True)
        expected = self.curvature(eta)
        return Curvature(np.maximum(observed.diagonal, 0.05 * expected.diagonal))

    def held_out_deviance(self, eta: np.ndarray) -> float:
        deviance = self.evaluate(eta)[0]
        if np.isinf(deviance):  # a mean outside its range is scored at the edge
            deviance = float(np.sum(self.deviance_residuals(eta) ** 2))
        return np.inf if np.isnan(deviance) else deviance

    def starts(self) -> Iterator[np.ndarray]:
        """Try the mean, statsmodels' start, and levels that no offset takes out of range."""
        family, offset = self.family, self.offset
        mean = np.full_like(self.y, np.average(self.y, weights=self.prior))
        with np.errstate(all="ignore"):
            level = family.sm.link(mean)
            start_eta = family.sm.link(family.sm.starting_mu(self.y))
        if not offset.any() and not np.allclose(
            family.mean(level), mean, rtol=SINGLE_PRECISION, atol=0
        ):
            raise InputError(
                f"the response averages {mean[0]:g}, which the link {family.link_name} "
                "cannot give. Change the link."
            )
        yield from (level - offset, start_eta - offset, level - offset.min(), level - offset.max())

    def rival_starts(self) -> Iterator[np.ndarray]:
        """Yield statsmodels' start, and R's: the responses, unless they are proportions."""
        family = self.family
        for mu in [
            family.sm.starting_mu(self.y),
            *([] if family.predicts_probability else [self.y]),
        ]:
            with np.errstate(all="ignore"):
                eta = family.sm.link(mu)
            yield eta - self.offset

    def dispersion(self, deviance: float) -> float:
        return deviance / self._n_weighted

    def loglike(self, deviance: float, scale: float) -> float:
        """Return the log-likelihood, or with a dispersion the extended quasi-likelihood.

        That is -(D / phi + sum log(2 pi phi V(y) / w)) / 2 (Nelder and Pregibon 1987), which is
        exact for the Gaussian and inverse Gaussian families.
        """
        if not self.family.has_dispersion:
            return (self._saturated - deviance / 2) / scale
        rest = -0.5 * (deviance / scale + self._n_weighted * np.log(2 * np.pi * scale))
        return float(rest - 0.5 * self._log_variance)

    def reported(self, eta: np.ndarray, deviance: float, scale: float) -> float:
        # A quasi family has no likelihood of its own, so it shows its namesake's.
        return self.loglike(deviance, 1.0 if self.family.estimates_scale else scale)

    @cached_property
    def _log_variance(self) -> float:
        y = without_zeros(self.y) if self.family.positive else self.y
        return float(self.sampling @ np.log(self.family.sm.variance(y) / self.precision))

    @cached_property
    def _saturated(self) -> float:
        """l + D / 2, which is the same at any mean; statsmodels' start is a safe one to take."""
        family = copy.copy(self.family.sm)
        weights = self.precision
        if self.trials is not None:
            family.n = self.trials
            weights = weights / self.trials
        mu = family.starting_mu(self.y)
        sampling = self.sampling
        loglike = family.loglike(self.y, mu, weights, sampling)
        return float(loglike + family.deviance(self.y, mu, weights, sampling) / 2)

    @property
    def precision(self) -> np.ndarray:
        """The weights that divide the variance."""
        return self.prior / self.sampling

    def response_variance(self, eta: np.ndarray) -> np.ndarray:
        return self.family.sm.variance(self.family.clipped(self.family.mean(eta))) / self.precision

    def log_determinant_slope(self, eta: np.ndarray, whitened: np.ndarray) -> np.ndarray:
        """That is each row's leverage times its d log W / d eta."""
        link, variance = self.family.log_derivatives(eta)
        return self.curvature(eta).leverage(whitened) * (2 * link - variance)

    def pearson(self, eta: np.ndarray) -> np.ndarray:
        mu = self.family.clipped(self.family.mean(eta))
        return (self.y - mu) * np.sqrt(self.prior / self.family.sm.variance(mu))

    def deviance_residuals(self, eta: np.ndarray) -> np.ndarray:
        mu = self.family.clipped(self.family.mean(eta))
        with np.errstate(all="ignore"):
            return self.family.sm.resid_dev(self.y, mu, self.prior)

    def strata(self) -> list[np.ndarray]:
        return [self.y > 0, self.y <= 0] if self.family.positive else super().strata()
