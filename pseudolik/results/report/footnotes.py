"""The notes under a summary. One that bears on no number in its tables is left out."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pseudolik.base.linalg import row_dots
from pseudolik.base.messages import listing, plural, span
from pseudolik.base.multiplicity import FAMILY_WISE
from pseudolik.base.notes import Note, merged_texts
from pseudolik.inference.record.fit import FitRecord
from pseudolik.inference.testing.selective import obstacle, selective_frame
from pseudolik.results.report import evidence_tables
from pseudolik.results.report.data_sets import data_sets
from pseudolik.results.report.estimate_frames import is_selective, tidy_frame

_OF_THE_FIT = "The fit's own summary(selective=True) allows for it, in the coefficients."
# Of an ordinary interval's width. A 95% limit that is off by this much errs 6% of the time, where
# it should in 2.5%.
_MATERIAL = 0.1
_NAMED = 8

# Kinds of note that matter only if their columns are in the model.
_ON_COLUMNS = ("not_measured", "references_differ", "reference_moved", "depends_on_all_rows")
# These become one footnote after a search, and none without.
_DESIGN_EFFECTS = ("design_effect", "design_effect_balanced", "design_effect_unsearched")


def footnotes(record: FitRecord, tidy: pd.DataFrame, alpha: float, compact: bool) -> list[str]:
    """Return the remarks that follow from how the model was fitted, and then the record's own."""
    texts = _on_subjects(record) + _on_selection(record, tidy, alpha) + _on_design_effects(record)
    texts += data_sets(record).remarks(tidy)
    texts += dict.fromkeys(
        e.family.words.remark for e in record.experiments if e.family.words.remark
    )
    notes = _relevant(record)
    return texts + (merged_texts(notes) if compact else [note.text() for note in notes])


def _on_subjects(record: FitRecord) -> list[str]:
    """Say which rows count as dependent, and how they were sampled."""
    texts = []
    matched = f"Subjects are matched by {record.matched_by}."
    if record.n_repeated:
        texts.append(f"{matched} {record.n_repeated:,} have repeated rows.")
    elif record.n_shared and not any(note.kind == "paired_by_index" for note in record.notes):
        texts.append(matched)
    if shares := [e.mixed.heritability for e in record.experiments if e.mixed]:
        texts.append(
            "The estimates are those of generalised least squares under the kinship, at a "
            f"heritability of {span(shares, '.2f')}."
        )
    if weighted := [e.name for e in record.experiments if e.sampled]:
        texts.append(f"Sampling weights, with the subjects as sampling units: {listing(weighted)}.")
    if n_strata := max(e.n_strata or 0 for e in record.experiments):
        texts.append(f"The standard errors allow for sampling within {n_strata:,} strata.")
    return texts


def _on_selection(record: FitRecord, tidy: pd.DataFrame, alpha: float) -> list[str]:
    """Say how the predictors came to be in the model, and what that does to their numbers."""
    texts = []
    if not record.selected:
        if record.n_predictors:
            texts.append("No predictor was selected.")
    elif record.chosen_by == "user":
        texts.append("Intervals and p-values treat the set of predictors as given in advance.")
    elif remark := selection_remark(record, tidy, alpha):
        texts.append(remark)
    if record.chosen_by == "adaptive":
        rate = f"family-wise error of {FAMILY_WISE:.0%}"
        if record.fdr is not None:
            rate = f"false discovery rate of {100 * record.fdr:g}%"
        texts.append(f"Predictors were chosen by their evidence, at a {rate}.")
    if record.chosen_by != "user" and (rivals := evidence_tables.stand_ins(record)):
        texts.append(rivals)
    if record.unpenalized:
        texts.append(f"Unpenalised: {', '.join(record.unpenalized)}.")
    path = record.path if record.chosen_by != "cross-validation" else None
    if path is not None and path.was_cut_short:
        count = plural(len(path.lambdas), "point")
        texts.append(f"The path stopped after {count}: {path.stop_reason}.")
    return texts


def _on_design_effects(record: FitRecord) -> list[str]:
    """Give the range of the design effects that a selection allowed for, in one remark."""
    notes = [note for note in record.notes if note.kind in _DESIGN_EFFECTS]
    if not notes or record.chosen_by == "user":
        return []
    names = [name for note in notes for name in note.experiments]
    effects = [note.facts["effect"] for note in notes]
    return [
        f"The selection allows for a design effect of {span(effects, '.3g')} in "
        f"{listing(names)}, from overdispersion, weights or repeated rows. See design_effect."
    ]


def _relevant(record: FitRecord) -> list[Note]:
    """Return the record's notes, less what they say of columns that are not in the model."""
    terms = [term for e in record.experiments for term in e.model_columns.recipe.terms]
    in_model = {*record.selected, *record.unpenalized}
    in_model |= {name for term in terms for name in (term.name, *term.factor_labels)}
    notes = []
    for note in record.notes:
        if note.kind in _ON_COLUMNS:
            if columns := tuple(column for column in note.columns if column in in_model):
                notes.append(replace(note, columns=columns))
        elif note.kind not in _DESIGN_EFFECTS:
            notes.append(note)
    return notes


def estimates_remarks(record: FitRecord, alpha: float) -> list[str]:
    """Say what the fit means for estimates that are made from it, such as risk differences."""
    texts = _on_subjects(record)
    if record.chosen_by != "user" and record.n_predictors:
        texts.append("The predictors were selected, and these intervals take that model as given.")
        bse = np.sqrt(row_dots(record.to_data_scale() @ record.cov, record.to_data_scale()))
        tidy = tidy_frame(record, bse, alpha, exponentiate=False)
        if record.selected and (remark := selection_remark(record, tidy, alpha, _OF_THE_FIT)):
            texts.append(remark)
    return texts


def selection_remark(
    record: FitRecord,
    tidy: pd.DataFrame,
    alpha: float,
    remedy: str = "summary(selective=True) allows for it.",
) -> str | None:
    """Explain selective numbers, or name the predictors whose ordinary ones mislead."""
    if is_selective(tidy):
        return (
            "Estimates, intervals and p-values hold given that their predictor was selected. The "
            "adjusted P allows for all of that predictor's coefficients, by Holm's rule."
        )
    if caveat := data_sets(record).selection_caveat:
        return caveat
    if why := obstacle(record):
        return (
            "Intervals and p-values treat the selected set as given, which holds for strong "
            "effects only. There are no selective ones: {}. {}".format(*why)
        )
    limits = ["ci_lower", "ci_upper"]
    selective = selective_frame(record, tidy["std_err"].to_numpy(), alpha)
    shift = abs(selective[limits].to_numpy() - tidy[limits].to_numpy()).max(axis=1)
    changed = tidy["predictor"][shift > _MATERIAL * (tidy["ci_upper"] - tidy["ci_lower"])]
    if changed.empty:
        return None
    return (
        f"Selection changes the intervals of {listing(list(changed.unique()), _NAMED)}, whose "
        f"effects may be overstated here. {remedy}"
    )
