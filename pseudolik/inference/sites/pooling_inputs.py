"""The estimates and covariance that go into a meta-analysis of one column.

The estimates are the `working_estimates`, which for least squares are the fit's own. A variance is
the fit's sandwich, moved to where those were taken. As its df fall from ample to half as many, it
passes to one that borrows from the other experiments.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from pseudolik.base.linalg import NO_INFORMATION
from pseudolik.inference.record.experiment import ExperimentRecord, WorkingEstimates
from pseudolik.inference.record.fit import FitRecord
from pseudolik.inference.sites.meta_analysis import moderated_variances, shrunk_correlations
from pseudolik.inference.sites.working_estimates import SiteScores, working_estimates
from pseudolik.inference.testing.rubin import RubinVariance
from pseudolik.likelihoods.abilities import outcomes

_AMPLE_DF = 50  # from which a variance is known to 20%, and its noise hardly moves the weights
Member = tuple[ExperimentRecord, int]  # a site, and a position among its parameters


@dataclass(frozen=True)
class ColumnInputs:
    """One effect at k sites."""

    coef: np.ndarray
    cov: np.ndarray
    df: float  # Satterthwaite's, of `cov`
    events: np.ndarray  # on which each estimate effectively rests; infinite for a measurement
    own_variance: np.ndarray  # of the fit's own estimates


def _borrowed(df: np.ndarray) -> np.ndarray:
    """Return how far a variance on these df gives way to the other sites'."""
    return np.interp(np.nan_to_num(df), (_AMPLE_DF / 2, _AMPLE_DF), (1, 0))


def _unbiased_scale(site: ExperimentRecord) -> float:
    if site.scale_fixed or site.family.quasi:
        return site.scale
    return site.scale * site.n_rows / (site.n_rows - len(site.params))


def _has_known_law(site: ExperimentRecord) -> bool:
    """Say whether its rows are lone classes or times, whose variance the model fixes."""
    by_class = site.levels is not None or bool(outcomes(site.family)) or site.n_events is not None
    by_class |= site.independent_trials
    weighted = "var_weights" in (site.weights or ())
    return by_class and site.n_subjects == site.n_rows and not (weighted or site.family.quasi)


