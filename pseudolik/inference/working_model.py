"""How much each subject weighs in an estimate, if rows are independent and the model is right.

That working model (Bell and McCaffrey 2002) says how biased and how noisy a sandwich is. It shapes
the small-sample corrections only: in large samples nothing depends on its being true.

Here X is the whitened columns, each row times the root of its expected information without its
sampling weight. With S those weights, XSX' = I, and the standardised residuals e have the
covariance C = I - X'XS - SX'X + X'QX, where Q = XSSX'.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from pseudolik.inference.fitted import FULL_LEVERAGE, FittedExperiment

_NEGLIGIBLE = 0.02  # a subject's total leverage, below which it serves for any direction's
_DENSE_ROWS = 500  # of one subject, up to which its block of C is formed
_ELEMENTS = 1 << 21


class WorkingModel:
    def __init__(
        self, sample: FittedExperiment, whitened: tuple[np.ndarray, np.ndarray] | None = None
    ) -> None:
        """`whitened` is that of the sample, if it is at hand; its columns are overwritten."""
        self.sample, self.data = sample, sample.data
        self.lower, self.x = whitened or sample.whitened(expected=True)
        self.sampling = np.asarray(sample.likelihood.sampling)
        self._weighted = sample.data.response.sampling is not None
        if sample.coupled:
            self.x = sample.likelihood.information_rows(sample.eta, self.x)
            slabs = self.x.shape[1] // self.data.n_rows
            self.data = replace(self.data, subjects=np.tile(self.data.subjects, slabs))
            self.sampling = np.tile(self.sampling, slabs)
            self.x /= np.sqrt(self.sampling)
        else:
            information = sample.likelihood.curvature(sample.eta).diagonal
            self._root_information = np.sqrt(information / self.sampling) + 1e-150
            self.x *= self._root_information
        self.row_leverage = self.sampling * np.einsum("ij,ij->j", self.x, self.x)

    @cached_property
    def pulls(self) -> np.ndarray:
        """XS: the change in the whitened estimates for a unit residual in each row."""
        return self.x * self.sampling if self._weighted else self.x

    @cached_property
    def variance(self) -> np.ndarray:
        """Q, the covariance of the whitened estimates."""
        return self.pulls @ self.pulls.T

    def whiten(self, contrasts: np.ndarray) -> np.ndarray:
        """Write (contrasts, standardised parameters) in the whitened ones."""
        if not contrasts.size:  # which older SciPy refuses
            return contrasts
        return solve_triangular(self.lower, contrasts.T, lower=True).T

    def leverage(self, pulls: np.ndarray) -> np.ndarray:
        """Return each subject's leverage along each of these (contrasts, rows), or one for all."""
        total = self.data.by_subject(self.row_leverage)
        if self.data.repeats is None or total.max() < _NEGLIGIBLE:
            return np.minimum(total, 1.0)
        hat = self.x * np.sqrt(self.sampling)
        fitted = [np.sum(self.data.by_subject(hat * own) ** 2, axis=0) for own in pulls]
        return np.minimum(np.array(fitted) / (self.data.by_subject(pulls**2) + 1e-300), 1.0)

    @cached_property
    def lost(self) -> np.ndarray:
        """The projector on the directions that one subject decides alone, leaving no residual."""
        lost, repeats = np.zeros((len(self.x),) * 2), self.data.repeats
        for g in np.flatnonzero(self.data.by_subject(self.row_leverage) > FULL_LEVERAGE):
            rows = [g] if repeats is None else repeats.indices[slice(*repeats.indptr[g : g + 2])]
            hat = self.x[:, rows] * np.sqrt(self.sampling[rows])
            vectors, values, _ = np.linalg.svd(hat, full_matrices=False)
            own = vectors[:, values**2 > FULL_LEVERAGE]
            lost += own @ own.T
        return lost

    def is_lost(self, contrasts: np.ndarray) -> np.ndarray:
        """Mark the whitened contrasts that owe over 1% of their variance to those directions."""
        inside = np.sum((contrasts @ self.lost) ** 2, axis=1)
        return inside > 0.01 * np.sum(contrasts**2, axis=1)

    @cached_property
    def bias_reduced(self) -> tuple[np.ndarray, np.ndarray]:
        """HC2's dl / d eta and `pulls`, from an A for each subject with ACA' = I."""
        likelihood, eta = self.sample.likelihood, self.sample.eta
        unit, pulls = np.ones(self.data.n_rows), self.pulls.copy()
        residuals = 0 * unit  # coupled rows have none of their own: see `left_out`
        if not self.sample.coupled:
            unit = self.sampling * self._root_information
            residuals = likelihood.evaluate(eta)[1] / unit
        if self.data.repeats is None:
            left = 1 - 2 * self.row_leverage + np.einsum("ij,ij->j", self.variance @ self.x, self.x)
            factor = _inverse_root(left, 1 - FULL_LEVERAGE)
            return unit * factor * residuals, pulls * factor
        spread = unit if self.sample.coupled else likelihood.response_variance(eta)
        for rows in self._subjects_by_size():
            own = np.concatenate([residuals[rows][..., None], pulls.T[rows]], axis=2)
            theta = spread[rows] / spread[rows].max(axis=1, keepdims=True)
            size = rows.shape[1]
            if size <= _DENSE_ROWS and (size <= 2 * len(self.x) or theta.min() < 1):
                own = self._by_blocks(rows, own, theta)
            else:
                own = self._by_low_rank(rows, own)
            residuals[rows], pulls.T[rows] = own[..., 0], own[..., 1:]
        return unit * residuals, pulls

    def left_out(self, totals: np.ndarray, power: float) -> np.ndarray:
        """Multiply each subject's whitened score by (I less its information) to the -`power`.

        This is Kauermann and Carroll's form of HC2 at 1/2, and the one-step jackknife at 1.
        """
        found, hat = totals.T.copy(), (self.x * np.sqrt(self.sampling)).T
        position = np.searchsorted(self.data.distinct_subjects, self.data.subjects)
        if self.data.repeats is None:
            batches, position = [np.arange(len(hat))[:, None]], np.arange(len(hat))
        else:
            batches = list(self._subjects_by_size())
        for rows in batches if len(self.x) else ():
            _, values, basis = np.linalg.svd(hat[rows], full_matrices=False)
            change = _inverse_root(1 - values**2, 1 - FULL_LEVERAGE) ** (2 * power) - 1
            own = position[rows[:, 0]]
            found[own] += np.einsum(
                "gr,grd->gd", change * np.einsum("grd,gd->gr", basis, found[own]), basis
            )
        return found.T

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

    def _block(self, x: np.ndarray, pulls: np.ndarray) -> np.ndarray:
        """Return C for a stack of (rows, columns) blocks of X and XS."""
        cross = x @ pulls.transpose(0, 2, 1)
        shared = x @ self.variance @ x.transpose(0, 2, 1)
        return np.eye(x.shape[1]) - cross - cross.transpose(0, 2, 1) + shared

    def _by_blocks(self, rows: np.ndarray, own: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """Apply A = (T C T)^-1/2 T, which is symmetric on the responses' scale of variances T."""
        block = self._block(self.x.T[rows], self.pulls.T[rows])
        values, vectors = np.linalg.eigh(theta[:, :, None] * block * theta[:, None, :])
        own[..., 0] *= theta
        own = vectors @ (
            _inverse_root(values, 1e-12)[..., None] * (vectors.transpose(0, 2, 1) @ own)
        )
        own[..., 1:] *= theta[..., None]
        return own

    def _by_low_rank(self, rows: np.ndarray, own: np.ndarray) -> np.ndarray:
        """Apply A = C^-1/2, which is the identity outside the span of the subject's columns."""
        x, pulls = self.x.T[rows], self.pulls.T[rows]
        basis = np.linalg.qr(np.concatenate([x, pulls], axis=2) if self._weighted else x)[0]
        back = basis.transpose(0, 2, 1)
        values, vectors = np.linalg.eigh(self._block(back @ x, back @ pulls))
        basis, change = basis @ vectors, _inverse_root(values, 1 - FULL_LEVERAGE) - 1
        return own + basis @ (change[..., None] * (basis.transpose(0, 2, 1) @ own))

    def residual_products(self, contrast: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return D, F and J: subjects' HC2 terms of a contrast have covariance diag(D) + F'JF."""
        pull, by_subject = contrast @ self.bias_reduced[1], self.data.by_subject
        fitted, unit = by_subject(self.x * pull), np.eye(len(self.x))
        if not self._weighted:
            return by_subject(pull**2), fitted, -unit
        middle = np.block([[self.variance, -unit], [-unit, np.zeros_like(unit)]])
        return by_subject(pull**2), np.vstack([fitted, by_subject(self.pulls * pull)]), middle


def _inverse_root(values: np.ndarray, least: float) -> np.ndarray:
    return 1 / np.sqrt(np.where(values > least, values, np.inf))


def satterthwaite(diagonal: np.ndarray, factor: np.ndarray, middle: np.ndarray) -> float:
    """Return tr(G)^2 / tr(G^2) for G = diag(`diagonal`) + F'JF, without forming G."""
    mixed = middle @ factor
    own, small = np.einsum("ig,ig->g", factor, mixed), mixed @ factor.T
    squares = diagonal @ (diagonal + 2 * own) + np.sum(small * small.T)
    return float((diagonal.sum() + own.sum()) ** 2 / squares) if squares > 0 else np.nan
