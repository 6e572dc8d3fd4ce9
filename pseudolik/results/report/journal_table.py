"""The estimates as a journal prints them: 1.52 (1.10, 2.09), with factors under headings."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from pseudolik.base.messages import InputError, check_count, check_flag, choose, listing, span
from pseudolik.base.notes import Note, Notes, merged_texts
from pseudolik.inference.record.estimands import UnlikeCodings
from pseudolik.inference.record.fit import FitRecord
from pseudolik.inference.testing.predictor_tests import curve_columns, with_tests
from pseudolik.inputs.formula.contrasts import TermCode
from pseudolik.results.report import journal_columns
from pseudolik.results.report.coef_table import STARS_NOTE, stars_for
from pseudolik.results.report.data_sets import data_sets
from pseudolik.results.report.estimate_frames import is_selective
from pseudolik.results.report.formats.render import Table, number, probability
from pseudolik.results.report.journal_columns import Column
from pseudolik.results.report.labels import TIMES, Labels, pieces, variable_of

_REFERENCE = "Reference"
# It replaces the summary's note, whose advice to call pooled_inputs() does not suit a paper.
_ADJUSTED = "The sites' estimates and weights are adjusted for few events or subjects."
_DIGITS = 2  # decimals, unless an interval needs more
_MOST_DIGITS = 5
_STEPS = 3  # of the last decimal, that an interval must span


def pooling_method(pooled: Any) -> str | None:
    """Return "random", "fixed" or None for the option `pooled`."""
    if isinstance(pooled, str):
        return choose("pooled", pooled, ["random", "fixed"])
    return "random" if check_flag("pooled", pooled) else None


@dataclass(frozen=True)
class Style:
    exponentiate: bool
    intervals: bool  # or else standard errors
    stars: bool
    digits: int | None
    alpha: float
    pooled: str | None  # "random" or "fixed"

    @classmethod
    def checked(cls, given: Mapping[str, Any]) -> Self:
        """Take the options from the `locals()` of `coef_table`."""
        flags = {
            name: check_flag(name, given[name])
            for name in ("exponentiate", "intervals", "selective")
        }
        stars, digits, pooled = given["stars"], given["digits"], pooling_method(given["pooled"])
        if pooled and flags["selective"]:
            raise InputError(
                "Pooled effects do not allow for the selection. Leave out selective or pooled."
            )
        intervals = flags["intervals"] or flags["selective"]
        return cls(
            exponentiate=flags["exponentiate"],
            intervals=intervals,
            stars=not intervals if stars is None else check_flag("stars", stars),
            digits=None if digits is None else check_count("digits", digits, 1),
            alpha=given["alpha"],
            pooled=pooled,
        )


class _Row(NamedTuple):
    name: str
    cells: list[str]
    indented: bool = False


def journal_table(record: FitRecord, tidy: pd.DataFrame, style: Style, labels: Labels) -> Table:
    notes = Notes()
    if list(curve_columns(record)):
        record = with_tests(record)
    if style.pooled:
        random = style.pooled == "random"
        columns = journal_columns.of_pooled(record, random, style.alpha, labels, notes)
    else:
        columns = journal_columns.of_experiments(record, tidy, labels)
    notes.raise_warnings()
    body = _Body(columns, style, labels)
    shown = [note for note in notes if not (style.exponentiate and note.columns == ("Intercept",))]
    shown = [replace(n, wording=_ADJUSTED) if n.kind == "inputs_differ" else n for n in shown]
    rows, foot = list(body.rows()), _foot(columns, style, labels)
    return Table(
        [[row.name, *row.cells] for row in rows] + foot,
        ["", *(column.heading for column in columns)],
        "l" + "r" * len(columns),
        note=" ".join(
            [*_notes(record, tidy, body), *merged_texts(list(map(body.labelled, shown)))]
        ),
        subheader=["", *(_measure(column, style, labels) for column in columns)],
        indented=[number for number, row in enumerate(rows) if row.indented],
        n_foot=len(foot),
    )


def _measure(column: Column, style: Style, labels: Labels) -> str:
    """Say what a column holds, as in "Odds ratio (95% CI)"."""
    if column.ratio:
        what = column.ratio if style.exponentiate else f"log {column.ratio}"
    else:
        is_linear = column.experiments[0].family.link_name == "Identity"
        what = "difference" if is_linear else "coefficient"
    spread = f"{100 * (1 - style.alpha):g}% CI" if style.intervals else "SE"
    return f"{labels.name(what.capitalize())} ({spread})"


class _Body:
    """The rows of the terms, in the order in which the formulas name them."""

    def __init__(self, columns: Sequence[Column], style: Style, labels: Labels) -> None:
        self.columns, self.style, self.labels = columns, style, labels
        self.terms: dict[str, list[TermCode]] = {}  # by name, as each experiment codes it
        for term in (term for column in columns for term in column.terms):
            self.terms.setdefault(term.name, []).append(term)
        self._formulas = " ".join(
            e.formula.partition("~")[2] for c in columns for e in c.experiments
        )

    def labelled(self, note: Note) -> Note:
        """Let a note name columns and experiments as the table does."""
        labels = self.labels
        rows = {
            label: labels.term(term) if term.is_basis else labels.column(term, label)
            for codings in self.terms.values()
            for term in codings
            for label in term.labels
        }
        sites = {e.name: labels.experiment(e) for c in self.columns for e in c.experiments}
        columns = dict.fromkeys(rows.get(label, label) for label in note.columns)
        experiments = tuple(sites.get(name, name) for name in note.experiments)
        lists = {key: value for key, value in note.facts.items() if isinstance(value, list)}
        facts = note.facts | {key: [sites.get(a, a) for a in names] for key, names in lists.items()}
        return replace(note, columns=tuple(columns), experiments=experiments, facts=facts)

    def _place(self, term: TermCode) -> tuple[int, int]:
        """Interactions come last. A term that a dot stands for keeps its place among its like."""
        found = (
            re.search(rf"(?<!\w){re.escape(name)}(?!\w)", self._formulas) for name in term.variables
        )
        return len(term.factors), min((m.start() for m in found if m), default=len(self._formulas))

    def rows(self) -> Iterator[_Row]:
        has_intercept = any("Intercept" in column.estimates.index for column in self.columns)
        if has_intercept and not self.style.exponentiate:
            yield _Row(self.labels.name("Intercept"), self._cells("Intercept"))
        for codings in sorted(self.terms.values(), key=lambda codings: self._place(codings[0])):
            yield from self._of_term(codings)

    def _of_term(self, codings: list[TermCode]) -> Iterator[_Row]:
        term, labels = codings[0], self.labels
        name = labels.term(term)
        parts = {label: pieces(each, label) for each in codings for label in each.labels}
        if term.is_basis:
            yield _Row(name, [self._joint_test(column, list(parts)) for column in self.columns])
            return
        first, *others = term.factors
        variable = variable_of(first)
        if all(code.levels is None for code in term.factors):
            cells = self._cells(term.labels[0])
            if others or not (labels.has_level(variable, 0) or labels.has_level(variable, 1)):
                yield _Row(name, cells)
                return
            below = {labels.level(variable, 0): [cell and _REFERENCE for cell in cells]}
            below[labels.level(variable, 1)] = cells
            rows = list(below.items())
        elif not others and all(piece.level is not None for (piece,) in parts.values()):
            label_of = {piece.level: label for label, (piece,) in parts.items()}
            levels = dict.fromkeys(
                level for each in codings for level in each.factors[0].levels or ()
            )
            rows = [
                (labels.level(variable, level), self._of_level(term, level, label_of.get(level)))
                for level in levels
            ]
        else:
            rows = [
                (
                    TIMES.join(labels.part(piece) for piece in each if labels.part(piece)),
                    self._cells(label),
                )
                for label, each in parts.items()
            ]
        yield _Row(name, [""] * len(self.columns))
        yield from (_Row(text, cells, indented=True) for text, cells in rows)

    def _of_level(self, term: TermCode, level: Any, label: str | None) -> list[str]:
        cells = self._cells(label)
        for k, column in enumerate(self.columns):
            if column.reference(term.name) == level and not cells[k]:
                has_estimates = any(
                    label in column.estimates.index
                    for t in self.terms[term.name]
                    for label in t.labels
                )
                cells[k] = _REFERENCE if has_estimates else ""
        return cells

    def _cells(self, label: str | None) -> list[str]:
        return [
            self._cell(column, column.estimates.loc[label])
            if label in column.estimates.index
            else ""
            for column in self.columns
        ]

    def _cell(self, column: Column, row: pd.Series) -> str:
        """Write an estimate with its interval or error. A ratio's error is by the delta method."""
        style = self.style
        values = row[["coef", "ci_lower", "ci_upper"]].to_numpy(dtype=float)
        std_err = float(row.get("std_err", np.nan))
        if style.exponentiate and column.ratio:
            with np.errstate(over="ignore"):
                values = np.exp(values)
            std_err *= values[0]
        estimate, *spread = _written(values, style.digits, std_err)
        if style.exponentiate and column.ratio:
            estimate, *spread = map(_above_zero, [estimate, *spread])
        inside = ", ".join(spread[:2]) if style.intervals else spread[2]
        marks = stars_for(row["pvalue"]) if style.stars else ""
        return f"{estimate}{marks} ({inside})" if inside.strip(", ") else estimate

    def _joint_test(self, column: Column, labels: list[str]) -> str:
        estimated = [label for label in labels if label in column.estimates.index]
        text = probability(column.joint_pvalue(estimated)) if estimated else ""
        return text and (f"p < {text[1:]}" if text.startswith("<") else f"p = {text}")


