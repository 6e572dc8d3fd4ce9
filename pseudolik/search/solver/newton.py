"""What makes Newton's method safe for every likelihood, and quick on an inexact Hessian."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from pseudolik.base import linalg
from pseudolik.likelihoods.family import Family

# A first step may change a log mean or log odds by so much. Further out the curvature is lost in
# rounding, and a Newton step cannot find its way back.
REACH = 10.0
_ARMIJO = 1e-4  # A step must achieve this share of the promised fall, which is the usual choice.
_NOISE = 1e-6  # A change of this share of a loss may be its rounding (Hager and Zhang 2005).
_HALVINGS = 40
_MEMORY = 10  # The curvature along this many steps is remembered.


def descends(rise: float, slope_before: float, slope_after: float, size: float) -> bool:
    """Say whether a step lowers a loss of about this `size` enough, by Armijo's condition.

    The slopes are the loss's along the whole step, at its two ends. Close to the minimum the
    `rise` is mostly rounding, so their mean is judged in its place (Hager and Zhang 2005).
    """
    enough = _ARMIJO * slope_before
    return rise <= enough or (rise <= _NOISE * size and slope_before + slope_after <= 2 * enough)


class NewtonSteps:
    """The directions and lengths of one minimisation's steps."""

    def __init__(self, family: Family) -> None:
        self._reach = REACH if family.unit_free else np.inf
        self._secants: deque[tuple[np.ndarray, np.ndarray, float]] = deque(maxlen=_MEMORY)

    def direction(self, lower: np.ndarray, score: np.ndarray) -> np.ndarray:
        """Return H^-1 `score`, for H = `lower` `lower`' as the steps so far correct it.

        This is the two-loop recursion of limited-memory BFGS (Nocedal 1980).
        """
        shares = []
        for step, fall, curvature in reversed(self._secants):
            shares.append(step @ score / curvature)
            score = score - shares[-1] * fall
        direction = linalg.solve(lower, score)
        for (step, fall, curvature), share in zip(self._secants, shares[::-1], strict=True):
            direction += (share - fall @ direction / curvature) * step
        return direction

    def remember(self, step: np.ndarray, fall: np.ndarray) -> None:
        """Note by how much the score fell along a step, unless the loss was not convex there."""
        if (curvature := float(step @ fall)) > 0:
            self._secants.append((step, fall, curvature))

    def forget(self) -> None:
        self._secants.clear()

    def lengths(self, move: np.ndarray) -> Iterator[float]:
        """Yield ever shorter shares of a step that changes eta by `move`.

        The first stays within the reach, which doubles whenever it binds and suffices. So a row
        with an outlying predictor, whose eta has far to go, costs only a few more steps.
        """
        reach, longest = self._reach, float(max(move.max(), -move.min()))
        length = 1.0
        if longest > reach:
            length = reach / longest
            self._reach = 2 * reach
        for _ in range(_HALVINGS):
            yield length
            self._reach = reach
            length /= 2
