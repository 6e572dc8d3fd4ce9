"""One experiment of a fit, as statsmodels' own results."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pseudolik.data.frames import Frame
from pseudolik.data.tables import is_frame
from pseudolik.inference.hypotheses import LinearTests
from pseudolik.likelihoods.family import Estimates
from pseudolik.messages import in_experiment
from pseudolik.notes import Notes
from pseudolik.prediction.linear_predictors import note_impossible
from pseudolik.record.fit import ExperimentRecord, FitRecord
from pseudolik.record.rules import refitted


def as_statsmodels(record: FitRecord, one: ExperimentRecord) -> Any:
    training, offsets = one.required_training, one.recipe.offsets
    assert record.row_labels is not None
    scale, place = one.to_data_scale(), record.param_slices[one.name]
    inverse = np.linalg.inv(one.information * one.scale / one.weight)
    option = "exposure" if offsets.exposure else None
    cov = scale @ record.cov[place, place] @ scale.T
    estimates = Estimates(
        response=training.response,
        response_names=[expression.factor.label for expression in one.recipe.responses],
        exog=pd.DataFrame(
            training.x.T, record.row_labels[training.rows], one.recipe.labels, copy=True
        ),
        params=one.params.copy(),
        cov=cov,
        ancillary=np.zeros(0) if one.ancillary is None else one.ancillary.values.copy(),
        joint_cov=cov if one.ancillary is None else one.ancillary.joint(cov),
        cov_type=record.cov_type,
        inverse_information=scale @ inverse @ scale.T,
        scale=one.scale,
        converged=one.converged,
        tests=LinearTests(record, one.name),
        method="Firth" if one.separated else "Newton",
        offset_option="offset" if offsets.offset or offsets.terms else option,
        repeated=one.n_subjects < one.n_rows
        or (training.subjects is None and record.n_repeated > 0),
        encode=partial(_encode, one),
        check_means=partial(_check_means, one),
    )
    with in_experiment(one.name):
        return one.family.as_statsmodels(estimates)


def _encode(
    one: ExperimentRecord, data: Any, with_options: bool
) -> tuple[pd.DataFrame, np.ndarray] | None:
    if not is_frame(data):
        return None
    frame = Frame(data)
    if one.recipe.intercept and frame.names == one.recipe.labels:  # a design matrix already
        return None
    with in_experiment(one.name):
        x, total = (
            one.recipe.encode(frame, None, None) if with_options else one.recipe.columns(frame)
        )
    return pd.DataFrame(x.T, frame.index, one.recipe.labels), total


def _check_means(one: ExperimentRecord, mean: np.ndarray) -> None:
    notes = Notes()
    note_impossible(refitted(one), mean, notes)
    notes.raise_warnings()
