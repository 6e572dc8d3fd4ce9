"""The chosen model as it is reported: refitted on the formula's own columns and complete rows."""

import hashlib

import numpy as np

from pseudolik.base.notes import Notes
from pseudolik.design.description import Design
from pseudolik.design.problem import ExperimentData
from pseudolik.inference.covariance.estimate import final_estimates
from pseudolik.inference.covariance.godambe import STRATIFIED, covariance
from pseudolik.inference.estimation import other_estimates, search_cautions
from pseudolik.inference.estimation.cautions import (
    note_aliases,
    note_estimates,
    note_overdispersed_trials,
    note_standard_errors,
)
from pseudolik.inference.estimation.relatives import (
    among_relatives,
    as_given,
    mixed_estimates,
    note_heritabilities,
)
from pseudolik.inference.record.experiment import ExperimentRecord, Training
from pseudolik.inputs.formula.terms import term_name
from pseudolik.likelihoods.abilities import fitted_family
from pseudolik.likelihoods.likelihood import count_successes
from pseudolik.likelihoods.survival import count_events
from pseudolik.search.calibration.robust_scale import tuned_to
from pseudolik.search.evidence.tester import PredictorTester
from pseudolik.search.options import FitOptions
from pseudolik.search.scores.aliases import find_aliases
from pseudolik.search.scores.approximation import LastApproximation
from pseudolik.search.scores.candidates import Candidates
from pseudolik.search.scores.shared_work import SharedWorks
from pseudolik.search.selection.search import Selection
from pseudolik.search.small_sites import borrow_events, cannot_estimate
from pseudolik.search.solver.scaling import scale_problem


