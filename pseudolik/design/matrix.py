"""The right-hand side of one experiment, as a matrix on its complete rows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pseudolik.base.notes import Notes
from pseudolik.columns.interface import Columns
from pseudolik.columns.owned import OwnedColumns
from pseudolik.columns.stacked import arranged
from pseudolik.design import missing_codes
from pseudolik.design.gaps import MatrixGaps, fill_gaps, filled
from pseudolik.design.layout import Layout
from pseudolik.design.lookalikes import check_powers, check_swept
from pseudolik.inputs.data.dtypes import LARGEST, Column, check_finite, native
from pseudolik.inputs.data.levels import as_predictor, check_factor
from pseudolik.inputs.data.limits import check_size
from pseudolik.inputs.data.rows import KeptRows
from pseudolik.inputs.formula.contrasts import (
    TermCode,
    against,
    buckets,
    code_bucket,
    code_factor,
    flag_label,
    most_columns,
)
from pseudolik.inputs.formula.evaluator import Evaluator
from pseudolik.inputs.formula.expressions import Expression
from pseudolik.inputs.formula.factor_value import FactorValue
from pseudolik.inputs.formula.factors import Factor
from pseudolik.inputs.formula.namespace import capture
from pseudolik.inputs.formula.terms import Term, term_name


@dataclass(frozen=True)
class RightSide:
    values: Columns
    layout: Layout
    rows: KeptRows
    notes: Notes
    gaps: MatrixGaps | None
    n_filled: int  # cells

    def without_intercept(self) -> "RightSide":
        """Drop the first column, and keep the factors coded as they are beside it."""
        old = self.layout
        layout = replace(old, intercept=False, term_of=old.term_of[1:], labels=old.labels[1:])
        gaps = self.gaps and self.gaps.shifted(-1)
        values = arranged([self.values], np.arange(1, len(old.labels)))
        return replace(self, values=values, layout=layout, gaps=gaps)


class MatrixBuilder:
    """Builds one right-hand side.

    Plain columns of numbers or flags are read in bulk into `numbers`, where `slot` gives each
    one's place. The `others`, which are expressions and factors, go through the evaluator.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        terms: list[Term],
        intercept: bool,
        rows: KeptRows,
        references: Mapping[str, Any],
    ) -> None:
        """`references` are the levels to compare with, for factors that name no contrast."""
        self.references = references
        self.constants = dict[str, Any]()
        self.evaluator = evaluator
        self.terms = terms
        self.intercept = intercept
        self.rows = rows
        self.notes = Notes()
        self.fill = rows.missing == "fill"
        factors = dict.fromkeys(factor for term in terms for factor in term)

        bulk = evaluator.frame.bulk
        flags = bulk.flags if intercept else set()
        self.flags = {f for f in factors if not f.code and f.columns[0] in flags} - self.in_products
        columns = (factor for factor in factors if not factor.code)
        plain = [f for f in columns if f.columns[0] in bulk.numbers or f in self.flags]
        self.slot = {factor: slot for slot, factor in enumerate(plain, intercept)}
        self.others = [factor for factor in factors if factor not in self.slot]
        names = [factor.columns[0] for factor in plain]
        self.compact = bulk.n_borrowed(names)
        size = max(len(plain) + intercept, len(terms))
        check_size(len(terms), size, len(rows.positions), self.compact)
        self.numbers = bulk.read(names, rows.positions, ones=intercept)
        evaluator.frame.prefetch(name for factor in self.others for name in factor.columns)
        reasons = "wholly missing", "mostly missing", "constant"
        self.unmeasured: dict[str, list[str]] = {reason: [] for reason in reasons}

    @property
    def in_products(self) -> set[Factor]:
        return {factor for term in self.terms if len(term) > 1 for factor in term}

    def build(self, swept: set[str]) -> RightSide:
        """Return the matrix; `swept` are the columns that only a dot brought in."""
        start = self.rows.positions
        self._keep_measured()
        self._drop_incomplete()
        if len(self.rows.positions) < len(start):
            self.numbers = self.numbers.take(np.searchsorted(start, self.rows.positions))
            self._keep_measured()
        learnt = {factor: self._learn(factor) for factor in self.others}
        columns = {
            factor.columns[0]: slot
            for factor, slot in self.slot.items()
            if factor.columns[0] in swept and factor not in self.flags
        }
        check_swept(columns, self.numbers, self.evaluator.frame, self.notes)
        names = [factor.label for factor in self.slot]
        extremes = self._extremes[:, int(self.intercept) :]
        missing_codes.check_columns(names, self.numbers, extremes, self.notes)
        planned, arrays = self._plan(learnt)
        values, layout = self._assemble(planned, arrays)
        gaps, n_filled = None, 0
        if self.fill:
            values, gaps, n_filled = fill_gaps(values, layout, arrays)
        check_powers(layout, values, self.notes)
        for reason, names in self.unmeasured.items():
            if names:
                self.notes.add("not_measured", names, reason=reason)
        return RightSide(values, layout, self.rows, self.notes, gaps, n_filled)

    def _keep_measured(self) -> None:
        """Set aside terms that are missing or constant, before they can cost any rows.

        When gaps are filled, so is a term that is missing in over half of the rows.
        """
        low, high, self.n_gaps = self.numbers.ranges()
        self._extremes = np.array([low, high])
        size = np.maximum(-low, high)
        suspect = np.flatnonzero((size > LARGEST) | (size < 1 / LARGEST) | ~(low < high))
        factors = list(self.slot)
        empty = set()
        constant = set()
        for slot in suspect[suspect >= self.intercept]:
            factor = factors[slot - self.intercept]
            if size[slot] > LARGEST or 0 < size[slot] < 1 / LARGEST:
                (values,) = self.numbers.dense(np.array([slot]))
                check_finite(values, factor.label, self.rows.labels())
            if np.isnan(low[slot]):
                empty.add(factor)
            # Without an intercept, a constant column may be meant as one.
            elif low[slot] == high[slot] and (self.intercept or low[slot] == 0):
                constant.add(factor)
                self.constants[factor.label] = (bool if factor in self.flags else float)(low[slot])
        limit = len(self.rows.positions) / 2 if self.fill else np.inf
        scarce = {factors[slot - self.intercept] for slot in np.flatnonzero(self.n_gaps > limit)}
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
        """Drop the terms with such factors, but a product with a constant that nothing spans."""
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
        self.n_gaps[[slot for factor, slot in self.slot.items() if factor not in used]] = 0

    def _drop_incomplete(self) -> None:
        """Drop the rows with gaps, unless they are filled, and those where a term is undefined."""
        factors = list(self.slot)
        positions = self.rows.positions
        evaluated = {factor: self.evaluator.learn(factor, positions) for factor in self.others}
        gaps: dict[str, np.ndarray] = {}
        for factor, value in evaluated.items() if not self.fill else ():
            for name, mask in self.evaluator.blame(factor, positions, value.gaps).items():
                gaps[name] = mask | gaps.get(name, False)
        gaps = {name: mask for name, mask in gaps.items() if mask.any()}
        slots = np.flatnonzero(self.n_gaps)
        if gaps or (len(slots) and not self.fill):
            counts = {factors[s - self.intercept].columns[0]: int(self.n_gaps[s]) for s in slots}
            counts |= {name: int(mask.sum()) for name, mask in gaps.items() if name not in counts}
            lost = np.any([self.numbers.gaps(slots), *gaps.values()], axis=0)
            first = self.numbers.gaps(slots[:1]) if len(slots) else next(iter(gaps.values()))
            self.rows.advice = (
                " To keep the rows that lack only a predictor, fill it, leave it out of the "
                "formula, or pass missing='fill'."
            )
            self.rows.drop_counted(counts, lost, first)
        for factor, value in evaluated.items():
            undefined = value.undefined[np.searchsorted(positions, self.rows.positions)]
            if undefined.any():
                self.rows.drop_undefined(factor.label, undefined, self.notes)

    def _learn(self, factor: Factor) -> tuple[Expression, FactorValue]:
        evaluated = self.evaluator.learn(factor, self.rows.positions)
        self.notes.take(evaluated.notes)
        value = self._checked(factor, evaluated.value)
        if factor.code and not value.declared:  # C(x) shows a code as a level of its own
            missing_codes.check_inputs(factor, self.evaluator, self.rows.positions, self.notes)
        elif value.column.kind == "number":
            missing_codes.check_column(factor.label, value.column.values, self.notes)
        return evaluated.expression, value

    def _checked(self, factor: Factor, value: FactorValue) -> FactorValue:
        if not (value.declared or factor.code):
            value = FactorValue(as_predictor(value.column, factor.label, self.notes))
        if value.column.kind == "number":
            check_finite(value.column.values, factor.label, self.rows.labels())
        else:
            frame = self.evaluator.frame
            site = not factor.code and len(self.evaluator.domain) < len(frame)
            at_all_sites = frame.series(factor.columns[0]) if site else None
            check_factor(
                value.column, factor.label, factor.written, value.declared, self.notes, at_all_sites
            )
        return value

    def _plan(
        self, learnt: dict[Factor, tuple[Expression, FactorValue]]
    ) -> tuple[list[tuple[Term, TermCode | None]], dict[Factor, np.ndarray]]:
        """Return the terms in patsy's order, each with its code unless it is a plain column."""
        codes, arrays = {}, {}
        contrasts: dict[Factor, Any] = {}
        multiplied = [factor for factor in self.in_products if factor in self.slot]
        numbers = self.numbers.dense(np.array([self.slot[f] for f in multiplied], dtype=int))
        for factor, column in zip(multiplied, numbers, strict=True):
            value = FactorValue(Column("number", column))
            learnt[factor] = Expression(factor, {}, {}), value
        for factor, (expression, value) in learnt.items():
            codes[factor], arrays[factor] = code_factor(expression, value)
            contrasts[factor] = value.contrast
            level = self.references.get(factor.label)
            if value.contrast is None and level in (codes[factor].levels or ()):
                contrasts[factor] = against(level)
        max_columns = sum(most_columns(t, codes) if t[0] in codes else 1 for t in self.terms)
        check_size(len(self.terms), max_columns, len(self.rows.positions), self.compact)

        levelled = self.flags | {f for f, code in codes.items() if code.levels is not None}
        planned: list[tuple[Term, TermCode | None]] = []
        for number, bucket in enumerate(buckets(self.terms, levelled)):
            if len(bucket) == 1 and bucket[0][0] not in codes:
                planned.append((bucket[0], None))
            elif bucket:
                terms = [term for term in bucket if term[0] not in self.flags]
                coded = iter(code_bucket(terms, self.intercept and not number, codes, contrasts))
                planned += [(t, None if t[0] in self.flags else next(coded)) for t in bucket]
        return planned, arrays

    def _assemble(
        self, planned: list[tuple[Term, TermCode | None]], arrays: dict[Factor, np.ndarray]
    ) -> tuple[Columns, Layout]:
        """Compute the coded terms, less constant ones, and put all columns in the planned order."""
        arrays = {factor: filled(array) for factor, array in arrays.items()}
        size = sum(len(code.labels) for _, code in planned if code is not None)
        coded = np.empty((size, len(self.rows.positions)))
        used = 0
        terms: list[Term] = []
        labels, term_of, order = (["Intercept"], [-1], [0]) if self.intercept else ([], [], [])
        codes = {}
        first = self.numbers.shape[0]
        for term, code in planned:
            if code is None:
                order.append(self.slot[term[0]])
                labels.append(flag_label(term[0]) if term[0] in self.flags else term[0].label)
            else:
                block = code.columns(arrays) if code.labels else coded[:0]
                if not np.any(block != (block[:, :1] if self.intercept else 0)):
                    self.unmeasured["constant"].append(code.name)
                    continue
                if len(term) > 1:
                    check_finite(block, code.name, self.rows.labels())
                coded[used : used + len(block)] = block
                order += range(first + used, first + used + len(block))
                labels += code.labels
                codes[term] = code
                used = used + len(block)
            term_of += [len(terms)] * (len(labels) - len(term_of))
            terms.append(term)
        positions = np.array(term_of, dtype=int)
        layout = Layout(
            self.intercept, tuple(terms), positions, labels, codes, self.constants, self.flags
        )
        return arranged([self.numbers, OwnedColumns(coded)], np.array(order, dtype=int)), layout
