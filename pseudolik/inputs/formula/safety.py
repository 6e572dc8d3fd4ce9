"""Which formula terms from a file may run without the caller's consent."""

import ast

from patsy.tokens import normalize_token_spacing

from pseudolik.inputs.formula.expressions import Expression
from pseudolik.inputs.formula.factors import PLACEHOLDER
from pseudolik.inputs.formula.namespace import Imported

FUNCTIONS = {"I", "C", "Treatment", "Sum", "Poly", "Helmert", "Diff", "abs", "int", "float"}
FUNCTIONS |= {"center", "standardize", "scale", "bs", "cr", "cc", "te", "poly"}
NUMPY = {"log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "cbrt", "square", "power"}
NUMPY |= {"sin", "cos", "tan", "tanh", "arcsin", "arctan", "arcsinh", "abs", "absolute", "sign"}
NUMPY |= {"floor", "ceil", "round", "minimum", "maximum", "clip", "where", "isnan", "nan_to_num"}
NUMPY |= {"pi", "e", "nan", "inf"}
METHODS = {"fillna", "isna", "notna", "isin", "clip", "astype"}
_ARITHMETIC = ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow
_OPERATORS = *_ARITHMETIC, ast.BitAnd, ast.BitOr


class External:
    """Stands in a file for a function or object that came from the user's scope."""


def is_safe(expression: Expression) -> bool:
    """Say whether the code is arithmetic on columns and constants, and calls from a fixed set."""
    code, namespace = expression.factor.code, expression.namespace
    if not code:
        return True
    for value in namespace.values():
        if isinstance(value, External):
            return False
        if isinstance(value, Imported) and (
            value.module != "numpy" or value.attribute not in NUMPY | {None}
        ):
            return False
    # patsy runs the respaced text, so that must be the text which is checked.
    if not code.isprintable() or normalize_token_spacing(code) != code:
        return False
    return _allowed(ast.parse(code, mode="eval").body, namespace)


def _allowed(node: ast.AST, namespace: dict[str, object]) -> bool:
    """Say whether a node, and all below it, is of a kind that the safe set lists."""
    match node:
        case ast.Constant():
            return True
        case ast.Name(id=name):
            known = name in FUNCTIONS or name in namespace or bool(PLACEHOLDER.fullmatch(name))
            return known and not name.startswith("__")
        case ast.Attribute(value=ast.Name(id=name), attr=attribute) if name in namespace:
            return namespace[name] == Imported("numpy") and attribute in NUMPY
        case ast.Call(func=ast.Attribute(value=owner, attr=method)) if (
            method in METHODS and _has_column(owner)
        ):
            parts = [owner, *node.args, *(keyword.value for keyword in node.keywords)]
        case ast.Call():
            parts = [node.func, *node.args, *(keyword.value for keyword in node.keywords)]
        case ast.BinOp(op=op) if isinstance(op, _OPERATORS) and _bounded(node):
            parts = [node.left, node.right]
        case ast.UnaryOp():
            parts = [node.operand]
        case ast.Compare():
            parts = [node.left, *node.comparators]
        case ast.List() | ast.Tuple():
            parts = node.elts
        case _:
            return False
    return all(_allowed(child, namespace) for child in parts)


def _has_column(node: ast.AST) -> bool:
    return any(isinstance(n, ast.Name) and PLACEHOLDER.fullmatch(n.id) for n in ast.walk(node))


def _bounded(node: ast.BinOp) -> bool:
    """Refuse the likes of 9 ** 9 ** 9 and "a" * 10000000000, which would never finish."""
    sides = node.left, node.right
    for side in sides:
        is_text = isinstance(getattr(side, "value", 0), str | bytes)
        if is_text or isinstance(side, ast.List | ast.Tuple):
            return False
    if isinstance(node.op, ast.Pow) and not _has_column(node):
        return all(isinstance(s, ast.Constant) and abs(complex(str(s.value))) <= 100 for s in sides)
    return True
