"""The pooled effect of each column that a group of experiments shares."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pseudolik.inference.statistics import critical_value, two_sided
from pseudolik.notes import Notes
from pseudolik.record.estimands import Estimand, estimands
from pseudolik.record.fit import FitRecord
from pseudolik.sites.groups import Group, chosen_group
from pseudolik.sites.meta_analysis import PooledEffect, pool
from pseudolik.sites.pooling_inputs import Member, PoolingInputs

_COLUMNS = [
    *("coef", "std_err", "pvalue", "ci_lower", "ci_upper"),
    *("tau2", "i2", "heterogeneity_pvalue", "pi_lower", "pi_upper", "n_experiments"),
]


@dataclass(frozen=True)
class Column:
    """One effect, in the experiments that estimate it."""

    label: str
    members: list[Member]


class SitePool:
    """The experiments of one group that have estimates, by what their coefficients mean."""

    def __init__(self, record: FitRecord, group: Group) -> None:
        self.experiments = [one for one in group if one.converged and not one.null_only]
        self.inputs = PoolingInputs(record, self.experiments)
        self.columns: dict[Estimand, Column] = {}
        self.entangled: dict[str, list[str]] = {}  # by label, where it absorbs an aliased column
        for one in self.experiments:
            own, loadings = (
                estimands(one.model_columns.recipe, one.family),
                one.model_columns.loadings,
            )
            for position, (label, row) in enumerate(zip(one.labels, loadings, strict=True)):
                if np.count_nonzero(row) > 1:
                    self.entangled.setdefault(label, []).append(one.name)
                else:
                    column = self.columns.setdefault(own[int(row.argmax())], Column(label, []))
                    column.members.append((one, position))

    def pooled(self, column: Column, random: bool) -> PooledEffect:
        coef, cov, df = self.inputs.of(column.members)
        return pool(coef, cov, random, df)

    def rows(self, notes: Notes) -> list[Column]:
        """Return each label's commonest sense, and say what that leaves out."""
        variants: dict[str, list[Column]] = {}
        for column in self.columns.values():
            variants.setdefault(column.label, []).append(column)
        found, unlike, lone = [], dict[tuple[str, ...], list[str]](), []
        for label, own in variants.items():
            best = max(own, key=lambda column: len(column.members))
            if len(best.members) > 1:
                found.append(best)
            elif len(own) == 1:
                lone.append(label)
            others = [c for c in own if len(own) > 1 and (c is not best or len(c.members) < 2)]
            if names := tuple(one.name for column in others for one, _ in column.members):
                unlike.setdefault(names, []).append(label)
        for names, labels in unlike.items():
            say = notes.add if all(a.startswith("Intercept") for a in labels) else notes.warn
            say("unlike_estimands", labels, where=names)
        for label, where in self.entangled.items():
            say = notes.add if label.startswith("Intercept") else notes.warn
            say("aliased_unpooled", label, where=where)
        if lone:
            notes.add("estimated_once", lone)
        return found


def table(
    record: FitRecord, group: Group, random: bool, alpha: float, notes: Notes
) -> pd.DataFrame:
    if null_only := [one.name for one in group if one.null_only]:
        notes.add("small_unpooled", where=null_only)
    if failed := [one.name for one in group if not one.converged]:
        notes.warn("unconverged_unpooled", where=failed)
    sites = SitePool(record, group)
    columns = sites.rows(notes)
    found = pd.DataFrame(
        [vars(sites.pooled(column, random)) for column in columns],
        pd.Index([column.label for column in columns], name="column"),
        list(PooledEffect.__annotations__),
        dtype=float,
    )
    coef, error, df = (found[key].to_numpy() for key in ("coef", "std_err", "df"))
    critical = critical_value(alpha, df)
    if lucky := found.index[2 * critical * error < critical_value(alpha) * found["least"]].tolist():
        notes.warn("close_agreement", lucky)
    ahead = critical * np.sqrt(error**2 + found["tau2"].to_numpy()) if random else np.nan
    with np.errstate(all="ignore"):
        pvalue = two_sided(coef / error, df)
    found = found.assign(
        pvalue=pvalue,
        ci_lower=coef - critical * error,
        ci_upper=coef + critical * error,
        pi_lower=coef - ahead,
        pi_upper=coef + ahead,
        n_experiments=np.array([len(column.members) for column in columns], dtype=int),
    )
    return found[_COLUMNS]


def pooled_frame(record: FitRecord, experiments: Any, random: bool, alpha: float) -> pd.DataFrame:
    notes = Notes()
    found = table(record, chosen_group(record, experiments, notes), random, alpha, notes)
    notes.raise_warnings()
    found.attrs["notes"] = notes.texts
    return found
