"""From the option `kinship=` to the `Kinship` of a model's subjects, or to a refusal."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from pseudolik.base.linalg import NO_INFORMATION
from pseudolik.base.messages import InputError, in_experiment, listing, plural, show
from pseudolik.base.notes import Notes
from pseudolik.columns.stacked import with_means
from pseudolik.design.description import Design
from pseudolik.design.kinship.polygenic import GivenMatrix, Kinship, Markers
from pseudolik.design.problem import ExperimentData, Problem
from pseudolik.design.sample_size import MANY_PREDICTORS
from pseudolik.design.specification import WEIGHTS, Specification
from pseudolik.inputs.data.kinship import (
    ROUNDED,
    as_keys,
    check_labels,
    kinships_with,
    may_be_reset,
    read_markers,
)
from pseudolik.inputs.data.limits import available_memory
from pseudolik.inputs.data.subjects import ExperimentRows
from pseudolik.inputs.formula.terms import term_name

FROM_PREDICTORS = "predictors"
_MOST_NEGATIVE = 0.25  # of the mean diagonal: an eigenvalue that no rounding is taken to excuse


def with_kinship(
    design: Design,
    kinship: Any,
    specs: Mapping[str, Specification],
    members: Sequence[ExperimentRows],
    subject: Any,
) -> Design:
    """Return the design whose problem has the kinship of its subjects."""
    problem, notes = design.problem, Notes()
    if subject is False or design.strata_column is not None:
        option = "subject=False" if subject is False else "sampling_strata"
        raise InputError(f"kinship cannot go with {option}. Leave out one of the two.")
    for data in problem.experiments:
        with in_experiment(data.name):
            _check_experiment(data, specs[data.name])
    _check_memory(problem)
    source: GivenMatrix | Markers
    if isinstance(kinship, str) and kinship == FROM_PREDICTORS:
        source = _markers(design, members, notes)
        matrix = source.matrix()
    else:
        subjects = _ids(problem, members, subject, check_labels(kinship)[0])
        ids, values = kinships_with(kinship, subjects)
        for frame in (member.frame for member in members if subject is None):
            if may_be_reset(frame, ids):
                notes.warn("kinship_by_position", count=len(frame), total=len(ids))
        source = GivenMatrix(None if subject is None else str(subject), ids, values)
        matrix = values[ids.get_indexer(subjects)]
    related = Kinship(_root(matrix), np.arange(problem.n_subjects), source)
    notes.raise_warnings()
    return replace(design, problem=replace(problem, kinship=related), notes=(*design.notes, *notes))


def _check_experiment(data: ExperimentData, spec: Specification) -> None:
    family = data.response.family
    if not data.response.likelihood.quadratic:
        raise InputError(
            f"kinship is for Gaussian responses with the identity link, not {family.name} with "
            f"the {family.link_name} link. For other families, give pedigrees as subject=."
        )
    options = [option for option in WEIGHTS if option in spec.vectors]
    if options := options + ["scale"] * (data.scale is not None):
        raise InputError(f"kinship cannot go with {options[0]}. Leave out one of the two.")
    if data.repeats is not None:
        raise InputError(
            f"kinship takes one row a subject, but these {data.n_rows:,} rows are of "
            f"{data.n_subjects:,} subjects. Average a subject's rows, or part them with by=. If "
            "subject= names families, name the column of individuals instead."
        )
    if not data.matrix.intercept:
        raise InputError("kinship needs an intercept. Take the 0 or -1 out of the formula.")
    if data.matrix.values.remote:
        raise InputError("kinship cannot go with a Dask array. Pass an array or a memory map.")


def _check_memory(problem: Problem) -> None:
    """Refuse a model whose dense matrices would not fit. Each has a row for every subject."""
    n, rows = problem.n_subjects, np.array([data.n_rows for data in problem.experiments], float)
    needed = 8 * (7 * n**2 + rows @ rows + n * rows.sum())
    if needed > (available := available_memory()):
        raise InputError(
            f"kinship needs about {needed / 1e9:,.1f} GB of memory for {n:,} subjects in "
            f"{plural(len(rows), 'experiment')}, and {available / 1e9:,.1f} GB is available. That "
            f"is enough for {int(n * np.sqrt(available / needed)):,} subjects. Fit fewer subjects "
            "or responses, or give families as subject= in place of kinship."
        )


def _ids(
    problem: Problem, members: Sequence[ExperimentRows], subject: Any, known: pd.Index
) -> pd.Index:
    """Return the subjects' keys by their numbers. Each must be among the `known`."""
    ids = np.empty(problem.n_subjects, dtype=object)
    where = "the index" if subject is None else f"the subject column {show(subject)}"
    for data, member in zip(problem.experiments, members, strict=True):
        frame = member.frame
        labels = frame.index if subject is None else pd.Index(frame.labels(subject, "subject"))
        ids[data.subjects] = keys = as_keys(labels[member.positions])
        if len(absent := keys.difference(known, sort=False)):
            by_column = ", or pass subject='<id column>'" if subject is None else ""
            raise InputError(
                f"Experiment {data.name!r}: kinship lacks {plural(len(absent), 'subject')} of "
                f"{where}: {listing(list(absent), 3)}. Its own labels begin "
                f"{listing(list(known[:3]))}. Add them to it or drop their rows{by_column}."
            )
    keys = pd.Index(ids, dtype=object)
    if not keys.is_unique:
        raise InputError(
            f"kinship cannot tell apart the subjects that {where} labels "
            f"{show(keys[keys.duplicated()][0])}. Give each its own label, and pass "
            "subject='<id column>' if the rows of one subject are in several experiments."
        )
    return keys


