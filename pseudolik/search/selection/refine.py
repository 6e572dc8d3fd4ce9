"""Descent on pseu-BIC by adding, dropping or swapping one predictor at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from pseudolik.search.scores.approximation import LastApproximation, ModelApproximation, approximate
from pseudolik.search.scores.candidates import Candidate, Candidates
from pseudolik.search.selection.criterion import Criterion

# Statistics only rank the moves, and refits decide. These bound the work of one step.
_SHORTLIST = 32  # additions ranked in double precision
_REFITS = 3  # moves of each kind that are refitted

Selected = tuple[int, ...]
_TIE = 1e-7  # of a model's price: a smaller gain is none, so that rounding breaks no ties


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
    approximate_at: LastApproximation,
    criterion: Criterion,
    model: Candidate,
    max_selected: int | None,
) -> Iterator[Move]:
    """Yield the best move for as long as it lowers pseu-BIC; swaps are tried last."""
    while True:
        neighbours = _Neighbourhood(criterion, model, approximate_at(model), max_selected)
        best = best_of(candidates, criterion, model, neighbours.drops() + neighbours.additions())
        best = best or best_of(candidates, criterion, model, neighbours.swaps())
        if best is None:
            return
        del neighbours
        yield Move.between(model, best)
        model = best


def best_of(
    candidates: Candidates, criterion: Criterion, model: Candidate, trials: list[Selected]
) -> Candidate | None:
    """Refit the `trials`, and return the one with the lowest pseu-BIC if that beats `model`."""
    best = None
    lowest = criterion(model)
    margin = _TIE * criterion.gamma * criterion.df(model)
    for trial in map(candidates, trials):
        if criterion(trial) < lowest - margin:
            best = trial
            lowest = criterion(trial)
    return best


def best_without(
    candidates: Candidates, criterion: Criterion, model: Candidate, predictor: int
) -> Candidate:
    """Drop `predictor`, and then any others that were worth their price only beside it.

    Those may be an interaction's lower-order terms, or a correlated predictor of the other sign.
    A set that beats `model` is no rival, since the search cannot have compared the two.
    """
    hierarchy = criterion.scaled.hierarchy
    rival = candidates(hierarchy.without(model.selected, predictor))
    while free := [j for j in rival.selected if not hierarchy.needs(rival.selected, j)]:
        rise = _rise_on_dropping(criterion, approximate(criterion.scaled, rival))[free]
        trials = [hierarchy.without(rival.selected, free[rise.argmin()])] if rise.min() < 0 else []
        smaller = best_of(candidates, criterion, rival, trials)
        if smaller is None or criterion(smaller) <= criterion(model):
            break
        rival = smaller
    return rival


def _rise_on_dropping(criterion: Criterion, approximation: ModelApproximation) -> np.ndarray:
    """Return the rise in pseu-BIC that each of a model's predictors promises, by Wald's test."""
    loss = np.sum(
        [quadratic.as_ratio(quadratic.wald_statistics(), 1) for quadratic in approximation], axis=0
    )
    return loss - criterion.gamma * criterion.nominal_df


def could_grow(criterion: Criterion, approximation: ModelApproximation, model: Candidate) -> bool:
    """Say whether some predictor outside `model` promises to gain more than its price."""
    outside = np.setdiff1d(criterion.scaled.usable, model.selected)
    # The true df can only raise a price, and take a pass over the rows for each predictor.
    if len(outside) > _SHORTLIST and _screening_is_accurate(approximation, outside):
        price = criterion.gamma * criterion.nominal_df
        if np.all((approximation.screened_gains < 0.99 * price)[outside]):
            return False
    neighbours = _Neighbourhood(criterion, model, approximation, None)
    return bool(np.any((neighbours.gain > neighbours.sandwich_price)[neighbours.outside]))


def _screening_is_accurate(approximation: ModelApproximation, predictors: np.ndarray) -> bool:
    """Say whether these are single columns that keep 1% of their information beside the model.

    Screening then gives their gains to within 1%.
    """
    return all(
        scores.quadratic.store.width[predictors].max() <= 1
        and not np.any(scores.remaining[scores.quadratic.store.columns_of(predictors)] < 0.01)
        for scores in approximation.column_scores
    )


class _Neighbourhood:
    """The models one move away that score and Wald statistics say are worth a refit."""

    def __init__(
        self,
        criterion: Criterion,
        model: Candidate,
        approximation: ModelApproximation,
        max_selected: int | None,
    ) -> None:
        """Shortlist the predictors `outside` the model, and find each one's gain and prices.

        `gain` is its score statistic as a likelihood ratio. `price` is gamma times its number of
        coefficients, and `sandwich_price` uses tr(H^-1 V) where that is larger. All are (p,).
        """
        self.criterion = criterion
        self.model, self.approximation = model, approximation
        scaled, nominal = criterion.scaled, criterion.nominal_df
        self.hierarchy = scaled.hierarchy
        self.fits = partial(scaled.fits, max_selected=max_selected)
        outside = np.setdiff1d(scaled.usable, model.selected)
        if len(outside) > _SHORTLIST:
            gain_per_df = approximation.screened_gains[outside] / nominal[outside]
            strongest = outside[np.argsort(-gain_per_df, kind="stable")[:_SHORTLIST]]
            outside = np.intersect1d(outside, self.hierarchy.closure(strongest.tolist()))
        scaled.prefetch(outside)
        self.outside = outside
        self.gain, df = approximation.gains(outside)
        self.price = criterion.gamma * nominal
        self.sandwich_price = criterion.gamma * np.maximum(df, nominal)

    def _rise_on_adding(self, price: np.ndarray) -> np.ndarray:
        """Return the rise in pseu-BIC that each of `outside` promises, with the terms it needs."""
        rise = price - self.gain
        selected = self.model.selected
        needed = (self.hierarchy.closure([j]) for j in self.outside.tolist())
        return np.array([rise[[j for j in terms if j not in selected]].sum() for terms in needed])

    def drops(self) -> list[Selected]:
        selected = self.model.selected
        trials = [self.hierarchy.without(selected, j) for j in selected]
        if self.model.separated:  # Wald statistics vanish under separation and rank nothing
            return trials
        rise = _rise_on_dropping(self.criterion, self.approximation)
        trials.sort(key=lambda kept: rise[list(set(selected) - set(kept))].sum())
        return trials[:_REFITS]

    def additions(self) -> list[Selected]:
        # Scores at the smaller model overstate the df of a strong predictor, so rank both ways.
        trials: list[Selected] = []
        for price, count in ((self.price, _REFITS - 1), (self.sandwich_price, _REFITS)):
            for j in self.outside[np.argsort(self._rise_on_adding(price), kind="stable")].tolist():
                trial = self.hierarchy.closure([*self.model.selected, j])
                if len(trials) < count and trial not in trials and self.fits(trial):
                    trials.append(trial)
        return trials

    def swaps(self) -> list[Selected]:
        """Rank each (new, old) pair by the gain of `new`, and then the Wald statistic of `old`."""
        selected = np.array(self.model.selected, dtype=int)
        if not len(selected) or not len(self.outside) or self.model.separated:
            return []
        rise = self._rise_on_adding(self.price)[:, None] - self.price[selected]
        for quadratic, batch in self.approximation.in_batches(self.outside):
            loss = quadratic.as_ratio(quadratic.wald_after_adding(batch, selected), 1)
            rise[np.searchsorted(self.outside, batch)] += loss
        trials: list[Selected] = []
        for place in np.argsort(rise, axis=None, kind="stable"):
            row, column = divmod(int(place), len(selected))
            new, old = int(self.outside[row]), int(selected[column])
            # The quadratic approximation errs, so a swap that is a little worse gets its refit.
            if len(trials) == _REFITS or rise[row, column] > self.price[selected].max():
                break
            trial = self.hierarchy.without(self.hierarchy.closure([*self.model.selected, new]), old)
            if new in trial and trial not in trials and self.fits(trial):
                trials.append(trial)
        return trials
