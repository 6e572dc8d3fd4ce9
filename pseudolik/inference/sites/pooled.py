"""The pooled effect of each column that a group of experiments shares."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pseudolik.base.distributions import critical_value, two_sided
from pseudolik.base.linalg import SINGLE_PRECISION
from pseudolik.base.notes import Notes
from pseudolik.inference.record.directions import in_one_direction
from pseudolik.inference.record.estimands import Estimand, estimands
from pseudolik.inference.record.experiment import WorkingEstimates, support, too_small
from pseudolik.inference.record.fit import FitRecord
from pseudolik.inference.record.ratios import with_ratios
from pseudolik.inference.sites.groups import Group, chosen_group, on_one_scale
from pseudolik.inference.sites.meta_analysis import PooledEffect, pool
from pseudolik.inference.sites.pooling_inputs import ColumnInputs, Member, PoolingInputs
from pseudolik.inference.sites.working_estimates import has_events

_COLUMNS = ["coef", "std_err", "pvalue", "ci_lower", "ci_upper", "tau2", "i2"]
_COLUMNS += ["heterogeneity_pvalue", "pi_lower", "pi_upper", "n_experiments"]
_COLUMNS += ["tau2_lower", "tau2_upper"]
_FIGURES = ["coef", "std_err", "df", "tau2", "i2", "heterogeneity_pvalue", "fixed_std_err"]
_FEW_EVENTS = 10  # a site, below which the bias of an intercept passes about 0.05
_ENOUGH_SITES = 5  # for the interval of a new site to say much


@dataclass(frozen=True)
class PooledColumn:
    """One effect, in the experiments that estimate it."""

    label: str
    members: list[Member]


def _pool(inputs: ColumnInputs, random: bool) -> PooledEffect:
    return pool(inputs.coef, inputs.cov, random, inputs.df, inputs.events)


class SitePool:
    """The experiments of one group that have estimates, by what their coefficients mean."""

    def __init__(self, record: FitRecord, group: Group) -> None:
        self.experiments = [site for site in group if site.can_be_pooled]
        self.columns: dict[Estimand, PooledColumn] = {}
        self.entangled: dict[str, list[str]] = {}  # by label, where it absorbs an aliased column
        for site in self.experiments:
            by_column = estimands(site.model_columns.recipe, site.family)
            loadings = site.model_columns.loadings
            for position, (label, row) in enumerate(zip(site.labels, loadings, strict=True)):
                if np.count_nonzero(row) > 1:
                    self.entangled.setdefault(label, []).append(site.name)
                else:
                    estimand = by_column[int(row.argmax())]
                    column = self.columns.setdefault(estimand, PooledColumn(label, []))
                    column.members.append((site, position))
        members = [column.members for column in self.columns.values()]
        self.inputs = PoolingInputs(record, self.experiments, members)

    def pooled(self, column: PooledColumn, random: bool) -> PooledEffect:
        return _pool(self.inputs.of(column.members), random)

    def rows(self, notes: Notes) -> list[PooledColumn]:
        """Return each label's commonest estimand, and say what that leaves out."""
        variants: dict[str, list[PooledColumn]] = {}
        for column in self.columns.values():
            variants.setdefault(column.label, []).append(column)
        pooled = []
        left_out = dict[tuple[str, ...], list[str]]()
        lone = []
        for label, columns in variants.items():
            best = max(columns, key=lambda column: support([site for site, _ in column.members]))
            if len(best.members) > 1:
                pooled.append(best)
            elif len(columns) == 1:
                lone.append(label)
            unpooled = [column for column in columns if column is not best or len(best.members) < 2]
            others = unpooled if len(columns) > 1 else []
            if names := tuple(site.name for column in others for site, _ in column.members):
                left_out.setdefault(names, []).append(label)
        for names, labels in left_out.items():
            say = notes.add if all(a.startswith("Intercept") for a in labels) else notes.warn
            say("unlike_estimands", labels, where=names)
        for label, where in self.entangled.items():
            say = notes.add if label.startswith("Intercept") else notes.warn
            say("aliased_unpooled", label, where=where)
        if lone:
            notes.add("estimated_once", lone)
        return pooled


def pooled_table(
    record: FitRecord, group: Group, random: bool, alpha: float, notes: Notes
) -> pd.DataFrame:
    """Return a row for each column that two of the `group` estimate alike."""
    return pooled_tables(record, group, random, alpha, notes)[0]


