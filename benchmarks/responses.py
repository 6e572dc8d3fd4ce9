"""The families that are no GLM: noise, coverage, robustness and the blocks between them."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

import pseudolik
from benchmarks.patterns import rates
from pseudolik.likelihoods.negative_binomial import NegativeBinomial
from pseudolik.likelihoods.ordinal import Ordinal
from tests.designs import errors, table

# By experiment's name, the left of its formula and its family.
KINDS = {
    "cox": ("Surv(cox, died)", "cox"),
    "ordinal": ("ordinal", "ordinal"),
    "probit": ("probit", Ordinal("probit")),
    "multinomial": ("multinomial", "multinomial"),
    "counts": ("counts", NegativeBinomial()),
    "huber": ("huber", "huber"),
    "normal": ("normal", None),
}
SLOPE = 0.5


def responses(rng: np.random.Generator, eta: np.ndarray, rows_each: int = 1) -> dict[str, Any]:
    """Draw each by its own model at `eta`, from uniforms that are correlated within a subject."""
    n = len(eta)
    normal = errors(rng, n, len(KINDS), 0.6)
    if rows_each > 1:
        normal = (
            normal + np.repeat(errors(rng, n // rows_each, len(KINDS), 0.6), rows_each, 1)
        ) / 2**0.5
    u = special.ndtr(normal)
    time, end = -np.log(u[0]) * np.exp(-eta), rng.exponential(2, n)
    chances = special.softmax(np.outer(eta, [0, 1, -1, 0]) + [0, 0, -0.3, -1], axis=1)
    return {
        "cox": np.minimum(time, end),
        "died": 1 * (time < end),
        "ordinal": np.digitize(eta + special.logit(u[1]), [-1, 0, 1, 2.5]),
        "probit": np.digitize(eta + normal[2], [-0.5, 0.5, 1.5]),
        "multinomial": np.sum(u[3][:, None] > chances.cumsum(axis=1), axis=1),
        "counts": stats.nbinom.ppf(u[4], 2, 2 / (2 + 2 * np.exp(eta))),
        "huber": eta + stats.t.ppf(u[5], 3),
        "normal": eta + normal[6],
    }


def model_of(frame: pd.DataFrame, names: list[str], right: str = ".", **options: Any) -> Any:
    formulas = [f"{KINDS[name][0]} ~ {right}" for name in names]
    return pseudolik.glm(formulas, frame, [KINDS[name][1] for name in names], **options)


FIVE = ["cox", "ordinal", "multinomial", "counts", "huber"]
# The experiments, n, p, and what is special.
NOISE = [
    *(([name], n, p, "") for name in FIVE for n, p in ((100, 200), (400, 20))),
    (FIVE, 200, 100, ""),
    (FIVE, 300, 20, "three rows a subject"),
    (FIVE, 300, 20, "sampling weights"),
    (["cox"], 400, 100, "20 events"),
    (["cox"], 300, 50, "ties and strata"),
    (["cox"], 300, 100, "rare predictors"),
    (["multinomial"], 300, 100, "rare predictors"),
    (["counts"], 100, 200, "Poisson"),
    (["huber"], 100, 200, "gross outliers"),
]


def noise(rng: np.random.Generator, number: int) -> dict[str, bool]:
    names, n, p, special_case = NOISE[number]
    x, options, right = rng.normal(size=(n, p)), dict[str, Any](), "."
    ys = responses(rng, np.zeros(n), 3 if special_case == "three rows a subject" else 1)
    ys = {key: ys[key] for key in [*names, *["died"] * ("cox" in names)]}
    if special_case == "three rows a subject":
        x[:, ::2] = np.repeat(x[::3, ::2], 3, axis=0)
        ys["id"], options["subject"] = np.arange(n) // 3, "id"
    elif special_case == "sampling weights":
        options["sampling_weights"] = rng.lognormal(0, 0.7, n)
    elif special_case == "20 events":
        ys["died"] = 1 * (np.arange(n) < 20)
    elif special_case == "ties and strata":
        ys["centre"], right = np.arange(n) % 30, ". + strata(centre)"
        ys["cox"] = np.ceil(4 * ys["cox"] * (1 + ys["centre"] % 3))
        x += rng.normal(size=(30, p))[ys["centre"]]
    elif special_case == "rare predictors":
        x = 1.0 * (x > 1.8)
    elif special_case == "Poisson":
        ys["counts"] = rng.poisson(3, n)
    elif special_case == "gross outliers":
        ys["huber"] = ERRORS["5% gross outliers"](rng, n)
    model = model_of(table(x, **ys), names, right, **options)
    fit = model.fit()
    moves = bool(fit.selected) or fit.evidence["pvalue_adjusted"].min() <= 0.05
    adaptive = moves and bool(model.fit(criterion="adaptive").selected)
    return {"`fit()` selects": bool(fit.selected), "adaptive selects": adaptive}


def coverage(rng: np.random.Generator, n: int, rows_each: int) -> dict[Any, bool]:
    """Fit all seven together. Alone, an experiment's estimates and errors are the same."""
    x = rng.normal(size=(n, 2))
    x[:, 0] = np.repeat(x[::rows_each, 0], rows_each)
    frame = table(
        x, **responses(rng, SLOPE * x.sum(axis=1), rows_each), id=np.arange(n) // rows_each
    )
    model, found = model_of(frame, list(KINDS), "x1 + x2", subject="id"), {}
    for cov_type in ("HC0", "HC2"):
        fit = model.fit_subset(["x1", "x2"], cov_type=cov_type)
        bounds = pd.concat(
            [fit.conf_int(), fit.ancillary[["ci_lower", "ci_upper"]].set_axis([0, 1], axis=1)]
        )
        truths = {f"{name}.x1": SLOPE for name in KINDS if name not in ("normal", "multinomial")}
        truths |= {"multinomial.x1[1]": SLOPE, "ordinal.0|1": -1.0, "counts.alpha": 0.5}
        for label, truth in truths.items():
            found[label, cov_type] = bounds.loc[label, 0] <= truth <= bounds.loc[label, 1]
        for label in ("cox.x1 - ordinal.x1", "multinomial.x1[1] - counts.x1"):
            found[label, cov_type] = fit.t_test(label).pvalue.item() > 0.05
        found["proportional hazards, not rejected", cov_type] = (
            fit.proportional_hazards().pvalue.iloc[-1] > 0.05
        )
    return found


