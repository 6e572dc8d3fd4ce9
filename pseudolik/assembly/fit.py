"""From what the numerical stages return to a record with names."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from pseudolik.assembly import other_estimates
from pseudolik.calibration.robust_scale import tuned_to
from pseudolik.design.description import Design
from pseudolik.formula.terms import term_name
from pseudolik.inference.estimate import Estimate, estimate
from pseudolik.inference.godambe import Block, covariance
from pseudolik.notes import Notes
from pseudolik.options import FitOptions
from pseudolik.record.fit import ExperimentRecord, FitRecord, PathRecord, Training
from pseudolik.report import cautions, search_cautions
from pseudolik.report.evidence_tables import evidence_record, warn_of_filled_in, warn_of_left_out
from pseudolik.scores.aliases import find_aliases
from pseudolik.scores.candidates import Candidate, Candidates, Part
from pseudolik.selection.search import Selection
from pseudolik.selection.whole_path import WholePath
from pseudolik.small_sites import too_small
from pseudolik.solver.path import PathPoint, PathSolver
from pseudolik.solver.scaling import ScaledExperiment, ScaledProblem, scale_problem

_CRITERIA = {"pseu-bic": "pseu-BIC", "adaptive": "adaptive"}


def path_record(
    design: Design, solver: PathSolver | WholePath, points: Sequence[PathPoint]
) -> PathRecord:
    measured = {one.name: one.labels for one in design.searched.experiments}
    starts = np.cumsum([0, *map(len, measured.values())])
    places = [
        np.concatenate([starts[k] + columns for k, (columns, _) in enumerate(point.coefficients)])
        for point in points or [solver.empty]
    ]
    positions = np.unique(np.concatenate(places))
    values, whole = np.zeros((len(points), len(positions))), solver.hierarchy.whole
    groups = whole(j for point in points for j in point.selected)
    norms, included = (
        np.zeros((len(points), len(groups))),
        np.zeros((len(points), len(groups)), bool),
    )
    for row, point in enumerate(points):
        norms[row, np.searchsorted(groups, point.selected)] = point.norms
        included[row, np.searchsorted(groups, whole(point.selected))] = True
        coefficients = np.concatenate([own for _, own in point.coefficients])
        values[row, np.searchsorted(positions, places[row])] = coefficients
    needed = included & (norms == 0)
    return PathRecord(
        penalty=solver.options.penalty,
        l1_ratio=solver.options.l1_ratio,
        lambdas=np.array([point.level for point in points]),
        lambda_max=solver.lambda_max,
        converged=np.array([point.converged for point in points], dtype=bool),
        stop_reason=solver.stop_reason,
        measured=measured,
        positions=positions,
        values=values,
        predictors=[design.predictors.names[j] for j in groups],
        norms=norms,
        needed=needed if needed.any() else None,
    )


def fit_record(
    design: Design,
    selection: Selection,
    options: FitOptions,
    path: PathRecord | None = None,
    point: PathRecord | None = None,
) -> FitRecord:
    """Estimate the chosen model, and warn of anything that bears on how it is read.

    A `path` and its `point` are given for a set that cross-validation chose.
    """
    criterion, solver, given = selection.criterion, selection.solver, design
    chosen_by = "user" if path is None else "cross-validation"
    if solver is not None:
        chosen_by, path = _CRITERIA[options.criterion], path_record(design, solver, solver.points)
        point = path_record(design, solver, [selection.visited[selection.best][0]])
    design, names = design.as_reported(selection.chosen), design.predictors.names
    scaled, model, subjects = criterion.scaled, selection.model, design.subjects
    rows_each = 2 if solver is not None and options.max_selected is None else 1
    null_only = too_small(
        design.problem, selection.chosen, sorted(selection.excluded_from_search), rows_each
    )
    if scaled.problem is not design.problem:  # the search had other columns, or filled rows
        scaled = scale_problem(tuned_to(design.problem.null_only(null_only), selection.chosen))
        model = Candidates(scaled)(selection.chosen)
    estimates = estimate(scaled, model)
    cov = covariance([one.sample for one in estimates], options.cov_type)

    notes = Notes()
    search_cautions.of_search(selection, options, notes)
    warn_of_left_out(names, selection, options, search_cautions.is_full(selection, options), notes)
    pairs = zip(scaled.experiments, criterion.scaled.experiments, strict=True)
    if solver is not None and any(one.data.n_rows < filled.data.n_rows for one, filled in pairs):
        warn_of_filled_in(names, scaled, model, notes)
    search_cautions.of_structure(design, selection, notes)
    search_cautions.of_small_sites(design, selection.excluded_from_search, null_only, notes)
    for k, one in enumerate(design.experiments):
        if k in null_only:
            continue
        cautions.of_estimates(design, k, model.parts[k], estimates[k], notes)
        cautions.of_support(design, k, estimates[k], cov.blocks[k], options.cov_type, notes)
        search_cautions.of_design_effect(one.name, selection, k, notes)
    aliases = [[] if k in null_only else own for k, own in enumerate(find_aliases(scaled, model))]
    aliased = cautions.of_aliases(design, aliases, notes)
    notes.raise_warnings()

    selected = _estimated(scaled, model)
    experiments = tuple(
        _experiment(
            design,
            selection,
            k,
            experiment,
            model.parts[k],
            estimates[k],
            cov.blocks[k],
            k in null_only,
        )
        for k, experiment in enumerate(scaled.experiments)
    )
    if point is not None:
        experiments = other_estimates.with_penalized(given, experiments, point)
    return FitRecord(
        experiments=experiments,
        cov=cov.matrix,
        cov_type=options.cov_type,
        chosen_by=chosen_by,
        selected=[names[j] for j in selected],
        unpenalized=list(design.predictors.unpenalized),
        aliased=aliased,
        strength=_strength(scaled, estimates)[selected],
        n_predictors=len(names),
        n_subjects=subjects.count,
        n_shared=subjects.shared,
        n_repeated=subjects.repeated,
        matched_by=subjects.matched_by,
        c=options.c,
        llf=sum(one.weight * one.llf for one in experiments),
        df=criterion.df(selection.model),
        pseu_bic=-2 * selection.model.llf + criterion.gamma * criterion.df(selection.model),
        fdr=options.fdr,
        evidence=evidence_record(names, selection, options),
        tests=None,
        gamma=criterion.gamma,
        omega=criterion.omega,
        table=_table(design, selection, options),
        path=path,
        point=point,
        notes=[*notes.texts, *design.notes],
        row_labels=design.row_labels,
        by=design.by,
        left_out=dict(design.left_out),
    )


def _estimated(scaled: ScaledProblem, model: Candidate) -> list[int]:
    """Return the model's predictors, less any that is aliased in every experiment."""
    if not any(len(part.aliased) for part in model.parts):
        return list(model.selected)
    pairs = zip(scaled.experiments, model.parts, strict=True)
    groups = np.concatenate([experiment.columns.group[part.columns] for experiment, part in pairs])
    return np.intersect1d(groups, model.selected).tolist()