def _markers(design: Design, members: Sequence[ExperimentRows], notes: Notes) -> Markers:
    """Return the penalised columns of numbers, on the first row of each subject."""
    frame, experiments = members[0].frame, design.problem.experiments
    if any(member.frame is not frame for member in members):
        raise InputError(
            "kinship='predictors' needs all experiments on one table. Join the tables and use by=, "
            "or pass a matrix."
        )
    penalized = set(design.predictors.names)
    plain, others = dict[str, None](), dict[str, None]()
    for layout in (named.layout for named in design.experiments):
        for term in layout.terms:
            code = layout.codes.get(term)
            is_number = not (code and (len(term) > 1 or term[0].code or len(code.labels) > 1))
            is_number &= not (code and code.factors[0].levels not in (None, (False, True)))
            if design.predictors.of_term[name := term_name(term)] in penalized:
                (plain if is_number else others)[term[0].columns[0] if is_number else name] = None
    if not plain:
        raise InputError(
            "kinship='predictors' needs penalised columns of numbers, and there are none. Code "
            "the markers as numbers, or pass a matrix."
        )
    if others:
        notes.add("not_in_kinship", list(others))
    if len(plain) < MANY_PREDICTORS:
        notes.warn("kinship_from_few", count=len(plain))
    rows = np.full(design.problem.n_subjects, len(frame))
    for data, member in zip(experiments, members, strict=True):
        np.minimum.at(rows, data.subjects, member.positions)
    values = read_markers(frame, list(plain), rows)
    return Markers(list(plain), with_means(values, values.ranges().n_gaps > 0))


def _root(matrix: np.ndarray) -> np.ndarray:
    """Return L, with LL' the nearest semi-definite matrix to one of mean diagonal 1.

    Rounding each of n^2 entries to a step s moves an eigenvalue by at most about s sqrt(n / 3).
    """
    values, vectors = linalg.eigh((matrix + matrix.T).T / 2, overwrite_a=True, driver="evd")
    if values[0] < -min(ROUNDED * np.sqrt(len(matrix)), _MOST_NEGATIVE):
        raise InputError(
            f"kinship has an eigenvalue of {values[0]:.2g} times its mean diagonal, so it is no "
            "covariance matrix. That happens when small entries are set to 0, or when pairs are "
            "estimated from different markers. Compute it from complete genotypes, or pass "
            "kinship='predictors'."
        )
    kept = values > NO_INFORMATION * values[-1]
    return np.ascontiguousarray(vectors[:, kept] * np.sqrt(values[kept]))
