"""The estimates and their matrices, as labelled frames."""

import numpy as np
import pandas as pd

from pseudolik.inference.godambe import sandwiched
from pseudolik.inference.statistics import critical_value, precision, two_sided
from pseudolik.record.estimands import UnlikeCodings
from pseudolik.record.fit import FitRecord


def tidy_frame(
    record: FitRecord, bse: np.ndarray, alpha: float, exponentiate: bool
) -> pd.DataFrame:
    rows = [
        (one.name, predictor or "Intercept", label, one.family.ratio_name, predictor is None)
        for one in record.experiments
        for predictor, label in zip(one.predictors, one.labels, strict=True)
    ]
    keys = ["experiment", "predictor", "column"]
    frame = pd.DataFrame([row[:3] for row in rows], record.names, keys)
    frame["column"] = UnlikeCodings.of(record).row_labels(record.labels)
    coef, reach = record.params, critical_value(alpha, record.t_df) * bse
    with np.errstate(all="ignore"):
        z = coef / bse
        frame = frame.assign(coef=coef, std_err=bse, z=z, pvalue=two_sided(z, record.t_df))
        frame = frame.assign(ci_lower=coef - reach, ci_upper=coef + reach)
        if record.cov_type == "HC2":
            frame = frame.assign(df=record.t_df)
        if exponentiate:
            kinds = [kind and ("baseline" if intercept else kind) for *_, kind, intercept in rows]
            mask = np.array([1.0 if kind else np.nan for kind in kinds])
            ratios = {"ratio": coef, "ratio_lower": coef - reach, "ratio_upper": coef + reach}
            frame = frame.assign(
                **{k: mask * np.exp(v) for k, v in ratios.items()}, ratio_type=kinds
            )
    return frame


def ancillary_frame(record: FitRecord, alpha: float = 0.05) -> pd.DataFrame:
    """Return the families' own parameters, with normal intervals."""
    owned = [(one.name, one.ancillary) for one in record.experiments if one.ancillary is not None]
    rows = [
        (name, label, own.values[n], np.sqrt(own.cov[n, n - len(own.labels)]))
        for name, own in owned
        for n, label in enumerate(own.labels)
    ]
    index = [f"{name}.{label}" for name, label, *_ in rows]
    frame = pd.DataFrame(rows, index, ["experiment", "parameter", "coef", "std_err"])
    reach = critical_value(alpha) * frame["std_err"]
    return frame.assign(ci_lower=frame["coef"] - reach, ci_upper=frame["coef"] + reach)


def slopes(record: FitRecord, tidy: pd.DataFrame) -> pd.DataFrame:
    return tidy.loc[[name is not None for one in record.experiments for name in one.predictors]]


def coef_frame(record: FitRecord) -> pd.DataFrame:
    """Return columns by experiments: 0 where unselected, NaN where not measured."""
    rows = UnlikeCodings.of(record).row_labels(record.labels)
    measured = [label for one in record.experiments for label in one.measured]
    labels = pd.Index(dict.fromkeys([*measured, *rows]))
    values = np.full((len(labels), len(record.experiments)), np.nan)
    for k, one in enumerate(record.experiments):
        values[labels.get_indexer(one.measured), k] = 0.0
        values[
            labels.get_indexer(
                one.family.labelled(one.model_columns.recipe.labels)
                if one.null_only
                else one.labels
            ),
            k,
        ] = np.nan
        values[labels.get_indexer(rows[record.param_slices[one.name]]), k] = one.params
    return pd.DataFrame(values, labels, list(record.param_slices))


def _dual(record: FitRecord, matrix: np.ndarray) -> pd.DataFrame:
    """Label a matrix that transforms as the inverse of a covariance does."""
    matrix = sandwiched(matrix, [one.from_data_scale().T for one in record.experiments])
    return pd.DataFrame(matrix, record.names, record.names)


def sensitivity(record: FitRecord) -> pd.DataFrame:
    return _dual(record, record.information)


def variability(record: FitRecord) -> pd.DataFrame:
    blocks = [one.information for one in record.experiments]
    return _dual(record, sandwiched(record.cov.copy(), blocks))


def godambe(record: FitRecord) -> pd.DataFrame:
    return _dual(record, precision(record.cov)[0])
