"""Estimates on a chosen set, and their Godambe covariance H^-1 V H^-1."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import pinvh

from pseudolik.problem import ExperimentData
from pseudolik.selection.candidates import Candidate, Part
from pseudolik.solver import linalg
from pseudolik.solver.refit import first_guess, firth, information_factor
from pseudolik.solver.scaling import Scaled, ScaledExperiment

# Above this leverage a row is fitted by a parameter of its own and leaves no residual.
OWN_PARAMETER = 1 - 1e-8


@dataclass(frozen=True)
class Block:
    """One experiment's estimates, on standardised columns in the design's order."""

    columns: np.ndarray
    coef: np.ndarray
    information: np.ndarray  # its block of H
    leverage: np.ndarray  # (rows,)
    converged: bool


@dataclass(frozen=True)
class Estimate:
    blocks: tuple[Block, ...]
    cov: np.ndarray


def slices(sizes: list[int]) -> list[slice]:
    ends = np.cumsum(sizes).tolist()
    return [slice(end - size, end) for end, size in zip(ends, sizes, strict=True)]


def estimate(scaled: Scaled, model: Candidate, cov_type: str) -> Estimate:
    """Return the refit, or Firth's estimates where it separates, with their covariance."""
    where = slices([len(part.columns) for part in model.parts])
    cov, blocks = np.zeros((where[-1].stop,) * 2), {}
    for linked in scaled.problem.linked:
        influence: dict[int, np.ndarray] = {}
        for k, positions in zip(linked.experiments, linked.positions, strict=True):
            blocks[k], own, cov[where[k], where[k]] = _block(
                scaled.experiments[k], model.parts[k], cov_type
            )
            if not isinstance(positions, slice):
                spread = np.zeros((len(own), linked.n_subjects))
                spread[:, positions] = own
                own = spread
            for other, theirs in influence.items():
                cov[where[k], where[other]] = own @ theirs.T
                cov[where[other], where[k]] = cov[where[k], where[other]].T
            influence[k] = own
    return Estimate(tuple(blocks[k] for k in range(len(blocks))), cov)


def _block(
    experiment: ScaledExperiment, part: Part, cov_type: str
) -> tuple[Block, np.ndarray, np.ndarray]:
    """Return the estimates, each subject's influence on them, and their covariance."""
    data, response = experiment.data, experiment.response
    order = np.argsort(part.columns)
    columns, coef, converged = part.columns[order], part.coef[order], part.converged
    x = experiment.columns.gather(columns)
    if part.separated:
        shrunk = firth(x, response, first_guess(x, response), part.scale)
        coef, converged = (coef, False) if shrunk is None else (shrunk, True)
    eta = response.offset + coef @ x
    lower = information_factor(x, response, eta)
    root = linalg.invert_lower(lower)
    for rows in linalg.row_chunks(x):  # from here on H is the identity
        x[:, rows] = root @ x[:, rows]
    weights, score = response.information(eta, observed=True), response.evaluate(eta)[1]
    leverage = weights * np.einsum("ij,ij->j", x, x)
    if cov_type == "HC3":
        influence = _jackknife(data, x, weights, score, leverage)
    else:
        influence = data.by_subject(np.multiply(x, score, out=x))
    if cov_type == "HC1":
        subjects, n = influence.shape[1], data.n_rows
        influence *= np.sqrt(subjects / max(subjects - 1, 1) * (n - 1) / (n - len(columns)))
    meat = influence @ influence.T
    if part.separated or (cov_type == "HC3" and leverage.max() > OWN_PARAMETER):
        # Residuals near zero would claim a precision that the data do not have, so let no
        # direction have less than its model-based variance.
        values, vectors = np.linalg.eigh(meat)
        meat = vectors * np.maximum(values, part.scale) @ vectors.T
    for rows in linalg.row_chunks(influence):
        influence[:, rows] = root.T @ influence[:, rows]
    information = data.weight / part.scale * lower @ lower.T
    return Block(columns, coef, information, leverage, converged), influence, root.T @ meat @ root


def _jackknife(
    data: ExperimentData,
    x: np.ndarray,
    weights: np.ndarray,
    score: np.ndarray,
    leverage: np.ndarray,
) -> np.ndarray:
    """Return (H - H_i)^-1 u_i, the one-step effect of leaving each subject out, where H = I."""
    if data.repeats is None:
        return x * (score / np.where(leverage > OWN_PARAMETER, np.inf, 1 - leverage))
    influence = data.by_subject(x * score)
    for subject, rows in enumerate(np.split(data.repeats.indices, data.repeats.indptr[1:-1])):
        rest = np.eye(len(x)) - (x[:, rows] * weights[rows]) @ x[:, rows].T
        lower = linalg.cholesky(rest - (1 - OWN_PARAMETER) * np.eye(len(x)))
        if lower is None:
            leverage[rows] = 1.0  # the subject as a whole has a parameter of its own
            influence[:, subject] = pinvh(rest, atol=1 - OWN_PARAMETER) @ influence[:, subject]
        else:
            influence[:, subject] = np.linalg.solve(rest, influence[:, subject])
    return influence
