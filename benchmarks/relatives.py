"""``kinship=`` on real and simulated relatives, for the accuracy study."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import pseudolik
from benchmarks.common import print_table
from tests.relatives import Panel, selects_any, sibships

YIELDS = ["yield1", "yield2", "yield4", "yield5"]

# By name: the panel, the kinship that is fitted, and the traits' options.
NOISE: dict[str, tuple[str, str | None, dict[str, Any]]] = {
    "wheat, polygenic; no kinship": ("wheat", None, {}),
    "wheat, polygenic": ("wheat", "markers", {}),
    "the same, genetic correlation 0.8": ("wheat", "markers", {"genetic": 0.8}),
    "the same, with 25% gaps": ("wheat", "markers", {"genetic": 0.8, "gaps": 0.25}),
    "wheat, polygenic, residual correlation 0.8": ("wheat", "markers", {"residual": 0.8}),
    "wheat, polygenic, one trait at 4 sites": ("wheat", "markers", {"sites": 4}),
    "the same at 20 sites of 30": ("wheat", "markers", {"sites": 20}),
    "wheat, pedigree noise": ("wheat", "pedigree", {"noise": "pedigree", "genetic": 0.8}),
    "the same, kinship from the markers": (
        "wheat",
        "markers",
        {"noise": "pedigree", "genetic": 0.8},
    ),
    "sibships": ("sibships", "pedigree", {"noise": "pedigree"}),
    "sibships, genetic correlation 0.8": (
        "sibships",
        "pedigree",
        {"noise": "pedigree", "genetic": 0.8},
    ),
}
# By name: the panel, the effect of a standardised marker, and the traits' options.
PLANTED: dict[str, tuple[str, float, dict[str, Any]]] = {
    "wheat": ("wheat", 0.2, {}),
    "wheat, 25% gaps": ("wheat", 0.2, {"gaps": 0.25}),
    "wheat, genetic correlation 0.5": ("wheat", 0.25, {"genetic": 0.5}),
    "sibships": ("sibships", 0.14, {"noise": "pedigree"}),
    "unrelated": ("unrelated", 0.11, {"h2": 0}),
}


@cache
def panel(name: str, folder: Path) -> Panel:
    """Return the real wheat lines, or 400 simulated subjects with 1,000 markers."""
    if name != "wheat":
        size = 8 if name == "sibships" else 1
        return sibships(np.random.default_rng(0), 400 // size, size, 1000)
    markers = pd.read_csv(folder / "wheat.csv.gz").drop(columns=["line", *YIELDS])
    pedigree = pd.read_csv(folder / "wheat_pedigree.csv.gz", index_col=0)
    return Panel(markers.to_numpy("int8"), pedigree.to_numpy())


def noise(rng: np.random.Generator, folder: Path, name: str) -> dict[str, bool]:
    source, kinship, options = NOISE[name]
    return selects_any(rng, panel(source, folder), kinship, **options)


def planted(rng: np.random.Generator, folder: Path, name: str) -> dict[str, float]:
    """Return the share of five planted markers that each analysis finds, and its false ones."""
    source, effect, options = PLANTED[name]
    subjects = panel(source, folder)
    traits, real = subjects.plant(rng, subjects.traits(rng, **options), effect)
    model = subjects.model(traits)
    scan = model.associations(estimates=True)
    t = scan.filter(like="coef.").to_numpy() / scan.filter(like="std_err.").to_numpy()
    pvalues = 2 * stats.t.sf(np.abs(t), traits.count().to_numpy() - 2)
    lists = {
        "scans": scan.index[np.any(pvalues < 0.05 / pvalues.size, axis=1)],
        "adaptive": model.fit(criterion="adaptive").selected,
        "no kinship": subjects.model(traits, None).fit(criterion="adaptive").selected,
    }
    found = {key: len(set(real).intersection(each)) for key, each in lists.items()}
    false = {f"false, {key}": len(lists[key]) - count for key, count in found.items()}
    return {key: count / len(real) for key, count in found.items()} | false


def wheat_predictions(folder: Path) -> None:
    """Print the held-out R^2 of the four yields, by method, in five folds of the lines."""
    wheat = pd.read_csv(folder / "wheat.csv.gz")
    pedigree = pd.read_csv(folder / "wheat_pedigree.csv.gz", index_col=0)
    folds = np.random.default_rng(0).permutation(len(wheat)) % 5
    predicted: dict[str, list[pd.DataFrame]] = {}
    for fold in range(5):
        train, test = wheat[folds != fold], wheat[folds == fold]
        plain, by_markers, by_pedigree = (
            pseudolik.glm(
                [f"{name} ~ ." for name in YIELDS], train, subject="line", kinship=kinship
            )
            for kinship in (None, "predictors", pedigree)
        )
        rules: dict[str, Any] = {
            "no kinship, `fit()`": plain.fit(),
            "no kinship, ridge": plain.cross_validate(5, 0, penalty="ridge"),
            "markers, `fit()`": by_markers.fit(),
            "markers, auto": by_markers.cross_validate(5, 0, penalty="auto"),
            "pedigree, `fit()`": by_pedigree.fit(),
            "pedigree, auto": by_pedigree.cross_validate(5, 0, penalty="auto"),
        }
        for name, rule in rules.items():
            predicted.setdefault(name, []).append(rule.predict(test))
    errors = {name: ((pd.concat(p) - wheat[YIELDS]) ** 2).mean() for name, p in predicted.items()}
    shares = 1 - pd.DataFrame(errors).T / wheat[YIELDS].var(ddof=0)
    rows = shares.assign(mean=shares.mean(axis=1)).map("{:.3f}".format).reset_index().to_numpy()
    print_table("Among relatives", ["kinship, and prediction", *YIELDS, "mean"], rows.tolist())
