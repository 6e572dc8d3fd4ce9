"""The estimates and covariance that go into a meta-analysis of one column.

They are the fit's own where a variance has ample df. From there to half as many they pass to
bias-reduced estimates, with variances that borrow from the other experiments.
"""

import numpy as np
from scipy.linalg import block_diag

from pseudolik.inference.record.experiment import ExperimentRecord
from pseudolik.inference.record.fit import FitRecord
from pseudolik.inference.sites.meta_analysis import moderated_variances, shrunk_correlations
from pseudolik.inference.testing.rubin import RubinVariance
from pseudolik.likelihoods.abilities import outcomes

AMPLE_DF = 50  # from which a variance is known to 20%, and its noise hardly moves the weights
# Of a site's variance at its own estimates. Near separation the null model says little of which
# sites are precise, so none is taken for more than twice as precise as it finds itself.
_LEAST_SHARE = 0.25
Member = tuple[ExperimentRecord, int]  # a site, and a position among its parameters


def _unbiased_scale(site: ExperimentRecord) -> float:
    if site.scale_fixed or site.family.quasi:
        return site.scale
    return site.scale * site.n_rows / (site.n_rows - len(site.params))


def _has_known_law(site: ExperimentRecord) -> bool:
    """Say whether its rows are lone classes or times, whose variance the model fixes."""
    by_class = site.levels is not None or bool(outcomes(site.family)) or site.n_events is not None
    weighted = "var_weights" in (site.weights or ())
    return by_class and site.n_subjects == site.n_rows and not (weighted or site.family.quasi)


class PoolingInputs:
    """`dispersion` is each site's, moderated by the others' where it is estimated."""

    def __init__(self, record: FitRecord, sites: list[ExperimentRecord]) -> None:
        self._record = record
        self._to_data = {site.name: site.to_data_scale() for site in sites}
        self._model_based = {}  # variances at unit dispersion
        for site in sites:
            to_data = self._to_data[site.name]
            variances = np.sum(to_data @ np.linalg.inv(site.information) * to_data, axis=1)
            self._model_based[site.name] = variances * site.weight / site.scale
        free = [site for site in sites if not site.scale_fixed]
        df = np.array([site.n_rows - len(site.params) for site in free], dtype=float)
        scales = moderated_variances(np.array(list(map(_unbiased_scale, free))), df)
        self.dispersion = {site.name: site.scale for site in sites}
        self.dispersion |= zip((site.name for site in free), scales, strict=True)

    def of(self, members: list[Member]) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the values to pool, their covariance, and Satterthwaite's df for that."""
        coef, df = np.array([(site.params[j], site.accuracy.df[j]) for site, j in members]).T
        record = self._record
        within = self._sandwich(members, record.within)
        between = self._sandwich(members, record.cov) - within  # 0 without imputation
        rubin = RubinVariance.of(within, between, record.n_data_sets)
        sandwich = rubin.total
        variance = sandwich.diagonal()
        borrowed = np.clip(2 - 2 * np.nan_to_num(df) / AMPLE_DF, 0, 1)
        sd = np.sqrt(np.where(variance > 0, variance, np.inf))
        correlation = sandwich / np.outer(sd, sd)
        np.fill_diagonal(correlation, 1.0)
        if borrowed.any():
            small_coef, small_variance = self._for_few_subjects(members, variance, df)
            coef = coef + borrowed * (small_coef - coef)
            variance = variance + borrowed * (small_variance - variance)
        df = np.nan_to_num(df, nan=1.0)
        noise = borrowed / variance / np.sum(1 / variance) / np.sqrt(df)
        # Variances from the same subjects err together.
        total = noise.sum() ** 2 if np.count_nonzero(correlation) > len(df) else noise @ noise
        total += 1 / rubin.df
        correlation = shrunk_correlations(correlation, float(df.min()))
        return (
            coef,
            correlation * np.sqrt(np.outer(variance, variance)),
            1 / total if total else np.inf,
        )

    def _sandwich(self, members: list[Member], cov: np.ndarray) -> np.ndarray:
        """Return the members' part of a covariance, on the data's scale."""
        starts = [self._record.param_slices[site.name].start for site, _ in members]
        rows = [self._to_data[site.name][j] for site, j in members]
        used = np.concatenate([a + np.flatnonzero(b) for a, b in zip(starts, rows, strict=True)])
        contrasts = block_diag(*(row[row != 0] for row in rows))
        return contrasts @ cov[np.ix_(used, used)] @ contrasts.T

    def _for_few_subjects(
        self, members: list[Member], sandwich: np.ndarray, df: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return estimates and variances that suit few subjects.

        A variance is the model-based one times the moderated ratio of the sandwich to it. A GLM's
        depends on its estimate, which would bias the weights, so it is taken at the null model.
        """
        sites = [site for site, _ in members]
        coef, model = np.array([(s.params[j], self._model_based[s.name][j]) for s, j in members]).T
        bias = np.array([site.accuracy.bias[j] for site, j in members])
        expected = model * bias * list(map(_unbiased_scale, sites))
        df = np.where([site.separated for site in sites], np.nan, df)
        ratio = moderated_variances(sandwich / expected, df)
        # `bias` assumes the model's variances. If rows far out vary more than it says, they hide
        # more of that, so from a ratio of 1 to 2 the correction passes from HC2's to HC3's.
        lone_rows = [site.n_subjects == site.n_rows for site in sites]
        ratio /= np.minimum(bias, 1) ** (lone_rows * np.clip(2 - 2 / ratio, 0, 1))
        # Near separation the residuals vanish, though the model's variance still holds.
        ratio = np.maximum(ratio, list(map(_has_known_law, sites)))
        glms = {
            n: (firth.params[j], firth.variance[j], firth.null_variance[j])
            for n, (site, j) in enumerate(members)
            if (firth := site.bias_reduced) is not None
        }
        if glms:
            coef[list(glms)], fitted, null = np.array(list(glms.values())).T
            rescaled = null * np.sum(1 / null) / np.sum(1 / fitted)
            model[list(glms)] = np.maximum(rescaled, _LEAST_SHARE * fitted)
        return coef, model * ratio * [self.dispersion[site.name] for site in sites]
