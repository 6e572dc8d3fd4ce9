"""What is predicted for a row: its mean, its linear predictor, or its risk by some times.

Each kind gives the weighted sum of its predictions over rows, with that sum's derivatives.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pseudolik.base.linalg import chunks_of
from pseudolik.base.messages import InputError
from pseudolik.base.notes import Notes
from pseudolik.inference.effects.incidence import Periods
from pseudolik.inference.effects.linearized import Linearized
from pseudolik.inference.effects.populations import Coded
from pseudolik.inference.prediction.new_rows import note_impossible
from pseudolik.inference.record.experiment import ExperimentRecord
from pseudolik.inference.record.rules import refit_rule
from pseudolik.inputs.data.dtypes import native
from pseudolik.likelihoods.abilities import ByLevel, outcomes
from pseudolik.likelihoods.survival import SurvivalFamily

# The weighted sum, and the (values a row, rows) predictions themselves.
Summed = tuple[Linearized, np.ndarray]


class Outcome(ABC):
    """A row may have several values, which `labels` tell apart by their class or time."""

    labels: list[dict[str, Any]] = [{}]
    unit: str  # in words; equal for outcomes that may share an axis
    scale: str  # on which a mean's interval is formed, so that it stays in range

    def __init__(self, causes: Sequence[ExperimentRecord], notes: Notes) -> None:
        self.causes = causes
        self._fit = causes[0]
        self._notes = notes

    @abstractmethod
    def summed(self, coded: Sequence[Coded], weights: np.ndarray) -> Summed:
        """Take the rows as each cause codes them."""


def _eta(fit: ExperimentRecord, coded: Coded) -> np.ndarray:
    return fit.family.equations.linear(fit.params, coded.x, coded.offset)


def _by_params(x: np.ndarray, by_eta: np.ndarray) -> np.ndarray:
    """Chain (values, equations, rows) derivatives to the (values, parameters) of their sum."""
    return (by_eta @ x.T).transpose(0, 2, 1).reshape(len(by_eta), len(x) * by_eta.shape[1])


class Mean(Outcome):
    def __init__(self, causes: Sequence[ExperimentRecord], notes: Notes) -> None:
        super().__init__(causes, notes)
        family = self._fit.family
        self.unit = "probability" if family.predicts_probability else self._fit.response_name
        scales = {(0.0, 1.0): "logit", (0.0, np.inf): "log"}
        self.scale = scales.get(family.mean_range, "plain")

    def summed(self, coded: Sequence[Coded], weights: np.ndarray) -> Summed:
        fit, eta = self._fit, _eta(self._fit, coded[0])
        mean = fit.family.mean(eta)
        note_impossible(refit_rule(fit), mean, self._notes)
        by_params = coded[0].x @ (weights * fit.family.slope(eta))
        return Linearized(np.array([mean @ weights]), {fit.name: by_params[None]}), mean[None]


class Probabilities(Outcome):
    unit, scale = "probability", "logit"

    def __init__(self, causes: Sequence[ExperimentRecord], notes: Notes) -> None:
        super().__init__(causes, notes)
        self.labels = [{"class": level} for level in outcomes(self._fit.family)]

    def summed(self, coded: Sequence[Coded], weights: np.ndarray) -> Summed:
        fit, eta = self._fit, _eta(self._fit, coded[0])
        mean = fit.family.mean(eta)
        by_eta, by_ancillary = np.split(fit.family.slope(eta), [fit.family.equations.count], axis=1)
        by_params = {fit.name: _by_params(coded[0].x, by_eta * weights)}
        by_nuisance = {fit.name: by_ancillary @ weights} if by_ancillary.shape[1] else {}
        return Linearized(mean @ weights, by_params, by_nuisance), mean


class LinearPredictor(Outcome):
    scale = "plain"

    def __init__(self, causes: Sequence[ExperimentRecord], notes: Notes) -> None:
        super().__init__(causes, notes)
        family = self._fit.family
        if family.equations.classes:
            reference, *others = outcomes(family)
            self.labels = [{"class": f"{level} vs {reference}"} for level in others]
        self.unit = f"{family.link_name.lower()} of {self._fit.response_name}"
        if family.words.ratio:
            self.unit = f"log {family.words.ratio}"
        elif family.link_name == "Identity":
            self.unit = self._fit.response_name

    def summed(self, coded: Sequence[Coded], weights: np.ndarray) -> Summed:
        equations = self._fit.family.equations
        eta = equations.split(_eta(self._fit, coded[0]))
        by_params = equations.in_each((coded[0].x @ weights)[None])
        return Linearized(eta @ weights, {self._fit.name: by_params}), eta


class Risk(Outcome):
    unit, scale = "probability", "cloglog"

    def __init__(self, causes: Sequence[ExperimentRecord], notes: Notes, times: np.ndarray) -> None:
        super().__init__(causes, notes)
        self._times = times
        self.labels = [{"time": native(time)} for time in times]
        families = [cause.family for cause in causes]
        self._baselines = [f.baselines() for f in families if isinstance(f, SurvivalFamily)]
        self._periods: dict[tuple[int, ...], Periods] = {}

    def by_stratum(self, coded: Sequence[Coded]) -> Iterator[tuple[Periods, np.ndarray]]:
        """Yield the periods of each combination of the causes' strata, and its rows."""
        strata = np.array([each.strata for each in coded])
        order = np.lexsort(strata)
        starts = np.flatnonzero(np.diff(strata[:, order], prepend=-1).any(axis=0))
        for rows in np.split(order, starts[1:]) if len(order) else ():
            if (key := tuple(strata[:, rows[0]])) not in self._periods:
                own = [
                    baselines[code] for baselines, code in zip(self._baselines, key, strict=True)
                ]
                self._periods[key] = Periods(own, self._times)
            if not self._periods[key].is_followed.all():
                self._notes.warn("beyond_follow_up")
            yield self._periods[key], rows

    def etas(self, coded: Sequence[Coded]) -> np.ndarray:
        """Return the (causes, rows) linear predictors."""
        return np.array([_eta(*pair) for pair in zip(self.causes, coded, strict=True)])

    def blank(self, count: int) -> Linearized:
        """Return so many estimates of 0, with derivatives of 0 in all that a risk depends on."""
        by_params = {cause.name: np.zeros((count, len(cause.params))) for cause in self.causes}
        by_nuisance = {
            cause.name: np.zeros((count, baselines[-1].place.stop))
            for cause, baselines in zip(self.causes, self._baselines, strict=True)
        }
        return Linearized(np.zeros(count), by_params, by_nuisance)

    def summed(self, coded: Sequence[Coded], weights: np.ndarray) -> Summed:
        eta = self.etas(coded)
        risk = np.empty((len(self._times), len(weights)))
        total = self.blank(len(self._times))
        for periods, of_stratum in self.by_stratum(coded):
            by_hazard = np.zeros((len(coded), len(self._times), periods.count))
            for chunk in chunks_of(periods.count, len(of_stratum), least=16):
                rows = of_stratum[chunk]
                incidence = periods.incidence(eta[:, rows])
                risk[:, rows] = np.where(periods.is_followed[:, None], incidence.risk, np.nan)
                by_hazard += periods.summed_by_hazard(incidence, weights[rows])
                for c, cause in enumerate(self.causes):
                    by_eta = incidence.by_eta[c] * weights[rows]
                    total.by_params[cause.name] += by_eta @ coded[c].x[:, rows].T
            for c, cause in enumerate(self.causes):
                periods.add_to_steps(c, by_hazard[c], total.by_nuisance[cause.name])
        total.value[:] = risk @ weights
        return total, risk


def outcome_of(
    causes: Sequence[ExperimentRecord], link: bool, times: np.ndarray | None, notes: Notes
) -> Outcome:
    """Return what the first of the causes predicts, or with `link` its linear predictor."""
    family = causes[0].family
    if link:
        return LinearPredictor(causes, notes)
    if not isinstance(family, SurvivalFamily):
        return (Probabilities if isinstance(family, ByLevel) else Mean)(causes, notes)
    if times is None:
        raise InputError(
            "a Cox model predicts the risk by a time. Pass times=, or name the other experiments "
            "with experiment=. For log hazard ratios, use effects(scale='link')."
        )
    return Risk(causes, notes, times)
