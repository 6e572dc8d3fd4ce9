"""The arrays that the design hands to the numerical stages."""

from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pseudolik import linalg
from pseudolik.columns.interface import Columns
from pseudolik.columns.stacked import replaced, zeros_like
from pseudolik.likelihoods.family import Response

UNPENALIZED = -1


@dataclass(frozen=True, eq=False)
class EffectBasis:
    """A predictor's coefficients in terms that mean the same in every experiment and coding."""

    keys: tuple[Hashable, ...]  # such as the levels of a factor
    matrix: np.ndarray  # (columns, keys): the coefficients for a unit effect of each key


def supports(rows: int | np.ndarray, parameters: int | np.ndarray) -> np.ndarray:
    """Say whether there are two more rows than parameters, which the small-sample d* needs."""
    return np.greater_equal(rows, parameters + 2)


def holds(response: Response, columns: int) -> bool:
    if len(response.y) < 2:
        return False
    return (
        bool(supports(response.likelihood.sample_size, columns))
        and not response.likelihood.constant
    )


def minor(rows: np.ndarray) -> np.ndarray:
    """Mark the experiments that have under a fifth of all rows."""
    return 5 * rows < rows.sum()


class Gaps(Protocol):
    """Where a matrix's coded terms hold filled values. Plain columns know their own."""

    def refilled(self, rows: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return those terms' columns, and their values on `rows`, filled from the rows `known`."""

    def take(self, rows: np.ndarray) -> "Gaps": ...

    def shifted(self) -> "Gaps":
        """Return them for the matrix with one more column in front."""

    def masks(self, columns: np.ndarray) -> list[np.ndarray]:
        """Mark the rows that are filled in each factor of these columns."""


@dataclass(frozen=True, eq=False)
class Matrix:
    """A design matrix, held once however many experiments use it."""

    values: Columns
    predictor: np.ndarray  # (columns,) index of each column's predictor, or UNPENALIZED
    intercept: bool  # column 0 is the intercept
    # The columns of each interaction, and those of its lower-order terms.
    margins: tuple[tuple[np.ndarray, np.ndarray], ...] = ()
    to_formula_columns: sparse.csr_matrix | None = (
        None  # takes coefficients to those of the formula's columns
    )
    effect_bases: dict[int, EffectBasis] = field(
        default_factory=dict
    )  # but for single numeric columns
    gaps: Gaps | None = None
    null_only: bool = False  # see `at_rest`
    absorbs_intercept: bool = False  # the family takes up a constant, as an intercept would

    @property
    def centred(self) -> bool:
        return self.intercept or self.absorbs_intercept

    def take(self, rows: np.ndarray, known: np.ndarray | None = None) -> "Matrix":
        """Return some rows, with any gaps filled anew from the rows `known`."""
        values = self.values.take(rows, known)
        if self.gaps is not None and known is not None:
            values = replaced(values, *self.gaps.refilled(rows, known))
        return replace(self, values=values, gaps=self.gaps and self.gaps.take(rows))

    def dense(self, columns: np.ndarray) -> np.ndarray:
        """Return some columns as a (columns, rows) array on the data's scale."""
        return self.values.dense(columns)

    def rows_lacking(self, columns: np.ndarray) -> np.ndarray:
        """Mark the rows that are filled in any of these columns."""
        coded = [] if self.gaps is None else self.gaps.masks(columns)
        return np.any([self.values.gaps(columns), *coded], axis=0)

    def columns_of(self, selected: Iterable[int]) -> np.ndarray:
        """Return the columns of a model."""
        return np.flatnonzero(np.isin(self.predictor, [UNPENALIZED, *selected]))

    def size(self, selected: Iterable[int]) -> int:
        """Count the columns of a model."""
        return len(self.columns_of(selected))

    def at_rest(self) -> "Matrix":
        """Return it with zeros for the penalised columns, so that no model can use them."""
        free = self.columns_of(())
        values = replaced(zeros_like(self.values), free, self.dense(free))
        return replace(self, values=values, gaps=None, null_only=True)


def share(matrix: Matrix, known: list[Matrix]) -> Matrix:
    """Return the matrix, or an equal one that another experiment already has."""
    for other in known:
        alike = (other.intercept, other.centred) == (matrix.intercept, matrix.centred)
        alike = alike and np.array_equal(other.predictor, matrix.predictor)
        if (matrix.gaps or other.gaps) and matrix.gaps is not other.gaps:
            continue
        if alike and other.values.same(matrix.values):
            return other
    known.append(matrix)
    return matrix


@dataclass(frozen=True, eq=False)
class ExperimentData:
    """The complete rows of one experiment."""

    name: str
    matrix: Matrix
    response: Response
    subjects: np.ndarray  # (rows,) subject numbers, common to all experiments
    weight: float
    scale: float | None  # None where it is estimated
    visits: np.ndarray | None = None  # (rows,) equal for the rows of one subject and index label

    @property
    def n_rows(self) -> int:
        return len(self.subjects)

    @property
    def n_linear_predictors(self) -> int:
        return self.response.family.n_linear_predictors

    @property
    def sample_size(self) -> int:
        """The rows, or whatever else limits the number of columns."""
        return self.response.likelihood.sample_size

    def linear(self, columns: np.ndarray, params: np.ndarray) -> np.ndarray:
        """Return eta for these parameters, which are numbered by column and class."""
        x = self.matrix.dense(linalg.base_columns(columns, self.n_linear_predictors))
        return self.response.family.linear(params, x, self.response.offset)

    @cached_property
    def repeats(self) -> sparse.csr_matrix | None:
        """The (subjects, rows) indicator matrix, or None if every row is its own subject."""
        distinct, codes = np.unique(self.subjects, return_inverse=True)
        if len(distinct) == self.n_rows:
            return None
        return sparse.csr_matrix((np.ones(self.n_rows), (codes, np.arange(self.n_rows))))

    @cached_property
    def distinct_subjects(self) -> np.ndarray:
        """The subjects in the order of `by_subject`."""
        return self.subjects if self.repeats is None else np.unique(self.subjects)

    def by_subject(self, values: np.ndarray) -> np.ndarray:
        """Sum a (..., rows) array over each subject's rows, in all slabs."""
        if values.shape[-1] > self.n_rows:
            slabs = values.shape[-1] // self.n_rows
            values = values.reshape(*values.shape[:-1], slabs, self.n_rows).sum(axis=-2)
        return values if self.repeats is None else (self.repeats @ values.T).T


@dataclass(frozen=True)
class LinkedExperiments:
    """Experiments joined, directly or not, by shared subjects."""

    experiments: tuple[int, ...]
    positions: tuple[np.ndarray | slice, ...]  # where each one's distinct subjects stand
    subjects: np.ndarray  # sorted

    @property
    def n_subjects(self) -> int:
        return len(self.subjects)


def link(experiments: Sequence[ExperimentData]) -> tuple[LinkedExperiments, ...]:
    """Return the sets of experiments between which all covariances are zero."""
    owned = [experiment.distinct_subjects for experiment in experiments]
    owner = np.repeat(np.arange(len(owned)), [len(subjects) for subjects in owned])
    member = sparse.csr_matrix((np.ones(len(owner)), (owner, np.concatenate(owned))))
    count, labels = connected_components(member @ member.T, directed=False)
    sets = []
    for label in range(count):
        inside = tuple(np.flatnonzero(labels == label).tolist())
        every = np.flatnonzero(np.bincount(np.concatenate([owned[k] for k in inside])))
        positions = tuple(
            slice(None) if np.array_equal(every, owned[k]) else np.searchsorted(every, owned[k])
            for k in inside
        )
        sets.append(LinkedExperiments(inside, positions, every))
    return tuple(sets)


@dataclass(frozen=True, eq=False)
class Problem:
    """All experiments, with subjects numbered from 0."""

    experiments: tuple[ExperimentData, ...]
    penalty_weights: np.ndarray  # (predictors,), positive
    n_subjects: int
    # By predictor, or UNPENALIZED, the predictors that hold its interactions' lower-order terms.
    parents: dict[int, frozenset[int]] = field(default_factory=dict)

    @property
    def n_predictors(self) -> int:
        return len(self.penalty_weights)

    def with_matrices(self, matrices: list[Matrix]) -> "Problem":
        pairs = zip(self.experiments, matrices, strict=True)
        return replace(self, experiments=tuple(replace(old, matrix=new) for old, new in pairs))

    def null_only(self, experiments: Collection[int]) -> "Problem":
        """Return the problem in which these experiments have only their unpenalised terms."""
        if not experiments:
            return self
        matrices = [data.matrix for data in self.experiments]
        return self.with_matrices(
            [own.at_rest() if k in experiments else own for k, own in enumerate(matrices)]
        )

    def unfit(self, keep: np.ndarray) -> list[int]:
        """Return the minor experiments that cannot hold the null model on the subjects `keep`."""
        found, forced = [], self.parents.get(UNPENALIZED, ())
        for k in np.flatnonzero(minor(np.array([data.n_rows for data in self.experiments]))):
            data = self.experiments[k]
            rows = np.flatnonzero(keep[data.subjects])
            if not holds(data.response.take(rows), data.matrix.size(forced)):
                found.append(int(k))
        return found if len(found) < len(self.experiments) else []

    def without(self, experiments: Collection[int]) -> "Problem":
        """Drop experiments. The subjects keep their numbers until some are taken."""
        kept = (data for k, data in enumerate(self.experiments) if k not in experiments)
        return replace(self, experiments=tuple(kept))

    def resample(self, keep: np.ndarray, training: np.ndarray | None = None) -> "Problem":
        """`take` the subjects, and leave out the experiments that are `unfit` on them."""
        return self.without(self.unfit(keep)).take(keep, training)

    def __sizeof__(self) -> int:
        # Dask sends an argument to each worker once only if it reports a large size.
        matrices = {experiment.matrix for experiment in self.experiments}
        return 1024 + sum(matrix.values.nbytes for matrix in matrices)

    @property
    def remote(self) -> bool:
        """Whether workers hold some columns, which only this process knows how to ask for."""
        return any(experiment.matrix.values.remote for experiment in self.experiments)

    @cached_property
    def linked(self) -> tuple[LinkedExperiments, ...]:
        return link(self.experiments)

    def take(self, keep: np.ndarray, training: np.ndarray | None = None) -> "Problem":
        """Return the problem on the subjects `keep`, with gaps filled from them or `training`."""
        rows, known = (
            [np.flatnonzero(mask[data.subjects]) for data in self.experiments]
            for mask in (keep, keep if training is None else training)
        )
        return self._on_rows(rows, known)

    def complete_rows(self, selected: Sequence[int]) -> list[np.ndarray | None]:
        """Return each experiment's rows where a model has no filled value; None if too few are."""
        found: list[np.ndarray | None] = []
        for data in self.experiments:
            columns = data.matrix.columns_of(selected)
            rows = np.flatnonzero(~data.matrix.rows_lacking(columns))
            whole, most = len(rows) == data.n_rows, 2 * len(rows) >= data.n_rows
            enough = whole or (most and holds(data.response.take(rows), len(columns)))
            found.append(rows if enough else None)
        return found

    def on_rows(self, rows: Sequence[np.ndarray | None]) -> "Problem":
        """Return the problem on these rows of each experiment, or on all where they are None."""
        pairs = list(zip(self.experiments, rows, strict=True))
        if all(own is None or len(own) == data.n_rows for data, own in pairs):
            return self
        return self._on_rows(
            [np.arange(data.n_rows) if own is None else own for data, own in pairs], None
        )

    def _on_rows(self, rows: list[np.ndarray], known: list[np.ndarray] | None) -> "Problem":
        keep = np.zeros(self.n_subjects, dtype=bool)
        for data, own in zip(self.experiments, rows, strict=True):
            keep[data.subjects[own]] = True
        number = np.cumsum(keep) - 1
        matrices: dict[tuple[Matrix, bytes], Matrix] = {}
        experiments = []
        for k, (old, own) in enumerate(zip(self.experiments, rows, strict=True)):
            key = old.matrix, own.tobytes()
            if key not in matrices:
                matrices[key] = old.matrix.take(own, None if known is None else known[k])
            experiments.append(
                replace(
                    old,
                    matrix=matrices[key],
                    response=old.response.take(own),
                    subjects=number[old.subjects[own]],
                    visits=None if old.visits is None else old.visits[own],
                )
            )
        return replace(self, experiments=tuple(experiments), n_subjects=int(keep.sum()))
