"""Designs in which a sandwich rests on few subjects, for the size and power of its tests.

Each returns a model in which `z` has the given effect everywhere, and `x` an equal effect of 0.5.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import pseudolik
from pseudolik import PseudoLikelihoodModel
from tests.designs import _respond, errors, rare_level, responses, treated_clusters

Design = Callable[[np.random.Generator, float], PseudoLikelihoodModel]


def sites(
    rng: np.random.Generator, effect: float, sizes: list[int], family: str = "gaussian"
) -> PseudoLikelihoodModel:
    site = np.repeat(np.arange(len(sizes)), sizes)
    frame = pd.DataFrame(rng.normal(size=(len(site), 2)), columns=["x", "z"]).assign(site=site)
    frame["y"] = _respond(rng, 0.5 * frame.x + effect * frame.z, rng.normal(size=len(site)), family)
    return pseudolik.glm("y ~ x + z", frame, family, by="site")


def clusters(
    rng: np.random.Generator, effect: float, sizes: list[int], count: int, levels: int = 0
) -> PseudoLikelihoodModel:
    """x belongs to the cluster. So does z, unless it is a factor with `levels`."""
    ids = np.repeat(np.arange(len(sizes)), sizes)
    frame = pd.DataFrame(rng.normal(size=(len(sizes), 2))[ids], columns=["x", "z"]).assign(id=ids)
    signal = frame.z
    if levels:
        frame["z"] = pd.Categorical(rng.integers(levels, size=len(ids)))
        signal = frame.z == 0
    noise = 0.5 * errors(rng, len(sizes), count, 0.5)[:, ids] + rng.normal(size=(count, len(ids)))
    ys = {f"y{k}": 0.5 * frame.x + effect * signal + noise[k] for k in range(count)}
    return pseudolik.glm([f"{y} ~ x + z" for y in ys], frame.assign(**ys), subject="id")


# Each with an effect that a good test finds most of the time.
JOINT: dict[str, tuple[Design, float]] = {
    "10 responses, n = 100": (partial(responses, count=10, n=100), 0.35),
    "20 responses, n = 60": (partial(responses, count=20, n=60), 0.8),
    "10 responses, n = 18": (partial(responses, count=10, n=18), 3.0),
    "10 responses, n = 100, unequal variances": (
        partial(responses, count=10, n=100, spread=0.3),
        0.6,
    ),
    "10 binary responses, n = 100": (partial(responses, count=10, n=100, family="binomial"), 0.8),
    "10 overdispersed counts, n = 100": (
        partial(responses, count=10, n=100, family="poisson"),
        0.3,
    ),
    "4 responses, n = 200, log-normal sampling weights": (
        partial(responses, count=4, n=200, weights=1.0),
        0.3,
    ),
    "4 responses, n = 2000": (partial(responses, count=4, n=2000), 0.06),
    "20 sites of 30": (partial(sites, sizes=[30] * 20), 0.25),
    "60 sites of 30": (partial(sites, sizes=[30] * 60), 0.2),
    "20 binary sites of 60": (partial(sites, sizes=[60] * 20, family="binomial"), 0.4),
    "20 sites of 30 overdispersed counts": (partial(sites, sizes=[30] * 20, family="poisson"), 0.2),
    "3 sites of 200 and 3 of 6": (partial(sites, sizes=[200] * 3 + [6] * 3), 0.2),
    "62 clusters, 4 responses, a 6-level factor": (
        partial(clusters, sizes=[30] * 62, count=4, levels=6),
        0.2,
    ),
    "16 clusters of 50, 2 responses": (partial(clusters, sizes=[50] * 16, count=2), 0.6),
    "20 clusters of 2 to 100, 3 responses": (
        partial(clusters, sizes=np.geomspace(2, 100, 20).astype(int).tolist(), count=3),
        0.8,
    ),
    "a level seen twice, 2 responses": (partial(rare_level, seen=2, count=2), 0.5),
    "a level seen 6 times, 2 responses": (partial(rare_level, seen=6, count=2), 0.5),
}


def _heard(call: Callable[[], Any]) -> tuple[Any, bool]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(), bool(caught)


def joint_tests(rng: np.random.Generator, name: str) -> dict[str, Any]:
    """Say which 5% tests reject. Those that may warn count only where they do not."""
    make, effect = JOINT[name]
    model = make(rng, 0.0)
    fit, without = (model.fit_subset(terms, c=1) for terms in (["x", "z"], "x"))
    tests, labels = fit.predictor_tests(), [label for label in fit.params.index if ".z" in label]
    found = {"no effect": tests.pvalue["z"] < 0.05, "equal effects": tests.equal_pvalue["x"] < 0.05}
    found["at 0.5%"] = tests.pvalue["z"] < 0.005
    found["impossible"] = np.isnan(tests.pvalue["z"])
    for key, call in (
        ("Wald", lambda: fit.wald_test(labels)),
        ("F", lambda: fit.f_test(labels)),
        ("ratio", lambda: fit.compare_lr_test(without)),
    ):
        result, warned = _heard(call)
        found[key] = result.pvalue < 0.05 and not warned
        found[f"{key}, warned or not"] = result.pvalue < 0.05
    strong = make(rng, effect).fit_subset(["x", "z"], c=1)
    return found | {"power": strong.predictor_tests().pvalue["z"] < 0.05}


# The clusters, the rows of each, and how many of the clusters are treated.
TREATED = {
    "1 of 40 clusters treated": (40, 15, 1),
    "2 of 40 clusters treated": (40, 15, 2),
    "3 of 40 clusters treated": (40, 15, 3),
    "10 of 40 clusters treated": (40, 15, 10),
    "a level seen twice in 200 rows": (200, 1, 2),
    "a level seen 3 times": (200, 1, 3),
    "a level seen 6 times": (200, 1, 6),
}


def single_tests(rng: np.random.Generator, name: str) -> dict[str, Any]:
    """Say whether a useless treatment is rejected at 5%, and whether the HC0 fit warns."""
    model = treated_clusters(rng, *TREATED[name])
    plain, warned = _heard(lambda: model.fit_subset(["t", "x"], c=1))
    pvalue = model.fit_subset(["t", "x"], c=1, cov_type="HC2").pvalues["y.t"]
    return {
        "HC0": plain.pvalues["y.t"] < 0.05,
        "warned": warned,
        "HC2": np.nan if np.isnan(pvalue) else pvalue < 0.05,
    }