def _written(values: np.ndarray, digits: int | None, std_err: float) -> list[str]:
    """Write an estimate, its limits and its error, by default with enough decimals to differ."""
    if digits is None:
        width = values[2] - values[1]
        needed = np.ceil(np.log10(_STEPS / width)) if 0 < width < np.inf else 0
        digits = int(np.clip(needed, _DIGITS, _MOST_DIGITS))
    tiny = 0 < abs(values[2] - values[1]) < 10.0**-digits and np.abs(values).max() < 10.0**-digits
    return [
        number(value, digits) if tiny or not abs(value) < 1e5 else f"{value:z.{digits}f}"
        for value in [*values, std_err]
    ]


def _above_zero(ratio: str) -> str:
    """Write "<0.01" for "0.00", since no ratio is 0."""
    return f"<{ratio[:-1]}1" if re.fullmatch(r"0\.0+", ratio) else ratio


def _foot(columns: Sequence[Column], style: Style, labels: Labels) -> list[list[str]]:
    """Return the counts behind each column."""

    def total(column: Column, count: str) -> str:
        counts = [getattr(experiment, count) for experiment in column.experiments]
        return "" if None in counts else f"{sum(counts):,}"

    names = {"Rows": "n_rows", labels.subjects: "n_subjects", "Events": "n_observed_events"}
    rows = [[name, *(total(column, count) for column in columns)] for name, count in names.items()]
    if style.pooled:
        rows.insert(0, ["Sites", *(str(len(column.experiments)) for column in columns)])
    return [[labels.name(name), *cells] for name, *cells in rows if any(cells)]


