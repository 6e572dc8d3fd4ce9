"""One experiment's arrays, on the rows where nothing that it needs is missing."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pseudolik.base.messages import ConstantResponse, InputError, TooFewRows, show
from pseudolik.base.notes import Notes
from pseudolik.design import leakage, missing_codes
from pseudolik.design.matrix import MatrixBuilder, RightSide
from pseudolik.design.recipe import Offsets, OptionSource
from pseudolik.design.specification import Specification
from pseudolik.design.weights import require_memory, weighted_response, weighted_rows
from pseudolik.inputs.data.dtypes import Column, as_numbers, check_finite, refuse
from pseudolik.inputs.data.frames import Frame
from pseudolik.inputs.data.rows import KeptRows
from pseudolik.inputs.formula.contrasts import as_response
from pseudolik.inputs.formula.evaluator import Evaluator
from pseudolik.inputs.formula.expressions import Expression
from pseudolik.inputs.formula.factors import Factor
from pseudolik.inputs.formula.terms import Term
from pseudolik.likelihoods.family import Observed
from pseudolik.likelihoods.likelihood import Response


@dataclass(frozen=True)
class CompleteCases:
    right: RightSide
    response: Response
    event: str | None
    levels: tuple[str, ...] | None
    offsets: Offsets
    responses: tuple[Expression, ...]
    n_dropped: int
    notes: Notes

    @property
    def learns_from_rows(self) -> bool:
        """Whether some term takes its centre, knots or the like from the rows."""
        codes = (code for term in self.right.layout.codes.values() for code in term.factors)
        return any(code.expression.state or not code.expression.rowwise for code in codes)


class Reader:
    """Reads experiments, sharing the work of those that have the same rows and terms."""

    def __init__(self, scope: Mapping[str, Any], missing: str) -> None:
        self._scope, self._missing = scope, missing
        self._evaluators: dict[tuple[Frame, bytes], Evaluator] = {}
        self._built: dict[Any, RightSide] = {}

    def _evaluator(self, frame: Frame, domain: np.ndarray) -> Evaluator:
        key = frame, domain.tobytes()
        if key not in self._evaluators:
            self._evaluators[key] = Evaluator(frame, self._scope, domain)
        return self._evaluators[key]

    def read(
        self,
        spec: Specification,
        terms: list[Term],
        intercept: bool,
        references: Mapping[str, Any],
        by_trial: bool = False,
    ) -> CompleteCases:
        """Find the rows that have a response, build the right-hand side on them, and read the rest.

        `references` are the levels to compare with, by factor. With `by_trial`, terms are learnt
        as from a row for each trial.
        """
        frame = spec.frame
        notes = Notes()
        known = self._built
        missing = self._missing
        assigned = spec.rows
        usable = weighted_rows(spec, assigned, max(len(terms) - frame.bulk.n_compact, 0), notes)
        n_given = len(usable) + len(assigned) - int(np.count_nonzero(np.bincount(usable)))
        evaluator = self._evaluator(frame, usable if "freq_weights" in spec.vectors else assigned)
        rows = KeptRows(usable, frame.index, missing)
        _drop_without_response(spec, evaluator, rows, notes)
        if by_trial:
            evaluator = self._evaluator(frame, _each_trial(spec, evaluator, rows, len(terms)))
        unexposed = _unexposed(spec, evaluator, rows, notes)
        usable = usable[~np.isin(usable, unexposed)]
        rows.positions = rows.positions[~np.isin(rows.positions, unexposed)]

        key = evaluator, tuple(terms), intercept, rows.positions.tobytes(), *references.items()
        if key not in known:
            builder = MatrixBuilder(
                evaluator,
                terms,
                intercept,
                KeptRows(rows.positions, frame.index, missing),
                references,
            )
            known[key] = builder.build(set(frame.names) - spec.named)
        if spec.family.absorbs_intercept and (key, "free") not in known:
            known[key, "free"] = known[key].without_intercept()
        right = known[(key, "free") if spec.family.absorbs_intercept else key]
        notes.take(right.notes)
        blame = rows.blame
        rows = copy.copy(right.rows)
        rows.blame = blame | rows.blame
        _warn_of_losses(spec, usable, rows, notes)

        learnt, columns = zip(*(_learn(evaluator, f, rows) for f in spec.observed), strict=True)
        try:
            observed = _observed(spec, list(columns), rows)
        except ConstantResponse as error:
            if 5 * len(rows.positions) >= 4 * len(usable):
                raise
            error.args = (
                f"{error} Only {len(rows.positions):,} of {len(usable):,} rows are complete; "
                f"values are missing in {rows.culprits()}.{rows.advice}",
            )
            raise
        notes.take(observed.notes)
        _check_for_codes(spec, evaluator, rows.positions, notes)
        leakage.check_terms(spec, right.layout.terms, evaluator, rows.positions, observed)
        offset, offsets = _offset(spec, evaluator, rows)
        response = weighted_response(spec, rows.positions, observed, offset, notes)
        n_dropped = n_given - len(rows.positions)
        return CompleteCases(
            right, response, observed.event, observed.levels, offsets, learnt, n_dropped, notes
        )


def _observed(spec: Specification, columns: list[Column], rows: KeptRows) -> Observed:
    """Let the family read the response, and refuse one that is constant."""
    names = [factor.label for factor in spec.observed]
    observed = spec.family.read(columns, names, rows.labels())
    if np.all(observed.y == observed.y[0]):
        if observed.trials is None:
            raise constant_response(spec, np.asarray(columns[0].values)[0])
        if observed.y[0] in (0, 1):  # or the trials still vary, which may be enough
            raise constant_response(spec, observed.y[0])
    return observed


def constant_response(spec: Specification, value: Any) -> ConstantResponse:
    return ConstantResponse(
        f"the response {show(spec.observed[0].label)} is constant: {show(value)} in every complete "
        "row. There is nothing to fit, so leave this experiment out.",
        "the response is constant",
    )


def _each_trial(
    spec: Specification, evaluator: Evaluator, rows: KeptRows, terms: int
) -> np.ndarray:
    """Repeat the rows' positions by their trials."""
    counts = (as_numbers(_learn(evaluator, f, rows)[1], f.label) for f in spec.responses)
    trials = np.round(np.sum(list(counts), axis=0))
    require_memory(terms, trials.sum(), "a term that is learnt from the rows, as center or bs is,")
    return np.repeat(rows.positions, trials.astype(np.int64))


