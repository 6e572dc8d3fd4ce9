"""Remarks on the data or the fit, which the summary repeats."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from pseudolik.messages import PseudolikWarning, listing, warn

_QUOTED = r"""(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_LISTED = rf"{_QUOTED}(?:, {_QUOTED})*"
_ABOUT = re.compile(
    rf"Experiments? (?P<names>{_LISTED})(?: and (?P<more>[\d,]+) more)?: (?P<text>.*)", re.S
)
_DETAILS = re.compile(rf"(?<!\w){_LISTED}(?: and [\d,]+ more)?|\d[\d,.e+-]*%?(?: [a-z]+)?")
_MOST_ALIKE = 3  # warnings of one kind, beyond which they are raised as one
_NAMED = 6


@dataclass
class _Note:
    experiments: list[str] = field(default_factory=list)
    category: type[Warning] | None = None  # of the warning that it is raised as
    detail: str = ""

    def render(self, text: str, most: int) -> str:
        if not self.experiments:
            return text
        noun = "Experiment" if len(self.experiments) == 1 else "Experiments"
        return f"{noun} {listing(self.experiments, most)}: {text}"


class Notes:
    """Remarks in order, each once however many experiments it is about.

    Remarks are saved and published, so a row's label or value goes in a warning's `detail` only.
    """

    def __init__(self) -> None:
        self._notes: dict[str, _Note] = {}
        self._experiment: str | None = None

    def about(self, experiment: str) -> "Notes":
        """Return a view through which remarks are put under an experiment's name."""
        view = Notes()
        view._notes, view._experiment = self._notes, experiment
        return view

    def add(self, text: str) -> None:
        note = self._notes.setdefault(text, _Note())
        if self._experiment is not None and self._experiment not in note.experiments:
            note.experiments.append(self._experiment)

    def warn(self, text: str, category: type[Warning] = PseudolikWarning, detail: str = "") -> None:
        self.add(text)
        note = self._notes[text]
        if note.category is None:
            note.category, note.detail = category, detail

    def take(self, other: "Notes") -> None:
        for text, note in other._notes.items():
            if note.category is None:
                self.add(text)
            else:
                self.warn(text, note.category, note.detail)

    @property
    def texts(self) -> list[str]:
        return [note.render(text, len(note.experiments)) for text, note in self._notes.items()]

    def raise_warnings(self) -> None:
        raised = {
            f"{note.render(text, 6)} {note.detail}".strip(): note.category
            for text, note in self._notes.items()
            if note.category is not None
        }
        for first, text in _merge(list(raised), _MOST_ALIKE).items():
            warn(text, raised[first])


def merged(texts: Sequence[str]) -> list[str]:
    """Make one remark of those on different experiments that differ only in figures and names."""
    return list(_merge(texts, 1).values())


def _merge(texts: Sequence[str], most: int) -> dict[str, str]:
    """Key each remark by its first text; up to `most` of a kind stay as they are.

    It reads finished texts, since those are what a saved fit holds.
    """
    kinds: dict[str, list[tuple[str, re.Match[str]]]] = {}
    found = dict(zip(texts, texts, strict=True))
    for text in found:
        if match := _ABOUT.fullmatch(text):
            kinds.setdefault(_DETAILS.sub("", match["text"]), []).append((text, match))
    for pairs in kinds.values():
        names = list(dict.fromkeys(n for _, m in pairs for n in re.findall(_QUOTED, m["names"])))
        count = len(names) + sum(int((m["more"] or "0").replace(",", "")) for _, m in pairs)
        if count > 1 and (len(pairs) > most or (most == 1 and count > _NAMED)):
            worst = max((match for _, match in pairs), key=_gravity)
            more = f" and {count - _NAMED:,} more" if count > _NAMED else ""
            example = f", as in {re.findall(_QUOTED, worst['names'])[0]}" if len(pairs) > 1 else ""
            found[pairs[0][0]] = (
                f"Experiments {', '.join(names[:_NAMED])}{more}{example}: {worst['text']}"
            )
            for text, _ in pairs[1:]:
                del found[text]
    return found


def _gravity(match: re.Match[str]) -> int:
    """Rank like remarks by their largest percentage, so that the example understates none."""
    return max(map(int, re.findall(r"(\d+)%", match["text"])), default=0)
