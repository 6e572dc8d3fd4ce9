"""A batch of predictors' scores in all experiments, side by side and with their covariance."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pseudolik.base import linalg
from pseudolik.base.linalg import TINY
from pseudolik.columns.store import batches
from pseudolik.design.problem import SINGLE_COLUMN, EffectBasis
from pseudolik.search.evidence import patterns
from pseudolik.search.evidence.patterns import ChiSquare
from pseudolik.search.evidence.variance import LinkedScores, score_variance
from pseudolik.search.scores.efficient import EfficientScores, between_relatives
from pseudolik.search.scores.near_refit import QuadraticApproximation
from pseudolik.search.solver.scaling import ScaledProblem

ScoresOf = Callable[[QuadraticApproximation, np.ndarray], EfficientScores]


class Batch(NamedTuple):
    """Some predictors, whose scores are yet to be computed."""

    scaled: ScaledProblem
    approximation: dict[int, QuadraticApproximation]  # by experiment
    groups: np.ndarray

    def stacked(self, scores_of: ScoresOf) -> "StackedScores":
        scores = {
            k: scores_of(quadratic, self.groups) for k, quadratic in self.approximation.items()
        }
        return StackedScores(self.scaled, scores, self.groups)


def stacked_batches(
    scaled: ScaledProblem, approximation: list[QuadraticApproximation], groups: np.ndarray
) -> Iterator[Batch]:
    """Yield predictors of one shape together, in the experiments that can show their effects."""
    for alike in scaled.by_shape(groups):
        widths = [
            int(quadratic.store.width[alike[0]]) * quadratic.has_residuals
            for quadratic in approximation
        ]
        used = {k: quadratic for k, quadratic in enumerate(approximation) if widths[k]}
        elements = (
            sum(widths[k] * quadratic.data.n_rows for k, quadratic in used.items())
            + sum(widths) ** 2
        )
        for batch in batches(alike, elements, approximation[0].store) if used else ():
            yield Batch(scaled, used, batch)


class StackedScores:
    """The scores z and their covariance R, stacked by linked set as `patterns` takes them.

    Both are scaled by `unit`, so that the variances average 1 within each experiment.
    """

    def __init__(
        self, scaled: ScaledProblem, scores: dict[int, EfficientScores], groups: np.ndarray
    ) -> None:
        """Stack the `scores`, by experiment, of `groups`: z is (groups, d), `cov` (groups, d, d).

        d counts one predictor's columns over all experiments, and `owner` gives each one's k.
        """
        self.groups = groups
        measured = (each for each in scaled.problem.linked if scores.keys() & set(each.experiments))
        self.sets = [LinkedScores(linked, scores) for linked in measured]
        self.variances = list(map(score_variance, self.sets))
        self.scores = {k: scores[k] for linked in self.sets for k in linked.experiments}
        self.owner = np.repeat(list(self.scores), [s.z.shape[1] for s in self.scores.values()])
        self.places = linalg.slices([len(linked.owner) for linked in self.sets])
        cov = np.zeros((len(groups), len(self.owner), len(self.owner)))
        self.df = np.zeros(len(self.owner))
        for linked, variance, place in zip(self.sets, self.variances, self.places, strict=True):
            cov[:, place, place] = variance.cov
            self.df[place] = variance.subjects_df[linked.owner]
        self._between_relatives = between_relatives(scaled.problem, self.scores)
        cov += self._between_relatives
        diagonal = np.einsum("gdd->gd", cov)
        same_owner = self.owner[:, None] == self.owner
        mean = (diagonal @ same_owner) / np.maximum((diagonal > 0) @ same_owner.astype(float), 1)
        self.unit = 1 / np.sqrt(np.where(mean > 0, mean, np.inf))
        self.cov = patterns.semidefinite(cov * self.unit[:, :, None] * self.unit[:, None, :])
        self.z = np.hstack([scores.z for scores in self.scores.values()]) * self.unit

    def scattered(self) -> ChiSquare:
        """Return the test of all scores."""
        return patterns.project(self.z, self.cov, np.eye(len(self.owner))[None])

    def residual_df(self, test: ChiSquare) -> np.ndarray:
        """Return Satterthwaite's df for the variance along the test's direction."""
        direction = test.direction * self.unit
        pairs = zip(self.variances, self.places, strict=True)
        variance, noise = np.sum([each.along(direction[:, place]) for each, place in pairs], axis=0)
        return np.maximum((variance**2 + TINY) / (noise + TINY), self.df.min())

    def subjects_share(self, direction: np.ndarray, which: np.ndarray) -> np.ndarray:
        """Return the share of `which` predictors' test variances that a sum over subjects sees."""
        raw = (direction * self.unit)[which]
        unseen = np.broadcast_to(self._between_relatives, self.cov.shape)[which]
        return np.maximum(1 - np.einsum("gd,gde,ge->g", raw, unseen, raw), TINY)

    def contrasts_by_set(self, test: ChiSquare) -> list[np.ndarray]:
        """Return the test's contrasts for each linked set's own, unscaled scores."""
        contrasts = test.contrasts * self.unit[:, :, None]
        return [contrasts[:, place] for place in self.places]

    def equal_effects(self) -> np.ndarray:
        """Return (batch, D, m): the means of z under m effects that are equal in standard units."""
        each = [self._equal_effects_of(g, int(j)) for g, j in enumerate(self.groups)]
        means = np.zeros((len(each), len(self.owner), max(mean.shape[1] for mean in each)))
        for padded, mean in zip(means, each, strict=True):
            padded[:, : mean.shape[1]] = mean
        return means * np.sqrt(self.df)[:, None]

    def _equal_effects_of(self, position: int, predictor: int) -> np.ndarray:
        """Return one predictor's (D, m) `equal_directions`."""
        bases = [s.quadratic.data.matrix.effect_bases.get(predictor) for s in self.scores.values()]
        if not any(bases):
            return np.ones((len(self.owner), 1))
        responses = []
        for scores in self.scores.values():
            store = scores.quadratic.store
            columns = store.columns_of([predictor])
            inverse_sd = store.inverse_sd[columns]
            means = scores.quadratic.curvature.times(scores.x[position]) @ store.gather(columns).T
            responses.append(means / np.where(inverse_sd > 0, inverse_sd, np.inf))
        return equal_directions(responses, bases)


def equal_directions(
    responses: Sequence[np.ndarray], bases: Sequence[EffectBasis | None]
) -> np.ndarray:
    """Return the (D, m) means of stacked scores under m effects that the experiments share.

    A factor's levels are matched by name. An experiment's `responses` are the (scores, columns)
    means under a unit coefficient of each column. Its part of the result has the norm 1.
    """
    filled = [basis or SINGLE_COLUMN for basis in bases]
    keys = list(dict.fromkeys(key for basis in filled for key in basis.keys))
    parts = []
    for response, basis in zip(responses, filled, strict=True):
        means = response @ basis.matrix
        parts.append(np.zeros((len(means), len(keys))))
        parts[-1][:, list(map(keys.index, basis.keys))] = means / (np.linalg.norm(means) + TINY)
    return np.vstack(parts)
