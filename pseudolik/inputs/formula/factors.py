"""A factor of a formula: a column, or Python code on columns."""

import ast
import re
from collections.abc import Container, Sequence
from typing import NamedTuple

from patsy.tokens import normalize_token_spacing

from pseudolik.base.messages import InputError, show
from pseudolik.inputs.data.dtypes import quoted
from pseudolik.inputs.formula.syntax import STRING

PLACEHOLDER = re.compile(r"_column(\d+)_")
_PIECE = re.compile(
    rf"""`(?P<tick>[^`]*)`|(?<![\w.])Q\(\s*(?P<quoted>{STRING})\s*\)|[rbfu]?(?:{STRING})"""
    r"""|(?<![\w.])(?P<name>\w+(?:\.\w+)*)(?P<next>\s*(?:\(|=(?!=)))?""",
    re.DOTALL,
)
_MODULES = ("np", "numpy", "pd", "math", "scipy", "stats", "sm")
_CONTRASTS = ("Sum", "Treatment", "Poly", "Helmert", "Diff")


class Factor(NamedTuple):
    """In `code` the columns are placeholders, so that any name at all can be used."""

    label: str
    code: str  # empty for a plain column
    columns: tuple[str, ...]

    @property
    def written(self) -> str:
        """As a formula would write it, with the backticks that the label lacks."""
        code = self.code or placeholder(0)
        return PLACEHOLDER.sub(lambda match: quoted(self.columns[int(match[1])]), code)


def placeholder(position: int) -> str:
    return f"_column{position}_"


def column_factor(name: str) -> Factor:
    return Factor("`Intercept`" if name == "Intercept" else name, "", (name,))


def read_factor(text: str, names: Container[str]) -> Factor:
    """Read one factor's text against the columns `names`; a bare name is always a column."""
    if re.fullmatch(r"[\d.]+", text):
        raise InputError(
            f"the number {text} is not a term. If it names a column, put it in `backticks`."
        )
    if text in names or text.isidentifier():
        return column_factor(text)
    columns: dict[str, int] = {}

    def substitute(match: re.Match[str]) -> str:
        name, rest = match["tick"], ""
        if match["quoted"]:
            name = ast.literal_eval(match["quoted"])
        elif match["name"]:
            name, rest = _leading_column(match, names)
        if name is None:
            return match[0]
        return placeholder(columns.setdefault(name, len(columns))) + rest

    try:
        code = " ".join(_PIECE.sub(substitute, text).splitlines())
        if PLACEHOLDER.fullmatch(code) and columns:
            return column_factor(*columns)
        tree = ast.parse(code, mode="eval")
        code = normalize_token_spacing(code)
    except Exception as error:  # the parser also raises MemoryError, RecursionError and more
        if re.fullmatch(r"[\w .]+", text):
            return column_factor(text)
        raise InputError(
            f"the term {show(text)} is neither a column nor valid Python. Put a name with spaces "
            "or signs in `backticks`, and join terms with +."
        ) from error
    if isinstance(tree.body, ast.BinOp) and isinstance(tree.body.op, ast.BitXor):
        raise InputError(f"the term {show(text)} uses ^. Write a power as I(x**2).")
    if not columns and re.fullmatch(r"[\w.]+", text):
        return column_factor(text)
    if PLACEHOLDER.search(text):
        raise InputError(f"the term {show(text)} uses a reserved name. Rename that column.")
    order = tuple(columns)
    return Factor(PLACEHOLDER.sub(lambda match: order[int(match[1])], code), code, order)


def _leading_column(match: re.Match[str], names: Container[str]) -> tuple[str | None, str]:
    """Split a dotted name into the column it starts with, if any, and the rest."""
    parts = match["name"].split(".")
    follows = match["next"] or ""
    if parts[0].isdigit() or re.fullmatch(r"\d+[eE]\d*", parts[0]):
        return None, ""
    if parts[0] in _CONTRASTS and re.search(r"\bC\(.*[,=]\s*$", match.string[: match.start()]):
        return None, ""
    for length in range(len(parts) - bool(follows), 0, -1):
        name = ".".join(parts[:length])
        if name in names and not (name in _MODULES and len(parts) > 1):
            return name, match[0][len(name) :]
    return None, ""


def unwrap(factor: Factor, function: str, keywords: Sequence[str] = ()) -> list[Factor] | None:
    """Return the arguments of ``function(...)`` as factors, or None for any other factor.

    Those that are given by name follow the others, in the order of `keywords`.
    """
    if not factor.code.startswith(f"{function}("):
        return None
    call = ast.parse(factor.code, mode="eval").body
    if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name):
        return None
    named = {str(keyword.arg): keyword.value for keyword in call.keywords}
    arguments = [*call.args, *(named.pop(name) for name in keywords if name in named)]
    if named or not arguments:
        form = "=..., ".join([*keywords, ""]).removesuffix(", ") or "expression"
        raise InputError(
            f"{show(factor.label)} must be written {function}({form}), with no other keywords."
        )
    texts = [ast.get_source_segment(factor.code, argument) or "" for argument in arguments]
    return [
        read_factor(PLACEHOLDER.sub(lambda m: f"Q({factor.columns[int(m[1])]!r})", text), ())
        for text in texts
    ]
