"""Small Cox strata, such as matched pairs, whose rows count as one subject.

A row's score compares it with the others of its stratum, so the scores of a stratum of m rows are
dependent. A sandwich that takes them one by one is too small by about 1 / m, which is half for a
pair. One that sums them first is right, and needs many strata.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pseudolik.data.subjects import Subjects, count_subjects
from pseudolik.likelihoods.likelihood import Response
from pseudolik.likelihoods.survival import SurvivalFamily
from pseudolik.notes import Notes

_SMALL = 30  # subjects of a stratum, beyond which standard errors are within about 2%
_NOTABLE = 0.1  # the share of the events from which small strata could cost the variance 5%


def join_matched_sets(
    subjects: Subjects, responses: dict[str, Response], can_join: bool, notes: Notes
) -> Subjects:
    """Return the subjects with those of each small stratum joined, in all experiments."""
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
