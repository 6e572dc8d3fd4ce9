"""Each site's estimates by one scoring step from its shrunk pooled fit.

With few events a site's variance falls as its estimate rises, so inverse-variance weights favour
the lucky sites. Penalised quasi-likelihood (Breslow and Clayton 1993) avoids that. With site k's
score U and expected information I at some slopes b, its *working estimates* and their
covariance are

    z = b + I^-1 U,    V = I^-1.

Each column's z are pooled, b becomes the site's best linear unbiased predictor, and this is
repeated until b settles. So z is linear in the responses, and V is what the site would be expected
to have. As events grow, b and z tend to the site's own estimates.

U has Firth's (1993) adjustment for all that is not shrunk: the site's intercept, and the pooled
means. The first keeps the bias of many small sites from adding up. The second keeps the means
finite where one arm has no event at any site.
"""

from collections.abc import Sequence

import numpy as np

from pseudolik.base import linalg
from pseudolik.base.linalg import TINY
from pseudolik.inference.record.experiment import ExperimentRecord, WorkingEstimates
from pseudolik.likelihoods.abilities import BiasReducible, Profiled, outcomes
from pseudolik.likelihoods.family import Family

_MAXITER = 300
_SETTLED = 1e-6  # standard errors
_LONGEST_STEP = 2.0  # in a log of odds or of a rate, where the information changes e-fold a unit


def has_events(family: Family) -> bool:
    """Say whether the response is a class, a count or a censored time."""
    return not family.has_dispersion and family.unit_free


class SiteScores:
    """One site's score and information at `coef`, which is on its standardised columns."""

    def __init__(self, site: ExperimentRecord, likelihood: BiasReducible) -> None:
        self.site = site
        self._likelihood = likelihood
        self._to_data = site.to_data_scale()
        self._x = self._to_data.T @ site.family.equations.expand(site.required_training.x)
        if site.family.absorbs_intercept:
            self._x -= self._x.mean(axis=1, keepdims=True)
        self.coef = self._working = site.from_data_scale() @ site.params
        self._eta = likelihood.offset + self.coef @ self._x
        self._evaluate()
        self._own_variance = self._variance()

    @classmethod
    def of(cls, site: ExperimentRecord) -> "SiteScores | None":
        """Return None if it has no rows, or if its information does not depend on its estimates."""
        if (rows := site.training) is None or not len(site.params):
            return None
        likelihood = rows.response.likelihood
        if isinstance(likelihood, Profiled):
            eta = site.family.equations.linear(site.params, rows.x, rows.response.offset)
            likelihood = likelihood.with_dispersion_at(eta)
        if isinstance(likelihood, BiasReducible) and not likelihood.quadratic:
            return cls(site, likelihood)
        return None

    def _evaluate(self) -> None:
        self._information = self._likelihood.curvature(self._eta).gram(self._x)
        self._root = linalg.inverse_root(self._information)
        self.cov = self._root.T @ self._root  # at unit dispersion

    def _variance(self) -> np.ndarray:
        return np.sum((self._root @ self._to_data.T) ** 2, axis=0)

    def scoring_step(self, shrunk: np.ndarray, mean_root: np.ndarray) -> np.ndarray:
        """Return z, but with the intercepts that are likeliest at its slopes.

        `shrunk` are the positions of the slopes that are pooled. `mean_root` is some R, where R'R
        is the covariance that the pooled means' errors give to those slopes, at unit dispersion.
        """
        x = self._x
        free = np.delete(np.arange(len(x)), shrunk)
        root = linalg.inverse_root(self._information[np.ix_(free, free)])
        of_free = root @ x[free]
        efficient = x[shrunk] - (root @ self._information[np.ix_(free, shrunk)]).T @ of_free
        whitened = np.vstack([of_free, mean_root @ efficient])
        firth = (
            self.site.scale * x @ self._likelihood.log_determinant_slope(self._eta, whitened) / 2
        )
        self._working = self.coef + self.cov @ (x @ self._likelihood.evaluate(self._eta)[1] + firth)
        # Firth's intercept adds half an event to a site, which would overstate its information.
        first = slice(self.site.intercepts)
        likeliest = self._working.copy()
        likeliest[first] -= np.linalg.solve(self._information[first, first], firth[first])
        return likeliest

    def move(self, step: np.ndarray) -> None:
        """Take as much of a step as is safe, and keeps the means in their range."""
        change = step @ self._x
        length = 1.0
        if self.site.family.unit_free:
            length = min(_LONGEST_STEP / (np.abs(change).max() + TINY), 1)
        for share in length * 0.5 ** np.arange(30):
            if np.isfinite(self._likelihood.evaluate(eta := self._eta + share * change)[0]):
                self.coef, self._eta = self.coef + share * step, eta
                self._evaluate()
                return

    def estimates(self, n_sites: int = 1, settled: bool = True) -> WorkingEstimates:
        """Return the last z, on the data's scale. Before any step, these are the site's own."""
        return WorkingEstimates(
            self._to_data @ self._working,
            self._information,
            self._variance() / self._own_variance,
            self._events(),
            n_sites,
            settled,
        )

    def _events(self) -> np.ndarray:
        """Return the number of events on which each estimate effectively rests.

        That is (sum a^2 w)^2 / sum a^4 w, where a row moves the estimate by a times its residual,
        whose variance is w. For two arms it is about the expected events of the arm with fewer.
        For a class of chance p, the lower sum has the factor (1 - 2p)^2 = 1 - 4w. Twice this
        number is Satterthwaite's df of the sandwich variance.
        """
        family, likelihood = self.site.family, self._likelihood
        if not has_events(family):
            return np.full(len(self.coef), np.inf)
        curvature = likelihood.curvature(self._eta)
        w = curvature.diagonal
        prior, sampling = (
            np.tile(values, family.equations.count)
            for values in (likelihood.prior, likelihood.sampling)
        )
        is_class = family.predicts_probability or bool(outcomes(family))
        rarity = np.maximum(1 - 4 * w / prior, 0) if is_class else 1.0
        squares = (self._to_data @ self.cov @ curvature.deviations(self._x)) ** 2
        squares /= (squares @ (w * sampling))[:, None] + TINY
        return 1 / (squares**2 @ (w * sampling**3 * rarity) + linalg.SMALL)


