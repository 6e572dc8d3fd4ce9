"""The arrays that the design hands to the numerical stages."""

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pseudolik.base.equations import Equations
from pseudolik.columns.decorrelated import DecorrelatedColumns
from pseudolik.columns.interface import Columns
from pseudolik.columns.stacked import replaced, zeros_like
from pseudolik.columns.store import UNPENALIZED, ColumnStore
from pseudolik.design.kinship.cross_covariance import CrossCovariance
from pseudolik.design.kinship.mixed_model import MixedModel, mixed_models
from pseudolik.design.kinship.polygenic import Kinship
from pseudolik.design.sample_size import can_fit
from pseudolik.inputs.data.survey import SurveyDesign
from pseudolik.likelihoods.likelihood import Response

_AT_ONCE = 1 << 21  # elements of a design that are made dense together


@dataclass(frozen=True, eq=False)
class EffectBasis:
    """A predictor's coefficients in terms that mean the same in every experiment and coding."""

    keys: tuple[Hashable, ...]  # such as the levels of a factor
    matrix: np.ndarray  # (columns, keys): the coefficients for a unit effect of each key


SINGLE_COLUMN = EffectBasis((("", 0),), np.eye(1))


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
    predictor: np.ndarray  # (columns,) the number of each column's predictor, or UNPENALIZED
    intercept: bool  # column 0 is the intercept
    # The columns of each interaction, and those of its lower-order terms.
    margins: tuple[tuple[np.ndarray, np.ndarray], ...] = ()
    # Where interactions were cleared of those terms, what takes coefficients back to the formula's.
    to_formula_columns: sparse.csr_matrix | None = None
    effect_bases: dict[int, EffectBasis] = field(default_factory=dict)  # none for one number
    filled: bool = False  # some gaps in it were filled
    gaps: Gaps | None = None
    null_only: bool = False  # its penalised columns are zeros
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
        """Count the columns of a model, the unpenalised ones included."""
        return len(self.columns_of(selected))

    def store(self, n_predictors: int) -> ColumnStore:
        """Standardise the columns, which takes a pass over them."""
        return ColumnStore(self.values, self.predictor, n_predictors, self.intercept, self.centred)

    def without_predictors(self) -> "Matrix":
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
    survey: SurveyDesign | None = None  # where the subjects were sampled within strata
    n_design_units: int = 0  # with sampling weights, the sampling units of the whole survey
    mixed: MixedModel | None = None  # by which the rows of relatives have been decorrelated

    @property
    def n_rows(self) -> int:
        return len(self.subjects)

    @property
    def size(self) -> int:
        """The rows, each as often as its count says."""
        return self.response.size

    @property
    def n_subjects(self) -> int:
        return len(self.distinct_subjects) + self.size - self.n_rows

    @property
    def counts(self) -> np.ndarray | float:
        """The identical subjects that each row stands for. Such subjects are in no other row."""
        return 1.0 if self.response.counts is None else self.response.counts

    def for_squares(self, totals: np.ndarray) -> np.ndarray:
        """Scale (..., rows) totals so that their products add up as their single subjects' do."""
        return totals if self.response.counts is None else totals / np.sqrt(self.response.counts)

    @property
    def equations(self) -> Equations:
        return self.response.family.equations

    @property
    def has_one_residual_a_subject(self) -> bool:
        return self.repeats is None and self.equations.count == 1 and self.response.counts is None

    @property
    def sample_size(self) -> int:
        """The rows, or whatever else limits the number of columns."""
        return self.response.likelihood.sample_size

    def linear(self, columns: np.ndarray, params: np.ndarray) -> np.ndarray:
        """Return eta for these parameters, which are numbered by column and class."""
        equations, eta = self.equations, self.response.offset
        step = equations.count * max(_AT_ONCE // max(self.n_rows, 1), 64)
        for low in range(0, max(len(columns), 1), step):
            x = self.matrix.dense(equations.columns(columns[low : low + step]))
            flat = equations.linear(params[..., low : low + step], x, eta)
            eta = equations.split(flat) if equations.count > 1 else flat
        return flat

    def decorrelated(self, mixed: MixedModel) -> "ExperimentData":
        """Return it with rows of equal variance, which the weights give back as sigma^2."""
        given, transform = self.response, mixed.decorrelation
        y, offset = transform(np.array([given.y, given.offset]))
        prior = given.prior / mixed.variance
        response = Response(given.family, y, prior, offset, log_jacobian=mixed.log_determinant)
        matrix = replace(self.matrix, values=DecorrelatedColumns(self.matrix.values, transform))
        return replace(self, matrix=matrix, response=response, mixed=mixed)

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

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """Sum a (..., m * rows) array over the m values of each row, such as its equations'."""
        per_row = values.shape[-1] // max(self.n_rows, 1)
        if per_row <= 1:
            return values
        return values.reshape(*values.shape[:-1], per_row, self.n_rows).sum(axis=-2)

    def by_subject(self, values: np.ndarray) -> np.ndarray:
        """Sum the same over each subject's rows too."""
        values = self.by_row(values)
        return values if self.repeats is None else (self.repeats @ values.T).T


@dataclass(frozen=True)
class LinkedExperiments:
    """Experiments joined, directly or not, by shared subjects."""

    experiments: tuple[int, ...]
    positions: tuple[np.ndarray | slice, ...]  # where each one's distinct subjects stand
    subjects: np.ndarray  # sorted
    counts: np.ndarray | float  # that each of those stands for

    @property
    def n_subjects(self) -> int:
        return len(self.subjects)

    @property
    def size(self) -> int:
        """The subjects, each as often as its count says."""
        return round(np.broadcast_to(self.counts, self.n_subjects).sum())


def linked_experiments(
    experiments: Sequence[ExperimentData], related: bool = False
) -> tuple[LinkedExperiments, ...]:
    """Return the sets of experiments that share subjects; between sets all covariances are 0.

    Where the subjects are `related`, there is one set.
    """
    subjects = [experiment.distinct_subjects for experiment in experiments]
    sizes = [len(distinct) for distinct in subjects]
    most_shared = np.bincount(np.concatenate(subjects), minlength=1).max()
    if related or most_shared == len(subjects):
        count, labels = 1, np.zeros(len(subjects), dtype=int)
    elif most_shared <= 1:
        count, labels = len(subjects), np.arange(len(subjects))
    else:  # the general case, which would be a twentieth of a small fit's time
        owner = np.repeat(np.arange(len(subjects)), sizes)
        member = sparse.csr_matrix((np.ones(len(owner)), (owner, np.concatenate(subjects))))
        count, labels = connected_components(member @ member.T, directed=False)
    sets = []
    for label in range(count):
        inside = tuple(np.flatnonzero(labels == label).tolist())
        union = np.flatnonzero(np.bincount(np.concatenate([subjects[k] for k in inside])))
        positions = tuple(
            slice(None)
            if np.array_equal(union, subjects[k])
            else np.searchsorted(union, subjects[k])
            for k in inside
        )
        sets.append(LinkedExperiments(inside, positions, union, experiments[inside[0]].counts))
    return tuple(sets)


@dataclass(frozen=True, eq=False)
class Problem:
    """All experiments, with subjects numbered from 0."""

    experiments: tuple[ExperimentData, ...]
    penalty_weights: np.ndarray  # (predictors,), positive
    n_subjects: int
    # By predictor, or UNPENALIZED, the predictors that hold its interactions' lower-order terms.
    parents: dict[int, frozenset[int]] = field(default_factory=dict)
    kinship: Kinship | None = None

    @property
    def n_predictors(self) -> int:
        return len(self.penalty_weights)

    @property
    def size(self) -> int:
        """The subjects, each as often as its count says."""
        return self.n_subjects + sum(data.size - data.n_rows for data in self.experiments)

    def with_matrices(self, matrices: list[Matrix]) -> "Problem":
        pairs = zip(self.experiments, matrices, strict=True)
        return replace(self, experiments=tuple(replace(old, matrix=new) for old, new in pairs))

    def without_predictors(self, experiments: Collection[int]) -> "Problem":
        """Return the problem in which these experiments have only their unpenalised terms."""
        matrices = [data.matrix for data in self.experiments]
        for k in experiments:
            matrices[k] = matrices[k].without_predictors()
        return self.with_matrices(matrices) if experiments else self

    def __sizeof__(self) -> int:
        # Dask sends an argument to each worker once only if it reports a large size.
        matrices = {experiment.matrix for experiment in self.experiments}
        return 1024 + sum(matrix.values.nbytes for matrix in matrices) + self._mixing_bytes

    @property
    def _mixing_bytes(self) -> int:
        return sum(8 * data.n_rows**2 for data in self.experiments) if self.kinship else 0

    def __getstate__(self) -> dict[str, object]:
        large = "_decorrelated", "cross_covariance"
        return {key: value for key, value in vars(self).items() if key not in large}

    @property
    def decorrelated(self) -> "Problem":
        """The problem whose rows can be taken as independent: without a kinship, itself."""
        return self._decorrelated if self.kinship and not self.experiments[0].mixed else self

    @cached_property
    def _decorrelated(self) -> "Problem":
        assert self.kinship is not None
        nulls = (
            (e.subjects, e.response.y - e.response.offset, e.matrix.dense(e.matrix.columns_of(())))
            for e in self.experiments
        )
        pairs = zip(self.experiments, mixed_models(self.kinship.root(), nulls), strict=True)
        return replace(self, experiments=tuple(data.decorrelated(mixed) for data, mixed in pairs))

    @cached_property
    def cross_covariance(self) -> CrossCovariance | None:
        """What relatives add to the covariance of a decorrelated problem's scores, if anything."""
        if self.kinship is None:
            return None
        return CrossCovariance(
            self.kinship.root(),
            [
                (data.mixed, data.subjects, data.matrix.dense(data.matrix.columns_of(())))
                for data in self.experiments
                if data.mixed
            ],
        )

    @property
    def remote(self) -> bool:
        """Whether workers hold some columns, which only this process knows how to ask for."""
        return any(experiment.matrix.values.remote for experiment in self.experiments)

    @cached_property
    def linked(self) -> tuple[LinkedExperiments, ...]:
        return linked_experiments(self.experiments, related=self.kinship is not None)

    def rows_of(self, subjects: np.ndarray) -> dict[int, np.ndarray]:
        """Return, by experiment, the rows of the subjects that a mask marks."""
        return {k: np.flatnonzero(subjects[e.subjects]) for k, e in enumerate(self.experiments)}

    def subset(
        self,
        rows: Mapping[int, np.ndarray],
        fill_from: Mapping[int, np.ndarray] | None = None,
        leave_out: Collection[int] = (),
    ) -> "Problem":
        """Return the problem on some rows, with its subjects numbered from 0 again.

        `rows` are by experiment, and one that it does not name keeps them all. Gaps are filled
        anew from the rows `fill_from`, so that held-out rows tell a fit nothing. The experiments
        in `leave_out` are dropped.
        """
        kept = {k: data for k, data in enumerate(self.experiments) if k not in leave_out}
        rows = {k: rows.get(k, np.arange(data.n_rows)) for k, data in kept.items()}
        if not (fill_from or leave_out) and all(len(rows[k]) == kept[k].n_rows for k in kept):
            return self
        present = np.zeros(self.n_subjects, dtype=bool)
        for k, data in kept.items():
            present[data.subjects[rows[k]]] = True
        number = np.cumsum(present) - 1
        matrices: dict[tuple[Matrix, bytes], Matrix] = {}  # those that were shared stay so
        for k, data in kept.items():
            if (key := (data.matrix, rows[k].tobytes())) not in matrices:
                matrices[key] = data.matrix.take(rows[k], fill_from[k] if fill_from else None)
            kept[k] = replace(
                data,
                matrix=matrices[key],
                response=data.response.take(rows[k]),
                subjects=number[data.subjects[rows[k]]],
                visits=None if data.visits is None else data.visits[rows[k]],
                survey=data.survey and data.survey.take(rows[k]),
            )
        return replace(
            self,
            experiments=tuple(kept.values()),
            n_subjects=int(present.sum()),
            kinship=self.kinship and self.kinship.take(present),
        )

    def complete_rows(self, selected: Sequence[int]) -> dict[int, np.ndarray]:
        """Return, by experiment, the rows in which a model has no filled value.

        An experiment is missing if that would cost it over half of its rows, or the model.
        """
        complete = {}
        for k, data in enumerate(self.experiments):
            columns = data.matrix.columns_of(selected)
            lacking = data.matrix.rows_lacking(columns) if data.matrix.filled else False
            rows = np.flatnonzero(~np.broadcast_to(lacking, data.n_rows))
            most = 2 * np.broadcast_to(data.counts, data.n_rows)[rows].sum() >= data.size
            if len(rows) == data.n_rows or (
                most and can_fit(data.response.take(rows), len(columns))
            ):
                complete[k] = rows
        return complete
