"""What a reader should be told of the search."""

from collections.abc import Sequence

import numpy as np

from pseudolik.design.description import Design
from pseudolik.messages import ConvergenceWarning, listing, plural
from pseudolik.notes import Notes
from pseudolik.options import FitOptions
from pseudolik.scores.candidates import Candidate
from pseudolik.selection.criterion import Criterion
from pseudolik.selection.search import Selection
from pseudolik.selection.whole_path import WholePath
from pseudolik.solver.hierarchy import Hierarchy
from pseudolik.solver.path import PathPoint

LINK_ADVICE = (
    "A link that lets means leave their range (identity, or log for a binomial) can do this"
)


def of_step(design: Design, criterion: Criterion, model: Candidate, converged: bool) -> list[str]:
    """Return the remarks on one row of the pseu-BIC table."""
    remarks = [] if converged else ["path not converged"]
    pairs = list(zip(design.experiments, model.parts, strict=True))
    for label, names in (
        ("refit not converged", [one.name for one, part in pairs if not part.converged]),
        ("separated", [one.name for one, part in pairs if part.separated]),
    ):
        if names:
            remarks.append(f"{label}: {', '.join(names)}")
    if criterion.rules_out(model):
        remarks.append("ruled out")
    return remarks


def warn_of_path(design: Design, path: WholePath) -> list[str]:
    """Warn of a path that stands alone, and return the remarks."""
    notes = Notes()
    _of_path(path.points, notes)
    for k, point in sorted(path.frozen.items()):
        notes.about(design.experiments[k].name).warn(
            f"too few {design.experiments[k].family.sample_unit} to follow the path below lambda = "
            f"{point.level:.4g}. From there its "
            "coefficients stay as they are, and the other experiments go on."
        )
    notes.raise_warnings()
    return notes.texts


def of_small_sites(
    design: Design, excluded_from_search: frozenset[int], null_only: frozenset[int], notes: Notes
) -> None:
    for k in sorted(excluded_from_search):
        own, sample_unit = (
            notes.about(design.experiments[k].name),
            design.experiments[k].family.sample_unit,
        )
        if k in null_only:
            own.warn(
                f"too few {sample_unit} for the model. It took no part in the search, and has only the "
                "unpenalised terms. predict(estimates='pooled') lends it the others' slopes."
            )
        else:
            own.add(
                f"it took no part in the search, which so few {sample_unit} would have limited."
            )


def _of_path(points: Sequence[PathPoint], notes: Notes) -> None:
    failed = [point.level for point in points if not point.converged]
    if failed:
        notes.warn(
            f"{len(failed)} of {plural(len(points), 'path point')} did not converge, the first at "
            f"lambda = {failed[0]:.4g}; `converged` marks them. Raise maxiter. {LINK_ADVICE}.",
            ConvergenceWarning,
        )


def is_full(selection: Selection, options: FitOptions) -> bool:
    """Say whether there are more predictors, and room for none of them."""
    scaled, selected = selection.criterion.scaled, selection.model.selected
    outside = np.setdiff1d(scaled.usable, selected)
    if not len(outside):
        return False
    smallest = outside[np.argmin(scaled.rank[:, outside].max(axis=0))]
    return not scaled.fits(np.array([*selected, smallest]), options.max_selected)


def of_search(selection: Selection, options: FitOptions, notes: Notes) -> None:
    solver, scaled = selection.solver, selection.criterion.scaled
    if solver is None:
        return
    _of_path(solver.points, notes)
    refits = {id(model): model.converged for _, model in selection.visited}
    if selection.model.converged and not all(refits.values()):
        notes.warn(
            f"{list(refits.values()).count(False)} of {plural(len(refits), 'refit')} on the path "
            f"did not converge, so their pseu-BIC may be too high. {LINK_ADVICE}.",
            ConvergenceWarning,
        )
    size, last = len(selection.model.selected), selection.visited[-1][1]
    if selection.criterion.gamma == 0 and len(scaled.usable):
        notes.warn("With one predictor, c * log(p) is 0 and nothing is penalised. Use c='auto'.")
    if any(selection.criterion.rules_out(model) for _, model in selection.visited):
        notes.add("Models that separate an experiment were ruled out (small_sample=False).")
    outside = np.setdiff1d(scaled.usable, selection.model.selected)
    if not len(outside):
        return
    at_end = selection.visited[selection.best][1] is last and size >= len(last.selected)
    if is_full(selection, options) or (
        at_end and solver.refused is not None and not options.refine
    ):
        notes.warn(
            f"The best model, with {plural(size, 'predictor')}, is at the limit set by "
            "max_selected (by default two rows or events per parameter), so a larger one "
            "may be better. "
            "Raise max_selected if the rows allow."
        )
    elif (
        at_end
        and options.criterion != "adaptive"
        and not (solver.stop_reason or selection.exhausted)
    ):
        notes.warn(
            "The best model is at the end of the path, so a larger one may be better. Use "
            "smaller lambdas, a larger n_lambda or the default grid."
        )


def of_structure(design: Design, selection: Selection, notes: Notes) -> None:
    """Point out interactions without their lower-order terms, and intercepts that were added."""
    names, chosen = design.predictors.names, selection.chosen
    rules = Hierarchy(design.problem.parents)
    if missing := [names[j] for j in rules.whole(rules.closure(chosen)) if j not in chosen]:
        text = (
            f"The model has an interaction without its lower-order terms {listing(missing)}, so "
            "its fit depends on the predictors' origins and the factors' reference levels."
        )
        if selection.solver is None:
            notes.warn(f"{text} Add them, or leave them out of the formula.")
        else:
            notes.add(text)
    for one in design.experiments:
        if one.spanning_predictors and one.layout.intercept:
            notes.about(one.name).add(
                f"the formula takes its constant from "
                f"{listing([names[j] for j in one.spanning_predictors])}, which is not in the model, so an "
                "intercept stands in."
            )


def of_design_effect(name: str, selection: Selection, k: int, notes: Notes) -> None:
    experiment, effect = selection.criterion.scaled.experiments[k], selection.effects.typical[k]
    share = experiment.weight / experiment.data.weight
    if abs(np.log(effect)) >= 0.05:
        causes = ["dispersion"]
        if np.any(experiment.likelihood.prior != 1):
            causes.append("weights")
        if experiment.data.repeats is not None:
            causes.append("repeated rows")
        notes.about(name).add(
            f"its design effect, from {' or '.join(causes)}, is {effect:.3g}, "
            "and pseu-BIC counts a parameter about that many times."
            + ("" if share == 1 else f" The search multiplies its weight by {share:.3g}.")
        )
