"""The small-sample law of a fit's contrasts, from its rows or from what it keeps without them."""

import numpy as np
from scipy.linalg import block_diag

from pseudolik.columns.owned import OwnedColumns
from pseudolik.inference.fitted import FittedExperiment
from pseudolik.inference.godambe import bias_reduced
from pseudolik.inference.references import SubjectReference, WelchReference
from pseudolik.inference.working_model import WorkingModel
from pseudolik.problem import ExperimentData, Matrix
from pseudolik.record.fit import ExperimentRecord, FitRecord


def to_data_scale(record: FitRecord) -> np.ndarray:
    return block_diag(*(one.to_data_scale() for one in record.experiments))


def from_support(record: FitRecord) -> WelchReference:
    """Return the law of the fit's own covariance."""
    supports = [one.accuracy for one in record.experiments]
    from_data = block_diag(*(one.from_data_scale() for one in record.experiments))
    return WelchReference(supports, record.cov, to_data_scale(record), from_data)


def from_rows(record: FitRecord) -> SubjectReference | None:
    """Return the HC2 covariance with its law, or None if the rows or their subjects are gone."""
    if any(one.training is None or one.training.subjects is None for one in record.experiments):
        return None
    influences = [WorkingModel(sample_of(one)) for one in record.experiments]
    return SubjectReference(
        influences, record.cov if record.cov_type == "HC2" else bias_reduced(influences)
    )


def sample_of(one: ExperimentRecord) -> FittedExperiment:
    x, response, subjects = (
        one.required_training.x,
        one.required_training.response,
        one.required_training.subjects,
    )
    assert subjects is not None
    matrix = Matrix(OwnedColumns(x), np.zeros(len(x), dtype=int), one.recipe.intercept)
    return FittedExperiment(
        data=ExperimentData(one.name, matrix, response, subjects, one.weight, one.scale),
        values=x,
        center=one.center,
        inverse_sd=one.inverse_sd,
        likelihood=response.likelihood,
        eta=one.family.linear(one.params, x, response.offset),
        scale=one.scale,
        separated=one.separated,
    )