class FinalModel:
    """The estimates, covariance and aliases of a selection, on the `design` that is reported."""

    def __init__(self, design: Design, selection: Selection, options: FitOptions) -> None:
        self.design = design
        self.selection = selection
        self.options = options
        self.scaled, self.model = selection.criterion.scaled, selection.model
        chosen = selection.chosen
        # A site that sat out the search meets the limit on size that the search would have set.
        two_rows = selection.solver is not None and options.max_selected is None
        borrowers = borrow_events(design.problem, chosen, two_rows)
        excluded = sorted(selection.excluded_from_search - borrowers)
        self.null_only = cannot_estimate(design.problem, chosen, excluded, two_rows)
        shared = selection.shared
        if self.scaled.problem is not design.problem.decorrelated:  # other columns, or fills
            shared = None
            self.scaled = scale_problem(
                tuned_to(design.problem.without_predictors(self.null_only), chosen)
            )
            self.model = Candidates(self.scaled)(chosen)
        self.estimates = final_estimates(self.scaled, self.model)
        self.cov = covariance([estimate.fitted for estimate in self.estimates], options.cov_type)
        self.cov, self.relatives = among_relatives(self.scaled.problem, self.estimates, self.cov)
        aliases = find_aliases(self.scaled, self.model, shared or SharedWorks(self.scaled))
        self.aliases = [[] if k in self.null_only else labels for k, labels in enumerate(aliases)]

    def notes(self, was_searched: bool) -> Notes:
        """Return what a reader should be told of the estimates, and of any search before them."""
        design = self.design
        selection = self.selection
        notes = Notes()
        searched = selection.criterion.scaled.experiments
        search_cautions.note_search(design.predictors.names, selection, self.options, notes)
        pairs = zip(self.scaled.experiments, searched, strict=True)
        if selection.solver and any(now.data.n_rows < then.data.n_rows for now, then in pairs):
            search_cautions.note_unconfirmed(design.predictors.names, self._retested(), notes)
        if design.problem.experiments[0].survey and self.options.cov_type not in STRATIFIED:
            notes.add("strata_left_out", cov_type=self.options.cov_type)
        search_cautions.note_structure(design, selection, notes)
        search_cautions.note_small_sites(
            design, selection.excluded_from_search, self.null_only, was_searched, notes
        )
        for k, experiment in enumerate(design.experiments):
            if k not in self.null_only:
                about = notes.about(experiment.name)
                estimate = self.estimates[k]
                note_estimates(
                    experiment, self.model.refits[k], estimate.converged, was_searched, about
                )
                cov = self.cov.blocks[k]
                cov_type = self.options.cov_type
                note_standard_errors(
                    experiment, estimate, cov, cov_type, design.row_labels, was_searched, about
                )
                effect = selection.effects.typical[k]
                search_cautions.note_design_effect(searched[k], effect, was_searched, about)
        note_heritabilities(self.scaled.problem, notes)
        note_overdispersed_trials(design, self.scaled, notes)
        for experiment, aliases in zip(design.experiments, self.aliases, strict=True):
            note_aliases(experiment, aliases, notes.about(experiment.name))
        return notes

    def _retested(self) -> dict[int, float]:
        """Return log P on these rows for each selected predictor that no interaction needs."""
        selected, hierarchy = self.model.selected, self.scaled.hierarchy
        free = np.array([j for j in selected if not hierarchy.needs(selected, j)], dtype=int)
        tester = PredictorTester(Candidates(self.scaled), LastApproximation(self.scaled))
        return dict(zip(free.tolist(), tester.log_p_selected(self.model, free), strict=True))

    def aliased_labels(self) -> list[str]:
        labels = []
        for experiment, aliases in zip(self.design.experiments, self.aliases, strict=True):
            columns = [experiment.layout.labels[alias.column] for alias in aliases]
            params = experiment.family.equations.labelled(columns)
            labels += [f"{experiment.name}.{label}" for label in params]
        return labels

    def strengths(self) -> np.ndarray:
        """Return each predictor's norm sqrt(b' I b), with I its centred null information."""
        squares = np.zeros(self.scaled.problem.n_predictors + 1)
        for experiment, estimate in zip(self.scaled.experiments, self.estimates, strict=True):
            store = experiment.columns
            at_null = experiment.likelihood.curvature(experiment.null.eta)
            curvature = at_null.scaled(experiment.factor)
            group = store.group[estimate.columns]
            for j in np.unique(group):
                effect = estimate.coef[group == j] @ store.gather(estimate.columns[group == j])
                if experiment.centred:
                    effect -= curvature.diagonal @ effect / curvature.diagonal.sum()
                squares[j] += max(curvature.times(effect[None])[0] @ effect, 0)
        return np.sqrt(squares)

    def experiment_record(self, k: int) -> ExperimentRecord:
        """Return experiment k's estimates and all that later methods need of it."""
        named, experiment = self.design.experiments[k], self.scaled.experiments[k]
        refit = self.model.refits[k]
        estimate = self.estimates[k]
        cov = self.cov.blocks[k]
        data = experiment.data
        fitted = estimate.fitted
        layout = named.layout
        predictors, chosen = self.design.predictors, self.selection.chosen
        matrix = self.design.problem.experiments[k].matrix
        null_only = k in self.null_only
        params = experiment.unscale(estimate.columns, estimate.coef)
        given = as_given(self.design.problem.experiments[k], estimate)
        aliasing, model_x = other_estimates.aliasing(named, matrix, chosen, given, null_only)
        in_model = {*(predictors.names[j] for j in chosen), *predictors.unpenalized}
        constant = None
        if named.spanning_predictors and not layout.intercept:
            constant = np.linalg.lstsq(fitted.values.T, np.ones(data.n_rows), rcond=None)[0]
            constant = data.equations.per_parameter(constant)
        terms = layout.term_of[data.equations.column_of(estimate.columns)]
        balance = self.selection.criterion.scaled.experiments[k].balance
        return ExperimentRecord(
            name=named.name,
            formula=named.formula,
            family=fitted_family(fitted.likelihood, fitted.eta),
            event=named.event,
            weight=data.weight,
            scale=fitted.scale,
            scale_fixed=data.scale is not None and not named.family.estimates_scale,
            n_rows=data.size,
            n_dropped=named.n_dropped,
            measured=named.labels,
            labels=[named.labels[column] for column in estimate.columns],
            predictors=[
                None if term < 0 else predictors.of_term[term_name(layout.terms[term])]
                for term in terms
            ],
            params=params,
            center=fitted.center,
            inverse_sd=fitted.inverse_sd,
            information=data.weight / fitted.scale * cov.information,
            separated=refit.separated,
            fingerprint=_fingerprint(data),
            recipe=other_estimates.recipe_of(named, estimate.columns),
            training=Training(
                x=given.fitted.values,
                response=given.fitted.data.response,
                rows=named.rows,
                subjects=data.subjects,
                penalized=None,
                model_x=model_x,
                survey=data.survey,
                n_design_units=data.n_design_units,
                decorrelated=(fitted.values, data.response) if data.mixed else None,
            ),
            n_subjects=data.n_subjects,
            sampled=data.response.sampling is not None,
            accuracy=cov.accuracy,
            design_effect=float(self.selection.effects.typical[k]),
            llf=fitted.likelihood.reported(fitted.eta, refit.deviance, fitted.scale),
            deviance=refit.deviance,
            balance=balance * fitted.scale / refit.scale,
            constant=constant,
            converged=estimate.converged,
            n_filled=named.n_filled,
            site=named.site,
            null_only=null_only,
            weights=named.weights,
            constants={
                term: value
                for term, value in layout.constants.items()
                if predictors.of_term.get(term) in in_model
            },
            ancillary=cov.ancillary,
            n_events=count_events(data.response),
            n_successes=count_successes(data.response),
            n_strata=data.survey.n_strata
            if data.survey and self.options.cov_type in STRATIFIED
            else None,
            levels=named.levels,
            competing=named.competing,
            aliasing=aliasing,
            independent_trials=named.independent_trials,
            mixed=mixed_estimates(self.design.problem, k, data.mixed, given.fitted.values, params),
        )


def _fingerprint(data: ExperimentData) -> str:
    """Hash all that two fits must share for their likelihoods to compare."""
    response = data.response
    digest = hashlib.sha256(f"{response.family.name} {response.family.link_name}".encode())
    for array in (response.y, response.prior, response.offset, data.subjects, response.sampling):
        digest.update(b"" if array is None else np.asarray(array, dtype="<f8").tobytes())
    digest.update(repr((data.weight, data.scale)).encode())
    return digest.hexdigest()
