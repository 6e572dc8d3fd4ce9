"""How far the estimates would move without each subject.

Without subject g the coefficients move by about -(H - H_g)^-1 u_g, one Newton step from the fit,
for its score u_g and its share H_g of the information. Those are the terms of the HC3 sandwich.
With that move d and p parameters, Cook's (1977) distance is d' H d / p.
"""

import numpy as np
import pandas as pd

from pseudolik.base.linalg import row_dots
from pseudolik.base.messages import Unavailable
from pseudolik.inference.covariance.fitted import FULL_LEVERAGE, FittedExperiment
from pseudolik.inference.covariance.godambe import row_influence
from pseudolik.inference.record.experiment import ExperimentRecord
from pseudolik.inference.record.fit import FitRecord


def influence_frame(record: FitRecord, bse: np.ndarray) -> pd.DataFrame:
    """Return a row for each subject: its `distance`, and each coefficient's move over its `bse`."""
    record.refuse_kinship("influence()", "A subject's row also acts through its relatives' rows.")
    trainings = [experiment.required_training for experiment in record.experiments]
    numbers = [training.subjects for training in trainings if training.subjects is not None]
    if not numbers:
        raise Unavailable("A version 1 file has no subjects. Fit the model again.")
    subjects, first = np.unique(np.concatenate(numbers), return_index=True)
    moves, squares = np.zeros((len(subjects), len(bse))), np.zeros(len(subjects))
    for experiment in record.experiments:
        fitted = FittedExperiment.from_record(experiment)
        data = fitted.data
        influence, leverage = row_influence(fitted, "HC3")
        move = -data.by_subject(influence).T  # (subjects, standardised parameters)
        # Without a subject that has a parameter to itself, that parameter has no estimate.
        move[data.by_subject(1.0 * (leverage > FULL_LEVERAGE)) > 0] = np.nan
        own = np.searchsorted(subjects, data.distinct_subjects)
        moves[own, record.param_slices[experiment.name]] = move @ experiment.to_data_scale().T
        squares[own] += row_dots(move @ experiment.unit_information, move) / _dispersion(experiment)
    index = _subject_labels(record)[first]
    with np.errstate(all="ignore"):
        table = pd.DataFrame(moves / bse, index, record.names)
    table.insert(0, "distance", squares / max(len(bse), 1))
    return table


def _dispersion(experiment: ExperimentRecord) -> float:
    """Put one that was estimated by maximum likelihood on n - p df, as Cook does."""
    family, n = experiment.family, experiment.n_rows
    is_ml = family.has_dispersion and not (family.quasi or experiment.scale_fixed)
    return experiment.scale * (n / max(n - len(experiment.params), 1) if is_ml else 1)


def _subject_labels(record: FitRecord) -> pd.Index:
    """Label all experiments' rows by their subjects' ids, or without those by their own labels."""
    assert record.row_labels is not None
    trainings = [experiment.required_training for experiment in record.experiments]
    settings = record.settings
    sources = [training.source for training in trainings if training.source is not None]
    if not (settings and settings.subject and sources):
        rows = np.concatenate([training.rows for training in trainings])
        return record.row_labels[rows]
    columns = [name for name in (settings.sampling_strata, settings.subject) if name is not None]
    ids = [np.concatenate([source.column(name) for source in sources]) for name in columns]
    return (
        pd.MultiIndex.from_arrays(ids, names=columns)
        if len(ids) > 1
        else pd.Index(ids[0], name=columns[0])
    )
