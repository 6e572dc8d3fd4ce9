"""Tests of predictors on subjects that had no part in selecting them."""

import numpy as np
from scipy import special

from pseudolik.base.distributions import hotelling_tail
from pseudolik.base.messages import InputError
from pseudolik.inference.covariance.degrees_of_freedom import counted_df
from pseudolik.inference.covariance.estimate import final_estimates
from pseudolik.inference.covariance.godambe import covariance
from pseudolik.inference.testing.hypotheses import LIBERAL_SIZE
from pseudolik.inference.testing.references import SubjectReference
from pseudolik.inference.testing.statistics import wald
from pseudolik.search.scores.candidates import Candidates
from pseudolik.search.solver.scaling import ScaledProblem


def joint_pvalues(scaled: ScaledProblem, selected: tuple[int, ...], cov_type: str) -> np.ndarray:
    """Test each predictor across experiments, as `predictor_tests` does.

    Another covariance than HC2 is referred to Hotelling's T^2 on the subjects less the parameters,
    unless that would not hold its size.
    """
    if not scaled.fits(selected, len(selected)):
        raise InputError("The testing half has too few rows for the selected model.")
    estimates = final_estimates(scaled, Candidates(scaled)(selected))
    if not all(estimate.converged for estimate in estimates):
        raise InputError("The refit on the testing half did not converge.")
    fits = [estimate.fitted for estimate in estimates]
    reference = SubjectReference(fits)
    cov = None if cov_type == "HC2" else covariance(fits, cov_type)
    coef = np.concatenate([estimate.coef for estimate in estimates])
    owners = [fit.data.equations.per_parameter(fit.data.matrix.predictor) for fit in fits]
    owner = np.concatenate(owners)
    sizes = [(len(fit.data.distinct_subjects), len(fit.center)) for fit in fits]
    dfs = np.concatenate([np.full(d, counted_df(n, d, clustered=False)) for n, d in sizes])
    pvalues = np.ones(len(selected))
    for position, j in enumerate(selected):
        positions = np.flatnonzero(owner == j)
        test = reference.test(
            (positions[:, None] == np.arange(len(coef))).astype(float), coef[positions]
        )
        pvalues[position] = np.nan_to_num(test.pvalue, nan=1.0)
        if cov is not None and not test.note:
            bias = np.concatenate([block.accuracy.bias for block in cov.blocks])[positions].mean()
            statistic, q = wald(coef[positions], cov.matrix[np.ix_(positions, positions)])
            df = dfs[positions].min()
            critical = q * df / max(df - q + 1, 1) * special.fdtri(q, df - q + 1, 0.95)
            if hotelling_tail(critical * bias, q, test.wishart_df) <= LIBERAL_SIZE:
                pvalues[position] = hotelling_tail(statistic, q, df)
    return pvalues
