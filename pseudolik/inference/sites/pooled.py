"""The pooled effect of each column that a group of experiments shares."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pseudolik.base.distributions import critical_value, two_sided
from pseudolik.base.notes import Notes
from pseudolik.inference.record.directions import in_one_direction
from pseudolik.inference.record.estimands import Estimand, estimands
from pseudolik.inference.record.experiment import too_small
from pseudolik.inference.record.fit import FitRecord
from pseudolik.inference.record.ratios import with_ratios
from pseudolik.inference.sites.groups import Group, chosen_group
from pseudolik.inference.sites.meta_analysis import PooledEffect, pool
from pseudolik.inference.sites.pooling_inputs import Member, PoolingInputs

_COLUMNS = ["coef", "std_err", "pvalue", "ci_lower", "ci_upper", "tau2", "i2"]
_COLUMNS += ["heterogeneity_pvalue", "pi_lower", "pi_upper", "n_experiments"]


@dataclass(frozen=True)
class PooledColumn:
    """One effect, in the experiments that estimate it."""

    label: str
    members: list[Member]


class SitePool:
    """The experiments of one group that have estimates, by what their coefficients mean."""

    def __init__(self, record: FitRecord, group: Group) -> None:
        self.experiments = [site for site in group if site.can_be_pooled]
        self.inputs = PoolingInputs(record, self.experiments)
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

    def pooled(self, column: PooledColumn, random: bool) -> PooledEffect:
        coef, cov, df = self.inputs.of(column.members)
        return pool(coef, cov, random, df)

    def rows(self, notes: Notes) -> list[PooledColumn]:
        """Return each label's commonest estimand, and say what that leaves out."""
        variants: dict[str, list[PooledColumn]] = {}
        for column in self.columns.values():
            variants.setdefault(column.label, []).append(column)
        pooled = []
        left_out = dict[tuple[str, ...], list[str]]()
        lone = []
        for label, columns in variants.items():
            best = max(columns, key=lambda column: len(column.members))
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
    """Return a row for each column that two of the `group` estimate alike.

    The prediction interval adds tau2 to the variance (Higgins, Thompson and Spiegelhalter 2009).
    """
    if small := too_small(group):
        notes.add("small_unpooled", where=small)
    if failed := [site.name for site in group if not site.converged]:
        notes.warn("unconverged_unpooled", where=failed)
    sites = SitePool(record, group)
    columns = sites.rows(notes)
    table = pd.DataFrame(
        [vars(sites.pooled(column, random)) for column in columns],
        pd.Index([column.label for column in columns], name="column"),
        list(PooledEffect.__annotations__),
        dtype=float,
    )
    coef, error, df = (table[key].to_numpy() for key in ("coef", "std_err", "df"))
    critical = critical_value(alpha, df)
    narrow = 2 * critical * error < critical_value(alpha) * table["fixed_std_err"]
    if too_narrow := table.index[narrow].tolist():
        notes.warn("close_agreement", too_narrow)
    prediction_reach = critical * np.sqrt(error**2 + table["tau2"].to_numpy()) if random else np.nan
    with np.errstate(all="ignore"):
        pvalue = two_sided(coef / error, df)
    table = table.assign(
        pvalue=pvalue,
        ci_lower=coef - critical * error,
        ci_upper=coef + critical * error,
        pi_lower=coef - prediction_reach,
        pi_upper=coef + prediction_reach,
        n_experiments=np.array([len(column.members) for column in columns], dtype=int),
    )
    return table[_COLUMNS]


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
    if exponentiate:
        names = {site.family.words.ratio for site in group}
        name = names.pop() if len(names) == 1 else "mean ratio"  # of counts and of amounts
        intercepts = {label for site in group for label in site.labels[: site.intercepts]}
        table = with_ratios(table, [(name, label in intercepts) for label in table.index])
    notes.raise_warnings()
    table.attrs["notes"] = notes.texts
    return table
