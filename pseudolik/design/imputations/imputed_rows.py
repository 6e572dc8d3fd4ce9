"""Whether imputed data sets have the same rows, whatever their index and order.

Rubin's rules never pair the rows of two data sets, so nothing here changes an estimate. It keeps
samples that are no imputations of each other from being pooled as though they were.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pseudolik.base import linalg
from pseudolik.base.linalg import NO_INFORMATION, ROUNDING
from pseudolik.base.messages import listing
from pseudolik.design.description import Design
from pseudolik.design.imputations.stacked_imputations import MARKERS, ORIGINAL
from pseudolik.design.problem import ExperimentData
from pseudolik.likelihoods.survival import STRATUM, SurvivalFamily

# Cohen's kappa of two imputations of a column is about its observed share. That of unrelated rows
# is 0, give or take 1 / sqrt(rows).
_LEAST_KAPPA = 0.25
_COLUMNS_COMPARED = 50
_NAME_THE_ROWS = "pass subject='<id column>', or make the ids each frame's index"


def marker_of_original(design: Design) -> str | None:
    """Return the column that marks some of its rows as the data before imputation, if one does."""
    for marker in MARKERS:
        if any(
            not ORIGINAL.isdisjoint(values.unique()) for values in design.sources.column(marker)
        ):
            return marker
    return None


def row_difference(first: Design, second: Design) -> str | None:
    """Say how the rows or subjects of two designs differ, and the remedy."""
    pairs = list(zip(first.problem.experiments, second.problem.experiments, strict=True))
    for a, b in pairs:
        if a.n_rows != b.n_rows:
            sites = f" Do not impute {first.by!r}, which sets the sites." if first.by else ""
            return (
                f"the rows of experiment {a.name!r}, of which they have {a.n_rows:,} and "
                f"{b.n_rows:,}. Impute every gap, keep every row, and leave out the data before "
                f"imputation, which a long table may hold as imputation 0.{sites}"
            )
        if _stratum_sizes(a) != _stratum_sizes(b):
            return (
                f"the sampling strata of experiment {a.name!r}. Do not impute strata or ids, and "
                "build each model by the same call."
            )
    has_same_rows = False
    for ours, theirs in _pairings(first, second):
        has_same_rows = True
        if np.array_equal(_subject_hashes(first, ours), _subject_hashes(second, theirs)):
            return None
    if has_same_rows:
        return (
            "their subjects: rows that share one in the first do not in the second. Do not impute "
            "ids or matched sets, and build each model by the same call. If its experiments come "
            f"from several tables, {_NAME_THE_ROWS}."
        )
    noun = "experiment" if len(pairs) == 1 else "one of the experiments"
    return (
        f"the rows of {noun} {listing(first.experiment_names)}: they have as many, but other ids, "
        "labels or values. Pass imputations of one data set. If these are such, with their rows in "
        f"different orders, {_NAME_THE_ROWS}."
    )


def _stratum_sizes(data: ExperimentData) -> list[int] | None:
    return None if data.survey is None else sorted(np.bincount(data.survey.strata).tolist())


def _pairings(first: Design, second: Design) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield keys for the rows of both designs, by each rule under which they have the same rows.

    The first rule is by the subjects' ids, or without them by the index. The second is by position,
    for labels that say nothing, as in the parts of a long table. Positions prove nothing either, so
    there the values must agree too.
    """
    designs = first, second
    labels = [_ids(design) for design in designs]
    if not all(labels):
        labels = [_index(design) for design in designs]
    ours, theirs = _numbered(*labels)
    if np.array_equal(np.sort(ours), np.sort(theirs)):
        yield ours, theirs
    elif np.mean(ours == theirs) > _LEAST_KAPPA:  # the labels do name the rows, and some differ
        return
    named = zip(first.experiments, second.experiments, strict=True)
    pairs = zip(first.problem.experiments, second.problem.experiments, strict=True)
    kappas = np.concatenate([_kappas(*pair) for pair in pairs])
    same_places = all(np.array_equal(a.rows, b.rows) for a, b in named)
    if same_places and len(kappas) and np.median(kappas) > _LEAST_KAPPA:
        yield np.arange(len(ours)), np.arange(len(theirs))


