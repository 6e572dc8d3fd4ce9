"""Predictive margins (Graubard and Korn 1999), and their contrasts.

A margin is the mean prediction over some rows, with some variables set for everyone. An effect is
the difference or the ratio of two. A slope is the difference over a short step in each row.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from pseudolik.base.messages import InputError, in_experiment, listing, show
from pseudolik.base.notes import Notes
from pseudolik.inference.effects import variables
from pseudolik.inference.effects.estimate_set import (
    PROBABILITY_SCALES,
    RISK_DIFFERENCE,
    SLOPES,
    EstimateSet,
    check_size,
)
from pseudolik.inference.effects.law import CoefficientLaw, Law
from pseudolik.inference.effects.linearized import Delta, DeltaMethod, Linearized
from pseudolik.inference.effects.outcomes import Risk, outcome_of
from pseudolik.inference.effects.populations import Changes, grid
from pseudolik.inference.effects.request import Request
from pseudolik.inference.effects.rows import (
    asked_rows,
    note_other_events,
    of_entrants,
    population_of,
)
from pseudolik.inference.effects.variables import ALIASED, NOT_IN_MODEL, NOT_SELECTED, Variable
from pseudolik.inference.record.fit import FitRecord
from pseudolik.inference.testing.hypotheses import warn_if_unconverged
from pseudolik.inputs.data.sources import TableRows

_NO_LEVEL = "no such level"
_NO_SLOPE = "no slope"
_IN_STRATA = "in the strata"
_REMEDIES = {
    NOT_SELECTED: ". To keep it in the model, use unpenalized= or fit_subset",
    _IN_STRATA: ", which have no hazard ratio. Compare risks, with times=",
}


@dataclass(frozen=True)
class _Contrast:
    """A line of the table, for each setting and group. It has a function, or else an obstacle."""

    variable: str
    label: str
    at: Callable[[Changes], Linearized] | None = None


class _Experiment:
    """One experiment's margins and effects on one data set."""

    def __init__(
        self, fit: FitRecord, name: str, rows: TableRows | None, request: Request, notes: Notes
    ) -> None:
        self.name, self._request, self._notes = name, request, notes.about(name)
        experiment = fit.experiment(name)
        causes = [experiment] if request.kind == "link" else fit.causes(experiment)
        with in_experiment(name):
            self.outcome = outcome_of(causes, request.kind == "link", request.times, self._notes)
        if isinstance(self.outcome, Risk):
            note_other_events(fit, experiment, notes)
        population = population_of(fit, causes, rows, request.at, request.population, self._notes)
        population = of_entrants(population, self._notes)
        with in_experiment(name):
            self.population, self._groups = population.grouped(request.by, self._notes)
        self._note_what_is_averaged(fit)
        self._size = len(self._groups) * len(self.outcome.labels)

    def variable(self, name: str) -> Variable:
        return Variable(name, self.population)

    def _note_what_is_averaged(self, fit: FitRecord) -> None:
        request, experiment = self._request, self.population.causes[0]
        for column in request.by if request.kind == "mean" else ():
            if column != fit.by and self.variable(column).obstacle in (NOT_SELECTED, NOT_IN_MODEL):
                self._notes.add("groups_not_in_model", column)
            elif column != fit.by:
                self._notes.add("groups_not_adjusted", column)
        exposure = experiment.recipe.offsets.exposure
        is_own = exposure is not None and exposure.column not in request.at
        if is_own and request.kind in ("mean", "difference"):
            self._notes.add("own_exposure")
        if experiment.sampled and not request.population and request.data is None:
            self._notes.add("survey_as_given")

    def _obstacle(self, variable: Variable) -> str | None:
        """A stratum acts through the baseline hazard, which the linear predictor leaves out."""
        is_absorbed = self._request.kind == "link" and variable.in_strata
        return variable.obstacle or (_IN_STRATA if is_absorbed else None)

    def _note_no_effect(self, name: str, obstacle: str, is_asked: bool = True) -> None:
        remedy = _REMEDIES.get(obstacle, "")
        (self._notes.warn if is_asked else self._notes.add)(
            "no_effect", name, reason=obstacle + remedy
        )

    # Means

    def _means(self, changes: Changes, multiplier: np.ndarray | float = 1.0) -> Linearized:
        """Return each group's mean of the rows' predictions times `multiplier`."""
        population = self.population
        if not population.is_estimable(changes):
            self._notes.warn("no_effect", list(changes), reason=ALIASED)
            return self._unknown()
        coded = population.under(changes)
        multipliers = np.broadcast_to(multiplier, len(population.rows))
        means = []
        for rows in self._groups.values():
            shares = population.weights[rows] / population.weights[rows].sum()
            of_group = [each.take(rows) for each in coded]
            mean, by_row = self.outcome.summed(of_group, shares * multipliers[rows])
            if self._request.population:
                assert population.training_rows is not None
                deviations = np.zeros(
                    (len(by_row), len(population.causes[0].required_training.rows))
                )
                own = population.training_rows[rows]
                deviations[:, own] = shares * (by_row * multipliers[rows] - mean.value[:, None])
                mean = replace(mean, by_rows={self.name: deviations})
            means.append(mean)
        return Linearized.stacked(means)

    def _unknown(self) -> Linearized:
        return Linearized(np.full(self._size, np.nan))

    def _setting(self, asked: Changes) -> Changes | None:
        """Return values of `at` as the model knows them, or None if it cannot predict there."""
        setting = {}
        for name, value in asked.items():
            variable = self.variable(name)
            obstacle = variable.obstacle
            if (matches := variable.matches_constant(value)) is not None:
                if matches:
                    continue
                obstacle = "constant here"
            elif obstacle in (NOT_SELECTED, NOT_IN_MODEL) and len(self._request.at[name]) == 1:
                self._notes.add("setting_ignored", name)
                continue
            if obstacle is None and (known := variable.checked(value)) is not None:
                setting[name] = known
            else:
                self._note_no_effect(name, obstacle or _NO_LEVEL)
                return None
        for name in setting:
            self.variable(name).check_range(setting)
            self._note_extrapolation(name, [setting[name]])
        return setting

    def _note_extrapolation(self, name: str, values: list[Any]) -> None:
        seen = self.variable(name).fitted_range()
        if seen and not all(seen[0] <= value <= seen[1] for value in values):
            self._notes.add("beyond_rows", name, low=seen[0], high=seen[1])

    # Contrasts

    def _contrasts(self) -> Iterator[_Contrast]:
        request = self._request
        if request.kind == "mean":
            yield _Contrast("", "", self._means)
            return
        causes = self.population.causes
        used = [name for cause in causes for name in variables.in_terms(cause)]
        if request.kind != "link":
            used += [name for cause in causes for name in sorted(cause.strata_variables)]
        for name, pair in (request.variables or dict.fromkeys(used)).items():
            variable = self.variable(name)
            if (obstacle := self._obstacle(variable)) is None:
                if name not in variables.settable(causes[0]):
                    self._notes.warn("through_other_causes", name)
                self.population.check_table([name])
                levels = variable.levels() if pair is None else list(map(variable.checked, pair))
                if levels is None:
                    yield self._slope(variable)
                    continue
                if None not in levels and not (name in request.at and not request.variables):
                    yield from self._between_levels(variable, levels)
                    continue
                obstacle = _NO_LEVEL if None in levels else "set by at"
            self._note_no_effect(name, obstacle, is_asked=bool(request.variables))
            yield _Contrast(name, obstacle)

    def _between_levels(self, variable: Variable, levels: list[Any]) -> Iterator[_Contrast]:
        name, (reference, *others) = variable.name, levels
        if name in self._request.at:
            raise InputError(f"{show(name)} is both compared and set by at=. Leave it out of one.")
        if not others:
            raise InputError(f"{show(name)} has one value in these rows. Give the two to compare.")
        self._note_extrapolation(name, levels)

        @cache
        def mean(level: Any, setting: tuple[tuple[str, Any], ...]) -> Linearized:
            changes = {**dict(setting), name: level}
            variable.check_range(changes)
            return self._means(changes)

        def contrast(level: Any, setting: Changes) -> Linearized:
            first, second = (mean(each, tuple(setting.items())) for each in (level, reference))
            if self._request.kind != "ratio":
                return Linearized.combined(first.value - second.value, [(1, first), (-1, second)])
            _check_ratio(name, first.value, second.value)
            slopes = [(1 / first.value, first), (-1 / second.value, second)]
            return Linearized.combined(np.log(first.value / second.value), slopes)

        sign = "/" if self._request.kind == "ratio" else "-"
        for level in others:
            yield _Contrast(name, f"{level} {sign} {reference}", partial(contrast, level))

    def _slope(self, variable: Variable) -> _Contrast:
        """As a ratio it is exp(slope / mean), the factor by which the mean grows in a unit."""
        name = variable.name

        def slope(setting: Changes) -> Linearized:
            if (ends := variable.steps(setting)) is None:
                if self._request.variables:
                    raise InputError(
                        f"{show(name)} has no slope, since a term that uses it jumps or is not "
                        f"smooth. Give two values to compare, as in {{{show(name)}: (50, 60)}}."
                    )
                self._notes.add("no_effect", name, reason=f"{_NO_SLOPE}; give two values")
                return self._unknown()
            up, down = (self._means({**setting, name: x}, 1 / (ends[0] - ends[1])) for x in ends)
            change = Linearized.combined(up.value - down.value, [(1, up), (-1, down)])
            if self._request.kind != "ratio":
                return change
            mean = self._means(setting)
            _check_ratio(name, mean.value, mean.value)
            growth = change.value / mean.value
            return Linearized.combined(
                growth, [(1 / mean.value, change), (-growth / mean.value, mean)]
            )

        return _Contrast(name, "per unit" if self._request.kind == "ratio" else "slope", slope)

    # All of them

    def estimates(self, so_far: int) -> tuple[list[dict[str, Any]], Linearized]:
        """Return their labels and the estimates, after `so_far` of other experiments."""
        request = self._request
        with in_experiment(self.name):
            contrasts = list(self._contrasts())
            check_size(so_far + len(contrasts) * request.n_settings * self._size)
            self.population.check_table(request.at)
            asked = grid(request.at)
            settings = list(map(self._setting, asked))
            blocks = [
                self._unknown() if contrast.at is None or setting is None else contrast.at(setting)
                for contrast in contrasts
                for setting in settings
            ]
        labels = [
            {"experiment": self.name, "variable": contrast.variable, "contrast": contrast.label}
            | {
                request.column(k): v
                for k, v in [*setting.items(), *zip(request.by, group, strict=True)]
            }
            | of_outcome
            for contrast in contrasts
            for setting in asked
            for group in self._groups
            for of_outcome in self.outcome.labels
        ]
        for name in dict.fromkeys(contrast.variable for contrast in contrasts if contrast.at):
            for modifier in request.modifiers if name else ():
                if modifier != name and not self.variable(name).interacts_with(modifier):
                    self._notes.add("no_interaction", name, modifier=modifier)
        return labels, Linearized.stacked(blocks)


