"""Grambsch and Therneau's (1994) score test of proportional hazards."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pseudolik.base.distributions import log_beta_tail
from pseudolik.base.messages import InputError, in_experiment
from pseudolik.inference.covariance.fitted import FittedExperiment
from pseudolik.inference.record.fit import FitRecord
from pseudolik.inference.record.fitted_terms import fitted_terms
from pseudolik.inference.testing.statistics import wald
from pseudolik.likelihoods.survival import SurvivalFamily
from pseudolik.search.scores.variability import outer_sum


def hazards_frame(record: FitRecord, name: Any, transform: str) -> pd.DataFrame:
    """Test each term of the Cox experiments, or of the one named, for an effect that drifts.

    The statistic is U'V^-1 U, for the efficient score U of x g(t) with g the `transform` of time.
    """
    asked = record.experiments if name is None else [record.experiment(name)]
    if not any(isinstance(experiment.family, SurvivalFamily) for experiment in asked):
        subject = "No experiment has" if name is None else f"Experiment {str(name)!r} lacks"
        raise InputError(f"{subject} the Cox family, which this needs.")
    rows = {}
    for experiment in asked:
        if not isinstance(family := experiment.family, SurvivalFamily):
            continue
        fitted = FittedExperiment.from_record(experiment)
        data, response = fitted.data, fitted.data.response
        with in_experiment(experiment.name):
            scores, variance = family.drift(response, fitted.x(), fitted.eta, transform)
        totals = data.by_subject(scores)
        # Weights, and subjects with several events, leave the information no guide to the variance.
        most_events = data.by_subject(1.0 * family.events(response)).max()
        robust = np.any(response.prior != 1) or most_events > 1
        variance = outer_sum(totals) if robust else variance
        terms = {term.name: term.columns for term in fitted_terms(experiment)}
        for term, columns in (
            terms | {"(global)": np.arange(len(totals))} if terms else {}
        ).items():
            statistic, df = wald(totals[columns].sum(axis=1), variance[np.ix_(columns, columns)])
            pvalue = special.chdtrc(df, statistic)
            if robust:
                pvalue = float(np.exp(log_beta_tail(np.array(statistic), df, totals.shape[1])))
            rows[experiment.name, term] = statistic, df, pvalue
    index = pd.MultiIndex.from_tuples(list(rows), names=["experiment", "term"])
    return pd.DataFrame(list(rows.values()), index, ["statistic", "df", "pvalue"])
