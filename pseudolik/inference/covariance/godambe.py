"""The Godambe covariance H^-1 V H^-1, on standardised columns.

H is block-diagonal by experiment. V has blocks between experiments that share subjects.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pseudolik.base import linalg
from pseudolik.columns.operators import Scores
from pseudolik.design.problem import ExperimentData, linked_experiments
from pseudolik.inference.covariance import corrections
from pseudolik.inference.covariance.degrees_of_freedom import coefficient_accuracy
from pseudolik.inference.covariance.fitted import FULL_LEVERAGE, FittedExperiment
from pseudolik.inference.covariance.working_model import WorkingModel
from pseudolik.inference.record.experiment import AncillaryEstimates, SandwichAccuracy
from pseudolik.likelihoods.abilities import ReportsAncillary
from pseudolik.search.scores.variability import (
    RowScores,
    joint_variability,
    stratified_variability,
    variability,
)
from pseudolik.search.solver.refit import information_factor

STRATIFIED = ("HC0", "HC1")  # the types that allow for sampling strata


@dataclass(frozen=True)
class ExperimentCovariance:
    """What the covariance learns of one experiment."""

    information: np.ndarray  # at unit weight and dispersion
    leverage: np.ndarray  # (rows,)
    accuracy: SandwichAccuracy
    ancillary: AncillaryEstimates | None


@dataclass(frozen=True)
class Covariance:
    matrix: np.ndarray
    blocks: tuple[ExperimentCovariance, ...]


def covariance(experiments: Sequence[FittedExperiment], cov_type: str) -> Covariance:
    """Return it for one of "HC0" to "HC3". Like experiments differ only in their residuals.

    HC2 and HC3 have no stratified form. They leave a survey's strata out, and so err wide.
    """
    if cov_type not in STRATIFIED:
        experiments = [replace(e, data=replace(e.data, survey=None)) for e in experiments]
    done: list[tuple[ExperimentCovariance, corrections.WhitenedScores]] = []
    for fitted in experiments:
        like = (pair for pair in done if _are_alike(fitted, pair[1].fitted))
        if cov_type in ("HC0", "HC1") and (pair := next(like, None)):
            factor = np.sqrt(corrections.inflation(fitted.data, len(fitted.center), cov_type))
            values = factor * fitted.row_scores().values
            done.append((pair[0], replace(pair[1], fitted=fitted, values=values)))
        else:
            done.append(_of_experiment(fitted, cov_type))
    blocks, scores = zip(*done, strict=True)
    return Covariance(sandwich(scores), blocks)


def _are_alike(first: FittedExperiment, second: FittedExperiment) -> bool:
    """Say whether both are ordinary least squares on the same columns, subjects and weight."""
    pair = first, second
    least_squares = all(e.likelihood.quadratic and e.data.response.sampling is None for e in pair)
    same = first.values is second.values
    same = same and np.array_equal(first.data.subjects, second.data.subjects)
    if not (least_squares and same):
        return False
    weights = [e.likelihood.curvature(e.eta).equal_weight for e in pair]
    return weights[0] is not None and weights[0] == weights[1]


def sandwich(scores: Sequence[corrections.WhitenedScores]) -> np.ndarray:
    """Return L^-T V L^-1 over all experiments, where V is that of the whitened `scores`."""
    places = linalg.slices([len(each.lower) for each in scores])
    middle = summed_over_subjects([(s.fitted.data, len(s.lower), s.on_rows) for s in scores])
    for place, each in zip(places, scores, strict=True):
        middle[place, place] += each.unseen
        if each.floor:
            values, vectors = np.linalg.eigh(middle[place, place])
            middle[place, place] = vectors * np.maximum(values, each.floor) @ vectors.T
    return sandwiched(middle, [each.root.T for each in scores])


def summed_over_subjects(members: Sequence[tuple[ExperimentData, int, RowScores]]) -> np.ndarray:
    """Return the middle of a sandwich, allowing for repeated and shared subjects, and for strata.

    Each member is an experiment, its number of scores a row, and what gives those.
    """
    experiments = [data for data, _, _ in members]
    if surveys := [data.survey for data in experiments if data.survey]:
        return stratified_variability(surveys, [scores(slice(None)) for _, _, scores in members])
    places = linalg.slices([size for _, size, _ in members])
    middle = np.zeros((places[-1].stop,) * 2)
    for linked in linked_experiments(experiments):
        cells = np.r_[tuple(places[k] for k in linked.experiments)]
        block = joint_variability(linked, [members[k] for k in linked.experiments])
        middle[np.ix_(cells, cells)] = block
    return middle


def sandwiched(matrix: np.ndarray, blocks: list[np.ndarray]) -> np.ndarray:
    """Overwrite M with B M B', for the block-diagonal B, and return it."""
    for place, block in zip(linalg.slices([len(block) for block in blocks]), blocks, strict=True):
        matrix[place] = block @ matrix[place]
        matrix[:, place] = matrix[:, place] @ block.T
    return matrix


