"""The three tests in double precision and with their checks, for predictors in batches."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pseudolik import linalg
from pseudolik.columns.store import batches, map_predictors
from pseudolik.distributions import log_beta_tail
from pseudolik.evidence import patterns, tails
from pseudolik.evidence.patterns import PatternTests
from pseudolik.evidence.variance import LinkedScores, score_variance, significant_excess
from pseudolik.linalg import TINY
from pseudolik.problem import SINGLE_COLUMN
from pseudolik.scores.approximation import ModelApproximation
from pseudolik.scores.efficient import EfficientScores
from pseudolik.scores.quadratic import QuadraticApproximation
from pseudolik.solver.scaling import ScaledProblem

ScoresOf = Callable[[QuadraticApproximation, np.ndarray], EfficientScores]


def precise_tests(
    approximation: ModelApproximation, groups: np.ndarray, scores_of: ScoresOf
) -> PatternTests:
    """Test the sorted `groups`, whose scores `scores_of` gives."""
    stores = [at.store for at in approximation]
    for store in stores if len(groups) else ():
        _ = store.row_squares  # which takes all columns, so a worker could not compute it
    # A plain list leaves behind the screening arrays, which workers do not need.
    test = partial(_in_batches, approximation.scaled, list(approximation), scores_of)
    fields = (vars(part).values() for part in map_predictors(stores, groups, test))
    return PatternTests(*map(np.concatenate, zip(*fields, strict=True)))


def _in_batches(
    scaled: ScaledProblem,
    approximation: list[QuadraticApproximation],
    scores_of: ScoresOf,
    groups: np.ndarray,
) -> PatternTests:
    """Test predictors of one shape together, in the experiments that can show their effects."""
    tests = PatternTests.empty(len(groups))
    for alike in scaled.by_shape(groups):
        widths = [int(at.store.width[alike[0]]) * at.has_residuals for at in approximation]
        used = {k: at for k, at in enumerate(approximation) if widths[k]}
        elements = sum(widths[k] * at.data.n_rows for k, at in used.items()) + sum(widths) ** 2
        for part in batches(alike, elements, approximation[0].store) if used else ():
            scores = {k: scores_of(at, part) for k, at in used.items()}
            tests.put(np.searchsorted(groups, part), _Batch(scaled, scores, part).tests())
    return tests


class _Batch:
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
        self.owner = np.repeat(list(self.scores), [s.x.shape[1] for s in self.scores.values()])
        self.places = linalg.slices([len(linked.owner) for linked in self.sets])
        cov = np.zeros((len(groups), len(self.owner), len(self.owner)))
        self.df = np.zeros(len(self.owner))
        for linked, variance, place in zip(self.sets, self.variances, self.places, strict=True):
            cov[:, place, place] = variance.null
            self.df[place] = variance.subjects_df[linked.owner]
        diagonal = np.einsum("gdd->gd", cov)
        same_owner = self.owner[:, None] == self.owner
        mean = (diagonal @ same_owner) / np.maximum((diagonal > 0) @ same_owner.astype(float), 1)
        self.unit = 1 / np.sqrt(np.where(mean > 0, mean, np.inf))
        self.cov = patterns.semidefinite(cov * self.unit[:, :, None] * self.unit[:, None, :])
        self.z = np.hstack([scores.z for scores in self.scores.values()]) * self.unit

    def tests(self) -> PatternTests:
        """Test all of z, and with several experiments the best single one and equal effects."""
        z = self.z
        cov = self.cov
        owner = self.owner
        tests = PatternTests.empty(len(self.groups))
        joint = patterns.project(z, cov, np.eye(len(owner))[None])
        tests.log_p[:, patterns.SCATTERED], tests.discount[:], residual_df = self._checked(joint)
        r_squared = np.minimum(joint.statistic / residual_df, 1 - 1e-12)
        tests.ratio[:] = -residual_df * np.log1p(-r_squared)
        tests.df[:] = joint.df
        unadjusted = np.ones_like(cov) * np.eye(len(owner))
        tests.lead[:] = patterns.best_single(z, cov, unadjusted, owner)[1][:, None]
        if len(self.scores) > 1:
            aim = patterns.shrunk_precision(cov, owner, self.df)
            single, tests.lead[:, 1], count = patterns.best_single(z, cov, aim, owner)
            log_p = patterns.any_of(self._checked(single)[0] + np.log(np.maximum(count, 1)))
            tests.log_p[:, patterns.SINGLE] = np.where(count > 1, log_p, np.inf)
            equal = patterns.project(z, cov, aim @ self._equal_effects())
            log_p = self._checked(equal)[0]
            tests.log_p[:, patterns.EQUAL] = np.where(equal.df < joint.df, log_p, np.inf)
        tests.lead[joint.df == 0] = -1
        return tests

    def _checked(self, test: patterns.ChiSquare) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return log P, the factor by which the checks lower the statistic, and its residual df.

        Along the test's direction, the sandwich replaces the model's variance where it is
        significantly larger. `tails` then allows for rare or skewed values.
        """
        direction = test.direction * self.unit
        products = []
        sandwich, modelled, noise = np.zeros((3, len(direction)))
        for linked, variance, place in zip(self.sets, self.variances, self.places, strict=True):
            part = direction[:, place]
            sandwich += np.einsum("gd,gde,ge->g", part, variance.sandwich, part)
            modelled += (expected := np.einsum("gd,gde,ge->g", part, variance.modelled, part))
            noise += 8 * expected**2 / linked.n_subjects  # of a sum of squared products of normals
            products += tails.split(linked, variance, part)
        excess = significant_excess(sandwich - modelled, np.sqrt(noise))
        for_variance = 1 / (1 + excess / np.maximum(modelled, 1e-12))
        for_tails, residual_df = tails.discount(products, test.statistic * for_variance)
        log_p = log_beta_tail(test.statistic * for_variance * for_tails, test.df, residual_df)
        return log_p, for_variance * for_tails, residual_df

    def _equal_effects(self) -> np.ndarray:
        """Return (batch, D, m): the means of z under m effects that are equal in standard units."""
        each = [self._equal_effects_of(g, int(j)) for g, j in enumerate(self.groups)]
        means = np.zeros((len(each), len(self.owner), max(mean.shape[1] for mean in each)))
        for padded, mean in zip(means, each, strict=True):
            padded[:, : mean.shape[1]] = mean
        return means * np.sqrt(self.df)[:, None]

    def _equal_effects_of(self, position: int, predictor: int) -> np.ndarray:
        """Return one predictor's (D, m) directions, with a factor's levels matched by name."""
        bases = [s.at.data.matrix.effect_bases.get(predictor) for s in self.scores.values()]
        if not any(bases):
            return np.ones((len(self.owner), 1))
        filled = [basis or SINGLE_COLUMN for basis in bases]
        keys = list(dict.fromkeys(key for basis in filled for key in basis.keys))
        directions = np.zeros((len(self.owner), len(keys)))
        for (k, scores), basis in zip(self.scores.items(), filled, strict=True):
            store = scores.at.store
            columns = store.columns_of([predictor])
            inverse_sd = store.inverse_sd[columns]
            means = scores.at.curvature.times(scores.x[position]) @ store.gather(columns).T
            means = means / np.where(inverse_sd > 0, inverse_sd, np.inf) @ basis.matrix
            cells = np.ix_(self.owner == k, list(map(keys.index, basis.keys)))
            directions[cells] = means / (np.linalg.norm(means) + TINY)
        return directions
