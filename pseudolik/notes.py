"""Remarks on the data or the fit, which the summary repeats."""

from dataclasses import dataclass, field

from pseudolik.messages import PseudolikWarning, warn


@dataclass
class Notes:
    """Remarks in order, each once, with the warning that it is raised as, if any.

    Remarks are saved and published, so a row's label or value goes in a warning's `detail` only.
    """

    items: dict[str, tuple[type[Warning], str] | None] = field(default_factory=dict)

    def add(self, text: str) -> None:
        self.items.setdefault(text, None)

    def warn(self, text: str, category: type[Warning] = PseudolikWarning, detail: str = "") -> None:
        self.items[text] = category, detail

    def raise_warnings(self) -> None:
        for text, warning in self.items.items():
            if warning is not None:
                warn(f"{text} {warning[1]}".strip(), warning[0])
