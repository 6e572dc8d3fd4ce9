"""The paragraph for a paper's methods section. Each sentence is made from the record alone."""

import tomllib
from collections.abc import Iterator, Sequence
from importlib import resources

from pseudolik.base.messages import plural, span
from pseudolik.base.multiplicity import FAMILY_WISE
from pseudolik.base.notes import Notes
from pseudolik.inference.record.experiment import ExperimentRecord, too_small
from pseudolik.inference.record.fit import FitRecord
from pseudolik.inference.sites.working_estimates import has_events
from pseudolik.results.report.journal_columns import of_pooled
from pseudolik.results.report.labels import Labels, joined, printed

WORKS = tomllib.loads(resources.files(__package__).joinpath("works.toml").read_text("utf-8"))

_PENALTIES = {
    "scad": "group SCAD penalty (Fan and Li 2001)",
    "mcp": "group minimax concave penalty (Zhang 2010)",
    "lasso": "group lasso",
}
_PRICES = {
    "auto": f"set for a chance of at most about {FAMILY_WISE:.0%} of any false predictor",
    "theory": "that of their Theorem 3",
}
_COVARIANCES = {
    "HC0": "",
    "HC1": ", with a correction for degrees of freedom (HC1)",
    "HC2": ", in its bias-reduced form (HC2; Bell and McCaffrey 2002)",
    "HC3": ", in its jackknife form (HC3)",
}
_DROPS = {
    "zero_weights": "a weight of 0",
    "no_exposure": "no exposure",
}
_WEIGHTS = {
    "sampling_weights": "sampling weights",
    "freq_weights": "frequency weights, whose repeats count as rows",
    "var_weights": "precision weights",
}


def methods_text(record: FitRecord, labels: Labels, pooled: str | None) -> str:
    """Return the paragraph, and after a blank line the works that it cites.

    `pooled` is the method of a meta-analysis that it should describe too.
    """
    writer = _Writer(record, labels)
    parts = writer.models, writer.rows, writer.choice, writer.corrections, writer.errors
    with labels.in_use():
        sentences = [sentence for part in parts for sentence in part()]
        paragraph = " ".join([*sentences, *(writer.pooling(pooled) if pooled else ())])
    version = f" {record.settings.version}" if record.settings else ""
    paragraph += f" The analysis used the Python package pseudolik{version}."
    cited = [work for words, work in WORKS.items() if words in paragraph]
    return "\n".join([paragraph, "", "References", *cited]) if cited else paragraph


def _names(names: Sequence[str]) -> str:
    return joined(list(map(printed, names)))


