"""Descent on pseu-BIC by adding, dropping or swapping one predictor at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pseudolik.scores.approximation import Localizer, ModelApproximation, by_shape, in_turn
from pseudolik.scores.candidates import Candidate, Candidates
from pseudolik.selection.criterion import Criterion

_SHORTLIST = 32  # additions ranked in double precision
_REFITS = 3  # moves of each kind that are refitted

Selected = tuple[int, ...]


@dataclass(frozen=True)
class Move:
    """A step to `model`. An interaction takes its lower-order terms in, and goes out with them."""

    added: Selected
    dropped: Selected
    model: Candidate
    pvalue: float = np.nan  # the evidence on which the adaptive search moved

    @classmethod
    def between(cls, old: Candidate, new: Candidate, pvalue: float = np.nan) -> "Move":
        before, after = set(old.selected), set(new.selected)
        return cls(tuple(sorted(after - before)), tuple(sorted(before - after)), new, pvalue)

    @property
    def kind(self) -> str:
        if self.added and self.dropped:
            return "swap"
        return "add" if self.added else "drop"


def refine(
    candidates: Candidates,
    at: Localizer,
    criterion: Criterion,
    model: Candidate,
    max_selected: int | None,
) -> Iterator[Move]:
    """Yield the best move for as long as it lowers pseu-BIC; swaps are tried last."""
    while True:
        near = _Neighbourhood(criterion, model, at(model), max_selected)
        best = _best(candidates, criterion, model, near.drops() + near.additions())
        best = best or _best(candidates, criterion, model, near.swaps())
        if best is None:
            return
        del near
        yield Move.between(model, best)
        model = best


def _best(
    candidates: Candidates, criterion: Criterion, model: Candidate, trials: list[Selected]
) -> Candidate | None:
    best, lowest = None, criterion(model)
    margin = 1e-7 * criterion.gamma * criterion.df(model)  # so rounding breaks no ties
    for trial in map(candidates, trials):
        if criterion(trial) < lowest - margin:
            best, lowest = trial, criterion(trial)
    return best


def could_grow(criterion: Criterion, at: Localizer, model: Candidate) -> bool:
    """Say whether some predictor outside `model` promises to gain more than its price."""
    local, scaled = at(model), criterion.scaled
    outside = np.setdiff1d(scaled.usable, model.selected)
    # The df can only raise a price, and take a pass over the rows for each predictor.
    if len(outside) > _SHORTLIST and _rough_is_close(local, outside):
        price = criterion.gamma * criterion.nominal_df
        if np.all((_rough_gain(local) < 0.99 * price)[outside]):
            return False
    near = _Neighbourhood(criterion, model, local, None)
    return bool(np.any((near.inverse_sd > near.dearer)[near.outside]))


def _rough_gain(local: ModelApproximation) -> np.ndarray:
    pairs = zip(local, local.rough, strict=True)
    each = [one.as_ratio(own.statistics(one.experiment.columns), -1) for one, own in pairs]
    return np.sum(each, axis=0)


def _rough_is_close(local: ModelApproximation, groups: np.ndarray) -> bool:
    """Say whether these are single columns that the model is far from explaining."""
    for one, own in zip(local, local.rough, strict=True):
        store = one.experiment.columns
        if store.width[groups].max() > 1 or np.any(own.left[store.of(groups)] < 0.01):
            return False
    return True


class _Neighbourhood:
    """The models one move away that score and Wald statistics say are worth a refit."""

    def __init__(
        self,
        criterion: Criterion,
        model: Candidate,
        local: ModelApproximation,
        max_selected: int | None,
    ) -> None:
        self.scaled, self.model, self.max_selected = criterion.scaled, model, max_selected
        self.local, nominal = local, criterion.nominal_df
        self.outside = self._shortlist(nominal)
        self.scaled.prefetch(self.outside)
        self.inverse_sd, df = np.zeros(len(nominal)), np.zeros(len(nominal))
        for groups in by_shape(self.scaled, self.outside):
            for one, part in in_turn(self.local, groups):
                if one.experiment.columns.width[part[0]]:
                    scores = one.efficient_scores(part)
                    self.inverse_sd[part] += one.as_ratio(
                        np.sum(scores.sum(axis=2) ** 2, axis=1), -1
                    )
                    df[part] += one.experiment.weight * np.einsum("gdi,gdi->g", scores, scores)
        self.price = criterion.gamma * nominal
        self.dearer = criterion.gamma * np.maximum(df, nominal)

    def _shortlist(self, nominal: np.ndarray) -> np.ndarray:
        outside = np.setdiff1d(self.scaled.usable, self.model.selected)
        if len(outside) <= _SHORTLIST:
            return outside
        rough = _rough_gain(self.local)
        strongest = np.argsort(-rough[outside] / nominal[outside], kind="stable")[:_SHORTLIST]
        return np.intersect1d(outside, self.scaled.hierarchy.closure(outside[strongest].tolist()))

    def _entering(self, j: int) -> list[int]:
        return [i for i in self.scaled.hierarchy.closure([j]) if i not in self.model.selected]

    def _net(self, price: np.ndarray) -> np.ndarray:
        """Return the rise in pseu-BIC that adding each of `outside` promises."""
        rise = price - self.inverse_sd
        return np.array([rise[self._entering(j)].sum() for j in self.outside.tolist()])

    def _fits(self, selected: Selected) -> bool:
        return self.scaled.fits(np.array(selected, dtype=int), self.max_selected)

    def drops(self) -> list[Selected]:
        selected = self.model.selected
        trials = [self.scaled.hierarchy.without(selected, j) for j in selected]
        if self.model.separated:  # Wald statistics vanish under separation and rank nothing
            return trials
        loss = np.sum([one.as_ratio(one.wald_statistics(), 1) for one in self.local], axis=0)
        rise = loss - self.price
        return sorted(trials, key=lambda kept: rise[list(set(selected) - set(kept))].sum())[
            :_REFITS
        ]

    def additions(self) -> list[Selected]:
        # Scores at the smaller model overstate the df of a strong predictor, so rank both ways.
        chosen: list[Selected] = []
        for price, count in ((self.price, _REFITS - 1), (self.dearer, _REFITS)):
            for j in self.outside[np.argsort(self._net(price), kind="stable")].tolist():
                trial = self.scaled.hierarchy.closure([*self.model.selected, j])
                if len(chosen) < count and trial not in chosen and self._fits(trial):
                    chosen.append(trial)
        return chosen

    def swaps(self) -> list[Selected]:
        selected, hierarchy = np.array(self.model.selected, dtype=int), self.scaled.hierarchy
        if not len(selected) or not len(self.outside) or self.model.separated:
            return []
        rise = self._net(self.price)[:, None] - self.price[selected]
        for groups in by_shape(self.scaled, self.outside):
            for one, part in in_turn(self.local, groups):
                loss = one.as_ratio(one.wald_beside(part, selected), 1)
                rise[np.searchsorted(self.outside, part)] += loss
        chosen: list[Selected] = []
        for place in np.argsort(rise, axis=None, kind="stable"):
            row, column = divmod(int(place), len(selected))
            new, old = int(self.outside[row]), int(selected[column])
            # The quadratic approximation errs, so a swap that is a little worse gets its refit.
            if len(chosen) == _REFITS or rise[row, column] > self.price[selected].max():
                break
            trial = hierarchy.without(hierarchy.closure([*self.model.selected, new]), old)
            if new in trial and trial not in chosen and self._fits(trial):
                chosen.append(trial)
        return chosen
