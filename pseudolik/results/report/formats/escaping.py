"""Keeping users' text as text in each format."""

import html
import re
import unicodedata

_NUMBER = r"[-+]?(?:\d[\d,]*\.?\d*(?:e[-+]?\d+)?|inf)"
# A number, with any stars and any error or interval, as in "-0.95** (-1.52, -0.38)".
_ESTIMATE = re.compile(rf"{_NUMBER}\**(?: \({_NUMBER}(?:, {_NUMBER})?\))?")
_MINUS = re.compile(r"(?<!e)-")
# Signs with a meaning anywhere, runs that pandoc makes dashes or dots of, and what starts a list.
_MARKDOWN = re.compile(r"""[\\`*_{}\[\]<>#|$~^&@!"']|-(?=-)|(?<=-)-|\.(?=\.)|:(?=\S)""")
_BLOCK_START = re.compile(r"^(\w*)([-+%=:.()])")
_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    # Brackets and stars at the start of a row would be read as arguments of the \\ before it.
    **{sign: f"{{{sign}}}" for sign in "[]*-"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
    '"': r'\texttt{"}',
    "\u00b5": r"\ensuremath{\mu}",
    "\u2264": r"\ensuremath{\leq}",
    "\u2265": r"\ensuremath{\geq}",
    "\u2212": r"\ensuremath{-}",
}
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lamda mu nu xi pi rho sigma tau"
_GREEK += " upsilon phi chi psi omega Gamma Delta Theta Lamda Pi Sigma Phi Psi Omega"
for _letter in _GREEK.split():  # Unicode spells it "lamda"
    _case = "SMALL" if _letter.islower() else "CAPITAL"
    _command = _letter.replace("amda", "ambda")
    _LATEX[unicodedata.lookup(f"GREEK {_case} LETTER {_letter}")] = f"\\ensuremath{{\\{_command}}}"


def plain(text: str) -> str:
    """Replace line breaks and terminal control codes by spaces."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", text)


def for_html(text: str) -> str:
    # MathJax pairs dollar signs only within one element.
    return html.escape(plain(text)).replace("$", "<span>$</span>")


def for_latex(text: str) -> str:
    if _ESTIMATE.fullmatch(text):
        return _MINUS.sub("$-$", text)
    return "".join(_LATEX.get(sign, sign) for sign in plain(text))


def for_csv(text: str) -> str:
    """Put an apostrophe before anything that a spreadsheet would run as a formula."""
    text = plain(text)
    is_formula = text.lstrip()[:1] in tuple("=+-@") and not _ESTIMATE.fullmatch(text)
    return f"'{text}" if is_formula else text


def for_markdown(text: str, paragraph: bool = False) -> str:
    """Escape a cell, or a whole `paragraph`, whose start could also open a list or a caption."""
    text = _MARKDOWN.sub(r"\\\g<0>", plain(text).strip())
    return _BLOCK_START.sub(r"\1\\\2", text) if paragraph else text


def for_word(text: str) -> str:
    """Replace what XML cannot hold, and give our numbers true minus signs."""
    if _ESTIMATE.fullmatch(text):
        return _MINUS.sub("\u2212", text)
    return re.sub(r"[\ud800-\udfff\ufffe\uffff]", "\ufffd", plain(text))


def for_plot(text: str, longest: int = 40) -> str:
    """Keep matplotlib from typesetting mathematics, and shorten what would crowd the axes."""
    text = plain(text)
    if len(text) > longest:
        text = f"{text[: longest - 16]}\u2026{text[-15:]}"
    return text.replace("$", r"\$")