class _Writer:
    def __init__(self, record: FitRecord, labels: Labels) -> None:
        self._record, self._labels = record, labels
        self._common_weights = [
            option
            for option in _WEIGHTS
            if all(option in (e.weights or ()) for e in record.experiments)
        ]
        # The sites of one response and model are spoken of together.
        self._groups: dict[tuple[str, str], list[ExperimentRecord]] = {}
        for e in record.experiments:
            name = e.name if e.site is None else e.response_name
            self._groups.setdefault((labels.name(name), self._model(e)), []).append(e)

    def _model(self, experiment: ExperimentRecord) -> str:
        family, recipe = experiment.family, experiment.recipe
        name = self._labels.name
        details = []
        if family.predicts_probability and str(experiment.event) not in ("1", "True"):
            event = self._labels.level(experiment.response_name, experiment.event)
            if event != name(experiment.response_name):
                details.append(f"with {event} as the event")
        if strata := sorted(experiment.strata_variables):
            details.append(f"stratified by {joined(list(map(name, strata)))}")
        offsets = recipe.offsets
        if offsets.exposure:
            column = offsets.exposure.column
            details.append(f"with {name(column) + ' as the' if column else 'an'} exposure")
        if offsets.offset or offsets.terms:
            variables = joined(list(map(name, sorted(offsets.variables))))
            details.append(f"with an offset from {variables}" if variables else "with an offset")
        own = [option for option in experiment.weights or () if option not in self._common_weights]
        details += [f"with {_WEIGHTS[option]}" for option in own]
        if experiment.weight != 1:
            details.append(f"with a weight of {experiment.weight:g} among the models")
        model = (
            family.words.model
            or f"{family.name} regression with the {family.link_name.lower()} link"
        )
        return ", ".join([model, *details])

    def _terms(self, names: Sequence[str]) -> str:
        """Name predictors, and say which are curves."""
        terms = (term for e in self._record.experiments for term in e.model_columns.recipe.terms)
        forms = {}
        for term in (term for term in terms if term.is_basis and len(term.factors) == 1):
            size, code = len(term.labels), term.factors[0].expression.factor.code
            if code.startswith("poly("):
                forms[term.name] = f" (a polynomial of degree {size})"
            elif code.startswith(("bs(", "cr(", "cc(", "te(")):
                forms[term.name] = f" (a spline with {size} degrees of freedom)"
        return joined([self._labels.predictor(name) + forms.get(name, "") for name in names])

    def _noted(self, *kinds: str) -> str:
        """Name the experiments that have a note of one of these kinds."""
        notes = [note for note in self._record.notes if note.kind in kinds]
        return _names([name for note in notes for name in note.experiments])

    def models(self) -> Iterator[str]:
        record = self._record
        by_model: dict[str, list[str]] = {}
        for name, model in self._groups:
            by_model.setdefault(model, []).append(name)
        models = [f"{joined(names)} by {model}" for model, names in by_model.items()]
        yield f"We modelled {joined(models)}."
        yield from (f"The rows had {_WEIGHTS[option]}." for option in self._common_weights)
        if record.by is not None:
            count, by = len({e.site for e in record.experiments}), printed(record.by)
            yield f"Each of the {count:,} levels of {by} had coefficients of its own."
        if record.relatives:
            source = "a given matrix of relationships"
            if n_markers := record.relatives.n_markers:
                source = f"the relationship matrix of {n_markers:,} standardised predictors"
            yield (
                f"Each model had a random effect with a covariance proportional to {source}. Its "
                "share of the variance was estimated by restricted maximum likelihood without the "
                "candidate predictors, and then held fixed (Kang et al. 2010)."
            )
        causes = {frozenset([e.name, *e.competing]) for e in record.experiments if e.competing}
        if causes:
            names = _names(sorted(*causes)) if len(causes) == 1 else "the events"
            yield f"We treated {names} as competing causes, each with its cause-specific hazard."

    def rows(self) -> Iterator[str]:
        record = self._record
        names_by_count: dict[tuple[int, int], list[str]] = {}
        events = {}
        for (name, _), group in self._groups.items():
            dropped = sum(e.n_dropped for e in group if not e.independent_trials)
            counts = sum(e.n_rows for e in group), dropped
            names_by_count.setdefault(counts, []).append(name)
            if None not in (each := [e.n_observed_events for e in group]):
                events[name] = plural(sum(filter(None, each)), "event")
        sizes = [
            plural(used, "row")
            + (f" of {used + dropped:,}" if dropped else "")
            + (f" for {joined(names)}" if len(names_by_count) > 1 else "")
            for (used, dropped), names in names_by_count.items()
        ]
        if len(sizes) == 1 < len(self._groups):
            sizes[0] += " for each response"
        subjects = self._labels.subjects.lower()
        units = f"{record.n_subjects:,} {subjects}"
        if record.n_repeated and record.settings and record.settings.subject:
            units += f" (by {printed(record.settings.subject)})"
        is_plain = list(names_by_count) == [(record.n_subjects, 0)]
        yield f"The estimates rest on {units if is_plain else f'{joined(sizes)}, from {units}'}."
        if tables := [e for e in record.experiments if e.independent_trials]:
            yield "The subjects in a table of counts were taken as independent."
            if lost := sum(e.n_dropped for e in tables):
                yield f"We left out {plural(lost, 'row')} of counts."
        elif self._noted("trials_clustered"):
            yield "The trials of one row of counts were taken as a cluster."
        if n_dropped := sum(e.n_dropped for e in record.experiments):
            notes = [note for note in record.notes if note.kind in _DROPS]
            explained = sum(note.facts["count"] * (len(note.experiments) or 1) for note in notes)
            reasons = ["missing values"] * (n_dropped > explained)
            reasons += dict.fromkeys(_DROPS[note.kind] for note in notes)
            yield f"The other rows had {' or '.join(reasons)}."
        if events:
            several = len(self._groups) > 1
            listed = [f"{count} for {name}" if several else count for name, count in events.items()]
            yield f"We observed {joined(listed)}."
        if any(e.n_filled for e in record.experiments):
            yield "Missing values of predictors were filled in for the selection."
        if names := self._noted("estimates_filled"):
            yield f"The estimates of {names} use those filled values too."
        yield from self._labels.lacking()
        if names := _names(list(record.left_out)):
            yield f"We left out {names}, which could not be fitted."

    def choice(self) -> Iterator[str]:
        record = self._record
        if record.chosen_by == "user" or not record.n_predictors:
            estimated = {name for e in record.experiments for name in e.predictors}
            given = [*record.unpenalized, *record.selected]
            terms = self._terms([name for name in given if name in estimated])
            specified = f"The terms were specified by the analyst: {terms}."
            yield specified if terms else "The model had no predictors."
            return
        if record.unpenalized:
            yield f"We did not subject {self._terms(record.unpenalized)} to selection."
        yield from self._search()
        candidates = plural(record.n_predictors, "candidate")
        if record.selected:
            count, names = len(record.selected), self._terms(record.selected)
            yield f"This selected {count:,} of the {candidates}: {names}."
            yield "The effects were then estimated without a penalty."
        else:
            yield f"None of the {candidates} was selected."

    def _search(self) -> Iterator[str]:
        record, settings = self._record, self._record.settings
        path = record.point or settings
        penalty = f"the {_PENALTIES[path.penalty]}" if path else "a group penalty"
        if path and (ratio := path.l1_ratio) < 1:
            penalty += f", mixed with a ridge penalty in the ratio {ratio:g} to {1 - ratio:g},"
        start = "Predictors were selected"
        if len(record.experiments) > 1:
            start += " for all models together"
        if record.n_data_sets > 1:
            start += f" in each of {record.n_data_sets} imputed data sets"
        if record.chosen_by == "cross-validation":
            yield f"{start} with {penalty} at a strength chosen by cross-validation."
            return
        yield (
            f"{start} with {penalty} and the pseudolikelihood information criterion "
            "(Gao and Carroll 2017)."
        )
        price = _PRICES[record.c] if isinstance(record.c, str) else f"{record.c:g} log(p)"
        price += "" if isinstance(record.c, str) else ", for p candidates"
        small = " and a correction for small samples" if settings and settings.small_sample else ""
        yield f"The criterion had a price for each effective parameter ({price}){small}."
        if settings and settings.refine:
            yield (
                "From the path's best model, single predictors were added, dropped or swapped "
                "wherever that lowered the criterion."
            )
        rate = f"a family-wise error rate of {FAMILY_WISE:.0%}"
        if record.fdr is not None:
            rate = f"a false discovery rate of {100 * record.fdr:g}% (Benjamini and Hochberg 1995)"
        if "adaptive" in (record.chosen_by, settings and settings.criterion):
            yield (
                "Predictors were then added and dropped by a test of each given the others, at "
                f"{rate}."
            )
        if record.n_data_sets > 1:
            yield (
                "Of those that any data set selected, the weakest was dropped in turn until all "
                f"passed a pooled test at {rate} (Wood, White and Royston 2008)."
            )

    def corrections(self) -> Iterator[str]:
        record, kinds = self._record, ("design_effect", "design_effect_balanced")
        if record.chosen_by != "user" and record.n_predictors:
            if effects := [note.facts["effect"] for note in record.notes if note.kind in kinds]:
                size, names = span(effects, ".3g"), self._noted(*kinds)
                yield f"The selection allowed for a design effect of {size} in {names}."
            if names := self._noted("excluded_from_search"):
                yield f"For want of rows, {names} had no part in the selection."
        if names := _names(too_small(record.experiments)):
            yield f"For want of rows, {names} had none of the selected terms."
        if names := _names([e.name for e in record.experiments if e.separated and e.converged]):
            yield f"Because of separation, the estimates of {names} were bias-reduced (Firth 1993)."
        if names := _names([e.name for e in record.experiments if not e.converged]):
            yield f"The estimates of {names} did not converge."

    def errors(self) -> Iterator[str]:
        record = self._record
        allowed = []
        if record.n_repeated:
            allowed.append(f"the correlation of rows within {self._labels.subjects.lower()}")
        if record.relatives:
            allowed.append("the correlation between relatives")
        if (record.n_shared or record.relatives) and len(record.experiments) > 1:
            allowed.append("the correlation between the models' estimates")
        if n_strata := max(e.n_strata or 0 for e in record.experiments):
            allowed.append(f"sampling within {n_strata:,} strata (Binder 1983)")
        yield f"Standard errors are from the sandwich estimator{_COVARIANCES[record.cov_type]}."
        if allowed:
            yield f"They allow for {joined(allowed)}."
        if record.n_data_sets > 1:
            yield (
                f"The estimates from {record.n_data_sets} imputed data sets were combined by "
                "Rubin's rules (Rubin 1987), with t tests (Barnard and Rubin 1999)."
            )
        else:
            law = "Student's t, with Satterthwaite's degrees of freedom"
            tests = (
                "Tests and intervals" if record.by is None else "Each level's tests and intervals"
            )
            yield f"{tests} use {law if record.uses_t else 'the normal distribution'}."
        if record.chosen_by != "user" and record.selected:
            start = "They" if record.n_data_sets > 1 else "Unless marked as selective, they"
            yield f"{start} treat the selected predictors as given."

    def pooling(self, method: str) -> Iterator[str]:
        notes = Notes()
        columns = of_pooled(self._record, method == "random", 0.05, self._labels, notes)
        notes.raise_warnings()
        sites = [site for column in columns for site in column.experiments]
        count = len({site.site or site.name for site in sites})
        yield f"We pooled the estimates of {count:,} sites by {method}-effects meta-analysis."
        if method == "random":
            yield (
                "The variance between sites was estimated by restricted maximum likelihood, and "
                "the pooled tests and intervals use Student's t (Knapp and Hartung 2003)."
            )
        if any(note.kind == "inputs_differ" for note in notes):
            if any(has_events(site.family) for site in sites):
                yield (
                    "To avoid the bias from few events, each site's estimate and weight came from "
                    "one scoring step at its shrunk pooled fit (Breslow and Clayton 1993), with no "
                    "continuity correction."
                )
            yield "Any variance that rested on few subjects or events was moderated (Smyth 2004)."
