"""The columns of a journal's table: an experiment's, a class's, or a pooled one."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pseudolik.base.notes import Notes
from pseudolik.inference.record.experiment import ExperimentRecord
from pseudolik.inference.record.fit import FitRecord
from pseudolik.inference.sites.groups import Group, chosen_group, doubt_units, site_groups
from pseudolik.inference.sites.pooled import for_pooling, pooled_tables
from pseudolik.inputs.formula.contrasts import TermCode
from pseudolik.results.report.estimate_frames import is_selective
from pseudolik.results.report.labels import Labels


@dataclass(frozen=True)
class Column:
    heading: str
    experiments: Sequence[ExperimentRecord]  # one, or the sites that were pooled
    estimates: pd.DataFrame  # by the label of a design's column: coef, its test and its interval
    joint_pvalue: Callable[[list[str]], float]  # that all of those labels' coefficients are 0

    @property
    def terms(self) -> list[TermCode]:
        return [term for e in self.experiments for term in e.model_columns.recipe.terms]

    @property
    def ratio(self) -> str | None:
        """What the exponential of a coefficient is."""
        names = {experiment.family.words.ratio for experiment in self.experiments}
        return names.pop() if len(names) == 1 else "mean ratio"

    def reference(self, name: str) -> Any:
        """Return the level that a factor's term is compared with, in most of the experiments."""
        levels = [a for term in self.terms if term.name == name for a in term.references.values()]
        return Counter(levels).most_common(1)[0][0] if levels else None


def of_experiments(record: FitRecord, tidy: pd.DataFrame, labels: Labels) -> list[Column]:
    """Return a column for each experiment, or for each class of a multinomial one."""
    named = tidy.assign(parameter=record.names)

    def joint_pvalue(estimates: pd.DataFrame, names: list[str]) -> float:
        if is_selective(tidy) or record.curve_pvalues is None:
            return _bonferroni(estimates, names)
        return record.curve_pvalues.get(estimates.loc[names[0], "parameter"], np.nan)

    columns = []
    for experiment in record.experiments:
        equations = experiment.family.equations
        own = named.iloc[record.param_slices[experiment.name]]
        level = partial(labels.level, experiment.response_name)
        against = [f": {level(name)} vs {level(equations.baseline)}" for name in equations.classes]
        for number, suffix in enumerate(against or [""]):
            estimates = own.iloc[number :: equations.count].set_axis(experiment.recipe.labels)
            heading = labels.experiment(experiment) + suffix
            test = partial(joint_pvalue, estimates)
            columns.append(Column(heading, [experiment], estimates, test))
    return columns


def of_pooled(
    record: FitRecord, random: bool, alpha: float, labels: Labels, notes: Notes
) -> list[Column]:
    """Return the same for each response that has sites, or else for what `pooled` would take."""
    record = for_pooling(record, notes)
    groups: list[Group] = site_groups(record)
    for group in groups:
        doubt_units(group, notes)
    columns = []
    for group in groups or [chosen_group(record, None, notes)]:
        table, inputs = pooled_tables(record, group, random, alpha, notes)
        # A site that lends only its intercept is not one that the effects rest on.
        lenders = {name for label, name in inputs.index if not label.startswith("Intercept")}
        sites = [site for site in group if site.name in lenders]
        sites = sites or [site for site in group if site.can_be_pooled]
        response, equations = sites[0].response_name, sites[0].family.equations
        name = labels.name(response) if groups else "Pooled"
        level = partial(labels.level, response)
        if not equations.classes:
            columns.append(Column(name, sites, table, partial(_bonferroni, table)))
        for each in equations.classes:
            own = table[table.index.str.endswith(f"[{each}]")]
            own = own.set_axis(own.index.str.removesuffix(f"[{each}]"))
            heading = f"{name}: {level(each)} vs {level(equations.baseline)}"
            columns.append(Column(heading, sites, own, partial(_bonferroni, own)))
    return columns


def _bonferroni(estimates: pd.DataFrame, names: list[str]) -> float:
    """Test several coefficients at once, where only their own p-values are valid."""
    return min(len(names) * estimates.loc[names, "pvalue"].min(), 1.0)
