"""The right-hand side of one experiment, as a matrix on its complete rows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pseudolik.data.dtypes import Column, check_finite, native
from pseudolik.data.levels import as_predictor, check_factor
from pseudolik.data.limits import check_size
from pseudolik.data.rows import Rows
from pseudolik.design.gaps import GappyTerm, MatrixGaps, filled, gaps_in
from pseudolik.design.layout import Layout
from pseudolik.design.lookalikes import check_powers, check_swept
from pseudolik.formula.contrasts import (
    TermCode,
    against,
    buckets,
    code_bucket,
    code_factor,
    most_columns,
)
from pseudolik.formula.evaluator import Evaluator
from pseudolik.formula.expressions import Expression, capture
from pseudolik.formula.factor_value import FactorValue
from pseudolik.formula.factors import Factor
from pseudolik.formula.terms import Term, term_name
from pseudolik.messages import listing
from pseudolik.notes import Notes


@dataclass(frozen=True)
class RightSide:
    values: np.ndarray  # (columns, rows)
    layout: Layout
    rows: Rows
    notes: Notes
    gaps: MatrixGaps | None
    n_filled: int  # cells

    def without_intercept(self) -> "RightSide":
        """Drop the first column, and keep the factors coded as they are beside it."""
        old = self.layout
        layout = replace(old, intercept=False, term_of=old.term_of[1:], labels=old.labels[1:])
        gaps = self.gaps and self.gaps.shifted(-1)
        return replace(self, values=self.values[1:], layout=layout, gaps=gaps)


class MatrixBuilder:
    """Builds one right-hand side. Plain numeric columns are handled as one block."""

    def __init__(
        self,
        evaluator: Evaluator,
        terms: list[Term],
        intercept: bool,
        rows: Rows,
        references: Mapping[str, Any],
    ) -> None:
        """`references` are the levels to compare with, for factors that name no contrast."""
        self.references, self.constants = references, dict[str, Any]()
        self.evaluator, self.terms, self.intercept, self.rows = evaluator, terms, intercept, rows
        self.notes, self.fill = Notes(), rows.missing == "fill"
        factors = dict.fromkeys(factor for term in terms for factor in term)
        plain = evaluator.frame.plain
        numeric = [f for f in factors if not f.code and f.columns[0] in plain]
        self.slot = {factor: slot for slot, factor in enumerate(numeric, intercept)}
        self.others = [factor for factor in factors if factor not in self.slot]
        size = len(numeric) + intercept
        check_size(len(terms), max(size, len(terms)), len(rows.positions))
        self.block = np.empty((size, len(rows.positions)))
        self.block[: int(intercept)] = 1.0
        names = [factor.columns[0] for factor in numeric]
        evaluator.frame.read_plain(names, rows.positions, self.block[int(intercept) :])
        self.unmeasured: dict[str, list[str]] = {
            "wholly missing": [],
            "mostly missing": [],
            "constant": [],
        }

    def build(self, swept: set[str]) -> RightSide:
        """Return the matrix; `swept` are the columns that only a dot brought in."""
        start = self.rows.positions
        self._keep_measured()
        self._drop_incomplete()
        if len(self.rows.positions) < len(start):
            self.block = self.block.take(np.searchsorted(start, self.rows.positions), axis=1)
            self._keep_measured()
        learnt = {factor: self._learn(factor) for factor in self.others}
        columns = {
            factor.columns[0]: self.block[slot]
            for factor, slot in self.slot.items()
            if factor.columns[0] in swept
        }
        check_swept(columns, self.evaluator.frame, self.notes)
        planned, arrays = self._plan(learnt)
        values, layout = self._assemble(planned, arrays)
        gaps, n_filled = self._fill_gaps(values, layout, arrays) if self.fill else (None, 0)
        check_powers(layout, values, self.notes)
        for reason, names in self.unmeasured.items():
            if names:
                self.notes.add(f"not measured, being {reason}: {listing(names, 12)}.")
        return RightSide(values, layout, self.rows, self.notes, gaps, n_filled)

    def _keep_measured(self) -> None:
        """Set aside terms that are missing or constant, before they can cost any rows."""
        low, high = self.block.min(axis=1), self.block.max(axis=1)
        self.gappy = np.isnan(low)
        for slot in np.flatnonzero(self.gappy):
            low[slot], high[slot] = (
                np.fmin.reduce(self.block[slot]),
                np.fmax.reduce(self.block[slot]),
            )
        size = np.maximum(-low, high)
        odd = np.flatnonzero((size > 1e100) | (size < 1e-100) | ~(low < high))
        factors, empty, constant = list(self.slot), set(), set()
        for slot in odd[odd >= self.intercept]:
            factor = factors[slot - self.intercept]
            check_finite(self.block[slot], factor.label, self.rows.labels())
            if np.isnan(low[slot]):
                empty.add(factor)
            # Without an intercept, a constant column may be meant as one.
            elif low[slot] == high[slot] and (self.intercept or low[slot] == 0):
                constant.add(factor)
                self.constants[factor.label] = float(low[slot])
        limit = len(self.rows.positions) / 2 if self.fill else np.inf
        scarce = {
            factors[slot - self.intercept]
            for slot in np.flatnonzero(self.gappy)
            if np.isnan(self.block[slot]).sum() > limit
        }
        for factor in self.others:
            if factor.code:
                capture(factor, self.evaluator.frame, self.evaluator.scope)
            complete = self.evaluator.complete(factor, self.rows.positions)
            inputs = self.evaluator.inputs(factor, self.rows.positions[complete])
            if not complete.any():
                empty.add(factor)
            elif self.intercept and all(c.n_distinct + c.missing.any() < 2 for c in inputs):
                constant.add(factor)
                if len(inputs) == 1 and (not factor.code or factor.code.startswith("C(")):
                    self.constants[factor.label] = native(np.asarray(inputs[0].values)[0])
            if np.sum(~complete) > limit:
                scarce.add(factor)
        if empty or scarce or constant:
            self._set_aside(empty, scarce, constant)

    def _set_aside(self, empty: set[Factor], scarce: set[Factor], constant: set[Factor]) -> None:
        present = {frozenset(term) for term in [*self.terms, ()]}
        kept = []
        for term in self.terms:
            if empty.intersection(term):
                self.unmeasured["wholly missing"].append(term_name(term))
            elif scarce.intersection(term):
                self.unmeasured["mostly missing"].append(term_name(term))
            elif constant.intersection(term) and frozenset(term) - constant in present:
                self.unmeasured["constant"].append(term_name(term))
            else:
                kept.append(term)
        self.terms = kept
        used = {factor for term in kept for factor in term}
        self.others = [factor for factor in self.others if factor in used]
        self.gappy[[slot for factor, slot in self.slot.items() if factor not in used]] = False

    def _drop_incomplete(self) -> None:
        factors, positions = list(self.slot), self.rows.positions
        found = {factor: self.evaluator.learn(factor, positions) for factor in self.others}
        if not self.fill:
            gaps = {
                factors[slot - self.intercept].columns[0]: np.isnan(self.block[slot])
                for slot in np.flatnonzero(self.gappy)
            }
            for factor, own in found.items():
                for name, mask in self.evaluator.blame(factor, positions, own.gaps).items():
                    gaps[name] = mask | gaps.get(name, False)
            if any(mask.any() for mask in gaps.values()):
                self.rows.advice = " Or pass missing='fill' to fill the predictors' gaps."
            self.rows.drop(gaps)
        for factor, own in found.items():
            undefined = own.undefined[np.searchsorted(positions, self.rows.positions)]
            if undefined.any():
                self.rows.drop_undefined(factor.label, undefined, self.notes)

    def _learn(self, factor: Factor) -> tuple[Expression, FactorValue]:
        found = self.evaluator.learn(factor, self.rows.positions)
        self.notes.take(found.notes)
        return found.expression, self._checked(factor, found.value)

    def _checked(self, factor: Factor, value: FactorValue) -> FactorValue:
        if not (value.declared or factor.code):
            value = FactorValue(as_predictor(value.column, factor.label, self.notes))
        if value.column.kind == "number":
            check_finite(value.column.values, factor.label, self.rows.labels())
        else:
            frame = self.evaluator.frame
            site = not factor.code and len(self.evaluator.domain) < len(frame)
            whole = frame.series(factor.columns[0]) if site else None
            check_factor(value.column, factor.label, value.declared, self.notes, whole)
        return value

    def _plan(
        self, learnt: dict[Factor, tuple[Expression, FactorValue]]
    ) -> tuple[list[tuple[Term, TermCode | None]], dict[Factor, np.ndarray]]:
        """Return the terms in patsy's order, each with its code unless it is a plain column."""
        codes, arrays = {}, {}
        contrasts: dict[Factor, Any] = {}
        in_products = {f for term in self.terms if len(term) > 1 for f in term if f in self.slot}
        for factor in in_products:
            value = FactorValue(Column("number", self.block[self.slot[factor]]))
            learnt[factor] = Expression(factor, {}, {}), value
        for factor, (expression, value) in learnt.items():
            codes[factor], arrays[factor] = code_factor(expression, value)
            contrasts[factor], level = value.contrast, self.references.get(factor.label)
            if value.contrast is None and level in (codes[factor].levels or ()):
                contrasts[factor] = against(level)
        most = sum(most_columns(t, codes) if t[0] in codes else 1 for t in self.terms)
        check_size(len(self.terms), most, self.block.shape[1])

        levelled = {factor for factor, code in codes.items() if code.levels is not None}
        planned: list[tuple[Term, TermCode | None]] = []
        for number, bucket in enumerate(buckets(self.terms, levelled)):
            if len(bucket) == 1 and bucket[0][0] not in codes:
                planned.append((bucket[0], None))
            elif bucket:
                coded = code_bucket(bucket, self.intercept and not number, codes, contrasts)
                planned += zip(bucket, coded, strict=True)
        return planned, arrays

    def _assemble(
        self, planned: list[tuple[Term, TermCode | None]], arrays: dict[Factor, np.ndarray]
    ) -> tuple[np.ndarray, Layout]:
        as_read = len(planned) == len(self.slot) and all(
            code is None and term[0] == factor
            for (term, code), factor in zip(planned, self.slot, strict=True)
        )
        values, arrays = self.block, {factor: filled(own) for factor, own in arrays.items()}
        if not as_read:
            size = sum(1 if code is None else len(code.labels) for _, code in planned)
            values = np.ones((size + self.intercept, values.shape[1]))
        terms: list[Term] = []
        labels, term_of = (["Intercept"], [-1]) if self.intercept else ([], [])
        codes = {}
        for term, code in planned:
            if code is None:
                if not as_read:
                    values[len(labels)] = self.block[self.slot[term[0]]]
                labels.append(term[0].label)
            else:
                block = code.columns(arrays) if code.labels else values[:0]
                if not np.any(block != (block[:, :1] if self.intercept else 0)):
                    self.unmeasured["constant"].append(code.name)
                    continue
                if len(term) > 1:
                    check_finite(block, code.name, self.rows.labels())
                values[len(labels) : len(labels) + len(block)] = block
                labels += code.labels
                codes[term] = code
            term_of += [len(terms)] * (len(labels) - len(term_of))
            terms.append(term)
        layout = Layout(
            self.intercept,
            tuple(terms),
            np.array(term_of, dtype=int),
            labels,
            codes,
            self.constants,
        )
        return values[: len(labels)], layout

    def _fill_gaps(
        self, values: np.ndarray, layout: Layout, arrays: dict[Factor, np.ndarray]
    ) -> tuple[MatrixGaps | None, int]:
        """Fill the plain columns, and record where they and the coded terms had gaps."""
        terms, coded = [], set()
        for position, term in enumerate(layout.terms if layout.codes else ()):
            if term in layout.codes and any(gaps_in(arrays[factor]).any() for factor in term):
                own = [arrays[factor].copy() for factor in term]
                terms.append(
                    GappyTerm(
                        np.flatnonzero(layout.term_of == position), layout.codes[term].blocks, own
                    )
                )
                coded |= set(term)
        plain = np.flatnonzero(np.isnan(values.min(axis=1)))
        missing = np.isnan(values[plain])
        for column in plain:
            values[column] = filled(values[[column]])[0]
        coded -= {layout.terms[position][0] for position in layout.term_of[plain]}
        count = int(missing.sum()) + sum(int(gaps_in(arrays[factor]).sum()) for factor in coded)
        return MatrixGaps(plain, missing, tuple(terms)) if count else None, count
