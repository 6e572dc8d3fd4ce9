"""Descent on pseu-BIC by adding or dropping one predictor at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pseudolik.selection.candidates import Candidate, Candidates
from pseudolik.selection.criterion import Criterion
from pseudolik.selection.neighbours import Local, batches, by_shape, localize

_SHORTLIST = 32  # additions ranked in double precision
_REFITS = 3  # moves of each kind that are refitted


@dataclass(frozen=True)
class Move:
    kind: str  # "add" or "drop"
    predictor: int
    model: Candidate


def refine(
    candidates: Candidates, criterion: Criterion, model: Candidate, max_selected: int | None
) -> Iterator[Move]:
    """Yield the best move for as long as it lowers pseu-BIC."""
    scaled = criterion.scaled
    while True:
        local = localize(scaled, model)
        moves = [("drop", j) for j in _drops(criterion, local, model)]
        moves += [("add", j) for j in _additions(criterion, local, model, max_selected)]
        del local
        best, lowest = None, criterion(model)
        margin = 1e-7 * criterion.gamma * criterion.df(model)  # so rounding breaks no ties
        for kind, j in moves:
            trial = candidates(tuple(sorted(set(model.selected) ^ {j})))
            if criterion(trial) < lowest - margin:
                best, lowest = Move(kind, j, trial), criterion(trial)
        if best is None:
            return
        model = best.model
        yield best


def _drops(criterion: Criterion, local: list[Local], model: Candidate) -> list[int]:
    if model.separated:  # Wald statistics vanish under separation and rank nothing
        return list(model.selected)
    selected = np.array(model.selected, dtype=int)
    loss = np.sum([one.as_ratio(one.wald_statistics(), 1) for one in local], axis=0)
    price = criterion.gamma * criterion.nominal_df
    return selected[np.argsort((loss - price)[selected], kind="stable")[:_REFITS]].tolist()


def could_grow(criterion: Criterion, model: Candidate) -> bool:
    """Say whether some predictor outside `model` promises to gain more than its price."""
    outside, gain, df = _gains(criterion, localize(criterion.scaled, model), model)
    return bool(np.any((gain > criterion.gamma * np.maximum(df, criterion.nominal_df))[outside]))


def _gains(
    criterion: Criterion, local: list[Local], model: Candidate
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the most promising additions, and by predictor their score statistics and df."""
    scaled, nominal = criterion.scaled, criterion.nominal_df
    outside = np.setdiff1d(scaled.usable, model.selected)
    if len(outside) > _SHORTLIST:
        rough = np.sum([one.as_ratio(one.rough_statistics(), -1) for one in local], axis=0)
        strongest = np.argsort(-rough[outside] / nominal[outside], kind="stable")
        outside = np.sort(outside[strongest[:_SHORTLIST]])
    gain, df = np.zeros(len(nominal)), np.zeros(len(nominal))
    for groups in by_shape(scaled, outside):
        for one in local:
            columns = one.experiment.columns
            width = columns.width[groups[0]]
            for part in batches(groups, width * columns.n_rows, columns) if width else []:
                scores = one.efficient_scores(part)
                gain[part] += one.as_ratio(np.sum(scores.sum(axis=2) ** 2, axis=1), -1)
                df[part] += one.experiment.data.weight * np.einsum("gdi,gdi->g", scores, scores)
    return outside, gain, df


def _additions(
    criterion: Criterion, local: list[Local], model: Candidate, max_selected: int | None
) -> list[int]:
    if max_selected is not None and len(model.selected) >= max_selected:
        return []
    scaled, gamma, nominal = criterion.scaled, criterion.gamma, criterion.nominal_df
    outside, gain, df = _gains(criterion, local, model)
    # Scores at the smaller model overstate the df of a strong predictor, so rank both ways.
    chosen: list[int] = []
    for price, count in ((nominal, _REFITS - 1), (np.maximum(df, nominal), _REFITS)):
        for j in outside[np.argsort((gamma * price - gain)[outside], kind="stable")].tolist():
            fits = scaled.fits(np.array([*model.selected, j]), max_selected)
            if len(chosen) < count and j not in chosen and fits:
                chosen.append(j)
    return chosen
