"""From a parsed formula to its terms, by patsy's rules and R's dot."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from itertools import combinations

from pseudolik.base.messages import InputError, show
from pseudolik.base.notes import Notes
from pseudolik.inputs.data.limits import check_size
from pseudolik.inputs.formula.factors import Factor
from pseudolik.inputs.formula.syntax import Chain, Node

Term = tuple[Factor, ...]


def term_name(term: Term) -> str:
    return term[0].label if len(term) == 1 else ":".join(factor.label for factor in term)


@dataclass
class Terms:
    """An ordered set of terms; `intercept` is None until the formula mentions it."""

    items: dict[frozenset[Factor], Term] = field(default_factory=dict)
    intercept: bool | None = None

    def extend(self, terms: Iterable[Term]) -> "Terms":
        for term in terms:
            self.items.setdefault(frozenset(term), term)
        return self

    def interactable(self) -> list[Term]:
        if self.intercept:
            raise InputError("the intercept, 1, cannot be part of an interaction. Remove it.")
        return list(self.items.values())


def _written(term: Term) -> str:
    return ":".join(factor.written for factor in term)


def _join(terms: Iterable[Term]) -> Term:
    return tuple(dict.fromkeys(factor for term in terms for factor in term))


@dataclass(frozen=True)
class Expander:
    """Expands formulas, checking each result's size before it is made."""

    resolve: Callable[[str], Factor]
    dot: list[Term] | None  # None where a dot has no meaning
    rows: int
    notes: Notes = field(default_factory=Notes)  # of operators that look like arithmetic
    is_number: Callable[[Factor], bool] = lambda _: False
    compact: int = 0  # columns that a design would not copy

    def __call__(self, node: Node) -> Terms:
        if isinstance(node, str):
            return self._atom(node)
        if node.first is None:
            return self._unary(node)
        result = self(node.first)
        written = {node.first, *(operand for operator, operand in node.rest if operator == "+")}
        plain_sum = all(isinstance(item, str) and item != "." for item in written)
        for operator, operand in node.rest:
            if operator in ("+", "-"):
                self._sum(result, operator, operand, plain_sum)
            elif operator == "**":
                result = self._power(result.interactable(), operand)
            else:
                left, right = result.interactable(), self(operand).interactable()
                result = self._product(left, operator, right)
        return result

    def _atom(self, text: str) -> Terms:
        if text in ("0", "1"):
            return Terms(intercept=text == "1")
        if text != ".":
            return Terms().extend([(self.resolve(text),)])
        if self.dot is None:
            raise InputError("'.' can stand only on the right of '~'. Name the column.")
        return Terms().extend(self.dot)

    def _unary(self, node: Chain) -> Terms:
        operator, operand = node.rest[0]
        if operator == "+":
            return self(operand)
        if operand not in ("0", "1"):
            raise InputError("a '-' with nothing before it can remove only 1. Write '. - x'.")
        return Terms(intercept=operand == "0")

    def _sum(self, left: Terms, operator: str, operand: Node, plain_sum: bool) -> None:
        """Add or remove terms in `left`. In a `plain_sum`, removing an absent one is a slip."""
        right = self(operand)
        if operator == "+":
            left.extend(right.items.values())
            if len(right.items) > 1:
                self._check(len(left.items))
        else:
            for key, term in right.items.items():
                if left.items.pop(key, None) is None and plain_sum and len(right.items) == 1:
                    self.notes.warn("nothing_to_remove", term_name(term), term=_written(term))
        # patsy ignores the -1 of "x + (-1)"; so do we.
        if right.intercept or operand == "0":
            left.intercept = right.intercept == (operator == "+")

    def _product(self, left: list[Term], operator: str, right: list[Term]) -> Terms:
        """Expand a:b, a*b = a + b + a:b, or a/b = a + a:b."""
        if len(left) == len(right) == 1 and len(left[0]) == len(right[0]) == 1:
            a, b = term_name(left[0]), term_name(right[0])
            if a == b:
                self.notes.warn("product_with_itself", a, term=_written(left[0]), operator=operator)
            elif operator == "/" and self.is_number(left[0][0]) and self.is_number(right[0][0]):
                self.notes.warn(
                    "nesting", [a, b], outer=_written(left[0]), inner=_written(right[0])
                )
        main = {":": [], "*": left + right, "/": left}[operator]
        outer = [_join(left)] if operator == "/" else left
        self._check(len(main) + len(outer) * len(right))
        return Terms().extend(main).extend(_join([a, b]) for a in outer for b in right)

    def _power(self, base: list[Term], operand: Node) -> Terms:
        """Expand (a + b + ...)**n into all interactions of up to n terms."""
        digits = isinstance(operand, str) and operand.isascii() and operand.isdigit()
        if not digits or not 1 <= float(str(operand)) < 1e9:
            given = f", not {show(operand)}" if isinstance(operand, str) else ""
            raise InputError(
                f"** needs a positive whole number{given}. For a power, write I(x**a)."
            )
        if len(base) == 1 and int(str(operand)) > 1:
            self.notes.warn(
                "power_of_term", term_name(base[0]), term=_written(base[0]), power=operand
            )
        orders = range(1, min(int(str(operand)), len(base)) + 1)
        self._check(sum(math.comb(len(base), order) for order in orders[:40]))
        return Terms().extend(
            _join(combination) for order in orders for combination in combinations(base, order)
        )

    def _check(self, count: int) -> None:
        check_size(count, count, self.rows, self.compact)
