"""The evidence for each predictor and its stand-ins, with names."""

from collections import Counter
from math import isclose

import numpy as np
import pandas as pd

from pseudolik.base.linalg import SINGLE_PRECISION
from pseudolik.base.messages import Unavailable, check_number, listing, show, warn
from pseudolik.base.multiplicity import FAMILY_WISE, STRONG, qvalues
from pseudolik.inference.record.fit import EvidenceRecord, FitRecord, ScanRecord

_NAMED = 5  # predictors with stand-ins, in the summary
_ONCE_TRIED = 200  # rivals of a predictor, in a file of an earlier release


def saved_evidence(record: FitRecord) -> EvidenceRecord:
    record.refuse_if_imputed(
        "evidence and no alternatives, since only the candidates are pooled",
        "summary() has their pooled tests.",
    )
    if record.evidence is None:
        raise Unavailable(
            "These results are from a file of format version 1, which holds no evidence. Fit the "
            "model again to get it."
        )
    return record.evidence


def error_rate(record: FitRecord) -> str:
    """Name the rate that the evidence's threshold controls."""
    return f"FWER {FAMILY_WISE:.0%}" if record.fdr is None else f"FDR {100 * record.fdr:g}%"


def saved_inflation(record: FitRecord) -> float:
    record.refuse_if_imputed("inflation")
    if record.evidence is None or record.evidence.inflation is None:
        raise Unavailable(
            "These results are from a file before format version 5, which holds no inflation. Fit "
            "the model again to get it."
        )
    return record.evidence.inflation


def evidence_frame(record: FitRecord, below: float = np.inf) -> pd.DataFrame:
    """Return the predictors whose adjusted p-value is `below` a limit, the strongest first."""
    evidence = saved_evidence(record)
    table = _named(evidence, list(record.param_slices), below)
    table.insert(0, "selected", table.index.isin(record.selected))
    return table


def associations_frame(scan: ScanRecord, experiments: list[str]) -> pd.DataFrame:
    """Return all predictors, the strongest first, with Benjamini and Hochberg's q-values."""
    evidence = scan.evidence
    table = _named(evidence, experiments)
    table.insert(2, "qvalue", qvalues(table["pvalue"].to_numpy(), evidence.count))
    if scan.effects is not None:
        columns = [f"{kind}.{name}" for name in experiments for kind in ("coef", "std_err")]
        values = scan.effects.reshape(len(columns), -1).T
        table = table.join(pd.DataFrame(values, evidence.predictors, columns))
    table.attrs |= {"inflation": evidence.inflation, "notes": scan.notes}
    return table


def _named(evidence: EvidenceRecord, experiments: list[str], below: float = np.inf) -> pd.DataFrame:
    adjusted = np.exp(np.minimum(evidence.log_p + np.log(max(evidence.count, 1)), 0))
    rows = np.flatnonzero(adjusted < below)
    rows = rows[np.argsort(evidence.log_p[rows], kind="stable")]
    columns = {
        "pvalue": np.exp(evidence.log_p[rows]),
        "pvalue_adjusted": adjusted[rows],
        "pattern": evidence.pattern_names[rows],
        "lead": np.array([*experiments, None], dtype=object)[evidence.lead[rows]],
    }
    names = [evidence.predictors[j] for j in rows]
    return pd.DataFrame(columns, pd.Index(names, name="predictor"))


def left_out(record: FitRecord) -> pd.DataFrame:
    """Return the rows of the predictors that a search left out despite strong evidence."""
    strong = evidence_frame(record, STRONG)
    return strong[~strong["selected"]]


def alternatives_frame(record: FitRecord, level: float) -> pd.DataFrame:
    level = check_number("level", level, 0, 1)
    columns = saved_evidence(record).alternatives
    kept = _within(columns, record.selected, level)
    sizes = Counter(columns["predictor"])
    if record.settings is None and (cut := [n for n in sizes if sizes[n] == _ONCE_TRIED + 1]):
        warn(
            f"The sets of {listing(cut)} are cut short, since a file before format version 7 holds "
            f"only {_ONCE_TRIED} rivals. Fit the model again."
        )
    table = pd.DataFrame({key: [values[row] for row in kept] for key, values in columns.items()})
    return table.astype({"share": float, "correlation": float})


def _within(columns: dict[str, list], selected: list[str], level: float) -> list[int]:
    """Return the rows of each predictor itself, and of its best rivals until they reach `level`.

    A rival that ties with a member is one too, since no data can tell identical columns apart.
    """
    rows = list(zip(columns["predictor"], columns["alternative"], columns["share"], strict=True))
    own = {name: share for name, other, share in rows if name == other}
    total, last = dict(own), dict(own)
    kept = []
    chosen = set(selected)
    for row, (name, other, share) in enumerate(rows):
        is_tied = any(isclose(share, of[name], rel_tol=SINGLE_PRECISION) for of in (own, last))
        if name in chosen and (is_tied or total[name] < level):
            kept.append(row)
            if name != other:
                total[name], last[name] = total[name] + share, share
    return kept


def stand_ins(record: FitRecord) -> str | None:
    """Say which selected predictors the data cannot tell from others."""
    if record.evidence is None:
        return None
    columns = record.evidence.alternatives
    rivals = dict[str, list[str]]()
    for row in _within(columns, record.selected, 0.95):
        name, other = columns["predictor"][row], columns["alternative"][row]
        if other != name:
            rivals.setdefault(name, []).append(other)
    if not rivals:
        return None
    parts = [f"for {show(name)} ({listing(rivals[name], 3)})" for name in list(rivals)[:_NAMED]]
    if len(rivals) > _NAMED:
        parts.append(f"and for {len(rivals) - _NAMED:,} more")
    return f"Stand-ins fit nearly as well: {'; '.join(parts)}. See alternatives()."
