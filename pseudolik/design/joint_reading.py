"""Reading experiments together: those that cannot be fitted leave, and sites share references."""

from collections import Counter
from typing import Any

from pseudolik.base.messages import ConstantResponse, InputError, TooFewRows, in_experiment, show
from pseudolik.base.notes import Notes
from pseudolik.columns.store import UNPENALIZED
from pseudolik.design.complete_cases import CompleteCases, Reader, constant_response
from pseudolik.design.problem import Matrix
from pseudolik.design.sample_size import FEW_ROWS, can_fit, left_out
from pseudolik.design.specification import Specification
from pseudolik.design.trials import independent_trials
from pseudolik.inputs.data.dtypes import clean
from pseudolik.inputs.formula.terms import Term
from pseudolik.likelihoods.abilities import ByLevel
from pseudolik.likelihoods.likelihood import Response
from pseudolik.likelihoods.survival import EVENT, SurvivalFamily


class JointReading:
    """The experiments that were read, in `cases`, and the names of those that were left out.

    `counted` names those whose trials are their subjects.
    """

    def __init__(
        self,
        reader: Reader,
        specs: dict[str, Specification],
        terms: dict[str, tuple[list[Term], bool]],
        subject: Any,
        sampling_strata: Any,
        notes: Notes,
    ) -> None:
        """Read each experiment. A site is left out if it is constant, or so few rows explain it.

        That holds only while some site of its formula can be read. Otherwise it is an error.
        """
        self._reader = reader
        self._specs = specs
        self._terms = terms
        self._notes = notes
        self.cases: dict[str, CompleteCases] = {}
        self.left_out: list[str] = []
        self._shared = False
        failed: dict[str, TooFewRows] = {}
        for name, spec in specs.items():
            with in_experiment(name):
                try:
                    self.cases[name] = reader.read(spec, *terms[name], {})
                except TooFewRows as error:
                    excused = isinstance(error, ConstantResponse) or len(spec.rows) < FEW_ROWS
                    if spec.site is None or not excused:
                        raise
                    failed[name] = error
        self.counted = independent_trials(specs, self.cases, subject, sampling_strata, notes)
        for name, complete in list(self.cases.items()):
            response = complete.response
            if name in self.counted:
                if complete.learns_from_rows:
                    self._read_again(name, {})
            elif response.trials is not None and response.likelihood.constant:
                failed[name] = constant_response(specs[name], response.y[0])
                del self.cases[name]
        fitted = {specs[name].experiment.formula for name in self.cases}
        for name, failure in failed.items():
            if specs[name].site is None or specs[name].experiment.formula not in fitted:
                with in_experiment(name):
                    raise failure
            self._leave_out(name, failure.reason)

    def _read_again(self, name: str, references: dict[str, Any]) -> None:
        by_trial = name in self.counted and self.cases[name].learns_from_rows
        with in_experiment(name):
            spec, terms = self._specs[name], self._terms[name]
            self.cases[name] = self._reader.read(spec, *terms, references, by_trial)

    def _response(self, name: str) -> Response:
        """Return an experiment's response as it will be fitted."""
        response = self.cases[name].response
        return response.in_cells()[1] if name in self.counted else response

    def _leave_out(self, name: str, reason: str) -> None:
        self.left_out.append(name)
        self.cases.pop(name, None)
        covered = self._specs[name].site and not isinstance(self._specs[name].family, ByLevel)
        advice = " predict(estimates='pooled') covers it." if covered else ""
        self._notes.about(name).warn("experiment_left_out", reason=reason, advice=advice)

    def leave_out_small(
        self, matrices: dict[str, Matrix], parents: dict[int, frozenset[int]]
    ) -> bool:
        """Leave out the minor experiments that cannot fit the null model; say if any were."""
        names = list(matrices)
        forced = parents.get(UNPENALIZED, ())
        responses = list(map(self._response, names))
        # A formula without an intercept may be given one.
        sizes = [matrix.size(forced) + (not matrix.centred) for matrix in matrices.values()]
        unfit = left_out([r.size for r in responses], lambda k: can_fit(responses[k], sizes[k]))
        for k in unfit:
            unit = responses[k].family.words.sample_unit
            self._leave_out(names[k], f"it has too few {unit} for the unpenalised terms")
        return bool(unfit)

    def check_events(self) -> None:
        """A status of all 1s is all events beside 0s, and all censored beside 2s."""
        timed = [n for n in self.cases if isinstance(self._specs[n].family, SurvivalFamily)]
        statuses = {name: self._specs[name].responses[-1] for name in timed}
        coded_1_2 = [name for name in timed if self.cases[name].event == "2"]
        for name in (name for name in timed if coded_1_2 and name not in coded_1_2):
            spec, status = self._specs[name], statuses[name]
            alike = [other for other in coded_1_2 if statuses[other] == status]
            in_doubt = self.cases[name].response.y[:, EVENT].all() and not status.code
            in_doubt = in_doubt and clean(spec.frame.series(status.columns[0]), "").kind != "bool"
            if alike and (in_doubt or spec.site is not None):
                raise InputError(
                    f"Experiments {alike[0]!r} and {name!r} would read the status "
                    f"{show(status.label)} differently, as 1/2 and 0/1. Name the event in each, as "
                    f"in {status.written} == 2, and leave out an experiment that has none."
                )
            if in_doubt:
                about = self._notes.about(name)
                about.warn("events_in_doubt", status.label, other=coded_1_2[0], term=status.written)

    def share_references(self) -> bool:
        """Give each factor the reference level that most sites have; say if any site changed.

        Sites with `FEW_ROWS` have no vote, since they lack levels by chance.
        """
        if self._shared:
            return False
        self._shared = True
        layouts = {
            name: cases.right.layout
            for name, cases in self.cases.items()
            if self._specs[name].site is not None
        }
        levels: dict[str, list[tuple[Any, ...]]] = {}
        used: dict[str, set[Any]] = {}
        voters = [name for name in layouts if self._response(name).size >= FEW_ROWS]
        for name, layout in layouts.items():
            codes = {c.label: c for t in layout.codes.values() for c in t.factors}
            for label, level in layout.references.items():
                if name in voters or not voters:
                    levels.setdefault(label, []).append(codes[label].levels or ())
                used.setdefault(label, set()).add(level)
        chosen = {label: _commonest(levels[label]) for label in levels if len(used[label]) > 1}
        for name, layout in layouts.items():
            if any(
                chosen.get(label, reference) != reference
                for label, reference in layout.references.items()
            ):
                self._read_again(name, chosen)
        for label, level in chosen.items():
            references = (self.cases[name].right.layout.references for name in layouts)
            if {in_use.get(label, level) for in_use in references} == {level}:
                self._notes.add("reference_moved", label, level=level)
        return bool(chosen)


def _commonest(levels: list[tuple[Any, ...]]) -> Any:
    """Of the levels that most sites have, return the first."""
    counts = Counter(level for site in sorted(levels, key=len, reverse=True) for level in site)
    return counts.most_common(1)[0][0]
