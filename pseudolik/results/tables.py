"""The estimates as tidy data and as a wide table for a paper."""

import numpy as np
import pandas as pd
from scipy import special

from pseudolik.families import Family
from pseudolik.results.prediction import critical_value
from pseudolik.results.record import FitRecord
from pseudolik.results.render import Table, number

_STARS = (0.05, 0.01, 0.001)


def _ratio_name(family: Family) -> str | None:
    if family.logistic:
        return "odds ratio"
    if family.log_link:
        return (
            "risk ratio"
            if family.binomial
            else "mean ratio"
            if family.has_dispersion
            else "rate ratio"
        )
    return None


def tidy_frame(
    record: FitRecord, bse: np.ndarray, alpha: float, exponentiate: bool
) -> pd.DataFrame:
    rows = [
        (one.name, predictor or "Intercept", label, _ratio_name(one.family), predictor is None)
        for one in record.experiments
        for predictor, label in zip(one.predictors, one.labels, strict=True)
    ]
    keys = ["experiment", "predictor", "column"]
    frame = pd.DataFrame([row[:3] for row in rows], record.names, keys)
    coef, reach = record.params, critical_value(alpha) * bse
    with np.errstate(all="ignore"):
        z = coef / bse
        frame = frame.assign(coef=coef, std_err=bse, z=z, pvalue=2 * special.ndtr(-np.abs(z)))
        frame = frame.assign(ci_lower=coef - reach, ci_upper=coef + reach)
        if exponentiate:
            kinds = [kind and ("baseline" if intercept else kind) for *_, kind, intercept in rows]
            mask = np.array([1.0 if kind else np.nan for kind in kinds])
            ratios = {"ratio": coef, "ratio_lower": coef - reach, "ratio_upper": coef + reach}
            frame = frame.assign(
                **{k: mask * np.exp(v) for k, v in ratios.items()}, ratio_type=kinds
            )
    return frame


def coef_frame(record: FitRecord) -> pd.DataFrame:
    """Return columns by experiments: 0 where unselected, NaN where not measured."""
    labels = pd.Index(dict.fromkeys(label for one in record.experiments for label in one.measured))
    values = np.full((len(labels), len(record.experiments)), np.nan)
    for k, one in enumerate(record.experiments):
        values[labels.get_indexer(one.measured), k] = 0.0
        values[labels.get_indexer(one.labels), k] = one.params
    return pd.DataFrame(values, labels, list(record.where))


def wide_table(record: FitRecord, tidy: pd.DataFrame, stars: bool, digits: int) -> Table:
    cells = {}
    for row in tidy.itertuples():
        marks = "*" * sum(row.pvalue < level for level in _STARS) * stars
        cells[row.column, row.experiment] = (
            number(row.coef, digits) + marks,
            f"({number(row.std_err, digits)})",
        )
    rows = []
    for label in dict.fromkeys(tidy["column"]):
        pairs = [cells.get((label, name), ("", "")) for name in record.where]
        rows += [[label, *(pair[0] for pair in pairs)], ["", *(pair[1] for pair in pairs)]]
    rows.append(["Family", *(one.family.name for one in record.experiments)])
    rows.append(["Link", *(one.family.link_name for one in record.experiments)])
    rows.append(["Rows", *(str(one.n_rows) for one in record.experiments)])
    note = f"Godambe {record.cov_type} standard errors in parentheses, given the selected set."
    note += " Blank: not measured, or aliased." * (
        len(cells) < (len(rows) - 3) // 2 * len(record.where)
    )
    separated = [one.name for one in record.experiments if one.separated]
    note += f" Firth estimates: {', '.join(separated)}." * bool(separated)
    note += " * p<0.05, ** p<0.01, *** p<0.001." * stars
    return Table(rows, ["", *record.where], "l" + "r" * len(record.where), note=note)
