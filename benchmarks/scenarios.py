"""Seeded data sets for the accuracy study. The tests run a few replicates of the same ones."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.genmod.families import Binomial, links

from pseudolik import Experiment, PseudoLikelihoodModel


def table(x: np.ndarray, **responses: Any) -> pd.DataFrame:
    return pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(x.shape[1])]).assign(**responses)


def errors(rng: np.random.Generator, n: int, count: int, correlation: float) -> np.ndarray:
    """Return (count, n) standard normals with one correlation between rows."""
    common = np.sqrt(correlation) * rng.normal(size=n)
    return common + np.sqrt(1 - correlation) * rng.normal(size=(count, n))


def own_predictors(
    rng: np.random.Generator,
    respond: Callable[[np.ndarray], np.ndarray],
    family: str | None,
    n: int,
    p: int,
    count: int = 2,
    draw: Callable[..., np.ndarray] | None = None,
) -> PseudoLikelihoodModel:
    """Each experiment measures the predictors afresh; `respond` maps them to a response."""
    xs = [(draw or rng.normal)(size=(n, p)) for _ in range(count)]
    return PseudoLikelihoodModel([("y ~ .", family, table(x, y=respond(x))) for x in xs])


def shared_predictors(
    x: np.ndarray, ys: Any, families: list[Any], **options: Any
) -> PseudoLikelihoodModel:
    frame = table(x, **{f"y{k + 1}": y for k, y in enumerate(ys)})
    if "subject" in options:
        frame["id"], options["subject"] = options["subject"], "id"
    triples = [(f"y{k + 1} ~ .", family, frame) for k, family in enumerate(families)]
    return PseudoLikelihoodModel(triples, **options)


def gaussian_noise(
    rng: np.random.Generator, n: int = 100, p: int = 1000, count: int = 2
) -> PseudoLikelihoodModel:
    return own_predictors(rng, lambda x: rng.normal(size=n), "gaussian", n, p, count)


def factor_noise(rng: np.random.Generator) -> PseudoLikelihoodModel:
    def draw(size: Any) -> np.ndarray:
        return rng.choice(list("abcde"), size).astype(object)

    return own_predictors(rng, lambda x: rng.normal(size=100), "gaussian", 100, 50, draw=draw)


def repeated(
    rng: np.random.Generator,
    subjects: int = 50,
    rows: int = 4,
    effect: float = 0.0,
    binary: bool = False,
) -> PseudoLikelihoodModel:
    """Half of the predictors vary only between subjects."""
    ids = np.repeat(np.arange(subjects), rows)
    x = rng.normal(size=(subjects, 200))[ids]
    x[:, 1::2] = rng.normal(size=(len(ids), 100))
    ys = effect * x[:, :3].sum(axis=1) + rng.normal(size=(2, subjects))[:, ids]
    ys += 0.7 * rng.normal(size=ys.shape)
    families = ["binomial" if binary else "gaussian"] * 2
    return shared_predictors(x, ys > 0 if binary else ys, families, subject=ids)


def unequal_noise(rng: np.random.Generator) -> PseudoLikelihoodModel:
    experiments = [
        Experiment("y ~ .", None, table(rng.normal(size=(n, 300)), y=rng.normal(size=n)), weight=w)
        for n, w in [(40, 5.0), (100, 1.0), (400, 0.3)]
    ]
    return PseudoLikelihoodModel(experiments, subject=False)


def counts(
    rng: np.random.Generator, alpha: float, n: int = 100, count: int = 2, effect: float = 0.0
) -> PseudoLikelihoodModel:
    """Negative binomial counts, of variance mu + alpha mu^2, fitted as Poisson."""

    def respond(x: np.ndarray) -> np.ndarray:
        mean = 5 * np.exp(effect * x[:, :3].sum(axis=1))
        return rng.poisson(mean * rng.gamma(1 / alpha, alpha, n))

    return own_predictors(rng, respond, "poisson", n, 500, count)


def signed_effects(
    rng: np.random.Generator, size: Any, q: int, logistic: bool
) -> PseudoLikelihoodModel:
    def respond(x: np.ndarray) -> np.ndarray:
        eta = x[:, :q] @ (size * rng.choice([-1, 1], q))
        return eta + rng.logistic(size=100) > 0 if logistic else eta + rng.normal(size=100)

    return own_predictors(rng, respond, "binomial" if logistic else "gaussian", 100, 1000)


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


def three_families(
    rng: np.random.Generator,
    n: int,
    p: int,
    effects: np.ndarray,
    correlation: float = 0.7,
    between: float = 0.0,
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Two Gaussian and one probit response with correlated errors, on shared predictors."""
    x = errors(rng, n, p, between).T
    latent = x[:, : len(effects)] @ effects + errors(rng, n, 3, correlation)
    return x, [latent[0], latent[1], latent[2] > 0]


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


def ratio_test(rng: np.random.Generator, n: int = 300) -> dict[Any, Any]:
    """Say whether a true null is rejected at 5%, by the weighted and by the plain chi-square."""
    x, ys = three_families(rng, n, 2, np.array([0.5]), correlation=0.8)
    model = shared_predictors(x, ys, [None, None, "binomial"])
    larger, smaller = (model.fit_subset(terms, c=1) for terms in (["x1", "x2"], "x1"))
    statistic, pvalue, df = larger.compare_lr_test(smaller)
    return {"weighted": pvalue < 0.05, "plain": stats.chi2.sf(statistic, df) < 0.05}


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
