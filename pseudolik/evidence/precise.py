"""The three tests in full, for a batch of predictors of one shape."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pseudolik import linalg
from pseudolik.columns.store import across
from pseudolik.evidence import patterns, tails
from pseudolik.evidence.variance import Members, Variance, believed, variance
from pseudolik.scores.approximation import QuadraticApproximation, batches, by_shape
from pseudolik.scores.efficient import EfficientScores, informative
from pseudolik.solver.scaling import ScaledProblem


@dataclass(frozen=True)
class Tests:
    """By predictor."""

    log_p: np.ndarray  # (predictors, patterns); infinite for a test that adds nothing
    lead: (
        np.ndarray
    )  # (predictors, 2) the experiment with the largest z, and with the single effect
    ratio: np.ndarray  # a likelihood ratio for effects of any pattern, with no allowances
    df: np.ndarray
    allowance: np.ndarray  # the factor that the checks put on it

    @classmethod
    def empty(cls, size: int) -> "Tests":
        log_p = np.tile([np.inf, 0.0, np.inf], (size, 1))
        return cls(log_p, np.full((size, 2), -1), np.zeros(size), np.zeros(size), np.ones(size))

    def put(self, where: np.ndarray, other: "Tests") -> None:
        for name, values in vars(other).items():
            getattr(self, name)[where] = values


def precise(
    scaled: ScaledProblem,
    local: list[QuadraticApproximation],
    groups: np.ndarray,
    piece: Callable[[QuadraticApproximation, np.ndarray], EfficientScores],
) -> Tests:
    """Test the sorted `groups`, whose scores `piece` gives."""
    stores = [one.experiment.columns for one in local]
    for store in stores if len(groups) else ():
        _ = store.row_squares  # which takes all columns, so a worker could not compute it
    parts = across(stores, groups, partial(_in_batches, scaled, list(local), piece))
    return Tests(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


def _in_batches(
    scaled: ScaledProblem,
    local: list[QuadraticApproximation],
    piece: Callable[[QuadraticApproximation, np.ndarray], EfficientScores],
    groups: np.ndarray,
) -> Tests:
    tests = Tests.empty(len(groups))
    for alike in by_shape(scaled, groups):
        used = {
            k: one
            for k, one in enumerate(local)
            if one.experiment.columns.width[alike[0]] and informative(one)
        }
        widths = [int(one.experiment.columns.width[alike[0]]) for one in used.values()]
        each = sum(
            w * one.experiment.data.n_rows for w, one in zip(widths, used.values(), strict=True)
        )
        for part in (
            batches(alike, each + sum(widths) ** 2, local[0].experiment.columns) if used else []
        ):
            pieces = {k: piece(one, part) for k, one in used.items()}
            tests.put(np.searchsorted(groups, part), _Batch(scaled, pieces, part).tests())
    return tests


class _Batch:
    """Scores are stacked by linked set, and scaled to variance 1 within each experiment."""

    def __init__(
        self, scaled: ScaledProblem, pieces: dict[int, EfficientScores], groups: np.ndarray
    ) -> None:
        self.groups = groups
        self.sets = [
            Members(one, pieces)
            for one in scaled.problem.linked
            if not pieces.keys().isdisjoint(one.experiments)
        ]
        self.variances: list[Variance] = [variance(members) for members in self.sets]
        self.pieces = {k: pieces[k] for members in self.sets for k in members.numbers}
        self.owner = np.repeat(
            list(self.pieces), [piece.x.shape[1] for piece in self.pieces.values()]
        )
        self.places = linalg.slices([len(members.owner) for members in self.sets])
        cov = np.zeros((len(groups), *[len(self.owner)] * 2))
        for place, own in zip(self.places, self.variances, strict=True):
            cov[:, place, place] = own.null
        diagonal, same = np.einsum("gdd->gd", cov), self.owner[:, None] == self.owner
        mean = (diagonal @ same) / np.maximum((diagonal > 0) @ same.astype(float), 1)
        self.unit = 1 / np.sqrt(np.where(mean > 0, mean, np.inf))
        self.cov = patterns.mended(cov * self.unit[:, :, None] * self.unit[:, None, :])
        self.z = np.hstack([piece.z for piece in self.pieces.values()]) * self.unit
        self.df = np.concatenate(
            [
                own.subjects_df[members.owner]
                for members, own in zip(self.sets, self.variances, strict=True)
            ]
        )

    def tests(self) -> Tests:
        z, cov, owner, found = self.z, self.cov, self.owner, Tests.empty(len(self.groups))
        joint = patterns.project(z, cov, np.eye(len(owner))[None])
        found.log_p[:, patterns.SCATTERED], found.allowance[:], spare = self._checked(joint)
        share = np.minimum(joint.statistic / spare, 1 - 1e-12)
        found.ratio[:], found.df[:] = -spare * np.log1p(-share), joint.df
        alone = (owner[:, None] == owner)[None] * np.ones_like(cov)
        found.lead[:] = patterns.best_single(z, cov, alone * np.eye(len(owner)), owner)[1][:, None]
        if len(self.pieces) > 1:
            aim = patterns.precision(cov, owner, self.df)
            single, found.lead[:, 1], count = patterns.best_single(z, cov, aim, owner)
            log_p = patterns.any_of(self._checked(single)[0] + np.log(np.maximum(count, 1)))
            found.log_p[:, patterns.SINGLE] = np.where(count > 1, log_p, np.inf)
            equal = patterns.project(z, cov, aim @ self._equal_effects())
            found.log_p[:, patterns.EQUAL] = np.where(
                equal.df < joint.df, self._checked(equal)[0], np.inf
            )
        found.lead[joint.df == 0] = -1
        return found

    def _checked(self, test: patterns.Test) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return log P, the factor by which the checks lower the statistic, and its spare df."""
        direction, sums = test.direction * self.unit, []
        seen, expected, noise = np.zeros((3, len(direction)))
        for members, own, place in zip(self.sets, self.variances, self.places, strict=True):
            part = direction[:, place]
            modelled, sandwich = (
                np.einsum("gd,gde,ge->g", part, m, part) for m in (own.modelled, own.sandwich)
            )
            seen, expected = seen + sandwich, expected + modelled
            noise += 8 * modelled**2 / members.n_subjects  # of a sum of squared products of normals
            sums += tails.split(members, own, part)
        factor = 1 / (1 + believed(seen - expected, np.sqrt(noise)) / np.maximum(expected, 1e-12))
        heavy, spare = tails.allowance(sums, test.statistic * factor)
        return (
            patterns.log_tail(test.statistic * factor * heavy, test.df, spare),
            factor * heavy,
            spare,
        )

    def _equal_effects(self) -> np.ndarray:
        """Return (batch, D, m): the means of z under effects that are equal in standard units."""
        size = np.sqrt(self.df)
        found = [self._by_meaning(g, int(j)) for g, j in enumerate(self.groups)]
        directions = np.zeros((len(found), len(size), max(own.shape[1] for own in found)))
        for target, own in zip(directions, found, strict=True):
            target[:, : own.shape[1]] = own
        return directions * size[:, None]

    def _by_meaning(self, g: int, predictor: int) -> np.ndarray:
        effect_bases = [
            p.local.experiment.data.matrix.effect_bases.get(predictor) for p in self.pieces.values()
        ]
        if not any(effect_bases):
            return np.ones((len(self.owner), 1))
        keys = [(("", 0),) if one is None else one.keys for one in effect_bases]
        column: dict[Hashable, int] = {
            key: n for n, key in enumerate(dict.fromkeys(key for own in keys for key in own))
        }
        directions = np.zeros((len(self.owner), len(column)))
        for (k, piece), meaning, own in zip(self.pieces.items(), effect_bases, keys, strict=True):
            store = piece.local.experiment.columns
            columns = store.of(np.array([predictor]))
            inverse_sd = store.inverse_sd[columns]
            means = piece.local.curvature.times(piece.x[g]) @ store.gather(columns).T
            means = (
                means
                / np.where(inverse_sd > 0, inverse_sd, np.inf)
                @ (np.eye(1) if meaning is None else meaning.matrix)
            )
            directions[np.ix_(self.owner == k, [column[key] for key in own])] = means / (
                np.linalg.norm(means) + 1e-300
            )
        return directions
