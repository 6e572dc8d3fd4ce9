"""How a term's factors become columns: patsy chooses the contrasts, which are kept as data."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from pseudolik.base.messages import InputError, TooFewRows, listing, show
from pseudolik.inputs.data.dtypes import Column
from pseudolik.inputs.data.levels import categorical
from pseudolik.inputs.formula.expressions import Expression
from pseudolik.inputs.formula.factor_value import FactorValue
from pseudolik.inputs.formula.factors import Factor
from pseudolik.inputs.formula.terms import Term, term_name

Blocks = tuple[tuple[tuple[int, np.ndarray | None], ...], ...]  # of (factor, contrast matrix)


@dataclass(frozen=True)
class FactorCode:
    expression: Expression
    levels: tuple[Any, ...] | None  # None for numbers
    width: int  # columns of numbers, or levels

    @property
    def label(self) -> str:
        return self.expression.factor.label


@dataclass(frozen=True)
class TermCode:
    """A term's columns: for each block, the row-wise product of its coded factors."""

    name: str
    factors: tuple[FactorCode, ...]
    blocks: Blocks
    labels: tuple[str, ...]

    def columns(self, arrays: Mapping[Factor, np.ndarray]) -> np.ndarray:
        """Return (columns, rows) from each factor's numbers or level codes."""
        return products(self.blocks, [arrays[code.expression.factor] for code in self.factors])

    @property
    def factor_labels(self) -> list[str]:
        return [code.label for code in self.factors]

    @property
    def variables(self) -> frozenset[str]:
        """The columns of the table that it reads."""
        return frozenset(name for code in self.factors for name in code.expression.factor.columns)

    @property
    def is_basis(self) -> bool:
        """Whether it spreads a number over several columns, as a spline does."""
        return any(code.levels is None and code.width > 1 for code in self.factors)

    @property
    def references(self) -> dict[str, Any]:
        """By factor's label, the level that its columns are contrasts with."""
        levels = {}
        for position, contrast in (pair for block in self.blocks for pair in block):
            code = self.factors[position]
            if contrast is not None and code.levels and not contrast.any(axis=1).all():
                levels[code.label] = code.levels[contrast.any(axis=1).argmin()]
        return levels


def is_indicator(contrast: np.ndarray) -> bool:
    """Say whether each column marks one level."""
    ones = contrast == 1
    marks = np.all(ones.sum(axis=0) == 1) and np.all(ones.sum(axis=1) <= 1)
    return bool(marks and np.all(ones | (contrast == 0)))


def against(level: Any) -> Any:
    """Return the contrast of each other level with this one."""
    return patsy.Treatment(reference=level)


def as_response(value: FactorValue, label: str) -> Column:
    """Return a response's column, with the reference of ``C(y, Treatment(...))`` first."""
    if value.contrast is None:
        return value.column
    contrast = value.contrast() if isinstance(value.contrast, type) else value.contrast
    if not isinstance(contrast, patsy.Treatment):
        raise InputError(
            f"the response {show(label)} has a contrast. Choose its first level with "
            "Treatment(...), or list them all with levels=[...]."
        )
    values = value.column.values
    levels = list(values.categories)
    try:
        matrix = contrast.code_without_intercept(levels).matrix
    except patsy.PatsyError as error:
        raise InputError(
            f"the reference of the response {show(label)} is none of its levels, {listing(levels)}."
        ) from error
    if first := int(matrix.any(axis=1).argmin()):
        order = pd.Index([levels.pop(first), *levels], dtype=object)
        values = values.reorder_categories(order, ordered=False)
    return Column("category", values)


def products(blocks: Blocks, arrays: list[np.ndarray]) -> np.ndarray:
    """Return a term's (columns, rows) from its factors' numbers or level codes, in their order.

    A factor may also come as the (levels, rows) shares of its levels.
    """
    columns = []
    for block in blocks:
        so_far: Any = None
        for position, contrast in block:
            values = arrays[position]
            if contrast is None:
                coded = np.atleast_2d(values)
            else:
                coded = (
                    contrast[values].T if values.ndim == 1 else contrast[: len(values)].T @ values
                )
            if so_far is not None:  # the first factor varies fastest, as in patsy
                coded = (coded[:, None] * so_far).reshape(-1, coded.shape[1])
            so_far = coded
        columns.append(so_far)
    return np.vstack(columns)


def plain_code(factor: Factor) -> TermCode:
    code = FactorCode(Expression(factor, {}, {}), None, 1)
    return TermCode(factor.label, (code,), (((0, None),),), (factor.label,))


def flag_label(factor: Factor) -> str:
    return f"{factor.label}[T.True]"


def flag_code(factor: Factor) -> TermCode:
    """Code true and false as patsy does beside an intercept."""
    code = FactorCode(Expression(factor, {}, {}), (False, True), 2)
    block = ((0, np.array([[0.0], [1.0]])),)
    return TermCode(factor.label, (code,), (block,), (flag_label(factor),))


