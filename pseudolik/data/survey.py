"""A survey's sampling units, nested in its strata."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pseudolik.data.levels import level_codes
from pseudolik.data.subjects import ExperimentRows, Subjects, count_subjects
from pseudolik.messages import InputError, in_experiment, plural, show


@dataclass(frozen=True)
class SurveyDesign:
    """An experiment's place in a stratified sample.

    It has all units of the experiment's frame, also those that have no row left in the fit. Their
    scores are 0, which makes the variances those of a domain of the whole survey.
    """

    units: np.ndarray  # sorted numbers, common to all experiments
    strata: np.ndarray  # (units,) numbered from 0
    unit_of_row: np.ndarray  # (rows,) positions in `units`

    def take(self, rows: np.ndarray) -> "SurveyDesign":
        return replace(self, unit_of_row=self.unit_of_row[rows])

    @property
    def n_strata(self) -> int:
        """The strata in which the experiment has rows."""
        return len(np.unique(self.strata[self.unit_of_row]))

    @property
    def n_lone_units(self) -> int:
        """Those of them that have a single unit."""
        alone = np.bincount(self.strata) == 1
        return int(alone[np.unique(self.strata[self.unit_of_row])].sum())


def nest_in_strata(
    members: list[ExperimentRows], subjects: Subjects, subject: Any, column: Any
) -> tuple[Subjects, list[SurveyDesign]]:
    """Return the subjects as pairs of a stratum and an id, and each experiment's design."""
    alike = all(member.frame.index.equals(members[0].frame.index) for member in members)
    keys, complete = [], []
    for k, member in enumerate(members):
        frame = member.frame
        with in_experiment(member.name):
            codes, levels = level_codes(frame.labels(column, "sampling_strata"), str(column), True)
            if len(lacking := member.positions[codes[member.positions] < 0]):
                raise InputError(
                    f"the sampling_strata column {show(column)} is missing in "
                    f"{plural(len(lacking), 'row')}, first at {show(frame.index[lacking[0]])}. "
                    "Give each a stratum."
                )
        ids = np.arange(len(frame)) if alike or subject is False else frame.index.to_flat_index()
        if subject is not None and subject is not False:
            ids = frame.labels(subject, "subject")
        labels = np.array([*map(str, levels), None], dtype=object)[codes]
        sample = k if subject is False else 0
        key = pd.DataFrame({"stratum": labels, "id": np.asarray(ids, object), "sample": sample})
        complete.append(key.notna().all(axis=1).to_numpy())
        keys.append(key[complete[-1]])
    stacked = pd.concat(keys)
    numbers = stacked.groupby(list(stacked), sort=False).ngroup().to_numpy()
    designs = []
    by_member = np.split(numbers, np.cumsum([len(key) for key in keys])[:-1])
    for member, key, known, numbered in zip(members, keys, complete, by_member, strict=True):
        units, first, place = np.unique(numbered, return_index=True, return_inverse=True)
        strata = pd.factorize(key["stratum"].to_numpy()[first])[0]
        designs.append(SurveyDesign(units, strata, place[np.cumsum(known)[member.positions] - 1]))
    codes_by_experiment = [design.units[design.unit_of_row] for design in designs]
    return count_subjects(codes_by_experiment, subjects.matched_by), designs
