"""The record of a fit: the final estimates of the chosen model, with names and notes."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pseudolik.base.notes import Notes
from pseudolik.base.version import __version__
from pseudolik.design.description import Design
from pseudolik.inference.estimation import other_estimates
from pseudolik.inference.estimation.conditioning import selection_event_of
from pseudolik.inference.estimation.final_model import FinalModel
from pseudolik.inference.estimation.path_record import path_record
from pseudolik.inference.estimation.search_cautions import step_remarks
from pseudolik.inference.record.fit import EvidenceRecord, FitRecord, PathRecord, Settings
from pseudolik.search.evidence.alternatives import Alternative
from pseudolik.search.evidence.tester import Evidence
from pseudolik.search.options import FitOptions
from pseudolik.search.scores.candidates import Candidate
from pseudolik.search.selection.adaptive import log_threshold
from pseudolik.search.selection.search import Selection
from pseudolik.search.solver.scaling import ScaledProblem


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
    record, notes = assemble(design, selection, options, path, point)
    notes.raise_warnings()
    return record


def assemble(
    design: Design,
    selection: Selection,
    options: FitOptions,
    path: PathRecord | None = None,
    point: PathRecord | None = None,
) -> tuple[FitRecord, Notes]:
    """Return what `fit_record` does, and the notes whose warnings it would raise."""
    criterion, names = selection.criterion, design.predictors.names
    chosen_by = "user" if path is None else "cross-validation"
    if solver := selection.solver:
        chosen_by = options.criterion_name
        path = path_record(design, solver, solver.points)
        point = path_record(design, solver, [selection.visited[selection.best][0]])
    final = FinalModel(design.as_reported(selection.chosen), selection, options)
    notes = final.notes(was_searched=chosen_by != "user")
    experiments = tuple(map(final.experiment_record, range(len(design.experiments))))
    if point is not None:
        experiments = other_estimates.with_penalized(design, experiments, point)
    experiments = tuple(
        replace(e, training=e.required_training.as_table()) if e.independent_trials else e
        for e in experiments
    )
    selected = _estimated_predictors(final.scaled, final.model)
    subjects = final.design.subjects
    assert selection.evidence is not None
    record = FitRecord(
        experiments=experiments,
        cov=final.cov.matrix,
        cov_type=options.cov_type,
        chosen_by=chosen_by,
        selected=[names[j] for j in selected],
        unpenalized=list(design.predictors.unpenalized),
        aliased=final.aliased_labels(),
        strength=final.strengths()[selected],
        n_predictors=len(names),
        n_rows=final.design.n_rows,
        n_subjects=final.design.problem.size,
        n_shared=subjects.shared,
        n_repeated=subjects.repeated,
        matched_by=subjects.matched_by,
        c=options.c,
        llf=sum(experiment.weight * experiment.llf for experiment in experiments),
        df=criterion.df(selection.model),
        pseu_bic=-2 * selection.model.llf + criterion.gamma * criterion.df(selection.model),
        fdr=options.fdr,
        evidence=evidence_record(
            names,
            selection.evidence,
            options.fdr,
            selection.alternatives,
            selection.inflation.factor,
        ),
        gamma=criterion.gamma,
        omega=criterion.omega,
        table=_bic_table(design, selection, options),
        path=path,
        point=point,
        notes=[*notes, *design.notes],
        row_labels=design.row_labels,
        by=design.by,
        left_out=dict(design.left_out),
        selection_event=selection_event_of(final, experiments) if solver else None,
        settings=settings_of(design, options),
        relatives=final.relatives,
    )
    return record.with_sources(final.design.sources), notes


def settings_of(design: Design, options: FitOptions) -> Settings:
    columns = design.subject_column, design.strata_column
    subject, strata = (None if column is None else str(column) for column in columns)
    return Settings(
        version=__version__,
        penalty=options.penalty,
        l1_ratio=options.l1_ratio,
        criterion=options.criterion,
        small_sample=bool(options.small_sample),
        refine=bool(options.refine),
        subject=subject,
        sampling_strata=strata,
    )


def _estimated_predictors(scaled: ScaledProblem, model: Candidate) -> list[int]:
    """Return the model's predictors, less any that is aliased in every experiment."""
    if not any(len(refit.aliased) for refit in model.refits):
        return list(model.selected)
    pairs = zip(scaled.experiments, model.refits, strict=True)
    groups = [experiment.columns.group[refit.columns] for experiment, refit in pairs]
    return np.intersect1d(np.concatenate(groups), model.selected).tolist()


def evidence_record(
    names: list[str],
    evidence: Evidence,
    fdr: float | None = None,
    rows: Sequence[Alternative] = (),
    inflation: float | None = None,
) -> EvidenceRecord:
    """Name the tests of all predictors, and the `rows` of their stand-ins."""
    alternatives: dict[str, list] = {
        "predictor": [names[row.predictor] for row in rows],
        "alternative": [names[row.alternative] for row in rows],
        "share": [row.share for row in rows],
        "correlation": [row.correlation for row in rows],
    }
    return EvidenceRecord(
        predictors=list(names),
        log_p=evidence.log_p,
        pattern=evidence.pattern,
        lead=evidence.lead,
        count=evidence.count,
        log_threshold=log_threshold(evidence, fdr),
        alternatives=alternatives,
        inflation=inflation,
    )


def _bic_table(design: Design, selection: Selection, options: FitOptions) -> dict[str, list[Any]]:
    """Return the columns of `bic_table`: a row for each point of the path, then each move."""
    criterion, names = selection.criterion, design.predictors.names
    steps = [
        ("path", point.lambda_, point.converged, "", model) for point, model in selection.visited
    ]
    for move in selection.moves:
        sides = [", ".join(names[j] for j in side) for side in (move.added, move.dropped) if side]
        steps.append((move.kind, np.nan, True, " for ".join(sides), move.model))
    steps = steps or [("subset", np.nan, True, "", selection.model)]
    best = len(steps) - 1 if selection.moves else selection.best
    table: dict[str, list[Any]] = defaultdict(list)
    last = None
    for number, (step, level, converged, change, model) in enumerate(steps):
        if model is not last:  # many lambdas in a row select the same set
            last, df, pseu_bic = model, criterion.df(model), criterion(model)
            estimated = _estimated_predictors(criterion.scaled, model)
        remarks = [change, *step_remarks(design, criterion, model, converged)]
        table["step"].append(step)
        table["lambda"].append(level)
        table["n_selected"].append(len(criterion.scaled.hierarchy.with_forced(estimated)))
        table["llf"].append(model.llf)
        table["df"].append(df)
        table["pseu_bic"].append(pseu_bic)
        table["converged"].append(converged and model.converged)
        table["note"].append("; ".join(filter(None, remarks)))
        table["best"].append(number == best)
    if options.criterion == "adaptive":
        table["pvalue"] = [np.nan] * len(selection.visited) + [m.pvalue for m in selection.moves]
    return dict(table)
