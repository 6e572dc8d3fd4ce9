"""A Problem with the names that go with it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pseudolik.data.sources import Sources
from pseudolik.data.subjects import (
    Subjects,
    count_subjects,
)
from pseudolik.design import structure
from pseudolik.design.layout import Layout
from pseudolik.design.predictors import Predictors
from pseudolik.design.recipe import Offsets
from pseudolik.formula.expressions import Expression
from pseudolik.likelihoods.family import Family
from pseudolik.notes import Note
from pseudolik.problem import Matrix, Problem, share


@dataclass(frozen=True)
class ExperimentDesign:
    """The names behind one experiment's arrays."""

    name: str
    site: str | None  # its level of `by`
    formula: str
    responses: tuple[Expression, ...]
    event: str | None
    family: Family
    layout: Layout
    offsets: Offsets
    weights: dict[str, str | None]  # by option, the column; None for an array
    n_dropped: int
    n_filled: int  # cells, in the search
    rows: np.ndarray  # positions in the design's `row_labels`
    spanning_predictors: tuple[int, ...]  # the predictors that the formula takes its constant from
    keeps_fills: bool = False  # in its final estimates, for want of complete rows

    @cached_property
    def labels(self) -> list[str]:
        """Those of all parameters, by column and class."""
        return self.family.labelled(self.layout.labels)


@dataclass(frozen=True)
class Design:
    problem: Problem
    experiments: tuple[ExperimentDesign, ...]
    predictors: Predictors
    subjects: Subjects
    row_labels: pd.Index
    notes: tuple[Note, ...]
    by: str | None
    left_out: dict[str, str | None]  # the experiments that cannot be fitted, with their sites
    sources: Sources

    @property
    def experiment_names(self) -> list[str]:
        return [experiment.name for experiment in self.experiments]

    @cached_property
    def searched(self) -> "Design":
        """The design with an intercept wherever a formula takes its constant from a predictor."""
        return self._with_constants(
            [k for k, one in enumerate(self.experiments) if one.spanning_predictors]
        )

    def as_reported(self, selected: tuple[int, ...]) -> "Design":
        """Return the design of a model's final estimates.

        It has only those added intercepts that the model needs, and the rows where none of its
        terms was filled.
        """
        carried = [
            (k, set(one.spanning_predictors))
            for k, one in enumerate(self.experiments)
            if one.spanning_predictors
        ]
        design = self._with_constants([k for k, own in carried if own.isdisjoint(selected)])
        filled = any(one.n_filled for one in self.experiments)
        return design._complete(selected) if filled else design

    def _complete(self, selected: tuple[int, ...]) -> "Design":
        rows = self.problem.complete_rows(selected)
        problem = self.problem.on_rows(rows)
        experiments = tuple(
            replace(one, keeps_fills=True)
            if own is None
            else replace(
                one, rows=one.rows[own], n_dropped=one.n_dropped + len(one.rows) - len(own)
            )
            for one, own in zip(self.experiments, rows, strict=True)
        )
        subjects = count_subjects(
            [data.subjects for data in problem.experiments], self.subjects.matched_by
        )
        return replace(self, problem=problem, experiments=experiments, subjects=subjects)

    def _with_constants(self, where: list[int]) -> "Design":
        if not where:
            return self
        experiments, matrices = list(self.experiments), [e.matrix for e in self.problem.experiments]
        known: list[Matrix] = []
        for k in where:
            layout, matrix = structure.with_constant(experiments[k].layout, matrices[k])
            experiments[k], matrices[k] = (
                replace(experiments[k], layout=layout),
                share(matrix, known),
            )
        problem = self.problem.with_matrices(matrices)
        return replace(self, problem=problem, experiments=tuple(experiments))
