"""Linear hypotheses, in patsy's language."""

from typing import Any

import numpy as np
from patsy import DesignInfo, PatsyError


class Unreadable(Exception):
    """A hypothesis that is not linear equations in the parameters."""


def linear_constraint(hypothesis: Any, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return R and q of R params = q, from text or from matrices."""
    try:
        parsed = DesignInfo(names).linear_constraint(hypothesis)
    except (PatsyError, ValueError, TypeError, AssertionError) as error:
        raise Unreadable(getattr(error, "message", error)) from error
    return parsed.coefs, parsed.constants.ravel()
