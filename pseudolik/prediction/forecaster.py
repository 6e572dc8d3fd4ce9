"""Which estimates predict which rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pseudolik.data.frames import Frame
from pseudolik.data.levels import level_codes, near_twins
from pseudolik.data.vectors import read_vector
from pseudolik.design.experiment import number_repeats
from pseudolik.messages import InputError, in_experiment, listing, once, show
from pseudolik.notes import Notes
from pseudolik.prediction.linear_predictors import LinearPredictor, LinearPredictors
from pseudolik.record import rules
from pseudolik.record.fit import FitRecord, unknown_experiment
from pseudolik.record.rules import PredictionRule
from pseudolik.sites.shrinkage import PooledRules

OWN = "own"


@dataclass(frozen=True)
class _Job:
    rule: PredictionRule
    column: str
    rows: np.ndarray | None = None  # of the new frame; None for all


class Forecaster:
    """Predicts by the `plain` rules, or with `pooled` by their shrunken forms."""

    def __init__(
        self,
        plain: Sequence[PredictionRule],
        by: str | None,
        left_out: dict[str, str | None],
        pooled: PooledRules | None = None,
    ) -> None:
        self._plain = {rule.name: rule for rule in plain}
        self._by, self._left_out, self._pooled = by, left_out, pooled
        self._notes = Notes()
        firsts = {rule.outcome: rule for rule in reversed(plain)}
        outcomes = list(dict.fromkeys(rule.outcome for rule in plain))
        names = number_repeats(
            [firsts[key].recipe.response_name(firsts[key].family) for key in outcomes]
        )
        # By the column of a prediction for each row's own site, one of its experiments.
        self._outcomes = {name: firsts[key] for name, key in zip(names, outcomes, strict=True)}

    @classmethod
    def of(cls, record: FitRecord, estimates: str, pooled: PooledRules) -> "Forecaster":
        make = rules.penalized if estimates == "penalized" else rules.refitted
        plain = [make(one) for one in record.experiments]
        return cls(plain, record.by, record.left_out, pooled if estimates == "pooled" else None)

    def _rule(self, name: str) -> PredictionRule:
        return self._plain[name] if self._pooled is None else self._pooled.rule(name, self._notes)

    def _is_own(self, experiment: Any) -> bool:
        if experiment != OWN or OWN in self._plain:
            return False
        if self._by is None:
            raise InputError(
                "experiment='own' needs a model built with by=, which files before format version "
                "3 do not record. Name an experiment."
            )
        return True

    def _named(self, experiment: Any) -> list[_Job]:
        if experiment is None:
            return [_Job(self._rule(name), name) for name in self._plain]
        name = str(experiment)
        if name in self._plain:
            return [_Job(self._rule(name), name)]
        if self._pooled is not None and self._by is not None and len(self._outcomes) == 1:
            self._check_spelling([name])
            if name not in self._left_out:
                self._notes.warn("new_site", site=name)
            (like,) = self._outcomes.values()
            return [_Job(self._pooled.newcomer(like.name, name, name, self._notes), name)]
        raise unknown_experiment(experiment, self._plain, self._left_out)

    def _check_spelling(self, sites: list[str]) -> None:
        known = [str(rule.site) for rule in self._plain.values()]
        for site in set(sites) - set(known):
            if (twins := near_twins([*known, site])) and twins[1] == site:
                raise InputError(
                    f"The site {show(site)} is not the fit's {show(twins[0])}, but differs from it "
                    "only by case, spaces or Unicode form. Give it that spelling."
                )

    def _sites(self, frame: Frame) -> dict[str, np.ndarray]:
        codes, levels = level_codes(frame.labels(self._by, "by"), str(self._by), strict=False)
        return {str(level): np.flatnonzero(codes == code) for code, level in enumerate(levels)}

    def _own(self, frame: Frame) -> list[_Job]:
        sites, jobs = self._sites(frame), []
        self._check_spelling(list(sites))
        fitted = {(rule.outcome, rule.site): name for name, rule in self._plain.items()}
        seen = {*(site for _, site in fitted), *self._left_out.values()}
        if self._pooled is None and (unseen := [site for site in sites if site not in seen]):
            raise InputError(
                f"The by column {show(self._by)} has {listing(unseen)}, which the fit did not see. "
                "results.predict(estimates='pooled') predicts new sites."
            )
        for column, like in self._outcomes.items():
            for site, rows in sites.items():
                name = site if len(self._outcomes) == 1 else f"{column}_{site}"
                if (like.outcome, site) in fitted:
                    jobs.append(_Job(self._rule(fitted[like.outcome, site]), column, rows))
                elif self._pooled is not None:
                    rule = self._pooled.newcomer(like.name, name, site, self._notes)
                    jobs.append(_Job(rule, column, rows))
                else:
                    self._notes.about(name).warn("site_left_out")
        return jobs

    def on_training(self, record: FitRecord, experiment: Any) -> LinearPredictors:
        own = self._is_own(experiment)
        if not (own or experiment is None):
            record.experiment(experiment)  # only these have rows
        jobs = self._named(None if own else experiment)
        column = {like.outcome: name for name, like in self._outcomes.items()}
        trained = [record.experiment(job.rule.name).required_training for job in jobs]
        rows, parts = np.unique(np.concatenate([one.rows for one in trained])), []
        for job, one in zip(jobs, trained, strict=True):
            rule, offset = job.rule, one.response.offset
            eta = (
                rule.family.linear(rule.params, one.x, offset)
                if rule.fitted is None
                else rule.fitted
            )
            place = column[rule.outcome] if own else job.column
            at = np.searchsorted(rows, one.rows)
            parts.append(LinearPredictor(rule, one.x, offset, eta, at, place, one.response))
        assert record.row_labels is not None
        return self._collected(parts, record.row_labels[rows], experiment, own)

    def on_new(self, data: Any, experiment: Any, offset: Any, exposure: Any) -> LinearPredictors:
        frame = Frame(data.to_frame().T if isinstance(data, pd.Series) else data)
        own = self._is_own(experiment)
        jobs = self._own(frame) if own else self._named(experiment)
        options = {}
        for option, value in (("offset", offset), ("exposure", exposure)):
            asked = [job.rule for job in jobs] or self._plain.values()
            if value is not None:
                if not any(getattr(rule.recipe.offsets, option) for rule in asked):
                    raise InputError(
                        f"No experiment asked for was fitted with {option}=. Leave it out."
                    )
                options[option] = read_vector(frame, value, option)[0]
        parts, said = [], set[str]()
        for job in jobs:
            rule, rows = job.rule, np.arange(len(frame)) if job.rows is None else job.rows
            part = frame if job.rows is None else frame.take(rows)
            given = {k: v[rows] for k, v in options.items() if getattr(rule.recipe.offsets, k)}
            several = self._by is not None and (own or experiment is None)
            with in_experiment(rule.name), once(said):
                excuse = self._excuse(rule, part) if several else None
                x, total = rule.recipe.encode(
                    part, given.get("offset"), given.get("exposure"), excuse
                )
            parts.append(
                LinearPredictor(
                    rule,
                    x,
                    total,
                    rule.family.linear(rule.params, x, total),
                    rows,
                    job.column,
                    part,
                )
            )
        return self._collected(parts, frame.index, experiment, own)

    def _excuse(self, rule: PredictionRule, frame: Frame) -> Callable[[str, str, np.ndarray], bool]:
        """Let a level that one site lacks give NaN there, if it is some other site's."""

        def excuse(label: str, level: str, rows: np.ndarray) -> bool:
            known = any(
                factor.label == label and level in map(str, code.levels or ())
                for other in self._plain.values()
                for factor, code in other.recipe.factors.items()
            )
            if not known and self._by in frame:  # a site with no slopes, or one that is constant
                sites = self._sites(frame.take(rows))
                known = any(
                    site in self._left_out.values()
                    or any(
                        o.site == site and label not in {f.label for f in o.recipe.factors}
                        for o in self._plain.values()
                    )
                    for site in sites
                )
            if known:
                advice = "" if self._pooled else " estimates='pooled' borrows its effect."
                self._notes.about(rule.name).warn(
                    "level_not_at_site", label, level=level, advice=advice
                )
            return known

        return excuse

    def _collected(
        self, parts: list[LinearPredictor], index: pd.Index, experiment: Any, own: bool
    ) -> LinearPredictors:
        self._notes.raise_warnings()
        columns = list(self._outcomes) if own else [part.column for part in parts]
        return LinearPredictors(parts, index, columns, experiment is not None and len(columns) == 1)
