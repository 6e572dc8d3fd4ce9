"""Effects planted in real responses, beside real predictors.

Permuting the responses' rows makes noise that keeps their skew and correlation. Flipping each
row's sign makes noise whose spread also follows the predictors. An effect is added to permuted
responses, and is the same for all subjects or varies by an exponential factor.
"""

from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pseudolik
from benchmarks.patterns import rates
from tests.designs import table, varying_effects

EFFECTS = 6
_LEAST_CARRIERS = 20  # rows off a predictor's commonest value, for it to be given an effect


@dataclass(frozen=True)
class Source:
    """Where a design's columns come from, and the family that its responses are given."""

    predictors: str
    responses: str
    family: str = "gaussian"
    rows: int | None = None


SOURCES = {
    "mutations; five drugs": Source("mutations", "drugs"),
    "600 rows of mutations; six counts as Gaussian": Source("mutations", "visits", rows=600),
    "300 probes; six other probes": Source("probes", "other probes"),
    "600 rows of mutations; five drugs, binary": Source("mutations", "drugs", "binomial", 600),
    "600 rows of mutations; six counts": Source("mutations", "visits", "quasipoisson", 600),
    "600 rows of mutations; two survival times": Source("mutations", "times", "cox", 600),
}
SIMULATED = "simulated skewed predictors; 18 responses"


@cache
def _columns(folder: Path, name: str) -> np.ndarray:
    file, columns = {
        "mutations": ("hiv", slice(5, None)),
        "drugs": ("hiv", slice(5)),
        "visits": ("nmes", slice(6)),
        "probes": ("genes_2", slice(2, 302)),
        "other probes": ("genes_2", slice(302, 308)),
        "times": ("rotterdam", ["rtime", "dtime", "recur", "death"]),
    }[name]
    frame = pd.read_csv(folder / f"{file}.csv")
    return (frame[columns] if isinstance(columns, list) else frame.iloc[:, columns]).to_numpy(float)


def _draw(rng: np.random.Generator, folder: Path, source: Source) -> tuple[np.ndarray, np.ndarray]:
    """Return predictors that vary, in a random order, and their own rows' responses or others."""
    x, y = _columns(folder, source.predictors), _columns(folder, source.responses)
    rows = rng.permutation(len(x))[: source.rows]
    y = y[rows] if len(x) == len(y) else rng.permutation(y)[: len(rows)]
    x = x[rows]
    return rng.permutation(x[:, x.std(axis=0) > 0], axis=1), y


def _effects(rng: np.random.Generator, x: np.ndarray, y: np.ndarray, varying: bool) -> np.ndarray:
    """Return the (effects, rows, K) shifts by `x`, in standard deviations of the responses.

    Half of the slope vectors b are normal draws, and half act on one response. The non-centrality
    n b'R^-1 b is 50 + K for fixed effects and 300 for varying ones.
    """
    n, count = y.shape
    slopes = rng.normal(size=(EFFECTS, count))
    slopes[::2] *= np.arange(count) == rng.integers(count, size=(EFFECTS // 2, 1))
    length = np.sum(slopes * np.linalg.solve(np.corrcoef(y.T), slopes.T).T, axis=1)
    slopes *= np.sqrt((300 if varying else 50 + count) / (n * length))[:, None]
    x = (x - np.median(x, axis=0)) / x.std(axis=0)
    return (x * rng.exponential(size=x.shape) if varying else x).T[:, :, None] * slopes[:, None]


def _respond(rng: np.random.Generator, family: str, y: np.ndarray, shifts: np.ndarray) -> Any:
    """Move real responses by the `shifts`, in the way that suits the family.

    Counts gain Poisson counts with the shift's size as their mean. Times are divided by exp(shift),
    and a binary response is the top fifth of a moved one. Censoring and cutting lose much of the
    information, so those two have their shifts doubled.
    """
    if family == "quasipoisson":
        return y + rng.poisson(np.abs(shifts).sum(axis=0) * y.std(axis=0))
    shift = shifts.sum(axis=0)
    if family == "cox":
        return np.hstack([y[:, :2] * np.exp(-2 * shift), y[:, 2:]])
    if family == "binomial":
        moved = y + 2 * shift * y.std(axis=0)
        return 1 * (moved >= np.quantile(moved, 0.8, axis=0))
    return y + shift * y.std(axis=0)


def triples_of(x: np.ndarray, y: np.ndarray, family: str) -> list[Any]:
    """Return each response's triple."""
    frame = table(x)
    if family == "cox":
        triples = [
            ("Surv(time, status) ~ .", family, frame.assign(time=y[:, k], status=y[:, 2 + k]))
            for k in range(2)
        ]
    else:
        frame = frame.assign(**{f"y{k}": column for k, column in enumerate(y.T)})
        terms = " + ".join(frame.columns[: x.shape[1]])
        triples = [(f"y{k} ~ {terms}", family, frame) for k in range(y.shape[1])]
    return triples


def planted_data(rng: np.random.Generator, folder: Path, name: str, varying: bool) -> Any:
    """Return the predictors, the responses, their family, and how many predictors are real.

    The real ones come first.
    """
    if name == SIMULATED:
        return *varying_effects(rng), "gaussian", 3
    source = SOURCES[name]
    x, y = _draw(rng, folder, source)
    y = rng.permutation(y)
    common = np.sum(x != np.median(x, axis=0), axis=0) >= _LEAST_CARRIERS
    x = x[:, np.argsort(~common, kind="stable")]
    shifts = _effects(rng, x[:, :EFFECTS], y[:, :2] if source.family == "cox" else y, varying)
    return x, _respond(rng, source.family, y, shifts), source.family, EFFECTS


def recovery(rng: np.random.Generator, folder: Path, name: str, varying: bool) -> dict[Any, float]:
    """Return the PSR and FDR of the default, the adaptive search and separate analyses."""
    x, y, family, real = planted_data(rng, folder, name, varying)
    triples = triples_of(x, y, family)
    model = pseudolik.PseudoLikelihoodModel(triples)
    # Each at 5% / K, so that their union has a family-wise error of 5%.
    tables = [pseudolik.PseudoLikelihoodModel([triple]).fit().evidence for triple in triples]
    level = 0.05 / len(tables)
    selected = {
        "fit()": model.fit().selected,
        "separate": {name for each in tables for name in each.index[each.pvalue_adjusted <= level]},
        "adaptive": model.fit(criterion="adaptive").selected,
    }
    return {
        (method, rate): value
        for method, names in selected.items()
        for rate, value in zip(("PSR", "FDR"), rates(names, real), strict=True)
    }


def noise_model(rng: np.random.Generator, folder: Path, name: str, flipped: bool) -> Any:
    """Return a model of real responses that were permuted, or centred and given random signs."""
    source = SOURCES[name]
    x, y = _draw(rng, folder, source)
    y = (y - y.mean(axis=0)) * rng.choice([-1, 1], (len(y), 1)) if flipped else rng.permutation(y)
    if source.family == "binomial":
        y = 1 * (y >= np.quantile(y, 0.8, axis=0))
    return pseudolik.PseudoLikelihoodModel(triples_of(x, y, source.family))