class PoolingInputs:
    """`dispersion` is each site's, moderated by the others' where it is estimated.

    `working` has the working estimates of the sites that need them, by name.
    """

    def __init__(
        self, record: FitRecord, sites: list[ExperimentRecord], columns: Sequence[list[Member]]
    ) -> None:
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
        self.working = {site.name: site.working for site in sites if site.working}
        self._work_from_rows(sites, columns)

    def _work_from_rows(
        self, sites: list[ExperimentRecord], columns: Sequence[list[Member]]
    ) -> None:
        """Find the working estimates of the sites that have rows, in each imputed data set."""
        imputation = self._record.imputation
        by_data_set = []
        for fit in imputation.fits if imputation else [self._record]:
            by_name = {experiment.name: experiment for experiment in fit.experiments}
            scores = (SiteScores.of(by_name[site.name]) for site in sites)
            by_data_set.append([each for each in scores if each])
        if not (by_data_set and by_data_set[0]):
            return
        names = [each.site.name for each in by_data_set[0]]
        # The search for the shrunk fit takes its variances at the sites' own estimates.
        self.working |= {each.site.name: each.estimates() for each in by_data_set[0]}
        if len(names) == 1:
            return
        effects: dict[str, dict[int, int]] = {name: {} for name in names}
        log_ratios: dict[str, list[float]] = {name: [] for name in names}
        slopes = (
            [(site, j) for site, j in members if j >= site.intercepts and site.name in effects]
            for members in columns
        )
        for number, members in enumerate(members for members in slopes if len(members) > 1):
            for (site, j), variance in zip(members, self.of(members).cov.diagonal(), strict=True):
                effects[site.name][j] = number
                log_ratios[site.name].append(np.log(variance / self._model_based[site.name][j]))
        dispersions = [float(np.exp(np.mean(log_ratios[name] or 0.0))) for name in names]
        found = [
            working_estimates(each, list(effects.values()), dispersions) for each in by_data_set
        ]
        for k, site in enumerate(site for site in sites if site.name in effects):
            fits = [scores[k].site for scores in by_data_set]
            self.working[site.name] = _averaged(site, fits, [each[k] for each in found])

    def of(self, members: list[Member]) -> ColumnInputs:
        """Return what is pooled for one effect."""
        coef, df, events, moved = np.array([self._figures(*member) for member in members]).T
        record = self._record
        within = self._sandwich(members, record.within)
        between = self._sandwich(members, record.cov) - within  # 0 without imputation
        rubin = RubinVariance.of(within, between, record.n_data_sets)
        sandwich = rubin.total
        own = sandwich.diagonal()
        model = np.array([self._model_based[site.name][j] for site, j in members])
        # An arm whose responses are all equal has no residuals to estimate a variance from.
        known = own > NO_INFORMATION * model * [self.dispersion[site.name] for site, _ in members]
        df = np.where(known, df, np.nan)
        sd = np.sqrt(np.where(known, own, np.inf))
        correlation = sandwich / np.outer(sd, sd)
        np.fill_diagonal(correlation, 1.0)
        sandwich_df = np.minimum(df, 2 * events)
        variance = own
        if (borrowed := _borrowed(sandwich_df)).any():
            steady_coef, steady_model = _as_older_files(members, coef, model)
            ratio = self._moderated_ratios(members, own / model, sandwich_df, events)
            coef = coef + borrowed * (steady_coef - coef)
            variance = own + borrowed * (steady_model * ratio - own)
        variance = variance * moved
        noise = _borrowed(df) / variance / np.sum(1 / variance) / np.sqrt(np.nan_to_num(df, nan=1))
        # Variances from the same subjects err together.
        total = noise.sum() ** 2 if np.count_nonzero(correlation) > len(df) else noise @ noise
        total += 1 / rubin.df
        correlation = shrunk_correlations(correlation, np.nan_to_num(sandwich_df, nan=1).min())
        cov = correlation * np.sqrt(np.outer(variance, variance))
        return ColumnInputs(coef, cov, 1 / total if total else np.inf, events, own)

    def _figures(self, site: ExperimentRecord, j: int) -> tuple[float, float, float, float]:
        """Return an estimate, its df and events, and the factor that moves its variance."""
        if (working := self.working.get(site.name)) is None:
            return site.params[j], site.accuracy.df[j], np.inf, 1.0
        return working.params[j], site.accuracy.df[j], working.events[j], working.variance_ratio[j]

    def _sandwich(self, members: list[Member], cov: np.ndarray) -> np.ndarray:
        """Return the members' part of a covariance, on the data's scale."""
        starts = [self._record.param_slices[site.name].start for site, _ in members]
        rows = [self._to_data[site.name][j] for site, j in members]
        used = np.concatenate([a + np.flatnonzero(b) for a, b in zip(starts, rows, strict=True)])
        contrasts = block_diag(*(row[row != 0] for row in rows))
        return contrasts @ cov[np.ix_(used, used)] @ contrasts.T

    def _moderated_ratios(
        self, members: list[Member], ratios: np.ndarray, df: np.ndarray, events: np.ndarray
    ) -> np.ndarray:
        """Steady the `ratios` of sandwich variances to model-based ones at unit dispersion."""
        sites = [site for site, _ in members]
        bias = np.array([site.accuracy.bias[j] for site, j in members])
        df = np.where([site.separated for site in sites], np.nan, df)
        ratio = moderated_variances(ratios / bias / list(map(_unbiased_scale, sites)), df)
        # `bias` assumes the model's variances. If rows far out vary more than it says, they hide
        # more of that, so from a ratio of 1 to 2 the correction passes from HC2's to HC3's.
        lone_rows = [site.n_subjects == site.n_rows for site in sites]
        ratio /= np.minimum(bias, 1) ** (lone_rows * np.clip(2 - 2 / ratio, 0, 1))
        # A fit takes up the residuals of a few events, though the model's variance still holds.
        floor = np.maximum(list(map(_has_known_law, sites)), lone_rows * _borrowed(2 * events))
        return np.maximum(ratio, floor) * [self.dispersion[site.name] for site in sites]


def _averaged(
    site: ExperimentRecord, fits: list[ExperimentRecord], each: list[WorkingEstimates]
) -> WorkingEstimates:
    """Return the mean over a site's `fits` to the data sets, whose standardisations differ."""
    if len(each) == 1:
        return each[0]
    to_fit = [fit.from_data_scale() @ site.to_data_scale() for fit in fits]
    information = [a.T @ e.information @ a for a, e in zip(to_fit, each, strict=True)]
    return replace(
        each[0],
        params=np.mean([e.params for e in each], axis=0),
        information=np.mean(information, axis=0),
        variance_ratio=np.mean([e.variance_ratio for e in each], axis=0),
        events=np.mean([e.events for e in each], axis=0),
        settled=all(e.settled for e in each),
    )


def _as_older_files(
    members: list[Member], coef: np.ndarray, model: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Put in the estimates and model-based variances that a file before version 7 was pooled by.

    They are Firth's, and the null model's rescaled, but at least a quarter of the site's own.
    """
    saved = {
        n: (firth.params[j], firth.variance[j], firth.null_variance[j])
        for n, (site, j) in enumerate(members)
        if (firth := site.bias_reduced) and site.training is None and site.working is None
    }
    coef, model = coef.copy(), model.copy()
    if saved:
        coef[list(saved)], fitted, null = np.array(list(saved.values())).T
        model[list(saved)] = np.maximum(null * np.sum(1 / null) / np.sum(1 / fitted), fitted / 4)
    return coef, model
