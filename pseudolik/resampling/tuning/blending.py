"""The share of two penalties in one prediction, and the held-out deviance of that choice.

With each penalty at its best lambda, the blend's linear predictor is s eta_1 + (1 - s) eta_2. The
share s lies in [0, 1], is common to all experiments, and minimises the deviance of the rows as the
folds predicted them (Breiman 1996).

That least deviance flatters the blend, as a path's minimum flatters its lambda. So each fold is
scored with the lambdas and the share that the other folds choose (Tsamardinos, Greasidou and
Borboudakis 2018). Some optimism remains, since the other folds train on the scored fold's rows.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import optimize

from pseudolik.design.sample_size import can_fit
from pseudolik.likelihoods.abilities import Profiled, validator
from pseudolik.likelihoods.likelihood import Response
from pseudolik.resampling.tuning.fold_paths import Run
from pseudolik.resampling.tuning.held_out import held_out_linear

_SHARE_TOLERANCE = 1e-3


class Choice(NamedTuple):
    positions: tuple[int, ...]  # on the two paths
    share: float  # of the first


class _Rows(NamedTuple):
    """Some of an experiment's rows, with the (2, eta's length) predictions of their folds."""

    response: Response
    etas: np.ndarray

    def eta(self, share: float) -> np.ndarray:
        return share * self.etas[0] + (1 - share) * self.etas[1]


class Blending:
    """The folds that both `runs` completed, numbered from 0."""

    def __init__(self, runs: Sequence[Run]) -> None:
        self._runs = runs
        self._experiments = runs[0].design.searched.problem.experiments
        by_number = [{fold.number: fold for fold in run.folds} for run in runs]
        numbers = sorted(set(by_number[0]).intersection(by_number[1]))
        self._folds = [[folds[number] for number in numbers] for folds in by_number]
        self.folds = self._folds[0]
        self._totals = [
            np.array([fold.total[: run.size] for fold in folds])
            for run, folds in zip(runs, self._folds, strict=True)
        ]
        multipliers = np.array([fold.multiplier for fold in self.folds])
        self._multiplier = multipliers.sum(axis=0) / np.maximum(np.sum(multipliers > 0, axis=0), 1)
        self._linear = cache(self._held_out)

    def _held_out(self, k: int, path: int, position: int) -> np.ndarray:
        data = self._experiments[k]
        centred = data.response.family.absorbs_intercept
        return held_out_linear(data, k, self._folds[path], position, centred) + data.response.offset

    def _rows(self, k: int, folds: Sequence[int], positions: Sequence[int]) -> _Rows:
        none = np.zeros(0, dtype=int)
        rows = np.concatenate([none, *(self.folds[n].scored.get(k, none) for n in folds)])
        etas = [self._linear(k, *pair)[:, rows].ravel() for pair in enumerate(positions)]
        return _Rows(self._runs[0].responses[k].take(rows), np.array(etas))

    def _are_enough(self, k: int, rows: _Rows) -> bool:
        """A family with thresholds or a baseline must estimate those from the rows."""
        if isinstance(self._experiments[k].response.likelihood, Profiled):
            return can_fit(rows.response, 1)
        return len(rows.response.y) > 0

    def choice(self, folds: Sequence[int]) -> Choice:
        """Return the lambdas and the share that are best on these folds."""
        positions = tuple(
            int(np.argmin(totals[list(folds)].sum(axis=0))) for totals in self._totals
        )
        each = {k: self._rows(k, folds, positions) for k in range(len(self._experiments))}
        each = {k: rows for k, rows in each.items() if self._are_enough(k, rows)}

        def deviance(share: float) -> float:
            return sum(
                self._multiplier[k] * rows.response.likelihood.held_out_deviance(rows.eta(share))
                for k, rows in each.items()
            )

        options = {"xatol": _SHARE_TOLERANCE}
        with np.errstate(invalid="ignore"):  # where one of the two leaves a family's range
            inside = optimize.minimize_scalar(
                deviance, bounds=(0, 1), method="bounded", options=options
            )
        return Choice(positions, min([1.0, 0.0, float(inside.x)], key=deviance))

    def deviances(self, fold: int) -> np.ndarray:
        """Return a fold's (4, experiments) deviances: at the start, of each part, and blended."""
        others = [number for number in range(len(self.folds)) if number != fold]
        best, share = self.choice(others)
        deviances = np.zeros((len(self._experiments), 4))
        for k in range(len(self._experiments)):
            scores = []
            for positions, shares in ((0, 0), [1.0]), (best, [1.0, 0.0, share]):
                known, own = self._rows(k, others, positions), self._rows(k, [fold], positions)
                if len(own.response.y) and self._are_enough(k, known):
                    scores += _scores(known, own, shares)
            deviances[k] = scores or 0.0
        return deviances.T


def _scores(known: _Rows, own: _Rows, shares: list[float]) -> list[float]:
    """Return the deviances of `own` rows, with any thresholds or baseline from the `known` ones."""
    likelihood = known.response.likelihood
    score = validator(likelihood, own.response)
    etas = [(known.eta(share), own.eta(share)) for share in shares]
    return [score(eta, likelihood.held_out_deviance(eta), held_out) for eta, held_out in etas]