def _ids(design: Design) -> list[np.ndarray]:
    """Return each experiment's ids; none without `subject`, or if pickling lost the frames."""
    columns = [] if design.subject_column is None else design.sources.column(design.subject_column)
    if len(columns) < len(design.experiments):
        return []
    return [ids.to_numpy(dtype=object) for ids in columns]


def _index(design: Design) -> list[np.ndarray]:
    labels = design.row_labels.to_flat_index().to_numpy(dtype=object)
    return [labels[named.rows] for named in design.experiments]


def _numbered(first: list[np.ndarray], second: list[np.ndarray]) -> np.ndarray:
    """Return (2, rows of all experiments) numbers, equal where the experiment and label are."""
    numbers = [
        pd.factorize(np.concatenate(pair), use_na_sentinel=False)[0].reshape(2, -1) * len(first) + k
        for k, pair in enumerate(zip(first, second, strict=True))
    ]
    return np.hstack(numbers)


def _subject_hashes(design: Design, keys: np.ndarray) -> np.ndarray:
    """Return a sorted hash for each subject, of the keys of its rows in all experiments."""
    subjects = np.concatenate([data.subjects for data in design.problem.experiments])
    hashes = np.zeros(design.problem.n_subjects, dtype=np.uint64)
    np.add.at(hashes, subjects, pd.util.hash_array(keys + 1))  # 0 would hash to 0
    return np.sort(hashes)


def _kappas(first: ExperimentData, second: ExperimentData) -> list[float]:
    """Return Cohen's kappa, row by row, of the response and of the leading columns.

    It is (agreement - chance) / (1 - chance). A constant column has none.
    """
    width = min(len(first.matrix.predictor), len(second.matrix.predictor), _COLUMNS_COMPARED)
    columns = [
        np.vstack([_responses(data), data.matrix.dense(np.arange(width))])
        for data in (first, second)
    ]
    kappas = []
    for pair in zip(*columns, strict=False):
        codes, levels = pd.factorize(np.concatenate(pair))
        if len(levels) > 1:
            a, b = codes.reshape(2, -1)
            counts = [np.bincount(side, minlength=len(levels)) for side in (a, b)]
            chance = counts[0] @ counts[1] / len(a) ** 2
            kappas.append((np.mean(a == b) - chance) / (1 - chance))
    return kappas


def same_values(first: ExperimentData, second: ExperimentData) -> bool:
    """Say whether both have the same responses, weights, offsets and columns, in any order of rows.

    Each row is reduced to one arbitrary combination of its values, and those are sorted.
    """
    rng = np.random.default_rng(0)
    combinations = np.zeros((2, first.n_rows))
    for batches in zip(_values(first), _values(second), strict=True):
        if batches[0].shape != batches[1].shape:
            return False
        low, span = batches[0].min(axis=1, keepdims=True), np.ptp(batches[0], axis=1, keepdims=True)
        unit = np.where(span > 0, span, 1.0)
        combinations += rng.uniform(1, 2, len(low)) @ ((np.array(batches) - low) / unit)
        if not _same_when_sorted(*combinations):
            return False
    if not isinstance(family := first.response.family, SurvivalFamily):
        return True
    # Cox strata are numbered as they come, so each is known by the sum of its rows.
    strata = [family.strata_of(data.response) for data in (first, second)]
    return _same_when_sorted(*map(np.bincount, strata, combinations))


def _responses(data: ExperimentData) -> np.ndarray:
    """Return the response as (columns, rows), without Cox strata or the entry times of -inf."""
    y = data.response.y
    y = y[:, :STRATUM] if isinstance(data.response.family, SurvivalFamily) else y
    return np.nan_to_num(np.atleast_2d(y.T), neginf=0.0)


def _values(data: ExperimentData) -> Iterator[np.ndarray]:
    """Yield all that the likelihood reads but Cox strata, as (columns, rows) batches."""
    response = data.response
    weights = [w for w in (response.prior, response.trials, response.sampling) if w is not None]
    yield np.vstack([_responses(data), response.offset.reshape(-1, data.n_rows), *weights])
    columns = np.arange(len(data.matrix.predictor))
    for batch in linalg.chunks_of(data.n_rows, len(columns), least=8):
        yield data.matrix.dense(columns[batch])


def _same_when_sorted(first: np.ndarray, second: np.ndarray) -> bool:
    return len(first) == len(second) and np.allclose(
        np.sort(first), np.sort(second), ROUNDING, NO_INFORMATION
    )
