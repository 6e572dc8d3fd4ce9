"""Remarks on the data or the fit. They are data, and become sentences only when they are shown."""

import copy
import string
import tomllib
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from importlib import resources
from itertools import product
from numbers import Real
from typing import Any

from pseudolik.base.messages import PseudolikWarning, listing, plural, show, warn
from pseudolik.typing import Names

WORDING = tomllib.loads(resources.files(__package__).joinpath("wording.toml").read_text("utf-8"))
_MOST_ALIKE = 3  # warnings of one kind, beyond which they are raised as one
_MOST_NAMED = 6  # experiments that a warning names; it counts the rest


class _Formatter(string.Formatter):
    """Fills a wording's fields. A saved file brings its own wordings, so they reach facts only."""

    def get_field(self, field_name: str, args: Any, kwargs: Any) -> tuple[Any, str]:
        name, _, position = field_name.removesuffix("]").partition("[")
        return kwargs[name][int(position)] if position else kwargs[name], name

    def convert_field(self, value: Any, conversion: str | None) -> Any:
        return show(value) if conversion == "r" else value

    def format_field(self, value: Any, format_spec: str) -> str:
        if isinstance(value, list | tuple):
            return listing(value, int(format_spec or 6))
        is_noun = format_spec[:1].isalpha()
        return plural(value, format_spec) if is_noun else format(value, format_spec)


@dataclass(frozen=True)
class Note:
    """One remark: its kind, what it is about, and the facts that its wording needs.

    In the `wording`, a list is quoted and cut short (``{levels:3}`` shows three), ``{level!r}``
    quotes a value, and ``{count:row}`` gives "1 row" or "2 rows". Those, numbers and ``{text!s}``
    are particulars. Text in a bare field, such as ``{advice}``, is part of what the note says.

    Notes are saved and published, so they never hold a row's label or value.
    """

    kind: str
    wording: str  # saved with the note, so that an old fit still says what it said
    columns: tuple[str, ...]
    facts: dict[str, Any]
    experiments: tuple[str, ...] = ()

    @classmethod
    def of(cls, kind: str, columns: Names = (), **facts: Any) -> "Note":
        """Return a note of one of the kinds in `WORDING`, about a column or several."""
        names = (columns,) if isinstance(columns, str) else tuple(columns)
        return cls(kind, WORDING[kind], names, facts)

    @cached_property
    def sentence(self) -> str:
        return _Formatter().format(self.wording, columns=self.columns, **self.facts)

    def text(self, most_named: int | None = None, example: str = "") -> str:
        """Return the sentence, after the names of its experiments or of the first `most_named`."""
        if not self.experiments:
            return self.sentence
        noun = "Experiment" if len(self.experiments) == 1 else "Experiments"
        names = listing(self.experiments, most_named or len(self.experiments))
        return f"{noun} {names}{example}: {self.sentence}"

    @property
    def topics(self) -> list[tuple[str, str, str]]:
        """Each (kind, experiment, column) that it speaks of, with "" where it names none."""
        return list(product([self.kind], self.experiments or [""], self.columns or [""]))

    @property
    def likeness(self) -> tuple[str, ...]:
        """Equal for notes that differ only in their particulars."""
        bare = (value for name, value in self.facts.items() if f"{{{name}}}" in self.wording)
        return self.kind, *(value for value in bare if isinstance(value, str))

    @property
    def likeness_within(self) -> tuple[str, ...]:
        """The same for notes on different columns, whose advice spells out each one's `term`."""
        return replace(self, facts=self.facts | {"term": None}).likeness


