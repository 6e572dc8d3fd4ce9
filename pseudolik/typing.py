"""Names for what the public functions take.

pandas and statsmodels ship no types, and a union with an untyped class admits anything. So their
objects are described by what they have.
"""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import IO, TYPE_CHECKING, Any, Protocol, TypeAlias, TypedDict

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
    from matplotlib.figure import Figure as Figure
else:  # matplotlib is optional
    Axes = Figure = Any


class HasColumns(Protocol):
    """A pandas, polars, Arrow or wide table."""

    @property
    def columns(self) -> Any: ...


class HasValues(Protocol):
    """An array or a Series."""

    def __array__(self) -> Any: ...


class HasShape(Protocol):
    """An array, a memory map, a sparse matrix or a Dask array."""

    @property
    def shape(self) -> Any: ...

    @property
    def dtype(self) -> Any: ...


class HasLink(Protocol):
    """A statsmodels family."""

    @property
    def link(self) -> Any: ...


class HasLinkName(Protocol):
    """One of `pseudolik.families`."""

    link_name: str


class HasTables(Protocol):
    """A python-docx document."""

    def add_table(self, rows: int, cols: int) -> Any: ...


class HasNamespace(Protocol):
    """patsy's EvalEnvironment."""

    @property
    def namespace(self) -> Any: ...


TableLike: TypeAlias = HasColumns | Mapping[Any, Any] | np.ndarray
MatrixLike: TypeAlias = HasShape
FamilyLike: TypeAlias = str | HasLink | HasLinkName | type | None
Families: TypeAlias = FamilyLike | Sequence[FamilyLike] | Mapping[str, FamilyLike]
Formulas: TypeAlias = str | Sequence[str] | Mapping[str, str]
GridLike: TypeAlias = float | Sequence[float] | HasValues
VectorLike: TypeAlias = str | float | Sequence[float] | HasValues  # a column, or a value a row
HypothesisLike: TypeAlias = str | Sequence[Any] | Mapping[str, float] | HasValues
Label: TypeAlias = str | int  # of a column or an experiment
Names: TypeAlias = str | Iterable[str]
Seed: TypeAlias = int | np.integer | np.random.Generator | np.random.SeedSequence | None
Scope: TypeAlias = int | Mapping[str, Any] | HasNamespace
FileLike: TypeAlias = str | os.PathLike[str] | IO[bytes]
DocumentLike: TypeAlias = FileLike | HasTables
LabelsLike: TypeAlias = Mapping[Any, str]


class GlmKeywords(TypedDict, total=False):
    """The model's options, and those that `glm` gives to every experiment."""

    subject: Label | None
    sampling_strata: Label | None
    kinship: HasColumns | str | None
    predictors: Mapping[str, Iterable[str]] | None
    unpenalized: Names
    penalty_weights: Mapping[str, float] | None
    missing: str
    eval_env: Scope
    offset: VectorLike | None
    exposure: VectorLike | None
    var_weights: VectorLike | None
    sampling_weights: VectorLike | None
    freq_weights: VectorLike | None
    scale: float | None
    independent_trials: bool | None


class GridKeywords(TypedDict, total=False):
    """The options of `fit_path` beside its penalty."""

    a: float
    l1_ratio: float
    lambdas: GridLike | None
    n_lambda: int
    lambda_min_ratio: float | None
    max_selected: int | None
    standardize: bool
    tol: float
    maxiter: int
    hierarchy: bool


class PathKeywords(GridKeywords, total=False):
    """The options of `fit_path`."""

    penalty: str


class FitKeywords(PathKeywords, total=False):
    """The options of `fit`."""

    c: float | str
    small_sample: bool
    refine: bool
    cov_type: str
    criterion: str
    fdr: float | None
