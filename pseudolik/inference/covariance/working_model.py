"""How much each subject weighs in an estimate, if rows are independent and the model is right.

That working model (Bell and McCaffrey 2002) says how biased and how noisy a sandwich is. It shapes
the small-sample corrections only: in large samples nothing depends on its being true.

Here X is the whitened columns, each row times the root of its expected information without its
sampling weight. With S those weights, XSX' = I, and the standardised residuals e have the
covariance C = I - X'XS - SX'X + X'QX, where Q = XSSX'.

Where a row stands for several identical subjects, its X is theirs times the root of their count,
and its leverage is that of one of them.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from pseudolik.base.linalg import ROUNDING, TINY
from pseudolik.inference.covariance.fitted import FULL_LEVERAGE, FittedExperiment

_STEP = 0.5  # in log t. The trapezoid rule errs by about exp(-pi^2 / step), which is 3e-9.
_BEYOND = 6.0  # the reach in log t past the spectrum, where the tails are geometric to 1e-8
_LEAST_EIGENVALUE = 1e-12  # below which a row has no variance to speak of

_NEGLIGIBLE = 0.02  # a subject's total leverage, below which it serves for any direction's
_DENSE_ROWS = 200  # of one subject, up to which forming its block of C is the quicker
_ELEMENTS = 1 << 21  # of a batch of subjects' blocks
LOST_SHARE = 0.01  # of a contrast's variance, which may lie in directions without residuals


class BiasReduced(NamedTuple):
    scores: np.ndarray  # (rows,) dl / d eta from the residuals Ae
    influence: np.ndarray  # (parameters, rows) XSA


class WorkingModel:
    """The leverages of one fitted experiment, and the corrections that follow from them.

    Where W couples rows, X comes from `Likelihood.information_rows`, and `data` repeats the
    subjects for each of its rows.
    """

    def __init__(
        self, fitted: FittedExperiment, whitened: tuple[np.ndarray, np.ndarray] | None = None
    ) -> None:
        """`whitened` is the experiment's, if it is at hand; its columns are overwritten."""
        self.fitted, self.data = fitted, fitted.data
        self.lower, self.x = whitened or fitted.whitened(expected=True)
        self.sampling = np.asarray(fitted.likelihood.sampling)
        self._weighted = fitted.data.response.sampling is not None
        if fitted.coupled:
            self.x = fitted.likelihood.information_rows(fitted.eta, self.x)
            copies = self.x.shape[1] // self.data.n_rows
            self.data = replace(self.data, subjects=np.tile(self.data.subjects, copies))
            self.sampling = np.tile(self.sampling, copies)
            self.x /= np.sqrt(self.sampling)
        else:
            information = fitted.likelihood.curvature(fitted.eta).diagonal
            self._root_information = np.sqrt(information / self.sampling) + np.sqrt(TINY)
            self.x *= self._root_information
        self.row_leverage = self.sampling * np.einsum("ij,ij->j", self.x, self.x) / self.data.counts

    @cached_property
    def influence(self) -> np.ndarray:
        """XS: the change in the whitened estimates for a unit residual in each row."""
        return self.x * self.sampling if self._weighted else self.x

    @cached_property
    def variance(self) -> np.ndarray:
        """Q, the covariance of the whitened estimates."""
        return self.influence @ self.influence.T

    def whiten(self, contrasts: np.ndarray) -> np.ndarray:
        """Write (contrasts, standardised parameters) in the whitened ones."""
        if not contrasts.size:  # which older SciPy refuses
            return contrasts
        return solve_triangular(self.lower, contrasts.T, lower=True).T

    def leverage(self, influence: np.ndarray) -> np.ndarray:
        """Return each subject's leverage along each of these (contrasts, rows), or one for all."""
        total = self.data.by_subject(self.row_leverage)
        if self.data.repeats is None or total.max() < _NEGLIGIBLE:
            return np.minimum(total, 1.0)
        hat = self.x * np.sqrt(self.sampling)
        explained = [np.sum(self.data.by_subject(hat * row) ** 2, axis=0) for row in influence]
        return np.minimum(np.array(explained) / (self.data.by_subject(influence**2) + TINY), 1.0)

    @cached_property
    def lost(self) -> np.ndarray:
        """The projector on the directions that one subject decides alone, leaving no residual."""
        lost = np.zeros((len(self.x),) * 2)
        repeats = self.data.repeats
        for g in np.flatnonzero(self.data.by_subject(self.row_leverage) > FULL_LEVERAGE):
            rows = [g] if repeats is None else repeats.indices[slice(*repeats.indptr[g : g + 2])]
            hat = self.x[:, rows] * np.sqrt(self.sampling[rows])
            vectors, values, _ = np.linalg.svd(hat, full_matrices=False)
            decided = vectors[:, values**2 > FULL_LEVERAGE]
            lost += decided @ decided.T
        return lost

    def is_lost(self, contrasts: np.ndarray) -> np.ndarray:
        """Mark the whitened contrasts that owe over `LOST_SHARE` of their variance to those."""
        inside = np.sum((contrasts @ self.lost) ** 2, axis=1)
        return inside > LOST_SHARE * np.sum(contrasts**2, axis=1)

    @cached_property
    def bias_reduced(self) -> BiasReduced:
        """HC2's adjustment: each subject's residuals times an A with ACA' = I.

        For a lone row A is C_ii^-1/2. For a cluster it is Pustejovsky and Tipton's (2018) CR2,
        which is C^-1/2 if the rows' variances are equal.
        """
        likelihood, eta = self.fitted.likelihood, self.fitted.eta
        unit = np.ones(self.data.n_rows)
        influence = self.influence.copy()
        residuals = 0 * unit  # coupled rows have none of their own: see `left_out`
        if not self.fitted.coupled:
            unit = self.sampling * self._root_information
            residuals = likelihood.evaluate(eta)[1] / unit
        if self.data.repeats is None:
            fitted_variance = np.einsum("ij,ij->j", self.variance @ self.x, self.x)
            residual_variance = 1 - 2 * self.row_leverage + fitted_variance / self.data.counts
            factor = _inverse_root(residual_variance, 1 - FULL_LEVERAGE)
            return BiasReduced(unit * factor * residuals, influence * factor)
        response_variance = unit if self.fitted.coupled else likelihood.response_variance(eta)
        for rows in self._subjects_by_size():
            stacked = np.concatenate([residuals[rows][..., None], influence.T[rows]], axis=2)
            variances = response_variance[rows] / response_variance[rows].max(axis=1, keepdims=True)
            size = rows.shape[1]
            if size <= 2 * len(self.x) or (size <= _DENSE_ROWS and variances.min() < 1):
                stacked = self._by_blocks(rows, stacked, variances)
            else:
                stacked = self._by_low_rank(rows, stacked, variances)
            residuals[rows] = stacked[..., 0]
            influence.T[rows] = stacked[..., 1:]
        return BiasReduced(unit * residuals, influence)

    def left_out(self, totals: np.ndarray, power: float) -> np.ndarray:
        """Multiply each subject's whitened score by (I less its information) to the -`power`.

        `totals` is (parameters, subjects). This is Kauermann and Carroll's (2001) form of HC2 at
        1/2, and the one-step jackknife at 1.
        """
        adjusted = totals.T.copy()
        hat = (self.x * np.sqrt(self.sampling)).T
        position = np.searchsorted(self.data.distinct_subjects, self.data.subjects)
        if self.data.repeats is None:
            batches = [np.arange(len(hat))[:, None]]
            position = np.arange(len(hat))
        else:
            batches = list(self._subjects_by_size())
        for rows in batches if len(self.x) else ():
            _, values, basis = np.linalg.svd(hat[rows], full_matrices=False)
            change = _inverse_root(1 - values**2, 1 - FULL_LEVERAGE) ** (2 * power) - 1
            subjects = position[rows[:, 0]]
            adjusted[subjects] += np.einsum(
                "gr,grd->gd", change * np.einsum("grd,gd->gr", basis, adjusted[subjects]), basis
            )
        return adjusted.T

    def _subjects_by_size(self) -> Iterator[np.ndarray]:
        """Yield (subjects, rows each) positions, a batch at a time."""
        repeats = self.data.repeats
        assert repeats is not None
        sizes = np.diff(repeats.indptr)
        for size in np.unique(sizes).tolist():
            starts = repeats.indptr[:-1][sizes == size]
            step = max(_ELEMENTS // (size * (min(size, _DENSE_ROWS) + 2 * len(self.x))), 1)
            for low in range(0, len(starts), step):
                yield repeats.indices[starts[low : low + step, None] + np.arange(size)]

    def _block(self, x: np.ndarray, influence: np.ndarray) -> np.ndarray:
        """Return C for a stack of (rows, columns) blocks of X and XS."""
        cross = x @ influence.transpose(0, 2, 1)
        shared = x @ self.variance @ x.transpose(0, 2, 1)
        return np.eye(x.shape[1]) - cross - cross.transpose(0, 2, 1) + shared

    def _by_blocks(
        self, rows: np.ndarray, stacked: np.ndarray, variances: np.ndarray
    ) -> np.ndarray:
        """Apply A = (T C T)^-1/2 T, which is symmetric on the responses' scale of `variances` T.

        `stacked` is (subjects, rows each, 1 + parameters): the residuals, then XS.
        """
        block = self._block(self.x.T[rows], self.influence.T[rows])
        values, vectors = np.linalg.eigh(variances[:, :, None] * block * variances[:, None, :])
        stacked[..., 0] *= variances
        stacked = vectors @ (
            _inverse_root(values, ROUNDING)[..., None] * (vectors.transpose(0, 2, 1) @ stacked)
        )
        stacked[..., 1:] *= variances[..., None]
        return stacked

    def _by_low_rank(
        self, rows: np.ndarray, stacked: np.ndarray, variances: np.ndarray
    ) -> np.ndarray:
        """Apply the same A without forming C, which is I outside the span of the columns."""
        x, influence = self.x.T[rows], self.influence.T[rows]
        basis = np.linalg.qr(np.concatenate([x, influence], axis=2) if self._weighted else x)[0]
        transposed = basis.transpose(0, 2, 1)
        values, vectors = np.linalg.eigh(self._block(transposed @ x, transposed @ influence))
        basis = basis @ vectors
        if variances.min() == 1:
            change = _inverse_root(values, 1 - FULL_LEVERAGE) - 1
            return stacked + basis @ (change[..., None] * (basis.transpose(0, 2, 1) @ stacked))
        stacked[..., 0] *= variances
        stacked = np.array(list(map(scaled_inverse_root, variances, basis, values, stacked)))
        stacked[..., 1:] *= variances[..., None]
        return stacked

    @cached_property
    def _subject_products(self) -> np.ndarray:
        """(d, 2 or 3 d, subjects) sums of XSA times itself, X and, with weights, XS."""
        adjusted = self.bias_reduced.influence
        others = np.vstack([adjusted, self.x, *[self.influence] * self._weighted])
        return np.array([self.data.by_subject(others * row) for row in adjusted])

    def residual_products(self, contrast: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return D, F and J: subjects' HC2 terms of a contrast have covariance diag(D) + F'JF."""
        d = len(self.x)
        if len(self.data.distinct_subjects) * d <= self.data.n_rows:  # many contrasts come cheaper
            products = np.tensordot(contrast, self._subject_products, 1)
            squares, factor = contrast @ products[:d], products[d:]
        else:
            row_weights = contrast @ self.bias_reduced.influence
            columns = np.vstack([self.x, self.influence]) if self._weighted else self.x
            squares = self.data.by_subject(row_weights**2)
            factor = self.data.by_subject(columns * row_weights)
        unit, factor = np.eye(d), self.data.for_squares(factor)
        if not self._weighted:
            return squares, factor, -unit
        return squares, factor, np.block([[self.variance, -unit], [-unit, np.zeros_like(unit)]])


def _inverse_root(values: np.ndarray, least: float) -> np.ndarray:
    return 1 / np.sqrt(np.where(values > least, values, np.inf))


def scaled_inverse_root(
    scale: np.ndarray, basis: np.ndarray, values: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """Return (TCT)^-1/2 x, with a pseudo-inverse if C is singular.

    T is the diagonal of the (n,) `scale`, which is at most 1. C has the eigenvalues `values` on the
    orthonormal (n, r) `basis` and is I elsewhere. `x` is (n, m).

    For a positive definite M, M^-1/2 is 2 / pi times the integral of (M + t^2 I)^-1 over t > 0
    (Higham 2008, Functions of Matrices, equation 6.1). Woodbury's identity gives each inverse in
    O(n r^2).
    """
    singular = values <= 1 - FULL_LEVERAGE
    # The null space leaves x, and takes the eigenvalue 1 so that M has an inverse.
    null = np.linalg.qr(basis[:, singular] / scale[:, None])[0]
    x = x - null @ (null.T @ x)
    factors = np.hstack([scale[:, None] * basis, null])
    middle = np.append(np.where(singular, 0, values) - 1, np.ones(null.shape[1]))[:, None]
    least = max(scale.min() ** 2 * values[~singular].min(initial=1), _LEAST_EIGENVALUE)
    low, high = np.log([least, values.max(initial=1)]) / 2 + [-_BEYOND, _BEYOND]
    nodes = np.exp(np.arange(low, high, _STEP))
    weights = 2 / np.pi * _STEP * nodes
    weights[[0, -1]] /= 1 - np.exp(-_STEP)  # which sums the tails
    total = np.zeros_like(x)
    for t, weight in zip(nodes, weights, strict=True):
        diagonal = (scale**2 + t**2)[:, None]
        divided = factors / diagonal
        capacitance = np.eye(len(middle)) + middle * (divided.T @ factors)
        correction = divided @ np.linalg.solve(capacitance, middle * (divided.T @ x))
        total += weight * (x / diagonal - correction)
    return total