def code_factor(expression: Expression, value: FactorValue) -> tuple[FactorCode, np.ndarray]:
    """Return a factor's code, and its numbers or level codes."""
    if value.column.kind == "number":
        numbers = np.atleast_2d(value.column.values)
        return FactorCode(expression, None, len(numbers)), numbers
    # A contrast given as a matrix has a row for every level, used or not.
    by_matrix = isinstance(value.contrast, np.ndarray | list | patsy.ContrastMatrix)
    levels = value.column.values if by_matrix else categorical(value.column)
    return FactorCode(expression, tuple(levels.categories), len(levels.categories)), levels.codes


def buckets(terms: list[Term], levelled: set[Factor]) -> list[list[Term]]:
    """Sort terms as patsy does: by their numeric factors, none first, then by degree."""
    if not levelled and max(map(len, terms), default=1) == 1:
        return [[], *([term] for term in terms)]
    by_numbers: dict[Any, list[Term]] = {frozenset(): []}
    for term in terms:
        by_numbers.setdefault(frozenset(term) - levelled, []).append(term)
    return [sorted(bucket, key=len) for bucket in by_numbers.values()]


def most_columns(term: Term, codes: Mapping[Factor, FactorCode]) -> int:
    return math.prod(codes[factor].width for factor in term)


def code_bucket(
    bucket: list[Term],
    intercept: bool,
    codes: Mapping[Factor, FactorCode],
    contrasts: Mapping[Factor, Any],
) -> list[TermCode]:
    """Code terms that share their numeric factors; no other term affects their contrasts.

    patsy chooses the contrasts from stubs that have the factors' levels and no rows.
    """
    factors = list(dict.fromkeys(factor for term in bucket for factor in term))
    if all(codes[factor].levels is None for factor in factors):
        return [_term_code(term, codes, [dict.fromkeys(term)]) for term in bucket]
    lookups = {factor: patsy.LookupFactor(f"f{i}") for i, factor in enumerate(factors)}
    stubs = {}
    for i, factor in enumerate(factors):
        levels = codes[factor].levels
        as_factor = partial(patsy.builtins.C, [], contrasts.get(factor))
        stubs[f"f{i}"] = np.zeros(1) if levels is None else as_factor(levels)
    terms = [patsy.Term([lookups[factor] for factor in term]) for term in bucket]
    try:
        info = patsy.design_matrix_builders(
            [[patsy.INTERCEPT, *terms] if intercept else terms],
            lambda: iter([stubs]),
            patsy.EvalEnvironment([]),
        )[0]
    except Exception as error:  # a contrast is the user's code
        factor = next((f for f in factors if _fails(contrasts[f], codes[f].levels)), factors[0])
        raise TooFewRows(
            f"the contrast of {show(factor.label)} does not suit its levels here, "
            f"{listing(codes[factor].levels or ())}. Name a level that this experiment has.",
            f"the contrast of {show(factor.label)} does not suit the levels",
        ) from error
    term_codes = []
    for term, coded in zip(bucket, terms, strict=True):
        blocks = [
            {
                f: subterm.contrast_matrices.get(lookups[f])
                for f in term
                if lookups[f] in subterm.factors
            }
            for subterm in info.term_codings[coded]
        ]
        term_codes.append(_term_code(term, codes, blocks))
    return term_codes


def _fails(contrast: Any, levels: tuple[Any, ...] | None) -> bool:
    try:
        if levels is not None:
            patsy.dmatrix("f", {"f": patsy.builtins.C(list(levels), contrast, levels)})
    except Exception:
        return True
    return False


def _term_code(
    term: Term, codes: Mapping[Factor, FactorCode], blocks: list[dict[Factor, Any]]
) -> TermCode:
    """Label a term's columns as patsy does. Each block maps its factors to patsy's contrasts."""
    labels, matrices = [], []
    for block in blocks:
        pieces = []
        for factor, contrast in block.items():
            width = codes[factor].width
            if contrast is None:
                suffixes = [f"[{i}]" for i in range(width)] if width > 1 else [""]
            elif len(contrast.matrix) == width:
                suffixes = contrast.column_suffixes
            else:
                raise InputError(
                    f"the contrast of {show(factor.label)} has {len(contrast.matrix)} rows for "
                    f"{width} levels. Give it one row a level."
                )
            pieces.append([factor.label + suffix for suffix in suffixes])
        names = [":".join(reversed(names)) for names in product(*reversed(pieces))]
        if names and block:
            labels += names
            arrays = [None if c is None else np.asarray(c.matrix, float) for c in block.values()]
            matrices.append(tuple(zip(map(term.index, block), arrays, strict=True)))
    return TermCode(term_name(term), tuple(codes[f] for f in term), tuple(matrices), tuple(labels))