def _check_ratio(name: str, first: np.ndarray, second: np.ndarray) -> None:
    if (wrong := first * second <= 0).any():
        raise InputError(
            f"the means to compare for {show(name)} are {first[wrong][0]:.3g} and "
            f"{second[wrong][0]:.3g}. A ratio needs two of one sign, and neither 0: use "
            "scale='difference'."
        )


def _check_levels(experiments: Sequence[_Experiment], request: Request) -> None:
    """Refuse a level that no experiment has. One that only some lack gives NaN in those."""
    pairs = {name: pair for name, pair in (request.variables or {}).items() if pair}
    for name, values in [*request.at.items(), *pairs.items()]:
        each = [e.variable(name) for e in experiments if e.variable(name).obstacle is None]
        for value in values if each else ():
            with in_experiment(each[0].population.causes[0].name):
                if all(variable.checked(value) is None for variable in each):
                    levels = [str(level) for level in each[0].levels() or ()]
                    raise InputError(
                        f"{show(name)} has no level {show(value)}. Choose from {listing(levels)}."
                    )


def _on_data_set(
    fit: FitRecord, rows: dict[str, TableRows | None], request: Request, notes: Notes
) -> tuple[pd.DataFrame, list[_Experiment], list[int], Delta]:
    """Return the labels, the experiments with their numbers of estimates, and those."""
    experiments = [_Experiment(fit, name, each, request, notes) for name, each in rows.items()]
    _check_levels(experiments, request)
    labels: list[dict[str, Any]] = []
    blocks = []
    for experiment in experiments:
        own, block = experiment.estimates(len(labels))
        labels += own
        blocks.append(block)
    columns = [
        "experiment",
        "variable",
        "contrast",
        *map(request.column, [*request.at, *request.by]),
    ]
    columns += [key for key in ("class", "time") if any(key in label for label in labels)]
    cells = {key: _typed([label.get(key) for label in labels]) for key in columns}
    sizes = [len(block.value) for block in blocks]
    return pd.DataFrame(cells), experiments, sizes, DeltaMethod(fit, notes)(blocks)


