"""Remarks on the data or the fit, which the summary repeats."""

from dataclasses import dataclass, field

from pseudolik.messages import PseudolikWarning, warn


@dataclass
class Notes:
    """Remarks in order, each once, with the warning that it is raised as, if any."""

    items: dict[str, type[Warning] | None] = field(default_factory=dict)

    def add(self, text: str) -> None:
        self.items.setdefault(text, None)

    def warn(self, text: str, category: type[Warning] = PseudolikWarning) -> None:
        self.items[text] = category

    def raise_warnings(self) -> None:
        for text, category in self.items.items():
            if category is not None:
                warn(text, category)
