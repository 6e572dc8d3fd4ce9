"""The cells of Gao and Carroll's three results tables, with the figures they report."""

from typing import Any

import numpy as np
import pandas as pd

from pseudolik import Experiment, PseudoLikelihoodModel, PseudoLikelihoodResults, simulate

SETTINGS = {"small_sample": False, "refine": False, "max_selected": 150}

# (design, p, n): PSR and FDR in percent for (integrated, single) at c = 1, then at c = 6.
RATES = {
    ("continuous", 200, 500): [(100, 2), (91, 28), (99, 0), (73, 3)],
    ("continuous", 200, 1000): [(100, 0), (96, 27), (100, 0), (90, 4)],
    ("continuous", 1000, 500): [(100, 7), (81, 35), (99, 0), (57, 2)],
    ("continuous", 1000, 1000): [(100, 0), (91, 29), (100, 0), (81, 4)],
    ("mixed", 200, 1000): [(100, 1), (96, 30), (93, 0), (89, 5)],
    ("mixed", 200, 1500): [(100, 1), (99, 29), (97, 0), (94, 5)],
    ("mixed", 1000, 1000): [(99, 1), (90, 34), (83, 0), (81, 5)],
    ("mixed", 1000, 1500): [(100, 1), (95, 32), (96, 0), (88, 4)],
}
COLUMNS = [("integrated", 1), ("single", 1), ("integrated", 6), ("single", 6)]
# (r, penalty): PSR, FDR and 100 x SSE of the penalised estimate. The paper does not state c.
CORRELATED = {
    (0.2, "lasso"): (100, 1, 224),
    (0.2, "scad"): (100, 0, 47),
    (0.5, "lasso"): (99, 3, 464),
    (0.5, "scad"): (99, 1, 282),
}


def known_variance(triples: list[tuple[str, Any, pd.DataFrame]]) -> PseudoLikelihoodModel:
    return PseudoLikelihoodModel([Experiment(*triple, scale=1.0) for triple in triples])


def measures(
    key: tuple[str, int],
    fit: PseudoLikelihoodResults,
    truth: pd.DataFrame,
    params: pd.Series | None = None,
) -> dict[Any, Any]:
    found = {"PSR": simulate.psr(fit.selected, truth), "FDR": simulate.fdr(fit.selected, truth)}
    if params is not None:
        found["SSE"] = simulate.sse(params, truth)
    return {(*key, name): value for name, value in found.items()}


def defaults(
    rng: np.random.Generator, design: str, p: int, n: int, r: float | None = None
) -> dict[Any, Any]:
    """One replicate of a design with the default options, and with the adaptive criterion."""
    triples, truth = getattr(simulate, design)(n, p, seed=rng, **({} if r is None else {"r": r}))
    model = PseudoLikelihoodModel(triples)
    fit = model.fit()
    found = measures(("default", 0), fit, truth, None if r is None else fit.params)
    return found | measures(("adaptive", 0), model.fit(criterion="adaptive"), truth)


def rates(rng: np.random.Generator, design: str, p: int, n: int) -> dict[Any, Any]:
    """One replicate of a row of the first or third table."""
    triples, truth = getattr(simulate, design)(n, p, seed=rng)
    _, family, frame = triples[0]
    alone = "y1 ~ ." + "".join(f" - {name}" for name in truth.columns[1:] if name in frame)
    models = {
        "integrated": known_variance(triples),
        "single": known_variance([(alone, family, frame)]),
    }
    found = {}
    for kind, c in COLUMNS:
        found |= measures((kind, c), models[kind].fit(c=c, **SETTINGS), truth)
    return found


def correlated(rng: np.random.Generator, r: float) -> dict[Any, Any]:
    """One replicate of a row of the second table."""
    triples, truth = simulate.correlated(r=r, seed=rng)
    model, found = known_variance(triples), {}
    for penalty in ("lasso", "scad"):
        for c in (1, 6):
            fit = model.fit(penalty, c=c, **SETTINGS)
            found |= measures((penalty, c), fit, truth, fit.penalized_params)
            last = max(i for i, own in enumerate(fit.path.selected) if own == fit.selected)
            found[penalty, c, "last SSE"] = simulate.sse(fit.path.params.iloc[last], truth)
    return found


def sensitivity(rng: np.random.Generator) -> dict[Any, Any]:
    """One replicate of the cells that differ most from the paper's, under other settings."""
    triples, truth = simulate.continuous(500, 1000, seed=rng)
    single, found = known_variance(triples[:1]), {}
    for most in (50, 75, 150):
        for c in (1, 6):
            fit = single.fit(c=c, **SETTINGS | {"max_selected": most})
            found |= measures((f"single, p = 1000, n = 500, `max_selected={most}`", c), fit, truth)
    triples, truth = simulate.mixed(1000, 1000, seed=rng)
    model = known_variance(triples)
    for flag in (False, True):
        fit = model.fit(c=1, **SETTINGS | {"small_sample": flag})
        found |= measures((f"mixed, p = n = 1000, `small_sample={flag}`", 1), fit, truth)
    return found
