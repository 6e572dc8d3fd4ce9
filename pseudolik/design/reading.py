"""One experiment, from its formula's sides to arrays on its complete rows."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from pseudolik.design.columns import Column, as_numbers, check_finite
from pseudolik.design.encoder import Offsets
from pseudolik.design.expressions import Expression, capture
from pseudolik.design.factors import Factor
from pseudolik.design.matrix import MatrixBuilder, RightSide
from pseudolik.design.notes import Notes
from pseudolik.design.responses import read_outcome, refuse
from pseudolik.design.rows import Rows
from pseudolik.design.sides import Sides
from pseudolik.design.terms import Term
from pseudolik.design.values import Source
from pseudolik.families import Response
from pseudolik.messages import InputError, show


@dataclass(frozen=True)
class Reading:
    right: RightSide
    response: Response
    event: str | None
    offsets: Offsets
    responses: tuple[Expression, ...]
    n_dropped: int
    notes: Notes


def read_experiment(
    sides: Sides,
    source: Source,
    terms: list[Term],
    intercept: bool,
    missing: str,
    built: dict[Any, RightSide],
) -> Reading:
    """Read an experiment, taking its matrix from `built` if another has the same one."""
    frame, notes = sides.frame, Notes()
    mine = getattr(sides.experiment, "rows", None)
    every = np.arange(len(frame)) if mine is None else np.flatnonzero(mine)
    rows = Rows(every, frame.index, missing)
    _drop_without_response(sides, source, rows, notes)

    key = frame, tuple(terms), intercept, rows.positions.tobytes()
    if key not in built:
        builder = MatrixBuilder(
            source, terms, intercept, Rows(rows.positions, frame.index, missing)
        )
        built[key] = builder.build(set(frame.names) - sides.named)
    right = built[key]
    notes.items |= right.notes.items
    blame, rows = rows.blame, copy.copy(right.rows)
    rows.blame = blame | rows.blame
    _warn_of_losses(sides, every, rows, notes)

    learnt, columns = zip(*(_learn(source, f, rows) for f in sides.responses), strict=True)
    names = [factor.label for factor in sides.responses]
    try:
        outcome = read_outcome(list(columns), names, sides.family, rows.labels())
    except InputError as error:
        if 5 * len(rows.positions) >= 4 * len(every):
            raise
        raise InputError(
            f"{error} Only {len(rows.positions):,} of {len(every):,} rows are complete; values are "
            f"missing in {rows.culprits()}."
        ) from None
    prior, offset, offsets = _weights_and_offset(sides, source, rows)
    prior = prior if outcome.trials is None else prior * outcome.trials
    response = Response(sides.family, outcome.y, prior, offset, outcome.trials)
    return Reading(right, response, outcome.event, offsets, learnt, len(every) - len(prior), notes)


def _learn(source: Source, factor: Factor, rows: Rows) -> tuple[Expression, Column]:
    result = source.learn(factor, rows.positions)
    if isinstance(result, np.ndarray) or np.ndim(result[1].column.values) > 1:
        raise InputError(f"{show(factor.label)} must give one value for each complete row.")
    return result[0], result[1].column


def _drop_without_response(sides: Sides, source: Source, rows: Rows, notes: Notes) -> None:
    factors, gaps = sides.responses + sides.offsets, {}
    for factor in factors:
        if factor.code:
            capture(factor, source.frame, source.scope)
        gaps[factor.label] = ~source.complete(factor, rows.positions)
    for option, (values, name) in sides.vectors.items():
        gaps[name or option] = np.isnan(values[rows.positions])
    rows.drop(gaps)
    for factor in factors:
        while isinstance(result := source.learn(factor, rows.positions), np.ndarray):
            rows.drop_undefined(factor.label, result, notes)
    if len(sides.responses) == 2:
        counts = [as_numbers(_learn(source, f, rows)[1], f.label) for f in sides.responses]
        label = " + ".join(factor.label for factor in sides.responses) + " (no trials)"
        rows.drop({label: (counts[0] == 0) & (counts[1] == 0)})


def _warn_of_losses(sides: Sides, every: np.ndarray, rows: Rows, notes: Notes) -> None:
    kept = len(rows.positions)
    if 5 * (len(every) - kept) <= len(every):
        return
    lost = sides.frame.data.iloc[np.setdiff1d(every, rows.positions)]
    n_lost = int(lost.notna().to_numpy().any(axis=1).sum())  # wholly empty rows are no loss
    if 5 * n_lost > n_lost + kept:
        notes.warn(
            f"{n_lost:,} of {n_lost + kept:,} rows were dropped for missing values in "
            f"{rows.culprits()}. Fill those columns or leave them out to keep the rows."
        )


def _weights_and_offset(
    sides: Sides, source: Source, rows: Rows
) -> tuple[np.ndarray, np.ndarray, Offsets]:
    labels, size = rows.labels(), len(rows.positions)
    given = {"offset": np.zeros(size), "exposure": np.ones(size), "var_weights": np.ones(size)}
    origin: dict[str, str | bool] = {}
    for option, (values, name) in sides.vectors.items():
        values = given[option] = values[rows.positions]
        origin[option] = name or True
        check_finite(values, name or option, labels)
        if option != "offset":
            what = f"{option} (column {show(name)})" if name else option
            refuse(values <= 0, values, what, labels, "it must be positive. Drop such rows")
    offset, terms = given["offset"] + np.log(given["exposure"]), []
    for factor in sides.offsets:
        expression, column = _learn(source, factor, rows)
        values = as_numbers(column, factor.label)
        check_finite(values, f"offset({factor.label})", labels)
        offset += values
        terms.append(expression)
    offsets = Offsets(tuple(terms), origin.get("offset", False), origin.get("exposure", False))
    return given["var_weights"], offset, offsets
