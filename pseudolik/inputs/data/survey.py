"""A survey's sampling units, nested in its strata."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pseudolik.base.linalg import slices
from pseudolik.base.messages import InputError, in_experiment, plural, show
from pseudolik.inputs.data.frames import Frame
from pseudolik.inputs.data.levels import level_codes
from pseudolik.inputs.data.subjects import (
    ExperimentRows,
    Subjects,
    check_forms,
    count_subjects,
    lacks_id,
    match_subjects,
)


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
    """Return the subjects as pairs of a stratum and an id, and each experiment's design.

    The pairs are numbered over the whole tables, by the rule that gave the `subjects`.
    """
    # Experiments on one table share its units, unless no row is paired with another.
    owners = [member if subject is False else member.frame for member in members]
    tables, strata = {}, {}
    for owner, member in zip(owners, members, strict=True):
        with in_experiment(member.name):
            if owner not in tables:
                strata[owner] = stratum_labels(member.frame, column)
                rows = _rows_with_id(member.frame, subject)
                rows = rows[pd.notna(strata[owner][rows])]
                tables[owner] = replace(member, positions=rows)
            _require_strata(member, strata[owner], column)
    labels = [strata[owner][table.positions] for owner, table in tables.items()]
    if subject is not False:
        check_forms(list(tables.values()), labels, f"the sampling_strata column {show(column)}")
    stratum = pd.factorize(np.concatenate(labels))[0]
    ids = match_subjects(list(tables.values()), subject)
    unit = pd.factorize(stratum * ids.count + np.concatenate(ids.codes))[0]

    whole = {}
    for owner, place in zip(tables, slices([len(each) for each in labels]), strict=True):
        units, first_row, unit_of_row = np.unique(
            unit[place], return_index=True, return_inverse=True
        )
        whole[owner] = SurveyDesign(units, pd.factorize(stratum[place][first_row])[0], unit_of_row)
    designs = [
        whole[owner].take(np.searchsorted(tables[owner].positions, member.positions))
        for owner, member in zip(owners, members, strict=True)
    ]
    codes = [design.units[design.unit_of_row] for design in designs]
    nested = count_subjects(codes, subjects.matched_by)
    return replace(nested, nested=nested.count > subjects.count), designs


def stratum_labels(frame: Frame, column: Any) -> np.ndarray:
    """Return each row's stratum as text, or None where it is missing."""
    codes, levels = level_codes(frame.labels(column, "sampling_strata"), str(column), strict=True)
    return np.array([*map(str, levels), None], dtype=object)[codes]


def _require_strata(member: ExperimentRows, strata: np.ndarray, column: Any) -> None:
    if len(lacking := member.positions[pd.isna(strata[member.positions])]):
        raise InputError(
            f"the sampling_strata column {show(column)} is missing in "
            f"{plural(len(lacking), 'row')}, first at {show(member.frame.index[lacking[0]])}. "
            "Give each a stratum."
        )


def _rows_with_id(frame: Frame, subject: Any) -> np.ndarray:
    if subject is None or subject is False:
        return np.arange(len(frame))
    return np.flatnonzero(~lacks_id(frame.labels(subject, "subject")))


def count_other_units(member: ExperimentRows, subject: Any, frequencies: np.ndarray | None) -> int:
    """Count the sampling units of an experiment's table that have no row in its fit."""
    others = np.setdiff1d(_rows_with_id(member.frame, subject), member.positions)
    if frequencies is not None:
        others = others[frequencies[others] > 0]
    if subject is None or subject is False:
        return len(others) if frequencies is None else round(frequencies[others].sum())
    ids = member.frame.labels(subject, "subject")
    return len(set(ids.iloc[others].unique()) - set(ids.iloc[member.positions].unique()))
