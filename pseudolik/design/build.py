"""From the user's experiments to a Problem and the names that go with it."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pseudolik.base.messages import InputError, check_number, in_experiment, show
from pseudolik.base.notes import Notes
from pseudolik.base.runtime import no_collection
from pseudolik.columns.store import UNPENALIZED
from pseudolik.design import consistency, structure
from pseudolik.design.competing import competing_causes
from pseudolik.design.complete_cases import CompleteCases, Reader
from pseudolik.design.description import Design, ExperimentDesign
from pseudolik.design.experiments import Experiment, Stratum, number_repeats
from pseudolik.design.imputations.stacked_imputations import bookkeeping_columns, refuse_stacked
from pseudolik.design.joint_reading import JointReading
from pseudolik.design.predictors import Predictors
from pseudolik.design.problem import ExperimentData, Matrix, Problem, share
from pseudolik.design.relatives import with_kinship
from pseudolik.design.sampling_units import design_units, sampling_units
from pseudolik.design.specification import Specification, read_responses, specify
from pseudolik.design.structure import effect_bases
from pseudolik.design.trials import in_cells
from pseudolik.inputs.data.frames import Frame
from pseudolik.inputs.data.sources import Sources
from pseudolik.inputs.data.subjects import ExperimentRows, align_rows, number_visits
from pseudolik.inputs.formula.factors import Factor, column_factor
from pseudolik.inputs.formula.syntax import parse
from pseudolik.inputs.formula.terms import Term, term_name


@no_collection()
def build_design(
    experiments: list[Experiment],
    *,
    subject: Any,
    joined: Any,
    unpenalized: Any,
    penalty_weights: Any,
    missing: str,
    sampling_strata: Any,
    kinship: Any,
    scope: Mapping[str, Any],
) -> Design:
    """Read every experiment, and match their predictors and subjects."""
    notes = Notes()
    specs = _read_formulas(experiments, notes)
    refuse_stacked(specs)
    terms = _expand(specs, [subject, sampling_strata], notes)
    sites = JointReading(Reader(scope, missing), specs, terms, subject, sampling_strata, notes)
    cases = sites.cases
    all_terms = list(dict.fromkeys(term for written, _ in terms.values() for term in written))
    names = {term: term_name(term) for term in all_terms}
    while True:  # leaving out a site, or changing a reference level, can change what is measured
        rights = {id(complete.right): complete.right for complete in cases.values()}
        measured = {names[term] for right in rights.values() for term in right.layout.terms}
        predictors = Predictors(all_terms, measured, joined, unpenalized, penalty_weights)
        matrices = {name: _matrix(cases[name], predictors, names) for name in cases}
        parents = structure.parents(list(matrices.values()))
        if not (sites.leave_out_small(matrices, parents) or sites.share_references()):
            break
    for name, complete in cases.items():
        notes.about(name).take(complete.notes)
    layouts = {name: complete.right.layout for name, complete in cases.items()}
    written = {name: [names[term] for term in listed] for name, (listed, _) in terms.items()}
    consistency.check_names(written, predictors, notes)
    consistency.check_factors(layouts, notes)
    consistency.check_references(layouts, notes)
    consistency.check_labels(layouts)
    sites.check_events()

    members = [ExperimentRows(n, specs[n].frame, r.right.rows.positions) for n, r in cases.items()]
    # Trials are matched with nothing, so it takes two other experiments to pair any rows.
    unpaired = sites.counted and subject is None and len(cases.keys() - sites.counted) < 2
    matching = False if unpaired else subject
    subjects, surveys = sampling_units(members, specs, cases, matching, sampling_strata, notes)
    row_labels, rows = align_rows(members) or _stack_rows(members)
    visits = number_visits(subjects, rows)
    data = []
    designs = []
    distinct = list[Matrix]()
    for k, (name, complete) in enumerate(cases.items()):
        spec = specs[name]
        matrix = matrices.pop(name)
        designs.append(ExperimentDesign.of(name, spec, complete, matrix, rows[k]))
        response = complete.response
        scale = None if response.family.has_dispersion else 1.0
        with in_experiment(name):
            if spec.experiment.scale is not None:
                scale = check_number("scale", spec.experiment.scale)
            weight = check_number("weight", spec.experiment.weight)
        matrix = share(matrix, distinct)
        codes = subjects.codes[k]
        n_units = design_units(members[k], spec, codes, subject)
        data.append(
            ExperimentData(
                name, matrix, response, codes, weight, scale, visits[k], surveys[k], n_units
            )
        )
    rivals = competing_causes({each.name: (each.response, each.subjects) for each in data})
    notes.raise_warnings()
    design = Design(
        problem=Problem(tuple(data), predictors.weights, subjects.count, parents),
        experiments=tuple(replace(named, competing=rivals[named.name]) for named in designs),
        predictors=predictors,
        subjects=subjects,
        row_labels=row_labels,
        notes=tuple(notes),
        by=next((e.by for e in experiments if isinstance(e, Stratum)), None),
        left_out={name: specs[name].site for name in sites.left_out},
        sources=Sources(members),
        subject_column=None if subject is False else subject,
        strata_column=sampling_strata,
    )
    if kinship is not None:
        return with_kinship(design, kinship, specs, members, subject)
    return in_cells(design, sites.counted)


def _read_formulas(experiments: list[Experiment], notes: Notes) -> dict[str, Specification]:
    """Parse each formula against its frame, and return the specifications by their final names."""
    if not experiments:
        raise InputError(
            "There are no experiments. Pass at least one (formula, family, dataframe)."
        )
    frames: dict[int, Frame] = {}
    parsed, remarks = [], []
    # Until its formula is read, an experiment goes by the text before the tilde.
    left_sides = [e.formula.partition("~")[0].strip().strip("`")[:40] for e in experiments]
    for experiment, name in zip(experiments, number_repeats(left_sides), strict=True):
        with in_experiment(name if experiment.name is None else str(experiment.name)):
            left, right = parse(experiment.formula)
            if id(experiment.data) not in frames:
                frames[id(experiment.data)] = Frame(experiment.data)
            frame = frames[id(experiment.data)]
            if not len(frame):
                raise InputError("the frame is empty. Check the filter or file that made it.")
            remarks.append(Notes())
            parsed.append((frame, read_responses(left, frame, remarks[-1]), right))
    names = _names(experiments, [left.name for _, left, _ in parsed])
    specs = {}
    for name, experiment, parts, remark in zip(names, experiments, parsed, remarks, strict=True):
        notes.about(name).take(remark)
        with in_experiment(name):
            specs[name] = specify(experiment, *parts)
    return specs


def _names(experiments: list[Experiment], responses: list[str]) -> list[str]:
    """Name an experiment as the user did, or after its response and site, numbering repeats."""
    names_clash = len({e.name for e in experiments if isinstance(e, Stratum)}) < len(experiments)
    names, automatic = [], []
    for k, (experiment, response) in enumerate(zip(experiments, responses, strict=True)):
        names.append(response if experiment.name is None else str(experiment.name))
        if isinstance(experiment, Stratum) and names_clash:
            names[k] = f"{experiment.formula_name or response}_{experiment.name}"
        if experiment.name is None or isinstance(experiment, Stratum):
            automatic.append(k)
    for k, name in zip(automatic, number_repeats([names[k] for k in automatic]), strict=True):
        names[k] = name
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise InputError(f"{count} experiments are named {show(name)}. Give each its own name.")
    return names


def _expand(
    specs: dict[str, Specification], id_columns: list[Any], notes: Notes
) -> dict[str, tuple[list[Term], bool]]:
    """Expand each formula, writing a:b and b:a alike in all of them."""
    reserved = {str(name) for name in id_columns if name is not None and name is not False}
    for spec in specs.values():
        reserved |= spec.reserved | bookkeeping_columns(spec.frame)
    spelling: dict[frozenset[Factor], Term] = {}
    dots: dict[tuple[str, ...], list[Term]] = {}
    terms = {}
    for name, spec in specs.items():
        swept = tuple(column for column in spec.frame.names if column not in reserved)
        if swept not in dots:
            dots[swept] = [(column_factor(column),) for column in swept]
        with in_experiment(name):
            expanded, intercept = spec.terms(dots[swept], notes.about(name))
        expanded = [t if len(t) == 1 else spelling.setdefault(frozenset(t), t) for t in expanded]
        terms[name] = expanded, intercept
    return terms


def _matrix(complete: CompleteCases, predictors: Predictors, names: dict[Term, str]) -> Matrix:
    right, layout = complete.right, complete.right.layout
    numbers = [predictors.number[predictors.of_term[names[term]]] for term in layout.terms]
    owner = np.array([*numbers, UNPENALIZED])[layout.term_of]
    return Matrix(
        right.values,
        owner,
        layout.intercept,
        margins=structure.margins(layout),
        effect_bases=effect_bases(layout, owner),
        filled=right.n_filled > 0,
        gaps=right.gaps,
        absorbs_intercept=complete.response.family.absorbs_intercept,
    )


def _stack_rows(members: list[ExperimentRows]) -> tuple[pd.Index, list[np.ndarray]]:
    """Return labels and positions, as `align_rows` does, for rows that cannot be paired."""
    labels: list[pd.Index] = []
    rows = []
    for member in members:
        distinct, place = np.unique(member.positions, return_inverse=True)
        rows.append(sum(map(len, labels)) + place)
        labels.append(member.frame.index[distinct].to_flat_index())
    return labels[0].append(labels[1:]), rows
