"""Which rows an experiment keeps, and what cost it the others."""

import numpy as np
import pandas as pd

from pseudolik.messages import InputError, TooFewRows, plural, show
from pseudolik.notes import Notes


class Rows:
    """The positions still in use, with a count of the gaps in each column."""

    def __init__(self, positions: np.ndarray, index: pd.Index, missing: str) -> None:
        self.positions, self.index, self.missing = positions, index, missing
        self.blame: dict[str, int] = {}
        self.advice = ""  # more on how to keep the rows

    def labels(self) -> pd.Index:
        return self.index[self.positions]

    def drop(
        self, gaps: dict[str, np.ndarray], many: tuple[dict[str, int], np.ndarray] | None = None
    ) -> None:
        """Drop the rows marked by any of the masks, which are keyed by the column to blame.

        `many` has the counts of further columns' gaps, and one mask for them all.
        """
        counts, lost = many or ({}, np.zeros(len(self.positions), dtype=bool))
        for name, mask in gaps.items():
            if not mask.any():
                continue
            if self.missing == "raise":
                raise InputError(
                    f"{show(name)} is missing in {plural(int(mask.sum()), 'row')}, first at "
                    f"{show(self.labels()[mask][0])}. Fill or drop them, or pass missing='drop'."
                )
            counts.setdefault(name, int(mask.sum()))
            lost |= mask
        self.blame |= {name: self.blame.get(name, 0) + count for name, count in counts.items()}
        self.positions = self.positions[~lost]
        if not len(self.positions):
            raise TooFewRows(
                f"no row is complete. Missing values: {self.culprits()}. Fill those columns or "
                f"leave them out of the formula.{self.advice}",
                "no row is complete",
            )

    def drop_undefined(self, label: str, mask: np.ndarray, notes: Notes) -> None:
        notes.warn(
            "undefined",
            label,
            detail=f"The first is row {show(self.labels()[mask][0])}.",
            count=int(mask.sum()),
        )
        self.drop({label: mask})

    def culprits(self) -> str:
        worst = sorted(self.blame, key=self.blame.__getitem__, reverse=True)
        text = ", ".join(f"{show(name)} ({self.blame[name]:,})" for name in worst[:6])
        return text + (f" and {len(worst) - 6:,} more columns" if len(worst) > 6 else "")
