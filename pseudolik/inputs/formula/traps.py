"""Python in a term that does not do what it seems to."""

import ast
import re

import numpy as np

from pseudolik.base.messages import InputError, show
from pseudolik.base.notes import Note, Notes
from pseudolik.inputs.data.dtypes import Column, quoted
from pseudolik.inputs.formula.factors import PLACEHOLDER, Factor

_TESTS = frozenset(["isna", "notna", "isnull", "notnull", "isin", "isnan", "between"])
_LOGICAL = (ast.BitAnd, ast.BitOr, ast.BitXor, ast.Add, ast.Mult)


def check_operators(factor: Factor, columns: list[Column], notes: Notes) -> None:
    """Refuse or warn of operators that do not do on flags or integers what they seem to."""

    def is_bool(node: ast.AST) -> bool:
        match node:
            case ast.Name(id=name) if placeholder := PLACEHOLDER.fullmatch(name):
                return columns[int(placeholder[1])].kind == "bool"
            case ast.BinOp(left=left, op=op, right=right):
                return isinstance(op, _LOGICAL) and is_bool(left) and is_bool(right)
            case ast.UnaryOp(op=ast.Invert(), operand=operand):
                return is_bool(operand)
            case ast.Call(func=ast.Attribute(attr=method)):
                return method in _TESTS
        return isinstance(node, ast.Compare)

    def is_number(node: ast.AST) -> bool:
        placeholder = PLACEHOLDER.fullmatch(node.id) if isinstance(node, ast.Name) else None
        return placeholder is not None and columns[int(placeholder[1])].kind == "number"

    term = f"the term {show(factor.label)}"
    for node in ast.walk(ast.parse(factor.code, mode="eval")):
        match node:
            case ast.BinOp(op=ast.BitXor()) if not is_bool(node):
                raise InputError(f"{term} uses ^, which in Python is no power. Write I(x**2).")
            case ast.BinOp(op=ast.Add()) if is_bool(node):
                notes.warn("sum_of_flags", factor.label)
            case ast.BinOp(op=ast.Sub()) if is_bool(node.left) and is_bool(node.right):
                raise InputError(Note.of("difference_of_flags", factor.label).sentence)
            case ast.UnaryOp(op=ast.USub(), operand=operand) if is_bool(operand):
                notes.warn("negated_flag", factor.label)
            case ast.UnaryOp(op=ast.Invert(), operand=operand) if is_number(operand):
                notes.warn("inverted_number", factor.label)
    for position in re.findall(r"_column(\d+)_\.astype\((?:str|'str')\)", factor.code):
        column = columns[int(position)]
        if column.dtype == "float64" and np.all(column.values == np.round(column.values)):
            name = quoted(factor.columns[int(position)])
            notes.warn("floats_as_text", factor.label, term=name)