def _check_for_codes(
    spec: Specification, evaluator: Evaluator, rows: np.ndarray, notes: Notes
) -> None:
    """Look for codes for missing in the response, the offsets and the weights."""
    for factor in spec.responses + spec.offsets:
        if not evaluator.learn(factor, rows).value.declared:
            missing_codes.check_inputs(factor, evaluator, rows, notes)
    for option, (values, name) in spec.vectors.items():
        missing_codes.check_column(name or option, values[rows], notes)


def _learn(evaluator: Evaluator, factor: Factor, rows: KeptRows) -> tuple[Expression, Column]:
    evaluated = evaluator.learn(factor, rows.positions)
    if np.ndim(evaluated.value.column.values) > 1:
        raise InputError(f"{show(factor.label)} must give one value for each complete row.")
    return evaluated.expression, as_response(evaluated.value, factor.label)


def _drop_without_response(
    spec: Specification, evaluator: Evaluator, rows: KeptRows, notes: Notes
) -> None:
    """Drop the rows that lack a response, an offset or a weight, or that hold no observation."""
    factors = spec.observed + spec.offsets
    gaps = {}
    for factor in factors:
        evaluated = evaluator.learn(factor, rows.positions)
        gaps[factor.label] = evaluated.gaps
        notes.take(evaluated.notes)
    for option, (values, name) in spec.vectors.items():
        gaps[name or option] = np.isnan(values[rows.positions])
    rows.drop(gaps)
    for factor in factors:
        if (undefined := evaluator.learn(factor, rows.positions).undefined).any():
            rows.drop_undefined(factor.label, undefined, notes)
    if len(spec.responses) > 1:
        columns = [_learn(evaluator, factor, rows)[1] for factor in spec.responses]
        rows.drop(spec.family.empty_rows(columns, [factor.label for factor in spec.responses]))


def _unexposed(
    spec: Specification, evaluator: Evaluator, rows: KeptRows, notes: Notes
) -> np.ndarray:
    """Return the positions with no exposure and so no count, which say nothing."""
    if not spec.family.takes_exposure or len(spec.responses) > 1:
        return rows.positions[:0]
    unexposed = np.zeros(len(rows.positions), dtype=bool)
    for option, no_exposure in (("exposure", 0.0), ("offset", -np.inf)):
        if option in spec.vectors:
            unexposed |= spec.vectors[option][0][rows.positions] == no_exposure
    for factor in spec.offsets:
        unexposed |= as_numbers(_learn(evaluator, factor, rows)[1], factor.label) == -np.inf
    if unexposed.any():
        (factor,) = spec.responses
        unexposed &= as_numbers(_learn(evaluator, factor, rows)[1], factor.label) == 0
    if unexposed.all():
        raise TooFewRows(
            "the exposure is 0 in every row. Leave this experiment out.", "the exposure is 0"
        )
    if unexposed.any():
        notes.add("no_exposure", count=int(unexposed.sum()))
    return rows.positions[unexposed]


def _warn_of_losses(spec: Specification, before: np.ndarray, rows: KeptRows, notes: Notes) -> None:
    """Warn if missing values cost over a fifth of the rows."""
    kept = len(rows.positions)
    if 5 * (len(before) - kept) <= len(before):
        return
    lost = before[~np.isin(before, rows.positions)]
    n_lost = int(spec.frame.has_values(lost).sum())  # wholly empty rows are no loss
    if 5 * n_lost > n_lost + kept:
        total = n_lost + kept
        notes.warn(
            "rows_dropped", count=n_lost, total=total, gaps=rows.culprits(), advice=rows.advice
        )


def _offset(
    spec: Specification, evaluator: Evaluator, rows: KeptRows
) -> tuple[np.ndarray, Offsets]:
    """Return the sum of all offsets and the log exposure, and where they came from."""
    labels = rows.labels()
    offset = np.zeros(len(rows.positions))
    terms = []
    origin: dict[str, OptionSource | None] = {"offset": None, "exposure": None}
    for option in (option for option in origin if option in spec.vectors):
        values, name = spec.vectors[option]
        values = values[rows.positions]
        origin[option] = OptionSource(name or None)
        check_finite(values, name or option, labels)
        if option == "exposure":
            advice = "it must be positive, or 0 with a count of 0. Correct or drop such rows"
            refuse(values <= 0, values, spec.describe(option), labels, advice)
            values = np.log(values)
        offset += values
    for factor in spec.offsets:
        expression, column = _learn(evaluator, factor, rows)
        values = as_numbers(column, factor.label)
        check_finite(values, f"offset({factor.label})", labels)
        offset += values
        terms.append(expression)
    return offset, Offsets(tuple(terms), origin["offset"], origin["exposure"])
