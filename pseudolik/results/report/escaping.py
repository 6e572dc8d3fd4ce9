"""Keeping users' text as text in each format."""

import html
import re
import unicodedata

_NUMBER = re.compile(r"[-+]?(\d[\d,]*\.?\d*(e[-+]?\d+)?|inf)")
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
    if re.fullmatch(r"-?\d[\d.]*(e[-+]\d+)?\**", text):
        return re.sub("^-", "$-$", text)
    return "".join(_LATEX.get(sign, sign) for sign in plain(text))


def for_csv(text: str) -> str:
    """Put an apostrophe before anything that a spreadsheet would run as a formula."""
    text = plain(text)
    is_formula = text.lstrip()[:1] in tuple("=+-@") and not _NUMBER.fullmatch(text)
    return f"'{text}" if is_formula else text


def for_plot(text: str) -> str:
    """Keep matplotlib from typesetting mathematics, and shorten what would crowd the axes."""
    text = plain(text)
    return (text if len(text) <= 40 else f"{text[:24]}\u2026{text[-15:]}").replace("$", r"\$")
