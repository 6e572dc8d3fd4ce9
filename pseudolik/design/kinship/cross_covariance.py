"""What relatives add to the covariance of scores, beyond what a sum over subjects sees.

Each response is decorrelated on its own. If two are genetically correlated, a subject's residual
in one is still correlated with its relatives' in the other, also between sites that share no
subject. The covariance of the decorrelated rows of experiments k and l is taken as

    alpha_kl S + beta_kl D,    D = A - m S,    A = W_k K W_l'.

S pairs the rows of one subject, and gives all that a sandwich sees. m makes D orthogonal to S, so
that beta_kl is the regression of the residuals' products on D (Haseman and Elston 1972). Columns
x_k and x_l then have scores with the excess covariance beta_kl x_k' D x_l.

For k = l, REML has made beta 0 at the null model. It moves as a model's predictors take up
variance, and so mends a heritability that no longer suits the residuals.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from pseudolik.base import linalg
from pseudolik.base.linalg import NO_INFORMATION, SMALL, TINY
from pseudolik.design.kinship.mixed_model import MixedModel

_AT_ONCE = 1 << 22  # cells of the experiments' Gram matrices


def _orthonormal(x: np.ndarray) -> np.ndarray:
    """Return a basis of the (columns, rows) x, in which what is only rounding counts for 0."""
    return linalg.whitener((x @ x.T)[None], NO_INFORMATION)[0].T @ x


def _unit(x: np.ndarray) -> np.ndarray:
    return x / (np.linalg.norm(x, axis=1, keepdims=True) + TINY)


class _Rows:
    """One experiment's B = W L for K = L L', in units where its rows have the variance 1."""

    def __init__(
        self, root: np.ndarray, model: MixedModel, subjects: np.ndarray, null: np.ndarray
    ) -> None:
        self.subjects = subjects
        self.root_heritability = np.sqrt(model.heritability.estimate)
        self.null = _orthonormal(_unit(null))
        loadings = model.decorrelation(root[subjects].T).T
        loadings /= np.sqrt(model.variance * model.spread)
        # Residuals have no part along the null model's columns, so B is held in two parts.
        self._along_null = self.null @ loadings
        loadings -= self.null.T @ self._along_null
        self.loadings = loadings

    def genetic(self, x: np.ndarray) -> np.ndarray:
        """Return x'B for the (batch, width, rows) x."""
        flat = x.reshape(-1, x.shape[2])
        product = flat @ self.loadings + flat @ self.null.T @ self._along_null
        return product.reshape(*x.shape[:2], self.loadings.shape[1])

    def beyond_null(self, model: np.ndarray) -> np.ndarray:
        """Return a basis of what a model's (columns, rows) add to the null model's."""
        model = _unit(model)
        return _orthonormal(model - model @ self.null.T @ self.null)


class _Forms(NamedTuple):
    """The products of d vectors x, each of which is on the rows of one experiment."""

    with_s: np.ndarray  # (batch, d, d) x'Sx
    with_d: np.ndarray  # (batch, d, d) x'Dx
    member: np.ndarray  # (experiments, d) 1 for the experiment of each


