"""Each row's absolute risk, with an interval that allows for the baseline hazards."""

from typing import Any

import numpy as np
import pandas as pd

from pseudolik.base.distributions import critical_value
from pseudolik.base.linalg import row_dots, slices
from pseudolik.base.messages import InputError
from pseudolik.base.notes import Notes
from pseudolik.inference.effects.estimate_set import interval
from pseudolik.inference.effects.incidence import Periods
from pseudolik.inference.effects.law import CoefficientLaw, Law
from pseudolik.inference.effects.linearized import Delta, DeltaMethod
from pseudolik.inference.effects.outcomes import Risk
from pseudolik.inference.effects.populations import Coded, encoded
from pseudolik.inference.effects.rows import asked_rows, note_other_events, population_of
from pseudolik.inference.record.fit import FitRecord
from pseudolik.inference.testing.hypotheses import warn_if_unconverged
from pseudolik.inputs.data.dtypes import native
from pseudolik.inputs.data.sources import TableRows

_CELLS = 1 << 23  # of an array with a row for each estimate and a column for each training row


class _Stratum:
    """The risks of rows that have the same strata, on one data set.

    They depend on the causes' coefficients and on the periods' hazards: the *basis*. If that is
    small, its covariance is found once and serves all rows.
    """

    def __init__(self, risk: Risk, periods: Periods, method: DeltaMethod, n_estimates: int) -> None:
        self._risk, self._periods, self._method = risk, periods, method
        self._sizes = [len(cause.params) for cause in risk.causes]
        self._sizes += [periods.count] * len(risk.causes)
        size = sum(self._sizes)
        self.batch = int(np.clip(_CELLS // max(risk.causes[0].n_rows, size), 16, 512))
        self._basis = None
        if size < n_estimates and size * risk.causes[0].n_rows <= _CELLS:
            self._basis = self._delta(np.eye(size))

    def _delta(self, gradients: np.ndarray) -> Delta:
        """Take (estimates, basis) derivatives."""
        causes, linearized = self._risk.causes, self._risk.blank(len(gradients))
        parts = [gradients[:, place] for place in slices(self._sizes)]
        for c, cause in enumerate(causes):
            linearized.by_params[cause.name] += parts[c]
            by_step = linearized.by_nuisance[cause.name]
            self._periods.add_to_steps(c, parts[len(causes) + c], by_step)
        return self._method([linearized])

    def of_rows(self, coded: list[Coded]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the (times, rows) risks and variances, and the Jacobians by time and row."""
        incidence = self._periods.incidence(self._risk.etas(coded))
        pairs = zip(incidence.by_eta, coded, strict=True)
        parts = [by_eta[:, :, None] * each.x.T for by_eta, each in pairs]
        parts += list(self._periods.each_by_hazard(incidence))
        gradients = np.concatenate(parts, axis=2).reshape(incidence.risk.size, sum(self._sizes))
        if self._basis is None:
            delta = self._delta(gradients)
            variance, jacobian = delta.cov.diagonal(), delta.jacobian
        else:
            variance = row_dots(gradients @ self._basis.cov, gradients)
            jacobian = gradients @ self._basis.jacobian
        risk = np.where(self._periods.is_followed[:, None], incidence.risk, np.nan)
        return risk, variance.reshape(risk.shape), jacobian.reshape(*risk.shape, -1)


def _on_data_set(
    fit: FitRecord, name: str, rows: TableRows | None, times: np.ndarray, notes: Notes
) -> tuple[pd.Index, np.ndarray, np.ndarray, np.ndarray]:
    """Return the rows' labels, their (times, rows) risks and variances, and the Jacobians."""
    causes = fit.causes(fit.experiment(name))
    about = notes.about(name)
    note_other_events(fit, causes[0], notes)
    if rows is None:
        population = population_of(fit, causes, None, {}, False, about)
        rows, coded = population.rows, population.observed
    else:
        coded = [encoded(cause, rows, {}) for cause in causes]
    complete = np.flatnonzero(np.all([each.complete for each in coded], axis=0))
    outcome, method = Risk(causes, about, times), DeltaMethod(fit, notes)
    risk, variance = np.full((2, len(times), len(rows)), np.nan)
    jacobian = np.zeros((len(times), len(rows), len(fit.params)))
    for periods, own in outcome.by_stratum([each.take(complete) for each in coded]):
        stratum = _Stratum(outcome, periods, method, len(own) * len(times))
        step = max(stratum.batch // len(times), 1)
        for start in range(0, len(own), step):
            batch = complete[own[start : start + step]]
            found = stratum.of_rows([each.take(batch) for each in coded])
            risk[:, batch], variance[:, batch], jacobian[:, batch] = found
    return rows.index, risk, variance, jacobian


def risk_frame(
    record: FitRecord, data: Any, times: np.ndarray, experiment: Any, alpha: float
) -> pd.DataFrame:
    """Return a line for each Cox experiment, row and time, in that order."""
    notes = Notes()
    if data is None:
        record.refuse_if_imputed("rows of their own to give a risk", "Pass data=.")
    asked = asked_rows(record, data, experiment)
    asked = {name: rows for name, rows in asked.items() if record.experiment(name).n_events}
    if not asked:
        raise InputError("risk needs an experiment of the Cox family. For others, use predict.")
    coefficients = CoefficientLaw(record)
    tables = []
    for name, rows in asked.items():
        each = [_on_data_set(fit, name, rows, times, notes) for fit in record.data_sets]
        index = each[0][0]
        risks = np.array([risk.T.ravel() for _, risk, _, _ in each])
        within = np.mean([variance.T.ravel() for _, _, variance, _ in each], axis=0)
        m = len(each)  # Rubin's (1 + 1 / m) B, which is 0 for one data set
        between = (m + 1) / max(m - 1, 1) * risks.var(axis=0)
        df = np.full(len(within), np.inf)
        if record.uses_t:
            jacobian = np.mean([jacobian for *_, jacobian in each], axis=0).swapaxes(0, 1)
            jacobian = jacobian.reshape(len(df), -1) @ coefficients.to_data
            for q in np.flatnonzero((within > 0) & ~np.isnan(risks[0])):
                variances = within[q].reshape(1, 1), between[q].reshape(1, 1)
                df[q] = Law(coefficients, jacobian[q, None], *variances).t_df.item()
        risk = risks.mean(axis=0)
        std_err = np.sqrt(np.where((within > 0) & (risk > 0), within + between, np.nan))
        margin = critical_value(alpha, df) * std_err
        lower, upper = interval(risk, margin, np.full(len(risk), Risk.scale))
        columns = {"experiment": name, "time": np.tile(list(map(native, times)), len(index))}
        columns |= {"risk": risk, "std_err": std_err, "ci_lower": lower, "ci_upper": upper}
        tables.append(pd.DataFrame(columns, index.repeat(len(times))))
    notes.raise_warnings()
    warn_if_unconverged(map(record.experiment, asked))
    table = pd.concat(tables)
    table.attrs["notes"] = notes.texts
    return table
