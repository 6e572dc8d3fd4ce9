"""One prediction from experiments that model one response, by stacking (Breiman 1996).

Each such experiment is a *block* of predictors. With eta_k the linear predictor of block k, less
its offset and its training mean, the combined one is

    offset + intercept + sum_k w_k eta_k,    w_k >= 0.

The intercept and weights maximise the likelihood of the rows as the folds predicted them. The
weights need not sum to 1: blocks that hold different parts of the signal should add up.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from pseudolik.base.linalg import SINGLE_PRECISION
from pseudolik.base.messages import InputError, listing, plural
from pseudolik.design.problem import ExperimentData, Problem
from pseudolik.design.sample_size import FEW_ROWS, can_fit
from pseudolik.likelihoods.abilities import fitted_family, outcomes
from pseudolik.likelihoods.family import Family
from pseudolik.likelihoods.likelihood import Response
from pseudolik.likelihoods.survival import STRATUM, SurvivalFamily
from pseudolik.search.solver.nonnegative import nonnegative_fit


def obstacle(problem: Problem) -> str | None:
    """Say why the experiments are no blocks for one response, or return None if they are."""
    experiments = problem.experiments
    if len(experiments) < 2:
        return "the model has only one experiment"
    if problem.kinship:
        return "each has a polygenic part of its own, which kinship= cannot combine"
    if len(problem.linked) > 1:
        first, second = (experiments[linked.experiments[0]].name for linked in problem.linked[:2])
        return (
            f"experiments {first!r} and {second!r} share no subjects. If they should, check "
            "subject=. For separate sites, use a fit's predict(estimates='pooled')"
        )
    for first_block, second_block in combinations(experiments, 2):
        if difference := _difference(first_block, second_block):
            return f"experiments {first_block.name!r} and {second_block.name!r} have {difference}"
    return None


def _row_keys(data: ExperimentData) -> np.ndarray:
    """Return numbers that are equal for the same row in different experiments."""
    return data.subjects if data.visits is None else data.visits


def _difference(first: ExperimentData, second: ExperimentData) -> str | None:
    """Say how two experiments' responses differ, on the rows that they share."""
    families = first.response.family, second.response.family
    if len({(family.name, family.link_name) for family in families}) > 1:
        return "different families or links"
    if len({tuple(map(str, outcomes(family))) for family in families}) > 1:
        return "responses with different levels, or with their levels in another order"
    _, *rows = np.intersect1d(_row_keys(first), _row_keys(second), return_indices=True)
    a, b = first.response.take(rows[0]), second.response.take(rows[1])
    if not (n_rows := len(a.y)):
        return None
    same = np.isclose(a.y, b.y, rtol=SINGLE_PRECISION, atol=0).reshape(n_rows, -1)
    if isinstance(a.family, SurvivalFamily):  # each numbers the strata in its own order
        strata = np.array([a.y[:, STRATUM], b.y[:, STRATUM]])
        counts = {np.unique(strata, axis=1).shape[1], *(len(set(codes)) for codes in strata)}
        same[:, STRATUM] = len(counts) == 1
    if count := int(np.sum(~same.all(axis=1))):
        return f"different responses in {count:,} of the {plural(n_rows, 'row')} that they share"
    if not np.allclose(a.offset, b.offset):
        return "different offsets"
    if not np.allclose(a.prior / a.prior.mean(), b.prior / b.prior.mean()):
        return "different weights of rows"
    return None


@dataclass(frozen=True)
class Stack:
    """The fitted combination of some blocks."""

    weights: np.ndarray  # (blocks,)
    intercepts: np.ndarray  # (linear predictors,)
    family: Family  # with its thresholds or baseline hazard, in the first block's coding


class Stacker:
    """Fits a `Stack` for any set of the blocks, on the rows that have them all."""

    def __init__(
        self, problem: Problem, responses: Sequence[Response], held_out: Sequence[np.ndarray]
    ) -> None:
        """`held_out` has each block's (linear predictors, rows) eta_k, NaN where a fold failed."""
        self._names = [data.name for data in problem.experiments]
        self._keys = list(map(_row_keys, problem.experiments))
        self._responses = responses
        self._held_out = held_out

    def fit(self, blocks: Sequence[int]) -> Stack:
        """Return the weights of the `blocks`, which are numbers of experiments."""
        response, etas = self._shared_rows(blocks)
        likelihood = response.likelihood
        ones = np.ones((int(not response.family.absorbs_intercept), len(response.y)))
        constants = response.family.equations.expand(ones)
        spread = np.where(etas.any(axis=1), etas.std(axis=1), 1.0)
        x = np.vstack([constants, etas / spread[:, None]])
        bounded = np.arange(len(x)) >= len(constants)
        coef = nonnegative_fit(x, bounded, likelihood)
        intercepts = coef[~bounded] if len(constants) else np.zeros(1)
        family = fitted_family(likelihood, likelihood.offset + coef @ x)
        return Stack(coef[bounded] / spread, intercepts, family)

    def _shared_rows(self, blocks: Sequence[int]) -> tuple[Response, np.ndarray]:
        """Return the response and the (blocks, rows) eta_k of the rows that all of them scored."""
        scored = [self._keys[k][~np.isnan(self._held_out[k][0])] for k in blocks]
        keys, counts = np.unique(np.concatenate(scored), return_counts=True)
        shared = keys[counts == len(blocks)]
        rows = [np.intersect1d(self._keys[k], shared, return_indices=True)[1] for k in blocks]
        response = self._responses[blocks[0]].take(rows[0])
        if len(shared) < FEW_ROWS or not can_fit(response, len(blocks) + 1):
            raise InputError(
                f"Only {plural(len(shared), 'row')} of the fit had all of "
                f"{listing([self._names[k] for k in blocks])}, too few to learn their weights. "
                "Pass fewer of these blocks."
            )
        etas = [
            self._held_out[k][:, of_block].ravel() for k, of_block in zip(blocks, rows, strict=True)
        ]
        return response, np.array(etas)
