"""Completed data sets, as an imputing program would hand them over."""

import numpy as np

from tests import designs


def completed(frame, m=5, share=0.2, responses=("score", "passed", "visits"), seed=0):
    """Return copies of a frame in which a share of x1 and x2 was lost and imputed."""
    rng = np.random.default_rng(seed)
    numbers = frame[["x1", "x2", "x3", "x4", *responses]].astype(float)
    lost = (rng.random(numbers.shape) < share) & numbers.columns.isin(["x1", "x2"])
    draws = designs.imputations(rng, numbers.mask(lost), m)
    return [frame.assign(x1=draw.x1, x2=draw.x2) for draw in draws]
