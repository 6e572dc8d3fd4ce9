"""What a reader of a fit should be told."""

from collections.abc import Sequence

import numpy as np

from pseudolik.design.build import Design
from pseudolik.inference.godambe import OWN_PARAMETER, Estimate
from pseudolik.messages import ConvergenceWarning, SeparationWarning, listing, plural, show
from pseudolik.notes import Notes
from pseudolik.options import FitOptions
from pseudolik.selection.aliases import Alias
from pseudolik.selection.candidates import Candidate
from pseudolik.selection.criterion import Criterion
from pseudolik.selection.search import Selection
from pseudolik.solver.path import PathPoint

_FEW_SUBJECTS = 15
_MOST_ALIASES = 5  # named for one experiment; `aliased` lists them all
_LINK_ADVICE = (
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


def warn_of_path(points: Sequence[PathPoint]) -> None:
    """Warn of a path that stands alone, with no summary to carry its notes."""
    notes = Notes()
    _of_path(points, notes)
    notes.raise_warnings()


def _of_path(points: Sequence[PathPoint], notes: Notes) -> None:
    failed = [point.level for point in points if not point.converged]
    if failed:
        notes.warn(
            f"{len(failed)} of {plural(len(points), 'path point')} did not converge, the first at "
            f"lambda = {failed[0]:.4g}; `converged` marks them. Raise maxiter. {_LINK_ADVICE}.",
            ConvergenceWarning,
        )


def of_search(selection: Selection, options: FitOptions, notes: Notes) -> None:
    solver, scaled = selection.solver, selection.criterion.scaled
    if solver is None:
        return
    _of_path(solver.points, notes)
    refits = {id(model): model.converged for _, model in selection.visited}
    if selection.model.converged and not all(refits.values()):
        notes.warn(
            f"{list(refits.values()).count(False)} of {plural(len(refits), 'refit')} on the path "
            f"did not converge, so their pseu-BIC may be too high. {_LINK_ADVICE}.",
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
    smallest = outside[np.argmin(scaled.rank[:, outside].max(axis=0))]
    at_end = selection.visited[selection.best][1] is last and size >= len(last.selected)
    full = not scaled.fits(np.array([*selection.model.selected, smallest]), options.max_selected)
    if full or (at_end and solver.at_limit and not options.refine):
        notes.warn(
            f"The best model, with {plural(size, 'predictor')}, is at the limit set by "
            "max_selected (by default two rows per parameter), so a larger one may be better. "
            "Raise max_selected if the rows allow."
        )
    elif at_end and not (solver.stop_reason or selection.exhausted):
        notes.warn(
            "The best model is at the end of the path, so a larger one may be better. Use "
            "smaller lambdas, a larger n_lambda or the default grid."
        )


def of_estimates(design: Design, selection: Selection, estimates: Estimate, notes: Notes) -> None:
    criterion = selection.criterion
    for k, (names, data) in enumerate(
        zip(design.experiments, design.problem.experiments, strict=True)
    ):
        part, block, lead = (
            selection.model.parts[k],
            estimates.blocks[k],
            f"Experiment {names.name!r}:",
        )
        if part.separated:
            notes.warn(
                f"{lead} separation. The chosen model predicts some responses perfectly, so the "
                "estimates are Firth's (Jeffreys prior) and their variances at least the "
                "model-based ones. Read its tests with care.",
                SeparationWarning,
            )
        if not block.converged:
            notes.warn(
                f"{lead} the refit did not converge, so do not use its estimates or standard "
                f"errors. {_LINK_ADVICE}: try another.",
                ConvergenceWarning,
            )
        if part.exact:
            notes.warn(
                f"{lead} the chosen predictors reproduce the response exactly, so its standard "
                "errors are rounding error. Check whether a column is derived from the response."
            )
        subjects, size = len(data.distinct_subjects), len(block.columns)
        if data.repeats is not None and subjects < max(_FEW_SUBJECTS, size + 1):
            notes.warn(
                f"{lead} {plural(subjects, 'subject')} for {plural(size, 'parameter')} are too few "
                "for a sandwich covariance, and the standard errors may be far too small."
            )
        _of_leverage(design, k, block.leverage, size, part.separated, notes)
        if criterion.floor is not None and criterion.floor[k].max() >= 1.05:
            cause = "overdispersion" if data.repeats is None else "repeated or overdispersed rows"
            notes.add(
                f"{lead} for {cause}, pseu-BIC counts a parameter up to "
                f"{criterion.floor[k].max():.3g} times."
            )


def _of_leverage(
    design: Design, k: int, leverage: np.ndarray, size: int, separated: bool, notes: Notes
) -> None:
    names, row = design.experiments[k], int(np.argmax(leverage))
    lead = f"Experiment {names.name!r}: a row"
    if separated or not size:
        return
    if leverage[row] > OWN_PARAMETER:
        notes.warn(
            f"{lead} has a parameter to itself, such as a level seen once, whose HC0 or HC1 "
            "standard error is too small. Merge rare levels, or use cov_type='HC3'.",
            detail=f"It is row {show(design.row_labels[names.rows[row]])}.",
        )
    elif leverage[row] > max(0.3, 10 * size / len(leverage)):
        notes.add(
            f"{lead} has leverage {leverage[row]:.2f}, so a predictor may owe its selection to "
            "that row. Transform skewed predictors, or check with split_inference."
        )


def of_aliases(design: Design, aliases: list[list[Alias]], notes: Notes) -> list[str]:
    """Name the aliased columns, and return their labels."""
    labelled = []
    for names, own in zip(design.experiments, aliases, strict=True):
        labels, term_of = names.layout.labels, names.layout.term_of
        labelled += [f"{names.name}.{labels[alias.column]}" for alias in own]
        lead = f"Experiment {names.name!r}:"
        for alias in own[:_MOST_ALIASES]:
            partners = listing([labels[column] for column in alias.partners]) or "a constant"
            text = f"{lead} {show(labels[alias.column])} is aliased with {partners} and left out"
            if set(term_of[alias.partners]) <= {-1, term_of[alias.column]}:
                notes.add(f"{text}.")
            else:
                notes.warn(f"{text}. The data cannot tell their effects apart.")
        if len(own) > _MOST_ALIASES:
            notes.add(f"{lead} {len(own) - _MOST_ALIASES} more columns are aliased: see `aliased`.")
    return labelled
