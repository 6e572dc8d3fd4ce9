"""Experiments with several linear predictors, as that many responses of the same subjects."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pseudolik.likelihoods.abilities import SeveralEquations
from pseudolik.search.scores.approximation import ModelApproximation
from pseudolik.search.solver.scaling import ScaledProblem


class MarginalExperiments(NamedTuple):
    """A model's approximations, each with one residual a row."""

    approximation: ModelApproximation
    owner: np.ndarray  # the real experiment of each, and then -1 so that -1 maps to itself


def tested_by_class(scaled: ScaledProblem) -> bool:
    """Say whether the evidence splits some experiment into its classes."""
    return any(experiment.data.equations.count > 1 for experiment in scaled.experiments)


def marginal_experiments(approximation: ModelApproximation) -> MarginalExperiments:
    """Split each multinomial experiment into binary ones, which together have its score."""
    counts = [quadratic.data.equations.count for quadratic in approximation]
    owner = np.append(np.repeat(np.arange(len(counts)), counts), -1)
    if max(counts) == 1:
        return MarginalExperiments(approximation, owner)
    scaled = approximation.scaled
    split = ModelApproximation(scaled, approximation.shared)
    for quadratic in approximation:
        if quadratic.data.equations.count == 1:
            split.append(quadratic)
            continue
        assert isinstance(quadratic.experiment.likelihood, SeveralEquations)
        columns = quadratic.store.base_columns(quadratic.refit.columns)
        x = quadratic.store.base.gather(columns)
        # The coefficients are 0, since the marginals' offsets hold eta.
        refit = replace(quadratic.refit, columns=columns, coef=np.zeros(len(columns)))
        for likelihood in quadratic.experiment.likelihood.marginals(quadratic.eta):
            data = replace(quadratic.data, response=likelihood.response)
            binary = replace(
                quadratic.experiment, data=data, columns=quadratic.store.base, likelihood=likelihood
            )
            split.add(binary, refit, x, likelihood.offset)
    problem = replace(scaled.problem, experiments=tuple(quadratic.data for quadratic in split))
    experiments = tuple(quadratic.experiment for quadratic in split)
    split.scaled = replace(scaled, problem=problem, experiments=experiments)
    return MarginalExperiments(split, owner)
