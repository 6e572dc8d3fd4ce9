"""What a reader should be told of the search."""

from collections.abc import Sequence

import numpy as np

from pseudolik.base.messages import ConvergenceWarning
from pseudolik.base.multiplicity import FAMILY_WISE, STRONG, WEAK
from pseudolik.base.notes import Notes
from pseudolik.design.description import Design
from pseudolik.design.problem import Problem
from pseudolik.inference.estimation.cautions import range_advice
from pseudolik.inference.record.rules import has_pooled_predictions
from pseudolik.search.evidence.inflation import Inflation
from pseudolik.search.options import FitOptions
from pseudolik.search.scores.candidates import Candidate
from pseudolik.search.selection.adaptive import log_threshold
from pseudolik.search.selection.criterion import Criterion
from pseudolik.search.selection.search import Selection
from pseudolik.search.selection.whole_path import WholePath
from pseudolik.search.solver.hierarchy import Hierarchy
from pseudolik.search.solver.points import PathPoint
from pseudolik.search.solver.scaling import ScaledExperiment

_CONFIRMED = 0.05  # the unadjusted p-value that the complete rows must give after filling
_NOTABLE_EFFECT = 0.05  # |log design effect| from which it is mentioned


def step_remarks(
    design: Design, criterion: Criterion, model: Candidate, converged: bool
) -> list[str]:
    """Return the remarks on one row of the pseu-BIC table."""
    remarks = [] if converged else ["path not converged"]
    refits = dict(zip(design.experiment_names, model.refits, strict=True))
    if names := [name for name, refit in refits.items() if not refit.converged]:
        remarks.append(f"refit not converged: {', '.join(names)}")
    if names := [name for name, refit in refits.items() if refit.separated]:
        remarks.append(f"separated: {', '.join(names)}")
    return [*remarks, "ruled out"] if criterion.rules_out(model) else remarks


def warn_of_path(design: Design, path: WholePath) -> list[str]:
    """Warn of what went wrong on a path that is used for its own sake, and return the texts."""
    notes = Notes()
    _note_unconverged(path.points, _range_advice(design.problem), notes)
    for k, point in sorted(path.frozen.items()):
        experiment = design.experiments[k]
        unit = experiment.family.words.sample_unit
        notes.about(experiment.name).warn("path_frozen", unit=unit, level=point.lambda_)
    notes.raise_warnings()
    return notes.texts


def _range_advice(problem: Problem) -> str:
    families = (data.response.family for data in problem.experiments)
    return "".join(dict.fromkeys(map(range_advice, families)))


def _note_unconverged(points: Sequence[PathPoint], advice: str, notes: Notes) -> None:
    if failed := [point.lambda_ for point in points if not point.converged]:
        facts = {"count": len(failed), "total": len(points), "level": failed[0], "advice": advice}
        notes.warn("path_unconverged", (), ConvergenceWarning, "", **facts)


def note_search(
    predictors: list[str], selection: Selection, options: FitOptions, notes: Notes
) -> None:
    """Say where the search did not converge, met a limit, or is at odds with the evidence."""
    solver = selection.solver
    criterion = selection.criterion
    selected = selection.model.selected
    if solver is None:
        return
    advice = _range_advice(criterion.scaled.problem)
    _note_unconverged(solver.points, advice, notes)
    refits = {model.selected: model for _, model in selection.visited}.values()
    if selection.model.converged and (count := sum(not model.converged for model in refits)):
        notes.warn(
            "refits_unconverged",
            (),
            ConvergenceWarning,
            count=count,
            total=len(refits),
            advice=advice,
        )
    if criterion.gamma == 0 and len(criterion.scaled.usable):
        notes.warn("no_penalty")
    if any(map(criterion.rules_out, refits)):
        notes.add("separation_ruled_out")
    is_full = criterion.scaled.is_full(selected, options.max_selected)
    if len(np.setdiff1d(criterion.scaled.usable, selected)):
        last = selection.visited[-1][1]
        at_end = selection.visited[selection.best][1] is last
        at_end = at_end and len(selected) >= len(last.selected)
        ended_by_grid = not (solver.stop_reason or selection.exhausted)
        if is_full or (at_end and solver.refused is not None and not options.refine):
            notes.warn("at_max_selected", count=len(selected))
        elif at_end and ended_by_grid and options.criterion != "adaptive":
            notes.warn("at_end_of_path")
    _note_left_out(predictors, selection, options, is_full, notes)
    _note_unsupported(predictors, selection, options, notes)
    note_inflation(selection.inflation, criterion.scaled.problem, notes)