def _notes(record: FitRecord, tidy: pd.DataFrame, body: _Body) -> Iterator[str]:
    """Yield the sentences that a reader needs to read the table rightly."""
    style, labels = body.style, body.labels
    kind = "CI, confidence interval" if style.intervals else "SE, standard error"
    source = f"the sandwich ({record.cov_type}) covariance"
    if style.pooled:
        source = f"a {style.pooled}-effects meta-analysis of the sites"
    yield f"{kind}, from {source}.{data_sets(record).table_note}"
    if style.pooled == "random":
        yield from _on_heterogeneity(body)
    if any(experiment.sampled for experiment in record.experiments):
        yield "The estimates use the sampling weights, and the counts do not."
    if record.chosen_by != "user" and record.selected:
        if is_selective(tidy):
            yield "Estimates and intervals allow for the selection of the predictors."
        else:
            yield "The predictors were selected, and the intervals take them as given."
    yield from labels.lacking()
    yield from _on_terms(
        body, is_selective(tidy) or bool(style.pooled) or record.curve_pvalues is None
    )
    unlike = [] if style.pooled else UnlikeCodings.of(record).sharing_a_row(list(tidy["column"]))
    terms = [body.terms[name][0] for name in unlike if name in body.terms]
    if names := [labels.term(term) for term in terms if not term.is_basis]:
        yield f"Coded differently between the columns, and not comparable: {', '.join(names)}."
    with_caveats: dict[str, list[str]] = {}
    for e in record.experiments:
        if e.caveats and not style.pooled:  # Pooling notes the sites that it leaves out.
            with_caveats.setdefault("; ".join(e.caveats), []).append(labels.experiment(e))
    yield from (f"{', '.join(names)}: {caveats}." for caveats, names in with_caveats.items())
    events = {
        labels.name(e.response_name): labels.level(e.response_name, e.event)
        for column in body.columns
        for e in column.experiments
        if e.family.predicts_probability and str(e.event) not in ("1", "True")
    }
    if events := {name: event for name, event in events.items() if name != event}:
        yield f"The event is {'; '.join(f'{event} for {name}' for name, event in events.items())}."
    if any(e.levels and not e.family.predicts_probability for e in record.experiments):
        yield "For an ordered response, a larger value means higher levels."
    if style.stars:
        yield STARS_NOTE


