"""Transforms that remember their training data: R's poly, and patsy's own made tolerant."""

from collections.abc import Callable
from typing import Any

import numpy as np
import patsy
from patsy.splines import BS
from scipy.interpolate import BSpline


class _Poly:
    """poly(x, degree): polynomials that are orthonormal on the training rows, as in R."""

    def memorize_chunk(self, x: Any, degree: int = 1, raw: bool = False) -> None:
        """Keep the coefficients of the polynomials' three-term recurrence."""
        x = np.asarray(x, dtype=float)
        if x.ndim != 1 or not isinstance(degree, int | np.integer) or degree < 1:
            raise ValueError("write poly(x, degree), with one column and a whole degree from 1")
        if not raw and degree >= len(np.unique(x)):
            raise ValueError(f"the degree must be below the {len(np.unique(x))} distinct values")
        # P(k+1) = ((x - centre_k) P(k) - length_k P(k-1)) / length_(k+1), for P of length 1.
        self.centres = []
        self.lengths = [float(np.sqrt(len(x)))]
        before, now = np.zeros_like(x), np.ones_like(x) / self.lengths[0]
        for _ in range(0 if raw else degree):
            self.centres.append(float(x @ now**2))
            new = (x - self.centres[-1]) * now - self.lengths[-1] * before
            self.lengths.append(float(np.linalg.norm(new)))
            before, now = now, new / self.lengths[-1]

    def memorize_finish(self) -> None:
        pass

    def transform(self, x: Any, degree: int = 1, raw: bool = False) -> np.ndarray:
        x = np.asarray(x, dtype=float)
        if raw:
            return x[:, None] ** np.arange(1, degree + 1)
        basis = [np.zeros_like(x), np.ones_like(x) / self.lengths[0]]
        for k, centre in enumerate(self.centres):
            new = (x - centre) * basis[-1] - self.lengths[k] * basis[-2]
            basis.append(new / self.lengths[k + 1])
        return np.column_stack(basis[2:])


poly = patsy.stateful_transform(_Poly)


def _known_rows(arguments: tuple[Any, ...]) -> np.ndarray | None:
    """Mark the rows where the leading arrays are numbers, or return None if all are."""
    gaps = []
    for argument in arguments:
        values = np.asarray(argument)
        if values.ndim and len(values) == len(arguments[0]) and values.dtype.kind == "f":
            if np.isinf(values).any():
                raise ValueError("its argument is infinite in some rows")
            gaps.append(np.isnan(values).reshape(len(values), -1).any(axis=1))
    return ~np.any(gaps, axis=0) if np.any(gaps) else None


def _on(rows: np.ndarray, arguments: tuple[Any, ...]) -> list[Any]:
    return [a[rows] if np.ndim(a) and len(a) == len(rows) else a for a in arguments]


def skipping_gaps(method: Callable[..., Any]) -> Callable[..., Any]:
    """Keep NaN from a transform, where one would spoil its whole state or every row."""

    def wrapped(*arguments: Any, **options: Any) -> Any:
        rows = _known_rows(arguments) if arguments and np.ndim(arguments[0]) else None
        if rows is None:
            return method(*arguments, **options)
        if not rows.any():
            raise ValueError("its argument is missing in every row")
        result = method(*_on(rows, arguments), **options)
        if result is None:
            return None
        with_gaps = np.full((len(rows), *np.shape(result)[1:]), np.nan)
        with_gaps[rows] = result
        return with_gaps

    return wrapped


class Extrapolation:
    """Lets B-splines continue their end pieces beyond their knots, as new rows may need.

    `n_rows` is the largest number of rows that one spline has been extrapolated in.
    """

    def __init__(self) -> None:
        self.n_rows = 0

    def extended(self, transform: Any) -> Callable[..., Any]:
        """Return `transform.transform`, made to extrapolate if it is a B-spline's."""
        within_knots = transform.transform
        if not isinstance(transform, BS):
            return within_knots

        def wrapped(x: Any, *arguments: Any, **options: Any) -> Any:
            values = np.asarray(x, dtype=float).ravel()
            knots = np.sort(transform._all_knots)
            outside = (values < knots[0]) | (values > knots[-1])
            if not outside.any():
                return within_knots(x, *arguments, **options)
            self.n_rows = max(self.n_rows, int(outside.sum()))
            clipped = np.clip(values, knots[0], knots[-1])
            basis = np.array(within_knots(clipped, *arguments, **options))
            size = len(knots) - transform._degree - 1
            continued = BSpline(knots, np.eye(size), int(transform._degree))(values[outside])
            basis[outside] = continued[:, size - basis.shape[1] :]
            return basis

        return wrapped


class RangeCheck(Extrapolation):
    """Also keeps the range of any spline that a value lies beyond, a natural one too."""

    exceeded: tuple[float, float] | None = None

    def extended(self, transform: Any) -> Callable[..., Any]:
        anywhere = super().extended(transform)
        if (knots := getattr(transform, "_all_knots", None)) is None:
            return anywhere

        def wrapped(x: Any, *arguments: Any, **options: Any) -> Any:
            if np.min(x) < np.min(knots) or np.max(x) > np.max(knots):
                self.exceeded = float(np.min(knots)), float(np.max(knots))
            return anywhere(x, *arguments, **options)

        return wrapped