def pooled_tables(
    record: FitRecord, group: Group, random: bool, alpha: float, notes: Notes
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the `pooled_table`, and what went into it by column and experiment."""
    if small := too_small(group):
        notes.add("small_unpooled", where=small)
    if failed := [site.name for site in group if not site.converged]:
        notes.warn("unconverged_unpooled", where=failed)
    sites = SitePool(record, group)
    columns = sites.rows(notes)
    inputs = [sites.inputs.of(column.members) for column in columns]
    effects = [_pool(each, random) for each in inputs]
    table = pd.DataFrame(
        [[getattr(effect, name) for name in _FIGURES] for effect in effects],
        pd.Index([column.label for column in columns], name="column"),
        _FIGURES,
        dtype=float,
    )
    coef, error, df = (table[key].to_numpy() for key in ("coef", "std_err", "df"))
    critical = critical_value(alpha, df)
    narrow = 2 * critical * error < critical_value(alpha) * table["fixed_std_err"]
    if too_narrow := table.index[narrow].tolist():
        notes.warn("close_agreement", too_narrow)
    reach, tau2_lower, tau2_upper = spread = np.full((3, len(table)), np.nan)
    for n, effect in enumerate(effects if random else ()):
        spread[:, n] = effect.new_site_reach(alpha), *effect.tau2_limits(alpha)
    with np.errstate(all="ignore"):
        pvalue = two_sided(coef / error, df)
    table = table.assign(
        pvalue=pvalue,
        ci_lower=coef - critical * error,
        ci_upper=coef + critical * error,
        pi_lower=coef - reach,
        pi_upper=coef + reach,
        n_experiments=np.array([len(column.members) for column in columns], dtype=int),
        tau2_lower=tau2_lower,
        tau2_upper=tau2_upper,
    )
    by_site = _inputs_table(columns, inputs, table["tau2"].to_numpy())
    _note_inputs(sites, by_site, notes)
    if intercepts := [
        column.label
        for column, each in zip(columns, inputs, strict=True)
        if all(j < site.intercepts for site, j in column.members)
        and np.median(each.events) < _FEW_EVENTS
    ]:
        notes.add("intercept_of_few_events", intercepts)
    return table[_COLUMNS], by_site


def _inputs_table(
    columns: list[PooledColumn], inputs: list[ColumnInputs], tau2: np.ndarray
) -> pd.DataFrame:
    keys: list[tuple[str, str]] = []
    rows: list[tuple[float, ...]] = []
    for column, each, between in zip(columns, inputs, tau2, strict=True):
        ones = np.ones(len(each.coef))
        weights = np.linalg.solve(each.cov + between * np.diag(ones), ones)
        errors = np.sqrt(np.maximum([each.cov.diagonal(), each.own_variance], 0))
        own = [site.params[j] for site, j in column.members]
        keys += [(column.label, site.name) for site, _ in column.members]
        rows += zip(each.coef, errors[0], weights / weights.sum(), own, errors[1], strict=True)
    index = pd.MultiIndex.from_tuples(keys, names=["column", "experiment"])
    names = ["coef", "std_err", "weight", "own_coef", "own_std_err"]
    return pd.DataFrame(rows, index, names, dtype=float)


def departures(by_site: pd.DataFrame) -> pd.Series:
    """Return how far each input is from the fit's own figures, in its standard errors."""
    moves = by_site[["coef", "std_err"]] - by_site[["own_coef", "own_std_err"]].to_numpy()
    distance = moves.abs().sum(axis=1) / by_site["std_err"]
    return distance[distance > SINGLE_PRECISION]


def _note_inputs(sites: SitePool, by_site: pd.DataFrame, notes: Notes) -> None:
    """Say where the inputs are not the printed estimates, and where they are not the best ones."""
    working = sites.inputs.working
    if len(moved := departures(by_site).sort_values(ascending=False, kind="stable")):
        notes.add("inputs_differ", where=list(moved.index.unique("experiment")))
    if not all(each.settled for each in working.values()):
        notes.warn("inputs_unsettled")
    if any(each.n_sites != len(working) for each in working.values()):
        notes.add("inputs_of_other_sites")
    if older := [
        site.name
        for site in sites.experiments
        if site.is_from_older_file and has_events(site.family) and site.name not in working
    ]:
        notes.warn("inputs_of_older_file", where=older)


def with_working_estimates(record: FitRecord) -> FitRecord:
    """Return the record with all that pooling takes from its rows, so that it can lose them."""
    aligned, turned = in_one_direction(record)
    scales = [site.family.effect_scale for site in record.experiments]
    working: dict[str, WorkingEstimates] = {}
    for group in on_one_scale(aligned.experiments):
        if scales.count(group[0].family.effect_scale) > 1:
            working |= SitePool(aligned, group).inputs.working
    for name in working.keys() & turned:
        working[name] = replace(working[name], params=-working[name].params)
    experiments = (replace(site, working=working.get(site.name)) for site in record.experiments)
    return replace(record, experiments=tuple(experiments))


def for_pooling(record: FitRecord, notes: Notes) -> FitRecord:
    """Return the record with its responses `in_one_direction`, and say which were turned."""
    record, turned = in_one_direction(record)
    for name in turned:
        notes.about(name).add("response_turned", levels=record.experiment(name).levels)
    return record


def pooled_frame(
    record: FitRecord, experiments: Any, random: bool, alpha: float, exponentiate: bool
) -> pd.DataFrame:
    notes = Notes()
    record = for_pooling(record, notes)
    group = chosen_group(record, experiments, notes)
    table = pooled_table(record, group, random, alpha, notes)
    _note_few_sites(table, random, notes)
    if exponentiate:
        names = {site.family.words.ratio for site in group}
        name = names.pop() if len(names) == 1 else "mean ratio"  # of counts and of amounts
        intercepts = {label for site in group for label in site.labels[: site.intercepts]}
        table = with_ratios(table, [(name, label in intercepts) for label in table.index])
    notes.raise_warnings()
    table.attrs["notes"] = notes.texts
    return table


def _note_few_sites(table: pd.DataFrame, random: bool, notes: Notes) -> None:
    counts = table["n_experiments"]
    if random and (pairs := table.index[counts == 2].tolist()):
        notes.add("two_sites", pairs)
    if random and (few := table.index[(counts > 2) & (counts < _ENOUGH_SITES)].tolist()):
        notes.add("few_sites", few, least=_ENOUGH_SITES)


def inputs_frame(record: FitRecord, experiments: Any, random: bool) -> pd.DataFrame:
    notes = Notes()
    record = for_pooling(record, notes)
    group = chosen_group(record, experiments, notes)
    table = pooled_tables(record, group, random, 0.05, notes)[1]
    notes.raise_warnings()
    table.attrs["notes"] = notes.texts
    return table