def working_estimates(
    sites: Sequence[SiteScores], effects: Sequence[dict[int, int]], dispersions: Sequence[float]
) -> list[WorkingEstimates]:
    """Move the sites to their shrunk pooled fit, and return their working estimates there.

    `effects` has, for each site, the number of the pooled effect that each of its shrunk slopes
    estimates, by position. `dispersions` are the sites' variances over their model-based ones.
    """
    shrunk = [np.array(list(of_site), dtype=int) for of_site in effects]
    numbers = [np.array(list(of_site.values()), dtype=int) for of_site in effects]
    units = [each.site.inverse_sd[p] for each, p in zip(sites, shrunk, strict=True)]
    mean_roots = [np.zeros((0, len(p))) for p in shrunk]
    tau2, last = None, None
    damping = 1.0
    for _ in range(_MAXITER):
        working = list(map(SiteScores.scoring_step, sites, shrunk, mean_roots))
        z = [values[p] * unit for values, p, unit in zip(working, shrunk, units, strict=True)]
        covs = [
            dispersion * each.cov[np.ix_(p, p)] * np.outer(unit, unit)
            for each, p, unit, dispersion in zip(sites, shrunk, units, dispersions, strict=True)
        ]
        tau2 = _next_tau2(tau2, numbers, z, covs, damping)
        precisions, mean, root = _pooled_means(tau2, numbers, z, covs)
        steps, sizes = [], []
        for k, each in enumerate(sites):
            # The predictor is z - Cov(z, shrunk z) (tau2 + V)^-1 (shrunk z - mean).
            pull = dispersions[k] * (each.cov[:, shrunk[k]] * units[k]) @ precisions[k]
            steps.append(working[k] - pull @ (z[k] - mean[numbers[k]]) - each.coef)
            sizes.append(steps[k] / np.sqrt(dispersions[k] * each.cov.diagonal()))
            mean_roots[k] = root[:, numbers[k]] @ pull[shrunk[k]].T / np.sqrt(dispersions[k])
        now = np.concatenate(sizes)
        if settled := last is not None and np.abs(now).max() < _SETTLED:
            break
        overshot = last is not None and now @ last < -(last @ last) / 2
        damping = damping / 2 if overshot else min(1.1 * damping, 1)
        last = now
        for each, step in zip(sites, steps, strict=True):
            each.move(damping * step)
    return [each.estimates(len(sites), bool(settled)) for each in sites]


def _next_tau2(
    tau2: np.ndarray | None,
    numbers: list[np.ndarray],
    z: list[np.ndarray],
    covs: list[np.ndarray],
    damping: float,
) -> np.ndarray:
    """Take a scoring step towards each effect's REML estimate, at first from the scatter of z."""
    effect, values = np.concatenate(numbers), np.concatenate(z)
    variances = np.concatenate([cov.diagonal() for cov in covs])

    def total(terms: np.ndarray) -> np.ndarray:
        return np.bincount(effect, terms)

    w = np.ones(len(values)) if tau2 is None else 1 / (variances + tau2[effect])
    squares = (values - (total(w * values) / total(w))[effect]) ** 2
    if tau2 is None:
        return total(squares) / (total(w) - 1)
    scored = total(w**2 * (squares - variances)) / total(w**2) + 1 / total(w)
    return tau2 + damping * (np.maximum(scored, 0) - tau2)


def _pooled_means(
    tau2: np.ndarray, numbers: list[np.ndarray], z: list[np.ndarray], covs: list[np.ndarray]
) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """Return each site's (tau2 + V)^-1, the means, and R where R'R is their covariance.

    They are estimated together, since means of nearly collinear columns must fit each other.
    """
    information, score = np.zeros((len(tau2),) * 2), np.zeros(len(tau2))
    precisions = []
    for effect, values, cov in zip(numbers, z, covs, strict=True):
        precisions.append(linalg.inverse(linalg.damped_cholesky(cov + np.diag(tau2[effect]))))
        information[np.ix_(effect, effect)] += precisions[-1]
        score[effect] += precisions[-1] @ values
    root = linalg.inverse_root(information)
    return precisions, root.T @ (root @ score), root
