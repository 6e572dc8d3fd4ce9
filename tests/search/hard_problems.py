"""Seeded regressions on which Newton's method is known to overshoot, stall or lose its digits."""

import numpy as np
import pandas as pd
from scipy import special

from pseudolik.families import NegativeBinomial
from tests.helpers import F, L

RIGHT = "g + a + b"
KINDS = ["extreme means", "rare level", "near separation", "tiny sample", "outlier"]
BINARY = ["logit", "probit", "cloglog", "cauchit"]
GLMS = {
    "logit": F.Binomial(),
    "probit": F.Binomial(L.Probit()),
    "cloglog": F.Binomial(L.CLogLog()),
    "cauchit": F.Binomial(L.Cauchy()),
    "gaussian": F.Gaussian(L.Log()),
    "poisson": F.Poisson(),
    "fixed alpha": F.NegativeBinomial(alpha=1.0),
    "gamma": F.Gamma(L.Log()),
    "inverse gaussian": F.InverseGaussian(L.Log()),
    "tweedie": F.Tweedie(var_power=1.5),
}
OTHERS = {"alpha": NegativeBinomial(), **{name: name for name in ("cox", "ordinal", "multinomial")}}


def formula(family):
    return f"{'Surv(y, event)' if family == 'cox' else 'y'} ~ {RIGHT}"


def hard_problem(family, kind, seed):
    """Return a frame with the factor `g`, the numbers `a` and `b`, and a response `y`."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    n = 14 if kind == "tiny sample" else 120
    g = np.arange(n) % 3
    if kind == "rare level":
        g = np.where(np.arange(n) < 4, 2, np.arange(n) % 2)
    a, b = rng.normal(size=(2, n))
    has_mean = family not in (*BINARY, "cox", "ordinal", "multinomial")
    levels = rng.normal(size=3)
    if kind in ("extreme means", "rare level"):
        levels = rng.uniform(-3, rng.choice([6, 18]) if has_mean else 3, 3)
    slope = (3 if has_mean else 8) if kind == "near separation" else 0.7
    eta = levels[g] + slope * a
    frame = pd.DataFrame({"g": np.array(list("uvw"))[g], "a": a, "b": b})
    frame["y"] = _response(rng, family, eta)
    if kind == "outlier":
        frame.loc[0, "a"] *= 100
        if has_mean:
            frame.loc[1, "y"] = 1e5
    if family == "cox":
        frame["event"] = 1 * (rng.random(n) < 0.8)
    return frame


def _response(rng, family, eta):
    mean, n = np.exp(eta), len(eta)
    if family in BINARY:
        return 1 * (rng.random(n) < special.expit(eta))
    if family == "cox":
        return 1.0 + np.argsort(np.argsort(rng.exponential(1 / mean)))
    if family == "ordinal":
        latent = eta + rng.logistic(size=n)
        return np.digitize(latent, np.quantile(latent, [0.2, 0.5, 0.9]))
    if family == "multinomial":
        return np.argmax(np.outer(eta - eta.mean(), [0, 1, -1]) + rng.gumbel(size=(n, 3)), axis=1)
    if family in ("gaussian", "gamma", "inverse gaussian"):
        return mean * rng.gamma(2, 0.5, n)
    return rng.poisson(mean * rng.exponential(size=n))