def _on_heterogeneity(body: _Body) -> Iterator[str]:
    """Give I2 and tau2 for a column with one effect, and otherwise the range of I2."""
    for column in body.columns:
        slopes = column.estimates.drop(index="Intercept", errors="ignore")
        if len(slopes):
            tau2 = f", tau\u00b2 = {slopes['tau2'].iloc[0]:.2g}" if len(slopes) == 1 else ""
            i2 = span(slopes["i2"], ".0%")
            yield f"Heterogeneity for {column.heading}: I\u00b2 = {i2}{tau2}."


def _on_terms(body: _Body, by_bonferroni: bool) -> Iterator[str]:
    terms = [codings[0] for codings in body.terms.values()]
    if any(term.is_basis for term in terms):
        how = "the Bonferroni rule" if by_bonferroni else "a small-sample Wald test"
        yield f"A curve has the p-value of all its coefficients together, by {how}."
    if any(len(term.factors) > 1 for term in terms):
        yield "A term that is in an interaction has its effect at the reference or 0 of the other."
    if any(term.is_basis and len(term.factors) > 1 for term in terms):
        yield (
            "For a curve, that is where all its columns are 0, which may be at one end of its "
            "range or nowhere in it."
        )
    lone = [term for term in terms if len(term.factors) == 1 and term.factors[0].levels]
    if whole := [body.labels.term(t) for t in lone if len(t.labels) == t.factors[0].width]:
        yield f"The levels of {listing(whole)} have their own values, and not contrasts."
    coded = [
        t for t in lone if any(piece.level is None for a in t.labels for piece in pieces(t, a))
    ]
    coded += [t for t in lone if not t.references and len(t.labels) < t.factors[0].width]
    if names := list(dict.fromkeys(map(body.labels.term, coded))):
        yield f"The rows of {listing(names)} are contrasts of a coding without a reference level."
    if any("" in row.cells and any(row.cells) for row in body.rows()):
        yield "A blank cell has no estimate."
