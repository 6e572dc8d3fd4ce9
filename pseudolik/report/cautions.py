"""What a reader should be told of the estimates and their standard errors."""

import numpy as np

from pseudolik.design.description import Design
from pseudolik.design.lookalikes import POWER
from pseudolik.inference.estimate import Estimate
from pseudolik.inference.fitted import OWN_PARAMETER
from pseudolik.inference.godambe import Block
from pseudolik.messages import ConvergenceWarning, SeparationWarning, listing, plural, show
from pseudolik.notes import Notes
from pseudolik.report.search_cautions import LINK_ADVICE
from pseudolik.scores.aliases import Alias
from pseudolik.scores.candidates import Part

# The sizes of one coefficient's 5% test above which a fit remarks on it, and warns of it.
_DOUBTFUL, UNRELIABLE = 0.15, 0.18
_FEW_SUBJECTS = 15
_MOST_ALIASES = 5  # named for one experiment; `aliased` lists them all


def of_estimates(design: Design, k: int, part: Part, estimate: Estimate, notes: Notes) -> None:
    notes = notes.about(design.experiments[k].name)
    if design.experiments[k].keeps_fills:
        notes.warn(
            "too few rows are complete in the selected terms, so the estimates use the filled "
            "values. That pulls the effects of factors towards 0, moves effects between correlated "
            "predictors, and makes the intervals too narrow. Consider multiple imputation."
        )
    elif design.experiments[k].n_filled:
        notes.add(
            "the search filled the predictors' gaps with their mean or commonest level. The "
            "estimates use the rows that are complete in the selected terms."
        )
    if part.separated:
        cause = "The chosen model predicts some responses perfectly"
        if design.experiments[k].family.survival:
            cause = "The likelihood has no maximum, as when a group has no events"
        if not estimate.converged:
            notes.warn(
                f"separation. {cause}, and not even Firth's estimates converge. Do not use its "
                "estimates or standard errors. Look for a predictor that is derived from "
                "the response.",
                SeparationWarning,
            )
            return
        notes.warn(
            f"separation. {cause}, so the "
            "estimates are Firth's (Jeffreys prior) and their variances at least the "
            "model-based ones. Read its tests with care.",
            SeparationWarning,
        )
    if not estimate.converged:
        notes.warn(
            f"the refit did not converge, so do not use its estimates or standard "
            f"errors. {LINK_ADVICE}: try another.",
            ConvergenceWarning,
        )
    if part.exact:
        notes.warn(
            "the chosen predictors reproduce the response exactly, so its standard "
            "errors are rounding error. Check whether a column is derived from the response."
        )


def of_support(
    design: Design, k: int, estimate: Estimate, block: Block, cov_type: str, notes: Notes
) -> None:
    """Warn of standard errors that rest on too few subjects, and name the remedy."""
    names, data, size = design.experiments[k], estimate.sample.data, len(estimate.columns)
    if not size:
        return
    notes, subjects = notes.about(names.name), len(data.distinct_subjects)
    labels = np.array([names.labels[column] for column in estimate.columns], dtype=object)
    alone, row = labels[np.isnan(block.support.df)].tolist(), int(np.argmax(block.leverage))
    thin = (block.support.size > _DOUBTFUL) & ~np.isnan(block.support.df) & (cov_type != "HC2")
    remedy = "Use cov_type='HC2', whose t tests allow for that."
    if cov_type != "HC2" and data.repeats is not None and subjects < max(_FEW_SUBJECTS, size + 1):
        notes.warn(
            f"{plural(subjects, 'subject')} for {plural(size, 'parameter')} are too few for "
            f"the {cov_type} covariance, and the standard errors of {listing(labels.tolist())} may "
            f"be far too small. {remedy}"
        )
    elif thin.any() and estimate.converged and not estimate.sample.separated:
        read = [
            names.layout.stands_alone(column // data.n_linear_predictors)
            for column in estimate.columns
        ]
        say = notes.warn if np.any(thin & read & (block.support.size > UNRELIABLE)) else notes.add
        say(
            f"the {cov_type} standard errors of {listing(labels[thin].tolist())} rest on "
            f"few subjects, and a 5% test could reject up to {block.support.size[thin].max():.0%} "
            f"of true nulls. {remedy}"
        )
    if estimate.sample.separated or not estimate.converged:
        return
    if alone:
        one_row = block.leverage[row] > OWN_PARAMETER and data.repeats is None
        notes.warn(
            f"a {'row' if one_row else 'subject'} has a parameter to itself, as with a "
            "level seen once or a single treated cluster, so no sandwich can test "
            f"{listing(alone)}. "
            + ("Their p-values are NaN" if cov_type == "HC2" else "Do not use their p-values")
            + ". Merge rare levels, or add subjects.",
            detail=f"It is row {show(design.row_labels[names.rows[row]])}." if one_row else "",
        )
    elif block.leverage[row] > max(0.3, 10 * size / len(block.leverage)):
        notes.add(
            f"a row has leverage {block.leverage[row]:.2f}, so a predictor may owe its "
            "selection to that row. Transform skewed predictors, or check with split_inference."
        )


def of_aliases(design: Design, aliases: list[list[Alias]], notes: Notes) -> list[str]:
    """Name the aliased columns, and return their labels."""
    labelled = []
    for names, own in zip(design.experiments, aliases, strict=True):
        labels, term_of = names.layout.labels, names.layout.term_of
        columns = names.family.labelled([labels[alias.column] for alias in own])
        labelled += [f"{names.name}.{label}" for label in columns]
        level = "the baseline hazard" if names.family.survival else "a constant"
        notes = notes.about(names.name)
        for alias in own[:_MOST_ALIASES]:
            partners = listing([labels[column] for column in alias.partners]) or level
            text = f"{show(labels[alias.column])} is aliased with {partners} and left out"
            if set(term_of[alias.partners]) <= {-1, term_of[alias.column]}:
                notes.add(f"{text}.")
            else:
                power = POWER.search(labels[alias.column])
                advice = " For powers, centre the column or use poly()." if power else ""
                notes.warn(f"{text}. The data cannot tell their effects apart.{advice}")
        if len(own) > _MOST_ALIASES:
            notes.add(f"{len(own) - _MOST_ALIASES} more columns are aliased: see `aliased`.")
    return labelled
