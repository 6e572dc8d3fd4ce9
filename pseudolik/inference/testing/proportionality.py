"""Score tests that a term has one effect: at all times, or at all thresholds.

Each extends one term's coefficients, and refers U' V^-1 U to a chi-square, for the efficient score
U of the extension at the fit. V is the information. With weights, or where the rows of a subject
can be correlated, it is the sum over subjects of their scores' outer products.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pseudolik.base import linalg
from pseudolik.base.distributions import log_beta_tail
from pseudolik.base.linalg import TINY
from pseudolik.base.messages import InputError, in_experiment
from pseudolik.inference.covariance.fitted import FittedExperiment
from pseudolik.inference.record.experiment import ExperimentRecord
from pseudolik.inference.record.fit import FitRecord
from pseudolik.inference.record.fitted_terms import fitted_terms
from pseudolik.inference.testing.statistics import wald
from pseudolik.likelihoods.abilities import AbsorbsIntercept, ByLevel
from pseudolik.likelihoods.survival import STOP, SurvivalFamily
from pseudolik.search.scores.variability import outer_sum

TRANSFORMS = ["km", "rank", "log", "identity"]  # of time
_Test = tuple[tuple[str, str], tuple[float, int, float]]  # experiment and term; its figures


def _asked(record: FitRecord, name: Any, kind: str) -> list[ExperimentRecord]:
    """Return the named experiments, or all, that have the "Cox" or the "ordinal" family."""

    def has_it(experiment: ExperimentRecord) -> bool:
        family = experiment.family
        if kind == "Cox":
            return isinstance(family, SurvivalFamily)
        return isinstance(family, ByLevel) and isinstance(family, AbsorbsIntercept)

    if not (asked := list(filter(has_it, record.named(name)))):
        subject = "No experiment has" if name is None else f"Experiment {str(name)!r} lacks"
        raise InputError(f"{subject} the {kind} family, which this needs.")
    return asked


def _frame(tests: Iterator[_Test]) -> pd.DataFrame:
    rows = dict(tests)
    index = pd.MultiIndex.from_tuples(list(rows), names=["experiment", "term"])
    return pd.DataFrame(list(rows.values()), index, ["statistic", "df", "pvalue"])


def _by_term(
    experiment: ExperimentRecord, totals: np.ndarray, information: np.ndarray | None
) -> Iterator[_Test]:
    """Test each term and then all, from the subjects' efficient scores.

    `totals` is (extensions * columns, subjects), with all columns of one extension together.
    Without the `information`, the statistic over the subjects' number has a beta law.
    """
    variance = outer_sum(totals) if information is None else information
    terms = {term.name: term.columns for term in fitted_terms(experiment)}
    size = len(experiment.params)
    for term, columns in (terms | {"(global)": np.arange(size)} if terms else {}).items():
        own = (np.arange(0, len(totals), size)[:, None] + columns).ravel()
        statistic, df = wald(totals[own].sum(axis=1), variance[np.ix_(own, own)])
        pvalue = special.chdtrc(df, statistic)
        if information is None:
            pvalue = float(np.exp(log_beta_tail(np.array(statistic), df, totals.shape[1])))
        yield (experiment.name, term), (statistic, df, pvalue)


def hazards_frame(record: FitRecord, name: Any, transform: str) -> pd.DataFrame:
    """Return Grambsch and Therneau's (1994) tests of x g(t), with g the `transform` of time."""

    def tests(experiment: ExperimentRecord) -> Iterator[_Test]:
        family, fitted = experiment.family, FittedExperiment.from_record(experiment)
        assert isinstance(family, SurvivalFamily)
        data, response = fitted.data, fitted.data.response
        with in_experiment(experiment.name):
            scores, information = family.drift(response, fitted.x(), fitted.eta, transform)
        most_events = data.by_subject(1.0 * family.events(response)).max()
        robust = np.any(response.prior != 1) or most_events > 1
        return _by_term(experiment, data.by_subject(scores), None if robust else information)

    return _frame(test for each in _asked(record, name, "Cox") for test in tests(each))


def odds_frame(record: FitRecord, name: Any) -> pd.DataFrame:
    """Return Peterson and Harrell's (1990) tests of a slope for each threshold."""

    def tests(experiment: ExperimentRecord) -> Iterator[_Test]:
        fitted = FittedExperiment.from_record(experiment)
        with in_experiment(experiment.name):
            scores, information = _unequal_slopes(experiment, fitted)
        data = fitted.data
        robust = np.any(data.response.prior != 1) or data.repeats is not None
        return _by_term(experiment, data.by_subject(scores), None if robust else information)

    return _frame(test for each in _asked(record, name, "ordinal") for test in tests(each))


def _unequal_slopes(
    experiment: ExperimentRecord, fitted: FittedExperiment
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows' efficient scores for x in each threshold but the first, and the information.

    With g_l the gradient of level l's probability P_l, a row's score is g_y / P_y and its expected
    information is the sum of g_l g_l' / P_l.
    """
    response, x = fitted.data.response, fitted.x()
    chances, slopes = experiment.family.mean(fitted.eta), experiment.family.slope(fitted.eta)
    n_cuts = slopes.shape[1] - 1
    if n_cuts < 2:
        raise InputError("with two levels there is one threshold, and so nothing to test.")
    n_fitted = len(x) + n_cuts
    size = n_fitted + (n_cuts - 1) * len(x)
    scores, information = np.zeros((size, len(response.y))), np.zeros((size, size))
    for level, (chance, (by_eta, *by_cut)) in enumerate(zip(chances, slopes, strict=True)):
        gradient = np.vstack([x * by_eta, *by_cut, *(x * each for each in by_cut[1:])])
        ratio = gradient * (response.prior / (chance + TINY))
        information += ratio @ gradient.T
        scores += ratio * (response.y == level)
    lower = linalg.damped_cholesky(information[:n_fitted, :n_fitted])
    regression = linalg.solve(lower, information[:n_fitted, n_fitted:]).T
    efficient = information[n_fitted:, n_fitted:] - regression @ information[:n_fitted, n_fitted:]
    return scores[n_fitted:] - regression @ scores[:n_fitted], efficient


class ScaledResiduals(NamedTuple):
    """At each event, an estimate of the coefficients at its time (Grambsch and Therneau 1994)."""

    experiment: ExperimentRecord
    times: np.ndarray  # (events,)
    clock: np.ndarray  # their transform
    weights: np.ndarray
    values: np.ndarray  # (columns, events)


def scaled_residuals(record: FitRecord, name: Any, transform: str) -> list[ScaledResiduals]:
    """Return the coefficients plus d H^-1 times the Schoenfeld residuals, for d events."""
    found = []
    for experiment in _asked(record, name, "Cox"):
        family, fitted = experiment.family, FittedExperiment.from_record(experiment)
        assert isinstance(family, SurvivalFamily)
        response, x = fitted.data.response, fitted.x()
        events = family.events(response)
        times, weights = response.y[events, STOP], response.prior[events]
        with in_experiment(experiment.name):
            clock = family.clock(response, times, transform)
        lower = linalg.damped_cholesky(fitted.likelihood.curvature(fitted.eta).gram(x))
        scaled = weights.sum() * linalg.solve(lower, family.schoenfeld(response, x, fitted.eta))
        values = experiment.params[:, None] + fitted.to_data_scale() @ scaled
        found.append(ScaledResiduals(experiment, times, clock, weights, values))
    return found
