"""Group penalties, as functions of a predictor's norm t and its own lambda, the *threshold*."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pseudolik.base.messages import check_number


@dataclass(frozen=True)
class Penalty:
    """A penalty Omega whose slope is piecewise linear, as those of SCAD, MCP and the lasso are.

    Omega'(t) is lambda up to t = `knee` * lambda, then falls by `bend` per unit of t to 0.
    `value` adds `ridge` * lambda * t^2 / 2, which `slope` and `concavity` leave out. The methods
    take the norms t and the thresholds lambda as arrays that broadcast.
    """

    knee: float
    bend: float
    ridge: float = 0.0

    def slope(self, norm: np.ndarray, threshold: np.ndarray) -> np.ndarray:
        """Return Omega'(t)."""
        excess = np.maximum(norm - self.knee * threshold, 0)
        return np.maximum(threshold - self.bend * excess, 0)

    def value(self, norm: np.ndarray, threshold: np.ndarray) -> np.ndarray:
        """Return Omega(t) and the ridge term."""
        squares = self.ridge * threshold * norm**2 / 2 if self.ridge else 0.0
        if self.bend:
            norm = np.minimum(norm, (self.knee + 1 / self.bend) * threshold)
        excess = np.maximum(norm - self.knee * threshold, 0)
        return threshold * norm - self.bend * excess**2 / 2 + squares

    def total(self, norm: np.ndarray, threshold: np.ndarray) -> float:
        """Return the sum of `value` over a vector of norms."""
        if self.bend or self.ridge:
            return float(self.value(norm, threshold).sum())
        return float(threshold @ norm)

    def concavity(self, norm: np.ndarray, threshold: np.ndarray) -> np.ndarray:
        """Return -Omega''(t)."""
        return self.bend * ((norm > self.knee * threshold) & (self.slope(norm, threshold) > 0))


def scad(a: float) -> Penalty:
    """Omega'(t) = lambda for t <= lambda, then (a lambda - t)+ / (a - 1) (Fan and Li 2001)."""
    return Penalty(1.0, 1 / (check_number("For SCAD, a", a, above=2) - 1))


def mcp(a: float) -> Penalty:
    """Omega'(t) = (lambda - t / a)+ (Zhang 2010)."""
    return Penalty(0.0, 1 / check_number("For MCP, a", a, above=1))


def lasso(a: float) -> Penalty:
    """Omega'(t) = lambda; `a` plays no part."""
    return Penalty(0.0, 0.0)


PENALTIES: dict[str, Callable[[float], Penalty]] = {"scad": scad, "mcp": mcp, "lasso": lasso}
