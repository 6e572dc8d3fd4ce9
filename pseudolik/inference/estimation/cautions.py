"""What a reader should be told of the estimates and their standard errors."""

import numpy as np
import pandas as pd
from scipy import special

from pseudolik.base.messages import ConvergenceWarning, SeparationWarning, show
from pseudolik.base.notes import Notes
from pseudolik.design.description import Design, ExperimentDesign
from pseudolik.design.lookalikes import POWER
from pseudolik.design.sample_size import FEW_CLUSTERS
from pseudolik.inference.covariance.estimate import Estimate
from pseudolik.inference.covariance.fitted import FULL_LEVERAGE
from pseudolik.inference.covariance.godambe import STRATIFIED, ExperimentCovariance
from pseudolik.inference.testing.hypotheses import UNRELIABLE_SIZE
from pseudolik.likelihoods.abilities import outcomes
from pseudolik.likelihoods.family import Family, out_of_range
from pseudolik.search.scores.aliases import Alias
from pseudolik.search.scores.candidates import ExperimentRefit
from pseudolik.search.solver.refit import first_guess, refit
from pseudolik.search.solver.scaling import ScaledProblem

_POOR_FIT = 0.05  # the p-value below which trials that were taken as independent are doubted
_DOUBTFUL_SIZE = 0.15  # of one coefficient's 5% test, from which a fit remarks on it
_HIGH_LEVERAGE = 0.3  # a row is named if its leverage is above this and ten times the mean
_MOST_ALIASES = 5  # named for one experiment; `aliased` lists them all


def range_advice(family: Family) -> str:
    """Return a sentence for a fit that fails, if the link lets means leave their range."""
    etas = np.array([-9.0, -0.5, 0.5, 9.0])
    with np.errstate(all="ignore"):
        if outcomes(family) or not out_of_range(family, family.mean(etas)).any():
            return ""
    safe = "logit" if family.predicts_probability else "log"
    return f" The {family.link_name} link lets means leave their range: try the {safe} link."


def note_estimates(
    experiment: ExperimentDesign,
    refit: ExperimentRefit,
    converged: bool,
    was_searched: bool,
    notes: Notes,
) -> None:
    """Say where the estimates use filled values, are Firth's, did not converge or fit exactly."""
    if experiment.keeps_fills:
        notes.warn("estimates_filled")
    elif experiment.n_filled and was_searched:
        notes.add("search_filled")
    if refit.separated:
        kind = "separation" if converged else "firth_unconverged"
        notes.warn(kind, category=SeparationWarning, cause=experiment.family.words.separation_cause)
    elif not converged:
        notes.warn(
            "refit_unconverged",
            category=ConvergenceWarning,
            advice=range_advice(experiment.family),
        )
    if refit.exact:
        notes.warn("exact_fit")


def note_standard_errors(
    experiment: ExperimentDesign,
    estimate: Estimate,
    covariance: ExperimentCovariance,
    cov_type: str,
    row_labels: pd.Index,
    was_searched: bool,
    notes: Notes,
) -> None:
    """Warn of standard errors that rest on too few subjects, or on a single one."""
    data = estimate.fitted.data
    n_params = len(estimate.columns)
    if not n_params:
        return
    labels = np.array([experiment.labels[column] for column in estimate.columns], dtype=object)
    size = covariance.accuracy.size
    untestable = np.isnan(covariance.accuracy.df)
    doubtful = (size > _DOUBTFUL_SIZE) & ~untestable & (cov_type != "HC2")
    regular = estimate.converged and not estimate.fitted.separated
    count = data.n_subjects
    if data.survey and cov_type in STRATIFIED:  # as many as would give these df without strata
        count -= data.survey.n_strata - data.survey.n_lone_units - 1
    if cov_type != "HC2" and data.repeats is not None and count < max(FEW_CLUSTERS, n_params + 1):
        notes.warn("few_clusters", labels, n_subjects=count, n_params=n_params, cov_type=cov_type)
    elif doubtful.any() and regular:
        columns = data.equations.column_of(estimate.columns)
        is_read = [experiment.layout.stands_alone(column) for column in columns]
        say = notes.warn if np.any(doubtful & is_read & (size > UNRELIABLE_SIZE)) else notes.add
        say("few_subjects", labels[doubtful], cov_type=cov_type, size=size[doubtful].max())
    row, leverage = np.argmax(covariance.leverage), covariance.leverage.max()
    if regular and untestable.any():
        unit = "row" if leverage > FULL_LEVERAGE and data.repeats is None else "subject"
        detail = f"It is row {show(row_labels[experiment.rows[row]])}." if unit == "row" else ""
        advice = "Their p-values are NaN" if cov_type == "HC2" else "Do not use their p-values"
        notes.warn("untestable", labels[untestable], detail=detail, unit=unit, advice=advice)
    elif regular and leverage > max(_HIGH_LEVERAGE, 10 * n_params / data.size):
        advice = " A predictor may owe its selection to that row: check with split_inference."
        notes.add("high_leverage", leverage=leverage, advice=advice if was_searched else "")


def note_overdispersed_trials(design: Design, scaled: ScaledProblem, notes: Notes) -> None:
    """Warn if tables whose trials were taken as independent by default fail Pearson's test.

    It is made with all the formula's terms, so that an effect that was not selected cannot fail it.
    """
    assumed = {
        name
        for note in design.notes
        if note.kind == "trials_independent_by_default"
        for name in note.experiments
    }
    statistic, df, tested = 0.0, 0, []
    for named, experiment in zip(design.experiments, scaled.experiments, strict=True):
        store = experiment.columns
        starts = np.flatnonzero(np.diff(named.rows, prepend=-1)) if named.name in assumed else ()
        if len(starts) > store.n_columns and not experiment.data.matrix.null_only:
            x = store.gather(np.arange(store.n_columns))[:, starts]
            likelihood = experiment.data.response.in_rows(np.asarray(starts)).likelihood
            fit = refit(x, likelihood, first_guess(x, likelihood))
            statistic += float(np.sum(likelihood.pearson(fit.eta) ** 2))
            df += len(starts) - int(fit.keep.sum())
            tested.append(named.name)
    if df and (pvalue := special.chdtrc(df, statistic)) < _POOR_FIT:
        for name in tested:
            notes.about(name).warn("trials_overdispersed", ratio=statistic / df, pvalue=pvalue)


def note_aliases(experiment: ExperimentDesign, aliases: list[Alias], notes: Notes) -> None:
    """Name the aliased columns. It is a warning unless their own term or the intercept is why."""
    labels, term_of = experiment.layout.labels, experiment.layout.term_of
    for alias in aliases[:_MOST_ALIASES]:
        label = labels[alias.column]
        partners = [labels[column] for column in alias.partners] or experiment.family.words.constant
        if set(term_of[alias.partners]) <= {-1, term_of[alias.column]}:
            notes.add("aliased_in_term", label, partners=partners)
        else:
            advice = " For powers, centre the column or use poly()." if POWER.search(label) else ""
            notes.warn("aliased", label, partners=partners, advice=advice)
    if len(aliases) > _MOST_ALIASES:
        notes.add("more_aliased", count=len(aliases) - _MOST_ALIASES)
