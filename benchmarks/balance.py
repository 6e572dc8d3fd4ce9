"""Designs in which one experiment overstates its information, and designs with interactions."""

import numpy as np

import pseudolik
from pseudolik import PseudoLikelihoodModel
from tests.designs import table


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
