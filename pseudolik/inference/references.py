"""The noise of a sandwich, worked out from the subjects or, without them, from coefficients' df."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse.csgraph import connected_components

from pseudolik import linalg
from pseudolik.inference.degrees_of_freedom import SandwichAccuracy
from pseudolik.inference.joint import Reference, SandwichNoise, restricted, white_basis
from pseudolik.inference.working_model import WorkingModel, satterthwaite
from pseudolik.linalg import slices
from pseudolik.problem import ExperimentData, link


class SubjectReference(Reference):
    """HC2's law, from the subjects themselves."""

    def __init__(self, influences: Sequence[WorkingModel], cov: np.ndarray) -> None:
        self.influences, self.cov = influences, cov
        self._where = slices([len(one.x) for one in influences])
        self._linked = link([one.data for one in influences])
        self._spread = []  # each experiment's observed standard errors over its working ones
        for one, place in zip(influences, self._where, strict=True):
            seen = np.trace(one.lower.T @ cov[place, place] @ one.lower)
            self._spread.append(np.sqrt(seen / (np.trace(one.variance) + 1e-300)))

    def _whitened(self, contrasts: np.ndarray) -> dict[int, np.ndarray]:
        return {
            k: self._spread[k] * self.influences[k].whiten(contrasts[:, place])
            for k, place in enumerate(self._where)
            if contrasts[:, place].any()
        }

    def df(self, contrast: np.ndarray) -> float:
        parts = self._whitened(contrast[None])
        total = sum(np.sum(own**2) for own in parts.values())
        lost = sum(np.sum((own @ self.influences[k].lost) ** 2) for k, own in parts.items())
        if not parts or lost > 0.01 * total:
            return np.nan
        traces, squares = [], []
        for linked in self._linked:
            diagonal, factors, middles = np.zeros(linked.n_subjects), [], []
            for k, positions in zip(linked.experiments, linked.positions, strict=True):
                if k in parts:
                    own, factor, middle = self.influences[k].residual_products(parts[k][0])
                    diagonal[positions] += own
                    factors.append(np.zeros((len(factor), linked.n_subjects)))
                    factors[-1][:, positions] = factor
                    middles.append(middle)
            if factors:
                stacked, middle = np.vstack(factors), block_diag(*middles)
                traces.append(diagonal.sum() + np.sum(stacked * (middle @ stacked)))
                squares.append(traces[-1] ** 2 / satterthwaite(diagonal, stacked, middle))
        return float(sum(traces) ** 2 / sum(squares))

    def noise(self, contrasts: np.ndarray) -> SandwichNoise:
        parts = self._whitened(contrasts)
        working = np.zeros((len(contrasts),) * 2)
        for k, own in parts.items():
            working += own @ self.influences[k].variance @ own.T
        basis = white_basis(working)
        q, units = len(basis), [np.zeros((2, 0))]
        seen: list[tuple[ExperimentData, np.ndarray, np.ndarray, np.ndarray]] = []
        fragility, start = np.zeros((q, q)), 0
        for linked in self._linked if q else ():
            involved = [
                (k, at)
                for k, at in zip(linked.experiments, linked.positions, strict=True)
                if k in parts
            ]
            if not involved:
                continue
            sums, first = np.zeros((3, linked.n_subjects)), len(seen)
            for k, positions in involved:
                directions, values, rest = np.linalg.svd(basis @ parts[k], full_matrices=False)
                rank = values > 1e-9 * values[0]
                pulls = (values[rank, None] * rest[rank]) @ self.influences[k].pulls
                sums[:, positions] += _subject_sums(self.influences[k], pulls)
                places = start + np.arange(linked.n_subjects)[positions]
                seen.append((self.influences[k].data, places, directions[:, rank], pulls))
            mass, squares, fitted = sums + [[1e-300], [0], [0]]
            left = np.maximum(1 - fitted / mass, 1e-8)
            # Products between experiments are left out of `squares`; this bound allows for them.
            own = np.minimum(np.maximum(squares / mass, mass / q) / left, 1)
            for data, places, directions, pulls in seen[first:]:
                by_row = (
                    own[places - start]
                    if data.repeats is None
                    else data.repeats.T @ own[places - start]
                )
                fragility += directions @ linalg.weighted_gram(pulls, by_row) @ directions.T
            units.append(np.array([own, mass / left]))
            start += linked.n_subjects
        turn, along = np.linalg.eigh(fragility)[1].T, np.zeros((q, start))
        for data, places, directions, pulls in seen:
            along[:, places] += data.by_subject((turn @ directions @ pulls) ** 2)
        own, crowd = np.hstack(units)
        return SandwichNoise(turn @ basis, along, own, crowd)


def _subject_sums(influence: WorkingModel, pulls: np.ndarray) -> np.ndarray:
    """Return each subject's tr(Omega), tr(Omega^2) and h tr(Omega) within one experiment."""
    by_subject = influence.data.by_subject
    each = by_subject(pulls**2)
    mass = each.sum(axis=0)
    squares = mass**2
    if influence.data.repeats is not None:
        squares = np.sum([np.sum(by_subject(pulls * own) ** 2, axis=0) for own in pulls], axis=0)
    return np.array([mass, squares, np.sum(each * influence.leverage(pulls), axis=0)])


class WelchReference(Reference):
    """Any covariance's law, roughly, from its coefficients' df as in Welch's test."""

    def __init__(
        self,
        supports: Sequence[SandwichAccuracy],
        cov: np.ndarray,
        to_data: np.ndarray,
        from_data: np.ndarray,
    ) -> None:
        """`to_data` takes standardised parameters to the coefficients that `supports` describe."""
        self.cov, self._from_data = cov, from_data
        self._df = np.concatenate([one.df for one in supports])
        self._bias = np.concatenate([one.bias for one in supports])
        self._variance = np.einsum("ij,ij->i", to_data @ cov, to_data)
        where = slices([len(one.df) for one in supports])
        touching = np.array([[cov[a, b].any() for a in where] for b in where])
        self.sets = connected_components(touching, directed=False)[1]  # by experiment
        self._set_of = np.repeat(self.sets, [len(one.df) for one in supports])

    def _weights(self, contrasts: np.ndarray) -> np.ndarray:
        """Return what each coefficient adds to the contrasts' variance, correlations aside."""
        return np.sum((contrasts @ self._from_data) ** 2, axis=0) * self._variance

    def df(self, contrast: np.ndarray) -> float:
        weights = self._weights(contrast[None])
        if not weights.any() or weights[np.isnan(self._df)].sum() > 0.01 * weights.sum():
            return np.nan
        return self.noise(contrast[None]).wishart_df

    def noise(self, contrasts: np.ndarray) -> SandwichNoise:
        basis = white_basis(restricted(contrasts, self.cov))
        white, noise = basis @ contrasts, np.nan_to_num(1 / self._df, nan=1.0)
        weights = self._weights(white) + 1e-300
        sets = [self._set_of == label for label in np.unique(self._set_of[white.any(axis=0)])]
        omega = np.array([restricted(white * inside, self.cov) for inside in sets]).reshape(
            len(sets), len(basis), len(basis)
        )
        each = np.array([np.average(noise[inside], weights=weights[inside]) for inside in sets])
        mass = np.einsum("uii->u", omega) + 1e-300
        own = each * np.sum(omega**2, axis=(1, 2)) / mass
        turn = np.linalg.eigh(np.tensordot(own, omega, 1))[1].T
        along = np.sum((turn @ omega) * turn, axis=2).T
        return SandwichNoise(
            turn @ basis, along, own, each * mass, float(np.average(self._bias, weights=weights))
        )