class Notes:
    """Collects notes in order, each once however many experiments it is about."""

    def __init__(self) -> None:
        self._notes: dict[str, Note] = {}  # by sentence
        self._warnings: dict[str, tuple[type[Warning], str]] = {}  # likewise: category and detail
        self._experiments: tuple[str, ...] = ()

    def about(self, experiment: str) -> "Notes":
        """Return a view through which notes are put under an experiment's name."""
        view = copy.copy(self)
        view._experiments = (experiment,)
        return view

    def _keep(self, note: Note) -> None:
        known = self._notes.get(note.sentence, note)
        experiments = tuple(dict.fromkeys(known.experiments + self._experiments))
        self._notes[note.sentence] = replace(known, experiments=experiments)

    def add(self, kind: str, columns: Names = (), **facts: Any) -> None:
        """Keep a note for the summary."""
        self._keep(Note.of(kind, columns, **facts))

    def warn(
        self,
        kind: str,
        columns: Names = (),
        category: type[Warning] = PseudolikWarning,
        detail: str = "",
        **facts: Any,
    ) -> None:
        """Keep a note that is also a warning. Only the warning has `detail`, such as a row."""
        self._keep(note := Note.of(kind, columns, **facts))
        self._warnings.setdefault(note.sentence, (category, detail))

    def take(self, other: "Notes") -> None:
        """Add the notes of a step that did not know which experiment it served."""
        for note in other:
            self._keep(note)
        for sentence, warning in other._warnings.items():
            self._warnings.setdefault(sentence, warning)

    def take_new(self, other: "Notes") -> None:
        """Add another fit's notes, but not what differs from one here only in its figures."""
        said = {topic for note in self for topic in note.topics}
        for sentence, note in other._notes.items():
            new = [topic for topic in note.topics if topic not in said]
            for _, experiment, _ in new:
                view = self.about(experiment) if experiment else self
                view._keep(replace(note, experiments=()))
            if new and sentence in other._warnings:
                self._warnings.setdefault(sentence, other._warnings[sentence])

    def take_gravest(self, others: Sequence["Notes"]) -> None:
        """Add the notes of several fits of one model, as `gravest_of_each` chooses them."""
        for note in gravest_of_each([list(other) for other in others]):
            self._notes[note.sentence] = note
            sentence = note.sentence
            if warnings := [o._warnings[sentence] for o in others if sentence in o._warnings]:
                self._warnings[sentence] = min(warnings, key=lambda warning: warning[1])

    def __iter__(self) -> Iterator[Note]:
        return iter(self._notes.values())

    @property
    def texts(self) -> list[str]:
        return [note.text() for note in self]

    def raise_warnings(self) -> None:
        raised = [note for sentence, note in self._notes.items() if sentence in self._warnings]
        alike: dict[Hashable, list[Note]] = {}
        for note in raised:
            alike.setdefault((note.experiments, note.likeness_within), []).append(note)
        examples = {_gravest(group).sentence: group for group in alike.values()}
        for note, text in _merge([_gravest(group) for group in alike.values()], _MOST_ALIKE):
            category, detail = self._warnings[note.sentence]
            parts = text, detail, _others(note, examples[note.sentence])
            warn(" ".join(filter(None, parts)), category)


def _gravest(notes: Sequence[Note]) -> Note:
    """Return the note with the largest false-rejection rate (the fact `size`), or the first."""
    return max(notes, key=lambda note: round(100 * note.facts.get("size", 0)))


def gravest_of_each(fits: Sequence[Sequence[Note]]) -> list[Note]:
    """Join the notes of several fits of one model, whatever their order.

    Where they speak of one topic with different figures, the fit with the largest is quoted.
    """
    ordered = sorted(fits, key=lambda notes: (-len(notes), [note.text() for note in notes]))
    ranked = [(note, number) for number, notes in enumerate(ordered) for note in notes]
    ranked.sort(key=lambda pair: [v for v in pair[0].facts.values() if isinstance(v, Real)])
    quoted = {topic: number for note, number in ranked for topic in note.topics}
    joined = Notes()
    for number, notes in enumerate(ordered):
        for note in notes:
            for name in dict.fromkeys(t[1] for t in note.topics if quoted[t] == number):
                (joined.about(name) if name else joined)._keep(replace(note, experiments=()))
    return list(joined)


def _others(example: Note, group: Sequence[Note]) -> str:
    """Return the sentence that stands for the rest of a group of like notes."""
    columns = dict.fromkeys(c for note in group for c in note.columns if c not in example.columns)
    if columns:
        return f"The same holds for {listing(list(columns))}."
    return f"It is one of {len(group):,} such cases." if len(group) > 1 else ""


def merged_texts(notes: Sequence[Note]) -> list[str]:
    """Word the notes for a compact summary, with one sentence for all that are alike."""
    return list(dict.fromkeys(text for _, text in _merge(notes, most_alike=1)))


def _merge(notes: Sequence[Note], most_alike: int) -> Iterator[tuple[Note, str]]:
    """Yield notes with their texts, merging those that are alike across experiments.

    More than `most_alike` notes of one `likeness` become one note that names all their experiments.
    Its example is the `_gravest`, so that it understates none of them.
    """
    alike: dict[Hashable, list[Note]] = {}
    for note in notes:
        alike.setdefault(note.experiments and note.likeness, []).append(note)
    involved = {
        likeness: tuple(dict.fromkeys(name for note in group for name in note.experiments))
        for likeness, group in alike.items()
    }
    for note in notes:
        likeness = note.experiments and note.likeness
        group, names = alike[likeness], involved[likeness]
        if len(names) < 2 or len(group) <= most_alike:
            yield note, note.text(_MOST_NAMED)
        elif note is group[0]:
            worst = _gravest(group)
            example = f", as in {show(worst.experiments[0])}"
            yield worst, replace(worst, experiments=names).text(_MOST_NAMED, example)
