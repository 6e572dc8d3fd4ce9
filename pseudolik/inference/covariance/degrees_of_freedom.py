"""The degrees of freedom of a contrast's estimated variance.

From the subjects they are Satterthwaite's, under the `WorkingModel`. Without the subjects they are
pieced together from the coefficients' df, as in Welch's test. Laws that take no account of leverage
just count subjects.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from pseudolik.base import linalg
from pseudolik.base.linalg import HALF_DIGITS, TINY
from pseudolik.design.problem import LinkedExperiments
from pseudolik.inference.covariance.working_model import LOST_SHARE, WorkingModel
from pseudolik.inference.record.experiment import SandwichAccuracy
from pseudolik.search.scores.variability import on_common_subjects


def coefficient_accuracy(
    working: WorkingModel, cov_type: str, inflation: float
) -> SandwichAccuracy:
    """Return Satterthwaite's df for HC2, and for the other types a cheaper approximation.

    Subject g has the share s_g of a coefficient's variance and the leverage h_g. The df are then
    about 1 / sum s_g^2 / (1 - h_g). HC0 is too small by sum s_g (1 - h_g), and HC3 too large by
    sum s_g / (1 - h_g).
    """
    contrasts = working.whiten(working.fitted.to_data_scale())
    df, bias = np.ones((2, len(contrasts)))
    if cov_type == "HC2":
        df[:] = [
            satterthwaite(*working.residual_products(c), working.data.counts) for c in contrasts
        ]
    else:
        for chunk in linalg.chunks_of(working.data.n_rows, len(contrasts), least=8):
            influence = contrasts[chunk] @ working.influence
            share = working.data.by_subject(influence**2)
            share /= share.sum(axis=1, keepdims=True) + TINY
            one_minus_h = np.maximum(1 - working.leverage(influence), HALF_DIGITS)
            noise = np.minimum(share / working.data.counts / one_minus_h, 1)
            df[chunk] = 1 / (np.sum(share * noise, axis=1) + TINY)
            expected = share / one_minus_h if cov_type == "HC3" else share * one_minus_h
            bias[chunk] = inflation * np.sum(expected, axis=1)
    if survey := working.data.survey:  # each stratum's mean costs one sampling unit's df
        df_share = 1 - (survey.n_strata - survey.n_lone_units) / len(working.data.distinct_subjects)
        df = np.maximum(df * df_share, np.minimum(df, 1))
    return SandwichAccuracy(np.where(working.is_lost(contrasts), np.nan, df), bias)


def contrast_df(
    parts: dict[int, np.ndarray], models: Sequence[WorkingModel], sets: Sequence[LinkedExperiments]
) -> float:
    """Return Satterthwaite's df of HC2 for a contrast, or NaN if a single subject decides it.

    `parts` are its whitened coefficients by experiment. Linked `sets` are independent, so their
    variances and the squares of those over their df both add up.
    """
    lost = sum(np.sum((coefficients @ models[k].lost) ** 2) for k, coefficients in parts.items())
    if not parts or lost > LOST_SHARE * sum(
        np.sum(coefficients**2) for coefficients in parts.values()
    ):
        return np.nan
    variances, squares = [], []
    for linked in sets:
        places = dict(zip(linked.experiments, linked.positions, strict=True))
        products = {k: models[k].residual_products(parts[k]) for k in places if k in parts}
        if products:
            diagonal = np.zeros(linked.n_subjects)
            for k, (terms, _, _) in products.items():
                diagonal[places[k]] += terms
            factors = [factor[None] for _, factor, _ in products.values()]
            (factor,) = on_common_subjects(factors, [places[k] for k in products], len(diagonal))
            middle = block_diag(*(middle for _, _, middle in products.values()))
            variances.append(diagonal.sum() + np.sum(factor * (middle @ factor)))
            squares.append(
                variances[-1] ** 2 / satterthwaite(diagonal, factor, middle, linked.counts)
            )
    return float(sum(variances) ** 2 / sum(squares))


def inverse_df(df: np.ndarray) -> np.ndarray:
    """Return 1 / df, with 1 for a coefficient that a single subject decides."""
    return np.nan_to_num(1 / df, nan=1.0)


def counted_df(n_subjects: int, n_params: int, clustered: bool, n_strata: int = 1) -> int:
    """Return the subjects less the strata, and unless they are `clustered` less the slopes too.

    With one stratum that is statsmodels' rule.
    """
    return max(n_subjects - n_strata - (0 if clustered else n_params - 1), 1)


def satterthwaite(
    diagonal: np.ndarray, factor: np.ndarray, middle: np.ndarray, counts: np.ndarray | float = 1.0
) -> float:
    """Return tr(G)^2 / tr(G^2) for G = diag(`diagonal`) + F'JF, without forming G.

    A variance estimate that is a sum of squares with covariance G has these df (Satterthwaite
    1946). `factor` F is (d, subjects) and `middle` J is (d, d). For `counts` of identical
    subjects, the diagonal has their total, and F is scaled `for_squares`.
    """
    mixed = middle @ factor
    cross_diagonal = np.einsum("ig,ig->g", factor, mixed)
    inner = mixed @ factor.T
    squares = (diagonal / counts) @ (diagonal + 2 * cross_diagonal) + np.sum(inner * inner.T)
    return float((diagonal.sum() + cross_diagonal.sum()) ** 2 / squares) if squares > 0 else np.nan
