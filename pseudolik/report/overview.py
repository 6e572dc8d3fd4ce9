"""The tables that stand for many experiments in a compact summary."""

import numpy as np
import pandas as pd

from pseudolik.messages import plural
from pseudolik.notes import Notes
from pseudolik.record.fit import FitRecord
from pseudolik.report.render import Table, number, probability
from pseudolik.sites import pooled
from pseudolik.sites.groups import Group, doubt_units, site_groups

_BLOCK = 5  # signs between spaces


def overview(record: FitRecord, tidy: pd.DataFrame, alpha: float) -> tuple[list[Table], list[str]]:
    """Pool the sites of each response, and give the signs of all other experiments."""
    notes, groups = Notes(), site_groups(record)
    inside = {one.name for group in groups for one in group}
    others = [one for one in record.experiments if one.name not in inside]
    tables = [_sizes(groups, others)]
    for group in groups:
        doubt_units(group, notes)
        tables.append(_pooled(group, pooled.table(record, group, True, alpha, notes), alpha))
    if others:
        tables.append(_signs(others, tidy, alpha))
    return tables, notes.texts


def _span(values: list[float], form: str) -> str:
    low, high = (format(value, form) for value in (min(values), max(values)))
    return low if low == high else f"{low} to {high}"


def _sizes(groups: list[Group], others: Group) -> Table:
    rows = []
    named = [(f"{own[0].response_name} ({len(own)})", own) for own in groups]
    for name, own in named + [(f"{n}. {one.name}", [one]) for n, one in enumerate(others, 1)]:
        whole = [one for one in own if not one.null_only] or own
        events = sum(one.n_events or 0 for one in own)
        rows.append(
            [
                name,
                ", ".join(dict.fromkeys(one.family.name for one in own)),
                own[0].family.link_name,
                _span([one.n_rows for one in own], "d"),
                str(sum(one.n_dropped for one in own)),
                _span([one.scale for one in whole], ".3g") if own[0].family.takes_scale else "",
                f"{events} events"
                if events
                else ", ".join(dict.fromkeys(e.event for e in own if e.event)),
            ]
        )
    header = ["Experiments", "Family", "Link", "Rows", "Dropped", "Dispersion", "Event"]
    width = 7 if any(row[-1] for row in rows) else 6
    return Table([row[:width] for row in rows], header[:width], "lllrrrl"[:width])


def _pooled(group: Group, table: pd.DataFrame, alpha: float) -> Table:
    rows = [
        [
            str(row.Index),
            number(row.coef),
            number(row.std_err),
            probability(row.pvalue),
            number(row.ci_lower, 3),
            number(row.ci_upper, 3),
            number(np.sqrt(row.tau2), 3),
            f"{row.i2:.0%}",
            str(row.n_experiments),
        ]
        for row in table.itertuples()
    ]
    header = [
        "",
        "coef",
        "std err",
        "P>|t|",
        f"[{alpha / 2:g}",
        f"{1 - alpha / 2:g}]",
        "tau",
        "I2",
        "k",
    ]
    title = f"{group[0].response_name}: random effects pooled over k experiments"
    return Table(rows, header, "l" + "r" * 8, title)


def _signs(experiments: Group, tidy: pd.DataFrame, alpha: float) -> Table:
    names = [one.name for one in experiments]
    slopes = tidy[tidy["experiment"].isin(names) & (tidy["predictor"] != "Intercept")]
    rows = []
    for label, own in slopes.groupby("column", sort=False):
        marks = np.where(own["pvalue"] < alpha, np.where(own["coef"] > 0, "+", "-"), ".")
        signs = "".join(pd.Series(marks, own["experiment"]).reindex(names, fill_value="_"))
        best = own.iloc[int(np.argmax(own["z"].abs().fillna(-1)))]
        strip = " ".join(signs[low : low + _BLOCK] for low in range(0, len(signs), _BLOCK))
        rows.append(
            [str(label), strip, best["experiment"], number(best["coef"]), number(best["std_err"])]
        )
    header = ["", f"1 to {len(names)}", "strongest", "coef", "std err"]
    note = f"+ and -: significant at {100 * alpha:g}%. Dot: not so. Underscore: no estimate."
    return Table(rows, header, "lllrr", f"Signs in {plural(len(names), 'experiment')}", note)
