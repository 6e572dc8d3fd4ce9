"""The estimates and covariance that go into a meta-analysis of one column.

They are the fit's own where a variance has ample df. From there to half as many they pass to
bias-reduced estimates, with variances that borrow from the other experiments.
"""

import numpy as np
from scipy.linalg import block_diag

from pseudolik.assembly.other_estimates import AMPLE_DF
from pseudolik.record.fit import ExperimentRecord, FitRecord
from pseudolik.sites.meta_analysis import moderated, steadied

Member = tuple[ExperimentRecord, int]  # and a position among its parameters


def _unbiased_scale(one: ExperimentRecord) -> float:
    if one.scale_fixed or one.family.quasi:
        return one.scale
    return one.scale * one.n_rows / (one.n_rows - len(one.params))


class PoolingInputs:
    def __init__(self, record: FitRecord, experiments: list[ExperimentRecord]) -> None:
        self._record = record
        self._to_data = {one.name: one.to_data_scale() for one in experiments}
        self._model = {}  # model-based variances at unit dispersion
        for one in experiments:
            scale, inverse = self._to_data[one.name], np.linalg.inv(one.information)
            self._model[one.name] = np.sum(scale @ inverse * scale, axis=1) * one.weight / one.scale
        free = [one for one in experiments if not one.scale_fixed]
        scales, df = (
            np.array([(_unbiased_scale(e), e.n_rows - len(e.params)) for e in free])
            .reshape(-1, 2)
            .T
        )
        self.dispersion = {one.name: one.scale for one in experiments}
        self.dispersion |= zip((one.name for one in free), moderated(scales, df), strict=True)

    def of(self, members: list[Member]) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the values to pool, their covariance, and its df."""
        coef, df = np.array([(one.params[j], one.accuracy.df[j]) for one, j in members]).T
        sandwich = self._sandwich(members)
        variance, borrowed = (
            sandwich.diagonal(),
            np.clip(2 - 2 * np.nan_to_num(df) / AMPLE_DF, 0, 1),
        )
        spread = np.sqrt(np.where(variance > 0, variance, np.inf))
        correlation = sandwich / np.outer(spread, spread)
        np.fill_diagonal(correlation, 1.0)
        if borrowed.any():
            steady, quiet = self._steady(members, variance, df)
            coef = coef + borrowed * (steady - coef)
            variance = variance + borrowed * (quiet - variance)
        df = np.nan_to_num(df, nan=1.0)
        noise = borrowed / variance / np.sum(1 / variance) / np.sqrt(df)
        # Variances from the same subjects err together.
        total = noise.sum() ** 2 if np.count_nonzero(correlation) > len(df) else noise @ noise
        cov = steadied(correlation, float(df.min())) * np.sqrt(np.outer(variance, variance))
        return coef, cov, 1 / total if total else np.inf

    def _sandwich(self, members: list[Member]) -> np.ndarray:
        rows = [
            (self._record.param_slices[one.name].start, self._to_data[one.name][j])
            for one, j in members
        ]
        used = np.concatenate([start + np.flatnonzero(row) for start, row in rows])
        contrasts = block_diag(*(row[row != 0] for _, row in rows))
        return contrasts @ self._record.cov[np.ix_(used, used)] @ contrasts.T

    def _steady(
        self, members: list[Member], sandwich: np.ndarray, df: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return estimates and variances that suit few subjects."""
        coef, model = np.array([(one.params[j], self._model[one.name][j]) for one, j in members]).T
        bias = np.array([one.accuracy.bias[j] for one, j in members])
        expected = model * bias * [_unbiased_scale(one) for one, _ in members]
        separated = [one.separated for one, _ in members]
        ratio = moderated(sandwich / expected, np.where(separated, np.nan, df))
        # `bias` assumes the model's variances. If rows far out vary more than it says, they hide
        # more of that, so from a ratio of 1 to 2 the correction passes from HC2's to HC3's.
        alone = [one.n_subjects == one.n_rows for one, _ in members]
        ratio /= np.minimum(bias, 1) ** (alone * np.clip(2 - 2 / ratio, 0, 1))
        curved = {
            n: (one.steady.params[j], one.steady.variance[j], one.steady.null_variance[j])
            for n, (one, j) in enumerate(members)
            if one.steady is not None
        }
        if curved:
            coef[list(curved)], fitted, null = np.array(list(curved.values())).T
            model[list(curved)] = null * np.sum(1 / null) / np.sum(1 / fitted)
        return coef, model * ratio * [self.dispersion[one.name] for one, _ in members]
