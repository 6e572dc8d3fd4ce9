"""The tables that stand for many experiments in a compact summary."""

import numpy as np
import pandas as pd

from pseudolik.base.messages import plural, span
from pseudolik.base.notes import Notes
from pseudolik.inference.record.experiment import with_whole_model
from pseudolik.inference.record.fit import FitRecord
from pseudolik.inference.sites.groups import Group, doubt_units, site_groups
from pseudolik.inference.sites.pooled import for_pooling, pooled_table
from pseudolik.results.report.estimate_frames import is_selective, strength
from pseudolik.results.report.formats.render import Table, interval_header, number, probability
from pseudolik.results.report.labels import printed

_BLOCK = 5  # signs between spaces


def overview(record: FitRecord, tidy: pd.DataFrame, alpha: float) -> tuple[list[Table], list[str]]:
    """Pool the sites of each response, and give the signs of all other experiments.

    Pooled effects do not allow for selection, so a selective report has signs alone.
    """
    notes = Notes()
    record = for_pooling(record, notes)
    groups = [] if is_selective(tidy) else site_groups(record)
    inside = {experiment.name for group in groups for experiment in group}
    others = [experiment for experiment in record.experiments if experiment.name not in inside]
    tables = [_sizes(groups, others)]
    for group in groups:
        doubt_units(group, notes)
        tables.append(_pooled(group, pooled_table(record, group, True, alpha, notes), alpha))
    if others:
        tables.append(_signs(others, tidy, alpha))
    return tables, notes.texts


def _sizes(groups: list[Group], others: Group) -> Table:
    """Return a row for each group of sites and each other experiment, with ranges of figures."""
    rows = []
    named = [(f"{printed(sites[0].response_name)} ({len(sites)})", sites) for sites in groups]
    for name, sites in named + [(f"{n}. {printed(e.name)}", [e]) for n, e in enumerate(others, 1)]:
        families = ", ".join(dict.fromkeys(e.family.name for e in sites))
        family = sites[0].family
        scales = [e.scale for e in with_whole_model(sites) or sites]
        event = ", ".join(dict.fromkeys(e.event for e in sites if e.event))
        if n_events := sum(e.n_events or 0 for e in sites):
            event = f"{n_events} events"
        counts = span([e.n_rows for e in sites], "d"), str(sum(e.n_dropped for e in sites))
        dispersion = span(scales, ".3g") if family.takes_scale else ""
        rows.append([name, families, family.link_name, *counts, dispersion, event])
    header = ["Experiments", "Family", "Link", "Rows", "Dropped", "Dispersion", "Event"]
    width = 7 if any(row[-1] for row in rows) else 6
    return Table([row[:width] for row in rows], header[:width], "lllrrrl"[:width])


def _pooled(group: Group, table: pd.DataFrame, alpha: float) -> Table:
    rows = []
    for row in table.itertuples():
        test = number(row.coef), number(row.std_err), probability(row.pvalue)
        spread = (number(value, 3) for value in (row.ci_lower, row.ci_upper, np.sqrt(row.tau2)))
        rows.append(
            [printed(str(row.Index)), *test, *spread, f"{row.i2:.0%}", str(row.n_experiments)]
        )
    header = ["", "coef", "std err", "P>|t|", *interval_header(alpha), "tau", "I2", "k"]
    title = f"{printed(group[0].response_name)}: random effects pooled over k experiments"
    return Table(rows, header, "l" + "r" * 8, title)


def _signs(experiments: Group, tidy: pd.DataFrame, alpha: float) -> Table:
    """Return a row for each column, with a mark for its sign in each experiment."""
    names = [experiment.name for experiment in experiments]
    slopes = tidy[tidy["experiment"].isin(names) & (tidy["predictor"] != "Intercept")]
    spread = {"std_err": "std err"}
    if is_selective(tidy):
        spread = dict(zip(("ci_lower", "ci_upper"), interval_header(alpha), strict=True))
    rows = []
    for label, column in slopes.groupby("column", sort=False):
        marks = np.where(column["pvalue"] < alpha, np.where(column["coef"] > 0, "+", "-"), ".")
        signs = "".join(pd.Series(marks, column["experiment"]).reindex(names, fill_value="_"))
        best = column.iloc[int(np.argmax(strength(column).fillna(-1)))]
        strip = " ".join(signs[low : low + _BLOCK] for low in range(0, len(signs), _BLOCK))
        strongest = (
            printed(best["experiment"]),
            number(best["coef"]),
            *map(number, best[list(spread)]),
        )
        rows.append([printed(str(label)), strip, *strongest])
    header = ["", f"1 to {len(names)}", "strongest", "coef", *spread.values()]
    note = f"+ and -: significant at {100 * alpha:g}%. Dot: not so. Underscore: no estimate."
    align = "lllr" + "r" * len(spread)
    return Table(rows, header, align, f"Signs in {plural(len(names), 'experiment')}", note)
