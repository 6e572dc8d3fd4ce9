"""Each site as the pooled model of the others predicts it."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from pseudolik.base.messages import InputError, in_experiment, listing, plural
from pseudolik.base.notes import Notes
from pseudolik.base.runtime import one_blas_thread
from pseudolik.design.description import Design
from pseudolik.design.problem import ExperimentData
from pseudolik.design.recipe import NO_OFFSETS
from pseudolik.inference.estimation.assembly import assemble
from pseudolik.inference.record.directions import in_same_order
from pseudolik.inference.record.rules import PredictionRule, has_pooled_predictions
from pseudolik.inference.sites.groups import doubt_units
from pseudolik.inference.sites.shrinkage import Shrinkage
from pseudolik.inputs.data.frames import Frame
from pseudolik.resampling.runner import FAILURES
from pseudolik.search.options import FitOptions
from pseudolik.search.selection.search import select


@dataclass(frozen=True)
class Sites:
    """A model's experiments, by their numbers."""

    by_site: dict[str, list[int]]
    by_outcome: list[list[int]]  # those that model one response, each at a site of its own

    @classmethod
    def of(cls, design: Design) -> "Sites":
        """A site is a level of `by`, or else the experiments that were given one table."""
        by_table: dict[Hashable, list[int]] = {}
        for k, (named, table) in enumerate(
            zip(design.experiments, design.sources.tables, strict=True)
        ):
            by_table.setdefault(table if named.site is None else named.site, []).append(k)
        firsts = [design.experiments[members[0]] for members in by_table.values()]
        names = [first.name if first.site is None else first.site for first in firsts]
        by_site = dict(zip(names, by_table.values(), strict=True))
        if len(by_site) < 2:
            raise InputError(
                "validate_sites needs two or more sites. Build the model with by='<site column>', "
                "or give each study a table of its own. For one site, use cross_validate."
            )
        _check_subjects(design, by_site)
        by_outcome: dict[Hashable, list[int]] = {}
        one_each = design.by is None and len(by_site) == len(design.experiments)
        for k, named in enumerate(design.experiments):
            response = named.formula if design.by else "" if one_each else named.response_name
            key = response, named.family.name, named.family.link_name
            by_outcome.setdefault(key, []).append(k)
        sites = cls(by_site, list(by_outcome.values()))
        sites._check_outcomes(design)
        return sites

    def _check_outcomes(self, design: Design) -> None:
        for members in self.by_outcome:
            named = design.experiments[members[0]]
            at_one_site = any(len({*members} & {*own}) > 1 for own in self.by_site.values())
            with in_experiment(named.name):
                if not has_pooled_predictions(named.family):
                    raise InputError(
                        f"the {named.family.name} family has no pooled predictions, so no site can "
                        "be validated. Model one class against the rest as binomial."
                    )
                if len(members) < 2 or at_one_site:
                    raise InputError(
                        "validate_sites needs each response once at each of several sites, with "
                        "one name, family and link. Rename it, or leave this experiment out."
                    )

    def outcome_of(self, k: int) -> list[int]:
        return next(members for members in self.by_outcome if k in members)


def _check_subjects(design: Design, by_site: dict[str, list[int]]) -> None:
    """Refuse sites that share subjects, whose responses would leak into the fit."""
    experiments = design.problem.experiments
    subjects = {
        site: np.unique(np.concatenate([experiments[k].subjects for k in members]))
        for site, members in by_site.items()
    }
    if sum(map(len, subjects.values())) == design.problem.n_subjects:
        return
    for first, second in combinations(subjects, 2):
        if count := len(np.intersect1d(subjects[first], subjects[second])):
            raise InputError(
                f"The sites {first!r} and {second!r} share {plural(count, 'subject')}, so neither "
                "is new to a fit of the other. Keep each subject at one site, or pass "
                "subject=False if the sites are independent."
            )


@dataclass(frozen=True)
class FitWithout:
    """What the fit without one site says of it."""

    selected: list[str]
    rules: dict[int, PredictionRule]  # by the number of each of its experiments
    converged: bool
    notes: Notes


def fit_without(design: Design, sites: Sites, site: str, options: FitOptions) -> FitWithout | str:
    """Select and pool on the other sites. A failure is returned as its text."""
    held_out = sites.by_site[site]
    training = design.without(held_out)
    notes = Notes()
    rules = {}
    try:
        with one_blas_thread():
            selection = select(training.searched.problem, options)
            record, _ = assemble(training, selection, options)
            for k in held_out:
                named = design.experiments[k]
                others = [design.experiments[n].name for n in sites.outcome_of(k) if n != k]
                group = list(map(record.experiment, others))
                if not any(e.can_be_pooled for e in group):
                    raise InputError("No other site has estimates to pool.")
                doubt_units(group, notes)
                rules[k] = Shrinkage(record, group).newcomer(group[0], named.name, site)
    except FAILURES as error:
        return str(error)
    return FitWithout(record.selected, rules, selection.converged, notes)


def check_directions(design: Design, sites: Sites) -> None:
    """Refuse a response whose levels stand in another order at some site."""
    for members in sites.by_outcome:
        firsts = {design.experiments[k].levels: design.experiments[k].name for k in members}
        for (a, first), (b, second) in combinations(firsts.items(), 2):
            if a and b and not in_same_order(a, b):
                raise InputError(
                    f"The response has the levels {listing(a)} in experiment {first!r}, and "
                    f"{listing(b)} in {second!r}. Give them one order."
                )


@dataclass(frozen=True)
class HeldOutSite:
    """One experiment's rows that have a prediction, with their responses."""

    number: int  # of the experiment
    rule: PredictionRule
    data: ExperimentData
    rows: np.ndarray  # among the experiment's
    eta: np.ndarray  # with the offset

    @classmethod
    def of(
        cls, design: Design, k: int, frame: Frame, rule: PredictionRule, notes: Notes
    ) -> "HeldOutSite":
        """Predict experiment k, whose rows are the `frame`. Its offset is as the model read it."""
        data = design.problem.experiments[k]

        def excuse(label: str, level: str, rows: np.ndarray) -> bool:
            notes.about(data.name).warn("level_only_here", label, level=level, count=len(rows))
            return True

        with in_experiment(data.name):
            x, _ = replace(rule.recipe, offsets=NO_OFFSETS).encode_formula(frame, excuse)
            eta = rule.family.equations.linear(rule.params, x, data.response.offset)
            if not len(rows := np.flatnonzero(~np.isnan(eta))):
                raise InputError(
                    "no row has all of the terms that the other sites selected. Leave those that "
                    "it does not measure out of the formula."
                )
        if len(rows) < data.n_rows:
            notes.about(data.name).add("rows_unpredicted", count=data.n_rows - len(rows))
        others = set(range(len(design.experiments))) - {k}
        (data,) = (
            design.problem.without_predictors([k]).subset({k: rows}, leave_out=others).experiments
        )
        return cls(k, rule, data, rows, eta[rows])
