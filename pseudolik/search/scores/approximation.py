"""All experiments' quadratic approximations at one model."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pseudolik.base import linalg
from pseudolik.columns.store import ColumnStore, batches, shared_moments
from pseudolik.search.scores.candidates import Candidate, ExperimentRefit
from pseudolik.search.scores.column_scores import ColumnScores
from pseudolik.search.scores.efficient import subject_scores
from pseudolik.search.scores.near_refit import QuadraticApproximation
from pseudolik.search.scores.shared_work import SharedWorks
from pseudolik.search.solver.scaling import ScaledExperiment, ScaledProblem


class ModelApproximation(list[QuadraticApproximation]):
    """A `QuadraticApproximation` for each experiment."""

    def __init__(self, scaled: ScaledProblem, shared: SharedWorks) -> None:
        self.scaled, self.shared = scaled, shared

    def add(
        self, experiment: ScaledExperiment, refit: ExperimentRefit, x: np.ndarray, eta: np.ndarray
    ) -> None:
        """Approximate one more experiment at `eta`, where the model's columns are `x`."""
        likelihood, store = experiment.likelihood, experiment.columns
        curvature = likelihood.curvature(eta).scaled(1 / refit.scale)
        scores = likelihood.scores(eta, likelihood.evaluate(eta)[1]).scaled(1 / refit.scale)
        weight = curvature.equal_weight
        shared = self.shared.of(store, refit.columns, x) if weight else None
        root = linalg.inverse_root(weight * shared.gram if shared else curvature.gram(x))
        several = len(self.scaled.sharing.get(store, ())) > 1
        self.append(
            QuadraticApproximation(
                experiment, refit, x, eta, curvature, scores, root, shared, several
            )
        )

    @cached_property
    def column_scores(self) -> list[ColumnScores]:
        """Every column beside the model, by experiment, from passes that they share."""
        weights, scores = (
            [quadratic.curvature.diagonal for quadratic in self],
            [quadratic.scores.values for quadratic in self],
        )
        moments = shared_moments([quadratic.store for quadratic in self], weights, scores)
        return [
            ColumnScores.of(quadratic, *sums[1:])
            for quadratic, sums in zip(self, moments, strict=True)
        ]

    @cached_property
    def screened_gains(self) -> np.ndarray:
        """The rise in 2 l_I that adding each predictor promises, by its `column_scores`."""
        return np.sum(
            [s.quadratic.as_ratio(s.statistics(), -1) for s in self.column_scores], axis=0
        )

    def gains(self, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return that rise in double precision, and the rise in d*; both are 0 outside `groups`."""
        gain, df = np.zeros((2, self.scaled.problem.n_predictors))
        for quadratic, batch in self.in_batches(groups):
            if quadratic.store.width[batch[0]]:
                scores = subject_scores(quadratic, batch)
                gain[batch] += quadratic.as_ratio(np.sum(scores.sum(axis=2) ** 2, axis=1), -1)
                df[batch] += quadratic.experiment.weight * np.einsum("gdi,gdi->g", scores, scores)
        return gain, df

    def in_batches(self, groups: np.ndarray) -> Iterator[tuple[QuadraticApproximation, np.ndarray]]:
        """Pair experiments with batches of predictors, like experiments next to each other."""
        for alike in self.scaled.by_shape(groups):
            for store, members in self.scaled.sharing.items():
                for batch in batches(alike, store.width[alike[0]] * store.n_rows, store):
                    yield from ((self[k], batch) for k in members)


def approximate(scaled: ScaledProblem, model: Candidate) -> ModelApproximation:
    """Approximate every experiment at `model`."""
    approximation = ModelApproximation(scaled, SharedWorks(scaled))
    values: dict[tuple[ColumnStore, bytes], np.ndarray] = {}
    for experiment, refit in zip(scaled.experiments, model.refits, strict=True):
        if (key := (experiment.columns, refit.columns.tobytes())) not in values:
            values[key] = experiment.columns.gather(refit.columns)
        eta = experiment.likelihood.offset + refit.coef @ values[key]
        approximation.add(experiment, refit, values[key], eta)
    return approximation


class LastApproximation:
    """`approximate`, remembering the last model: refinement and evidence end at the same one."""

    def __init__(self, scaled: ScaledProblem) -> None:
        self.scaled = scaled
        self._last: tuple[Candidate, ModelApproximation] | None = None

    def __call__(self, model: Candidate) -> ModelApproximation:
        if self._last is None or self._last[0] is not model:
            self._last = None  # free it first
            self._last = model, approximate(self.scaled, model)
        return self._last[1]
