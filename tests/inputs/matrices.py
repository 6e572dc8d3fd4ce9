"""The design matrix that a model has built from its formula."""

import pandas as pd

from tests.helpers import values_of


def matrix_of(model):
    design = model._design
    values = values_of(design.problem)
    return pd.DataFrame(values.T, columns=design.experiments[0].layout.labels)
