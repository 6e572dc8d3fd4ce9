"""One record from the fits of one model to several imputed data sets."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from pseudolik.base.messages import InputError, listing
from pseudolik.inference.covariance.godambe import sandwiched
from pseudolik.inference.record.experiment import (
    Aliasing,
    AncillaryEstimates,
    ExperimentRecord,
    SandwichAccuracy,
)
from pseudolik.inference.record.fit import FitRecord, Imputation
from pseudolik.inference.testing import predictor_tests
from pseudolik.inference.testing.hypotheses import LinearTests
from pseudolik.inference.testing.references import MeanSubjectReference, subject_reference
from pseudolik.inference.testing.rubin import RubinReference, RubinVariance, between_covariance
from pseudolik.likelihoods.abilities import averaged


class ImputedFits:
    """The fits' estimates and covariances, on columns that are standardised alike."""

    def __init__(self, records: Sequence[FitRecord]) -> None:
        self._records = records
        by_experiment = list(zip(*(record.experiments for record in records), strict=True))
        self.experiments = tuple(map(_mean_experiment, by_experiment))
        from_data = block_diag(*(experiment.from_data_scale() for experiment in self.experiments))
        self.estimates = np.array([from_data @ record.params for record in records])
        self.within = np.zeros_like(records[0].cov)
        for record in records:
            self.within += sandwiched(record.cov.copy(), self._to_common(record))
        self.within /= len(records)

    def _to_common(self, record: FitRecord) -> list[np.ndarray]:
        """Return, by experiment, what takes a fit's standardised parameters to the pooled ones."""
        pairs = zip(self.experiments, record.experiments, strict=True)
        return [pooled.from_data_scale() @ single.to_data_scale() for pooled, single in pairs]

    def record(self, candidates: dict[str, list]) -> FitRecord:
        """Return the pooled record, with its `predictor_tests`."""
        first, m = self._records[0], len(self._records)
        between = between_covariance(self.estimates)
        fits = tuple(replace(fit, evidence=None, table={}, notes=[]) for fit in self._records)
        imputation = Imputation(m, self.within, np.zeros(0), {}, candidates, fits)
        record = replace(
            first,
            **dict.fromkeys(["llf", "df", "gamma", "omega", "pseu_bic"], np.nan),  # type: ignore[arg-type]
            experiments=self.experiments,
            cov=self.within + between,
            chosen_by="imputed",
            strength=np.mean([each.strength for each in self._records], axis=0),
            table={},
            row_labels=None,
            evidence=None,
            imputation=imputation,
        )
        reference = LinearTests(record).reference()
        df = np.array(list(map(reference.df, record.to_data_scale())))
        ancillary_df = {
            experiment.name: self._ancillary_df(k, experiment)
            for k, experiment in enumerate(self.experiments)
            if experiment.ancillary is not None
        }
        record = replace(record, imputation=replace(imputation, df=df, ancillary_df=ancillary_df))
        complete = MeanSubjectReference(
            [law for law in map(subject_reference, self._records) if law],
            [block_diag(*self._to_common(each)) for each in self._records],
        )
        return predictor_tests.by_reference(
            record, RubinReference(complete, complete.cov, between, m)
        )

    def _ancillary_df(self, k: int, experiment: ExperimentRecord) -> np.ndarray:
        """Return Rubin's df for thresholds and the like, whose own intervals are normal."""
        assert experiment.ancillary is not None
        each = [record.experiments[k].ancillary for record in self._records]
        between = between_covariance(np.array([a.values for a in each if a])).diagonal()
        total = experiment.ancillary.cov[:, len(experiment.params) :].diagonal()
        parts = np.nan_to_num([total - between, between]).T[:, :, None, None]
        return np.array([RubinVariance.of(w, b, len(each)).df for w, b in parts])


def check_estimable(records: Sequence[FitRecord]) -> None:
    """Refuse fits of which only some have an estimate of a column."""
    for number, record in enumerate(records, 1):
        for first, other in zip(records[0].experiments, record.experiments, strict=True):
            if odd := sorted(set(first.labels) ^ set(other.labels)):
                raise InputError(
                    f"Experiment {first.name!r}: {listing(odd)} can be estimated in only one of "
                    f"the data sets 1 and {number}, so it cannot be pooled. Merge rare levels, or "
                    "leave the term out."
                )


def _mean_experiment(fits: Sequence[ExperimentRecord]) -> ExperimentRecord:
    """Average one experiment's fits. It keeps no rows, since each data set has its own."""
    first = fits[0]

    def mean(field: str) -> np.ndarray:
        return np.mean([getattr(fit, field) for fit in fits], axis=0)

    pooled = replace(first, center=mean("center"), inverse_sd=mean("inverse_sd"))
    to_each = [fit.from_data_scale() @ pooled.to_data_scale() for fit in fits]
    information = [a.T @ fit.information @ a for a, fit in zip(to_each, fits, strict=True)]
    accuracy = np.mean([(fit.accuracy.df, fit.accuracy.bias) for fit in fits], axis=0)
    successes = [fit.n_successes for fit in fits]
    return replace(
        pooled,
        family=averaged([fit.family for fit in fits]),
        scale=float(mean("scale")),
        params=mean("params"),
        information=np.mean(information, axis=0),
        accuracy=SandwichAccuracy(*accuracy),
        design_effect=float(mean("design_effect")),
        balance=float(mean("balance")),
        constant=None if first.constant is None else mean("constant"),
        constants=_mean_constants([fit.constants for fit in fits]),
        aliasing=first.aliasing and _mean_aliasing([fit.model_columns for fit in fits]),
        separated=any(fit.separated for fit in fits),
        converged=all(fit.converged for fit in fits),
        ancillary=first.ancillary and _mean_ancillary(fits),
        n_events=first.n_events and round(float(mean("n_events"))),
        n_successes=None if None in successes else round(float(mean("n_successes"))),
        llf=np.nan,
        deviance=np.nan,
        training=None,
        is_imputed=True,
    )


def _mean_constants(constants: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Average the terms that are constant at a site. A level that the fits dispute is left out."""
    pooled = {}
    for term, first in constants[0].items():
        values = [of_fit.get(term) for of_fit in constants]
        if all(value == first for value in values):
            pooled[term] = first
        elif all(isinstance(value, float) for value in values):
            pooled[term] = float(np.mean(np.array(values)))
    return pooled


def _mean_aliasing(aliasings: Sequence[Aliasing]) -> Aliasing:
    means = [aliasing.means for aliasing in aliasings if aliasing.means is not None]
    loadings = np.mean([aliasing.loadings for aliasing in aliasings], axis=0)
    return Aliasing(aliasings[0].recipe, loadings, np.mean(means, axis=0) if means else None)


def _mean_ancillary(fits: Sequence[ExperimentRecord]) -> AncillaryEstimates:
    each = [fit.ancillary for fit in fits if fit.ancillary]
    values = np.array([ancillary.values for ancillary in each])
    between = between_covariance(np.hstack([[fit.params for fit in fits], values]))
    within = np.mean([ancillary.cov for ancillary in each], axis=0)
    total = within + between[len(fits[0].params) :]
    return AncillaryEstimates(each[0].labels, values.mean(axis=0), total)