def note_inflation(inflation: Inflation, problem: Problem, notes: Notes) -> None:
    """Warn of an inflation beyond chance, and remark on one that could be due to chance."""
    if inflation.is_beyond_chance:
        kind = "inflated_despite_kinship" if problem.kinship else "inflated"
        notes.warn(kind, factor=inflation.factor)
    elif inflation.is_notable and inflation.factor > 1:
        advice = "try kinship='predictors'" if problem.kinship else "pass kinship="
        notes.add("perhaps_inflated", factor=inflation.factor, advice=advice)
    elif inflation.is_notable and problem.kinship:
        notes.add("deflated", factor=inflation.factor)


def _is_default(options: FitOptions) -> bool:
    """Say whether pseu-BIC is our choice of criterion, and not one that the user has changed."""
    return options.c == "auto" and options.small_sample and options.refine


def _note_left_out(
    predictors: list[str], selection: Selection, options: FitOptions, is_full: bool, notes: Notes
) -> None:
    """Warn, or only remark if the user changed the criterion or is warned of a full model."""
    assert selection.evidence is not None
    log_adjusted = selection.evidence.log_adjusted
    strong = np.setdiff1d(np.flatnonzero(log_adjusted < np.log(STRONG)), selection.chosen)
    if names := [predictors[j] for j in strong[np.argsort(log_adjusted[strong], kind="stable")]]:
        adaptive = options.criterion == "adaptive"
        say = notes.warn if adaptive or (_is_default(options) and not is_full) else notes.add
        say(
            "adaptive_left_out" if adaptive else "bic_left_out",
            names,
            count=len(names),
            level=STRONG,
        )


def _note_unsupported(
    predictors: list[str], selection: Selection, options: FitOptions, notes: Notes
) -> None:
    """Name the kept predictors that fail the adaptive search's test and no interaction needs.

    That is a warning if one fails by far, and the default criterion chose it.
    """
    evidence, selected = selection.evidence, selection.model.selected
    assert evidence is not None
    hierarchy = selection.criterion.scaled.hierarchy
    threshold = log_threshold(evidence, options.fdr)
    failing = (j for j in selected if evidence.log_p[j] > threshold and evidence.df[j])
    weak = sorted(
        (j for j in failing if not hierarchy.needs(selected, j)), key=lambda j: -evidence.log_p[j]
    )
    if not (names := [predictors[j] for j in weak]):
        return
    if options.criterion == "adaptive":
        notes.add("kept_from_family_wise", names)
        return
    by_far = evidence.log_adjusted[weak[0]] > np.log(WEAK)
    say = notes.warn if by_far and _is_default(options) else notes.add
    say("bic_unsupported", names, count=len(names), level=FAMILY_WISE)


def note_unconfirmed(predictors: list[str], log_p: dict[int, float], notes: Notes) -> None:
    """Warn of predictors that were selected on filled rows, and that the complete ones doubt."""
    if doubted := [predictors[j] for j, value in log_p.items() if value > np.log(_CONFIRMED)]:
        notes.warn("unconfirmed", doubted, level=_CONFIRMED)


def note_structure(design: Design, selection: Selection, notes: Notes) -> None:
    """Point out interactions without their lower-order terms, and intercepts that were added."""
    names = design.predictors.names
    hierarchy = Hierarchy(design.problem.parents)
    needed = hierarchy.with_forced(hierarchy.closure(selection.chosen))
    if missing := [names[j] for j in needed if j not in selection.chosen]:
        if selection.solver is None:
            notes.warn("lone_interaction_chosen", missing)
        else:
            notes.add("lone_interaction", missing)
    for experiment in design.experiments:
        if experiment.spanning_predictors and experiment.layout.intercept:
            spanning = [names[j] for j in experiment.spanning_predictors]
            notes.about(experiment.name).add("intercept_added", spanning)


def note_small_sites(
    design: Design,
    excluded: frozenset[int],
    null_only: frozenset[int],
    was_searched: bool,
    notes: Notes,
) -> None:
    for k in sorted(excluded):
        site = notes.about(design.experiments[k].name)
        unit = design.experiments[k].family.words.sample_unit
        if k in null_only:
            can_borrow = has_pooled_predictions(design.experiments[k].family)
            advice = " predict(estimates='pooled') lends it the others' slopes."
            site.warn("null_only", unit=unit, advice=advice if can_borrow else "")
        elif was_searched:
            site.add("excluded_from_search", unit=unit)
        else:
            site.add("excluded_from_evidence", unit=unit)


def note_design_effect(
    experiment: ScaledExperiment, effect: float, was_searched: bool, notes: Notes
) -> None:
    if abs(np.log(effect)) >= _NOTABLE_EFFECT:
        causes = "dispersion"
        causes += " or weights" if np.any(experiment.data.response.own_prior != 1) else ""
        causes += " or repeated rows" if experiment.data.repeats is not None else ""
        if not was_searched:
            notes.add("design_effect_unsearched", causes=causes, effect=effect)
        elif experiment.balance == 1:
            notes.add("design_effect", causes=causes, effect=effect)
        else:
            balance = experiment.balance
            notes.add("design_effect_balanced", causes=causes, effect=effect, balance=balance)
