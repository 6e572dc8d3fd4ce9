"""Grambsch and Therneau's score test of proportional hazards."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pseudolik.evidence.patterns import log_tail
from pseudolik.inference import laws
from pseudolik.inference.statistics import wald
from pseudolik.messages import InputError, in_experiment
from pseudolik.record.fit import ExperimentRecord, FitRecord
from pseudolik.record.terms import fitted_terms


def survival_experiments(record: FitRecord, experiment: Any) -> list[ExperimentRecord]:
    asked = record.experiments if experiment is None else [record.experiment(experiment)]
    if not (found := [one for one in asked if one.family.survival]):
        subject = (
            "No experiment has" if experiment is None else f"Experiment {str(experiment)!r} lacks"
        )
        raise InputError(f"{subject} the Cox family, which this needs.")
    return found


def hazards_frame(record: FitRecord, experiment: Any, transform: str) -> pd.DataFrame:
    rows = {}
    for one in survival_experiments(record, experiment):
        sample, survival, response = (
            laws.sample_of(one),
            one.family.survival,
            one.required_training.response,
        )
        assert survival is not None
        with in_experiment(one.name):
            scores, variance = survival.drift(response, sample.x(), sample.eta, transform)
        totals, spare = sample.data.by_subject(scores), np.inf
        # Weights, and subjects with several events, leave the information no guide to the variance.
        events = sample.data.by_subject(1.0 * survival.events(response))
        if np.any(response.prior != 1) or events.max() > 1:
            variance, spare = totals @ totals.T, totals.shape[1]
        terms = {term.name: term.columns for term in fitted_terms(one, "", 0)}
        for name, own in (terms | {"(global)": np.arange(len(totals))} if terms else {}).items():
            statistic, df = wald(totals[own].sum(axis=1), variance[np.ix_(own, own)])
            tail = special.chdtrc(df, statistic)
            if np.isfinite(spare):
                tail = float(np.exp(log_tail(np.array(statistic), df, spare)))
            rows[one.name, name] = statistic, df, tail
    index = pd.MultiIndex.from_tuples(list(rows), names=["experiment", "term"])
    return pd.DataFrame(list(rows.values()), index, ["statistic", "df", "pvalue"])
