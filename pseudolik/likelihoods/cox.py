"""Censored times, by Cox's partial likelihood. A row of y is start, stop, event and stratum."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import special

from pseudolik.base import linalg
from pseudolik.base.linalg import SINGLE_PRECISION, TINY
from pseudolik.base.messages import ConstantResponse, InputError, choose, listing, show
from pseudolik.base.notes import Notes
from pseudolik.columns.operators import Curvature, Scores
from pseudolik.inputs.data.dtypes import Column, as_numbers, quoted, refuse, text_as_numbers
from pseudolik.inputs.data.levels import categorical, check_spelling
from pseudolik.likelihoods.abilities import BiasReducible, MovesPredictions, Validator
from pseudolik.likelihoods.family import Family, Observed, Words
from pseudolik.likelihoods.likelihood import Remembering, Response
from pseudolik.likelihoods.measures import Measure
from pseudolik.likelihoods.risk_sets import RiskSets
from pseudolik.likelihoods.survival import (
    EVENT,
    STOP,
    STRATUM,
    TIED,
    Baseline,
    SurvivalFamily,
    read_times,
)

_FARTHEST = 300  # log relative risk, beyond which products of risks overflow


class Cox(SurvivalFamily):
    """Proportional hazards, for ``Surv(time, event)`` or ``Surv(start, stop, event)``.

    The formula may have ``strata(...)``, and has no intercept.

    Parameters
    ----------
    ties : {"efron", "breslow"}
        The approximation for events at the same time.

    Examples
    --------
    >>> import pseudolik, statsmodels.api as sm
    >>> heart = sm.datasets.heart.load_pandas().data
    >>> model = pseudolik.glm("Surv(survival, censors) ~ age", heart, pseudolik.families.Cox())
    >>> model.fit_subset("age").params.index.tolist()
    ['survival.age']
    """

    name = "Cox"
    link_name = "Log"
    words = Words(
        ratio="hazard ratio",
        sample_unit="events",
        constant="the baseline hazard",
        separation_cause="The likelihood has no maximum, as when a group has no events",
    )
    takes_scale = False
    n_responses = 2
    saved_attributes = {"responses": "n_responses", "strata": "_levels", "hazards": "_hazards"}
    _levels: tuple[tuple[str, ...], ...] = ()  # of the strata
    _hazards: tuple[dict[str, Any], ...] = ()  # by stratum: times, cumulative, centre and end

    def __init__(self, ties: str = "efron") -> None:
        self.ties = choose("ties", ties, ["efron", "breslow"])
        model = (
            f"proportional hazards regression (Cox 1972) with {self.ties.title()}'s rule for ties"
        )
        self.words = replace(self.words, model=model)

    def __repr__(self) -> str:
        return f"Cox(ties={self.ties!r})"

    @property
    def effect_scale(self) -> Hashable:
        return self.name

    def for_formula(self, wrapper: str | None, responses: int, strata: int, offset: bool) -> Family:
        if wrapper != "Surv" or responses not in (2, 3):
            raise InputError(
                "the Cox family needs the response Surv(time, event), or Surv(start, stop, event)."
            )
        return self.with_attributes(n_responses=responses)

    def response_name(self, names: Sequence[str]) -> str:
        return f"Surv({', '.join(names[: self.n_responses])})"

    def read(self, columns: list[Column], names: list[str], rows: pd.Index) -> Observed:
        size = self.n_responses
        for column, name in zip(columns[size:], names[size:], strict=True):
            check_spelling(list(categorical(column).categories), name, None)
        levels = tuple(dict.fromkeys(_strata(columns[size:], len(rows))))
        family = self.with_attributes(_levels=levels)
        status = _status(columns[size - 1], names[size - 1])
        event = "2" if set(np.unique(status)) in ({1, 2}, {2}) else "1"
        y = family.observe(columns, names, rows, event).y
        if not y[:, EVENT].any():
            raise ConstantResponse(
                f"{show(names[size - 1])} has no events, so there is nothing to fit. An event is 1 "
                "or True: check its coding, or leave this experiment out.",
                "it has no events",
            )
        notes = Notes()
        if columns[size - 2].kind == "date":
            notes.add("durations", names[size - 2])
        return Observed(y, event=event, family=family, notes=notes)

    def observe(
        self, columns: list[Column], names: list[str], rows: pd.Index, event: str | None
    ) -> Observed:
        """Check the times and status, and number the strata, new ones after those of the fit."""
        size = self.n_responses
        start, stop = read_times(columns[: size - 1], names[: size - 1], rows)
        name = names[size - 1]
        code = int(event or 1)
        status = _status(columns[size - 1], name)
        advice = (
            "a status is 0/1, False/True or 1/2, the second for an event. Say which codes are "
            f"events, as in Surv({names[size - 2]}, {name} == 1)"
        )
        refuse(~np.isin(status, [code - 1, code]), status, f"the status {show(name)}", rows, advice)
        place = {level: n for n, level in enumerate(self._levels)}
        strata = [place.setdefault(key, len(place)) for key in _strata(columns[size:], len(rows))]
        return Observed(np.column_stack([start, stop, status == code, strata]))

    def mean(self, eta: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.exp(eta)

    slope = mean

    def overflows(self, mean: np.ndarray) -> np.ndarray:
        return np.isinf(mean) | (mean == 0)

    def shifted(self, shift: float) -> Family:
        hazards = tuple(hazard | {"centre": hazard["centre"] + shift} for hazard in self._hazards)
        return self.with_attributes(_hazards=hazards)

    def unfitted(self) -> Family:
        return self.with_attributes(_hazards=())

    def averaged(self, fitted: Sequence["Cox"]) -> Self:
        """Average each stratum's cumulative hazards, each taken at its own fit's mean eta."""
        by_stratum: dict[tuple[str, ...], list[dict[str, Any]]] = {}
        for family in fitted:
            for level, hazard in zip(family._levels, family._hazards, strict=True):
                by_stratum.setdefault(level, []).append(hazard)
        hazards = []
        for each in by_stratum.values():
            times = np.unique(np.concatenate([hazard["times"] for hazard in each]))
            steps = [np.searchsorted(hazard["times"], times, "right") for hazard in each]
            curves = [
                np.append(0, h["cumulative"])[step] for h, step in zip(each, steps, strict=True)
            ]
            hazards.append(
                {
                    "times": times.tolist(),
                    "cumulative": np.mean(curves, axis=0).tolist(),
                    "centre": float(np.mean([hazard["centre"] for hazard in each])),
                    "end": min(hazard["end"] for hazard in each),
                }
            )
        return self.with_attributes(_levels=tuple(by_stratum), _hazards=tuple(hazards))

    def codes(self, columns: list[Column], names: list[str], rows: int) -> np.ndarray:
        place = {level: n for n, level in enumerate(self._levels)}
        keys = _strata(columns, rows)
        for key in (key for key in keys if key not in place):
            raise InputError(
                f"the stratum {', '.join(map(show, key))} of {listing(names)} is one that the fit "
                "did not see, so it has no baseline hazard. Recode or drop those rows."
            )
        return np.array([place[key] for key in keys], dtype=int)

    def curves(self, eta: np.ndarray, strata: np.ndarray, times: np.ndarray) -> np.ndarray:
        survival = np.full((len(times), len(eta)), np.nan)
        for code, rows in pd.Series(strata).groupby(strata).indices.items():
            if not 0 <= code < len(self._hazards):
                continue
            baseline = self._hazards[code]
            steps_passed = np.searchsorted(baseline["times"], times * (1 + TIED), "right")
            hazard = np.append(0, baseline["cumulative"])[steps_passed]
            hazard[times * (1 - TIED) > baseline["end"]] = np.nan
            risk = np.exp(np.minimum(eta[rows] - baseline["centre"], 600))
            survival[:, rows] = np.exp(-np.outer(hazard, risk))
        return survival

    def baselines(self) -> list[Baseline]:
        places = linalg.slices([len(hazard["times"]) for hazard in self._hazards])
        return [
            Baseline(
                times=np.array(hazard["times"], dtype=float),
                steps=np.diff(hazard["cumulative"], prepend=0.0),
                place=place,
                centre=hazard["centre"],
                end=hazard["end"],
            )
            for hazard, place in zip(self._hazards, places, strict=True)
        ]

    def kaplan_meier(self, response: Response) -> tuple[np.ndarray, np.ndarray]:
        y = response.y * [1, 1, 1, 0]
        weights = response.prior
        sets = RiskSets(y, weights, efron=False)
        at_risk = sets.sums(np.ones((1, len(y))), weights)[0, np.cumsum(sets.counts) - 1]
        survival = np.append(1, np.cumprod(np.maximum(1 - sets.total / at_risk, 0)))
        times = np.concatenate([[0], sets.times, [y[:, STOP].max()]])
        return times, np.append(survival, survival[-1])

    def schoenfeld(self, response: Response, x: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return PartialLikelihood(response).schoenfeld(eta, x)

    def drift(
        self, response: Response, x: np.ndarray, eta: np.ndarray, transform: str
    ) -> tuple[np.ndarray, np.ndarray]:
        """Score x g(t), with g the standardised `transform` of time, and regress out x itself."""
        likelihood = PartialLikelihood(response)
        times = likelihood.sets.times[likelihood.sets.time_of_event]
        clock = self.clock(response, times, transform)
        clock = (clock - clock.mean()) / (clock.std() or 1.0)
        moments = (likelihood.timed_curvature(eta, clock**n, x) for n in range(3))
        information, cross, timed_information = moments
        regression = linalg.solve(linalg.damped_cholesky(information), cross).T
        scores = [likelihood.timed_scores(eta, clock**n, x) for n in range(2)]
        return scores[1] - regression @ scores[0], timed_information - regression @ cross


def _strata(columns: list[Column], rows: int) -> list[tuple[str, ...]]:
    labels = [list(map(str, categorical(column))) for column in columns]
    return list(zip(*labels, strict=True)) if labels else [()] * rows


def _status(column: Column, name: str) -> np.ndarray:
    if column.kind in ("text", "category") and not text_as_numbers(column, name):
        levels = list(categorical(column).categories)
        if any(isinstance(level, str) for level in levels):
            raise InputError(
                f"the status {show(name)} has the levels {listing(levels)}. Say which is the "
                f"event, as in Surv(time, {quoted(name)} == {levels[-1]!r})."
            )
    return as_numbers(column, name)


class _State(NamedTuple):
    centre: np.ndarray  # by stratum, what is taken off eta
    risk: np.ndarray
    denominator: np.ndarray  # by event
    expected: np.ndarray  # by row, its weight times its cumulative hazard
    deviance: float


class PartialLikelihood(Remembering[_State], MovesPredictions, BiasReducible, of=Cox):
    """l = sum over events of w (eta - log of the `RiskSets` denominator) (Cox 1972, Efron 1977)."""

    family: Cox
    law_is_known = True
    information_is_observed = True

    @cached_property
    def sets(self) -> RiskSets:
        return RiskSets(self.y, self.prior, self.family.ties == "efron")

    @cached_property
    def _observed(self) -> np.ndarray:
        return self.prior * self.y[:, EVENT]

    @cached_property
    def _strata(self) -> np.ndarray:
        return self.y[:, STRATUM].astype(int)

    @cached_property
    def _ones(self) -> np.ndarray:
        return np.ones((1, len(self.y)))

    @cached_property
    def _sizes(self) -> np.ndarray:
        return np.maximum(np.bincount(self._strata), 1)

    @cached_property
    def _saturated(self) -> float:
        sets = self.sets
        return -float(sets.weight @ np.log(sets.total[sets.time_of_event] * (1 - sets.fraction)))

    def _solve(self, eta: np.ndarray) -> _State:
        """Return the risks and their sums; the deviance is inf if rounding has spoilt them."""
        centre, risk, denominator, deviance = self._partial_deviance(eta)
        expected = self.sets.transposed_sums((self.sets.weight / denominator)[None], risk)[0]
        if self.sets.has_late_entries:
            # They are subtracted from running sums, which a huge range of risks would ruin.
            np.maximum(expected, 0, out=expected)
            if not abs(expected.sum() / self._observed.sum() - 1) <= SINGLE_PRECISION:
                deviance = np.inf
        return _State(centre, risk, denominator, expected, deviance)

    def _partial_deviance(
        self, eta: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """Return the `_State` but for what only the score needs."""
        if len(self._sizes) == 1:
            centre = np.array([eta.sum() / len(eta)])
            centred = eta - centre[0]
        else:
            centre = np.bincount(self._strata, eta) / self._sizes
            centred = eta - centre[self._strata]
        risk = self.prior * np.exp(centred)
        denominator = self.sets.sums(self._ones, risk)[0]
        log_denominators = self.sets.weight.dot(np.log(denominator))
        deviance = 2 * float(self._saturated - self._observed.dot(centred) + log_denominators)
        in_range = centred.dot(centred) < _FARTHEST**2 or np.abs(centred).max() < _FARTHEST
        return (
            centre,
            risk,
            denominator,
            deviance if in_range and math.isfinite(deviance) else np.inf,
        )

    @np.errstate(all="ignore")
    def held_out_deviance(self, eta: np.ndarray) -> float:
        return (
            self.evaluate(eta)[0] if self.sets.has_late_entries else self._partial_deviance(eta)[3]
        )

    def evaluate(self, eta: np.ndarray) -> tuple[float, np.ndarray]:
        state = self._solution(eta)
        return state.deviance, self._observed - state.expected

    def _means(self, state: _State, x: np.ndarray) -> np.ndarray:
        """Return (columns, events): the risk-weighted means of x over each event's risk set."""
        return self.sets.sums(x, state.risk) / state.denominator

    def curvature(self, eta: np.ndarray, observed: bool = False) -> Curvature:
        state = self._solution(eta)
        sets = self.sets
        hazard = sets.weight / state.denominator
        root = np.sqrt(sets.weight)
        return Curvature(
            state.expected,
            lambda x: sets.transposed_sums(self._means(state, x) * hazard, state.risk),
            lambda x: self._means(state, x) * root,
        )

    def log_determinant_slope(self, eta: np.ndarray, whitened: np.ndarray) -> np.ndarray:
        """Sum over events a row's share of the risk, times its |x - mean|^2 less the mean of that.

        Heinze and Schemper (2001) give it by coefficient.
        """
        state = self._solution(eta)
        squares = np.sum(whitened**2, axis=0)
        means = self._means(state, whitened)
        rest = 2 * np.sum(means**2, axis=0) - self._means(state, squares[None])
        by_event = np.vstack([means, rest]) * self.sets.weight / state.denominator
        by_row = self.sets.transposed_sums(by_event, state.risk)
        return state.expected * squares - 2 * np.sum(whitened * by_row[:-1], axis=0) + by_row[-1]

    def scores(self, eta: np.ndarray, gradient: np.ndarray) -> Scores:
        ones = np.ones(len(self.sets.time_of_event))
        return Scores(gradient, lambda x: x * gradient - self.timed_scores(eta, ones, x))

    def timed_scores(self, eta: np.ndarray, clock: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the score residuals of x times a function of time, given at each event.

        Row i's is the integral of `clock` (x_i - mean) over its martingale (Lin and Wei 1989).
        """
        state = self._solution(eta)
        sets = self.sets
        hazard = clock * sets.weight / state.denominator
        means = self._means(state, x)
        residuals = sets.transposed_sums(means * hazard, state.risk)
        residuals -= x * sets.transposed_sums(hazard[None], state.risk)
        rows = sets.is_event
        if len(x) and rows.any():
            weights = self.prior[rows] * clock[np.cumsum(sets.counts) - 1][sets.high[rows] - 1]
            residuals[:, rows] += weights * self._less_tied_means(x, means)
        return residuals

    def schoenfeld(self, eta: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self._less_tied_means(x, self._means(self._solution(eta), x))

    def _less_tied_means(self, x: np.ndarray, means: np.ndarray) -> np.ndarray:
        """Return x at the rows with events, less the average of the `means` of their time."""
        sets = self.sets
        tied = np.add.reduceat(means, np.cumsum(sets.counts) - sets.counts, axis=1) / sets.counts
        return x[:, sets.is_event] - tied[:, sets.high[sets.is_event] - 1]

    def timed_curvature(self, eta: np.ndarray, clock: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the sum over events of `clock` times the covariance of x among those at risk."""
        state = self._solution(eta)
        weights = clock * self.sets.weight
        rows = self.sets.transposed_sums((weights / state.denominator)[None], state.risk)
        means = self._means(state, x)
        return (x * rows) @ x.T - (means * weights) @ means.T

    def validator(self, test: Response) -> Validator:
        """Verweij and van Houwelingen's (1993): what held-out rows add to the training deviance."""
        pairs = (self.y, test.y), (self.prior, test.prior), (self.offset, test.offset)
        y, prior, offset = map(np.concatenate, pairs)
        both = Response(self.family, y, prior, offset).likelihood
        return lambda fit, deviance, eta: (
            both.held_out_deviance(np.concatenate([fit, eta])) - deviance
        )

    def measure(self, eta: np.ndarray) -> Measure:
        return self.sets.concordance(eta, self.prior)

    def fitted_family(self, eta: np.ndarray) -> Family:
        """Return the family with each stratum's cumulative baseline hazard."""
        state = self._solution(eta)
        sets = self.sets
        steps = np.bincount(sets.time_of_event, sets.weight / state.denominator)
        hazards = []
        ends = pd.Series(self.y[:, STOP]).groupby(self._strata).max()
        bounds = np.searchsorted(sets.strata, np.arange(len(state.centre) + 1))
        for code, centre in enumerate(state.centre.tolist()):
            span = slice(*bounds[code : code + 2])
            times, cumulative = sets.times[span].tolist(), np.cumsum(steps[span]).tolist()
            end = float(ends.get(code, -1))
            hazards.append({"times": times, "cumulative": cumulative, "centre": centre, "end": end})
        return self.family.with_attributes(_hazards=tuple(hazards))

    def nuisance_effects(
        self, eta: np.ndarray, gradients: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A step of the hazard is the sum of w / denominator over its time's events.

        A row's eta and its weight enter the denominators alike, and an event's weight also enters
        w (Ozenne et al. 2017).
        """
        state, sets = self._solution(eta), self.sets
        by_event = gradients[:, sets.time_of_event] * (sets.weight / state.denominator**2)
        slopes = -sets.transposed_sums(by_event, state.risk)
        per_weight = np.bincount(sets.time_of_event, 1 / state.denominator) / sets.counts
        own_time = sets.high[sets.is_event] - 1
        influence = slopes.copy()
        influence[:, sets.is_event] += (
            gradients[:, own_time] * per_weight[own_time] * self.prior[sets.is_event]
        )
        return slopes, influence

    @property
    def sample_size(self) -> int:
        return int(self.y[:, EVENT].sum())

    @property
    def constant(self) -> bool:
        """Whether no event has a rival, at risk at its time and without an event then."""
        return not np.any(self.sets.low < self.sets.high - self.sets.is_event)

    def loglike(self, deviance: float, scale: float) -> float:
        return self._saturated - deviance / 2

    def response_residuals(self, eta: np.ndarray) -> np.ndarray:
        """Return the martingale residuals."""
        return self.evaluate(eta)[1] / self.prior

    def pearson(self, eta: np.ndarray) -> np.ndarray:
        return self.evaluate(eta)[1] / np.sqrt(self._solution(eta).expected + TINY)

    def score_residuals(self, eta: np.ndarray) -> np.ndarray:
        return self.evaluate(eta)[1] / np.sqrt(self._observed.mean())

    def deviance_residuals(self, eta: np.ndarray) -> np.ndarray:
        martingale = self.response_residuals(eta)
        squares = -2 * (martingale + special.xlogy(self.y[:, EVENT], self.y[:, EVENT] - martingale))
        return np.sign(martingale) * np.sqrt(self.prior * np.maximum(squares, 0))

    @property
    def order(self) -> np.ndarray:
        return np.argsort(self.y[:, STOP], kind="stable")

    def strata(self) -> list[np.ndarray]:
        return [self.y[:, EVENT] == 1, self.y[:, EVENT] == 0]
