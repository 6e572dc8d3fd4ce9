"""Which rows, within and across experiments, belong to one subject."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pseudolik.base.messages import InputError, fold, in_experiment, plural, show
from pseudolik.inputs.data.dtypes import is_blank, native
from pseudolik.inputs.data.frames import Frame


@dataclass(frozen=True, eq=False)
class ExperimentRows:
    """An experiment's rows within its frame."""

    name: str
    frame: Frame
    positions: np.ndarray  # ascending; a row with a frequency is there so many times


@dataclass(frozen=True)
class Subjects:
    codes: list[np.ndarray]  # by experiment, numbered from 0
    count: int
    shared: int  # in more than one experiment
    repeated: int  # with several rows in one experiment
    matched_by: str
    nested: bool = False  # their ids repeat across sampling strata, so an id alone names none


def align_rows(members: list[ExperimentRows]) -> tuple[pd.Index, list[np.ndarray]] | None:
    """Return common row labels and each experiment's positions in them, if rows can be paired."""
    first = members[0].frame.index
    if all(member.frame.index.equals(first) for member in members):
        return first, [member.positions for member in members]
    if not all(member.frame.index.is_unique for member in members):
        return None
    labels = [member.frame.index[member.positions] for member in members]
    if len({index.nlevels for index in labels}) > 1:
        labels = [index.to_flat_index() for index in labels]
    union = labels[0].append(labels[1:]).unique()
    return union, [union.get_indexer(index) for index in labels]


def match_subjects(members: list[ExperimentRows], subject: Any) -> Subjects:
    """Number the subjects: by the column `subject`, by index label for None, by row for False."""
    if subject is False:
        ends = np.cumsum([len(member.positions) for member in members])
        return count_subjects(np.split(np.arange(ends[-1]), ends[:-1]), "none")
    if subject is not None:
        return count_subjects(_by_id(members, subject), f"column {subject}")
    aligned = align_rows(members)
    if aligned is None:
        member = next(member for member in members if not member.frame.index.is_unique)
        label = member.frame.index[member.frame.index.duplicated()][0]
        raise InputError(
            f"Experiment {member.name!r}: the index repeats the label {show(label)} and differs "
            "from another experiment's, so rows cannot be paired. Pass subject='<id column>', or "
            "subject=False if the experiments are independent."
        )
    if not all(member.frame.index is members[0].frame.index for member in members):
        check_forms(members, [m.frame.index[m.positions] for m in members], "the index")
    if unpaired(members):
        lengths = [len(member.frame) for member in members]
        codes: dict[int, np.ndarray] = {}
        for length in set(lengths):
            alike = [k for k in range(len(members)) if lengths[k] == length]
            start = max((numbers.max() + 1 for numbers in codes.values()), default=0)
            within = match_subjects([members[k] for k in alike], None).codes
            codes |= {k: start + numbers for k, numbers in zip(alike, within, strict=True)}
        return count_subjects([codes[k] for k in range(len(members))], "index")
    return count_subjects(_split_copies(members, *aligned), "index")


def unpaired(members: list[ExperimentRows]) -> bool:
    """Say whether tables differ in length and one has no index, so that positions mean nothing.

    Only tables of one length are then paired.
    """
    frames = {member.frame for member in members}
    return len(set(map(len, frames))) > 1 and not all(frame.has_index for frame in frames)


def _split_copies(
    members: list[ExperimentRows], labels: pd.Index, places: list[np.ndarray]
) -> list[np.ndarray]:
    """Make each copy of a row a subject, paired with that copy in the other experiments."""
    if all(np.all(np.diff(member.positions)) for member in members):
        return places
    counts = np.array([np.bincount(label_of_row, minlength=len(labels)) for label_of_row in places])
    copies = counts.max(axis=0)
    for k, place in np.argwhere((counts > 0) & (counts < copies))[:1]:
        raise InputError(
            f"Experiment {members[k].name!r}: row {show(labels[place])} stands for "
            f"{plural(counts[k, place], 'subject')}, but for {copies[place]:,} in experiment "
            f"{members[counts[:, place].argmax()].name!r}. Give shared rows the same freq_weights, "
            "or pass subject=False if the experiments are independent."
        )
    first = np.cumsum(copies) - copies
    return [
        first[label_of_row]
        + np.arange(len(label_of_row))
        - np.searchsorted(member.positions, member.positions)
        for member, label_of_row in zip(members, places, strict=True)
    ]


