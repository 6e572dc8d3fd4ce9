"""What a kinship adds to the final estimates. Without one, these functions change nothing."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pseudolik.base.linalg import TINY
from pseudolik.base.notes import Notes
from pseudolik.columns.owned import OwnedColumns
from pseudolik.design.kinship.mixed_model import MixedModel
from pseudolik.design.problem import ExperimentData, Problem
from pseudolik.inference.covariance.estimate import Estimate
from pseudolik.inference.covariance.godambe import Covariance, sandwiched
from pseudolik.inference.prediction.blup import polygenic_part
from pseudolik.inference.record.experiment import MixedEstimates
from pseudolik.inference.record.fit import Relatives
from pseudolik.search.evidence.patterns import semidefinite


def among_relatives(
    problem: Problem, estimates: Sequence[Estimate], cov: Covariance
) -> tuple[Covariance, Relatives | None]:
    """Add to the sandwich's middle the scores' covariance between relatives."""
    if problem.kinship is None or problem.cross_covariance is None:
        return cov, None
    x = [estimate.fitted.x() for estimate in estimates]
    residuals = [estimate.fitted.row_scores().values[None] for estimate in estimates]
    (middle,) = problem.cross_covariance.excess(range(len(x)), [c[None] for c in x], residuals, x)
    total = cov.matrix + sandwiched(middle, [np.linalg.inv(b.information) for b in cov.blocks])
    sd = np.sqrt(cov.matrix.diagonal() + TINY)
    total = semidefinite((total / np.outer(sd, sd))[None])[0] * np.outer(sd, sd)
    return replace(cov, matrix=total), Relatives(problem.kinship.n_markers, total - cov.matrix)


def note_heritabilities(problem: Problem, notes: Notes) -> None:
    shares = {data.name: data.mixed.heritability for data in problem.experiments if data.mixed}
    if shares and not any(share.estimate for share in shares.values()):
        notes.add("no_heritability")
    for name, share in shares.items():
        if (share.lower, share.upper) == (0, 1):
            notes.about(name).add("heritability_unknown")


def as_given(data: ExperimentData, estimate: Estimate) -> Estimate:
    """Return the estimate with the user's own rows, which `data` has, for decorrelated ones."""
    fitted = estimate.fitted
    if fitted.data.mixed is None:
        return estimate
    matrix = replace(fitted.data.matrix, values=OwnedColumns(data.matrix.dense(estimate.columns)))
    return replace(estimate, fitted=replace(fitted, data=replace(data, matrix=matrix)))


def mixed_estimates(
    problem: Problem, k: int, mixed: MixedModel | None, x: np.ndarray, params: np.ndarray
) -> MixedEstimates | None:
    """Return those of experiment k, whose `params` are for the (columns, rows) `x` as given."""
    if mixed is None:
        return None
    polygenic = polygenic_part(problem, k, problem.experiments[k].response.offset + params @ x)
    assert polygenic is not None
    means, sds = x.mean(axis=1), x.std(axis=1)
    means[0], sds[0] = 0.0, 1.0  # the intercept is not centred
    return MixedEstimates(*mixed.heritability, polygenic, means, sds)
