"""A table of successes and failures, taken as the subjects that it counts.

Each row becomes at most two *cells*, its successes and its failures. A cell is a row with a 0/1
response that stands for `counts` identical subjects, so nothing in a fit grows with the counts.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pseudolik.base.linalg import HALF_DIGITS
from pseudolik.base.messages import InputError, check_flag, in_experiment, show
from pseudolik.base.notes import Notes
from pseudolik.design.complete_cases import CompleteCases
from pseudolik.design.description import Design
from pseudolik.design.problem import ExperimentData
from pseudolik.design.sample_size import FEW_CLUSTERS
from pseudolik.design.specification import Specification
from pseudolik.design.weights import require_memory
from pseudolik.inputs.data.subjects import count_subjects
from pseudolik.likelihoods.likelihood import Response

_IF_INDEPENDENT = " If a row only counts separate subjects, pass independent_trials=True."


def independent_trials(
    specs: Mapping[str, Specification],
    cases: Mapping[str, CompleteCases],
    subject: Any,
    sampling_strata: Any,
    notes: Notes,
) -> set[str]:
    """Name the experiments whose trials are subjects, and say what each table is taken as.

    By default those are tables with too few rows for a sandwich. The sites of one formula are
    all taken alike, so that a small one does not lose the protection that the others have.
    """
    alike: dict[Any, list[str]] = {}
    for name, spec in ((name, specs[name]) for name in cases):
        alike.setdefault(name if spec.site is None else (spec.experiment.formula,), []).append(name)
    counted: set[str] = set()
    has_tables = any(complete.response.trials is not None for complete in cases.values())
    for names in alike.values():
        with in_experiment(names[0]):
            asked = _asked(specs[names[0]], [cases[name].response for name in names], has_tables)
            if cases[names[0]].response.trials is None:
                _refuse_a_table_of_rates(specs[names[0]], [cases[name] for name in names])
                continue
        obstacles = (_obstacle(name, specs, cases, subject, sampling_strata) for name in names)
        obstacle = next(filter(None, obstacles), None)
        if asked and obstacle:
            with in_experiment(names[0]):
                raise InputError(f"independent_trials=True cannot go with {obstacle}.")
        few = all(_has_few_rows(cases[name]) for name in names)
        dispersed = specs[names[0]].family.quasi or specs[names[0]].experiment.scale is not None
        if asked or (asked is None and few and not (obstacle or dispersed)):
            counted.update(names)
        for about in map(notes.about, names):
            if asked:
                about.add("trials_independent")
            elif names[0] in counted:
                about.add("trials_independent_by_default")
            elif asked is None and few and obstacle and subject in (None, False):
                about.warn("trials_clustered_in_few_rows", obstacle=obstacle)
            else:
                advice = "" if asked is False or obstacle else _IF_INDEPENDENT
                about.add("trials_clustered", advice=advice)
    return counted


def _asked(spec: Specification, responses: list[Response], has_tables: bool) -> bool | None:
    """Return the option. `glm` gives it to every formula, so one without trials may ignore it."""
    if (asked := spec.experiment.independent_trials) is None:
        return None
    if check_flag("independent_trials", asked) and responses[0].trials is None:
        is_binomial = spec.family.predicts_probability
        if not has_tables or (
            is_binomial and not all(r.likelihood.can_classify for r in responses)
        ):
            raise InputError(
                "independent_trials=True needs a binomial response of counts. Write it as "
                "cbind(successes, failures), or leave the option out."
            )
    return bool(asked)


def _refuse_a_table_of_rates(spec: Specification, sites: list[CompleteCases]) -> None:
    """Refuse counts with one row an arm: two rows leave no residuals for a sandwich."""
    family = spec.family
    is_count = family.discrete and family.takes_exposure and not family.predicts_probability
    if is_count and all(len(site.response.y) == 2 for site in sites):
        raise InputError(
            f"The counts {show(spec.observed[0].label)} have only two rows in each experiment, too "
            "few for a sandwich. For events and person-time by arm, use the binomial family with "
            "cbind(events, time - events), and a unit of time in which an event is rare."
        )


def _has_few_rows(cases: CompleteCases) -> bool:
    """Say whether it has few rows, or crosses factors and has under two rows a parameter."""
    layout, rows = cases.right.layout, len(cases.response.y)
    codes = (code for n in range(len(layout.terms)) for code in layout.code(n).factors)
    crowded = len(layout.labels) <= rows < 2 * len(layout.labels)
    return rows < FEW_CLUSTERS or (crowded and all(code.levels for code in codes))


def _obstacle(
    name: str,
    specs: Mapping[str, Specification],
    cases: Mapping[str, CompleteCases],
    subject: Any,
    sampling_strata: Any,
) -> str | None:
    """Return what keeps an experiment's trials from being subjects of their own, and the remedy."""
    spec, response = specs[name], cases[name].response
    if subject is not None and subject is not False:
        return "subject=, which says what a subject is. Leave out one of the two"
    if sampling_strata is not None:
        return "sampling_strata. Give a row for each subject"
    if weights := [each for each in ("var_weights", "sampling_weights") if each in spec.vectors]:
        return f"{weights[0]}. Give a row for each outcome, with its count as freq_weights"
    counts = np.array([response.y, 1 - response.y]) * response.trials
    if np.any(np.abs(counts - np.round(counts)) > HALF_DIGITS * (1 + counts)):
        return "successes or failures that are not whole numbers. Correct them"
    rows = cases[name].right.rows.positions
    for other in cases if subject is None else ():
        is_same_site = other != name and specs[other].site == spec.site
        same_table = is_same_site and specs[other].frame is spec.frame
        if same_table and np.isin(rows, cases[other].right.rows.positions).any():
            return (
                "another response on the same rows, since counts do not say which subjects had "
                "both. Give a row for each subject, or pass subject=False if they share none"
            )
    return None