def number_visits(subjects: Subjects, rows: list[np.ndarray]) -> list[np.ndarray | None]:
    """Where subjects repeat, number the visits: rows with one subject and one label in `rows`."""
    if not subjects.repeated:
        return [None for _ in rows]
    keys = []
    for codes, labels in zip(subjects.codes, rows, strict=True):
        copy = pd.Series(labels).groupby(labels).cumcount().to_numpy()
        keys.append(np.column_stack([codes, labels, copy]))
    numbers = np.unique(np.vstack(keys), axis=0, return_inverse=True)[1].ravel()
    return list(np.split(numbers, np.cumsum([len(labels) for labels in rows])[:-1]))


def lacks_id(ids: pd.Series) -> np.ndarray:
    blanks = [] if ids.dtype.kind in "fiu" else list(filter(is_blank, ids.unique()))
    return (ids.isna() | ids.isin(blanks) if blanks else ids.isna()).to_numpy(dtype=bool)


def _by_id(members: list[ExperimentRows], subject: Any) -> list[np.ndarray]:
    """Return each experiment's subject codes from the column of ids."""
    ids = []
    for member in members:
        with in_experiment(member.name):
            values = member.frame.labels(subject, "subject").iloc[member.positions]
            missing = lacks_id(values)
            if missing.any():
                raise InputError(
                    f"the subject column {show(subject)} is missing in "
                    f"{plural(int(missing.sum()), 'row')}, first at "
                    f"{show(member.frame.index[member.positions[missing][0]])}. Give each an id."
                )
        ids.append(values.to_numpy(dtype=object))
    check_forms(members, ids, f"the subject column {show(subject)}")
    codes = pd.factorize(np.concatenate(ids))[0]
    return np.split(codes, np.cumsum([len(values) for values in ids])[:-1])


def check_forms(members: list[ExperimentRows], ids: list[Any], where: str) -> None:
    """Refuse ids that are surely meant to match and do not, such as 7 and "7"."""
    distinct = [pd.Index(values, tupleize_cols=False).unique() for values in ids]
    if not any(index.inferred_type.startswith(("string", "mixed", "categ")) for index in distinct):
        return
    seen: dict[str, list[tuple[Any, str]]] = {}
    for member, values in zip(members, distinct, strict=True):
        present = set(values)
        for value in values:
            key = fold(str(native(value))).removesuffix(".0").lstrip("0")
            for other, owner in seen.setdefault(key, []):
                # Generated codes may differ by case alone, and then both occur in one frame.
                coded = other in present and str(other).lower() == str(value).lower()
                if other != value and not (coded and str(other) != str(value)):
                    raise InputError(
                        f"Experiment {member.name!r}: {where} has {show(value)} where experiment "
                        f"{owner!r} has {show(other)}, and these do not match. Give them one type "
                        "and spelling, or pass subject=False if the experiments share no subjects."
                    )
            if all(other != value for other, _ in seen[key]):
                seen[key].append((value, member.name))


def count_subjects(codes: list[np.ndarray], matched_by: str) -> Subjects:
    """Number the subjects from 0 again, and count those that are shared or repeated."""
    distinct, dense = np.unique(np.concatenate(codes), return_inverse=True)
    codes = np.split(dense, np.cumsum([len(of_experiment) for of_experiment in codes])[:-1])
    experiments, repeated = np.zeros(len(distinct), dtype=int), np.zeros(len(distinct), dtype=bool)
    for of_experiment in codes:
        subjects, rows = np.unique(of_experiment, return_counts=True)
        experiments[subjects] += 1
        repeated[subjects[rows > 1]] = True
    n_shared = int(np.sum(experiments > 1))
    return Subjects(codes, len(distinct), n_shared, int(repeated.sum()), matched_by)
