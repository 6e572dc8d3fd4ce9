"""A Problem with the names that go with it."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pseudolik.base.messages import NotWithKinship
from pseudolik.base.notes import Note
from pseudolik.design import structure
from pseudolik.design.complete_cases import CompleteCases
from pseudolik.design.layout import Layout
from pseudolik.design.predictors import Predictors
from pseudolik.design.problem import Matrix, Problem, share
from pseudolik.design.recipe import Offsets
from pseudolik.design.specification import WEIGHTS, Specification
from pseudolik.inputs.data.sources import Sources
from pseudolik.inputs.data.subjects import Subjects, count_subjects
from pseudolik.inputs.formula.expressions import Expression
from pseudolik.likelihoods.family import Family


@dataclass(frozen=True)
class ExperimentDesign:
    """The names behind one experiment's arrays."""

    name: str
    site: str | None  # its level of `by`
    formula: str
    responses: tuple[Expression, ...]
    event: str | None
    levels: tuple[str, ...] | None
    family: Family
    layout: Layout
    offsets: Offsets
    weights: dict[str, str | None]  # by option, the column; None for an array
    n_dropped: int
    n_filled: int  # cells, in the search
    rows: np.ndarray  # positions in the design's `row_labels`
    spanning_predictors: tuple[int, ...]  # the predictors that the formula takes its constant from
    competing: tuple[str, ...] = ()  # the other causes that can end its follow-up
    keeps_fills: bool = False  # in its final estimates, for want of complete rows
    independent_trials: bool = False  # a table's trials are its subjects

    @classmethod
    def of(
        cls, name: str, spec: Specification, cases: CompleteCases, matrix: Matrix, rows: np.ndarray
    ) -> "ExperimentDesign":
        """Name the arrays that were read into `cases`."""
        return cls(
            name=name,
            site=spec.site,
            formula=spec.experiment.formula,
            responses=cases.responses,
            event=cases.event,
            levels=cases.levels,
            family=cases.response.family,
            layout=cases.right.layout,
            offsets=cases.offsets,
            weights={k: column for k, (_, column) in spec.vectors.items() if k in WEIGHTS},
            n_dropped=cases.n_dropped,
            n_filled=cases.right.n_filled,
            rows=rows,
            spanning_predictors=structure.spanning_predictors(cases.right.layout, matrix),
        )

    @cached_property
    def labels(self) -> list[str]:
        """Those of all parameters, by column and class."""
        return self.family.equations.labelled(self.layout.labels)

    @property
    def response_name(self) -> str:
        return self.family.response_name([expression.factor.label for expression in self.responses])


@dataclass(frozen=True)
class Design:
    """All that a model holds: the `problem`, and what its numbers are called."""

    problem: Problem
    experiments: tuple[ExperimentDesign, ...]
    predictors: Predictors
    subjects: Subjects
    row_labels: pd.Index
    notes: tuple[Note, ...]
    by: str | None
    left_out: dict[str, str | None]  # the experiments that cannot be fitted, with their sites
    sources: Sources
    subject_column: Any  # None where subjects are matched otherwise
    strata_column: Any  # of the sampling strata, or None

    @property
    def experiment_names(self) -> list[str]:
        return [experiment.name for experiment in self.experiments]

    @property
    def n_rows(self) -> int:
        """Sum over subjects the most rows that one response has of them, at all its sites."""
        by_response: dict[str, list[np.ndarray]] = {}
        for named, data in zip(self.experiments, self.problem.experiments, strict=True):
            name = named.name if named.site is None else named.response_name
            by_response.setdefault(name, []).append(data.subjects)
        codes = [np.concatenate(of_sites) for of_sites in by_response.values()]
        most = np.zeros(max(map(np.max, codes)) + 1, dtype=int)
        for subjects in codes:
            np.maximum(most, np.bincount(subjects, minlength=len(most)), out=most)
        return int(most.sum()) + self.problem.size - self.problem.n_subjects  # with counted trials

    def refuse_kinship(self, method: str, instead: str) -> None:
        if self.problem.kinship:
            raise NotWithKinship(method, instead)

    @cached_property
    def searched(self) -> "Design":
        """The design with an intercept wherever a formula takes its constant from a predictor."""
        return self._with_intercepts(())

    def without(self, experiments: Collection[int]) -> "Design":
        """Return the design of the other experiments."""
        problem = self.problem.subset({}, leave_out=experiments)
        kept = tuple(named for k, named in enumerate(self.experiments) if k not in experiments)
        codes = [data.subjects for data in problem.experiments]
        subjects = count_subjects(codes, self.subjects.matched_by)
        return replace(self, problem=problem, experiments=kept, subjects=subjects)

    def as_reported(self, selected: tuple[int, ...]) -> "Design":
        """Return the design of a model's final estimates.

        It has only those added intercepts that the model needs, and the rows where none of its
        terms was filled.
        """
        design = self._with_intercepts(selected)
        filled = any(experiment.n_filled for experiment in self.experiments)
        return design._complete(selected) if filled else design

    def _complete(self, selected: tuple[int, ...]) -> "Design":
        """Keep the rows where no selected term was filled, in the experiments that have enough."""
        rows = self.problem.complete_rows(selected)
        problem = self.problem.subset(rows)
        experiments = []
        for k, named in enumerate(self.experiments):
            kept = named.rows[rows.get(k, slice(None))]
            n_dropped = named.n_dropped + len(named.rows) - len(kept)
            named = replace(named, rows=kept, n_dropped=n_dropped)
            experiments.append(replace(named, keeps_fills=k not in rows))
        codes = [data.subjects for data in problem.experiments]
        subjects = count_subjects(codes, self.subjects.matched_by)
        sources = self.sources.take({self.experiments[k].name: kept for k, kept in rows.items()})
        return replace(
            self,
            problem=problem,
            experiments=tuple(experiments),
            subjects=subjects,
            sources=sources,
        )

    def _with_intercepts(self, selected: Collection[int]) -> "Design":
        """Add one wherever a formula takes its constant from predictors that are not `selected`."""
        experiments = list(self.experiments)
        matrices = [e.matrix for e in self.problem.experiments]
        known: list[Matrix] = []
        for k, named in enumerate(self.experiments):
            if named.spanning_predictors and set(named.spanning_predictors).isdisjoint(selected):
                layout, matrix = structure.with_constant(named.layout, matrices[k])
                experiments[k] = replace(named, layout=layout)
                matrices[k] = share(matrix, known)
        problem = self.problem.with_matrices(matrices)
        return replace(self, problem=problem, experiments=tuple(experiments)) if known else self