def row_influence(fitted: FittedExperiment, cov_type: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows' (parameters, rows) effects on the standardised estimates, and leverages."""
    block, scores = _of_experiment(fitted, cov_type)
    return scores.root.T @ scores.on_rows(np.arange(fitted.data.n_rows)), block.leverage


def _of_experiment(
    fitted: FittedExperiment, cov_type: str
) -> tuple[ExperimentCovariance, corrections.WhitenedScores]:
    """Whiten one experiment's columns, adjust its scores, and judge its variances' accuracy."""
    data, likelihood = fitted.data, fitted.likelihood
    # Survey software and the bias-reduced sandwich both take the expected information.
    sampled = data.response.sampling is not None or data.survey is not None
    expected = cov_type == "HC2" or sampled
    lower, x = whitened = fitted.whitened(expected)
    curvature = likelihood.curvature(fitted.eta, observed=not expected)
    leverage = curvature.leverage(x) / data.counts
    factor = corrections.inflation(data, len(x), cov_type)
    if cov_type != "HC2":
        per_row = fitted.row_scores()
        if cov_type == "HC3" and not fitted.coupled:
            per_row = Scores(
                corrections.jackknife_scores(data, x, curvature.diagonal, per_row.values, leverage)
            )
        is_product = not fitted.coupled and per_row.correction is None
        values = np.sqrt(factor) * (per_row.values if is_product else data.by_row(per_row.of(x)))
    reusable = np.array_equal(curvature.diagonal, likelihood.curvature(fitted.eta).diagonal)
    working = WorkingModel(fitted, whitened if reusable else None)  # which overwrites x
    if fitted.coupled:
        leverage = data.by_row(working.row_leverage) / data.equations.count
    if cov_type == "HC2":
        scores = corrections.hc2_scores(working)
    else:
        if cov_type == "HC3" and fitted.coupled:
            values = corrections.leave_one_out(working, values, power=1.0)
        # Residuals near zero would claim a precision that the data do not have, so there no
        # direction gets less than its model-based variance.
        floored = fitted.separated or (cov_type == "HC3" and leverage.max() > FULL_LEVERAGE)
        scores = corrections.WhitenedScores(fitted, lower, values, fitted.scale * floored)
    rows = np.arange(data.n_rows)
    ancillary = ancillary_estimates(fitted, lambda: scores.root.T @ scores.on_rows(rows), factor)
    accuracy = coefficient_accuracy(working, cov_type, factor)
    if expected and data.response.sampling is None:  # H itself does not depend on the type
        lower = information_factor(fitted.x(), likelihood, fitted.eta, exact=True)
    return ExperimentCovariance(lower @ lower.T, leverage, accuracy, ancillary), scores


def ancillary_estimates(
    fitted: FittedExperiment, influence: Callable[[], np.ndarray], inflation: float
) -> AncillaryEstimates | None:
    """Return them with the covariance of their influence functions, or None if there are none.

    A row moves them directly, and through the coefficients. `influence` gives its (parameters,
    rows) effect on the standardised coefficients, which already has the factor `inflation`.
    """
    if not isinstance(fitted.likelihood, ReportsAncillary):
        return None
    ancillary = fitted.likelihood.ancillary(fitted.eta)
    cov = np.full((len(ancillary.values), len(fitted.center) + len(ancillary.values)), np.nan)
    if ancillary.slope is not None and ancillary.influence is not None:
        on_params = fitted.to_data_scale() @ influence()
        indirect = ancillary.slope @ fitted.values.T @ on_params
        on_ancillary = np.sqrt(inflation) * ancillary.influence + indirect
        data, rows = fitted.data, np.vstack([on_params, on_ancillary])
        cov = (
            stratified_variability([data.survey], [rows])
            if data.survey
            else variability(data, rows)
        )
        cov = cov[len(on_params) :]
    return AncillaryEstimates(ancillary.labels, ancillary.values, cov)