def _strength(scaled: ScaledProblem, blocks: Sequence[Estimate]) -> np.ndarray:
    """Return each predictor's norm in the metric of its centred null information."""
    squares = np.zeros(scaled.problem.n_predictors + 1)
    for experiment, block in zip(scaled.experiments, blocks, strict=True):
        curvature = experiment.likelihood.curvature(experiment.null.eta).scaled(experiment.factor)
        weights = curvature.diagonal
        group = experiment.columns.group[block.columns]
        for j in np.unique(group):
            effect = block.coef[group == j] @ experiment.columns.gather(block.columns[group == j])
            if experiment.centred:
                effect -= weights @ effect / weights.sum()
            squares[j] += max(curvature.times(effect[None])[0] @ effect, 0)
    return np.sqrt(squares)


def _experiment(
    design: Design,
    selection: Selection,
    k: int,
    experiment: ScaledExperiment,
    part: Part,
    estimate: Estimate,
    block: Block,
    null_only: bool,
) -> ExperimentRecord:
    names, data, sample = design.experiments[k], experiment.data, estimate.sample
    layout, columns, response = names.layout, estimate.columns, data.response
    x = sample.values
    balance = selection.criterion.scaled.experiments[k].weight / data.weight
    matrix, predictors = design.problem.experiments[k].matrix, design.predictors
    absorbed, whole = other_estimates.absorbed(names, matrix, selection.chosen, estimate, null_only)
    scales = [one.response.family.effect_scale for one in design.problem.experiments]
    poolable = scales.count(scales[k]) > 1
    in_model = {*(predictors.names[j] for j in selection.chosen), *predictors.unpenalized}
    constant = None
    if names.spanning_predictors and not layout.intercept:
        constant = np.repeat(
            np.linalg.lstsq(x.T, np.ones(data.n_rows), rcond=None)[0], data.n_linear_predictors
        )
    digest = hashlib.sha256(f"{response.family.name} {response.family.link_name}".encode())
    for array in (response.y, response.prior, response.offset, data.subjects):
        digest.update(np.asarray(array, dtype="<f8").tobytes())
    if response.sampling is not None:
        digest.update(np.asarray(response.sampling, dtype="<f8").tobytes())
    digest.update(repr((data.weight, data.scale)).encode())
    return ExperimentRecord(
        name=names.name,
        formula=names.formula,
        family=sample.likelihood.fitted_family(sample.eta),
        event=names.event,
        weight=data.weight,
        scale=sample.scale,
        scale_fixed=data.scale is not None and not response.family.estimates_scale,
        n_rows=data.n_rows,
        n_dropped=names.n_dropped,
        measured=names.labels,
        labels=[names.labels[column] for column in columns],
        predictors=[
            None if term < 0 else design.predictors.of_term[term_name(layout.terms[term])]
            for term in layout.term_of[columns // data.n_linear_predictors]
        ],
        params=experiment.unscale(columns, estimate.coef),
        center=sample.center,
        inverse_sd=sample.inverse_sd,
        information=data.weight / sample.scale * block.information,
        separated=part.separated,
        fingerprint=digest.hexdigest(),
        recipe=other_estimates.recipe_of(names, columns),
        training=Training(x, response, names.rows, data.subjects, None, whole),
        n_subjects=len(data.distinct_subjects),
        sampled=response.sampling is not None,
        support=block.support,
        design_effect=float(selection.effects.typical[k]),
        llf=sample.likelihood.reported(sample.eta, part.deviance, sample.scale),
        deviance=part.deviance,
        balance=balance * sample.scale / part.scale,
        constant=constant,
        converged=estimate.converged,
        n_filled=names.n_filled,
        site=names.site,
        null_only=null_only,
        weights=names.weights,
        constants={
            t: v for t, v in layout.constants.items() if predictors.of_term.get(t) in in_model
        },
        ancillary=block.ancillary,
        n_events=data.sample_size if response.family.survival else None,
        penalized=None,
        absorbed=absorbed,
        steady=other_estimates.steady(experiment, estimate, block.support.df) if poolable else None,
    )


def _table(design: Design, selection: Selection, options: FitOptions) -> dict[str, list[Any]]:
    criterion = selection.criterion
    steps = [("path", point.level, point.converged, "", m) for point, m in selection.visited]
    for move in selection.moves:
        sides = [
            ", ".join(design.predictors.names[j] for j in own) for own in (move.added, move.dropped)
        ]
        steps.append(
            (move.kind, np.nan, True, " for ".join(side for side in sides if side), move.model)
        )
    steps = steps or [("subset", np.nan, True, "", selection.model)]
    best = len(steps) - 1 if selection.moves else selection.best
    rows = []
    for number, (step, level, converged, note, model) in enumerate(steps):
        remarks = [note, *search_cautions.of_step(design, criterion, model, converged)]
        rows.append(
            {
                "step": step,
                "lambda": level,
                "n_selected": len(
                    criterion.scaled.hierarchy.whole(_estimated(criterion.scaled, model))
                ),
                "llf": model.llf,
                "df": criterion.df(model),
                "pseu_bic": criterion(model),
                "converged": converged and model.converged,
                "note": "; ".join(remark for remark in remarks if remark),
                "best": number == best,
            }
        )
    table: dict[str, list[Any]] = {key: [row[key] for row in rows] for key in rows[0]}
    if options.criterion == "adaptive":
        table["pvalue"] = [np.nan for _ in selection.visited] + [m.pvalue for m in selection.moves]
    return table
