"""The small-sample law of a fit's contrasts, from its rows or from what it keeps without them."""

import numpy as np
from scipy.linalg import block_diag

from pseudolik.columns.owned import Owned
from pseudolik.fitted.record import ExperimentRecord, FitRecord
from pseudolik.inference.godambe import bias_reduced
from pseudolik.inference.influence import Influence
from pseudolik.inference.references import FromRows, FromSupport
from pseudolik.inference.sample import Sample
from pseudolik.problem import ExperimentData, Matrix


def to_data_scale(record: FitRecord) -> np.ndarray:
    return block_diag(*(one.to_data_scale() for one in record.experiments))


def from_support(record: FitRecord) -> FromSupport:
    """Return the law of the fit's own covariance."""
    supports = [one.support for one in record.experiments]
    from_data = block_diag(*(one.from_data_scale() for one in record.experiments))
    return FromSupport(supports, record.cov, to_data_scale(record), from_data)


def from_rows(record: FitRecord) -> FromRows | None:
    """Return the HC2 covariance with its law, or None if the rows or their subjects are gone."""
    if any(one.training is None or one.training.subjects is None for one in record.experiments):
        return None
    influences = [Influence(sample_of(one)) for one in record.experiments]
    return FromRows(
        influences, record.cov if record.cov_type == "HC2" else bias_reduced(influences)
    )


def sample_of(one: ExperimentRecord) -> Sample:
    x, response, subjects = one.rows.x, one.rows.response, one.rows.subjects
    assert subjects is not None
    matrix = Matrix(Owned(x), np.zeros(len(x), dtype=int), one.recipe.intercept)
    return Sample(
        data=ExperimentData(one.name, matrix, response, subjects, one.weight, one.scale),
        values=x,
        center=one.center,
        gain=one.gain,
        likelihood=response.likelihood,
        eta=one.family.linear(one.params, x, response.offset),
        scale=one.scale,
        separated=one.separated,
    )
