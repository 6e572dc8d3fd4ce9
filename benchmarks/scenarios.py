"""Seeded data sets for the accuracy study. The tests run a few replicates of the same ones."""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.families import Binomial, links

from pseudolik import Experiment, PseudoLikelihoodModel
from tests.designs import (
    counts,
    errors,
    gaussian_noise,
    own_predictors,
    repeated,
    shared_predictors,
    signed_effects,
    table,
    three_families,
)


def factor_noise(rng: np.random.Generator) -> PseudoLikelihoodModel:
    def draw(size: Any) -> np.ndarray:
        return rng.choice(list("abcde"), size).astype(object)

    return own_predictors(rng, lambda x: rng.normal(size=100), "gaussian", 100, 50, draw=draw)


def unequal_noise(rng: np.random.Generator) -> PseudoLikelihoodModel:
    experiments = [
        Experiment("y ~ .", None, table(rng.normal(size=(n, 300)), y=rng.normal(size=n)), weight=w)
        for n, w in [(40, 5.0), (100, 1.0), (400, 0.3)]
    ]
    return PseudoLikelihoodModel(experiments, subject=False)


NOISE = {
    "two Gaussian, n = 100, p = 1000": gaussian_noise,
    "two binary, n = 100, p = 1000": lambda rng: own_predictors(
        rng, lambda x: rng.random(100) < 0.5, "binomial", 100, 1000
    ),
    "four responses correlated at 0.8, n = 200, p = 500": lambda rng: shared_predictors(
        rng.normal(size=(200, 500)), errors(rng, 200, 4, 0.8), [None] * 4
    ),
    "K = 1, n = 100, p = 1000": lambda rng: gaussian_noise(rng, count=1),
    "K = 20, n = 100, p = 200": lambda rng: gaussian_noise(rng, p=200, count=20),
    "K = 20 correlated at 0.5, n = 100, p = 200": lambda rng: shared_predictors(
        rng.normal(size=(100, 200)), errors(rng, 100, 20, 0.5), [None] * 20
    ),
    "p = 3, n = 100": lambda rng: gaussian_noise(rng, p=3),
    "50 five-level factors, n = 100": factor_noise,
    "50 subjects of 4 rows, p = 200": repeated,
    "20 subjects of 10 rows, p = 200": lambda rng: repeated(rng, 20, 10),
    "binary, 50 subjects of 4 rows, p = 200": lambda rng: repeated(rng, binary=True),
    "sizes 40, 100, 400 with weights 5, 1, 0.3, p = 300": unequal_noise,
    "error spread exp(0.7 x1), n = 100, p = 300": lambda rng: own_predictors(
        rng, lambda x: np.exp(0.7 * x[:, 0]) * rng.normal(size=100), None, 100, 300
    ),
    "counts of 6 times Poisson's variance, n = 100, p = 500": lambda rng: counts(rng, 1.0),
    "counts of 16 times Poisson's variance, n = 100, p = 500": lambda rng: counts(rng, 3.0),
    "counts of 1.3 times Poisson's variance, K = 1, n = 100, p = 500": lambda rng: counts(
        rng, 0.06, count=1
    ),
}
# Outside what the criterion holds; the study reports it as a limit.
SKEWED = {
    "log-normal predictors and response, n = 100, p = 500": lambda rng: own_predictors(
        rng, lambda x: rng.lognormal(size=100), None, 100, 500, draw=rng.lognormal
    )
}
# Each with the number of real predictors, which come first.
SMALL = {
    "two Gaussian, 5 effects of 0.5, n = 100, p = 1000": (
        lambda rng: signed_effects(rng, 0.5, 5, False),
        5,
    ),
    "two logistic, 3 effects of 1.5, n = 100, p = 1000": (
        lambda rng: signed_effects(rng, 1.5, 3, True),
        3,
    ),
    "60 subjects of 4 rows, 3 effects of 0.7, p = 200": (lambda rng: repeated(rng, 60, 4, 0.7), 3),
    "overdispersed counts, 3 effects of 0.4, n = 200, p = 500": (
        lambda rng: counts(rng, 1.0, 200, effect=0.4),
        3,
    ),
}


def coverage(rng: np.random.Generator) -> dict[Any, Any]:
    """Say which 95% intervals cover the truth, by the Godambe and by the naive covariance."""
    effects = np.array([0.5, -0.5, 0.4])
    x, ys = three_families(rng, 1000, 50, effects)
    fit = shared_predictors(x, ys, [None, None, Binomial(links.Probit())]).fit()
    unit = pd.DataFrame(np.eye(len(fit.params)), fit.params.index, fit.params.index)
    covariances = {"Godambe": fit.cov_params(), "naive": np.linalg.inv(fit.sensitivity)}
    covered = {}
    for name, first, second in [
        ("Gaussian coefficient", "y1", None),
        ("probit coefficient", "y3", None),
        ("Gaussian less Gaussian", "y1", "y2"),
        ("Gaussian less probit", "y1", "y3"),
    ]:
        contrast = unit[f"{first}.x1"] - (unit[f"{second}.x1"] if second else 0)
        error = contrast @ fit.params - (0 if second else effects[0])
        for kind, cov in covariances.items():
            covered[name, kind] = error**2 <= 1.959964**2 * (contrast @ cov @ contrast)
    return covered


# n, p, the real effects, the correlation between predictors, and options of the fit.
SPLITS = {
    "no effects, n = 200, p = 100": (200, 100, [], 0.0, {}),
    "5 effects of 0.3, n = 300, p = 100": (300, 100, [0.3, -0.3, 0.3, -0.3, 0.3], 0.0, {}),
    "the same, predictors correlated at 0.3": (300, 100, [0.3, -0.3, 0.3, -0.3, 0.3], 0.3, {}),
    "the same, independent, with c = 1": (300, 100, [0.3, -0.3, 0.3, -0.3, 0.3], 0.0, {"c": 1}),
    "2 effects of 0.8, n = 80, p = 50, c = 1": (80, 50, [0.8, -0.8], 0.0, {"c": 1}),
}


def split_errors(rng: np.random.Generator, name: str, n_splits: int = 50) -> dict[Any, Any]:
    """Compare multi-split p-values with a fit's own, Bonferroni-adjusted over what it selects."""
    n, p, effects, between, options = SPLITS[name]
    x, ys = three_families(rng, n, p, np.array(effects), between=between)
    model = shared_predictors(x, ys, [None, None, "binomial"])
    naive = model.fit(**options).predictor_tests()["pvalue"]
    found = {
        "split": set(model.split_inference(n_splits, rng, **options).significant()),
        "naive": set(naive.index[naive * len(naive) <= 0.05]),
    }
    real = {f"x{j + 1}" for j in range(len(effects))}
    outcome = {}
    for kind, names in found.items():
        outcome[kind, "error"] = bool(names - real)
        outcome[kind, "power"] = len(names & real) / len(real) if real else np.nan
    return outcome
