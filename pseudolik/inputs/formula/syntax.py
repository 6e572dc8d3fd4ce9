"""The grammar of formulas: patsy's, read without recursion along a sum."""

import re
from dataclasses import dataclass
from typing import NoReturn

from pseudolik.base.messages import InputError, show

MOST_NESTING = 50
STRING = r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
_TOKEN = re.compile(rf"""`[^`]*`|{STRING}|\*\*|//|[^-+*/:~()\[\]{{}}`"'\s]+|\S""", re.DOTALL)
_PRECEDENCE = (("+", "-"), ("*", "/"), (":",), ("**",))
_OPERATORS = frozenset(["+", "-", "*", "/", ":", "**", "~"])
_CLOSER = {"(": ")", "[": "]", "{": "}"}


@dataclass(frozen=True)
class Chain:
    """Operands joined, left to right, by operators of one precedence; `first` is None if unary."""

    first: "Node | None"
    rest: tuple[tuple[str, "Node"], ...]


Node = str | Chain  # a str is one factor's text


def parse(formula: str) -> tuple[Node, Node]:
    """Return the left and right sides of a formula."""
    parser = _Parser(formula)
    if "~" not in parser.tokens or parser.peek() == "~":
        raise InputError(f"the formula {show(formula)} has no response. Write 'y ~ x1 + x2'.")
    left = parser.chain(0, 0)
    parser.expect("~")
    right = parser.chain(0, 0)
    parser.expect("")
    return left, right


def parse_side(text: str) -> Node:
    parser = _Parser(text)
    node = parser.chain(0, 0)
    parser.expect("")
    return node


class _Parser:
    """Recursive descent over precedence levels, with a loop along each, so a long sum is flat."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.matches = list(_TOKEN.finditer(text))
        self.tokens = [match[0] for match in self.matches] + [""]
        self.position = 0

    def peek(self) -> str:
        return self.tokens[self.position]

    def fail(self, problem: str) -> NoReturn:
        where = self.matches[self.position].start() if self.peek() else len(self.text)
        excerpt = self.text[max(where - 30, 0) : where + 20]
        raise InputError(f"the formula {problem} at character {where + 1}, in {excerpt!r}.")

    def expect(self, token: str) -> None:
        actual = self.peek()
        if actual.startswith("^"):
            self.fail("needs ** in place of ^")
        if actual != token:
            self.fail(f"has an unexpected {show(actual)}" if actual else f"lacks a {token!r}")
        self.position += 1

    def deeper(self, depth: int) -> int:
        if depth >= MOST_NESTING:
            deepest = level = 0
            for token in self.tokens:
                level += (token in _CLOSER) - (token in _CLOSER.values())
                deepest = max(deepest, level, depth + 1)
            self.fail(f"is nested {deepest:,} deep, and passes the limit of {MOST_NESTING}")
        return depth + 1

    def chain(self, level: int, depth: int) -> Node:
        if level == len(_PRECEDENCE):
            return self.operand(depth)
        first = self.chain(level + 1, depth)
        rest = []
        while (operator := self.tokens[self.position]) in _PRECEDENCE[level]:
            self.position += 1
            rest.append((operator, self.chain(level + 1, depth)))
        return Chain(first, tuple(rest)) if rest else first

    def operand(self, depth: int) -> Node:
        """Read a signed or bracketed operand, or else one factor's text up to the next operator."""
        token = self.peek()
        if token in _PRECEDENCE[0]:
            self.position += 1
            return Chain(None, ((token, self.chain(1, self.deeper(depth))),))
        if token == "(":
            self.position += 1
            node = self.chain(0, self.deeper(depth))
            self.expect(")")
            return node
        start = self.position
        closers = list[str]()
        while (token := self.peek()) and (closers or not (token in _OPERATORS or token == ")")):
            if token in _CLOSER:
                self.deeper(depth + len(closers))
                closers.append(_CLOSER[token])
            elif token in _CLOSER.values() and closers[-1:] == [token]:
                closers.pop()
            elif token in (")", "]", "}", "`", "'", '"'):
                self.fail(f"has an unmatched {token}")
            self.position += 1
        if closers:
            self.fail(f"lacks a {closers[-1]!r}")
        if self.position == start:
            self.fail("lacks a term")
        return self.text[self.matches[start].start() : self.matches[self.position - 1].end()]