class CrossCovariance:
    """`root` is the (subjects, rank) L.

    Each of the `experiments` is a mixed model, its rows' subjects, and the decorrelated (columns,
    rows) of its null model.
    """

    def __init__(
        self, root: np.ndarray, experiments: Sequence[tuple[MixedModel, np.ndarray, np.ndarray]]
    ) -> None:
        self._n_subjects, rank = root.shape
        self._rows = [_Rows(root, *experiment) for experiment in experiments]
        count = len(self._rows)
        # Inner products of S and A, with the null models' columns projected out of both.
        self._ss, sa, aa = np.zeros((3, count, count))
        for k, j in combinations_with_replacement(range(count), 2):
            products = _products_with_pairs(self._rows[k], self._rows[j])
            self._ss[k, j], sa[k, j] = self._ss[j, k], sa[j, k] = products
        step = max(_AT_ONCE // (count * rank), 1)
        for low in range(0, rank, step):
            grams = [(r.loadings[:, low : low + step].T @ r.loadings).ravel() for r in self._rows]
            aa += np.inner(grams, grams)
        self._ss = np.maximum(self._ss, 1)
        self._mean = sa / self._ss
        self._dd = np.maximum(aa - self._mean * sa, 0)
        # Beta is h^2 times the genetic correlation less the residual one. So the mean h^2 is its
        # prior standard deviation, and without heritability nothing is added.
        heritability = np.mean([rows.root_heritability**2 for rows in self._rows])
        self._prior_precision = 1 / (heritability**2 + SMALL)

    def _forms(self, experiments: Sequence[int], arrays: Sequence[np.ndarray]) -> _Forms:
        """Take each experiment's (batch or 1, width, rows) vectors x."""
        widths = [x.shape[1] for x in arrays]
        shape = max(map(len, arrays)), sum(widths)
        by_subject = np.zeros((*shape, self._n_subjects))
        genetic = np.empty((*shape, self._rows[0].loadings.shape[1]))
        for k, x, place in zip(experiments, arrays, linalg.slices(widths), strict=True):
            by_subject[:, place, self._rows[k].subjects] = x
            genetic[:, place] = self._rows[k].genetic(x)
        with_s, with_a = (x @ x.transpose(0, 2, 1) for x in (by_subject, genetic))
        owner = np.repeat(experiments, widths)
        member = np.equal.outer(experiments, owner).astype(float)
        return _Forms(with_s, with_a - self._mean[np.ix_(owner, owner)] * with_s, member)

    def excess(
        self,
        experiments: Sequence[int],
        columns: Sequence[np.ndarray],
        residuals: Sequence[np.ndarray],
        models: Sequence[np.ndarray],
    ) -> np.ndarray:
        """Return the (batch, d, d) excess covariance of the stacked scores x'r.

        For each of the `experiments` there are (batch, width, rows) `columns` x, (batch or 1, rows)
        `residuals` r, and the (columns, rows) of the model that left those.
        """
        x = self._forms(experiments, columns)
        return x.with_d * (x.member.T @ self._beta(experiments, residuals, models) @ x.member)

    def _beta(
        self,
        experiments: Sequence[int],
        residuals: Sequence[np.ndarray],
        models: Sequence[np.ndarray],
    ) -> np.ndarray:
        """Return the (batch, experiments, experiments) beta: r'Dr / tr(D'D), shrunk towards 0."""
        cells, rows = np.ix_(experiments, experiments), [self._rows[k] for k in experiments]
        r = self._forms(experiments, [each[:, None] for each in residuals])
        alpha = r.with_s / self._ss[cells]
        # The models' predictors have taken their share of tr(S'D) from the residuals.
        bases = [each.beyond_null(model)[None] for each, model in zip(rows, models, strict=True)]
        fitted = self._forms(experiments, bases)
        taken = fitted.member @ (fitted.with_s * fitted.with_d) @ fitted.member.T
        beta = (r.with_d + alpha * taken) / (self._dd[cells] + self._prior_precision)
        # The genetic covariance that beta implies is raised until it is semi-definite.
        shares = np.array([each.root_heritability for each in rows])
        genetic = (alpha - self._mean[cells] * beta) * np.outer(shares, shares) + beta
        sd = np.sqrt(np.einsum("gkk->gk", alpha)) + np.sqrt(TINY)
        unit = sd[:, :, None] * sd[:, None, :]
        values, vectors = np.linalg.eigh(genetic / unit)
        return beta - (vectors * np.minimum(values, 0)[:, None]) @ vectors.transpose(0, 2, 1) * unit

    def typical_correlation(self, residuals: Sequence[np.ndarray]) -> np.ndarray:
        """Return that of all experiments' scores, for a predictor whose covariance is K.

        Given the (rows,) residuals r, such scores have the covariance r_k' A r_l.
        """
        pairs = zip(self._rows, residuals, strict=True)
        genetic = _unit(np.array([rows.genetic(r[None, None])[0, 0] for rows, r in pairs]))
        return genetic @ genetic.T


def _products_with_pairs(first: _Rows, second: _Rows) -> tuple[float, float]:
    """Return tr(S'S) and tr(S'A), both without the null models' columns."""
    _, a, b = np.intersect1d(first.subjects, second.subjects, return_indices=True)
    null_a, null_b = first.null[:, a], second.null[:, b]
    pairs = len(a) - np.sum(null_a**2) - np.sum(null_b**2) + np.sum((null_a @ null_b.T) ** 2)
    return float(pairs), float(np.vdot(first.loadings[a], second.loadings[b]))
