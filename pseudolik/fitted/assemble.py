"""From what the numerical stages return to a record with names."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from pseudolik.design.build import Design, ExperimentDesign
from pseudolik.design.recipe import Recipe
from pseudolik.fitted import diagnostics
from pseudolik.fitted.record import ExperimentRecord, FitRecord, PathRecord, Training
from pseudolik.formula.terms import term_name
from pseudolik.inference.godambe import Block, estimate
from pseudolik.notes import Notes
from pseudolik.options import FitOptions
from pseudolik.selection.aliases import find_aliases
from pseudolik.selection.candidates import Candidate, Part
from pseudolik.selection.search import Selection
from pseudolik.solver.path import PathPoint, PathSolver
from pseudolik.solver.scaling import Scaled, ScaledExperiment


def path_record(design: Design, solver: PathSolver, points: Sequence[PathPoint]) -> PathRecord:
    measured = {one.name: one.layout.labels for one in design.experiments}
    starts = np.cumsum([0, *map(len, measured.values())])
    # The working set only grows, so each point's columns lead the last point's.
    last = (points[-1] if points else solver.empty).coefficients
    blocks = [np.zeros((len(points), len(columns))) for columns, _ in last]
    groups = sorted({j for point in points for j in point.selected})
    norms = np.zeros((len(points), len(groups)))
    for row, point in enumerate(points):
        norms[row, np.searchsorted(groups, point.selected)] = point.norms
        for block, (_, values) in zip(blocks, point.coefficients, strict=True):
            block[row, : len(values)] = values
    return PathRecord(
        penalty=solver.options.penalty,
        lambdas=np.array([point.level for point in points]),
        lambda_max=solver.scaled.lambda_max,
        converged=np.array([point.converged for point in points], dtype=bool),
        stop_reason=solver.stop_reason,
        measured=measured,
        positions=np.concatenate([starts[k] + columns for k, (columns, _) in enumerate(last)]),
        values=np.hstack(blocks),
        predictors=[design.predictors.names[j] for j in groups],
        norms=norms,
    )


def fit_record(design: Design, selection: Selection, options: FitOptions) -> FitRecord:
    """Estimate the chosen model, and warn of anything that bears on how it is read."""
    model, criterion, solver = selection.model, selection.criterion, selection.solver
    scaled, names = criterion.scaled, design.predictors.names
    estimates = estimate(scaled, model, options.cov_type)
    notes = Notes()
    diagnostics.of_search(selection, options, notes)
    diagnostics.of_estimates(design, selection, estimates, notes)
    aliased = diagnostics.of_aliases(design, find_aliases(scaled, model), notes)
    notes.raise_warnings()

    selected, subjects = _estimated(scaled, model), design.subjects
    parts = zip(design.experiments, scaled.experiments, model.parts, estimates.blocks, strict=True)
    copies: dict[Any, np.ndarray] = {}  # experiments on the same columns keep one copy
    path = point = None
    if solver is not None:
        path = path_record(design, solver, solver.points)
        point = path_record(design, solver, [selection.visited[selection.best][0]])
    return FitRecord(
        experiments=tuple(_experiment(design, copies, *part) for part in parts),
        cov=estimates.cov,
        cov_type=options.cov_type,
        chosen_by="user" if solver is None else "pseu-BIC",
        selected=[names[j] for j in selected],
        unpenalized=list(design.predictors.unpenalized),
        aliased=aliased,
        strength=_strength(scaled, estimates.blocks)[selected],
        n_predictors=len(names),
        n_subjects=subjects.count,
        n_shared=subjects.shared,
        n_repeated=subjects.repeated,
        matched_by=subjects.matched_by,
        c=options.c,
        llf=model.llf,
        df=criterion.df(model),
        gamma=criterion.gamma,
        omega=criterion.omega,
        table=_table(design, selection),
        path=path,
        point=point,
        notes=[*notes.items, *design.notes],
        row_labels=design.row_labels,
    )


def _estimated(scaled: Scaled, model: Candidate) -> list[int]:
    """Return the model's predictors, less any that is aliased in every experiment."""
    if not any(len(part.aliased) for part in model.parts):
        return list(model.selected)
    pairs = zip(scaled.experiments, model.parts, strict=True)
    groups = np.concatenate([experiment.columns.group[part.columns] for experiment, part in pairs])
    return np.intersect1d(groups, model.selected).tolist()


def _strength(scaled: Scaled, blocks: Sequence[Block]) -> np.ndarray:
    """Return each predictor's norm in the metric of its centred null information."""
    squares = np.zeros(scaled.problem.n_predictors + 1)
    for experiment, block in zip(scaled.experiments, blocks, strict=True):
        weights = experiment.factor * experiment.likelihood.curvature(experiment.null.eta).diagonal
        group = experiment.columns.group[block.columns]
        for j in np.unique(group):
            effect = block.coef[group == j] @ experiment.columns.gather(block.columns[group == j])
            if experiment.centred:
                effect -= weights @ effect / weights.sum()
            squares[j] += weights @ effect**2
    return np.sqrt(squares)


def _experiment(
    design: Design,
    copies: dict[Any, np.ndarray],
    names: ExperimentDesign,
    experiment: ScaledExperiment,
    part: Part,
    block: Block,
) -> ExperimentRecord:
    data, layout, columns = experiment.data, names.layout, block.columns
    response, key = data.response, (data.matrix, columns.tobytes())
    if key not in copies:
        copies[key] = data.matrix.dense(columns)
    digest = hashlib.sha256(f"{response.family.name} {response.family.link_name}".encode())
    for array in (response.y, response.prior, response.offset, data.subjects):
        digest.update(np.asarray(array, dtype="<f8").tobytes())
    digest.update(repr((data.weight, data.scale)).encode())
    return ExperimentRecord(
        name=names.name,
        formula=names.formula,
        family=response.family,
        event=names.event,
        weight=data.weight,
        scale=part.scale,
        scale_fixed=data.scale is not None,
        n_rows=data.n_rows,
        n_dropped=names.n_dropped,
        measured=layout.labels,
        labels=[layout.labels[column] for column in columns],
        predictors=[
            None if term < 0 else design.predictors.of_term[term_name(layout.terms[term])]
            for term in layout.term_of[columns]
        ],
        params=experiment.unscale(columns, block.coef),
        center=experiment.columns.center[columns],
        gain=experiment.columns.gain[columns],
        information=block.information,
        separated=part.separated,
        fingerprint=digest.hexdigest(),
        recipe=Recipe.of(layout, columns, names.offsets, names.responses),
        training=Training(copies[key], response, names.rows),
    )


def _table(design: Design, selection: Selection) -> dict[str, list[Any]]:
    criterion = selection.criterion
    steps = [("path", point.level, point.converged, "", m) for point, m in selection.visited]
    for move in selection.moves:
        steps.append((move.kind, np.nan, True, design.predictors.names[move.predictor], move.model))
    steps = steps or [("subset", np.nan, True, "", selection.model)]
    best = len(steps) - 1 if selection.moves else selection.best
    rows = []
    for number, (step, level, converged, note, model) in enumerate(steps):
        remarks = [note, *diagnostics.of_step(design, criterion, model, converged)]
        rows.append(
            {
                "step": step,
                "lambda": level,
                "n_selected": len(_estimated(criterion.scaled, model)),
                "llf": model.llf,
                "df": criterion.df(model),
                "pseu_bic": criterion(model),
                "converged": converged and model.converged,
                "note": "; ".join(remark for remark in remarks if remark),
                "best": number == best,
            }
        )
    return {key: [row[key] for row in rows] for key in rows[0]}
