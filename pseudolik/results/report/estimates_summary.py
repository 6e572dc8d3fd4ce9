"""What `Estimates.summary()` says."""

import numpy as np
import pandas as pd

from pseudolik.base.messages import listing
from pseudolik.base.notes import merged_texts
from pseudolik.inference.effects.estimate_set import EstimateSet
from pseudolik.results.report.data_sets import data_sets
from pseudolik.results.report.footnotes import estimates_remarks
from pseudolik.results.report.formats.render import (
    Report,
    Table,
    interval_header,
    number,
    probability,
)
from pseudolik.results.report.labels import Labels, printed

_TITLES = {
    "mean": "{}",
    "difference": "Differences of {}",
    "ratio": "Ratios of {}",
    "link": "Differences of the linear predictor",
}


def _title(estimates: EstimateSet) -> str:
    means = "probabilities" if set(estimates.units) == {"probability"} else "means"
    means = f"group {means}" if estimates.grouped else f"adjusted {means}"
    return _TITLES[estimates.kind].format(means).capitalize()


def row_names(labels: pd.DataFrame) -> list[str]:
    """Write each row's labels as one text, such as "pain, treat: 1 - 0, sex = F"."""
    names = []
    for row in labels.to_dict("records"):
        effect = ": ".join(filter(None, [row.pop("variable", ""), row.pop("contrast", "")]))
        parts = [row.pop("experiment", ""), effect]
        parts += [
            f"{printed(key)} = {_short(value)}" for key, value in row.items() if not pd.isna(value)
        ]
        names.append(", ".join(part.strip() for part in parts if part.strip()))
    return names


def _short(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def varying(labels: pd.DataFrame) -> list[str]:
    """Return the labels that tell the rows apart. A contrast comes with its variable."""
    differ = {
        name for name, values in labels.items() if values.astype(str).nunique(dropna=False) > 1
    }
    if differ & {"variable", "contrast"}:
        differ |= {"variable", "contrast"}
    return [name for name in labels if name in differ]


def common_name(labels: pd.DataFrame, shown: list[str]) -> str:
    """Write the other labels than those `shown`, which are the same in all rows."""
    return "".join(row_names(labels.drop(columns=shown).head(1)))


def summarize_estimates(
    estimates: EstimateSet, table: pd.DataFrame, names: Labels, title: str | None
) -> Report:
    labels = names.of_estimates(estimates.labels)
    shown = varying(labels) or list(labels)
    heading = title or ", ".join(filter(None, [_title(estimates), common_name(labels, shown)]))
    columns = {"estimate": list(map(number, table["estimate"]))}
    columns["std err"] = list(map(number, table["std_err"]))
    if "df" in table:
        columns["df"] = [f"{df:.1f}" if np.isfinite(df) else "" for df in table["df"]]
    if estimates.kind != "mean":
        name = "adjusted P" if estimates.simultaneous else "P"
        columns[name] = list(map(probability, table["pvalue"]))
    for name, limit in zip(interval_header(estimates.alpha), ("ci_lower", "ci_upper"), strict=True):
        columns[name] = list(map(number, table[limit]))
    rows = list(zip(row_names(labels[shown]), *columns.values(), strict=True))
    tables = [Table(rows, ["", *columns], "l" + "r" * len(columns), heading)]
    if estimates.tests is not None:
        tables.append(_joint_tests(estimates.tests, names))
    return Report(tables, _notes(estimates))


def _joint_tests(tests: pd.DataFrame, given: Labels) -> Table:
    labels = given.of_estimates(tests.drop(columns=["statistic", "df", "pvalue"]))
    names = row_names(labels[varying(labels)]) if varying(labels) else ["all rows"]
    rows = [
        [name, number(test.statistic, 2), str(test.df), probability(test.pvalue)]
        for name, test in zip(names, tests[["statistic", "df", "pvalue"]].itertuples(), strict=True)
    ]
    return Table(rows, ["", "Wald", "df", "P"], "lrrr", "Test that the compared rows are equal")


def _notes(estimates: EstimateSet) -> list[str]:
    """Say what the numbers are, and then what bears on them."""
    record, labels = estimates.law.coefficients.record, estimates.labels
    if not len(labels):
        return ["The model has no variables, so there are no effects."]
    texts = [_units(estimates)]
    whose = (
        "also allow for the sampling of the rows"
        if estimates.population
        else "take the rows as given, without population=True"
    )
    texts.append(f"The Godambe {record.cov_type} errors {whose}.{data_sets(record).table_note}")
    if estimates.tests is not None and record.uses_t:
        texts.append("Wald's statistic is referred to Hotelling's law, and not to chi-squared.")
    if estimates.simultaneous:
        count = int(np.sum(estimates.law.total.diagonal() > 0))
        texts.append(
            f"Intervals and p-values hold for all {count:,} rows at once, by the largest t."
        )
    texts += estimates_remarks(record, estimates.alpha)
    asked = {name for note in estimates.notes for name in note.experiments}
    for experiment in record.experiments:
        if experiment.caveats and experiment.name in {*labels["experiment"], *asked}:
            texts.append(f"Experiment {experiment.name!r}: {'; '.join(experiment.caveats)}.")
    return [text for text in texts if text] + merged_texts(estimates.notes)


def _units(estimates: EstimateSet) -> str:
    if np.all(estimates.units == "probability"):
        return ""
    by_unit: dict[str, dict[str, None]] = {}
    for name, unit in zip(estimates.labels["experiment"], estimates.units, strict=True):
        if unit == "probability" or estimates.kind == "link":
            by_unit.setdefault(str(unit), {})[name] = None
    parts = [f"{unit} in {listing(list(map(printed, names)))}" for unit, names in by_unit.items()]
    what = "The scale is" if estimates.kind == "link" else "The mean is a"
    return f"{what} {'; '.join(parts)}." if parts else ""
