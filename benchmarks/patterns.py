"""Designs for the evidence: patterns of effects, hard null laws, and stand-ins."""

from typing import Any

import numpy as np

from pseudolik import PseudoLikelihoodModel
from tests import designs
from tests.designs import REAL, K, errors, own_predictors, pattern_data, shared_predictors, table


def rates(selected: Any, real: int) -> tuple[float, float]:
    found = sum(int(name[1:]) <= real for name in selected)
    return found / real, (len(selected) - found) / max(len(selected), 1)


def pattern_study(
    rng: np.random.Generator, layout: str, pattern: str, separate: bool = True
) -> dict[Any, float]:
    data = pattern_data(rng, layout, pattern)
    triples = [("y ~ .", family, table(x, y=y)) for x, y, family in data]
    model = PseudoLikelihoodModel(triples, subject=False if layout == "studies" else None)
    found = {
        "fit()": model.fit().selected,
        "adaptive": model.fit(criterion="adaptive").selected,
        "fdr=0.1": model.fit(fdr=0.1).selected,
    }
    if separate:  # each at 5% / K, so that their union has a family-wise error of 5%
        tables = [PseudoLikelihoodModel([triple]).fit().evidence for triple in triples]
        found["separate"] = list(
            {name for one in tables for name in one.index[one.pvalue_adjusted <= 0.05 / K]}
        )
    return {
        (kind, name): value
        for kind, own in found.items()
        for name, value in zip(("PSR", "FDR"), rates(own, REAL), strict=True)
    }


def _rare(rng: np.random.Generator, n: int, p: int) -> np.ndarray:
    return 1.0 * (rng.random((n, p)) < np.geomspace(0.01, 0.2, p))


def _scaled_together(rng: np.random.Generator) -> PseudoLikelihoodModel:
    size = np.exp(0.35 * rng.normal(size=200))
    return shared_predictors(
        rng.normal(size=(200, 300)) * size[:, None], errors(rng, 200, 3, 0.5) * size, [None] * 3
    )


def _partly_shared(rng: np.random.Generator) -> PseudoLikelihoodModel:
    ys = np.where(rng.random((5, 200)) < 0.3, np.nan, errors(rng, 200, 5, 0.9))
    return shared_predictors(rng.normal(size=(200, 300)), ys, [None] * 5)


def _unequal_clusters(rng: np.random.Generator) -> PseudoLikelihoodModel:
    ids = np.repeat(np.arange(40), np.geomspace(1, 40, 40).astype(int))
    x = rng.normal(size=(40, 100))[ids]
    x[:, 1::2] = 0.5 * x[:, 1::2] + rng.normal(size=(len(ids), 50))
    ys = errors(rng, 40, 3, 0.5)[:, ids] + errors(rng, len(ids), 3, 0.7)
    return shared_predictors(x, ys, [None] * 3, subject=ids)


HARD_NOISE = {
    "rare binary predictors, 3 rare events, n = 400, p = 300": lambda rng: shared_predictors(
        _rare(rng, 400, 300), errors(rng, 400, 3, 0.5) > 1.75, ["binomial"] * 3
    ),
    "rare binary predictors, 3 log-normal responses, n = 300, p = 300": lambda rng: (
        shared_predictors(_rare(rng, 300, 300), np.exp(errors(rng, 300, 3, 0.5)), [None] * 3)
    ),
    "rare binary predictors, 4 studies of rare events, n = 200, p = 200": lambda rng: (
        own_predictors(
            rng,
            lambda x: np.arange(200) < 10,
            "binomial",
            200,
            200,
            4,
            draw=lambda size: _rare(rng, *size),
        )
    ),
    "4 log-normal responses, n = 100, p = 300": lambda rng: shared_predictors(
        rng.normal(size=(100, 300)), np.exp(errors(rng, 100, 4, 0.6)), [None] * 4
    ),
    "K = 40 correlated at 0.5, n = 60, p = 100": lambda rng: shared_predictors(
        rng.normal(size=(60, 100)), errors(rng, 60, 40, 0.5), [None] * 40
    ),
    "K = 40 correlated at 0.5, n = 30, p = 100": lambda rng: shared_predictors(
        rng.normal(size=(30, 100)), errors(rng, 30, 40, 0.5), [None] * 40
    ),
    "predictors and errors of one random scale, n = 200, p = 300": _scaled_together,
    "5 responses correlated at 0.9, 30% missing, n = 200, p = 300": _partly_shared,
    "40 subjects of 1 to 40 rows, 3 responses, p = 100": _unequal_clusters,
    "rare binary predictors, counts with gross outliers, n = 150, p = 100": designs.outlying_counts,
}


def separation(rng: np.random.Generator) -> dict[Any, float]:
    """Return each search's PSR near separation, and whether it adds any noise."""
    model = designs.nearly_separated(rng)
    outcomes = {}
    for criterion in ("pseu-bic", "adaptive"):
        psr, fdr = rates(model.fit(criterion=criterion).selected, 3)
        outcomes |= {(criterion, "PSR"): psr, (criterion, "adds noise"): fdr > 0}
    return outcomes


RELATED = [("independent", False), ("linked", False)] + [
    (structure, remedy) for structure in ("sibships", "ancestry") for remedy in (False, True)
]


def related(rng: np.random.Generator, structure: str, remedy: bool) -> dict[str, Any]:
    fit = designs.genotype_study(rng, structure, remedy).fit(criterion="adaptive")
    return {
        "inflation": fit.inflation,
        "selects": bool(fit.selected),
        "warns": any("inflated" in note for note in fit.notes),
    }


STAND_INS = [(0.98, 1, "one"), (0.98, 4, "three"), (0.9, 10, "three, mixed"), (0.7, 20, "one")]


def stand_in(
    rng: np.random.Generator, correlation: float, copies: int, kind: str
) -> dict[str, Any]:
    """x1 is real, and the next `copies` predictors are correlated with it."""
    x = rng.normal(size=(200, 50))
    x[:, 1 : copies + 1] = (
        correlation * x[:, :1] + np.sqrt(1 - correlation**2) * x[:, 1 : copies + 1]
    )
    ys = list(0.45 * x[:, 0] + errors(rng, 200, 1 if kind == "one" else 3, 0.7))
    families: list[str | None] = [None] * len(ys)
    if kind == "three, mixed":
        ys[1:], families[1:] = [y > 0 for y in ys[1:]], ["binomial"] * 2
    fit = designs.shared_predictors(x, ys, families).fit()
    near = [name for name in fit.selected if int(name[1:]) <= copies + 1]
    sets = fit.alternatives()
    members = set(sets.alternative[sets.predictor.isin(near)])
    found = {"wrong": "x1" not in near, "covered": "x1" in members, "size": len(members)}
    return found if near else dict.fromkeys(found, np.nan)
