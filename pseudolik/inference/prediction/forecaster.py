"""Which estimates predict which rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pseudolik.base.messages import InputError, listing, once, show
from pseudolik.base.notes import Notes
from pseudolik.design.experiments import number_repeats
from pseudolik.inference.prediction.linear_predictors import LinearPredictor, LinearPredictors
from pseudolik.inference.prediction.new_rows import encode_rows
from pseudolik.inference.record.fit import FitRecord, unknown_experiment
from pseudolik.inference.record.rules import (
    PredictionRule,
    has_pooled_predictions,
    penalized_rule,
    refit_rule,
)
from pseudolik.inference.sites.shrinkage import PooledRules
from pseudolik.inputs.data.frames import Frame
from pseudolik.inputs.data.levels import level_codes, near_twins
from pseudolik.inputs.data.vectors import read_vector

OWN = "own"
COMBINED = "combined"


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
        fixed_only: bool = False,
    ) -> None:
        """With `fixed_only`, the polygenic part of a kinship is left out."""
        plain = [replace(rule, polygenic=None) for rule in plain] if fixed_only else plain
        self._plain = {rule.name: rule for rule in plain}
        self._by = by
        self._left_out = left_out
        self._pooled = pooled
        self._notes = Notes()
        # Messages advise pooled predictions only to the families that have them.
        self._can_pool = all(has_pooled_predictions(rule.family) for rule in plain)
        self._can_pool &= not any(rule.polygenic for rule in plain)
        firsts = {rule.outcome: rule for rule in reversed(plain)}
        examples = [firsts[outcome] for outcome in dict.fromkeys(rule.outcome for rule in plain)]
        names = number_repeats([rule.recipe.response_name(rule.family) for rule in examples])
        # By the column of a prediction for each row's own site, one of its experiments.
        self._outcomes = dict(zip(names, examples, strict=True))

    @classmethod
    def of(
        cls, record: FitRecord, estimates: str, pooled: PooledRules, fixed_only: bool = False
    ) -> "Forecaster":
        if estimates == "pooled":
            record.refuse_kinship("estimates='pooled'", "Use 'refit' or 'penalized'.")
        rule_of = penalized_rule if estimates == "penalized" else refit_rule
        plain = list(map(rule_of, record.experiments))
        shrunk = pooled if estimates == "pooled" else None
        return cls(plain, record.by, record.left_out, shrunk, fixed_only)

    def _rule(self, name: str) -> PredictionRule:
        return self._plain[name] if self._pooled is None else self._pooled.rule(name, self._notes)

    def _asks_own_site(self, experiment: Any) -> bool:
        if experiment != OWN or OWN in self._plain:
            return False
        if self._by is None:
            raise InputError(
                "experiment='own' needs a model built with by=, which files before format version "
                "3 do not record. Name an experiment."
            )
        return True

    def _named_jobs(self, experiment: Any) -> list[_Job]:
        """Return a job for the named experiment or new site, or with None for every experiment."""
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
        if name == COMBINED:
            raise InputError(
                "A combined prediction takes its weights from held-out rows. Use "
                "model.cross_validate().predict(data, experiment='combined')."
            )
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

    def _own_site_jobs(self, frame: Frame) -> list[_Job]:
        """Return a job for each response and site, on that site's rows of the frame."""
        sites = self._sites(frame)
        jobs = []
        self._check_spelling(list(sites))
        fitted = {(rule.outcome, rule.site): name for name, rule in self._plain.items()}
        seen = {*(site for _, site in fitted), *self._left_out.values()}
        if self._pooled is None and (unseen := [site for site in sites if site not in seen]):
            raise InputError(
                f"The by column {show(self._by)} has {listing(unseen)}, which the fit did not see. "
                + (
                    "results.predict(estimates='pooled') predicts new sites."
                    if self._can_pool
                    else "Leave those rows out."
                )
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
                    advice = " results.predict(estimates='pooled') covers them."
                    self._notes.about(name).warn("site_left_out", advice=advice * self._can_pool)
        return jobs

    def on_training(self, record: FitRecord, experiment: Any) -> LinearPredictors:
        """Predict the rows of the fit, each experiment its own."""
        by_site = self._asks_own_site(experiment)
        if not (by_site or experiment is None):
            record.experiment(experiment)  # only these have rows
        jobs = self._named_jobs(None if by_site else experiment)
        column_of = {like.outcome: name for name, like in self._outcomes.items()}
        trained = [record.experiment(job.rule.name).required_training for job in jobs]
        rows = np.unique(np.concatenate([training.rows for training in trained]))
        forecasts = []
        for job, training in zip(jobs, trained, strict=True):
            rule = job.rule
            x = training.x
            response = training.response
            eta = (
                rule.family.equations.linear(rule.params, x, response.offset)
                if rule.fitted is None
                else rule.fitted
            )
            if rule.polygenic:
                eta = eta + rule.polygenic.of_training
            column = column_of[rule.outcome] if by_site else job.column
            output_rows = np.searchsorted(rows, training.rows)
            forecasts.append(
                LinearPredictor(rule, x, response.offset, eta, output_rows, column, response)
            )
        assert record.row_labels is not None
        return self._collected(forecasts, record.row_labels[rows], experiment, by_site)

    def on_new(self, data: Any, experiment: Any, offset: Any, exposure: Any) -> LinearPredictors:
        """Predict new rows. An `offset` or `exposure` goes to the experiments that had one."""
        frame = Frame(data.to_frame().T if isinstance(data, pd.Series) else data)
        by_site = self._asks_own_site(experiment)
        jobs = self._own_site_jobs(frame) if by_site else self._named_jobs(experiment)
        rules = [job.rule for job in jobs] or self._plain.values()
        options = {}
        for option, value in (("offset", offset), ("exposure", exposure)):
            if value is None:
                continue
            if not any(getattr(rule.recipe.offsets, option) for rule in rules):
                raise InputError(
                    f"No experiment asked for was fitted with {option}=. Leave it out."
                )
            options[option] = read_vector(frame, value, option)[0]
        several_sites = self._by is not None and (by_site or experiment is None)
        forecasts = []
        warned = set[str]()
        for job in jobs:
            rule = job.rule
            rows = np.arange(len(frame)) if job.rows is None else job.rows
            job_frame = frame if job.rows is None else frame.take(rows)
            given = {k: v[rows] for k, v in options.items() if getattr(rule.recipe.offsets, k)}
            excuse = partial(self._is_excused, rule, job_frame) if several_sites else None
            with once(warned):
                x, total = encode_rows(rule, job_frame, given, excuse)
                polygenic = rule.polygenic.effects.on(job_frame) if rule.polygenic else 0.0
            eta = rule.family.equations.linear(rule.params, x, total) + polygenic
            forecasts.append(LinearPredictor(rule, x, total, eta, rows, job.column, job_frame))
        return self._collected(forecasts, frame.index, experiment, by_site)

    def _is_excused(
        self, rule: PredictionRule, frame: Frame, label: str, level: str, rows: np.ndarray
    ) -> bool:
        """Let a level that one site lacks give NaN there, if it may be some other site's."""
        levels = {
            other.name: [c.levels or () for c in other.recipe.factors.values() if c.label == label]
            for other in self._plain.values()
        }
        known = any(level in map(str, seen) for codes in levels.values() for seen in codes)
        if not known and self._by in frame:  # the rows' site may have no slopes for this factor
            without = {other.site for other in self._plain.values() if not levels[other.name]}
            sites = self._sites(frame.take(rows))
            known = not {*without, *self._left_out.values()}.isdisjoint(sites)
        if known:
            can_borrow = self._can_pool and not self._pooled
            advice = " estimates='pooled' borrows its effect." if can_borrow else ""
            self._notes.about(rule.name).warn(
                "level_not_at_site", label, level=level, advice=advice
            )
        return known

    def _collected(
        self, forecasts: list[LinearPredictor], index: pd.Index, experiment: Any, by_site: bool
    ) -> LinearPredictors:
        self._notes.raise_warnings()
        columns = list(self._outcomes) if by_site else [forecast.column for forecast in forecasts]
        return LinearPredictors(
            forecasts, index, columns, experiment is not None and len(columns) == 1
        )