ERRORS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "5% gross outliers": lambda rng, n: rng.normal(size=n) * np.where(rng.random(n) < 0.05, 20, 1),
    "t on 2 df": lambda rng, n: rng.standard_t(2, n),
}


def robustness(rng: np.random.Generator, kind: str, slope: float) -> dict[Any, float]:
    """n = p = 200, with five real predictors."""
    x = rng.normal(size=(200, 200))
    frame, found = table(x, y=slope * x[:, :5].sum(axis=1) + ERRORS[kind](rng, 200)), {}
    for family in ("huber", "gaussian"):
        selected = pseudolik.glm("y ~ .", frame, family).fit().selected
        found[family, "PSR"], found[family, "FDR"] = rates(selected, 5)
    return found


def resampled(rng: np.random.Generator, n: int = 600) -> dict[str, float]:
    """Return the slopes of one bootstrap sample of a fixed data set."""
    frame = _fixed_sample(n)
    return _slopes(frame.iloc[rng.integers(0, n, n)].reset_index(drop=True)).params.to_dict()


def sandwich(n: int = 600) -> pd.DataFrame:
    return _slopes(_fixed_sample(n)).cov_params()


def _fixed_sample(n: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 1))
    return table(x, **responses(rng, SLOPE * x[:, 0]))


def _slopes(frame: pd.DataFrame) -> Any:
    return model_of(frame, FIVE, "x1").fit_subset("x1")