def in_cells(design: Design, counted: Collection[str]) -> Design:
    """Return the design with the `counted` experiments' rows split into cells."""
    splits = {
        k: data.response.in_cells()
        for k, data in enumerate(design.problem.experiments)
        if data.name in counted
    }
    return _with_rows(design, splits)


def one_row_a_subject(design: Design) -> Design:
    """Return the design with each cell repeated by its count, so that subjects can be drawn."""
    repeats = {}
    for k, data in enumerate(design.problem.experiments):
        if (counts := data.response.counts) is not None:
            with in_experiment(data.name):
                require_memory(len(data.matrix.predictor), counts.sum(), "resampling")
            rows = np.repeat(np.arange(data.n_rows), counts.astype(np.int64))
            response = replace(data.response.take(rows), prior=np.ones(len(rows)), counts=None)
            repeats[k] = rows, response
    return _with_rows(design, repeats)


def _with_rows(design: Design, new: Mapping[int, tuple[np.ndarray, Response]]) -> Design:
    """Give some experiments these rows and responses. Each row gets a new subject number."""
    if not new:
        return design
    experiments, named = list(design.problem.experiments), list(design.experiments)
    first = design.problem.n_subjects
    for k, (rows, response) in new.items():
        data = experiments[k]
        known = None
        if data.matrix.filled and response.counts is not None:  # with the subjects' means
            known = np.repeat(rows, response.counts.astype(np.int64))
        matrix, subjects = data.matrix.take(rows, known), first + np.arange(len(rows))
        experiments[k] = ExperimentData(
            data.name, matrix, response, subjects, data.weight, data.scale
        )
        named[k] = replace(named[k], rows=named[k].rows[rows], independent_trials=True)
        first += len(rows)
    renumbered = count_subjects([data.subjects for data in experiments], design.subjects.matched_by)
    pairs = zip(experiments, renumbered.codes, strict=True)
    numbered = tuple(replace(data, subjects=codes) for data, codes in pairs)
    return replace(
        design,
        problem=replace(design.problem, experiments=numbered, n_subjects=renumbered.count),
        experiments=tuple(named),
        subjects=renumbered,
        sources=design.sources.take({named[k].name: rows for k, (rows, _) in new.items()}),
    )
