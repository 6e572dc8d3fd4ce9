"""Many sites: the coverage of pooled intervals, and the size of the test of heterogeneity."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import pseudolik
from benchmarks.scenarios import errors

SLOPE = 0.5
# The kind of response, the number of sites, and the fewest and most rows of one.
DESIGNS = [
    *((kind, k, 30, 30) for kind in ("normal", "binary") for k in (5, 20, 60)),
    ("normal", 20, 30, 400),
    ("unequal variances", 5, 30, 30),
    ("unequal variances", 60, 30, 30),
    ("variance grows with x", 20, 30, 30),
    ("binary", 20, 30, 400),
    ("binary", 60, 160, 160),
    ("rare binary predictor", 20, 30, 30),
    ("overdispersed counts", 20, 30, 30),
    ("three rows a subject", 20, 30, 30),
    ("shared subjects", 5, 30, 30),
    ("shared subjects", 20, 60, 60),
    ("shared subjects", 5, 400, 400),
]


def _site(rng: np.random.Generator, kind: str, n: int, slope: float) -> pd.DataFrame:
    x, z, noise = rng.normal(size=(3, n))
    subject = np.arange(n)
    if kind == "rare binary predictor":
        x = 1.0 * (rng.random(n) < 0.15)
    if kind == "three rows a subject":
        subject //= 3
        x, noise = x[subject], noise + rng.normal(size=n)[subject]
    eta = rng.normal(0, 0.3) + slope * x + 0.5 * z
    if kind == "unequal variances":
        noise *= np.exp(rng.normal(0, 0.7))
    if kind == "variance grows with x":
        noise *= np.sqrt((1 + x**2) / 2)
    y = eta + noise
    if kind == "binary":
        y = 1 * (rng.random(n) < special.expit(eta))
    if kind == "overdispersed counts":
        y = rng.poisson(2 * np.exp(eta) * rng.gamma(3, 1 / 3, n))
    return pd.DataFrame({"y": y, "x": x, "z": z, "subject": subject})


def _fit(rng: np.random.Generator, kind: str, rows: np.ndarray, tau: float) -> Any:
    slopes = rng.normal(SLOPE, tau, len(rows))
    if kind == "shared subjects":
        x = rng.normal(size=rows[0])
        ys = slopes[:, None] * x + errors(rng, rows[0], len(rows), 0.5)
        triples = [("y ~ x", None, {"y": y, "x": x}) for y in ys]
        return pseudolik.PseudoLikelihoodModel(triples).fit_subset("x")
    sites = [_site(rng, kind, n, slope) for n, slope in zip(rows, slopes, strict=True)]
    frame = pd.concat(sites, keys=range(len(rows)), names=["site", None]).reset_index(level=0)
    frame["subject"] += 1000 * frame.site
    family = {"binary": "binomial", "overdispersed counts": "poisson"}.get(kind)
    model = pseudolik.glm("y ~ x + z", frame.reset_index(), family, by="site", subject="subject")
    return model.fit_subset(["x", "z"])


def coverage(rng: np.random.Generator, kind: str, k: int, least: int, most: int) -> dict[str, bool]:
    rows = np.geomspace(least, most, k).round().astype(int)
    alike, unlike = (_fit(rng, kind, rows, tau) for tau in (0.0, 0.25))
    tables = {
        "fixed": alike.pooled(method="fixed"),
        "random": alike.pooled(),
        "random, tau = 0.25": unlike.pooled(),
    }
    found = {key: own.ci_lower["x"] <= SLOPE <= own.ci_upper["x"] for key, own in tables.items()}
    own = alike.summary_frame().query("column == 'x'")
    weights = own.std_err**-2
    distance = abs(np.average(own.coef, weights=weights) - SLOPE)
    found["plain weights"] = distance <= 1.96 / np.sqrt(weights.sum())
    return found | {"heterogeneity found": tables["fixed"].heterogeneity_pvalue["x"] < 0.05}
