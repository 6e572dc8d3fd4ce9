"""Remarks on the data or the fit, which the summary repeats."""

from dataclasses import dataclass, field

from pseudolik.messages import PseudolikWarning, listing, warn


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
        for text, note in self._notes.items():
            if note.category is not None:
                warn(f"{note.render(text, 6)} {note.detail}".strip(), note.category)
