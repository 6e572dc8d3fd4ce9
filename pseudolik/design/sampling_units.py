"""What counts as one independent subject: from ids or labels, a survey's strata, matched sets."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pseudolik.base.messages import InputError
from pseudolik.base.notes import Notes
from pseudolik.design.complete_cases import CompleteCases
from pseudolik.design.specification import Specification
from pseudolik.inputs.data.subjects import (
    ExperimentRows,
    Subjects,
    count_subjects,
    match_subjects,
    unpaired,
)
from pseudolik.inputs.data.survey import SurveyDesign, count_other_units, nest_in_strata
from pseudolik.likelihoods.likelihood import Response
from pseudolik.likelihoods.survival import SurvivalFamily

_SMALL = 30  # subjects of a stratum, beyond which standard errors are within about 2%
_NOTABLE = 0.1  # the share of the events from which small strata could cost the variance 5%


def sampling_units(
    members: list[ExperimentRows],
    specs: dict[str, Specification],
    cases: dict[str, CompleteCases],
    subject: Any,
    sampling_strata: Any,
    notes: Notes,
) -> tuple[Subjects, Sequence[SurveyDesign | None]]:
    """Return the subjects, and each experiment's survey design if there are `sampling_strata`."""
    subjects = match_subjects(members, subject)
    expanded = [name for name, spec in specs.items() if "freq_weights" in spec.vectors]
    _remark_on_matching(subjects, members, subject, bool(expanded), notes)
    surveys: Sequence[SurveyDesign | None] = [None] * len(members)
    if sampling_strata is not None:
        if expanded:
            raise InputError(
                f"Experiment {expanded[0]!r}: freq_weights cannot go with sampling_strata. For a "
                "survey's weights, use sampling_weights."
            )
        by_id_alone = subjects
        subjects, surveys = nest_in_strata(members, subjects, subject, sampling_strata)
        _remark_on_strata(by_id_alone, subjects, sampling_strata, notes)
        for member, survey in zip(members, surveys, strict=True):
            if survey.n_lone_units:
                notes.about(member.name).add("lone_units", count=survey.n_lone_units)
    responses = {name: complete.response for name, complete in cases.items()}
    return join_matched_sets(subjects, responses, sampling_strata is None, notes), surveys


def _remark_on_strata(by_id_alone: Subjects, nested: Subjects, column: Any, notes: Notes) -> None:
    """Point out subjects whom their ids would pair, and whom two names for a stratum part.

    Where a table numbers its units afresh in each stratum, equal ids mean little, and only the loss
    of every pair is remarked on.
    """
    pairs = zip(by_id_alone.codes, nested.codes, strict=True)
    renumbered = any(len(np.unique(ids)) < len(np.unique(units)) for ids, units in pairs)
    all_lost = by_id_alone.shared and not nested.shared
    if all_lost or (nested.count > by_id_alone.count and not renumbered):
        notes.warn("strata_part_subjects", [column])


def design_units(
    member: ExperimentRows, spec: Specification, codes: np.ndarray, subject: Any
) -> int:
    """Count the units of a survey without strata, also those outside the domain that is fitted.

    `codes` are the subjects of the fitted rows. Without sampling weights the count is 0.
    """
    if "sampling_weights" not in spec.vectors:
        return 0
    frequencies, _ = spec.vectors.get("freq_weights", (None, None))
    return len(np.unique(codes)) + count_other_units(member, subject, frequencies)


def _remark_on_matching(
    subjects: Subjects, members: list[ExperimentRows], subject: Any, expanded: bool, notes: Notes
) -> None:
    """Point out a matching of rows that the user may not have meant."""
    several_frames = len({member.frame for member in members}) > 1
    if subject is None and unpaired(members):
        notes.warn("unequal_tables")
    elif subject is None and several_frames and subjects.shared:
        notes.add("paired_by_index")
    by_id = subject is not None and subject is not False
    if by_id and expanded:
        notes.add("copies_share_subject", [subject])
    if by_id and several_frames and not subjects.shared:
        notes.warn("no_shared_ids", [subject])


def join_matched_sets(
    subjects: Subjects, responses: dict[str, Response], can_join: bool, notes: Notes
) -> Subjects:
    """Return the subjects with those of each small Cox stratum joined, in all experiments.

    A row's score compares it with the others of its stratum, so the scores of a stratum of m rows
    are dependent. A sandwich that takes them one by one is too small by about 1 / m, which is half
    for a matched pair. One that sums them first is right, and needs many strata.
    """
    for k, (name, response) in enumerate(responses.items()):
        if not isinstance(family := response.family, SurvivalFamily):
            continue
        strata = family.strata_of(response)
        stratum, subject = np.unique([strata, subjects.codes[k]], axis=1)
        sizes = np.bincount(stratum)
        # With fewer strata than subjects in each, so few sums would do more harm than the bias.
        small = (sizes > 1) & (sizes <= _SMALL) & (sizes < len(sizes))
        if small[strata][family.events(response)].mean() < _NOTABLE:
            continue
        inside = small[stratum]
        cells = np.ones(inside.sum()), (subject[inside], stratum[inside])
        member = sparse.csr_matrix(cells, (subjects.count, len(sizes)))
        labels = connected_components(member @ member.T, directed=False)[1]
        # Subjects that cross the strata can chain most of them together.
        largest = np.bincount(labels[subjects.codes[k]]).max()
        if can_join and largest <= max(len(strata) / 10, 2 * np.bincount(strata)[small].max()):
            subjects = count_subjects([labels[c] for c in subjects.codes], subjects.matched_by)
            notes.about(name).add("matched_sets", count=int(small.sum()))
        else:
            notes.about(name).warn("crossed_strata")
    return subjects