def _typed(values: list[Any]) -> pd.Series:
    """Keep a label that some rows lack as it is, so that the class 1 does not become 1.0."""
    return pd.Series(values, dtype=object if None in values or not values else None)


def estimate(record: FitRecord, request: Request) -> EstimateSet:
    """Return the margins or effects that are asked for, pooled over any imputed data sets."""
    notes = Notes()
    for option, names in (("at", request.at), ("variables", request.variables or ())):
        for name in names:
            variables.check_known(record, name, option)
    at = {name: values or variables.all_levels(record, name) for name, values in request.at.items()}
    request = replace(request, at=at)
    check_size(request.n_settings)
    if request.population and request.data is not None:
        record.refuse_if_imputed("population=True for other rows", "Leave out data=.")
    rows = asked_rows(record, request.data, request.experiment)
    if request.times is not None and not any(record.experiment(name).n_events for name in rows):
        raise InputError("times= gives the risks of Cox experiments, and none is asked for.")
    each = [_on_data_set(fit, rows, request, notes) for fit in record.data_sets]
    labels, experiments, sizes, _ = each[0]
    if not all(labels.equals(other) for other, *_ in each):
        raise InputError(
            "The imputed data sets do not have the same groups or levels, so they cannot be "
            "pooled. Merge the rare groups of by=, or give the two values of each variable."
        )
    deltas = [delta for *_, delta in each]
    law = Law.pooled(CoefficientLaw(record), deltas)
    for name in rows if request.kind != "link" else ():
        if record.experiment(name).separated:
            notes.about(name).warn("means_from_firth")
    notes.raise_warnings()
    warn_if_unconverged(map(record.experiment, rows))
    law.warn_if_liberal()
    scales = np.repeat([experiment.outcome.scale for experiment in experiments], sizes)
    if request.kind != "mean":
        is_risk = np.isin(scales, PROBABILITY_SCALES) & (request.kind == "difference")
        scales = np.where(is_risk & ~labels["contrast"].isin(SLOPES), RISK_DIFFERENCE, "plain")
    without = [note for note in notes if note.kind == "no_interaction"]
    numbers = [k for k, v in request.at.items() if experiments[0].variable(k).is_axis(v)]
    return EstimateSet(
        labels=labels,
        value=np.mean([delta.value for delta in deltas], axis=0),
        law=law,
        units=np.repeat([experiment.outcome.unit for experiment in experiments], sizes),
        scales=scales,
        kind=request.kind,
        alpha=request.alpha,
        notes=list(notes),
        population=request.population,
        grouped=request.kind == "mean" and any(name != record.by for name in request.by),
        curves=[*map(request.column, numbers), *(["time"] if "time" in labels else [])],
        cautions={
            request.column(modifier): [n for n in without if n.facts["modifier"] == modifier]
            for modifier in request.modifiers
        },
    )
