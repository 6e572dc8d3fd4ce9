"""Designs with cells missing completely at random, which are then filled or imputed."""

from typing import Any

import numpy as np

from benchmarks.patterns import rates
from pseudolik import PseudoLikelihoodModel, glm, simulate
from tests.designs import errors, gappy_cohort, imputed_fit, shared_predictors

# The correlation between predictors, the share of cells missing, and the real predictors.
COVERAGE = [
    (0.0, 0.05, 3),
    (0.5, 0.05, 3),
    (0.8, 0.05, 3),
    (0.5, 0.15, 3),
    (0.0, 0.1, 10),
    (0.5, 0.1, 10),
]


def first_design(rng: np.random.Generator) -> dict[str, float]:
    """The paper's first design at n = 500 and p = 1000, with 5% of its cells missing."""
    triples, truth = simulate.continuous(500, 1000, seed=rng)
    gappy = []
    for formula, family, frame in triples:
        gaps = (rng.random(frame.shape) < 0.05) & frame.columns.isin(truth.index)
        gappy.append((formula, family, frame.mask(gaps)))
    selected = PseudoLikelihoodModel(gappy, missing="fill").fit().selected
    return dict(zip(("PSR", "FDR"), rates(selected, 50), strict=True))


def coverage(
    rng: np.random.Generator, correlation: float, share: float, real: int
) -> dict[str, Any]:
    """Say whether x1's interval covers its 0.5, and whether the estimates kept the fills."""
    x = errors(rng, 500, 30, correlation).T
    ys = 0.5 * x[:, :real].sum(axis=1) + errors(rng, 500, 2, 0.5)
    x[rng.random(x.shape) < share] = np.nan
    fit = shared_predictors(x, ys, [None, None], missing="fill").fit()
    low, high = fit.conf_int().reindex(["y1.x1"]).iloc[0]
    doubts = "".join(note for note in fit.notes if "do not confirm" in note)
    return {
        "covered": low <= 0.5 <= high,
        "FDR": rates(fit.selected, real)[1],
        "quiet FDR": rates([name for name in fit.selected if f"'{name}'" not in doubts], real)[1],
        "kept": any("use the filled values" in note for note in fit.notes),
    }


# The options of `gappy_cohort`, and the number of imputations.
IMPUTED: dict[str, tuple[dict[str, Any], int]] = {
    "as above": ({}, 20),
    "five imputations": ({}, 5),
    "correlation 0.8": ({"correlation": 0.8}, 10),
    "40% missing, p = 10": ({"share": 0.4, "p": 10}, 10),
    "n = 100, p = 10": ({"n": 100, "p": 10}, 10),
    "binary responses, p = 10": ({"binary": True, "p": 10}, 10),
    "effects of 0.2": ({"effect": 0.2}, 10),
    "no effects": ({"effect": 0.0}, 5),
}


def imputed(rng: np.random.Generator, name: str) -> dict[str, Any]:
    """Judge `fit_imputed`, beside the PSR that the adaptive criterion has before the gaps."""
    options, m = IMPUTED[name]
    options = {"correlation": 0.5, "share": 0.15, "effect": 0.5} | options
    family = "binomial" if options.get("binary") else None
    whole, gappy = gappy_cohort(rng, **options)
    selected = glm(["y1 ~ .", "y2 ~ ."], whole, family).fit(criterion="adaptive").selected
    before = rates(selected, 3)[0] if options["effect"] else 0.0
    return {"before": before} | imputed_fit(rng, gappy, m, options["effect"], family)
