"""Experiments with several linear predictors, as that many responses of the same subjects."""

from dataclasses import dataclass, replace

import numpy as np

from pseudolik import linalg
from pseudolik.columns.store import ColumnStore
from pseudolik.scores.approximation import ModelApproximation, QuadraticApproximation
from pseudolik.solver.scaling import ScaledProblem


@dataclass(frozen=True)
class Flat:
    """A model's approximations, each with one residual a row."""

    scaled: ScaledProblem
    local: ModelApproximation
    owner: np.ndarray  # the experiment of each, and then -1


def flattened(scaled: ScaledProblem, local: ModelApproximation) -> Flat:
    each = [
        [one] if one.experiment.data.n_linear_predictors == 1 else _marginals(one) for one in local
    ]
    flat = [one for own in each for one in own]
    owner = np.append(np.repeat(np.arange(len(each)), list(map(len, each))), -1)
    if len(flat) > len(local):
        sharing: dict[ColumnStore, list[int]] = {}
        for k, one in enumerate(flat):
            sharing.setdefault(one.experiment.columns, []).append(k)
        experiments = tuple(one.experiment for one in flat)
        problem = replace(scaled.problem, experiments=tuple(one.data for one in experiments))
        scaled = replace(scaled, problem=problem, experiments=experiments, sharing=sharing)
        local = ModelApproximation(flat)
    return Flat(scaled, local, owner)


def _marginals(local: QuadraticApproximation) -> list[QuadraticApproximation]:
    """Their scores are the whole one's, and their estimates are not used."""
    whole, store = local.experiment, local.experiment.columns
    columns, found = store.base_columns(local.part.columns), []
    x, part = store.base.gather(columns), replace(local.part, columns=columns, coef=np.zeros(0))
    for likelihood, eta in whole.likelihood.marginals(local.eta):
        data = replace(whole.data, response=likelihood.response)
        experiment = replace(whole, data=data, columns=store.base, likelihood=likelihood)
        curvature, scores = (
            likelihood.curvature(eta),
            likelihood.scores(eta, likelihood.evaluate(eta)[1]),
        )
        root = linalg.invert_lower(linalg.damped_cholesky(curvature.gram(x)))
        found.append(QuadraticApproximation(experiment, part, x, eta, curvature, scores, root))
    return found
