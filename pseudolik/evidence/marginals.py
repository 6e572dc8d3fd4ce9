"""Experiments with several linear predictors, as that many responses of the same subjects."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pseudolik.scores.approximation import ModelApproximation


class MarginalExperiments(NamedTuple):
    """A model's approximations, each with one residual a row."""

    approximation: ModelApproximation
    owner: np.ndarray  # the real experiment of each, and then -1 so that -1 maps to itself


def marginal_experiments(approximation: ModelApproximation) -> MarginalExperiments:
    """Split each multinomial experiment into binary ones, which together have its score."""
    counts = [at.data.n_linear_predictors for at in approximation]
    owner = np.append(np.repeat(np.arange(len(counts)), counts), -1)
    if max(counts) == 1:
        return MarginalExperiments(approximation, owner)
    scaled = approximation.scaled
    split = ModelApproximation(scaled, approximation.shared)
    for at in approximation:
        if at.data.n_linear_predictors == 1:
            split.append(at)
            continue
        columns = at.store.base_columns(at.refit.columns)
        x = at.store.base.gather(columns)
        refit = replace(at.refit, columns=columns, coef=np.zeros(len(columns)))  # offsets hold eta
        for likelihood in at.experiment.likelihood.marginals(at.eta):
            data = replace(at.data, response=likelihood.response)
            binary = replace(at.experiment, data=data, columns=at.store.base, likelihood=likelihood)
            split.add(binary, refit, x, likelihood.offset)
    problem = replace(scaled.problem, experiments=tuple(at.data for at in split))
    experiments = tuple(at.experiment for at in split)
    split.scaled = replace(scaled, problem=problem, experiments=experiments)
    return MarginalExperiments(split, owner)
