"""One response among relatives: y = X b + g + e, with the covariance sigma^2 V.

    V = h^2 K / t + (1 - h^2) I,    t = tr(HKH) / n,    H = I - 11' / n.

K is the kinship of the response's n rows, and t makes h^2 the share of the variance between them.
h^2 is estimated once, by REML with only the unpenalised terms in X, and then held fixed (Kang et
al. 2010). Least squares on W y and W X is generalised least squares, where

    W = c H (h^2 HKH / t + (1 - h^2) I)^-1/2 + 1 w',    w = V^-1 1 / 1'V^-1 1,    c^2 = n w'Vw.

Then W V W' = c^2 I and W 1 = 1, so the intercept stays a column of ones. The root is the symmetric
one, which keeps each new row closest to its subject's own.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special

from pseudolik.base.linalg import HALF_DIGITS, NO_INFORMATION, ROUNDING, TINY, independent
from pseudolik.columns.decorrelated import Decorrelation

# h^2 is sought from 0 to where g has 100,000 times the variance of e, as in GEMMA. The likelihood
# can have several maxima, so a grid comes first.
_GRID = np.append(0.0, special.expit(np.linspace(np.log(1e-5), np.log(1e5), 101)))
_DROP = special.chdtri(1, 0.05) / 2  # of the log-likelihood, at the ends of a 95% interval


class Spectrum(NamedTuple):
    """The eigenvalues and (rows, rows) eigenvectors of HKH / t, and t."""

    values: np.ndarray
    vectors: np.ndarray
    spread: float

    @classmethod
    def of(cls, root: np.ndarray) -> "Spectrum":
        """Take K as the (rows, rank) `root` times its transpose."""
        centred = root - root.mean(axis=0)
        spread = float(np.vdot(centred, centred)) / len(root)
        if spread <= NO_INFORMATION * np.vdot(root, root) / len(root):  # they are all clones
            spread = np.inf
        kinship = centred @ centred.T / spread
        del centred
        values, vectors = linalg.eigh(kinship.T, overwrite_a=True, driver="evd")
        return cls(np.maximum(values, 0), vectors, spread)


class Heritability(NamedTuple):
    """REML's h^2, and its 95% profile-likelihood interval."""

    estimate: float
    lower: float
    upper: float


def reml(spectrum: Spectrum, y: np.ndarray, x: np.ndarray) -> Heritability:
    """Maximise the restricted likelihood, for the (columns, rows) `x` beside an intercept.

    With sigma^2 at its maximum, -2 l = log |V| + log |X'V^-1 X| + (n - d) log y'Py (Patterson and
    Thompson 1971). In the eigenvectors' coordinates V is diagonal.
    """
    data = np.vstack([x, y])
    data -= data.mean(axis=1, keepdims=True)
    data /= np.linalg.norm(data, axis=1, keepdims=True) + TINY
    kept = independent(data @ data.T)
    df = len(y) - kept.sum()
    if not kept[-1] or df < 2:  # the search says why such a response cannot be fitted
        return Heritability(0.0, 0.0, 1.0)
    data = data[kept] @ spectrum.vectors

    def loss(h2: float) -> float:
        """Return -l. The intercept's direction, with the variance 1 - h^2, does not count."""
        variances = h2 * spectrum.values + 1 - h2
        lengths = np.log(np.abs(np.diag(np.linalg.qr((data / np.sqrt(variances)).T, "r"))))
        log_determinant = np.log(variances).sum() - np.log(1 - h2)
        return log_determinant / 2 + lengths[:-1].sum() + df * lengths[-1]

    losses = np.array(list(map(loss, _GRID)))
    if np.ptp(losses) < np.sqrt(HALF_DIGITS):  # as for K = I, where g cannot be told from e
        return Heritability(0.0, 0.0, 1.0)
    best = int(losses.argmin())
    bounds = _GRID[max(best - 1, 0)], _GRID[min(best + 1, len(_GRID) - 1)]
    inner = optimize.minimize_scalar(loss, bounds=bounds, options={"xatol": ROUNDING}).x
    estimate = float(min(_GRID[best], inner, key=loss))
    level = loss(estimate) + _DROP

    def limit(outside: np.ndarray, inside: float, default: float) -> float:
        """Return where the loss passes the level, between `inside` and the nearest `outside`."""
        if not len(outside):
            return default
        nearest = outside[np.abs(outside - inside).argmin()]
        return optimize.brentq(lambda h2: loss(h2) - level, nearest, inside)

    plausible = np.append(_GRID[losses <= level], estimate)
    low, high = plausible.min(), plausible.max()
    lower, upper = limit(_GRID[low > _GRID], low, 0.0), limit(_GRID[high < _GRID], high, 1.0)
    return Heritability(estimate, lower, upper)


@dataclass(frozen=True)
class MixedModel:
    """One experiment's V, as its null model gave it."""

    heritability: Heritability
    decorrelation: Decorrelation  # W
    variance: float  # c^2
    log_determinant: float  # of W
    spread: float  # t

    @classmethod
    def fit(
        cls, root: np.ndarray, spectrum: Spectrum, y: np.ndarray, x: np.ndarray
    ) -> "MixedModel":
        """Take K's (rows, rank) `root` and its `spectrum`, and `y` and `x` as in `reml`."""
        heritability = reml(spectrum, y, x)
        h2, n = heritability.estimate, len(y)
        variances = h2 * spectrum.values + 1 - h2
        half = spectrum.vectors * variances**-0.25
        half -= half.mean(axis=0)
        inverse_root = half @ half.T
        # The weighted mean is the plain one, less its regression on the deviations from it.
        with_mean = h2 / spectrum.spread * root @ root.mean(axis=0) + (1 - h2) / n
        loadings = inverse_root @ (with_mean - with_mean.mean())
        variance = n * max(with_mean.mean() - loadings @ loadings, (1 - h2) / n)
        weights = 1 / n - inverse_root @ loadings
        inverse_root *= np.sqrt(variance)
        log_determinant = (n - 1) * np.log(variance) - np.log(variances).sum() + np.log(1 - h2)
        decorrelation = Decorrelation(inverse_root, weights)
        return cls(heritability, decorrelation, variance, log_determinant / 2, spectrum.spread)

    def blup_weights(self, residuals: np.ndarray) -> np.ndarray:
        """Return a = h^2 V^-1 r / t for (..., rows) residuals r of weighted mean 0.

        A subject's best linear unbiased prediction of g is its kinships with the rows times a.
        """
        mixing = self.decorrelation.of_deviations
        factor = self.heritability.estimate / self.spread / self.variance
        return factor * (residuals - residuals.mean(axis=-1, keepdims=True)) @ mixing @ mixing


def mixed_models(
    root: np.ndarray, nulls: Iterable[tuple[np.ndarray, np.ndarray, np.ndarray]]
) -> Iterator[MixedModel]:
    """Fit each of the `nulls`: the subjects of its rows, its y, and its x with the intercept first.

    `root` is that of all subjects. Consecutive experiments on the same rows share a spectrum.
    """
    last = np.zeros(0)
    for subjects, y, x in nulls:
        if not np.array_equal(subjects, last):
            last, of_rows = subjects, root[subjects]
            spectrum = Spectrum.of(of_rows)
        yield MixedModel.fit(of_rows, spectrum, y, x[1:])
