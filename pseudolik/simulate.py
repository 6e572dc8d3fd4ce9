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

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from pseudolik.base.messages import InputError, check_count, check_number, listing
from pseudolik.typing import FamilyLike, Seed

__all__ = ["Simulation", "continuous", "correlated", "fdr", "mixed", "psr", "sse"]

_EXPERIMENTS = 4
_ERROR_CORRELATION = 0.7


class Simulation(NamedTuple):
    """A simulated data set, and its truth. It unpacks into the two.

    Attributes
    ----------
    experiments : list
        Triples for `PseudoLikelihoodModel`.
    truth : DataFrame
        The true slopes, predictors by experiments.

    Examples
    --------
    >>> import pseudolik
    >>> experiments, truth = pseudolik.simulate.continuous(n=100, p=20, q=3, seed=0)
    >>> len(experiments), truth.shape
    (4, (20, 4))
    """

    experiments: list[tuple[str, FamilyLike, pd.DataFrame]]
    truth: pd.DataFrame


def continuous(n: int = 500, p: int = 200, *, q: int = 50, seed: Seed = None) -> Simulation:
    """Simulate four Gaussian experiments, as in the paper's section 5.1.

    Each measures the predictors afresh. They are correlated at 0.2 in blocks of 50.

    Parameters
    ----------
    n : int
        The number of subjects.
    p : int
        The number of predictors.
    q : int
        The number of real predictors.
    seed : int or Generator, optional
        For the random numbers.

    Returns
    -------
    Simulation
        The experiments and the true slopes.

    Examples
    --------
    >>> import pseudolik
    >>> pseudolik.simulate.continuous(n=100, p=20, q=3, seed=0).experiments[0][0]
    'y1 ~ .'
    """
    rng = _generator(n, p, q, seed)
    blocks = [slice(low, low + 50) for low in range(0, p, 50)]
    return _simulate([_normal(rng, n, p, blocks, 0.2) for _ in range(_EXPERIMENTS)], q, 0, rng)


def correlated(
    n: int = 1000, p: int = 1000, *, r: float = 0.2, q: int = 50, seed: Seed = None
) -> Simulation:
    """Simulate as `continuous` does, but with only the first 200 predictors correlated.

    This is the paper's section 5.2.

    Parameters
    ----------
    n : int
        The number of subjects.
    p : int
        The number of predictors.
    r : float
        The correlation among those 200.
    q : int
        The number of real predictors.
    seed : int or Generator, optional
        For the random numbers.

    Returns
    -------
    Simulation
        The experiments and the true slopes.

    Examples
    --------
    >>> import pseudolik
    >>> pseudolik.simulate.correlated(n=100, p=300, r=0.5, seed=0).truth.shape
    (300, 4)
    """
    rng = _generator(n, p, q, seed)
    r = check_number("r", r, 0, 1, closed=True)
    return _simulate([_normal(rng, n, p, [slice(200)], r) for _ in range(_EXPERIMENTS)], q, 0, rng)


def mixed(n: int = 1000, p: int = 200, *, q: int = 50, seed: Seed = None) -> Simulation:
    """Simulate two Gaussian and two binary responses, as in the paper's section 5.3.

    They share independent predictors. The binary responses are signs of latent Gaussian ones, and
    are fitted as logistic. Their true slopes are on the latent, probit, scale.

    Parameters
    ----------
    n : int
        The number of subjects.
    p : int
        The number of predictors.
    q : int
        The number of real predictors.
    seed : int or Generator, optional
        For the random numbers.

    Returns
    -------
    Simulation
        The experiments and the true slopes.

    Examples
    --------
    >>> import pseudolik
    >>> experiments, truth = pseudolik.simulate.mixed(n=100, p=20, q=3, seed=0)
    >>> [type(family).__name__ for _, family, _ in experiments]
    ['Gaussian', 'Gaussian', 'Binomial', 'Binomial']
    """
    rng = _generator(n, p, q, seed)
    return _simulate([_normal(rng, n, p, [], 0.0)] * _EXPERIMENTS, q, 2, rng)


def psr(selected: Iterable[str], truth: pd.DataFrame) -> float:
    """Return the positive selection rate.

    Parameters
    ----------
    selected : list of str
        The selected predictors.
    truth : DataFrame
        The true slopes of a `Simulation`.

    Returns
    -------
    float
        The share of the real predictors that were selected.

    Examples
    --------
    >>> import pseudolik
    >>> experiments, truth = pseudolik.simulate.continuous(n=200, p=20, q=4, seed=0)
    >>> pseudolik.simulate.psr(["x1", "x9"], truth)
    0.25
    """
    real = _real(truth)
    return len(real.intersection(selected)) / len(real) if real else float("nan")


def fdr(selected: Iterable[str], truth: pd.DataFrame) -> float:
    """Return the false discovery rate.

    Parameters
    ----------
    selected : list of str
        The selected predictors.
    truth : DataFrame
        The true slopes of a `Simulation`.

    Returns
    -------
    float
        The share of the selected predictors that are false, or 0 if none was selected.

    Examples
    --------
    >>> import pseudolik
    >>> experiments, truth = pseudolik.simulate.continuous(n=200, p=20, q=4, seed=0)
    >>> pseudolik.simulate.fdr(["x1", "x9"], truth)
    0.5
    """
    chosen = set(selected)
    return len(chosen - _real(truth)) / max(len(chosen), 1)


def sse(params: pd.Series, truth: pd.DataFrame) -> float:
    """Return the slopes' sum of squared errors.

    Parameters
    ----------
    params : Series
        A fit's ``params`` or ``penalized_params``.
    truth : DataFrame
        The true slopes of a `Simulation`.

    Returns
    -------
    float
        Over all predictors and experiments. An unselected slope counts as 0.

    Examples
    --------
    >>> import pseudolik
    >>> experiments, truth = pseudolik.simulate.continuous(n=200, p=20, q=4, seed=0)
    >>> results = pseudolik.PseudoLikelihoodModel(experiments).fit()
    >>> round(pseudolik.simulate.sse(results.params, truth), 1)
    0.1
    """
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
