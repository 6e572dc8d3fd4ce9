"""The estimates and their matrices, as labelled frames."""

import numpy as np
import pandas as pd

from pseudolik.base.distributions import critical_value, squared_deviate, two_sided
from pseudolik.base.linalg import TINY
from pseudolik.base.messages import Unavailable
from pseudolik.inference.covariance.godambe import sandwiched
from pseudolik.inference.record.estimands import UnlikeCodings
from pseudolik.inference.record.fit import FitRecord
from pseudolik.inference.record.ratios import with_ratios
from pseudolik.inference.testing.selective import selective_frame
from pseudolik.inference.testing.statistics import precision
from pseudolik.results.report.data_sets import data_sets


def tidy_frame(
    record: FitRecord, bse: np.ndarray, alpha: float, exponentiate: bool, selective: bool = False
) -> pd.DataFrame:
    """Return a row per parameter.

    A `selective` frame has no standard errors, since its intervals do not follow from them.
    """
    rows = [
        (
            experiment.name,
            predictor or "Intercept",
            label,
            experiment.family.words.ratio,
            predictor is None,
        )
        for experiment in record.experiments
        for predictor, label in zip(experiment.predictors, experiment.labels, strict=True)
    ]
    keys = ["experiment", "predictor", "column"]
    frame = pd.DataFrame([row[:3] for row in rows], record.names, keys)
    frame["column"] = UnlikeCodings.of(record).row_labels(record.labels)
    estimates = selective_frame if selective else _ordinary_frame
    frame = frame.assign(**estimates(record, bse, alpha))
    if exponentiate:
        frame = with_ratios(frame, [row[3:] for row in rows])
    frame.attrs["intervals"] = "selective" if selective else "ordinary"
    return frame


def _ordinary_frame(record: FitRecord, bse: np.ndarray, alpha: float) -> pd.DataFrame:
    coef = record.params
    half_width = critical_value(alpha, record.t_df) * bse
    with np.errstate(all="ignore"):
        z = coef / bse
    columns = {"coef": coef, "std_err": bse, "z": z, "pvalue": two_sided(z, record.t_df)}
    columns |= {"ci_lower": coef - half_width, "ci_upper": coef + half_width}
    if record.uses_t:
        columns["df"] = record.t_df
    return pd.DataFrame(columns | data_sets(record).tidy_columns(), record.names)


def is_selective(tidy: pd.DataFrame) -> bool:
    return tidy.attrs["intervals"] == "selective"


def strength(tidy: pd.DataFrame) -> pd.Series:
    """Return the z^2 of each row, or for selective rows the one that has their p-value."""
    if "z" in tidy:
        return tidy["z"] ** 2
    return squared_deviate(np.log(tidy["pvalue"] + TINY))


def ancillary_frame(record: FitRecord, alpha: float = 0.05) -> pd.DataFrame:
    """Return the families' own parameters, with their intervals."""
    rows = [
        (e.name, label, e.ancillary.values[n], np.sqrt(e.ancillary.cov[n, len(e.params) + n]))
        for e in record.experiments
        if e.ancillary is not None
        for n, label in enumerate(e.ancillary.labels)
    ]
    index = [f"{name}.{label}" for name, label, *_ in rows]
    frame = pd.DataFrame(rows, index, ["experiment", "parameter", "coef", "std_err"])
    failed = [experiment.name for experiment in record.experiments if not experiment.converged]
    frame["std_err"] = frame["std_err"].mask(frame["experiment"].isin(failed))
    half_width = critical_value(alpha, record.ancillary_df) * frame["std_err"]
    return frame.assign(ci_lower=frame["coef"] - half_width, ci_upper=frame["coef"] + half_width)


def slopes(record: FitRecord, tidy: pd.DataFrame) -> pd.DataFrame:
    return tidy.loc[[name is not None for e in record.experiments for name in e.predictors]]


def coef_frame(record: FitRecord) -> pd.DataFrame:
    """Return columns by experiments: 0 where unselected, NaN where not measured."""
    rows = UnlikeCodings.of(record).row_labels(record.labels)
    measured = [label for experiment in record.experiments for label in experiment.measured]
    labels = pd.Index(dict.fromkeys([*measured, *rows]))
    values = np.full((len(labels), len(record.experiments)), np.nan)
    for k, experiment in enumerate(record.experiments):
        values[labels.get_indexer(experiment.measured), k] = 0.0
        values[labels.get_indexer([*experiment.unknown_labels, *experiment.labels]), k] = np.nan
        estimated = rows[record.param_slices[experiment.name]]
        values[labels.get_indexer(estimated), k] = experiment.params
    return pd.DataFrame(values, labels, list(record.param_slices))


def _dual(record: FitRecord, matrix: np.ndarray) -> pd.DataFrame:
    """Label a matrix that transforms as the inverse of a covariance does."""
    matrix = sandwiched(matrix, [e.from_data_scale().T for e in record.experiments])
    return pd.DataFrame(matrix, record.names, record.names)


def sensitivity(record: FitRecord) -> pd.DataFrame:
    return _dual(record, record.information)


def variability(record: FitRecord) -> pd.DataFrame:
    record.refuse_if_imputed("variability, since Rubin's covariance is no sandwich")
    blocks = [experiment.information for experiment in record.experiments]
    return _dual(record, sandwiched(record.cov.copy(), blocks))


def godambe(record: FitRecord) -> pd.DataFrame:
    return _dual(record, precision(record.cov)[0])


def heritability_frame(record: FitRecord) -> pd.DataFrame:
    if not record.relatives:
        raise Unavailable("These results have no heritability, since the model had no kinship=.")
    rows = [(m.heritability, m.lower, m.upper) for e in record.experiments if (m := e.mixed)]
    index = pd.Index(record.param_slices, name="experiment")
    return pd.DataFrame(rows, index, ["heritability", "ci_lower", "ci_upper"])
