"""The simulation designs of Gao and Carroll's section 5, and their measures.

Each design has four experiments ``y1`` to ``y4`` on the same subjects. The first `q` of `p`
predictors have effects drawn from U(0.05, 0.5), and errors are normal with variance 1 and
correlation 0.7 between experiments.

Examples
--------
>>> import pseudolik
>>> experiments, truth = continuous(n=500, p=100, q=10, seed=0)
>>> results = pseudolik.PseudoLikelihoodModel(experiments).fit()
>>> psr(results.selected, truth), fdr(results.selected, truth)
(1.0, 0.0)
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from pseudolik.messages import InputError, check_count, check_number, listing
from pseudolik.typing import FamilyLike, Seed

__all__ = ["Simulation", "continuous", "correlated", "fdr", "mixed", "psr", "sse"]

_EXPERIMENTS = 4
_ERROR_CORRELATION = 0.7


class Simulation(NamedTuple):
    """Triples for `PseudoLikelihoodModel`, and the true slopes, predictors by experiments."""

    experiments: list[tuple[str, FamilyLike, pd.DataFrame]]
    truth: pd.DataFrame


def continuous(n: int = 500, p: int = 200, *, q: int = 50, seed: Seed = None) -> Simulation:
    """Section 5.1: own predictors in each experiment, correlated at 0.2 in blocks of 50."""
    rng = _generator(n, p, q, seed)
    blocks = [slice(low, low + 50) for low in range(0, p, 50)]
    return _simulate([_normal(rng, n, p, blocks, 0.2) for _ in range(_EXPERIMENTS)], q, 0, rng)


def correlated(
    n: int = 1000, p: int = 1000, *, r: float = 0.2, q: int = 50, seed: Seed = None
) -> Simulation:
    """Section 5.2: as `continuous`, but only the first 200 predictors correlate, at `r`."""
    rng = _generator(n, p, q, seed)
    r = check_number("r", r, 0, 1, closed=True)
    return _simulate([_normal(rng, n, p, [slice(200)], r) for _ in range(_EXPERIMENTS)], q, 0, rng)


def mixed(n: int = 1000, p: int = 200, *, q: int = 50, seed: Seed = None) -> Simulation:
    """Section 5.3: two Gaussian and two binary responses on the same independent predictors.

    The binary responses are signs of latent Gaussian ones and are fitted as logistic. Their
    `truth` is on the latent, probit, scale.
    """
    rng = _generator(n, p, q, seed)
    return _simulate([_normal(rng, n, p, [], 0.0)] * _EXPERIMENTS, q, 2, rng)


def psr(selected: Iterable[str], truth: pd.DataFrame) -> float:
    """Return the positive selection rate: the share of true predictors that were selected."""
    real = _real(truth)
    return len(real.intersection(selected)) / len(real) if real else float("nan")


def fdr(selected: Iterable[str], truth: pd.DataFrame) -> float:
    """Return the false discovery rate: the share of selected predictors that are false, or 0."""
    chosen = set(selected)
    return len(chosen - _real(truth)) / max(len(chosen), 1)


def sse(params: pd.Series, truth: pd.DataFrame) -> float:
    """Return the slopes' sum of squared errors, from `params` or `penalized_params`."""
    labels = pd.Index([f"{name}.{predictor}" for name in truth for predictor in truth.index])
    unknown = [name for name in params.index.difference(labels) if not name.endswith(".Intercept")]
    if unknown:
        raise InputError(f"truth has no {listing(unknown)}. Keep the experiments' default names.")
    return float(np.sum((params.reindex(labels, fill_value=0.0) - truth.to_numpy().T.ravel()) ** 2))


def _real(truth: pd.DataFrame) -> set[str]:
    return set(truth.index[truth.ne(0).any(axis=1)])


def _generator(n: int, p: int, q: int, seed: Seed) -> np.random.Generator:
    check_count("n", n, 1)
    check_count(f"With q={q} true predictors, p", p, max(check_count("q", q, 0), 1))
    return np.random.default_rng(seed)


def _normal(rng: np.random.Generator, n: int, p: int, blocks: list[slice], r: float) -> np.ndarray:
    """Return (p, n) standard normals, correlated at `r` within each block."""
    x = rng.standard_normal((p, n))
    for block in blocks:
        x[block] = np.sqrt(1 - r) * x[block] + np.sqrt(r) * rng.standard_normal(n)
    return x


def _simulate(xs: list[np.ndarray], q: int, n_binary: int, rng: np.random.Generator) -> Simulation:
    """Draw a response for each (p, n) design; the last `n_binary` are cut at 0.

    Experiments that are given the same array share one frame.
    """
    p, n = xs[0].shape
    predictors = [f"x{j + 1}" for j in range(p)]
    names = [f"y{k + 1}" for k in range(len(xs))]
    kinds = [families.Gaussian] * (len(xs) - n_binary) + [families.Binomial] * n_binary
    truth = np.zeros((len(xs), p))
    truth[:, :q] = rng.uniform(0.05, 0.5, (len(xs), q))
    errors = _normal(rng, n, len(xs), [slice(None)], _ERROR_CORRELATION)
    responses: dict[int, dict[str, np.ndarray]] = {}
    for k, x in enumerate(xs):
        y = truth[k, :q] @ x[:q] + errors[k]
        is_binary = kinds[k] is families.Binomial
        responses.setdefault(id(x), {})[names[k]] = (y > 0).astype(int) if is_binary else y
    frames = {
        key: pd.concat([pd.DataFrame(responses[key]), pd.DataFrame(x.T, None, predictors)], axis=1)
        for key, x in {id(x): x for x in xs}.items()
    }
    triples = [(f"{names[k]} ~ .", kinds[k](), frames[id(x)]) for k, x in enumerate(xs)]
    return Simulation(triples, pd.DataFrame(truth.T, predictors, names))
