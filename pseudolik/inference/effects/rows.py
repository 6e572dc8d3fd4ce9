"""Which experiments are asked for, and which rows go with each."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pseudolik.base.messages import InputError, in_experiment, listing, show
from pseudolik.base.notes import Notes
from pseudolik.design.competing import ends_follow_up, later_intervals, looks_split
from pseudolik.inference.effects.populations import Population
from pseudolik.inference.effects.variables import coded_levels, in_terms
from pseudolik.inference.prediction.forecaster import OWN
from pseudolik.inference.record.experiment import ExperimentRecord
from pseudolik.inference.record.fit import FitRecord
from pseudolik.inputs.data.frames import Frame
from pseudolik.inputs.data.levels import level_codes
from pseudolik.inputs.data.sources import TableRows

_AS_FITTED = (
    "population=True allows for the sampling of the fit's own rows, so data= must be the whole "
    "table that was fitted, with its index. For a subgroup, add a column to it, and name that in "
    "by=. For other rows, leave out population=True."
)


def asked_rows(record: FitRecord, data: Any, experiment: Any) -> dict[str, TableRows | None]:
    """Return the rows of `data` by experiment, or None for each without `data`.

    Unless experiments are named, a site takes its own rows where the data have the by column.
    """
    is_own = isinstance(experiment, str) and experiment == OWN and OWN not in record.param_slices
    experiments = record.named(None if is_own else experiment)
    if not experiments:
        raise InputError(
            f"experiment= names none. Choose from {listing(list(record.param_slices))}."
        )
    if data is None:
        return dict.fromkeys(e.name for e in experiments)
    frame = Frame(data.to_frame().T.infer_objects() if isinstance(data, pd.Series) else data)
    if not len(frame):
        raise InputError("data= has no rows. Check the filter or file that made it.")
    rows = TableRows(frame.table, np.arange(len(frame)))
    if record.by is None or not (is_own or (experiment is None and record.by in frame)):
        return dict.fromkeys((e.name for e in experiments), rows)
    codes, levels = level_codes(rows.column(record.by, "by"), record.by, strict=False)
    sites = {str(level): np.flatnonzero(codes == code) for code, level in enumerate(levels)}
    known = {*(e.site for e in experiments), *record.left_out.values()}
    if unseen := [site for site in sites if site not in known]:
        raise InputError(
            f"The by column {show(record.by)} has {listing(unseen)}, which the fit did not see. "
            "Leave those rows out, or name the experiments to use on all rows."
        )
    return {e.name: rows.take(sites[e.site]) for e in experiments if e.site in sites}


def population_of(
    fit: FitRecord,
    causes: list[ExperimentRecord],
    rows: TableRows | None,
    at: Mapping[str, Sequence[Any]],
    sampled: bool,
    notes: Notes,
) -> Population:
    """Return new `rows`, or the fit's own. Rows that count as `sampled` must be the fit's."""
    experiment = causes[0]
    if rows is not None and not sampled:
        fixed = {name: (coded_levels(causes, name) or values)[0] for name, values in at.items()}
        return Population.of_new(causes, rows, fixed, notes)
    with in_experiment(experiment.name):
        if rows is not None:
            population = Population.of_fit(causes, _fitted_among(fit, experiment, rows))
            population.check_table(in_terms(experiment), _AS_FITTED)
            return population
        if experiment.training is None or experiment.training.source is None:
            raise InputError(
                "these results were loaded or stripped, and do not hold the table that they were "
                "fitted on. Pass it, or other rows, as data=."
            )
    return Population.of_fit(causes, experiment.training.source)


def _fitted_among(fit: FitRecord, experiment: ExperimentRecord, rows: TableRows) -> TableRows:
    """Find an experiment's training rows in a table by their labels."""
    positions = np.array([-1])
    if experiment.training is not None and fit.row_labels is not None and rows.index.is_unique:
        positions = rows.index.get_indexer(fit.row_labels[experiment.training.rows])
    if positions.min() < 0:
        stripped = " These results were saved without their rows." * (experiment.training is None)
        raise InputError(_AS_FITTED + stripped)
    return rows.take(positions)


def of_entrants(population: Population, notes: Notes) -> Population:
    """Keep each subject's first interval of follow-up, or long survivors would count many times."""
    experiment = population.causes[0]
    if not experiment.n_events or (own := experiment.training) is None or own.subjects is None:
        return population
    later = later_intervals((own.response, own.subjects))
    if population.training_rows is None:
        if later.any() and len(population.rows) >= len(later):
            notes.warn("rows_as_subjects")
        return population
    if later.any():
        notes.add("first_intervals")
    elif looks_split(own.response):
        notes.warn("intervals_as_subjects")
    return population.take(np.flatnonzero(~later)) if later.any() else population


def note_other_events(fit: FitRecord, experiment: ExperimentRecord, notes: Notes) -> None:
    """Say which events an experiment's risk allows for, and warn of any that it cannot."""
    about = notes.about(experiment.name)
    if experiment.competing is None:
        about.warn("causes_unknown")
    elif experiment.competing:
        notes.add("cumulative_incidence", causes=sorted([experiment.name, *experiment.competing]))
    elif (own := experiment.training) is not None and own.subjects is not None:
        for other in (e for e in fit.experiments if e.n_events and e is not experiment):
            rows = other.required_training
            assert rows.subjects is not None
            if ends_follow_up((own.response, own.subjects), (rows.response, rows.subjects)):
                about.warn("censored_by_event", other=other.name)
