"""The record of a penalised path."""

from collections.abc import Sequence

import numpy as np

from pseudolik.design.description import Design
from pseudolik.inference.record.fit import PathRecord
from pseudolik.search.selection.whole_path import WholePath
from pseudolik.search.solver.path import PathSolver
from pseudolik.search.solver.points import PathPoint, coefficients


def path_record(
    design: Design, solver: PathSolver | WholePath, points: Sequence[PathPoint]
) -> PathRecord:
    """Record `points`, keeping only the columns and predictors that are used at some of them."""
    measured = {experiment.name: experiment.labels for experiment in design.searched.experiments}
    starts = np.cumsum([0, *map(len, measured.values())])
    shown = points or [solver.empty]
    by_experiment = [coefficients(solver.scaled, k, shown) for k in range(len(measured))]
    positions = np.concatenate(
        [starts[k] + columns_of_k for k, (columns_of_k, _) in enumerate(by_experiment)]
    )
    values = np.ascontiguousarray(np.hstack([params for _, params in by_experiment])[: len(points)])
    predictors = solver.hierarchy.with_forced(j for point in points for j in point.selected)
    numbers = np.array(predictors, dtype=int)
    norms = np.zeros((len(points), len(predictors)))
    included = np.zeros(norms.shape, dtype=bool)
    for row, point in enumerate(points):
        norms[row, numbers.searchsorted(point.selected)] = point.norms
        included[row, numbers.searchsorted(solver.hierarchy.with_forced(point.selected))] = True
    needed = included & (norms == 0)
    return PathRecord(
        penalty=solver.options.penalty,
        l1_ratio=solver.options.l1_ratio,
        lambdas=np.array([point.lambda_ for point in points]),
        lambda_max=solver.lambda_max,
        converged=np.array([point.converged for point in points], dtype=bool),
        stop_reason=solver.stop_reason,
        measured=measured,
        positions=positions,
        values=values,
        predictors=[design.predictors.names[j] for j in predictors],
        norms=norms,
        needed=needed if needed.any() else None,
    )
