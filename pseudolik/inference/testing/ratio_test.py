"""The pseudolikelihood ratio test of nested fits."""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import block_diag, null_space

from pseudolik.base.distributions import weighted_chi2_tail
from pseudolik.base.messages import InputError, SeparationWarning, listing, warn
from pseudolik.inference.record.fit import FitRecord
from pseudolik.inference.testing.hypotheses import (
    LIBERAL_SIZE,
    warn_if_liberal,
    warn_if_unconverged,
)
from pseudolik.inference.testing.references import WelchReference
from pseudolik.inference.testing.statistics import ratio_weights
from pseudolik.likelihoods.abilities import robust_scale


class RatioTest(NamedTuple):
    """What `compare_lr_test` returns. It unpacks like statsmodels' triple.

    Attributes
    ----------
    statistic : float
        Twice the difference of the log-pseudolikelihoods.
    pvalue : float
        From the weighted chi-square law.
    df : int
        The number of parameters tested.

    Examples
    --------
    >>> import pseudolik, statsmodels.api as sm
    >>> survey = sm.datasets.anes96.load_pandas().data
    >>> model = pseudolik.glm("vote ~ selfLR + ClinLR + TVnews", survey, "binomial")
    >>> model.fit().compare_lr_test(model.fit_subset("selfLR")).df
    1
    """

    statistic: float
    pvalue: float
    df: int


def ratio_test(full: FitRecord, restricted: FitRecord) -> RatioTest:
    """Refer 2 (l_I - l_I restricted) to its weighted chi-square law (Kent 1982).

    The weights are the eigenvalues of the tested block of H^-1 V H^-1, relative to that of H^-1.
    """
    for record in (full, restricted):
        record.refuse_if_imputed("likelihood, and so no compare_lr_test", "Use wald_test.")
    same_rows = {e.name: e.fingerprint for e in full.experiments} == {
        e.name: e.fingerprint for e in restricted.experiments
    }
    if not same_rows and any(experiment.n_filled for experiment in full.experiments):
        raise InputError(
            "With missing='fill' each fit has the rows that are complete in its own terms, and "
            "these two differ. Use wald_test on the larger fit."
        )
    if not same_rows or not _same_columns(full, restricted):
        raise InputError(
            "The two fits differ in their experiments, rows, columns, families or weights. Get "
            "the restricted one from fit_subset on the same model."
        )
    for experiment in (e for e in full.experiments if robust_scale(e.family)):
        raise InputError(
            f"Experiment {experiment.name!r}: each {experiment.family.name} fit has a scale of its "
            "own, so their losses do not compare. Use wald_test on the larger fit."
        )
    contrasts = _left_out(full, restricted)
    if any(experiment.separated for experiment in full.experiments):
        warn("An experiment is separated, so this test's p-value is unreliable.", SeparationWarning)
    warn_if_unconverged([*full.experiments, *restricted.experiments])
    statistic, balance = _statistic(full, restricted)
    pairs = zip(full.experiments, balance, strict=True)
    naive = block_diag(
        *(np.linalg.inv(experiment.information * factor) for experiment, factor in pairs)
    )
    weights = ratio_weights(contrasts @ naive @ contrasts.T, contrasts @ full.cov @ contrasts.T)
    warn_if_liberal(_size(full, contrasts, weights), LIBERAL_SIZE, full.cov_type)
    return RatioTest(statistic, weighted_chi2_tail(weights, statistic), len(contrasts))


def _left_out(full: FitRecord, restricted: FitRecord) -> np.ndarray:
    """Return the contrasts of the full fit's standardised parameters that the other sets to 0."""
    blocks, extra = [], []
    for large in full.experiments:
        small = restricted.experiment(large.name)
        tested = ~np.isin(large.labels, small.labels)
        lacking = set(small.labels) - set(large.labels)
        blocks.append(np.eye(len(tested))[tested])
        intercepts = set(large.family.equations.labelled(["Intercept"]))
        if large.constant is not None and intercepts <= lacking:  # a factor's levels stand for them
            lacking -= intercepts
            membership = large.family.equations.membership(len(tested)).T
            constants = membership * large.constant / large.inverse_sd
            blocks[-1] = null_space(constants[:, tested]).T @ blocks[-1]
        extra += [f"{large.name}.{label}" for label in small.labels if label in lacking]
    contrasts = block_diag(*blocks)
    if extra or not contrasts.size:
        problem = f"has {listing(extra)}, which this fit lacks" if extra else "is no smaller"
        raise InputError(f"The restricted fit {problem}. It must be nested in this one.")
    return contrasts


def _statistic(full: FitRecord, restricted: FitRecord) -> tuple[float, np.ndarray]:
    """Return the ratio, and the factors by which it balances the experiments as the search did."""
    pairs = [
        (experiment, restricted.experiment(experiment.name)) for experiment in full.experiments
    ]
    unknown = {bool(np.isnan(experiment.llf)) for pair in pairs for experiment in pair}
    if True in unknown:  # a version 1 file has only the total
        if False in unknown and any(experiment.family.quasi for experiment in full.experiments):
            raise InputError(
                "One of the fits is from a version 1 file, whose Tweedie likelihood is another. "
                "Fit it again."
            )
        return max(2 * (full.llf - restricted.llf), 0.0), np.ones(len(pairs))
    balance = np.array([experiment.balance for experiment in full.experiments])
    balance /= np.clip(1, balance.min(), balance.max())
    ratios = [
        large.weight
        * (
            (small.deviance - large.deviance) / large.scale
            if large.family.quasi
            else 2 * (large.llf - small.llf)
        )
        for large, small in pairs
    ]
    return max(float(balance @ ratios), 0.0), balance


def _size(full: FitRecord, contrasts: np.ndarray, weights: np.ndarray) -> float:
    """Estimate the size at 5%. The test leans on the weights' sum, so its law is near an F."""
    noise = WelchReference(full).noise(contrasts)
    if not len(noise.basis) or not weights.any():
        return 1.0
    q = weights.sum() ** 2 / (weights @ weights)
    return float(
        special.fdtrc(q, q / noise.mean_inverse_df, noise.bias * special.chdtri(q, 0.05) / q)
    )


def _same_columns(full: FitRecord, restricted: FitRecord) -> bool:
    """Say whether columns with one label have the same mean and spread in both fits."""
    for small in restricted.experiments:
        large = full.experiment(small.name)
        shared = [label for label in small.labels if label in large.labels]
        a, b = ([fit.labels.index(label) for label in shared] for fit in (small, large))
        if small.recipe.intercept == large.recipe.intercept:
            drift = (small.center[a] - large.center[b]) * small.inverse_sd[a]
            if not (
                np.allclose(small.inverse_sd[a] / large.inverse_sd[b], 1) and np.allclose(drift, 0)
            ):
                return False
    return True
