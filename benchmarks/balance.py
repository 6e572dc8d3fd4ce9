"""Designs in which one experiment overstates its information, and designs with interactions."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import pseudolik
from benchmarks.scenarios import table
from pseudolik import Experiment, PseudoLikelihoodModel


def _counts(rng: np.random.Generator, x: np.ndarray, mean: float) -> Experiment:
    y = rng.poisson(mean * np.exp(0.5 * x[:, 0]) * rng.gamma(3, 1 / 3, len(x)))
    return Experiment("loud ~ .", "poisson", table(x, loud=y))


def _trials(rng: np.random.Generator, x: np.ndarray, trials: int) -> Experiment:
    hits = rng.binomial(trials, special.expit(0.5 * x[:, 0] + rng.normal(size=len(x))))
    return Experiment("hits + misses ~ .", "binomial", table(x, hits=hits, misses=trials - hits))


def _weighted(rng: np.random.Generator, x: np.ndarray, mean: float) -> Experiment:
    frame = table(x, loud=2 * x[:, 0] + rng.logistic(size=len(x)) > 0)
    return Experiment(
        "loud ~ .", "binomial", frame, var_weights=mean * rng.lognormal(0, 0.5, len(x))
    )


def _repeated(rng: np.random.Generator, x: np.ndarray, rows: int) -> Experiment:
    ids = np.repeat(np.arange(len(x)), rows)
    y = (x[:, 0] + rng.normal(size=len(x)))[ids] + 0.5 * rng.normal(size=len(ids))
    return Experiment("loud ~ .", None, table(x[ids], loud=y).set_axis(pd.Index(ids, name="id")))


LOUD = {f"counts of mean {mean:,}": (_counts, mean) for mean in (2, 200, 10_000)} | {
    "overdispersed successes in 500 trials": (_trials, 500),
    "binary, with var_weights near 5,000": (_weighted, 5000),
    "binary, with var_weights near 0.0002": (_weighted, 2e-4),
    "30 rows a subject": (_repeated, 30),
}


def drowning(rng: np.random.Generator, name: str) -> dict[str, Any]:
    """Say what is selected when x1 acts in the loud experiment only, and x5 in a Gaussian one."""
    make, size = LOUD[name]
    x = rng.normal(size=(300, 20))
    loud = make(rng, x, size)
    plain = table(x, y=x[:, 4] + rng.normal(size=300))
    for frame in (loud.data, plain):
        frame.index.name = "id"
    model = PseudoLikelihoodModel([loud, ("y ~ .", None, plain)], subject="id")
    found = set(model.fit().selected)
    literal = model.fit(c=2, small_sample=False).selected
    return {
        "x5": "x5" in found,
        "x1": "x1" in found,
        "false": bool(found - {"x1", "x5"}),
        "x5, literal": "x5" in literal,
    }


def weighted_noise(rng: np.random.Generator, kind: str, family: str) -> PseudoLikelihoodModel:
    y = rng.normal(size=600)
    frame = table(rng.normal(size=(600, 20)), y=y > 0 if family == "binomial" else y)
    return pseudolik.glm("y ~ .", frame, family, **{kind: rng.lognormal(0, 1.2, 600)})


WEIGHTED_NOISE = {
    f"{label}, log-normal `{kind}`, n = 600, p = 20": lambda rng, k=kind, f=family: weighted_noise(
        rng, k, f
    )
    for kind in ("var_weights", "sampling_weights")
    for label, family in (("Gaussian", "gaussian"), ("binary", "binomial"))
}


def vitals(rng: np.random.Generator, product: float = 0.0) -> pd.DataFrame:
    """Predictors far from 0; age and sbp have additive effects, and `product` on top."""
    z = rng.normal(size=(400, 3))
    frame = pd.DataFrame(z * [10, 15, 4] + [50, 130, 26], columns=["age", "sbp", "bmi"])
    return frame.assign(
        y=0.5 * (z[:, 0] + z[:, 1]) + product * z[:, 0] * z[:, 1] + rng.normal(size=400)
    )


def interactions(rng: np.random.Generator, product: float, hierarchy: bool) -> dict[str, Any]:
    """Say whether the truth is selected, and whether a model of the same size beats the chosen."""
    model = pseudolik.glm("y ~ (age + sbp + bmi)**2", vitals(rng, product))
    fit = model.fit(c=4, hierarchy=hierarchy)
    rivals = [
        own
        for own in itertools.combinations(model.predictor_names, len(fit.selected))
        if not hierarchy or all(part in own for term in own for part in term.split(":"))
    ]
    best = min(model.fit_subset(own, c=4).pseu_bic for own in rivals)
    truth = ["age", "sbp", "age:sbp"] if product else ["age", "sbp"]
    return {"truth": fit.selected == truth, "beaten": best < fit.pseu_bic - 1e-4}
